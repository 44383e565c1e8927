// The model with a remainder, as one would first write it: a dense covariance matrix for each visit. It takes the
// process and each visit's scales as known. The native posterior is checked against it, and no fit runs it.
functions {
  #include priors.stanfunctions
  #include families.stanfunctions

  // Rough (Ornstein-Uhlenbeck) plus smooth (Matern 3/2) at the ascending locations s. The shocks on the way to each
  // point have that point's variances, and add to the covariance of all that follow.
  matrix remainder_covariance(vector s, vector ranges, vector rough_variance, vector smooth_variance) {
    int n = rows(s);
    real rate = sqrt(3) / ranges[2];
    matrix[n, n] covariance = rep_matrix(0, n, n);
    for (t in 1:n) {
      for (a in t:n) {
        for (b in t:n) {
          // What a process of variance 1 would have from all shocks up to s[t], less that from those up to s[t - 1].
          for (back in 0:min(t - 1, 1)) {
            real x = s[a] - s[t - back];
            real y = s[b] - s[t - back];
            real rough = exp(-(x + y) / ranges[1]);
            real smooth = exp(-rate * (x + y)) * (1 + rate * (x + y) + 2 * square(rate) * x * y);
            covariance[a, b] += (1 - 2 * back) * (rough_variance[t] * rough + smooth_variance[t] * smooth);
          }
        }
      }
    }
    return (covariance + covariance') / 2;
  }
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
