"""No dead ends: the entropic, radial and guarded maps, on random structures and at extreme inputs."""

import pytest
import torch
from structures import MAPS, STRUCTURES, assert_meets, correlations, effort, random_structure
from torch.distributions import biject_to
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
@pytest.mark.parametrize("name", ["entropic", "radial", "guarded"])
@pytest.mark.parametrize("seed", range(effort(6, 30)))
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
@pytest.mark.quick_cases("kernels-*-dtype0", "plain torch-mixed-dtype1")
def test_whichever_map_auto_picks_survives_extremes(arguments, dtype):
    assert_survives_extremes(biject_to(bc.bounded_corr_cholesky(**arguments)), dtype)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("name", MAPS)
def test_saturation_has_a_log_det_of_minus_infinity(name):
    transform, x = (
        MAPS[name](bc.bounded_corr_cholesky(3)),
        torch.tensor([[5.0, 0, 0], [1e9 if name == "guarded" else 1e3, 0, 0]]),
    )
    assert transform.log_abs_det_jacobian(x, transform(x)).isneginf().tolist() == [False, True]
