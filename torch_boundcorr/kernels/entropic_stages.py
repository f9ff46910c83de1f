"""Take one chunk of a batch through the stages of `entropic_volume`, with BLAS doing the products between them."""

from functools import lru_cache

import numpy as np
import torch

from ..structure.core import Array
from .compiler import run
from .entropic import Plan
from .entropic_volume import assemble, finish, prepare
from .inversion import invert_root

__all__ = ["fill_log_det"]

# How many columns of Z are contracted at a time: few enough to stay in the cache.
_COLUMNS = 48


def fill_log_det(
    plan: Plan, wants_gradient: bool, x: Array, factor: Array, value: Array, x_grad: Array, factor_grad: Array
) -> None:
    (size, m), dim = x.shape, len(plan.slot)
    pair_of, num_pairs = _pair_of(dim), dim * (dim + 1) // 2
    rows, differences, root = np.zeros((3, size, dim, dim))
    box_logit, eigenvalues, products = np.zeros((size, m)), np.zeros((size, dim)), np.zeros((2, size, num_pairs, dim))
    spectrum = value, box_logit, eigenvalues, rows, differences
    run(prepare, 20 * dim**3, (x, factor, *spectrum, root, products[0]), plan)

    # As one block, the two large matrices stay with the allocator between calls and cost no page faults.
    block = np.empty(size * (num_pairs**2 + m**2))
    pairs, matrix = block[size * m**2 :].reshape(size, num_pairs, -1), block[: size * m**2].reshape(size, m, m)
    _multiply(products[0], differences, out=products[1])
    _multiply(products[1], products[0].swapaxes(1, 2), out=pairs)
    run(assemble, dim**4, (pairs, root, matrix), plan, pair_of)
    value -= invert_root(matrix, wants_gradient)
    if wants_gradient:
        contracted = _contract(matrix, root[:, :, None] * rows[:, None], plan.slot)
        run(finish, 3 * dim**4, (factor, *spectrum, matrix, contracted, x_grad, factor_grad), plan)


def _contract(inverse_root: Array, weights: Array, slot: Array) -> Array:
    """S[q] = P[q] P[q]ᵀ, where P[q,i,:] = Σ_j √d[(ij)]·V[j,q]·Z[(ij),:]. ``weights[i,q,j]`` has the first two.

    Going through Z takes much less work than forming M⁻¹ = Z Zᵀ would.
    """

    def share(start: int, used: int) -> Array:
        # A known entry has zero weight, so it may read any row.
        gathered = inverse_root[:, :, start : start + _COLUMNS].take(slot[:used, :used], axis=1, mode="clip")
        halves = _multiply(weights[:, :used, :, :used], gathered).swapaxes(1, 2)
        return _multiply(halves, halves.swapaxes(2, 3).copy())

    *starts, last = range(0, inverse_root.shape[1], _COLUMNS)
    contracted, first_slot = share(last, len(slot)), slot.min(1)
    for start in starts:
        used = np.flatnonzero(first_slot < start + _COLUMNS)[-1] + 1  # Z is triangular: later variables add nothing
        contracted[:, :, :used, :used] += share(start, used)
    return contracted


def _multiply(left: Array, right: Array, out: Array | None = None) -> Array:
    """NumPy has less overhead, but only torch's BLAS keeps to ``torch.get_num_threads()`` on large matrices."""
    if left.shape[-2] * right.shape[-2] * right.shape[-1] < 2**17:
        return np.matmul(left, right, out=out)
    target = None if out is None else torch.from_numpy(out)
    return torch.matmul(torch.from_numpy(left), torch.from_numpy(right), out=target).numpy()


@lru_cache(maxsize=128)
def _pair_of(dim: int) -> Array:
    """The position of the pair (i, k), in either order, in a lower triangle with its diagonal."""
    larger, smaller = np.maximum.outer(range(dim), range(dim)), np.minimum.outer(range(dim), range(dim))
    return (larger * (larger + 1) // 2 + smaller).astype(np.uint64)
