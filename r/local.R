# One bin's GLMM, from the count and the total of each row: a visit, or an observation if a covariate varies along it.
# `known` is the offset, which a Gaussian outcome has had taken out. The `shape` of a family that has one is held.
# Z has a column for each random effect. `term` says whose it is, and the same column of `groups` has the rows' groups.

# lme4's default tolerances leave errors of about 2e-4 in the estimates.
OPTIMISER <- list(rhobeg = 0.05, rhoend = 1e-8, maxfun = 1e5)
# The rows are sums, which may be as few as the random effects. X comes standardised and of full rank.
UNCHECKED <- list(check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore", check.rankX = "ignore", check.scaleX = "ignore")

fit_bin <- function(family, link, X, Z, term, groups, count, total, within, known, shape) {
  rows <- data.frame(y = total / count, total, count, known)
  rows$X <- X
  for (k in unique(term)) {
    rows[[paste0("Z", k)]] <- Z[, term == k, drop = FALSE]
    rows[[paste0("g", k)]] <- factor(groups[, match(k, term)])
  }
  random <- paste(sprintf("(0 + Z%1$d | g%1$d)", unique(term)), collapse = " + ")
  model <- function(fixed) stats::as.formula(paste(fixed, "+", random))
  found <- switch(family,
    gaussian = fit_gaussian(model("y ~ 0 + X"), rows, within),
    binomial = fit_generalized(model("cbind(total, count - total) ~ 0 + X + offset(known)"), rows, binomial(link)),
    poisson = fit_generalized(model("total ~ 0 + X + offset(known + log(count))"), rows, poisson(link)),
    negbinomial = fit_generalized(model("y ~ 0 + X + offset(known)"), rows, negative_binomial(shape), count),
    gamma = fit_generalized(model("y ~ 0 + X + offset(known)"), rows, with_known_shape(Gamma(link)), shape * count),
    stop("local.R has no model for the family ", family)
  )
  describe(found$fit, rows, paste0("g", unique(term)), found$sigma, found$converged)
}

# lmer's own steps on the weighted means. The observations that those means replace add only their sum of
# squares and their degrees of freedom to the REML criterion, so this is lmer's fit of the raw observations.
fit_gaussian <- function(formula, rows, within) {
  control <- do.call(lme4::lmerControl, UNCHECKED)
  parts <- lme4::lFormula(formula, rows, weights = count, control = control)
  of_means <- do.call(lme4::mkLmerDevfun, parts)
  state <- environment(of_means)
  degrees <- sum(rows$count) - ncol(rows$X)
  # Finding a method of a reference class takes longer than running it, so each is found once.
  wrss <- state$resp$wrss
  sqrL <- state$pp$sqrL
  ldL2 <- state$pp$ldL2
  ldRX2 <- state$pp$ldRX2
  squares <- function() wrss() + sqrL(1) + within
  of_rows <- function(theta) {
    of_means(theta)
    ldL2() + ldRX2() + degrees * log(squares())
  }
  best <- bobyqa_through_zero(1 * (parts$reTrms$lower == 0), of_rows, parts$reTrms$lower, control = OPTIMISER)
  of_rows(best$par)
  sigma <- sqrt(squares() / degrees)
  fit <- lme4::mkMerMod(state, list(par = best$par, fval = best$fval, conv = best$conv), parts$reTrms, parts$fr)
  list(fit = fit, sigma = sigma, converged = best$conv == 0)
}

# lme4 keeps the diagonal of each Cholesky factor at 0 or above. A correlation of the wrong sign can then be stuck
# behind an SD of 0, short of the optimum. Either sign of a column is the same model, so the search goes on unbounded.
bobyqa_through_zero <- function(par, fn, lower, upper = Inf, control) {
  best <- minqa::bobyqa(par, fn, lower, upper, control)
  diagonal <- which(lower == 0)
  theta <- seq_len(max(diagonal))
  if (any(best$par[diagonal] < 0.01) && length(diagonal) < length(theta)) {
    best <- minqa::bobyqa(best$par + 0.1 * (lower == 0), fn, control = control)
    # The deviance is nearly flat in a small SD, where bobyqa can stop early. A fresh start finishes the descent.
    best <- minqa::bobyqa(best$par, fn, control = control)
    signs <- ifelse(best$par[diagonal] < 0, -1, 1)
    best$par[theta] <- best$par[theta] * signs[findInterval(theta, diagonal)]
  }
  list(par = best$par, fval = best$fval, conv = best$ierr)
}

# A family of R's with its shape held, for weighted means. Under a name that it knows, glmer would use compiled code,
# which estimates a gamma's dispersion and goes wrong on negative binomial means. Of the log-likelihood, only the
# deviance depends on the fit.
with_known_shape <- function(family, deviance = family$dev.resids) {
  family$family <- "known shape"
  family$dev.resids <- deviance
  family$aic <- function(y, n, mu, wt, dev) dev
  family
}

negative_binomial <- function(shape) {
  deviance <- function(y, mu, wt) 2 * wt * (y * log((y + (y == 0)) / mu) - (y + shape) * log1p((y - mu) / (mu + shape)))
  with_known_shape(MASS::negative.binomial(shape), deviance)
}

# glmer's own steps. Where the link is not canonical its inner iterations converge slowly, and need more than its 100.
fit_generalized <- function(formula, rows, family, weight = 1) {
  rows$weight <- weight
  GHrule <- lme4::GHrule # The deviance function looks for it in its caller, as if lme4 were attached.
  attempt <- function(tolerance) {
    control <- lme4::glmerControl(tolPwrss = tolerance, check.nobs.vs.nRE = "ignore")
    parts <- lme4::glFormula(formula, rows, family = family, weights = weight, control = control)
    deviance <- lme4::mkGlmerDevfun(parts$fr, parts$X, parts$reTrms, parts$family, maxit = 2000L, control = control)
    optimize <- function(deviance, ...) {
      lme4::optimizeGlmer(deviance, bobyqa_through_zero, boundary.tol = 0, control = OPTIMISER, calc.derivs = FALSE, ...)
    }
    start <- optimize(deviance, nAGQ = 0L)$par
    deviance <- lme4::updateGlmerDevfun(deviance, parts$reTrms)
    best <- optimize(deviance, stage = 2, start = list(theta = start))
    lme4::mkMerMod(environment(deviance), best, parts$reTrms, parts$fr)
  }
  fit <- tryCatch(attempt(1e-12), error = function(problem) {
    warning("glmer failed at tolPwrss = 1e-12 and was run at its default instead: ", conditionMessage(problem))
    attempt(1e-7)
  })
  list(fit = fit, sigma = 1, converged = fit@optinfo$conv$opt == 0)
}

describe <- function(fit, rows, factors, sigma, converged) {
  modes <- lme4::ranef(fit, condVar = FALSE)
  roots <- stats::setNames(lme4::getME(fit, "Tlist"), names(lme4::getME(fit, "cnms")))
  list(
    coefficients = lme4::fixef(fit),
    effects = do.call(cbind, lapply(factors, function(g) as.matrix(modes[[g]])[rows[[g]], , drop = FALSE])),
    covariance = sigma^2 * as.matrix(Matrix::bdiag(lapply(roots[factors], tcrossprod))),
    sigma = sigma,
    converged = converged
  )
}
