"""Inputs with tails: polynomials in the bounded score, and the error beyond the outermost runs."""

import functools
import pickle

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Correlated
from distnet._api.surrogate import contents
from distnet._fitters.piecewise.pooling import pooled
from distnet._kernels.polynomial.piecewise import polynomial_table
from distnet._kernels.terms import compress
from distnet._problem.given import as_inputs
from distnet._series.families import Families, bounded_family, bounded_score
from distnet._series.polynomial import PolynomialSeries
from tests.notes import FEW_LEVELS, REGION_WITHOUT_RUNS

NORMAL = stats.norm()
LAWS = {"a": NORMAL, "b": stats.t(5), "c": stats.lognorm(0.5)}


def levelling(x):
    return (1 + np.tanh(x[:, 0]) ** 2) * (2 + np.tanh(x[:, 1])) + 1 / (1 + x[:, 2] ** 2)


def series_of(surrogate):
    return contents(surrogate)[1].outputs[0].series.shared


def sample_of(laws, count=50_000):
    rng = np.random.default_rng(5)
    return np.column_stack([law.rvs(count, random_state=rng) for law in laws])


def true_error(surrogate, model, points):
    values = model(points)
    return np.sqrt(np.mean((surrogate(points) - values) ** 2) / np.mean(values.var(axis=0)))


def interval_over_std(surrogate):
    return np.array(surrogate.error_interval) * surrogate.error_over_std / surrogate.error


@functools.cache
def levelling_fit():
    return distnet.approximate(levelling, LAWS, Adaptive(128), seed=1)


def test_bounded_polynomials__are_orthonormal():
    scores = np.linspace(-9, 9, 20_001)
    table = polynomial_table(bounded_family().recurrence, bounded_score(scores))
    gram = table * NORMAL.pdf(scores) * (scores[1] - scores[0]) @ table.T
    np.testing.assert_allclose(gram, np.eye(len(table)), atol=1e-6)


def test_model_that_levels_off__is_fitted_well_and_knows_its_error():
    surrogate = levelling_fit()
    error = true_error(surrogate, levelling, sample_of(LAWS.values()))
    assert error < 0.005
    assert 0.5 < surrogate.error_over_std / error < 3


def test_search_alone__takes_bounded_polynomials_too():
    surrogate = distnet.approximate(levelling, LAWS, Adaptive(512, effort="quick"), seed=1)
    assert true_error(surrogate, levelling, sample_of(LAWS.values())) < 0.005


def test_polynomial_basis__keeps_hermite_polynomials():
    surrogate = distnet.approximate(levelling, LAWS, Adaptive(32, basis="polynomial"), seed=1)
    assert series_of(surrogate).bounded == ()


def test_bounded_series__has_the_moments_and_indices_of_the_model():
    surrogate = levelling_fit()
    assert series_of(surrogate).bounded
    shares = (np.arange(20_000) + 0.5) / 20_000
    first = 1 + np.tanh(NORMAL.ppf(shares)) ** 2
    second = 2 + np.tanh(LAWS["b"].ppf(shares))
    third = 1 / (1 + LAWS["c"].ppf(shares) ** 2)
    variance = np.mean(first**2) * np.mean(second**2) - (first.mean() * second.mean()) ** 2 + third.var()
    alone = np.array([first.var() * second.mean() ** 2, second.var() * first.mean() ** 2, third.var()])
    assert surrogate.mean == pytest.approx(first.mean() * second.mean() + third.mean(), rel=1e-3)
    assert surrogate.variance == pytest.approx(variance, rel=3e-3)
    np.testing.assert_allclose(surrogate.sobol().first_order, alone / variance, atol=2e-3)
    given = surrogate.given({"a": 0.5, "b": stats.norm(0, 0.5)})
    assert given.mean == pytest.approx(2 * (1 + np.tanh(0.5) ** 2) + third.mean(), rel=2e-3)


def test_bounded_series__has_the_gradient_of_its_values():
    surrogate = levelling_fit()
    points = sample_of(LAWS.values(), 50)
    differences = [(surrogate(points + step) - surrogate(points - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(surrogate.gradient(points), np.transpose(differences), atol=1e-6)


def test_bounded_series__survives_a_store_and_a_pickle(tmp_path):
    surrogate = levelling_fit()
    points = sample_of(LAWS.values(), 50)
    surrogate.save(tmp_path / "store")
    for copy in (distnet.load(tmp_path / "store"), pickle.loads(pickle.dumps(surrogate))):
        np.testing.assert_array_equal(copy(points), surrogate(points))
        np.testing.assert_allclose(copy.interval(points), surrogate.interval(points))


def test_correlated_inputs__take_bounded_polynomials():
    inputs = Correlated(LAWS, {("a", "b"): 0.7})
    surrogate = distnet.approximate(levelling, inputs, Adaptive(128), seed=1)
    points = as_inputs(inputs).to_physical(np.random.default_rng(5).random((50_000, 3)))
    error = true_error(surrogate, levelling, points)
    assert error < 0.01
    low, high = interval_over_std(surrogate)
    assert low < error < high
    assert surrogate.mean == pytest.approx(levelling(points).mean(), abs=0.02)
    assert surrogate.variance == pytest.approx(levelling(points).var(), rel=0.02)


def test_curve__takes_bounded_polynomials():
    times = np.linspace(0, 1, 20)

    def model(x):
        return {
            "y": np.outer(3 * x[:, 0], times) + np.outer(np.tanh(x[:, 0]) ** 2 + np.tanh(x[:, 1]), np.cos(6 * times))
        }

    surrogate = distnet.approximate(model, [NORMAL, NORMAL], Adaptive(96), seed=1)
    error = true_error(surrogate, lambda x: model(x)["y"], sample_of([NORMAL, NORMAL]))
    assert error < 0.005
    assert contents(surrogate)[1].outputs[0].accuracy.error_over_std > error / 2


def test_pooling__turns_hermite_polynomials_into_bounded_ones():
    inputs = as_inputs([NORMAL, NORMAL])
    terms = compress(np.array([[0, 0], [1, 0], [2, 1]]))
    parts = [PolynomialSeries.of(terms, np.array([1, 2, 0.5]), Families(inputs, bounded)) for bounded in ((), (0,))]
    shared, _, moved = pooled(parts, [0.0, 0.01], inputs)
    points = sample_of([NORMAL, NORMAL])
    for before, after, distance in zip(parts, shared, moved, strict=True):
        assert after.bounded == (0,)
        assert np.std(after.values(inputs, points) - before.values(inputs, points)) <= 1.5 * distance + 1e-12
    assert moved.max() < 0.001


@pytest.mark.filterwarnings("ignore:.*has a heavy tail")
def test_model_that_keeps_growing__has_an_interval_that_holds_its_error():
    def model(x):
        return np.hypot(0.7, x[:, 0]) + np.cos(x[:, 1])

    laws = [stats.t(4), NORMAL]
    surrogate = distnet.approximate(model, laws, Adaptive(128), seed=1)
    error = true_error(surrogate, model, sample_of(laws, 200_000))
    assert 0.5 < surrogate.error_over_std / error < 3
    low, high = interval_over_std(surrogate)
    assert low < error < high


def test_exact_polynomial__gets_no_allowance_for_its_tails():
    surrogate = distnet.approximate(
        lambda x: np.log(x[:, 0]) ** 2 + x[:, 1], [stats.lognorm(1), NORMAL], Adaptive(64), seed=1
    )
    assert surrogate.error_over_std < 1e-12


@pytest.mark.filterwarnings(FEW_LEVELS, REGION_WITHOUT_RUNS)
def test_table_with_few_levels__keeps_its_bounded_polynomials():
    def model(x):
        return np.log(x[:, 0]) + np.tanh(x[:, 1]) ** 2

    points = np.column_stack([np.tile([1.0, 2, 4, 8, 16], 20), sample_of([NORMAL], 100)])
    surrogate = distnet.fit(points, model(points), [(1, 16), NORMAL], seed=1)
    assert series_of(surrogate).bounded == (1,)
    assert true_error(surrogate, model, points) < 0.01
