"""The entropic log-det and its gradient, in the stages between which LAPACK and BLAS do the large work.

The symbols are those of `transforms.entropic_volume`. With R the divided differences of log, and
U[(ik), p] = V[i,p]·V[k,p] over the pairs i ≥ k, the matrix W = U R Uᵀ gives all of G in O(dim⁵):

    G[(ij), (kl)] = W[(ik), (jl)] + W[(il), (jk)]
"""

import math

import numpy as np

from ..structure.core import Array
from .compiler import inlined, kernel
from .dense import collect, congruence, spread, transpose
from .entropic import Plan, exp_differences, from_spectrum

__all__ = ["assemble", "finish", "prepare", "regroup"]


@kernel
def prepare(
    x: Array,
    matrix: Array,
    eigenvalues: Array,
    columns: Array,
    value: Array,
    box_logit: Array,
    root: Array,
    differences: Array,
    products: Array,
    plan: Plan,
) -> None:
    """From C and its spectrum, fill in z, √d, R and U, and add Σ log(d·n/s) to ``value``.

    Where ``value`` comes out not finite, √d, R and U are left as zeros, which keeps M factorisable.
    """
    dim, m = matrix.shape[1], x.shape[1]
    logarithm, scratch = np.empty((dim, dim)), np.empty((dim, dim))
    logs, free, sums = np.empty(dim), np.empty(m), np.empty(m)
    lower, width, counts, scale = plan.lower, plan.width, plan.counts, plan.scale
    for b in range(len(x)):
        total, valid = value[b], eigenvalues[b, 0] >= plan.floor
        for p in range(dim):
            logs[p] = math.log(max(eigenvalues[b, p], plan.floor))
        from_spectrum(logs, columns[b], scratch, logarithm)
        collect(logarithm, plan.slot, sums)
        collect(matrix[b], plan.slot, free)
        for k in range(m):
            box_logit[b, k] = z = x[b, k] + plan.offset[k] - scale[k] * sums[k] / counts[k]
            decay = math.exp(-abs(z))
            larger = 1.0 / (1.0 + decay)
            mismatch = lower[k] + width[k] * (larger if z > 0.0 else decay * larger) - free[k] / counts[k]
            valid &= abs(mismatch) <= plan.max_mismatch * width[k] + 1e-6
            total += math.log(width[k] * larger * larger * counts[k] / scale[k]) - abs(z)
            sums[k] = math.sqrt(width[k] * decay) * larger
        value[b] = total if valid or math.isnan(total) else -math.inf
        if not math.isfinite(value[b]):
            continue
        for k in range(m):
            root[b, k] = sums[k]
        exp_differences(logs, scratch)
        for i in range(dim):
            for k in range(dim):
                differences[b, i, k] = 1.0 / scratch[i, k]
            for k in range(i + 1):
                pair = products[b, i * (i + 1) // 2 + k]
                for p in range(dim):
                    pair[p] = columns[b, i, p] * columns[b, k, p]


@kernel
def assemble(pairs: Array, root: Array, out: Array, plan: Plan, pair_of: Array, has_ties: bool) -> None:
    """Add the lower triangle of M into ``out``, from W = ``pairs``. ``pair_of[i,k]`` is the index of (ik)."""
    slot, dim, m = plan.slot, len(plan.slot), root.shape[1]
    for b in range(len(pairs)):
        for i in range(dim):
            for j in range(i):
                if slot[i, j] == m:
                    continue
                row = out[b, slot[i, j]]
                # Without ties, correlations are numbered in the order of their entries.
                for k in range(dim if has_ties else i + 1):
                    first, second = pairs[b, pair_of[i, k]], pairs[b, pair_of[j, k]]
                    for n in range(k):
                        if slot[k, n] < m:
                            row[np.uint64(slot[k, n])] += first[pair_of[j, n]] + second[pair_of[i, n]]
        for k in range(m):
            for n in range(k + 1):
                out[b, k, n] *= root[b, k] * root[b, n]
            out[b, k, k] += plan.counts[k] / plan.scale[k]


@kernel
def regroup(inverse: Array, root: Array, ridge_share: Array, out: Array, plan: Plan, pair_of: Array) -> None:
    """Turn M⁻¹ into A = √d·M⁻¹·√d, and lay it out so that ``out`` @ U is S.

    S[(in), q] = Σ_jk A[(ij), (kn)]·V[j,q]·V[k,q]. ``ridge_share`` gets the diagonal of diag(n/s)·M⁻¹.
    """
    slot, dim, m = plan.slot, len(plan.slot), root.shape[1]
    for b in range(len(inverse)):
        for k in range(m):
            ridge_share[b, k] = inverse[b, k, k] * plan.counts[k] / plan.scale[k]
            for n in range(m):
                inverse[b, k, n] *= root[b, k] * root[b, n]
        for i in range(dim):
            for n in range(i + 1):
                row = out[b, pair_of[i, n]]
                for pair in range(len(row)):
                    row[pair] = 0.0
                for j in range(dim):
                    if slot[i, j] < m:
                        weights = inverse[b, slot[i, j]]
                        for k in range(dim):
                            if slot[n, k] < m:
                                row[pair_of[j, k]] += weights[np.uint64(slot[n, k])]


@inlined
def _second_difference(values: Array, differences: Array, low: int, middle: int, high: int) -> float:
    """log[λ_low, λ_middle, λ_high]. It divides by the widest gap, or takes log'' at the mean if that is tiny."""
    gap = values[high] - values[low]
    if gap > 1e-5 * values[high]:
        return (differences[high, middle] - differences[middle, low]) / gap
    return -4.5 / (values[low] + values[middle] + values[high]) ** 2


@kernel
def finish(
    value: Array,
    box_logit: Array,
    eigenvalues: Array,
    columns: Array,
    differences: Array,
    ridge_share: Array,
    contracted: Array,
    x_grad: Array,
    matrix_grad: Array,
    plan: Plan,
    pair_of: Array,
) -> None:
    """Fill in the gradients of x and C, from S = ``contracted`` (transposed). They stay zero where ``value`` is not finite."""
    dim, m = columns.shape[1], box_logit.shape[1]
    rotated, matrix, scratch = np.empty((dim, dim)), np.empty((dim, dim)), np.empty((dim, dim))
    rows, log_grad = np.empty((dim, dim)), np.empty(m)
    for b in range(len(value)):
        if not math.isfinite(value[b]):
            continue
        values, first_differences = eigenvalues[b], differences[b]
        transpose(columns[b], rows)
        for k in range(m):
            x_grad[b, k] = -ridge_share[b, k] * math.tanh(box_logit[b, k] / 2.0)
            log_grad[k] = -plan.scale[k] * x_grad[b, k] / (2.0 * plan.counts[k])
        spread(log_grad, plan.slot, plan.base, 0.0, matrix)
        congruence(rows, matrix, scratch, matrix)
        for p in range(dim):
            for r in range(dim):
                rotated[p, r] = matrix[p, r] * first_differences[p, r]
        for q in range(dim):
            for i in range(dim):
                for n in range(dim):
                    matrix[i, n] = contracted[b, q, pair_of[i, n]]
            congruence(rows, matrix, scratch, matrix)
            for p in range(dim):
                for r in range(p + 1):
                    low, middle, high = min(q, r), max(r, min(p, q)), max(p, q)  # the eigenvalues ascend
                    rotated[p, r] -= matrix[p, r] * _second_difference(values, first_differences, low, middle, high)
                    rotated[r, p] = rotated[p, r]
        congruence(columns[b], rotated, scratch, matrix_grad[b])
