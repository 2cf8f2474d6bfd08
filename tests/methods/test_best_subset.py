"""Sparse polynomials of low degree are recovered from few runs, and chance fits are not taken for them."""

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive
from distnet._data.tasks import Workspace
from distnet._fitters.candidate import Regression
from distnet._fitters.series import sparse_series
from distnet._fitters.subset.fitter import subset_regression
from distnet._problem.given import as_inputs
from tests.support import listed_dataset


def plane(x):
    return x.sum(axis=1)


def two_products(x):
    return x[:, 0] * x[:, 1] - 2 * x[:, 2] * x[:, 3]


def triple_product(x):
    return x[:, 0] * x[:, 2] * x[:, 4]


def cubic(x):
    return 5 + x[:, 0] ** 3 - 2 * x[:, 1] ** 2 + x[:, 2]


def true_error(surrogate, model, marginal, dim):
    points = marginal.rvs((200, dim), random_state=99).astype(float)
    return np.sqrt(np.mean((surrogate(points) - model(points)) ** 2)) / model(points).std()


@pytest.mark.parametrize("seed", [1, 8, 9, 16])
def test_quick_fit__has_the_coefficients_of_a_plane(seed):
    surrogate = distnet.approximate(plane, 2, Adaptive(16, effort="quick"), seed=seed)
    np.testing.assert_allclose(surrogate.coefficients, [1, 12**-0.5, 12**-0.5], atol=1e-13)
    assert surrogate.error_over_std < 1e-12


@pytest.mark.statistical
@pytest.mark.parametrize("marginal", [stats.uniform(2, 8), stats.norm(1, 2), stats.randint(0, 9)])
@pytest.mark.parametrize("model", [plane, two_products, triple_product, cubic])
def test_sparse_polynomial__is_exact_from_16_runs_of_6_inputs(model, marginal):
    rows = marginal.rvs((16, 6), random_state=1).astype(float)
    from_rows = distnet.fit(rows, model(rows), [marginal] * 6, seed=1)
    from_net = distnet.approximate(model, [marginal] * 6, Adaptive(16, effort="quick"), seed=1)
    for surrogate in (from_rows, from_net):
        assert true_error(surrogate, model, marginal, 6) < 1e-10
        assert surrogate.error_over_std < 1e-10


def test_plane_of_discrete_inputs__is_preferred_to_walsh_functions_that_match_by_chance():
    marginal = stats.randint(0, 5)
    surrogate = distnet.approximate(plane, [marginal] * 2, Adaptive(16, effort="quick"), seed=50)
    assert true_error(surrogate, plane, marginal, 2) < 1e-12


def test_plane_of_20_inputs__is_exact_from_32_runs():
    surrogate = distnet.approximate(plane, 20, Adaptive(32, effort="quick"), seed=1)
    np.testing.assert_allclose(surrogate.sobol().first_order, 1 / 20, atol=1e-12)


def test_rounded_plane__is_fitted_to_its_rounding():
    surrogate = distnet.approximate(lambda x: plane(x).round(4), 6, Adaptive(20, effort="quick"), seed=1)
    assert true_error(surrogate, plane, stats.uniform(), 6) < 1e-4
    assert 1e-5 < surrogate.error_over_std < 2e-4


@pytest.mark.parametrize("marginal", [stats.uniform(), stats.bernoulli(0.5)])
def test_random_values__are_given_no_subset(marginal):
    for seed in range(10):
        points = np.unique(marginal.rvs((18, 6), random_state=seed).astype(float), axis=0)
        values = marginal.rvs(len(points), random_state=100 + seed).astype(float)
        regression = Regression(listed_dataset(as_inputs([marginal] * 6), points, values), thorough=False)
        searched = sparse_series(regression, Workspace(), [])
        assert subset_regression(regression, Workspace(), searched) == []
