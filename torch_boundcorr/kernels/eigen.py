"""Eigenvalues of small symmetric matrices, by Householder reduction to tridiagonal form.

`benchmarks.eigensolvers` shows that these solvers are quicker than LAPACK's at such sizes.
"""

import math

from ..support.dtypes import Array
from .compiler import helper

__all__ = ["eigh", "least_eigenpair"]


@helper
def _tridiagonalise(matrix: Array, diagonal: Array, beside: Array, image: Array) -> None:
    """Reduce a matrix to tridiagonal form, where ``beside[i]`` is the entry that joins i and i + 1.

    Row i of ``matrix`` is left holding the v of its reflection I − v vᵀ.
    """
    dim = len(matrix)
    beside[dim - 1] = 0.0
    for step in range(dim - 1):
        i = dim - 1 - step
        diagonal[i] = matrix[i, i]
        square = 0.0
        for k in range(i):
            square += matrix[i, k] * matrix[i, k]
        last = matrix[i, i - 1]
        beside[i - 1] = norm = -math.copysign(math.sqrt(square), last)
        scale = 1.0 / math.sqrt(square - last * norm) if square > 1e-200 else 0.0
        matrix[i, i - 1] -= norm
        for k in range(i):
            matrix[i, k] *= scale
        overlap = 0.0
        for j in range(i):
            total = 0.0
            for k in range(i):
                total += matrix[j, k] * matrix[i, k]
            image[j] = total
            overlap += total * matrix[i, j]
        for k in range(i):
            image[k] -= 0.5 * overlap * matrix[i, k]
            diagonal[k] = matrix[i, k]  # a copy that the loop below is known not to overwrite
        for j in range(i):
            first, second = diagonal[j], image[j]
            for k in range(i):
                matrix[j, k] -= first * image[k] + second * diagonal[k]
    diagonal[0] = matrix[0, 0]


@helper
def _reflect_back(reflections: Array, vectors: Array) -> None:
    """Take each row of ``vectors`` from the tridiagonal basis to the original one."""
    for i in range(1, len(reflections)):
        for row in range(len(vectors)):
            overlap = 0.0
            for k in range(i):
                overlap += reflections[i, k] * vectors[row, k]
            for k in range(i):
                vectors[row, k] -= overlap * reflections[i, k]


@helper
def eigh(matrix: Array, values: Array, vectors: Array, scratch: Array) -> None:
    """Find all eigenvalues, in no order, by implicit QL. Eigenvectors are rows.

    ``matrix`` is overwritten, and so are two rows of ``scratch``.
    """
    dim, beside = len(matrix), scratch[0]
    _tridiagonalise(matrix, values, beside, scratch[1])
    negligible = 0.0
    for i in range(dim):
        negligible = max(negligible, 1e-16 * (abs(values[i]) + abs(beside[i])))
        for j in range(dim):
            vectors[i, j] = 1.0 if i == j else 0.0
    _reflect_back(matrix, vectors)

    for first in range(dim):
        for _ in range(60):
            last = first
            while abs(beside[last]) > negligible + 1e-100:
                last += 1
            if last == first:
                break
            ratio = (values[first + 1] - values[first]) / (2.0 * beside[first])
            wilkinson = beside[first] / (ratio + math.copysign(math.sqrt(ratio * ratio + 1.0), ratio))
            lead, sine, cosine, carried = values[last] - values[first] + wilkinson, 1.0, 1.0, 0.0
            for i in range(last - 1, first - 1, -1):
                bulge, kept = sine * beside[i], cosine * beside[i]
                beside[i + 1] = radius = math.sqrt(bulge * bulge + lead * lead)
                sine, cosine = (bulge / radius, lead / radius) if radius > 0.0 else (0.0, 1.0)
                lower = values[i + 1] - carried
                turned = (values[i] - lower) * sine + 2.0 * cosine * kept
                carried = sine * turned
                values[i + 1] = lower + carried
                lead = cosine * turned - kept
                above, below = vectors[i], vectors[i + 1]
                for k in range(dim):
                    above[k], below[k] = cosine * above[k] - sine * below[k], sine * above[k] + cosine * below[k]
            values[first] -= carried
            beside[first], beside[last] = lead, 0.0


@helper
def least_eigenpair(matrix: Array, vector: Array, scratch: Array) -> float:
    """Find the least eigenvalue, by bisection, and its vector, by inverse iteration.

    ``vector`` has shape (1, dim). ``matrix`` is overwritten, and so are three rows of ``scratch``.
    """
    dim = len(matrix)
    diagonal, beside, pivots = scratch[0], scratch[1], scratch[2]
    _tridiagonalise(matrix, diagonal, beside, pivots)
    size = 1e-100
    for i in range(dim):
        size = max(size, abs(diagonal[i]) + abs(beside[i]) + abs(beside[i - 1]))
        vector[0, i] = 1.0 + (0.618033988749895 * i * i) % 1.0  # the start points in no special direction
    for i in range(dim):
        diagonal[i] /= size
        beside[i] /= size

    low, high = -1.0, 1.0
    for _ in range(50):
        middle = 0.5 * (low + high)
        if _pivots(diagonal, beside, middle, pivots):
            low = middle
        else:
            high = middle
    _pivots(diagonal, beside, low - 1e-14, pivots)
    for _ in range(3):
        for i in range(1, dim):
            vector[0, i] -= beside[i - 1] / pivots[i - 1] * vector[0, i - 1]
        following = square = 0.0
        for i in range(dim - 1, -1, -1):
            vector[0, i] = following = (vector[0, i] - beside[i] * following) / pivots[i]
            square += following * following
        for i in range(dim):
            vector[0, i] /= math.sqrt(square)

    quotient = 0.0
    for i in range(dim):
        quotient += vector[0, i] * (diagonal[i] * vector[0, i] + 2.0 * beside[i - 1] * vector[0, i - 1])
    _reflect_back(matrix, vector)
    return quotient * size


@helper
def _pivots(diagonal: Array, beside: Array, shift: float, pivots: Array) -> bool:
    """Fill in the D of LDLᵀ for the shifted tridiagonal matrix, and return whether that matrix is positive definite."""
    carried = 0.0
    for i in range(len(diagonal)):
        pivots[i] = pivot = diagonal[i] - shift - carried
        if not pivot > 0.0:
            return False
        carried = beside[i] * beside[i] / pivot
    return True
