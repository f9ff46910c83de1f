"""`effects.Effects.map` and its adjoint, as routines. The fit lies in their constants, so a new one needs no compile.

The groups are taken in chunks, with a lane for each, and `blocks` has the algebra of one chunk.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from ...kernels.compiler import helper, merged
from ...kernels.lanes import WIDTH, as_lanes, gathered, in_each_lane, scatter, sum_of_lanes
from ...kernels.native import Routine, RoutinePair, unpack
from ...kernels.special import log
from ...support.dtypes import Array
from .blocks import (
    GIVEN,
    GIVEN_GRAD,
    MEAN,
    MEAN_GRAD,
    NUM_GRADS,
    NUM_VECTORS,
    PULL,
    PULL_GRAD,
    VALUE,
    VALUE_GRAD,
    factorise,
    from_coordinates,
    from_coordinates_back,
    to_coordinates,
)
from .pseudo import Pseudo, max_couplings

__all__ = ["Kernel"]


class _Fit(NamedTuple):
    """A `Pseudo` in arrays that have room for any fit. H₀ is by (chunk, effect, effect, group)."""

    curvatures: Array
    pulls: Array
    origin: Array
    rates: Array
    dense_sources: Array
    dense_couplings: Array
    sparse_sources: Array
    sparse_places: Array
    sparse_couplings: Array
    #: Each of these is an array of one number.
    num_dense: Array
    num_sparse: Array
    is_given: Array


class Kernel:
    def __init__(self, num_groups: int, dim: int, num_sources: int) -> None:
        size, num_chunks = num_groups * dim, math.ceil(num_groups / WIDTH)
        room = min(max_couplings(size), size * num_sources)
        self._fit = _Fit(
            curvatures=np.zeros((num_chunks, dim, dim, WIDTH)),
            pulls=np.zeros(size),
            origin=np.zeros(num_sources),
            rates=np.zeros(num_sources),
            dense_sources=np.zeros(room // size, np.uint32),
            dense_couplings=np.zeros((room // size, size)),
            sparse_sources=np.zeros(room, np.uint32),
            sparse_places=np.zeros(room, np.uint32),
            sparse_couplings=np.zeros(room),
            num_dense=np.zeros(1, np.int64),
            num_sparse=np.zeros(1, np.int64),
            is_given=np.zeros(1, np.int64),
        )
        self._tape_size = num_chunks * (3 * dim + NUM_VECTORS) * dim * WIDTH
        self._routines: dict[int, RoutinePair] = {}

    def routines(self, num_roots: int) -> RoutinePair:
        if num_roots not in self._routines:
            constants = self._fit, num_roots
            forward, backward = Routine(_forward, constants), Routine(_backward, constants)
            self._routines[num_roots] = RoutinePair(forward, backward, self._tape_size)
        return self._routines[num_roots]

    def set_given(self, is_given: bool) -> None:
        self._fit.is_given[0] = is_given

    def load(self, pseudo: Pseudo) -> None:
        fit = self._fit
        num_chunks, dim, _, _ = fit.curvatures.shape
        curvatures = pseudo.curvatures.numpy()
        padded = np.pad(curvatures, ((0, num_chunks * WIDTH - len(curvatures)), (0, 0), (0, 0)))
        fit.curvatures[:] = padded.reshape(num_chunks, WIDTH, dim, dim).transpose(0, 2, 3, 1)
        for name, values in pseudo._replace(pulls=pseudo.pulls.flatten())._asdict().items():
            if name != "curvatures":
                getattr(fit, name)[: len(values)] = values.numpy()
        fit.num_dense[0], fit.num_sparse[0] = len(pseudo.dense_sources), len(pseudo.sparse_sources)


def _forward(constants: Any, arrays: Any, _: int) -> None:
    fit, num_roots = unpack(constants)
    dim = fit.curvatures.shape[1]
    count = len(fit.pulls) // dim
    given, means = carray(arrays[0], (count, dim)), carray(arrays[1], (count, dim))
    roots, sources = carray(arrays[2], (num_roots, dim * dim)), carray(arrays[3], len(fit.origin))
    values, squares = carray(arrays[4], (count, dim)), carray(arrays[5], (count, 1))
    log_shrinkage, converted = carray(arrays[6], (count, 1)), carray(arrays[7], (count, dim))
    curvatures, tapes = as_lanes(fit.curvatures), _tapes(arrays[8], fit.curvatures)
    weight, is_given = _weight(fit, sources), fit.is_given[0]
    pulls = converted  # each chunk reads its pulls before it writes over them
    _pull(fit, sources, carray(arrays[7], count * dim))
    for chunk in range(len(tapes)):
        start, tape = chunk * WIDTH, tapes[chunk]
        for i in range(dim):
            tape[GIVEN, i] = gathered(given, start, i)
            tape[MEAN, i] = gathered(means, start, i)
            tape[PULL, i] = gathered(pulls, start, i)
        _load_roots(roots, start, tape[NUM_VECTORS:], dim)
        factorise(curvatures[chunk], weight, tape)
        if is_given:
            to_coordinates(tape)
        else:
            square, shrinkage = from_coordinates(tape)
            scatter(square, squares, start, 0)
            scatter(shrinkage, log_shrinkage, start, 0)
        for i in range(dim):
            scatter(tape[GIVEN if is_given else VALUE, i], values, start, i)
            scatter(tape[VALUE, i], converted, start, i)
    logs = carray(arrays[6], 0 if is_given else count)
    for group in range(len(logs)):
        logs[group] = log(logs[group]) if logs[group] > 1e-300 else -math.inf


def _backward(constants: Any, arrays: Any, _: int) -> None:
    fit, num_roots = unpack(constants)
    dim = fit.curvatures.shape[1]
    count = len(fit.pulls) // dim
    sources, tapes = carray(arrays[3], len(fit.origin)), _tapes(arrays[4], fit.curvatures)
    values_grad = carray(arrays[5], (count, dim))
    squares_grad, shrinkage_grad = carray(arrays[6], (count, 1)), carray(arrays[7], (count, 1))
    given_grad, means_grad = carray(arrays[9], (count, dim)), carray(arrays[10], (count, dim))
    roots_grad, sources_grad = carray(arrays[11], (num_roots, dim * dim)), carray(arrays[12], len(fit.origin))
    if fit.is_given[0]:
        for place in range(count * dim):
            arrays[9][place] = arrays[5][place]
        return
    curvatures, weight, log_weight_grad = as_lanes(fit.curvatures), _weight(fit, sources), 0.0
    scratch = np.empty((NUM_GRADS + 2 * dim) * dim * WIDTH + count * dim)
    grads = as_lanes(scratch[count * dim :].reshape(NUM_GRADS + 2 * dim, dim, WIDTH))
    pulls_grad = scratch[: count * dim].reshape(count, dim)
    for chunk in range(len(tapes)):
        start = chunk * WIDTH
        for i in range(dim):
            grads[VALUE_GRAD, i] = gathered(values_grad, start, i)
        sums_grad = gathered(squares_grad, start, 0), gathered(shrinkage_grad, start, 0)
        own_weight_grad = from_coordinates_back(curvatures[chunk], weight, tapes[chunk], sums_grad, grads)
        log_weight_grad += sum_of_lanes(own_weight_grad, count - start)
        for i in range(dim):
            scatter(grads[GIVEN_GRAD, i], given_grad, start, i)
            scatter(grads[MEAN_GRAD, i], means_grad, start, i)
            scatter(grads[PULL_GRAD, i], pulls_grad, start, i)
        _add_roots(grads[NUM_GRADS:], roots_grad, start, count, dim)
    _pull_back(fit, scratch[: count * dim], weight, log_weight_grad, sources_grad)


@merged
def _tapes(pointer: Any, curvatures: Array) -> Array:
    num_chunks, dim, _, _ = curvatures.shape
    return as_lanes(carray(pointer, (num_chunks, NUM_VECTORS + 3 * dim, dim, WIDTH)))


@merged
def _load_roots(roots: Array, start: int, root: Array, dim: int) -> None:
    """Load a chunk's S. ``roots`` has a flat row for each group, or one for all."""
    for i in range(dim):
        for j in range(i + 1):
            column = i * dim + j
            root[i, j] = in_each_lane(roots[0, column]) if len(roots) == 1 else gathered(roots, start, column)


@merged
def _add_roots(root_grad: Array, roots_grad: Array, start: int, count: int, dim: int) -> None:
    for i in range(dim):
        for j in range(i + 1):
            if len(roots_grad) == 1:
                roots_grad[0, i * dim + j] += sum_of_lanes(root_grad[i, j], count - start)
            else:
                scatter(root_grad[i, j], roots_grad, start, i * dim + j)


@helper
def _weight(fit: _Fit, sources: Array) -> float:
    total = 0.0
    for k in range(len(sources)):
        total += fit.rates[k] * (sources[k] - fit.origin[k])
    return math.exp(total)


@helper
def _pull(fit: _Fit, sources: Array, pulls: Array) -> None:
    """Set pulls = h₀ + C·(θ − θ̄)."""
    for place in range(len(pulls)):
        pulls[place] = fit.pulls[place]
    for row in range(fit.num_dense[0]):
        source, couplings = fit.dense_sources[row], fit.dense_couplings[row]
        change = sources[source] - fit.origin[source]
        for place in range(len(pulls)):
            pulls[place] += change * couplings[place]
    for entry in range(fit.num_sparse[0]):
        source = fit.sparse_sources[entry]
        pulls[fit.sparse_places[entry]] += (sources[source] - fit.origin[source]) * fit.sparse_couplings[entry]


@helper
def _pull_back(fit: _Fit, pulls_grad: Array, weight: float, log_weight_grad: float, sources_grad: Array) -> None:
    for k in range(len(sources_grad)):
        sources_grad[k] = fit.rates[k] * log_weight_grad
    for row in range(fit.num_dense[0]):
        couplings, total = fit.dense_couplings[row], 0.0
        for place in range(len(pulls_grad)):
            total += couplings[place] * pulls_grad[place]
        sources_grad[fit.dense_sources[row]] += weight * total
    for entry in range(fit.num_sparse[0]):
        grad = weight * fit.sparse_couplings[entry] * pulls_grad[fit.sparse_places[entry]]
        sources_grad[fit.sparse_sources[entry]] += grad
