# Find out whether a package can do our work: that it loads says little.

# mfpca.face has had pve2 and npc2 since then.
OLDEST <- c(refund = "0.1-36")

embedding <- function(package) list(R = format(getRversion()), rpy2 = getOption("rpy2_version"))

version_of <- function(package) utils::packageDescription(package)$Version

# The versions of a package and of what computes for it; or that it is `absent`, or has a `problem`.
# `suspect` is a sentence on the likely cause, should the trial then fail.
examine <- function(package) {
  folder <- system.file(package = package)
  if (!nzchar(folder)) return(list(absent = package))
  if (package %in% names(OLDEST) && utils::packageVersion(package) < OLDEST[[package]]) {
    return(list(problem = sprintf(
      "%s %s in %s is too old: %s or later is needed.", package, version_of(package), dirname(folder), OLDEST[[package]]
    )))
  }
  said <- character()
  problem <- tryCatch(
    withCallingHandlers({ loadNamespace(package); NULL }, warning = function(w) said <<- c(said, conditionMessage(w))),
    error = conditionMessage
  )
  if (!is.null(problem)) return(list(problem = sprintf("R cannot load %s from %s: %s.", package, dirname(folder), problem)))
  packages <- c(package, switch(package, refund = "mgcv", lme4 = "Matrix"))
  c(sapply(packages, version_of, simplify = FALSE), list(suspect = suspect(package, folder, said)))
}

suspect <- function(package, folder, warnings) {
  if (package != "lme4") return(paste(warnings, collapse = " "))
  sprintf(paste(
    "lme4 %s in %s loads but cannot fit a model. The usual cause is that it was built for another version of Matrix",
    "than this one, %s; install.packages(\"lme4\", type = \"source\") mends that. %s"
  ), version_of("lme4"), dirname(folder), version_of("Matrix"), gsub("\\s+", " ", paste(warnings, collapse = " ")))
}

# Each problem has a known answer.
solve_tiny <- function(package) {
  x <- seq(0, 1, length.out = 12)
  id <- rep(1:6, each = 2)
  wiggle <- sin(37 * seq_along(x)^2)
  right <- switch(package,
    lme4 = {
      y <- id + wiggle
      abs(lme4::fixef(lme4::lmer(y ~ 1 + (1 | id), data.frame(y, id))) - mean(y)) < 1e-6
    },
    mgcv = {
      s <- mgcv::s
      y <- x + wiggle / 100
      max(abs(stats::fitted(mgcv::gam(y ~ s(x, k = 4))) - x)) < 0.1
    },
    refund = {
      Y <- outer(id, sin(pi * x)) + outer(wiggle, cos(pi * x)) + sin(37 * (1:144)^2) / 100
      max(abs(refund::mfpca.face(Y, id, rep(1:2, 6), twoway = FALSE, knots = 5)$Yhat - Y)) < 1
    }
  )
  if (!isTRUE(unname(right))) stop("its answer to a tiny problem is wrong")
  list(right = 1)
}
