import gc
import importlib.util
import os
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from functools import partial

import pytest
import torch
from structures import effort, run_python

os.environ.setdefault("MPLBACKEND", "Agg")

HAS_NUTPIE = importlib.util.find_spec("nutpie") is not None

COMPILE = """
    import sys, torch, structures, torch_boundcorr as bc
    from torch_boundcorr.inference.data.reading import Request, read_data
    from torch_boundcorr.inference.model import Model, Whitening
    for name in sys.argv[1].split():
        transform = structures.MAPS[name](bc.bounded_corr_cholesky(**structures.MIXED))
        x = torch.zeros(4, requires_grad=True)
        transform.log_abs_det_jacobian(x, transform(x)).backward()
        transform._routines()
    if name == "sequential":
        rows = torch.randn(20, 4).mul(2).round()
        gaps = rows.masked_fill(torch.eye(20, 4) > 0, torch.nan)
        for rows, ordinal in ((rows, False), (gaps, False), (rows, True)):
            model = Model(read_data(rows, Request(ordinal=ordinal)), transform.codomain._structure, None, name)
            model.density(Whitening.about(model.start())), model.density(model.whitening_about(model.start()))
        bc.fit(torch.randn(20, 2), draws=500)
"""


def pytest_sessionstart(session):
    """Compile the kernels before any worker starts, in two processes. Workers load the cache."""
    if getattr(session.config.option, "numprocesses", None) and not hasattr(session.config, "workerinput"):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(partial(run_python, COMPILE), ["entropic radial guarded", "sequential"]))


def pytest_collection_finish():
    """Spare each later collection of garbage a walk over all that the tests import."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Python 3.10 has no nutpie. A test that samples would then take minutes, so only those that name it do."""

    def skip(*_):
        pytest.skip("it samples, and nutpie is not installed")

    with pytest.MonkeyPatch.context() as patch:
        if not HAS_NUTPIE and "nutpie" not in item.name:
            patch.setattr("torch_boundcorr.inference.fitting._advise", skip)
            patch.setattr("torch_boundcorr.mcmc.sampling._what_is_not_installed", skip)
        return (yield)


@pytest.fixture(autouse=True)
def seeded_float64():
    """Every test starts from the same state: float64, one thread, validation on, and a fixed seed."""
    torch.distributions.Distribution.set_default_validate_args(True)  # a process's first torch.compile turns it off
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=["kernels", "plain torch"])
def backend(request, monkeypatch):
    monkeypatch.setenv("TORCH_BOUNDCORR_KERNELS", "1" if request.param == "kernels" else "0")


@pytest.fixture
def fresh_pyro():
    import pyro

    pyro.clear_param_store()
    pyro.set_rng_seed(0)


@pytest.fixture
def short_chains(monkeypatch):
    """The quick form of the manual's examples has two short chains."""
    import torch_boundcorr as bc

    if effort(True, False):
        monkeypatch.setattr(bc, "MCMC", lambda kernel, *_, mcmc=bc.MCMC, **__: mcmc(kernel, 200, 250, num_chains=2))


@pytest.fixture
def broadcasting(monkeypatch):
    """Each model that an example samples or trains must broadcast, or say that it does not."""
    from broadcasts import assert_broadcasts

    from torch_boundcorr.mcmc.api import MCMC
    from torch_boundcorr.svi.api import SVI

    def run(mcmc, *args, run=MCMC.run, **kwargs):
        assert_broadcasts(mcmc.kernel.model, *args, **kwargs)
        run(mcmc, *args, **kwargs)

    def train(svi, num_steps, *args, train=SVI.train):
        assert_broadcasts(svi.model, *args)
        return train(svi, num_steps, *args)

    monkeypatch.setattr(MCMC, "run", run)
    monkeypatch.setattr(SVI, "train", train)


def pytest_collection_modifyitems(config, items):
    """Outside the long tests, leave out what is marked long, and the cases that ``quick_cases`` does not name."""
    if effort(False, True):
        return
    if not any("[" in argument for argument in config.args):  # a case that is asked for by its id comes alone
        require_each_pattern_to_match(items)
    config.hook.pytest_deselected(items=[item for item in items if not is_quick(item)])
    items[:] = filter(is_quick, items)


def quick_patterns(item):
    return [pattern for marker in item.iter_markers("quick_cases") for pattern in marker.args]


def is_quick(item):
    if item.get_closest_marker("long"):
        return False
    patterns = quick_patterns(item)
    return not patterns or any(fnmatchcase(item.callspec.id, pattern) for pattern in patterns)


def require_each_pattern_to_match(items):
    """A case that was renamed would otherwise drop out of the quick tests unnoticed."""
    ids = defaultdict(list)
    for item in items:
        for pattern in quick_patterns(item):
            ids[item.path.name, item.originalname, pattern].append(item.callspec.id)
    for (file, test, pattern), cases in ids.items():
        if not any(fnmatchcase(case, pattern) for case in cases):
            raise pytest.UsageError(f"quick_cases names {pattern!r}, but {test} in {file} has no such case")
