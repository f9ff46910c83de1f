"""Z(η) = ∫ det C(c)^(η − 1) dc, over a structure's free correlations."""

import math
import numbers
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...constraints import StructuredConstraint, require_constraint
from ...structure import Constants, Structure
from ...support.memo import memoise
from ...support.messages import warn
from .parts import DEFAULT_TOLERANCE, OUT_OF_BUDGET, Ladder, part_for
from .reduction import reduce

__all__ = ["Normalizer", "log_normalizer", "normalizer_of"]

_MAX_ESTIMATED_DIM = 32
_MAX_NUMBER = 1e6


class Normalizer(Constants):
    """The log normalising constant of one structure, as a function of the concentration η.

    Attributes:
        threshold: The prior is known to be proper for each η above this.
        least: The least η that is served.
        most: The greatest, when it is a tensor.
        strays: How often inference has lately left that range. It serves a warning alone.
    """

    strays = 0.0

    def __init__(self, structure: Structure) -> None:
        reduction = reduce(structure)
        self.constant, self.slope = float(reduction.constant), float(reduction.slope)
        self.parts = {(part_for(part), shift): count for (part, shift), count in Counter(reduction.parts).items()}
        powers = Counter(first for first, _ in reduction.gammas)
        powers.subtract(second for _, second in reduction.gammas)
        self.offsets, self.powers = (self.tensor(np.array(list(side), float)) for side in (powers, powers.values()))
        self.threshold = max([0.0, *(part.threshold - shift for part, shift in self.parts)])
        self.least = max([0.0, *(part.least - shift for part, shift in self.parts)])
        self.most = min([math.inf, *(part.most for part, _ in self.parts)])

    def fault(self, concentration: float, most: float) -> str | None:
        """Return the reason why log Z cannot be found at this η, or None if it can."""
        if not 0 < concentration < math.inf:
            return f"concentration must be positive and finite, but is {concentration}"
        if concentration <= self.threshold:
            return self.impropriety(concentration) + ", so it cannot be normalised"
        if not self.least <= concentration <= most:
            return (
                f"concentration is {concentration:.6g}, outside the range from {self.least:.3g} to {most:g} "
                "in which this structure's normalising constant can be found"
            )
        return None

    def impropriety(self, concentration: float) -> str:
        return (
            f"with these ties and a concentration of {concentration:.6g}, the prior may be improper: "
            f"it is known to be proper only above {self.threshold:.4g}"
        )

    def require(self, concentration: float) -> None:
        size = max((part.structure.dim for part, _ in self.parts if isinstance(part, Ladder)), default=0)
        if size > _MAX_ESTIMATED_DIM:
            raise ValueError(
                f"the normalising constant has no closed form on {size} of these variables, "
                f"and can be estimated for at most {_MAX_ESTIMATED_DIM}"
            )
        if fault := self.fault(concentration, _MAX_NUMBER if self.parts else math.inf):
            raise ValueError(fault)

    def at(self, concentration: float, tolerance: float = DEFAULT_TOLERANCE) -> tuple[float, float]:
        """Return log Z and its standard error."""
        self.require(concentration)
        gammas = zip(self.offsets.tolist(), self.powers.tolist(), strict=True)
        value = self.constant + self.slope * concentration
        value += math.fsum(power * math.lgamma(concentration + offset) for offset, power in gammas)
        # Copies of a part share one estimate, so their errors add.
        spread = math.hypot(*(count for (part, _), count in self.parts.items() if isinstance(part, Ladder)))
        error = 0.0
        for (part, shift), count in self.parts.items():
            own, own_error = part.at(concentration + shift, tolerance / max(spread, 1))
            value, error = value + count * own, math.hypot(error, count * own_error)
        if error > tolerance:
            warn(f"{OUT_OF_BUDGET} {error:.2g}, above {tolerance:g}")
        return value, error

    def __call__(self, concentration: Tensor) -> Tensor:
        """Return log Z, differentiably, for a float64 η within the range."""
        terms = [self.constant + self.slope * concentration] if self.constant or self.slope or not self.parts else []
        if len(self.offsets):
            own = self.on(concentration.device)
            terms.append(((concentration[..., None] + own.offsets).lgamma() * own.powers).sum(-1))
        for (part, shift), count in self.parts.items():
            term = part(concentration + shift if shift else concentration)
            terms.append(term if count == 1 else count * term)
        return sum(terms[1:], terms[0])


@memoise
def normalizer_of(structure: Structure) -> Normalizer:
    return Normalizer(structure)


def log_normalizer(constraint: Any, concentration: Any = 1.0, *, tolerance: float = 0.03) -> tuple[Any, Any]:
    """Return log ∫ det(C)^(η − 1) dc over the free correlations c, and its standard error.

    The error is 0 where there is a closed form. Otherwise the value is estimated, for up to 32 variables and η from
    0.2 to 1e6. An estimate is repeatable and cached, and leaves torch's and NumPy's random states alone.

    Args:
        constraint: A constraint, or a prior, whose own concentration plays no part.
        concentration: η. A number gives two floats, and a batch two float64 tensors. No gradient flows.
        tolerance: Drawing stops when the standard error is below this, or with a warning when the budget ends.

    Example:
        >>> import torch_boundcorr as bc
        >>> value, error = log_normalizer(bc.bounded_corr_matrix(3))
        >>> round(math.exp(value) / math.pi**2, 6), error
        (0.5, 0.0)
    """
    structure = require_constraint(constraint, StructuredConstraint)._structure
    if not (isinstance(tolerance, numbers.Real) and 0 < float(tolerance) < math.inf):
        raise ValueError(f"tolerance must be a positive number, but is {tolerance!r}")
    values = torch.as_tensor(concentration, dtype=torch.float64)
    if values.requires_grad:
        raise ValueError("concentration requires grad, but log_normalizer has no gradient: use normalized=True")
    results = [normalizer_of(structure).at(value, float(tolerance)) for value in values.flatten().tolist()]
    if not values.dim():
        return results[0]
    value, error = values.new_tensor(results).reshape(*values.shape, 2).unbind(-1)
    return value, error
