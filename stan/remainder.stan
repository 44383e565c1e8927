// The model with a remainder, as one would first write it: a dense covariance matrix for each visit. It takes the
// process and each visit's scales as known. The native posterior is checked against it, and no fit runs it.
functions {
  #include priors.stanfunctions
  #include families.stanfunctions
  #include remainder.stanfunctions
}
data {
  #include observations.stan
  vector[points] locations;
  vector<lower=0>[2] ranges;
  array[visits] matrix<lower=0>[points, 3] variances;  // rough, smooth and noise, relative to the dispersion
}
transformed data {
  array[visits] matrix[points, points] root;
  vector[N] noise_factor;
  for (v in 1:visits) {
    root[v] = cholesky_decompose(remainder_covariance(locations, ranges, variances[v, :, 1], variances[v, :, 2]));
  }
  for (n in 1:N) {
    noise_factor[n] = sqrt(variances[visit[n], point[n], 3]);
  }
}
parameters {
  vector[K1 + K2 + (family == 0)] log_sd;
  matrix[subjects, K1] subject_z;
  matrix[visits, K2] visit_z;
  array[visits] vector[points] remainder_z;
}
transformed parameters {
  real noise_sd = family == 0 ? exp(log_sd[rows(log_sd)]) : 1;
  vector[visits * points] total;  // each visit's total random effect in turn
  for (v in 1:visits) {
    vector[K1 + K2] scores = append_col(subject_z[subject[v]], visit_z[v])' .* exp(log_sd[1:(K1 + K2)]);
    total[((v - 1) * points + 1):(v * points)] = eigenfunctions * scores + noise_sd * (root[v] * remainder_z[v]);
  }
}
model {
  vector[N] eta;
  for (n in 1:N) {
    eta[n] = fixed[n] + total[(visit[n] - 1) * points + point[n]];
  }
  target += log_sd_prior(log_sd, half_normal);
  to_vector(subject_z) ~ std_normal();
  to_vector(visit_z) ~ std_normal();
  for (v in 1:visits) {
    remainder_z[v] ~ std_normal();
  }
  if (family == 0) {
    eta ~ normal(0, noise_sd * noise_factor);
  } else {
    target += outcome_log_density(family, y, count, trials, eta, shape);
  }
}
