  int<lower=0> family;            // 0 is Gaussian; families.stanfunctions has the others
  real<lower=0> shape;            // of a family that has one
  int<lower=1> N;
  vector[N] fixed;                // offset + X beta; for a Gaussian outcome that less y, in units of the outcome's SD
  vector[N] y;
  array[N] int<lower=0> count;    // y, if it is a whole number
  array[N] int<lower=0> trials;   // of a binomial count
