"""One pass of slice sampling over the whitened coordinates of a row of correlations."""

import numpy as np

from ..structure.core import Array

__all__ = ["walk_row"]


def walk_row(
    columns: Array,
    position: Array,
    gap: Array,
    correlations: Array,
    lower: Array,
    upper: Array,
    levels: Array,
    uniforms: Array,
) -> None:
    """Update ``correlations`` in place. The last axis runs over chains, except in the bounds.

    The row's density is gap^(η − 1), where gap = 1 − ‖position‖² counts the coordinates that are held too.

    Args:
        columns: ``columns[j]`` is the change in the correlations for a unit step in coordinate j.
        position: The whitened coordinates.
        gap: The square of the row's diagonal entry.
        correlations: The row's untied correlations.
        lower: Their lower bounds.
        upper: Their upper bounds.
        levels: The slice for coordinate j ends where the gap has been multiplied by ``levels[j]``. A level
            below 1 (η ≥ 1) cuts off the two ends of the line, and one above 1 cuts out its middle.
        uniforms: One uniform draw for each coordinate.
    """
    inverses = 1 / np.where(columns == 0, 1e-300, columns)
    ahead = np.where(inverses > 0, upper[:, None], lower[:, None])
    behind = np.where(inverses > 0, lower[:, None], upper[:, None])
    has_holes = (levels > 1).any()
    outer_shares = np.where(levels > 1, 1.0, 1 - levels)
    for j, (old, uniform) in enumerate(zip(position, uniforms, strict=True)):
        moved, square = correlations[j:], old * old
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
    correlations.clip(lower[:, None], upper[:, None], out=correlations)
