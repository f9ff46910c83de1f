"""The LKJ distribution, restricted to a structure."""

import math
import numbers
import weakref
from functools import lru_cache
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor
from torch.distributions import constraints

from .constraints import StructuredConstraint, bounded_corr_cholesky, bounded_corr_matrix
from .formats import FORMAT, require_known_format
from .precision import narrowed, result_dtype
from .sampling import sample_factors
from .sites import as_site_support, origin
from .structure import Entries, Groups, Names
from .tracing import making_constants, opaque
from .transforms.matrix import factorise, to_matrix

__all__ = ["BoundedLKJ", "BoundedLKJCholesky"]


class _RestrictedLKJ(TorchDistribution):
    """What the laws on factors and on matrices share. Pickles name the subclasses and this module."""

    arg_constraints = {"concentration": constraints.positive}
    _constraint_factory: Any
    #: The handler that was tracing the model when this was built, if there was one. See `sites`.
    _run: Any = None
    #: A density on factors carries the Jacobian of L → C, which has L[j,j] once for each entry below it.
    _is_on_factors: bool

    def __init__(
        self,
        dim: int,
        concentration: Tensor | float = 1.0,
        lower: Entries = -1.0,
        upper: Entries = 1.0,
        *,
        fixed: Entries = None,
        groups: Groups = None,
        method: str = "auto",
        names: Names = None,
        validate_args: bool | None = None,
    ) -> None:
        support = self._constraint_factory(dim, lower, upper, fixed=fixed, groups=groups, method=method, names=names)
        run = next((handler for handler in reversed(_PYRO_STACK) if isinstance(handler, TraceMessenger)), None)
        if run is not None:
            support, self._run = as_site_support(support), weakref.ref(run)
        self._set_up(support, concentration, validate_args)

    def _set_up(self, support: StructuredConstraint, concentration: Any, validate_args: bool | None) -> None:
        self._support = support
        #: A concentration given as a number, kept exact for values of any dtype and on any device.
        self._number = float(concentration) if isinstance(concentration, numbers.Real) else None
        if self._number is not None and not 0 < self._number < math.inf:
            raise ValueError(f"concentration must be positive and finite, but is {concentration}")
        concentration = torch.as_tensor(concentration if self._number is None else self._number)
        if concentration.requires_grad and support._structure.is_restricted:
            raise ValueError(
                f"concentration requires grad ({concentration.detach()}), but it cannot be learned or be a latent "
                "variable when any correlation is bounded, known or tied. log_prob lacks the restriction's "
                "normalising constant, which depends on concentration, so its posterior would be silently wrong"
            )
        if not concentration.is_floating_point():
            concentration = concentration.to(torch.get_default_dtype())
        self.concentration = concentration
        event_shape = torch.Size((support.dim, support.dim))
        super().__init__(concentration.shape, event_shape, validate_args)

    @property
    def dim(self) -> int:
        return self._support.dim

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> StructuredConstraint:
        return self._support

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        new: Any = object.__new__(type(self)) if _instance is None else _instance
        vars(new).update(vars(self), _batch_shape=torch.Size(batch_shape))
        new.concentration = self.concentration.expand(batch_shape)
        return new

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws from the restricted law: exact where rejection is cheap, and by one Markov chain each otherwise."""
        concentration = self.concentration.detach().expand(torch.Size(sample_shape) + self.batch_shape)
        return _Draw.apply(self._draw, concentration)

    def _draw(self, concentration: Tensor) -> tuple[Tensor]:
        factors = sample_factors(self._support._structure, concentration)
        return (narrowed(self._from_factor(factors, result_dtype(concentration)), concentration),)

    def log_prob(self, value: Tensor) -> Tensor:
        """The unrestricted LKJ log density, which lacks the restriction's normalising constant.

        A value outside the support raises an error if validation is on, and gets −inf if it is off.
        """
        made_for = origin(value) if self._run else None
        if made_for == self._support._structure:
            # The map has vouched for it, and flags a dead end itself, with a log-det of −inf.
            return self._log_density(value)
        # Pyro scores sites after the run. During it, the model may score any value under any prior it likes.
        if made_for is not None and self._run() not in _PYRO_STACK:
            raise ValueError(
                f"this site's support is now {self._support}, but inference began with another. Bounds, known "
                "values and ties cannot depend on a latent variable or change between runs of a model: Pyro "
                "reads a site's support only once, so the posterior would be silently wrong"
            )
        inside = self._support.check(value)
        if self._validate_args and not inside.all():
            raise ValueError(f"the value is outside the support {self._support}: {self._support._violation(value)}")
        return self._log_density(value).masked_fill(~inside, -math.inf)

    def _log_density(self, value: Tensor) -> Tensor:
        """Σ exponent_i·log L[i,i] − log normaliser. det C alone gives each exponent 2(η − 1)."""
        log_diagonal = self._log_diagonal(value)
        dim, dtype = self.dim, log_diagonal.dtype
        last = 0.0 if self._number is None else 2 * (self._number - 1)
        first = last + (dim - 1) * self._is_on_factors
        log_density = log_diagonal @ torch.linspace(first, last, dim, dtype=dtype, device=value.device)
        if self._number is not None:
            log_density = log_density - _constant(dim, self._number)
            return log_density + log_density.new_zeros(self.batch_shape) if self.batch_shape else log_density
        concentration = self.concentration.to(torch.promote_types(self.concentration.dtype, dtype))
        return log_density + 2 * (concentration - 1) * log_diagonal.sum(-1) - _log_normaliser(dim, concentration)

    def _from_factor(self, factor: Tensor, dtype: torch.dtype) -> Tensor:
        raise NotImplementedError

    def _log_diagonal(self, value: Tensor) -> Tensor:
        """log L[i,i]."""
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = self.concentration if self._number is None else self._number
        return f"{type(self).__name__}(concentration={shown}, support={self._support})"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "support": self._support,
            "concentration": self.concentration,
            "number": self._number,
            "validate_args": vars(self).get("_validate_args"),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state)
        self._set_up(state["support"], state["concentration"], state["validate_args"])
        self._number = state["number"]


class BoundedLKJCholesky(_RestrictedLKJ):
    """Cholesky factors of correlation matrices C with density det(C)^(η − 1), restricted to a structure.

    It is LKJ(η), conditioned on the bounds, known values and ties. ``log_prob`` is that of the unrestricted LKJ,
    so it lacks the restriction's normalising constant. That constant depends on η and on the structure. Neither
    can therefore be learned, and log densities under different ones cannot be compared.

    Args:
        dim: The number of variables.
        concentration: η, a positive number or a batch of them. Larger values favour weaker correlations.
        lower, upper, fixed, groups, method, names: See `bounded_corr_cholesky`.
        validate_args: Whether ``log_prob`` raises an error for a value outside the support.

    Example:
        >>> prior = BoundedLKJCholesky(4, 2.0, lower=0.0, fixed={(3, 0): 0.0})
        >>> prior.support.check(prior.sample((2,)))
        tensor([True, True])
    """

    _constraint_factory = staticmethod(bounded_corr_cholesky)
    _is_on_factors = True

    def _from_factor(self, factor: Tensor, dtype: torch.dtype) -> Tensor:
        return factor

    def _log_diagonal(self, value: Tensor) -> Tensor:
        return value.diagonal(dim1=-2, dim2=-1).log()


class BoundedLKJ(_RestrictedLKJ):
    """The law of `BoundedLKJCholesky`, on the correlation matrices themselves. It takes the same arguments."""

    _constraint_factory = staticmethod(bounded_corr_matrix)
    _is_on_factors = False

    def _from_factor(self, factor: Tensor, dtype: torch.dtype) -> Tensor:
        return to_matrix(factor, self._support, dtype)

    def _log_diagonal(self, value: Tensor) -> Tensor:
        return narrowed(factorise(value).diagonal(dim1=-2, dim2=-1).log(), value)


class _Draw(torch.autograd.Function):
    """Makes ``torch.jit.trace`` draw afresh on each run, where it would freeze NumPy's output as a constant."""

    @staticmethod
    def forward(ctx: Any, draw: Any, concentration: Tensor) -> Tensor:
        return opaque(draw, concentration)[0]


def _log_normaliser(dim: int, concentration: Tensor) -> Tensor:
    """log ∫ det(C)^(η − 1) dC over all correlation matrices (Lewandowski, Kurowicka and Joe, 2009)."""
    k = torch.arange(1, dim, dtype=concentration.dtype, device=concentration.device)
    shape = concentration[..., None] + (dim - 1) / 2
    return (k / 2 * math.log(math.pi) + torch.lgamma(shape - k / 2) - torch.lgamma(shape)).sum(-1)


@lru_cache(maxsize=128)
def _constant(dim: int, concentration: float) -> float:
    with making_constants():
        return _log_normaliser(dim, torch.tensor(concentration, dtype=torch.float64, device="cpu")).item()
