"""A fit leaves its process as it was, and works in threads, in forks and without a home."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.reduction import ForkingPickler

import pytest
import threadpoolctl
import torch
from answers import simulated
from structures import run_python

import torch_boundcorr as bc
from torch_boundcorr.engine.sampler import by_nutpie

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.skipif(by_nutpie.core() is None, reason="it samples, and nutpie is not installed")
@pytest.mark.long
def test_first_fits_in_threads_and_then_in_a_fork_with_no_home(tmp_path):
    """A fork that used torch's pool of threads would hang, so the child first checks that it will not."""
    (tmp_path / "home").touch()  # permissions do not stop root, but a file in the way does
    code = """
        import multiprocessing, sys, warnings
        from concurrent.futures import ThreadPoolExecutor
        import numpy as np, scipy.linalg, scipy.special, torch, torch_boundcorr as bc
        torch.set_num_threads(2)
        def mean(seed):
            rows = np.random.default_rng(0).normal(size=(300, 12))
            return bc.fit(rows, -0.5, draws=500, seed=seed).correlations.numpy().mean()
        def silences():
            return [entry for entry in warnings.filters if entry[:3] == ("ignore", None, Warning)]
        with ThreadPoolExecutor(2) as pool:
            means = list(pool.map(mean, [0, 1]))
        assert not silences() and torch.get_num_threads() == 2 and "arviz" not in sys.modules
        torch.ones(10**6).exp()  # this starts the pool
        from torch_boundcorr.inference import fitting
        def on_one_thread(function):
            return lambda *arguments: function(*arguments) if torch.get_num_threads() == 1 else 1 / 0
        fitting.read_data, fitting._record_of = on_one_thread(fitting.read_data), on_one_thread(fitting._record_of)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.map(mean, [1]) == means[1:]
        assert len(sys._current_exceptions()) <= 2  # no thread state is left behind
    """
    home = os.fspath(tmp_path / "home")
    run_python(code, HOME=home, XDG_CACHE_HOME=home, OMP_NUM_THREADS="2")


def test_a_posterior_crosses_between_processes_without_shared_memory():
    posterior = bc.fit(simulated(30, 3).assign(c=lambda rows: rows.c > 0), draws=20, seed=0)
    sent = bytes(ForkingPickler.dumps(posterior))
    assert b"rebuild_storage" not in sent and torch.equal(pickle.loads(sent).correlations, posterior.correlations)


@pytest.mark.parametrize("missing", ["nutpie", "numba"])
@pytest.mark.quick_cases("nutpie")
def test_fits_in_threads_keep_their_seeds_and_give_the_threads_back(missing, monkeypatch):
    if missing == "nutpie":
        monkeypatch.setattr(by_nutpie, "core", lambda: None)
    else:
        monkeypatch.setenv("TORCH_BOUNDCORR_KERNELS", "0")
    monkeypatch.setattr("torch_boundcorr.inference.sampling._WHITENED_WARMUP", 10)

    def draws(seed):
        return bc.fit(simulated(30, 2), draws=10, chains=1, seed=seed).correlations

    def blas_threads():
        pools = threadpoolctl.threadpool_info()
        return {pool["filepath"]: pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    expected = [draws(seed) for seed in range(3)]
    torch.set_num_threads(2)
    with threadpoolctl.threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(3) as pool:
        before = blas_threads()
        assert all(map(torch.equal, pool.map(draws, range(3)), expected))
        assert blas_threads() == before and 2 in before.values()  # SCS brings a BLAS that has only ever one
    with ThreadPoolExecutor(1) as pool:
        assert torch.get_num_threads() == pool.submit(torch.get_num_threads).result() == 2
