"""Pick the variables and groups that some hypotheses name, and set the groups side by side."""

from typing import Any

import numpy as np

from ..structure import Structure, read_structure
from ..tables.cells import is_empty
from ..tables.variables import Variables, key
from .columns import Column, texts_of
from .data import Data
from .hypotheses import Correlation, Hypothesis, Relation, parse
from .reading import PrintedTable, as_categories, choose, open_records, read_rows

__all__ = ["read_with_hypotheses"]

_MAX_DIM, _MAX_ORDINAL_DIM = 24, 12


def read_with_hypotheses(
    given: Any, texts: list[str], names: list[str] | None, n: Any, ordinal: Any, by: Any
) -> tuple[Data, list[Hypothesis], Structure]:
    """The data, with the groups side by side; the hypotheses, by place in that; and its structure."""
    if by is not None and n is not None:
        raise ValueError("by= needs the rows themselves, but n= says that data is a table of correlations")
    source: Any = open_records(given, names) if n is None else PrintedTable(given, names, n, ordinal)
    labels = source.labels or [str(j) for j in range(source.width)]
    places = [source.find("names", name) for name in names or ()]
    grouping = None if by is None else source.find("by", by)
    places = [place for place in places if place != grouping]
    cells = [] if grouping is None else texts_of(source.cells[grouping])
    keys = {cell: key(cell) for cell in dict.fromkeys(cells) if not is_empty(cell)}
    variables = Variables(None, tuple(labels[place] for place in places) or tuple(labels))
    groups = Variables(None, tuple({own: str(cell).strip() for cell, own in keys.items()}.values()))

    def find_variable(name: str) -> int:
        place = source.find("hypotheses", (variables.names or ())[variables.require(name)])
        if place == grouping:
            raise ValueError(f"{name!r} holds the groups, and is no variable")
        return place

    def find_group(label: str | None) -> int:
        if (label is None) != (by is None):
            example = f"say which group is meant, as in a~b[{next(iter(groups.names or ()), 'label')}]"
            raise ValueError(example if label is None else "a label picks a group, but by= was not given")
        return 0 if label is None else groups.require(label)

    parsed = [parse(text, find_variable, find_group) for text in texts]
    named = [side for hypothesis in parsed for relation in hypothesis.relations for side in relation[:2]]
    named = [side for side in named if isinstance(side, Correlation)]
    places = places or sorted({place for side in named for place in side[:2]})
    chosen = sorted({side.group for side in named})
    _require_few(len(places) * len(chosen), _MAX_DIM, "")

    def placed(side: Any) -> Any:
        if not isinstance(side, Correlation):
            return side
        return Correlation(places.index(side.first), places.index(side.second), len(places) * chosen.index(side.group))

    for _, relations in parsed:
        relations[:] = [Relation(placed(larger), placed(smaller), is_equal) for larger, smaller, is_equal in relations]
    block = np.arange(len(chosen)).repeat(len(places))
    whole = read_structure(len(block), fixed=np.where(block[:, None] == block, np.nan, 0.0))
    if n is not None:
        return source.data([labels[place] for place in places]), parsed, whole
    columns = choose(source, places, ordinal)
    if any(column.categories for column in columns):
        _require_few(len(block), _MAX_ORDINAL_DIM, " with ordinal answers")
    if by is not None:
        own, parts = np.array([keys.get(cell, "") for cell in cells]), []
        for label in ((groups.names or ())[group] for group in chosen):
            part = [_within(column, own == key(label), label) for column in columns]
            try:
                read_rows(part, [column.name for column in part])
            except ValueError as error:
                raise ValueError(f"in the group {label!r}, {error}") from None
            parts += part
        columns = parts
    return read_rows(columns, [str(column.name) for column in columns]), parsed, whole


def _require_few(count: int, limit: int, when: str) -> None:
    if count > limit:
        raise ValueError(f"compare takes at most {limit} variables{when}, counted once for each group, but has {count}")


def _within(column: Column, is_member: Any, label: str) -> Column:
    """To a group's copy of a variable, the other groups' rows are missing."""
    own = Column(f"{column.name}[{label}]", np.where(is_member, column.values, np.nan), column.categories)
    return own if own.categories is None else as_categories(own)
