"""Rules for operations that only move data: joining, padding, indexing and scattering."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch

from ..formulas import FORMULAS
from ..values import Formula, as_view, computed, constant, copying, filled, look_up, mapped, summed, values_of
from ..views import Shape, View, laid_out, row_major
from .elementwise import scaled

__all__ = ["RULES"]

_add = operator.add


def _cat(parts: Sequence[View], dim: int = 0) -> View:
    parts = [part for part in parts if part.size]
    shape = list(parts[0].shape)
    shape[dim] = sum(part.shape[dim] for part in parts)
    layout, start, loops = laid_out(tuple(shape)), 0, []
    for part in parts:
        loops.append(copying(part, layout.narrow(dim, start, part.shape[dim])))
        start += part.shape[dim]
    return computed(layout, *loops)


def _placed(x: View, shape: Sequence[int], region_of: Callable[[View], View], filling: float = 0) -> View:
    """Return a tensor of this shape that has x in one region, and the filling elsewhere."""
    layout = laid_out(tuple(shape))
    return computed(layout, filled(layout, filling), copying(x, region_of(layout)))


def _slice_backward(grad: View, shape: list[int], dim: int, start: int, end: int, step: int) -> View:
    positions = range(shape[dim])[start:end:step]
    return _placed(grad, shape, lambda layout: layout.narrow(dim, positions.start, len(positions), step))


def _select_backward(grad: View, shape: list[int], dim: int, index: int) -> View:
    return _placed(grad, shape, lambda layout: layout.select(dim, index))


def _diagonal_backward(grad: View, shape: list[int], offset: int, first: int, second: int) -> View:
    return _placed(grad, shape, lambda layout: layout.diagonal(offset, first, second))


def _diag_embed(x: View, offset: int = 0, first: int = -2, second: int = -1) -> View:
    shape = list(x.shape[:-1])
    for axis in sorted((first % (x.rank + 1), second % (x.rank + 1))):
        shape.insert(axis, x.shape[-1] + abs(offset))
    return _diagonal_backward(x, shape, offset, first, second)


def _pad(x: View, widths: list[int], filling: float = 0) -> View:
    """Pad x. The widths are in pairs, from the last axis back, and a negative one crops."""
    shape, starts = list(x.shape), {}
    for k, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True)):
        axis = -1 - k
        shape[axis] += before + after
        starts[axis] = max(before, 0)
        x = x.narrow(axis, max(-before, 0), max(x.shape[axis] + min(before, 0) + min(after, 0), 0))

    def region_of(layout: View) -> View:
        for axis, start in starts.items():
            layout = layout.narrow(axis, start, x.shape[axis])
        return layout

    return _placed(x, shape, region_of, filling)


def _triangle(keep: Callable[..., Any], x: View, diagonal: int = 0) -> View:
    """Keep a triangle of x. ``keep`` is NumPy's ``tril`` or ``triu``."""
    return mapped(FORMULAS["where"], constant(keep(np.ones(x.shape[-2:], bool), diagonal)), x, 0)


def _rearranged(function: Callable[..., torch.Tensor], x: View, *arguments: Any) -> View:
    """Run torch's own operation on the entries' addresses. The result is the table for one gather."""
    addresses = np.zeros(x.shape, np.int32)
    for positions, stride in zip(np.indices(x.shape, np.int32, sparse=True), x.strides, strict=True):
        addresses += positions * stride
    places = constant(function(torch.from_numpy(addresses), *arguments).numpy())
    return mapped(look_up, View(x.value, (), (), x.offset), places)


def _is_in_range(index: Any, least: Any, length: Any) -> Any:
    return (index >= least) & (index < length)


def _safe_place(index: Any, least: Any, length: Any, stride: Any) -> Any:
    return _is_in_range(index, least, length).choose((index < 0).choose(index + length, index) * stride, 0)


def _is_out_of_range(index: Any, least: Any, length: Any) -> Any:
    return _is_in_range(index, least, length) == 0


def _places(index: View, x: View, axis: int, counts_back: bool = False) -> View:
    """Turn indices along an axis of x into distances in memory. ``counts_back`` allows negative indices.

    An index that is out of range is a fault. It stands for the first entry, so that no loop leaves its buffer.
    """
    length, stride = x.shape[axis], x.strides[axis]
    if (known := values_of(index)) is not None:  # torch has checked these during the recording
        compact = known[tuple(slice(None if stride else 1) for stride in index.strides)]
        return constant(np.asarray(compact % max(length, 1) * stride, np.int32)).expand(index.shape)
    least = -length if counts_back else 0
    places = mapped(_safe_place, index, least, length, stride)
    if places.size:
        places.value.fault = summed(mapped(_is_out_of_range, index, least, length), range(index.rank))
    return places


def _sum_of_places(first: View, second: View) -> View:
    if first.value.data is None or second.value.data is None:
        return mapped(_add, first, second)
    return constant(np.asarray(np.add(values_of(first), values_of(second)), np.int32))  # type: ignore[arg-type]


def _located(x: View, indices: Sequence[View | None], counts_back: bool = True) -> tuple[View, View]:
    """Describe x[indices] by two views of its shape: the part of x that strides reach, and distances from there."""
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    places = reduce(_sum_of_places, [_places(index, x, axis, counts_back) for axis, index in given.items()])
    rest = x.permute([axis for axis in range(x.rank) if axis not in given])
    # As in NumPy, the indices' axes stand where the indexed axes stood if those are neighbours, and otherwise first.
    first = min(given) if max(given) - min(given) + 1 == len(given) else 0
    shape: Shape = (*rest.shape[:first], *places.shape, *rest.shape[first:])
    strides = (*rest.strides[:first], *(0,) * places.rank, *rest.strides[first:])
    for _ in range(rest.rank - first):
        places = places.unsqueeze(-1)
    return View(x.value, shape, strides, x.offset), places.expand(shape)


def _along(dim: int, index: View, x: View) -> tuple[View, View]:
    """Describe ``x.index_select(dim, index)`` as `_located` does."""
    x = x if x.rank else x.unsqueeze(0)
    index = index if index.rank else index.unsqueeze(0)
    return _located(x, [*[None] * (dim % x.rank), index], counts_back=False)


def _gathered(dim: int, index: View, x: View) -> tuple[View, View]:
    """Describe ``x.gather(dim, index)`` as `_located` does."""
    x = x if x.rank else x.unsqueeze(0)
    index = index if index.rank else index.unsqueeze(0)
    strides = [0 if axis == dim % x.rank else stride for axis, stride in enumerate(x.strides)]
    return View.of(x.value, index.shape, strides, x.offset), _places(index, x, dim)


def _scattered(x: View, locate: Callable[[View], tuple[View, View]], source: Any, combine: Formula | None) -> View:
    """Return a copy of x, with the source written at the entries that ``locate`` finds in a view of x's shape."""
    layout = row_major(x.shape) if x.value.data is not None else laid_out(x.shape, [x])
    target, places = locate(layout)
    source = as_view(source)
    source = source.with_unit_axes(source.shape[max(source.rank - target.rank, 0) :])
    is_zero = x.value is as_view(0).value
    start = filled(layout, 0) if is_zero else copying(x, layout)
    return computed(layout, start, copying(source, target)._replace(combine=combine, places=places))


def _index_put(x: View, indices: list[Any], source: View, accumulate: bool = False, unsafe: bool = False) -> View:
    return _scattered(x, partial(_located, indices=indices), source, _add if accumulate else None)


def _masked_put(x: View, masks: list[Any], source: View, accumulate: bool = False, unsafe: bool = False) -> View:
    """Lower an ``index_put`` of one number, whose only index is a mask."""
    if len(masks) != 1 or accumulate:
        return NotImplemented
    (mask,) = masks
    return mapped(FORMULAS["where"], mask.with_unit_axes((*mask.shape, *(1,) * (x.rank - mask.rank))), source, x)


def _scatter(combine: Formula | None, x: View, dim: int, index: View, source: Any) -> View:
    if isinstance(source, View) and source.rank == index.rank:  # torch lets the source be larger than the index
        source = View.of(source.value, index.shape, source.strides, source.offset)
    return _scattered(x, partial(_gathered, dim, index), source, combine) if index.size else x


def _index_add(x: View, dim: int, index: View, source: View, alpha: Any = 1) -> View:
    return _scattered(x, partial(_along, dim, index), scaled(source, alpha), _add)


def _index_fill(x: View, dim: int, index: View, filling: Any) -> View:
    return _index_put(x, [*[None] * (dim % x.rank), index], as_view(filling)) if x.rank else NotImplemented


def _embedding_backward(grad: View, index: View, count: int, padding: int, scales_by_frequency: bool) -> View:
    if padding >= 0 or scales_by_frequency:
        return NotImplemented
    return _index_put(as_view(0).expand((count, grad.shape[-1])), [index], grad, accumulate=True)


RULES: dict[str, Callable[..., Any]] = {
    "cat": _cat,
    "stack": lambda parts, dim=0: _cat([part.unsqueeze(dim) for part in parts], dim),
    "slice_backward": _slice_backward,
    "select_backward": _select_backward,
    "diagonal_backward": _diagonal_backward,
    "diag_embed": _diag_embed,
    "constant_pad_nd": _pad,
    "tril": partial(_triangle, np.tril),
    "triu": partial(_triangle, np.triu),
    "flip": partial(_rearranged, torch.flip),
    "roll": partial(_rearranged, torch.roll),
    "repeat": partial(_rearranged, torch.Tensor.repeat),
    "index": lambda x, indices: mapped(look_up, *_located(x, indices)),
    "index_select": lambda x, dim, index: mapped(look_up, *_along(dim, index, x)),
    "gather": lambda x, dim, index, sparse_grad=False: mapped(look_up, *_gathered(dim, index, x)),
    "embedding": lambda table, index, *_: mapped(look_up, *_located(table, [index], counts_back=False)),
    "embedding_dense_backward": _embedding_backward,
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "masked_put": _masked_put,
    "index_add": _index_add,
    "index_copy": lambda x, dim, index, source: _scattered(x, partial(_along, dim, index), source, None),
    "index_fill": _index_fill,
    "scatter": partial(_scatter, None),
    "scatter_add": partial(_scatter, _add),
}
