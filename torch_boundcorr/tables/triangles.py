"""Make one value of the two cells that a matrix has for each pair, and look at its diagonal."""

from functools import lru_cache

import numpy as np

from ..support.dtypes import Array
from ..support.messages import entry_name
from .cells import Kind
from .variables import Variables

__all__ = ["check_diagonal", "entries_below", "fold"]

# A smaller difference is rounding.
_SYMMETRY_TOLERANCE = 1e-6


@lru_cache(maxsize=8)
def entries_below(dim: int) -> tuple[Array, ...]:
    """Return the rows and columns of the strict lower triangle. They are shared, so they must not be changed."""
    return np.tril_indices(dim, -1)


def fold(argument: str, matrix: Array, is_given: Array, orders: list[Array], kind: Kind, variables: Variables) -> Array:
    """Return one value for each entry below the diagonal.

    A blank, or the kind's neutral value, gives way to its mirror.

    Args:
        is_given: Which cells the table has at all.
        orders: The orders of the variables in which the table may be a triangle that is padded with zeros.
    """
    i, j = entries_below(len(matrix))
    below, above, has_both = matrix[i, j], matrix[j, i], is_given[i, j] & is_given[j, i]
    if (below == above).all():
        return below
    if orders and has_both.any() and ((below == 0) | (above == 0))[has_both].all():
        facing = np.where(below == 0, above, below)
        is_blank = np.isnan(facing[has_both])
        triangles = [_is_zero_above(matrix, is_given, order) for order in orders]
        is_padded = any(triangles) or any(_is_zero_above(matrix, is_given, order[::-1]) for order in orders)
        # Zeros that face nothing but blanks were written on purpose.
        if not is_blank.all() and (is_padded or not is_blank.any()):
            if kind.is_measure and (facing[has_both][~is_blank] == kind.neutral).all():
                meaning = "no bounds" if any(triangles) else "bounds of 0"
                variables.caution(
                    argument,
                    "triangles",
                    f"has a triangle of zeros facing one of {kind.neutral:g}, as at entry "
                    f"{entry_name(i[has_both][0], j[has_both][0], variables.names)}. The lower triangle is read, which "
                    f"means {meaning}. Make the matrix symmetric, or leave one triangle blank",
                )
                facing = facing if any(triangles) else np.zeros_like(facing)
            below, above = np.where(has_both, facing, below), np.where(has_both, facing, above)
    says_little = [np.isnan(side) | ((side == kind.neutral) & bool(orders)) for side in (below, above)]
    agree = says_little[0] | says_little[1] | np.isclose(below, above, rtol=2e-7, atol=_SYMMETRY_TOLERANCE)
    if not agree.all():
        entry = int(agree.argmin())
        name = entry_name(i[entry], j[entry], variables.names)
        first, second = kind.show(below[entry]), kind.show(above[entry])
        if not orders:
            raise ValueError(f"{argument} gives two values for entry {name}: {first} and {second}")
        raise ValueError(
            f"{argument}'s triangles disagree: entry {name} is {first}, but its mirror is {second}. "
            "Make the matrix symmetric, or leave one of the two cells blank"
        )
    return np.where(says_little[0] & ~np.isnan(above), above, below)


def _is_zero_above(matrix: Array, is_given: Array, order: Array) -> bool:
    cells = np.ix_(order, order)
    return not np.triu((matrix[cells] != 0) & (is_given & is_given.T)[cells], 1).any()


def check_diagonal(argument: str, matrix: Array, kind: Kind, variables: Variables) -> None:
    """Warn if the diagonal, which is otherwise ignored, shows that the other cells are not correlations."""
    stated = np.flatnonzero(np.isfinite(matrix.diagonal()))
    diagonal = matrix.diagonal()[stated]
    if len(stated) < 2 or (diagonal <= 0).any() or (abs(diagonal - 1) <= 0.02).all():
        return
    whole = np.nan_to_num(matrix[np.ix_(stated, stated)])
    off = whole - np.diag(diagonal)
    if not off.any():
        return
    # A margin, or a matrix filled with one number, leaves the diagonal level.
    if np.ptp(diagonal) < 1e-6 and (not np.isnan(kind.neutral) or (off == diagonal[0]).any()):
        return
    is_triangle = not (off * off.T).any()
    if is_triangle and any(np.allclose((whole**2).sum(axis), 1, atol=0.02) for axis in (0, 1)):
        what = "a Cholesky factor. Pass L @ L.T"
    elif is_triangle or (off**2 <= np.outer(diagonal, diagonal)).all():
        what = "a covariance matrix. If it is one, scale it to correlations. If not, put ones or blanks there"
    else:
        return
    k = stated[abs(diagonal - 1).argmax()]
    found = f"has {matrix[k, k]:.6g} on its diagonal at {entry_name(k, k, variables.names)}"
    variables.caution(argument, "diagonal", f"{found}, so it looks like {what}")
