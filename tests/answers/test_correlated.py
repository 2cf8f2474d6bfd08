"""Correlated inputs, and Shapley effects."""

import itertools

import numpy as np
import openturns
import pandas as pd
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Choice, Correlated, DistnetError, Median, UniversalSet
from distnet._kernels.terms import compress
from distnet._problem.given import as_inputs
from distnet._series.families import Families
from distnet._series.polynomial import PolynomialSeries
from distnet._series.term_sizes import TermSizes
from pipelines.models import f2
from tests.support import POOR_FIT, Counted

QUICK = Adaptive(256, effort="quick")
MARGINALS = {"a": stats.norm(1, 1), "b": stats.lognorm(0.3), "c": stats.uniform(), "d": stats.beta(2, 3)}
TIED = Correlated(MARGINALS, {("a", "b"): 0.7, ("d", "c"): -0.5})


def model(x):
    return x[:, 0] * x[:, 1] + np.sin(3 * x[:, 2]) * x[:, 3] * (4 + x[:, 0])


@pytest.fixture(scope="module")
def sample():
    scores = stats.norm.ppf(stats.qmc.Sobol(4, rng=0).random_base2(16))
    scores[:, 1] = 0.7 * scores[:, 0] + 0.51**0.5 * scores[:, 1]
    scores[:, 3] = -0.5 * scores[:, 2] + 0.75**0.5 * scores[:, 3]
    return np.column_stack([law.ppf(stats.norm.cdf(z)) for law, z in zip(MARGINALS.values(), scores.T, strict=True)])


@pytest.mark.parametrize(("method", "slack"), [(Adaptive(80), 0.01), (Adaptive(4096, basis="walsh"), 0.06)], ids=str)
def test_answers__respect_the_correlation(method, slack, sample, store):
    distnet.approximate(model, TIED, method, seed=1, store=store)
    surrogate, values = distnet.load(store), model(sample)
    assert np.std(surrogate(sample) - values) < 3 * slack * values.std()
    assert (surrogate.mean, surrogate.variance) == pytest.approx((values.mean(), values.var()), rel=slack)
    assert surrogate.quantile(0.9).value == pytest.approx(np.quantile(values, 0.9), rel=slack)
    inner = np.sin(3 * sample[:, 2]) * sample[:, 3]
    blocks = surrogate.sobol({"ab": ["a", "b"], "cd": ["c", "d"]})
    assert blocks.first_order[1] == pytest.approx(25 * inner.var() / values.var(), abs=slack)
    x, effect = surrogate.main_effect("a", 5)
    given_a = x * np.exp(0.21 * (x - 1) + 0.09 * 0.51 / 2) + inner.mean() * (4 + x)
    np.testing.assert_allclose(effect, given_a - values.mean(), atol=3 * slack)
    with pytest.raises(DistnetError, match=r"'a', 'b' are correlated.*shapley"):
        surrogate.sobol()
    with pytest.raises(distnet.StoreError, match=r"correlation of 'a' and 'b' is 0\.7, not 0"):
        distnet.approximate(model, MARGINALS, method, store=store)


def test_outside_simulator__gets_the_points_that_a_model_does(store, tmp_path):
    points, counted = distnet.points(TIED, QUICK, store=store, seed=1), Counted(model, tmp_path / "calls")
    distnet.approximate(counted, TIED, QUICK, seed=1)
    assert set(counted.take()) == set(points.x[:, 0])
    assert stats.spearmanr(points.x[:, :2]).statistic == pytest.approx(6 / np.pi * np.arcsin(0.35), abs=0.03)


def test_curve__has_its_moments(sample):
    def curve(x):
        return x[:, :1] * x[:, 1:2] + np.linspace(-2, 2, 20) * x[:, :1]

    surrogate = distnet.approximate(lambda x: {"c": curve(x)}, TIED, QUICK, seed=1)
    np.testing.assert_allclose(surrogate.variance, curve(sample).var(axis=0), rtol=0.01)


@pytest.mark.statistical
def test_strong_block_of_normals__does_not_go_wild():
    def bowl(x):
        return np.sqrt(1 + np.sum((x / np.arange(1, 11)) ** 2, axis=1)) + x[:, 0]

    matrix = 0.8 ** np.abs(np.subtract.outer(range(10), range(10)))
    surrogate = distnet.approximate(
        bowl, Correlated([stats.norm()] * 10, matrix), Adaptive(1024, effort="quick"), seed=3
    )
    points = np.random.default_rng(0).multivariate_normal(np.zeros(10), matrix, 1 << 16)
    assert surrogate.variance == pytest.approx(bowl(points).var(), rel=0.03)


def test_term_sizes__of_pairs_are_the_root_mean_squares():
    inputs, (nodes, weights) = as_inputs(TIED), np.polynomial.hermite_e.hermegauss(40)
    first, second = (each.ravel() for each in np.meshgrid(nodes, nodes))
    terms, families = compress(np.array([[1, 1, 0, 0], [3, 2, 0, 0], [0, 4, 0, 0]])), Families(inputs)
    series = PolynomialSeries.of(terms, np.ones(3), families)
    table = series.terms_at_scores(inputs, terms, np.array([first, 0.7 * first + 0.51**0.5 * second]))
    expected = np.sqrt(table**2 @ np.outer(weights, weights).ravel() / (2 * np.pi))
    np.testing.assert_allclose(TermSizes(inputs, families)(terms), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("correlation", "cause"),
    [
        ({("a", "b"): 0.9, ("a", "d"): 0.9, ("b", "d"): -0.9, ("a", "c"): 0.01}, "among 'a', 'b', 'd' cannot"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "not symmetric for 'a' and 'b'"),
        (np.eye(5) + 0.3 * np.eye(5, k=4), "not symmetric for 'a' and 'n'"),
        (2 * np.eye(5), "covariance"),
        (np.eye(3), "5 by 5"),
        ({("a", "b"): 1}, "derive it"),
        ({("a", "b"): np.nan}, "between -1 and 1"),
        ({("a", "n"): 0.5}, "Only continuous.*'n'"),
        ({("a", "z"): 0.5}, "no input 'z'"),
    ],
)
def test_bad_correlations(correlation, cause):
    with pytest.raises(DistnetError, match=cause):
        Correlated({**MARGINALS, "n": Choice([1, 2])}, correlation)


def test_frame__goes_by_its_labels():
    frame = pd.DataFrame([[0.4, 1], [1, 0.4]], index=["a", "d"], columns=["d", "a"])
    assert as_inputs(Correlated(MARGINALS, frame)).correlation == {(0, 3): 0.4}


def by_all_orders(explained, dim):
    effects = np.zeros(dim)
    for order in map(list, itertools.permutations(range(dim))):
        effects[order] += np.diff([0, *(explained(order[: n + 1]) for n in range(dim))])
    return effects / effects.sum()


def test_shapley__of_a_linear_model_is_the_closed_form():
    matrix, slopes = np.corrcoef(np.random.default_rng(0).normal(size=(5, 8))), np.array([1, -2, 0.5, 0, 1])
    surrogate = distnet.approximate(lambda x: x @ slopes, Correlated([stats.norm()] * 5, matrix), QUICK, seed=1)
    truth = by_all_orders(lambda s: matrix[s] @ slopes @ np.linalg.solve(matrix[np.ix_(s, s)], matrix[s] @ slopes), 5)
    np.testing.assert_allclose(surrogate.shapley().effects, truth, atol=0.01)


def test_shapley__of_a_square_and_its_correlated_twin():
    inputs = Correlated([stats.norm()] * 3, {(0, 1): 0.8})
    found = distnet.approximate(lambda x: x[:, 0] ** 2 + x[:, 2], inputs, QUICK, seed=1).shapley()
    np.testing.assert_allclose(found.effects, np.array([2 - 0.8**4, 0.8**4, 1]) / 3, atol=0.01)


def test_shapley__of_independent_inputs_is_exact():
    surrogate = distnet.approximate(f2, 500, Median(7, UniversalSet(1)), seed=1)
    indices, found = surrogate.sobol(), surrogate.shapley()
    expected = dict(zip(indices.names, indices.first_order, strict=True))
    for names, share in indices.interactions.items():
        expected |= {name: expected[name] + share / len(names) for name in names}
    np.testing.assert_allclose(found.effects, list(expected.values()), atol=1e-14)
    pair = surrogate.shapley({"rest": list(indices.names[1:])})
    assert pair.effects[0] == pytest.approx((indices.first_order[0] + indices.total_order[0]) / 2)


def test_openturns__a_gaussian_copula_is_read():
    copula = openturns.NormalCopula(openturns.CorrelationMatrix([[1, 0.5], [0.5, 1]]))
    normal = openturns.Normal([0, 0], openturns.CovarianceMatrix([[4, 1], [1, 1]]))
    for joint in (normal, openturns.JointDistribution([openturns.Uniform(), openturns.Gumbel()], copula)):
        assert as_inputs(joint).correlation == {(0, 1): pytest.approx(0.5)}


@pytest.mark.filterwarnings(POOR_FIT)
def test_walsh_steps_of_a_blocks_first_input__lie_at_round_values():
    tied = Correlated({"a": (0, 2), "b": stats.norm()}, {("a", "b"): 0.6})
    surrogate = distnet.approximate(lambda x: np.floor(8 * x[:, 0]), tied, Median(9), seed=1)
    steps = np.arange(1, 16) / 8
    for own, expected in ((steps, 8 * steps), (np.nextafter(steps, 0), 8 * steps - 1)):
        np.testing.assert_allclose(surrogate(np.column_stack([own, 0 * own])), expected, atol=1e-9)
