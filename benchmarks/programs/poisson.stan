// models.poisson
functions {
#include factor.stanfunctions
}
data {
  int dim;
  real lb;
  int n;
  array[dim * n] int counts;  // each patient's in turn
}
parameters {
  vector[choose(dim, 2)] x;
  vector[dim] centre;
  vector<lower=0>[dim] scale;
  matrix[dim, n] own;
}
model {
  tuple(matrix[dim, dim], real) mapped = bounded_factor(x, dim, lb, 1);
  // LKJ(2)
  target += mapped.2 + linspaced_row_vector(dim, 2, dim + 1) * reverse(log(diagonal(mapped.1)));
  centre ~ normal(0, 2);
  scale ~ std_normal();
  to_vector(own) ~ std_normal();
  counts ~ poisson_log(to_vector(rep_matrix(centre, n) + diag_pre_multiply(scale, mapped.1) * own));
}
generated quantities {
  vector[choose(dim, 2)] c;
  {
    matrix[dim, dim] C = multiply_lower_tri_self_transpose(bounded_factor(x, dim, lb, 1).1);
    for (i in 2:dim) c[choose(i - 1, 2) + 1:choose(i, 2)] = C[1:i - 1, i];
  }
}
