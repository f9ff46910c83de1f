"""The sequential map against the paper's Stan program and torch's own transform."""

import pytest
import torch
from structures import STRUCTURES, random_structure, reference
from torch.distributions import LKJCholesky, biject_to, constraints, transform_to
from torch.distributions.transforms import CorrCholeskyTransform
from torch.testing import assert_close

import torch_boundcorr as bc

pytestmark = pytest.mark.usefixtures("backend")
STAN = reference("stan_vectors.json")
EXACT = {"rtol": 0, "atol": 1e-9}


def sequential(**arguments):
    return biject_to(bc.bounded_corr_cholesky(**arguments, method="sequential"))


def run_stan_case(case):
    transform = sequential(dim=case["dim"], lower=case["lower"], upper=case["upper"])
    x = torch.tensor(case["x"], requires_grad=True)
    factor = transform(x)
    return transform, x, factor, transform.log_abs_det_jacobian(x, factor)


@pytest.mark.parametrize("case", [case for case in STAN if not case.get("dead_end")])
def test_matches_stan(case):
    transform, x, factor, log_det = run_stan_case(case)
    assert_close(factor, torch.tensor(case["L"]), **EXACT)
    assert_close(log_det, torch.tensor(case["log_jacobian"]), **EXACT)
    target = log_det + LKJCholesky(case["dim"], case["concentration"]).log_prob(factor)
    assert_close(torch.autograd.grad(target, x)[0], torch.tensor(case["target_grad"]), **EXACT)
    assert_close(transform.inv(factor), x, **EXACT)


@pytest.mark.parametrize("case", [case for case in STAN if case.get("dead_end")])
def test_rejects_what_stan_rejects(case):
    transform, _, factor, log_det = run_stan_case(case)
    assert log_det == -torch.inf and not transform.codomain.check(factor)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_dead_end_is_harmless(dtype):
    dead_ends = 0
    for seed in range(25):
        transform = sequential(**random_structure(seed)[0])
        x = (2 * torch.randn(30, transform.codomain.num_free, dtype=dtype)).requires_grad_()
        factor = transform(x)
        log_det = transform.log_abs_det_jacobian(x, factor)
        assert constraints.corr_cholesky.check(factor).all() and not log_det.isnan().any()
        assert torch.equal(log_det.isfinite(), transform.codomain.check(factor))
        assert torch.equal(log_det.isfinite(), transform.log_abs_det_jacobian(x, factor.clone()).isfinite())
        assert torch.autograd.grad(factor.sum() + log_det.sum(), x)[0].isfinite().all()
        dead_ends += int(log_det.isinf().sum())
    assert dead_ends > 100


def test_a_barely_empty_range_is_a_plain_dead_end():
    # With C[1,0] = C[2,0] = −1/√2, as in the paper's section 2.3, C[2,1] cannot be negative.
    transform = sequential(dim=3, upper=0.0)
    edge = torch.tensor(1 - 0.5**0.5).logit()
    x = torch.stack([torch.stack([edge + shift, edge, edge]) for shift in (1e-11, -1e-11)])
    assert transform.codomain.check(transform(x)).tolist() == [True, False]


@pytest.mark.parametrize("dim", [2, 5, 12])
def test_unrestricted_is_torchs_transform_at_half(dim):
    ours, theirs = sequential(dim=dim), CorrCholeskyTransform()
    x = torch.randn(10, dim * (dim - 1) // 2)
    assert_close(ours(x), theirs(x / 2), **EXACT)
    expected = theirs.log_abs_det_jacobian(x / 2, theirs(x / 2)) - x.size(-1) * torch.tensor(2.0).log()
    assert_close(ours.log_abs_det_jacobian(x, ours(x)), expected, **EXACT)


def test_long_rows_keep_their_precision_in_float32():
    transform, x = sequential(dim=40), 4 * torch.rand(780, dtype=torch.float32) - 2
    assert_close(transform.inv(transform(x)), x, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", STRUCTURES)
def test_auto_is_sequential_only_where_there_is_no_dead_end(name):
    constraint = bc.bounded_corr_cholesky(**STRUCTURES[name])
    is_safe = name in ("dim 1", "dim 2", "unrestricted", "first column")
    expected = bc.SequentialCorrCholeskyTransform if is_safe else bc.EntropicCorrCholeskyTransform
    assert biject_to(constraint) == expected(constraint)
    for method in ("auto", "sequential", "entropic"):
        radial = transform_to(bc.bounded_corr_cholesky(**STRUCTURES[name], method=method))
        assert isinstance(radial, bc.RadialCorrCholeskyTransform)
