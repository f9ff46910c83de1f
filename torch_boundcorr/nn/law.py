"""The distribution that a `MultivariateHead` gives. Importing this imports Pyro."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Chi2, constraints

from ..support.dtypes import narrowed, widened
from ..support.internals import is_readable, register_container
from .operators import quadratic_and_log_det, unpacked

__all__ = ["HeadDistribution"]


# DistributedDataParallel finds the tensors in a module's output only if that is a container or a dataclass.
@dataclass(init=False, repr=False, eq=False)
class HeadDistribution(TorchDistribution):
    """A multivariate normal or Student distribution, whose ``log_prob`` integrates out the values that are NaN.

    With Student tails, ``df`` is the degrees of freedom. As in Pyro's ``MultivariateStudentT``, the covariance is then
    df/(df − 2) times the product of ``scale_tril`` and its transpose.
    """

    arg_constraints = {}  # noqa: RUF012 (the head makes only valid arguments)
    support = constraints.real_vector
    has_rsample = True

    loc: Tensor
    scale: Tensor
    #: The components' weights, in float64. A single component has None.
    _weights: Tensor | None
    #: The components' packed matrices, in float64.
    _entries: Tensor
    df: Tensor | None

    def __init__(self, loc: Tensor, scale: Tensor, weights: Tensor | None, entries: Tensor, df: Tensor | None) -> None:
        self.loc, self.scale, self.df = loc, scale, df
        self._weights, self._entries = weights, entries
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "HeadDistribution":
        shape = (*batch_shape, *self.event_shape)
        return type(self)(self.loc.expand(shape), self.scale.expand(shape), self._weights, self._entries, self.df)

    def _mixed_entries(self) -> Tensor:
        """Return the packed matrices in float64, with a batch shape that broadcasts to the distribution's."""
        return self._entries[0] if self._weights is None else self._weights @ self._entries

    def _wide_correlation(self) -> Tensor:
        return unpacked(self._mixed_entries(), self.event_shape[0])

    def _wide_factor(self) -> Tensor:
        return torch.linalg.cholesky_ex(self._wide_correlation()).L

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def stddev(self) -> Tensor:
        return self.scale if self.df is None else self.scale * (self.df / (self.df - 2)).sqrt()

    @property
    def variance(self) -> Tensor:
        return self.stddev.square()

    @property
    def correlation(self) -> Tensor:
        return narrowed(self._wide_correlation(), self.loc).expand(*self.loc.shape, -1)

    @property
    def covariance_matrix(self) -> Tensor:
        sds = self.stddev
        return sds[..., None] * sds[..., None, :] * self.correlation

    @property
    def scale_tril(self) -> Tensor:
        return self.scale[..., None] * narrowed(self._wide_factor(), self.loc)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.loc.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_()
        scores = narrowed(torch.einsum("...ij,...j->...i", self._wide_factor(), widened(noise)), self.loc)
        if self.df is not None:
            squares = Chi2(self.df, validate_args=False).rsample(noise.shape[:-1])
            scores = scores * (self.df / squares).sqrt()[..., None]
        return self.loc + self.scale * scores

    def log_prob(self, value: Tensor) -> Tensor:
        if value.shape[-1:] != self.event_shape:
            raise ValueError(f"the targets must have shape (..., {self.event_shape[0]}), but have {tuple(value.shape)}")
        value, loc, scale = torch.broadcast_tensors(widened(value), widened(self.loc), widened(self.scale))
        is_missing = value.isnan()
        scores = (value.masked_fill(is_missing, 0.0) - loc).masked_fill(is_missing, 0.0) / scale
        quadratic, log_det = self._quadratic_and_log_det(scores, ~is_missing)
        count = (~is_missing).sum(-1, dtype=scores.dtype)
        log_volume = log_det / 2 + scale.log().masked_fill(is_missing, 0.0).sum(-1)
        if self.df is None:
            return narrowed(-quadratic / 2 - log_volume - count * (math.log(2 * math.pi) / 2), self.loc)
        df = widened(self.df)
        log_constant = ((df + count) / 2).lgamma() - (df / 2).lgamma() - count / 2 * (math.pi * df).log()
        return narrowed(log_constant - log_volume - (df + count) / 2 * (quadratic / df).log1p(), self.loc)

    def _quadratic_and_log_det(self, scores: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor]:
        """Return zᵀ·C⁻¹·z and log det C, over the entries of each row that are seen."""
        entries, batch, dim = self._mixed_entries(), scores.shape[:-1], scores.shape[-1]
        if entries.dim() > 1 and is_readable(scores) and entries.shape[:-1] != batch and is_seen.all():
            # Each matrix serves many rows, as when draws are scored, and is inverted only once.
            factor = self._wide_factor()
            identity = torch.eye(dim, dtype=factor.dtype, device=factor.device)
            whitened = torch.einsum(
                "...ij,...j->...i", torch.linalg.solve_triangular(factor, identity, upper=False), scores
            )
            return whitened.square().sum(-1), 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        scores, is_seen = scores.reshape(-1, dim), is_seen.reshape(-1, dim)
        if entries.dim() > 1:
            entries = entries.expand(*batch, -1).reshape(len(scores), entries.shape[-1])
        quadratic, log_det = quadratic_and_log_det(entries, scores, is_seen)
        return quadratic.view(batch), log_det.view(batch)


def _taken_apart(law: HeadDistribution) -> tuple[list[Any], None]:
    return [law.loc, law.scale, law._weights, law._entries, law.df], None


def _put_together(parts: Any, _: None) -> HeadDistribution:
    """torch also calls this with placeholders for the tensors, which have no shape."""
    loc, scale, weights, entries, df = parts
    if isinstance(loc, Tensor):
        return HeadDistribution(loc, scale, weights, entries, df)
    law = object.__new__(HeadDistribution)
    law.loc, law.scale, law._weights, law._entries, law.df = loc, scale, weights, entries, df
    return law


register_container(HeadDistribution, _taken_apart, _put_together)
