"""No dead ends: the entropic and radial maps, on random structures and at extreme inputs."""

import numpy as np
import pytest
import scipy.linalg
import torch
from structures import MAPS, STRUCTURES, assert_meets, correlations, random_structure, run_python
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import biject_to, transform_to
from torch.testing import assert_close

import torch_boundcorr as bc

SCALES = torch.tensor([0, 1, 10, 1e3, 1e30], dtype=torch.float64)


def assert_survives_extremes(transform, dtype):
    x = (SCALES[:, None, None] * torch.randn(5, 3, transform.codomain.num_free)).to(dtype).requires_grad_()
    factor = transform(x)
    log_det = transform.log_abs_det_jacobian(x, factor)
    assert transform.codomain.check(factor).all()
    assert log_det[:2].isfinite().all() and (log_det < torch.inf).all()
    assert torch.autograd.grad(factor.sum() + log_det.sum(), x)[0].isfinite().all()
    assert transform.inv(factor).isfinite().all()
    return factor


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("name", ["entropic", "radial"])
@pytest.mark.parametrize("seed", range(30))
def test_random_structures(name, seed):
    arguments, hidden = random_structure(seed)
    constraint = bc.bounded_corr_cholesky(**arguments)
    transform, m = MAPS[name](constraint), constraint.num_free
    for dtype, tolerance in ((torch.float32, 1e-6), (torch.float64, 1e-11)):
        assert_meets(arguments, assert_survives_extremes(transform, dtype), tolerance)

    hidden = torch.linalg.cholesky(torch.tensor(hidden))
    assert_close(transform(transform.inv(hidden)), hidden, rtol=0, atol=1e-9)
    x = torch.randn(m)
    factor = transform(x)
    assert_close(transform.inv(factor), x, rtol=0, atol=1e-7)
    positions = [i * (i - 1) // 2 + j for i, j in constraint.free_pairs]
    ahead, behind = (correlations(transform(x + step * torch.eye(m)))[:, positions] for step in (1e-5, -1e-5))
    stretch = factor.diagonal().log() @ torch.arange(constraint.dim - 1.0, -1, -1)
    expected = ((ahead - behind) / 2e-5).slogdet().logabsdet - stretch
    assert_close(transform.log_abs_det_jacobian(x, factor), expected, rtol=0, atol=1e-5)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "arguments",
    [*STRUCTURES.values(), {"dim": 30}, {"dim": 5, "upper": -0.249}, {"dim": 4, "lower": 0.3, "upper": 0.3 + 1e-9}],
    ids=[*STRUCTURES, "dim 30", "thin", "narrow"],
)
def test_whichever_map_auto_picks_survives_extremes(arguments, dtype):
    assert_survives_extremes(biject_to(bc.bounded_corr_cholesky(**arguments)), dtype)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("seed", range(15))
def test_the_entropic_map_gives_up_only_below_its_floor(seed):
    constraint = bc.bounded_corr_cholesky(**random_structure(seed)[0], method="entropic")
    transform = biject_to(constraint)
    factor = transform_to(constraint)(7 * torch.randn(12, constraint.num_free))
    factor = factor[torch.linalg.svdvals(factor)[:, -1] ** 2 > 3e-13 * constraint.dim]
    x = transform.inv(factor)
    assert len(x) and transform.log_abs_det_jacobian(x, transform(x)).isfinite().all()
    assert_close(correlations(transform(x)), correlations(factor), rtol=0, atol=1e-6)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("name", MAPS)
def test_saturation_has_a_log_det_of_minus_infinity(name):
    transform, x = MAPS[name](bc.bounded_corr_cholesky(3)), torch.tensor([[5.0, 0, 0], [1e3, 0, 0]])
    assert transform.log_abs_det_jacobian(x, transform(x)).isneginf().tolist() == [False, True]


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
def test_entropic_derivatives_hold_at_repeated_eigenvalues(name):
    transform = bc.EntropicCorrCholeskyTransform(bc.bounded_corr_cholesky(**STRUCTURES[name]))

    def function(x):
        return transform(x), transform.log_abs_det_jacobian(x, transform(x))

    x = torch.zeros(transform.codomain.num_free, requires_grad=True)
    assert gradcheck(function, x, atol=1e-7, rtol=1e-6) and gradgradcheck(function, x, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [{"dim": 12, "groups": bc.patterns.exchangeable(12)}, {"dim": 5, "upper": -0.249}],
    ids=["few directions", "ill conditioned"],
)
def test_the_two_forms_of_the_entropic_log_det_agree(arguments):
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
    for module in ("entropic_volume", "entropic_implicit"):
        monkeypatch.setattr(f"torch_boundcorr.transforms.{module}._CHUNK_CELLS", 60)
    assert_close(results(), expected, rtol=0, atol=1e-10)


@pytest.mark.usefixtures("backend")
def test_a_large_batch_stays_under_two_gigabytes():
    # Unchunked, each of the several m × m temporaries would take 430 MB.
    code = """
        import resource, sys, torch, torch_boundcorr as bc
        torch.set_num_threads(1)
        transform = torch.distributions.biject_to(bc.bounded_corr_cholesky(20, lower=0.0))
        x = torch.zeros(1500, 190, dtype=torch.float64, requires_grad=True)
        transform.log_abs_det_jacobian(x, transform(x)).sum().backward()
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
    """
    assert int(run_python(code).stdout) < 2e9


def test_only_the_entropic_log_det_has_a_size_limit():
    transform = biject_to(bc.bounded_corr_cholesky(101, lower=0.0))
    x = 0.3 * torch.randn(5050)
    factor = transform(x)
    assert_close(transform.inv(factor), x)
    with pytest.raises(ValueError, match="limited to 5000 free correlations.* has 5050.*sequential.*radial"):
        transform.log_abs_det_jacobian(x, factor)
