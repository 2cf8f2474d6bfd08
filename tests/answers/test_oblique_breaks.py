"""Kinks and jumps across learned directions: their names, their brackets, and their part in errors and intervals."""

import functools
import pickle

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet._answers.breaks import breaks_of
from distnet._answers.oblique_places import place_in_words
from distnet._api.surrogate import contents
from distnet._emulators.series.tips import cusp_allowances, oblique_cusp_allowances, rounded_off
from distnet._problem.inputs import Inputs
from distnet._problem.marginals import Distribution
from distnet._series.brackets import bracket_deviation, in_brackets
from distnet._series.directions import Directions, Effect
from distnet._series.extension import fixed_sample
from distnet._series.families import VALUE, Family
from distnet._series.oblique_jumps import with_tilts

pytestmark = pytest.mark.statistical

WEIGHTS = np.array([1.0, -0.7, 0.5, 0.4])
POINTS = np.random.default_rng(0).random((50_000, 4))


def sloping_jump(x):
    return (x @ WEIGHTS > 0.7) + 0.5 * x @ WEIGHTS


def level_jump(x):
    return 2.0 * (x @ WEIGHTS > 0.7) + 0.3


@functools.cache
def fitted(model):
    surrogate = distnet.approximate(model, [(0, 1)] * 4, distnet.Adaptive(512), seed=2)
    inputs, fit = contents(surrogate)
    [output] = fit.outputs
    assert output.series.basis == "directions"
    return surrogate, inputs, output


def test_jump__is_named_by_its_plane():
    surrogate, inputs, output = fitted(sloping_jump)
    [jump] = breaks_of(output, inputs, 512)
    assert str(jump) == "a jump across direction 1 (where x1 - 0.7 x2 + 0.5 x3 + 0.4 x4 = 0.7)"
    assert jump.low < jump.at < jump.high
    assert jump.size == pytest.approx(1 / sloping_jump(POINTS).std(), rel=0.1)
    assert str(jump) in str(surrogate)


@pytest.mark.parametrize("model", [sloping_jump, level_jump])
def test_jump__counts_in_the_error_figure_and_in_intervals(model):
    surrogate, inputs, output = fitted(model)
    values = model(POINTS)
    misses = surrogate(POINTS) - values
    assert 0.5 < surrogate.error_over_std / (misses.std() / values.std()) < 3

    is_on_wrong_side = np.abs(misses) > 0.5
    assert in_brackets(output.series.shared, inputs, POINTS[is_on_wrong_side]).mean() > 0.8
    low, high = surrogate.interval(POINTS[is_on_wrong_side])
    assert np.mean((low <= values[is_on_wrong_side]) & (values[is_on_wrong_side] <= high)) > 0.8


@pytest.mark.parametrize(("model", "height", "wrong_runs"), [(sloping_jump, 1, 0), (level_jump, 2, 2)])
def test_tilt__counts_only_where_no_slope_pins_the_direction(model, height, wrong_runs):
    _, inputs, output = fitted(model)
    series = output.series.shared
    points = POINTS[:2048]
    widened = with_tilts(series, inputs, points, series.values(inputs, points), runs=512)
    np.testing.assert_array_equal(widened.values(inputs, points), series.values(inputs, points))
    added_probability = (bracket_deviation(widened) ** 2 - bracket_deviation(series) ** 2) / height**2
    assert 512 * added_probability == pytest.approx(wrong_runs, abs=0.4)


def test_number__keeps_its_brackets_when_saved_or_pickled(tmp_path):
    surrogate, *_ = fitted(level_jump)
    surrogate.save(tmp_path / "saved.zarr")
    for same in (distnet.load(tmp_path / "saved.zarr"), pickle.loads(pickle.dumps(surrogate))):
        np.testing.assert_array_equal(same.interval(POINTS[:2048]), surrogate.interval(POINTS[:2048]))
        assert str(same) == str(surrogate)


def test_calibration_on_a_number__agrees_with_weighted_draws():
    surrogate, *_ = fitted(sloping_jump)
    posterior = surrogate.calibrate(0.2, noise=0.1, seed=1)
    likelihoods = stats.norm(0.2, 0.1).pdf(sloping_jump(POINTS))
    np.testing.assert_allclose(posterior.mean, np.average(POINTS, axis=0, weights=likelihoods), atol=0.03)


def test_cusp_across_a_direction__gets_an_allowance_along_its_plane():
    _, inputs, output = fitted(sloping_jump)
    series = output.series.shared
    cusps = np.array([[inputs.dim, 0.5, 0.1, 2.0]])  # at the median of the direction
    points = np.array([[0.5, 0.5, 0.5, 0.5], [0.71, 0.8, 0.5, 0.5], [0.9, 0.5, 0.5, 0.5]])
    np.testing.assert_allclose(oblique_cusp_allowances(cusps, series, inputs, points), [2, 2, 0], atol=0.2)
    assert not cusp_allowances(cusps, inputs, points).any()
    assert rounded_off(series, 1e-6, inputs, points[0]) == pytest.approx(0, abs=1e-6)


def sum_of_values(slopes, centre, degree=1):
    """The direction that adds up ``slope * (x - centre)`` over the inputs, or the squares of those."""
    family = Family(VALUE, np.array([[centre, 1.0]] * degree))
    effects = [Effect(j, family, slope * np.eye(degree)[:, -1:]) for j, slope in enumerate(slopes)]
    return Directions(tuple(effects), np.zeros(1), np.array([slopes]) / np.linalg.norm(slopes))


@pytest.mark.parametrize(
    ("direction", "centre", "at", "words"),
    [
        (sum_of_values([0.6, -0.8], 0), 0, 0.4, "where x1 - 0.75 x0 = -0.5"),
        (sum_of_values([0.8, 0.8 / 3], 1e6), 1e6, 0.4, "where x0 + 0.333 x1 = 1333000.5"),
        (sum_of_values([1 / 3] * 9, 0), 0, 1.0, "near its 84% quantile"),
        (sum_of_values([0.5, 0.5], 0, degree=2), 0, 0.0, "near its 63% quantile"),
    ],
)
def test_place__is_an_equation_only_for_a_short_flat_sum(direction, centre, at, words):
    count = len(direction.effects)
    inputs = Inputs([f"x{j}" for j in range(count)], [Distribution(stats.norm(centre))] * count)
    assert place_in_words(direction, inputs, fixed_sample(inputs), at) == words
