"""Moments, indices, main effects and new conditions of series in directions, against quadrature and formulas."""

import functools
import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import stats

from distnet import Choice, Correlated, DistnetWarning, Surrogate
from distnet._answers.cell_indices import cell_totals
from distnet._answers.conditioned import conditioned
from distnet._answers.fit import Fit
from distnet._answers.groups import grouping
from distnet._emulators.series.accuracy import ErrorFigures
from distnet._emulators.series.anova import stand_in, stand_in_series
from distnet._emulators.series.output import Assessment, Evidence, Output
from distnet._emulators.series.ridge_anova import mean_margin
from distnet._emulators.series.yes_or_no import clipped
from distnet._kernels.terms import compress
from distnet._problem.conditions import Conditions, JointSample
from distnet._problem.copula import normal_net
from distnet._problem.given import as_inputs
from distnet._problem.outputs import Axis, Outputs
from distnet._series.bundle import Bundle
from distnet._series.directions import Directions, Effect
from distnet._series.families import Families
from distnet._series.learned import series_in
from distnet._series.link import Link
from distnet._series.polynomial import PolynomialSeries
from distnet._series.ridge import RidgeSeries, direction_inputs

TINY_ERROR = 1e-9  # so that only the sampling error can make an interval hold
MIXED = {"a": (0, 1), "b": stats.norm(), "c": Choice([1, 2, 5]), "d": Choice(["x", "y", "z"]), "e": (0, 1)}


def ridge(inputs, weights, profile, rest):
    """Make a series from (inputs, degrees, directions) weights, and coefficients by the degrees of each term."""
    families = Families(inputs)
    effects = tuple(
        Effect(j, families[j]._replace(recurrence=families[j].recurrence[: len(own)]), own)
        for j, own in enumerate(weights)
        if own.any()
    )
    strengths = np.linalg.norm(weights, axis=1).T
    count = len(strengths)
    directions = Directions(effects, np.zeros(count), strengths / np.linalg.norm(strengths, axis=1, keepdims=True))
    parts = [
        series_in(compress(np.array(list(terms))), np.array(list(terms.values()), float), own_families)
        for terms, own_families in ((profile, Families(direction_inputs(count))), (rest, families))
    ]
    return RidgeSeries.of_parts(*parts, directions)


def surrogate_of(series, inputs):
    accuracy = ErrorFigures(TINY_ERROR, TINY_ERROR, 0.5, 2, np.array([[0.0, 0.0], [1.0, 1.0]]))
    output = Output.of_number("y", series, accuracy, stand_in_series(series, inputs))
    return Surrogate(inputs, Fit([output], 100_000, 0, {"seed": 0}))


def output_of(surrogate):
    return surrogate._fit.outputs[0]


def holds(ends, truth):
    return (ends[..., 0] <= np.add(truth, 1e-12)) & (np.subtract(truth, 1e-12) <= ends[..., 1])


def mean_holds(surrogate, truth):
    low, high = surrogate.mean_interval
    return low <= truth <= high


class Grid:
    """The exact variance of every set of a few inputs, from the values on a Gauss rule for each."""

    def __init__(self, function, rules):
        self.weights = [weights / weights.sum() for _, weights in rules]
        axes = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
        self.values = function(np.column_stack([axis.ravel() for axis in axes])).reshape(axes[0].shape)
        self.all = set(range(len(rules)))
        self.mean = self.averaged(self.values, self.all).item()
        self.variance = self.averaged((self.values - self.mean) ** 2, self.all).item()

    def averaged(self, values, axes):
        for axis in axes:
            if values.shape[axis] > 1:
                values = np.average(values, axis, self.weights[axis], keepdims=True)
        return values

    def closed(self, chosen):
        conditional_means = self.averaged(self.values, self.all - set(chosen))
        return self.averaged((conditional_means - self.mean) ** 2, self.all).item() / self.variance

    def first_order(self, groups):
        return np.array([self.closed(group) for group in groups])

    def total_order(self, groups):
        return np.array([1 - self.closed(self.all - set(group)) for group in groups])

    def shapley(self):
        effects = np.zeros(len(self.all))
        closed = functools.cache(self.closed)
        for order in itertools.permutations(self.all):
            effects[list(order)] += np.diff([closed(frozenset(order[:n])) for n in range(len(order) + 1)])
        return effects / math.factorial(len(self.all))


def uniform_rule(low, high):
    nodes, weights = np.polynomial.legendre.leggauss(8)
    return low + (high - low) * (nodes + 1) / 2, weights


def mixed_rules(inputs):
    levels = [(marginal.nodes, marginal.weights) for marginal in inputs.marginals[2:4]]
    return [uniform_rule(0, 1), np.polynomial.hermite_e.hermegauss(8), *levels, uniform_rule(0, 1)]


@pytest.fixture(scope="module")
def mixed():
    """Return inputs of all kinds, and a series in two directions. Only its rest has the last input."""
    inputs = as_inputs(MIXED)
    weights = np.zeros((5, 2, 2))
    weights[:4, :, 0] = [[0.5, 0.2], [0.5, 0], [-0.4, 0.2], [0.3, 0.4]]
    weights[[0, 2], 0, 1] = 0.7
    profile = {(1, 0): 1, (2, 0): 0.6, (1, 1): 0.5, (0, 3): 0.3}
    rest = {(0, 0, 0, 0, 0): 3, (1, 0, 0, 0, 0): -0.4, (0, 0, 0, 0, 2): 0.5, (0, 1, 0, 0, 1): 0.4}
    return inputs, ridge(inputs, weights, profile, rest)


@pytest.fixture(scope="module")
def exact(mixed):
    inputs, series = mixed
    return Grid(functools.partial(series.values, inputs), mixed_rules(inputs))


@pytest.fixture(scope="module")
def whole(mixed):
    inputs, series = mixed
    return surrogate_of(series, inputs)


def assert_indices(indices, grid, groups):
    assert indices.first_order == pytest.approx(grid.first_order(groups), abs=0.005)
    assert indices.total_order == pytest.approx(grid.total_order(groups), abs=0.005)
    assert holds(indices.first_order_interval, grid.first_order(groups)).all()
    assert holds(indices.total_order_interval, grid.total_order(groups)).all()
    assert np.ptp(indices.total_order_interval, axis=-1).max() < 0.02


def singly(count):
    return [[j] for j in range(count)]


def test_moments__match_quadrature(whole, exact):
    assert mean_holds(whole, exact.mean)
    assert 0 < mean_margin(output_of(whole).moments) < 1e-3
    assert whole.variance == pytest.approx(exact.variance, rel=0.003)


def test_indices__match_quadrature(whole, exact):
    indices = whole.sobol()
    assert_indices(indices, exact, singly(5))
    second = indices.to_salib()["S2"]
    for pair in itertools.combinations(range(5), 2):
        interaction = exact.closed(pair) - exact.first_order(singly(5))[list(pair)].sum()
        assert second[pair] == pytest.approx(interaction, abs=0.005)
        assert holds(indices.interval(second[pair]), interaction)


def test_groups__have_their_own_indices(whole, exact):
    assert_indices(whole.sobol(groups={"one": ["a", "c"], "two": ["b", "e"]}), exact, [[0, 2], [1, 4], [3]])
    assert whole.sobol(groups={"all": list(MIXED)}).first_order == pytest.approx([1])


def test_shapley_effects__match_quadrature(whole, exact):
    shapley = whole.shapley()
    assert shapley.effects == pytest.approx(exact.shapley(), abs=0.005)
    assert holds(shapley.interval, exact.shapley()).all()


@pytest.mark.parametrize("j", [2, 3])
def test_main_effect__matches_quadrature(whole, exact, j):
    expected = exact.averaged(exact.values, exact.all - {j}).ravel() - exact.mean
    assert whole.main_effect(j)[1] == pytest.approx(expected, abs=0.005)


def test_results__are_the_same_every_time(mixed, whole):
    again = surrogate_of(mixed[1], mixed[0])
    assert (again.mean, again.variance) == (whole.mean, whole.variance)
    np.testing.assert_array_equal(again.sobol().total_order_interval, whole.sobol().total_order_interval)
    copy = pickle.loads(pickle.dumps(whole.sobol()))
    np.testing.assert_array_equal(copy.total_order_interval, whole.sobol().total_order_interval)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_unit_of_the_output__changes_no_index(mixed, whole, unit):
    inputs, series = mixed
    scaled = surrogate_of(series.with_coefficients(unit * series.coefficients), inputs)
    assert scaled.mean / unit == pytest.approx(whole.mean)
    assert scaled.sobol().total_order == pytest.approx(whole.sobol().total_order)


def test_series_without_its_profile__has_the_indices_of_its_rest(mixed):
    inputs, series = mixed
    surrogate = surrogate_of(series.subset(np.flatnonzero(~series.is_in_directions)), inputs)
    assert surrogate.sobol().total_order == pytest.approx(np.array([0.16, 0.16, 0, 0, 0.41]) / 0.57, abs=0.005)
    assert surrogate.given({"a": 0.5}).variance == pytest.approx(0.41)


def test_probability__has_the_main_effect_of_its_clipped_values():
    surrogate = quadratic([0.6, 0.8])
    output = clipped(output_of(surrogate), Link("clip", is_random=False), surrogate._inputs)
    probability = Surrogate(surrogate._inputs, Fit([output], 100_000, 0, {"seed": 0}))
    x, effect = probability.main_effect(0, points=3)
    others = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    means = [probability.predict(np.column_stack([np.full(1000, value), others])).mean() for value in x]
    assert np.diff(effect) == pytest.approx(np.diff(means), abs=0.002)
    assert probability.sobol().total_order == pytest.approx(surrogate.sobol().total_order)


def test_pooled_indices__keep_their_sampling_margins(whole):
    indices = whole.sobol()
    pooled = type(indices).pooled([indices, indices], np.array([1.0, 3.0]))
    assert pooled.total_order_interval == pytest.approx(indices.total_order_interval, abs=1e-9)


def quadratic(weights, correlation=None):
    """Return the surrogate of ``u + (u^2 - 1) / sqrt(2)`` for a weighted sum of standard normal inputs."""
    laws = {f"x{j}": stats.norm() for j in range(len(weights))}
    inputs = as_inputs(Correlated(laws, correlation) if correlation else laws)
    series = ridge(inputs, np.reshape(weights, (-1, 1, 1)), {(1,): 1, (2,): 1}, {(0,) * len(weights): 0})
    return surrogate_of(series, inputs)


def test_many_small_indices__are_right_in_proportion():
    weights = np.random.default_rng(0).normal(size=60)
    shares = weights**2 / np.sum(weights**2)
    surrogate = quadratic(np.sqrt(shares))
    assert mean_holds(surrogate, 0)
    assert surrogate.variance == pytest.approx(2, rel=0.01)

    indices = surrogate.sobol()
    first = (shares + shares**2) / 2
    total = first + shares * (1 - shares)
    assert indices.first_order == pytest.approx(first, rel=0.06)
    assert indices.total_order == pytest.approx(total, rel=0.06)
    assert holds(indices.first_order_interval, first).mean() >= 0.9
    assert holds(indices.total_order_interval, total).mean() >= 0.9
    assert surrogate.shapley().effects == pytest.approx(shares, rel=0.06)

    # A pair that was not measured is unknown, and not 0.
    second = indices.to_salib()["S2"]
    is_measured = ~np.isnan(second)
    assert is_measured.sum() == len(indices.interactions) == math.comb(24, 2)
    assert second[is_measured] == pytest.approx(np.outer(shares, shares)[is_measured], rel=0.15)

    weakest = int(np.argmin(shares))
    x, effect = surrogate.main_effect(weakest, points=9)
    expected = np.sqrt(shares[weakest]) * x + shares[weakest] * (x**2 - 1) / np.sqrt(2)
    assert effect == pytest.approx(expected, abs=0.05 * np.abs(expected).max())


def test_correlated_inputs__count_as_a_block_or_share_by_shapley():
    weights = np.array([0.5, 0.3, math.sqrt(0.48)])  # for a sum of variance 1
    surrogate = quadratic(weights, {("x0", "x1"): 0.6})
    assert mean_holds(surrogate, 0)
    assert surrogate.variance == pytest.approx(2, rel=0.003)

    def closed(explained):
        return (explained + explained**2) / 2

    indices = surrogate.sobol(groups={"block": ["x0", "x1"]})
    assert holds(indices.first_order_interval, closed(np.array([0.52, 0.48]))).all()

    covariance = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    with_sum = covariance @ weights
    effects = np.zeros(3)
    for order in map(list, itertools.permutations(range(3))):
        known = [order[:count] for count in (1, 2, 3)]
        explained = [with_sum[own] @ np.linalg.solve(covariance[np.ix_(own, own)], with_sum[own]) for own in known]
        effects[order] += np.diff(closed(np.array(explained)), prepend=0) / 6
    assert surrogate.shapley().effects == pytest.approx(effects, abs=0.01)

    x, effect = surrogate.main_effect("x1", points=5)
    assert effect == pytest.approx(with_sum[1] * x + with_sum[1] ** 2 * (x**2 - 1) / np.sqrt(2), abs=0.005)

    # The other input of the block follows a fixed one.
    fixed = surrogate.given({"x1": 1.0})
    assert mean_holds(fixed, with_sum[1])


@pytest.mark.parametrize("is_sample", [False, True])
def test_one_correlated_pair_among_many_inputs__has_its_shapley_effects(is_sample):
    weights = np.array([0.5, 0.3, *[0.2] * 12])  # for a sum of variance 1
    surrogate = quadratic(weights, {("x0", "x1"): 0.6})
    if is_sample:
        rows = normal_net(2, 512, np.random.default_rng(0)) @ [[1, 0.6], [0, 0.8]]
        sample = JointSample({"x0": rows[:, 0], "x1": rows[:, 1]}, 512.0)
        surrogate = Surrogate(*conditioned(surrogate._inputs, surrogate._fit, Conditions({}, (sample,))))

    # A set explains a variance s of the sum, and (s + s^2) / 2 of the output's. Of s, the pair has these parts.
    first, second, both = 0.68**2, 0.6**2, 0.52
    before = np.linspace(0, 1, 1001)  # the probability that any one input precedes a given other

    def effect(own, other):
        alone = own * (1 + own + 2 * 0.48 * before) / 2
        after_other = (both - other) * (1 + both + other + 2 * 0.48 * before) / 2
        return np.mean((1 - before) * alone + before * after_other)

    pair = [effect(first, second), effect(second, first)]
    expected = [*pair, *[(1 - sum(pair)) / 12] * 12]
    shapley = surrogate.shapley()
    assert shapley.effects == pytest.approx(expected, rel=0.2)
    assert holds(shapley.interval, expected).mean() >= 0.9


def test_joint_sample__has_the_moments_of_its_rows():
    surrogate = quadratic([0.6, 0.6, math.sqrt(0.28)])
    rows = np.random.default_rng(0).normal(size=2000)
    sample = JointSample({"x0": rows, "x1": 0.3 * rows**2 - 0.5}, 2000.0)
    given = Surrogate(*conditioned(surrogate._inputs, surrogate._fit, Conditions({}, (sample,))))

    sums = 0.6 * (sample.columns["x0"] + sample.columns["x1"])
    conditional_means = sums + (sums**2 + 0.28 - 1) / np.sqrt(2)
    assert given.mean == pytest.approx(conditional_means.mean(), abs=0.005)
    indices = given.sobol(groups={"block": ["x0", "x1"]})
    assert indices.first_order[0] * given.variance == pytest.approx(conditional_means.var(), rel=0.02)
    assert given.shapley().effects.sum() == pytest.approx(1)

    x, effect = given.main_effect("x0", points=5)
    at_x = 0.6 * (x + 0.3 * x**2 - 0.5)
    assert effect + given.mean == pytest.approx(at_x + (at_x**2 + 0.28 - 1) / np.sqrt(2), abs=0.03)


def test_given__fixes_inputs_and_changes_distributions(mixed, whole):
    inputs, series = mixed
    given = whole.given({"a": (0.2, 0.6), "b": 0.7, "d": Choice(["y", "z"])})
    assert given.input_names == ("a", "c", "d", "e")
    shared = output_of(given).series.shared
    assert isinstance(shared.inner, RidgeSeries)
    assert shared.used.tolist() == [0, 1, 2, 3]
    assert output_of(given).series.rough_totals(4).shape == (4,)

    words = inputs.marginals[3]
    rules = mixed_rules(inputs)
    rules = [uniform_rule(0.2, 0.6), rules[2], (words.nodes[1:], words.weights[1:]), rules[4]]
    grid = Grid(lambda points: series.values(inputs, np.insert(points, 1, 0.7, axis=1)), rules)
    assert given.mean == pytest.approx(grid.mean, abs=1e-3)
    assert given.variance == pytest.approx(grid.variance, rel=0.003)
    assert_indices(given.sobol(), grid, singly(4))
    assert given.shapley().effects == pytest.approx(grid.shapley(), abs=0.005)
    expected = grid.averaged(grid.values, {0, 1, 3}).ravel() - grid.mean
    assert given.main_effect("d")[1] == pytest.approx(expected, abs=0.005)

    point = {"a": [0.3], "c": [5], "d": ["z"], "e": [0.9]}
    assert given.predict(point) == pytest.approx(whole.predict(point | {"b": [0.7]}), rel=1e-12)


@pytest.mark.parametrize(
    ("fixed", "directions"), [({"a": 0.3, "c": 2}, 1), ({"a": 0.3, "b": 0.1, "c": 2, "d": "y"}, 0)]
)
def test_direction_of_fixed_inputs__becomes_a_number(whole, fixed, directions):
    given = whole.given(fixed)
    inner = output_of(given).series.shared.inner
    assert inner.directions.count == directions if directions else isinstance(inner, PolynomialSeries)
    point = {name: [value] for name, value in ({"b": -0.4, "d": "x", "e": 0.8} | fixed).items()}
    free = {name: point[name] for name in given.input_names}
    assert given.predict(free) == pytest.approx(whole.predict(point), rel=1e-12)


def test_input_past_its_bound__extends_its_straight_line():
    inputs = as_inputs([(0, 1)] * 3)
    series = ridge(inputs, np.full((3, 1, 1), 0.5), {(1,): 1}, {(0, 0, 0): 0})
    with pytest.warns(DistnetWarning, match="outside what the runs cover"):
        given = surrogate_of(series, inputs).given({"x1": 1.2})
    assert given.mean == pytest.approx(0.5 * math.sqrt(12) * 0.7, abs=1e-3)


def test_small_shifts_of_many_inputs__warn_that_their_sum_has_left_the_runs():
    surrogate = quadratic(np.full(25, 0.2))
    assert output_of(surrogate.given({"x0": 1.0})).accuracy.error_over_std < 10 * TINY_ERROR
    with pytest.warns(DistnetWarning, match="weighted sums"):
        shifted = surrogate.given({name: stats.norm(0.8, 0.8) for name in surrogate.input_names})
    assert output_of(shifted).accuracy.error_over_std > 0.01


@pytest.mark.parametrize("columns", [False, True])
def test_curve__has_the_indices_of_each_cell(mixed, columns):
    inputs, series = mixed
    matrix = series.coefficients[:, None] * np.random.default_rng(0).normal(size=(series.size, 2))
    loadings = np.array([[1, 0.3, 0, 0], [0.2, -2, 0, 0]])  # the third cell is constant, and the fourth is masked
    bundle = Bundle(series.with_coefficients(0 * series.coefficients), matrix, loadings, np.array([1, 2, 3, np.nan]))
    moments = stand_in(bundle, inputs)
    errors = TINY_ERROR * moments.deviation
    evidence = Evidence(errors, moments.deviation, np.full(4, 0.2), np.empty((0, 2, 4)), np.empty(0))
    output = Output("y", bundle, Assessment.of_evidence(evidence, moments, (0.5, 2)), moments)
    curve = Surrogate(inputs, Fit([output], 100_000, 0, {"seed": 0}, Outputs(["y"], {"y": (Axis(4),)}, columns)))

    grids = [Grid(functools.partial(bundle.cell(cell).values, inputs), mixed_rules(inputs)) for cell in (0, 1)]
    variances = np.array([grid.variance for grid in grids])
    totals = np.array([grid.total_order(singly(5)) for grid in grids])
    assert curve.mean[:3] == pytest.approx([grids[0].mean, grids[1].mean, 3], abs=1e-3)
    assert curve.variance[:3] == pytest.approx([*variances, 0], rel=0.003)

    indices = curve.sobol()
    assert indices.total_order[:2] == pytest.approx(totals, abs=0.005)
    assert holds(indices.total_order_interval[:2], totals).all()
    assert not indices.total_order[2].any()
    assert np.isnan(indices.total_order[3]).all()
    assert indices.aggregate.total_order == pytest.approx(variances @ totals / variances.sum(), abs=0.005)
    np.testing.assert_allclose(cell_totals(output, grouping(inputs, None), [3, 1]), indices.total_order[:, [3, 1]])
    assert curve.shapley().effects[1] == pytest.approx(grids[1].shapley(), abs=0.005)
    assert_indices(curve[1].sobol(), grids[1], singly(5))
    assert not curve[2].sobol().total_order.any()
    assert not curve[2].shapley().effects.any()
    assert not curve[2].main_effect("a")[1].any()
    assert curve[2].given({"b": 0.5}).mean == 3
    assert curve.given({"b": 0.5}).mean[1] == pytest.approx(curve[1].given({"b": 0.5}).mean, abs=1e-3)
