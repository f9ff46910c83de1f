"""Tell the steps' arguments apart. A tensor is a constant until it differs, and from then on an input of the graph."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .namespaces import PLAIN
from .snapshots import Snapshot

__all__ = ["Arguments", "Call", "with_inputs"]

#: Where an argument stands: its position or keyword, and then its indices in any lists, tuples and dicts.
Path = tuple[Hashable, ...]


class Call(NamedTuple):
    """The arguments of one step."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    #: The inputs' shapes, and all the other arguments. Two calls with equal signatures can share a graph.
    signature: tuple[Any, ...]
    inputs: dict[Path, Tensor]
    #: The arguments that are neither tensors nor plain values.
    objects: dict[Path, Any]


class Arguments:
    def __init__(self) -> None:
        #: What has stood at each path in every step so far. A path where the tensor has differed has None.
        self._constants: dict[Path, Snapshot | None] = {}

    def read(self, args: tuple[Any, ...], kwargs: dict[str, Any], is_thorough: bool = False) -> Call:
        signature: list[Any] = []
        inputs, objects = {}, {}
        for path, leaf in _leaves(dict(enumerate(args)) | kwargs, ()):
            if isinstance(leaf, Tensor):
                is_input = self._is_input(path, leaf, is_thorough)
                signature.append((path, leaf.shape, leaf.dtype, leaf.is_cpu, leaf.requires_grad, is_input))
                if is_input:
                    inputs[path] = leaf
            elif isinstance(leaf, PLAIN):
                signature.append((path, type(leaf), leaf))
            elif isinstance(leaf, (slice, range)):
                signature.append((path, repr(leaf)))
            else:
                signature.append((path, id(leaf)))
                objects[path] = leaf
        return Call(args, kwargs, tuple(signature), inputs, objects)

    def _is_input(self, path: Path, tensor: Tensor, is_thorough: bool) -> bool:
        if path not in self._constants:
            self._constants[path] = Snapshot(tensor) if tensor.layout == torch.strided else None
            return self._constants[path] is None
        first = self._constants[path]
        if first is not None and (first.source is not tensor or first.has_changed(is_thorough)):
            self._constants[path] = None
        return self._constants[path] is None


def _is_container(value: Any) -> bool:
    return type(value) in (list, tuple, dict) or (isinstance(value, tuple) and hasattr(value, "_make"))


def _leaves(container: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    for key, value in container.items() if isinstance(container, dict) else enumerate(container):
        if _is_container(value):
            yield (*path, key), type(value).__name__
            yield from _leaves(value, (*path, key))
        else:
            yield (*path, key), value


def with_inputs(call: Call, inputs: dict[Path, Tensor]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the call's arguments, with these tensors in the places of its inputs."""

    def replaced(value: Any, path: Path) -> Any:
        if not _is_container(value) or not any(own[: len(path)] == path for own in inputs):
            return inputs.get(path, value)
        if isinstance(value, dict):
            return {key: replaced(item, (*path, key)) for key, item in value.items()}
        items = [replaced(item, (*path, index)) for index, item in enumerate(value)]
        return getattr(value, "_make", type(value))(items)

    return replaced(call.args, ()), replaced(call.kwargs, ())
