"""Turn the chosen columns into the `Data` that a likelihood takes."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...support.dtypes import Array
from .choosing import Cases, Control, as_ordinal
from .controls import DETERMINED, MAX_SLOPES, Design, Residual, design_of, num_slopes, take_out
from .curves import can_curve, curves_of, num_curve_terms, straighten
from .dependence import describe, determined, determined_where_seen, recoded
from .forms import Account, Data
from .refusals import Refusal
from .request import MIN_ROWS
from .residuals import Residuals, normal_scores, pairwise_correlations
from .summing import from_matrix, sum_clusters, sum_patterns
from .suspicions import is_coarse

__all__ = ["assemble"]

# This is the prior sd of an ordinal column's slopes, on standardised controls. The prior must be proper, because all
# the cases at one level may give the same answer.
_SLOPE_SD = 2.5


def assemble(cases: Cases, has_ranks: bool, refusal: Refusal) -> tuple[Data, Residuals, Cases]:
    """Return the data, the variables' residuals and the cases that are used. Raise the refusal if it has a cause."""
    _require_filled_controls(cases, refusal)
    cases, rows, left_out = _usable(cases)
    _require_enough(cases, len(rows), refusal)
    variables = cases.variables
    columns = np.stack([variable.values for variable in variables])
    categories = {j: variable.categories for j, variable in enumerate(variables) if variable.categories is not None}
    continuous = [j for j in range(len(variables)) if j not in categories]
    codes, is_seen = columns[list(categories)], ~np.isnan(columns)
    is_plain = not categories and bool(is_seen.all())
    copies = recoded(columns, list(categories))
    num_terms = num_curve_terms(cases.controls, _rows_left(cases)) if has_ranks and continuous else 0
    curves = [term for control in cases.controls for term in curves_of(control, num_terms)]
    design = _design(cases, curves, len(rows), is_plain, refusal)
    for j in continuous if has_ranks else ():
        columns[j] = normal_scores(columns[j])
        if curves:
            straighten(columns[j], design)

    found = [
        take_out(column, None if seen.all() else seen, design) for column, seen in zip(columns, is_seen, strict=True)
    ]
    sound = _not_explained(cases, found, refusal)
    if is_plain:
        correlations = columns @ columns.T / (len(rows) - 1 - design.spent)
        overlaps = np.full(correlations.shape, len(rows))
    else:
        correlations, overlaps = pairwise_correlations(columns, is_seen)
    checked = [j for j in continuous if j in sound]
    among = correlations[np.ix_(checked, checked)]
    if is_plain:
        dependent = determined(among, len(rows) - design.spent)
    else:
        dependent = determined_where_seen(columns[checked], is_seen[checked], among, design)
    for j, needs in dependent.items():
        cause = describe(variables[checked[j]].name, [variables[checked[k]].name for k in needs])
        refusal.drop(cause + (", once the controls are taken out" if design.spent else ""), variables[checked[j]].place)
    for j, other in copies.items():
        refusal.drop(describe(variables[j].name, [variables[other].name]), variables[j].place)
    refusal.raise_if_any()

    names = tuple(variable.name for variable in variables)
    centre, spread = np.array([own.centre for own in found]), np.array([own.spread for own in found])
    centre[list(categories)], spread[list(categories)] = 0, 1
    data = from_matrix(names, len(rows), correlations, spread, None if cases.within else centre, design.spent)
    if not is_plain:
        precisions = np.array([own.unknown for own in found])
        precisions[list(categories)] = np.eye(len(design.controls)) / _SLOPE_SD**2
        data = replace(data, overlaps=overlaps, slope_precisions=precisions, summary=None)
        if categories:
            cells = np.where(is_seen, columns, np.nan)
            cells[list(categories)] = codes
            data = replace(data, values=cells.T, categories=categories, controls=design.controls.T)
        else:
            data = _summed_up(data, columns, is_seen, design)
    account = Account(
        controls=tuple(control.name for control in cases.controls),
        within=cases.within.name if cases.within else None,
        num_clusters=design.num_clusters if cases.within else 0,
        has_ranks=has_ranks,
        left_out=left_out,
        coarse=tuple(names[j] for j in continuous if is_coarse(variables[j].values)),
        control_forms=tuple(_form_of(control, num_terms) for control in cases.controls),
    )
    residuals = Residuals(columns, is_seen, continuous, design, rows)
    return replace(data, account=account), residuals, cases


def _form_of(control: Control, num_terms: int) -> str:
    if control.has_levels:
        return f"{num_slopes(control) + 1:,} levels" if num_slopes(control) else "1 level"
    return "a slope and a curve" if num_terms and can_curve(control) else "a slope"


def _rows_left(cases: Cases) -> int:
    """Count the rows that the controls' slopes and levels leave, in the column that has the fewest."""
    spent = sum(map(num_slopes, [*cases.controls, *([cases.within] if cases.within else [])]))
    counts = [int(np.count_nonzero(~np.isnan(variable.values))) for variable in cases.variables]
    return int(min(counts) * (1 - spent / max(*counts, 1)))


def _require_filled_controls(cases: Cases, refusal: Refusal) -> None:
    empty = [control for control in (*cases.controls, cases.within) if control and np.isnan(control.values).all()]
    for control in empty:
        refusal.add(f"the {'within= column' if control is cases.within else 'control'} {control.name!r} has no values")
    if empty:
        refusal.raise_if_any()


def _usable(cases: Cases) -> tuple[Cases, Array, dict[str, int]]:
    """Return the cases that have all their controls and some value, their rows, and how many were left out for each
    reason.
    """
    needs = [*cases.controls, *([cases.within] if cases.within else [])]
    lacks = {f"no {control.name}": np.isnan(control.values) for control in needs}
    lacks = {"no values": np.logical_and.reduce([np.isnan(own.values) for own in cases.variables])} | lacks
    is_kept, left_out = np.ones(len(cases.variables[0].values), bool), {}
    for reason, is_lacking in lacks.items():
        if count := int((is_lacking & is_kept).sum()):
            left_out[reason] = count
            is_kept &= ~is_lacking
    if not left_out:
        return cases, np.arange(len(is_kept)), {}

    def kept(column: Any) -> Any:
        return column and column._replace(values=column.values[is_kept])

    variables = [kept(variable) for variable in cases.variables]
    variables = [as_ordinal(own, dict(enumerate(own.categories))) if own.categories else own for own in variables]
    return Cases(variables, list(map(kept, cases.controls)), kept(cases.within)), np.flatnonzero(is_kept), left_out


def _require_enough(cases: Cases, count: int, refusal: Refusal) -> None:
    """Refuse data that have too few rows or values for the reading to go on."""
    if count < MIN_ROWS:
        refusal.add(f"data must have at least {MIN_ROWS} rows with values, but has {count}")
        refusal.raise_if_any()
    empty = [own for own in cases.variables if np.isnan(own.values[0]) and np.isnan(own.values).all()]
    for variable in empty:
        refusal.drop(f"the column {variable.name!r} has no values in the rows that are used", variable.place)
    ordinal = [variable.name for variable in cases.variables if variable.categories is not None]
    if cases.within and ordinal:
        refusal.add(
            f"within= takes no ordinal columns, as a level for each {cases.within.name!r} would bias them, but "
            f"{ordinal} are ordinal. Fit them as continuous, or give them random effects in a model for bc.MCMC",
            ordinal=False,
        )
    if empty:
        refusal.raise_if_any()


def _design(cases: Cases, curves: list[Control], count: int, is_plain: bool, refusal: Refusal) -> Design:
    controls, within = list(cases.controls), cases.within
    widths = list(map(num_slopes, controls))
    if is_plain and within is None and max(widths, default=0) > 1:
        within = controls.pop(int(np.argmax(widths)))  # centring gives the same, at no cost for each level
    names = [control.name for control in (*cases.controls, cases.within) if control]
    if (total := sum(map(num_slopes, controls))) > MAX_SLOPES:
        refusal.add(
            f"the controls {[control.name for control in controls]} need {total:,} slopes, above the limit of "
            f"{MAX_SLOPES}. Pass the one with many levels as within="
        )
        refusal.raise_if_any()
    design = design_of(controls + curves, within, count)
    if count - design.spent < MIN_ROWS:
        refusal.add(
            f"there are too few rows for the controls: {names} use up {design.spent} of the {count} rows, and "
            f"{MIN_ROWS} must be left"
        )
        refusal.raise_if_any()
    return design


def _not_explained(cases: Cases, residuals: list[Residual], refusal: Refusal) -> list[int]:
    """Return the variables that still vary once the controls are taken out. The others are refused."""
    names = [control.name for control in (*cases.controls, cases.within) if control]
    sound = []
    for j, (variable, residual) in enumerate(zip(cases.variables, residuals, strict=True)):
        if residual.share > DETERMINED:
            sound.append(j)
        elif np.nanmin(variable.values) == np.nanmax(variable.values):
            refusal.drop(f"the column {variable.name!r} is constant in the rows that are used", variable.place)
        elif residual.degrees < 1:
            refusal.drop(f"the column {variable.name!r} has too few rows for the controls {names}", variable.place)
        else:
            refusal.drop(f"the column {variable.name!r} is determined exactly by the controls {names}", variable.place)
    return sound


def _summed_up(data: Data, columns: Array, is_seen: Array, design: Design) -> Data:
    """Summarise continuous rows that have gaps. The means are parameters, unless each cluster has its own."""
    controls = design.controls.T
    if design.clusters is None:
        summary, _ = sum_patterns(columns.T, np.hstack([np.ones((len(controls), 1)), controls]), ~is_seen.T)
        return replace(data, summary=summary)
    summary, patterns = sum_patterns(columns.T, controls, ~is_seen.T)
    return replace(data, summary=summary, clusters=sum_clusters(columns.T, controls, patterns, design.clusters))
