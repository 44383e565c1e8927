# Load a package and report its version and R's, or why it does not load.
versions <- function(package) {
  problem <- tryCatch({ loadNamespace(package); NULL }, error = conditionMessage)
  if (!is.null(problem)) return(list(problem = problem))
  packages <- c(package, if (package == "refund") "mgcv")
  c(list(R = format(getRversion())), sapply(packages, function(p) packageDescription(p)$Version, simplify = FALSE))
}
