"""Standardise the variables, and take out what the controls and the clusters explain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...support.dtypes import Array
from .choosing import Control

__all__ = ["DETERMINED", "MAX_SLOPES", "Design", "Residual", "design_of", "num_slopes", "take_out"]

#: The share of a column's variance that rounding to float32 can leave unexplained.
DETERMINED = 1e-12
MAX_SLOPES = 200


@dataclass(frozen=True)
class Design:
    #: The controls by (control, row). They are centred in each cluster and uncorrelated, with a mean square of 1.
    controls: Array
    #: Each row's cluster, counted from 0. None if all the rows share one mean.
    clusters: Array | None

    @property
    def num_clusters(self) -> int:
        return 1 if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def spent(self) -> int:
        """The degrees of freedom that the design uses up, beyond the one for a mean."""
        return len(self.controls) + self.num_clusters - 1


class Residual(NamedTuple):
    """What `take_out` found for a variable."""

    centre: float
    spread: float
    #: The share of the variable's variance that is left. The next field has its degrees of freedom.
    share: float
    degrees: int
    #: The projection onto the slopes about which the variable's rows say nothing.
    unknown: Array


def _codes(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]


def num_slopes(control: Control) -> int:
    return len(np.unique(control.values)) - 1 if control.has_levels else 1


def _rescale(values: Array) -> float:
    """Divide the values in place by a power of 2, so that their squares cannot overflow. Return that power."""
    size = 2.0 ** np.frexp(max(values.max(), -values.min()))[1].clip(max=1023)
    values /= size
    return float(size)


def _means(values: Array, clusters: Array | None) -> Array:
    """Return the mean of each row's cluster."""
    if clusters is None:
        return values.mean()
    return (np.bincount(clusters, values) / np.bincount(clusters).clip(min=1))[clusters]


def design_of(controls: list[Control], within: Control | None, count: int) -> Design:
    """Build the design. A control that the clusters or the other controls determine is dropped."""
    clusters = None if within is None else _codes(within.values)
    basis = np.empty((sum(map(num_slopes, controls)), count))
    rank = 0
    for control in controls:
        codes = _codes(control.values) if control.has_levels else None
        for level in range(num_slopes(control)):
            column = control.values.copy() if codes is None else (codes == level).astype(float)
            _rescale(column)
            column -= column[0]  # so that a constant is exactly 0
            column -= column.mean()
            before = column @ column
            column -= _means(column, clusters)
            for _ in range(2):  # the second pass mends the rounding of the first
                column -= (basis[:rank] @ column / count) @ basis[:rank]
            if (after := column @ column) > DETERMINED * before:
                basis[rank] = column * np.sqrt(count / after)
                rank += 1
    return Design(basis[:rank], clusters)


def take_out(column: Array, is_seen: Array | None, design: Design) -> Residual:
    """Turn a column into its standardised residuals, with 0 in its gaps. ``is_seen`` is None if it has none.

    Under flat priors a shift of the coefficients changes nothing, so this is harmless even where they are parameters.
    """
    values, controls, clusters = column, design.controls, design.clusters
    if is_seen is not None:
        values, controls = column[is_seen], controls[:, is_seen]
        clusters = None if clusters is None else clusters[is_seen]
    size = _rescale(values)
    centre = values.mean()
    values -= centre
    before = values @ values
    degrees = len(values) - (1 if clusters is None else np.count_nonzero(np.bincount(clusters)))
    if clusters is not None:
        values -= _means(values, clusters)

    unknown = np.zeros((len(controls), len(controls)))
    if is_seen is None and len(controls):
        values -= (controls @ values / len(values)) @ controls
        degrees -= len(controls)
    elif len(controls):
        offsets = controls.mean(1)
        controls = np.stack([control - _means(control, clusters) for control in controls])
        informations, axes = np.linalg.eigh(controls @ controls.T)
        is_known = informations > 1e-10 * len(column)
        known = axes[:, is_known]
        slopes = known @ (known.T @ (controls @ values) / informations[is_known])
        values -= slopes @ controls
        centre -= slopes @ offsets
        degrees -= int(is_known.sum())
        unknown = axes[:, ~is_known] @ axes[:, ~is_known].T

    after = values @ values
    spread = np.sqrt(after / max(degrees, 1))
    values /= spread or 1.0
    if is_seen is not None:
        column[is_seen], column[~is_seen] = values, 0.0
    return Residual(size * centre, size * spread, after / before if before else 0.0, int(degrees), unknown)
