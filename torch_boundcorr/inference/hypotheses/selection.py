"""Pick the variables and groups that some hypotheses name, and set the groups side by side."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...structure import Structure, read_structure
from ...support.dtypes import Array
from ...support.messages import warn
from ...support.warning_classes import DataWarning
from ...tables.cells import is_empty
from ...tables.variables import Variables
from ..data.choosing import Cases, Chooser, Variable, as_ordinal
from ..data.columns import cells_of, label_of
from ..data.forms import Data
from ..data.printed import PrintedTable
from ..data.reading import open_data, read_cases
from ..data.records import Labels, Records
from ..data.refusals import Refusal
from ..data.request import MIN_ROWS, Request
from ..data.suspicions import likely_slips
from ..statements import Correlation, Hypothesis, parse

__all__ = ["Selection", "select"]

_MAX_DIM, _MAX_ORDINAL_DIM = 24, 12


class Selection(NamedTuple):
    #: The data, with a copy of each variable for each group.
    data: Data
    #: The hypotheses, whose variables are positions in that data.
    hypotheses: list[Hypothesis]
    #: The structure that has known zeros between the groups.
    structure: Structure


class _Groups:
    """The groups of the rows, by the labels in the column at ``place``. With no such column there is one group."""

    def __init__(self, records: Any, place: int | None) -> None:
        self.place = place
        cells = [] if place is None else cells_of(records.contents.columns[place])
        labels = {cell: "" if is_empty(cell) else label_of(cell) for cell in set(cells)}
        self._row_labels = np.array([labels[cell] for cell in cells])
        self._sizes = Counter(self._row_labels.tolist())
        self.labels = tuple(label for label in self._sizes if label)

    def find(self, label: str | None) -> int:
        if label is None and self.place is not None:
            raise ValueError(f"say which group is meant, as in a~b[{next(iter(self.labels), 'label')}]")
        if label is not None and self.place is None:
            raise ValueError("a label picks a group, but by= was not given")
        return 0 if label is None else Variables(None, self.labels).require(label_of(label))

    def members(self, group: int) -> Array:
        label = self.labels[group]
        for rare, common in likely_slips(self._sizes).items():
            if common == label:
                warn(
                    f"by= has the labels {label!r} and {rare!r}, which are taken to differ. If the "
                    f"{self._sizes[rare]} rows of the second belong to the first, spell them alike",
                    DataWarning,
                )
        return self._row_labels == label


def select(given: Any, texts: list[str], request: Request, by: Any) -> Selection:
    if by is not None and request.n is not None:
        raise ValueError("by= needs the rows themselves, but n= says that data is a table of correlations")
    source = open_data(given, request)
    groups = _Groups(source, None if by is None else source.find("by", by))
    places = [place for place in source.find_all("names", request.names or ()) if place != groups.place]
    hypotheses = _parse_all(texts, source, places, groups)
    named = [term for hypothesis in hypotheses for term in hypothesis.correlations()]
    places = places or sorted({place for term in named for place in (term.first, term.second)})
    chosen = sorted({term.group for term in named})
    _require_few(len(places) * len(chosen), _MAX_DIM, "")

    def placed(term: Correlation) -> Correlation:
        return Correlation(places.index(term.first), places.index(term.second), len(places) * chosen.index(term.group))

    if isinstance(source, PrintedTable):
        data = source.data(places, tuple(map(source.label, places)))
    else:
        data = _read_rows(source, request, places, groups, chosen, by)
    block = np.arange(len(chosen)).repeat(len(places))
    structure = read_structure(len(block), fixed=np.where(block[:, None] == block, np.nan, 0.0))
    return Selection(data, [hypothesis.with_each(placed) for hypothesis in hypotheses], structure)


def _parse_all(texts: list[str], source: Labels, places: list[int], groups: _Groups) -> list[Hypothesis]:
    """Parse the hypotheses, with variables as positions among the columns.

    If ``places`` are given, no others may be named.
    """
    allowed = Variables(None, tuple(map(source.label, places or range(source.width))))

    def find_variable(name: str) -> int:
        found = allowed.require(name)
        place = places[found] if places else source.find("hypotheses", source.label(found))
        if place == groups.place:
            raise ValueError(f"{name!r} holds the groups, so it cannot also be a variable")
        return place

    return [parse(text, find_variable, groups.find) for text in texts]


def _require_few(count: int, limit: int, when: str) -> None:
    if count > limit:
        raise ValueError(f"compare takes at most {limit} variables{when}, counted once for each group, but has {count}")


def _read_rows(
    records: Records, request: Request, places: list[int], groups: _Groups, chosen: list[int], by: Any
) -> Data:
    call = "bc.compare(data, hypotheses" + ("" if by is None else f", by={by!r}")
    chooser = Chooser(records, request, Refusal(records, request, call, may_drop=False))
    cases = chooser.choose(places)
    if any(variable.categories for variable in cases.variables):
        _require_few(len(places) * len(chosen), _MAX_ORDINAL_DIM, " with ordinal answers")
    return read_cases(cases if by is None else _side_by_side(cases, groups, chosen), chooser)


def _side_by_side(cases: Cases, groups: _Groups, chosen: list[int]) -> Cases:
    """Give each group a copy of each variable, in which the other groups' rows are missing."""
    copies: list[Variable] = []
    for group in chosen:
        label, is_member = groups.labels[group], groups.members(group)
        if is_member.sum() < MIN_ROWS:
            raise ValueError(f"the group {label!r} must have at least {MIN_ROWS} rows, but has {is_member.sum()}")
        for variable in cases.variables:
            values = np.where(is_member, variable.values, np.nan)
            copy = variable._replace(name=f"{variable.name}[{label}]", values=values)
            copies.append(as_ordinal(copy, dict(enumerate(copy.categories))) if copy.categories else copy)
    return replace(cases, variables=copies)
