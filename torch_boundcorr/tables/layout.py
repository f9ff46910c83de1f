"""Decide how a grid is laid out: as a bare matrix, a long table, or a matrix among labels and notes."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from ..support.dtypes import Array
from .cells import CORRELATION, WORD, Kind, is_blank, is_empty
from .files import padded
from .forms import Grid, Pairs, Table
from .headers import first_layer, header_row, label_column, labels_first, with_corner, with_lost_label
from .long_form import as_long_form
from .placing import numbers_in
from .sources import load
from .square import square_in
from .variables import Variables, key

__all__ = ["read_table"]


def read_table(argument: str, given: Any, kind: Kind, variables: Variables) -> Table:
    """A `Grid` that comes out of this holds a matrix and nothing else."""
    grid = load(argument, given, variables)
    if not isinstance(grid, Grid):
        return grid
    if not grid.cells.size:
        return np.empty(grid.cells.shape)
    if _is_whole(grid, variables):
        return _as_three_triples(argument, grid, kind, variables) or _squared(argument, grid, kind, variables)
    if grid.columns and all(map(is_empty, grid.columns[grid.rows is None :])) and grid.cells.shape[1] > 1:
        grid = replace(grid, columns=None)  # it was a title
    has_index = grid.rows is not None and not all(isinstance(label, numbers.Integral) for label in grid.rows)
    if has_index:
        cells = np.hstack([padded([grid.rows]).T, grid.cells])
        grid = Grid(cells, None, grid.columns and [None, *grid.columns], grid.origin)

    classes = _classify(grid, kind, variables)
    is_bare = not has_index and grid.columns is None and _is_bare(grid, classes, kind, variables)
    may_be_long = not is_bare or _may_be_triples(grid, classes, variables)
    if may_be_long and (pairs := as_long_form(argument, grid, classes, kind, variables)) is not None:
        return pairs
    if is_bare:
        return grid
    grid = _matrix_in(argument, grid, classes, has_index, kind, variables)
    if not grid.cells.size:
        raise ValueError(f"{argument} has labels or a title, but no table")
    return grid


def _classify(grid: Grid, kind: Kind, variables: Variables) -> Array:
    classes = kind.classify(grid.cells)
    for name in filter(is_blank, variables.names or ()):  # a variable may be called NA
        is_name = [isinstance(cell, str) and key(cell) == key(name) for cell in grid.cells.flat]
        classes[np.reshape(is_name, classes.shape)] = WORD
    return classes


def _matrix_in(argument: str, grid: Grid, classes: Array, has_index: bool, kind: Kind, variables: Variables) -> Grid:
    if grid.columns is None and (row := header_row(grid.cells, classes, kind, variables)) is not None:
        body = replace(grid.with_rows(range(row + 1, len(classes))), columns=list(grid.cells[row]))
        grid, classes = with_corner(body, classes[row + 1 :], kind, variables)
    grid, classes = first_layer(grid, classes) if kind.words is None else (grid, classes)
    if not has_index and grid.columns and (order := labels_first(grid, classes, variables)):
        grid, classes = grid.with_columns(order), classes[:, order]
    column = 0 if has_index else label_column(grid, classes, kind, variables)
    if column is not None:
        header = None if grid.columns is None else grid.columns[column + 1 :]
        grid = Grid(grid.cells[:, column + 1 :], list(grid.cells[:, column]), header, grid.origin)
        classes = classes[:, column + 1 :]
    return square_in(argument, with_lost_label(grid, variables), classes, kind, variables) if grid.cells.size else grid


def _squared(argument: str, grid: Grid, kind: Kind, variables: Variables) -> Grid:
    """Words on both sides may still differ, or belong to a row and a column of statistics."""
    if variables.names or not all(
        any(isinstance(label, str) for label in axis or ()) for axis in (grid.rows, grid.columns)
    ):
        return grid
    return square_in(argument, grid, kind.classify(grid.cells), kind, variables)


def _is_whole(grid: Grid, variables: Variables) -> bool:
    """Whether the cells are a square of numbers of the full size. Its labels are then taken as they stand."""
    size, cells = len(grid.cells), grid.cells
    if cells.shape != (size, size) or variables.dim not in (size, None):
        return False
    if any(map(is_empty, (*(grid.rows or ()), *(grid.columns or ())))):
        return False
    if cells.dtype == object and (
        (CORRELATION.classify(cells) == WORD).any()
        if grid.origin == "file"
        else any(isinstance(c, str) for c in cells.flat)
    ):
        return False
    if variables.dim or grid.origin == "array" or grid.rows or not is_empty(cells[0, 0]):
        return True
    # A blank corner heads labels if the rest of the diagonal is filled, or if they can be no correlations.
    first, diagonal = numbers_in(cells[0, 1:]), numbers_in(cells.diagonal()[1:])
    are_labels = np.isfinite(diagonal).all() or first.max(initial=0) > 1 or (size > 2 and first.tolist() == [0, 1])
    return not (are_labels and np.isfinite(first).all() and len(set(first)) == size - 1 > (grid.origin != "file"))


def _as_three_triples(argument: str, grid: Grid, kind: Kind, variables: Variables) -> Pairs | None:
    is_labelled = any(isinstance(label, str) for label in grid.rows or ())
    if len(grid.cells) != 3 or is_labelled or any(label in variables for label in grid.columns or ()):
        return None
    if any(map(is_empty, grid.cells[:, :2].flat)):
        return None
    nameless = Variables(variables.dim, None)
    nameless.warnings = variables.warnings
    return as_long_form(argument, grid, kind.classify(grid.cells), kind, nameless)


def _is_bare(grid: Grid, classes: Array, kind: Kind, variables: Variables) -> bool:
    """Whether the cells are plainly a matrix with no labels among them."""
    has_words, has_its_size = (classes == WORD).any(), grid.cells.shape == (variables.dim, variables.dim)
    if not has_words:
        return has_its_size or grid.origin == "array"
    if kind.words is None:
        # Text may stand on the diagonal, or be a slip in one cell.
        return has_its_size and (classes[0, 1:] == WORD).sum() + (classes[1:, 0] == WORD).sum() <= 1
    is_headed = all(label in variables for label in grid.cells[0, 1:])
    if grid.origin == "array":
        return has_its_size or not (is_headed or len(classes) > (variables.dim or 0))
    return has_its_size and not is_headed


def _may_be_triples(grid: Grid, classes: Array, variables: Variables) -> bool:
    if grid.cells.shape[1] != 3:
        return False
    if not (classes == WORD).any():
        return True
    pairs = [frozenset(map(variables.find, row)) - {None} for row in grid.cells[:, :2]]
    return all(len(pair) == 2 for pair in pairs) and len(set(pairs)) == len(pairs)
