"""The compiled log density is the plain one, and that of a Pyro model of the rows themselves."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from answers import simulated
from numpy.testing import assert_allclose
from structures import MIXED, STRUCTURES, effort, random_structure

import torch_boundcorr as bc
from torch_boundcorr.engine.sampler.metrics import AxisMetric
from torch_boundcorr.inference.data.reading import Request, read_data
from torch_boundcorr.inference.model import Model
from torch_boundcorr.inference.whitening import Whitening
from torch_boundcorr.ordinal.answers import ghk

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = ["complete", "gaps", "mixed", "gaps, controls", "mixed, controls", "gaps, controls, within"]


def rows_of(kind, dim):
    rng, count = np.random.default_rng(1), 300 if "mixed" in kind else 60
    rows = simulated(count, dim).to_numpy().copy()
    if kind != "complete":
        rows[rng.random(rows.shape) < 0.15] = np.nan
    if "mixed" in kind:
        rows[:, 0], rows[:, -1] = rows[:, 0].round(), np.sign(rows[:, -1])
    others = {
        "age": rng.normal(size=count),
        "site": rng.choice(list("xyz"), count),
        "who": rng.integers(20, size=count),
    }
    return pd.DataFrame(rows).add_prefix("v").assign(**others).dropna(thresh=4)


def model_of(kind, arguments, method, concentration=None, **options):
    request = Request(
        names=[f"v{j}" for j in range(arguments["dim"])],
        ordinal=["v0"] if "mixed" in kind else None,
        controls=["age", "site"] if "controls" in kind else None,
        within="who" if "within" in kind else None,
    )
    data = read_data(rows_of(kind, arguments["dim"]), request)
    return Model(data, bc.bounded_corr_matrix(**arguments)._structure, concentration, method, **options)


def assert_twins(model, size=0.3, latent_size=1.0, tolerance=1e-9):
    rng, start = np.random.default_rng(2), model.start()
    axes = np.zeros((4, len(start)), np.float32)
    axes[:2] = np.linalg.qr(rng.normal(size=(len(start), 2)))[0].T
    by_axes = Whitening(start, AxisMetric(rng.uniform(0.5, 1, len(start)), axes, np.array([-0.5, 0.3, 0, 0])))
    u = np.append(size * rng.normal(size=len(start)), latent_size * rng.normal(size=model.sizes.latents))
    for whitening in (by_axes, model.whitening_about(start)):
        value, slope = model.density(whitening)(u)
        expected_value, expected_slope = model.plain_density(whitening, u)
        assert np.isfinite(value)
        assert_allclose(value, expected_value, rtol=tolerance)
        assert_allclose(slope, expected_slope, rtol=tolerance, atol=tolerance * abs(slope).max())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["sequential", "guarded", "entropic"])
@pytest.mark.parametrize("concentration", [None, 2.5])
@pytest.mark.parametrize("arguments", [MIXED, STRUCTURES["positive"]], ids=["mixed", "positive"])
@pytest.mark.quick_cases(
    "mixed-None-guarded-*", "positive-2.5-sequential-*", "mixed-2.5-entropic-mixed", "positive-None-entropic-gaps"
)
def test_each_likelihood_map_and_prior(kind, method, concentration, arguments):
    assert_twins(model_of(kind, arguments, method, concentration), size=0.1)


@pytest.mark.parametrize("seed", range(effort(6, 40)))
@pytest.mark.parametrize("method", ["guarded", "entropic"])
def test_random_structures(seed, method):
    arguments = random_structure(seed, 7)[0]
    method = method if bc.bounded_corr_matrix(**arguments).num_free else "sequential"
    assert_twins(model_of(KINDS[seed % 6], arguments, method), tolerance=1e-7)


@pytest.mark.parametrize(("count", "gaps"), [(60, 0), (60, 10), (9, 0)], ids=["complete", "gaps", "few rows"])
@pytest.mark.parametrize(("dim", "method", "lower"), [(13, "sequential", -1.0), (18, "guarded", 0.0)])
def test_matrices_of_several_tiles(dim, method, lower, count, gaps):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(count, dim)) + rng.normal(size=(count, 1))
    rows[range(gaps), range(gaps)] = np.nan
    structure = bc.bounded_corr_matrix(dim, lower)._structure
    assert_twins(Model(read_data(rows, Request()), structure, None, method), size=0.1)


def test_penalties_on_orders():
    orders = {"orders": ((1, 0, 2, 0), (2, 0, 1, 0), (3, 1, 2, 1)), "stiffness": np.array([30.0, 50.0, 70.0])}
    assert_twins(model_of("complete", {"dim": 4}, "sequential", 1.0, **orders))


def test_far_into_the_tails():
    """Answers that disagree, under correlations of 0.9995, lie some 60 sds out."""
    model = model_of("mixed", {"dim": 3, "lower": 0.999}, "guarded")
    assert model.density(Whitening.about(model.start()))(np.zeros(sum(model.sizes)))[0] < -1e4
    assert_twins(model, latent_size=4.0, tolerance=1e-7)


@pytest.mark.parametrize(("low", "high"), [(-1, 0.5), (8, np.inf), (-np.inf, -50), (200, 200.01), (-np.inf, np.inf)])
def test_a_cell_is_a_truncated_normal(low, high):
    latents, law = torch.linspace(-4, 4, 9)[:, None], scipy.stats.truncnorm(low, high)
    weight, scores = ghk(torch.tensor([low], dtype=float), torch.tensor([high], dtype=float), latents, torch.eye(1))
    assert_allclose(scores, law.ppf(scipy.stats.norm.cdf(latents)), rtol=1e-9, atol=1e-12)
    assert_allclose(weight, scipy.stats.norm.logpdf(scores[0, 0]) - law.logpdf(scores[0, 0]), rtol=1e-9, atol=1e-12)


def unwhitened(model):
    return model.density(Whitening.about(np.zeros(model.size)))


def assert_same_law(model, log_likelihood):
    """At three points, the gradients agree and the densities differ by one constant. The prior is LKJ(1)."""
    differences = []
    for point in 0.3 * torch.randn(3, sum(model.sizes)):
        parts = model.split(point.requires_grad_())
        factor = model.transform(parts.x)
        expected = model.transform.log_abs_det_jacobian(parts.x, factor) + dist.LKJCholesky(4).log_prob(factor)
        expected = expected + log_likelihood(factor, parts)
        value, slope = unwhitened(model)(point.detach().numpy())
        assert_allclose(slope, torch.autograd.grad(expected, point)[0], rtol=1e-7, atol=1e-7)
        differences.append(value - expected.item())
    assert np.ptp(differences) < 1e-7


def raw_parts(kind, model):
    """The rows in the model's units, less each column's own regression; and the controls, made orthonormal."""
    frame = rows_of(kind, 4)
    controls = np.column_stack([np.ones(len(frame)), frame.age, *(frame.site == s for s in frame.site.unique()[:2])])
    basis, triangle = np.linalg.qr(controls.astype(float))
    basis = (basis * np.sign(triangle.diagonal()) * len(frame) ** 0.5)[:, : 4 if "controls" in kind else 1]
    rows = frame.filter(like="v").to_numpy().copy()
    for j in model.data.continuous:
        is_seen = ~np.isnan(rows[:, j])
        rows[:, j] -= basis @ np.linalg.lstsq(basis[is_seen], rows[is_seen, j], rcond=None)[0]
    return torch.tensor(rows / model.data.spread), torch.tensor(basis[:, 1:])


@pytest.mark.parametrize("kind", ["gaps", "gaps, controls"])
def test_missing_cells_are_integrated_out_as_pyro_does(kind):
    model = model_of(kind, {"dim": 4}, "sequential", 1.0)
    rows, controls = raw_parts(kind, model)

    def log_likelihood(factor, parts):
        means = parts.means + controls @ parts.slopes.view(-1, 4)
        law = dist.NanMaskedMultivariateNormal(means, scale_tril=parts.log_scales[:, None].exp() * factor)
        return law.log_prob(rows).sum()

    assert_same_law(model, log_likelihood)


def test_ordinal_columns_with_controls_are_a_probit_regression_in_pyro():
    frame = rows_of("mixed, controls", 4)
    frame[["v1", "v2"]] = np.sign(frame[["v1", "v2"]])
    frame["v0"] = (frame.v0 > 0).astype(float).where(frame.v0.notna())
    data = read_data(frame, Request(names=["v0", "v1", "v2", "v3"], controls=["age"]))
    model = Model(data, bc.bounded_corr_matrix(4)._structure, 1.0, "sequential")
    answers = torch.tensor(frame.filter(like="v").clip(lower=0).to_numpy())
    age = torch.tensor(((frame.age - frame.age.mean()) / frame.age.std(ddof=0)).to_numpy())

    def probit(factor):
        slopes = pyro.sample("slopes", dist.Normal(torch.zeros(4), 2.5).to_event(1))
        cuts = pyro.sample("cuts", dist.Normal(torch.zeros(4), 1.0).to_event(1))  # its share of zeros is uniform
        bc.observe_ordinal("y", answers, factor, cuts[:, None], age[:, None] * slopes)

    def log_likelihood(factor, parts):
        latents = torch.cat([parts.latents.view(3, -1).T, torch.zeros(len(age), 1)], 1)
        values = {"slopes": parts.slopes, "cuts": parts.raw_cutpoints, "y_latent": latents}
        return pyro.poutine.trace(pyro.condition(probit, values)).get_trace(factor).log_prob_sum()

    assert_same_law(model, log_likelihood)


def test_each_clusters_means_are_integrated_out():
    """The reference is the restricted likelihood of all the seen cells as one normal vector."""
    frame = rows_of("gaps", 4)
    model = Model(
        read_data(frame, Request(names=["v0", "v1", "v2", "v3"], within="who")),
        bc.bounded_corr_matrix(4)._structure,
        1.0,
        "sequential",
    )
    cells = (frame.filter(like="v") / model.data.spread).to_numpy()
    rows, columns = np.nonzero(~np.isnan(cells))
    values = torch.tensor(cells[rows, columns])
    levels = torch.tensor(pd.get_dummies(4 * frame.who.to_numpy()[rows] + columns).to_numpy(float))

    def log_likelihood(factor, parts):
        root = parts.log_scales[:, None].exp() * factor
        covariance = (root @ root.T)[columns][:, columns] * torch.tensor(rows[:, None] == rows)
        precision = covariance.inverse()
        information, weighted = levels.T @ precision @ levels, levels.T @ precision @ values
        square = values @ precision @ values - weighted @ torch.linalg.solve(information, weighted)
        return -(covariance.logdet() + information.logdet() + square) / 2

    assert_same_law(model, log_likelihood)


@pytest.mark.parametrize("method", ["sequential", "guarded"])
@pytest.mark.parametrize("kind", ["complete", "gaps, controls"])
def test_whitening_is_a_linear_change_of_the_plain_density_that_makes_it_nearly_standard(kind, method):
    rng = np.random.default_rng(0)
    frame = simulated(3000, 8, 0.6).assign(age=rng.normal(size=3000))
    frame.iloc[: 8 * (kind != "complete"), 0] = np.nan
    data = read_data(frame, Request(controls=["age"]))
    model = Model(data, bc.bounded_corr_matrix(8, lower=0.0 if method == "guarded" else -1.0)._structure, None, method)
    whitening = model.whitening_about(model.start())
    density, steps = model.density(whitening), np.eye(model.size)
    matrix = whitening(steps) - whitening.origin

    u = rng.normal(size=model.size)
    (value, slope), (plain_value, plain_slope) = density(u), unwhitened(model)(whitening(u))
    assert_allclose([value, *slope], [plain_value, *matrix @ plain_slope], rtol=1e-8, atol=1e-8)
    assert whitening.log_det() == pytest.approx(np.linalg.slogdet(matrix)[1])
    hessian = np.array([density(-1e-4 * step)[1] - density(1e-4 * step)[1] for step in steps]) / 2e-4
    curvatures = np.linalg.eigvalsh(hessian)
    assert curvatures.min() > 0.5 and curvatures.max() < 1.5
