"""Data in the form that the likelihoods take: standardised, and summed up where the rows are normal."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..support.dtypes import Array

__all__ = ["Cells", "Data", "Summary", "from_matrix", "from_rows", "no_data"]


class Summary(NamedTuple):
    """Rows that stand for the data: for means μ, Σ (row − weight·μ)(row − weight·μ)ᵀ is theirs in each pattern."""

    rows: Array
    weights: Array
    #: For each pattern of missing cells: its first row, how many cases it counts, and the cells that it lacks.
    starts: Array
    counts: Array
    is_missing: Array


class Cells(NamedTuple):
    """Rows with ordinal cells. The variables stand in the order of the walk, which has the continuous ones first."""

    order: Array
    #: By variable and row: a continuous value, or NaN.
    values: Array
    #: By variable and row: the places of a cell's two ends in (−∞, +∞, the cutpoints), and of its latent, or −1.
    below: Array
    above: Array
    latent: Array
    #: For each cutpoint, whether it is its variable's first.
    is_first: Array


@dataclass(frozen=True)
class Data:
    names: tuple[str, ...] | None
    count: int
    #: What was subtracted from each column, or None if the means are not known, and what it was divided by.
    centre: Array | None
    spread: Array
    #: Each pair's sample correlation, and the number of rows that have both.
    correlations: Array
    overlaps: Array
    #: The sufficient statistics, if no column is ordinal.
    summary: Summary | None = None
    #: Otherwise the cells, with each ordinal column's categories numbered from 0, and what those stand for.
    values: Array = field(default_factory=lambda: np.empty((0, 0)))
    categories: dict[int, tuple[Any, ...]] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return len(self.spread)

    @property
    def missing(self) -> int:
        return self.count * self.dim - int(self.overlaps.trace())

    def label(self, column: int) -> str | int:
        return self.names[column] if self.names else column


def _root(gram: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    return np.ascontiguousarray(np.sqrt(values.clip(min=0))[:, None] * vectors.T)


def _complete(rows: Array, count: int) -> Summary:
    return Summary(
        rows,
        np.zeros(len(rows)),
        np.array([0, len(rows)]),
        np.array([float(count)]),
        np.zeros((1, rows.shape[1]), bool),
    )


def no_data(dim: int) -> Data:
    """Under this, the posterior is the prior."""
    return Data(None, 0, None, np.ones(dim), np.eye(dim), np.zeros((dim, dim)), _complete(np.empty((0, dim)), 0))


def from_matrix(names: Any, count: int, correlations: Array, spread: Array, centre: Array | None = None) -> Data:
    """The means integrate out, which costs one row."""
    summary = _complete(_root((count - 1) * correlations), count - 1)
    return Data(names, count, centre, spread, correlations, np.full(correlations.shape, count), summary)


def from_rows(names: Any, columns: Array, categories: dict[int, tuple[Any, ...]]) -> Data:
    """``columns`` has a row for each variable, and is overwritten."""
    is_seen = ~np.isnan(columns)
    is_complete, codes = bool(is_seen.all()), columns[list(categories)]
    centre, spread = np.zeros(len(columns)), np.ones(len(columns))
    for j, column in enumerate(columns):
        size = 2.0 ** np.frexp(max(np.nanmax(column), -np.nanmin(column)))[1].clip(max=1023)  # squares could overflow
        column /= size
        centre[j] = (column if is_complete else column[is_seen[j]]).mean()
        column -= centre[j]
        if not is_complete:
            column[~is_seen[j]] = 0
        spread[j] = np.sqrt(column @ column / (np.count_nonzero(is_seen[j]) - 1))
        column /= spread[j]
        centre[j], spread[j] = (0, 1) if j in categories else (size * centre[j], size * spread[j])
    products, count = columns @ columns.T, columns.shape[1]
    if is_complete and not categories:
        return from_matrix(names, count, products / (count - 1), spread, centre)

    seen = is_seen.astype(np.float64)
    overlaps = seen @ seen.T
    sums = columns @ seen.T / np.sqrt(overlaps.clip(min=1))
    squares = (columns**2 @ seen.T - sums**2).clip(min=1e-12)
    correlations = ((products - sums * sums.T) / np.sqrt(squares * squares.T) * (overlaps > 2)).clip(-1, 1)
    np.fill_diagonal(correlations, 1)
    known = names, count, centre, spread, correlations, overlaps.astype(np.int64)
    if not categories:
        return Data(*known, _by_pattern(columns.T, ~is_seen.T))
    columns[~is_seen], columns[list(categories)] = np.nan, codes
    return Data(*known, values=columns.T, categories=categories)


def _by_pattern(rows: Array, is_missing: Array) -> Summary:
    packed = np.ascontiguousarray(np.packbits(is_missing, axis=1))
    _, first, pattern, counts = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], True, True, True)
    weighted = np.hstack([rows, np.ones((len(rows), 1))])[np.argsort(pattern, kind="stable")]
    parts = [
        part if len(part) <= part.shape[1] else _root(part.T @ part)
        for part in np.split(weighted, counts.cumsum()[:-1])
    ]
    joined, starts = np.vstack(parts), np.cumsum([0, *map(len, parts)])
    return Summary(joined[:, :-1].copy(), joined[:, -1].copy(), starts, counts.astype(float), is_missing[first].copy())
