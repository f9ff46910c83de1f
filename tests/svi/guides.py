"""Models and guides for the tests of `bc.SVI`, and a way to hold it to Pyro's own."""

import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO, autoguide

import torch_boundcorr as bc


def rows_of(count=30):
    generator = torch.Generator().manual_seed(1)
    return torch.randn(count, 3, generator=generator) + torch.randn(count, 1, generator=generator)


def normal(rows, batch=None, method="guarded"):
    mean = pyro.sample("mean", dist.Normal(torch.zeros(3), 2.0).to_event(1))
    scale = pyro.sample("scale", dist.LogNormal(torch.zeros(3), 1.0).to_event(1))
    factor = pyro.sample("L", bc.BoundedLKJCholesky(3, lower=0.0, method=method, names=["a", "b", "c"]))
    with pyro.plate("rows", len(rows), subsample_size=batch) as chosen:
        pyro.sample("y", dist.MultivariateNormal(mean, scale_tril=scale[..., None] * factor), obs=rows[chosen])


def auto_normal(model=normal):
    return model, autoguide.AutoNormal(model)


def run(kind, make, arguments_at, optim=None, loss=None, num_steps=12, between=lambda *_: None):
    """Return the losses, the parameters, the optimiser's state, the warnings and the object, from a fixed seed."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    model, guide = make()
    svi = kind(model, guide, optim() if optim else pyro.optim.Adam({"lr": 0.05}), loss() if loss else Trace_ELBO())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        losses = []
        for step in range(num_steps):
            between(step, svi)
            losses.append(svi.step(*arguments_at(step)))
    store = {name: value.detach().clone() for name, value in pyro.get_param_store().items()}
    return losses, store, svi.optim.get_state(), [str(warning.message) for warning in caught], svi


def num_compiled(svi):
    return sum(variant.age for variant in svi._stepper._variants.values() if variant.age > 3)


def assert_as_pyro(*arguments, warning=None, tolerance=1e-7, **options):
    """With no warning expected, some steps must also have run compiled."""
    *expected, _, _ = run(pyro.infer.SVI, *arguments, **options)
    *found, said, svi = run(bc.SVI, *arguments, **options)
    for own, other in zip(found[:2], expected[:2], strict=True):
        torch.testing.assert_close(own, other, rtol=tolerance, atol=tolerance, equal_nan=True)
    torch.testing.assert_close(*map(_numbers, (found[2], expected[2])), rtol=100 * tolerance, atol=tolerance)
    slower = [message for message in said if "slower" in message]
    if warning is None:
        assert not slower and num_compiled(svi), said
    else:
        assert len(slower) == 1 and warning in slower[0], slower
    return svi


def _numbers(state):
    states = {name: own.get("optimizer", own) for name, own in state.items()}
    return {name: [own["state"], own["param_groups"][0]["lr"]] for name, own in states.items()}
