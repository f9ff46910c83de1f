"""Inequalities between correlations and numbers, and which draws keep them."""

from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np

from ..structure import Structure
from ..support.dtypes import Array
from ..tables.variables import Variables
from .statements import Correlation, parse, split

__all__ = ["Inequalities", "Side", "are_contradictory", "hold", "share_that_keeps", "side_of"]

#: A side is an entry (i, j) below the diagonal, or a number.
Side = Any
#: Each inequality is a pair (larger, smaller).
Inequalities = tuple[tuple[Side, Side], ...]


def side_of(term: Correlation | float) -> Side:
    """Return a term as a side. A correlation's group is the position at which that group's variables start."""
    if not isinstance(term, Correlation):
        return term
    return term.group + max(term.first, term.second), term.group + min(term.first, term.second)


def hold(inequalities: Inequalities, structure: Structure, free: Array) -> Array:
    """Return whether each draw of a structure's free correlations meets all the inequalities."""

    def value_of(side: Side) -> Any:
        if not isinstance(side, tuple):
            return side
        return structure.base[side] if structure.known[side] else free[..., structure.slot[side]]

    holds = np.ones(free.shape[:-1], dtype=bool)
    for larger, smaller in inequalities:
        holds &= value_of(larger) > value_of(smaller)
    return holds


def are_contradictory(inequalities: Inequalities) -> bool:
    """Return whether the inequalities form a cycle, together with those that hold among their numbers."""
    sorter: TopologicalSorter[Any] = TopologicalSorter()
    numbers = sorted({side for pair in inequalities for side in pair if not isinstance(side, tuple)}, reverse=True)
    for larger, smaller in (*inequalities, *pairwise(numbers)):
        sorter.add(larger, smaller)
    try:
        sorter.prepare()
    except CycleError:
        return True
    return False


def share_that_keeps(text: str, structure: Structure, free: Array) -> float:
    first, *others = split(text)
    if others:
        raise ValueError(
            f"probability takes one hypothesis, but {text!r} holds {1 + len(others)}. Join statements with '&'"
        )

    def no_group(label: str | None) -> int:
        if label is not None:
            raise ValueError("a posterior has no groups. To compare some, use bc.compare(..., by=)")
        return 0

    variables = Variables(structure.dim, structure.names or tuple(map(str, range(structure.dim))))
    relations = parse(first, variables.require, no_group).relations
    if any(relation.is_equality for relation in relations):
        raise ValueError(
            f"{text!r} holds an equality, which no draw can meet exactly. bc.compare gives its Bayes factor"
        )
    inequalities = tuple((side_of(relation.larger), side_of(relation.smaller)) for relation in relations)
    if are_contradictory(inequalities):
        raise ValueError(f"the hypothesis {text!r} contradicts itself")
    return float(hold(inequalities, structure, free).mean())
