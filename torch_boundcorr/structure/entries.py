"""Read one argument, in any of its forms, as values for the entries below the diagonal."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from .core import Array, entry_name
from .values import aligned, is_frame, is_series, to_array

__all__ = ["EntryReader", "read_dim", "read_integer"]

MAX_DIM = 500
# A float32 correlation matrix computed from data is symmetric to about this.
_SYMMETRY_TOLERANCE = 2e-7


def read_integer(argument: str, value: Any, least: int) -> int:
    try:
        integer = operator.index(value)
    except TypeError:
        integer = None
    if integer is None or isinstance(value, bool) or integer < least:
        raise ValueError(f"{argument} must be an integer of at least {least}, but is {value!r}")
    return integer


def read_dim(value: Any) -> int:
    dim = read_integer("dim", value, least=1)
    if dim > MAX_DIM:
        raise ValueError(f"dim is {dim}, above the limit of {MAX_DIM}")
    return dim


class EntryReader:
    """Reads arguments for a matrix of one size. An entry is its position in the strict lower triangle."""

    def __init__(self, dim: int, names: tuple[str, ...] | None) -> None:
        self.dim = dim
        self.names = names
        self.rows, self.columns = np.tril_indices(dim, -1)
        self.size = len(self.rows)
        self._index_of = {name: index for index, name in enumerate(names or ())}

    def name(self, entry: int) -> str:
        return entry_name(self.rows[entry], self.columns[entry], self.names)

    def entry(self, argument: str, pair: Any) -> int:
        """The entry that a pair of indices or names refers to, in either triangle."""
        try:
            first, second = [pair] if isinstance(pair, str) else pair
        except (TypeError, ValueError):
            raise ValueError(f"{argument}: expected a pair (i, j), but found {pair!r}") from None
        j, i = sorted((self._index(argument, pair, first), self._index(argument, pair, second)))
        if i == j:
            raise ValueError(f"{argument}: entry {pair!r} is on the diagonal, which is always 1")
        return i * (i - 1) // 2 + j

    def _index(self, argument: str, pair: Any, variable: Any) -> int:
        if isinstance(variable, str):
            if variable in self._index_of:
                return self._index_of[variable]
            advice = "pass names= to use names" if self.names is None else f"the names are {list(self.names)}"
            raise ValueError(f"{argument}: entry {pair!r} has the unknown name {variable!r}; {advice}")
        try:
            index = operator.index(variable)
        except TypeError:
            raise ValueError(f"{argument}: entry {pair!r} must hold integers or names") from None
        if not 0 <= index < self.dim:
            raise ValueError(
                f"{argument}: entry {pair!r} is out of range for dim {self.dim}; "
                f"indices start at 0 and end at {self.dim - 1}"
            )
        return index

    def values(self, argument: str, given: Any, *, allow_scalar: bool) -> Array:
        """One value for each entry, with NaN where the argument says nothing."""
        if given is None:
            return np.full(self.size, np.nan)
        if isinstance(given, Mapping):
            return self._from_pairs(argument, given)
        if is_series(given) and given.index.nlevels == 2:
            return self._from_pairs(argument, given.dropna())
        array = to_array(argument, given)
        if array.shape == (self.dim, self.dim):
            return self._from_matrix(argument, aligned(argument, given, self.names) if is_frame(given) else array)
        if array.shape == (self.size,):
            if is_series(given) and any(label in self._index_of for label in given.index):
                raise ValueError(f"{argument} is labelled by variable, but needs a value for each pair")
            return array
        if array.shape == (0,) and not allow_scalar:
            return np.full(self.size, np.nan)
        if array.shape == () and allow_scalar:
            if not abs(array) <= 1:
                raise ValueError(f"{argument} is {array:.10g} for every entry, outside [-1, 1]")
            return np.full(self.size, array)
        raise ValueError(
            f"{argument} has shape {array.shape}, but must be {'a scalar, ' if allow_scalar else ''}a matrix of "
            f"shape ({self.dim}, {self.dim}), a vector of length {self.size}, or a dict {{(i, j): value}}"
        )

    def _from_pairs(self, argument: str, given: Any) -> Array:
        values = np.full(self.size, np.nan)
        for pair, item in given.items():
            entry = self.entry(argument, pair)
            value = to_array(f"{argument} at entry {pair!r}", item)
            if value.shape != () or np.isnan(value):
                raise ValueError(f"{argument}: entry {pair!r} must be one number, but is {item!r}")
            if not np.isnan(values[entry]) and values[entry] != value:
                raise ValueError(
                    f"{argument} gives two values for entry {self.name(entry)}: {values[entry]} and {value}"
                )
            values[entry] = value
        return values

    def _from_matrix(self, argument: str, matrix: Array) -> Array:
        below, above = matrix[self.rows, self.columns], matrix[self.columns, self.rows]
        # NaN goes first: a triangle of zeros that faces one of NaN was written on purpose.
        for is_blank in (np.isnan, np.logical_not):
            if is_blank(above).all():
                return below
            if is_blank(below).all():
                return above
        agree = np.isclose(below, above, rtol=0, atol=_SYMMETRY_TOLERANCE, equal_nan=True)
        if not agree.all():
            entry = int(agree.argmin())
            raise ValueError(
                f"{argument}'s triangles disagree: entry {self.name(entry)} is {below[entry]}, but its mirror "
                f"is {above[entry]}. Make the matrix symmetric, or leave one triangle all zero or all NaN"
            )
        return below

    def groups(self, given: Any) -> list[Array]:
        """The entries of each tie, as written: ties may overlap."""
        if given is None:
            return []
        if isinstance(given, (str, Mapping)) or not np.iterable(given):
            raise ValueError(f"groups must be lists of (i, j) pairs or a matrix of labels, but is {given!r}")
        if not is_frame(given) and getattr(given, "ndim", None) != 2:
            given = [list(group) if np.iterable(group) else group for group in given]
            if all(isinstance(group, list) and all(map(np.iterable, group)) for group in given):
                return [np.array([self.entry("groups", pair) for pair in group], int) for group in given]
        shape = to_array("groups", given).shape
        if shape != (self.dim, self.dim):
            raise ValueError(
                f"groups has shape {shape}, but must be a matrix of labels of shape ({self.dim}, {self.dim}), "
                "or a list of groups, each a list of pairs, such as [[(1, 0), (2, 1)]]"
            )
        labels = self.values("groups", given, allow_scalar=False)
        labels[np.isnan(labels)] = 0
        invalid = (labels < 0) | (labels != labels.round()) | np.isinf(labels)
        if invalid.any():
            entry = int(invalid.argmax())
            raise ValueError(
                f"groups: entry {self.name(entry)} has the label {labels[entry]:.10g}, "
                "but labels are positive integers, or 0 for no tie"
            )
        labelled = np.flatnonzero(labels)
        labelled = labelled[np.argsort(labels[labelled], kind="stable")]
        return np.split(labelled, np.flatnonzero(np.diff(labels[labelled])) + 1)
