"""After a goal, a series in directions is right where the goal lives, and no worse elsewhere."""

import functools
import itertools

import numpy as np
import pytest

import distnet
from distnet._api.surrogate import contents
from distnet._emulators.series.anova import stand_in_series
from distnet._emulators.series.focused_errors import FocusedErrors
from distnet._emulators.series.intervals import point_interval
from distnet._selection.focusing import Focus, Pin, _lowest_terms, focused
from tests.support import listed_dataset

pytestmark = pytest.mark.statistical

WEIGHTS = np.array([1.0, 0.8, -0.6, 0.5, 0.3, 0.2])
POINTS = np.random.default_rng(0).random((1 << 14, 6))
# Points that lie close together, as the runs near an optimum do.
CLUSTER = np.array([0.8, 0.2, 0.3, 0.8, 0.2, 0.7]) + 0.005 * POINTS[:300]


def model(x):
    along = x @ WEIGHTS
    return np.abs(along - 1) + 0.004 * np.sin(40 * x[:, 0] + 31 * x[:, 1] * x[:, 2])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@functools.cache
def before():
    inputs, fit = contents(distnet.approximate(model, [(0, 1)] * 6, distnet.Adaptive(256), seed=1))
    assert fit.outputs[0].series.basis == "directions"
    return inputs, fit.outputs[0]


def after(pin=None):
    inputs, output = before()
    runs = CLUSTER[:100]
    return focused(output, listed_dataset(inputs, runs, model(runs)), Focus(runs, pin))


def misses(output, points):
    return output.series.values(before()[0], points)[:, 0] - model(points)


def test_best_run__is_met_at_little_cost_elsewhere():
    inputs, unfocused = before()
    best = CLUSTER[:1]
    output = after(Pin(best[0], np.empty(0, int), model(best)))
    assert output.series.basis == "directions"
    assert abs(misses(unfocused, best)) > 1e-5
    assert abs(misses(output, best)) < 1e-12
    assert rms(misses(output, POINTS)) < 1.1 * rms(misses(unfocused, POINTS))

    unseen = CLUSTER[100:]
    assert isinstance(output.error_map, FocusedErrors)
    assert rms(misses(output, unseen)) < rms(misses(unfocused, unseen)) / 10
    low, high = point_interval(output, inputs, unseen, 0.95, noisy=False)
    assert np.mean((low[:, 0] <= model(unseen)) & (model(unseen) <= high[:, 0])) > 0.85


def test_mean_over_inputs_that_act_through_a_direction__is_met():
    inputs, unfocused = before()
    points = np.full((4096, 6), 0.5)
    points[:, 1] = (np.arange(4096) + 0.5) / 4096
    target = unfocused.series.values(inputs, points).mean() + unfocused.evidence.errors / 2
    output = after(Pin(np.full(6, 0.5), np.array([1]), target))
    assert output.series.values(inputs, points).mean() == pytest.approx(target.item(), abs=1e-5)


def test_moments__are_those_of_the_focused_series():
    inputs, unfocused = before()
    output = after()
    assert output.moments.mean == stand_in_series(output.series.shared, inputs).mean != unfocused.moments.mean


def test_lowest_terms__are_the_cheapest_in_order():
    costs = np.array([1.0, 2.0, 1.0, 1.5])
    most_degrees = np.array([3, 2, 5, 0])
    every_term = itertools.product(*(range(most + 1) for most in most_degrees))
    expected = sorted(every_term, key=lambda degrees: (costs @ degrees, degrees))[:30]
    np.testing.assert_array_equal(_lowest_terms(costs, most_degrees, 30).dense(4), expected)
