"""The columns of some data, and which of them a name means."""

import re
from collections.abc import Sequence
from typing import Any

from ...support.messages import abridged, warn
from ...support.warning_classes import DataWarning
from ...tables.cells import is_empty
from ...tables.names import read_names
from ...tables.variables import Variables, key, ordinal
from .columns import cells_of
from .containers import unpack
from .numerals import is_number
from .request import is_position

__all__ = ["Labels", "Records"]

# These are the names that pandas, polars, R and readr give to saved row labels: first the empty ones, then the others.
_NAMELESS = re.compile(r"|unnamed: \d+(\.\d+)?|_duplicated_0|\.\.\.1|__index.*")
_INDEX = re.compile(r"index|level_0|row[ ._]?(names?|nr|id)?")


class Labels:
    """A lookup of columns by their labels or their positions.

    Attributes:
        labels: The columns' names, or None if they have none.
    """

    def __init__(self, labels: Sequence[str] | None, width: int, other_labels: Sequence[Any] = ()) -> None:
        self.labels, self.width = None if labels is None else list(labels), width
        self._other_labels = other_labels

    def label(self, place: int) -> str:
        return self.labels[place] if self.labels and self.labels[place] else str(place)

    def find(self, argument: str, name: Any) -> int:
        return self.find_all(argument, [name])[0]

    def find_all(self, argument: str, names: Sequence[Any]) -> list[int]:
        """Return the named columns' positions. Whole numbers are positions from 0, unless each of them is a label."""
        labels = [self.label(place) for place in range(self.width)]
        variables = Variables(self.width, tuple(labels))
        are_positions = not all(name in variables for name in names if is_position(name))
        places, faults = [], []
        for name in names:
            place = name if is_position(name) and are_positions else self._by_label(name, variables)
            if place is None:
                faults.append(f"the name {name!r} is unknown; {variables.advice(name)}")
            elif not 0 <= place < self.width:
                faults.append(f"there is no column {name}: positions run from 0 to {self.width - 1}")
            elif labels.count(labels[place]) > 1 and not (is_position(name) and are_positions):
                twins = [j for j, label in enumerate(labels) if label == labels[place]]
                faults.append(f"data has {len(twins)} columns named {labels[place]!r}. Pick by position: {twins}")
            else:
                places.append(int(place))
        if faults:
            raise ValueError(f"{argument}: " + ". And ".join(faults[:10]))
        return places

    def _by_label(self, name: Any, variables: Variables) -> int | None:
        """Find a column by its label. A cell in any row of a header will do, if it stands above one column alone."""
        place = variables.find(name)
        if place is not None:
            return place
        places = {j for row in self._other_labels for j, cell in enumerate(row) if key(cell) == key(name)}
        return places.pop() if len(places) == 1 else None

    def take_as_labels(self, names: Sequence[Any] | None, are_numbered: bool) -> bool:
        """Let ``names`` name the columns if they have no labels, unless they pick some by position.

        Args:
            are_numbered: Whether the columns show their positions, as those of a file or a frame do.
        """
        if self.labels is not None or names is None or any(map(is_position, names)):
            return False
        are_positions = all(ordinal(name) in range(self.width) for name in names)
        if are_positions and (are_numbered or len(names) < self.width):
            return False
        self.labels = list(read_names(self.width, names, {}) or ())
        return True


class Records(Labels):
    """The cells of some data, which are read only when a column is asked for."""

    def __init__(self, data: Any, names: Sequence[Any] | None) -> None:
        wanted = [name for name in names or () if isinstance(name, str)]
        self.contents = contents = unpack(data, wanted)
        if not contents.height:
            raise ValueError("data is empty")
        labels = None
        if contents.labels is not None and not _only_count(contents.labels, wanted):
            labels = ["" if is_empty(label) else str(label).strip() for label in contents.labels]
        super().__init__(labels, len(contents.columns), contents.header)
        #: Whether the labels are the data's own.
        self.has_labels = labels is not None

    def name_columns(self, names: Sequence[Any] | None) -> None:
        is_file = self.contents.lines is not None
        if self.take_as_labels(names, are_numbered=is_file or self.contents.labels is not None) and is_file:
            first = [key(column[0]) for column in self.contents.columns]
            if sorted(first) == sorted(map(key, names or ())):
                warn(
                    f"the first row of data, {abridged(first)}, is read as a case. If it is a header, put words in it",
                    DataWarning,
                )

    def row_name(self, row: int) -> str:
        lines = self.contents.lines
        return f"row {row} (counting from 0)" if lines is None else f"row {lines[row]} of the file"

    def places_of_data(self) -> list[int]:
        """Return the positions of all the columns, except saved row labels and empty columns that have no name."""
        if self.labels is None:
            return list(range(self.width))
        start = 0
        while start < self.width - 1 and self._holds_row_labels(start):
            start += 1
        return [place for place in range(start, self.width) if not self._is_void(place)]

    def _holds_row_labels(self, place: int) -> bool:
        label = key((self.labels or [])[place])
        if not _INDEX.fullmatch(label):
            return bool(_NAMELESS.fullmatch(label))
        cells = cells_of(self.contents.columns[place])
        has_fractions = any(is_number(cell) and not key(cell).isdigit() for cell in cells[:200])
        return not has_fractions and len(set(cells)) == len(cells)

    def _is_void(self, place: int) -> bool:
        is_nameless = _NAMELESS.fullmatch(key((self.labels or [])[place]))
        return bool(is_nameless) and all(map(is_empty, cells_of(self.contents.columns[place])))


def _only_count(labels: list[Any], wanted: list[str]) -> bool:
    """Return whether the labels are the default ones that pandas or polars give to unnamed columns."""
    if all(re.fullmatch(r"column_\d+", str(label)) for label in labels):
        return not set(wanted) & set(labels)
    return [key(label) for label in labels] == [str(place) for place in range(len(labels))]
