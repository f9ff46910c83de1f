"""Common structures, as values for ``groups``, ``fixed``, ``lower`` and ``upper``.

Each function returns a matrix. Given labelled pandas data or names, it returns a result that is labelled too.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .structure import Entries
from .structure.core import Array
from .structure.entries import EntryReader, read_dim, read_integer
from .structure.values import is_frame, is_series, read_names, to_array

__all__ = ["banded", "blocks", "exchangeable", "graph", "signs", "toeplitz"]


def _lags(dim: int) -> Array:
    positions = np.arange(read_dim(dim))
    return abs(positions[:, None] - positions)


def blocks(labels: Any, *, tie_between: bool = True) -> Any:
    """``groups`` with one correlation within each block of variables, and one between each two blocks.

    Args:
        labels: The block of each variable, in order, or a pandas Series indexed by the variables' names.
        tie_between: False to leave the correlations between blocks untied.

    Example:
        >>> blocks(["verbal", "verbal", "speed", "speed"])
        array([[0, 1, 2, 2],
               [1, 0, 2, 2],
               [2, 2, 0, 3],
               [2, 2, 3, 0]])
    """
    if isinstance(labels, (dict, set, frozenset)):
        raise ValueError(f"labels must be a sequence in the variables' order or a pandas Series, but is {labels!r}")
    listed = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    missing = labels.isna().tolist() if is_series(labels) else [x is None or x != x for x in listed]
    if any(missing):
        raise ValueError(f"labels: variable {missing.index(True)} has no block: {listed[missing.index(True)]}")
    numbers: dict[Any, int] = {}
    block = np.array([numbers.setdefault(label, len(numbers)) for label in listed], dtype=np.int64)
    larger, smaller = np.maximum.outer(block, block), np.minimum.outer(block, block)
    is_tied = (_lags(len(block)) > 0) & (tie_between | (larger == smaller))
    groups = np.where(is_tied, larger * (larger + 1) // 2 + smaller + 1, 0)
    return _frame(groups, labels.index) if is_series(labels) else groups


def exchangeable(dim: int) -> Array:
    """``groups`` that make all the correlations equal."""
    return _lags(dim).clip(max=1)


def toeplitz(dim: int) -> Array:
    """``groups`` that make a correlation depend only on its lag, |i − j|."""
    return _lags(dim)


def banded(dim: int, bandwidth: int) -> Array:
    """``fixed`` that makes the correlations zero at lags above ``bandwidth``."""
    return np.where(_lags(dim) > read_integer("bandwidth", bandwidth, least=0), 0.0, np.nan)


def graph(variables: int | Sequence[str], edges: Iterable[Any]) -> Any:
    """``fixed`` that makes a correlation zero unless an edge joins its two variables.

    These are zero correlations, not zero partial correlations.

    Args:
        variables: Their number, or their names. With names, the result is a dict keyed by pairs of names.
        edges: Pairs of indices or names. For an adjacency matrix, pass ``numpy.argwhere(adjacency)``.

    Example:
        >>> graph(["a", "b", "c"], [("a", "b"), ("b", "c")])
        {('c', 'a'): 0.0}
    """
    names = read_names(len(variables), variables, {}) if np.ndim(variables) else None  # type: ignore[arg-type]
    reader = EntryReader(read_dim(variables if names is None else len(names)), names)
    values = np.zeros(reader.size)
    values[[reader.entry("edges", edge) for edge in edges]] = np.nan
    if names is None:
        return _symmetric(reader, values)
    zeros = zip(reader.rows[values == 0], reader.columns[values == 0], strict=True)
    return {(names[i], names[j]): 0.0 for i, j in zeros}


def signs(matrix: Entries) -> tuple[Any, Any]:
    """``lower`` and ``upper`` from a matrix that holds 1 for positive, −1 for negative, and 0 or NaN for either.

    Example:
        >>> lower, upper = signs([[0, 0, 0], [1, 0, 0], [-1, 0, 0]])
        >>> lower[:, 0], upper[:, 0]
        (array([ 1.,  0., -1.]), array([1., 1., 0.]))
    """
    shape = to_array("signs", matrix).shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"signs must be a square matrix, but has shape {shape}")
    reader = EntryReader(read_dim(shape[0]), read_names(shape[0], None, {"signs": matrix}))
    values = reader.values("signs", matrix, allow_scalar=False)
    valid = np.isin(values, (-1, 0, 1)) | np.isnan(values)
    if not valid.all():
        entry = int(valid.argmin())
        raise ValueError(f"signs: entry {reader.name(entry)} is {values[entry]}, but must be 1, -1, 0 or NaN")
    lower = _symmetric(reader, np.where(values > 0, 0.0, -1.0))
    upper = _symmetric(reader, np.where(values < 0, 0.0, 1.0))
    if is_frame(matrix):
        return _frame(lower, reader.names), _frame(upper, reader.names)
    return lower, upper


def _symmetric(reader: EntryReader, values: Array) -> Array:
    matrix = np.eye(reader.dim)
    matrix[reader.rows, reader.columns] = matrix[reader.columns, reader.rows] = values
    return matrix


def _frame(matrix: Array, labels: Any) -> Any:
    import pandas

    return pandas.DataFrame(matrix, index=labels, columns=labels)
