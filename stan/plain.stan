// The model as one would first write it: non-centred scores and a term for every observation.
// It defines the posterior against which the other programs and the native samplers are checked and timed.
functions {
  #include priors.stanfunctions
  #include families.stanfunctions
}
data {
  #include observations.stan
}
transformed data {
  matrix[N, K1] phi = eigenfunctions[point, 1:K1];
  matrix[N, K2] psi = eigenfunctions[point, (K1 + 1):(K1 + K2)];
  array[N] int owner = subject[visit];
}
parameters {
  vector[K1 + K2 + (family == 0)] log_sd;
  matrix[subjects, K1] subject_z;
  matrix[visits, K2] visit_z;
}
model {
  matrix[subjects, K1] xi = diag_post_multiply(subject_z, exp(log_sd[1:K1]));
  matrix[visits, K2] zeta = diag_post_multiply(visit_z, exp(log_sd[(K1 + 1):(K1 + K2)]));
  vector[N] eta = fixed + rows_dot_product(phi, xi[owner]) + rows_dot_product(psi, zeta[visit]);
  target += log_sd_prior(log_sd, half_normal);
  to_vector(subject_z) ~ std_normal();
  to_vector(visit_z) ~ std_normal();
  if (family == 0) {
    eta ~ normal(0, exp(log_sd[K1 + K2 + 1]));
  } else {
    target += outcome_log_density(family, y, count, trials, eta, shape);
  }
}
generated quantities {
  vector[subjects * K1 + visits * K2] scores;  // a subject's own, then those of each of its visits
  for (v in 1:visits) {
    int before = subject[v] * K1 + (v - 1) * K2;
    if (v == 1 || subject[v] != subject[max(v - 1, 1)]) {
      scores[(before - K1 + 1):before] = subject_z[subject[v]]' .* exp(log_sd[1:K1]);
    }
    scores[(before + 1):(before + K2)] = visit_z[v]' .* exp(log_sd[(K1 + 1):(K1 + K2)]);
  }
}
