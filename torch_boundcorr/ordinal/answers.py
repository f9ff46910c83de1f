"""Observe ordinal answers inside a Pyro model."""

import math
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.dtypes import narrowed, widened
from ..support.internals import is_readable
from .ghk import box_log_probs, ghk

__all__ = ["ORDINAL", "ORDINAL_LATENT", "Ordinal", "observe_ordinal"]

#: The factor of `observe_ordinal` has its `Ordinal` under this key of its ``infer``.
ORDINAL = "torch_boundcorr.ordinal"
#: Its latent site has this key, whose value says whether there were any answers to fit.
ORDINAL_LATENT = "torch_boundcorr.ordinal_latent"


class Ordinal(NamedTuple):
    """The law of some rows of answers, with those answers. All is in float64, and there are cutpoints by column."""

    answers: Tensor
    loc: Tensor
    root: Tensor
    cutpoints: list[Tensor]

    def log_probs(self) -> Tensor:
        """Return each row's log probability, with its scores integrated out."""
        low, high = _ends(self.answers, self.cutpoints)
        return box_log_probs(low - self.loc, high - self.loc, self.root)

    def draw(self) -> Tensor:
        """Draw new answers for all the cells."""
        shape = torch.broadcast_shapes(self.answers.shape, self.loc.shape, self.root.shape[:-1])
        noise = self.root.new_empty(shape).normal_()
        return self.answers_for(self.loc + (self.root @ noise[..., None])[..., 0])

    def answers_for(self, scores: Tensor) -> Tensor:
        columns = zip(scores.unbind(-1), self.cutpoints, strict=True)
        counts = [(cuts < own[..., None]).sum(-1) for own, cuts in columns]
        return torch.stack(torch.broadcast_tensors(*counts), -1).to(scores.dtype)


def observe_ordinal(name: str, answers: Any, scale_tril: Tensor, cutpoints: Any, loc: Tensor | float = 0.0) -> Tensor:
    """Inside a Pyro model, observe answers that are multivariate normal scores, cut at increasing cutpoints.

    Answer k means a score between cutpoints k − 1 and k. This adds a factor ``name``, and a site ``name + "_latent"``
    with a standard normal for each answer. Both stand in a plate of the rows, which is opened unless you have.
    Under `Predictive`, ``name`` holds new answers, and `MCMC.to_arviz` gives each row's log probability.

    Args:
        name: The name of the factor.
        answers: Categories counted from 0, of shape (rows, dim), with NaN where one is missing. With None,
            the answers are drawn, for the rows that ``loc`` or an open plate has.
        scale_tril: The Cholesky factor of the scores' covariance, as for ``MultivariateNormal``.
        cutpoints: A number for binary answers, a vector that all columns share, a tensor of shape (..., dim, count),
            or a list with a vector for each column.
        loc: The scores' means, which broadcast against ``answers``.

    Returns:
        The scores.

    Example:
        >>> import pyro
        >>> import torch_boundcorr as bc
        >>> def model(answers):
        ...     factor = pyro.sample("L", bc.BoundedLKJCholesky(2, lower=0.0))
        ...     return bc.observe_ordinal("y", answers, factor, cutpoints=0.0)
        >>> model(torch.tensor([[0.0, 1.0], [1.0, torch.nan]])).shape
        torch.Size([2, 2])
    """
    import pyro
    from pyro.poutine.runtime import get_plates

    root, dim, is_observed = widened(scale_tril), scale_tril.shape[-1], answers is not None
    loc = torch.as_tensor(loc, dtype=root.dtype, device=root.device)
    answers = _read_answers(answers) if is_observed else _missing_answers(loc, root, get_plates())
    if not torch.jit.is_tracing() and answers.shape[-1:] != (dim,):
        raise ValueError(f"answers must have shape (rows, {dim}), as scale_tril has, but has {tuple(answers.shape)}")
    law = Ordinal(answers.to(root), loc, root, _by_column(cutpoints, root))
    low, high = _ends(law.answers, law.cutpoints)
    taken = {plate.dim for plate in get_plates()}
    with ExitStack() as plates:
        for axis in range(-1, -answers.dim(), -1):
            if axis not in taken:
                plates.enter_context(
                    pyro.plate(f"{name}_rows{'' if axis == -1 else axis}", answers.shape[axis - 1], dim=axis)
                )
        normal = pyro.distributions.Normal(scale_tril.new_zeros(answers.shape), 1.0).to_event(1)
        marks: Any = {ORDINAL_LATENT: is_observed}
        latents = pyro.sample(f"{name}_latent", normal, infer=marks)
        log_weight, scores = ghk(low - loc, high - loc, widened(latents), root)
        if is_observed:  # this is pyro.factor, with a note of what the factor stands for
            factor = pyro.distributions.Unit(narrowed(log_weight, scale_tril))
            marks = {"is_auxiliary": True, ORDINAL: law}
            pyro.sample(name, factor, obs=factor.sample(), infer=marks)
        else:
            pyro.deterministic(name, narrowed(law.answers_for(scores + loc), scale_tril), event_dim=1)
    return narrowed(scores + loc, scale_tril)


def _read_answers(answers: Any) -> Tensor:
    if isinstance(answers, Tensor):
        return answers
    is_frame = hasattr(answers, "isna")
    return torch.tensor(answers.to_numpy(float, na_value=np.nan) if is_frame else np.array(answers, dtype=float))


def _missing_answers(loc: Tensor, root: Tensor, plates: Any) -> Tensor:
    """Return a NaN for each cell that the means, the factors and the open plates call for."""
    plate_shapes = [(plate.size, *[1] * -plate.dim) for plate in plates if plate.vectorized]
    return root.new_full(torch.broadcast_shapes(loc.shape, root.shape[:-1], *plate_shapes), math.nan)


def _by_column(cutpoints: Any, root: Tensor) -> list[Tensor]:
    dim = root.shape[-1]
    options: Any = {"dtype": root.dtype, "device": root.device}
    if isinstance(cutpoints, (list, tuple)) and not all(isinstance(cut, (int, float)) for cut in cutpoints):
        columns = [torch.atleast_1d(torch.as_tensor(column, **options)) for column in cutpoints]
    else:
        shared = torch.atleast_2d(torch.as_tensor(cutpoints, **options))
        columns = list(shared.unbind(-2)) * (dim if shared.shape[-2] == 1 else 1)
    if len(columns) != dim:
        raise ValueError(f"cutpoints must have a vector for each of the {dim} columns, but has {len(columns)}")
    return columns


def _ends(answers: Tensor, columns: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return the cutpoints below and above each answer, given those of each column."""
    options: Any = {"dtype": answers.dtype, "device": answers.device}
    lows, highs = [], []
    for j, (codes, cuts) in enumerate(zip(answers.unbind(-1), columns, strict=True)):
        if is_readable(cuts):
            _require_valid(j, codes, cuts)
        numbers, infinity = torch.arange(cuts.shape[-1], **options), cuts.new_tensor(math.inf)
        lows.append(torch.where(numbers < codes[..., None], cuts, -infinity).amax(-1))
        highs.append(torch.where(numbers >= codes[..., None], cuts, infinity).amin(-1))
    low, high = (torch.stack(torch.broadcast_tensors(*ends), -1) for ends in (lows, highs))
    return low, high


def _require_valid(column: int, codes: Tensor, cuts: Tensor) -> None:
    is_bad = ~codes.isnan() & ((codes != codes.round()) | (codes < 0) | (codes > cuts.shape[-1]))
    if is_bad.any():
        place = (*is_bad.nonzero()[0].tolist(), column)
        raise ValueError(
            f"answers{list(place)} is {codes[is_bad][0]:g}, but with {cuts.shape[-1]} cutpoints it must be a whole "
            f"number from 0 to {cuts.shape[-1]}, or NaN if it is missing"
        )
    if (cuts.diff() < 0).any():
        raise ValueError(f"the cutpoints of column {column} must increase, but are {cuts.detach()}")
