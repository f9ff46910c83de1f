"""Small linear algebra on ``n`` groups at once. They lie along the last axis, so each innermost loop vectorises.

A *vector* has the axes (effect, group). A *matrix* is a list of such vectors, which are its columns.
"""

from ...kernels.compiler import helper, merged
from ...support.dtypes import Array

__all__ = [
    "add",
    "add_products",
    "add_times",
    "clear",
    "copy",
    "dot",
    "load",
    "load_roots",
    "multiply",
    "solve",
    "solve_transposed",
    "store",
    "store_roots",
    "times_transposed",
]


@helper
def solve(factor: Array, x: Array, n: int) -> None:
    """Set x = R⁻¹·x. The lower triangle ``factor`` has 1/R[i,i] on its diagonal."""
    for i in range(len(x)):
        for k in range(i):
            add_products(factor[k, i], x[k], -1.0, x[i], n)
        multiply(factor[i, i], x[i], n)


@helper
def solve_transposed(factor: Array, x: Array, n: int) -> None:
    for i in range(len(x) - 1, -1, -1):
        for k in range(i + 1, len(x)):
            add_products(factor[i, k], x[k], -1.0, x[i], n)
        multiply(factor[i, i], x[i], n)


@helper
def add_times(matrix: Array, x: Array, scale: float, first: int, is_lower: bool, out: Array, n: int) -> None:
    """Add scale·matrix·x to ``out``. The entries of x before ``first`` are taken as 0."""
    for k in range(first, len(x)):
        for i in range(k if is_lower else 0, len(x)):
            add_products(matrix[k, i], x[k], scale, out[i], n)


@helper
def times_transposed(root: Array, x: Array, out: Array, n: int) -> None:
    """Set out = Sᵀ·x."""
    clear(out, n)
    for k in range(len(x)):
        for i in range(k, len(x)):
            add_products(root[k, i], x[i], 1.0, out[k], n)


@helper
def load(rows: Array, start: int, scale: float, vector: Array, n: int) -> None:
    chunk = rows[start:]
    for i in range(len(vector)):
        for g in range(n):
            vector[i, g] = scale * chunk[g, i]


@helper
def store(vector: Array, rows: Array, start: int, n: int) -> None:
    chunk = rows[start:]
    for i in range(len(vector)):
        for g in range(n):
            chunk[g, i] = vector[i, g]


@helper
def load_roots(roots: Array, start: int, root: Array, n: int) -> None:
    for j in range(len(root)):
        for i in range(len(root)):
            if i < j or len(roots) == 1:
                shared = roots[0, i, j] if i >= j else 0.0
                for g in range(n):
                    root[j, i, g] = shared
            else:
                for g in range(n):
                    root[j, i, g] = roots[start + g, i, j]


@helper
def store_roots(root_grad: Array, roots_grad: Array, start: int, n: int) -> None:
    for j in range(len(root_grad)):
        for i in range(j, len(root_grad)):
            if len(roots_grad) == 1:
                total = 0.0
                for g in range(n):
                    total += root_grad[j, i, g]
                roots_grad[0, i, j] += total
            else:
                for g in range(n):
                    roots_grad[start + g, i, j] = root_grad[j, i, g]


@helper
def clear(out: Array, n: int) -> None:
    for i in range(len(out)):
        for g in range(n):
            out[i, g] = 0.0


@helper
def copy(x: Array, out: Array, n: int) -> None:
    for i in range(len(x)):
        for g in range(n):
            out[i, g] = x[i, g]


@helper
def add(x: Array, out: Array, n: int) -> None:
    for i in range(len(x)):
        for g in range(n):
            out[i, g] += x[i, g]


@merged
def add_products(first: Array, second: Array, scale: float, out: Array, n: int) -> None:
    for g in range(n):
        out[g] += scale * first[g] * second[g]


@merged
def multiply(factors: Array, out: Array, n: int) -> None:
    for g in range(n):
        out[g] *= factors[g]


@helper
def dot(first: Array, second: Array, n: int) -> float:
    total = 0.0
    for g in range(n):
        total += first[g] * second[g]
    return total
