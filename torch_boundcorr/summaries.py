"""A table of posterior correlations."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .constraints import StructuredConstraint, require_constraint
from .extras import require
from .precision import tolerance
from .structure.core import Array

__all__ = ["correlation_draws", "labels_of", "summary"]


def labels_of(constraint: StructuredConstraint) -> list[str]:
    return list(constraint.names or map(str, range(constraint.dim)))


def correlation_draws(draws: Tensor, constraint: StructuredConstraint) -> Array:
    """Correlation matrices of shape (draws, dim, dim), with all leading axes pooled."""
    draws = torch.as_tensor(draws).detach().cpu()
    require_constraint(constraint, StructuredConstraint)._require_shape(draws.shape)
    if not draws.numel():
        raise ValueError(f"there are no draws: the shape is {tuple(draws.shape)}")
    # Draws made in float32 may have been widened since.
    slack = tolerance(torch.float32 if draws.dtype == torch.float64 else draws.dtype, constraint.dim)
    if not constraint._contains(draws.double(), slack).all():
        raise ValueError(f"a draw does not meet {constraint}: {constraint._violation(draws)}")
    return constraint._correlations(draws.double()).reshape(-1, constraint.dim, constraint.dim).numpy()


def summary(draws: Tensor, constraint: StructuredConstraint, *, prob: float = 0.9) -> Any:
    """A pandas frame with each correlation's mean, sd, central interval and restriction. Needs the ``plot`` extra.

    Args:
        draws: Values that meet ``constraint``. All leading axes are pooled, so pick out one group of a plate first.
        constraint: The constraint, such as ``prior.support``. Its names label the rows.
        prob: The probability inside the interval.
    """
    pandas = require("pandas", extra="plot")
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, but is {prob}")
    matrices = correlation_draws(draws, constraint)
    structure, labels = constraint._structure, np.array(labels_of(constraint))
    rows, columns = np.tril_indices(constraint.dim, -1)
    values = np.where(structure.known, structure.base, matrices)[:, rows, columns]
    table = {"mean": values.mean(0), "sd": (values - values[0]).std(0)}
    for level in ((1 - prob) / 2, (1 + prob) / 2):
        table[f"{100 * level:.6g}%"] = np.quantile(values, level, axis=0)
    table["restriction"] = [structure.restriction(i, j) for i, j in zip(rows.tolist(), columns.tolist(), strict=True)]
    index = [rows, columns] if constraint.names is None else [labels[rows], labels[columns]]
    return pandas.DataFrame(table, index=pandas.MultiIndex.from_arrays(index, names=["row", "column"]))
