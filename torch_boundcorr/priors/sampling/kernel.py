"""The compiled form of `row_update.update_row`, which takes one chain after another."""

import math

import numpy as np

from ...kernels.compiler import kernel, run
from ...support.dtypes import Array

__all__ = ["reorder", "update_row"]


def reorder(matrices: Array, order: Array) -> Array:
    """Return ``matrices[:, order[:, None], order]``."""
    out = np.empty_like(matrices)
    run(_reorder, len(order) ** 2, (matrices, out), order.astype(np.uint64))
    return out


def update_row(factors: Array, correlations: Array, lower: Array, upper: Array, levels: Array, uniforms: Array) -> None:
    # LAPACK keeps a factor by columns, so this makes no copy.
    batched = factors.swapaxes(1, 2), correlations, levels, uniforms
    run(_update, len(lower) ** 2, tuple(map(np.ascontiguousarray, batched)), lower, upper)


@kernel
def _reorder(matrices: Array, out: Array, order: Array) -> None:
    for b in range(len(out)):
        for i in range(len(order)):
            source, target = matrices[b, order[i]], out[b, i]
            for j in range(len(order)):
                target[j] = source[order[j]]


@kernel
def _update(columns: Array, correlations: Array, levels: Array, uniforms: Array, lower: Array, upper: Array) -> None:
    size, last = len(lower), columns.shape[1] - 1
    for b in range(len(columns)):
        row, gap = correlations[b], columns[b, last, last] ** 2
        for j in range(size):
            column, level = columns[b, last - size + j, last - size :], levels[b, j]
            old = column[size]
            edge = math.sqrt(max(old * old + gap * (1.0 - level), 0.0))
            outer, hole = (math.sqrt(old * old + gap), edge) if level > 1.0 else (edge, 0.0)
            back, ahead = outer + old, outer - old
            for i in range(np.uint64(j), np.uint64(size)):
                rate, below, above = abs(column[i]), row[i] - lower[i], upper[i] - row[i]
                behind, before = (below, above) if column[i] > 0.0 else (above, below)
                if behind < back * rate and rate > 0.0:
                    back = behind / rate
                if before < ahead * rate and rate > 0.0:
                    ahead = before / rate
            low, high = old - back, old + ahead
            low, high = low - min(max(low, -hole), hole), high - min(max(high, -hole), hole)
            if high > low:
                new = low + (high - low) * uniforms[b, j]
                new += math.copysign(hole, new if new != 0.0 else old)
                for i in range(np.uint64(j), np.uint64(size)):
                    row[i] += (new - old) * column[i]
                gap = max(gap + old * old - new * new, 0.0)
        for i in range(size):
            row[i] = min(max(row[i], lower[i]), upper[i])
