"""One pass of slice sampling over the whitened coordinates of a row of correlations."""

import numpy as np

from ...support.dtypes import Array

__all__ = ["reorder", "update_row"]


def reorder(matrices: Array, order: Array) -> Array:
    return matrices.take(order, 1).take(order, 2)


def update_row(factors: Array, correlations: Array, lower: Array, upper: Array, levels: Array, uniforms: Array) -> None:
    """Update ``correlations`` in place. The first axis runs over chains, except in the bounds.

    The row's density is gap^(η − 1), where gap is the square of its diagonal entry.

    Args:
        factors: Cholesky factors with the row's variable last, and just before it those that it may move against.
            The last row holds the whitened coordinates, and column j is the change in the correlations for a unit
            step in coordinate j.
        correlations: The row's untied correlations.
        lower: Their lower bounds.
        upper: Their upper bounds.
        levels: The slice for coordinate j ends where the gap has been multiplied by ``levels[:, j]``. A level
            below 1 (η ≥ 1) cuts off the two ends of the line, and one above 1 cuts out its middle.
        uniforms: One uniform draw for each coordinate.
    """
    # From here on the chains run along the last axis, where NumPy is fastest.
    block = slice(-1 - len(lower), -1)
    columns, position, gap = factors[:, block, block].T.copy(), factors[:, -1, block].T, factors[:, -1, -1] ** 2
    row, levels = correlations.T.copy(), levels.T
    inverses = 1 / np.where(columns == 0, 1e-300, columns)
    ahead = np.where(inverses > 0, upper[:, None], lower[:, None])
    behind = np.where(inverses > 0, lower[:, None], upper[:, None])
    has_holes = (levels > 1).any()
    outer_shares = np.where(levels > 1, 1.0, 1 - levels)
    for j, (old, uniform) in enumerate(zip(position, uniforms.T, strict=True)):
        moved, square = row[j:], old * old
        outer = np.sqrt(square + gap * outer_shares[j])
        low = np.maximum(old + ((behind[j, j:] - moved) * inverses[j, j:]).max(0), -outer)
        high = np.minimum(old + ((ahead[j, j:] - moved) * inverses[j, j:]).min(0), outer)
        if has_holes:
            hole = np.sqrt(np.where(levels[j] > 1, square + gap * (1 - levels[j]), 0.0).clip(min=0))
            low, high = low - low.clip(-hole, hole), high - high.clip(-hole, hole)
        new = low + (high - low) * uniform
        if has_holes:
            new += np.copysign(hole, np.where(new == 0, old, new))
        new = np.where(high > low, new, old)
        moved += (new - old) * columns[j, j:]
        gap = np.maximum(gap + square - new * new, 0.0)
    row.T.clip(lower, upper, out=correlations)
