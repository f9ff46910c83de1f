"""What every operation is lowered to: values, each of which is filled in by a few loops or calls.

The functions here build values lazily, and return views of them. Equal values are built only once.
"""

import itertools
import math
import operator
import weakref
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...support.dtypes import Array
from .views import Shape, View, laid_out, row_major

__all__ = [
    "MAX_UNROLLED",
    "Call",
    "Formula",
    "Loop",
    "Value",
    "as_view",
    "computed",
    "constant",
    "contiguous",
    "copying",
    "filled",
    "identity",
    "look_up",
    "mapped",
    "reduced",
    "scanned",
    "summed",
    "values_of",
    "whole",
]

#: A function of `kernels.numbers.Number`s. It must be defined once, at the top level of a module, because loops are
#: merged and share machine code only when their formulas are the same object.
Formula = Callable[..., Any]
# A constant with fewer entries than this is widened to float64, so that more loops are equal.
_SMALL = 4096
#: Sums of up to this many terms are written out, if there are many of them.
MAX_UNROLLED, _MANY_SUMS = 12, 256


def identity(x: Any) -> Any:
    return x


def look_up(source: Any, places: Any) -> Any:
    """Stand for a read of ``source`` at ``places`` entries past where its view points. `codegen` writes the read."""
    return source


class Loop(NamedTuple):
    """A loop that works out the formula of its operands at each index of the target, and writes the result there."""

    formula: Formula
    operands: tuple[View, ...]
    target: View
    #: If given, the target becomes combine(target, result). With a broadcast target, the loop is a reduction.
    combine: Formula | None = None
    #: If given, each result goes this many entries further on, and the loop is a scatter.
    places: View | None = None
    #: If not 0, ``combine`` takes the entry this far back in the target, and the loop is a scan.
    carry: int = 0

    @property
    def reads(self) -> tuple[View, ...]:
        return self.operands if self.places is None else (*self.operands, self.places)


class Call(NamedTuple):
    """A call of a routine, with the addresses of its operands and then of some offsets in the value that it fills."""

    #: An object with the ``link`` of a `kernels.native.Routine`, or a `fallback.TorchCall`.
    routine: Any
    reads: tuple[View, ...]
    offsets: tuple[int, ...] = (0,)
    batch: int = 1


class Value:
    """A block of memory. It is a constant if it has data, an input if it has no work either, and computed otherwise."""

    __slots__ = ("__weakref__", "data", "fault", "number", "size", "work")
    _numbers = itertools.count()

    def __init__(self, size: int, work: tuple[Loop | Call, ...] = (), data: Array | None = None) -> None:
        #: Values are numbered as they are made, so each comes after those that it reads.
        self.number = next(self._numbers)
        self.size = size
        self.work = work
        self.data = data
        #: A view of one number, which is not 0 where torch would raise an error in place of giving this value.
        self.fault: View | None = None

    @property
    def map(self) -> Loop | None:
        """The one loop that writes each entry once, if that is all the value's work. Such a value can be fused."""
        if len(self.work) != 1 or not isinstance(loop := self.work[0], Loop):
            return None
        return loop if loop.target.size == self.size and loop.combine is None and loop.places is None else None


_built: "weakref.WeakValueDictionary[Any, Value]" = weakref.WeakValueDictionary()


def computed(layout: View, *work: Loop | Call) -> View:
    """Return a view of the value that this work fills in, which has a dense layout."""
    kept = tuple(item for item in work if isinstance(item, Call) or item.target.size)
    value = _built.get((layout.size, kept))
    if value is None:
        value = _built[layout.size, kept] = Value(layout.size, kept)
    return View(value, layout.shape, layout.strides)


def whole(value: Value) -> View:
    return View.of(value, (value.size,), (1,))


@lru_cache(maxsize=4096)
def _scalar(text: str) -> View:
    return View(Value(1, data=np.array([float.fromhex(text)])), (), ())


def as_view(operand: Any) -> View:
    return operand if isinstance(operand, View) else _scalar(float(operand).hex())


def constant(array: Array) -> View:
    """Return a view of constant data. Large data in float32, int32 or bool keep their dtype, to save memory traffic."""
    if not array.size or (array == array.flat[0]).all():
        return as_view(array.flat[0] if array.size else 0).expand(array.shape)
    is_kept = array.dtype == np.int32 or (array.size >= _SMALL and array.dtype in (np.float32, np.bool_))
    given = View.of(None, array.shape, [stride // array.itemsize for stride in array.strides])
    layout = laid_out(array.shape, [given])
    order = sorted(range(array.ndim), key=layout.strides.__getitem__, reverse=True)
    data = np.ascontiguousarray(array.transpose(order), array.dtype if is_kept else np.float64).reshape(-1)
    return layout._replace(value=Value(array.size, data=data))


def values_of(view: View) -> Array | None:
    """Return the entries of a view of a constant, or None for any other view."""
    data = view.value.data
    if data is None:
        return None
    strides = [stride * data.itemsize for stride in view.strides]
    return np.lib.stride_tricks.as_strided(data[view.offset :], view.shape, strides)


def _broadcast(operands: Sequence[Any]) -> tuple[View, ...]:
    views = [as_view(operand) for operand in operands]
    shapes = {view.shape for view in views if view.shape}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    return tuple(view.expand(shape) for view in views)


def mapped(formula: Formula, *operands: Any) -> View:
    """Apply a formula to each entry. Along an axis on which every operand is broadcast, the work is done once."""
    views = _broadcast(operands)
    shape = views[0].shape
    if 0 in shape:
        return as_view(0).expand(shape)
    varying = [axis for axis in range(len(shape)) if any(view.strides[axis] for view in views)]
    compact = views if len(varying) == len(shape) else tuple(view.permute(varying) for view in views)
    layout = laid_out(compact[0].shape, compact)
    result = computed(layout, Loop(formula, compact, layout))
    strides = dict(zip(varying, layout.strides, strict=True))
    return View(result.value, shape, tuple(strides.get(axis, 0) for axis in range(len(shape))))


def copying(source: Any, target: View) -> Loop:
    return Loop(identity, (as_view(source).expand(target.shape),), target)


def filled(layout: View, number: float) -> Loop:
    """Return the loop that sets every entry of a dense layout."""
    return copying(number, row_major((layout.size,)))


def contiguous(view: View) -> View:
    """Return the same entries in float64 and in row-major order, as a kernel needs them."""
    if view.is_row_major and (view.value.data is None or view.value.data.dtype == np.float64):
        return view
    layout = row_major(view.shape)
    if view.value.data is not None:
        return layout._replace(value=_contiguous_constant(view))
    return computed(layout, copying(view, layout))


def _contiguous_constant(view: View) -> Value:
    value = _built.get(view)
    if value is None:
        value = _built[view] = Value(view.size, data=np.array(values_of(view), np.float64, order="C").reshape(-1))
    return value


def reduced(x: View, axes: Sequence[int], combine: Formula, start: float) -> View:
    """Combine the entries along some axes, which are kept with a length of 1."""
    shape = tuple(1 if axis in axes else length for axis, length in enumerate(x.shape))
    if shape == x.shape:
        return x
    layout = laid_out(shape, [x])
    return computed(layout, filled(layout, start), Loop(identity, (x,), layout.expand(x.shape), combine))


def _sum_of(first: Any, *others: Any) -> Any:
    return sum(others, first)


def summed(x: View, axes: Sequence[int]) -> View:
    """Sum along some axes, which are kept with a length of 1.

    A sum along a broadcast axis is a product. Many short sums are written out as a map, which vectorises and fuses.
    """
    repeated = [axis for axis in axes if x.shape[axis] > 1 and not x.strides[axis]]
    count = math.prod(x.shape[axis] for axis in repeated)
    once: Shape = tuple(1 if axis in repeated else length for axis, length in enumerate(x.shape))
    total = x._replace(shape=once)
    long_axes = [axis for axis in axes if once[axis] != 1]
    if len(long_axes) == 1 and 0 < once[long_axes[0]] <= MAX_UNROLLED and total.size >= _MANY_SUMS * once[long_axes[0]]:
        (axis,) = long_axes
        total = mapped(_sum_of, *(total.narrow(axis, k, 1) for k in range(once[axis])))
    else:
        total = reduced(total, axes, operator.add, 0)
    return total if count == 1 else mapped(operator.mul, total, count)


def scanned(x: View, axis: int, combine: Formula) -> View:
    """Combine each entry with all that come before it along an axis."""
    if not x.rank or x.shape[axis] < 2:
        return x
    layout, length = laid_out(x.shape, [x]), x.shape[axis]
    first = copying(x.narrow(axis, 0, 1), layout.narrow(axis, 0, 1))
    rest = copying(x.narrow(axis, 1, length - 1), layout.narrow(axis, 1, length - 1))
    return computed(layout, first, rest._replace(combine=combine, carry=layout.strides[axis]))
