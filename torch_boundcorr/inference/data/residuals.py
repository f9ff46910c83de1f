"""Standardised columns that may have gaps, their ranks, and their correlations."""

from typing import NamedTuple

import numpy as np
import torch

from ...support.dtypes import Array
from .controls import Design

__all__ = ["Residuals", "normal_scores", "pairwise_correlations"]


class Residuals(NamedTuple):
    #: The residuals by (variable, case), with 0 in the gaps.
    columns: Array
    is_seen: Array
    #: The variables that are not ordinal.
    continuous: list[int]
    design: Design
    #: Each case's row among the records.
    rows: Array


def normal_scores(values: Array) -> Array:
    """Return Φ⁻¹(rank/(n + 1)), with mid-ranks for ties. NaN stays."""
    is_seen = ~np.isnan(values)
    _, places, counts = np.unique(values[is_seen], return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    scores = np.full(len(values), np.nan)
    scores[is_seen] = torch.special.ndtri(torch.from_numpy(ranks / (len(places) + 1))).numpy()[places]
    return scores


def pairwise_correlations(columns: Array, is_seen: Array) -> tuple[Array, Array]:
    """Return each pair's correlation on the rows that have both, and the number of those. Gaps must hold 0."""
    seen = is_seen.astype(np.float64)
    overlaps = seen @ seen.T
    sums = columns @ seen.T / np.sqrt(overlaps.clip(min=1))
    squares = (columns**2 @ seen.T - sums**2).clip(min=1e-12)
    correlations = (columns @ columns.T - sums * sums.T) / np.sqrt(squares * squares.T)
    correlations = np.where(overlaps > 2, correlations.clip(-1, 1), 0.0)
    np.fill_diagonal(correlations, 1)
    return correlations, overlaps.astype(np.int64)
