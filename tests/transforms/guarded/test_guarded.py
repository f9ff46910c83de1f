"""The guarded map where it differs from the others: its outer shell, its start, and large matrices."""

import numpy as np
import pyro
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from structures import STRUCTURES, assert_moments, correlations, effort, moment_arguments, random_structure, reference
from torch.distributions import biject_to, transform_to
from torch.testing import assert_close

import torch_boundcorr as bc
from torch_boundcorr.priors.sampling.chain import Chains
from torch_boundcorr.transforms.guarded.plan import GuardedPlan

SHELLS = {name: STRUCTURES[name] for name in ("unrestricted", "positive", "negative", "known", "toeplitz", "mixed")}


def transform_for(arguments):
    return biject_to(bc.bounded_corr_cholesky(**arguments, method="guarded"))


def free(transform, x):
    return bc.free_correlations(transform(x), transform.codomain)


def headroom(transform, factor):
    """1 − g: the least eigenvalue of the matrix, once whitened by the centre."""
    centre = transform(torch.zeros(transform.codomain.num_free))
    return torch.linalg.svdvals(torch.linalg.solve_triangular(centre, factor, upper=False))[..., -1] ** 2


def inputs_in_the_shell(transform, size):
    """The least far out of many inputs that land there. Further out, correlations round onto their bounds."""
    x = 20 * torch.rand(10_000, 1) * torch.randn(10_000, transform.codomain.num_free)
    factor = transform(x)
    log_det = transform.log_abs_det_jacobian(x, factor)
    inside = headroom(transform, factor) < 0.5e-6
    assert inside.sum() >= size
    return x[inside][(log_det + transform._tensors.log_stretch(factor))[inside].argsort(descending=True)[:size]]


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("arguments", SHELLS.values(), ids=SHELLS)
def test_the_shell_has_the_autograd_jacobian_and_inverts(arguments):
    transform = transform_for(arguments)
    for x in inputs_in_the_shell(transform, 3):
        factor = transform(x)
        jacobian = torch.autograd.functional.jacobian(lambda x: free(transform, x), x)
        stretch = factor.diagonal().log() @ torch.arange(len(factor) - 1.0, -1, -1)
        # The Jacobian's least singular value is about 1e-8, so autograd's own determinant keeps half its digits.
        assert_close(transform.log_abs_det_jacobian(x, factor), jacobian.slogdet()[1] - stretch, rtol=0, atol=1e-4)
        assert_close(transform.inv(factor), x, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("arguments", SHELLS.values(), ids=SHELLS)
def test_in_the_shell_the_kernel_agrees_with_plain_torch(arguments, monkeypatch):
    transform = transform_for(arguments)
    x, results = inputs_in_the_shell(transform, 20).requires_grad_(), []
    for setting in "10":
        monkeypatch.setenv("TORCH_BOUNDCORR_KERNELS", setting)
        factor = transform(x)
        log_det = transform.log_abs_det_jacobian(x, factor)
        results.append((factor, log_det, torch.autograd.grad(factor.sin().sum() + log_det.sum(), x)))
    assert_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_nearly_singular_matrices_are_reached(seed):
    constraint = bc.bounded_corr_cholesky(**random_structure(seed)[0])
    transform, radial = bc.GuardedCorrCholeskyTransform(constraint), transform_to(constraint)
    factor = radial(8 * torch.randn(50, constraint.num_free))
    assert_close(free(transform, transform.inv(factor)), bc.free_correlations(factor, constraint), rtol=0, atol=1e-8)


@pytest.mark.parametrize("shell", [1e-6, 0.9], ids=["as it is", "thick shell"])
@pytest.mark.parametrize("case", reference("prior_moments.json"))
@pytest.mark.quick_cases("case0-*", "case5-*", "case8-*")
def test_the_log_det_gives_the_reference_moments(case, shell, monkeypatch):
    """Random-walk chains on x. A shell that is made thick holds a large share of the draws."""

    def plan(structure):
        made = GuardedPlan(structure)
        made.shell, made.max_span = shell, 1e6 / shell  # the shell ends at the same g, before z saturates
        return made

    monkeypatch.setattr(bc.GuardedCorrCholeskyTransform, "_plan_kind", staticmethod(plan))
    prior = bc.BoundedLKJCholesky(**moment_arguments(case), method="guarded")
    transform = biject_to(prior.support)

    def log_density(x):
        factor = transform(x)
        return prior.log_prob(factor) + transform.log_abs_det_jacobian(x, factor)

    # The chains start in the law, so a wrong density shows as a drift away from it.
    x = transform.inv(prior.sample((effort(1500, 6000),)))
    current, spread = log_density(x), (x.quantile(0.75, 0) - x.quantile(0.25, 0)) / x.shape[-1] ** 0.5
    moves = 0
    assert current.isfinite().all()
    for _ in range(effort(40, 200)):
        trial = x + spread * torch.randn_like(x)
        proposed = log_density(trial)
        accepted = torch.rand(len(x)).log() < proposed - current
        x, current = torch.where(accepted[:, None], trial, x), torch.where(accepted, proposed, current)
        moves += accepted.double().mean()
    assert moves > 8
    assert shell < 0.5 or (headroom(transform, transform(x)) < shell).double().mean() > 0.3
    assert_moments(correlations(transform(x)), case)


DIM = effort(36, 300)
STARTS = {
    "positive": {"lower": 0.0},
    "negative": {"upper": 0.0},
    "strong": {"lower": 0.9},
    "narrow": {"lower": 0.3, "upper": 0.31},
    "banded": {"fixed": bc.patterns.banded(DIM, 3)},
    "exchangeable": {"groups": bc.patterns.exchangeable(DIM)},
    "Toeplitz": {"groups": bc.patterns.toeplitz(DIM)},
    "blocks": {"groups": bc.patterns.blocks(np.arange(DIM) // 12, tie_between=False)},
}


@pytest.mark.usefixtures("fresh_pyro")
@pytest.mark.parametrize("arguments", STARTS.values(), ids=STARTS)
@pytest.mark.quick_cases("positive", "negative", "banded", "Toeplitz")
def test_pyros_default_start_is_clear_of_the_shell(arguments, monkeypatch):
    monkeypatch.setattr(Chains, "num_sweeps", 1)  # Pyro keeps only the shape of its draws from the prior
    prior = bc.BoundedLKJCholesky(DIM, **arguments, method="guarded")
    transform = transform_to(prior.support)
    assert (headroom(transform, transform(4 * torch.rand(100, prior.support.num_free) - 2)) > 1e-3).all()
    start, potential, _, _ = initialize_model(lambda: pyro.sample("L", prior))
    gradient, energy = potential_grad(potential, start)
    assert start["L"].abs().max() < 2.001 and energy.isfinite() and gradient["L"].isfinite().all()


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["positive", "negative", "banded", "Toeplitz"])
def test_large_matrices_survive_extremes(name, dtype):
    transform = transform_for({"dim": DIM, **STARTS[name]})
    scales = torch.tensor([3, 10, 100, 1e4, 1e8, 1e30])[:, None]
    x = (scales * torch.randn(6, transform.codomain.num_free)).to(dtype).requires_grad_()
    factor = transform(x)
    total = factor.sum() + transform.log_abs_det_jacobian(x, factor).sum()
    assert transform.codomain.check(factor).all() and torch.autograd.grad(total, x)[0].isfinite().all()


@pytest.mark.usefixtures("backend")
@pytest.mark.quick_cases("kernels")
def test_a_long_run_of_known_zeros_keeps_the_gradient_finite():
    transform = transform_for({"dim": 150, "fixed": bc.patterns.banded(150, 3)})
    x = (torch.logspace(1, 3, 30)[:, None] * torch.randn(30, transform.codomain.num_free)).requires_grad_()
    factor = transform(x)
    assert torch.autograd.grad(factor.sum() + transform.log_abs_det_jacobian(x, factor).sum(), x)[0].isfinite().all()
