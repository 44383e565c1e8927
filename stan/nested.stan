// The model with slopes and any number of nested levels, as one would first write it. The native posterior is checked
// against it, and no fit runs it.
//
// Each column of the eigenfunctions belongs to one component, and is multiplied by one effect's covariate. A component
// with several columns is what correlates an intercept with a slope.
functions {
  #include priors.stanfunctions
  #include families.stanfunctions
}
data {
  #include outcome.stan
  int<lower=0, upper=1> half_normal;
  int<lower=1> K;                // components
  int<lower=K> columns;
  int<lower=K> S;                // scores: one for each component and each group of its level
  array[S] int<lower=1, upper=K> component;
  array[columns, N] int<lower=1, upper=S> score;  // that of the column's component, for the observation's group
  matrix[N, columns] eigenfunctions;              // at the observation's location
  matrix[N, columns] multipliers;                 // 1 for an intercept, and the covariate for a slope
}
parameters {
  vector[K + (family == 0)] log_sd;
  vector[S] z;
}
transformed parameters {
  vector[S] scores = z .* exp(log_sd[component]);
}
model {
  vector[N] eta = fixed;
  for (j in 1:columns) {
    eta += multipliers[:, j] .* eigenfunctions[:, j] .* scores[score[j]];
  }
  target += log_sd_prior(log_sd, half_normal);
  z ~ std_normal();
  if (family == 0) {
    eta ~ normal(0, exp(log_sd[K + 1]));
  } else {
    target += outcome_log_density(family, y, count, trials, eta, shape);
  }
}
