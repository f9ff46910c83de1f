"""The model of `fit`. Its Pyro form is the definition, and the compiled form is the same function.

A point holds the map's coordinates, the log scales, the means, the cutpoints' steps and the latents, in that order.
Means are there only if they cannot be integrated out.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import biject_to

from .. import kernels
from ..constraints import BoundedCorrCholesky
from ..priors.diffuse import diffuse_log_prob, rest_powers
from ..structure import Structure, centre_eigenvalue, pull_inside
from ..support.dtypes import Array
from .data import Cells, Data, Summary
from .ordinal import walk
from .whitening import Density, Whitening

__all__ = ["Model"]


@dataclass(frozen=True, eq=False)
class Model:
    """A prior on a structure, and the likelihood of some data.

    Attributes:
        concentration: η for LKJ, or None for the diffuse prior. The density is det(C)^(η − 1), with no constant.
        orders: Each (i, j, k, l) for which C[i,j] < C[k,l] costs ½·stiffness·(C[i,j] − C[k,l])².
    """

    data: Data
    structure: Structure
    concentration: float | None
    method: str = "guarded"
    orders: tuple[tuple[int, int, int, int], ...] = ()
    stiffness: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def transform(self) -> Any:
        return biject_to(BoundedCorrCholesky(self.structure, self.method))

    @property
    def rows(self) -> int:
        """How many the least observed column has."""
        return int(self.data.overlaps.diagonal().min())

    @cached_property
    def continuous(self) -> list[int]:
        return [j for j in range(self.data.dim if self.data.count else 0) if j not in self.data.categories]

    @cached_property
    def sizes(self) -> list[int]:
        """Of a point's parts, but for the latents."""
        has_means = bool(self.data.categories or self.data.missing)
        steps = sum(len(labels) - 1 for labels in self.data.categories.values())
        return [self.structure.num_free, len(self.continuous), has_means * len(self.continuous), steps]

    @cached_property
    def cells(self) -> Cells:
        ordinal, values = list(self.data.categories), self.data.values.T
        counts = np.array([len(self.data.categories[j]) - 1 for j in ordinal])
        codes, firsts = values[ordinal], 2 + (counts.cumsum() - counts)[:, None]
        below = np.where(codes > 0, firsts + codes - 1, 0).astype(np.uint32)
        above = np.where(codes < counts[:, None], firsts + codes, 1).astype(np.uint32)
        # No later cell depends on the last one.
        has_latent = np.vstack([np.isnan(values[self.continuous]), np.ones(codes.shape, bool)])
        has_latent[-1] = False
        latent = np.where(has_latent, has_latent.cumsum().reshape(has_latent.shape) - 1, -1)
        arrays = values[self.continuous], below, above, latent, np.isin(np.arange(counts.sum()), firsts - 2)
        return Cells(np.array(self.continuous + ordinal), *map(np.ascontiguousarray, arrays))

    @cached_property
    def num_latents(self) -> int:
        return int(self.cells.latent.max(initial=-1)) + 1 if self.data.categories else 0

    def cutpoints(self, steps: Tensor) -> list[Tensor]:
        """Each ordinal column's, from its first cutpoint and the logs of its gaps."""
        parts = steps.split([len(labels) - 1 for labels in self.data.categories.values()], -1) if self.sizes[3] else ()
        return [torch.cat([part[..., :1], part[..., 1:].exp()], -1).cumsum(-1) for part in parts]

    def start(self) -> Array:
        """A point near the sample's own values, without the latents."""
        structure, data, tensors = self.structure, self.data, self.transform._tensors
        margin = np.minimum((structure.upper - structure.lower) / 4, 0.5 / np.sqrt(data.count + 1))
        free = structure.mean(data.correlations).clip(
            structure.lower + margin * (structure.lower > -1), structure.upper - margin * (structure.upper < 1)
        )
        least = np.linalg.eigvalsh(data.correlations)[0]
        is_plain = least > 0 and data.count > 2 * data.dim and not data.categories
        floor = min(least if is_plain else 0.1, centre_eigenvalue(structure) / 2)
        matrix = pull_inside(torch.from_numpy(structure.matrix(free)), tensors.matrix(tensors.centre), floor)
        steps = [np.zeros(sum(self.sizes[1:3]))]
        for j, labels in data.categories.items():
            counts = (data.values[:, j, None] == np.arange(len(labels))).sum(0) + 0.5
            cuts = torch.special.ndtri(torch.from_numpy(counts.cumsum()[:-1] / counts.sum())).numpy()
            steps += [cuts[:1], np.log(np.diff(cuts))]
        x = self.transform._unchecked_inverse(torch.linalg.cholesky(matrix), like=matrix)
        return np.concatenate([x.numpy(), *steps])

    def density(self, whitening: Whitening) -> Density:
        """In the whitened coordinates."""
        if not kernels.can_serve():
            return lambda u: self._pyro_density(whitening, u)
        from .kernels.density import Prior, compiled_density

        dim, form = self.data.dim, rest_powers(self.structure) if self.concentration is None else None
        is_wishart = self.concentration is None and form is None
        powers = np.arange(dim - 1.0, -1, -1) + 2 * ((self.concentration or 1) - 1) - 2 * (dim + 1) * is_wishart
        orders = np.array(self.orders, dtype=np.int64).reshape(-1, 4)
        prior = Prior(powers, is_wishart, np.empty((0, 0)) if form is None else form, orders, self.stiffness)
        data = self.data.summary or self.cells
        return compiled_density(self.method, self.transform._plan, prior, data, whitening)

    def _pyro_density(self, whitening: Whitening, u: Array) -> tuple[float, Array]:
        from pyro import poutine

        size = len(whitening.mode)
        point = torch.from_numpy(np.concatenate([whitening(u[:size]), u[size:]])).requires_grad_()
        with torch.enable_grad(), poutine.block():
            x, *rest = point.split([*self.sizes, self.num_latents])
            factor = self.transform(x)
            total = self.transform.log_abs_det_jacobian(x, factor) + _lkj_constant(self)
            if total.isfinite():
                values = dict(zip(("factor", "log_scales", "means", "steps", "latents"), (factor, *rest), strict=True))
                total = total + poutine.trace(poutine.condition(self.pyro_model, values)).get_trace().log_prob_sum()
            grad = torch.autograd.grad(total, point)[0].numpy()
        if not (total.isfinite() and np.isfinite(grad).all()):
            return -np.inf, np.zeros(len(u))
        return total.item(), np.concatenate([whitening.stretch(whitening.scale * grad[:size]), grad[size:]])

    @cached_property
    def _prior(self) -> Any:
        from ..distributions import BoundedLKJCholesky

        arguments: Any = self.structure.arguments() | {"method": self.method}
        return BoundedLKJCholesky(
            self.data.dim, concentration=self.concentration or 1.0, **arguments, validate_args=False
        )

    def pyro_model(self) -> None:
        import pyro
        from pyro.distributions import ImproperUniform, constraints

        factor = pyro.sample("factor", self._prior)
        if self.concentration is None:
            pyro.factor("diffuse", diffuse_log_prob(factor, self._prior))
        for (i, j, k, n), stiffness in zip(self.orders, self.stiffness.tolist(), strict=True):
            gap = factor[i] @ factor[j] - factor[k] @ factor[n]
            pyro.factor(f"order {i, j, k, n}", -stiffness / 2 * gap.clamp(max=0).square())
        log_scales, means, steps, latents = (
            pyro.sample(name, ImproperUniform(constraints.real_vector, (), (size,)))
            for name, size in zip(
                ("log_scales", "means", "steps", "latents"), (*self.sizes[1:], self.num_latents), strict=True
            )
        )
        if self.data.summary is None:
            cuts = torch.cat(self.cutpoints(steps))
            # A flat Dirichlet on the categories' shares, with the Jacobian of the steps.
            pyro.factor("cutpoints", steps[~self.cells.is_first].sum() - cuts.square().sum() / 2)
            pyro.factor("standard normal", -latents.square().sum() / 2)
            spread = torch.nn.functional.pad(latents, (0, 1))[self.cells.latent.T]
            pyro.factor("rows", self.row_weights(factor, log_scales, means, steps, spread).sum())
        elif self.data.count:
            pyro.factor("rows", _normal_likelihood(self.data.summary, factor, log_scales, means))

    def row_weights(self, factor: Tensor, log_scales: Tensor, means: Tensor, steps: Tensor, latents: Tensor) -> Tensor:
        order, values = torch.from_numpy(self.cells.order), torch.from_numpy(self.cells.values)
        ends, is_seen = torch.cat([steps.new_tensor([-np.inf, np.inf]), *self.cutpoints(steps)]), ~values.T.isnan()
        scores = torch.where(is_seen, (values.T.nan_to_num() - means) / log_scales.exp(), -np.inf)
        root = torch.linalg.cholesky_ex(factor[order] @ factor[order].T).L
        low, high = (
            torch.cat([scores, ends[places.T.astype(int)]], -1) for places in (self.cells.below, self.cells.above)
        )
        return walk(low, high, latents, root, len(values))[0] - (is_seen * log_scales).sum(-1)


def _lkj_constant(model: Model) -> float:
    from ..distributions import _constant

    return _constant(model.data.dim, model.concentration or 1.0)


def _normal_likelihood(summary: Summary, factor: Tensor, log_scales: Tensor, means: Tensor) -> Tensor:
    """Each pattern's own normal. A missing cell is given a row of the identity, and the value 0."""
    rows, weights, starts, counts, is_missing = map(torch.from_numpy, summary)
    is_seen, pattern = ~is_missing, torch.arange(len(counts), device="cpu").repeat_interleave(starts.diff())
    if not len(means):
        roots, white = factor[None], torch.linalg.solve_triangular(factor, (rows / log_scales.exp()).T, upper=False)
    else:
        matrices = factor @ factor.T * (is_seen[:, None] & is_seen[..., None]) + is_missing.double().diag_embed()
        roots, scores = torch.linalg.cholesky_ex(matrices).L, (rows - weights[:, None] * means) / log_scales.exp()
        white = torch.linalg.solve_triangular(roots[pattern], (scores * is_seen[pattern])[..., None], upper=False)
    return -counts @ (roots.diagonal(0, 1, 2).log() + is_seen * log_scales).sum(-1) - white.square().sum() / 2
