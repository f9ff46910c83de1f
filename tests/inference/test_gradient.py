"""The compiled log density is the Pyro model's."""

import numpy as np
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from answers import simulated
from numpy.testing import assert_allclose
from structures import MIXED, STRUCTURES, effort, random_structure

import torch_boundcorr as bc
from torch_boundcorr.inference.model import Model
from torch_boundcorr.inference.ordinal import walk
from torch_boundcorr.inference.reading import read_data
from torch_boundcorr.inference.whitening import Whitening


def model_of(kind, arguments, method, concentration=None, **options):
    rng, dim = np.random.default_rng(1), arguments["dim"]
    rows = simulated(300 if kind == "mixed" else 40, dim).to_numpy().copy()
    if kind != "complete":
        rows[rng.random(rows.shape) < 0.15] = np.nan
    if kind == "mixed":
        rows[:, 0], rows[:, -1] = rows[:, 0].round(), np.sign(rows[:, -1])
    data = read_data(rows, None, None, [0] if kind == "mixed" else None)
    return Model(data, bc.bounded_corr_matrix(**arguments)._structure, concentration, method, **options)


def assert_twins(model, size=0.3, latent_size=1.0, tolerance=1e-9):
    rng, start = np.random.default_rng(2), model.start()
    axes = np.zeros((4, len(start)), np.float32)
    axes[:2] = np.linalg.qr(rng.normal(size=(len(start), 2)))[0].T
    whitening = Whitening(start, rng.uniform(0.5, 1, len(start)), axes, np.array([-0.5, 0.3, 0, 0]))
    u = np.append(size * rng.normal(size=len(start)), latent_size * rng.normal(size=model.num_latents))
    (value, slope), expected = model.density(whitening)(u), model._pyro_density(whitening, u)
    assert np.isfinite(value)
    assert_allclose(value, expected[0], rtol=tolerance)
    assert_allclose(slope, expected[1], rtol=tolerance, atol=tolerance * abs(slope).max())


@pytest.mark.parametrize("kind", ["complete", "gaps", "mixed"])
@pytest.mark.parametrize("method", ["sequential", "guarded", "entropic"])
@pytest.mark.parametrize("concentration", [None, 2.5])
@pytest.mark.parametrize("arguments", [MIXED, STRUCTURES["positive"]], ids=["mixed", "positive"])
def test_each_likelihood_map_and_prior(kind, method, concentration, arguments):
    assert_twins(model_of(kind, arguments, method, concentration), size=0.1)


@pytest.mark.parametrize("seed", range(effort(6, 40)))
@pytest.mark.parametrize("method", ["guarded", "entropic"])
def test_random_structures(seed, method):
    arguments = random_structure(seed, 7)[0]
    method = method if bc.bounded_corr_matrix(**arguments).num_free else "sequential"
    assert_twins(model_of(["complete", "gaps", "mixed"][seed % 3], arguments, method), tolerance=1e-7)


def test_penalties_on_orders():
    orders = {"orders": ((1, 0, 2, 0), (2, 0, 1, 0), (3, 1, 2, 1)), "stiffness": np.array([30.0, 50.0, 70.0])}
    assert_twins(model_of("complete", {"dim": 4}, "sequential", 1.0, **orders))


def test_far_into_the_tails():
    """Answers that disagree, under correlations of 0.9995, lie some 60 sds out."""
    model = model_of("mixed", {"dim": 3, "lower": 0.999}, "guarded")
    assert model.density(Whitening.about(model.start()))(np.zeros(sum(model.sizes) + model.num_latents))[0] < -1e4
    assert_twins(model, latent_size=4.0, tolerance=1e-7)


@pytest.mark.parametrize(("low", "high"), [(-1, 0.5), (8, np.inf), (-np.inf, -50), (200, 200.01), (-np.inf, np.inf)])
def test_a_cell_is_a_truncated_normal(low, high):
    latents, law = torch.linspace(-4, 4, 9)[:, None], scipy.stats.truncnorm(low, high)
    weight, scores = walk(torch.tensor([low], dtype=float), torch.tensor([high], dtype=float), latents, torch.eye(1))
    assert_allclose(scores, law.ppf(scipy.stats.norm.cdf(latents)), rtol=1e-9, atol=1e-12)
    assert_allclose(weight, scipy.stats.norm.logpdf(scores[0, 0]) - law.logpdf(scores[0, 0]), rtol=1e-9, atol=1e-12)


def test_missing_cells_are_integrated_out_as_pyro_does():
    rows = simulated(60, 4).mask(np.random.default_rng(0).random((60, 4)) < 0.2).to_numpy()
    data, differences = read_data(rows, None, None, None), []
    model = Model(data, bc.bounded_corr_matrix(4)._structure, 1.0, "sequential")
    for point in 0.3 * torch.randn(3, 14):
        factor = model.transform(point[:6])
        law = dist.NanMaskedMultivariateNormal(point[10:], scale_tril=point[6:10, None].exp() * factor)
        expected = law.log_prob(torch.tensor((rows - data.centre) / data.spread)).sum()
        expected += model.transform.log_abs_det_jacobian(point[:6], factor) + dist.LKJCholesky(4).log_prob(factor)
        differences.append(model.density(Whitening.about(np.zeros(14)))(point.numpy())[0] - expected.item())
    assert np.ptp(differences) < 1e-9
