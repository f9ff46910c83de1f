"""What every map promises, on one table of structures, with the kernels on and off."""

import copy
import os
import pickle

import pytest
import torch
from structures import MAPS, MIXED, STRUCTURES, correlations, effort
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import biject_to, transform_to
from torch.testing import assert_close

import torch_boundcorr as bc

pytestmark = pytest.mark.usefixtures("backend")
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])


@pytest.fixture(params=STRUCTURES.values(), ids=STRUCTURES)
def constraint(request):
    return bc.bounded_corr_cholesky(**request.param)


@pytest.fixture(params=MAPS.values(), ids=MAPS)
def kind(request):
    return request.param


@pytest.fixture
def transform(kind, constraint):
    return kind(constraint)


@pytest.fixture
def mixed(kind):
    return kind(bc.bounded_corr_cholesky(**MIXED))


def inputs(transform, *batch_shape, dtype=torch.float64):
    """Images of ordinary matrices, so that the sequential map meets no dead end."""
    constraint = transform.codomain
    factors = transform_to(constraint)(0.6 * torch.randn(*batch_shape, constraint.num_free))
    return transform.inv(factors).to(dtype)


def both(transform):
    def factor_and_log_det(x):
        y = transform(x)
        return y, transform.log_abs_det_jacobian(x, y)

    return factor_and_log_det


@both_dtypes
@pytest.mark.quick_cases("kernels-*-float32", "plain torch-*-mixed-float64")
def test_outputs_are_members_and_invert(transform, dtype):
    x = inputs(transform, 20, dtype=dtype)
    y = transform(x)
    assert y.dtype == dtype and transform.codomain.check(y).all()
    assert_close(transform.inv(y), x, rtol=0, atol=2e-4 if dtype == torch.float32 else 1e-10)


@both_dtypes
@pytest.mark.quick_cases("kernels-*-float64", "plain torch-*-mixed-*")
def test_log_det_matches_the_autograd_jacobian(transform, dtype):
    x, pairs = inputs(transform, dtype=dtype), transform.codomain.free_pairs
    positions = [i * (i - 1) // 2 + j for i, j in pairs]
    y, log_det = both(transform)(x)
    expected = -sum(y[j, j].log() for i in range(len(y)) for j in range(i)) + torch.zeros((), dtype=dtype)
    if pairs:
        jacobian = torch.autograd.functional.jacobian(lambda x: correlations(transform(x))[positions], x)
        expected += jacobian.slogdet().logabsdet
    tolerance = {"rtol": 0, "atol": 2e-5 if dtype == torch.float32 else 1e-10}
    assert_close(log_det, expected, **tolerance)
    assert_close(transform.log_abs_det_jacobian(x.clone(), y.clone()), expected, **tolerance)
    assert_close(transform.inv.log_abs_det_jacobian(y, x), -expected, **tolerance)


@pytest.mark.quick_cases("*-positive", "*-nothing free", "*-mixed")
def test_first_and_second_derivatives(transform):
    x = inputs(transform).requires_grad_()
    if not x.numel():
        assert torch.autograd.grad(sum(output.sum() for output in both(transform)(x)), x)[0].shape == (0,)
        return
    check = {"atol": 1e-7, "rtol": 1e-6, "fast_mode": effort(True, False)}
    assert gradcheck(both(transform), x, **check)
    # The round trip is the identity, which pins the inverse's derivatives along the set.
    assert gradcheck(lambda x: transform.inv(transform(x)), x, **check)
    if os.environ["TORCH_BOUNDCORR_KERNELS"] == "0" and effort(True, False):
        return  # second derivatives take the plain path whether the kernels are on or off
    assert gradgradcheck(both(transform), x, **check)
    hessian = torch.autograd.functional.hessian(lambda x: transform.inv(transform(x)).square().sum(), x)
    assert_close(hessian, 2 * torch.eye(len(x)), rtol=0, atol=1e-8)


@pytest.mark.quick_cases("*-unrestricted", "*-toeplitz", "*-mixed")
def test_float32_gradients_match_float64(transform):
    def gradient(x):
        y, log_det = both(transform)(x.requires_grad_())
        return torch.autograd.grad(y.sum() + log_det, x)[0]

    x = inputs(transform, dtype=torch.float32)
    assert_close(gradient(x.clone()), gradient(x.double()).float(), rtol=1e-4, atol=1e-5)


@both_dtypes
@pytest.mark.parametrize("batch_shape", [(0,), (1,), (3, 1, 2)], ids=str)
@pytest.mark.quick_cases("*-nothing free-*-float64", "*-mixed-*")
def test_batches_act_element_by_element(transform, batch_shape, dtype):
    x = inputs(transform, *batch_shape, dtype=dtype).requires_grad_()
    y, log_det = both(transform)(x)
    assert y.shape == transform.forward_shape(x.shape) and x.shape == transform.inverse_shape(y.shape)
    assert log_det.shape == batch_shape and transform.inv(y).shape == x.shape
    assert torch.autograd.grad(y.sum() + log_det.sum(), x)[0].shape == x.shape
    for one, factor, value in zip(x.flatten(0, -2), y.flatten(0, -3), log_det.flatten(), strict=True):
        assert_close(both(transform)(one), (factor, value))


@pytest.mark.quick_cases("kernels-*-dim 1", "kernels-*-positive", "kernels-*-mixed")
def test_a_transform_is_a_value(transform):
    x = inputs(transform)
    cached = transform.with_cache()
    y = cached(x.requires_grad_())
    assert cached == transform and hash(cached) == hash(transform) and cached.inv(y) is x and cached(x) is y
    assert transform.with_cache(0) is transform and transform.inv.inv is transform
    for restored in (
        pickle.loads(pickle.dumps(cached)),
        copy.deepcopy(cached),
        pickle.loads(pickle.dumps(cached.inv)).inv,
    ):
        assert restored == transform and torch.equal(restored(x), y)
    assert transform != type(transform)(bc.bounded_corr_cholesky(7))


def test_nan_spoils_its_own_element_only(mixed):
    x = inputs(mixed, 3)
    expected = both(mixed)(x)
    x[1, 2] = torch.nan
    y, log_det = both(mixed)(x.requires_grad_())
    assert y[1].isnan().all() and log_det[1].isnan() and mixed.inv(y)[1].isnan().all()
    assert_close((y[::2], log_det[::2]), (expected[0][::2], expected[1][::2]))
    assert torch.autograd.grad(y.sum() + log_det.sum(), x)[0][::2].isfinite().all()


@both_dtypes
def test_the_inverse_is_finite_on_the_boundary(kind, dtype):
    transform = kind(bc.bounded_corr_cholesky(3, lower=0.0))
    singular = torch.tensor([[1, 0, 0], [1, 0, 0], [0.6, 0, 0.8]])
    just_outside = torch.tensor([[1, 0, 0], [-1e-12, 1, 0], [0, 0, 1]])
    assert transform.inv(torch.stack([torch.eye(3), singular, just_outside]).to(dtype)).isfinite().all()


def test_the_inverse_does_not_quietly_accept_an_outsider(mixed):
    with pytest.warns(UserWarning, match=r"correlation \(3, 0\) is 0, where it should be fixed at 0.2"):
        assert mixed.inv(torch.eye(4)).isnan().all()


def test_wrong_shapes_are_named(mixed):
    with pytest.raises(ValueError, match=r"expected shape \(..., 4\).* but got \(2, 6\)"):
        mixed(torch.zeros(2, 6))
    with pytest.raises(ValueError, match=r"expected shape \(..., 4, 4\), but got \(5, 5\)"):
        mixed.inv(torch.eye(5))
    with pytest.raises(TypeError, match="expected a constraint from bounded_corr_cholesky"):
        type(mixed)(4)


def test_a_changed_input_gets_no_stale_log_det(mixed):
    x, other = inputs(mixed, 2)
    y = mixed(x)
    x.copy_(other), y.copy_(mixed(other))
    assert_close(mixed.log_abs_det_jacobian(x, y), both(mixed)(other)[1])


@pytest.mark.quick_cases("kernels-*")
def test_function_transforms_agree_with_autograd(mixed):
    def total(x):
        y, log_det = both(mixed)(x)
        return y.sin().sum() + log_det

    x = inputs(mixed, 3)
    gradients = torch.stack([torch.autograd.functional.jacobian(total, one) for one in x])
    assert_close(torch.func.vmap(torch.func.grad(total))(x), gradients)
    assert_close(torch.func.jacfwd(total)(x[0]), gradients[0])
    assert_close(torch.func.hessian(total)(x[0]), torch.autograd.functional.hessian(total, x[0]))
    jacobian = torch.autograd.functional.jacobian
    assert_close(jacobian(both(mixed), x[0], vectorize=True), jacobian(both(mixed), x[0]))


@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
def test_a_trace_holds_far_from_where_it_was_made(mixed):
    traced = torch.jit.trace(both(mixed), torch.zeros(4, requires_grad=True), check_trace=False)
    for x in (*inputs(mixed, 3), torch.full((4,), 4.0), torch.full((4,), -1e3)):
        results = [function(x.requires_grad_()) for function in (traced, both(mixed))]
        assert_close(*results)
        assert_close(*(torch.autograd.grad(y.sum() + log_det, x) for y, log_det in results))


def test_constants_first_made_in_inference_mode_serve_later_gradients(kind):
    with torch.inference_mode():
        transform = kind(bc.bounded_corr_cholesky(3, lower=-0.123, upper=len(kind.__name__) / 40))
        expected = both(transform)(torch.tensor([0.5, 1.0, 0.2]))
    x = torch.tensor([0.5, 1.0, 0.2], requires_grad=True)
    assert_close(both(transform)(x), expected)
    assert gradcheck(both(transform), x)


def test_constants_follow_the_input_to_the_meta_device(mixed):
    x = torch.empty(2, 4, device="meta", dtype=torch.float32, requires_grad=True)
    y, log_det = both(mixed)(x)
    results = y, log_det, mixed.inv(y), torch.autograd.grad(y.sum() + log_det.sum(), x)[0]
    assert [(r.shape, r.is_meta, r.dtype) for r in results] == [
        (shape, True, torch.float32) for shape in ((2, 4, 4), (2,), (2, 4), (2, 4))
    ]
    assert mixed.codomain.check(y).is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_agrees_with_the_cpu(mixed):
    def results(x):
        y, log_det = both(mixed)(x.requires_grad_())
        return y, log_det, mixed.inv(y), torch.autograd.grad(y.sum() + log_det.sum(), x)[0]

    x = inputs(mixed, 5)
    assert_close(results(x.cuda()), results(x), check_device=False)


@pytest.mark.parametrize("registry", [biject_to, transform_to], ids=["biject_to", "transform_to"])
@pytest.mark.quick_cases("kernels-*-biject_to", "*-mixed-transform_to")
def test_maps_onto_matrices(registry, constraint):
    matrices = bc.bounded_corr_matrix(**constraint.__getstate__()["structure"])
    transform, x = registry(matrices), 0.5 * torch.randn(constraint.num_free)
    matrix, log_det = both(transform)(x)
    factor = registry(constraint)(x)
    assert_close(matrix, factor @ factor.T)
    assert matrices.check(matrix) and not matrices.check(factor + 0.1)
    assert_close(transform.inv(matrix), x)
    assert_close(transform.log_abs_det_jacobian(x.clone(), matrix.clone()), log_det)
    assert torch.equal(pickle.loads(pickle.dumps(transform.with_cache()))(x), matrix)
    if constraint.num_free:
        jacobian = torch.autograd.functional.jacobian(lambda x: bc.free_correlations(transform(x), matrices), x)
        assert_close(log_det, jacobian.slogdet().logabsdet)
        assert gradcheck(both(transform), x.requires_grad_())
    extreme = transform(1e4 * torch.randn(20, constraint.num_free, dtype=torch.float32))
    assert matrices.check(extreme).all() and torch.linalg.cholesky(extreme).isfinite().all()
