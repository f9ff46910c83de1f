"""Estimate log Z by bridge sampling.

The bridge joins draws from the restricted law to a normal that is fitted to earlier draws, in the entropic map's
coordinates. The draws come from many independent Markov chains, so the spread between chains gives an honest error.
"""

import hashlib
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...constraints import BoundedCorrCholesky
from ...structure import Structure
from ...support.bridge import solve_bridge
from ...support.dtypes import Array
from ...support.internals import is_transformed, making_constants
from ...support.progress import progress
from ...transforms import EntropicCorrCholeskyTransform
from ..sampling.chain import Chains

__all__ = ["Estimate", "estimate"]

_CHAINS = 256
_MIN_ROUNDS = 8
# The budget takes about a minute and a half. It counts work, so that a result does not depend on the machine.
_BUDGET = 4000


class Estimate(NamedTuple):
    value: float
    error: float
    #: d log Z/dη, which is the mean of log det C.
    slope: float


class _Bridge:
    def __init__(self, structure: Structure, concentration: float) -> None:
        # The seed differs between problems, so that their errors are independent.
        digest = hashlib.sha256(structure._key + float(concentration).hex().encode()).digest()
        self.rng = np.random.default_rng(list(digest))
        self.concentration = concentration
        self.transform = EntropicCorrCholeskyTransform(BoundedCorrCholesky(structure, "entropic"))
        self.chains = Chains(structure, np.full(_CHAINS, concentration), self.rng)
        self.thinning = self.chains.num_sweeps // 10
        lines = self.thinning * len(self.chains.geometry.directions)
        cost = 1 + (structure.dim / 8) ** 3 + (structure.num_free / 90) ** 3 + lines * (structure.dim / 20) ** 2
        self.max_rounds = max(2 * _MIN_ROUNDS, round(_BUDGET / cost))

    def draw(self, sweeps: int) -> tuple[Tensor, Tensor]:
        factors = torch.from_numpy(self.chains.run(sweeps=sweeps))
        # This is exact, however singular the matrix.
        return self.transform._unchecked_inverse(factors, like=factors), factors

    def fit(self, tick: Callable[[], None]) -> None:
        """Fit the normal, from draws that serve for nothing else."""
        size = self.transform.codomain.num_free
        self.chains.run()
        draws = []
        for _ in range(4 + max(size // 8, size**2 // 1500)):
            draws.append(self.draw(self.thinning)[0])
            tick()
        x = torch.cat(draws)
        self.mean, self.root = x.mean(0), torch.linalg.cholesky(x.T.cov().reshape(size, size))
        self.chains.run()

    def log_weights(self, x: Tensor, factors: Tensor) -> tuple[Array, Array]:
        """Return log(target/normal), and log det C."""
        log_det = 2 * factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        volume = self.transform.log_abs_det_jacobian(x, factors) + self.transform._tensors.log_stretch(factors)
        white = torch.linalg.solve_triangular(self.root, (x - self.mean).T, upper=False)
        log_normal = -(white.square() + math.log(2 * math.pi)).sum(0) / 2 - self.root.diagonal().log().sum()
        return ((self.concentration - 1) * log_det + volume - log_normal).numpy(), log_det.numpy()

    def round(self) -> Array:
        """Return for each chain, its draw's log weight and log det C, and the log weight of a draw from the normal."""
        x = self.mean + torch.from_numpy(self.rng.standard_normal((_CHAINS, len(self.mean)))) @ self.root.T
        return np.stack([*self.log_weights(*self.draw(self.thinning)), self.log_weights(x, self.transform(x))[0]])


@lru_cache(maxsize=1024)
def estimate(structure: Structure, concentration: float, tolerance: float) -> Estimate:
    """Draw until the error is below ``tolerance``, or the budget ends."""
    if not is_transformed():
        return _estimate(structure, concentration, tolerance)
    with ThreadPoolExecutor(1) as pool:  # torch's function transforms do not reach into another thread
        return pool.submit(_estimate, structure, concentration, tolerance).result()


def _estimate(structure: Structure, concentration: float, tolerance: float) -> Estimate:
    with making_constants(), torch.no_grad(), torch.device("cpu"), progress("normalising constant") as tick:
        bridge, goal = _Bridge(structure, concentration), _MIN_ROUNDS
        rounds: list[Array] = []
        bridge.fit(tick)
        while True:
            while len(rounds) < goal:
                rounds.append(bridge.round())
                tick()
            own, log_dets, proposed = np.swapaxes(rounds, 0, 1)
            result = Estimate(*solve_bridge(own, proposed), float(log_dets.mean()))
            if result.error <= tolerance or goal >= bridge.max_rounds:
                return result
            goal = min(bridge.max_rounds, math.ceil(goal * min(2, 1.1 * (result.error / tolerance) ** 2)))
