"""Check an install that has no extras, or with the argument "fast", one that has them."""

import importlib.util
import sys
import warnings
from pathlib import Path

import pyro
import torch
from pyro.infer import NUTS

import torch_boundcorr as bc

assert Path(bc.__file__).is_relative_to(sys.prefix) and Path(bc.__file__).with_name("py.typed").exists()
has_extra = sys.argv[1:] == ["fast"]
assert (importlib.util.find_spec("numba") is not None) == has_extra

pyro.set_rng_seed(0)
prior = bc.BoundedLKJCholesky(4, 2.0, lower={(1, 0): 0.0}, fixed={(3, 0): 0.2})
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    mcmc = bc.MCMC(NUTS(lambda: pyro.sample("L", prior)), 20, warmup_steps=80, disable_progbar=True)
    mcmc.run()
draws = mcmc.get_samples()["L"]
assert prior.support.check(draws).all() and draws.std(0).max() > 0.01
slower = [str(warning.message) for warning in caught if "slower" in str(warning.message)]
assert ("'fast' extra" in str(slower)) != has_extra, slower
assert bool(slower) != has_extra, slower

rows = torch.randn(40, 2) + torch.randn(40, 1)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    posterior = bc.fit(rows, lower=0.0, draws=60, chains=1, seed=0)
assert abs(posterior.correlations[..., 1, 0].mean() - rows.T.corrcoef()[1, 0]) < 0.1 and "0~1" in str(posterior)
assert any("'fast' extra" in str(warning.message) for warning in caught) != has_extra

if not has_extra:
    try:
        bc.plot.structure(prior.support)
    except ImportError as error:
        assert "'plot' extra" in str(error)
    else:
        raise AssertionError("plotting worked without matplotlib")
print(f"the installed wheel samples a model and fits data {'with' if has_extra else 'without'} the extra")
