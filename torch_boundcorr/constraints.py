"""Constraints for correlation matrices with bounded, known and tied entries, and for their Cholesky factors."""

import weakref
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from . import kernels
from .structure import Entries, Groups, Names, Structure, StructureTensors, read_structure, tensors_of
from .support.dtypes import narrowed, rounding_of, tolerance, widened
from .support.formats import FORMAT, require_known_format
from .support.internals import is_readable
from .support.memo import memoise_by_value
from .support.messages import abridged, entry_name, warn
from .support.warning_classes import DataWarning
from .tables.files import snapshot

__all__ = [
    "BoundedCorrCholesky",
    "BoundedCorrMatrix",
    "StructuredConstraint",
    "bounded_corr_cholesky",
    "bounded_corr_matrix",
    "free_correlations",
    "require_constraint",
    "structured_part",
]

_Kind = TypeVar("_Kind", bound="StructuredConstraint")
# `transforms.registry` registers the maps of each constraint.
_METHODS = ("auto", "sequential", "entropic", "guarded", "radial")


class StructuredConstraint(Constraint):
    """A constraint holds a structure and the method that `biject_to` uses for it. It is immutable, and equal by value.

    Pickles name the two subclasses, so their names and this module's are part of the stored format.
    """

    event_dim = 2
    _factory_name: str
    _description: str
    _structure: Structure
    _tensors: StructureTensors
    _method: str

    def __init__(self, structure: Structure, method: str) -> None:
        if not isinstance(method, str) or method not in _METHODS:
            raise ValueError(f"method must be one of {_METHODS}, but is {method!r}")
        vars(self).update(_structure=structure, _method=method, _tensors=tensors_of(structure))

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self._structure.dim

    @property
    def num_free(self) -> int:
        """The number of free correlations. A tie counts once."""
        return self._structure.num_free

    @property
    def method(self) -> str:
        return self._method

    @property
    def names(self) -> tuple[str, ...] | None:
        """The variables' names, if they have any."""
        return self._structure.names

    @property
    def free_pairs(self) -> list[tuple[int, int]]:
        """The entry (i, j) of each free correlation, in order. A tie stands at its first member."""
        rows, columns = self._structure.first_entries
        return list(zip(rows.tolist(), columns.tolist(), strict=True))

    @property
    def lower(self) -> Tensor:
        """Each entry's lower bound, as a float64 matrix. A known entry's is its value, and the diagonal is 1."""
        return self._tensors.least.clone()

    @property
    def upper(self) -> Tensor:
        """Each entry's upper bound, as a float64 matrix. A known entry's is its value, and the diagonal is 1."""
        return self._tensors.most.clone()

    @property
    def fixed(self) -> Tensor:
        """The known values, as a float64 matrix with NaN where free and 1 on the diagonal."""
        return torch.from_numpy(np.where(self._structure.slot == self.num_free, self._structure.base, np.nan))

    @property
    def groups(self) -> Tensor:
        """The ties, as an integer matrix that numbers them from 1 and has 0 elsewhere."""
        is_tie = self._structure.counts > 1
        return torch.from_numpy(self._structure.spread(is_tie.cumsum() * is_tie).astype(np.int64))

    def check(self, value: Tensor) -> Tensor:
        """Return whether each matrix in a batch meets the constraint, up to the rounding that it has been through."""
        value = self._as_tensor(value)
        self._require_shape(value.shape)
        return self._contains(widened(value.detach()), rounding_of(value, self.dim)).to(value.device)

    def _as_tensor(self, value: Any) -> Tensor:
        """Convert a value to a tensor. A frame that is labelled by the variables' names is put in their order."""
        if isinstance(value, Tensor):
            return value
        if self.names is not None and hasattr(value, "reindex") and hasattr(value, "columns"):
            axes = [axis for axis in ("index", "columns") if set(getattr(value, axis)) == set(self.names)]
            value = value.reindex(**dict.fromkeys(axes, self.names))
        return torch.from_numpy(np.array(value))

    def _plainly_holds(self, value: Tensor) -> bool:
        """Run a cheap test that all of a batch passes `check`.

        A result of False means only that `check` must decide.
        """
        return False

    def _contains(self, value: Tensor, slack: Tensor | float) -> Tensor:
        raise NotImplementedError

    def _correlations(self, value: Tensor) -> Tensor:
        """Return the correlation matrices that ``value`` stands for."""
        return value

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if not torch.jit.is_tracing() and tuple(shape[-2:]) != (self.dim, self.dim):
            raise ValueError(f"expected shape (..., {self.dim}, {self.dim}), but got {tuple(shape)}")

    def _require_kind(self, value: Tensor) -> None:
        """Refuse a correlation matrix in place of its factor, or the reverse, wherever the values can be read."""
        if not (value.is_cpu and is_readable(value)):
            return
        value = value.detach()
        above, below = (part.abs().flatten(-2).sum(-1) > 1e-6 for part in (value.triu(1), value.tril(-1)))
        is_factor = isinstance(self, BoundedCorrCholesky)
        if (above if is_factor else below & ~above).any():
            found, remedy = (
                ("is not lower triangular", "torch.linalg.cholesky(value), or use bounded_corr_matrix")
                if is_factor
                else ("is lower triangular", "value @ value.mT, or use bounded_corr_cholesky")
            )
            raise ValueError(f"expected {self._description}, but the value {found}. Pass {remedy}")

    def _violation(self, value: Tensor) -> str:
        """Describe why the first matrix that fails `check` does so."""
        failing = value.detach()[~self.check(value)][0].cpu()
        matrix = self._correlations(widened(failing))
        broken = ~self._tensors.within(matrix, rounding_of(failing, self.dim))
        if matrix.isfinite().all() and not broken.diagonal().any():
            for i, j in broken.tril().nonzero().tolist():
                demand = self._structure.restriction(i, j) or "in (-1, 1)"
                return f"correlation {entry_name(i, j, self.names)} is {matrix[i, j]:.6g}, where it should be {demand}"
        return f"it is not {self._description}"

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"cannot set or delete {name!r}: a constraint is immutable")

    __delattr__ = __setattr__

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and (self._structure, self._method) == (other._structure, other._method)

    def __hash__(self) -> int:
        return hash((self._structure, self._method))

    def __repr__(self) -> str:
        arguments = self._structure.arguments(by_name=True)
        if self._method != "auto":
            arguments["method"] = self._method
        if self.names is not None:
            arguments["names"] = list(self.names)
        listed = "".join(f", {name}={abridged(value)}" for name, value in arguments.items())
        return f"{self._factory_name}({self.dim}{listed})"

    def __getstate__(self) -> dict[str, Any]:
        structure = {"dim": self.dim, "names": self.names, **self._structure.arguments()}
        return {"format": FORMAT, "structure": structure, "method": self._method}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state)
        StructuredConstraint.__init__(self, read_structure(**state["structure"]), state["method"])

    def __deepcopy__(self: _Kind, memo: dict[int, Any]) -> _Kind:
        return self


class BoundedCorrCholesky(StructuredConstraint):
    """The constraint that `bounded_corr_cholesky` returns."""

    _factory_name = "bounded_corr_cholesky"
    _description = "the Cholesky factor of a correlation matrix"

    def _correlations(self, value: Tensor) -> Tensor:
        return value @ value.mT

    def _plainly_holds(self, value: Tensor) -> bool:
        if torch.jit.is_tracing() or not kernels.can_serve(value) or value.shape[-2:] != (self.dim, self.dim):
            return False
        from .kernels.membership import all_inside

        return all_inside(value, self._tensors, tolerance(value.dtype, self.dim))

    def _contains(self, value: Tensor, slack: Tensor | float) -> Tensor:
        meets = self._tensors.on(value.device).within(value @ value.mT, slack) & (value.triu(1) == 0)
        return meets.flatten(-2).all(-1) & (value.diagonal(dim1=-2, dim2=-1) > 0).all(-1)


class BoundedCorrMatrix(StructuredConstraint):
    """The constraint that `bounded_corr_matrix` returns."""

    _factory_name = "bounded_corr_matrix"
    _description = "a symmetric, positive-definite matrix with a unit diagonal"

    def _contains(self, value: Tensor, slack: Tensor | float) -> Tensor:
        meets = self._tensors.on(value.device).within(value, slack) & ((value - value.mT).abs() <= slack)
        return meets.all(-1).all(-1) & (torch.linalg.cholesky_ex(value).info == 0)


def structured_part(support: Any) -> StructuredConstraint | None:
    """Return our constraint that a support is or wraps, as under ``to_event``, or None if there is none."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support if isinstance(support, StructuredConstraint) else None


def require_constraint(constraint: Any, kind: type[_Kind]) -> _Kind:
    """Return the constraint itself, a prior's support or a posterior's constraint. Refuse anything else."""
    if isinstance(getattr(constraint, "constraint", None), StructuredConstraint):
        constraint = constraint.constraint
    if isinstance(constraint, Distribution):
        while not isinstance(constraint.support, StructuredConstraint) and hasattr(constraint, "base_dist"):
            constraint = constraint.base_dist  # to_event wraps the support
        constraint = constraint.support
    if not isinstance(constraint, kind):
        factory = getattr(kind, "_factory_name", "bounded_corr_cholesky or bounded_corr_matrix")
        raise TypeError(f"expected a constraint from {factory}, or a prior with one, but got {abridged(constraint)}")
    return constraint


# Equal constraints are one object, however they were spelled, because Pyro's mixtures compare supports by identity.
_shared: "weakref.WeakValueDictionary[Any, Any]" = weakref.WeakValueDictionary()


@memoise_by_value
def _read(kind: type[_Kind], method: str, *arguments: Any) -> tuple[_Kind, list[str]]:
    warnings: list[str] = []
    constraint = kind(read_structure(*arguments, warnings=warnings), method)  # type: ignore[misc]
    return _shared.setdefault((kind, constraint._structure, method, constraint.names), constraint), warnings


def _build(kind: type[_Kind], method: str, dim: int, names: Names, **tables: Any) -> _Kind:
    constraint, warnings = _read(kind, method, dim, *(snapshot(*item) for item in tables.items()), names)
    for message in warnings:
        warn(message, DataWarning)
    return constraint


def bounded_corr_cholesky(
    dim: int,
    lower: Entries = -1.0,
    upper: Entries = 1.0,
    *,
    fixed: Entries = None,
    groups: Groups = None,
    method: str = "auto",
    names: Names = None,
) -> BoundedCorrCholesky:
    """Return the constraint on Cholesky factors L whose matrix C = L Lᵀ has bounded, known and tied entries.

    Args:
        dim: The number of variables, at most 500.
        lower: Lower bounds: a scalar, a matrix, a vector over the strict lower triangle by rows, or
            ``{(i, j): value}``. Indices start at 0. Or any ordinary table, or the path of a CSV, TSV or xlsx file.
        upper: Upper bounds, in the same forms.
        fixed: Known correlations: ``{(i, j): value}``, or a table that is blank where free.
        groups: Equal correlations: lists of pairs, or a table whose equal labels tie. 0 or a blank is no tie.
        method: The map that ``biject_to`` gives: "sequential", "entropic", "guarded", "radial", or "auto" for
            the sequential map where it has no dead end and the entropic map otherwise. The manual's page on the
            maps says which to choose.
        names: The variables' names, in the order of the data's columns. Pairs may then use them, and
            labelled tables are aligned to them.

    Raises:
        ValueError: If an argument is malformed, or contradicts another.
        InfeasibleStructureError: If no positive-definite matrix fits.

    Example:
        >>> constraint = bounded_corr_cholesky(3, lower=0.0, fixed={(2, 0): 0.5})
        >>> constraint.num_free
        2
        >>> factor = torch.distributions.biject_to(constraint)(torch.tensor([3.0, -1.0]))
        >>> constraint.check(factor)
        tensor(True)
    """
    return _build(BoundedCorrCholesky, method, dim, names, lower=lower, upper=upper, fixed=fixed, groups=groups)


def bounded_corr_matrix(
    dim: int,
    lower: Entries = -1.0,
    upper: Entries = 1.0,
    *,
    fixed: Entries = None,
    groups: Groups = None,
    method: str = "auto",
    names: Names = None,
) -> BoundedCorrMatrix:
    """Return the constraint on the correlation matrices themselves, for the arguments of `bounded_corr_cholesky`.

    Its maps report log|det ∂c/∂x|, where c are the free correlations.

    Example:
        >>> bounded_corr_matrix(2, lower=0.0).check(torch.tensor([[1.0, -0.5], [-0.5, 1.0]]))
        tensor(False)
    """
    return _build(BoundedCorrMatrix, method, dim, names, lower=lower, upper=upper, fixed=fixed, groups=groups)


def free_correlations(value: Tensor, constraint: StructuredConstraint) -> Tensor:
    """Return the free correlations of a batch of factors (or matrices), in the order of ``constraint.free_pairs``.

    A ``scale_tril`` may stand for a factor, and a covariance matrix for a correlation matrix.

    Example:
        >>> factor = torch.linalg.cholesky(torch.tensor([[1.0, 0.2, 0.5], [0.2, 1.0, 0.4], [0.5, 0.4, 1.0]]))
        >>> free_correlations(factor, bounded_corr_cholesky(3, fixed={(2, 0): 0.5}))
        tensor([0.2000, 0.4000])
    """
    constraint = require_constraint(constraint, StructuredConstraint)
    value = constraint._as_tensor(value)
    constraint._require_shape(value.shape)
    constraint._require_kind(value)
    matrix = constraint._correlations(widened(value))
    variances = matrix.diagonal(dim1=-2, dim2=-1)
    slack = tolerance(torch.float32 if value.dtype == torch.float64 else value.dtype, constraint.dim)
    is_scaled = ((variances - 1).abs() > slack).any(-1, keepdim=True)
    sds = torch.where(is_scaled, variances, 1.0).sqrt()
    correlations = matrix / (sds[..., None] * sds[..., None, :])
    return narrowed(constraint._tensors.on(matrix.device).mean(correlations), value)
