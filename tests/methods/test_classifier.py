"""The classifier against slow formulas, and as goals use it."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import distnet
from distnet._emulators.processes.known_runs import KnownRuns
from distnet._fitters.classifier.classifier import Classifier, Labels, ParameterLoss, covariance_for, learn_parameters
from distnet._fitters.classifier.propagation import WeightPosterior, expected_probability, matched_sites
from distnet._problem.given import as_inputs
from distnet._series.families import Families
from tests.notes import MIXED_YES_AND_NO, ONLY_THE_SIDE_IS_KNOWN
from tests.support import POOR_FIT

FAMILIES = [Families(as_inputs(2))[j] for j in range(2)]


def random_labels(count):
    rng = np.random.default_rng(0)
    variables = rng.uniform(-1, 1, (count, 2))
    return Labels.of(variables, rng.random(count) < expit(4 * variables[:, 0] + 4 * variables[:, 1] ** 2 - 1))


@pytest.mark.parametrize(("mean", "variance"), [(0.0, 1.0), (2.0, 0.1), (-3.0, 25.0), (10.0, 400.0)])
def test_a_site__matches_the_moments_that_quadrature_gives(mean, variance):
    log_odds = mean + np.sqrt(variance) * np.linspace(-9, 9, 20001)
    weights = stats.norm.pdf(log_odds, mean, np.sqrt(variance))
    tilted = weights * expit(log_odds)
    tilted_mean = np.average(log_odds, weights=tilted)
    tilted_variance = np.average((log_odds - tilted_mean) ** 2, weights=tilted)

    means, variances = np.array([mean]), np.array([variance])
    sites = matched_sites(np.ones(1), means, variances).sites
    precision = 1 / variance + sites.precisions
    assert expected_probability(means, variances) == pytest.approx(tilted.sum() / weights.sum(), abs=5e-5)
    assert 1 / precision == pytest.approx(tilted_variance, rel=1e-3)
    assert (mean / variance + sites.shifts) / precision == pytest.approx(tilted_mean, abs=1e-3)


def test_the_posterior_and_its_evidence__match_a_grid_over_two_weights():
    labels = random_labels(30)
    basis = 3 * labels.variables
    counts = 1.0 + np.arange(30) % 3
    line = np.linspace(-5, 5, 301)
    grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    likelihoods = np.exp(-np.logaddexp(0, -labels.signs * (grid @ basis.T)) @ counts)
    masses = likelihoods * stats.norm.pdf(grid).prod(axis=1) * (line[1] - line[0]) ** 2

    posterior = WeightPosterior(basis, labels.signs, counts)
    assert posterior.log_evidence == pytest.approx(np.log(masses.sum()), abs=0.02)
    np.testing.assert_allclose(posterior.mean, np.average(grid, axis=0, weights=masses), atol=0.01)
    np.testing.assert_allclose(posterior.root.T @ posterior.root, np.cov(grid.T, aweights=masses, ddof=0), atol=0.005)


def test_the_gradient_of_the_evidence__matches_differences(monkeypatch):
    monkeypatch.setattr("distnet._fitters.classifier.classifier._NEGLIGIBLE_VARIANCE", 1e-9)
    monkeypatch.setattr("distnet._fitters.classifier.propagation._SETTLED", 1e-7)
    labels = random_labels(60)
    covariance = covariance_for(FAMILIES, labels.variables)
    start = covariance.start() + 0.5

    def loss(parameters):
        return ParameterLoss(covariance, labels)(parameters)[0]

    differences = [(loss(start + step) - loss(start - step)) / 0.002 for step in 0.001 * np.eye(len(start))]
    np.testing.assert_allclose(ParameterLoss(covariance, labels)(start)[1], differences, atol=1e-4)


def test_the_regression_on_the_sites__has_the_classifiers_posterior():
    labels = random_labels(100)
    covariance = covariance_for(FAMILIES, labels.variables)
    classifier = Classifier(covariance, learn_parameters(covariance, labels), labels)
    points = np.random.default_rng(1).uniform(-1, 1, (50, 2))
    np.testing.assert_allclose(classifier.as_process(100).moments(points), classifier.log_odds(points), atol=0.1)


def test_failures__are_told_apart_in_a_region_and_at_random():
    rng = np.random.default_rng(0)
    points, fresh = rng.random((150, 3)), rng.random((2000, 3))

    def failing(failed):
        runs = KnownRuns.of(as_inputs(3), points, points[:, :1], failed)
        return runs.failing(runs.space.at_points(fresh))

    assert np.mean((failing(points.sum(axis=1) > 1.8) > 0.5) != (fresh.sum(axis=1) > 1.8)) < 0.03
    at_random = failing(rng.random(150) < 0.2)
    assert at_random.max() < 0.5
    assert at_random.mean() == pytest.approx(0.2, abs=0.07)


def goal_answer(model):
    method = distnet.Adaptive(96, goal=distnet.Probability(above=0.5), batch=16, effort="quick")
    return distnet.approximate(model, [stats.norm()] * 2, method, seed=1).answer


@pytest.mark.filterwarnings(ONLY_THE_SIDE_IS_KNOWN)
@pytest.mark.statistical
def test_a_probability_goal__finds_the_share_of_yeses():
    truth = stats.norm.sf(3 / np.sqrt(2))
    answer = goal_answer(lambda x: x.sum(axis=1) > 3)
    assert 0.7 * truth < answer.low < truth < answer.high < 1.3 * truth


@pytest.mark.filterwarnings(MIXED_YES_AND_NO, ONLY_THE_SIDE_IS_KNOWN, POOR_FIT)
@pytest.mark.statistical
def test_a_probability_goal__counts_random_yeses_where_a_no_is_likelier():
    rng = np.random.default_rng(0)
    truth = expit(1.5 * rng.standard_normal(200_000) - 2).mean()
    answer = goal_answer(lambda x: rng.random(len(x)) < expit(1.5 * x[:, 0] - 2))
    assert answer.low < truth < answer.high
    assert answer.value == pytest.approx(truth, rel=0.35)
