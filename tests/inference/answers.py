"""Data for the tests of inference, and answers that are worked out without this package."""

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from torch_boundcorr.engine.sampler.diagnostics import effective_sizes

#: A mean is tested only from this many effective draws. A random walk has fewer than 10.
MIN_EFFECTIVE = 50
NAMES = list("abcdefgh")
GRID = (np.arange(4000) + 0.5) / 2000 - 1


def simulated(count, dim, correlation=0.5, seed=0):
    rng = np.random.default_rng(seed)
    rows = np.sqrt(1 - correlation) * rng.normal(size=(count, dim)) + np.sqrt(correlation) * rng.normal(size=(count, 1))
    return pd.DataFrame(rows, columns=NAMES[:dim])


def matrices(free, dim):
    result, (i, j) = np.tile(np.eye(dim), (*np.shape(free)[:-1], 1, 1)), np.tril_indices(dim, -1)
    result[..., i, j] = result[..., j, i] = free
    return result


def table(*free):
    dim = round((1 + (1 + 8 * len(free)) ** 0.5) / 2)
    return pd.DataFrame(matrices(np.array(free), dim), NAMES[:dim], NAMES[:dim])


def log_density(r, count, rho=GRID):
    """That of a sample correlation, as a function of ρ."""
    series = scipy.special.hyp2f1(0.5, 0.5, count - 0.5, (1 + rho * r) / 2)
    return (count - 1) / 2 * np.log1p(-(rho**2)) - (count - 1.5) * np.log1p(-rho * r) + np.log(series)


def log_likelihoods(candidates, sample, count, rng):
    """Unbiased estimates with the means and scales integrated out, up to a constant. Singular matrices get −inf."""
    dim, spread = len(sample), 1.6 / np.sqrt(2 * count)
    is_valid = np.linalg.eigvalsh(candidates)[:, 0] > 0
    candidates = np.where(is_valid[:, None, None], candidates, np.eye(dim))
    logs = spread * rng.standard_t(6, size=(len(candidates), dim))
    scatter = (count - 1) * np.asarray(sample) * np.exp(-logs[:, None] - logs[..., None])
    values = -(count - 1) * (logs.sum(1) + np.linalg.slogdet(candidates)[1] / 2)
    values -= (np.linalg.inv(candidates) * scatter).sum((1, 2)) / 2 + scipy.stats.t.logpdf(logs / spread, 6).sum(1)
    return np.where(is_valid, values, -np.inf), is_valid


def assert_mean(draws, expected, error=0.0):
    """Within 4.5 Monte Carlo errors, which must be small. The axes are (chain, draw, quantity)."""
    draws = np.asarray(draws)
    effective = effective_sizes(draws)
    assert (effective >= MIN_EFFECTIVE).all(), f"only {effective.min():.0f} effective draws"
    variance = draws.var((0, 1)) / effective + error**2
    assert (abs(draws.mean((0, 1)) - expected) < 4.5 * np.sqrt(variance)).all(), (draws.mean((0, 1)), expected)


def free_of(posterior):
    return posterior.correlations.numpy()[(..., *np.tril_indices(posterior.constraint.dim, -1))]
