// The posterior of plain.stan for an outcome that is not Gaussian, in coordinates that make it nearly standard
// normal. The maps come from a normal approximation, and change nothing but the speed of NUTS.
functions {
  #include priors.stanfunctions
  #include families.stanfunctions
}
data {
  #include observations.stan
  array[subjects + 1] int<lower=0> starts;
  vector[K1 + K2] mode;
  matrix[K1 + K2, K1 + K2] axes;
  array[subjects] vector[K1] subject_mean;
  array[visits] vector[K2] visit_mean;
  array[subjects] matrix[K1, K1] subject_map;
  array[visits] matrix[K2, K1 + K2] visit_map;
  vector[K1 + K2] following;  // how far each component's scores stretch with its SD: 0 is centred, 1 non-centred
}
transformed data {
  int K = K1 + K2;
  int binary = family == 1 && min(trials) == 1 && max(trials) == 1;
  vector[K] units = append_row(rep_vector(subjects, K1), rep_vector(visits, K2));
  matrix[N, K] rows_of = eigenfunctions[point];
  array[visits] int last = rep_array(0, visits);
  array[visits] int first = rep_array(1, visits);
  for (n in 1:N) {
    last[visit[n]] = n;
    first[visit[N + 1 - n]] = N + 1 - n;
  }
}
parameters {
  vector[K] position;
  vector[subjects * K1 + visits * K2] z;  // a subject's own, then those of each of its visits
}
transformed parameters {
  vector[K] log_sd = mode + axes * position;
}
model {
  vector[K] log_stretch = following .* (log_sd - mode);
  vector[K] stretch = exp(log_stretch);
  vector[K] shrink = exp(log_stretch - log_sd);
  for (i in 1:subjects) {
    vector[K1] own = subject_map[i] * segment(z, (i - 1) * K1 + starts[i] * K2 + 1, K1);
    vector[K1] xi = subject_mean[i] + own;
    target += -dot_self(xi .* shrink[1:K1]) / 2;
    for (v in (starts[i] + 1):starts[i + 1]) {
      vector[K2] zeta = visit_mean[v] + visit_map[v] * append_row(own, segment(z, i * K1 + (v - 1) * K2 + 1, K2));
      target += -dot_self(zeta .* shrink[(K1 + 1):K]) / 2;
      if (last[v] > 0) {
        vector[K] u = append_row(xi, zeta) .* stretch;
        int a = first[v];
        int b = last[v];
        if (binary) {  // Stan's fused densities are faster
          count[a:b] ~ bernoulli_logit_glm(rows_of[a:b], fixed[a:b], u);
        } else if (family == 2) {
          count[a:b] ~ poisson_log_glm(rows_of[a:b], fixed[a:b], u);
        } else {
          target += outcome_log_density(family, y[a:b], count[a:b], trials[a:b], fixed[a:b] + rows_of[a:b] * u, shape);
        }
      }
    }
  }
  target += dot_product(units, log_stretch - log_sd) + log_sd_prior(log_sd, half_normal);
}
