import os

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def seeded_float64():
    """Every test starts from the same state: float64, one thread, and a fixed seed."""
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
