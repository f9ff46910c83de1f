"""The compiled kernels agree with plain torch, and load well wherever the package is installed."""

import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from structures import MAPS, MIXED, random_structure, run_python
from torch.distributions import transform_to
from torch.testing import assert_close

import torch_boundcorr as bc

SWITCH = "TORCH_BOUNDCORR_KERNELS"
LARGE = {
    "dim 30": {"dim": 30, "lower": 0.0},
    "dim 32, known": {"dim": 32, "fixed": np.where(np.arange(496) % 7, np.nan, 0.0)},
    "dim 14, distant ties": {"dim": 14, "groups": [[(1, 0), (12, 3)], [(5, 2), (11, 10), (9, 0)]]},
    "dim 12, unrestricted": {"dim": 12},
    "dim 12, free after column 3": {"dim": 12, "fixed": {(5, 0): 0.2}, "groups": [[(4, 1), (9, 3)]]},
    "dim 16, Toeplitz": {"dim": 16, "groups": bc.patterns.toeplitz(16)},
}
RADIAL_CALL = """
    import sys, torch, torch_boundcorr as bc
    constraint = bc.bounded_corr_cholesky(3, lower=0.0)
    assert constraint.check(torch.distributions.transform_to(constraint)(torch.ones(3)))
    print("torch_boundcorr.kernels.compiler" in sys.modules)
"""


def results(transform, x):
    x = x.clone().requires_grad_()
    factor = transform(x)
    log_det = transform.log_abs_det_jacobian(x, factor)
    weights = torch.arange(factor.numel()).sin().view_as(factor)
    factor_grad = torch.autograd.grad(factor, x, weights, retain_graph=True)
    return factor, log_det, factor_grad, torch.autograd.grad(log_det, x, torch.arange(1.0, len(x) + 1))


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize(
    "arguments", [*(random_structure(seed)[0] for seed in range(25)), *LARGE.values()], ids=[*range(25), *LARGE]
)
def test_kernels_agree_with_plain_torch(name, arguments, monkeypatch):
    constraint = bc.bounded_corr_cholesky(**arguments)
    transform = MAPS[name](constraint)
    x = transform.inv(transform_to(constraint)(0.7 * torch.randn(4, constraint.num_free)))
    x[0] = 0
    monkeypatch.setenv(SWITCH, "1")
    compiled = results(transform, x)
    monkeypatch.setenv(SWITCH, "0")
    assert_close(compiled, results(transform, x), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(20))
def test_the_compiled_check_agrees_with_plain_torch(seed, dtype, monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    arguments, hidden = random_structure(seed, max_dim=7)
    constraint, dim = bc.bounded_corr_cholesky(**arguments), arguments["dim"]
    valid = torch.linalg.cholesky(torch.from_numpy(hidden))
    units = torch.eye(dim * dim).view(-1, dim, dim)
    edited = [valid.masked_fill(units > 0, value) for value in (torch.nan, torch.inf)] + [valid - 2 * valid * units]
    # Rows of unit length leave only the bounds, known values and ties to fail.
    nudged = [torch.nn.functional.normalize(valid + step * units, dim=-1) for step in (-0.3, 1e-14, 1e-3, 0.3)]
    factors = torch.cat(edited + nudged).to(dtype)
    expected = constraint.check(factors)
    assert [constraint._plainly_holds(factor) for factor in factors] == expected.tolist()
    assert constraint._plainly_holds(factors[expected]) and not constraint._plainly_holds(factors)


@pytest.mark.parametrize("name", MAPS)
def test_the_switch_decides_what_runs(name, monkeypatch):
    transform, x = MAPS[name](bc.bounded_corr_cholesky(**MIXED)), torch.zeros(4, requires_grad=True)
    for setting in ("1", "0"):
        monkeypatch.setenv(SWITCH, setting)
        assert ("FastPath" in transform(x).grad_fn.name()) == (setting == "1")


@pytest.mark.parametrize("name", MAPS)
def test_threads_change_nothing(name):
    transform, x = MAPS[name](bc.bounded_corr_cholesky(10, lower=-0.5)), 0.3 * torch.randn(1101, 45)
    expected = results(transform, x)
    torch.set_num_threads(3)
    assert_close(results(transform, x), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", MAPS)
def test_changing_an_output_cannot_corrupt_a_gradient(name):
    transform, x = MAPS[name](bc.bounded_corr_cholesky(**MIXED)), torch.full((4,), 0.3, requires_grad=True)
    expected = torch.autograd.grad((2 * transform(x)).sum(), x)
    assert_close(torch.autograd.grad(transform(x).mul_(2).sum(), x), expected)


class Factors(torch.utils.data.Dataset):
    def __init__(self, transform):
        self.transform = transform

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.transform(torch.full((300, 45), index / 2, dtype=torch.float64))


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
@pytest.mark.quick_cases("fork")
def test_data_loaders(start_method):
    torch.set_num_threads(2)
    data = Factors(bc.EntropicCorrCholeskyTransform(bc.bounded_corr_cholesky(10, lower=0.0)))
    expected = [data[0], data[1]]  # the parent has used threads before it forks
    loader = torch.utils.data.DataLoader(data, None, num_workers=1, multiprocessing_context=start_method)
    assert_close(list(loader), expected)


@pytest.mark.parametrize("obstacle", ["sys.modules['numba'] = None", "os.environ['NUMBA_DISABLE_JIT'] = '1'"])
@pytest.mark.quick_cases("sys.modules*")
def test_without_a_compiler_plain_torch_serves(obstacle):
    result = run_python(f"\n    import os, sys; {obstacle}" + RADIAL_CALL)
    assert result.stdout.strip() == "False" and not result.stderr


@pytest.fixture
def probe(tmp_path):
    """Run a small kernel in a copy of the package. Its helper is in another file. Gives what the process printed."""
    package = tmp_path / "torch_boundcorr"
    shutil.copytree(Path(bc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "transforms" / "radial" / "probe.py").write_text(
        "from ...kernels import compiler\n"
        "from ...kernels.dense import fill\n"
        "@compiler.kernel\n"
        "def ones(out):\n"
        "    fill(out, 1.0)\n"
    )
    code = """
        import sys; sys.path.insert(0, sys.argv[1])
        import numpy
        from torch_boundcorr.transforms.radial import probe
        out = numpy.zeros((1, 1))
        probe.compiler.run(probe.ones, 1, (out,))
        print(out.item())
    """
    return partial(run_python, code, tmp_path)


@pytest.mark.long
def test_the_cache_spares_a_compilation_until_a_helper_changes(probe, tmp_path):
    first, second = probe(), probe()
    assert first.stderr.count("\n") == 1 and "compiling" in first.stderr and not second.stderr
    helpers = tmp_path / "torch_boundcorr" / "kernels" / "dense.py"
    helpers.write_text(helpers.read_text().replace("out[i, j] = value\n", "out[i, j] = 2 * value\n"))
    assert [float(result.stdout) for result in (first, second, probe())] == [1, 1, 2]


def test_the_cache_key_covers_a_constant_in_another_folder():
    from torch_boundcorr.kernels import caching

    root = Path(bc.__file__).parent
    assert root / "engine" / "sampler" / "chains.py" in caching._imported_by(root / "mcmc" / "compiled_density.py")


@pytest.mark.long
def test_a_damaged_cache_entry_is_rebuilt(probe, tmp_path):
    probe()
    for pattern in ("*.nbc", "*.nbi"):
        (entry,) = tmp_path.rglob(pattern)
        entry.write_bytes(b"")
        assert float(probe().stdout) == 1


@pytest.mark.long
def test_an_install_with_nowhere_to_cache_still_works(probe, tmp_path):
    # Permissions do not stop root, but a file in the way of each cache folder stops everyone.
    blocker = tmp_path / "torch_boundcorr" / "transforms" / "radial" / "__pycache__"
    blocker.touch()
    places = {name: os.fspath(blocker) for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    assert float(probe(**places).stdout) == 1 and not list(tmp_path.rglob("*.nbi"))


@pytest.mark.long
def test_a_full_disk_costs_only_the_cache(probe, tmp_path):
    limit = "import resource, signal\nsignal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
    limit += "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    module = tmp_path / "torch_boundcorr" / "transforms" / "radial" / "probe.py"
    module.write_text(module.read_text() + limit)
    assert float(probe().stdout) == 1 and not list(tmp_path.rglob("*.nbc"))
