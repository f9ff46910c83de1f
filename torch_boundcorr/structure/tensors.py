"""A structure as float64 tensors, on whichever device an input lives."""

import copy
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..support.dtypes import Array
from ..support.internals import making_constants
from ..support.memo import memoise
from .centre import find_centre
from .core import Structure

__all__ = ["Constants", "StructureTensors", "pull_inside", "tensors_of"]

_Self = TypeVar("_Self", bound="Constants")


class Constants:
    """A bundle of CPU tensors, shared by all users of a structure and copied to other devices on demand."""

    @staticmethod
    def tensor(array: Array) -> Tensor:
        with making_constants():
            return torch.from_numpy(np.array(array, order="C"))

    def on(self: _Self, device: torch.device) -> _Self:
        if device.type == "cpu":
            return self
        if torch.compiler.is_compiling():  # its tensors are placeholders, which must not be kept
            return self._moved(device)
        copies = vars(self).setdefault("_copies", {})
        if device not in copies:
            with making_constants():
                copies[device] = self._moved(device)
        return copies[device]

    def _moved(self: _Self, device: torch.device) -> _Self:
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(moved, name, value.to(device))
            elif isinstance(value, Constants):
                setattr(moved, name, value.on(device))
            elif isinstance(value, list):
                setattr(moved, name, [item.on(device) for item in value])
        return moved


class StructureTensors(Constants):
    """The tensors that every map needs: the bounds, the centre, and the cells of each free correlation."""

    def __init__(self, structure: Structure) -> None:
        centre, dim, (rows, columns) = find_centre(structure), structure.dim, structure.first_entries
        first_cells = rows * dim + columns
        self.structure, self.dim, self.num_free = structure, dim, structure.num_free
        self.floor, self.has_ties = structure.eigenvalue_floor, bool(structure.tied.any())
        self.slot, self.first_cells = self.tensor(structure.slot.ravel()), self.tensor(first_cells)
        self.base, self.identity = self.tensor(structure.base), self.tensor(np.eye(dim))
        self.lower, self.upper = self.tensor(structure.lower), self.tensor(structure.upper)
        self.least, self.most = map(self.tensor, structure.limits)
        self.width = self.tensor(structure.upper - structure.lower)
        self.counts = self.tensor(structure.counts.astype(np.float64))
        self.centre, self.centre_factor = self.tensor(centre), self.tensor(np.linalg.cholesky(structure.matrix(centre)))
        self.outsider = self.tensor(_outsider(structure))
        #: How many entries lie below each diagonal cell.
        self.entries_below = self.tensor(np.arange(dim - 1.0, -1.0, -1.0))
        #: For each cell, the cell that it must equal: the first of its tie, or else itself.
        own_cells = np.arange(dim * dim).reshape(dim, dim)
        leaders = np.where(structure.tied, structure.spread(first_cells), own_cells).astype(np.int64).ravel()
        self.leader_cells = self.tensor(leaders)
        #: What `within` compares with, as arrays for a kernel.
        self.limits = *structure.limits, leaders

    def spread(self, values: Tensor) -> Tensor:
        """Write ``values[..., k]`` into the cells of correlation k, and zero elsewhere."""
        cells = torch.nn.functional.pad(values, (0, 1))[..., self.slot]
        return cells.reshape(values.shape[:-1] + (self.dim, self.dim))

    def matrix(self, free: Tensor) -> Tensor:
        """Return C(c) for the free correlations c."""
        return self.base + self.spread(free)

    def mean(self, matrix: Tensor) -> Tensor:
        """Return the average of a symmetric matrix over the cells of each free correlation."""
        cells = matrix.reshape(matrix.shape[:-2] + (self.dim * self.dim,))
        if not self.has_ties:
            return cells[..., self.first_cells]
        sums = cells.new_zeros(cells.shape[:-1] + (self.num_free + 1,)).index_add(-1, self.slot, cells)
        return sums[..., :-1] / (2 * self.counts)

    def log_stretch(self, factor: Tensor) -> Tensor:
        """Return Σ_{i>j} log L[j,j], the log-det of the map from a factor's lower triangle to its correlations."""
        return (factor.diagonal(dim1=-2, dim2=-1).log() * self.entries_below).sum(-1)

    def within(self, matrix: Tensor, tolerance: Tensor | float) -> Tensor:
        """Return a mask of the cells that meet their bounds, known value and tie. The diagonal must be 1."""
        meets = (matrix - matrix.clamp(self.least, self.most)).abs() <= tolerance
        if self.has_ties:
            leaders = matrix.flatten(-2)[..., self.leader_cells].view_as(matrix)
            meets = meets & ((matrix - leaders).abs() <= tolerance)
        return meets


def pull_inside(matrix: Tensor, inner: Tensor, floor: float, share: Tensor | float = 0.0) -> Tensor:
    """Move each matrix toward ``inner`` by ``share`` of the way, or as far as lifts its eigenvalues to ``floor``."""
    identity = torch.eye(len(inner), dtype=inner.dtype, device=inner.device)
    root = torch.linalg.cholesky_ex(inner - floor * identity).L
    whitener, step = torch.linalg.solve_triangular(root, identity, upper=False), matrix - inner
    gauge = -torch.linalg.eigvalsh(whitener @ step.detach().nan_to_num() @ whitener.mT)[..., :1, None]
    return inner + step / gauge.clamp(min=1 / (1 - share))


def _outsider(structure: Structure) -> Array:
    """Return a Cholesky factor that breaks the structure as plainly as one correlation can, to mark dead ends."""
    room_below, room_above = np.tril(structure.limits[0] + 1, -1), np.tril(1 - structure.limits[1], -1)
    room = np.maximum(np.maximum(room_below, room_above), np.tril(structure.tied))
    i, j = np.unravel_index(room.argmax(), room.shape)
    if not room[i, j]:  # nothing is restricted, so there are no dead ends: match no factor
        return np.zeros_like(room)
    # In a tie, any value but the other members' zero will do.
    value = -1 + room[i, j] / 2 if room_below[i, j] >= room_above[i, j] else 1 - room[i, j] / 2
    value = np.clip(value, -1 + 1e-12, 1 - 1e-12)
    factor = np.eye(structure.dim)
    factor[i, j], factor[i, i] = value, np.sqrt(1 - value**2)
    return factor


@memoise
def tensors_of(structure: Structure) -> StructureTensors:
    return StructureTensors(structure)
