"""Decide which values are stored, and fuse the others into the loops that read them."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from .codegen import MIN_VECTORISED, Literal, Load, Nest, Term, cost_of
from .values import Call, Loop, Value, identity, look_up
from .views import View, seen_through

__all__ = ["Fused", "Fusion", "reachable"]

# A map that costs more than this many additions is stored if it is read twice.
_CHEAP = 2
# A map is stored once it has absorbed this much, so that no loop's body grows without limit.
_LARGEST = 150


class Fused(NamedTuple):
    """A loop that is ready to compile, with the stored views that it loads and the offset at which it writes."""

    nest: Nest
    reads: tuple[View, ...]
    offset: int


def reachable(roots: Iterable[Value]) -> list[Value]:
    """List the values that the roots depend on, each after those that it reads."""
    found = set(roots)
    pending = list(found)
    while pending:
        for work in pending.pop().work:
            new = {view.value for view in work.reads} - found
            found |= new
            pending += new
    return sorted(found, key=lambda value: value.number)


class Fusion:
    """The choice of which values are stored, and which are computed inside the loops that read them.

    A map is fused into its reader, unless that would repeat costly work or strides cannot describe its operands.
    """

    def __init__(self, roots: list[Value]) -> None:
        values = reachable(roots)
        self._stored = {value for value in values if value.map is None} | set(roots)
        self._entries_read: Counter[Value] = Counter()
        for view in (view for value in values for work in value.work for view in set(work.reads)):
            self._entries_read[view.value] += view.size
        self._costs: dict[Value, float] = {}
        for value in values:
            for work in value.work:
                self._costs[value] = self._absorb(work)
        #: The values that have memory, in the order in which they are computed.
        self.stored = [value for value in values if value in self._stored]

    def _absorb(self, work: Loop | Call) -> float:
        """Store the operands that this work cannot absorb, and return its cost with the others."""
        if isinstance(work, Call):
            self._stored.update(view.value for view in work.reads)
            return 0
        if work.formula is look_up:
            self._stored.add(work.operands[0].value)
        cost = cost_of(work.formula, len(work.operands))
        for view in dict.fromkeys(work.reads):
            if view.value in self._stored:
                continue
            own_cost = self._costs[view.value]
            is_read_twice = self._entries_read[view.value] > view.value.size
            is_repeated = (view.is_broadcast and own_cost > 0) or (is_read_twice and own_cost > _CHEAP)
            if is_repeated or cost + own_cost > _LARGEST or not self._can_fuse(view):
                self._stored.add(view.value)
            else:
                cost += own_cost
        return cost

    def _can_fuse(self, view: View) -> bool:
        """Say whether strides can describe all that a map and those fused into it read, at this view's entries."""
        operands = _operands_at(view)
        if operands is view.value.map.operands:  # these were checked when the map absorbed them
            return True
        return operands is not None and all(own.value in self._stored or self._can_fuse(own) for own in operands)

    def fused(self, loop: Loop) -> Fused:
        body = _Body(self._stored, is_long=loop.target.size >= MIN_VECTORISED)
        result = body.add_formula(loop, loop.operands)
        places = None if loop.places is None else body.add_view(loop.places)
        lengths, strides = _loop_order(loop, body.reads)
        dtypes = tuple("float64" if view.value.data is None else view.value.data.dtype.name for view in body.reads)
        nest = Nest(
            lengths, strides[0], strides[1:], dtypes, tuple(body.terms), result, loop.combine, places, loop.carry
        )
        return Fused(nest, tuple(body.reads), loop.target.offset)


def _operands_at(view: View) -> Iterable[View] | None:
    """Return the operands of a map at the entries that a view of the map reads."""
    loop = view.value.map
    return seen_through(view, loop.target, loop.operands)


class _Body:
    """The terms of one loop's body. Each method returns the position of the term that has its result."""

    def __init__(self, stored: set[Value], is_long: bool) -> None:
        self.terms: list[Load | Literal | Term] = []
        self.reads: list[View] = []
        self._stored = stored
        self._is_long = is_long
        self._positions: dict[View, int] = {}

    def add_view(self, view: View) -> int:
        if view not in self._positions:
            if view.value not in self._stored:
                position = self.add_formula(view.value.map, _operands_at(view))  # type: ignore[arg-type]
            elif self._is_long and _is_round_number(view.value):
                position = self._add(Literal(float(view.value.data[0]).hex()))
            else:
                position = self._add_load(view)
            self._positions[view] = position
        return self._positions[view]

    def add_formula(self, loop: Loop, operands: Iterable[View]) -> int:
        if loop.formula is look_up:
            source, places = operands
            return self._add_load(source, self.add_view(places))
        arguments = tuple(self.add_view(operand) for operand in operands)
        return arguments[0] if loop.formula is identity else self._add(Term(loop.formula, arguments))

    def _add_load(self, view: View, places: int | None = None) -> int:
        self.reads.append(view)
        return self._add(Load(len(self.reads) - 1, places))

    def _add(self, term: Load | Literal | Term) -> int:
        self.terms.append(term)
        return len(self.terms) - 1


def _is_round_number(value: Value) -> bool:
    """LLVM simplifies arithmetic with 0 or a power of two. Other numbers are loaded, so that more loops are equal."""
    return value.data is not None and value.size == 1 and abs(math.frexp(value.data[0])[0]) in (0, 0.5)


def _loop_order(loop: Loop, reads: list[View]) -> tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]:
    """Return the loops' lengths from the outermost in, and the strides along them of the target and each operand."""
    views, shape = [loop.target, *reads], loop.target.shape
    axes = [axis for axis, length in enumerate(shape) if length > 1]

    def cost_as_innermost(axis: int) -> tuple[float, int]:
        strides = [view.strides[axis] for view in views]
        jumps = sum(stride > 1 for stride in strides) + (loop.target.strides[axis] > 1)
        # Each write of a scatter or a scan may have to wait for the one before it.
        waits = bool(loop.places and loop.places.strides[axis]) or 0 < loop.carry == loop.target.strides[axis]
        return jumps + 2 * MIN_VECTORISED / shape[axis] + 100 * waits, sum(strides)

    axes.sort(key=cost_as_innermost, reverse=True)
    if loop.places is not None and loop.combine is None:  # where indices repeat, the last write must stay the last
        axes.sort(key=lambda axis: axis if loop.places.strides[axis] else len(shape))  # type: ignore[union-attr]
    lengths: list[int] = []
    columns: list[list[int]] = []
    for axis in axes:
        strides = [view.strides[axis] for view in views]
        if columns and columns[-1] == [shape[axis] * stride for stride in strides]:
            lengths[-1] *= shape[axis]
            columns[-1] = strides
        else:
            lengths.append(shape[axis])
            columns.append(strides)
    return tuple(lengths), tuple(tuple(column[k] for column in columns) for k in range(len(views)))
