"""The Gaussian processes against their textbook formulas."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.polynomial.legendre import legval
from scipy.optimize import approx_fprime
from threadpoolctl import threadpool_info, threadpool_limits

from distnet._data.scaling import Scaling
from distnet._fitters.gp.likelihood import FocusedRuns, focused_hyperparameters, focused_loss, loss_of
from distnet._fitters.gp.matern import Matern, SquaredExponential
from distnet._fitters.gp.oblique import ObliqueSquaredExponential
from distnet._fitters.gp.process import GaussianProcess, Hyperparameters
from distnet._fitters.gp.transform import Transform
from distnet._fitters.gp.weighted import WeightedPrior
from distnet._kernels.one_thread import one_thread
from distnet._problem.marginals import Bounds
from distnet._series.families import family_for

LEGENDRE = family_for(Bounds(0, 1)).recurrence
PLAIN = Transform()
COVARIANCES = {
    "matern": Matern(np.zeros(3), np.array([0.5, 1, 2])),
    "weighted": WeightedPrior([LEGENDRE[:3], LEGENDRE[:4], LEGENDRE[:1]], [[0], [1], [2]]),
    "alike": WeightedPrior([LEGENDRE[:3]] * 3, [[0], [1], [2]]),
    "shared": WeightedPrior([LEGENDRE[:3], LEGENDRE[:2], LEGENDRE[:2]], [[1], [2, 0]]),
}


def example(covariance, count=20):
    random = np.random.default_rng(0)
    variables = random.uniform(-1, 1, (count, 3))
    parameters = np.append(covariance.start() + random.normal(0, 0.5, len(covariance.start())), -5)
    return variables, parameters, np.sin(variables @ [1, 2, 3])


def test_weighted_prior__is_the_sum_over_all_terms():
    covariance = COVARIANCES["weighted"]
    variables, parameters, _ = example(covariance)
    pairs = zip(covariance.inputs, covariance.degrees, strict=True)
    variance, expected = dict(zip(pairs, covariance.variances(parameters[:-1]), strict=True)), 0
    for index in itertools.product(range(4), range(5), range(2)):
        used = np.flatnonzero(index)
        size = np.prod([variance[j, index[j]] for j in used])
        size *= 1 + np.exp(parameters[6 + used[0]]) if len(used) == 1 else 1
        term = np.prod([legval(variables[:, j], np.eye(5)[d]) * np.sqrt(2 * d + 1) for j, d in enumerate(index)], 0)
        expected = expected + size * np.outer(term, term)
    features = covariance.features(variables)
    np.testing.assert_allclose(covariance.between(parameters[:-1], features, features), expected, atol=1e-12)


def test_matern__is_the_formula():
    covariance = COVARIANCES["matern"]
    variables, parameters, _ = example(covariance)
    r = np.linalg.norm((variables[:, None] - variables) * np.exp(parameters[:-1]) / [0.5, 1, 2], axis=2)
    features = covariance.features(variables)
    expected = (1 + np.sqrt(5) * r + 5 * r**2 / 3) * np.exp(-np.sqrt(5) * r)
    np.testing.assert_allclose(covariance.between(parameters[:-1], features, features), expected, atol=1e-12)


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("count", [20, 150])
def test_covariance__agrees_with_itself_and_with_its_gradient(name, count):
    covariance = COVARIANCES[name]
    variables, parameters, values = example(covariance, count)
    features, own = covariance.features(variables), parameters[:-1]
    matrix = covariance.between(own, features, features)
    np.testing.assert_allclose(np.triu(covariance.with_pullback(own, features)[0]), np.triu(matrix), atol=1e-12)
    np.testing.assert_allclose(covariance.diagonal(own, features), matrix.diagonal())
    differences = approx_fprime(parameters, lambda each: loss_of(each, covariance, features, values)[0], 1e-6)
    np.testing.assert_allclose(loss_of(parameters, covariance, features, values)[1], differences, atol=5e-6 * count)


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("group", [[7], [3, 7, 12]])
def test_left_out__equals_a_solve_without_the_group(name, group):
    covariance = COVARIANCES[name]
    variables, parameters, values = example(covariance)
    features = covariance.features(variables)
    matrix = covariance.between(parameters[:-1], features, features)
    matrix += np.exp(-5) * matrix.diagonal().mean() * np.eye(20)
    size, others = values @ np.linalg.solve(matrix, values) / 20, ~np.isin(np.arange(20), group)
    weights = np.linalg.solve(matrix[others][:, others], matrix[others, 7])
    process = GaussianProcess(Hyperparameters(PLAIN, covariance, parameters), variables, values)
    predicted, variances, _ = process.left_out(
        rows := np.array([3, 7, 9, 12]), np.where(np.isin(rows, group), -1, rows)
    )
    assert predicted[1] == pytest.approx(weights @ values[others])
    assert variances[1] == pytest.approx(size * (matrix[7, 7] - weights @ matrix[others, 7]))


@pytest.mark.parametrize("name", COVARIANCES)
def test_posterior__is_the_formula_also_after_more_runs(name):
    covariance = COVARIANCES[name]
    variables, parameters, values = example(covariance)
    first = GaussianProcess(Hyperparameters(PLAIN, covariance, parameters), variables[:10], values[:10])
    process = GaussianProcess(first.hyperparameters, variables[:15], values[:15])
    nugget, amplitude = first.hyperparameters.nugget, first.hyperparameters.amplitude
    features = covariance.features(variables)
    matrix = covariance.between(parameters[:-1], features, features)
    weights = np.linalg.solve(matrix[:15, :15] + nugget * np.eye(15), matrix[:15, 15:]).T
    expected = amplitude * (matrix[15:, 15:] - weights @ matrix[:15, 15:])
    np.testing.assert_allclose(process.mean(variables[15:]), weights @ values[:15], atol=1e-10)
    np.testing.assert_allclose(process.covariance(variables[15:]), expected, atol=1e-10)
    np.testing.assert_allclose(process.variance(variables[15:], noisy=True), expected.diagonal() + nugget * amplitude)


@pytest.mark.parametrize("kind", [Matern, SquaredExponential, ObliqueSquaredExponential])
def test_several_outputs_with_a_noise_for_each_run__have_their_slopes_and_their_posterior(kind):
    rng = np.random.default_rng(0)
    covariance = kind(np.zeros(3), np.ones(3))
    runs = FocusedRuns(rng.random((12, 3)), rng.random((12, 2)), rng.random(12))
    parameters = np.append(rng.normal(0, 0.3, 9 if kind is ObliqueSquaredExponential else 3), [-5, -3])
    loss_at = focused_loss(covariance, runs, np.array([0.7, 0.3]))
    steps = 1e-6 * np.eye(len(parameters))
    differences = [(loss_at(parameters + step)[0] - loss_at(parameters - step)[0]) / 2e-6 for step in steps]
    assert loss_at(parameters)[1] == pytest.approx(differences, abs=1e-5)

    matrix = covariance.between(parameters[:-2], runs.variables, runs.variables)
    matrix += np.diag(np.exp(-5) + np.exp(-3) * runs.remoteness)
    expected = matrix[0, 1:] @ np.linalg.solve(matrix[1:, 1:], runs.values[1:])
    hyperparameters = focused_hyperparameters(covariance, parameters)
    assert runs.take(np.arange(1, 12)).process(hyperparameters).mean(runs.variables[:1])[0] == pytest.approx(expected)
    assert runs.process(hyperparameters).leave_one_out.predictions[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "transform",
    [
        Transform(Scaling(2.0, 4.0), centre=0.3, deviation=2.0),
        Transform.logarithm(8.0, 1.0),
        Transform(Scaling(9.0, 9.0), "log", -1.0, deviation=-0.5),
        Transform(Scaling(1.0, 0.2), "asinh", deviation=5.0),
    ],
)
def test_transform__rises_and_has_its_inverse_its_slope_and_its_record(transform):
    values = np.array([0.1, 1.0, 7.0])
    latent = transform.forward(values)
    slopes = (transform.forward(values + 1e-6) - transform.forward(values - 1e-6)) / 2e-6
    assert transform.backward(latent) == pytest.approx(values)
    assert transform.slope(latent) * transform.scaling.scale == pytest.approx(1 / slopes)
    assert transform.log_jacobian(values) == pytest.approx(np.log(slopes).sum())
    assert Transform.restore(transform.record()) == transform


def test_one_thread__outlasts_a_nested_hold():
    with threadpool_limits(2, "blas"), one_thread():
        with one_thread():
            pass
        assert {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"} == {1}


def test_one_thread__holds_and_is_lifted_whichever_threads_begin_and_end():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    before = counts()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for early, late in ((first, second), (second, first)):
            one, other = one_thread(), one_thread()
            early.submit(one.__enter__).result()
            late.submit(other.__enter__).result()
            early.submit(one.__exit__, None, None, None).result()
            assert late.submit(counts).result() == {1}
            late.submit(other.__exit__, None, None, None).result()
            assert counts() == before
