import numpy as np
import pandas as pd
import pytest

import torch_boundcorr as bc
from torch_boundcorr import patterns

NAMES = ["a", "b", "c", "d"]
SIGNS = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [-1, 0, 0, 0], [0, 0, 1, 0]])
SIGN_BOUNDS = {"lower": {(1, 0): 0, (3, 2): 0}, "upper": {(2, 0): 0}}
BETWEEN = [(1, 0), (2, 1), (3, 0), (3, 2)]
SHUFFLED_SIGNS = pd.DataFrame(SIGNS + SIGNS.T, NAMES, NAMES).iloc[[2, 0, 3, 1], [2, 0, 3, 1]]

CASES = {
    "blocks": ({"groups": patterns.blocks("xyxy")}, {"groups": [BETWEEN]}),
    "blocks, free between": (
        {"groups": patterns.blocks(np.array([5, 5, 5, 0]), tie_between=False)},
        {"groups": [[(1, 0), (2, 0), (2, 1)]]},
    ),
    "blocks by name": ({"groups": patterns.blocks(pd.Series(list("xxyy"), list("acbd")))}, {"groups": [BETWEEN]}),
    "exchangeable": ({"groups": patterns.exchangeable(4)}, {"groups": [[*BETWEEN, (2, 0), (3, 1)]]}),
    "toeplitz": ({"groups": patterns.toeplitz(4)}, {"groups": [[(1, 0), (2, 1), (3, 2)], [(2, 0), (3, 1)]]}),
    "banded": ({"fixed": patterns.banded(4, 1)}, {"fixed": {(2, 0): 0, (3, 0): 0, (3, 1): 0}}),
    "graph": ({"fixed": patterns.graph(4, BETWEEN)}, {"fixed": {(2, 0): 0, (3, 1): 0}}),
    "graph with no edge": ({"fixed": patterns.graph(4, [])}, {"lower": 0, "upper": 0}),
    "graph by name": (
        {"fixed": patterns.graph(NAMES[::-1], [("a", "b"), ("b", "c"), ("c", "d")])},
        {"fixed": patterns.banded(4, 1)},
    ),
    "signs": (dict(zip(("lower", "upper"), patterns.signs(SIGNS), strict=True)), SIGN_BOUNDS),
    "signs by name": (dict(zip(("lower", "upper"), patterns.signs(SHUFFLED_SIGNS), strict=True)), SIGN_BOUNDS),
}


@pytest.mark.filterwarnings("ignore:.*nothing is free")
@pytest.mark.parametrize(("built", "written"), CASES.values(), ids=CASES)
def test_a_pattern_equals_its_longhand(built, written):
    assert bc.bounded_corr_cholesky(4, names=NAMES, **built) == bc.bounded_corr_cholesky(4, **written)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (patterns.blocks, (["x", None],), "variable 1 has no block"),
        (patterns.banded, (4, -1), "bandwidth must be an integer of at least 0, but is -1"),
        (patterns.graph, (3, [(0, 3)]), "out of range"),
        (patterns.signs, (SIGNS * 0.5,), r"entry \(1, 0\) is 0.5"),
        (patterns.signs, ([1, -1, 1],), "square matrix"),
    ],
)
def test_bad_patterns_are_refused(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
