import numpy as np
import pytest

from distnet._kernels.terms import compress


@pytest.mark.parametrize("rows", [0, 1, 5, 60_000])
@pytest.mark.parametrize("unused", [[], [0], [2, 5]])
def test_used_and_varying__agree_with_the_matrix(rows, unused):
    matrix = np.random.default_rng(rows).integers(0, 3, (rows, 6))
    matrix[:-1, 3] = 0  # an input that only the last term has
    matrix[-1:, 3] = 1
    matrix[:, unused] = matrix[:1] = 0
    terms = compress(matrix)
    np.testing.assert_array_equal(terms.used, np.flatnonzero(matrix.any(axis=0)))
    np.testing.assert_array_equal(terms.varying, matrix.any(axis=1))
