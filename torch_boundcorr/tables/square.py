"""Find the matrix among the rows and columns of a table, by its shape. What lies outside it is left out.

A line is a variable's if its label is one of the names, stands on both sides or is numbered, or if it has a place in
the largest square that has a diagonal. A triangle may lack its empty row, its empty column, or both.
"""

from dataclasses import replace
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np

from ..support.dtypes import Array
from .cells import EMPTY, VALUE, WORD, Kind, is_empty, is_note
from .forms import Grid, Matrix
from .variables import Variables, key, ordinal, split_prefix

__all__ = ["matrix_in"]

#: A variable's row and column. One that the table lacks is None.
Lines = tuple[Any, Any]
# The most rows or columns of statistics that are looked for, and how many lines of a square get a first look.
_MAX_OFFSET, _CORNER = 12, 16
# The ranks of a square, best first: ones or symmetry, a blank diagonal, a triangle of covariances, and no matrix.
_PLAIN, _BLANK, _VARIANCES, _NONE = range(4)
# Which of its first row, last row, first column and last column a square lacks.
_SHAPES = ((0, 0, 0, 0), (1, 0, 0, 0), (0, 0, 0, 1), (0, 1, 0, 0), (0, 0, 1, 0), (1, 0, 0, 1), (0, 1, 1, 0))


class _Numbered(str):
    """A label whose number shows that it is a variable's."""


def matrix_in(argument: str, grid: Grid, kind: Kind, variables: Variables) -> Matrix | Array:
    """Return the matrix in a grid, or the bare cells if they make no matrix."""
    for _ in range(2):
        grid = grid.with_rows(_with_content(grid, kind, variables)).transposed()
    if not grid.cells.size:
        raise ValueError(f"{argument} has labels or a title, but no table")
    for _ in range(2):
        grid = _unnumbered(grid, kind, variables).transposed()
    search, (height, width) = _Search(grid, kind, variables), grid.cells.shape
    whole, is_labelled = [(k, k) for k in range(height)], grid.rows and grid.columns
    lines = whole if height == width == variables.dim and not is_labelled else search.by_shape()
    if lines is None:  # empty lines may be spacing
        kept = [sorted({*search.typed[axis], *search.sure[axis]}) for axis in (0, 1)]
        tight = _Search(grid.with_rows(kept[0]).with_columns(kept[1]), kind, variables)
        if tight.grid.cells.shape != (height, width) and (lines := tight.by_shape()):
            search = tight
    if lines is None and not is_labelled:
        return search.matrix(whole) if height == width else grid.cells
    return search.settle(argument, lines)


def _with_content(grid: Grid, kind: Kind, variables: Variables) -> list[int]:
    """Return the rows that are not titles, notes, remarks, or empty among labels."""
    across = {key(label) for label in grid.columns or () if not is_empty(label)}

    def is_kept(i: int) -> bool:
        label, classes = grid.rows[i] if grid.rows else None, grid.classes[i]
        if (classes == VALUE).any() or label in variables or key(label) in across or ordinal(label) is not None:
            return True
        if (classes == WORD).any():
            return kind.words is not None and not is_note(grid.cells[i, classes.argmax()])
        return not grid.rows or not (is_empty(label) or (is_note(label) and not split_prefix(label)[0]))

    return list(filter(is_kept, range(len(grid.cells))))


def _unnumbered(grid: Grid, kind: Kind, variables: Variables) -> Grid:
    """Give numbered columns the labels of their rows, and leave out the columns that have other labels."""
    rows, columns = grid.rows or [], grid.columns or []
    column_of = {count: j for j, label in enumerate(columns) if (count := ordinal(label)) is not None}
    are_counts = sorted(column_of) == list(range(len(columns))) or all(k in variables for k in (0, *columns))
    if not rows and columns and are_counts and not isinstance(columns[0], str):
        return replace(grid, rows=list(range(len(grid.cells))))  # a frame whose columns alone were picked
    if not rows or not 0 <= max(column_of, default=-1) <= len(rows) + 1:
        return grid
    # Numbers are labels in their own right if they are names or indices, as the rows' are, or stand on both sides.
    counts, worded = set(map(ordinal, rows)), [label for label in rows if ordinal(label) is None]
    are_names = all(count in variables for count in column_of) and not any(label in variables for label in worded)
    are_indices = not variables.names and counts <= set(range((variables.dim or len(rows) + 1) + 1))
    if are_names or are_indices or len(set(column_of) - counts) < min(2, len(column_of)):
        return grid
    grid = grid.with_columns(list(column_of.values()))
    row_of = {count: i for i, label in enumerate(rows) if (count := split_prefix(label)[0]) is not None}
    if len(row_of) > len(rows) / 2 or set(column_of) <= set(row_of):
        bare = rows if variables.names else [split_prefix(label)[1] for label in rows]
        rows = [_Numbered(label) if i in row_of.values() else label for i, label in enumerate(bare)]
    else:
        # They count from the row that gives a diagonal. The first variable's row may be missing.
        first = int(0 not in column_of)
        starts = [first - k for k in range(min(len(rows) - max(column_of) + first, _MAX_OFFSET) or 1)]
        for start in [*starts, *[2] * (first and (variables.find(rows[0]) == 1 or max(column_of) > len(rows))), first]:
            row_of = dict(enumerate(range(len(rows)), start))
            pairs = [(row_of[count], j) for j, count in enumerate(column_of) if count in row_of]
            if pairs and _rank(grid.values[np.ix_(*np.transpose(pairs))], kind) <= _BLANK:
                break
    columns = [rows[row_of[n]] if n in row_of else _Numbered("" if variables.names else n) for n in column_of]
    return replace(grid, rows=rows, columns=columns)


def _rank(block: Array, kind: Kind) -> int:
    """Rank how plainly a square is a matrix."""
    diagonal, off = block.diagonal(), np.nan_to_num(block - np.diag(np.full(len(block), np.nan)), posinf=1, neginf=-1)
    if (diagonal == 1).all() and kind.is_measure:
        return _PLAIN
    is_twice = (off != 0) & (off.T != 0)
    if (2 * (is_twice & (abs(off - off.T) > 0.011 * (1 + abs(off)))).sum(1) > is_twice.sum(1)).any():
        return _NONE
    if is_twice.sum() > 2:
        return _PLAIN
    if np.isin(np.nan_to_num(diagonal), (0, kind.is_measure)).all():
        return _BLANK
    return _VARIANCES if (diagonal > 0).all() and not (np.triu(off).any() and np.tril(off).any()) else _NONE


class _Search:
    """A search for the rows (axis 0) and columns (axis 1) of a grid that belong to its variables."""

    def __init__(self, grid: Grid, kind: Kind, variables: Variables) -> None:
        self.grid, self.kind, self.variables, self.labels = grid, kind, variables, (grid.rows or [], grid.columns or [])
        self.typed = [np.flatnonzero((grid.classes > EMPTY).any(1 - axis)).tolist() for axis in (0, 1)]
        self.values, names = np.pad(grid.values, (0, 1), constant_values=np.nan), variables.names or ()
        pool = Variables(None, (*names, *(str(label) for label in self.labels[1] if label not in variables)))
        ids = [[None if is_empty(label) else pool.find(label) for label in axis] for axis in self.labels]
        known = {*range(len(names)), *set(ids[0]) & set(ids[1])} - {None}
        are_counted = all(split_prefix(label)[0] for label in self.labels[0][:2])
        counts = {ordinal(label) for axis in self.labels for label in axis}
        self.are_indices = variables.dim and all(self.labels) and counts <= set(range(variables.dim + 1))
        #: For each axis, the lines that are a variable's by their label, and which variable that is.
        self.sure: list[dict[int, Any]] = [{}, {}]
        for axis, labels in enumerate(self.labels):
            is_whole = not names and (self.are_indices or len(labels) == (variables.dim or 0) > len(ids[1 - axis]) > 0)
            for k, (own, label) in enumerate(zip(ids[axis], labels, strict=True)):
                if is_whole or own in known or isinstance(label, _Numbered) or (are_counted and split_prefix(label)[0]):
                    self.sure[axis][k] = (axis, k) if own is None else own
        column_of = {own: j for j, own in self.sure[1].items()}
        self.pairs = {i: column_of[own] for i, own in self.sure[0].items() if own in column_of}

    def by_shape(self) -> list[Lines] | None:
        """Return the one best square that holds the sure lines, and all that is typed along an axis without labels."""
        grid, offsets = self.grid, {j - i for i, j in self.pairs.items()}
        needed = [list(self.sure[axis] if self.labels[axis] else self.typed[axis]) for axis in (0, 1)]
        if len(offsets) > 1 or len(self.pairs) == max(grid.cells.shape):
            return None
        most = min(min(grid.cells.shape) + 1, self.variables.dim or grid.cells.size + 1)
        for size in range(most, max(1, most - _MAX_OFFSET), -1):
            found = []
            for shape in _SHAPES:
                spans = map(partial(_spans, size), needed, shape[::2], shape[1::2], grid.cells.shape)
                for rows, columns in product(*spans):
                    is_aligned = all(columns[rows.index(i)] == j for i, j in islice(self.pairs.items(), 1))
                    corner = self._block(list(zip(rows[:_CORNER], columns[:_CORNER], strict=True)))
                    if not is_aligned or _rank(corner, self.kind) == _NONE:
                        continue
                    if (rank := self._judge(lines := list(zip(rows, columns, strict=True)), shape)) != _NONE:
                        # A filled diagonal would begin at the first line. If nothing tells, a triangle is lower.
                        is_late = None in lines[0] and np.isfinite(self._block(lines).diagonal()).any()
                        found.append(((rank == _VARIANCES, sum(shape), rank, is_late, shape == _SHAPES[-1]), lines))
            if found:
                found.sort(key=lambda square: square[0])
                is_sole = len(found) == 1 or found[0][0] < found[1][0]
                return found[0][1] if is_sole or (grid.origin == "frame" and not any(self.labels)) else None
        return None

    def _block(self, lines: list[Lines]) -> Array:
        return self.values[np.ix_(*([-1 if own[axis] is None else own[axis] for own in lines] for axis in (0, 1)))]

    def _is_open(self, lines: list[Lines]) -> bool:
        """Return whether the table gives each pair once, and has a blank diagonal."""
        block = np.nan_to_num(self._block(lines))
        return not ((block != 0) & (block.T != 0)).any()

    def _could_join(self, axis: int, k: int, lines: list[Lines]) -> bool:
        """Return whether a line has values where it crosses these, and all of them could be a variable's."""
        values = self.grid.values.take(k, axis)[[own[1 - axis] for own in lines if own[1 - axis] is not None]]
        return bool(np.isfinite(values).any() and not (self.kind.is_measure and (abs(values) > 1).any()))

    def _lone(self, lines: list[Lines]) -> list[tuple[int, int]]:
        """Return the labelled rows or columns that count as a variable's only because of their position."""
        own = [(axis, pair[axis]) for pair in lines if None in pair for axis in (0, 1) if pair[axis] is not None]
        return [(axis, k) for axis, k in own if self.labels[axis] and k not in self.sure[axis]]

    def _judge(self, lines: list[Lines], shape: tuple[int, ...]) -> int:
        """Return the `_rank` of these lines' square, unless the labels or the lines that it lacks speak against it."""
        variables, (rows, columns), block = self.variables, self.sure, self._block(lines)
        unpaired = [(i, j) for i, j in lines if None not in (i, j) and self.pairs.get(i) != j and all(self.labels)]
        if any((i in rows and j in columns) or not self.kind.is_measure for i, j in unpaired):
            return _NONE
        rank = _rank(block, self.kind)
        if not any(shape):
            has_ends = all(i in (*rows, *self.typed[0]) or j in self.typed[1] for i, j in (lines[0], lines[-1]))
            return rank if variables.dim or has_ends or block.shape == self.grid.cells.shape else _NONE
        below = block if shape[0] or shape[3] else block.T
        is_triangle = rank <= _BLANK and not np.triu(np.nan_to_num(below), 1).any()
        if not is_triangle or not all(self._could_join(*lone, lines) for lone in self._lone(lines)):
            return _NONE
        if self.pairs:
            return rank
        # A square of cells is a triangle only if its own diagonal holds entries.
        beside, labels = below.diagonal(-1), self.matrix(lines).labels
        has_entries = (abs(beside) < 1 if self.kind.is_measure else np.nan_to_num(beside) != 0).any()
        if not variables.dim:
            return rank if has_entries and None not in labels and not all(self.labels) else _NONE
        is_placed = all(variables.find(label) in (place, None) for place, label in enumerate(labels))
        is_known = None not in labels or (len(lines) == variables.dim and is_placed)
        return rank if is_known and (has_entries or sum(shape) == 1) else _NONE

    def settle(self, argument: str, lines: list[Lines] | None) -> Matrix:
        """Decide about the labels that stand on one side only. Without ``lines``, the labels alone place the rest."""
        variables, (rows, columns), is_by_label = self.variables, self.sure, lines is None
        is_free = self.kind.is_measure and not variables.dim  # signs, edges and ties have no statistics round them
        if lines is None:
            row_of = {j: i for i, j in reversed(self.pairs.items())}
            lines = [(row_of.get(j), j) for j in columns] + [(i, None) for i in rows if i not in row_of.values()]
            lines = sorted(lines) if len(row_of) == len(columns) < len(rows) else lines
        if is_free and not lines:
            raise ValueError(
                f"{argument} is not a matrix: no label heads both a row and a column, and it has no diagonal"
            )
        is_open, spare, has_rivals = self._is_open(lines), [], False
        is_wanted = (is_open or not self.kind.is_measure) and len(lines) < (variables.dim or np.inf)
        for axis, labels in enumerate(self.labels):
            kept = {own[axis] for own in lines} - {None}
            is_short = is_by_label and (not self.pairs or (variables.names and len(kept) < len(lines) - is_open))
            for k in sorted(set(range(len(labels))) - kept):
                has_rivals |= (could_join := is_wanted and self._could_join(axis, k, lines)) and not is_by_label
                if is_short or (could_join and (is_by_label or not is_free)):
                    spare.append((None, k) if axis else (k, None))
        lines, lone = lines + spare, self._lone(lines + spare)
        if is_free and lone and (has_rivals or not is_open or sorted(axis for axis, _ in lone) != [0, 1]):
            # Before a filled diagonal no line is missing. Among statistics, one is more likely another.
            (axis, k), leads = lone[-1], lone == self._lone(lines[:1])
            is_taken = (is_open or len(lines) == 2) and not (leads and k)
            reading = "taken for a variable" if is_taken else "left out as a statistic"
            if is_open or not leads:
                advice = f"It is {reading}: give each variable a row and a column, and the diagonal its ones"
                variables.caution(argument, "sides", f"has {self.labels[axis][k]!r} on one side only. {advice}")
            lines = [own for own in lines if is_taken or not self._lone([own])]
        is_whole = [None not in axis for axis in zip(*lines, strict=True)]
        is_ordered = not is_by_label or (all if self.are_indices else any)(is_whole)
        return self.matrix(lines, is_ordered and not (spare and self.kind.is_measure))

    def matrix(self, lines: list[Lines], is_ordered: bool = True) -> Matrix:
        """Build the matrix.

        Where a row's label and its column's differ, the row's counts, unless one is an unknown name.
        """
        labels = []
        for i, j in lines:
            own = [axis[k] for axis, k in zip(self.labels, (i, j), strict=True) if axis and k is not None]
            own = own[::-1] if self.pairs.get(i, -1) == j else own
            label = min(own, key=self.variables.__contains__ if self.variables.names else is_empty, default=None)
            labels.append("" if own and is_empty(label) and not isinstance(label, _Numbered) else label)
        labels = [None if isinstance(label, _Numbered) and not label else label for label in labels]
        places = [[place for place, own in enumerate(lines) if own[axis] is not None] for axis in (0, 1)]
        cells = self.grid.cells[np.ix_(*([lines[place][axis] for place in places[axis]] for axis in (0, 1)))]
        return Matrix(cells, np.array(places[0], int), np.array(places[1], int), labels, self.grid.origin, is_ordered)


def _spans(size: int, needed: list[int], before: int, after: int, length: int) -> list[list[Any]]:
    """Return each run of an axis's lines that holds the needed ones, with None for a line that is lacking at either
    end.
    """
    count = size - before - after
    starts = range(max(0, max(needed, default=0) - count + 1), min(length - count, *needed, _MAX_OFFSET) + 1)
    return [[None] * before + list(range(start, start + count)) + [None] * after for start in starts]
