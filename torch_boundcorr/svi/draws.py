"""Draw the latent sites from a guide."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..engine.tracing.repeating import Repeated, isolated

__all__ = ["GuideDraws"]

# A guide with many latents gives fewer draws, so that they hold no more numbers than this, but never fewer than a few.
_MAX_ENTRIES, _MIN_DRAWS = 2 * 10**7, 100


class GuideDraws:
    """A source of draws from a guide, at the current values of ``parameters``. Other parameters must not change."""

    def __init__(self, guide: Callable[[], Any], parameters: Sequence[Tensor] = ()) -> None:
        self._guide = guide
        self._repeated = Repeated(self._draw, parameters)
        with isolated(), torch.no_grad(), torch.random.fork_rng(devices=[]):
            self._size = sum(value.numel() for value in self._draw({}).values())

    def __call__(self, count: int, seed: int) -> dict[str, Tensor]:
        """Return each site's draws along a new first axis. The same seed gives the same noise."""
        count = min(count, max(_MIN_DRAWS, _MAX_ENTRIES // max(self._size, 1)))
        with isolated(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self._repeated({}, count, "drawing")

    def _draw(self, _: Any) -> dict[str, Tensor]:
        trace = poutine.util.prune_subsample_sites(poutine.trace(self._guide).get_trace())
        sites: dict[str, Any] = dict(trace.iter_stochastic_nodes())
        return {name: site["value"].detach() for name, site in sites.items() if not site["infer"].get("is_auxiliary")}
