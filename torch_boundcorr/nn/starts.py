"""Find where a head should start, from targets that may have gaps."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..constraints import BoundedCorrCholesky, BoundedCorrMatrix
from ..convex import nearest

__all__ = ["Start", "read_start"]

_MIN_ROWS = 3
# Above this dim, a pair that is seldom seen together starts as at the centre. Completing it could take minutes.
_MAX_COMPLETED = 30
# The radial map is flat at the edge of the set, so a start is moved this share of the way to the centre.
_TOWARD_CENTRE = 0.05


class Start(NamedTuple):
    means: Tensor
    sds: Tensor
    #: An allowed correlation matrix, near that of the targets.
    correlations: Tensor


def read_start(targets: Any, constraint: BoundedCorrCholesky) -> Start:
    rows = _rows_of(targets, constraint)
    is_seen = ~rows.isnan()
    for column, label in enumerate(constraint.names or range(constraint.dim)):
        values = rows[is_seen[:, column], column]
        if len(values) < _MIN_ROWS:
            raise ValueError(
                f"targets needs at least {_MIN_ROWS} rows with a value in each column, but column {label!r} has "
                f"{len(values)}"
            )
        if values.isinf().any():
            raise ValueError(f"targets must be finite or NaN, but column {label!r} has {values[values.isinf()][0]}")
        if values.min() == values.max():
            raise ValueError(f"column {label!r} of targets is constant at {values[0]:g}, so it has no scale")
    means = rows.nanmean(0)
    sds = ((rows - means).square().nansum(0) / (is_seen.sum(0) - 1)).sqrt()
    observed = _pairwise_correlations((rows - means) / sds)
    centre = constraint._tensors.matrix(constraint._tensors.centre)
    if constraint.dim > _MAX_COMPLETED:
        observed = centre.where(observed.isnan(), observed)
    allowed = nearest(observed, BoundedCorrMatrix(constraint._structure, "auto"))
    return Start(means, sds, torch.lerp(allowed, centre, _TOWARD_CENTRE))


def _rows_of(targets: Any, constraint: BoundedCorrCholesky) -> Tensor:
    """A frame whose columns have the constraint's names is put in their order."""
    names = constraint.names
    if hasattr(targets, "isna") and hasattr(targets, "columns"):
        is_named = names is not None and set(targets.columns) == set(names)
        targets = (targets[list(names or ())] if is_named else targets).to_numpy(float, na_value=np.nan)
    if not isinstance(targets, Tensor):
        targets = torch.from_numpy(np.array(targets, dtype=np.float64))
    if targets.dim() < 2 or targets.shape[-1] != constraint.dim:
        raise ValueError(f"targets must have shape (rows, {constraint.dim}), but has {tuple(targets.shape)}")
    return targets.detach().cpu().double().reshape(-1, constraint.dim)


def _pairwise_correlations(scores: Tensor) -> Tensor:
    """Return each pair's correlation over the rows that have both, or NaN if those are too few."""
    seen, filled = (~scores.isnan()).double(), scores.nan_to_num()
    counts = seen.T @ seen
    means = filled.T @ seen / counts
    variances = filled.square().T @ seen / counts - means.square()
    correlations = (filled.T @ filled / counts - means * means.T) / (variances * variances.T).sqrt()
    is_known = (counts >= _MIN_ROWS) & (variances > 1e-12) & (variances.T > 1e-12)
    return correlations.clamp(-1, 1).where(is_known, torch.nan).fill_diagonal_(1.0)
