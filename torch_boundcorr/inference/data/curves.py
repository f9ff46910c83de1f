"""Fit curves in the numeric controls. Ranking bends a variable's relation to a control, which a slope misses."""

import numpy as np

from ...support.dtypes import Array
from .choosing import Control
from .controls import MAX_SLOPES, Design, design_of, num_slopes, take_out
from .residuals import normal_scores
from .suspicions import count_up_to

__all__ = ["can_curve", "curves_of", "num_curve_terms", "straighten"]

_MAX_TERMS = 6
# Each term of a curve costs a degree of freedom, so there is at most one term for this many rows.
_ROWS_PER_TERM = 6
# A local sd is never taken to be less than this share of the mean sd.
_LEAST_SPREAD = 0.3
# A cluster's mean is part of a fitted value only if it rests on this many rows, where its own error hardly counts.
_MIN_CLUSTER = 10


def can_curve(control: Control) -> bool:
    return not control.has_levels and count_up_to(3, control.values) > 2


def num_curve_terms(controls: list[Control], num_rows: int) -> int:
    """Return how many terms each numeric control's curve may have beside its slope."""
    num_curves = max(sum(map(can_curve, controls)), 1)
    room = MAX_SLOPES - sum(num_slopes(control) for control in controls if not control.has_levels)
    return max(min(_MAX_TERMS, num_rows // _ROWS_PER_TERM // (num_curves + 1), room // (2 * num_curves)), 0)


def curves_of(control: Control, num_terms: int) -> list[Control]:
    """Return the terms of a natural cubic spline in a control's normal scores, each as a control with a slope."""
    if not num_terms or not can_curve(control):
        return []
    scores = normal_scores(control.values)
    levels = np.unique(scores)
    knots = levels if len(levels) <= num_terms + 1 else np.unique(np.quantile(scores, np.linspace(0, 1, num_terms + 1)))

    def cubic(knot: float) -> Array:
        return ((scores - knot).clip(min=0) ** 3 - (scores - knots[-1]).clip(min=0) ** 3) / (knots[-1] - knot)

    terms = [scores, *(cubic(knot) - cubic(knots[-2]) for knot in knots[:-2])]
    return [control._replace(values=term) for term in terms]


def straighten(column: Array, design: Design) -> None:
    """Make a column's residuals free of its own fitted values, in mean and in spread, in place. Its gaps are NaN.

    Controls that add up on the raw scale no longer do after ranking, and a curve in each alone cannot follow that.
    Ranking also stretches the errors more at some fitted values than at others, which would narrow the intervals.
    """
    is_seen = ~np.isnan(column)
    count = int(is_seen.sum())
    controls = [Control("", values[is_seen], has_levels=False) for values in design.controls]
    clusters = None if design.clusters is None else Control("", design.clusters[is_seen], has_levels=True)
    values = column[is_seen]
    own_design = design_of(controls, clusters, count)
    residuals = _residuals(values, own_design)
    fitted = values - residuals
    if count < _MIN_CLUSTER * own_design.num_clusters:
        fitted = fitted - (values - _residuals(values, design_of([], clusters, count)))
    num_terms = min(_MAX_TERMS, (count - own_design.spent) // (2 * _ROWS_PER_TERM))
    curves = curves_of(Control("", fitted, has_levels=False), max(num_terms, 0))
    if not curves or np.ptp(residuals) < 1e-6:
        return
    errors = _residuals(values, design_of(controls + curves, clusters, count))
    spreads = abs(errors) - _residuals(abs(errors), design_of(curves, None, count))
    column[is_seen] = values - residuals + errors / (spreads / spreads.mean()).clip(min=_LEAST_SPREAD)


def _residuals(values: Array, design: Design) -> Array:
    standardised = values.copy()
    return take_out(standardised, None, design).spread * standardised
