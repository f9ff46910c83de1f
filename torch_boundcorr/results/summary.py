"""A table of posterior correlations."""

import math
from typing import Any

import numpy as np

from ..engine.sampler.diagnostics import MIN_LENGTH, diagnostics
from ..support.dtypes import Array
from ..support.extras import require
from .draws import labels_of, read_draws

__all__ = ["require_prob", "summary"]


def require_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, but is {prob}")


def summary(
    draws: Any, constraint: Any = None, site: Any = None, *, prob: float = 0.9, chains: bool | None = None
) -> Any:
    """Return a frame with each correlation's mean, sd, central interval and restriction. Needs the ``plot`` extra.

    Given chains, it also has the effective sample size ``n_eff`` and the rank-normalised ``r_hat``. They are NaN
    where a correlation is known.

    Args:
        draws: A `Posterior`, an ``MCMC`` or `SVI` object, or values that meet ``constraint``. Two leading axes are
            (chain, draw). Any further ones are a plate, and each of its matrices gets its own rows.
        constraint: The constraint or the prior. Its names label the rows. An ``MCMC`` or `SVI` object knows those
            of its priors, so ``summary(mcmc, "L")`` is enough. A deterministic site needs
            ``summary(mcmc, "L", constraint)``.
        site: The name of the site, if ``draws`` holds several.
        prob: The probability inside the interval.
        chains: False if the first axis counts draws and all the others are a plate, as from ``Predictive``. By
            default, a first axis that seems too long to count chains gets a warning, which True turns off.

    Example:
        >>> import torch_boundcorr as bc
        >>> prior = bc.BoundedLKJCholesky(3, lower=0.0, names=["a", "b", "c"])
        >>> bc.summary(prior.sample((100,)), prior).index.tolist()
        [('b', 'a'), ('c', 'a'), ('c', 'b')]
    """
    pandas = require("pandas", extra="plot")
    require_prob(prob)
    matrices, constraint, count = read_draws(draws, constraint, site, chains)
    plate = matrices.shape[count:-2]
    if not plate:
        return _table(pandas, matrices, constraint, prob)
    by_plate = np.moveaxis(matrices, range(count, matrices.ndim - 2), range(len(plate)))
    tables = {at: _table(pandas, by_plate[at], constraint, prob) for at in np.ndindex(plate)}
    return pandas.concat(tables, names=["plate"] if len(plate) == 1 else [f"plate {k}" for k in range(len(plate))])


def _table(pandas: Any, matrices: Array, constraint: Any, prob: float) -> Any:
    from ..whole_frame import WholeFrame

    structure, labels = constraint._structure, np.array(labels_of(constraint))
    rows, columns = np.tril_indices(constraint.dim, -1)
    is_known = structure.known[rows, columns]
    chains = np.where(is_known, structure.base[rows, columns], matrices[..., rows, columns])
    values = chains.reshape(math.prod(chains.shape[:-1]), len(rows))
    table: dict[str, Any] = {"mean": values.mean(0), "sd": (values - values[0]).std(0)}
    for level in ((1 - prob) / 2, (1 + prob) / 2):
        table[f"{100 * level:.6g}%"] = np.quantile(values, level, axis=0)
    table["restriction"] = [structure.restriction(i, j) for i, j in zip(rows.tolist(), columns.tolist(), strict=True)]
    if chains.ndim == 3 and chains.shape[1] >= MIN_LENGTH:
        table["n_eff"], table["r_hat"] = np.where(is_known, np.nan, diagnostics(chains))
    index = [rows, columns] if constraint.names is None else [labels[rows], labels[columns]]
    return WholeFrame(table, index=pandas.MultiIndex.from_arrays(index, names=["row", "column"]))
