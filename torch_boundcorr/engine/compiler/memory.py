"""Give each stored value a place in one scratch buffer, and reuse the places of values that are no longer needed."""

from collections import defaultdict
from collections.abc import Iterable

from .fusion import Fused
from .values import Call, Value

__all__ = ["plan_memory"]

# Values start at multiples of this many numbers, which is the length of a cache line.
_ALIGNMENT = 8


def plan_memory(work: dict[Value, list[Fused | Call]], kept: Iterable[Value]) -> tuple[dict[Value, int], int]:
    """Return each value's start and the size of the scratch. No other value reuses the place of a kept one.

    A value that begins as a copy of a dying one takes over its place, and the copy is removed from ``work``.
    """
    last_reader: dict[Value, Value | None] = {
        view.value: value for value, own in work.items() for item in own for view in item.reads
    }
    last_reader |= dict.fromkeys(kept)
    starts: dict[Value, int] = {}
    free: dict[int, list[int]] = defaultdict(list)
    size = 0
    for value, own in work.items():
        dying = dict.fromkeys(view.value for item in own for view in item.reads if last_reader[view.value] is value)
        original = _copied_value(value, own)
        if original in dying and original in starts:
            starts[value] = starts[original]
            del dying[original], own[0]
        elif free[_room(value)] and last_reader.get(value) is not None:
            starts[value] = free[_room(value)].pop()
        else:
            starts[value] = size
            size += _room(value)
        for dead in dying:
            if dead in starts:
                free[_room(dead)].append(starts[dead])
    return starts, size


def _room(value: Value) -> int:
    return -(-value.size // _ALIGNMENT) * _ALIGNMENT


def _copied_value(value: Value, work: list[Fused | Call]) -> Value | None:
    """If a value's work starts with a whole copy of another, which it does not read again, return that other."""
    if not work or not isinstance(first := work[0], Fused) or len(first.reads) != 1:
        return None
    nest, source = first.nest, first.reads[0]
    is_copy = len(nest.terms) == 1 and nest.combine is None and nest.operand_strides == (nest.target_strides,)
    is_whole = source.size == source.value.size == value.size
    is_read_again = any(view.value is source.value for item in work[1:] for view in item.reads)
    return source.value if is_copy and is_whole and not is_read_again else None
