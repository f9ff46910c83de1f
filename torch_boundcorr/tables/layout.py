"""Decide how a grid is laid out: as a bare matrix, a long table, or a matrix among labels and notes."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from .cells import BLANK, EMPTY, VALUE, WORD, Kind, is_blank, is_empty
from .files import padded
from .forms import Grid, Matrix, Table
from .labels import with_labels
from .long_form import as_long_form
from .sources import load
from .square import matrix_in
from .variables import Variables, key

__all__ = ["read_table"]


def read_table(argument: str, given: Any, kind: Kind, variables: Variables) -> Table:
    grid = load(argument, given, variables)
    if not isinstance(grid, Grid):
        return grid
    if not grid.cells.size:
        return np.empty(grid.cells.shape)
    grid = _classified(grid, kind, variables)
    has_index = not all(isinstance(label, numbers.Integral) for label in grid.rows or ())
    if _is_whole(grid, kind, variables):
        size, is_named = len(grid.cells), has_index or any(label in variables for label in grid.columns or ())
        if size == 3 and not is_named and (grid.classes[:, :2] > BLANK).all():  # the grid may be three triples
            names = variables.names if grid.columns or WORD in grid.classes else None
            if pairs := as_long_form(argument, grid, kind, Variables(variables.dim, names, variables.warnings)):
                return pairs
        if grid.rows or grid.columns:
            return matrix_in(argument, grid, kind, variables)
        return Matrix(grid.cells, np.arange(size), np.arange(size), [None] * size, grid.origin)
    if grid.columns and all(map(is_empty, grid.columns[grid.rows is None :])) and grid.cells.shape[1] > 1:
        grid = replace(grid, columns=None)  # the header was a title
    if has_index:
        cells = np.hstack([padded([grid.rows]).T, grid.cells])
        grid = _classified(Grid(cells, None, grid.columns and [None, *grid.columns], grid.origin), kind, variables)
    if pairs := as_long_form(argument, grid, kind, variables):
        return pairs
    is_bare = grid.origin == "array" and grid.cells.dtype != object
    return matrix_in(argument, grid if is_bare else with_labels(grid, has_index, kind, variables), kind, variables)


def _classified(grid: Grid, kind: Kind, variables: Variables) -> Grid:
    classes, values = kind.classify(grid.cells)
    for name in filter(is_blank, variables.names or ()):  # a variable may be called NA
        is_name = [isinstance(cell, str) and key(cell) == key(name) for cell in grid.cells.flat]
        classes[np.reshape(is_name, classes.shape)] = WORD
    return replace(grid, classes=classes, values=values)


def _is_whole(grid: Grid, kind: Kind, variables: Variables) -> bool:
    """Return whether the cells are a square of values of the full size, with no labels among them."""
    size, is_word = len(grid.cells), grid.classes == WORD
    if is_word.shape != (size, size) or variables.dim not in (size, None):
        return False
    if any(map(is_empty, (*(grid.rows or ()), *(grid.columns or ())))):
        return False
    if is_word.any():
        if grid.rows or grid.columns or not variables.dim:
            return False
        if kind.words is not None:
            return not all(label in variables for label in grid.cells[0, 1:])
        is_title = is_word[0, 0] and (grid.classes[0, 1:] == EMPTY).all()
        return bool(is_word[0, 1:].sum() + is_word[1:, 0].sum() <= 1 and not (is_word[0].all() or is_title))
    is_typed = grid.origin != "array" or isinstance(grid.cells[0, 0], str)
    if variables.dim or not is_typed or grid.rows or grid.classes[0, 0] == VALUE:
        return True
    # A blank corner heads labels if the rest of the diagonal is filled, or if they can be no correlations.
    first, is_filled = grid.values[0, 1:], (grid.classes.diagonal()[1:] > grid.classes[0, 0]).all()
    are_labels = is_filled or first.max(initial=0) > 1 or first.tolist() == [0, 1]
    return not (are_labels and np.isfinite(first).all() and len(set(first)) == size - 1 > (grid.origin != "file"))
