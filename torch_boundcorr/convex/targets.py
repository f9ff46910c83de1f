"""Read the table that is to be repaired, and its weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..constraints import BoundedCorrCholesky, StructuredConstraint
from ..support.dtypes import Array
from ..support.messages import entry_name, warn
from ..tables.cells import CORRELATION, number
from ..tables.entries import EntryReader
from ..tables.forms import Matrix, Pairs
from ..tables.layout import read_table
from ..tables.names import read_names
from ..tables.sources import is_sequence
from ..tables.standalone import read_standalone
from ..tables.variables import Variables

__all__ = ["read_matrix", "read_targets", "read_weights"]

_TARGET = replace(CORRELATION, headings=())
_WEIGHT = replace(CORRELATION, headings=("weight", "weights", "w", "n"))


def _unbatched(argument: str, given: Any) -> tuple[tuple[int, ...], list[Any]]:
    """Return the batch's shape, and its tables."""
    if isinstance(given, torch.Tensor):
        if given.requires_grad and torch.is_grad_enabled():
            warn(f"{argument} requires grad, but no gradient flows through nearest. Detach it to silence this")
        given = given.detach()
    if isinstance(given, (list, tuple)) and given and all(map(_is_matrix, given)):
        parts = [_unbatched(argument, item) for item in given]
        return (len(given), *parts[0][0]), [table for _, tables in parts for table in tables]
    shape = tuple(getattr(given, "shape", ()))
    if len(shape) <= 2:
        return (), [given]
    return shape[:-2], [given[index] for index in np.ndindex(shape[:-2])]


def _is_matrix(item: Any) -> bool:
    return all(map(is_sequence, item or [None])) if isinstance(item, list) else len(getattr(item, "shape", ())) > 1


def _require(reader: EntryReader, argument: str, values: Array, is_bad: Array, demand: str) -> None:
    if is_bad.any():
        entry = int(is_bad.argmax())
        raise ValueError(f"{argument}: entry {reader.name(entry)} is {values[entry]}, but must be {demand}")


def read_targets(
    given: Any, constraint: StructuredConstraint | None, is_scaled: bool
) -> tuple[EntryReader, Array, Array]:
    """Return a reader for the variables, each entry's target, or NaN, and the scales. The batch's axes come first.

    If ``is_scaled``, the tables are covariances, and the targets their correlations.
    """
    shape, tables = _unbatched("matrix", given)
    first: Any = None
    if constraint is not None:
        dim, names = constraint.dim, constraint.names
        if names is None and tables:
            first = read_table("matrix", tables[0], _TARGET, Variables(dim, None))
            names = read_names(dim, None, {"matrix": first})
        reader = EntryReader(dim, names)
    else:
        reader, first = read_standalone("matrix", tables[0] if tables else np.zeros(given.shape[-2:]), _TARGET)
    targets, scales = np.empty((len(tables), reader.size)), np.ones((len(tables), reader.dim))
    for position, item in enumerate(tables):
        argument = f"matrix{list(map(int, np.unravel_index(position, shape))) if shape else ''}"
        is_read = not position and isinstance(first, Matrix) and reader.names is not None
        table = first if is_read else read_table(argument, item, _TARGET, reader)
        values = targets[position] = _read_targets(argument, table, reader, constraint)
        _require(reader, argument, values, np.isinf(values), "finite, or NaN for a blank")
        if is_scaled:
            scales[position] = _scales(argument, reader)
            targets[position] /= scales[position, reader.rows] * scales[position, reader.columns]
        elif (abs(values) >= 10).any():
            entry = int(np.nan_to_num(abs(values)).argmax())
            reader.caution(
                argument,
                "size",
                f": entry {reader.name(entry)} is {values[entry]}. Is it a percentage or a covariance?",
            )
        if not is_scaled:
            _check_ignored(argument, reader)
    reader.issue_warnings()
    return reader, targets.reshape(*shape, reader.size), scales.reshape(*shape, reader.dim)


def _check_ignored(argument: str, reader: EntryReader) -> None:
    """Warn if the diagonal, which is ignored, is not 1.

    Zeros there are padding if a triangle of zeros goes with them.
    """
    diagonal, numbers = reader.written.diagonal(), np.nan_to_num(reader.written)
    if not (is_off := abs(diagonal - 1) > 1e-5).any():
        return
    k = int(is_off.argmax())
    is_triangle = not (np.triu(numbers, 1).any() and np.tril(numbers, -1).any())
    found = f"has {diagonal[k]:.6g} on its diagonal at {entry_name(k, k, reader.names)}"
    if is_triangle and (diagonal < 0).any():
        raise ValueError(f"{argument} {found}. If it is a triangle without its diagonal, give each variable a label")
    if not (is_triangle and not np.nan_to_num(diagonal).any()):
        advice = "it looks like a covariance matrix. If it is one, pass keep_diagonal=True"
        reader.caution("matrix", "diagonal", f"{found}, which is ignored: {advice}")


def read_matrix(argument: str, given: Any) -> tuple[tuple[str, ...] | None, Array, Array]:
    """Return the names in one table, its correlations, and the scales by which its diagonal makes it a covariance
    matrix.
    """
    reader, table = read_standalone(argument, given, _TARGET)
    values = _read_targets(argument, table, reader, None)
    scales = _scales(argument, reader)
    reader.issue_warnings()
    return reader.names, reader.symmetric(values / scales[reader.rows] / scales[reader.columns]), scales


def _scales(argument: str, reader: EntryReader) -> Array:
    """Return the square roots of the latest table's diagonal, or ones if that holds only ones and blanks, or zeros."""
    diagonal = reader.written.diagonal()
    if np.isin(np.nan_to_num(diagonal, nan=1), 1).all() or not np.nan_to_num(diagonal).any():
        return np.ones(reader.dim)
    for k in np.flatnonzero(~((diagonal > 0) & (diagonal < np.inf)))[:1]:
        raise ValueError(
            f"{argument}: the variance {entry_name(k, k, reader.names)} is {diagonal[k]}, but must be positive"
        )
    return np.sqrt(diagonal)


def _read_targets(argument: str, table: Any, reader: EntryReader, constraint: StructuredConstraint | None) -> Array:
    """Read one table's targets.

    A Cholesky factor is refused, and is told from a triangle by its rows of unit length.
    """
    values, cells = reader.values(argument, table, _TARGET), reader.written
    for k in np.flatnonzero(np.isinf(cells.diagonal()))[:1]:
        raise ValueError(f"{argument}: entry ({k}, {k}) is {cells[k, k]}, but must be finite")
    is_unit = np.allclose((cells**2).sum(1), 1, atol=1e-5)
    if not is_unit or (cells.diagonal() == 1).all() or np.triu(cells * cells.T, 1).any():
        return values
    if not isinstance(constraint, BoundedCorrCholesky):
        raise ValueError(f"{argument} is not symmetric: it is a Cholesky factor. Pass L @ L.T")
    reader.written = cells @ cells.T
    return reader.written[reader.rows, reader.columns]


def read_weights(given: Any, reader: EntryReader, is_blank: Array) -> Array:
    """Return each entry's weight, with the batch's axes first. One that is not stated is 1."""
    if given is None:
        return np.ones(reader.size)
    shape, tables = _unbatched("weights", given)
    weights = np.empty((len(tables), reader.size))
    for position, item in enumerate(tables):
        table = read_table("weights", item, _WEIGHT, reader)
        if isinstance(table, np.ndarray) and table.shape == ():
            values = np.full(reader.size, number(table.item()))
        else:
            values = reader.values("weights", table, _WEIGHT, forms="a scalar, ")
        may_omit = isinstance(table, Pairs) or getattr(table, "origin", "array") != "array"
        is_missing = np.isnan(values) & ~is_blank.all(tuple(range(is_blank.ndim - 1))) & (not may_omit and not shape)
        _require(reader, "weights", values, (values < 0) | np.isinf(values) | is_missing, "finite and not negative")
        weights[position] = np.nan_to_num(values, nan=1.0)
    reader.issue_warnings()
    return weights.reshape(*shape, reader.size)
