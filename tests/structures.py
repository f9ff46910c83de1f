"""The structures and maps that the tests share."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_boundcorr as bc

DATA = Path(__file__).parent / "data"

needs_recent_compiler = pytest.mark.skipif(
    torch.__version__ < "2.5", reason="the README states this limit of torch 2.4"
)

MIXED = {"dim": 4, "lower": -0.1, "upper": 0.9, "fixed": {(3, 0): 0.2}, "groups": [[(1, 0), (3, 2)]]}

STRUCTURES = {
    "dim 1": {"dim": 1},
    "dim 2": {"dim": 2, "lower": 0.2, "upper": 0.8},
    "unrestricted": {"dim": 4},
    "positive": {"dim": 4, "lower": 0.0},
    "negative": {"dim": 4, "upper": 0.0},
    "first column": {"dim": 4, "lower": {(1, 0): 0.3}, "fixed": {(2, 0): -0.4}, "groups": [[(1, 0), (3, 0)]]},
    "known": {"dim": 4, "fixed": {(2, 1): 0.0, (3, 0): 0.5}},
    "nothing free": {"dim": 3, "lower": 0.4, "upper": 0.4},
    "exchangeable": {"dim": 4, "groups": np.ones((4, 4))},
    "toeplitz": {"dim": 5, "lower": 0.0, "groups": abs(np.subtract.outer(range(5), range(5)))},
    "tie opens out of order": {"dim": 5, "groups": [[(2, 1), (3, 0), (4, 0)], [(3, 2), (4, 2)]]},
    "mixed": MIXED,
}

MAPS = {
    "sequential": bc.SequentialCorrCholeskyTransform,
    "entropic": bc.EntropicCorrCholeskyTransform,
    "radial": bc.RadialCorrCholeskyTransform,
    "guarded": bc.GuardedCorrCholeskyTransform,
}


def effort(short, long):
    """``make test-long`` makes the statistical runs long. Their tolerances follow from their length."""
    return long if os.environ.get("LONG_TESTS") == "1" else short


def reference(name):
    return json.loads((DATA / name).read_text())


def correlations(factor):
    """The strict lower triangle of L Lᵀ, by rows."""
    rows, columns = torch.tril_indices(*factor.shape[-2:], -1)
    return (factor @ factor.mT)[..., rows, columns]


def random_structure(seed, max_dim=12):
    """Bounds, known values and ties around a hidden valid matrix. Returns the arguments and that matrix."""
    rng = np.random.default_rng(seed)
    dim = int(rng.integers(2, max_dim + 1))
    # Variables of one kind share their loadings, which makes some correlations equal.
    loadings = rng.normal(size=(dim, int(rng.integers(1, dim + 1))))[rng.integers(dim, size=dim)]
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    noise = rng.choice([0.02, 0.2, 0.6])
    hidden = (1 - noise) * loadings @ loadings.T + noise * np.eye(dim)
    values = hidden[np.tril_indices(dim, -1)]

    def some(values, otherwise, shares):
        return np.where(rng.random(len(values)) < rng.choice(shares), values, otherwise)

    reach = rng.choice([0.05, 0.3, 1.0]) * rng.uniform(0.02, 1, size=(2, len(values)))
    labels = np.zeros((dim, dim))
    labels[np.tril_indices(dim, -1)] = some(np.unique(values.round(9), return_inverse=True)[1] + 1, 0, [0, 0.5, 1])
    arguments = {
        "dim": dim,
        "lower": some(np.maximum(values - reach[0], -1), -1, [0, 0.5, 1]),
        "upper": some(np.minimum(values + reach[1], 1), 1, [0, 0.5, 1]),
        "fixed": some(values, np.nan, [0, 0.1, 0.4]),
        "groups": labels,
    }
    return arguments, hidden


def assert_meets(arguments, factor, tolerance):
    """Membership for a `random_structure`, worked out from its arguments with no help from the library."""
    factor = factor.detach().double()
    values = correlations(factor).numpy()
    assert (factor.diagonal(dim1=-2, dim2=-1) > 0).all() and (factor.triu(1) == 0).all()
    assert (factor.square().sum(-1) - 1).abs().max() < tolerance
    assert (values > arguments["lower"] - tolerance).all() and (values < arguments["upper"] + tolerance).all()
    assert not (abs(values - arguments["fixed"]) > tolerance).any()
    labels = arguments["groups"][np.tril_indices(arguments["dim"], -1)]
    for label in set(labels) - {0}:
        assert np.ptp(values[..., labels == label], axis=-1).max() < 2 * tolerance


def moment_arguments(case):
    """The prior's arguments for a case in prior_moments.json."""
    arguments = {name: case[name] for name in ("dim", "concentration", "lower", "upper", "groups")}
    return arguments | {"fixed": {(i, j): value for i, j, value in case["fixed"]}}


def assert_moments(values, case, effective=None):
    """Compare draws of the correlations with a case in prior_moments.json, to 4.5 standard errors.

    ``effective`` gives the effective number of draws in a series, if they are not independent.
    """
    mean, sd = torch.tensor(case["mean"]), torch.tensor(case["sd"])
    # The second moment is taken about the reference mean, so the reference's own error adds to both.
    for series, expected in ((values, mean), ((values - mean) ** 2, sd**2)):
        free = series[:, sd > 0]
        error = free.std(0) / (len(free) if effective is None else effective(free)) ** 0.5
        assert ((free.mean(0) - expected[sd > 0]).abs() < 4.5 * (error**2 + case["standard_error"] ** 2) ** 0.5).all()
    assert ((values - mean)[:, sd == 0].abs() < 1e-9).all()


def run_python(code, *arguments, **environment):
    """Run code in a new process that can import this folder's modules, and return what it printed."""
    environment = os.environ | {"PYTHONPATH": str(DATA.parent)} | environment
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    return result


def kind_of_case(case):
    """Name one of the cases with reference moments, for a test's id."""
    parts = [word for key, word in (("fixed", "known"), ("groups", "ties")) if case[key]]
    return f"dim {case['dim']}, {' and '.join(parts) or 'bounds'}, concentration {case['concentration']}"
