"""Draws from the restricted LKJ law, whose density on the free correlations is det(C)^(η − 1)."""

import numpy as np
import torch
from torch import Tensor

from ...structure import Structure, tensors_of
from .chain import run_chains
from .rejection import fill_by_rejection

__all__ = ["sample_factors"]


def sample_factors(structure: Structure, concentration: Tensor, rng: np.random.Generator | None = None) -> Tensor:
    """Draw one Cholesky factor for each η in ``concentration``, in float64 on the CPU.

    Draws are exact where rejection is cheap. Each of the others is the end of a Markov chain of its own.
    """
    shape = (*concentration.shape, structure.dim, structure.dim)
    if not structure.num_free:
        return tensors_of(structure).centre_factor.expand(shape).clone()
    # Seeding from torch's generator puts the draws under torch.manual_seed.
    rng = rng or np.random.default_rng(torch.randint(2**62, (2,), device="cpu").tolist())
    concentrations = concentration.detach().cpu().double().numpy().ravel()
    if not (np.isfinite(concentrations) & (concentrations > 0)).all():
        raise ValueError(f"concentration must be positive and finite, but is {concentration}")
    factors = np.empty((len(concentrations), structure.dim, structure.dim))
    pending = fill_by_rejection(structure, concentrations, factors, rng)
    factors[pending] = run_chains(structure, concentrations[pending], rng)
    return torch.from_numpy(factors.reshape(shape))
