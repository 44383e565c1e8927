# mgcv's thin plate smooth of y, of the given rank, evaluated at `at`.
smooth <- function(x, y, rank, at) {
  s <- mgcv::s
  fit <- mgcv::gam(y ~ s(x, k = rank))
  list(fitted = as.vector(predict(fit, data.frame(x = at))))
}

# refund::mfpca.face on rows that are already grouped by ascending id, with its result flattened.
mfpca <- function(Y, id, visit, ...) {
  Y[is.nan(Y)] <- NA
  fit <- refund::mfpca.face(Y, id = as.integer(id), visit = as.integer(visit), ...)
  nested <- unlist(fit[c("scores", "efunctions", "evalues", "pve")], recursive = FALSE)
  c(fit[c("Yhat", "Yhat.subject", "mu", "eta", "sigma2")], nested)
}
