"""Find the variable that a label or an index means."""

import difflib
import numbers
import operator
import re
from collections import Counter
from typing import Any

from ..support.messages import abridged, warn
from ..support.warning_classes import DataWarning
from .cells import tidy

__all__ = ["Variables", "key", "ordinal", "split_prefix", "warn_of_case"]

_ORDINAL = re.compile(r"[(\[]?(\d{1,9})(?:[.,]0*)?[)\]]?")
_PREFIXED = re.compile(r"\(?(\d{1,3})(?:[.):]\s*|\s+)(\D.*)")
_JOINER = re.compile(r"\s*(?:<->|~~|__|--|\s(?:with|vs\.?|x|and)\s|[-—_:,;~/|&*.×\s])\s*")


def ordinal(label: Any) -> int | None:
    """Return the whole number that a label is, as in 2, "2.", "2.0" or "(2)"."""
    is_plain = isinstance(label, (str, numbers.Real)) and not isinstance(label, bool)
    match = _ORDINAL.fullmatch(tidy(str(label))) if is_plain else None
    return int(match[1]) if match else None


def key(label: Any) -> str:
    """Return a label's lookup key, which ignores case, spaces and typography."""
    count = ordinal(label)
    return tidy(str(label)).casefold() if count is None else str(count)


def split_prefix(label: Any) -> tuple[int | None, Any]:
    """Split a label such as "2. Anxiety" into 2 and "Anxiety"."""
    match = _PREFIXED.fullmatch(tidy(label)) if isinstance(label, str) else None
    return (int(match[1]), match[2]) if match else (None, label)


class Variables:
    """The variables, as far as they are known yet, and the warnings that have come up in reading about them."""

    def __init__(self, dim: int | None, names: tuple[str, ...] | None, warnings: dict[str, str] | None = None) -> None:
        self.dim, self.names = dim, names
        #: For each kind of warning, its first message.
        self.warnings = {} if warnings is None else warnings
        self._exact = {name: index for index, name in enumerate(names or ())}
        counts = Counter(map(key, self._exact))
        self._loose = {key(name): index for name, index in self._exact.items() if counts[key(name)] == 1}

    def caution(self, argument: str, topic: str, message: str) -> None:
        self.warnings.setdefault(f"{argument} {topic}", f"{argument}{'' if message[0] == ':' else ' '}{message}")

    def issue_warnings(self) -> None:
        """Issue each warning, and forget it."""
        for message in self.warnings.values():
            warn(message, DataWarning)
        self.warnings.clear()

    def find(self, label: Any) -> int | None:
        """Return the variable that has this name."""
        for text in (label, split_prefix(label)[1]) if self.names else ():
            for index in (self._exact.get(str(text)), self._exact.get(str(text).strip()), self._loose.get(key(text))):
                if index is not None:
                    return index
        return None

    def __contains__(self, label: Any) -> bool:
        return self.find(label) is not None

    def require(self, label: Any, where: str = "") -> int:
        """Find a variable as `find` does, or raise an error that begins with ``where``."""
        if (index := self.find(label)) is None:
            raise ValueError(f"{where}the name {label!r} is unknown; {self.advice(label)}".rstrip("."))
        return index

    def advice(self, label: Any) -> str:
        """Return advice for the user about a name that is unknown."""
        if self.names is None:
            return "pass names=, in the order of the data's columns, to use names"
        by_key = {key(name): name for name in self.names}
        nearest = difflib.get_close_matches(key(split_prefix(label)[1]), by_key, n=1, cutoff=0.4)
        listed = f"names are {abridged(list(self.names))}"
        return f"did you mean {by_key[nearest[0]]!r}? The {listed}" if nearest else f"the {listed}"

    def split(self, label: str) -> tuple[str, str] | None:
        """Return the two names in a label such as "a-b" or "(a, b)", if it can be cut in just one way."""
        for text in (tidy(label), re.sub(r"^\w*[(\[]|[)\]]$|['\"]", "", tidy(label))):
            cuts = [(text[: joiner.start()], text[joiner.end() :]) for joiner in _JOINER.finditer(text)]
            found = [cut for cut in cuts if cut[0] in self and cut[1] in self]
            if len(found) == 1:
                return found[0]
        return None

    def pair(self, argument: str, pair: Any) -> tuple[int, int]:
        """Return the indices of a pair of names or indices."""
        try:
            first, second = self.split(pair) or [pair] if isinstance(pair, str) else pair
        except (TypeError, ValueError):
            raise ValueError(f"{argument}: expected a pair (i, j), but found {pair!r}") from None
        return self._index(argument, pair, first), self._index(argument, pair, second)

    def _index(self, argument: str, pair: Any, variable: Any) -> int:
        assert self.dim is not None
        if isinstance(variable, str):
            if (index := self.find(variable)) is not None:
                return index
            raise ValueError(f"{argument}: entry {pair!r} has the unknown name {variable!r}; {self.advice(variable)}")
        try:
            index = operator.index(variable)
        except TypeError:
            raise ValueError(f"{argument}: entry {pair!r} must hold integers or names") from None
        if not 0 <= index < self.dim:
            raise ValueError(
                f"{argument}: entry {pair!r} is out of range for dim {self.dim}; "
                f"indices start at 0 and end at {self.dim - 1}"
            )
        if self.names and self._exact.get(str(index), index) != index:
            self.caution(
                argument,
                "indices",
                f": in entry {pair!r}, the integer {index} counts from 0, so it means the variable labelled "
                f"{self.names[index]!r}. For the one labelled {index}, write '{index}' in quotes",
            )
        return index


def warn_of_case(argument: str, labels: list[str], variables: Variables) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if (other := seen.setdefault(key(label), label)) != label:
            variables.caution(argument, "case", f"has the labels {other!r} and {label!r}, which are taken to differ")
