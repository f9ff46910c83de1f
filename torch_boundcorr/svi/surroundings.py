"""Watch the Python values that a model can read besides its arguments: closures, globals and attributes.

A compiled step has these values built in. The watch follows the names that the user's code mentions, so it finds an
annealing factor on ``self`` or a module's ``training`` flag. It cannot find everything, which is why a compiled step is
also held to Pyro's own from time to time.
"""

import dis
import operator
import sys
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from itertools import islice
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

__all__ = ["PLAIN", "Surroundings"]

#: Values of these types are compared by equality, and all others by identity.
PLAIN = (Number, str, bytes, type(None), np.generic)
_MAX_READINGS, _MAX_ITEMS = 1000, 50
_FRAMEWORKS = ("torch", "pyro", "torch_boundcorr")


class _Reading(NamedTuple):
    label: str
    read: Callable[[], Any]


class Surroundings:
    """The values that can be reached from some roots. Each root is given by its label and a function to read it."""

    def __init__(self, roots: Mapping[str, Callable[[], Any]]) -> None:
        search = _Search(dict(roots))
        self._labels = [reading.label for reading in search.readings]
        self._readers = [reading.read for reading in search.readings]
        self._values = [read() for read in self._readers]
        #: The tensors and arrays that were found, by their labels.
        self.arrays = search.arrays

    def change(self) -> str | None:
        """Return the label of a value that has changed since the last call, or None."""
        try:
            values = [read() for read in self._readers]
        except (LookupError, AttributeError, ValueError):
            values = [_or_none(read) for read in self._readers]
        before, self._values = self._values, values
        if all(map(operator.is_, before, values)):
            return None
        for label, old, new in zip(self._labels, before, values, strict=True):
            if old is not new and not (isinstance(old, PLAIN) and type(old) is type(new) and old == new):
                return label
        return None


def _or_none(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except (LookupError, AttributeError, ValueError):
        return None


class _Search:
    """Goes breadth first, so that the limit on its size cuts off what is farthest from the model."""

    def __init__(self, roots: dict[str, Callable[[], Any]]) -> None:
        self.readings: list[_Reading] = []
        self.arrays: dict[str, Any] = {}
        self._queue: deque[tuple[str, Any]] = deque()
        self._visited: dict[int, Any] = {}
        #: The attributes that the user's code mentions, and those of the user's objects that it has not yet mentioned.
        self._mentioned = {"__call__", "__getitem__", "forward"}
        self._waiting: dict[str, list[_Reading]] = {}
        for label, read in roots.items():
            self._watch(_Reading(label, read))
        while self._queue and len(self.readings) < _MAX_READINGS:
            label, value = self._queue.popleft()
            if not isinstance(value, PLAIN) and id(value) not in self._visited:
                self._visited[id(value)] = value
                self._visit(label, value)

    def _watch(self, reading: _Reading) -> None:
        try:
            value = reading.read()
        except (LookupError, ValueError):  # it is a builtin, or a variable that has no value yet
            return
        self.readings.append(reading)
        self._queue.append((reading.label, value))

    def _follow(self, label: str, values: Iterable[Any]) -> None:
        self._queue.extend((label, value) for value in islice(values, _MAX_ITEMS))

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
        elif isinstance(value, (list, dict)):
            self.readings.append(_Reading(f"the length of {label}", value.__len__))
            for key in islice(value if isinstance(value, dict) else range(len(value)), _MAX_ITEMS):
                self._watch(_Reading(f"{label}[{key!r}]", partial(operator.getitem, value, key)))
        elif isinstance(value, (type, ModuleType)):
            if not _is_library(value.__module__ if isinstance(value, type) else value.__name__):
                self._watch_if_mentioned(label, vars(value))
        elif hasattr(value, "__dict__"):
            self._visit_object(label, value)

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
        attributes, kinds = vars(value), type(value).__mro__
        self._follow(label, kinds)
        if not any(kind.__module__.partition(".")[0] in _FRAMEWORKS for kind in kinds):
            self._watch_if_mentioned(label, attributes)
            return
        # The code of torch and Pyro is not searched, so all their objects' settings count as mentioned.
        is_users = not _is_library(type(value).__module__)
        others = {}
        for name, item in attributes.items():
            is_setting = isinstance(item, (*PLAIN, Tensor)) or callable(item)
            if name == "training" or (is_setting and not is_users and not name.startswith("_")):
                self._watch(_Reading(f"{label}.{name}", partial(operator.getitem, attributes, name)))
            else:
                others[name] = item
        if is_users:
            self._watch_if_mentioned(label, attributes, others)
        if isinstance(value, nn.Module):
            self._visit_module(label, value)

    def _visit_module(self, label: str, module: nn.Module) -> None:
        for registry in (vars(module).get(name, {}) for name in ("_modules", "_buffers", "_parameters")):
            for name in registry:
                self._watch(_Reading(f"{label}.{name}", partial(operator.getitem, registry, name)))

    def _watch_if_mentioned(self, label: str, attributes: Any, names: Iterable[str] | None = None) -> None:
        for name in list(attributes if names is None else names):
            reading = _Reading(f"{label}.{name}", partial(operator.getitem, attributes, name))
            if name in self._mentioned:
                self._watch(reading)
            else:
                self._waiting.setdefault(name, []).append(reading)


def _names_in(code: CodeType) -> tuple[list[str], list[str]]:
    """Return the globals and the attributes that a function or its inner functions read."""
    steps = list(dis.get_instructions(code))
    global_names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    attribute_names = [step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")]
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            inner_globals, inner_attributes = _names_in(inner)
            global_names += inner_globals
            attribute_names += inner_attributes
    return global_names, attribute_names


@cache
def _is_library(module_name: str) -> bool:
    package = module_name.partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    is_installed = package != "__main__" and ("site-packages" in path or "dist-packages" in path)
    return package in _FRAMEWORKS or package in sys.stdlib_module_names or is_installed
