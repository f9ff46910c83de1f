"""From a table of data to a posterior, in one call."""

import math
import numbers
from typing import Any

import numpy as np
import torch

from ..constraints import bounded_corr_matrix
from ..structure import Entries, Groups, Names
from ..support.internals import making_constants
from ..support.sizes import read_integer
from .checks import check_chains, check_data
from .model import Model
from .posterior import Posterior
from .reading import read_data
from .sampling import Run, sample

__all__ = ["fit", "generator", "read_concentration"]

_MAX_STORED = 2**30


def fit(
    data: Any,
    lower: Entries = -1.0,
    upper: Entries = 1.0,
    *,
    fixed: Entries = None,
    groups: Groups = None,
    names: Names = None,
    n: int | None = None,
    ordinal: Any = None,
    concentration: float | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
) -> Posterior:
    """The posterior of the correlations in some data, which may be bounded, known or tied.

    Rows are multivariate normal, with flat priors on the means and log scales. An ordinal column is a standard normal
    score that is cut at cutpoints. Missing cells are taken as missing at random.

    Args:
        data: A row for each case: a pandas or polars frame, an array, a tensor, or the path of a CSV, TSV or xlsx
            file. With ``n``, a table of correlations or covariances.
        lower: Lower bounds, as for `bounded_corr_cholesky`. Pairs may use the columns' names.
        upper: Upper bounds, likewise.
        fixed: Known correlations, likewise.
        groups: Equal correlations, likewise.
        names: The columns to use, in order. For data without names, the names of all its columns.
        n: The number of cases behind a table of correlations or covariances.
        ordinal: The names of the ordinal columns, or True for all. Booleans, ordered categoricals and columns with
            two values are ordinal anyway, unless this is False.
        concentration: η, to use LKJ(η) in place of the prior of `diffuse_log_prob`.
        draws: The number of draws to keep from each chain.
        chains: The number of chains.
        seed: The same seed gives the same draws. No global generator is read or changed.

    Raises:
        ValueError: If the data cannot be fitted, or an argument is malformed.
        InfeasibleStructureError: If no positive-definite matrix fits the restrictions.

    Warns:
        UserWarning: If the chains cannot be trusted, or the data plainly contradict a restriction.
    """
    draws, chains, rng = read_integer("draws", draws, 1), read_integer("chains", chains, 1), generator(seed)
    concentration = None if concentration is None else read_concentration(concentration)
    with making_constants(), torch.device("cpu"), torch.no_grad():
        table = read_data(data, names, n, ordinal)
        constraint = bounded_corr_matrix(table.dim, lower, upper, fixed=fixed, groups=groups, names=table.names)
        if (stored := draws * chains * (constraint.num_free + 2 * table.dim)) > _MAX_STORED:
            raise ValueError(
                f"{chains} chains of {draws:,} draws would hold {stored:,} numbers, above the limit of {_MAX_STORED:,}"
            )
        check_data(table, constraint._structure)
        run = sample(Model(table, constraint._structure, concentration), draws, chains, rng)
        posterior = Posterior._of(constraint=constraint, concentration=concentration, **_stored(run, rng))
    check_chains(posterior._labels(), posterior._diagnostics[0], posterior._diagnostics[1], run.diverging)
    return posterior


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else read_integer("seed", seed, 0))


def read_concentration(concentration: Any) -> float:
    number = concentration.item() if getattr(concentration, "shape", None) == () else concentration
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not 0 < float(number) < math.inf:
        raise ValueError(f"concentration must be a positive number, but is {concentration!r}")
    return float(number)


def _stored(run: Run, rng: np.random.Generator) -> dict[str, Any]:
    """The draws in the data's own units. Means that were integrated out are drawn now."""
    model, data, points = run.model, run.model.data, run.points()
    _, log_scales, own_means, steps = np.split(points, np.cumsum(model.sizes)[:-1], axis=-1)
    scales, means = np.ones((*points.shape[:2], data.dim)), np.zeros((*points.shape[:2], data.dim))
    scales[..., model.continuous], free, errors = np.exp(log_scales), [], []
    for factor in run.factors(points):
        free.append(model.transform._tensors.mean(factor @ factor.mT))
        errors.append((factor.numpy() @ rng.standard_normal((len(factor), data.dim, 1)))[..., 0])
    if own_means.size:
        means[..., model.continuous] = own_means
    elif not data.categories:
        means = scales * np.concatenate(errors).reshape(scales.shape) / math.sqrt(data.count)
    cutpoints = model.cutpoints(torch.from_numpy(steps))
    return {
        "free": torch.cat(free).reshape(*points.shape[:2], model.sizes[0]),
        "means": None if data.centre is None else torch.from_numpy(data.centre + data.spread * means),
        "scales": torch.from_numpy(data.spread * scales),
        "cutpoints": dict(zip(data.categories, cutpoints, strict=True)),
        "categories": {j: tuple(map(str, labels)) for j, labels in data.categories.items()},
        "diverging": torch.from_numpy(run.diverging),
        "steps": torch.from_numpy(run.steps),
        "rows": data.count,
        "missing": data.missing,
    }
