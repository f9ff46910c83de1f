"""`MultivariateHead`: its law against SciPy's, its start, and torch's tools for networks."""

import copy
import pickle
import socket

import numpy as np
import pandas as pd
import pyro
import pytest
import scipy.stats
import torch
from structures import MIXED, effort
from test_nn import saved
from torch.testing import assert_close

import torch_boundcorr as bc

CONSTRAINT = bc.bounded_corr_cholesky(**MIXED)
MATRICES = bc.bounded_corr_matrix(**MIXED)
each_kind = pytest.mark.parametrize(
    "kind",
    [{}, {"components": 1}, {"tails": "student"}, {"components": 1, "tails": "student"}],
    ids=["normal", "shared", "student", "shared student"],
)


def trained_head(constraint=CONSTRAINT, **kind):
    head = bc.nn.MultivariateHead(6, constraint, **kind)
    for parameter in head.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    return head


def every_pattern_of_gaps():
    is_missing = (torch.arange(16)[:, None] >> torch.arange(4)) % 2 == 1
    return torch.randn(16, 4).masked_fill(is_missing, torch.nan)


def loss_of(head, features, targets):
    return -head(features).log_prob(targets).sum()


def gradients(head, loss):
    return torch.autograd.grad(loss, list(head.parameters()))


@pytest.mark.usefixtures("backend")
@each_kind
def test_log_prob_is_scipys_marginal_density_for_every_pattern_of_gaps(kind):
    targets, law = every_pattern_of_gaps(), trained_head(**kind)(torch.randn(16, 6))
    shapes = (law.scale_tril @ law.scale_tril.mT).detach().numpy()
    expected = np.zeros(16)
    for row, (values, mean, shape) in enumerate(zip(targets.numpy(), law.mean.detach().numpy(), shapes, strict=True)):
        seen = ~np.isnan(values)
        if seen.any() and law.df is None:
            expected[row] = scipy.stats.multivariate_normal(mean[seen], shape[seen][:, seen]).logpdf(values[seen])
        elif seen.any():
            expected[row] = scipy.stats.multivariate_t(mean[seen], shape[seen][:, seen], law.df.item()).logpdf(
                values[seen]
            )
    assert_close(law.log_prob(targets).detach().numpy(), expected, rtol=0, atol=1e-11)
    assert law.log_prob(targets)[-1] == 0


@pytest.mark.usefixtures("backend")
@each_kind
def test_gradients_agree_with_finite_differences(kind):
    head = trained_head(**{"components": 3} | kind)
    features, targets, names = torch.randn(16, 6), every_pattern_of_gaps(), list(dict(head.named_parameters()))

    def log_prob(*values):
        return torch.func.functional_call(head, dict(zip(names, values, strict=True)), features).log_prob(targets)

    assert torch.autograd.gradcheck(log_prob, tuple(head.parameters()), fast_mode=True)
    assert torch.autograd.gradgradcheck(log_prob, tuple(head.parameters()), fast_mode=True)


@each_kind
def test_draws_have_the_stated_moments(kind):
    head, count = trained_head(**kind), 40_000
    if head.degrees is not None:
        head.degrees.data.fill_(0.1)  # about 12 degrees of freedom, so that a variance has an error below 2/√count
    law = head(torch.randn(6))
    scores = (law.rsample((count,)) - law.mean) / law.stddev
    assert scores.requires_grad and scores.mean(0).abs().max() < 4 / count**0.5
    assert_close(scores.T.cov(), law.correlation, rtol=0, atol=8 / count**0.5)
    assert_close(law.covariance_matrix, law.stddev[:, None] * law.stddev * law.correlation)


@each_kind
@pytest.mark.parametrize("has_gaps", [False, True])
def test_log_prob_broadcasts(kind, has_gaps):
    head, features, targets = trained_head(**kind), torch.randn(3, 1, 6), torch.randn(2, 1, 5, 4)
    targets[0, 0, 0, 1] = torch.nan if has_gaps else 0.0
    expected = head(features.expand(2, 3, 5, 6)).log_prob(targets.expand(2, 3, 5, 4))
    assert_close(head(features).log_prob(targets), expected)
    assert head(features).expand((2, 3, 5)).sample((7,)).shape == (7, 2, 3, 5, 4)
    assert head(torch.zeros(0, 6)).log_prob(torch.zeros(0, 4)).shape == (0,)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 4\), but have \(3, 1\)"):
        head(features).log_prob(torch.zeros(3, 1))


@pytest.mark.usefixtures("fresh_pyro")
def test_the_law_serves_at_a_pyro_site_with_gaps():
    head, features, targets = trained_head(), torch.randn(16, 6), every_pattern_of_gaps()

    def model():
        with pyro.plate("rows", 16):
            pyro.sample("y", pyro.module("head", head)(features), obs=targets)

    expected = loss_of(head, features, targets).item()
    svi = pyro.infer.SVI(model, lambda: None, pyro.optim.Adam({"lr": 0.01}), pyro.infer.Trace_ELBO())
    assert svi.step() == pytest.approx(expected) and svi.step() < expected


def test_a_new_head_starts_at_the_centre_with_unit_scales():
    centre = torch.distributions.transform_to(MATRICES)(torch.zeros(4))
    law = bc.nn.MultivariateHead(6, CONSTRAINT)(torch.randn(6))
    assert_close(law.covariance_matrix, centre, rtol=0, atol=0.04)
    assert law.mean.abs().max() < 0.04


@each_kind
def test_the_start_has_the_targets_moments(kind):
    targets = torch.randn(500, 3) @ torch.tensor([[100.0, 300.0, 0.002], [0.0, 400.0, 0.001], [0.0, 0.0, 0.003]]) + 7
    targets[::5, 1] = torch.nan
    frame = pd.DataFrame(targets.numpy(), columns=list("abc"))
    head = bc.nn.MultivariateHead(6, bc.bounded_corr_cholesky(3, lower=0.0, names=list("abc")), **kind)
    law = head.start_from(frame[list("cab")])(torch.zeros(6))
    assert_close(law.mean, torch.tensor(frame.mean().to_numpy()))
    assert_close(law.stddev, torch.tensor(frame.std().to_numpy()), rtol=1e-5, atol=0)
    assert_close(law.correlation, torch.tensor(frame.corr().to_numpy()), rtol=0, atol=0.03)


def test_a_start_from_very_sparse_targets_solves_no_completion(monkeypatch):
    targets = torch.randn(3000, 200).masked_fill(torch.rand(3000, 200) < 0.99, torch.nan)
    monkeypatch.setattr("torch_boundcorr.convex.repair.solve", None)
    law = bc.nn.MultivariateHead(2, bc.bounded_corr_cholesky(200)).start_from(targets)(torch.zeros(2))
    assert_close(law.mean, targets.nanmean(0))
    is_seen = (~targets.isnan()).double()
    assert law.correlation[is_seen.T @ is_seen < 3].abs().mean() < 0.02


@each_kind
def test_training_does_not_depend_on_the_targets_units_or_origin(kind):
    features, targets = torch.randn(64, 6), torch.cat([every_pattern_of_gaps() for _ in range(4)])
    units, origin = torch.tensor([1e-3, 1.0, 100.0, 500.0]), torch.tensor([5.0, -2.0, 0.0, 1e4])

    def trained(rows):
        torch.manual_seed(1)
        head = bc.nn.MultivariateHead(6, CONSTRAINT, **kind).start_from(rows)
        optimiser = torch.optim.Adam(head.parameters(), 0.01)
        for _ in range(10):
            optimiser.zero_grad()
            loss_of(head, features, rows).backward()
            optimiser.step()
        return head(features)

    plain, moved = trained(targets), trained(origin + units * targets)
    assert_close((moved.mean - origin) / units, plain.mean, rtol=0, atol=1e-5)
    assert_close(moved.covariance_matrix / units / units[:, None], plain.covariance_matrix, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (torch.eye(4).index_fill(1, torch.tensor(2), 5.0), "column 2 of targets is constant at 5"),
        (torch.eye(4)[:2], "at least 3 rows.*column 0 has 2"),
        (torch.eye(5), r"shape \(rows, 4\), but has \(5, 5\)"),
        (torch.ones(4), r"shape \(rows, 4\), but has \(4,\)"),
        (1 / torch.eye(4), "column 0 has inf"),
    ],
)
def test_a_bad_start_is_refused_and_changes_nothing(targets, message):
    head = trained_head()
    before = saved(head)
    with pytest.raises(ValueError, match=message):
        head.start_from(targets)
    assert_close(saved(head), before)


@pytest.mark.parametrize(("kind", "message"), [({"components": 0}, "components.*0"), ({"tails": "t"}, "tails.*'t'")])
def test_bad_arguments_are_refused(kind, message):
    with pytest.raises(ValueError, match=message):
        bc.nn.MultivariateHead(6, CONSTRAINT, **kind)


@pytest.mark.parametrize(("origin", "unit"), [(1e9, 1.0), (0.0, 1e18)])
def test_targets_that_float32_cannot_resolve_are_said(origin, unit):
    head = bc.nn.MultivariateHead(6, CONSTRAINT).float()
    with pytest.warns(bc.DataWarning, match="cannot resolve column .* Standardise"):
        head.start_from(origin + unit * torch.randn(20, 4))


def test_a_head_learns_correlations_that_depend_on_its_features():
    truth = torch.distributions.transform_to(CONSTRAINT)(torch.tensor([[-1.0] * 4, [1.0] * 4]))
    rows = torch.distributions.MultivariateNormal(torch.zeros(4), scale_tril=truth).sample((2000,))
    head = bc.nn.MultivariateHead(2, CONSTRAINT).start_from(rows)
    optimiser = torch.optim.Adam(head.parameters(), 0.01)
    for _ in range(150):
        optimiser.zero_grad()
        loss_of(head, torch.eye(2), rows).backward()
        optimiser.step()
    assert_close(head(torch.eye(2)).correlation, truth @ truth.mT, rtol=0, atol=4 / 2000**0.5)


@pytest.mark.usefixtures("backend")
@each_kind
@pytest.mark.parametrize("size", [1.0, 1e3, 1e15, 3e38])
def test_any_finite_features_and_weights_give_an_allowed_matrix_in_float32(kind, size):
    torch.set_default_dtype(torch.float32)
    head = trained_head(**kind)
    for parameter in head.parameters():
        parameter.data = size * (2 * torch.rand_like(parameter) - 1)
    law = head(size * (2 * torch.rand(20, 6) - 1))
    assert MATRICES.check(law.correlation).all() and not torch.linalg.cholesky_ex(law.correlation).info.any()
    assert torch.distributions.MultivariateNormal(law.mean, scale_tril=law.scale_tril).variance.isfinite().all()


def test_a_structure_with_nothing_free():
    head = trained_head(bc.bounded_corr_cholesky(2, fixed={(1, 0): 0.5})).start_from(torch.randn(9, 2))
    assert_close(head(torch.randn(6)).correlation, torch.tensor([[1.0, 0.5], [0.5, 1.0]]))


@each_kind
def test_saving_moving_and_copying(kind):
    head, features, targets = trained_head(**kind).start_from(torch.randn(9, 4)), torch.randn(5, 6), torch.randn(5, 4)
    expected, loaded = head(features).log_prob(targets), trained_head(**kind)
    loaded.load_state_dict(saved(head))
    for twin in (loaded, copy.deepcopy(head), pickle.loads(pickle.dumps(head))):
        assert torch.equal(twin(features).log_prob(targets), expected)
    narrow = copy.deepcopy(head).float()
    assert_close(narrow(features.float()).log_prob(targets.float()), expected.float(), rtol=1e-4, atol=1e-4)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        law = narrow(features.float())
        loss = law.log_prob(targets.float()).sum()
    assert loss.dtype == torch.float32 and MATRICES.check(law.correlation).all()
    assert all(gradient.isfinite().all() for gradient in gradients(narrow, loss))
    assert MATRICES.check(narrow.bfloat16()(features.bfloat16()).correlation).all()
    assert head.to("meta")(features.to("meta")).log_prob(targets.to("meta")).shape == (5,)


def test_a_foreign_state_dict_is_refused_and_changes_nothing():
    state, head = saved(trained_head()), trained_head(bc.bounded_corr_cholesky(**MIXED | {"lower": 0.0}))
    before = saved(head)
    with pytest.raises(ValueError, match="another structure"):
        head.load_state_dict(state)
    assert_close(saved(head), before)


@pytest.mark.parametrize("kind", [{"tails": "student"}, {"components": 1}], ids=["student", "shared"])
@pytest.mark.long
def test_compile_as_one_graph(kind):
    head, features, targets = trained_head(**kind), torch.randn(16, 6), every_pattern_of_gaps()
    loss = torch.compile(loss_of, fullgraph=True, backend=effort("aot_eager", "inductor"))(head, features, targets)
    expected = loss_of(head, features, targets)
    assert_close(loss, expected)
    assert_close(gradients(head, loss), gradients(head, expected))


def test_export():
    head, features, targets = trained_head(), torch.randn(16, 6), every_pattern_of_gaps()
    program = torch.export.export(head, (torch.zeros(5, 6),), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_close(program.module()(features).log_prob(targets), head(features).log_prob(targets))


@pytest.mark.parametrize("kind", [{"tails": "student"}, {"components": 1}], ids=["student", "shared"])
@pytest.mark.long
def test_the_module_for_export_runs_in_onnx_runtime(kind, tmp_path):
    import onnxruntime

    torch.set_default_dtype(torch.float32)
    head, features, path = (
        trained_head(**kind).start_from(5 * torch.randn(9, 4)),
        torch.randn(7, 6),
        tmp_path / "head.onnx",
    )
    torch.onnx.export(head.for_export(), (torch.zeros(3, 6),), path, input_names=["x"], dynamic_shapes=({0: "batch"},))
    mean, covariance = onnxruntime.InferenceSession(path).run(None, {"x": features.numpy()})
    assert_close(torch.from_numpy(mean), head(features).mean)
    assert_close(torch.from_numpy(covariance), head(features).covariance_matrix, rtol=1e-4, atol=1e-4)


def train_in_parallel(rank, folder, head, features, targets):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    wrapped = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(head), find_unused_parameters=True)
    loss_of(wrapped, features[rank], targets[rank]).backward()
    torch.save([parameter.grad for parameter in wrapped.parameters()], folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.long
def test_distributed_data_parallel(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # the loopback interface
    head, features, targets = trained_head(), torch.randn(2, 8, 6), every_pattern_of_gaps().view(2, 8, 4)
    torch.multiprocessing.spawn(train_in_parallel, (tmp_path, head, features, targets), nprocs=2)
    expected = [gradient / 2 for gradient in gradients(head, loss_of(head, features, targets))]
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)


def test_free_correlations_reads_a_scale_tril_and_a_covariance():
    law = trained_head().start_from(30 * torch.randn(9, 4))(torch.randn(5, 6))
    rows, columns = zip(*CONSTRAINT.free_pairs, strict=True)
    expected = law.correlation[:, rows, columns]
    assert_close(bc.free_correlations(law.scale_tril, CONSTRAINT), expected)
    assert_close(bc.free_correlations(law.covariance_matrix, MATRICES), expected)
    with pytest.raises(ValueError, match="not lower triangular"):
        bc.free_correlations(law.covariance_matrix, CONSTRAINT)
