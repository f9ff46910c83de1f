"""Read what a user passes as data, and refuse what cannot be fitted."""

from dataclasses import replace
from typing import Any

from ...support.messages import listing, warn
from ...support.warning_classes import DataWarning
from .assembling import assemble
from .assumptions import check_assumptions
from .choosing import Cases, Chooser
from .control_checks import check_controls
from .forms import Data
from .printed import PrintedTable, is_printed_table
from .records import Labels, Records
from .refusals import Refusal
from .request import Request
from .ties import check_ties

__all__ = ["open_data", "read_cases", "read_data"]

# A warning says if more than this share of the rows lack a control.
_MANY_LOST = 0.2


def open_data(data: Any, request: Request) -> Records | PrintedTable:
    if isinstance(data, (list, tuple)) and data and all(hasattr(item, "columns") for item in data):
        raise ValueError(
            "a list of frames is not supported. Stack them with a column that tells them apart, as in "
            "pandas.concat(frames, keys=['g1', 'g2'], names=['group']).reset_index('group'), and pass "
            "by='group' to compare"
        )
    if request.n is not None:
        return PrintedTable(data, request)
    records = Records(data, request.names)
    if is_printed_table(records):
        raise ValueError(
            "data is a table of correlations or covariances, not of cases. Pass n=, the number of cases behind it"
        )
    records.name_columns(request.names)
    return records


def read_data(data: Any, request: Request) -> Data:
    source = open_data(data, request)
    places = None if request.names is None else source.find_all("names", request.names)
    if isinstance(source, PrintedTable):
        places = list(range(source.width)) if places is None else places
        return source.data(places, _names(source, places, request))
    chooser = Chooser(source, request, Refusal(source, request, "bc.fit(data"))
    cases = chooser.choose(places)
    names = _names(source, [variable.place for variable in cases.variables], request)
    return replace(read_cases(cases, chooser), names=names)


def _names(source: Labels, places: list[int], request: Request) -> tuple[str, ...] | None:
    """Name the variables.

    A column keeps its spelling in ``names``. An unlabelled one goes by position, if any is left out.
    """
    if request.names is not None and len(request.names) == len(places):
        given = zip(request.names, places, strict=True)
        names = [name if isinstance(name, str) else source.label(place) for name, place in given]
        # Columns that share a label, and were picked by position, are told apart by it.
        return tuple(
            f"{name}_{place}" if names.count(name) > 1 else name for name, place in zip(names, places, strict=True)
        )
    if source.labels is None and len(places) == source.width:
        return None
    return tuple(map(source.label, places))


def read_cases(cases: Cases, chooser: Chooser) -> Data:
    """Turn the cases into data.

    Raise the refusal if there is one, and otherwise warn about the columns and the rows.
    """
    refusal = chooser.refusal
    if len(cases.variables) < 2:
        refusal.raise_if_any()
        left_out = f". The others cannot be variables. {chooser.left_out_text()}" if chooser.left_out else ""
        names = [variable.name for variable in cases.variables]
        raise ValueError(f"a correlation needs two columns, but data has only {names}{left_out}")
    data, residuals, used = assemble(cases, chooser.request.ranks, refusal)
    chooser.issue_warnings()
    _warn_of_lost_rows(data)
    check_controls(data, residuals, used)
    if chooser.request.ranks:
        check_ties(data, used.variables, chooser)
    check_assumptions(data, residuals, chooser.records.row_name)
    return data


def _warn_of_lost_rows(data: Data) -> None:
    lost = {reason: count for reason, count in data.account.left_out.items() if reason != "no values"}
    if sum(lost.values()) > _MANY_LOST * (data.count + sum(lost.values())):
        reasons = listing((f"{count:,} with {reason}" for reason, count in lost.items()), ", ")
        warn(
            f"many rows are left out, as they lack a control: {reasons}. Only {data.count:,} are fitted. If a file's "
            "NA is a level, such as North America, pass pandas.read_csv(path, keep_default_na=False)",
            DataWarning,
        )
