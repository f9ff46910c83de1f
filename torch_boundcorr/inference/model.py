"""The model of `fit`: its parameters, where to start, and its density in plain torch or compiled."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import biject_to

from .. import kernels
from ..constraints import BoundedCorrCholesky
from ..engine.sampler import Density
from ..engine.sampler.metrics import AxisMetric
from ..priors.diffuse import diffuse_log_prob, rest_powers
from ..structure import Structure, centre_eigenvalue, pull_inside
from ..support.dtypes import Array
from .data.forms import Data
from .likelihoods import cluster_correction, normal_likelihood, ordinal_likelihood
from .whitening import Whitening, factor_metric

__all__ = ["Model", "Parts"]


class Parts(NamedTuple):
    """The parts of a point in their order, or their sizes. All but the first are called the margins."""

    #: The map's coordinates.
    x: Any
    #: The continuous variables' log scales. Means and slopes are parameters only if they cannot be integrated out.
    log_scales: Any
    means: Any
    #: The controls' slopes, ordered by control and then by variable.
    slopes: Any
    #: Each ordinal column's first cutpoint, and the logs of its gaps.
    raw_cutpoints: Any
    latents: Any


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
        """The number of rows that inform the least observed column."""
        return round(self.data.effective.diagonal().min())

    @property
    def is_well_informed(self) -> bool:
        """Return whether there are rows enough for whitening to make the posterior nearly a standard normal."""
        return self.rows > 1.8 * self.data.dim and not self.data.categories

    @cached_property
    def sizes(self) -> Parts:
        data = self.data
        num_scales = len(data.continuous) if data.count else 0
        has_means = bool(data.categories or data.missing) and data.clusters is None
        return Parts(
            x=self.structure.num_free,
            log_scales=num_scales,
            means=num_scales if has_means else 0,
            slopes=data.dim * data.num_slopes,
            raw_cutpoints=sum(len(labels) - 1 for labels in data.categories.values()),
            latents=int(data.cells.latent.max(initial=-1)) + 1 if data.categories else 0,
        )

    @property
    def size(self) -> int:
        """The number of parameters, not counting the ordinal answers' latent scores."""
        return sum(self.sizes) - self.sizes.latents

    def split(self, points: Tensor) -> Parts:
        """Split points into their parts. The points may lack their latents."""
        return Parts(*points.split(self.sizes._replace(latents=points.shape[-1] - self.size), -1))

    def cutpoints(self, raw_cutpoints: Tensor) -> list[Tensor]:
        """Return each ordinal column's cutpoints."""
        counts = [len(labels) - 1 for labels in self.data.categories.values()]
        columns = raw_cutpoints.split(counts, -1) if counts else ()
        return [torch.cat([own[..., :1], own[..., 1:].exp()], -1).cumsum(-1) for own in columns]

    def start(self) -> Array:
        """Return a point near the sample's own values, without the latents."""
        return self.points_near(self.data.correlations[None])[0]

    def points_near(self, matrices: Array) -> Array:
        """Return a point near each of some symmetric matrices, with the sample's own margins."""
        structure, data, tensors = self.structure, self.data, self.transform._tensors
        room = np.minimum((structure.upper - structure.lower) / 4, 0.5 / np.sqrt(data.count + 1))
        lower = np.where(structure.lower > -1, structure.lower + room, -1)
        upper = np.where(structure.upper < 1, structure.upper - room, 1)
        free = np.stack([structure.mean(matrix).clip(lower, upper) for matrix in matrices])
        floor = min(self._likely_eigenvalue(), centre_eigenvalue(structure) / 2)
        inside = pull_inside(torch.from_numpy(structure.matrix(free)), tensors.matrix(tensors.centre), floor)
        x = self.transform._unchecked_inverse(torch.linalg.cholesky(inside), like=inside).numpy()
        return np.hstack([x, np.tile(self._start_of_margins(), (len(x), 1))])

    def _likely_eigenvalue(self) -> float:
        """Estimate the least eigenvalue of the posterior's matrices. The sample's own counts only with many rows."""
        least = np.linalg.eigvalsh(self.data.correlations)[0]
        is_telling = least > 0 and self.data.count - self.data.spent > 2 * self.data.dim and not self.data.categories
        return least if is_telling else 0.1

    def _start_of_margins(self) -> Array:
        """Return the margins' start. The data are standardised, so only the cutpoints start away from 0."""
        parts = [np.zeros(self.sizes.log_scales + self.sizes.means + self.sizes.slopes)]
        for j, labels in self.data.categories.items():
            counts = (self.data.values[:, j, None] == np.arange(len(labels))).sum(0) + 0.5
            cuts = torch.special.ndtri(torch.from_numpy(counts.cumsum()[:-1] / counts.sum())).numpy()
            parts += [cuts[:1], np.log(np.diff(cuts))]
        return np.concatenate(parts)

    def factor_at(self, point: Array) -> Array:
        return self.transform(torch.from_numpy(point[: self.sizes.x])).numpy()

    def whitening_about(self, point: Array) -> Whitening:
        """Whiten about a point, by the normal model's metric if the map and the data allow it."""
        data, sizes = self.data, self.sizes
        if self.method == "entropic" or not data.count:
            return Whitening.about(point)
        scale = np.full(self.size, (self.rows + data.dim / 2) ** -0.5)
        scale[sizes.x : sizes.x + sizes.log_scales] /= np.sqrt(2)
        num_vectors = 0 if data.categories else (sizes.means + sizes.slopes) // data.dim
        metric = factor_metric(self.transform, self.factor_at(point), data.continuous, scale, num_vectors)
        return Whitening(point, metric)

    def density(self, whitening: Whitening) -> Density:
        """Return the log density as a function of the whitened coordinates, followed by the latents."""
        if not kernels.can_serve():
            return partial(self.plain_density, whitening)
        from ..engine.sampler.axis_kernels import axis_routines
        from .kernels.density import compiled_density
        from .kernels.whitening import factor_routines

        metric = whitening.metric
        routines = axis_routines(metric) if isinstance(metric, AxisMetric) else factor_routines(metric)
        return compiled_density(
            whitening.origin, routines, self._map_routines, self._terms, self.data.dim, self.sizes.x
        )

    @cached_property
    def _map_routines(self) -> Any:
        return self.transform._routines()

    @cached_property
    def _terms(self) -> list[Any]:
        """Return the terms of `log_density` as compiled routines."""
        from ..kernels.native import Routine
        from .kernels.clusters import cluster_term
        from .kernels.ghk import ghk_term
        from .kernels.normal import normal_term, pattern_term
        from .kernels.prior import prior_term

        data = self.data
        terms: list[tuple[Any, Any]] = [(prior_term, self._prior_constants())]
        if data.summary is None:
            terms.append((ghk_term, data.cells))
        elif data.missing:
            terms.append((pattern_term, data.summary))
            if data.clusters is not None:
                terms.append((cluster_term, (data.clusters, data.summary.is_missing)))
        elif data.count:
            _, triangle = np.linalg.qr(data.summary.rows)
            root = triangle.T.copy()
            terms.append((normal_term, (root, data.summary.counts.sum())))
        num_margins = sum(self.sizes) - self.sizes.x
        return [Routine(term, (constants, num_margins)) for term, constants in terms]

    def _prior_constants(self) -> Any:
        from .kernels.prior import Prior

        dim = self.data.dim
        second_form = rest_powers(self.structure) if self.concentration is None else None
        is_wishart = self.concentration is None and second_form is None
        det_power = -(dim + 1) if is_wishart else (self.concentration or 1) - 1
        return Prior(
            powers=np.arange(dim - 1.0, -1, -1) + 2 * det_power,
            is_wishart=is_wishart,
            rest_powers=np.empty((0, 0)) if second_form is None else second_form,
            orders=np.array(self.orders, dtype=np.int64).reshape(-1, 4),
            stiffness=self.stiffness,
            first_slope=self.sizes.log_scales + self.sizes.means,
            slope_precisions=self.data.slope_precisions,
        )

    def plain_density(self, whitening: Whitening, u: Array) -> tuple[float, Array]:
        with torch.enable_grad():
            coordinates = torch.tensor(u, requires_grad=True)
            whitened, latents = coordinates[: self.size], coordinates[self.size :]
            point = torch.cat([torch.from_numpy(whitening.origin) + whitening.metric.apply(whitened), latents])
            total = self.log_density(self.split(point))
            (grad,) = torch.autograd.grad(total, coordinates)
        if not (total.isfinite() and grad.isfinite().all()):
            return -np.inf, np.zeros(len(u))
        return total.item(), grad.numpy()

    def log_density(self, point: Parts) -> Tensor:
        """Return the log density up to a constant, in plain torch. This function is the model's definition."""
        data, factor = self.data, self.transform(point.x)
        total = self.transform.log_abs_det_jacobian(point.x, factor)
        if not total.isfinite():
            return total
        total = total + self._log_prior(factor)
        slopes = point.slopes.view(data.num_slopes, data.dim)
        if data.num_slopes:
            total = total - torch.einsum("aj,jab,bj", slopes, torch.from_numpy(data.slope_precisions), slopes) / 2
        if data.summary is None:
            cuts = torch.cat(self.cutpoints(point.raw_cutpoints))
            # The categories' shares have a flat Dirichlet prior, which needs the Jacobian of the raw cutpoints.
            total = total + point.raw_cutpoints[~data.cells.is_first].sum() - cuts.square().sum() / 2
            return total - point.latents.square().sum() / 2 + self.row_weights(factor, point).sum()
        if not data.count:
            return total
        coefficients = torch.cat([point.means.view(-1, data.dim), slopes])
        total = total + normal_likelihood(data.summary, factor, point.log_scales, coefficients)
        if data.clusters is not None:
            total = total + cluster_correction(data.clusters, data.summary, factor, point.log_scales, slopes)
        return total

    def _log_prior(self, factor: Tensor) -> Tensor:
        total = self.transform._tensors.log_stretch(factor)
        if self.concentration is None:
            total = total + diffuse_log_prob(factor, self.transform.codomain)
        else:
            total = total + 2 * (self.concentration - 1) * factor.diagonal().log().sum()
        for (i, j, k, n), stiffness in zip(self.orders, self.stiffness.tolist(), strict=True):
            gap = factor[i] @ factor[j] - factor[k] @ factor[n]
            total = total - stiffness / 2 * gap.clamp(max=0).square()
        return total

    def row_weights(self, factor: Tensor, point: Parts) -> Tensor:
        """Return the log weight of each row that has ordinal cells."""
        slopes, cuts = (
            point.slopes.view(self.data.num_slopes, self.data.dim),
            torch.cat(self.cutpoints(point.raw_cutpoints)),
        )
        return ordinal_likelihood(self.data.cells, factor, point.log_scales, point.means, slopes, cuts, point.latents)
