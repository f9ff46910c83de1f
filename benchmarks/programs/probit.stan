// models.probit, by the same walk, vectorised over the rows. A binary answer has one finite end, so it needs one Phi.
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
transformed data {
  matrix[n, dim] sign = 2 * y' - 1;
  matrix[n, 3] design = covariates';
}
parameters {
  vector[choose(dim, 2)] x;
  matrix[dim, 3] slopes;
  array[dim - 1] vector<lower=0, upper=1>[n] u;
}
model {
  tuple(matrix[dim, dim], real) mapped = bounded_factor(x, dim, lb, 1);
  // LKJ(2)
  target += mapped.2 + linspaced_row_vector(dim, 2, dim + 1) * reverse(log(diagonal(mapped.1)));
  matrix[dim, dim] L = mapped.1;
  matrix[n, dim - 1] e;
  to_vector(slopes) ~ std_normal();
  for (k in 1:dim) {
    vector[n] centre = design * (slopes[k]' / L[k, k]);
    if (k > 1) centre += e[:, 1:k - 1] * (L[k, 1:k - 1]' / L[k, k]);
    vector[n] mass = Phi(sign[:, k] .* centre);
    if (k < dim) e[:, k] = -sign[:, k] .* inv_Phi(u[k] .* mass);
    target += sum(log(mass));
  }
}
generated quantities {
  vector[choose(dim, 2)] c;
  {
    matrix[dim, dim] C = multiply_lower_tri_self_transpose(bounded_factor(x, dim, lb, 1).1);
    for (i in 2:dim) c[choose(i - 1, 2) + 1:choose(i, 2)] = C[1:i - 1, i];
  }
}
