"""The term that integrating out each cluster's means adds to the likelihood of rows with missing cells.

Let P be the precision matrix of a pattern's cells, with zeros for those that it lacks. Over a cluster's parts, each of
n rows whose scores sum to s, take A = Σ n·P and b = Σ P·s. The cluster adds (bᵀA⁻¹b − log det A)/2.
"""

import math
from typing import Any

import numpy as np

from ...kernels.blas import times_lower
from ...kernels.compiler import helper, inlined
from ...kernels.dense import cholesky, congruence, copy, fill, matmul
from ...kernels.native import unpack
from ...kernels.triangles import invert_lower
from ...support.dtypes import Array
from ..data.forms import Clusters
from .normal import add_margins_grad, to_scores
from .terms import Work, work_at

__all__ = ["cluster_term"]


def cluster_term(constants: Any, arrays: Any, _: int) -> None:
    (clusters, is_missing), num_margins = unpack(constants)
    num_patterns, dim = is_missing.shape
    work = work_at(arrays, dim, num_margins)
    matrix, scratch = np.empty((dim, dim)), np.empty((dim, dim))
    matmul(work.factor, work.factor, matrix)
    whole, precisions = np.empty((dim, dim)), np.empty((num_patterns, dim, dim))
    _invert_seen(matrix, np.zeros(dim, np.bool_), scratch, whole)
    # A pattern's P comes from the whole matrix's by dropping one cell at a time, which costs dim² and not dim³.
    slopes, num_dropped = np.empty((is_missing.sum(), dim)), 0
    for pattern in range(num_patterns):
        copy(whole, precisions[pattern])
        for cell in range(dim):
            if is_missing[pattern, cell]:
                _drop_cell(precisions[pattern], cell, slopes[num_dropped])
                num_dropped += 1

    sums = to_scores(clusters.sums, clusters.control_sums, work.margins)
    pulls, precisions_grad = np.zeros(sums.shape), np.zeros(precisions.shape)
    _add_kinds(clusters, precisions, sums, work, pulls, precisions_grad)
    add_margins_grad(sums, clusters.control_sums, pulls, work.margins, work.margins_grad)

    whole_grad = np.zeros((dim, dim))
    for pattern in range(num_patterns - 1, -1, -1):
        for cell in range(dim - 1, -1, -1):
            if is_missing[pattern, cell]:
                num_dropped -= 1
                _drop_cell_back(precisions_grad[pattern], cell, slopes[num_dropped], scratch[0])
        _add_scaled(-2.0, precisions_grad[pattern], whole_grad)
    # dP = −P·dC·P, and dC = dL·Lᵀ + L·dLᵀ.
    congruence(whole, whole_grad, scratch, matrix)
    times_lower(matrix, work.factor, False)
    _add_scaled(1.0, matrix, work.factor_grad)


@helper
def _drop_cell(precision: Array, cell: int, slopes: Array) -> None:
    """Turn a precision matrix into that of the other cells. ``slopes`` gets the cell's row, over its diagonal entry."""
    dim, pivot = len(precision), precision[cell, cell]
    for j in range(dim):
        slopes[j] = precision[cell, j] / pivot
    for i in range(dim):
        weight = pivot * slopes[i]
        for j in range(dim):
            precision[i, j] -= weight * slopes[j]
    for j in range(dim):
        precision[cell, j] = precision[j, cell] = 0.0


@helper
def _drop_cell_back(grad: Array, cell: int, slopes: Array, product: Array) -> None:
    """Take a symmetric gradient back through `_drop_cell`. Only the cell's row and column change."""
    product[:] = 0.0
    _add_product(1.0, grad, slopes, product)
    for j in range(len(grad)):
        grad[cell, j] -= product[j]
        grad[j, cell] -= product[j]
        grad[cell, cell] += slopes[j] * product[j]


@helper
def _add_scaled(weight: float, matrix: Array, out: Array) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] += weight * matrix[i, j]


@helper
def _add_product(weight: float, matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(out)):
        total = 0.0
        for j in range(len(out)):
            total += matrix[i, j] * vector[j]
        out[i] += weight * total


@helper
def _invert_seen(matrix: Array, is_missing: Array, scratch: Array, out: Array) -> float:
    """Invert the block of the cells that are not missing, with zeros round it. Return its log det, or NaN."""
    dim, log_det = len(matrix), 0.0
    for i in range(dim):
        for j in range(dim):
            out[i, j] = (1.0 if i == j else 0.0) if is_missing[i] or is_missing[j] else matrix[i, j]
    if not cholesky(out, 0.0, out):
        fill(out, math.nan)
        return math.nan
    invert_lower(out, scratch)
    for i in range(dim):
        log_det += 2.0 * math.log(out[i, i])
        scratch[i, i] = 0.0 if is_missing[i] else scratch[i, i]
    fill(out, 0.0)
    for k in range(dim):
        for i in range(k + 1):
            for j in range(k + 1):
                out[i, j] += scratch[k, i] * scratch[k, j]
    return log_det


@inlined
def _add_kinds(clusters: Clusters, precisions: Array, sums: Array, work: Work, pulls: Array, grads: Array) -> None:
    """Add the clusters' terms.

    ``pulls`` gets minus the gradient of ``sums``, and ``grads`` gets that of ``precisions``.
    """
    dim, patterns, sizes = len(work.factor), clusters.patterns, clusters.sizes
    information, covariance, scratch = np.empty((dim, dim)), np.empty((dim, dim)), np.empty((dim, dim))
    is_unseen = np.empty(dim, np.bool_)
    vectors = np.empty((2, dim))
    weighted, mean = vectors[0], vectors[1]  # b and A⁻¹b
    for kind in range(len(clusters.copies)):
        first, last, copies = clusters.part_starts[kind], clusters.part_starts[kind + 1], clusters.copies[kind]
        fill(information, 0.0)
        for part in range(first, last):
            _add_scaled(sizes[part], precisions[patterns[part]], information)
        for j in range(dim):
            is_unseen[j] = information[j, j] == 0.0
            if not is_unseen[j]:  # the mean's prior is flat in the data's units
                work.total[0] += copies * work.margins[j]
                work.margins_grad[j] += copies
        work.total[0] -= 0.5 * copies * _invert_seen(information, is_unseen, scratch, covariance)
        for part in range(first, last):
            _add_scaled(-0.5 * copies * sizes[part], covariance, grads[patterns[part]])

        for start in range(clusters.sum_starts[kind], clusters.sum_starts[kind + 1], last - first):
            fill(vectors, 0.0)
            for part in range(first, last):
                _add_product(1.0, precisions[patterns[part]], sums[start + part - first], weighted)
            _add_product(1.0, covariance, weighted, mean)
            for j in range(dim):
                work.total[0] += 0.5 * weighted[j] * mean[j]
            for part in range(first, last):
                row, grad, size = start + part - first, grads[patterns[part]], sizes[part]
                _add_product(-1.0, precisions[patterns[part]], mean, pulls[row])
                for i in range(dim):
                    for j in range(dim):
                        grad[i, j] += 0.5 * (mean[i] * (sums[row, j] - size * mean[j]) + sums[row, i] * mean[j])
