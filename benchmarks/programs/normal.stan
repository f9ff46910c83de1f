// The model of fit under LKJ(1), from the same sufficient statistics.
functions {
#include factor.stanfunctions
}
data {
  int dim;
  int n;
  matrix[dim, dim] root;
  real lb;
}
parameters {
  vector[choose(dim, 2)] x;
  vector[dim] log_scale;
}
model {
  tuple(matrix[dim, dim], real) mapped = bounded_factor(x, dim, lb, 1);
  matrix[dim, dim] scale_tril = diag_pre_multiply(exp(log_scale), mapped.1);
  target += mapped.2 + linspaced_row_vector(dim, 0, dim - 1) * reverse(log(diagonal(mapped.1)));
  target += -(n - 1) * sum(log(diagonal(scale_tril))) - dot_self(to_vector(mdivide_left_tri_low(scale_tril, root))) / 2;
}
generated quantities {
  vector[choose(dim, 2)] c;
  {
    matrix[dim, dim] C = multiply_lower_tri_self_transpose(bounded_factor(x, dim, lb, 1).1);
    for (i in 2:dim) c[choose(i - 1, 2) + 1:choose(i, 2)] = C[1:i - 1, i];
  }
}
