"""Notice when an entry of a dict, a list or an object's attributes is replaced, added or removed."""

from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

__all__ = ["MAX_ENTRIES", "PLAIN", "Attributes", "Change", "Namespace", "are_equal"]

#: Values of these types are compared by equality, and all others by identity.
PLAIN = (Number, str, bytes, type(None), np.generic)
#: A container with more entries than this is compared with a copy of itself, which is many times as quick.
MAX_ENTRIES = 1000
_MISSING = object()


class Attributes:
    """A view that reads an object's attributes as items. It serves for slots and cells, which lie in no dict."""

    def __init__(self, owner: Any) -> None:
        self._owner = owner

    def __getitem__(self, name: str) -> Any:
        try:
            return getattr(self._owner, name)
        except (AttributeError, ValueError):  # a slot or a cell is empty
            return _MISSING


class Change(NamedTuple):
    namespace: "Namespace"
    #: The name of the entry that changed. Items that have no name, as in a list, count together and have None.
    name: str | None
    #: Whether a tensor gave way to an equal one, which shows nothing of whether its value matters.
    is_equal: bool = False

    @property
    def label(self) -> str:
        return self.namespace.label_of(self.name)


class Namespace:
    """The entries that a dict, a list or an object's attributes had when they were last compared.

    Args:
        label: What a warning calls the holder.
        holder: A dict, a list, a set or the like.
        spelling: How a warning spells an entry, from the label and the key.
        keys: The only keys to watch. By default the holder is watched as a whole.
    """

    def __init__(self, label: str, holder: Any, spelling: str, keys: Iterable[Any] | None = None) -> None:
        self.label, self.holder, self._spelling = label, holder, spelling
        #: The names under which the holder itself was found.
        self.names: set[str] = set()
        #: Whether the code certainly reads each entry, as a function does its variables.
        self.is_all_named = False
        #: The holder's length, or None if only some of its keys are watched.
        self.size = len(holder) if keys is None else None
        is_copied = keys is None and (isinstance(holder, set) or len(holder) > MAX_ENTRIES)
        self.copy = holder.copy() if is_copied else None
        if keys is None:
            keys = () if is_copied else _keys_of(holder)
        self.entries = {key: _item(holder, key) for key in keys}
        self._ignored: set[str] = set()

    def label_of(self, key: Any) -> str:
        return self.label if key is None else self._spelling.format(label=self.label, key=key)

    def update(self) -> list[Change]:
        """Return the entries that have changed since the last call, and remember their new values."""
        if self.copy is not None:
            is_same = are_equal(self.copy, self.holder)
            self.copy, self.size = self.holder.copy(), len(self.holder)
            return [] if is_same else [Change(self, None)]
        keys = self.entries if self.size is None else _keys_of(self.holder)
        before, now = self.entries, {key: _item(self.holder, key) for key in keys if key not in self._ignored}
        self.entries, self.size = now, None if self.size is None else len(self.holder)
        changes = []
        for key in before | now:
            old, new = before.get(key, _MISSING), now.get(key, _MISSING)
            if old is not new and not (isinstance(old, PLAIN) and type(old) is type(new) and old == new):
                changes.append(Change(self, key if isinstance(key, str) else None, _are_equal_tensors(old, new)))
        return changes

    def ignore(self, name: str | None) -> None:
        """Stop watching an entry. Items without names are dropped only if no entry has one."""
        if name is not None:
            self._ignored.add(name)
            self.entries.pop(name, None)
        elif not any(isinstance(key, str) for key in (self.copy if isinstance(self.copy, dict) else self.entries)):
            self.entries, self.size, self.copy = {}, None, None


def are_equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except Exception:  # an item was replaced by a tensor or an array, whose comparison has no single answer
        return False


def _keys_of(holder: Any) -> Iterable[Any]:
    return list(holder) if isinstance(holder, Mapping) else range(len(holder))


def _item(holder: Any, key: Any) -> Any:
    return holder.get(key, _MISSING) if isinstance(holder, Mapping) else holder[key]


def _are_equal_tensors(old: Any, new: Any) -> bool:
    are_alike = isinstance(old, Tensor) and isinstance(new, Tensor) and old.device == new.device
    return are_alike and old.layout == new.layout == torch.strided and torch.equal(old, new)
