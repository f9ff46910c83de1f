"""The change of coordinates of one group and its adjoint, on `kernels.lanes`, so that each call serves many groups.

A *tape* is a stack of vectors. The first few have the names below. They are followed by the rows of three matrices: S,
A = w·H₀·S, and R with 1/R[i,i] on its diagonal.
"""

from typing import Any

from ...kernels.compiler import helper, merged
from ...kernels.lanes import in_each_lane, square_root
from ...support.dtypes import Array

#: The caller fills in u or b, m and h/w. Its result is b or u.
GIVEN, MEAN, PULL, VALUE = range(4)
# These are r = h − H·m, v = R⁻¹·Sᵀ·r, and z.
_RESIDUAL, _SHIFT, _Z, NUM_VECTORS = range(4, 8)
#: A stack of gradients has these vectors, and then the rows of the gradient of S and of a scratch matrix.
VALUE_GRAD, GIVEN_GRAD, MEAN_GRAD, PULL_GRAD, _PROJECTION_GRAD, NUM_GRADS = range(6)


@merged
def _matrices(tape: Array) -> tuple[Array, Array, Array]:
    dim = tape.shape[1]
    first = NUM_VECTORS
    return tape[first : first + dim], tape[first + dim : first + 2 * dim], tape[first + 2 * dim :]


@helper
def factorise(curvature: Array, weight: float, tape: Array) -> None:
    """Work out A, R, r and v, which do not depend on the effects."""
    root, weighted, factor = _matrices(tape)
    dim = len(root)
    for i in range(dim):
        residual = tape[PULL, i]
        for j in range(dim):
            residual -= curvature[i, j] * tape[MEAN, j]
            total = in_each_lane(0.0)
            for k in range(j, dim):
                total += curvature[i, k] * root[k, j]
            weighted[i, j] = weight * total
        tape[_RESIDUAL, i] = weight * residual
    for i in range(dim):
        for j in range(i + 1):
            entry = in_each_lane(i == j)
            for k in range(i, dim):
                entry += root[k, i] * weighted[k, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = 1.0 / square_root(entry) if i == j else entry * factor[j, j]
        projection = in_each_lane(0.0)
        for k in range(i, dim):
            projection += root[k, i] * tape[_RESIDUAL, k]
        tape[_SHIFT, i] = projection
    _solve(factor, tape, _SHIFT)


@helper
def from_coordinates(tape: Array) -> tuple[Any, Any]:
    """Work out z = R⁻ᵀ·(v + u) and b = m + S·z. Return zᵀz and 1/Π R[i,i]."""
    root, _, factor = _matrices(tape)
    for i in range(len(root)):
        tape[_Z, i] = tape[_SHIFT, i] + tape[GIVEN, i]
    _solve_transposed(factor, tape, _Z)
    square, shrinkage = in_each_lane(0.0), in_each_lane(1.0)
    for i in range(len(root)):
        value = tape[MEAN, i]
        for k in range(i + 1):
            value += root[i, k] * tape[_Z, k]
        tape[VALUE, i] = value
        square += tape[_Z, i] * tape[_Z, i]
        shrinkage *= factor[i, i]
    return square, shrinkage


@helper
def to_coordinates(tape: Array) -> None:
    """Work out z = S⁻¹·(b − m) and u = Rᵀ·z − v."""
    root, _, factor = _matrices(tape)
    for i in range(len(root)):
        rest = tape[GIVEN, i] - tape[MEAN, i]
        for k in range(i):
            rest -= root[i, k] * tape[_Z, k]
        tape[_Z, i] = rest / root[i, i]
    for i in range(len(root)):
        u = tape[_Z, i] / factor[i, i] - tape[_SHIFT, i]
        for k in range(i + 1, len(root)):
            u += factor[k, i] * tape[_Z, k]
        tape[VALUE, i] = u


@helper
def from_coordinates_back(curvature: Array, weight: float, tape: Array, sums_grad: Any, grads: Array) -> Any:
    """Take the gradient of b to those of u, m, r and S, and return that of log w.

    ``sums_grad`` has the gradients of zᵀz and of −Σ log R[i,i].
    """
    square_grad, shrinkage_grad = sums_grad
    root, weighted, factor = _matrices(tape)
    dim = len(root)
    root_grad, twice_precision_grad = grads[NUM_GRADS : NUM_GRADS + dim], grads[NUM_GRADS + dim :]
    for i in range(dim):
        z_grad = 2.0 * square_grad * tape[_Z, i]
        for k in range(i, dim):
            z_grad += root[k, i] * grads[VALUE_GRAD, k]
        grads[GIVEN_GRAD, i] = z_grad
    _solve(factor, grads, GIVEN_GRAD)
    for i in range(dim):
        grads[_PROJECTION_GRAD, i] = grads[GIVEN_GRAD, i]
    _solve_transposed(factor, grads, _PROJECTION_GRAD)
    _factorise_back(factor, tape, grads, shrinkage_grad, twice_precision_grad)
    log_weight_grad = in_each_lane(0.0)
    for i in range(dim):
        residual_grad = in_each_lane(0.0)
        for j in range(i + 1):
            by_precision = in_each_lane(0.0)
            for k in range(dim):
                by_precision += weighted[i, k] * twice_precision_grad[k, j]
            by_value = grads[VALUE_GRAD, i] * tape[_Z, j]
            root_grad[i, j] = by_precision + by_value + tape[_RESIDUAL, i] * grads[_PROJECTION_GRAD, j]
            residual_grad += root[i, j] * grads[_PROJECTION_GRAD, j]
            log_weight_grad += 0.5 * root[i, j] * by_precision
        grads[PULL_GRAD, i] = residual_grad
        log_weight_grad += tape[_RESIDUAL, i] * residual_grad
    for i in range(dim):
        total = in_each_lane(0.0)
        for k in range(dim):
            total += curvature[i, k] * grads[PULL_GRAD, k]
        grads[MEAN_GRAD, i] = grads[VALUE_GRAD, i] - weight * total
    return log_weight_grad


@merged
def _factorise_back(factor: Array, tape: Array, grads: Array, shrinkage_grad: Any, out: Array) -> None:
    """Find twice the gradient of P, which is R⁻ᵀ·N·R⁻¹. N is symmetric, and has the lower triangle of Rᵀ·R̄."""
    dim = len(factor)
    for i in range(dim):
        for j in range(i + 1):
            entry = (tape[_SHIFT, i] + tape[GIVEN, i]) * grads[GIVEN_GRAD, j] + grads[GIVEN_GRAD, i] * tape[_SHIFT, j]
            out[i, j] = out[j, i] = 0.0 - (entry + shrinkage_grad if i == j else entry)
    for i in range(dim):
        _solve_transposed(factor, out, i)
    for i in range(dim):
        for j in range(i):
            out[i, j], out[j, i] = out[j, i], out[i, j]
    for i in range(dim):
        _solve_transposed(factor, out, i)


@merged
def _solve(factor: Array, stack: Array, row: int) -> None:
    """Multiply one vector of a stack by R⁻¹."""
    for i in range(len(factor)):
        rest = stack[row, i]
        for k in range(i):
            rest -= factor[i, k] * stack[row, k]
        stack[row, i] = rest * factor[i, i]


@merged
def _solve_transposed(factor: Array, stack: Array, row: int) -> None:
    for i in range(len(factor) - 1, -1, -1):
        rest = stack[row, i]
        for k in range(i + 1, len(factor)):
            rest -= factor[k, i] * stack[row, k]
        stack[row, i] = rest * factor[i, i]
