  #include outcome.stan
  int<lower=0, upper=1> half_normal;
  int<lower=1> K1;
  int<lower=1> K2;
  int<lower=1> subjects;
  int<lower=1> visits;
  int<lower=1> points;
  array[visits] int<lower=1, upper=subjects> subject;  // ascending
  array[N] int<lower=1, upper=visits> visit;           // ascending
  array[N] int<lower=1, upper=points> point;
  matrix[points, K1 + K2] eigenfunctions;
