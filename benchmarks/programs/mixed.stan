// mixed_models.Mixed, with one or two terms. The second may have no groups.
functions {
#include factor.stanfunctions
  // LKJ(2)
  matrix root_lp(vector x, vector scale, real lb) {
    int dim = rows(scale);
    if (dim < 2) return diag_matrix(scale);
    tuple(matrix[dim, dim], real) mapped = bounded_factor(x, dim, lb, 1);
    target += mapped.2 + linspaced_row_vector(dim, 2, dim + 1) * reverse(log(diagonal(mapped.1)));
    return diag_pre_multiply(scale, mapped.1);
  }
  matrix effects_lp(matrix raw, vector centre, matrix root, int is_centred) {
    if (!is_centred) {
      target += std_normal_lpdf(to_vector(raw));
      return rep_matrix(centre, cols(raw)) + root * raw;
    }
    target += std_normal_lpdf(to_vector(mdivide_left_tri_low(root, raw - rep_matrix(centre, cols(raw)))));
    target += -cols(raw) * sum(log(diagonal(root)));
    return raw;
  }
}
data {
  int is_centred;
  int family;  // normal, binary, counts or dose
  real lb;
  real unit;
  int n;
  int num_fixed;
  array[2] int dim;
  array[2] int num_groups;
  array[2, n] int group;
  matrix[dim[1], n] columns1;
  matrix[dim[2], n] columns2;
  matrix[n, num_fixed] fixed;
  vector[n] y;
}
transformed data {
  array[n] int whole = to_int(to_array_1d(y));
}
parameters {
  vector[dim[1]] centre;
  vector[family == 4 ? 0 : num_fixed] slopes;
  vector<lower=0>[family == 1 || family == 4] noise;
  vector<lower=0>[dim[1]] scale1;
  vector<lower=0>[dim[2]] scale2;
  vector[(dim[1] * (dim[1] - 1)) %/% 2] x1;
  vector[(dim[2] * (dim[2] - 1)) %/% 2] x2;
  matrix[dim[1], num_groups[1]] raw1;
  matrix[dim[2], num_groups[2]] raw2;
}
model {
  centre ~ normal(0, 5 * unit);
  slopes ~ normal(0, unit);
  noise ~ normal(0, unit);
  scale1 ~ normal(0, unit);
  scale2 ~ normal(0, unit);
  matrix[dim[1], n] own = effects_lp(raw1, centre, root_lp(x1, scale1, lb), is_centred)[:, group[1]];
  vector[n] predicted;
  if (family == 4) {
    vector[n] elimination = exp(own[1]' - 2.5);
    vector[n] excess = exp(own[2]');
    vector[n] decay = exp(-elimination .* fixed[:, 2]) .* -expm1(-excess .* fixed[:, 2]);
    predicted = fixed[:, 1] .* (elimination + excess) ./ (exp(own[3]' - 0.5) .* excess) .* decay;
  } else {
    predicted = columns_dot_product(own, columns1)';
    if (num_fixed) predicted += fixed * slopes;
  }
  if (dim[2]) {
    matrix[dim[2], num_groups[2]] second = effects_lp(raw2, zeros_vector(dim[2]), root_lp(x2, scale2, lb), is_centred);
    predicted += columns_dot_product(second[:, group[2]], columns2)';
  }
  if (family == 2) whole ~ bernoulli_logit(predicted);
  else if (family == 3) whole ~ poisson_log(predicted);
  else y ~ normal(predicted, noise[1]);
}
