"""Data in the forms that the likelihoods take."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...support.dtypes import Array

__all__ = ["Account", "Cells", "Clusters", "Data", "Pull", "Summary"]


class Summary(NamedTuple):
    """A few rows that stand for all the data.

    For any coefficients B, each pattern's rows − design·B have the same scatter matrix as the data.
    """

    rows: Array
    #: The design has no columns if the coefficients were integrated out.
    design: Array
    #: For each pattern of missing cells: its first row, how many cases it counts, and the cells that it lacks.
    starts: Array
    counts: Array
    is_missing: Array


class Clusters(NamedTuple):
    """The statistics that are needed to integrate out each cluster's means, when cells are missing.

    A cluster has a *part* for each pattern among its rows. Clusters are of one *kind* if their parts have the same
    patterns and sizes. A kind's clusters are summed up in fewer, as a pattern's rows are in a `Summary`.
    """

    #: For each kind: its first part, its first row of sums, and how many clusters it has.
    part_starts: Array
    sum_starts: Array
    copies: Array
    #: For each part of a kind: its pattern, and its number of rows.
    patterns: Array
    sizes: Array
    #: For each part of a cluster: the sums of its rows' values, and of their controls.
    sums: Array
    control_sums: Array


class Cells(NamedTuple):
    """Rows with ordinal cells. The variables stand in the GHK method's order, which has the continuous ones first."""

    order: Array
    #: By variable and row: a continuous value, or NaN.
    values: Array
    #: By variable and row: the places of a cell's two ends in (−∞, +∞, the cutpoints), and of its latent, or −1.
    below: Array
    above: Array
    latent: Array
    #: For each cutpoint, whether it is its variable's first.
    is_first: Array
    #: The controls by (control, row).
    controls: Array


class Pull(NamedTuple):
    """How far the posterior's means lie from the sample's correlations, on average. Toward 0 is negative."""

    size: float
    in_sds: float


@dataclass(frozen=True)
class Account:
    """A record of what was done to the rows, for a posterior to print."""

    controls: tuple[str, ...] = ()
    within: str | None = None
    num_clusters: int = 0
    has_ranks: bool = False
    #: For each reason, how many rows it left out.
    left_out: dict[str, int] = field(default_factory=dict)
    #: The continuous columns that have only a few whole values.
    coarse: tuple[str, ...] = ()
    #: How each control was taken out, such as "a slope" or "4 levels". Release 0.4.0 did not store this.
    control_forms: tuple[str, ...] = ()
    #: The prior's `Pull` as a plain tuple, if it is large enough to report.
    pull: tuple[float, float] | None = None


@dataclass(frozen=True)
class Data:
    """Standardised columns, with the controls' least-squares fit taken out."""

    names: tuple[str, ...] | None
    count: float
    #: What was subtracted from each column, or None if there are no means. The next field has what each was divided by.
    centre: Array | None
    spread: Array
    #: Each pair's sample correlation, and the number of rows that have both.
    correlations: Array
    overlaps: Array
    #: The degrees of freedom that the controls and clusters use up.
    spent: int = 0
    #: The sufficient statistics, if no column is ordinal.
    summary: Summary | None = None
    clusters: Clusters | None = None
    #: Otherwise the cells, with each ordinal column's categories numbered from 0, and what those stand for.
    values: Array = field(default_factory=lambda: np.empty((0, 0)))
    categories: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    #: The controls that go with those cells, by row.
    controls: Array = field(default_factory=lambda: np.empty((0, 0)))
    #: If the controls' slopes are parameters, the precision matrix of their prior for each variable.
    slope_precisions: Array = field(default_factory=lambda: np.empty((0, 0, 0)))
    account: Account = Account()

    @property
    def dim(self) -> int:
        return len(self.spread)

    @property
    def missing(self) -> int:
        return round(self.count * self.dim - self.overlaps.trace())

    @property
    def num_slopes(self) -> int:
        """The number of slopes that each variable has as parameters."""
        return self.slope_precisions.shape[1]

    @cached_property
    def effective(self) -> Array:
        """About how many rows inform each pair, after the degrees of freedom of the controls."""
        return self.overlaps * (1 - self.spent / max(self.count, 1))

    @cached_property
    def continuous(self) -> list[int]:
        return [j for j in range(self.dim) if j not in self.categories]

    @cached_property
    def cells(self) -> Cells:
        ordinal, values = list(self.categories), self.values.T
        codes = values[ordinal]
        num_cuts = np.array([len(self.categories[j]) - 1 for j in ordinal])
        first_cuts = num_cuts.cumsum() - num_cuts
        # A comparison with NaN is false, so a missing answer lies between −∞ and +∞.
        below = np.where(codes > 0, 1 + first_cuts[:, None] + codes, 0)
        above = np.where(codes < num_cuts[:, None], 2 + first_cuts[:, None] + codes, 1)
        has_latent = np.vstack([np.isnan(values[self.continuous]), np.ones(codes.shape, bool)])
        has_latent[-1] = False  # no later cell depends on the last one
        latent = np.where(has_latent, has_latent.cumsum().reshape(has_latent.shape) - 1, -1)
        return Cells(
            order=np.array(self.continuous + ordinal),
            values=np.ascontiguousarray(values[self.continuous]),
            below=np.ascontiguousarray(below, np.uint32),
            above=np.ascontiguousarray(above, np.uint32),
            latent=np.ascontiguousarray(latent),
            is_first=np.isin(np.arange(num_cuts.sum()), first_cuts),
            controls=np.ascontiguousarray(self.controls.T),
        )

    def with_copies(self, copies: int) -> "Data":
        """Return the data with each row of cells repeated this many times in a run."""
        return replace(self, values=self.values.repeat(copies, 0), controls=self.controls.repeat(copies, 0))

    def label(self, column: int) -> str | int:
        return self.names[column] if self.names else column
