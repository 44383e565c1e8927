// The posterior of plain.stan's SDs where the log-likelihood is quadratic, from sufficient statistics, with the
// scores integrated out. Any remainder is integrated out of the statistics already.
// A visit with scores u = (xi, zeta) adds u'(gram)u - 2 u'(linear) to the sum of squares.
functions {
  #include priors.stanfunctions
}
data {
  int<lower=0, upper=1> half_normal;
  int<lower=0, upper=1> has_noise;  // without, the dispersion is 1
  int<lower=1> K1;
  int<lower=1> K2;
  int<lower=1> subjects;
  int<lower=1> visits;
  int<lower=1> patterns;
  array[subjects + 1] int<lower=0> starts;
  array[visits] int<lower=1, upper=patterns> pattern;
  array[patterns] matrix[K1 + K2, K1 + K2] gram;
  matrix[visits, K1 + K2] linear;
  vector<lower=0>[subjects] weight;  // how many subjects each one stands for in the determinants
  real<lower=0> squares;
  real<lower=0> observations;
  vector[K1 + K2 + has_noise] mode;  // log_sd = mode + axes * position, which is nearly standard normal
  matrix[K1 + K2 + has_noise, K1 + K2 + has_noise] axes;
}
transformed data {
  // A gradient's time goes with the number of operations, so all that share a matrix are solved with it at once.
  int K = K1 + K2;
  array[patterns] matrix[K2, K2] visit_gram = gram[:, (K1 + 1):K, (K1 + 1):K];
  // Each pattern has a run of columns: K1 for the subject's scores, and then one for each of its visits.
  array[patterns] int width = rep_array(K1, patterns);
  array[patterns] int before = rep_array(0, patterns);
  array[visits] int column;
  vector[patterns] pattern_weight = rep_vector(0, patterns);
  matrix[K, patterns * K1 + visits] sides;
  // A subject is `alike` the one before if their visits have the same patterns, which gives them one precision.
  array[subjects + 1] int alike = rep_array(0, subjects + 1);
  for (i in 1:subjects) {
    int size = starts[i + 1] - starts[i];
    alike[i] = i > 1 && size == starts[i] - starts[max(i - 1, 1)] && weight[i] == weight[max(i - 1, 1)];
    for (v in (starts[i] + 1):starts[i + 1]) {
      alike[i] = alike[i] && pattern[v] == pattern[v - size];
      width[pattern[v]] += 1;
      column[v] = width[pattern[v]];
      pattern_weight[pattern[v]] += weight[i];
    }
  }
  for (p in 1:patterns) {
    before[p] = p > 1 ? before[p - 1] + width[p - 1] : 0;
    sides[:, (before[p] + 1):(before[p] + K1)] = gram[p, :, 1:K1];
  }
  for (v in 1:visits) {
    column[v] += before[pattern[v]];
    sides[:, column[v]] = linear[v]';
  }
  matrix[K1, cols(sides)] subject_sides = sides[1:K1];
  matrix[K2, cols(sides)] visit_sides = sides[(K1 + 1):K];
}
parameters {
  vector[K + has_noise] position;
}
transformed parameters {
  vector[K + has_noise] log_sd = mode + axes * position;
}
model {
  // Precisions are relative to the noise's, which then enters only at the end.
  real log_noise_sd = has_noise * log_sd[K + has_noise];
  vector[K] log_ratio = log_noise_sd - log_sd[1:K];
  vector[K1] subject_ridge = exp(2 * log_ratio[1:K1]);
  vector[K2] visit_ridge = exp(2 * log_ratio[(K1 + 1):K]);
  matrix[K1, cols(sides)] left;  // the subject's rows of `sides`, once the visit's scores are eliminated
  real explained = 0;
  int first = 1;
  for (p in 1:patterns) {
    matrix[K2, K2] root = cholesky_decompose(add_diag(visit_gram[p], visit_ridge));
    matrix[K2, width[p]] whitened = mdivide_left_tri_low(root, block(visit_sides, 1, before[p] + 1, K2, width[p]));
    left[:, (before[p] + 1):(before[p] + width[p])] = block(subject_sides, 1, before[p] + 1, K1, width[p])
                                                      - whitened[:, 1:K1]' * whitened;
    explained += dot_self(to_vector(whitened[:, (K1 + 1):width[p]]));
    target += -pattern_weight[p] * sum(log(diagonal(root)));
  }
  for (last in 1:subjects) {
    if (!alike[last + 1]) {
      int size = starts[first + 1] - starts[first];
      int count = last - first + 1;
      matrix[K1, K1] precision = diag_matrix(subject_ridge);
      matrix[K1, count] pulls = rep_matrix(0, K1, count);
      for (j in 1:size) {
        precision += block(left, 1, before[pattern[starts[first] + j]] + 1, K1, K1);
        for (i in first:last) {
          pulls[:, i - first + 1] += left[:, column[starts[i] + j]];
        }
      }
      matrix[K1, K1] root = cholesky_decompose((precision + precision') / 2);
      explained += dot_self(to_vector(mdivide_left_tri_low(root, pulls)));
      target += -count * weight[first] * sum(log(diagonal(root)));
      first = last + 1;
    }
  }
  target += sum(weight) * sum(log_ratio[1:K1]) + sum(pattern_weight) * sum(log_ratio[(K1 + 1):K]);
  target += -(squares - explained) * exp(-2 * log_noise_sd) / 2 - observations * log_noise_sd;
  target += log_sd_prior(log_sd, half_normal);
}
