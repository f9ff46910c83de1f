"""Warn where ties among ranks pull a correlation toward 0."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ...support.dtypes import Array
from ...support.messages import listing, pair_name, warn
from ...support.warning_classes import DataWarning
from .choosing import Chooser, Variable
from .columns import MAX_CATEGORIES
from .forms import Data
from .request import Request, listed
from .residuals import normal_scores

__all__ = ["check_ties"]

# A smaller pull than this changes no conclusion, however many rows there are.
_MIN_PULL = 0.02


def check_ties(data: Data, variables: Sequence[Variable], chooser: Chooser) -> None:
    """Warn if the tied scores' correlation is more than its sd away from that of the scores behind them."""
    ranked = [j for j, variable in enumerate(variables) if variable.categories is None]
    fidelities = np.array([_fidelity(variables[j].values) for j in ranked])
    found = data.correlations[np.ix_(ranked, ranked)]
    untied = (found / np.outer(fidelities, fidelities)).clip(-1, 1)
    sds = (1 - found**2) / np.sqrt(data.effective[np.ix_(ranked, ranked)].clip(min=1))
    pulls = np.tril(abs(untied - found), -1)
    pairs = sorted(np.argwhere(pulls > np.maximum(sds, _MIN_PULL)).tolist(), key=lambda pair: -pulls[tuple(pair)])
    if not pairs:
        return
    described = [
        f"{pair_name(ranked[i], ranked[j], data.names, width=40)} is {found[i, j]:.2f}, but would be about "
        f"{untied[i, j]:.2f} without them"
        for i, j in pairs
    ]
    tied = [variables[ranked[k]] for k in sorted({k for pair in pairs for k in pair}) if fidelities[k] < 0.995]
    cure = _cure(tied, chooser.request, chooser.refusal.pick)
    warn(f"ties among the ranks pull the correlations toward 0: {listing(described)}. {cure}", DataWarning)


def _fidelity(values: Array) -> float:
    """Return the correlation of a column's tied normal scores with the untied scores that they stand for."""
    values = np.sort(values[~np.isnan(values)])
    untied = torch.special.ndtri(torch.arange(1, len(values) + 1, dtype=torch.float64) / (len(values) + 1)).numpy()
    return float(np.corrcoef(normal_scores(values), untied)[0, 1])


def _cure(tied: Sequence[Variable], request: Request, pick: Callable[[int], Any]) -> str:
    if request.within is not None:
        return "As within= takes no ordinal columns, give them random effects in a model for bc.MCMC"
    too_many = [own.name for own in tied if len(np.unique(own.values[~np.isnan(own.values)])) > MAX_CATEGORIES]
    given = request.ordinal or []
    names = [pick(own.place) for own in tied if own.name not in too_many]
    ordinal = {**given, **dict.fromkeys(names)} if isinstance(given, Mapping) else [*listed(given), *names]
    written = "".join(f", {name}={value!r}" for name, value in (request.given() | {"ordinal": ordinal}).items())
    cures = [f"Fit those columns as ordinal: bc.fit(data{written})"] if names else []
    if too_many:
        cures.append(f"Merge the values of {too_many} into at most {MAX_CATEGORIES} levels, and add them to ordinal=")
    return ". ".join(cures)
