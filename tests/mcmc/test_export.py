"""`to_arviz` gives each observation's own log likelihood under its own label, and all that ArviZ's plots need."""

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from hierarchies import run
from numpy.testing import assert_allclose, assert_array_equal
from pyro import poutine
from pyro.infer import NUTS
from pyro.infer.reparam import LocScaleReparam

import torch_boundcorr as bc

pytestmark = [
    pytest.mark.usefixtures("fresh_pyro"),
    pytest.mark.filterwarnings("error::torch_boundcorr.ModelWarning", "ignore::torch_boundcorr.ChainWarning"),
]
ROWS = torch.tensor(np.random.default_rng(0).multivariate_normal(np.zeros(2), [[1, 0.8], [0.8, 1]], 30))


def copula(rows=ROWS):
    factor = pyro.sample("L", bc.BoundedLKJCholesky(2, lower=0.0, names=["a", "b"]))
    margins = dist.Normal(torch.zeros(2), 1.0).to_event(1)
    with pyro.plate("days", 30):
        rows = pyro.sample("y", margins, obs=rows)
        joint = dist.MultivariateNormal(torch.zeros(2), scale_tril=factor)
        pyro.factor("copula", joint.log_prob(rows) - margins.log_prob(rows))
    pyro.factor("nudge", -factor[1, 0])


def test_a_factor_in_a_plate_is_said_or_summed(capsys):
    mcmc = run(copula, draws=100)
    with pytest.warns(bc.ModelWarning, match="the factor 'copula' is in a plate.*log_likelihoods=") as caught:
        mcmc.to_arviz()
    assert len(caught) == 1
    data, factor = mcmc.to_arviz(log_likelihoods={"day": ["y", "copula"]}), mcmc.get_samples()["L"][107]
    assert list(data.log_likelihood.data_vars) == ["day"]
    assert_allclose(
        data.log_likelihood["day"][1, 7], scipy.stats.multivariate_normal(cov=factor @ factor.T).logpdf(ROWS)
    )
    for terms, words in ((["y", "z"], "names 'z'"), (["y", "nudge"], "must share their rows"), ([], "one or more")):
        with pytest.raises(ValueError, match=words):
            mcmc.to_arviz(log_likelihoods={"day": terms})

    mcmc.summary()
    (row,) = [line for line in capsys.readouterr().out.splitlines() if "L[" in line]
    assert row.split()[:2] == ["L[a~b]", f"{mcmc.get_samples()['L'][:, 1, 0].mean():.2f}"] and "nan" not in row


@pytest.mark.parametrize("saved", [None, ["L", "shift"]], ids=["all", "no latents"])
def test_ordinal_rows_have_their_scores_integrated_out(saved):
    cuts = torch.tensor([-0.5, 0.7])
    answers = torch.bucketize(torch.randn(12, 3) + torch.randn(12, 1), cuts).double()
    answers[1, 2] = answers[2] = torch.nan

    def model():
        shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
        bc.observe_ordinal("y", answers, pyro.sample("L", bc.BoundedLKJCholesky(3, 3.0, lower=0.3)), cuts, shift)

    mcmc = run(model, draws=60, save_params=saved)
    data, draws = mcmc.to_arviz(), mcmc.get_samples()
    assert_array_equal(data.observed_data["y"], answers)
    found = data.log_likelihood["y"][0, 5]
    assert found["y_dim_0"].values.tolist() == [0, 1, *range(3, 12)]
    ends = np.array([-np.inf, *cuts, np.inf])
    law = scipy.stats.multivariate_normal(draws["shift"][5].expand(3), draws["L"][5] @ draws["L"][5].T, seed=0)
    for row in found["y_dim_0"].values:
        low, high = ends[answers[row].nan_to_num(0).long()], ends[answers[row].nan_to_num(2).long() + 1]
        assert found.sel(y_dim_0=row).item() == pytest.approx(np.log(law.cdf(high, lower_limit=low)), abs=0.02)


def test_masks_keep_the_labels_and_scales_do_not_count():
    grid, is_seen = torch.randn(4, 3), torch.tensor([True, False, True, True])
    is_cell_seen = ~torch.eye(4, 3, dtype=torch.bool)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("columns", 3), pyro.plate("rows", 4), poutine.scale(scale=3.0):
            pyro.sample("by_row", dist.Normal(mean, 1.0).mask(is_seen[:, None]), obs=grid)
            with poutine.mask(mask=is_cell_seen):
                pyro.sample("by_cell", dist.Normal(mean, 1.0), obs=grid)
            pyro.sample("certain", dist.Binomial(1 - torch.eye(4, 3), logits=mean), obs=torch.zeros(4, 3))

    mcmc = run(model, draws=60)
    dims = dict.fromkeys(["by_row", "certain"], ["row", "column"])
    found = mcmc.to_arviz(coords={"row": list("abcd")}, dims=dims).log_likelihood.isel(chain=0, draw=3)
    expected = scipy.stats.norm(mcmc.get_samples()["mean"][3]).logpdf(grid)
    assert found["by_row"]["row"].values.tolist() == list("acd")
    assert_allclose(found["by_row"], expected[is_seen])
    cells = found["by_cell"]
    assert_allclose(cells, expected[cells["by_cell_dim_0"], cells["by_cell_dim_1"]])
    assert cells.size == 9 and found["certain"].shape == (4, 3) and found["certain"][0, 0] == 0


def line(rows=None):
    mean = pyro.sample("mean", dist.Normal(torch.zeros(2), 2.0).to_event(1))
    factor = pyro.sample("L", bc.BoundedLKJCholesky(2, lower=0.0))
    with pyro.plate("days", 30):
        pyro.sample("y", dist.MultivariateNormal(mean, scale_tril=factor), obs=rows)


def test_a_reparameterised_site_is_in_the_posterior_and_predictions_can_be_plotted():
    model = poutine.reparam(line, {"mean": LocScaleReparam(0.0)})
    mcmc = bc.MCMC(NUTS(model), 100, num_chains=2)
    mcmc.run(ROWS)
    predicted, prior = bc.Predictive(model, mcmc.get_samples())(), bc.Predictive(model, num_samples=50)()
    labels = {"coords": {"item": ["a", "b"]}, "dims": {"y": ["day", "item"], "mean": ["item"]}}
    data = mcmc.to_arviz(posterior_predictive=predicted, prior=prior, **labels)
    assert_allclose(data.posterior["mean"], 2 * data.posterior["mean_decentered"])
    assert list(data.observed_data.data_vars) == list(data.log_likelihood.data_vars) == ["y"]
    assert data.log_likelihood["y"].dims == ("chain", "draw", "day") and arviz.loo(data) is not None
    assert_array_equal(data.posterior_predictive["y"].sel(chain=1, draw=2, item="b"), predicted["y"][102, :, 1])
    assert data.prior_predictive["y"].shape == (1, 50, 30, 2) and data.prior["L_correlation"].shape == (1, 50, 1)
    plot = getattr(arviz, "plot_ppc", None) or arviz.plot_ppc_dist  # ArviZ 1 has renamed it
    assert plot(data, var_names=["y"], **{"num_pp_samples": 3} if hasattr(arviz, "plot_ppc") else {}) is not None
