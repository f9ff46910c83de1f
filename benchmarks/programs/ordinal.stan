// The model of fit for ordinal answers under LKJ(1), by the same walk, vectorised over the rows.
functions {
#include factor.stanfunctions
}
data {
  int dim;
  int n;
  int categories;
  array[dim, n] int answer;  // from 1
  real lb;
}
transformed data {
  array[dim, n] int next;
  for (k in 1:dim) for (i in 1:n) next[k, i] = answer[k, i] + 1;
}
parameters {
  vector[choose(dim, 2)] x;
  array[dim] ordered[categories - 1] cuts;
  array[dim - 1] vector<lower=0, upper=1>[n] u;
}
model {
  tuple(matrix[dim, dim], real) mapped = bounded_factor(x, dim, lb, 1);
  matrix[dim, dim] L = mapped.1;
  matrix[n, dim - 1] e;
  target += mapped.2 + linspaced_row_vector(dim, 0, dim - 1) * reverse(log(diagonal(L)));
  for (k in 1:dim) {
    vector[categories + 1] ends = append_row(append_row(-100, cuts[k] / L[k, k]), 100);
    vector[n] centre = k == 1 ? rep_vector(0, n) : e[:, 1:k - 1] * (L[k, 1:k - 1]' / L[k, k]);
    vector[n] low = Phi(ends[answer[k]] - centre);
    vector[n] mass = Phi(ends[next[k]] - centre) - low;
    if (k < dim) e[:, k] = inv_Phi(fma(u[k], mass, low));
    target += sum(log(mass)) - dot_self(cuts[k]) / 2;
  }
}
generated quantities {
  vector[choose(dim, 2)] c;
  {
    matrix[dim, dim] C = multiply_lower_tri_self_transpose(bounded_factor(x, dim, lb, 1).1);
    for (i in 2:dim) c[choose(i - 1, 2) + 1:choose(i, 2)] = C[1:i - 1, i];
  }
}
