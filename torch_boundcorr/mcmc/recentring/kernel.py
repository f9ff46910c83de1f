"""`effects.Effects.map` and its adjoint, as routines. The fit lies in their constants, so a new one needs no compile.

The groups are taken in chunks that stay in the cache, and `lanes` has the algebra of a chunk.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from ...kernels.compiler import helper
from ...kernels.native import Routine, RoutinePair, advanced, unpack
from ...kernels.special import log
from ...support.dtypes import Array
from .effects import Pseudo, max_couplings
from .lanes import (
    add,
    add_products,
    add_times,
    clear,
    copy,
    dot,
    load,
    load_roots,
    multiply,
    solve,
    solve_transposed,
    store,
    store_roots,
    times_transposed,
)

__all__ = ["Kernel"]

_MAX_LANES = 128
# A chunk's tape has the matrices S, w·H·S and R, and then these vectors. R has 1/R[i,i] on its diagonal.
_MEAN, _RESIDUAL, _SHIFT, _SHIFTED, _Z, _VALUE, _NUM_VECTORS = range(7)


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
        size, num_chunks = num_groups * dim, math.ceil(num_groups / _MAX_LANES)
        lanes, room = min(num_groups, _MAX_LANES), min(max_couplings(size), size * num_sources)
        self._fit = _Fit(
            curvatures=np.zeros((num_chunks, dim, dim, lanes)),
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
        self._tape_size = size + num_chunks * (3 * dim + _NUM_VECTORS) * dim * lanes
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
        for curvatures, chunk in zip(fit.curvatures, pseudo.curvatures.split(_MAX_LANES), strict=True):
            curvatures[..., : len(chunk)] = chunk.permute(1, 2, 0).numpy()
        for name, values in pseudo._replace(pulls=pseudo.pulls.flatten())._asdict().items():
            if name != "curvatures":
                getattr(fit, name)[: len(values)] = values.numpy()
        fit.num_dense[0], fit.num_sparse[0] = len(pseudo.dense_sources), len(pseudo.sparse_sources)


def _forward(constants: Any, arrays: Any, _: int) -> None:
    fit, num_roots = unpack(constants)
    num_chunks, dim, _, lanes = fit.curvatures.shape
    count = len(fit.pulls) // dim
    given, means = carray(arrays[0], (count, dim)), carray(arrays[1], (count, dim))
    roots, sources = carray(arrays[2], (num_roots, dim, dim)), carray(arrays[3], len(fit.origin))
    values, squares, log_shrinkage = carray(arrays[4], (count, dim)), carray(arrays[5], count), carray(arrays[6], count)
    converted = carray(arrays[7], (count, dim))
    tapes, flat_pulls = _tapes(arrays[8], fit)
    weight, pulls = _weight(fit, sources), flat_pulls.reshape(count, dim)
    _pull(fit, sources, flat_pulls)
    for chunk in range(num_chunks):
        start, tape, curvature = chunk * lanes, tapes[chunk], fit.curvatures[chunk]
        n = min(lanes, count - start)
        root, weighted, factor, vectors = tape[:dim], tape[dim : 2 * dim], tape[2 * dim : 3 * dim], tape[3 * dim :]
        mean, residual, shift = vectors[_MEAN], vectors[_RESIDUAL], vectors[_SHIFT]
        shifted, z, value = vectors[_SHIFTED], vectors[_Z], vectors[_VALUE]
        load_roots(roots, start, root, n)
        load(means, start, 1.0, mean, n)
        for j in range(dim):
            clear(weighted[j], n)
            add_times(curvature, root[j], weight, j, False, weighted[j], n)
        _factorise(root, weighted, factor, n)
        load(pulls, start, weight, residual, n)
        add_times(curvature, mean, -weight, 0, False, residual, n)
        times_transposed(root, residual, shift, n)
        solve(factor, shift, n)
        if fit.is_given[0]:
            load(given, start, 1.0, value, n)
            _coordinates(root, factor, mean, shift, value, shifted, n)
            store(shifted, converted, start, n)
        else:
            load(given, start, 1.0, shifted, n)
            add(shift, shifted, n)
            copy(shifted, z, n)
            solve_transposed(factor, z, n)
            copy(mean, value, n)
            add_times(root, z, 1.0, 0, True, value, n)
            _sum_up(factor, z, squares[start:], log_shrinkage[start:], n)
            store(value, converted, start, n)
        store(value, values, start, n)


def _backward(constants: Any, arrays: Any, _: int) -> None:
    fit, num_roots = unpack(constants)
    num_chunks, dim, _, lanes = fit.curvatures.shape
    count = len(fit.pulls) // dim
    sources, tapes = carray(arrays[3], len(fit.origin)), _tapes(arrays[4], fit)[0]
    values_grad, squares_grad = carray(arrays[5], (count, dim)), carray(arrays[6], count)
    shrinkage_grad = carray(arrays[7], count)
    given_grad, means_grad = carray(arrays[9], (count, dim)), carray(arrays[10], (count, dim))
    roots_grad, sources_grad = carray(arrays[11], (num_roots, dim, dim)), carray(arrays[12], len(fit.origin))
    if fit.is_given[0]:
        for g in range(count):
            for i in range(dim):
                given_grad[g, i] = values_grad[g, i]
        return
    weight, log_weight_grad = _weight(fit, sources), 0.0
    pulls_grad, scratch = np.empty((count, dim)), np.empty((2 * dim + 4, dim, lanes))
    twice_precision_grad, root_grad, grads = scratch[:dim], scratch[dim : 2 * dim], scratch[2 * dim :]
    mean_grad, u_grad, projected_grad, residual_grad = grads[0], grads[1], grads[2], grads[3]
    for chunk in range(num_chunks):
        start, tape = chunk * lanes, tapes[chunk]
        n = min(lanes, count - start)
        root, weighted, factor, vectors = tape[:dim], tape[dim : 2 * dim], tape[2 * dim : 3 * dim], tape[3 * dim :]
        residual, z = vectors[_RESIDUAL], vectors[_Z]
        load(values_grad, start, 1.0, mean_grad, n)
        times_transposed(root, mean_grad, u_grad, n)
        for i in range(dim):
            add_products(squares_grad[start:], z[i], 2.0, u_grad[i], n)
        solve(factor, u_grad, n)
        copy(u_grad, projected_grad, n)  # this becomes the gradient of Sᵀ·(h − H·m)
        solve_transposed(factor, projected_grad, n)
        clear(residual_grad, n)
        add_times(root, projected_grad, 1.0, 0, True, residual_grad, n)
        _factorise_back(factor, vectors, u_grad, shrinkage_grad[start:], twice_precision_grad, n)
        for j in range(dim):
            clear(root_grad[j], n)
            add_times(weighted, twice_precision_grad[j], 1.0, 0, False, root_grad[j], n)
            for i in range(j, dim):
                log_weight_grad += dot(root[j, i], root_grad[j, i], n) / 2
                add_products(mean_grad[i], z[j], 1.0, root_grad[j, i], n)
                add_products(residual[i], projected_grad[j], 1.0, root_grad[j, i], n)
            log_weight_grad += dot(residual[j], residual_grad[j], n)
        add_times(fit.curvatures[chunk], residual_grad, -weight, 0, False, mean_grad, n)
        store(u_grad, given_grad, start, n)
        store(mean_grad, means_grad, start, n)
        store(residual_grad, pulls_grad, start, n)
        store_roots(root_grad, roots_grad, start, n)
    _pull_back(fit, pulls_grad.reshape(count * dim), weight, log_weight_grad, sources_grad)


@helper
def _tapes(pointer: Any, fit: _Fit) -> tuple[Array, Array]:
    """Return each chunk's tape, and the room for h/w that follows them."""
    num_chunks, dim, _, lanes = fit.curvatures.shape
    tapes = carray(pointer, (num_chunks, 3 * dim + _NUM_VECTORS, dim, lanes))
    return tapes, carray(advanced(pointer, tapes.size), len(fit.pulls))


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
        sources_grad[fit.dense_sources[row]] += weight * dot(fit.dense_couplings[row], pulls_grad, len(pulls_grad))
    for entry in range(fit.num_sparse[0]):
        grad = weight * fit.sparse_couplings[entry] * pulls_grad[fit.sparse_places[entry]]
        sources_grad[fit.sparse_sources[entry]] += grad


@helper
def _factorise(root: Array, weighted: Array, factor: Array, n: int) -> None:
    """Find the Cholesky factor R of P = I + Sᵀ·(w·H·S)."""
    dim = len(root)
    for j in range(dim):
        for i in range(j, dim):
            entry = factor[j, i]
            for g in range(n):
                entry[g] = i == j
            for k in range(i, dim):
                add_products(root[i, k], weighted[j, k], 1.0, entry, n)
            for k in range(j):
                add_products(factor[k, i], factor[k, j], -1.0, entry, n)
            if i == j:
                for g in range(n):
                    entry[g] = 1.0 / math.sqrt(entry[g])
            else:
                multiply(factor[j, j], entry, n)


@helper
def _factorise_back(factor: Array, vectors: Array, u_grad: Array, shrinkage_grad: Array, out: Array, n: int) -> None:
    """Find twice the gradient of P, which is R⁻ᵀ·N·R⁻¹. N is symmetric, and has the lower triangle of Rᵀ·R̄."""
    dim, shift, shifted = len(factor), vectors[_SHIFT], vectors[_SHIFTED]
    for j in range(dim):
        for i in range(dim):
            row, column, entry = max(i, j), min(i, j), out[j, i]
            for g in range(n):
                entry[g] = -shrinkage_grad[g] * (i == j)
            add_products(shifted[row], u_grad[column], -1.0, entry, n)
            add_products(u_grad[row], shift[column], -1.0, entry, n)
        solve_transposed(factor, out[j], n)
    for j in range(dim):
        for i in range(j):
            for g in range(n):
                out[j, i, g], out[i, j, g] = out[i, j, g], out[j, i, g]
    for j in range(dim):
        solve_transposed(factor, out[j], n)


@helper
def _coordinates(root: Array, factor: Array, mean: Array, shift: Array, value: Array, u: Array, n: int) -> None:
    """Set u = Rᵀ·S⁻¹·(b − m) − shift."""
    dim = len(root)
    for i in range(dim):
        for g in range(n):
            u[i, g] = value[i, g] - mean[i, g]
        for k in range(i):
            add_products(root[k, i], u[k], -1.0, u[i], n)
        for g in range(n):
            u[i, g] /= root[i, i, g]
    for i in range(dim):
        for g in range(n):
            u[i, g] = u[i, g] / factor[i, i, g] - shift[i, g]
        for k in range(i + 1, dim):
            add_products(factor[i, k], u[k], 1.0, u[i], n)


@helper
def _sum_up(factor: Array, z: Array, squares: Array, log_shrinkage: Array, n: int) -> None:
    for g in range(n):
        log_shrinkage[g] = 1.0
    for i in range(len(z)):
        add_products(z[i], z[i], 1.0, squares, n)
        multiply(factor[i, i], log_shrinkage, n)
    for g in range(n):
        log_shrinkage[g] = log(log_shrinkage[g]) if log_shrinkage[g] > 1e-300 else -math.inf
