"""The entropic map's solver and log-det."""

import sys
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
from structures import STRUCTURES, correlations, effort, random_structure, run_python
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import biject_to, transform_to
from torch.testing import assert_close

import torch_boundcorr as bc


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("seed", range(effort(5, 15)))
def test_the_entropic_map_gives_up_only_below_its_floor(seed):
    constraint = bc.bounded_corr_cholesky(**random_structure(seed)[0], method="entropic")
    transform = biject_to(constraint)
    factor = transform_to(constraint)(7 * torch.randn(12, constraint.num_free))
    factor = factor[torch.linalg.svdvals(factor)[:, -1] ** 2 > 3e-13 * constraint.dim]
    x = transform.inv(factor)
    assert len(x) and transform.log_abs_det_jacobian(x, transform(x)).isfinite().all()
    assert_close(correlations(transform(x)), correlations(factor), rtol=0, atol=1e-6)


def test_the_entropic_inverse_is_its_formula():
    transform = bc.EntropicCorrCholeskyTransform(bc.bounded_corr_cholesky(3, 0.1, 0.9, groups=[[(1, 0), (2, 1)]]))

    def formula(factor):
        matrix = (factor @ factor.T).numpy()
        log, c = scipy.linalg.logm(matrix), matrix[[1, 2], 0]
        means = np.array([(log[1, 0] + log[2, 1]) / 2, log[2, 0]])
        return np.log((c - 0.1) / (0.9 - c)) + np.sqrt([3 * 2, 3 * 1]) / 2 * means

    x = torch.tensor([0.7, -1.2])
    np.testing.assert_allclose(formula(transform(x)) - formula(transform(0 * x)), x, rtol=0, atol=1e-11)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("name", ["unrestricted", "positive", "exchangeable", "mixed"])
@pytest.mark.quick_cases("kernels-*", "plain torch-exchangeable")
def test_entropic_derivatives_hold_at_repeated_eigenvalues(name):
    transform = bc.EntropicCorrCholeskyTransform(bc.bounded_corr_cholesky(**STRUCTURES[name]))

    def function(x):
        return transform(x), transform.log_abs_det_jacobian(x, transform(x))

    x = torch.zeros(transform.codomain.num_free, requires_grad=True)
    assert gradcheck(function, x, atol=1e-7, rtol=1e-6) and gradgradcheck(
        function, x, atol=1e-7, rtol=1e-6, fast_mode=effort(True, False)
    )


@pytest.mark.parametrize(
    "arguments",
    [{"dim": 12, "groups": bc.patterns.exchangeable(12)}, {"dim": 5, "upper": -0.249}],
    ids=["few directions", "ill conditioned"],
)
def test_quadrature_and_the_spectrum_give_one_log_det(arguments):
    transform = biject_to(bc.bounded_corr_cholesky(**arguments))
    x = torch.randn(2, transform.codomain.num_free, requires_grad=True)
    log_det = transform.log_abs_det_jacobian(x, transform(x)).sum()
    gradient, value = torch.func.grad_and_value(lambda x: transform.log_abs_det_jacobian(x, transform(x)).sum())(x)
    assert_close((gradient, value), (torch.autograd.grad(log_det, x)[0], log_det), rtol=1e-7, atol=1e-7)


def test_small_chunks_change_nothing(monkeypatch):
    monkeypatch.setenv("TORCH_BOUNDCORR_KERNELS", "0")
    transform = biject_to(bc.bounded_corr_cholesky(**STRUCTURES["tie opens out of order"]))
    x = torch.randn(5, transform.codomain.num_free, requires_grad=True)

    def results():
        log_det = transform.log_abs_det_jacobian(x, transform(x))
        return log_det, torch.autograd.grad(log_det @ torch.arange(5.0), x)

    expected = results()
    for module in ("volume", "spectral", "implicit"):
        monkeypatch.setattr(f"torch_boundcorr.transforms.entropic.{module}._CHUNK_CELLS", 60)
    assert_close(results(), expected, rtol=0, atol=1e-10)


@pytest.mark.usefixtures("backend")
@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="it reads its own peak memory from Linux's status file")
def test_a_large_batch_goes_in_chunks():
    # Unchunked, each of the several m × m temporaries would take 290 kB for each batch element.
    code = """
        import sys, torch, torch_boundcorr as bc
        torch.set_num_threads(1)
        transform = torch.distributions.biject_to(bc.bounded_corr_cholesky(20, lower=0.0))
        for size in (60, int(sys.argv[1])):
            x = torch.zeros(size, 190, dtype=torch.float64, requires_grad=True)
            transform.log_abs_det_jacobian(x, transform(x)).sum().backward()
            print(1024 * int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]))
    """
    size = effort(400, 1500)
    # With this setting glibc returns freed blocks at once. Otherwise the peak varies by hundreds of MB between runs.
    before, after = map(int, run_python(code, size, MALLOC_MMAP_THRESHOLD_="131072").stdout.split())
    assert after < 2e9 and after - before < 2 * 290e3 * size


def test_only_the_entropic_log_det_has_a_size_limit():
    transform = biject_to(bc.bounded_corr_cholesky(101, lower=0.0))
    x = 0.3 * torch.randn(5050)
    factor = transform(x)
    assert_close(transform.inv(factor), x)
    with pytest.raises(ValueError, match="limited to 5000 free correlations.* has 5050.*method=.guarded"):
        transform.log_abs_det_jacobian(x, factor)


def test_the_default_leads_to_the_guarded_map_once():
    def log_det(transform):
        x = torch.zeros(transform.codomain.num_free)
        return transform.log_abs_det_jacobian(x, transform(x))

    large = bc.bounded_corr_cholesky(26, lower=0.01)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log_det(biject_to(bc.bounded_corr_cholesky(25, lower=0.01)))
        log_det(biject_to(bc.bounded_corr_cholesky(26, lower=0.01, method="entropic")))
        log_det(bc.EntropicCorrCholeskyTransform(large))
        biject_to(large)(torch.zeros(325))
        assert not caught
        log_det(biject_to(large).with_cache()), log_det(biject_to(large))
    assert len(caught) == 1 and 'method="guarded"' in str(caught[0].message) and caught[0].filename == __file__
