"""Read a Pyro kernel's settings, and leave it the results of a run. All its private names that we use are here."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pyro.infer import HMC, NUTS
from pyro.infer.mcmc.adaptation import BlockMassMatrix
from torch import Tensor

from ..engine.sampler import Settings
from .target import Problem

__all__ = [
    "as_given",
    "can_read",
    "leave_results",
    "may_shorten_steps",
    "problem_of",
    "settings_of",
    "sites_in_dense_blocks",
    "what_is_not_served",
]

# nutpie cannot adapt in fewer steps.
_MIN_WARMUP = 2
_DEFAULT_ACCEPTANCE = 0.8
_MIN_DRAWS_FOR_MASS = 20
# This attribute of a kernel holds the settings that its user gave, and the results that a run put in their place.
_RECORD = "_torch_boundcorr_run"


def can_read(kernel: Any) -> bool:
    """Say whether this is one of Pyro's Hamiltonian kernels, with its settings where we expect them."""
    names = ["_adapter", "_max_plate_nesting", "_init_strategy", *["_max_tree_depth"] * isinstance(kernel, NUTS)]
    return type(kernel) in (HMC, NUTS) and all(hasattr(kernel, name) for name in names)


def what_is_not_served(kernel: Any, warmup: int, hook: Any, arguments: Iterable[Any]) -> str | None:
    """Return why only Pyro's own MCMC can do as was asked and what would help, or None if nutpie can."""
    if type(kernel) is not NUTS:
        return f"the kernel is {type(kernel).__name__}. Use NUTS"
    if not can_read(kernel):
        return "this release of Pyro keeps its settings elsewhere. Upgrade torch_boundcorr"
    unmatched = {
        "hook_fn": hook is not None,
        "adapt_mass_matrix=False": not kernel._adapter.adapt_mass_matrix,
        "use_multinomial_sampling=False": not kernel.use_multinomial_sampling,
        "a mass matrix adapter of your own": type(kernel.mass_matrix_adapter) is not BlockMassMatrix,
        f"warmup_steps={warmup}": warmup < _MIN_WARMUP,
    }
    if found := [name for name, is_asked in unmatched.items() if is_asked]:
        return f"nutpie does not support {' or '.join(found)}. Leave that out"
    if any(isinstance(argument, Tensor) and not argument.is_cpu for argument in arguments):
        return "the data are not on the CPU. Unless they are very large, move them there"
    return None


def problem_of(kernel: Any, arguments: Any, options: Any, starts: list[dict[str, Tensor]] | None) -> Problem:
    return Problem(
        model=kernel.model,
        arguments=tuple(argument.detach() if isinstance(argument, Tensor) else argument for argument in arguments),
        options=options,
        potential=kernel.potential_fn,
        init_strategy=kernel._init_strategy,
        max_plate_nesting=kernel._max_plate_nesting,
        transforms=kernel.transforms,
        starts=starts,
    )


def settings_of(kernel: Any, draws: int, warmup: int, kept: np.ndarray) -> Settings:
    """Read the sampler's settings. The seed comes from torch's generator, so ``pyro.set_rng_seed`` repeats a run."""
    adapter = kernel._adapter
    if not 0 < adapter.target_accept_prob <= 1:
        raise ValueError(f"target_accept_prob must be above 0 and at most 1, but is {adapter.target_accept_prob}")
    if not 0 < adapter.step_size < math.inf:
        raise ValueError(f"step_size must be positive and finite, but is {adapter.step_size}")
    is_default_step = adapter.adapt_step_size and adapter.step_size == 1
    return Settings(
        draws=draws,
        warmup=warmup,
        seed=int(torch.randint(2**62, (), device="cpu")),
        kept=kept,
        acceptance=adapter.target_accept_prob,
        depth=kernel._max_tree_depth,
        step_size=None if is_default_step else float(adapter.step_size),
        adapts_step_size=adapter.adapt_step_size,
        has_low_rank=bool(adapter.dense_mass),
    )


def sites_in_dense_blocks(kernel: Any) -> list[str]:
    """Return the sites that ``full_mass`` names, if it is a list of blocks."""
    full_mass = kernel._adapter.dense_mass
    return [name for block in full_mass for name in block] if isinstance(full_mass, list) else []


def may_shorten_steps(kernel: Any) -> bool:
    """Say whether the user has left the size of the steps to the sampler."""
    return bool(kernel._adapter.adapt_step_size and kernel._adapter.target_accept_prob == _DEFAULT_ACCEPTANCE)


def _state_of(kernel: Any) -> dict[str, Any]:
    return {"step_size": kernel.step_size, "transforms": kernel.transforms, "potential_fn": kernel.potential_fn}


def _set_state(kernel: Any, state: Mapping[str, Any]) -> None:
    for name, value in state.items():
        setattr(kernel._adapter if name == "step_size" else kernel, name, value)


@contextmanager
def as_given(kernel: Any) -> Iterator[None]:
    """Hide the results of an earlier run, so that a new one does not take them for the user's settings."""
    record = getattr(kernel, _RECORD, None)
    if record is None:
        yield
        return
    given, left = record
    unchanged = [name for name, value in _state_of(kernel).items() if value is left[name]]
    _set_state(kernel, {name: given[name] for name in unchanged})
    try:
        yield
    finally:
        _set_state(kernel, {name: left[name] for name in unchanged if _state_of(kernel)[name] is given[name]})


def leave_results(kernel: Any, state: Mapping[str, Any], coordinates: Mapping[str, Tensor]) -> None:
    """Set the kernel's attributes as Pyro's own run would. ``coordinates`` has a matrix of draws for each site."""
    setattr(kernel, _RECORD, (_state_of(kernel), dict(state)))
    _set_state(kernel, state)
    full_mass = kernel._adapter.dense_mass
    dense_blocks = [tuple(sorted(coordinates))] if full_mass is True else list(full_mass or [])
    rest = tuple(sorted(set(coordinates).difference(*dense_blocks)))
    matrices = {}
    for names in [*dense_blocks, *[rest] * bool(rest)]:
        count = min(len(coordinates[name]) for name in names)
        draws = torch.cat([coordinates[name][:: len(coordinates[name]) // count][:count] for name in names], 1)
        matrices[names] = _regularised_covariance(draws, is_dense=names in dense_blocks)
    kernel.mass_matrix_adapter.inverse_mass_matrix = matrices


def _regularised_covariance(draws: Tensor, is_dense: bool) -> Tensor:
    """Shrink the covariance as Stan and Pyro do, so that it is positive definite even for a few draws."""
    count, deviations = len(draws), draws - draws.mean(0)
    if count < _MIN_DRAWS_FOR_MASS:  # Pyro too keeps the identity after so short a run
        return torch.eye(draws.shape[1]).to(draws) if is_dense else draws.new_ones(draws.shape[1])
    if is_dense:
        variances = deviations.square().sum(0)
        return (deviations.T @ deviations + torch.diag(1e-4 * variances + 5e-3)) / (count + 5)
    return (deviations.square().sum(0) + 5e-3) / (count + 5)
