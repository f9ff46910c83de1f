"""Whatever records torch's operations gets a result that follows its input, or an error."""

import io

import pytest
import torch
from structures import MAPS, MIXED, needs_recent_compiler, run_python
from torch.distributions import biject_to, transform_to
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torch_boundcorr as bc

CONSTRAINT = bc.bounded_corr_cholesky(**MIXED)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
each_head = pytest.mark.parametrize("method", ["radial", "entropic", "guarded"])
each_map = pytest.mark.parametrize("name", MAPS)


def head_with(method):
    head = bc.nn.CovarianceHead(6, CONSTRAINT, method=method)
    torch.nn.init.normal_(head.linear.weight, std=0.3)
    return head


def total(transform):
    def function(x):
        y = transform(x)
        return y.sin().sum() + transform.log_abs_det_jacobian(x, y)

    return function


@each_map
@pytest.mark.parametrize("pre_dispatch", [False, True])
@pytest.mark.quick_cases("False-sequential", "True-radial", "False-entropic")
def test_make_fx(name, pre_dispatch):
    function, x = total(MAPS[name](CONSTRAINT)), torch.tensor([0.3, -0.2, 0.1, 0.4])
    if name == "entropic":  # its solver loops on the data
        with pytest.raises(RuntimeError, match="cannot record the entropic map"):
            make_fx(function, pre_dispatch=pre_dispatch)(torch.zeros(4))
    else:
        assert_close(make_fx(function, pre_dispatch=pre_dispatch)(torch.zeros(4))(x), function(x))


def test_make_fx_does_not_freeze_a_draw():
    prior = bc.BoundedLKJCholesky(**MIXED)
    with pytest.raises(RuntimeError, match="cannot be recorded"):
        make_fx(lambda x: x + prior.sample())(torch.zeros(()))


@pytest.mark.usefixtures("backend")
@each_head
@pytest.mark.parametrize("traced_first", [False, True])
def test_onnx_export_is_refused(method, traced_first):
    head, features = head_with(method), torch.randn(2, 6)
    module = torch.jit.trace(head, features, check_trace=False) if traced_first else head
    with pytest.raises(RuntimeError, match="ONNX"):
        torch.onnx.export(module, (features,), io.BytesIO(), dynamo=False)


@pytest.mark.usefixtures("backend")
@each_map
def test_a_trace_made_without_grad_gives_gradients(name):
    function, x = total(MAPS[name](CONSTRAINT)), torch.tensor([0.3, -0.2, 0.1, 0.4], requires_grad=True)
    with torch.no_grad():
        traced = torch.jit.trace(function, torch.zeros(4), check_trace=False)
    assert_close(torch.autograd.grad(traced(x), x), torch.autograd.grad(function(x), x))


@pytest.mark.usefixtures("backend")
@each_map
def test_checkpoints_and_other_dispatch_modes_change_nothing(name):
    function, x = total(MAPS[name](CONSTRAINT)), torch.tensor([0.3, -0.2, 0.1, 0.4], requires_grad=True)
    expected = torch.autograd.grad(function(x), x)
    assert_close(torch.autograd.grad(checkpoint(function, x, use_reentrant=False), x), expected)
    with FlopCounterMode(display=False):
        assert_close(torch.autograd.grad(function(x), x), expected)


@pytest.mark.parametrize("registry", [transform_to, biject_to], ids=["transform_to", "biject_to"])
@needs_recent_compiler
@pytest.mark.long
def test_building_a_constraint_inside_compile(registry):
    def function(x, lower):
        prior = bc.BoundedLKJCholesky(3, 2.0, lower, upper=0.917)
        return prior.log_prob(registry(prior.support)(x))

    compiled, x = torch.compile(function, backend="eager"), torch.randn(3)
    for lower in (0.0123, torch.tensor(0.1), torch.tensor(0.2)):
        assert_close(compiled(x, lower), function(x, lower))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_building_a_constraint_inside_func_grad(dtype):
    outside = torch.tensor(0.93, dtype=dtype)

    def function(x):
        return total(biject_to(bc.bounded_corr_cholesky(3, torch.full((3,), 0.07, dtype=dtype), outside)))(x)

    x = torch.randn(3, requires_grad=True)
    assert_close(torch.func.grad(function)(x), torch.autograd.grad(function(x), x)[0])


@pytest.mark.parametrize("derivative", [torch.func.grad, torch.func.jacfwd])
def test_a_bound_cannot_be_differentiated(derivative):
    with pytest.raises(ValueError, match="the structure is data"):
        derivative(lambda lower: biject_to(bc.bounded_corr_cholesky(3, lower))(torch.ones(3)).sum())(torch.tensor(0.1))


def test_plain_torch_serves_if_a_private_name_has_gone():
    code = """
        import sys, torch
        del torch._C._functorch.is_legacy_batchedtensor
        import torch_boundcorr as bc
        transform = torch.distributions.biject_to(bc.bounded_corr_cholesky(3, lower=0.0))
        x = torch.ones(3, dtype=torch.float64, requires_grad=True)
        print(*torch.autograd.grad(transform.log_abs_det_jacobian(x, transform(x)), x)[0].tolist())
        assert "numba" not in sys.modules
    """
    transform, x = biject_to(bc.bounded_corr_cholesky(3, lower=0.0)), torch.ones(3, requires_grad=True)
    expected = torch.autograd.grad(transform.log_abs_det_jacobian(x, transform(x)), x)[0]
    assert_close(torch.tensor(list(map(float, run_python(code).stdout.split()))), expected)
