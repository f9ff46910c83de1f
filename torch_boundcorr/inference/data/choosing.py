"""Choose the variables and the controls among the columns, and say what was left out or guessed."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...support.dtypes import Array
from ...support.messages import abridged, listing, shortened, warn
from ...support.sizes import read_dim
from ...support.warning_classes import DataWarning
from ...tables.sources import is_sequence
from .columns import MAX_CATEGORIES, Column, Kind, read_column, read_levels
from .numerals import as_number, is_number
from .records import Records
from .refusals import Refusal
from .request import Request, listed
from .suspicions import count_up_to, is_identifier, likely_codes, only_rises

__all__ = ["Cases", "Chooser", "Control", "Variable", "as_ordinal"]

_TIME = re.compile(r"\s*(\d+ days?,? )?\d+(:\d\d){1,2}([.,]\d+)?\s*")


class Variable(NamedTuple):
    name: str
    #: The position of the variable's column among the records.
    place: int
    #: The values, with NaN where a cell is missing. An ordinal variable's values number its categories from 0.
    values: Array
    categories: tuple[Any, ...] | None = None


class Control(NamedTuple):
    name: str
    #: The values, with NaN where a cell is missing.
    values: Array
    #: Whether each value has a level of its own, in place of a slope.
    has_levels: bool


@dataclass(frozen=True)
class Cases:
    variables: list[Variable]
    controls: list[Control]
    within: Control | None


def as_ordinal(variable: Variable, labels: Mapping[Any, Any]) -> Variable:
    """Return the variable as ordinal, with the values that occur numbered from 0."""
    values = variable.values
    levels = np.unique(values[~np.isnan(values)])
    categories = tuple(labels.get(level, int(level) if level.is_integer() else level) for level in levels.tolist())
    return variable._replace(
        values=np.where(np.isnan(values), np.nan, levels.searchsorted(values)), categories=categories
    )


class Chooser:
    """A reader of the columns that a request asks for. It adds each fault to a refusal, and reads on."""

    def __init__(self, records: Records, request: Request, refusal: Refusal) -> None:
        self.records, self.request, self.refusal = records, request, refusal
        self.control_places = list(dict.fromkeys(records.find_all("controls", request.controls)))
        self.within_place = None if request.within is None else records.find("within", request.within)
        #: For each column that is named as ordinal, its categories if they were given.
        self.orders = {} if isinstance(request.ordinal, bool) else self._by_place("ordinal", request.ordinal)
        for place, order in self.orders.items():
            if order is not None and (not is_sequence(order) or isinstance(order, (set, frozenset))):
                raise ValueError(f"ordinal must list the words of {records.label(place)!r} in order, but has {order!r}")
        self.codes = self._by_place("missing", request.missing) if isinstance(request.missing, Mapping) else {}
        #: For each reason, the columns that were left out.
        self.left_out: dict[str, list[str]] = {}
        self.guesses: dict[str, list[Any]] = {}
        self.likely_codes: dict[str, list[Any]] = {}
        self.rising: list[str] = []
        #: The columns that were read as variables or as controls with a slope.
        self._fitted: list[Column] = []
        #: The columns of text or of times that were left out, with their places.
        self.texts: list[tuple[Column, int]] = []

    def _by_place(self, argument: str, given: Any) -> dict[int, Any]:
        values = list(given.values()) if isinstance(given, Mapping) else [None] * len(listed(given))
        return dict(zip(self.records.find_all(argument, listed(given)), values, strict=True))

    def codes_of(self, place: int) -> list[Any]:
        """Return a column's missing codes. Any number may identify a person, so within= has only codes of its own."""
        if isinstance(self.request.missing, Mapping) or place == self.within_place:
            return listed(self.codes.get(place))
        return listed(self.request.missing)

    def choose(self, places: list[int] | None) -> Cases:
        """Read the columns at ``places`` as variables, or else all the columns that can be variables."""
        others = [place for place in (*self.control_places, self.within_place) if place is not None]
        candidates = [j for j in self.records.places_of_data() if j not in others] if places is None else places
        if len(set(candidates)) < len(candidates):
            raise ValueError("names holds two spellings of one column")
        self.refusal.places = list(candidates)
        variables = []
        for place in candidates:
            if place in others:
                role = "within=" if place == self.within_place else "a control"
                self.refusal.drop(f"the column {self.records.label(place)!r} is both a variable and {role}", place)
            elif (variable := self._variable(place, is_named=places is not None or place in self.orders)) is not None:
                variables.append(variable)
                read_dim(len(variables))
        if places is None:
            variables = self._without_twins(variables)
        if len(variables) < 2:  # then the times, or else the words, are all that there is to fit
            times = [(column, place) for column, place in self.texts if _holds_times(column)]
            for column, place in times or self.texts:
                self.refusal.places.append(place)
                self._refuse_text(column, place)
        controls = [self._control(place) for place in self.control_places if place != self.within_place]
        within = None if self.within_place is None else self._levels(self.within_place)
        return Cases(variables, controls, within)

    def _without_twins(self, variables: list[Variable]) -> list[Variable]:
        kept: dict[str, Variable] = {}
        for variable in variables:
            if kept.setdefault(variable.name, variable) is not variable:
                count = sum(other.name == variable.name for other in variables)
                self.refusal.drop(f"data has {count} columns named {variable.name!r}", variable.place)
        return list(kept.values())

    def _read(self, place: int, is_ordinal: bool = False) -> Column:
        contents, order = self.records.contents, self.orders.get(place)
        name, codes = self.records.label(place), self.codes_of(place)
        return read_column(name, contents.columns[place], contents.mark, codes, order and listed(order), is_ordinal)

    def _variable(self, place: int, is_named: bool) -> Variable | None:
        is_asked = place in self.orders or (self.request.ordinal is True and is_named)
        column = self._read(place, is_asked)
        if not is_named and (reason := _why_no_variable(column)):
            self.left_out.setdefault(reason, []).append(str(column.name))
            self.refusal.places.remove(place)
            if column.kind is Kind.TEXT or _holds_times(column):
                self.texts.append((column, place))
            return None
        if column.kind in (Kind.TEXT, Kind.DATES):
            self._refuse_text(column, place)
            return None
        column = self._readable_part(column, place)
        count = count_up_to(3, column.values)
        if count < 2:
            what = f"is constant at {column.occurring()[0]!r}" if count else "has no values"
            self.refusal.drop(f"the column {column.name!r} {what}, so it has no correlations", place)
            return None
        self._look_at(column, is_named)
        variable = Variable(str(column.name), place, column.values)
        if self.request.ordinal is False:
            return variable._replace(values=_own_numbers(column))
        if column.kind is Kind.NUMBERS and count > 2 and not (place in self.orders or self.request.ordinal is True):
            return variable
        variable = as_ordinal(variable, column.labels)
        if len(variable.categories or ()) > MAX_CATEGORIES:
            self.refusal.drop(
                f"the ordinal column {column.name!r} has {len(variable.categories or ())} categories, above the limit "
                f"of {MAX_CATEGORIES}. Merge some, or fit it as continuous",
                place,
            )
            return None
        return variable

    def _refuse_text(self, column: Column, place: int) -> None:
        words = column.occurring()
        first = next(value for value, word in column.labels.items() if not is_number(word))
        row = self.records.row_name(int((column.values == first).argmax()))
        cause = f"the column {column.name!r} holds {column.labels[first]!r}, which is not a number, in {row}"
        if _holds_times(column):
            self.refusal.drop(f"{cause}. Write durations and times of day as numbers, such as seconds", place)
        elif column.kind is Kind.TEXT and len(words) <= 12 and self.request.ordinal is not False:
            self.refusal.add_order(f"{cause}. If its words have an order, put them in it below", place, words)
        else:
            self.refusal.drop(cause, place)

    def _readable_part(self, column: Column, place: int) -> Column:
        """Return the column with NaN in place of each cell that is refused."""
        name, row_name = column.name, self.records.row_name
        if column.unclear:
            self.refusal.add(
                f"the column {name!r} holds {column.unclear!r}, whose comma may be decimal or may group thousands. "
                "Save it without grouping, or read it with pandas.read_csv(..., thousands=',') or decimal=','"
            )
        if column.strays:
            wrong = "not a number" if column.kind is Kind.NUMBERS else "not among its words in ordinal="
            found = listing([f"{abridged(cell)} in {row_name(row)}" for cell, row in column.strays.items()], ", ")
            cause = f"the column {name!r} holds {found}, which is {wrong}"
            if column.kind is Kind.NUMBERS and _stand_for_values(column.strays):
                self._refuse_values(cause, place)
            elif len(column.strays) <= 20:
                self.refusal.add_missing(cause, place, [str(cell) for cell in column.strays])
            else:
                self.refusal.add(cause)
        is_infinite = np.isinf(column.values)
        if is_infinite.any():
            row = int(is_infinite.argmax())
            cause = f"the column {name!r} holds {column.values[row]} in {row_name(row)}"
            self.refusal.add_missing(cause, place, [str(value) for value in np.unique(column.values[is_infinite])])
            return replace(column, values=np.where(is_infinite, np.nan, column.values))
        return column

    def _refuse_values(self, cause: str, place: int) -> None:
        cause += ". Such cells stand for values, and are not missing: write them as plain numbers"
        if place in self.control_places:
            self.refusal.add(cause)
        else:
            self.refusal.drop(cause, place)

    def _look_at(self, column: Column, is_named: bool) -> None:
        name = str(column.name)
        self._fitted.append(column)
        if column.is_order_guessed:
            self.guesses[name] = column.occurring()
        if codes := [code for code in likely_codes(column.values) if code not in column.non_answers.values()]:
            self.likely_codes[name] = [int(code) if code.is_integer() else code for code in codes]
        if not is_named and column.kind is Kind.NUMBERS and only_rises(column.values):
            self.rising.append(name)

    def _control(self, place: int) -> Control:
        column = self._read(place)
        if column.has_levels:
            return self._levels(place)
        column = self._readable_part(column, place)
        self._look_at(column, is_named=True)
        return Control(str(column.name), column.values, has_levels=False)

    def _levels(self, place: int) -> Control:
        contents, name = self.records.contents, self.records.label(place)
        is_typed_by_hand = contents.lines is not None
        levels = read_levels(name, contents.columns[place], contents.mark, self.codes_of(place), is_typed_by_hand)
        return Control(name, levels, has_levels=True)

    def left_out_text(self) -> str:
        parts = [f"{reason}: {listing(map(_quoted, names), ', ', 12)}" for reason, names in self.left_out.items()]
        return "; ".join(parts)

    def _warn_of_non_answers(self) -> None:
        columns = [column for column in self._fitted if column.non_answers]
        if not columns:
            return
        cure: Any = {str(column.name): list(column.non_answers.values()) for column in columns}
        codes = list(dict.fromkeys(code for own in cure.values() for code in own))
        numbers = [code for code in codes if not isinstance(code, str)]
        if not any(
            np.isin(own.values, [n for n in numbers if n not in own.non_answers.values()]).any() for own in self._fitted
        ):
            cure = codes[0] if len(codes) == 1 else codes  # no column has one of these codes as a value
        found = listing(
            f"{_quoted(str(column.name))} has {listing(map(repr, column.non_answers), ' and ')}" for column in columns
        )
        advice = f"pass missing={cure!r}" if self.request.missing is None else f"add {cure!r} to missing="
        warn(
            f"some labels say that no answer was given, but are read as levels of a scale: {found}. To count them as "
            f"missing, {advice}",
            DataWarning,
        )

    def issue_warnings(self) -> None:
        self._warn_of_non_answers()
        if self.left_out:
            warn(
                f"these columns can be no variables, and are left out, because they are not numeric or do not vary. "
                f"{self.left_out_text()}. Pass names= to choose "
                "for yourself, ordinal= to give words an order, or within= if one tells people apart",
                DataWarning,
            )
        if self.likely_codes:
            found = listing(f"{_quoted(name)} holds {codes}" for name, codes in self.likely_codes.items())
            warn(
                f"some values look like codes for a missing cell, but are read as numbers: {found}. "
                f"If they are codes, pass missing={self.likely_codes}",
                DataWarning,
            )
        if self.rising:
            warn(
                f"the column {listing(map(_quoted, self.rising), ' and ')} only rises, one at a time. It may count "
                "the rows or the years, and not be a variable. Pass names=, with it or without it",
                DataWarning,
            )
        if self.guesses:
            warn(
                "the order of some words is a guess, and it sets the signs of their correlations. To confirm it, or to "
                f"turn it round, pass ordinal={self.guesses}, from low to high",
                DataWarning,
            )


def _holds_times(column: Column) -> bool:
    """Say whether a column holds durations or times of day, such as 8:15, which could be hours or minutes."""
    return column.kind in (Kind.TEXT, Kind.DATES) and all(_TIME.fullmatch(str(own)) for own in column.occurring()[:3])


def _quoted(name: str) -> str:
    return repr(shortened(name, 40))


def _stand_for_values(strays: Iterable[Any]) -> bool:
    """Return whether unreadable cells stand for values, as <0.5 or (1.2) do. Skipping those would bias the result."""
    with_digits = [str(cell).strip() for cell in strays if any(map(str.isdigit, str(cell)))]
    return len(with_digits) > 1 or any(cell.startswith(("<", ">", "≤", "≥")) for cell in with_digits)


def _why_no_variable(column: Column) -> str | None:
    if column.kind in (Kind.TEXT, Kind.DATES):
        return column.kind.value.capitalize()
    if column.strays:
        return None
    count = count_up_to(2, column.values)
    if count < 2:
        return "Constant" if count else "Empty"
    return "Identifiers" if column.kind is Kind.NUMBERS and is_identifier(str(column.name), column.values) else None


def _own_numbers(column: Column) -> Array:
    """Return categories as continuous values: their labels if those are numbers, and otherwise their codes."""
    if not column.labels or not all(map(is_number, column.labels.values())):
        return column.values
    numbers = np.full(len(column.values), np.nan)
    for value, label in column.labels.items():
        numbers[column.values == value] = as_number(label, ".")
    return numbers
