"""Make many steps, end on the average of the parameters, and warn if the guide was still moving."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.dtypes import Array
from ..support.messages import warn
from ..support.progress import progress
from ..support.warning_classes import GuideWarning
from .draws import GuideDraws
from .stepper import Stepper

__all__ = ["train"]

#: The mean of each parameter over a stretch of steps.
Averages = Mapping[Tensor, Tensor]
_NUM_DRAWS = 100
# A guide is still moving if, from one stretch to the next, a mean moves this many sds, or an sd changes by this factor.
_MAX_SHIFT, _MAX_RATIO = 0.75, 1.3
# A point estimate is still moving if its loss falls by this much, and by this many standard errors more.
_MAX_FALL, _STANDARD_ERRORS = 0.5, 3.0


def train(stepper: Stepper, guide: Callable[..., Any], num_steps: int, args: Any, kwargs: Any) -> Tensor:
    """Make the steps, and end on the average of the last quarter. Warn if that differs from the quarter before."""
    quarter = num_steps // 4
    stepper.forget_what_has_changed(args, kwargs)
    with progress("training", num_steps, forecasts=True) as tick:
        run = partial(_run_stretch, stepper, args, kwargs, tick)
        first_losses, _ = run(num_steps - 2 * quarter)
        earlier_losses, earlier = run(quarter)
        later_losses, later = run(quarter)
    _assign(later)
    if quarter and all(values.isfinite().all() for values in later.values()):
        draws = GuideDraws(partial(guide, *args, **kwargs), list(later))
        movement = _movement(draws, earlier, later) or _fall(draws, earlier_losses, later_losses)
        if movement is not None:
            warn(
                f"the guide was still moving: between the last two quarters of the steps, {movement}. Train for "
                f"longer, as with num_steps={10 * num_steps}. If the loss is level but noisy, let the learning rate "
                "decay, as ClippedAdam's lrd does, or use larger batches",
                GuideWarning,
            )
    return torch.from_numpy(np.concatenate([first_losses, earlier_losses, later_losses]))


def _run_stretch(
    stepper: Stepper, args: Any, kwargs: Any, tick: Callable[..., Any], num_steps: int
) -> tuple[Array, Averages]:
    losses: list[Any] = [np.zeros(0)]
    totals: dict[Tensor, Tensor] = {}
    counts: dict[Tensor, int] = {}
    num_left = num_steps
    while num_left:
        made = stepper.steps_in_bulk(args, kwargs, num_left)
        if made is None:
            loss = stepper.step(args, kwargs, is_in_train=True)
            first_loss = loss[0] if isinstance(loss, tuple) else loss
            made = np.array([first_loss]), {own: own.detach() for own in stepper.parameters}
        own_losses, sums = made
        for parameter, total in sums.items():
            totals[parameter] = totals.get(parameter, 0) + total.to("cpu", torch.float64)
            counts[parameter] = counts.get(parameter, 0) + len(own_losses)
        losses.append(own_losses)
        num_left -= len(own_losses)
        tick(len(own_losses))
    return np.concatenate(losses), {parameter: total / counts[parameter] for parameter, total in totals.items()}


def _assign(averages: Averages) -> None:
    with torch.no_grad():
        for parameter, average in averages.items():
            parameter.copy_(average)


def _movement(draws: GuideDraws, earlier: Averages, later: Averages) -> str | None:
    """Draw with the same noise from the two averages, and say in a clause which site differs too much, if any does."""
    try:
        _assign(earlier)
        before = draws(_NUM_DRAWS, seed=0)
    finally:
        _assign(later)
    worst, description = 1.0, None
    for name, values in draws(_NUM_DRAWS, seed=0).items():
        if not values.numel():
            continue
        old, new = (own.reshape(len(own), -1).to("cpu", torch.float64) for own in (before[name], values))
        # Two draws of a discrete site differ by chance, even under the same noise.
        is_spread = (old.std(0) > 1e-6 * old.abs().mean(0)) & (new.std(0) > 0) & (new != new.round()).any(0)
        if not is_spread.any():
            continue
        old, new = old[:, is_spread], new[:, is_spread]
        shift = float(((new - old).mean(0).abs() / new.std(0)).max())
        ratio = math.exp(float((_spread(new) / _spread(old)).log().abs().nan_to_num(0, 0, 0).max()))
        if shift / _MAX_SHIFT > worst:
            worst, description = shift / _MAX_SHIFT, f"a mean of the site {name!r} moved by {shift:.1f} sds"
        if description is None and ratio > _MAX_RATIO:
            description = f"an sd of the site {name!r} changed by a factor of {ratio:.1f}"
    return description


def _spread(draws: Tensor) -> Tensor:
    """Return the mean distance from the median, which is steadier than the sd where tails are heavy."""
    return (draws - draws.median(0).values).abs().mean(0)


def _fall(draws: GuideDraws, earlier: Array, later: Array) -> str | None:
    """Describe a point estimate's fall in loss, if it is still falling. It has no sds by which to measure a move."""
    if any((values[0] != values[1]).any() for values in draws(2, seed=0).values()):
        return None
    fall = earlier.mean() - later.mean()
    # Successive differences show the noise of the minibatches, and not the trend.
    standard_error = math.sqrt(np.square(np.diff(later, prepend=later[0])).mean() / len(later))
    return f"the loss fell by {fall:.3g}" if fall > _MAX_FALL + _STANDARD_ERRORS * standard_error else None
