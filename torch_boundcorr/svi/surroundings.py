"""Watch the Python values that a model can read besides its arguments. A compiled step has them built in.

Each namespace that the model can reach is watched as a whole. If an entry changes and the model's code names it, the
step is compiled anew. If no code names it, the step is recorded again. A recording that comes out the same shows that
the entry does not matter, as a counter or a list of losses does not, and it is no longer watched.
"""

import operator
from collections.abc import Iterable, Mapping
from typing import Any

from .namespaces import Change, are_equal
from .reach import Reach

__all__ = ["Surroundings"]


class Surroundings:
    """The Python values that a step can reach from its roots, such as the model and the guide, watched for changes."""

    def __init__(self, roots: Mapping[str, Any]) -> None:
        self._roots = roots
        self.reach = Reach(roots)
        self._line_up()

    def _line_up(self) -> None:
        """Lay all the entries out in flat lists, which each step can compare without a loop in Python."""
        namespaces = self.reach.namespaces
        self._holders = [own.holder for own in namespaces for _ in own.entries]
        self._keys = [key for own in namespaces for key in own.entries]
        self._values = [value for own in namespaces for value in own.entries.values()]
        self._sized = [own.holder for own in namespaces if own.size is not None]
        self._sizes = [own.size for own in namespaces if own.size is not None]
        self._copied = [own.holder for own in namespaces if own.copy is not None]
        self._copies = [own.copy for own in namespaces if own.copy is not None]

    def _is_as_it_was(self) -> bool:
        if list(map(len, self._sized)) != self._sizes or not are_equal(self._copied, self._copies):
            return False
        try:
            return all(map(operator.is_, map(operator.getitem, self._holders, self._keys), self._values))
        except LookupError:
            return False

    def changes(self) -> list[Change]:
        """Return the watched entries that were replaced, added or removed since the last call."""
        if self._is_as_it_was():
            return []
        changes = [change for namespace in self.reach.namespaces for change in namespace.update()]
        self._line_up()
        return changes

    def is_named(self, change: Change) -> bool:
        names = change.namespace.names if change.name is None else {change.name}
        return change.namespace.is_all_named or not self.reach.mentioned.isdisjoint(names)

    def is_bookkeeping(self, change: Change) -> bool:
        """Say whether a change that a step itself made is of no concern to later steps."""
        return change.namespace in self.reach.of_frameworks or not self.is_named(change)

    def ignore(self, changes: Iterable[Change]) -> None:
        for change in changes:
            if not change.is_equal:
                change.namespace.ignore(change.name)
        self._line_up()
