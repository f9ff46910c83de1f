"""The function that nutpie calls: the whitening, the map and the density's terms, and then their adjoints."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from ...engine.sampler.axis_kernels import bound_density
from ...engine.sampler.chains import OUTSIDE, NativeDensity
from ...kernels.native import Link, Routine, RoutinePair, call, unpack
from ...kernels.triangles import LOWER, UPPER, invert_lower, multiply
from ...support.dtypes import Array

__all__ = ["compiled_density"]


class _Parts(NamedTuple):
    #: The point at u = 0, without the latents.
    origin: Array
    whiten: Link
    whiten_back: Link
    map: Link
    map_back: Link
    #: A row for each term's link.
    terms: Array
    dim: int
    num_free: int
    tape_size: int


def compiled_density(
    origin: Array,
    whitening: tuple[Routine, Routine],
    routines: RoutinePair,
    terms: list[Routine],
    dim: int,
    num_free: int,
) -> NativeDensity:
    whiten, whiten_back = whitening
    parts = _Parts(
        origin=origin,
        whiten=whiten.link,
        whiten_back=whiten_back.link,
        map=routines.forward.link,
        map_back=routines.backward.link,
        terms=np.array([term.link for term in terms]),
        dim=dim,
        num_free=num_free,
        tape_size=routines.tape_size,
    )
    return bound_density(_density, parts, owner=(whitening, routines, terms))


def _density(size: int, u_at: Any, u_grad_at: Any, total_at: Any, constants: Any) -> int:
    parts = unpack(constants)
    dim, num_free, num_whitened = parts.dim, parts.num_free, len(parts.origin)
    u, u_grad, total = carray(u_at, size), carray(u_grad_at, size), carray(total_at, 1)
    point, grad = np.empty(size), np.zeros(size)
    call(parts.whiten, (u, point))
    for k in range(num_whitened):
        point[k] += parts.origin[k]
    for k in range(np.uint64(num_whitened), np.uint64(size)):
        point[k] = u[k]

    squares, inverse, tape = np.zeros((3, dim, dim)), np.empty((dim, dim)), np.empty(parts.tape_size)
    factor, factor_grad, inner_grad = squares[0], squares[1], squares[2]
    total[0] = 0.0
    call(parts.map, (point, factor, total, tape))
    if not math.isfinite(total[0]):
        return OUTSIDE
    invert_lower(factor, inverse)
    work = factor, inverse, point[num_free:], total, factor_grad, inner_grad, grad[num_free:]  # see `terms.Work`
    for term in range(len(parts.terms)):
        call(Link(parts.terms[term, 0], parts.terms[term, 1]), work)

    pulled = np.empty((dim, dim))
    multiply(inverse.T, UPPER, inner_grad, LOWER, pulled)  # its lower triangle needs no more of inner_grad
    for i in range(dim):
        for j in range(i + 1):
            factor_grad[i, j] += pulled[i, j]
    call(parts.map_back, (point, tape, factor_grad, np.ones(1), grad))
    call(parts.whiten_back, (grad, u_grad))
    for k in range(np.uint64(num_whitened), np.uint64(size)):
        u_grad[k] = grad[k]
    magnitude = abs(total[0])
    for k in range(size):
        magnitude += abs(u_grad[k])
    return 0 if math.isfinite(magnitude) else OUTSIDE
