"""Find the namespaces that a model can reach: closures, globals, attributes and containers."""

import dis
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .namespaces import MAX_ENTRIES, PLAIN, Attributes, Namespace
from .private import MODULE_REGISTRIES

__all__ = ["Reach"]

_CONTAINERS = (list, dict, set, deque)
_MAX_NAMESPACES, _MAX_ARRAYS = 5000, 100
_FRAMEWORKS = {"torch", "pyro", "torch_boundcorr"}
#: The code of these packages is not searched. All other code is, wherever it is installed.
_LIBRARIES = {*_FRAMEWORKS, "numpy", "scipy", "pandas", *sys.stdlib_module_names}
#: Libraries read these attributes on a model's behalf.
_ALWAYS_NAMED = {"__call__", "__getitem__", "forward", "training", "data", "maps", *MODULE_REGISTRIES}
#: These attributes hold what a wrapper calls.
_WRAPPED = {
    MethodType: ["__func__", "__self__"],
    partial: ["func", "args", "keywords"],
    property: ["fget"],
    staticmethod: ["__func__"],
    classmethod: ["__func__"],
}
_ATTRIBUTE, _ITEM, _VARIABLE = "{label}.{key}", "{label}[{key!r}]", "{key}"


class _Found(NamedTuple):
    """A value that the model can reach, with the way by which the search came to it."""

    label: str
    value: Any
    #: The name of its entry. An item of a list has the names of that list.
    names: set[str]
    #: The namespace of the module or class that holds it, or None.
    scope: Mapping[str, Any] | None = None


class Reach:
    """A search from some roots, which goes breadth first, so that its limit cuts off what is farthest from them.

    A value is *named* if the searched code mentions its name, as an attribute or in a string. The search follows
    what is named. Of the rest, it follows what the user's own objects hold, unless that is large or a library's data.
    """

    def __init__(self, roots: Mapping[str, Any]) -> None:
        self.namespaces: list[Namespace] = []
        self.mentioned = set(_ALWAYS_NAMED)
        #: The attributes of the objects of torch and Pyro.
        self.of_frameworks: set[Namespace] = set()
        #: The named tensors and arrays, by their labels.
        self.arrays: dict[str, Any] = {}
        #: The labels of the named iterators.
        self.iterators: list[str] = []
        self._visited: dict[int, _Found] = {}
        self._waiting: list[_Found] = []
        for label, value in roots.items():
            self._meet_as_named(label, [value])
        while ready := self._take_those_to_follow():
            for found in ready:
                self._visit(found)

    def _is_named(self, found: _Found) -> bool:
        return not self.mentioned.isdisjoint(found.names)

    def _take_those_to_follow(self) -> list[_Found]:
        ready: list[_Found] = []
        waiting: list[_Found] = []
        for found in self._waiting:
            is_followed = self._is_named(found) or (found.scope is None and _may_hold_settings(found.value))
            (ready if is_followed else waiting).append(found)
        self._waiting = waiting
        return ready

    def _meet(self, label: str, value: Any, names: set[str]) -> None:
        if not isinstance(value, PLAIN):
            self._waiting.append(_Found(label, value, names))

    def _meet_as_named(self, label: str, values: Iterable[Any]) -> None:
        for value in values:
            self._meet(label, value, {"__call__"})

    def _watch(self, label: str, holder: Any, spelling: str, keys: Iterable[str] | None = None) -> Namespace:
        self.namespaces.append(Namespace(label, holder, spelling, keys))
        return self.namespaces[-1]

    def _visit(self, found: _Found) -> None:
        label, value, names, scope = found
        if isinstance(scope, dict):  # a module has too many entries to watch as a whole
            self._watch(label, scope, "{label}", names)
        if id(value) in self._visited:
            self._visited[id(value)].names.update(names)
        elif not isinstance(value, PLAIN) and len(self.namespaces) < _MAX_NAMESPACES:
            self._visited[id(value)] = found = found._replace(names=set(names))
            self._search(found)

    def _search(self, found: _Found) -> None:
        label, value, names, _ = found
        if isinstance(value, (Tensor, np.ndarray)):
            if len(self.arrays) < _MAX_ARRAYS:
                self.arrays[label if label not in self.arrays else f"{label} ({len(self.arrays)})"] = value
        elif isinstance(value, FunctionType):
            self._search_function(label, value)
        elif type(value) in _WRAPPED:
            self._meet_as_named(label, [getattr(value, name) for name in _WRAPPED[type(value)]])
        elif isinstance(value, (type, ModuleType)):
            self._search_scope(label, value)
        elif isinstance(value, Iterator):
            self.iterators.append(label)
        else:
            self._search_items(label, value, names)
            self._search_attributes(label, value)

    def _search_items(self, label: str, value: Any, names: set[str]) -> None:
        if isinstance(value, _CONTAINERS):
            self._watch(label, value, _ITEM).names = names
        if isinstance(value, (*_CONTAINERS, tuple)):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                if not isinstance(item, PLAIN):
                    self._meet(_ITEM.format(label=label, key=key), item, {key} if isinstance(key, str) else names)

    def _search_attributes(self, label: str, value: Any) -> None:
        kinds = type(value).__mro__
        self._meet_as_named(label, [kind for kind in kinds if _package_of(kind) not in _LIBRARIES])
        slots = [
            name
            for kind in kinds
            if "__slots__" in vars(kind)
            for name, slot in vars(kind).items()
            if isinstance(slot, MemberDescriptorType)
        ]
        namespaces = [self._watch(label, Attributes(value), _ATTRIBUTE, slots)] if slots else []
        if type(value).__dictoffset__:
            namespaces.append(self._watch(label, vars(value), _ATTRIBUTE))
        for namespace in namespaces:
            if _package_of(type(value)) in _FRAMEWORKS:
                self.of_frameworks.add(namespace)
            for name, item in namespace.entries.items():
                self._meet(namespace.label_of(name), item, {name})

    def _search_scope(self, label: str, scope: Any) -> None:
        if _package_of(scope) in _LIBRARIES:
            return
        if isinstance(scope, type):
            self._watch(label, vars(scope), _ATTRIBUTE)
            self._meet_as_named(label, scope.__bases__)
        self._waiting += [_Found(f"{label}.{name}", item, {name}, vars(scope)) for name, item in vars(scope).items()]

    def _search_function(self, label: str, function: FunctionType) -> None:
        cells = dict(zip(function.__code__.co_freevars, map(Attributes, function.__closure__ or ()), strict=True))
        if function.__globals__.get("__name__", "").partition(".")[0] in _LIBRARIES:
            self._meet_as_named(label, filter(callable, [cell["cell_contents"] for cell in cells.values()]))
            return
        global_names, other_names = _names_in(function.__code__)
        self.mentioned.update(other_names)
        variables = [self._watch(name, cell, "{label}", ["cell_contents"]) for name, cell in cells.items()]
        variables.append(
            self._watch(label, function.__globals__, _VARIABLE, global_names & function.__globals__.keys())
        )
        if function.__defaults__ or function.__kwdefaults__:
            variables.append(self._watch(label, Attributes(function), "{label}", ["__defaults__", "__kwdefaults__"]))
        for namespace in variables:
            namespace.is_all_named = True
            for name, value in namespace.entries.items():
                self._meet_as_named(namespace.label_of(name), [value])
        self._search_attributes(label, function)


def _may_hold_settings(value: Any) -> bool:
    """Say whether to follow a value that no code names, as ``vars`` or ``asdict`` may still read it."""
    if isinstance(value, (*_CONTAINERS, tuple)):
        return len(value) <= MAX_ENTRIES
    is_users = _package_of(type(value)) not in _LIBRARIES - {"types", "argparse", "collections"}
    return (callable(value) or is_users) and not isinstance(value, (Iterator, Tensor, np.ndarray))


def _package_of(scope: Any) -> str:
    name = scope.__name__ if isinstance(scope, ModuleType) else scope.__module__
    return str(name).partition(".")[0]


def _names_in(code: CodeType) -> tuple[set[str], set[str]]:
    """Return the globals that a function or its inner functions read, and then their attributes and strings."""
    instructions = list(dis.get_instructions(code))
    global_names = {own.argval for own in instructions if own.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    others = {own.argval for own in instructions if own.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")}
    for constant in code.co_consts:
        if isinstance(constant, str):
            others.add(constant)
        elif isinstance(constant, CodeType):
            inner_globals, inner_others = _names_in(constant)
            global_names |= inner_globals
            others |= inner_others
    return global_names, others
