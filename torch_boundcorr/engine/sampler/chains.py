"""What goes into a run of NUTS, and what comes out."""

import ctypes
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...support.dtypes import Array

__all__ = [
    "DENSITY_IN_C",
    "NEEDS_PYTHON",
    "OUTSIDE",
    "Chains",
    "Density",
    "Log",
    "NativeDensity",
    "Settings",
    "latest_points",
    "least_divergent",
]

#: A density takes a point to its log density, which may be −inf, and the gradient.
Density = Callable[[Array], tuple[float, Array]]

#: nutpie calls a density in C as status = density(size, point, gradient, value, constants).
DENSITY_IN_C = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, *[ctypes.c_void_p] * 4)
#: The status of a point that has no density. Otherwise it is 0. nutpie would panic at one that says to stop.
OUTSIDE = 1
#: The status of a point that a compiled density passes on to its ``in_python``.
NEEDS_PYTHON = 2
_Run = TypeVar("_Run")
_WHOLE_DRAWS = 6
_LATEST_POINTS = 16


@dataclass(frozen=True)
class NativeDensity:
    """A density in compiled code, which several chains can run at once, as none needs Python's lock."""

    function: int
    constants: int
    #: Whatever keeps those two addresses valid.
    owner: Any
    in_python: Density | None = None
    #: If the density has scratch memory, this makes a twin with memory of its own, for another chain.
    renew: Callable[[], "NativeDensity"] | None = None
    #: A rough count of the additions that a gradient costs, or infinity if that is not known.
    cost: float = math.inf
    #: This makes the context in which Python calls the density.
    running: Callable[[], AbstractContextManager[Any]] = nullcontext

    def __call__(self, point: Array) -> tuple[float, Array]:
        point = np.ascontiguousarray(point, np.float64)
        gradient, value = np.empty(len(point)), ctypes.c_double()
        arrays = point.ctypes.data, gradient.ctypes.data, ctypes.addressof(value)
        with self.running():
            status = DENSITY_IN_C(self.function)(len(point), *arrays, self.constants)
        if status == NEEDS_PYTHON and self.in_python is not None:
            return self.in_python(point)
        return (-math.inf, np.zeros(len(point))) if status else (value.value, gradient)


class Settings(NamedTuple):
    draws: int
    warmup: int
    seed: int
    #: The coordinates of each draw to keep.
    kept: Array
    acceptance: float = 0.8
    depth: int = 10
    #: The size of the first steps, if it is not left to the sampler, and whether it then adapts.
    step_size: float | None = None
    adapts_step_size: bool = True
    #: Whether the metric also learns the posterior's strongest correlations.
    has_low_rank: bool = False
    #: Whether the caller has already whitened the density, which nutpie then gets as it is.
    is_whitened: bool = False
    #: Whether ``warmup`` is only an upper limit, if the pilot can fit the density's own coordinates.
    may_shorten_warmup: bool = False


class Log(NamedTuple):
    """Where one chain's draws go."""

    #: The number of transitions so far, warm-up included, as an array of one.
    transitions: Array
    warmup: int
    kept: Array
    points: Array
    #: One draw in so many is kept whole, so that a caller can check the density there.
    spacing: int
    whole_draws: Array
    #: The latest points after the warm-up that had no density. Rows that are not yet used are NaN.
    rejected: Array
    num_rejected: Array

    @classmethod
    def empty(cls, settings: Settings, size: int) -> "Log":
        spacing = math.ceil(settings.draws / _WHOLE_DRAWS)
        return cls(
            transitions=np.zeros(1, np.int64),
            warmup=settings.warmup,
            kept=settings.kept,
            points=np.empty((settings.draws, len(settings.kept))),
            spacing=spacing,
            whole_draws=np.empty((math.ceil(settings.draws / spacing), size)),
            rejected=np.full((_LATEST_POINTS, size), np.nan),
            num_rejected=np.zeros(1, np.int64),
        )

    @property
    def is_warming_up(self) -> bool:
        return bool(self.transitions[0] < self.warmup)

    def evaluate(self, density: Density, point: Array) -> tuple[float, Array]:
        """Call a density in Python. A warm-up tries wild points, so an error there only rejects the point."""
        try:
            value, slope = density(point)
        except Exception:
            if not self.is_warming_up:
                raise
            value, slope = -math.inf, np.zeros(len(point))
        if value == -math.inf and not self.is_warming_up:
            self.rejected[self.num_rejected[0] % len(self.rejected)] = point
            self.num_rejected[0] += 1
        return value, slope

    def keep(self, point: Array) -> None:
        draw = self.transitions[0] - self.warmup
        self.transitions[0] += 1
        if draw >= 0:
            self.points[draw] = point[self.kept]
            if draw % self.spacing == 0:
                self.whole_draws[draw // self.spacing] = point


class Chains(NamedTuple):
    """The results of a run. Each array's first axes are (chain, draw), and a single chain's lack the first."""

    points: Array
    diverging: Array
    leapfrogs: Array
    #: Whether each transition left its point.
    moved: Array
    #: A few of the draws, with all their coordinates.
    whole_draws: Array
    #: The latest points after the warm-up that had no density, padded with rows of NaN.
    rejected: Array
    #: The points at which the latest divergent trajectories broke off, padded with rows of NaN.
    divergence_ends: Array
    #: The sampler's other statistics of each draw. Pyro's NUTS reports only the step size, and has NaN for the others.
    log_densities: Array
    energies: Array
    acceptances: Array
    step_sizes: Array


def least_divergent(runs: Sequence[_Run], chains_of: Callable[[_Run], Chains]) -> _Run:
    """Choose which of several attempts to keep: the one with the fewest divergences, or the latest of those."""
    return min(reversed(runs), key=lambda run: int(chains_of(run).diverging.sum()))


def latest_points(points: Sequence[Any], size: int) -> Array:
    """Return the last few points as an array whose shape is the same for each chain, padded with rows of NaN."""
    latest = np.full((_LATEST_POINTS, size), np.nan)
    for row, point in zip(latest, reversed(points), strict=False):
        row[:] = point
    return latest
