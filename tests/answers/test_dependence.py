"""Fixing, setting or restating an input keeps its dependence on the others."""

import pickle

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Calibration, Correlated, DistnetWarning
from distnet._problem.joint_samples import given_each_row, given_values
from tests.notes import OUTSIDE_THE_RUNS
from tests.support import quick
from tests.trivial_fitter import exact_surrogate

CONTINUOUS = np.zeros(3, bool)
FIRST = np.array([True, False, False])
NORMALS = {name: stats.norm() for name in "abc"}


def identity(x):
    return {"a_out": x[:, 0], "b_out": x[:, 1], "y": x[:, 1] + x[:, 2]}


def normal_sample(count=8192):
    covariance = [[4, 1.6, -1], [1.6, 1, 0], [-1, 0, 1]]
    return np.random.default_rng(0).multivariate_normal([1, 2, 3], covariance, count)


@pytest.mark.parametrize(("value", "is_supported"), [(1.0, True), (5.0, True), (13.0, False)])
def test_normal_sample__gives_the_conditional_normal(value, is_supported):
    rows, supported = given_values(normal_sample(), CONTINUOUS, FIRST, np.array([value]))
    assert supported == is_supported
    slack = 0.1 if is_supported else 0.3
    assert rows.mean(axis=0) == pytest.approx([2 + 0.4 * (value - 1), 3 - 0.25 * (value - 1)], abs=slack)
    assert np.cov(rows.T) == pytest.approx(np.array([[0.36, 0.4], [0.4, 0.75]]), abs=slack)


def test_curved_sheet__stays_thin():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(0.5, 2, (2, 8192))
    sample = np.column_stack([a, b, rng.normal(1, 0.01, 8192) / (a * b)])
    products = 0.8 * given_values(sample, CONTINUOUS, FIRST, np.array([0.8])).rows.prod(axis=1)
    assert (products.mean(), products.std()) == pytest.approx((1, 0.01), abs=0.003)


def test_two_branches__stay_apart_and_levels_stay_levels():
    rng = np.random.default_rng(0)
    a, side = rng.uniform(0.1, 1, 8192), rng.choice([-1.0, 1.0], 8192)
    sample = np.column_stack([a, side * np.sqrt(a) + rng.normal(0, 0.002, 8192), side])
    is_discrete = np.array([False, False, True])
    rows = given_values(sample, is_discrete, FIRST, np.array([0.25])).rows
    assert rows[:, 0] == pytest.approx(0.5 * rows[:, 1], abs=0.01)
    assert (set(rows[:, 1]), rows[:, 1].mean()) == ({-1, 1}, pytest.approx(0, abs=0.15))

    targets = np.array([[0.25, -1], [0.81, 1], [0.49, -1]])
    drawn = given_each_row(sample, is_discrete, np.array([True, False, True]), targets)
    assert drawn[:, 0] == pytest.approx([-0.5, 0.9, -0.7], abs=0.01)


@pytest.fixture(scope="module")
def on_a_ridge():
    """A surrogate under a posterior in which length times width is 6, to 1%."""
    inputs = {"length": (1, 5), "width": (1, 5)}
    surrogate = exact_surrogate(lambda x: {"area": x.prod(axis=1), "sum": x.sum(axis=1)}, inputs)
    return surrogate.given(surrogate.calibrate({"area": 6}, noise=0.06))


def test_input_fixed_after_a_posterior__takes_the_others_along(on_a_ridge, store):
    fixed = on_a_ridge.given({"length": 4})
    low, high = fixed["area"].mean_interval
    assert low < 6 < high
    assert fixed["area"].variance ** 0.5 == pytest.approx(0.06, rel=0.15)
    assert fixed["sum"].mean == pytest.approx(5.5, abs=0.01)
    fixed.save(store)
    for same in (distnet.load(store), pickle.loads(pickle.dumps(fixed))):
        assert same.mean.tolist() == fixed.mean.tolist()


def test_value_that_the_posterior_lacks__gets_a_note(on_a_ridge):
    with pytest.warns(DistnetWarning, match="next to no samples at the value given for 'length'"):
        on_a_ridge.given({"length": 1.0})


def test_new_distribution_after_a_posterior__keeps_the_ranks(on_a_ridge):
    with pytest.warns(DistnetWarning, match="keeps its rank correlations"):
        restated = on_a_ridge.given({"length": stats.loguniform(1.2, 5)})  # about what it had
    assert restated["area"].mean == pytest.approx(6, rel=0.03)
    assert restated["area"].variance ** 0.5 < 0.2


@pytest.mark.statistical
def test_second_posterior_of_one_input__takes_the_other_along(on_a_ridge):
    posterior = on_a_ridge.calibrate({"sum": 5.9}, noise=0.02, over=["length"])
    assert on_a_ridge.given(posterior).mean == pytest.approx([6, 5.9], abs=0.03)


def test_input_set_by_the_data__conditions_a_posterior_that_is_the_prior(on_a_ridge):
    posterior = on_a_ridge.calibrate({"length": [4], "sum": [5]}, noise=10)
    assert posterior.mean == pytest.approx([1.5], abs=0.02)


@pytest.fixture(scope="module")
def correlated():
    return exact_surrogate(identity, Correlated(NORMALS, {("a", "b"): 0.8}))


def assert_posterior_given_a(posterior):
    """With a = 2, b is N(1.6, 0.36), and b + c is measured as 0.6 with the variance 0.04."""
    assert posterior.names[0] == "b"
    assert posterior.mean[0] == pytest.approx(1.6 - 0.36 / 1.4, abs=0.04)
    assert posterior.best[0] == pytest.approx(1.6 - 0.36 / 1.4, abs=0.02)
    assert posterior.samples[:, 0].var() == pytest.approx(0.36 - 0.36**2 / 1.4, rel=0.1)


def test_input_set_by_the_data__keeps_its_correlation(correlated):
    assert_posterior_given_a(correlated.calibrate({"a": [2], "y": [0.6]}, noise=0.2))


@pytest.mark.statistical
def test_input_set_by_a_goals_data__keeps_its_correlation():
    method = quick(24, goal=Calibration({"a": [2], "y": [0.6]}, noise=0.2), batch=8)
    inputs = Correlated(NORMALS, {("a", "b"): 0.8})
    assert_posterior_given_a(distnet.approximate(identity, inputs, method, seed=1).answer)


def test_correlation_with_a_changing_setting__is_left_out_with_a_note(correlated):
    with pytest.warns(DistnetWarning, match="leaves out the correlation of 'b' with 'a'"):
        correlated.calibrate({"a": [2, -1], "y": [0.6, 0.5]}, noise=0.2)


@pytest.mark.filterwarnings(OUTSIDE_THE_RUNS)
def test_correlated_input__counts_once_whether_fixed_before_or_after(correlated):
    data = {"b_out": 1.0}
    before = correlated.given({"a": 2})
    before = before.given(before.calibrate(data, noise=0.6, over=["b"]))
    after = correlated.given(correlated.calibrate(data, noise=0.6, over=["b"])).given({"a": 2})
    for surrogate in (before, after):  # the prior N(1.6, 0.36) and the data weigh alike
        assert surrogate["b_out"].mean == pytest.approx(1.3, abs=0.07)
        assert surrogate["b_out"].variance == pytest.approx(0.18, rel=0.2)
