"""Which variable each row and column of a matrix stands for."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..support.dtypes import Array
from .cells import BLANK, CellError, Kind, is_empty, number
from .forms import Grid
from .names import are_indices, is_numbering
from .variables import Variables, ordinal, split_prefix

__all__ = ["ShapeError", "count_from", "numbers_in", "place"]


class ShapeError(ValueError):
    """A grid with no labels is neither the matrix nor a triangle of it."""


def numbers_in(cells: Array) -> Array:
    """The cells that are plain numbers, with NaN for the rest."""

    def attempt(cell: Any) -> float:
        try:
            return number(cell)
        except CellError:
            return np.nan

    if cells.dtype != object:
        return np.array(cells)
    return np.array([attempt(cell) for cell in cells], dtype=np.float64)


def place(argument: str, grid: Grid, kind: Kind, variables: Variables) -> tuple[Array, Array, Array]:
    """The cells, the variable of each row, and that of each column."""
    assert variables.dim is not None
    grid = _without_counting(grid, variables)
    if grid.rows is None and grid.columns is None:
        return _place_bare(grid, kind, variables.dim)
    if _follows(grid.rows, grid.columns, variables):
        cells, columns, rows = _place_by_rows(argument, grid.transposed(), kind, variables)
        return cells.T, rows, columns
    if _follows(grid.columns, grid.rows, variables):
        return _place_by_rows(argument, grid, kind, variables)
    axes = [
        list(range(size)) if axis is None else axis
        for axis, size in zip((grid.rows, grid.columns), grid.cells.shape, strict=True)
    ]
    numbered = [label for axis in axes if is_numbering(axis) and not are_indices(axis) for label in axis]
    first = count_from(numbered, variables) if numbered else None
    return grid.cells, _indices(argument, axes[0], variables, first), _indices(argument, axes[1], variables, first)


def count_from(labels: list[Any], variables: Variables) -> int | None:
    """0 or 1 if these whole numbers count the variables and show where from. None if they are names, or do not."""
    counts = {ordinal(label) for label in labels}
    if all(label in variables for label in labels) or None in counts:
        return None
    return 0 if 0 in counts else 1 if variables.dim in counts else None


def _without_counting(grid: Grid, variables: Variables) -> Grid:
    """Labels 0, 1, ... that a file holds are no more than pandas' default."""
    rows, columns = (
        None
        if axis and [ordinal(label) for label in axis] == list(range(len(axis))) and axis[0] not in variables
        else axis
        for axis in (grid.rows, grid.columns)
    )
    return replace(grid, rows=rows, columns=columns)


def _follows(axis: list[Any] | None, other: list[Any] | None, variables: Variables) -> bool:
    """Whether an axis has no labels of its own, or only numbers that refer to the other's."""
    if other is None or are_indices(other):
        return False
    if axis is None:
        return True
    return (
        is_numbering(axis)
        and not is_numbering(other)
        and not are_indices(axis)
        and not all(label in variables for label in axis)
    )


def _indices(argument: str, labels: list[Any], variables: Variables, first: int | None = None) -> Array:
    assert variables.dim is not None
    found: dict[int, Any] = {}
    is_counted = are_indices(labels) or (first is not None and is_numbering(labels))
    for position, label in enumerate(labels):
        if is_empty(label):
            raise ValueError(
                f"{argument} has values in a row or column with no label, at position {position + 1} of the table"
            )
        index = variables.find(label)
        if is_counted:
            index = (ordinal(label) or 0) - (0 if are_indices(labels) else first or 0)
        if index is None or not 0 <= index < variables.dim:
            shown = f"{labels[:12]}"[:-1] + ", ...]" if len(labels) > 12 else labels
            raise ValueError(f"{argument} is labelled {shown}, and {label!r} is unknown; {variables.advice(label)}")
        if index in found:
            raise ValueError(f"{argument} has two rows or columns for one variable: {found[index]!r} and {label!r}")
        found[index] = label
    return np.array(list(found), dtype=np.int64)


def _place_by_rows(argument: str, grid: Grid, kind: Kind, variables: Variables) -> tuple[Array, Array, Array]:
    """Column k stands for row k, or for the row whose label begins with that number."""
    assert variables.dim is not None
    labels, cells = grid.rows or [], grid.cells
    rows = _indices(argument, labels, variables, count_from(labels, variables))
    if grid.columns is None:
        is_used = (kind.classify(cells) != BLANK).any(0)
        if cells.shape[1] > len(rows):
            cells = (
                cells[:, is_used]
                if is_used.sum() == len(rows)
                else cells[:, : max(len(rows), len(np.trim_zeros(is_used, "b")))]
            )
        counts: list[Any] = list(range(1, cells.shape[1] + 1))
        is_triangle = not np.triu(kind.classify(cells) != BLANK, 1).any() and cells.shape[1] == len(rows) - 1
        if len(counts) != len(rows) and not is_triangle:
            raise ValueError(
                f"{argument} has {len(rows)} labels on one side, but {len(counts)} lines with none on the other"
            )
    else:
        counts = [ordinal(label) for label in grid.columns]
    prefixes = [split_prefix(label)[0] for label in labels]
    missing = sorted(set(range(variables.dim)) - set(rows.tolist()))
    if None not in prefixes and grid.columns is not None:
        numbered = dict(zip(prefixes, rows.tolist(), strict=True))
    else:
        # A triangle may leave out the first variable's row, and then has correlations where the diagonal would be.
        diagonal = numbers_in(cells.diagonal())
        skips_first = missing == [0] and (np.diff(rows) == 1).all() and counts == list(range(1, variables.dim))
        has_triangle = skips_first and not (np.triu(kind.classify(cells) != BLANK, 1)).any()
        start = 2 if has_triangle and _holds_entries(cells.diagonal(), diagonal, kind) else 1
        numbered = dict(enumerate(rows.tolist(), start))
    unmatched = [count for count in counts if count not in numbered]
    if len(unmatched) == 1 == len(missing):
        numbered[unmatched.pop()] = missing[0]
    if unmatched or len(set(counts)) < len(counts):
        raise ValueError(
            f"{argument} numbers its variables {counts} on one side, which does not fit its labels {labels}"
        )
    return cells, rows, np.array([numbered[count] for count in counts], dtype=np.int64)


def _holds_entries(diagonal: Array, values: Array, kind: Kind) -> bool:
    """Whether a diagonal holds more than ones, dashes or reliabilities in brackets."""
    if kind.is_measure:
        return bool((abs(values) < 1).any())
    return bool(((kind.classify(diagonal) != BLANK) & (values != 0)).any())


def _place_bare(grid: Grid, kind: Kind, dim: int) -> tuple[Array, Array, Array]:
    """The whole matrix, or a triangle that leaves out its empty row or column."""
    cells = grid.cells
    if cells.shape == (dim, dim):
        return cells, np.arange(dim), np.arange(dim)
    if grid.origin != "array":
        cells = _trimmed(_trimmed(cells, kind, dim, grid.origin).T, kind, dim, grid.origin).T
    height, width = cells.shape
    if cells.shape == (dim, dim):
        return cells, np.arange(dim), np.arange(dim)
    if not {height, width} <= {dim - 1, dim} or not cells.size:
        raise ShapeError
    is_filled = kind.classify(cells) != BLANK
    if height == width:
        values = numbers_in(cells.ravel()).reshape(cells.shape)
        if kind.is_measure and values.diagonal().all():  # zeros may pad the triangle
            is_filled &= values != 0
        if not _holds_entries(cells.diagonal(), values.diagonal(), kind):
            raise ShapeError  # it is a matrix of another size
    i, j = np.indices(cells.shape)
    below, above = j <= i + dim - height - (height == width), j + dim - width - (height == width) >= i
    fits = [not is_filled[~inside].any() for inside in (below, above)]
    if not any(fits) or (all(fits) and height != width):
        raise ShapeError
    rows, columns = np.arange(height) + fits[0] * (dim - height), np.arange(width) + (not fits[0]) * (dim - width)
    return np.where(below if fits[0] else above, cells, np.nan), rows, columns


def _trimmed(cells: Array, kind: Kind, dim: int, origin: str) -> Array:
    """Without the empty rows around a matrix. Where blanks hide which rows those are, it is left as it is."""
    is_used = (kind.classify(cells) != BLANK).any(1)
    used = np.flatnonzero(is_used)
    if len(cells) <= dim or not len(used):
        return cells
    if len(used) == dim or (len(used) == dim - 1 and origin == "file" and used[-1] >= dim):
        return cells[is_used]
    return cells[:dim] if used[-1] < dim and (origin != "file" or used[0] == 0 or used[-1] == dim - 1) else cells
