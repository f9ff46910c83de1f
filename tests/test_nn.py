"""Covariance heads and the parametrization, under torch's tools for networks."""

import copy
import io
import socket

import pytest
import torch
from structures import MIXED, effort
from torch.distributions import MultivariateNormal, transform_to
from torch.nn.utils import parametrize
from torch.testing import assert_close

import torch_boundcorr as bc

CONSTRAINT = bc.bounded_corr_cholesky(**MIXED)
each_method = pytest.mark.parametrize("method", ["radial", "entropic", "guarded"])


@pytest.fixture(autouse=True)
def float32(seeded_float64):
    torch.set_default_dtype(torch.float32)


def trained_head(constraint=CONSTRAINT, **options):
    head = bc.nn.CovarianceHead(6, constraint, **options)
    torch.nn.init.normal_(head.linear.weight, std=0.3)
    return head


def is_valid(scale_tril):
    rows = scale_tril.double()
    return CONSTRAINT.check((rows / rows.norm(dim=-1, keepdim=True)).to(scale_tril.dtype)).all()


def gradients(head, output):
    return torch.autograd.grad(output.sin().sum(), list(head.parameters()))


@each_method
@pytest.mark.parametrize("kind", [bc.nn.CovarianceHead, bc.nn.CorrelationHead])
def test_a_head_starts_near_the_centre(kind, method):
    centre = transform_to(CONSTRAINT)(torch.zeros(4))
    assert_close(kind(6, CONSTRAINT, method=method)(torch.randn(2, 3, 6)), centre.expand(2, 3, 4, 4), rtol=0, atol=0.04)


@each_method
def test_a_head_learns_a_covariance_that_depends_on_its_features(method):
    truth = torch.tensor([0.5, 2.0]).view(2, 1, 1) * transform_to(CONSTRAINT)(torch.tensor([[-1.0] * 4, [1.0] * 4]))
    rows = MultivariateNormal(torch.zeros(4), scale_tril=truth).sample((2000,))
    head = bc.nn.CovarianceHead(2, CONSTRAINT, method=method)
    optimiser = torch.optim.Adam(head.parameters(), 0.05)
    for _ in range(150):
        optimiser.zero_grad()
        scale_tril = head(torch.eye(2))
        assert is_valid(scale_tril)
        (-MultivariateNormal(torch.zeros(4), scale_tril=scale_tril).log_prob(rows).mean()).backward()
        optimiser.step()
    assert_close(scale_tril / truth[:, :1, :1], truth / truth[:, :1, :1], rtol=0, atol=4 / 2000**0.5)


@pytest.mark.usefixtures("backend")
@each_method
@pytest.mark.parametrize("size", [1e3, 1e15, 1e30, 3e38])
def test_huge_features_give_a_valid_factor(size, method):
    head = trained_head(method=method)
    scale_tril = head(size * (2 * torch.rand(20, 6) - 1))
    assert is_valid(scale_tril) and MultivariateNormal(torch.zeros(4), scale_tril=scale_tril).variance.isfinite().all()
    assert all(gradient.isfinite().all() for gradient in gradients(head, scale_tril))


def test_moving_and_copying():
    head, features = trained_head(), torch.randn(5, 6)
    assert torch.equal(copy.deepcopy(head)(features), head(features))
    assert_close(copy.deepcopy(head).to(torch.float64)(features.double()), head(features).double(), rtol=0, atol=1e-6)
    narrow = copy.deepcopy(head).to(torch.bfloat16)
    assert is_valid(narrow(features.bfloat16())) and is_valid(narrow.double()(features.double()))
    moved = head.to("meta")(features.to("meta"))
    assert moved.is_meta and moved.shape == (5, 4, 4)


def test_compile_as_one_graph():
    head, features = trained_head(), torch.randn(5, 6)
    compiled = torch.compile(head, fullgraph=True, backend=effort("aot_eager", "inductor"))
    for batch in (features, 0 * features, 5 * features):
        assert_close(compiled(batch), head(batch))
        assert_close(gradients(head, compiled(batch)), gradients(head, head(batch)), rtol=1e-4, atol=1e-4)


def test_compile_goes_round_the_entropic_solver():
    head, features = trained_head(method="entropic"), torch.randn(5, 6)
    assert_close(torch.compile(head, backend="aot_eager")(features), head(features))


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.quick_cases("False")
def test_export(strict):
    head = trained_head()
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(head, (torch.zeros(5, 6),), dynamic_shapes=shapes, strict=strict)
    features = 3 * torch.randn(9, 6)
    assert_close(program.module()(features), head(features))


def test_gradients_for_each_example():
    head, features = trained_head(), torch.randn(5, 6)

    def loss(parameters, row):
        return torch.func.functional_call(head, parameters, row).sin().sum()

    mapped = torch.func.vmap(torch.func.grad(loss), (None, 0))(dict(head.named_parameters()), features)
    looped = [torch.stack(parts) for parts in zip(*(gradients(head, head(row)) for row in features), strict=True)]
    assert_close(list(mapped.values()), looped)


@pytest.mark.usefixtures("backend")
def test_autocast():
    head, features = trained_head(), torch.randn(5, 6)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        scale_tril = head(features)
    assert scale_tril.dtype == torch.float32 and is_valid(scale_tril)
    assert_close(scale_tril, head(features), rtol=0, atol=0.03)
    assert all(gradient.isfinite().all() for gradient in gradients(head, scale_tril))


def train_in_parallel(rank, folder, head, features):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    wrapped = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(head))
    wrapped(features[rank]).sin().sum().backward()
    torch.save([parameter.grad for parameter in wrapped.parameters()], folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.long
def test_distributed_data_parallel(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # the loopback interface
    head, features = trained_head(), torch.randn(2, 5, 6)
    torch.multiprocessing.spawn(train_in_parallel, (tmp_path, head, features), nprocs=2)
    expected = [gradient / 2 for gradient in gradients(head, head(features))]
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@each_method
def test_cuda(method):
    head, features = trained_head(method=method), torch.randn(5, 6)
    assert_close(head(features), head.cuda()(features.cuda()).cpu())


def saved(module):
    buffer = io.BytesIO()
    torch.save(module.state_dict(), buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    ("constraint", "method", "message"),
    [
        (bc.bounded_corr_cholesky(**MIXED | {"lower": 0.0}), "radial", "another structure"),
        (bc.bounded_corr_cholesky(5), "radial", "another structure"),
        (bc.bounded_corr_cholesky(**MIXED, names=list("badc")), "radial", "another structure"),
        (CONSTRAINT, "entropic", "another map"),
    ],
)
def test_a_foreign_state_dict_is_refused_and_changes_nothing(constraint, method, message):
    state = saved(trained_head(bc.bounded_corr_cholesky(**MIXED, names=list("abcd"))))
    head = trained_head(constraint, method=method)
    before = saved(head)
    with pytest.raises(ValueError, match=message):
        head.load_state_dict(state, strict=False)
    assert_close(saved(head), before)


@each_method
def test_parametrization(method):
    module, target = torch.nn.Module(), transform_to(CONSTRAINT)(torch.ones(4))
    start = transform_to(CONSTRAINT)(-torch.ones(4))
    module.factor = torch.nn.Parameter(start.clone())
    parametrize.register_parametrization(module, "factor", bc.nn.CorrCholeskyParametrization(CONSTRAINT, method=method))
    assert_close(module.factor, start)
    optimiser = torch.optim.Adam(module.parameters(), 0.1)
    for _ in range(200):
        optimiser.zero_grad()
        (module.factor - target).square().sum().backward()
        optimiser.step()
        assert CONSTRAINT.check(module.factor)
    assert_close(module.factor, target, rtol=0, atol=1e-3)

    state = saved(module)
    module.factor = start
    with pytest.raises(ValueError, match=r"correlation \(3, 0\) is 0"):
        module.factor = torch.eye(4)
    assert_close(module.factor, start)
    module.load_state_dict(state)
    assert_close(module.factor, target, rtol=0, atol=1e-3)


def test_an_average_of_checkpoints_loads_or_says_why_not():
    heads = [bc.nn.CovarianceHead(4, bc.bounded_corr_cholesky(3, lower=0.0)) for _ in range(3)]
    states = [head.state_dict() for head in heads]
    as_floats = {name: sum(state[name] / 3 for state in states) for name in states[0]}
    heads[0].load_state_dict(as_floats)
    assert torch.equal(heads[0].linear.weight, as_floats["linear.weight"])
    with pytest.raises(ValueError, match="'_extra_state' cannot be read.*copy that entry"):
        heads[0].load_state_dict({name: sum(state[name] for state in states) / 3 for name in states[0]})
