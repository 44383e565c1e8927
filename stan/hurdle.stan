// A hurdle model as one would first write it, given the correlation of its two parts' scores. The native posterior is
// checked against it, and no fit runs it. The data of outcome.stan are the amount's, at the points where y > 0.
functions {
  #include priors.stanfunctions
  #include families.stanfunctions
}
data {
  #include observations.stan
  int<lower=1> J1;  // the presence's components, as K1 and K2 are the amount's
  int<lower=1> J2;
  int<lower=N> M;   // all the observations
  array[M] int<lower=0, upper=1> present;
  array[M] int<lower=1, upper=visits> presence_visit;
  vector[M] presence_fixed;
  matrix[M, J1 + J2] presence_functions;
  corr_matrix[J1 + K1] subject_correlation;
  corr_matrix[J2 + K2] visit_correlation;
}
transformed data {
  matrix[J1 + K1, J1 + K1] subject_root = cholesky_decompose(subject_correlation);
  matrix[J2 + K2, J2 + K2] visit_root = cholesky_decompose(visit_correlation);
}
parameters {
  vector[J1 + J2] presence_log_sd;
  vector[K1 + K2 + (family == 0)] log_sd;
  matrix[subjects, J1 + K1] subject_z;
  matrix[visits, J2 + K2] visit_z;
}
transformed parameters {
  matrix[visits, J1 + J2] presence_scores;
  matrix[visits, K1 + K2] amount_scores;
  {
    matrix[visits, J1 + K1] xi = subject_z[subject] * subject_root';
    matrix[visits, J2 + K2] zeta = visit_z * visit_root';
    presence_scores = diag_post_multiply(append_col(xi[:, 1:J1], zeta[:, 1:J2]), exp(presence_log_sd));
    amount_scores = diag_post_multiply(append_col(xi[:, (J1 + 1):(J1 + K1)], zeta[:, (J2 + 1):(J2 + K2)]),
                                       exp(log_sd[1:(K1 + K2)]));
  }
}
model {
  vector[N] eta = fixed + rows_dot_product(eigenfunctions[point], amount_scores[visit]);
  target += log_sd_prior(presence_log_sd, half_normal) + log_sd_prior(log_sd, half_normal);
  to_vector(subject_z) ~ std_normal();
  to_vector(visit_z) ~ std_normal();
  present ~ bernoulli_logit(presence_fixed + rows_dot_product(presence_functions, presence_scores[presence_visit]));
  if (family == 0) {
    eta ~ normal(0, exp(log_sd[K1 + K2 + 1]));
  } else {
    target += outcome_log_density(family, y, count, trials, eta, shape);
  }
}
generated quantities {
  vector[visits * (J1 + J2 + K1 + K2)] scores = to_vector(append_col(presence_scores, amount_scores)');
}
