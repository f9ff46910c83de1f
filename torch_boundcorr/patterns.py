"""Common structures, as values for ``groups``, ``fixed``, ``lower`` and ``upper``.

Each function returns a matrix. Given names, it returns a labelled frame, a dict or lists of pairs, which go by name.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .structure import Entries
from .support.dtypes import Array
from .support.extras import require
from .support.sizes import read_dim, read_integer
from .tables.cells import SIGN
from .tables.edges import read_edges
from .tables.entries import EntryReader
from .tables.members import read_members
from .tables.sources import library_of
from .tables.standalone import read_standalone
from .tables.variables import Variables

__all__ = ["banded", "blocks", "exchangeable", "graph", "signs", "toeplitz"]


def _lags(dim: int) -> Array:
    positions = np.arange(read_dim(dim))
    return abs(positions[:, None] - positions)


def blocks(labels: Any, *, tie_between: bool = True) -> Any:
    """Return ``groups`` with one correlation within each block of variables, and one between each two blocks.

    Args:
        labels: The block of each variable: in order, or by name as a Series, a dict, or a table or file of two
            columns. Or the members of each block, as lists or a dict of lists. A variable in no list is untied.
        tie_between: False to leave the correlations between blocks untied.

    Example:
        >>> blocks(["verbal", "verbal", "speed", "speed"])
        array([[0, 1, 2, 2],
               [1, 0, 2, 2],
               [2, 2, 0, 3],
               [2, 2, 3, 0]])
    """
    warnings = Variables(None, None)
    members, block = read_members(labels, warnings)
    warnings.issue_warnings()
    if members is not None and not (library_of(labels) == "pandas" and labels.ndim == 1):
        ties: dict[tuple[int, ...], list[tuple[Any, Any]]] = {}
        for i, j in combinations(range(len(block)), 2):
            if tie_between or block[i] == block[j]:
                ties.setdefault(tuple(sorted((block[i], block[j]))), []).append((members[j], members[i]))
        return list(ties.values())
    larger, smaller = np.maximum.outer(block, block), np.minimum.outer(block, block)
    is_tied = (_lags(len(block)) > 0) & (tie_between | (larger == smaller))
    groups = np.where(is_tied, larger * (larger + 1) // 2 + smaller + 1, 0)
    return groups if members is None else _frame(groups, members)


def exchangeable(dim: int) -> Array:
    """Return ``groups`` that make all the correlations equal.

    Example:
        >>> import torch_boundcorr as bc
        >>> bc.bounded_corr_cholesky(5, groups=exchangeable(5)).num_free
        1
    """
    return _lags(dim).clip(max=1)


def toeplitz(dim: int) -> Array:
    """Return ``groups`` that make a correlation depend only on its lag, |i − j|.

    Example:
        >>> import torch_boundcorr as bc
        >>> bc.bounded_corr_cholesky(5, groups=toeplitz(5)).num_free
        4
    """
    return _lags(dim)


def banded(dim: int, bandwidth: int) -> Array:
    """Return ``fixed`` that makes the correlations zero at lags above ``bandwidth``.

    Example:
        >>> import torch_boundcorr as bc
        >>> bc.bounded_corr_cholesky(3, fixed=banded(3, 1)).free_pairs
        [(1, 0), (2, 1)]
    """
    return np.where(_lags(dim) > read_integer("bandwidth", bandwidth, least=0), 0.0, np.nan)


def graph(variables: int | Sequence[str] | Any, edges: Any = None) -> Any:
    """Return ``fixed`` that makes a correlation zero unless an edge joins its two variables.

    These are zero correlations, not zero partial correlations.

    Args:
        variables: Their number, or their names. With names, the result is a dict keyed by pairs of names.
            A networkx graph or an adjacency matrix may stand here alone.
        edges: Pairs of indices or names, a 2 × E edge index, a dict of neighbours, a networkx graph, an adjacency
            matrix, or the path of a table. Direction is ignored.

    Example:
        >>> graph(["a", "b", "c"], [("a", "b"), ("b", "c")])
        {('c', 'a'): 0.0}
    """
    reader, is_joined = read_edges(variables, edges)
    reader.issue_warnings()
    values = np.where(is_joined, np.nan, 0.0)
    return reader.symmetric(values) if reader.names is None else _by_pair(reader, values == 0)


def signs(matrix: Entries) -> tuple[Any, Any]:
    """Return ``lower`` and ``upper`` from a table that holds 1 or + for positive, −1 or - for negative, and 0 or a
    blank.

    Example:
        >>> lower, upper = signs([[0, 0, 0], [1, 0, 0], [-1, 0, 0]])
        >>> lower[:, 0], upper[:, 0]
        (array([ 1.,  0., -1.]), array([1., 1., 0.]))
    """
    reader, table = read_standalone("signs", matrix, SIGN)
    values = reader.values("signs", table, SIGN)
    reader.issue_warnings()
    if not getattr(table, "is_ordered", False):
        return _by_pair(reader, values > 0), _by_pair(reader, values < 0)
    lower, upper = reader.symmetric(np.where(values > 0, 0.0, -1.0)), reader.symmetric(np.where(values < 0, 0.0, 1.0))
    if reader.names is not None or library_of(matrix) == "pandas":
        return _frame(lower, reader.names), _frame(upper, reader.names)
    return lower, upper


def _by_pair(reader: EntryReader, is_zero: Array) -> dict[tuple[Any, Any], float]:
    labels = reader.names or range(reader.dim)
    return {(labels[i], labels[j]): 0.0 for i, j in zip(reader.rows[is_zero], reader.columns[is_zero], strict=True)}


def _frame(matrix: Array, labels: Any) -> Any:
    return require("pandas", extra="tables").DataFrame(matrix, index=labels, columns=labels)
