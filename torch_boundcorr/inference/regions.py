"""The set of correlation matrices that a hypothesis allows."""

from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from ..structure import InfeasibleStructureError, Structure, find_centre, read_structure
from ..support.dtypes import Array
from ..tables.variables import Variables
from .hypotheses import Correlation, Hypothesis, parse, split
from .whitening import ascend

__all__ = ["Region", "outside", "region_of", "share_that_keeps"]

#: An entry (i, j) below the diagonal, or a number.
Side = Any


@dataclass(frozen=True)
class Region:
    """A structure of known values and ties, and pairs (larger, smaller) of its free entries and of numbers."""

    equalities: Structure
    inequalities: tuple[tuple[Side, Side], ...] = ()

    @cached_property
    def orders(self) -> tuple[tuple[int, int, int, int], ...]:
        return tuple((*a, *b) for a, b in self.inequalities if isinstance(a, tuple) and isinstance(b, tuple))

    @cached_property
    def bounded(self) -> Structure:
        """The structure that also has the inequalities against numbers."""
        structure = self.equalities
        lower, upper = structure.lower.copy(), structure.upper.copy()
        for larger, smaller in self.inequalities:
            if not isinstance(smaller, tuple):
                lower[structure.slot[larger]] = max(lower[structure.slot[larger]], smaller + 0.0)
            elif not isinstance(larger, tuple):
                upper[structure.slot[smaller]] = min(upper[structure.slot[smaller]], larger + 0.0)
        return replace(structure, lower=lower, upper=upper)

    def holds(self, structure: Structure, free: Array) -> Array:
        """Whether each draw of a structure's free correlations keeps the inequalities."""
        holds = np.ones(free.shape[:-1], dtype=bool)
        for pair in self.inequalities:
            larger, smaller = (_value(side, structure, free) for side in pair)
            holds &= larger > smaller
        return holds

    def is_contradictory(self) -> bool:
        """Whether the inequalities go round in a circle, with those that hold among the numbers."""
        sorter: TopologicalSorter[Any] = TopologicalSorter()
        numbers = sorted({side for pair in self.inequalities for side in pair if not isinstance(side, tuple)})
        for larger, smaller in (*self.inequalities, *zip(numbers[1:], numbers, strict=False)):
            sorter.add(larger, smaller)
        try:
            sorter.prepare()
        except CycleError:
            return True
        return False

    def is_feasible(self) -> bool:
        """Whether a positive-definite matrix lies inside. For a region that is not contradictory."""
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
                """Minus half the squares of how far each condition is from holding with this margin."""
                values, vectors = np.linalg.eigh(structure.matrix(free))
                rooms = values, free[larger] - free[smaller], free - structure.lower, structure.upper - free
                cone, order, low, high = lacks = [(1 - room / margin).clip(min=0) for room in rooms]
                slope = 2 * structure.counts * structure.mean((vectors * cone) @ vectors.T) + low - high
                slope += np.bincount(larger, order, size) - np.bincount(smaller, order, size)
                return -sum(lack @ lack for lack in lacks) / 2, slope / margin

            point, value = ascend(fit, point, tolerance=1e-9, limit=1000)
            if value > -0.5:  # no condition lacks its whole margin
                return True
        return False


def _value(side: Side, structure: Structure, free: Array) -> Any:
    if not isinstance(side, tuple):
        return side
    return structure.base[side] if structure.known[side] else free[..., structure.slot[side]]


def _entry(side: Any) -> Side:
    """A correlation's group is the place at which its variables start."""
    if not isinstance(side, Correlation):
        return side
    return side.group + max(side[:2]), side.group + min(side[:2])


def region_of(hypothesis: Hypothesis, whole: Structure) -> Region:
    """The part of ``whole``, which has known values alone, that the hypothesis allows."""
    fixed, ties, text = list(whole.arguments().get("fixed", {}).items()), [], hypothesis.text
    relations = [(_entry(first), _entry(second), is_equality) for first, second, is_equality in hypothesis.relations]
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
        """A known entry is its number, and a tied one is the first of its tie."""
        if not isinstance(side, tuple) or structure.known[side]:
            return float(_value(side, structure, np.empty(0)))
        return tuple(int(axis[structure.slot[side]]) for axis in structure.first_entries)

    pairs = tuple(dict.fromkeys((plain(a), plain(b)) for a, b, is_equality in relations if not is_equality))
    if Region(structure, pairs).is_contradictory():
        raise ValueError(f"{quoted} contradicts itself")
    region = Region(structure, tuple(pair for pair in pairs if any(isinstance(side, tuple) for side in pair)))
    if not region.is_feasible():
        raise unfit
    return region


def outside(regions: list[Region], whole: Structure, limit: int) -> list[Region] | None:
    """What the regions leave of ``whole``, as pieces that do not overlap. None if that takes more than ``limit``."""
    pieces = [Region(whole)]
    for region in regions:
        cut, kept = [], region.inequalities
        for piece in pieces:
            for k, pair in enumerate(kept):
                part = Region(whole, tuple(dict.fromkeys((*piece.inequalities, *kept[:k], pair[::-1]))))
                cut += [part] * (not part.is_contradictory() and part.is_feasible())
                if len(cut) > limit:
                    return None
        pieces = cut
    return pieces


def share_that_keeps(text: str, structure: Structure, free: Array) -> float:
    texts, variables = split(text), Variables(structure.dim, structure.names or tuple(map(str, range(structure.dim))))
    if len(texts) > 1:
        raise ValueError(f"probability takes one hypothesis, but {text!r} holds {len(texts)}. Join statements with '&'")

    def no_group(label: str | None) -> int:
        if label is not None:
            raise ValueError("a posterior has no groups. To compare some, use bc.compare(..., by=)")
        return 0

    relations = parse(texts[0], variables.require, no_group).relations
    if any(relation.is_equality for relation in relations):
        raise ValueError(f"{text!r} holds an equality, which no draw can keep. bc.compare gives its Bayes factor")
    region = Region(structure, tuple((_entry(larger), _entry(smaller)) for larger, smaller, _ in relations))
    if region.is_contradictory():
        raise ValueError(f"the hypothesis {text!r} contradicts itself")
    return float(region.holds(structure, free).mean())
