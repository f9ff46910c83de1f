"""Reduce normal rows to sufficient statistics, so that a gradient's cost does not grow with the number of rows."""

from typing import Any

import numpy as np

from ...support.dtypes import Array
from .forms import Clusters, Data, Summary

__all__ = ["from_matrix", "no_data", "sum_clusters", "sum_patterns"]


def no_data(dim: int) -> Data:
    """Return empty data, under which the posterior is the prior."""
    return Data(
        None, 0, None, np.ones(dim), np.eye(dim), np.zeros((dim, dim)), summary=_complete(np.empty((0, dim)), 0)
    )


def from_matrix(
    names: Any, count: float, correlations: Array, spread: Array, centre: Array | None = None, spent: int = 0
) -> Data:
    """Build data from a correlation matrix.

    Integrating out the means costs one row, and the slopes cost ``spent`` more.
    """
    degrees = count - 1 - spent
    summary = _complete(_root(degrees * correlations), degrees)
    return Data(names, count, centre, spread, correlations, np.full(correlations.shape, count), spent, summary)


def _complete(rows: Array, count: float) -> Summary:
    return Summary(
        rows=rows,
        design=np.empty((len(rows), 0)),
        starts=np.array([0, len(rows)]),
        counts=np.array([float(count)]),
        is_missing=np.zeros((1, rows.shape[1]), bool),
    )


def _root(gram: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    return np.ascontiguousarray(np.sqrt(values.clip(min=0))[:, None] * vectors.T)


def _fewer(rows: Array) -> Array:
    """Return rows with the same cross-products, and no more of them than there are columns."""
    return rows if len(rows) <= rows.shape[1] else _root(rows.T @ rows)


def _split_by(rows: Array, kinds: Array) -> list[Array]:
    """Return the rows of each kind. Kinds are numbered from 0."""
    return np.split(rows[np.argsort(kinds, kind="stable")], np.bincount(kinds).cumsum()[:-1])


def _starts(parts: list[Array]) -> Array:
    return np.cumsum([0, *map(len, parts)])


def sum_patterns(rows: Array, design: Array, is_missing: Array) -> tuple[Summary, Array]:
    """Return the summary, and each row's pattern in it. Missing cells must hold 0."""
    packed = np.ascontiguousarray(np.packbits(is_missing, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, examples, patterns, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    parts = [_fewer(part) for part in _split_by(np.hstack([rows, design]), patterns)]
    kept_rows, kept_design = np.hsplit(np.vstack(parts), [rows.shape[1]])
    summary = Summary(
        kept_rows.copy(), kept_design.copy(), _starts(parts), counts.astype(float), is_missing[examples].copy()
    )
    return summary, patterns


def sum_clusters(rows: Array, controls: Array, patterns: Array, clusters: Array) -> Clusters:
    """Summarise the clusters.

    Rows and controls must be centred in each, and patterns and clusters are numbered from 0.
    """
    num_patterns = patterns.max() + 1
    keys, parts, sizes = np.unique(clusters * num_patterns + patterns, return_inverse=True, return_counts=True)
    part_clusters, part_patterns = np.divmod(keys, num_patterns)
    sums = np.stack([np.bincount(parts, column) for column in np.hstack([rows, controls]).T], axis=1)
    num_parts = np.bincount(part_clusters)[part_clusters]
    # With one part, the sums are 0, and the size changes the density only by a constant.
    sizes[num_parts == 1] = 1

    kinds, kept_sums, copies = [], [], []
    for count in np.unique(num_parts).tolist():
        members = np.flatnonzero(num_parts == count).reshape(-1, count)  # a row of parts for each cluster
        descriptions = np.hstack([part_patterns[members], sizes[members]])
        distinct, kind_of = np.unique(descriptions, axis=0, return_inverse=True)
        for description, own in zip(distinct, _split_by(members, kind_of.ravel()), strict=True):
            flat = sums[own].reshape(len(own), -1)
            kinds.append(description.reshape(2, count).T)
            kept_sums.append(_fewer(flat if count > 1 else flat[:0]).reshape(-1, sums.shape[1]))
            copies.append(float(len(own)))
    kind_patterns, kind_sizes = np.vstack(kinds).T
    value_sums, control_sums = np.hsplit(np.vstack(kept_sums), [rows.shape[1]])
    return Clusters(
        part_starts=_starts(kinds),
        sum_starts=_starts(kept_sums),
        copies=np.array(copies),
        patterns=kind_patterns.copy(),
        sizes=kind_sizes.astype(float),
        sums=value_sums.copy(),
        control_sums=control_sums.copy(),
    )
