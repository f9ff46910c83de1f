"""Bayes factors for hypotheses about correlations."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...structure import Names
from ...support.extras import require
from ...support.messages import warn
from ..data.request import Request
from ..data.summing import no_data
from ..fitting import advise_on_speed, generator, isolated, read_concentration
from ..statements import split
from .masses import Law, added, combined, known, total
from .regions import Region, outside, region_of
from .selection import select

__all__ = ["compare"]

_MAX_PIECES = 24
_REST = "none of these"
# This is about the largest number whose exp a float can hold.
_MAX_LOG = 700.0
# The share of draws outside all the hypotheses is counted directly if its log has an error below this.
_MAX_REST_ERROR = 0.07


class _Laws(NamedTuple):
    prior: Law
    posterior: Law


def compare(
    data: Any,
    hypotheses: Any,
    *,
    names: Names = None,
    n: float | None = None,
    ordinal: Any = None,
    controls: Any = None,
    within: Any = None,
    ranks: bool = False,
    missing: Any = None,
    by: str | None = None,
    concentration: float = 1.0,
    seed: int | None = None,
) -> Any:
    """Return each hypothesis's Bayes factor against no restriction. Its prior is LKJ(η), conditioned on the hypothesis.

    A correlation is written ``a~b``, ``a~~b`` or ``a_with_b``, with backticks round an awkward name and ``[label]``
    after it for a group, or as ``a_with_b_in_label``.
    ``<``, ``>`` and ``=`` chain, ``&`` joins statements, and ``(a~b, a~c) > 0`` shares one.

    Args:
        data: As for `fit`. Only the variables that a hypothesis names enter the model: at most 24, or 12 if any is
            ordinal. Each counts once for each group that is named.
        hypotheses: A list of strings, or one string in which ``;`` parts them.
        names: The columns that enter the model, if others should too. For data without names, all its names.
        n: As for `fit`.
        ordinal: As for `fit`, and so are ``controls``, ``within``, ``ranks`` and ``missing``.
        by: The column whose labels part the rows into groups, each with its own matrix, ranks and slopes.
        concentration: η, from 0.2. At 1 the prior is flat on the allowed matrices.
        seed: The same seed gives the same result.

    Returns:
        A pandas frame with a row for each hypothesis, and one for "none of these" if they leave any room. Its columns
        are ``bayes_factor``, ``log_bayes_factor``, that log's ``standard_error``, and ``probability`` at equal prior
        odds. A warning says where a figure is only a bound.

    Example:
        >>> result = compare([[1], [0.5, 1]], "a~b > 0", n=50, names=["a", "b"], seed=0)
        >>> round(float(result.bayes_factor["a~b > 0"]))
        2
    """
    pandas, texts, rng = require("pandas", extra="plot"), split(hypotheses), generator(seed)
    concentration = read_concentration(concentration)
    if concentration < 0.2:
        raise ValueError(f"concentration must be at least 0.2 for a Bayes factor, but is {concentration}")
    request = Request(names=names, n=n, ordinal=ordinal, controls=controls, within=within, ranks=ranks, missing=missing)
    with isolated():
        table, parsed, whole = select(data, texts, request, by)
        regions = [region_of(hypothesis, whole) for hypothesis in parsed]
        advise_on_speed()
        laws = _Laws(Law(no_data(whole.dim), whole, concentration, rng), Law(table, whole, concentration, rng))
        rows = [_log_factor(laws, region, text) for region, text in zip(regions, texts, strict=True)]
        rest = _rest(laws, [region for region in regions if region.equalities == whole])
    labels, (logs, errors) = texts + [_REST] * len(rest), np.transpose(rows + rest)
    if extreme := [label for label, value in zip(labels, logs, strict=True) if abs(value) > _MAX_LOG]:
        warn(f"bayes_factor is only a bound for {extreme}, as it overflows a float. See log_bayes_factor")
    from ...whole_frame import WholeFrame

    columns = {
        "bayes_factor": np.exp(logs.clip(-_MAX_LOG, _MAX_LOG)),
        "log_bayes_factor": logs,
        "standard_error": errors,
        "probability": np.exp((logs - np.logaddexp.reduce(logs)).clip(min=-_MAX_LOG)),
    }
    return WholeFrame(columns, index=pandas.Index(labels, name="hypothesis"))


def _log_factor(laws: _Laws, region: Region, text: str) -> tuple[float, float]:
    try:
        # The prior goes first, as it is the one that may be refused.
        before, before_error = total(laws.prior.share(region))
        after, after_error = total(laws.posterior.share(region))
    except ValueError as cause:
        raise ValueError(f"the hypothesis {text!r} cannot be tested: {cause}") from None
    return after - before, math.hypot(after_error, before_error)


def _rest(laws: _Laws, regions: list[Region]) -> list[tuple[float, float]]:
    """Return the row for "none of these", if the hypotheses leave any room. One with an equality takes up none."""
    if not regions:
        return [(0.0, 0.0)]
    whole, shares, is_bound = laws.prior.whole, [], False
    for law in laws:
        free = law.draws(whole).free
        value, error = law.counted(~np.any([region.holds(whole, free) for region in regions], axis=0))
        pieces = None if error < _MAX_REST_ERROR else outside(regions, whole, _MAX_PIECES)
        if pieces == []:
            return []
        if pieces is None and error == math.inf:
            if law is laws.prior:  # as far as its draws can show, no room is left
                return []
            value, is_bound = math.log(10 / free[..., 0].size), True  # the rule of three, with room for dependence
        shares.append(known(value, error) if pieces is None else added([law.share(piece) for piece in pieces]))
    before, after = shares
    value, error = total(combined((1, after), (-1, before)))
    if is_bound:
        warn(f"no draw fell in {_REST!r}. Its row is an upper bound: the Bayes factor is below {math.exp(value):.2g}")
    return [(value, math.nan if is_bound else error)]
