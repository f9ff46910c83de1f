"""log Z of a structure that has no closed form, as a function of η: by quadrature, or from estimates."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ...structure import Constants, Structure, find_centre
from ...support.dtypes import Array
from ...support.fast_path import Live
from ...support.internals import is_transformed, outside_graphs
from ...support.messages import warn
from .bridge import estimate

__all__ = ["DEFAULT_TOLERANCE", "OUT_OF_BUDGET", "Ladder", "Line", "part_for"]

DEFAULT_TOLERANCE = 0.03
OUT_OF_BUDGET = "the budget for the normalising constant ended at a standard error of"


class Line(Constants):
    """log Z for one free correlation, by tanh-sinh quadrature. From the centre, det C changes by Π(1 + t·μ).

    Attributes:
        threshold: Z is finite for each η above this.
        least: The least η that is served.
        most: The greatest, when it is a tensor.
    """

    most = 1e6

    def __init__(self, structure: Structure) -> None:
        centre = find_centre(structure)
        whitener = np.linalg.inv(np.linalg.cholesky(structure.matrix(centre)))
        rates = np.linalg.eigvalsh(whitener @ structure.spread(np.ones(1)) @ whitener.T)
        walls = np.array([structure.lower[0], structure.upper[0]]) - centre
        ends = np.array([max(walls[0], -1 / rates[-1]), min(walls[1], -1 / rates[0])])
        # Each factor of the determinant at each end. Those that vanish there must do so exactly.
        factors = 1 + np.outer(ends, rates)
        factors[factors < 1e-11] = 0
        self.threshold = max(0.0, 1 - 1 / max(1, (factors == 0).sum(1).max()))
        self.least = self.threshold + 1e-3
        # Nodes crowd toward the ends of each piece, so the line is cut where a large η puts the mass.
        mode = _mode(rates, *ends)
        nodes = np.arange(-11, 11, 1 / 32)
        near, far = (-np.logaddexp(0, sign * np.pi * np.sinh(nodes)) for sign in (1, -1))
        log_weights, log_dets = [], []
        with np.errstate(divide="ignore"):
            for end, at_end in zip(ends, factors, strict=True):
                mixed = np.logaddexp(near[:, None] + np.log1p(mode * rates), far[:, None] + np.log(at_end))
                log_dets.append(mixed.sum(1) - 2 * np.log(whitener.diagonal()).sum())
                log_weights.append(near + far + np.log(abs(end - mode) * np.pi * np.cosh(nodes) / 32))
        self.log_weights, self.log_dets = (self.tensor(np.concatenate(pieces)) for pieces in (log_weights, log_dets))

    def at(self, concentration: float, tolerance: float) -> tuple[float, float]:
        terms = self.log_weights.numpy() + (concentration - 1) * self.log_dets.numpy()
        return float(np.logaddexp.reduce(terms)), 0.0

    def __call__(self, concentration: Tensor) -> Tensor:
        line = self.on(concentration.device)
        return (line.log_weights + (concentration[..., None] - 1) * line.log_dets).logsumexp(-1)


def _mode(rates: Array, low: float, high: float) -> float:
    """Return the t at which Σ log(1 + t·μ) is largest. If that is at an end, return a point a little short of it."""
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if (rates / (1 + middle * rates)).sum() > 0 else (low, middle)
    return middle


class Ladder:
    """Estimates at a ladder of η, each made when it is first needed, and a curve through their values and slopes.

    With u = log(η − threshold), the curve between two rungs is a sum of 1, u, u² and η. log Z tends to such a sum at
    both ends of the range. The attributes are those of `Line`.
    """

    most = 1e4

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        # det C falls no faster than the distance to the boundary, to the power of how many eigenvalues vanish there.
        vanishing = structure.dim - 1 if structure.tied.any() and _may_be_singular(structure) else 1
        self.threshold = 1 - 1 / vanishing
        # Any closer, and a share of the law that matters would lie on matrices too singular for float64.
        self.least = 1 - 0.8 / vanishing - 1e-12
        first, last = math.log(self.least - self.threshold), math.log(1.05 * self.most)
        self.rungs = np.linspace(first, last, 1 + math.ceil(last - first))
        self.coefficients = np.full((len(self.rungs) - 1, 4), np.nan)
        self._has_warned = False

    def at(self, concentration: float, tolerance: float) -> tuple[float, float]:
        return estimate(self.structure, concentration, tolerance)[:2]

    def __call__(self, concentration: Tensor) -> Tensor:
        u = (concentration - self.threshold).log()
        if is_transformed():  # the values cannot be read
            table, edges = self._whole(u.device)
            coefficients = table[torch.bucketize(u.detach(), edges)[None]][0]
        else:
            coefficients = Live.apply(self._pieces, u.detach()) if torch.jit.is_tracing() else self._pieces(u.detach())
        constant, linear, square, slope = coefficients.unbind(-1)
        return constant.addcmul(u, linear.addcmul(u, square)).addcmul(slope, concentration)

    @outside_graphs
    def _whole(self, device: torch.device) -> tuple[Tensor, Tensor]:
        table = self._filled(np.arange(len(self.coefficients)))
        return Constants.tensor(table).to(device), Constants.tensor(self.rungs[1:-1]).to(device)

    @outside_graphs
    def _pieces(self, u: Tensor) -> Tensor:
        return torch.as_tensor(self._filled(self.rungs[1:-1].searchsorted(u.cpu().numpy())), device=u.device)

    def _filled(self, pieces: Array) -> Array:
        if np.isnan(self.coefficients[pieces]).any():
            for piece in np.unique(pieces):
                self.coefficients[piece] = self._fit(self.rungs[piece : piece + 2])
        return np.asarray(self.coefficients.take(pieces, 0))

    def _fit(self, ends: Array) -> Array:
        rows, targets = [], []
        for u in ends.tolist():
            excess = math.exp(u)
            value, error, slope = estimate(self.structure, self.threshold + excess, DEFAULT_TOLERANCE)
            rows += [[1, u, u * u, self.threshold + excess], [0, 1, 2 * u, excess]]
            targets += [value, slope * excess]
            if error > DEFAULT_TOLERANCE and not self._has_warned:
                self._has_warned = True
                warn(f"{OUT_OF_BUDGET} {error:.2g} in log_prob")
        return np.linalg.solve(rows, targets)


def _may_be_singular(structure: Structure) -> bool:
    middle, radius = (structure.lower + structure.upper) / 2, (structure.upper - structure.lower) / 2
    at_middle, of_radius = np.linalg.eigvalsh([structure.matrix(middle), structure.spread(radius)])
    return bool(at_middle[0] <= of_radius[-1] + 1e-6)


@lru_cache(maxsize=128)
def part_for(structure: Structure) -> Line | Ladder:
    return Line(structure) if structure.num_free == 1 else Ladder(structure)
