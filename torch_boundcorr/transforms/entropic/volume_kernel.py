"""The entropic log-det and its gradient, in the stages between which LAPACK and BLAS do the large work.

The symbols are those of `volume`. With R the divided differences of log, and
U[(ik), p] = V[i,p]·V[k,p] over the pairs i ≥ k, the matrix W = U R Uᵀ gives all of G in O(dim⁵):

    G[(ij), (kn)] = W[(ik), (jn)] + W[(jk), (in)]
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from ...kernels.arrays import Result, plan_arrays, to_batch, to_tensor
from ...kernels.compiler import blas_threads, helper, inlined, kernel, run
from ...kernels.dense import cholesky, collect, congruence, has_nan, inner, invert_lower, matmul, spread, transpose
from ...kernels.eigen import eigh
from ...support.dtypes import Array
from .kernel import Plan, exp_differences, from_spectrum
from .plan import EntropicPlan

__all__ = ["log_det", "log_det_of_one"]

# The most numbers in the W matrices of one chunk (8 MB), unless a single one is larger.
_CHUNK_CELLS = 2**20
# How many columns of Z are contracted at a time: few enough to stay in the cache.
_COLUMNS = 48


def log_det(plan: EntropicPlan, x: Tensor, y: Tensor) -> Result:
    arrays, dim = plan_arrays(Plan, plan), plan.structure.dim
    points, factor = to_batch(x, x.shape[-1]), to_batch(y, dim, dim)
    outputs = np.empty(len(points)), np.zeros(points.shape), np.zeros(factor.shape)
    size = max(1, _CHUNK_CELLS // (dim * (dim + 1) // 2) ** 2)
    with blas_threads(dim**5, torch.get_num_threads()):
        for start in range(0, len(points), size):
            chunk = [array[start : start + size] for array in (points, factor, *outputs)]
            _fill(arrays, x.requires_grad or y.requires_grad, *chunk)
    value, x_grad, factor_grad = outputs

    def pullback(grad: Tensor) -> tuple[Tensor, Tensor]:
        weight = to_batch(grad, 1)
        return to_tensor(weight * x_grad, x.shape, x), to_tensor(weight[:, None] * factor_grad, y.shape, y)

    return to_tensor(value, x.shape[:-1], x), pullback


def _fill(plan: Plan, wants_gradient: bool, x: Array, factor: Array, value: Array, *grads: Array) -> None:
    (size, m), dim = x.shape, len(plan.slot)
    pair_of, num_pairs = _pair_of(dim), dim * (dim + 1) // 2
    rows, differences, root = np.zeros((3, size, dim, dim))
    box_logit, eigenvalues, products = np.zeros((size, m)), np.zeros((size, dim)), np.zeros((2, size, num_pairs, dim))
    spectrum = value, box_logit, eigenvalues, rows, differences
    run(prepare, 20 * dim**3, (x, factor, spectrum, root, products[0]), plan)

    # As one block, the two large matrices stay with the allocator between calls and cost no page faults.
    block = np.empty(size * (num_pairs**2 + m**2))
    pairs, matrix = block[size * m**2 :].reshape(size, num_pairs, -1), block[: size * m**2].reshape(size, m, m)
    np.matmul(products[0], differences, out=products[1])
    np.matmul(products[1], products[0].swapaxes(1, 2), out=pairs)
    run(assemble, dim**4, (pairs, root, matrix), plan, pair_of)
    for b in range(size):
        value[b] -= _invert_root(matrix[b], wants_gradient)
    if wants_gradient:
        contracted = _contract(matrix, root[:, :, None] * rows[:, None], plan.slot)
        run(finish, 3 * dim**4, (factor, spectrum, matrix, contracted, grads), plan)


def _contract(inverse_root: Array, weights: Array, slot: Array) -> Array:
    """S[q] = P[q] P[q]ᵀ, where P[q,i,:] = Σ_j √d[(ij)]·V[j,q]·Z[(ij),:]. ``weights[i,q,j]`` has the first two.

    Going through Z takes much less work than forming M⁻¹ = Z Zᵀ would.
    """

    def share(start: int, used: int) -> Array:
        # A known entry has zero weight, so it may read any row.
        gathered = inverse_root[:, :, start : start + _COLUMNS].take(slot[:used, :used], axis=1, mode="clip")
        halves = np.matmul(weights[:, :used, :, :used], gathered).swapaxes(1, 2)
        return np.matmul(halves, halves.swapaxes(2, 3).copy())

    *starts, last = range(0, inverse_root.shape[1], _COLUMNS)
    contracted, first_slot = share(last, len(slot)), slot.min(1)
    for start in starts:
        used = np.flatnonzero(first_slot < start + _COLUMNS)[-1] + 1  # Z is triangular: later variables add nothing
        contracted[:, :, :used, :used] += share(start, used)
    return contracted


def _invert_root(matrix: Array, wants_root: bool) -> float:
    """log det M from its lower triangle, or +inf. If ``wants_root``, M becomes the upper Z that has Z Zᵀ = M⁻¹."""
    factor, failure = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failure:
        return math.inf
    value = 2 * sum(map(math.log, factor.diagonal().tolist()))
    if wants_root:
        matrix[:] = lapack.dtrtri(factor, overwrite_c=True)[0]
    return value


@lru_cache(maxsize=128)
def _pair_of(dim: int) -> Array:
    """The position of the pair (i, k), in either order, in a lower triangle with its diagonal."""
    larger, smaller = np.maximum.outer(range(dim), range(dim)), np.minimum.outer(range(dim), range(dim))
    return (larger * (larger + 1) // 2 + smaller).astype(np.uint64)


@helper
def _lower_triangle(matrix: Array, out: Array) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = matrix[i, j] if j <= i else 0.0


@kernel
def prepare(x: Array, factor: Array, spectrum: Any, root: Array, products: Array, plan: Plan) -> None:
    """Fill in every term of the log-det but log det M, and z, the spectrum of C, R, spread(√d) and U.

    Where ``value`` comes out not finite, the last three are left as zeros, which keeps M factorisable.
    """
    dim, m, (value, box_logit, eigenvalues, rows, differences) = factor.shape[1], x.shape[1], spectrum
    matrix, columns, scratch = np.empty((dim, dim)), np.empty((dim, dim)), np.empty((dim, dim))
    logs, free, sums = np.empty(dim), np.empty(m), np.empty(m)
    lower, width, counts, scale = plan.lower, plan.width, plan.counts, plan.scale
    for b in range(len(x)):
        if has_nan(x[b]) or not math.isfinite(inner(factor[b], factor[b])):
            value[b] = math.nan
            continue
        _lower_triangle(factor[b], scratch)
        matmul(scratch, scratch, matrix)
        collect(matrix, plan.slot, free)
        eigh(matrix, eigenvalues[b], rows[b], scratch)
        total, valid = 0.0, True
        for p in range(dim):
            valid &= eigenvalues[b, p] >= plan.floor
            logs[p] = math.log(max(eigenvalues[b, p], plan.floor))
            total -= (dim - 1 - p) * math.log(factor[b, p, p])
        transpose(rows[b], columns)
        from_spectrum(logs, columns, scratch, matrix)
        collect(matrix, plan.slot, sums)
        for k in range(m):
            box_logit[b, k] = z = x[b, k] + plan.offset[k] - scale[k] * sums[k] / counts[k]
            decay = math.exp(-abs(z))
            larger = 1.0 / (1.0 + decay)
            mismatch = lower[k] + width[k] * (larger if z > 0.0 else decay * larger) - free[k] / counts[k]
            valid &= abs(mismatch) <= plan.max_mismatch * width[k] + 1e-6
            total += math.log(width[k] * larger * larger * counts[k] / scale[k]) - abs(z)
            sums[k] = math.sqrt(width[k] * decay) * larger
        value[b] = total if valid else -math.inf
        if not math.isfinite(value[b]):
            continue
        spread(sums, plan.slot, plan.base, 0.0, root[b])
        exp_differences(logs, scratch)
        for i in range(dim):
            for k in range(dim):
                differences[b, i, k] = 1.0 / scratch[i, k]
            for k in range(i + 1):
                pair = products[b, i * (i + 1) // 2 + k]
                for p in range(dim):
                    pair[p] = columns[i, p] * columns[k, p]


@kernel
def assemble(pairs: Array, root: Array, out: Array, plan: Plan, pair_of: Array) -> None:
    """Write the lower triangle of M, from W = ``pairs``. ``pair_of[i,k]`` is the index of (ik)."""
    slot, dim, m = plan.slot, len(plan.slot), out.shape[1]
    for b in range(len(pairs)):
        for k in range(m):
            for n in range(m):
                out[b, k, n] = 0.0
            out[b, k, k] = plan.counts[k] / plan.scale[k]
        for i in range(dim):
            for j in range(i):
                if slot[i, j] == m:
                    continue
                row, own_root = out[b, slot[i, j]], root[b, i, j]
                # Without ties, correlations are numbered in the order of their entries.
                for k in range(dim if plan.has_ties else i + 1):
                    first, second = pairs[b, pair_of[i, k]], pairs[b, pair_of[j, k]]
                    for n in range(k):
                        column = np.uint64(min(slot[k, n], m - 1))  # a known entry adds zero, wherever it goes
                        row[column] += own_root * root[b, k, n] * (first[pair_of[j, n]] + second[pair_of[i, n]])


@inlined
def _second_difference(values: Array, differences: Array, p: int, q: int, r: int) -> float:
    """log[λp, λq, λr]. It divides by the widest gap, or takes log'' at the mean if that gap is tiny."""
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


@kernel
def finish(factor: Array, spectrum: Any, inverse_root: Array, contracted: Array, grads: Any, plan: Plan) -> None:
    """Fill in the gradients. They stay zero where ``value`` is not finite.

    ``inverse_root`` is Z, with Z Zᵀ = M⁻¹. With A = √d·M⁻¹·√d, ``contracted`` is
    S[q,i,n] = Σ_jk A[(ij), (kn)]·V[j,q]·V[k,q].
    """
    (value, box_logit, eigenvalues, rows, differences), (x_grad, factor_grad) = spectrum, grads
    dim, m = factor.shape[1], box_logit.shape[1]
    rotated, matrix, scratch = np.empty((dim, dim)), np.empty((dim, dim)), np.empty((dim, dim))
    columns, log_grad = np.empty((dim, dim)), np.empty(m)
    for b in range(len(factor)):
        if not math.isfinite(value[b]):
            continue
        values, first_differences = eigenvalues[b], differences[b]
        for k in range(m):
            diagonal = 0.0
            for n in range(np.uint64(k), np.uint64(m)):
                diagonal += inverse_root[b, k, n] * inverse_root[b, k, n]
            x_grad[b, k] = -diagonal * plan.counts[k] / plan.scale[k] * math.tanh(box_logit[b, k] / 2.0)
            log_grad[k] = -plan.scale[k] * x_grad[b, k] / (2.0 * plan.counts[k])
        spread(log_grad, plan.slot, plan.base, 0.0, matrix)
        congruence(rows[b], matrix, scratch, matrix)
        for p in range(dim):
            for r in range(dim):
                rotated[p, r] = matrix[p, r] * first_differences[p, r]
        for q in range(dim):
            congruence(rows[b], contracted[b, q], scratch, matrix)
            for p in range(dim):
                for r in range(p + 1):
                    rotated[p, r] -= matrix[p, r] * _second_difference(values, first_differences, p, q, r)
                    rotated[r, p] = rotated[p, r]
        transpose(rows[b], columns)
        congruence(columns, rotated, scratch, matrix)
        _lower_triangle(factor[b], scratch)
        transpose(scratch, columns)
        matmul(matrix, columns, scratch)
        for i in range(dim):
            for j in range(i + 1):
                factor_grad[b, i, j] = 2.0 * scratch[i, j]
            factor_grad[b, i, i] -= (dim - 1 - i) / factor[b, i, i]


@helper
def log_det_of_one(x: Array, factor: Array, x_grad: Array, factor_grad: Array, plan: Plan) -> float:
    """`_fill` for a batch of one, with no return to Python between its stages. It suits a small m."""
    dim, m, num_pairs = factor.shape[1], x.shape[1], factor.shape[1] * (factor.shape[1] + 1) // 2
    value, rows, differences, root = np.empty(1), np.empty(factor.shape), np.empty(factor.shape), np.empty(factor.shape)
    spectrum = value, np.empty((1, m)), np.empty((1, dim)), rows, differences
    products, pairs, matrix = np.empty((1, num_pairs, dim)), np.empty((1, num_pairs, num_pairs)), np.empty((1, m, m))
    prepare(x, factor, spectrum, root, products, plan)
    if not math.isfinite(value[0]):
        return -math.inf
    scaled, pair_of, inverse = np.empty((num_pairs, dim)), np.empty((dim, dim), np.uint64), np.empty((m, m))
    for i in range(dim):
        for k in range(i + 1):
            pair_of[i, k] = pair_of[k, i] = i * (i + 1) // 2 + k
    matmul(products[0], differences[0], scaled)
    matmul(scaled, products[0], pairs[0])
    assemble(pairs, root, matrix, plan, pair_of)
    if not cholesky(matrix[0], 0.0, matrix[0]):
        return -math.inf
    invert_lower(matrix[0], inverse)
    transpose(inverse, matrix[0])
    gathered, halves, contracted = np.empty((dim * m, dim)), np.empty((dim, dim * m)), np.empty((1, dim, dim, dim))
    for k in range(m):
        value[0] += 2.0 * math.log(inverse[k, k])
        for i in range(dim):
            for j in range(dim):
                gathered[i * m + k, j] = root[0, i, j] * inverse[k, min(plan.slot[i, j], m - 1)]
    matmul(rows[0], gathered, halves)
    for q in range(dim):
        matmul(halves[q].reshape(dim, m), halves[q].reshape(dim, m), contracted[0, q])
    finish(factor, spectrum, matrix, contracted, (x_grad, factor_grad), plan)
    return value[0]
