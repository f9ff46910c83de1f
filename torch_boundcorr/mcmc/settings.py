"""Read a Pyro kernel's settings. The private names of Pyro's kernels that the package uses are all here."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from pyro.infer import NUTS
from pyro.infer.mcmc.adaptation import BlockMassMatrix
from torch import Tensor

from ..sampler import Settings
from .target import Problem

__all__ = ["problem_of", "settings_of", "what_is_not_served"]

# nutpie cannot adapt in fewer steps.
_MIN_WARMUP = 2


def what_is_not_served(kernel: Any, warmup: int, hook: Any, arguments: Iterable[Any]) -> str | None:
    """Why only Pyro's own MCMC can do as was asked, and what would help."""
    if type(kernel) is not NUTS:
        return f"the kernel is {type(kernel).__name__}. Use NUTS"
    if not all(
        hasattr(kernel, name) for name in ("_adapter", "_max_tree_depth", "_max_plate_nesting", "_init_strategy")
    ):
        return "this release of Pyro keeps its settings elsewhere. Upgrade torch_boundcorr"
    unmatched = {
        "hook_fn": hook is not None,
        "adapt_mass_matrix=False": not kernel._adapter.adapt_mass_matrix,
        "use_multinomial_sampling=False": not kernel.use_multinomial_sampling,
        "a mass matrix adapter of your own": type(kernel.mass_matrix_adapter) is not BlockMassMatrix,
        f"warmup_steps={warmup}": warmup < _MIN_WARMUP,
    }
    if found := [name for name, is_asked in unmatched.items() if is_asked]:
        return f"nutpie has nothing like {' or '.join(found)}. Leave that out"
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
    """The seed comes from torch's generator, so that ``pyro.set_rng_seed`` repeats a run."""
    adapter = kernel._adapter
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
        may_whiten=adapter.adapt_step_size,
    )
