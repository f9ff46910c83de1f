"""Bayes factors for hypotheses about correlations."""

import math
from typing import Any

import numpy as np
import torch

from ..structure import Names
from ..support.extras import require
from ..support.internals import making_constants
from ..support.messages import warn
from .data import no_data
from .fitting import generator, read_concentration
from .hypotheses import split
from .masses import Law, added, combined, known, total
from .reading import listed_names
from .regions import Region, outside, region_of
from .sampling import one_blas_thread
from .selection import read_with_hypotheses

__all__ = ["compare"]

_MAX_PIECES = 24
_REST = "none of these"
# A float holds exp of this.
_MAX_LOG = 700.0


def compare(
    data: Any,
    hypotheses: Any,
    *,
    names: Names = None,
    n: int | None = None,
    ordinal: Any = None,
    by: str | None = None,
    concentration: float = 1.0,
    seed: int | None = None,
) -> Any:
    """Each hypothesis's Bayes factor against no restriction. Its prior is LKJ(η), conditioned on it.

    A correlation is written ``a~b``, ``a~~b`` or ``a_with_b``, with backticks round an awkward name and ``[label]``
    after it for a group. ``<``, ``>`` and ``=`` chain, ``&`` joins statements, and ``(a~b, a~c) > 0`` shares one.

    Args:
        data: As for `fit`. Only the variables that a hypothesis names enter the model: at most 24, or 12 if any is
            ordinal. Each counts once for each group that is named.
        hypotheses: A list of strings, or one string in which ``;`` parts them.
        names: The columns that enter the model, if others should too. For data without names, all its names.
        n: As for `fit`.
        ordinal: As for `fit`.
        by: The column whose labels part the rows into groups, each with a matrix of its own.
        concentration: η, from 0.2. At 1 the prior is flat on the allowed matrices.
        seed: The same seed gives the same result.

    Returns:
        A pandas frame with a row for each hypothesis, and one for "none of these" if they leave any room. Its columns
        are ``bayes_factor``, ``log_bayes_factor``, that log's ``standard_error``, and ``probability`` at equal prior
        odds. A warning says where a figure is only a bound.
    """
    pandas, texts, rng = require("pandas", extra="plot"), split(hypotheses), generator(seed)
    concentration = read_concentration(concentration)
    if concentration < 0.2:
        raise ValueError(f"concentration must be at least 0.2 for a Bayes factor, but is {concentration}")
    with making_constants(), torch.device("cpu"), torch.no_grad(), one_blas_thread():
        table, parsed, whole = read_with_hypotheses(data, texts, listed_names(names), n, ordinal, by)
        regions = [region_of(hypothesis, whole) for hypothesis in parsed]
        laws = Law(table, whole, concentration, rng), Law(no_data(whole.dim), whole, concentration, rng)
        rows = [_log_factor(laws, region, text) for region, text in zip(regions, texts, strict=True)]
        rest = _rest(laws, [region for region in regions if region.equalities == whole])
    labels, (logs, errors) = texts + [_REST] * len(rest), np.transpose(rows + rest)
    if extreme := [label for label, value in zip(labels, logs, strict=True) if abs(value) > _MAX_LOG]:
        warn(f"bayes_factor is only a bound for {extreme}, as a float ends there. See log_bayes_factor")
    from ..whole_frame import WholeFrame

    columns = {
        "bayes_factor": np.exp(logs.clip(-_MAX_LOG, _MAX_LOG)),
        "log_bayes_factor": logs,
        "standard_error": errors,
        "probability": np.exp((logs - np.logaddexp.reduce(logs)).clip(min=-_MAX_LOG)),
    }
    return WholeFrame(columns, index=pandas.Index(labels, name="hypothesis"))


def _log_factor(laws: tuple[Law, Law], region: Region, text: str) -> tuple[float, float]:
    try:
        prior = total(laws[1].share(region))  # first, as it is the one that may be refused
        value, error = total(laws[0].share(region))
    except ValueError as cause:
        raise ValueError(f"the hypothesis {text!r} cannot be tested: {cause}") from None
    return value - prior[0], math.hypot(error, prior[1])


def _rest(laws: tuple[Law, Law], regions: list[Region]) -> list[tuple[float, float]]:
    """The row for what the hypotheses leave, if anything. Those with an equality take up no room."""
    if not regions:
        return [(0.0, 0.0)]
    whole, shares, is_bound = laws[0].whole, [], False
    for law in laws[::-1]:
        free = law.draws(whole)[0]
        value, error = law.counted(~np.any([region.holds(whole, free) for region in regions], axis=0))
        pieces = None if error < 0.07 else outside(regions, whole, _MAX_PIECES)
        if pieces == []:
            return []
        if pieces is None and error == math.inf:
            if not law.data.count:  # as far as the prior's draws can show, no room is left
                return []
            value, is_bound = math.log(10 / free[..., 0].size), True  # the rule of three, with room for dependence
        shares.append(known(value, error) if pieces is None else added([law.share(piece) for piece in pieces]))
    value, error = total(combined((1, shares[1]), (-1, shares[0])))
    if is_bound:
        warn(f"no draw fell in {_REST!r}. Its row is an upper bound: the Bayes factor is below {math.exp(value):.2g}")
    return [(value, math.nan if is_bound else error)]
