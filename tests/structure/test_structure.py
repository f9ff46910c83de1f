"""Reading a structure in all its forms, refusing bad ones, and deciding feasibility."""

import copy
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from structures import MIXED, STRUCTURES, correlations, random_structure, run_python
from torch.distributions import transform_to

import torch_boundcorr as bc
from torch_boundcorr.structure import read_structure
from torch_boundcorr.structure.centre import _interior_point

NAN = float("nan")
NAMES = ["a", "b", "c"]
LOWER = np.array([[9, 0.1, -0.3], [0.1, 9, 0.2], [-0.3, 0.2, 9]])
FRAME = pd.DataFrame(LOWER, index=NAMES, columns=NAMES)


def centre(constraint):
    return transform_to(constraint)(torch.zeros(constraint.num_free))


BOUND_FORMS = {
    "lists": LOWER.tolist(),
    "array": LOWER,
    "float32 array": LOWER.astype(np.float32),
    "lower triangle": np.tril(LOWER),
    "upper triangle": np.triu(LOWER),
    "NaN above": np.where(np.tri(3), LOWER, NAN),
    "masked above": np.ma.masked_array(np.tril(LOWER) + np.triu(np.ones((3, 3)), 1), np.triu(np.ones((3, 3)))),
    "vector": [0.1, -0.3, 0.2],
    "vector of tensors": list(torch.tensor([0.1, -0.3, 0.2], dtype=torch.float32)),
    "series": pd.Series([0.1, -0.3, 0.2]),
    "pairs in both triangles": {(0, 1): 0.1, (2, 0): np.float32(-0.3), (1, 2): 0.2, (2, 1): 0.2},
    "series of pairs": pd.Series({(0, 1): 0.1, (2, 0): -0.3, (1, 2): 0.2}),
    "frame": pd.DataFrame(LOWER),
    "frame with shuffled numbers": pd.DataFrame(LOWER).loc[[2, 0, 1], [1, 2, 0]],
    "labelled frame": FRAME,
    "frame with shuffled rows": FRAME.loc[["c", "a", "b"]],
    "nullable frame": FRAME.astype("Float64").where(np.tri(3) > 0),
    **{str(dtype): torch.tensor(LOWER).to(dtype) for dtype in (torch.half, torch.bfloat16, torch.float, torch.double)},
}


@pytest.mark.parametrize("lower", BOUND_FORMS.values(), ids=BOUND_FORMS)
def test_forms_of_a_bound_agree(lower):
    expected = bc.bounded_corr_cholesky(3, {(1, 0): 0.1, (2, 0): -0.3, (2, 1): 0.2})
    assert bc.bounded_corr_cholesky(3, lower) == expected
    assert hash(bc.bounded_corr_cholesky(3, lower)) == hash(expected)


SAME = {
    "fixed matrix with None": ({"fixed": [[1, None, 0.3], [None, 1, None], [0.3, None, 1]]}, {"fixed": {(2, 0): 0.3}}),
    "zeros facing NaN": ({"fixed": np.where(np.tri(3), 0, NAN)}, {"lower": 0, "upper": 0}),
    "equal bounds": ({"lower": {(2, 0): 0.3}, "upper": {(0, 2): 0.1 + 0.2}}, {"fixed": {(2, 0): 0.3}}),
    "negative zero": ({"lower": -0.0}, {"lower": 0}),
    "labels": ({"groups": [[0, 7, 0], [7, 0, 7], [0, 7, 0]]}, {"groups": [[(1, 0), (1, 2)]]}),
    "groups as an array": ({"groups": np.array([[(1, 0), (2, 1)]])}, {"groups": [{(1, 0), (2, 1)}]}),
    "overlap": ({"groups": [[(1, 0), (2, 0)], [(2, 1), (0, 2)]]}, {"groups": bc.patterns.exchangeable(3)}),
    "tie of one": ({"groups": [[(1, 0)], []], "fixed": {}}, {}),
    "tie intersects bounds": (
        {"lower": {(1, 0): 0.1}, "upper": {(2, 1): 0.5}, "groups": [[(1, 0), (2, 1)]]},
        {"lower": [0.1, -1, 0.1], "upper": [0.5, 1, 0.5], "groups": [[(1, 0), (2, 1)]]},
    ),
    "tie with a known member": ({"fixed": {(1, 0): 0.2}, "groups": [[(1, 0), (2, 1)]]}, {"fixed": [0.2, NAN, 0.2]}),
    "known on its bound": ({"lower": 0, "fixed": {(1, 0): 0}}, {"lower": [-1, 0, 0], "fixed": {(1, 0): 0}}),
    "pairs of names": (
        {"names": NAMES, "fixed": {("a", "c"): 0.3}, "groups": [[("a", "b"), ("c", 1)]]},
        {"fixed": {(2, 0): 0.3}, "groups": [[(1, 0), (2, 1)]]},
    ),
    "frame in another order": ({"names": NAMES, "lower": FRAME.loc[::-1, ["b", "c", "a"]]}, {"lower": LOWER}),
    "frame with labelled columns only": (
        {"names": NAMES, "lower": FRAME.iloc[::-1, ::-1].reset_index(drop=True)},
        {"lower": LOWER},
    ),
}


@pytest.mark.filterwarnings("ignore:.*nothing is free")
@pytest.mark.parametrize(("first", "second"), SAME.values(), ids=SAME)
def test_two_ways_to_say_the_same(first, second):
    assert bc.bounded_corr_cholesky(3, **first) == bc.bounded_corr_cholesky(3, **second)


BAD = {
    "crossed": ({"lower": {(2, 1): 0.5}, "upper": 0.4}, "entry (2, 1) cross: lower is 0.5 and upper is 0.4"),
    "percent": ({"upper": {(2, 0): 90}}, "upper: entry (2, 0) is 90.0, outside [-1, 1]"),
    "scalar percent": ({"upper": 90}, "upper is 90 for every entry, outside [-1, 1]"),
    "scalar NaN": ({"lower": NAN}, "lower is nan"),
    "list for a pair": ({"fixed": {(1, 0): [0.1]}}, "entry (1, 0) must be one real number, but is [0.1]"),
    "known 1": ({"fixed": {(1, 0): 1}}, "entry (1, 0) is known to be 1.0"),
    "known -1 by bounds": ({"upper": {(2, 0): -1}}, "entry (2, 0) is known to be -1.0"),
    "known outside": ({"lower": 0, "fixed": {(1, 0): -0.2}}, "(1, 0) is -0.2, outside its bounds [0.0, 1.0]"),
    "index from 1": ({"fixed": {(3, 1): 0}}, "entry (3, 1) is out of range for dim 3; indices start at 0"),
    "negative index": ({"groups": [[(-1, 0), (1, 0)]]}, "entry (-1, 0) is out of range"),
    "float index": ({"fixed": {(1.0, 0): 0}}, "entry (1.0, 0) must hold integers"),
    "not a pair": ({"fixed": {1: 0}}, "expected a pair (i, j), but found 1"),
    "diagonal": ({"lower": {(1, 1): 0}}, "entry (1, 1) is on the diagonal"),
    "two values": ({"fixed": {(1, 0): 0.1, (0, 1): 0.2}}, "two values for entry (1, 0): 0.1 and 0.2"),
    "two values in a tie": (
        {"fixed": {(1, 0): 0.1, (2, 0): 0.2}, "groups": [[(1, 0), (2, 0)]]},
        "(1, 0) is 0.1, but (2, 0) is 0.2",
    ),
    "triangles": ({"lower": LOWER + np.eye(3, k=2)}, "entry (2, 0) is -0.3, but its mirror is 0.7"),
    "shape": ({"lower": np.zeros((4, 4))}, "lower has shape (4, 4)"),
    "ragged": ({"lower": [[0, 0, 0], [0], [0, 0]]}, "rows of different shapes"),
    "scalar fixed": ({"fixed": 0.0}, "fixed has shape ()"),
    "text": ({"lower": "zero"}, "lower is 'zero', which is neither a number nor the path of a file"),
    "bare pairs": ({"groups": [(1, 0), (2, 1)]}, "a list of groups, each a list of pairs"),
    "fractional label": ({"groups": np.full((3, 3), 0.5)}, "entry (1, 0) has the label 0.5"),
    "grad": ({"lower": torch.tensor(0.1, requires_grad=True)}, "requires grad (0.1), but the structure is data"),
    "grad in a pair": ({"fixed": {(1, 0): torch.tensor(0.1, requires_grad=True)}}, "(1, 0) is a tensor that requires"),
    "grad in a list": ({"lower": [0, 0, torch.tensor(0.1, requires_grad=True)]}, "requires grad"),
    "dim 0": ({"dim": 0}, "dim must be an integer of at least 1, but is 0"),
    "dim 2.0": ({"dim": 2.0}, "but is 2.0"),
    "dim 501": ({"dim": 501}, "dim is 501, above the limit of 500"),
    "method": ({"method": "polar"}, "but is 'polar'"),
    "names missing": ({"fixed": {("a", "b"): 0}}, "unknown name 'a'; pass names="),
    "unknown name": ({"names": NAMES, "fixed": {("a", "z"): 0}}, "unknown name 'z'"),
    "names in errors": ({"names": NAMES, "upper": [1, -2, 1]}, "entry ('c', 'a') is -2.0"),
    "too few names": ({"names": ["a"]}, "each of the 3 variables, but has 1"),
    "repeated name": ({"names": ["a", "b", "a"]}, "'a' is repeated"),
    "numbers as names": ({"names": [1, 2, 3]}, "names must be strings"),
    "other labels": ({"names": ["a", "b", "z"], "lower": FRAME}, "lower is labelled ['a', 'b', 'c']"),
    "frames in two orders": ({"lower": FRAME, "upper": FRAME.iloc[::-1, ::-1] + 0.1}, "pass names="),
    "series by variable": ({"names": NAMES, "lower": pd.Series(0.0, NAMES)}, "needs a value for each pair"),
}


@pytest.mark.parametrize(("arguments", "message"), BAD.values(), ids=BAD)
def test_bad_input_is_named(arguments, message):
    bc.bounded_corr_cholesky(3, fixed={(1, 0): 0})  # a cached neighbour must not hide the fault
    with pytest.raises(ValueError, match=re.escape(message)):
        bc.bounded_corr_cholesky(**{"dim": 3} | arguments)


@pytest.mark.parametrize("dim", [3, 5, 30])
def test_feasibility_is_sharp(dim):
    limit = -1 / (dim - 1)  # the least that all the correlations can be at once
    assert bc.bounded_corr_cholesky(dim, upper=limit + 1e-5).num_free == dim * (dim - 1) // 2
    for upper in (limit - 1e-3, limit):
        with pytest.raises(bc.InfeasibleStructureError):
            bc.bounded_corr_cholesky(dim, upper=upper)


@pytest.mark.long
def test_a_large_matrix_that_is_almost_singular_is_found_feasible():
    structure = read_structure(66, fixed={(i + 1, i): 0.9999 for i in range(65)})
    assert np.linalg.eigvalsh(structure.matrix(_interior_point(structure, 1e-8)))[0] > 1e-8


def test_a_conflict_names_its_entries_alone():
    # Two correlations of 0.9 force the third above 2 · 0.81 − 1 = 0.62.
    fixed = {(1, 0): 0.9, (2, 0): 0.9, (5, 4): 0.3}
    assert bc.bounded_corr_cholesky(6, upper={(2, 1): 0.621}, fixed=fixed).num_free == 12
    with pytest.raises(bc.InfeasibleStructureError) as error:
        bc.bounded_corr_cholesky(6, upper={(2, 1): 0.619}, fixed=fixed)
    assert re.findall(r"\(\d, \d\)", str(error.value)) == ["(1, 0)", "(2, 0)", "(2, 1)"]


def test_known_values_alone_can_be_infeasible():
    with pytest.raises(bc.InfeasibleStructureError, match="singular"):
        bc.bounded_corr_cholesky(3, fixed=[-0.5, -0.5, -0.5])


@pytest.mark.parametrize("seed", range(20))
def test_the_centre_is_stationary(seed):
    arguments, hidden = random_structure(seed)
    constraint = bc.bounded_corr_cholesky(**arguments)
    assert constraint.check(torch.linalg.cholesky(torch.tensor(hidden)))
    tensors = constraint._tensors
    free = bc.free_correlations(centre(constraint), constraint).requires_grad_()
    barrier = tensors.matrix(free).logdet() + ((free - tensors.lower) * (tensors.upper - free)).log().sum()
    assert (torch.autograd.grad(barrier, free)[0].abs() < 1e-7).all()


def test_free_parameters_go_by_rows_with_a_tie_at_its_first_member():
    constraint = bc.bounded_corr_cholesky(4, fixed={(2, 0): 0.1}, groups=[[(3, 0), (2, 1)]])
    assert constraint.free_pairs == [(1, 0), (2, 1), (3, 1), (3, 2)]
    factor = transform_to(constraint)(torch.randn(5, 4))
    torch.testing.assert_close(bc.free_correlations(factor, constraint), correlations(factor)[:, [0, 2, 4, 5]])


@pytest.mark.parametrize("arguments", STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.parametrize("factory", [bc.bounded_corr_cholesky, bc.bounded_corr_matrix])
def test_a_constraint_is_a_value(factory, arguments):
    constraint = factory(**arguments, method="entropic")
    assert pickle.loads(pickle.dumps(constraint)) == copy.deepcopy(constraint) == constraint
    assert eval(repr(constraint), vars(bc)) == constraint
    assert constraint != factory(**arguments, method="sequential")
    with pytest.raises(AttributeError):
        constraint.dim = 7


def test_memoisation_is_by_value():
    lower = torch.zeros(3)
    first = bc.bounded_corr_cholesky(3, lower)
    assert bc.bounded_corr_cholesky(3, lower.clone()) is first
    lower[0] = 0.5
    assert bc.bounded_corr_cholesky(3, lower) == bc.bounded_corr_cholesky(3, [0.5, 0, 0])
    assert first == bc.bounded_corr_cholesky(3, 0.0)
    assert bc.bounded_corr_cholesky(3, 0.0, names=NAMES).names == tuple(NAMES)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-4), (torch.float64, 1e-8)])
def test_check_finds_each_kind_of_fault(dtype, error):
    def factor(**changes):
        c = {"c10": 0.3, "c20": 0.9, "c21": 0.1, "c30": 0.2, "c31": -0.1, "c32": 0.3} | changes
        matrix = torch.eye(4)
        matrix[tuple(torch.tril_indices(4, 4, -1))] = torch.tensor(list(c.values()))
        return torch.linalg.cholesky(matrix + matrix.tril(-1).T)

    good = factor()
    faults = [factor(c20=0.9 + error), factor(c31=-0.1 - error), factor(c30=0.2 + error), factor(c32=0.3 + error)]
    faults += [good * (1 + error), good + error * torch.eye(4).flip(0).triu(), -good, good * NAN]
    constraint = bc.bounded_corr_cholesky(**MIXED)
    assert constraint.check(torch.stack([good, *faults]).to(dtype)).tolist() == [True] + [False] * len(faults)
    with pytest.raises(ValueError, match=r"expected shape \(..., 4, 4\), but got \(3, 3\)"):
        constraint.check(torch.eye(3))


def test_importing_loads_neither_pyro_nor_numba():
    code = "import sys, torch_boundcorr; print({'pyro', 'numba', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert run_python(code).stdout.strip() == "set()"


def test_a_constraint_shows_what_it_understood():
    constraint = bc.bounded_corr_cholesky(3, 0.1, fixed={("a", "c"): 0.3}, groups=[[(1, 0), (2, 1)]], names=NAMES)
    assert constraint.lower.tolist() == [[1, 0.1, 0.3], [0.1, 1, 0.1], [0.3, 0.1, 1]]
    assert constraint.upper[2].tolist() == [0.3, 1, 1] and constraint.groups[1].tolist() == [1, 0, 1]
    assert constraint.fixed[0].nan_to_num(9).tolist() == [1, 9, 0.3] and "fixed={('c', 'a'): 0.3}" in repr(constraint)
    constraint.lower.zero_()
    parts = {name: getattr(constraint, name) for name in ("lower", "upper", "fixed", "groups")}
    assert bc.bounded_corr_cholesky(3, **parts) == eval(repr(constraint), vars(bc)) == constraint


def test_a_prior_does_for_its_constraint_and_an_array_for_a_tensor():
    prior = bc.BoundedLKJCholesky(**MIXED)
    factor = prior.sample()
    assert bc.GuardedCorrCholeskyTransform(prior.expand([2]).to_event(1)).codomain == prior.support
    assert prior.support.check(bc.nn.CorrelationHead(2, prior)(torch.ones(2)).detach().numpy())
    assert torch.equal(bc.free_correlations(factor.numpy(), prior), bc.free_correlations(factor, prior.support))


def test_a_matrix_is_not_taken_for_its_factor():
    factor = torch.tensor([[1, 0], [0.8, 0.6]])
    with pytest.raises(ValueError, match="is not lower triangular. Pass torch.linalg.cholesky"):
        bc.free_correlations(factor @ factor.T, bc.bounded_corr_cholesky(2))
    with pytest.raises(ValueError, match="is lower triangular. Pass value @ value.mT"):
        bc.free_correlations(factor, bc.bounded_corr_matrix(2))
