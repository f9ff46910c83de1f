"""Warn where a slope leaves part of a control in the variables, so that the correlations would change without it."""

import numpy as np

from ...support.dtypes import Array
from ...support.messages import pair_name, warn
from ...support.warning_classes import DataWarning
from .choosing import Cases, Control
from .columns import MAX_CATEGORIES
from .controls import Design, design_of, take_out
from .curves import can_curve, curves_of, num_curve_terms
from .forms import Data
from .residuals import Residuals, pairwise_correlations
from .suspicions import is_coarse

__all__ = ["check_controls"]

# The checks look at no more than this many rows, which show any change that matters, and this many controls.
_SAMPLE, _MAX_CONTROLS = 10_000, 20
# A change gets a warning if it is over the correlation's sd, and over this size.
_LEAST_CHANGE = 0.02


def check_controls(data: Data, residuals: Residuals, cases: Cases) -> None:
    """Warn of each control for which levels or a curve would change a correlation.

    The cases are only the rows in use.
    """
    numeric = [control for control in cases.controls if can_curve(control)][:_MAX_CONTROLS]
    if not numeric:
        return
    count = len(residuals.rows)
    sample = np.sort(np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False))
    comparison = _Comparison(data, residuals, sample)
    for control in numeric:
        own = control._replace(values=control.values[sample])
        if is_coarse(control.values, MAX_CATEGORIES):
            change = comparison.change_by([own._replace(has_levels=True)], list(range(data.dim)))
            if change is not None:
                warn(
                    f"the control {control.name!r} has a few whole values and got one slope, but with a level for each "
                    f"value, {change}. If its values are codes, make it a categorical column, or pass it as within=",
                    DataWarning,
                )
        elif not data.account.has_ranks:
            # An ordinal answer is curved in a control even where its score is not.
            change = comparison.change_by(curves_of(own, num_curve_terms([own], len(sample))), residuals.continuous)
            if change is not None:
                warn(
                    f"the control {control.name!r} does not act along a straight line: with a curve in it, {change}. "
                    "Add its square or its log as a further control, or pass ranks=True, which fits curves",
                    DataWarning,
                )


class _Comparison:
    """The residuals' correlations on a sample of the rows, under the design as it is and under wider ones."""

    def __init__(self, data: Data, residuals: Residuals, sample: Array) -> None:
        design = residuals.design
        self._data = data
        self._columns, self._is_seen = residuals.columns[:, sample], residuals.is_seen[:, sample]
        self._controls = [Control("", values[sample], has_levels=False) for values in design.controls]
        self._clusters = None if design.clusters is None else Control("", design.clusters[sample], has_levels=True)
        self._design = design_of(self._controls, self._clusters, len(sample))
        self._correlations, self._shares = self._fit(self._design)

    def _fit(self, design: Design) -> tuple[Array, Array]:
        """Return the residuals' correlations, and the share of each column's variance that is left."""
        columns, shares = self._columns.copy(), np.ones(len(self._columns))
        for j, is_seen in enumerate(self._is_seen):
            if is_seen.any():
                shares[j] = take_out(columns[j], None if is_seen.all() else is_seen, design).share
        return pairwise_correlations(columns, self._is_seen)[0], shares.clip(min=1e-300)

    def change_by(self, terms: list[Control], variables: list[int]) -> str | None:
        """Say in a clause how these further terms would move a correlation of the variables, if that matters."""
        num_rows, before = self._columns.shape[1], self._correlations
        wider = design_of(self._controls + terms, self._clusters, num_rows)
        after, shares = self._fit(wider)
        num_added = wider.spent - self._design.spent
        rows_left = self._is_seen.sum(1) * (1 - wider.spent / num_rows) - 1
        # The likelihood ratio of terms that do nothing is chi-squared, and passes this about once in 10,000 times.
        is_real = rows_left * np.log(self._shares / shares) > num_added + 4 * np.sqrt(2 * num_added) + 9
        sds = (1 - np.minimum(before**2, after**2)) / np.sqrt(self._data.effective.clip(min=1))
        excess = abs(after - before) / sds.clip(min=_LEAST_CHANGE)
        is_checked = np.isin(np.arange(len(before)), variables) & (rows_left >= 5)
        excess *= np.outer(is_checked, is_checked) & (is_real[:, None] | is_real)
        i, j = map(int, np.unravel_index(excess.argmax(), excess.shape))
        if excess[i, j] <= 1:
            return None
        return f"{pair_name(i, j, self._data.names, 40)} would be {after[i, j]:.2f} in place of {before[i, j]:.2f}"
