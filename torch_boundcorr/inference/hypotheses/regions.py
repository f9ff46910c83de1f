"""The set of correlation matrices that a hypothesis allows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...structure import InfeasibleStructureError, Structure, find_centre, read_structure
from ...support.ascent import ascend
from ...support.dtypes import Array
from ..inequalities import Inequalities, Side, are_contradictory, hold, side_of
from ..statements import Hypothesis

__all__ = ["Region", "outside", "region_of"]


@dataclass(frozen=True)
class Region:
    """A structure of known values and ties, and pairs (larger, smaller) of its free entries and of numbers."""

    equalities: Structure
    inequalities: Inequalities = ()

    @cached_property
    def orders(self) -> tuple[tuple[int, int, int, int], ...]:
        return tuple((*a, *b) for a, b in self.inequalities if isinstance(a, tuple) and isinstance(b, tuple))

    @cached_property
    def bounded(self) -> Structure:
        """Return the structure that also has the inequalities against numbers."""
        structure = self.equalities
        lower, upper = structure.lower.copy(), structure.upper.copy()
        for larger, smaller in self.inequalities:
            if not isinstance(smaller, tuple):
                lower[structure.slot[larger]] = max(lower[structure.slot[larger]], smaller + 0.0)
            elif not isinstance(larger, tuple):
                upper[structure.slot[smaller]] = min(upper[structure.slot[smaller]], larger + 0.0)
        return replace(structure, lower=lower, upper=upper)

    def holds(self, structure: Structure, free: Array) -> Array:
        """Return whether each draw of a structure's free correlations keeps the inequalities."""
        return hold(self.inequalities, structure, free)

    def is_feasible(self) -> bool:
        """Return whether a positive-definite matrix lies inside. The region must not be contradictory."""
        structure = self.bounded
        if (structure.lower >= structure.upper).any() or (abs(np.tril(structure.base, -1)) >= 1).any():
            return False
        try:
            point = find_centre(structure)
        except InfeasibleStructureError:
            return False
        if not self.orders:
            return True
        i, j, k, n = np.transpose(self.orders)
        larger, smaller, size = structure.slot[i, j], structure.slot[k, n], structure.num_free
        for margin in (1e-2, 1e-4, 1e-6):

            def fit(free: Array, margin: float = margin) -> tuple[float, Array]:
                """Return minus half the squares of how far each condition is from holding with this margin."""
                values, vectors = np.linalg.eigh(structure.matrix(free))
                rooms = values, free[larger] - free[smaller], free - structure.lower, structure.upper - free
                cone, order, low, high = lacks = [(1 - room / margin).clip(min=0) for room in rooms]
                slope = 2 * structure.counts * structure.mean((vectors * cone) @ vectors.T) + low - high
                slope += np.bincount(larger, order, size) - np.bincount(smaller, order, size)
                return -sum(lack @ lack for lack in lacks) / 2, slope / margin

            point, value, _ = ascend(fit, point, tolerance=1e-9, limit=1000)
            if value > -0.5:  # no condition lacks its whole margin
                return True
        return False


def region_of(hypothesis: Hypothesis, whole: Structure) -> Region:
    """Return the part of ``whole``, which has known values alone, that the hypothesis allows."""
    fixed, ties, text = list(whole.arguments().get("fixed", {}).items()), [], hypothesis.text
    relations = [(side_of(first), side_of(second), is_equality) for first, second, is_equality in hypothesis.relations]
    quoted = f"the hypothesis {text if len(text) < 200 else text[:200] + '...'!r}"
    unfit = InfeasibleStructureError(f"no positive-definite correlation matrix fits {quoted}")
    for first, second, is_equality in relations:
        entries = [side for side in (first, second) if isinstance(side, tuple)]
        if is_equality and len(entries) == 2:
            ties.append(entries)
        elif is_equality and entries:
            fixed.append((entries[0], second if entries[0] is first else first))
        elif is_equality and first != second:
            raise ValueError(f"{quoted} contradicts itself")
    if any(abs(value) >= 1 for _, value in fixed):
        raise unfit
    try:
        if len(dict(fixed)) < len(set(fixed)):
            raise ValueError
        structure = read_structure(whole.dim, fixed=dict(fixed), groups=ties)
    except ValueError:
        raise ValueError(f"{quoted} contradicts itself") from None

    def plain(side: Side) -> Side:
        """Simplify a side: a known entry becomes its number, and a tied one becomes the first of its tie."""
        if not isinstance(side, tuple):
            return float(side)
        if structure.known[side]:
            return float(structure.base[side])
        return tuple(int(axis[structure.slot[side]]) for axis in structure.first_entries)

    pairs = tuple(dict.fromkeys((plain(a), plain(b)) for a, b, is_equality in relations if not is_equality))
    if are_contradictory(pairs):
        raise ValueError(f"{quoted} contradicts itself")
    region = Region(structure, tuple(pair for pair in pairs if any(isinstance(side, tuple) for side in pair)))
    if not region.is_feasible():
        raise unfit
    return region


def outside(regions: list[Region], whole: Structure, limit: int) -> list[Region] | None:
    """Return what the regions leave of ``whole``, as disjoint pieces, or None if that takes more than ``limit`` of
    them.
    """
    pieces = [Region(whole)]
    for region in regions:
        cut, kept = [], region.inequalities
        for piece in pieces:
            for k, pair in enumerate(kept):
                part = Region(whole, tuple(dict.fromkeys((*piece.inequalities, *kept[:k], pair[::-1]))))
                if not are_contradictory(part.inequalities) and part.is_feasible():
                    cut.append(part)
                if len(cut) > limit:
                    return None
        pieces = cut
    return pieces
