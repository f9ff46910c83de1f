"""Warn of chains that cannot be trusted, and say what to try."""

from collections.abc import Callable

import numpy as np

from ...support.dtypes import Array
from ...support.messages import warn
from ...support.warning_classes import ChainWarning
from .diagnostics import Diagnostics

__all__ = ["warn_of_divergences", "warn_of_mixing"]

_MAX_R_HAT = 1.02
_MIN_EFFECTIVE_IN_A_CHAIN = 100


def warn_of_divergences(diverging: Array, advice: str) -> None:
    if diverging.any():
        warn(
            f"{diverging.sum()} of {diverging.size} transitions diverged, so the posterior may be biased. {advice}",
            ChainWarning,
        )


def warn_of_mixing(
    found: Diagnostics, label_of: Callable[[int], str], shape: tuple[int, ...], argument: str = "draws"
) -> None:
    """Warn of a high R-hat or too few effective draws.

    ``shape`` is (chains, draws), and ``argument`` names the draws.
    """
    chains, draws = shape
    advice = f"Try {argument}={4 * max(draws, 250)}"
    if (found.r_hat > _MAX_R_HAT).any():
        worst = int(np.nanargmax(found.r_hat))
        warn(
            f"{'the chains disagree' if chains > 1 else 'the chain has not settled'}: R-hat is "
            f"{found.r_hat[worst]:.3f} for {label_of(worst)}, and should be below {_MAX_R_HAT}. {advice}. "
            "If that does not help, the posterior may have several modes",
            ChainWarning,
        )
    effective, needed = np.nan_to_num(found.effective), _MIN_EFFECTIVE_IN_A_CHAIN * chains
    if (effective < needed).any():
        worst = int(effective.argmin())
        warn(
            f"there are too few effective draws: {effective[worst]:.0f} for {label_of(worst)}, where {needed} are "
            f"needed for its interval. {advice}",
            ChainWarning,
        )
