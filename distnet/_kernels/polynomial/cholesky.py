"""A small dense Cholesky solver. LAPACK's would round differently for each number of threads."""

import numpy as np

from ..jit import allocating_kernel, helper, kernel
from ..simd import load, splat, store


@helper
def _row_product(matrix: np.ndarray, first: int, second: int, length: int, lanes: np.ndarray) -> float:
    a, b, whole = first * matrix.shape[1], second * matrix.shape[1], length - length % 16
    s0 = s1 = s2 = s3 = splat(0.0)
    for i in range(0, whole, 16):
        s0 = s0 + load(matrix, a + i) * load(matrix, b + i)
        s1 = s1 + load(matrix, a + i + 4) * load(matrix, b + i + 4)
        s2 = s2 + load(matrix, a + i + 8) * load(matrix, b + i + 8)
        s3 = s3 + load(matrix, a + i + 12) * load(matrix, b + i + 12)
    store(lanes, 0, (s0 + s1) + (s2 + s3))
    total = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3])
    for i in range(whole, length):
        total += matrix[first, i] * matrix[second, i]
    return total


@allocating_kernel
def gram_factor(rows: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of ``rows @ rows.T + diag(ridge)``."""
    size = len(rows)
    factor, lanes = np.zeros((size, size)), np.empty(4)
    for first in range(0, size, 16):  # a band of rows stays in cache while the others pass
        for j in range(min(first + 16, size)):
            for i in range(max(first, j), min(first + 16, size)):
                factor[i, j] = _row_product(rows, i, j, rows.shape[1], lanes)
    for i in range(size):
        for j in range(i):
            factor[i, j] = (factor[i, j] - _row_product(factor, i, j, j, lanes)) / factor[j, j]
        diagonal = factor[i, i] + ridge[i]
        factor[i, i] = np.sqrt(max(diagonal - _row_product(factor, i, i, i, lanes), 1e-13 * diagonal, 1e-300))
    return factor


@kernel
def solve_with(factor: np.ndarray, vector: np.ndarray) -> None:
    """Replace ``vector`` by the solution of ``factor @ factor.T @ x = vector``."""
    for i in range(len(vector)):
        value = vector[i]
        for j in range(i):
            value -= factor[i, j] * vector[j]
        vector[i] = value / factor[i, i]
    for i in range(len(vector) - 1, -1, -1):
        vector[i] = value = vector[i] / factor[i, i]
        for j in range(i):
            vector[j] -= factor[i, j] * value
