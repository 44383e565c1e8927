# One bin as one would first write it: lme4's defaults, on a row for each observation.
fit_rows <- function(family, y, subject, visit) {
  rows <- data.frame(y, subject = factor(subject), visit = factor(visit))
  formula <- y ~ 1 + (1 | subject) + (1 | visit)
  fit <- suppressMessages(if (family == "gaussian") lme4::lmer(formula, rows) else lme4::glmer(formula, rows, family))
  list(predictor = predict(fit))
}
