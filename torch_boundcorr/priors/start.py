"""An init strategy for Pyro."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from ..constraints import structured_part

__all__ = ["init_to_centre"]


def init_to_centre(site: dict[str, Any] | None = None, *, fallback: Callable[..., Any] | None = None) -> Any:
    """A Pyro init strategy that starts each restricted matrix at its structure's centre, and makes no draw.

    Pyro's own strategies draw from the prior, which takes seconds from about 100 variables, and far longer with
    many ties. So does its count of the plates, unless it is given ``max_plate_nesting``.

    Args:
        site: Pyro supplies it.
        fallback: The strategy for the other sites. The default is Pyro's ``init_to_uniform``.

    Example:
        >>> import pyro
        >>> import torch_boundcorr as bc
        >>> def model():
        ...     pyro.sample("L", bc.BoundedLKJCholesky(100, lower=0.0, method="guarded"))
        >>> kernel = pyro.infer.NUTS(model, init_strategy=bc.init_to_centre, max_plate_nesting=0)
    """
    from pyro.infer.autoguide import init_to_uniform

    if site is None:
        return partial(init_to_centre, fallback=fallback)
    law = prior = site["fn"]
    if (support := structured_part(law.support)) is None:
        return (fallback or init_to_uniform)(site)
    while hasattr(prior, "base_dist"):
        prior = prior.base_dist
    like = getattr(prior, "concentration", getattr(prior, "loc", torch.empty(0)))
    centre = torch.distributions.transform_to(support)(like.new_zeros(support.num_free))
    return centre.expand(law.batch_shape + law.event_shape).clone()
