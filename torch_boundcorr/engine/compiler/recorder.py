"""Record the tensor operations that depend on some inputs, as a `Graph`.

A tensor is *live* if its values depend on the inputs. All other work is done on the spot and becomes a constant, so a
function may branch freely on its data. Liveness belongs to a tensor's storage, which views and ``.data`` share.

The recorder never interrupts the function. It remembers the first thing that a graph cannot stand for, and `finish`
raises it, so the function cannot catch the refusal. torch's ``make_fx`` would take seconds to import and to run.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ...support.internals import DispatchMode, without_function_modes, written_by
from ...support.interrupts import deferring_interrupts
from ...support.messages import user_line
from ...support.progress import no_progress
from .graph import Buffer, Draw, Graph, Operation, Place, bytes_of, each, storage_values, those_in
from .leaks import LeakWatch

__all__ = ["Recorder", "UntraceableError"]

_aten = torch.ops.aten
# These operations read no more than the shape of their first argument.
_READING_SHAPE = {
    *(_aten.zeros_like, _aten.ones_like, _aten.full_like, _aten.empty_like, _aten.rand_like, _aten.randn_like),
    *(_aten.new_zeros, _aten.new_ones, _aten.new_full, _aten.new_empty, _aten.new_empty_strided),
}
_INDEXING = {_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_}
_EXACT_INTEGERS = 2**53


class UntraceableError(Exception):
    """The function does something that one graph cannot stand for. The message says what, and at which line."""


class Recorder(DispatchMode):
    """Records what is done to ``inputs`` inside `recording`.

    Args:
        inputs: The tensors whose values will differ from run to run. Each distinct storage is one input of the graph.
        noun: What a refusal calls a live tensor, such as "a latent".
        allows_draws: Whether the function may draw random numbers.
        tick: A function to call after each recorded operation, to show progress.
        data: Further inputs, which hold data. They come after the others.
    """

    def __init__(
        self,
        inputs: Sequence[Tensor],
        noun: str,
        allows_draws: bool = False,
        tick: Callable[[], Any] = no_progress,
        data: Sequence[Tensor] = (),
    ) -> None:
        super().__init__()
        self.graph = Graph()
        self.noun = noun
        self.refusal: str | None = None
        self._allows_draws = allows_draws
        #: A draw that is not allowed is harmless if no result depends on it, as with a layer's first weights.
        self._forbidden_draws: dict[Buffer, str] = {}
        self._has_live_draw = False
        self._tick = tick
        self._buffers: weakref.WeakKeyDictionary[Any, Buffer] = weakref.WeakKeyDictionary()
        self._constants: dict[tuple[torch.dtype, bytes], Buffer] = {}
        self._act_on_interrupt: Callable[[], Any] = lambda: None
        self.graph.inputs += self._buffers_for(inputs)
        data_buffers = self._buffers_for(data)
        self.graph.inputs += data_buffers
        self.graph.data.update(data_buffers)

    def _buffers_for(self, tensors: Sequence[Tensor]) -> list[Buffer]:
        return [self._new_buffer(own) for own in tensors if self._require_plain([own]) and not self.is_live(own)]

    @contextmanager
    def recording(self) -> Iterator[None]:
        with deferring_interrupts() as self._act_on_interrupt, self, LeakWatch(self):
            yield

    def finish(self, outputs: Sequence[Tensor]) -> Graph:
        graph = self.graph
        if self.refusal is None:
            graph.outputs = [self._place_of(output) for output in outputs]
            needed = graph.drop_unused()
            self.refusal = next((why for buffer, why in self._forbidden_draws.items() if buffer in needed), None)
        if self.refusal is not None:
            raise UntraceableError(self.refusal)
        return graph

    def refuse(self, reason: str) -> None:
        if self.refusal is None:
            self.refusal = f"{reason} at {user_line()}"

    def is_live(self, nested: Any) -> bool:
        """Say whether this is a live tensor, or a list, tuple or dict that holds one."""
        with without_function_modes():
            tensors = those_in(Tensor, nested)
            return any(own.layout == torch.strided and own.untyped_storage() in self._buffers for own in tensors)

    def __torch_dispatch__(self, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        self._act_on_interrupt()
        with without_function_modes():
            return self._run(function, arguments, options or {})

    def _run(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        tensors = list(those_in(Tensor, [arguments, options]))
        if self.refusal is not None or not self._require_plain(tensors):
            return function(*arguments, **options)
        live = [tensor for tensor in tensors if tensor.untyped_storage() in self._buffers]
        written = written_by(function, arguments, options)
        is_live = bool(live) and function.overloadpacket not in _READING_SHAPE
        if torch.Tag.nondeterministic_seeded in function.tags:
            return self._draw(function, arguments, options, is_live)
        if is_live and torch.is_inference_mode_enabled():  # in that mode, an operation that copies may pass for a view
            self.refuse(f"it uses {self.noun} under torch.inference_mode, in place of torch.no_grad,")
        if not is_live or function.is_view or torch.Tag.inplace_view in function.tags:
            return function(*arguments, **options)
        if function is _aten._linalg_check_errors.default:
            self.graph.failures.append(self._differs(arguments[0], 0))
            return function(*arguments, **options)
        if torch.Tag.data_dependent_output in function.tags:
            return self._read_into_python(function, arguments, options)
        function, arguments = self._with_fixed_shapes(function, arguments)
        return self._record(function, arguments, options, written)

    def _record(self, function: Any, arguments: Any, options: dict[str, Any], written: Sequence[Tensor] = ()) -> Any:
        for tensor in written:
            self._prepare_to_write(tensor)
        recorded_arguments, recorded_options = each(Tensor, self._place_of, [arguments, options])
        result = function(*arguments, **options)
        tensors = list(those_in(Tensor, result))
        if not self._require_plain(tensors):
            return result
        written_places = [self._place_of(tensor) for tensor in written]
        old_storages = {tensor.untyped_storage() for tensor in those_in(Tensor, [arguments, options])}
        places = [None if own.untyped_storage() in old_storages else self._result_place(own) for own in tensors]
        self.graph.operations.append(Operation(function, recorded_arguments, recorded_options, places, written_places))
        self._tick()
        return result

    def _draw(self, function: Any, arguments: Any, options: dict[str, Any], is_live: bool) -> Any:
        """Make a draw an input if it can be made before the graph runs, in the same order as the function makes it."""
        if not self._allows_draws or options.get("generator") is not None:
            result = function(*arguments, **options)
            for tensor in those_in(Tensor, result):
                self._forbidden_draws[self._new_buffer(tensor)] = (
                    f"it draws random numbers outside its sites at {user_line()}"
                )
            return result
        written = written_by(function, arguments, options)
        fills_storage = all(own.numel() == len(storage_values(own)) for own in written)
        self._has_live_draw |= is_live or not fills_storage
        if self._has_live_draw:
            return self._record(function, arguments, options, written)
        kept_arguments = each(Tensor, lambda tensor: tensor.detach().clone(), arguments)
        result = function(*arguments, **options)
        if not isinstance(result, Tensor):
            self.refuse(f"it draws random numbers with {function}")
            return result
        place = self._result_place(result)
        self.graph.inputs.append(place.buffer)
        if not result.is_floating_point():  # such a draw picks rows
            self.graph.data.add(place.buffer)
        self.graph.draws.append(Draw(function, kept_arguments, options, place))
        return result

    def _read_into_python(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        """Let Python read a live boolean, under a guard that tests it at run time. Refuse any other read."""
        answer = function(*arguments, **options)
        if function is _aten.equal.default:
            if arguments[0].shape != arguments[1].shape:
                return answer
            boolean = self._record(_aten.all.default, [self._record(_aten.eq.Tensor, arguments, {})], {})
        elif function is _aten._local_scalar_dense.default and isinstance(answer, bool):
            boolean = arguments[0]
        else:
            self.refuse(f"it branches on {self.noun}, or reads one as a Python number,")
            return answer
        self.graph.guards.append(self._differs(boolean, answer))
        self.graph.guard_lines.append(user_line())
        return answer

    def _differs(self, tensor: Tensor, expected: int) -> Place:
        differs = self._record(_aten.ne.Scalar, [tensor, expected], {})
        return self._place_of(self._record(_aten.any.default, [differs], {}))

    def _with_fixed_shapes(self, function: Any, arguments: Any) -> tuple[Any, Any]:
        """Turn constant masks into indices, and refuse a result whose shape depends on live values."""
        if function is _aten.masked_select.default:
            source, mask = torch.broadcast_tensors(*torch.atleast_1d(*arguments))
            function, arguments = _aten.index.Tensor, (source, [mask])
        if function.overloadpacket not in _INDEXING:
            if torch.Tag.dynamic_output_shape in function.tags:
                self.refuse(f"it makes a tensor whose shape depends on {self.noun}")
            return function, arguments
        source, indices, *rest = arguments
        writes_one_number = bool(rest) and not rest[0].dim()
        fixed: list[Any] = []
        for index in indices:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if is_mask and self.is_live(index) and not writes_one_number:
                self.refuse(f"it picks entries by a mask that depends on {self.noun}")
            fixed += index.nonzero().unbind(1) if is_mask and index.dim() and not self.is_live(index) else [index]
        return function, (source, fixed, *rest)

    def _require_plain(self, tensors: Sequence[Tensor]) -> bool:
        for tensor in tensors:
            if not tensor.is_cpu or tensor.layout != torch.strided or type(tensor) not in (Tensor, torch.nn.Parameter):
                self.refuse("it uses a tensor that is sparse, of a subclass, or on another device than the CPU,")
                return False
        return True

    def _new_buffer(self, tensor: Tensor) -> Buffer:
        storage = tensor.untyped_storage()
        buffer = Buffer(tensor.dtype, storage.nbytes() // tensor.element_size(), is_opaque=_is_opaque(tensor))
        self._buffers[storage] = buffer
        if tensor.is_floating_point():
            self.graph.epsilon = max(self.graph.epsilon, torch.finfo(tensor.dtype).eps)
        return buffer

    def _result_place(self, tensor: Tensor) -> Place:
        return Place.of(tensor, self._buffers.get(tensor.untyped_storage()) or self._new_buffer(tensor))

    def _prepare_to_write(self, tensor: Tensor) -> None:
        """Make a constant storage live as a whole before a live write, because its other views will see the change."""
        buffer = self._buffers.get(tensor.untyped_storage())
        if buffer is None and not tensor.untyped_storage().resizable():  # NumPy could read the values unseen
            self.refuse(f"it writes {self.noun} into memory that NumPy shares, in place of a clone,")
        elif buffer is None:
            before = self._constant_place(storage_values(tensor))
            after = Place.whole(self._new_buffer(tensor))
            self.graph.operations.append(Operation(_aten.clone.default, [before], {}, [after], []))
        elif buffer.dtype != tensor.dtype or tensor.is_conj() or tensor.is_neg():
            self.refuse(f"it writes into a view of {self.noun} that has another dtype")

    def _place_of(self, tensor: Tensor) -> Place:
        buffer = self._buffers.get(tensor.untyped_storage())
        if buffer is None:
            return self._constant_place(tensor)
        if tensor.untyped_storage().nbytes() != buffer.size * buffer.dtype.itemsize:
            self.refuse(f"it resizes a tensor that depends on {self.noun}")
        # Some views change the values that are read. Each such change becomes an operation on the whole buffer.
        if buffer.dtype != tensor.dtype:
            buffer = self._derived(buffer, tensor, _aten.view_copy.dtype, tensor.dtype)
        if tensor.is_conj():
            buffer = self._derived(buffer, tensor, _aten.conj_physical.default)
        if tensor.is_neg():
            buffer = self._derived(buffer, tensor, _aten.neg.default)
        return Place.of(tensor, buffer)

    def _derived(self, buffer: Buffer, like: Tensor, function: Any, *arguments: Any) -> Buffer:
        size = like.untyped_storage().nbytes() // like.element_size()
        derived = Buffer(like.dtype, size, is_opaque=not like.is_floating_point())
        self.graph.operations.append(
            Operation(function, [Place.whole(buffer), *arguments], {}, [Place.whole(derived)], [])
        )
        return derived

    def _constant_place(self, tensor: Tensor) -> Place:
        """Copy a constant's values, in their order in memory. Equal values are stored once, however often read."""
        compact = tensor.detach().resolve_conj().resolve_neg()
        if 0 in tensor.stride():
            compact = compact[tuple(slice(None if stride else 1) for stride in tensor.stride())]
        compact = compact.clone(memory_format=torch.preserve_format)
        key = tensor.dtype, bytes_of(storage_values(compact))
        if key not in self._constants:
            data = storage_values(compact)
            self._constants[key] = Buffer(tensor.dtype, len(data), data, _is_opaque(compact))
        return Place.of(compact.expand(tensor.shape), self._constants[key])


def _is_opaque(tensor: Tensor) -> bool:
    if tensor.dtype == torch.int64 and tensor.numel():
        return bool(tensor.max() > _EXACT_INTEGERS or tensor.min() < -_EXACT_INTEGERS)
    return tensor.is_complex()
