"""Hierarchies for the tests, with posteriors and evidences that are worked out without this package."""

from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import scipy.special
import scipy.stats
import torch
from answers import assert_mean
from pyro.infer import NUTS

import torch_boundcorr as bc

#: The log of the one latent scale of each model has a standard normal prior.
LOGS = np.linspace(-6, 4, 400)
RNG = np.random.default_rng(0)
ROOT = np.array([[1.0, 0.0], [0.6, 0.8]])
#: Group 5 has no rows, and the others have from 1 to 20.
GROUP = np.repeat([0, 1, 2, 3, 4], [1, 2, 4, 8, 20])
ITEM = np.arange(len(GROUP)) % 4
X = RNG.normal(size=len(GROUP))
Y = 1 + 0.7 * RNG.normal(size=6)[GROUP] + 0.5 * RNG.normal(size=6)[GROUP] * X + 0.3 * RNG.normal(size=len(X))
SPREADS = np.linspace(0.5, 2.0, 6)
EYE = np.eye(6)


def tensor(values):
    return torch.tensor(values, dtype=torch.get_default_dtype())


def scale():
    return pyro.sample("log_scale", dist.Normal(0.0, 1.0)).exp()


def observe(means):
    with pyro.plate("rows", len(Y)):
        pyro.sample("y", dist.Normal(means, 0.3), obs=tensor(Y))


def lines(law_of):
    def model():
        law = law_of(scale() * tensor(ROOT))
        with pyro.plate("groups", 6):
            b = pyro.sample("b", law)
        observe(b[GROUP, 0] + b[GROUP, 1] * tensor(X))

    return model


def unequal():
    s = scale()
    with pyro.plate("groups", 6):
        b = pyro.sample("b", dist.Normal(tensor(SPREADS), s * tensor(SPREADS)))
    observe(b[GROUP])


def in_nested_plates():
    s = scale()
    with pyro.plate("outer", 2, dim=-2), pyro.plate("inner", 3, dim=-1):
        b = pyro.sample("b", dist.Normal(0.0, s))
    observe(b.flatten()[GROUP])


def as_events():
    b = pyro.sample("b", dist.Normal(0.0, scale() * tensor(SPREADS[:2])).expand([6, 2]).to_event(2))
    observe(b[GROUP, 0] + b[GROUP, 1] * tensor(X))


def crossed(order):
    def model():
        s, sizes = scale(), {"b": 6, "items": 4}
        own = {name: pyro.sample(name, dist.Normal(0.0, s).expand([sizes[name]]).to_event(1)) for name in order}
        observe(own["b"][GROUP] + own["items"][ITEM])

    return model


def nested():
    s = scale()
    schools = pyro.sample("schools", dist.Normal(0.0, s).expand([2]).to_event(1))
    with pyro.plate("groups", 6):
        b = pyro.sample("b", dist.Normal(schools.repeat_interleave(3), s))
    observe(b[GROUP])


class Linear(NamedTuple):
    """A model whose effects are mean + s·root·z, with rows design·effects. The site "b" is the first of them."""

    model: object
    design: np.ndarray
    root: np.ndarray
    mean: np.ndarray | float = 0.0

    def given_scales(self):
        """Return for each of `LOGS` the log evidence, and the effects' means and second moments."""
        mean = np.broadcast_to(self.mean, len(self.root))
        for log_scale in LOGS:
            prior = np.exp(2 * log_scale) * self.root @ self.root.T
            rows = self.design @ prior @ self.design.T + 0.09 * np.eye(len(Y))
            gain = np.linalg.solve(rows, self.design @ prior).T
            own = mean + gain @ (Y - self.design @ mean)
            variances = (prior - gain @ self.design @ prior).diagonal()
            yield scipy.stats.multivariate_normal(self.design @ mean, rows).logpdf(Y), own, own**2 + variances


SLOPES = (EYE[GROUP, :, None] * np.stack([np.ones_like(X), X], 1)[:, None]).reshape(len(X), 12)
BOTH = np.hstack([EYE[GROUP], np.eye(4)[ITEM]])
ZEROS = lambda: torch.zeros(2)  # noqa: E731
LINEAR = {
    "scale": Linear(lines(lambda root: dist.MultivariateNormal(ZEROS(), scale_tril=root)), SLOPES, np.kron(EYE, ROOT)),
    "covariance": Linear(
        lines(lambda root: dist.MultivariateNormal(ZEROS(), root @ root.T)), SLOPES, np.kron(EYE, ROOT)
    ),
    "precision": Linear(
        lines(lambda root: dist.MultivariateNormal(ZEROS(), precision_matrix=(root @ root.T).inverse())),
        SLOPES,
        np.kron(EYE, ROOT),
    ),
    "a root for each": Linear(
        lines(lambda root: dist.MultivariateNormal(ZEROS(), scale_tril=tensor(SPREADS)[:, None, None] * root)),
        SLOPES,
        np.kron(np.diag(SPREADS), ROOT),
    ),
    "unequal": Linear(unequal, EYE[GROUP], np.diag(SPREADS), SPREADS),
    "nested plates": Linear(in_nested_plates, EYE[GROUP], EYE),
    "events": Linear(as_events, SLOPES, np.kron(EYE, np.diag(SPREADS[:2]))),
    "crossed": Linear(crossed(["b", "items"]), BOTH, np.eye(10)),
    "crossed the other way": Linear(crossed(["items", "b"]), BOTH, np.eye(10)),
    "nested": Linear(nested, EYE[GROUP], np.hstack([EYE, np.eye(2).repeat(3, 0)])),
}

MASK, COUNTS = np.arange(len(Y)) % 3 > 0, np.floor(2 * abs(Y))


def intercepts(observe_rows):
    def model():
        s = scale()
        with pyro.plate("groups", 6):
            b = pyro.sample("b", dist.Normal(0.0, s))
        with pyro.plate("rows", len(Y)):
            observe_rows(b[GROUP])

    return model


def by_law(law_of, values):
    return intercepts(lambda b: pyro.sample("y", law_of(b), obs=tensor(values)))


def with_outliers(b):
    pyro.sample("y", dist.Normal(b, 0.3 + 2 * pyro.sample("is_outlier", dist.Bernoulli(0.2))), obs=tensor(Y))


class Separable(NamedTuple):
    """A model of independent intercepts. ``log_likelihood`` takes each row's intercept to its log likelihood."""

    model: object
    log_likelihood: object

    def given_scales(self):
        z = np.linspace(-7, 7, 1401)
        for log_scale in LOGS:
            b = np.exp(log_scale) * z if log_scale < 0 else 2 * z
            by_group = self.log_likelihood(b[:, None]) @ EYE[GROUP]
            logs = by_group + scipy.stats.norm.logpdf(b, 0, np.exp(log_scale))[:, None] + np.log(b[1] - b[0])
            weights = scipy.special.softmax(logs, 0)[:, :5]
            yield scipy.special.logsumexp(logs, 0)[:5].sum(), b @ weights, b**2 @ weights


NORMAL = scipy.stats.norm
SEPARABLE = {
    "binary": Separable(
        by_law(lambda b: dist.Bernoulli(logits=b), Y > 1), lambda b: -np.logaddexp(0, np.where(Y > 1, -b, b))
    ),
    "counts": Separable(
        by_law(lambda b: dist.Poisson(b.exp()), COUNTS), lambda b: scipy.stats.poisson.logpmf(COUNTS, np.exp(b))
    ),
    "Student": Separable(by_law(lambda b: dist.StudentT(3.0, b, 0.3), Y), lambda b: scipy.stats.t.logpdf(Y, 3, b, 0.3)),
    "nonlinear": Separable(
        by_law(lambda b: dist.Normal(b.sinh(), 0.5), Y), lambda b: NORMAL.logpdf(Y, np.sinh(b), 0.5)
    ),
    "masked": Separable(
        by_law(lambda b: dist.Normal(b, 0.3).mask(torch.tensor(MASK)), Y), lambda b: MASK * NORMAL.logpdf(Y, b, 0.3)
    ),
    "enumerated": Separable(
        intercepts(with_outliers),
        lambda b: np.logaddexp(np.log(0.8) + NORMAL.logpdf(Y, b, 0.3), np.log(0.2) + NORMAL.logpdf(Y, b, 2.3)),
    ),
    "ordinal": Separable(
        intercepts(lambda b: bc.observe_ordinal("y", tensor(Y[:, None] > 1), torch.eye(1), 0.0, b[:, None])),
        lambda b: NORMAL.logcdf(np.where(Y > 1, b, -b)),
    ),
}
CASES = LINEAR | SEPARABLE


class Exact(NamedTuple):
    log_evidence: float
    #: The posterior weight of each of `LOGS`, and the means and second moments of the effects.
    weights: np.ndarray
    means: np.ndarray
    squares: np.ndarray


def exact(case):
    logs, means, squares = map(np.array, zip(*case.given_scales(), strict=True))
    logs += scipy.stats.norm.logpdf(LOGS) + np.log(LOGS[1] - LOGS[0])
    weights = scipy.special.softmax(logs)
    return Exact(scipy.special.logsumexp(logs), weights, weights @ means, weights @ squares)


def run(model, draws=1000, kernel=None, **options):
    mcmc = bc.MCMC(NUTS(model, **kernel or {}), draws, **{"num_chains": 2, "disable_progbar": True} | options)
    mcmc.run()
    return mcmc


def assert_exact(mcmc, case):
    """Hold the scale's mean and its lower tail, and the effects' first two moments, to the exact posterior."""
    draws = {
        name: own.double().reshape(*own.shape[:2], -1).numpy() for name, own in mcmc.get_samples(None, True).items()
    }
    right = exact(case)
    cut = np.searchsorted(right.weights.cumsum(), 0.1)
    assert_mean(draws["log_scale"], right.weights @ LOGS)
    assert_mean(1.0 * (draws["log_scale"] < LOGS[cut : cut + 2].mean()), right.weights[: cut + 1].sum())
    if "b" in draws:
        count = min(draws["b"].shape[-1], len(right.means))
        assert_mean(draws["b"][..., :count], right.means[:count])
        assert_mean(draws["b"][..., :count] ** 2, right.squares[:count])
