"""Hold a model to the same density with and without a batch axis, such as ``vectorize_particles=True`` adds."""

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_uniform
from pyro.infer.autoguide.initialization import InitMessenger

from torch_boundcorr.mcmc.target import latent_values, start_inside
from torch_boundcorr.svi.private import all_rows


def near_the_origin(site):
    value = start_inside(site["fn"])
    return init_to_uniform(site, radius=0.5) if value is None else value


def assert_broadcasts(model, *args, **kwargs):
    """A model whose docstring says that it does not broadcast is excused."""
    if "does not broadcast" in (model.__doc__ or ""):
        return

    def trace_of(function):
        return poutine.trace(all_rows()(function)).get_trace(*args, **kwargs)

    with torch.random.fork_rng(), pyro.validation_enabled(False), torch.no_grad():
        plain = trace_of(InitMessenger(near_the_origin)(model))
        shapes = {name: value.shape for name, value in latent_values(plain).items()}
        axes = [frame.dim for site in plain.nodes.values() for frame in site.get("cond_indep_stack", ())]
        batched = trace_of(
            InitMessenger(near_the_origin)(pyro.plate("particles", 3, dim=min(axes, default=0) - 1)(model))
        )
        draws = {name: batched.nodes[name]["value"].reshape(3, *shape) for name, shape in shapes.items()}
        alone = [trace_of(poutine.condition(model, {name: own[k] for name, own in draws.items()})) for k in range(3)]
        expected = sum(trace.log_prob_sum() for trace in alone)
        torch.testing.assert_close(batched.log_prob_sum(), expected, rtol=1e-4, atol=0)
