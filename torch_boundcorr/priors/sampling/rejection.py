"""Exact draws, by rejection from the unrestricted LKJ law or from the box of bounds."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator

from ...structure import Structure
from ...support.dtypes import Array

__all__ = ["fill_by_rejection", "propose_from_box", "propose_from_lkj", "try_cholesky"]

#: A proposal returns one factor for each η, and which of them are accepted.
Proposal = Callable[[Structure, Array, Generator], tuple[Array, Array]]

# Below this share of accepted proposals, a Markov chain is cheaper.
_MIN_ACCEPTANCE = 1 / 200
_MIN_PROPOSALS = 600
_CHUNK_CELLS = 2**21


def try_cholesky(matrices: Array) -> tuple[Array, Array]:
    """Return the Cholesky factors, and which matrices have one. NumPy's own function would fail for the whole batch."""
    factors, failures = torch.linalg.cholesky_ex(torch.from_numpy(matrices))
    return factors.numpy(), failures.numpy() == 0


def propose_from_lkj(structure: Structure, concentration: Array, rng: Generator) -> tuple[Array, Array]:
    """Normalise the rows of a Bartlett factor, and test the bounds. For structures with bounds alone.

    The correlation matrix of a Wishart matrix with 2η + dim − 1 degrees of freedom is LKJ(η).
    torch's ``LKJCholesky.sample`` is biased from dim 3, so it cannot serve.
    """
    dim = structure.dim
    factors = np.tril(rng.standard_normal((len(concentration), dim, dim)), -1)
    chi_squares = rng.chisquare(2 * concentration[:, None] + np.arange(dim - 1, -1, -1))
    factors[:, range(dim), range(dim)] = np.sqrt(chi_squares).clip(min=1e-15)
    factors /= np.linalg.norm(factors, axis=-1, keepdims=True)
    if not structure.is_restricted:
        return factors, np.ones(len(factors), dtype=bool)
    rows, columns = structure.first_entries
    free = (factors @ factors.swapaxes(-1, -2))[:, rows, columns]
    return factors, np.asarray(((free >= structure.lower) & (free <= structure.upper)).all(-1))


def propose_from_box(structure: Structure, concentration: Array, rng: Generator) -> tuple[Array, Array]:
    """Draw uniformly within the bounds, and accept with probability det(C)^(η − 1). For η ≥ 1 alone."""
    free = rng.uniform(structure.lower, structure.upper, (len(concentration), structure.num_free))
    factors, definite = try_cholesky(structure.matrix(free))
    diagonals = np.where(definite[:, None], factors.diagonal(axis1=-2, axis2=-1), 1.0)
    log_density = 2 * (concentration - 1) * np.log(diagonals).sum(-1)
    return factors, definite & (rng.standard_exponential(len(factors)) > -log_density)


def fill_by_rejection(structure: Structure, concentration: Array, factors: Array, rng: Generator) -> Array:
    """Write exact draws into ``factors`` while that stays cheap, and return the indices left to fill."""
    pending = np.arange(len(concentration))
    if not (structure.known.any() or structure.tied.any()):
        pending = _fill(propose_from_lkj, structure, concentration, factors, pending, rng)
    bounded = concentration[pending] >= 1
    left = _fill(propose_from_box, structure, concentration, factors, pending[bounded], rng)
    return np.concatenate([left, pending[~bounded]])


def _fill(
    propose: Proposal, structure: Structure, concentration: Array, factors: Array, pending: Array, rng: Generator
) -> Array:
    """Fill in draws by one kind of proposal. Giving up depends on counts alone, so the accepted draws stay exact."""
    capacity = max(1, _CHUNK_CELLS // structure.dim**2)
    proposed = accepted = 0
    while len(pending) and (proposed < min(_MIN_PROPOSALS, capacity) or accepted > _MIN_ACCEPTANCE * proposed):
        # Expect about one success for each pending draw.
        copies = max(1, min(proposed // (accepted + 1), capacity // len(pending)))
        owners = np.repeat(pending[:capacity], copies)
        candidates, is_accepted = propose(structure, concentration[owners], rng)
        filled, first = np.unique(owners[is_accepted], return_index=True)
        factors[filled] = candidates[is_accepted][first]
        pending = np.setdiff1d(pending, filled, assume_unique=True)
        proposed, accepted = proposed + len(owners), accepted + int(is_accepted.sum())
    return pending
