// The tiny problem on which an engine is tried before it is trusted.
data {
  real center;
}
parameters {
  real x;
}
model {
  x ~ normal(center, 1);
}
