"""Gather all that stands in the way of a fit, and refuse it once, with a call that works."""

from collections.abc import Mapping
from typing import Any

from .records import Records
from .request import Request, listed

__all__ = ["Refusal"]

_SHOWN = 20


class Refusal:
    """The reasons why some data cannot be fitted.

    A reader adds each with its cure, and reads on as if that were applied.
    """

    def __init__(self, records: Records, request: Request, call: str, may_drop: bool = True) -> None:
        """Start a refusal. ``call`` begins the suggested call, which may leave out a variable only if ``may_drop``."""
        self._records, self._call, self._may_drop = records, call, may_drop
        self._causes: list[str] = []
        #: The arguments of the call that works. It is None once a cause has no such cure.
        self._arguments: dict[str, Any] | None = request.given()
        #: The places of the variables that are still in.
        self.places: list[int] = []
        self._has_dropped = False

    def add(self, cause: str, **cure: Any) -> None:
        """Add a cause, with the arguments that cure it. If there are none, the data itself must change."""
        self._causes.append(cause)
        self._arguments = self._arguments | cure if cure and self._arguments is not None else None

    def drop(self, cause: str, place: int) -> None:
        """Add a cause whose cure is to leave a column out."""
        self._causes.append(cause)
        self.places = [own for own in self.places if own != place]
        self._has_dropped = True

    def add_missing(self, cause: str, place: int, cells: list[Any]) -> None:
        """Add a cause whose cure is to count these cells as missing."""
        given = (self._arguments or {}).get("missing")
        if isinstance(given, Mapping) or given is None:
            by_column = dict(given or {})
            label = next((name for name in by_column if self._records.find("missing", name) == place), self.pick(place))
            self.add(cause, missing=by_column | {label: listed(by_column.get(label)) + cells})
        else:
            self.add(cause, missing=listed(given) + cells)

    def add_order(self, cause: str, place: int, words: list[Any]) -> None:
        """Add a cause whose cure is to give these words an order."""
        given = (self._arguments or {}).get("ordinal")
        if given is True:
            given = [self.pick(own) for own in self.places]
        by_column = dict(given) if isinstance(given, Mapping) else dict.fromkeys(listed(given or None))
        by_column = {name: own for name, own in by_column.items() if self._records.find("ordinal", name) != place}
        self.add(cause, ordinal=by_column | {self.pick(place): words})

    def pick(self, place: int) -> str | int:
        """Return the name or the position by which an argument can pick a column."""
        labels = self._records.labels
        is_clear = self._records.has_labels and labels and labels[place] and labels.count(labels[place]) == 1
        return self._records.label(place) if is_clear else place

    def raise_if_any(self) -> None:
        if not self._causes:
            return
        causes = self._causes[:_SHOWN]
        if len(self._causes) > _SHOWN:
            causes.append(f"{len(self._causes) - _SHOWN} more of such causes follow")
        text = causes[0] if len(causes) == 1 else "data cannot be fitted as it is:\n- " + ".\n- ".join(causes)
        arguments = self._arguments
        if arguments is None or len(self.places) < 2 or (self._has_dropped and not self._may_drop):
            raise ValueError(text)
        if self._has_dropped:
            arguments["names"] = [self.pick(place) for place in self.places]
        written = "".join(f", {name}={value!r}" for name, value in arguments.items())
        raise ValueError(f"{text}.\nThis call works: {self._call}{written})")
