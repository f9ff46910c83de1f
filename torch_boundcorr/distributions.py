"""The LKJ distribution, restricted to a structure."""

import array
import functools
import math
import numbers
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from .constraints import StructuredConstraint, bounded_corr_cholesky, bounded_corr_matrix
from .priors.argument_order import check_second_argument
from .priors.normalizer import normalizer_of
from .priors.normalizer.latent import log_normalizer_of_tensor
from .priors.sampling import sample_factors
from .site_checks import check_support, earlier_latents, watch_concentration
from .structure import Entries, Groups, Names, Structure
from .structure.symmetry import is_symmetric
from .support.dtypes import narrowed, result_dtype
from .support.fast_path import Live
from .support.formats import FORMAT, require_known_format
from .support.internals import is_readable, is_recorded, making_constants, outside_graphs
from .support.memo import memoise
from .support.messages import entry_name, warn
from .support.stand_ins import replaceable
from .support.warning_classes import ModelWarning
from .transforms.matrix import factorise, to_matrix

__all__ = ["BoundedLKJ", "BoundedLKJCholesky"]


def _checking_site(log_prob: Callable[..., Tensor]) -> Callable[..., Tensor]:
    @functools.wraps(log_prob)
    def checked(self: "_RestrictedLKJ", value: Tensor, *arguments: Any, **options: Any) -> Tensor:
        check_support(value, self._support, self._latents)
        return log_prob(self, value, *arguments, **options)

    return checked


class _RestrictedLKJ(TorchDistribution):
    """The base class of the laws on factors and on matrices. Pickles name the subclasses and this module."""

    arg_constraints = {"concentration": constraints.positive}
    _constraint_factory: Any
    #: The latent sites that came before this prior, if it was built inside a model.
    _latents: dict[str, Tensor] = {}
    #: If the concentration was given as a number, that number and its value after rounding to a tensor.
    _stated: tuple[float, float] | None
    #: A density on factors carries the Jacobian of L → C, which has L[j,j] once for each entry below it.
    _is_on_factors: bool

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "log_prob" in vars(cls):
            cls.log_prob = _checking_site(cls.log_prob)  # type: ignore[method-assign]

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        # Only here can a positional argument be told from a named one.
        if len(arguments) > 1 and cls.__init__ is _RestrictedLKJ.__init__:
            check_second_argument(options, *arguments)
        return super().__new__(cls)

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
        normalized: bool | None = None,
        validate_args: bool | None = None,
    ) -> None:
        support = self._constraint_factory(dim, lower, upper, fixed=fixed, groups=groups, method=method, names=names)
        self._set_up(support, concentration, normalized, validate_args)

    def _set_up(
        self, support: StructuredConstraint, concentration: Any, normalized: bool | None, validate_args: bool | None
    ) -> None:
        if normalized not in (None, False, True):
            raise ValueError(f"normalized must be True, False or None, but is {normalized!r}")
        self._support, self._batch_shape, self._normalized = support, torch.Size(), normalized
        #: Whether ``log_prob`` takes the restriction's own constant, in place of the unrestricted LKJ's.
        self._has_own_constant = bool(normalized) and support._structure.is_restricted
        self.concentration = concentration
        super().__init__(self._batch_shape, torch.Size((support.dim, support.dim)), validate_args)

    @property
    def concentration(self) -> Tensor:
        return self._concentration

    @concentration.setter
    def concentration(self, concentration: Tensor | float) -> None:
        number = float(concentration) if isinstance(concentration, numbers.Real) else None
        if number is not None and not 0 < number < math.inf:
            raise ValueError(f"concentration must be positive and finite, but is {concentration}")
        tensor = torch.as_tensor(concentration) if number is None else torch.tensor(number)
        if not tensor.is_floating_point():
            tensor = tensor.to(torch.get_default_dtype())
        self._require_constant(tensor)
        self._check_against_constant(tensor if number is None else number)
        self._latents = earlier_latents()
        if self._support._structure.is_restricted and self._normalized is None:
            watch_concentration(concentration, self._support, self._latents)
        if self._batch_shape:
            tensor = tensor.expand(torch.broadcast_shapes(tensor.shape, self._batch_shape))
        self._concentration, self._batch_shape = tensor, tensor.shape
        self._state(number)

    def _state(self, number: float | None) -> None:
        is_wide = self._concentration.dtype == torch.float64
        self._stated = None if number is None else (number, number if is_wide else array.array("f", [number])[0])

    @property
    def _number(self) -> float | None:
        """Return the exact number that was given as the concentration, or None if the tensor no longer holds it."""
        tensor = self._concentration
        if self._stated is None or tensor.requires_grad or torch.compiler.is_compiling() or tensor.is_meta:
            return None
        with nullcontext() if is_readable(tensor) else making_constants():
            is_held = (tensor == self._stated[1]).all() if tensor.dim() else tensor.item() == self._stated[1]
            return self._stated[0] if is_held else None

    def _require_constant(self, concentration: Tensor) -> None:
        if concentration.requires_grad and self._support._structure.is_restricted and not self._normalized:
            raise ValueError(
                f"concentration requires grad ({concentration.detach()}), but it cannot be learned or be a latent "
                "variable when any correlation is bounded, known or tied. log_prob lacks the restriction's "
                "normalising constant, which depends on concentration, so its posterior would be silently wrong. "
                "Pass normalized=True to include that constant"
            )

    def _check_against_constant(self, concentration: Tensor | float) -> None:
        """Refuse at once what cannot be normalised, and warn of a prior that may be improper."""
        structure = self._support._structure
        if self._has_own_constant:
            normalizer_of(structure).require(1.0 if isinstance(concentration, Tensor) else concentration)
        elif self._support._tensors.has_ties:
            if isinstance(concentration, Tensor):
                if not is_readable(concentration) or not concentration.numel():
                    return
                concentration = concentration.min().item()
            if 0 < concentration < 1 and concentration <= normalizer_of(structure).threshold:
                warn(normalizer_of(structure).impropriety(concentration), ModelWarning)

    @property
    def normalized(self) -> bool:
        """Return whether ``normalized=True`` was given."""
        return bool(self._normalized)

    @property
    def dim(self) -> int:
        return self._support.dim

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> StructuredConstraint:
        return self._support

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        new: Any = object.__new__(type(self)) if _instance is None else _instance
        vars(new).update(vars(self), _batch_shape=torch.Size(batch_shape))
        new._concentration = self.concentration.expand(batch_shape)
        return new

    @replaceable
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw from the restricted law: exactly where rejection is cheap, and otherwise by a Markov chain for each
        draw.
        """
        if is_recorded():
            raise RuntimeError("a draw cannot be recorded by make_fx or torch.export, which would make it a constant")
        concentration = self.concentration.detach().expand(torch.Size(sample_shape) + self.batch_shape)
        return Live.apply(self._draw, concentration)

    @outside_graphs
    def _draw(self, concentration: Tensor) -> Tensor:
        factors = sample_factors(self._support._structure, concentration)
        return narrowed(self._from_factor(factors, result_dtype(concentration)), concentration)

    @_checking_site
    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density. Without ``normalized=True`` it is the unrestricted LKJ's, which lacks a constant.

        A value outside the support raises an error if validation is on, and gets −inf if it is off.
        """
        if self._plainly_holds(value):
            return self._log_density(value)
        inside = self._support.check(value)
        if self._validate_args and not inside.all():
            self._require_dead_ends(value.detach()[~inside])
        return self._log_density(value).masked_fill(~inside, -math.inf)

    @replaceable
    def _plainly_holds(self, value: Tensor) -> bool:
        return self._support._plainly_holds(value)

    def _require_dead_ends(self, outside: Tensor) -> None:
        """Raise an error for a value outside the support, unless it marks a dead end, which a sampler just rejects."""
        mark = self._from_factor(self._support._tensors.outsider, result_dtype(outside)).float().to(outside.device)
        others = outside[(outside.float() != mark).flatten(-2).any(-1) | (not mark[0, 0])]
        if len(others):
            raise ValueError(f"the value is outside the support {self._support}: {self._support._violation(others)}")

    def _log_density(self, value: Tensor) -> Tensor:
        """Return Σ exponent_i·log L[i,i] − log normaliser. The power of det C contributes 2(η − 1) to each exponent."""
        log_diagonal = self._log_diagonal(value)
        structure, dim, dtype, number = self._support._structure, self.dim, log_diagonal.dtype, self._number
        last = 0.0 if number is None else 2 * (number - 1)
        first = last + (dim - 1) * self._is_on_factors
        exponents = torch.linspace(first, last, dim, dtype=dtype, device=value.device)
        # A matrix product is faster, but autocast would narrow any that is not in float64.
        log_density = log_diagonal @ exponents if dtype == torch.float64 else (log_diagonal * exponents).sum(-1)
        if number is not None:
            log_density = log_density - _constant(structure if self._has_own_constant else dim, number)
            return log_density + log_density.new_zeros(self.batch_shape) if self.batch_shape else log_density
        self._require_constant(self.concentration)
        concentration = self.concentration.to(torch.promote_types(self.concentration.dtype, dtype))
        log_density = log_density + 2 * (concentration - 1) * log_diagonal.sum(-1)
        if not self._has_own_constant:
            return log_density - _log_normaliser(dim, concentration)
        constant = log_normalizer_of_tensor(normalizer_of(structure), concentration, self._validate_args)
        return log_density - narrowed(constant, concentration)

    def _lacking_constant(self, concentration: float) -> float:
        """Return what ``log_prob`` lacks of a density that integrates to 1."""
        if self._has_own_constant:
            return 0.0
        return _constant(self.dim, concentration) - _constant(self._support._structure, concentration)

    def _from_factor(self, factor: Tensor, dtype: torch.dtype) -> Tensor:
        return factor if self._is_on_factors else to_matrix(factor, self._support, dtype)

    def _log_diagonal(self, value: Tensor) -> Tensor:
        """Return log L[i,i], for each i."""
        if not self._is_on_factors:
            return narrowed(factorise(value).diagonal(0, -2, -1).log(), value)
        diagonal = value.diagonal(0, -2, -1)
        return (diagonal if value.dtype == torch.float64 else diagonal.float()).log()

    def __repr__(self) -> str:
        shown = self.concentration if self._number is None else self._number
        flag = ", normalized=True" if self.normalized else ""
        return f"{type(self).__name__}(concentration={shown}, support={self._support}{flag})"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "support": self._support,
            "concentration": self.concentration,
            "number": self._number,
            "normalized": self._normalized,
            "validate_args": vars(self).get("_validate_args"),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state)
        self._set_up(state["support"], state["concentration"], state.get("normalized"), state["validate_args"])
        self._state(state["number"])


class BoundedLKJCholesky(_RestrictedLKJ):
    """Cholesky factors of correlation matrices C with density det(C)^(η − 1), restricted to a structure.

    It is LKJ(η), conditioned on the bounds, known values and ties. By default ``log_prob`` lacks the restriction's
    normalising constant, which a posterior for the matrix does not need.

    Args:
        dim: The number of variables.
        concentration: η, a positive number or a batch of them. Larger values favour weaker correlations.
        lower: As for `bounded_corr_cholesky`, and so are ``upper``, ``fixed``, ``groups``, ``method`` and ``names``.
        normalized: True to include that constant, as `log_normalizer` finds it. η may then be latent or learned,
            from 0.2 to 10,000 (with ties, from just under 1), and evidence can be compared across structures.
            An explicit False says that a tensor η is no latent, and silences the warning about it.
        validate_args: Whether ``log_prob`` raises an error for a value outside the support.

    Example:
        >>> prior = BoundedLKJCholesky(4, 2.0, lower=0.0, fixed={(3, 0): 0.0})
        >>> prior.support.check(prior.sample((2,)))
        tensor([True, True])
    """

    _constraint_factory = staticmethod(bounded_corr_cholesky)
    _is_on_factors = True


class BoundedLKJ(_RestrictedLKJ):
    """The law of `BoundedLKJCholesky`, on the correlation matrices themselves. It takes the same arguments.

    Example:
        >>> matrix = BoundedLKJ(3, 2.0, lower=0.0).sample()
        >>> matrix.diagonal(), bool((matrix > 0).all())
        (tensor([1., 1., 1.]), True)
    """

    _constraint_factory = staticmethod(bounded_corr_matrix)
    _is_on_factors = False

    @property
    def mean(self) -> Tensor:
        """The mean matrix, where symmetry makes that of every free correlation zero."""
        structure = self._support._structure
        symmetric = is_symmetric(structure)
        if not symmetric.all():
            i, j = self._support.free_pairs[symmetric.argmin()]
            # Pyro's init_to_mean takes this kind of error as the sign to start elsewhere.
            raise NotImplementedError(
                f"the mean of correlation {entry_name(i, j, self._support.names)} has no closed form under "
                f"{self._support}: estimate it, as with prior.sample((1000,)).mean(0)"
            )
        return narrowed(self._support._tensors.base.clone(), self.concentration).expand(self.shape())


def _log_normaliser(dim: int, concentration: Tensor) -> Tensor:
    """Return log ∫ det(C)^(η − 1) dC over all correlation matrices (Lewandowski, Kurowicka and Joe, 2009)."""
    k = torch.arange(1, dim, dtype=concentration.dtype, device=concentration.device)
    shape = concentration[..., None] + (dim - 1) / 2
    return (k / 2 * math.log(math.pi) + torch.lgamma(shape - k / 2) - torch.lgamma(shape)).sum(-1)


@memoise
def _constant(law: Structure | int, concentration: float) -> float:
    """Return the log normaliser of a structure, or that of the unrestricted law if ``law`` is a dim."""
    with making_constants():
        if isinstance(law, Structure):
            return normalizer_of(law).at(concentration)[0]
        return _log_normaliser(law, torch.tensor(concentration, dtype=torch.float64, device="cpu")).item()
