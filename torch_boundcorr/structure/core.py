"""The immutable description of a set of correlation matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..support.dtypes import Array
from ..support.messages import pair_name

__all__ = ["Structure"]


@dataclass(frozen=True, eq=False)
class Structure:
    """The matrices C(c) = F + spread(c) that are positive definite, with lower < c < upper.

    Two structures are equal when they describe the same set. Names are labels, and take no part in that.

    Attributes:
        slot: For each cell of the matrix, the index k of its free correlation, or m if the cell is fixed.
        base: F, which holds the unit diagonal and the known values, and zero elsewhere.
        lower: The lower bound of each of the m free correlations.
        upper: The upper bound of each.
        names: The variables' names, if they have any.
    """

    slot: Array
    base: Array
    lower: Array
    upper: Array
    names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for array in (self.slot, self.base, self.lower, self.upper):
            array.setflags(write=False)

    @cached_property
    def _key(self) -> bytes:
        return b"".join(array.tobytes() for array in (self.slot, self.base, self.lower, self.upper))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def dim(self) -> int:
        return len(self.slot)

    @property
    def num_free(self) -> int:
        return len(self.lower)

    @property
    def eigenvalue_floor(self) -> float:
        """The least eigenvalue that float64 resolves.

        Below it, rounding the entries changes that eigenvalue by over 1%.
        """
        return 1e-13 * self.dim

    @cached_property
    def free_entries(self) -> tuple[Array, ...]:
        """The rows and columns of the entries below the diagonal that are not known, row by row."""
        return np.nonzero(np.tril(self.slot < self.num_free))

    @cached_property
    def first_entries(self) -> tuple[Array, Array]:
        """The row and column at which each free correlation first stands."""
        rows, columns = self.free_entries
        first = np.unique(self.slot[rows, columns], return_index=True)[1]
        return rows[first], columns[first]

    @cached_property
    def deciding_entries(self) -> tuple[Array, Array]:
        """The row and column at which each free correlation first stands, going column by column."""
        columns, rows = np.nonzero(np.triu(self.slot < self.num_free))
        first = np.unique(self.slot[rows, columns], return_index=True)[1]
        return rows[first], columns[first]

    @cached_property
    def counts(self) -> Array:
        """How many entries below the diagonal share each free correlation."""
        return np.bincount(self.slot[self.free_entries], minlength=self.num_free)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The least and the most that each cell may be."""
        return self.matrix(self.lower), self.matrix(self.upper)

    @cached_property
    def known(self) -> Array:
        """A mask of the cells off the diagonal that have a known value."""
        return (self.slot == self.num_free) & ~np.eye(self.dim, dtype=bool)

    @cached_property
    def tied(self) -> Array:
        """A mask of the cells that share their correlation with another entry."""
        return self.spread(self.counts) > 1

    @cached_property
    def restricted(self) -> Array:
        """A mask of the cells that are known, tied or bounded."""
        return self.known | self.tied | (self.spread((self.lower > -1) | (self.upper < 1)) > 0)

    @cached_property
    def is_restricted(self) -> bool:
        return bool(self.restricted.any())

    @cached_property
    def _first_members(self) -> Array:
        """For each tie, its first two entries."""
        order = np.argsort(self.slot[self.free_entries], kind="stable")
        starts = self.counts.cumsum() - self.counts
        return np.transpose(self.free_entries)[order[np.stack([starts, starts + (self.counts > 1)], 1)]]

    def spread(self, values: Array) -> Array:
        """Write ``values[..., k]`` into the cells of correlation k, and zero elsewhere."""
        return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], -1).take(self.slot, axis=-1)

    def collect(self, matrix: Array) -> Array:
        """Sum a matrix over the cells of each free correlation. This is the adjoint of `spread`."""
        return np.bincount(self.slot.ravel(), matrix.ravel(), self.num_free + 1)[:-1]

    def mean(self, matrix: Array) -> Array:
        return self.collect(matrix) / (2 * self.counts)

    def matrix(self, free: Array) -> Array:
        """Return C(c) for the free correlations c."""
        return self.base + self.spread(free)

    def bounds(self, far: float) -> tuple[Array, Array]:
        """Return ``lower`` and ``upper``, with ±``far`` in place of ±1, which definiteness implies."""
        return np.where(self.lower > -1, self.lower, -far), np.where(self.upper < 1, self.upper, far)

    def restriction(self, i: int, j: int, width: int | None = None) -> str:
        """Describe one entry's restriction in words, with names cut to ``width``. The text is empty if it has none."""
        if self.known[i, j]:
            return f"fixed at {self.base[i, j]:.10g}"
        k = self.slot[i, j]
        parts = []
        if self.lower[k] > -1 or self.upper[k] < 1:
            parts.append(f"in ({self.lower[k]:.10g}, {self.upper[k]:.10g})")
        if self.tied[i, j]:
            row, column = next(pair for pair in self._first_members[k].tolist() if set(pair) != {i, j})
            parts.append(f"tied to {pair_name(row, column, self.names, width)}")
        return ", ".join(parts)

    def arguments(self, by_name: bool = False) -> dict[str, Any]:
        """Return arguments that read back as this structure, in plain Python types. Defaults are left out."""
        label: Sequence[Any] = self.names if by_name and self.names else range(self.dim)
        pairs = [(label[i], label[j]) for i, j in np.transpose(self.first_entries).tolist()]
        arguments: dict[str, Any] = {}
        for name, bounds, default in (("lower", self.lower, -1.0), ("upper", self.upper, 1.0)):
            values = bounds.tolist()
            stated = {pair: value for pair, value in zip(pairs, values, strict=True) if value != default}
            if stated:
                fits_known_values = (default * (values[0] - self.base[self.known]) >= 0).all()
                arguments[name] = values[0] if len(set(values)) == 1 and fits_known_values else stated
        if self.known.any():
            known = np.argwhere(np.tril(self.known)).tolist()
            arguments["fixed"] = {(label[i], label[j]): float(self.base[i, j]) for i, j in known}
        if self.tied.any():
            groups: dict[int, list[tuple[int, int]]] = {}
            for i, j in np.argwhere(np.tril(self.tied)).tolist():
                groups.setdefault(self.slot[i, j], []).append((label[i], label[j]))
            arguments["groups"] = list(groups.values())
        return arguments
