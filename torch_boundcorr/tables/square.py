"""Find the matrix among the rows and columns of a table, by its shape. What lies outside it is left out.

A label is a variable if it is one of the names, stands on both sides, or has a place in the square or triangle.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..support.dtypes import Array
from .cells import BLANK, VALUE, WORD, Kind, is_empty, is_note
from .forms import Grid
from .names import is_numbering
from .placing import numbers_in
from .variables import Variables, key, ordinal, split_prefix

__all__ = ["square_in"]

# The most rows or columns of statistics that are looked for before the matrix.
_MAX_OFFSET = 12


def square_in(argument: str, grid: Grid, classes: Array, kind: Kind, variables: Variables) -> Grid:
    rows = _with_content(grid, classes, kind, variables)
    grid, classes = grid.with_rows(rows), classes[rows]
    if grid.columns is not None:
        columns = _with_content(grid.transposed(), classes.T, kind, variables)
        grid = grid.with_columns(columns)
    if not grid.cells.size or (grid.rows is None and grid.columns is None):
        return grid
    pairs = _pairs(grid)
    rows, columns = _block(argument, grid, pairs, kind, variables)
    grid = grid.with_rows(rows).with_columns(columns)
    is_square = len(rows) == len(columns) and all(rows.index(i) == columns.index(j) for i, j in pairs.items())
    if is_square and not variables.names and not (is_numbering(grid.rows) or is_numbering(grid.columns)):
        is_spelled_twice = len(pairs) < len(rows) and _has_diagonal(_numbers(grid.cells))
        return replace(grid, columns=grid.rows) if is_spelled_twice else grid
    return grid


def _with_content(grid: Grid, classes: Array, kind: Kind, variables: Variables) -> list[int]:
    """The rows that are not titles, notes, remarks or empty."""
    is_filled, has_values = (classes != BLANK).any(1), (classes == VALUE).any(1)
    if grid.rows is None:
        is_title = (
            (classes[:, 0] == WORD) & (classes[:, 1:] == BLANK).all(1) & (kind.words is None) & (not grid.columns)
        )
        return [i for i, row in enumerate(grid.cells) if has_values[i] or not (is_note(row[0]) or is_title[i])]
    across = {key(label) for label in grid.columns or () if not is_empty(label)}
    named_across = sum(ordinal(label) is None for label in across)
    are_all_named = variables.names is not None or named_across >= (variables.dim or len(grid.rows) - 1)

    def is_kept(i: int, label: Any) -> bool:
        if is_empty(label):
            return bool(is_filled[i])
        if has_values[i] or label in variables or key(label) in across or ordinal(label) is not None:
            return True
        is_prose = (is_filled[i] and kind.words is None) or (is_note(label) and not split_prefix(label)[0])
        return not is_prose and (is_filled[i] or not are_all_named)

    return [i for i, label in enumerate(grid.rows) if is_kept(i, label)]


def _pairs(grid: Grid) -> dict[int, int]:
    """The column of each row whose label stands on both sides, or whose number does."""
    across = {key(text): j for j, label in enumerate(grid.columns or ()) for text in (label, *split_prefix(label)[1:])}
    texts = ([text for text in (label, *split_prefix(label)) if not is_empty(text)] for label in grid.rows or ())
    found = {i: [across[key(text)] for text in own if key(text) in across] for i, own in enumerate(texts)}
    return {i: columns[0] for i, columns in found.items() if columns}


def _numbers(cells: Array) -> Array:
    return numbers_in(cells.ravel()).reshape(cells.shape)


def _has_diagonal(block: Array) -> bool:
    """Whether a square is symmetric or a triangle, about a diagonal that holds no correlations."""
    diagonal, (below, above) = block.diagonal(), (side[np.tril_indices(len(block), -1)] for side in (block, block.T))
    is_symmetric = np.isfinite(below + above).sum() > 1 and not (abs(below - above) > 0.011 * (1 + abs(below))).any()
    is_plain = (diagonal == 1).all() or np.isnan(diagonal).all()
    is_triangle = not (np.nan_to_num(below).any() and np.nan_to_num(above).any())
    return bool(((diagonal == 1).all() and not (abs(block) > 1).any()) or is_symmetric or (is_plain and is_triangle))


def _squares(values: Array, pairs: dict[int, int]) -> list[tuple[list[int], list[int]]]:
    """The largest squares with a diagonal on which all the paired labels lie."""
    (height, width), offsets = values.shape, {j - i for i, j in pairs.items()}
    for size in range(min(height, width), max(1, min(height, width) - _MAX_OFFSET), -1):
        found = [
            (list(range(i, i + size)), list(range(j, j + size)))
            for i, j in np.ndindex(min(height - size + 1, _MAX_OFFSET), min(width - size + 1, _MAX_OFFSET))
            if offsets <= {j - i}
            and all(i <= row < i + size for row in pairs)
            and np.isfinite(block := values[i : i + size, j : j + size]).any()
            and (len(pairs) == size or _has_diagonal(block))
        ]
        if found:
            return [square for square in found if np.isfinite(values[square]).all()] or found
    return []


def _block(argument: str, grid: Grid, pairs: dict[int, int], kind: Kind, variables: Variables) -> list[list[int]]:
    """The rows and the columns of the matrix."""
    whole, labels = [list(range(size)) for size in grid.cells.shape], (grid.rows or [], grid.columns or [])
    named = [{k for k, label in enumerate(axis) if label in variables} for axis in labels]
    numbered = {j for j, label in enumerate(labels[1]) if ordinal(label) is not None and not is_numbering(grid.rows)}
    prefixed = {i for i, label in enumerate(labels[0]) if pairs and split_prefix(label)[0]}
    sure = [{*pairs, *named[0], *prefixed}, {*pairs.values(), *named[1], *numbered}]
    if len(sure[0]) == variables.dim and (len(sure[1]) == variables.dim or sure[1] == numbered != set()):
        return list(map(sorted, sure))
    if list(map(sorted, sure)) == whole or not kind.is_measure:  # signs, edges and ties have no diagonal to show
        return whole
    values = _numbers(grid.cells)
    found = _squares(values, pairs)
    if len(found) != 1 and not pairs:
        if all(labels) and not (variables.dim or is_numbering(grid.rows) or numbered):
            raise ValueError(
                f"{argument} is no matrix: no label stands on both sides, and no one square has a diagonal"
            )
        return [whole[0], sorted(numbered) if numbered and not named[1] else whole[1]]
    square = found[0] if len(found) == 1 else (list(pairs), list(pairs.values()))
    kept, block = [{*own, *known} for own, known in zip(square, sure, strict=True)], values[np.ix_(*square)]

    # A triangle may lack the row of its first variable and the column of its last, or the reverse.
    lines = values[:, square[1]], values.T[:, square[0]]
    ends = [{k for k in whole[axis] if not (abs(lines[axis][k]) > 1).any()} - kept[axis] for axis in (0, 1)]
    is_triangle = not np.tril(np.nan_to_num(block * block.T), -1).any()
    is_open = bool(np.isnan(block.diagonal()).all() and (is_triangle or not found))
    could_go_on = is_triangle and any(square[axis][-1] + 1 in ends[axis] for axis in (0, 1))
    is_taken, unsure = is_open, [labels[axis][k] for axis in (0, 1) if labels[axis] for k in sorted(ends[axis])]
    if variables.dim:  # among names, a label that is taken is then an error
        is_short = len(kept[0]) + len(kept[1]) - len(block) < variables.dim
        is_taken = is_short and (is_open or could_go_on or not variables.names)
    elif unsure and (list(map(len, ends)) != [1, 1] if is_open else could_go_on):
        reading = "taken for a variable" if is_taken else "left out as a statistic"
        advice = "give each variable a row and a column, and the diagonal its ones"
        variables.caution(argument, "sides", f"has {unsure[0]!r} on one side only. It is {reading}: {advice}")
    return [sorted(own | more if is_taken else own) for own, more in zip(kept, ends, strict=True)]
