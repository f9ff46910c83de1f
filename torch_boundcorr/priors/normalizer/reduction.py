"""Factor out of the normalising constant Z whatever has a closed form, and leave the smallest structures without one.

Three rules apply until none does:

- Variables that known zeros split into sets give a product over the sets.
- Signs on the edges of a forest each halve Z, because turning variables round keeps det C.
- A variable whose correlations are each unrestricted or known can be integrated out, if the variables K that it has
  known values with are all known among themselves. With C′ the other variables' matrix, k free correlations, and
  s the variance that K leaves unexplained, the integral is

      det(C′)^(η − ½) · det(C_K)^(−½) · s^(η − 1 + k/2) · π^(k/2)·Γ(η)/Γ(η + k/2)
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...structure import Structure
from ...support.dtypes import Array
from ...support.solvers import connected_components

__all__ = ["Reduction", "reduce"]


@dataclass
class Reduction:
    """log Z(η) = constant + slope·η + Σ [log Γ(η + a) − log Γ(η + b)] + Σ log Z_part(η + shift)."""

    constant: float = 0.0
    slope: float = 0.0
    #: The pairs (a, b) in the formula above.
    gammas: list[tuple[float, float]] = field(default_factory=list)
    #: The pairs (part, shift) in the formula above.
    parts: list[tuple[Structure, float]] = field(default_factory=list)

    def add_power(self, log_base: float, offset: float) -> None:
        """Multiply Z by base^(η + offset)."""
        self.slope += log_base
        self.constant += offset * log_base


def reduce(structure: Structure) -> Reduction:
    result, pending = Reduction(), [(replace(structure, names=None), 0.0)]
    while pending:
        part, shift = pending.pop()
        if not part.num_free:
            result.add_power(np.linalg.slogdet(part.base)[1], shift - 1)
        elif len(sets := _connected(part, (part.slot < part.num_free) | (part.base != 0))) > 1:
            pending += [(_among(part, variables), shift) for variables in sets]
        elif (is_sign := _free_signs(part)).any():
            result.constant -= is_sign.sum() * math.log(2)
            lower, upper = np.where(is_sign, -1.0, part.lower), np.where(is_sign, 1.0, part.upper)
            pending.append((replace(part, lower=lower, upper=upper), shift))
        elif (smaller := _integrate_rows(part, shift, result))[0].dim < part.dim:
            pending.append(smaller)
        else:
            result.parts.append((part, shift))
    return result


def _among(structure: Structure, variables: Array) -> Structure:
    """Return the structure of some variables. No tie may reach outside them."""
    cells = np.ix_(variables, variables)
    kept, slot = np.unique(structure.slot[cells], return_inverse=True)
    lower, upper = structure.lower[kept[:-1]], structure.upper[kept[:-1]]
    return Structure(slot.reshape(len(variables), -1), structure.base[cells], lower, upper)


def _connected(structure: Structure, is_linked: Array) -> list[Array]:
    """Return the sets of variables that these links and the ties join."""
    (i, j), (k, n) = np.nonzero(is_linked), np.nonzero(structure.tied)
    least = connected_components(
        structure.dim, np.append(i, k), np.append(j, structure.first_entries[0][structure.slot[k, n]])
    )
    return [np.flatnonzero(least == variable) for variable in np.unique(least)]


def _free_signs(structure: Structure) -> Array:
    """Return the correlations that are bound to one sign, if each of them can be turned round alone."""
    lower, upper = structure.lower, structure.upper
    is_sign = (structure.counts == 1) & (upper - lower == 1) & (lower * upper == 0)
    pinned = (structure.spread(~is_sign * (lower + upper)) + structure.base != 0) | structure.tied
    joins = len(_connected(structure, pinned)) - len(_connected(structure, pinned | (structure.spread(is_sign) > 0)))
    return is_sign & (joins == is_sign.sum())


def _integrate_rows(structure: Structure, shift: float, result: Reduction) -> tuple[Structure, float]:
    is_kept, is_fixed = np.ones(structure.dim, dtype=bool), structure.slot == structure.num_free
    for variable in range(structure.dim):
        if (structure.restricted[variable] & ~structure.known[variable]).any() or is_kept.sum() == 1:
            continue
        given = np.flatnonzero(structure.known[variable] & is_kept)
        if not is_fixed[np.ix_(given, given)].all():
            continue
        is_kept[variable] = False
        half = (is_kept.sum() - len(given)) / 2
        factor = np.linalg.cholesky(structure.base[np.ix_(*[np.append(given, variable)] * 2)])
        result.add_power(2 * math.log(factor[-1, -1]), shift - 1 + half)
        if half:
            result.constant += half * math.log(math.pi) - np.log(factor.diagonal()[:-1]).sum()
            result.gammas.append((shift, shift + half))
            shift += 0.5
    return _among(structure, np.flatnonzero(is_kept)), shift
