// models.robust. The density is written out, as one solve for all the rows is quicker than multi_student_t_cholesky.
functions {
#include factor.stanfunctions
}
data {
  int dim;
  real lb;
  int n;
  matrix[3, n] covariates;
  matrix[dim, n] y;
}
parameters {
  vector[choose(dim, 2)] x;
  matrix[dim, 3] slopes;
  vector<lower=0>[dim] scale;
  real<lower=0> degrees;
}
model {
  tuple(matrix[dim, dim], real) mapped = bounded_factor(x, dim, lb, 1);
  // LKJ(2)
  target += mapped.2 + linspaced_row_vector(dim, 2, dim + 1) * reverse(log(diagonal(mapped.1)));
  matrix[dim, dim] root = diag_pre_multiply(scale, mapped.1);
  row_vector[n] squares = columns_dot_self(mdivide_left_tri_low(root, y - slopes * covariates));
  to_vector(slopes) ~ std_normal();
  scale ~ lognormal(0, 1);
  degrees ~ gamma(2, 0.1);
  target += n * (lgamma((degrees + dim) / 2) - lgamma(degrees / 2) - dim * log(degrees) / 2 - sum(log(diagonal(root))));
  target += -(degrees + dim) / 2 * sum(log1p(squares / degrees));
}
generated quantities {
  vector[choose(dim, 2)] c;
  {
    matrix[dim, dim] C = multiply_lower_tri_self_transpose(bounded_factor(x, dim, lb, 1).1);
    for (i in 2:dim) c[choose(i - 1, 2) + 1:choose(i, 2)] = C[1:i - 1, i];
  }
}
