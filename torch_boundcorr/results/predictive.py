"""Pyro's Predictive, with each draw run alone in compiled code."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer.predictive import Predictive as PyroPredictive
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..distributions import _RestrictedLKJ
from ..engine.tracing.repeating import Repeated
from ..ordinal.answers import ORDINAL, ORDINAL_LATENT
from ..support.dtypes import narrowed
from ..support.messages import warn
from ..support.threads import one_thread, pyro_turn
from ..support.warning_classes import SpeedWarning

__all__ = ["Predictive"]


class Predictive(PyroPredictive):
    """``pyro.infer.Predictive``, with the same arguments and methods, and many times as fast.

    It gives the shapes and the law that Pyro's gives with ``parallel=False``, whatever ``parallel`` says. Each draw
    runs alone, so the model need not broadcast over draws. A site that ``posterior_samples`` leaves out is drawn
    afresh. The site of `observe_ordinal` holds new answers.

    Example:
        >>> import pyro
        >>> import torch_boundcorr as bc
        >>> def model():
        ...     factor = pyro.sample("L", bc.BoundedLKJCholesky(3, lower=0.0))
        ...     pyro.sample("y", pyro.distributions.MultivariateNormal(torch.zeros(3), scale_tril=factor))
        >>> bc.Predictive(model, num_samples=1000)()["y"].shape
        torch.Size([1000, 3])
    """

    _has_warned = False

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Return the draws of the sites, with these arguments for the model and the guide."""
        draws, returned = self.posterior_samples, self.return_sites
        with pyro_turn(), one_thread(), torch.no_grad():
            if self.guide is not None:
                draws = self._draw(partial(self.guide, *args, **kwargs), {}, None, is_guide=True)
                returned = returned or None
            return self._draw(partial(self.model, *args, **kwargs), draws, returned)

    def _draw(
        self, program: Callable[[], Any], draws: Mapping[str, Tensor], returned: Any, is_guide: bool = False
    ) -> dict[str, Tensor]:
        program = poutine.mask(program, mask=False)  # as under Pyro's class, a model may then skip its factors
        matching = _Matching(draws)
        with torch.random.fork_rng(devices=[]):
            trace = poutine.util.prune_subsample_sites(poutine.trace(matching(program)).get_trace())
        sites: dict[str, Any] = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
        if returned is None:
            names = [name for name, site in sites.items() if not (is_guide and site["infer"].get("is_auxiliary"))]
        else:
            names = [name for name in trace.nodes if name in returned and (name in sites or name == "_RETURN")]
            names = names if returned else [name for name in sites if name not in draws]
        priors = {name: site["fn"] for name, site in sites.items() if not site["is_observed"] and _ours(site["fn"])}
        rows = matching.rows | {name: law.sample((self.num_samples,)) for name, law in priors.items()}
        repeated = Repeated(partial(_run_once, program, priors, names))
        results = repeated(rows, self.num_samples, "predicting")
        if repeated.obstacle is not None and not self._has_warned:
            self._has_warned = True
            warn(f"this run is slower than it could be. It predicts in Pyro, as {repeated.obstacle}", SpeedWarning)
        axes = [frame.dim for site in sites.values() for frame in site["cond_indep_stack"] if frame.vectorized]
        return {name: _padded(values, sites.get(name), -min(axes, default=0)) for name, values in results.items()}


class _Matching(Messenger):
    """A handler that gives each site its first draw, and keeps all its draws in the site's own shape."""

    def __init__(self, draws: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._draws = draws
        self.rows: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: Any) -> None:
        name, law = msg["name"], msg["fn"]
        if name not in self._draws or not hasattr(law, "batch_shape"):
            return
        values = torch.as_tensor(self._draws[name]).detach()
        shape = msg["value"].shape if isinstance(msg["value"], Tensor) else law.batch_shape + law.event_shape
        fits = [size for size in values.shape[1:] if size != 1] == [size for size in shape if size != 1]
        if ORDINAL_LATENT in msg["infer"] and not (fits and msg["infer"][ORDINAL_LATENT]):
            return  # these latents belong to the answers that were fitted
        if not fits:
            raise ValueError(
                f"the draws of the site {name!r} have the shape {tuple(values.shape[1:])}, but with these arguments "
                f"the site has {tuple(shape)}. To predict for new groups, leave {name!r} out of the draws, and it is "
                "drawn afresh"
            )
        self.rows[name] = values.reshape(len(values), *shape)
        msg["value"], msg["is_observed"] = self.rows[name][0].clone(), True


class _Giving(Messenger):
    """A handler that gives sites their values. A draw from one of our ``priors`` serves only if its law is the same."""

    def __init__(self, values: Mapping[str, Tensor], priors: Mapping[str, Any]) -> None:
        super().__init__()
        self._values, self._priors = values, priors

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if name in self._values and (name not in self._priors or _is_same_prior(msg["fn"], self._priors[name])):
            msg["value"], msg["is_observed"] = self._values[name], True


def _run_once(
    program: Callable[[], Any], priors: Mapping[str, Any], names: Collection[str], values: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    nodes: Any = poutine.trace(_Giving(values, priors)(program)).get_trace().nodes
    results = {}
    for name in names:
        ordinal, value = nodes[name].get("infer", {}).get(ORDINAL), nodes[name]["value"]
        results[name] = torch.as_tensor(value) if ordinal is None else narrowed(ordinal.draw(), value)
    return results


def _ours(law: Any) -> Any:
    """Return the prior from this package that a distribution is, or that it makes events of, or else None."""
    while isinstance(law, torch.distributions.Independent):
        law = law.base_dist
    return law if isinstance(law, _RestrictedLKJ) else None


def _is_same_prior(first: Any, second: Any) -> bool:
    first, second = _ours(first), _ours(second)
    return first is not None and first.support == second.support and first.concentration.equal(second.concentration)


def _padded(values: Tensor, site: Any, num_plates: int) -> Tensor:
    """Put in axes of length 1, as Pyro does, so that the axis of draws is to the left of all the plates."""
    if site is None:
        return values
    num_missing = num_plates - len(site["fn"].batch_shape)
    return values.reshape(len(values), *[1] * num_missing, *values.shape[1:])
