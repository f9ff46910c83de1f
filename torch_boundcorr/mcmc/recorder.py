"""Record the tensor operations that depend on a vector, as a graph.

A tensor is *live* if its values depend on the vector. All other work is done on the spot, so the graph lacks it, and
a model may branch on its data. What the graph needs of that work is packed into inputs, one for each dtype. So the
graph itself holds no tensor, and serves other data of the same shapes.

torch's ``make_fx`` would take seconds to import and as long to run, each time that a model is started.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from ..support.internals import DispatchMode, is_mutating, storage_of

__all__ = ["Recorder", "Recording", "UntraceableError"]

_aten = torch.ops.aten
# These read no more than the shape of their first argument.
_LIKE = {
    getattr(_aten, name)
    for name in ("zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty")
}
_INDEXING = {_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_}


class UntraceableError(Exception):
    """Says what the model does that one graph cannot stand for."""


class Recording(NamedTuple):
    #: Takes the vector and then the constants to a tuple of one tensor.
    graph: fx.GraphModule
    constants: list[Tensor]
    #: The rounding of the narrowest dtype that it works in.
    epsilon: float


class Recorder(DispatchMode):
    """Each of the ``substitutes`` is recorded in the place of its operation, unless it gives NotImplemented."""

    def __init__(self, vector: Tensor, substitutes: Mapping[Any, Callable[..., Any]]) -> None:
        super().__init__()
        self._substitutes = substitutes
        self._graph = fx.Graph()
        #: By id. Each tensor is held, so that no id is used twice.
        self._nodes: dict[int, tuple[Tensor, fx.Node]] = {}
        self._live_storages: set[int] = set()
        #: The storages that were constant until something live was written into them, as flat nodes.
        self._buffers: dict[int, fx.Node] = {}
        self._packs: dict[Any, tuple[fx.Node, list[Tensor]]] = {}
        self._epsilon = 0.0
        #: The codes by which factorisations fail. The graph cannot raise an error, so its caller must look at them.
        self.failures: list[Tensor] = []
        self._last_input = self._graph.placeholder("vector")
        self._note(vector, self._last_input)

    def is_live(self, value: Any) -> bool:
        """Whether it is a live tensor, or a list or tuple that holds one."""
        if isinstance(value, (list, tuple)):
            return any(map(self.is_live, value))
        return isinstance(value, Tensor) and (id(value) in self._nodes or storage_of(value) in self._live_storages)

    def finish(self, output: Tensor) -> Recording:
        self._graph.output((self._node_of(output),))
        self._drop_unused()
        constants = [torch.cat(parts) for _, parts in self._packs.values()]
        return Recording(fx.GraphModule(torch.nn.Module(), self._graph), constants, self._epsilon)

    def _drop_unused(self) -> None:
        """Writes stay, as a view may see them. torch 2.4's ``eliminate_dead_code`` would drop them."""
        for node in reversed(self._graph.nodes):
            is_unused = node.op == "call_function" and not node.users
            if is_unused and (node.target is operator.getitem or not is_mutating(node.target)):
                self._graph.erase_node(node)

    def __torch_dispatch__(self, operation: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        if torch.Tag.nondeterministic_seeded in operation.tags:
            raise UntraceableError("it draws random numbers outside its sites")
        if operation.overloadpacket in _LIKE or not self.is_live([*arguments, *options.values()]):
            return operation(*arguments, **options)
        if operation is _aten._linalg_check_errors.default:
            self.failures.append(arguments[0])
            return None
        if operation in self._substitutes:
            with self:
                result = self._substitutes[operation](*arguments, **options)
            if result is not NotImplemented:
                return result
        operation, arguments = self._with_fixed_shapes(operation, arguments)
        if is_mutating(operation):
            for target in (arguments[0], options.get("out")):
                if isinstance(target, Tensor) and not self.is_live(target):
                    self._make_live(target)
        node = self._call(operation, *_each_tensor(self._node_of, arguments), **_each_tensor(self._node_of, options))
        result = operation(*arguments, **options)
        self._note(result, node)
        return result

    def _with_fixed_shapes(self, operation: Any, arguments: Any) -> tuple[Any, Any]:
        """Refuse to read live values into Python, or to let a shape hang on them. Other masks become indices."""
        if operation.overloadpacket in _INDEXING:
            target, indices, *rest = arguments
            fixed: list[Any] = []
            for index in indices:
                is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
                if is_mask and self.is_live(index) and (not rest or rest[0].dim()):
                    raise UntraceableError("it picks entries by a mask that depends on a latent")
                fixed += index.nonzero().unbind(1) if is_mask and index.dim() and not self.is_live(index) else [index]
            return operation, (target, fixed, *rest)
        if operation is _aten.masked_select.default and arguments[0].shape == arguments[1].shape:
            return self._with_fixed_shapes(_aten.index.Tensor, (arguments[0], [arguments[1]]))
        if torch.Tag.data_dependent_output in operation.tags or torch.Tag.dynamic_output_shape in operation.tags:
            raise UntraceableError("it branches on a latent, or reads one as a Python number")
        return operation, arguments

    def _call(self, operation: Any, *arguments: Any, **options: Any) -> fx.Node:
        return self._graph.call_function(operation, arguments, options)

    def _note(self, result: Any, node: fx.Node) -> None:
        if isinstance(result, (list, tuple)):
            for place, item in enumerate(result):
                self._note(item, self._call(operator.getitem, node, place))
        elif isinstance(result, Tensor):
            _require_plain(result)
            self._nodes[id(result)] = result, node
            self._live_storages.add(storage_of(result))
            self._live_storages.discard(0)  # all empty tensors share it
            if result.is_floating_point():
                self._epsilon = max(self._epsilon, torch.finfo(result.dtype).eps)
        elif result is not None and not isinstance(result, bool):
            raise UntraceableError("it reads a latent as a Python number")

    def _make_live(self, target: Tensor) -> None:
        """Other views of its storage will see the change, so each becomes a view of one node."""
        whole = target.as_strided((target.untyped_storage().nbytes() // target.element_size(),), (1,), 0)
        # It has an input to itself, as the offsets of those views count from the start of a storage.
        pack, parts = self._pack(storage_of(target))
        parts.append(whole.detach().clone())
        self._buffers[storage_of(target)] = self._call(_aten.clone.default, pack)
        self._live_storages.add(storage_of(target))

    def _node_of(self, tensor: Tensor) -> fx.Node:
        if id(tensor) in self._nodes:
            return self._nodes[id(tensor)][1]
        if storage_of(tensor) in self._buffers:
            place = list(tensor.shape), list(tensor.stride()), tensor.storage_offset()
            return self._call(_aten.as_strided.default, self._buffers[storage_of(tensor)], *place)
        if not self.is_live(tensor):
            return self._constant(tensor)
        for twin, node in self._nodes.values():  # as .data makes one
            if storage_of(twin) == storage_of(tensor) and twin.is_set_to(tensor):
                return node
        raise UntraceableError("it makes a view of a latent in a way that torch does not report")

    def _pack(self, key: Any) -> tuple[fx.Node, list[Tensor]]:
        """An input of the graph, and the flat tensors that it joins."""
        if key not in self._packs:
            with self._graph.inserting_after(self._last_input):
                self._last_input = self._graph.placeholder(f"constants_{len(self._packs)}")
            self._packs[key] = self._last_input, []
        return self._packs[key]

    def _constant(self, tensor: Tensor) -> fx.Node:
        """A node for a copy of its values. The axes keep their order in memory, on which later views may rely."""
        _require_plain(tensor)
        compact = tensor.detach()[tuple(slice(None if stride else 1) for stride in tensor.stride())]
        order = sorted(range(compact.dim()), key=lambda axis: -compact.stride()[axis])
        ordered = compact.permute(order)
        pack, parts = self._pack(tensor.dtype)
        start = sum(map(len, parts))
        parts.append(ordered.clone(memory_format=torch.contiguous_format).view(-1))
        node = self._call(_aten.slice.Tensor, pack, 0, start, start + ordered.numel())
        node = self._call(_aten.view.default, node, list(ordered.shape))
        if order != sorted(order):
            node = self._call(_aten.permute.default, node, [order.index(axis) for axis in range(len(order))])
        return node if compact.shape == tensor.shape else self._call(_aten.expand.default, node, list(tensor.shape))


def _require_plain(tensor: Tensor) -> None:
    if not tensor.is_cpu or tensor.layout != torch.strided or type(tensor) not in (Tensor, torch.nn.Parameter):
        raise UntraceableError("it uses tensors that are sparse, of a subclass, or on another device than the CPU")


def _each_tensor(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _each_tensor(function, item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_each_tensor(function, item) for item in value]
    return function(value) if isinstance(value, Tensor) else value
