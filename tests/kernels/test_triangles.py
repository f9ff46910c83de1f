"""The tiled products and inverse, against NumPy's. The dims lie on both sides of each edge of a tile."""

import numpy as np
import pytest

from torch_boundcorr.kernels.compiler import kernel
from torch_boundcorr.kernels.triangles import LOWER, UPPER, add_lower_gram, invert_lower, multiply


@kernel
def work_out(first, second, results):
    multiply(first, LOWER, second, LOWER, results[0])
    multiply(first.T, UPPER, second, LOWER, results[1])
    add_lower_gram(first, results[2])
    invert_lower(first, results[3])


@pytest.mark.parametrize("dim", [1, 2, 7, 8, 9, 11, 12, 13, 16, 17, 31, 50])
def test_they_equal_the_full_products_and_inverse(dim):
    rng = np.random.default_rng(dim)
    first, second = np.tril(rng.standard_normal((2, dim, dim))) + 5 * np.eye(dim)
    results = np.ones((5, dim, dim))
    work_out(first, second, results)
    expected = [first @ second, first.T @ second, 1 + first @ first.T]
    np.testing.assert_allclose(np.tril(results[:3]), np.tril(expected), atol=1e-12)
    np.testing.assert_allclose(results[3], np.linalg.inv(first), atol=1e-12)
    assert (results[4] == 1).all(), "a tile crossed the edge"
