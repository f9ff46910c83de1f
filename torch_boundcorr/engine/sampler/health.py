"""Warn of chains that cannot be trusted, and say what to try."""

from collections.abc import Callable

import numpy as np

from ...support.dtypes import Array
from ...support.messages import listing, warn
from ...support.warning_classes import ChainWarning
from .diagnostics import MAX_R_HAT, MIN_LENGTH, diagnostics, effective_sizes, tail_sizes

__all__ = ["APART", "gaps_between", "warn_of_divergences", "warn_of_mixing", "warn_of_modes"]

_MIN_EFFECTIVE_IN_A_CHAIN = 100
# A tail holds few of the draws, so its estimate is noisy, and is asked for half as many.
_MIN_IN_TAILS_OF_A_CHAIN = 50
# Chains are in different modes if each moves well by itself, and yet their draws lie this many of their own sds apart.
_MIN_EFFECTIVE_IN_A_MODE, APART = 30, 4.0


def warn_of_divergences(diverging: Array, advice: str) -> None:
    if diverging.any():
        warn(
            f"{diverging.sum()} of {diverging.size} transitions diverged, so the posterior may be biased. {advice}",
            ChainWarning,
        )


def gaps_between(chains: Array) -> Array:
    """Return for each entry the range of the chains' means, in units of the sd within a chain."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.ptp(chains.mean(1), axis=0) / np.sqrt(chains.var(1).mean(0)))


def warn_of_modes(chains: Array, label_of: Callable[[int], str]) -> bool:
    """Warn if chains sit in different modes, and say whether they do. The draws are by (chain, draw, entry)."""
    if len(chains) < 2 or chains.shape[1] < MIN_LENGTH:
        return False
    gaps = gaps_between(chains)
    worst = int(gaps.argmax())
    each_alone = chains[None, :, :, worst].transpose(0, 2, 1)
    if gaps[worst] < APART or not (effective_sizes(each_alone) >= _MIN_EFFECTIVE_IN_A_MODE).all():
        return False
    means = listing([f"{mean:.3g}" for mean in chains[..., worst].mean(1)], ", ")
    warn(
        f"the chains disagree, because they sit in different modes: their means are {means} for {label_of(worst)}. "
        "Longer chains would not weigh the modes rightly. If the modes mirror each other, rule out all but one by an "
        "ordering or a sign. Otherwise compare the chains' log densities, and start in the best mode by init_to_value",
        ChainWarning,
    )
    return True


def warn_of_mixing(chains: Array, label_of: Callable[[int], str], argument: str = "draws") -> bool:
    """Warn of a high R-hat or of too few effective draws, and say whether it did. ``argument`` names the draws."""
    num_chains, num_draws, _ = chains.shape
    advice = f"Try {argument}={4 * max(num_draws, 250)}"
    found = diagnostics(chains)
    if (found.r_hat > MAX_R_HAT).any():
        worst = int(np.nanargmax(found.r_hat))
        warn(
            f"{'the chains disagree' if num_chains > 1 else 'the chain has not settled'}: R-hat is "
            f"{found.r_hat[worst]:.3f} for {label_of(worst)}, and should be below {MAX_R_HAT}. {advice}. "
            "If that does not help, the posterior may have several modes",
            ChainWarning,
        )
    where, effective, needed = "", np.nan_to_num(found.effective), _MIN_EFFECTIVE_IN_A_CHAIN * num_chains
    if (effective >= needed).all():
        where, effective, needed = " in the tails", tail_sizes(chains), _MIN_IN_TAILS_OF_A_CHAIN * num_chains
    if (effective < needed).any():
        worst = int(np.nanargmin(effective))
        warn(
            f"there are too few effective draws{where}: {effective[worst]:.0f} for {label_of(worst)}, where {needed} "
            f"are needed for its interval. {advice}",
            ChainWarning,
        )
    return bool((found.r_hat > MAX_R_HAT).any() or (effective < needed).any())
