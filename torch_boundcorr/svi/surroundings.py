"""Watch the Python values that a model can read besides its arguments: closures, globals, attributes and containers.

A compiled step has these values built in. The watch follows the names that the user's code mentions, so it finds an
annealing factor on ``self`` or a module's ``training`` flag. It cannot find everything, which is why a compiled step is
also held to Pyro's own from time to time.
"""

import dis
import operator
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from itertools import chain, compress, islice
from numbers import Number
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn

from .private import module_registries

__all__ = ["PLAIN", "Surroundings"]

#: Values of these types are compared by equality, and all others by identity.
PLAIN = (Number, str, bytes, type(None), np.generic)
_CONTAINERS = (list, dict, set, deque)
_MAX_READINGS = 1000
# Only the length of a larger container is compared, and the search goes on into only the first few items of any.
_MAX_COMPARED_ITEMS, _MAX_FOLLOWED_ITEMS = 2000, 50
_FRAMEWORKS = ("torch", "pyro", "torch_boundcorr")
_LOADING_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")
_UNREADABLE = (LookupError, AttributeError, ValueError)

_Reader = Callable[[], Any]


class _Reading(NamedTuple):
    label: str
    read: _Reader


class Surroundings:
    """The values that can be reached from some roots. Each root is given by its label and a function to read it."""

    def __init__(self, roots: Mapping[str, _Reader]) -> None:
        search = _Search(dict(roots))
        #: The tensors and arrays that were found, by their labels.
        self.arrays = search.arrays
        self._iterators = search.iterators
        self._readers = [reading.read for reading in search.readings]
        self._containers = [container for _, container in search.containers]
        self._sizes = list(map(len, self._containers))
        self._size_labels = [f"the length of {label}" for label, _ in search.containers]
        #: These iterables give the containers' items afresh on each pass.
        self._contents: list[Any] = []
        self._labels = [reading.label for reading in search.readings]
        for label, container in search.containers:
            if 0 < len(container) <= _MAX_COMPARED_ITEMS:
                self._contents += [container, container.values()] if isinstance(container, dict) else [container]
                self._labels += [f"an item of {label}"] * len(container) * (2 if isinstance(container, dict) else 1)
        self._values = self._read_all()

    def _read_all(self) -> list[Any]:
        try:
            values = [read() for read in self._readers]
        except _UNREADABLE:
            values = [_or_none(read) for read in self._readers]
        values += chain.from_iterable(self._contents)
        return values

    def change(self) -> str | None:
        """Return the label of a value that has changed, or None.

        An iterator always counts as changed, because the model would take a new item from it at each step.
        """
        if self._iterators:
            return f"the iterator {self._iterators[0]}"
        sizes = list(map(len, self._containers))
        if sizes != self._sizes:
            return next(compress(self._size_labels, map(operator.ne, sizes, self._sizes)))
        values = self._read_all()
        if all(map(operator.is_, self._values, values)):
            return None
        for label, old, new in zip(self._labels, self._values, values, strict=True):
            if old is not new and not (isinstance(old, PLAIN) and type(old) is type(new) and old == new):
                return label
        self._values = values
        return None


def _or_none(read: _Reader) -> Any:
    try:
        return read()
    except _UNREADABLE:
        return None


class _Search:
    """A search that goes breadth first, so that the limit on its size cuts off what is farthest from the model."""

    def __init__(self, roots: dict[str, _Reader]) -> None:
        self.readings: list[_Reading] = []
        self.containers: list[tuple[str, Any]] = []
        self.arrays: dict[str, Any] = {}
        self.iterators: list[str] = []
        self._queue: deque[tuple[str, Any]] = deque()
        self._visited: dict[int, Any] = {}
        #: The attributes that the user's code mentions, and those of the user's objects that it has not yet mentioned.
        self._mentioned = {"__call__", "__getitem__", "forward"}
        self._waiting: dict[str, list[_Reading]] = {}
        for label, read in roots.items():
            self._watch(_Reading(label, read))
        while self._queue and len(self.readings) + len(self.containers) < _MAX_READINGS:
            label, value = self._queue.popleft()
            if not isinstance(value, PLAIN) and id(value) not in self._visited:
                self._visited[id(value)] = value
                self._visit(label, value)

    def _watch(self, reading: _Reading) -> None:
        try:
            value = reading.read()
        except _UNREADABLE:  # the name is a builtin, or a variable that has no value yet
            return
        self.readings.append(reading)
        self._queue.append((reading.label, value))

    def _follow(self, label: str, values: Iterable[Any]) -> None:
        self._queue.extend((label, value) for value in islice(values, _MAX_FOLLOWED_ITEMS))

    def _visit(self, label: str, value: Any) -> None:
        if isinstance(value, (Tensor, np.ndarray)):
            self.arrays[label if label not in self.arrays else f"{label} ({len(self.arrays)})"] = value
        elif isinstance(value, FunctionType):
            self._visit_function(label, value)
        elif isinstance(value, MethodType):
            self._follow(label, [value.__func__, value.__self__])
        elif isinstance(value, partial):
            self._follow(label, [value.func, *value.args, *value.keywords.values()])
        elif isinstance(value, property):
            self._follow(label, [value.fget])
        elif isinstance(value, (staticmethod, classmethod)):
            self._follow(label, [value.__func__])
        elif isinstance(value, tuple):
            self._follow(label, value)
        elif isinstance(value, _CONTAINERS):
            self._visit_container(label, value)
        elif isinstance(value, (type, ModuleType)):
            if not _is_library(value.__module__ if isinstance(value, type) else value.__name__):
                self._watch_if_mentioned(_attributes_of(label, value))
        elif isinstance(value, Iterator):
            self.iterators.append(label)
        else:
            self._visit_object(label, value)

    def _visit_container(self, label: str, container: Any) -> None:
        self.containers.append((label, container))
        items = container.items() if isinstance(container, dict) else enumerate(container)
        self._queue.extend((f"{label}[{key!r}]", item) for key, item in islice(items, _MAX_FOLLOWED_ITEMS))

    def _visit_function(self, label: str, function: FunctionType) -> None:
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        readers = {name: partial(getattr, cell, "cell_contents") for name, cell in cells.items()}
        if _is_library(function.__globals__.get("__name__", "")):  # it may be a wrapper around the user's function
            self._follow(label, filter(callable, map(_or_none, readers.values())))
            return
        global_names, attribute_names = _names_in(function.__code__)
        readers |= {name: partial(operator.getitem, function.__globals__, name) for name in global_names}
        for name, read in readers.items():
            self._watch(_Reading(name, read))
        self._follow(label, [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()])
        self._mentioned.update(attribute_names)
        for name in attribute_names:
            for reading in self._waiting.pop(name, []):
                self._watch(reading)

    def _visit_object(self, label: str, value: Any) -> None:
        attributes, kinds = _attributes_of(label, value), type(value).__mro__
        self._follow(label, kinds)
        if not _is_library(type(value).__module__) or not any(map(_is_frameworks, kinds)):
            self._watch_if_mentioned(attributes)
        else:  # the code of torch and Pyro is not searched, so their objects' settings all count as mentioned
            for name, reading in attributes.items():
                if not name.startswith("_") and _is_setting(_or_none(reading.read), value):
                    self._watch(reading)
        if isinstance(value, nn.Module):
            self._watch(attributes["training"])
            self._follow(label, module_registries(value))

    def _watch_if_mentioned(self, attributes: Mapping[str, _Reading]) -> None:
        for name, reading in attributes.items():
            if name in self._mentioned:
                self._watch(reading)
            else:
                self._waiting.setdefault(name, []).append(reading)


def _attributes_of(label: str, value: Any) -> dict[str, _Reading]:
    """Return a reading of each attribute that an object stores. None of them runs the object's own code."""
    stored = getattr(value, "__dict__", {})
    readers = {name: partial(operator.getitem, stored, name) for name in stored}
    for kind in type(value).__mro__:
        if "__slots__" in vars(kind):
            slots = {name: slot for name, slot in vars(kind).items() if isinstance(slot, MemberDescriptorType)}
            readers |= {name: partial(slot.__get__, value) for name, slot in slots.items()}
    return {name: _Reading(f"{label}.{name}", read) for name, read in readers.items()}


def _is_setting(item: Any, owner: Any) -> bool:
    """Say whether an attribute of a torch or Pyro object is a setting. A guide's containers only hold its last run."""
    if isinstance(item, _CONTAINERS):
        return isinstance(owner, Messenger) and not isinstance(owner, nn.Module)
    return isinstance(item, (*PLAIN, Tensor)) or callable(item)


def _names_in(code: CodeType) -> tuple[list[str], list[str]]:
    """Return the globals and the attributes that a function or its inner functions read.

    In a function that calls ``getattr``, each string counts as the name of an attribute.
    """
    instructions = list(dis.get_instructions(code))
    global_names = [own.argval for own in instructions if own.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    attribute_names = [own.argval for own in instructions if own.opname in _LOADING_ATTRIBUTES]
    for constant in code.co_consts:
        if isinstance(constant, str) and "getattr" in code.co_names:
            attribute_names.append(constant)
        elif isinstance(constant, CodeType):
            inner_globals, inner_attributes = _names_in(constant)
            global_names += inner_globals
            attribute_names += inner_attributes
    return global_names, attribute_names


def _is_frameworks(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in _FRAMEWORKS


@cache
def _is_library(module_name: str) -> bool:
    package = module_name.partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    is_installed = package != "__main__" and ("site-packages" in path or "dist-packages" in path)
    return package in _FRAMEWORKS or package in sys.stdlib_module_names or is_installed
