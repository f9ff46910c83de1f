"""The entropic log-det and its gradient. LAPACK and BLAS do the large work.

The symbols are those of `volume`. With R the divided differences of log, and
U[(ik), p] = V[i,p]·V[k,p] over the pairs i ≥ k, the matrix W = U R Uᵀ gives all of G in O(dim⁵):

    G[(ij), (kn)] = W[(ik), (jn)] + W[(jk), (in)]
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...kernels.arrays import Result, plan_arrays, to_batch, to_tensor
from ...kernels.blas import factorise, invert_in_place
from ...kernels.compiler import helper, inlined, kernel, run
from ...kernels.dense import collect, congruence, has_nan, inner, matmul, spread, transpose
from ...kernels.eigen import eigh
from ...support.dtypes import Array
from .kernel import Plan, exp_differences, from_spectrum
from .plan import EntropicPlan

__all__ = ["log_det", "log_dets"]

# How many columns of Z are contracted at a time: few enough to stay in the cache.
_COLUMNS = 48


def log_det(plan: EntropicPlan, x: Tensor, y: Tensor) -> Result:
    dim = plan.structure.dim
    points, factor = to_batch(x, x.shape[-1]), to_batch(y, dim, dim)
    value, x_grad, factor_grad = np.empty(len(points)), np.zeros(points.shape), np.zeros(factor.shape)
    wants_gradient = x.requires_grad or y.requires_grad
    run(log_dets, dim**5, (points, factor, value, x_grad, factor_grad), plan_arrays(Plan, plan), wants_gradient)

    def pullback(grad: Tensor) -> tuple[Tensor, Tensor]:
        weight = to_batch(grad, 1)
        return to_tensor(weight * x_grad, x.shape, x), to_tensor(weight[:, None] * factor_grad, y.shape, y)

    return to_tensor(value, x.shape[:-1], x), pullback


class _Spectrum(NamedTuple):
    #: The logit z of each correlation's place within its bounds.
    box_logit: Array
    #: The eigenvalues of C. The next field has its eigenvectors as rows.
    eigenvalues: Array
    rows: Array
    #: The divided differences R.
    differences: Array
    #: The matrix spread(√d).
    root: Array


@kernel
def log_dets(
    x: Array, factor: Array, value: Array, x_grad: Array, factor_grad: Array, plan: Plan, wants_gradient: bool
) -> None:
    """Fill in each log-det and its gradients.

    The gradients must come as zeros, and stay so where a value is not finite.
    """
    dim, m = factor.shape[1], x.shape[1]
    num_pairs, squares = dim * (dim + 1) // 2, np.empty((3, dim, dim))
    spectrum = _Spectrum(np.empty(m), np.empty(dim), squares[0], squares[1], squares[2])
    products = np.empty((2, num_pairs, dim))
    # As one block, the two large matrices stay with the allocator between calls and cost no page faults.
    block = np.empty(m**2 + num_pairs**2)
    matrix, pairs = block[: m**2].reshape(m, m), block[m**2 :].reshape(num_pairs, num_pairs)
    for b in range(len(x)):
        value[b] = _prepare(x[b], factor[b], spectrum, products[0], plan)
        if not math.isfinite(value[b]):
            continue
        matmul(products[0], spectrum.differences, products[1])
        matmul(products[1], products[0], pairs)
        _assemble(pairs, spectrum.root, matrix, plan)
        if not factorise(matrix):
            value[b] = -math.inf
            continue
        for k in range(m):
            value[b] -= 2.0 * math.log(matrix[k, k])
        if wants_gradient:
            invert_in_place(matrix)
            _finish(
                factor[b], spectrum, matrix, _contract(matrix, spectrum, plan.slot), x_grad[b], factor_grad[b], plan
            )


@inlined
def _contract(inverse: Array, spectrum: _Spectrum, slot: Array) -> Array:
    """Return S[q] = P[q] P[q]ᵀ, where P[q,i,:] = Σ_j √d[(ij)]·V[j,q]·Z[(ij),:].

    The lower triangle of ``inverse`` is Zᵀ.

    Going through Z takes much less work than forming M⁻¹ = Z Zᵀ would.
    """
    dim, m, root = len(slot), len(inverse), spectrum.root
    contracted, space = np.zeros((dim, dim, dim)), np.empty((2, dim * dim * min(m, _COLUMNS)))
    for start in range(0, m, _COLUMNS):
        width = min(_COLUMNS, m - start)
        used = 0  # Z is triangular, so later variables add nothing
        for i in range(dim):
            for j in range(i):
                used = i + 1 if slot[i, j] < start + width else used
        gathered = space[0, : used * width * used].reshape(used * width, used)
        for i in range(used):
            for column in range(width):
                source, target, last = inverse[start + column], gathered[i * width + column], start + column
                for j in range(used):
                    target[j] = root[i, j] * source[np.uint64(slot[i, j])] if slot[i, j] <= last else 0.0
        vectors, halves = np.empty((dim, used)), space[1, : dim * used * width].reshape(dim, used * width)
        for q in range(dim):
            for j in range(used):
                vectors[q, j] = spectrum.rows[q, j]
        matmul(vectors, gathered, halves)
        share = np.empty((used, used))
        for q in range(dim):
            half = halves[q].reshape(used, width)
            matmul(half, half, share)
            for i in range(used):
                for j in range(used):
                    contracted[q, i, j] += share[i, j]
    return contracted


@helper
def _lower_triangle(matrix: Array, out: Array) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = matrix[i, j] if j <= i else 0.0


@inlined
def _prepare(x: Array, factor: Array, spectrum: _Spectrum, products: Array, plan: Plan) -> float:
    """Fill in the spectrum and U, and return every term of the log-det but log det M."""
    dim, m, (box_logit, eigenvalues, rows, differences, root) = len(factor), len(x), spectrum
    matrix, columns, scratch = np.empty((dim, dim)), np.empty((dim, dim)), np.empty((dim, dim))
    logs, free, sums = np.empty(dim), np.empty(m), np.empty(m)
    lower, width, counts, scale = plan.lower, plan.width, plan.counts, plan.scale
    if has_nan(x) or not math.isfinite(inner(factor, factor)):
        return math.nan
    _lower_triangle(factor, scratch)
    matmul(scratch, scratch, matrix)
    collect(matrix, plan.slot, free)
    eigh(matrix, eigenvalues, rows, scratch)
    total, valid = 0.0, True
    for p in range(dim):
        valid &= eigenvalues[p] >= plan.floor
        logs[p] = math.log(max(eigenvalues[p], plan.floor))
        total -= (dim - 1 - p) * math.log(factor[p, p])
    transpose(rows, columns)
    from_spectrum(logs, columns, scratch, matrix)
    collect(matrix, plan.slot, sums)
    for k in range(m):
        box_logit[k] = z = x[k] + plan.offset[k] - scale[k] * sums[k] / counts[k]
        decay = math.exp(-abs(z))
        larger = 1.0 / (1.0 + decay)
        mismatch = lower[k] + width[k] * (larger if z > 0.0 else decay * larger) - free[k] / counts[k]
        valid &= abs(mismatch) <= plan.max_mismatch * width[k] + 1e-6
        total += math.log(width[k] * larger * larger * counts[k] / scale[k]) - abs(z)
        sums[k] = math.sqrt(width[k] * decay) * larger
    if not valid:
        return -math.inf
    spread(sums, plan.slot, plan.base, 0.0, root)
    exp_differences(logs, scratch)
    for i in range(dim):
        for k in range(dim):
            differences[i, k] = 1.0 / scratch[i, k]
        for k in range(i + 1):
            pair = products[i * (i + 1) // 2 + k]
            for p in range(dim):
                pair[p] = columns[i, p] * columns[k, p]
    return total


@inlined
def _assemble(pairs: Array, root: Array, out: Array, plan: Plan) -> None:
    """Write the lower triangle of M, from W = ``pairs``."""
    slot, dim, m = plan.slot, len(plan.slot), len(out)
    pair_of = np.empty((dim, dim), np.uint64)
    for i in range(dim):
        for k in range(i + 1):
            pair_of[i, k] = pair_of[k, i] = i * (i + 1) // 2 + k
    for k in range(m):
        for n in range(m):
            out[k, n] = 0.0
        out[k, k] = plan.counts[k] / plan.scale[k]
    for i in range(dim):
        for j in range(i):
            if slot[i, j] == m:
                continue
            row, own_root = out[slot[i, j]], root[i, j]
            # Without ties, correlations are numbered in the order of their entries.
            for k in range(dim if plan.has_ties else i + 1):
                first, second = pairs[pair_of[i, k]], pairs[pair_of[j, k]]
                for n in range(k):
                    column = np.uint64(min(slot[k, n], m - 1))  # a known entry adds zero, wherever it goes
                    row[column] += own_root * root[k, n] * (first[pair_of[j, n]] + second[pair_of[i, n]])


@inlined
def _second_difference(values: Array, differences: Array, p: int, q: int, r: int) -> float:
    """Return log[λp, λq, λr]. It divides by the widest gap, or takes log'' at the mean if that gap is tiny."""
    low, high = (p, r) if values[p] < values[r] else (r, p)
    middle = q
    if values[q] < values[low]:
        low, middle = q, low
    elif values[q] > values[high]:
        middle, high = high, q
    gap = values[high] - values[low]
    if gap > 1e-5 * values[high]:
        return (differences[high, middle] - differences[middle, low]) / gap
    return -4.5 / (values[p] + values[q] + values[r]) ** 2


@inlined
def _finish(
    factor: Array, spectrum: _Spectrum, inverse: Array, contracted: Array, x_grad: Array, factor_grad: Array, plan: Plan
) -> None:
    """Fill in the gradients. With A = √d·M⁻¹·√d, ``contracted`` is S[q,i,n] = Σ_jk A[(ij), (kn)]·V[j,q]·V[k,q]."""
    dim, m, (box_logit, eigenvalues, rows, differences, _) = len(factor), len(inverse), spectrum
    rotated, matrix, scratch = np.empty((dim, dim)), np.empty((dim, dim)), np.empty((dim, dim))
    columns, log_grad, diagonal = np.empty((dim, dim)), np.empty(m), np.zeros(m)
    for n in range(m):
        for k in range(n + 1):
            diagonal[k] += inverse[n, k] * inverse[n, k]  # the diagonal of M⁻¹
    for k in range(m):
        x_grad[k] = -diagonal[k] * plan.counts[k] / plan.scale[k] * math.tanh(box_logit[k] / 2.0)
        log_grad[k] = -plan.scale[k] * x_grad[k] / (2.0 * plan.counts[k])
    spread(log_grad, plan.slot, plan.base, 0.0, matrix)
    congruence(rows, matrix, scratch, matrix)
    for p in range(dim):
        for r in range(dim):
            rotated[p, r] = matrix[p, r] * differences[p, r]
    for q in range(dim):
        congruence(rows, contracted[q], scratch, matrix)
        for p in range(dim):
            for r in range(p + 1):
                rotated[p, r] -= matrix[p, r] * _second_difference(eigenvalues, differences, p, q, r)
                rotated[r, p] = rotated[p, r]
    transpose(rows, columns)
    congruence(columns, rotated, scratch, matrix)
    _lower_triangle(factor, scratch)
    transpose(scratch, columns)
    matmul(matrix, columns, scratch)
    for i in range(dim):
        for j in range(i + 1):
            factor_grad[i, j] = 2.0 * scratch[i, j]
        factor_grad[i, i] -= (dim - 1 - i) / factor[i, i]
