"""Pyro's SVI, with compiled steps, a training loop and a check against NUTS."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor

from ..constraints import structured_part
from ..engine.tracing.repeating import isolated
from ..results.draws import Fitted
from ..support.extras import require
from ..support.sizes import read_integer
from .checking import compare_with_nuts
from .draws import GuideDraws
from .private import all_rows
from .rows import describe_minibatch
from .stepper import Stepper
from .training import train

__all__ = ["SVI"]

_NUM_DRAWS = 2000


class SVI(pyro.infer.SVI):
    """``pyro.infer.SVI``, with the same arguments and methods, and many times as fast.

    It records one step, compiles it, and holds it to Pyro's own step from time to time. Between steps, the parameter
    store and the optimiser's state are as Pyro would have them. A step that cannot be compiled is Pyro's own, and gets
    one warning that says why. For full speed it needs the ``fast`` extra.

    Example:
        >>> import torch_boundcorr as bc
        >>> def model():
        ...     pyro.sample("L", bc.BoundedLKJCholesky(3, 2.0, lower=0.0, method="guarded"))
        >>> pyro.clear_param_store()
        >>> guide = pyro.infer.autoguide.AutoNormal(model)
        >>> svi = bc.SVI(model, guide, pyro.optim.Adam({"lr": 0.02}), pyro.infer.Trace_ELBO())
        >>> svi.train(5000).shape
        torch.Size([5000])
    """

    #: The arguments of the latest step, with which `summary` and the plots run the guide.
    _latest: tuple[Any, Any] | None = None

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the machine code, which a copy makes anew."""
        return {name: value for name, value in vars(self).items() if name != "_stepper"}

    def step(self, *args: Any, **kwargs: Any) -> Any:
        """Make one step with these arguments for the model and the guide, and return the estimate of the loss."""
        self._latest = args, kwargs
        return self._stepper.step(args, kwargs)

    def train(self, num_steps: int, /, *args: Any, **kwargs: Any) -> Tensor:
        """Make many steps with the same arguments, and return their losses.

        The parameters end at their averages over the last quarter of the steps. A warning says if the guide was still
        moving. After Ctrl-C, the parameters and the optimiser are as the last finished step left them.
        """
        read_integer("num_steps", num_steps, least=0)
        self._latest = args, kwargs
        return train(self._stepper, self.guide, num_steps, args, kwargs)

    def check(self, *args: Any, **kwargs: Any) -> Any:
        """Compare the guide with short NUTS chains on all the rows, and warn if it differs. Needs the ``plot`` extra.

        Plates ignore their ``subsample_size`` here. If the steps took minibatches as arguments, pass all the rows.

        Returns:
            A frame with a row for each continuous latent site. ``mean_error`` is the guide's worst error of a mean,
            in the chains' sds, and ``sd_ratio`` is its worst sd over the chains'. ``mean_at`` and ``sd_at`` name those
            entries, which for our priors are correlations. ``differs`` is true if an error matters and is beyond
            chance. ``n_eff`` and ``r_hat`` are the worst of the chains.
        """
        require("pandas", extra="plot")
        model, guide = (_on_all_rows(function, args, kwargs) for function in (self.model, self.guide))
        with isolated():
            if minibatch := describe_minibatch(_trace_of(model, guide)):
                raise ValueError(f"check needs all the rows, but {minibatch}. Pass all the rows as the arguments")
            draws = GuideDraws(guide)(_NUM_DRAWS, seed=int(torch.randint(2**62, (), device="cpu")))
            return compare_with_nuts(model, draws, self.guide)

    def _fitted(self) -> Fitted:
        """Draw from the guide, for `summary` and the plots. The draws are the same until the guide changes."""
        if self._latest is None:
            raise ValueError("this SVI object has made no step yet: call its train() or step() first")
        args, kwargs = self._latest
        model, guide = (_on_all_rows(function, args, kwargs) for function in (self.model, self.guide))
        with isolated():
            try:
                trace = _trace_of(model, guide)
            except Exception:  # the latest arguments were a minibatch, and the plates must keep its size
                model, guide = partial(self.model, *args, **kwargs), partial(self.guide, *args, **kwargs)
                trace = _trace_of(model, guide)
        draws = GuideDraws(guide)(_NUM_DRAWS, seed=0)
        supports = {name: structured_part(trace.nodes[name]["fn"].support) for name in draws if name in trace.nodes}
        return Fitted(draws, 1, {name: support for name, support in supports.items() if support is not None}, model)


def _on_all_rows(function: Callable[..., Any], args: Any, kwargs: Any) -> Callable[[], Any]:
    return partial(all_rows()(function), *args, **kwargs)


def _trace_of(model: Callable[[], Any], guide: Callable[[], Any]) -> Any:
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        guide_trace = poutine.trace(guide).get_trace()
        return poutine.trace(poutine.replay(model, trace=guide_trace)).get_trace()
