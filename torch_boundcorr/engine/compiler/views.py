"""Strided views of values. A view costs no code, because it changes only how a loop computes its addresses."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

__all__ = ["Shape", "View", "laid_out", "row_major", "seen_through"]

Shape = tuple[int, ...]
# An innermost axis that is shorter than this vectorises badly.
_SHORT = 32


class View(NamedTuple):
    """Entry i of the view is entry ``offset + Σ i[k]·strides[k]`` of the value. An axis of length 1 has stride 0."""

    #: A `values.Value`. It is None in the target of a loop, which writes into the value that owns the loop.
    value: Any
    shape: Shape
    strides: Shape
    offset: int = 0

    @classmethod
    def of(cls, value: Any, shape: Sequence[int], strides: Sequence[int], offset: int = 0) -> "View":
        kept = tuple(0 if length == 1 else stride for length, stride in zip(shape, strides, strict=True))
        return cls(value, tuple(shape), kept, offset)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        return len(self.shape)

    @property
    def is_broadcast(self) -> bool:
        return any(length > 1 and not stride for length, stride in zip(self.shape, self.strides, strict=True))

    @property
    def is_row_major(self) -> bool:
        return self.strides == row_major(self.shape).strides

    def expand(self, shape: Shape) -> "View":
        if shape == self.shape:
            return self
        return View(self.value, tuple(shape), (0,) * (len(shape) - self.rank) + self.strides, self.offset)

    def permute(self, order: Sequence[int]) -> "View":
        return View(self.value, tuple(self.shape[k] for k in order), tuple(self.strides[k] for k in order), self.offset)

    def transpose(self) -> "View":
        """Swap the last two axes."""
        return self.permute([*range(self.rank - 2), -1, -2])

    def narrow(self, axis: int, start: int, length: int, step: int = 1) -> "View":
        shape, strides = list(self.shape), list(self.strides)
        shape[axis] = length
        strides[axis] *= step
        return View.of(self.value, shape, strides, self.offset + start * self.strides[axis])

    def unsqueeze(self, axis: int) -> "View":
        axis %= self.rank + 1
        shape = (*self.shape[:axis], 1, *self.shape[axis:])
        strides = (*self.strides[:axis], 0, *self.strides[axis:])
        return View(self.value, shape, strides, self.offset)

    def select(self, axis: int, index: int) -> "View":
        narrowed = self.narrow(axis, index % self.shape[axis], 1)
        return narrowed.permute([k for k in range(self.rank) if k != axis % self.rank])

    def diagonal(self, offset: int = 0, first: int = -2, second: int = -1) -> "View":
        """Return what ``torch.diagonal`` would, with the diagonal as the last axis."""
        first, second = first % self.rank, second % self.rank
        first_start, second_start = max(-offset, 0), max(offset, 0)
        length = max(min(self.shape[first] - first_start, self.shape[second] - second_start), 0)
        others = self.permute([k for k in range(self.rank) if k not in (first, second)])
        start = self.offset + first_start * self.strides[first] + second_start * self.strides[second]
        stride = self.strides[first] + self.strides[second]
        return View.of(self.value, (*others.shape, length), (*others.strides, stride), start)

    def with_unit_axes(self, shape: Shape) -> "View":
        """Reshape to a shape that differs only in its axes of length 1."""
        strides = (stride for length, stride in zip(self.shape, self.strides, strict=True) if length != 1)
        return View(self.value, shape, tuple(0 if length == 1 else next(strides) for length in shape), self.offset)


def _in_order(shape: Shape, order: Sequence[int]) -> View:
    """Lay a shape out densely, with its axes in this order from the outermost to the innermost."""
    strides, stride = [0] * len(shape), 1
    for axis in reversed(order):
        strides[axis] = 0 if shape[axis] == 1 else stride
        stride *= shape[axis]
    return View(None, shape, tuple(strides))


def row_major(shape: Shape) -> View:
    return _in_order(shape, range(len(shape)))


def laid_out(shape: Shape, like: Sequence[View] = ()) -> View:
    """Choose the layout of a new value, so that all the operands of a loop tend to share one.

    It follows the first of ``like`` that is not broadcast. If the innermost axis is then short, the longest axis takes
    its place.
    """
    order = [axis for axis, length in enumerate(shape) if length != 1]
    if len(order) > 1:
        for view in like:
            if all(view.strides[axis] for axis in order):
                order.sort(key=view.strides.__getitem__, reverse=True)
                break
        longest = max(reversed(order), key=shape.__getitem__)
        if shape[order[-1]] < _SHORT <= shape[longest]:
            order.remove(longest)
            order.append(longest)
    return _in_order(shape, order)


class _Axis(NamedTuple):
    length: int
    stride: int
    inner_strides: list[int]


def seen_through(outer: View, layout: View, inner: Sequence[View]) -> Sequence[View] | None:
    """Compose views. ``outer`` reads memory with the dense ``layout``, and each inner view has that layout's shape.

    Return the inner views at the entries that ``outer`` reads, or None if strides cannot describe those.
    """
    if outer.shape == layout.shape and outer.strides == layout.strides:
        return inner
    axes = _merged_axes(layout, inner)
    start = [outer.offset // axis.stride % axis.length for axis in axes]
    moves = [[stride // axis.stride % axis.length for axis in axes] for stride in outer.strides]
    for k, axis in enumerate(axes):
        reach = sum(move[k] * (length - 1) for move, length in zip(moves, outer.shape, strict=True))
        if start[k] + reach >= axis.length:
            return None

    def distance(index: list[int], which: int) -> int:
        return sum(position * axis.inner_strides[which] for position, axis in zip(index, axes, strict=True))

    return [
        View(view.value, outer.shape, tuple(distance(move, k) for move in moves), view.offset + distance(start, k))
        for k, view in enumerate(inner)
    ]


def _merged_axes(layout: View, inner: Sequence[View]) -> list[_Axis]:
    """List a layout's axes from the innermost out. Neighbours are one axis if they are so in every inner view too."""
    axes: list[_Axis] = []
    for k in sorted(range(layout.rank), key=layout.strides.__getitem__):
        if layout.shape[k] == 1:
            continue
        strides = [view.strides[k] for view in inner]
        if axes and strides == [axes[-1].length * stride for stride in axes[-1].inner_strides]:
            axes[-1] = axes[-1]._replace(length=axes[-1].length * layout.shape[k])
        else:
            axes.append(_Axis(layout.shape[k], layout.strides[k], strides))
    return axes
