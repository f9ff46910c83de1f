// models.growth
functions {
#include factor.stanfunctions
}
data {
  int dim;
  real lb;
  int n;
  array[n] int pig;  // from 1
  matrix[n, dim] basis;
  vector[n] weight;
}
parameters {
  vector[choose(dim, 2)] x;
  vector[dim] centre;
  vector<lower=0>[dim] scale;
  real<lower=0> noise;
  matrix[72, dim] effects;
}
model {
  tuple(matrix[dim, dim], real) mapped = bounded_factor(x, dim, lb, 1);
  // LKJ(2)
  target += mapped.2 + linspaced_row_vector(dim, 2, dim + 1) * reverse(log(diagonal(mapped.1)));
  matrix[dim, dim] root = diag_pre_multiply(scale, mapped.1);
  centre ~ normal(0, 2);
  scale ~ std_normal();
  noise ~ std_normal();
  target += -72 * sum(log(diagonal(root))) - dot_self(to_vector(mdivide_left_tri_low(root, effects' - rep_matrix(centre, 72)))) / 2;
  weight ~ normal(rows_dot_product(effects[pig], basis), noise);
}
generated quantities {
  vector[choose(dim, 2)] c;
  {
    matrix[dim, dim] C = multiply_lower_tri_self_transpose(bounded_factor(x, dim, lb, 1).1);
    for (i in 2:dim) c[choose(i - 1, 2) + 1:choose(i, 2)] = C[1:i - 1, i];
  }
}
