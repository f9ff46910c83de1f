"""Check an install that has no extras."""

import importlib.util
import sys
from pathlib import Path

import pyro
from pyro.infer import MCMC, NUTS

import torch_boundcorr as bc

assert Path(bc.__file__).is_relative_to(sys.prefix) and Path(bc.__file__).with_name("py.typed").exists()
assert importlib.util.find_spec("numba") is None

pyro.set_rng_seed(0)
prior = bc.BoundedLKJCholesky(4, 2.0, lower=0.0, fixed={(3, 0): 0.2}, groups=[[(1, 0), (3, 2)]])
mcmc = MCMC(NUTS(lambda: pyro.sample("L", prior)), 20, warmup_steps=80, disable_progbar=True)
mcmc.run()
draws = mcmc.get_samples()["L"]
assert prior.support.check(draws).all() and draws.std(0).max() > 0.01

try:
    bc.plot.structure(prior.support)
except ImportError as error:
    assert "'plot' extra" in str(error)
else:
    raise AssertionError("plotting worked without matplotlib")
print("the installed wheel fits a model")
