"""From a table of data to a posterior, in one call."""

import math
import numbers
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

from .. import kernels
from ..constraints import BoundedCorrMatrix, bounded_corr_matrix
from ..engine.sampler import has_nutpie, warn_of_divergences, warn_of_mixing
from ..structure import Entries, Groups, Names
from ..support.extras import INSTALL_FAST
from ..support.internals import making_constants
from ..support.messages import warn
from ..support.sizes import read_integer
from ..support.threads import one_thread
from ..support.warning_classes import SpeedWarning
from .data.conflicts import check_conflicts
from .data.reading import read_data
from .data.request import Request
from .model import Model
from .posterior import Posterior
from .pull import pull_of_prior
from .record import Record
from .sampling import Run, sample

__all__ = ["advise_on_speed", "fit", "generator", "isolated", "read_concentration"]

_MAX_STORED = 2**30
_IF_DIVERGED = (
    "The posterior reaches nearly singular matrices. Try fewer variables, looser restrictions, "
    "or a larger concentration"
)


def fit(
    data: Any,
    lower: Entries = -1.0,
    upper: Entries = 1.0,
    *,
    fixed: Entries = None,
    groups: Groups = None,
    names: Names = None,
    n: float | None = None,
    ordinal: Any = None,
    controls: Any = None,
    within: Any = None,
    ranks: bool = False,
    missing: Any = None,
    concentration: float | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
) -> Posterior:
    """Sample the posterior of the correlations in some data, which may be bounded, known or tied.

    Rows are independent and multivariate normal, with flat priors on the means and log scales. An ordinal column is
    a standard normal score that is cut at cutpoints. Missing cells are taken as missing at random.

    Args:
        data: A row for each case: a pandas or polars frame, an array, a tensor, or the path of a CSV, TSV, Excel,
            parquet, SPSS or Stata file. With ``n``, a table of correlations or covariances.
        lower: Lower bounds, as for `bounded_corr_cholesky`. Pairs may use the columns' names.
        upper: Upper bounds, likewise.
        fixed: Known correlations, likewise.
        groups: Equal correlations, likewise.
        names: The columns to use, in order, by name or by position. By default, all that can be variables. For data
            without names, it may name all the columns.
        n: The number of cases behind a table of correlations or covariances. It may be fractional.
        ordinal: The names of the ordinal columns, True for all, or a dict that gives each one's words from low to
            high. Booleans, ordered categoricals and columns with two values are ordinal anyway, unless this is False.
        controls: Columns whose effects are taken out: numbers by a slope, and text or categoricals by their levels.
            Under ``ranks``, numbers get a curve.
        within: A column of people, sites or the like. The correlations are then those within them.
        ranks: True to use the normal scores of each continuous column's ranks, which gives a Gaussian copula.
        missing: A code that stands for a missing cell, a list of codes, or a dict of them by column.
        concentration: η, to use LKJ(η) in place of the prior of `diffuse_log_prob`.
        draws: The number of draws to keep from each chain.
        chains: The number of chains.
        seed: The same seed gives the same draws. No global generator is read or changed.

    Raises:
        ValueError: If the data cannot be fitted, or an argument is malformed.
        InfeasibleStructureError: If no positive-definite matrix fits the restrictions.

    Warns:
        UserWarning: If something was left out or guessed, the rows do not fit the model, the data plainly contradict
            a restriction, or the chains cannot be trusted.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> rows = rng.normal(size=(100, 3)) + rng.normal(size=(100, 1))
        >>> fit(rows, lower=0.0, seed=0).correlations.shape
        torch.Size([4, 1000, 3, 3])
    """
    draws, chains, rng = read_integer("draws", draws, 1), read_integer("chains", chains, 1), generator(seed)
    concentration = None if concentration is None else read_concentration(concentration)
    request = Request(names=names, n=n, ordinal=ordinal, controls=controls, within=within, ranks=ranks, missing=missing)
    _require_ties(groups)
    with isolated():
        table = read_data(data, request)
        constraint = bounded_corr_matrix(table.dim, lower, upper, fixed=fixed, groups=groups, names=table.names)
        model = Model(table, constraint._structure, concentration)
        if (stored := draws * chains * model.size) > _MAX_STORED:
            raise ValueError(
                f"{chains} chains of {draws:,} draws would hold {stored:,} numbers, above the limit of {_MAX_STORED:,}"
            )
        check_conflicts(table, constraint._structure)
        advise_on_speed()
        record = _record_of(sample(model, draws, chains, rng), constraint, rng)
    warn_of_divergences(record.diverging, _IF_DIVERGED)
    warn_of_mixing(record.free, record.pair_name)
    return Posterior._of(record)


@contextmanager
def isolated() -> Iterator[None]:
    """Work on the CPU and on one thread, whatever mode torch is in."""
    with making_constants(), torch.device("cpu"), torch.no_grad(), one_thread():
        yield


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else read_integer("seed", seed, 0))


def read_concentration(concentration: Any) -> float:
    number = concentration.item() if getattr(concentration, "shape", None) == () else concentration
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not 0 < float(number) < math.inf:
        raise ValueError(f"concentration must be a positive number, but is {concentration!r}")
    return float(number)


def _require_ties(groups: Any) -> None:
    """Refuse a string as ``groups``, unless it is the path of a table of ties. It is probably the name of a column."""
    name = groups[0] if isinstance(groups, (list, tuple)) and len(groups) == 1 else groups
    if isinstance(name, str) and not os.path.isfile(os.path.expanduser(name)):
        raise ValueError(
            f"groups= ties correlations equal, but is {groups!r}, which is neither pairs nor the path of a file. "
            f"For the correlations within each value of a column, pass within={name!r}"
        )


def advise_on_speed() -> None:
    if not (kernels.can_serve() and has_nutpie()):
        _advise(has_nutpie())


@cache
def _advise(lacks_only_kernels: bool) -> None:
    """Warn that sampling is slow without the ``fast`` extra. The call is cached, so it warns once."""
    where = "in plain torch" if lacks_only_kernels else "on Pyro's NUTS"
    warn(
        f"this runs {where}, one chain after another. With "
        f"nutpie and Numba it would be some 100 times as fast. {INSTALL_FAST}",
        SpeedWarning,
    )


def _record_of(run: Run, constraint: BoundedCorrMatrix, rng: np.random.Generator) -> Record:
    """Return the draws in the data's own units."""
    model, data = run.model, run.model.data
    free, means, scales, raw_cutpoints = [], [], [], []
    for parts, factors in run.chunks():
        scale, mean = np.ones((len(factors), data.dim)), np.zeros((len(factors), data.dim))
        scale[:, data.continuous] = parts.log_scales.exp().numpy()
        if model.sizes.means:
            mean[:, data.continuous] = parts.means.numpy()
        elif not data.categories:  # the means were integrated out, so they are drawn now
            errors = np.einsum("bij,bj->bi", factors.numpy(), rng.standard_normal(mean.shape))
            mean = scale * errors / math.sqrt(data.count)
        free.append(run.free_of(factors))
        means.append(mean)
        scales.append(scale)
        raw_cutpoints.append(parts.raw_cutpoints.numpy().copy())
    cutpoints = model.cutpoints(torch.from_numpy(run.by_chain(raw_cutpoints)))
    draws = run.by_chain(free)
    pull = pull_of_prior(model, draws)
    return Record(
        constraint=constraint,
        concentration=model.concentration,
        free=draws,
        means=None if data.centre is None else data.centre + data.spread * run.by_chain(means),
        scales=data.spread * run.by_chain(scales),
        cutpoints={j: cuts.numpy() for j, cuts in zip(data.categories, cutpoints, strict=True)},
        categories={j: tuple(map(str, labels)) for j, labels in data.categories.items()},
        diverging=run.chains.diverging,
        steps=run.chains.leapfrogs,
        rows=data.count,
        missing=data.missing,
        account=replace(data.account, pull=pull and (pull.size, pull.in_sds)),
    )
