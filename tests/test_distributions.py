"""The restricted LKJ law: its density, shapes and mean."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from structures import (
    MIXED,
    STRUCTURES,
    random_structure,
)
from torch.testing import assert_close

import torch_boundcorr as bc

both_laws = pytest.mark.parametrize("law", [bc.BoundedLKJCholesky, bc.BoundedLKJ])


@both_laws
@pytest.mark.parametrize("arguments", STRUCTURES.values(), ids=STRUCTURES)
def test_shapes_and_dtypes(law, arguments):
    prior = law(concentration=torch.tensor([1.0, 2.0], dtype=torch.float32), **arguments).expand((3, 2))
    draws = prior.sample((1,))
    assert draws.shape == (1, 3, 2, prior.dim, prior.dim) and draws.dtype == torch.float32
    assert prior.log_prob(draws).shape == (1, 3, 2) and prior.log_prob(draws).isfinite().all()
    assert law(**arguments).expand((5,)).log_prob(draws[0, 0, 0]).shape == (5,)
    assert prior.sample((0,)).shape[0] == 0


@pytest.mark.parametrize("arguments", [MIXED, {"dim": 9, "lower": 0.0}], ids=["rejection", "chains"])
def test_draws_follow_the_torch_seed(arguments):
    prior = bc.BoundedLKJCholesky(**arguments)
    first, second = prior.sample((2,)), prior.sample((2,))
    torch.manual_seed(0)
    assert torch.equal(prior.sample((2,)), first) and not torch.equal(first, second)


def test_a_trace_draws_afresh():
    prior = bc.BoundedLKJCholesky(**MIXED)
    traced = torch.jit.trace(lambda x: x + prior.sample(), torch.zeros(()), check_trace=False)
    assert len({traced(torch.zeros(())).sum().item() for _ in range(5)}) == 5


@pytest.mark.parametrize("concentration", [2.3, 1, torch.tensor([0.5, 3.0], dtype=torch.float64)], ids=str)
def test_log_prob_is_the_unrestricted_one(concentration):
    prior = bc.BoundedLKJCholesky(concentration=concentration, **MIXED)
    factor = prior.sample((5,))
    assert_close(prior.log_prob(factor), dist.LKJCholesky(4, concentration * 1.0).log_prob(factor))
    matrix = factor @ factor.mT
    expected = dist.LKJ(4, concentration * 1.0).log_prob(matrix)
    assert_close(bc.BoundedLKJ(concentration=concentration, **MIXED).log_prob(matrix), expected)


@both_laws
def test_values_outside_the_support(law):
    with pytest.raises(ValueError, match=r"correlation \(3, 0\) is 0, where it should be fixed at 0.2"):
        law(**MIXED, validate_args=True).log_prob(torch.eye(4))
    assert law(**MIXED, validate_args=False).log_prob(torch.eye(4)) == -torch.inf


def test_concentration_is_learnable_only_without_a_restriction():
    concentration = torch.tensor(2.0, requires_grad=True)
    with pytest.raises(ValueError, match="normalising constant, which depends on concentration"):
        bc.BoundedLKJCholesky(3, concentration, lower=0.0)
    laws = bc.BoundedLKJCholesky(3, concentration), dist.LKJCholesky(3, concentration)
    factor = laws[0].sample()
    assert_close(*(torch.autograd.grad(law.log_prob(factor), concentration) for law in laws))


@pytest.mark.parametrize("concentration", [0, -1.0, float("nan"), torch.tensor([1.0, -1.0])], ids=str)
def test_a_bad_concentration_is_refused(concentration):
    with pytest.raises(ValueError, match="concentration"):
        bc.BoundedLKJCholesky(3, concentration, validate_args=True)


@pytest.mark.parametrize("edit", ["assign a number", "assign a tensor", "in place", "through data"])
def test_log_prob_follows_a_changed_concentration(edit):
    prior = bc.BoundedLKJCholesky(**MIXED, concentration=2.0).expand((2,))
    factor = prior.sample()
    if edit == "in place":
        prior.concentration[0].fill_(5.0)
    elif edit == "through data":
        prior.concentration.data[0].fill_(5.0)
    else:
        prior.concentration = 5.0 if edit == "assign a number" else torch.tensor(5.0)
    assert prior.batch_shape == (2,)
    assert_close(prior.log_prob(factor), dist.LKJCholesky(4, 5.0).log_prob(factor))


def test_a_bad_assignment_changes_nothing():
    prior = bc.BoundedLKJCholesky(**MIXED, concentration=2.0)
    for bad in (-1.0, torch.tensor(3.0, requires_grad=True)):
        with pytest.raises(ValueError, match="concentration"):
            prior.concentration = bad
    assert prior.concentration == 2


@pytest.mark.parametrize("flag", [False, True, np.False_, torch.tensor(False)], ids=repr)
def test_a_bool_is_no_bound(flag):
    with pytest.raises(ValueError, match="lower is .* must be a number from -1 to 1, not a bool.*validate_args"):
        bc.BoundedLKJCholesky(3, 1.0, flag)


@both_laws
@pytest.mark.parametrize("concentration", [2.3, torch.tensor(2.3)], ids=str)
def test_autocast_leaves_log_prob_alone(law, concentration):
    torch.set_default_dtype(torch.float32)
    prior = law(**MIXED, concentration=concentration)
    values = prior.sample((3,))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        result = prior.log_prob(values)
    assert torch.equal(result, prior.log_prob(values))


@both_laws
def test_widened_draws_are_still_members(law):
    prior = law(**MIXED, concentration=torch.tensor(2.0, dtype=torch.float32), validate_args=True)
    draws = prior.sample((50,))
    assert prior.support.check(draws.double()).all()
    assert_close(prior.log_prob(draws.double()).float(), prior.log_prob(draws), rtol=0, atol=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_log_prob_is_finite_exactly_where_check_passes(seed):
    prior = bc.BoundedLKJCholesky(**random_structure(seed)[0], validate_args=False)
    factor = prior.sample()
    for i, j in torch.randint(prior.dim, (20, 2)).tolist():
        for angle in (1e-13, 1e-8, 1e-2, 1.0):
            changed = factor.clone()
            changed[i, j] += angle
            changed[i] /= changed[i].norm()
            assert prior.log_prob(changed).isfinite() == prior.support.check(changed)


SYMMETRIC = {
    "unrestricted": {"dim": 3},
    "even bounds": {"dim": 3, "lower": -0.4, "upper": 0.4, "fixed": {(1, 0): 0.0}},
    "one known": {"dim": 3, "fixed": {(1, 0): 0.6}},
    "tied chain": {"dim": 3, "groups": [[(1, 0), (2, 1)]], "fixed": {(2, 0): 0.3}},
    "nothing free": STRUCTURES["nothing free"],
}


@pytest.mark.parametrize("arguments", SYMMETRIC.values(), ids=SYMMETRIC)
def test_the_mean_where_symmetry_fixes_it(arguments):
    prior = bc.BoundedLKJ(**arguments, concentration=torch.tensor([1.0, 3.0]))
    draws = prior.sample((2000,))
    assert ((prior.mean - draws.mean(0)).abs() <= 4 * draws.std(0) / 2000**0.5 + 1e-12).all()


@pytest.mark.parametrize(
    "arguments", [{"lower": 0.0}, {"groups": np.ones((3, 3))}, {"fixed": {(1, 0): 0.5, (2, 0): 0.5}}], ids=str
)
def test_elsewhere_the_mean_is_refused(arguments):
    with pytest.raises(NotImplementedError, match=r"mean of correlation \(\d, \d\) has no closed form"):
        _ = bc.BoundedLKJ(3, **arguments).mean


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((0.2, 0.8), {}),
        ((0.2,), {"upper": 0.8}),
        ((torch.full((4, 4), 0.2),), {}),
        ((torch.full((6,), 0.2),), {}),
        (bc.patterns.signs(-torch.ones(4, 4)), {"validate_args": False}),
    ],
)
def test_a_bound_in_the_concentrations_place_gets_a_warning(arguments, options):
    with pytest.warns(UserWarning, match="second argument is the concentration") as caught:
        prior = bc.BoundedLKJCholesky(4, *arguments, **options)
    assert caught[0].filename == __file__ and (prior.concentration == torch.as_tensor(arguments[0])).all()


@pytest.mark.parametrize("arguments", [(0.0, 0.8), ({(1, 0): 0.2},), bc.patterns.signs(torch.ones(4, 4))])
def test_a_bound_that_is_no_concentration_is_refused(arguments):
    with pytest.raises(ValueError, match="second argument is the concentration"):
        bc.BoundedLKJCholesky(4, *arguments)


@pytest.mark.filterwarnings("error")
def test_a_concentration_that_is_meant_gets_no_warning():
    priors = [
        bc.BoundedLKJCholesky(4, 0.5, 0.0),
        bc.BoundedLKJCholesky(4, 0.2, lower=0.8),
        bc.BoundedLKJCholesky(4, 0.2, 0.3, 0.8),
        bc.BoundedLKJCholesky(4, concentration=torch.full((4, 4), 0.2)),
        bc.BoundedLKJCholesky(4, torch.full((4, 4), 2.0)),
    ]
    assert [prior.concentration.max() for prior in priors] == [0.5, 0.2, 0.2, 0.2, 2]
