"""Exports of a series in directions, and its way for one point, against the prediction of a batch."""

import warnings

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet._api.surrogate import contents
from distnet._export import exporting
from distnet._kernels.terms import compress
from distnet._problem.given import as_inputs
from distnet._series.bundle import OneCell
from distnet._series.directions import Directions, Effect
from distnet._series.learned import series_in
from distnet._series.ridge import RidgeSeries
from tests.export.readers import READERS, as_numbers, called, compiled, flat, in_python
from tests.export.ridges import HERMITE, MAKERS, made, sample, slow_values, surrogate_of
from tests.export.surrogates import assert_matches, in_batch, points_for

pytestmark = pytest.mark.xdist_group("export")


def one_by_one(surrogate, points, *, gradient):
    """Return the results of the quick way, and which points it took."""
    results = [surrogate._one_point(point.tolist(), "refuse", gradient) for point in points]
    is_quick = np.array([result is not None for result in results])
    assert is_quick.mean() > 0.5
    return np.vstack([flat(result, 1) for result in results if result is not None]), is_quick


@pytest.mark.parametrize("name", ["number", "many"])
def test_batch__equals_the_formula_and_has_the_same_bits_in_any_size(name):
    inputs, fit = contents(made(name))
    series = fit.outputs[0].series.shared
    points = sample(inputs, 2600)
    values = series.values(inputs, points)
    np.testing.assert_allclose(values, slow_values(series, inputs, points), rtol=1e-11, atol=1e-11)
    for rows in (slice(1), slice(5, 8), slice(509, 1030)):
        np.testing.assert_array_equal(series.values(inputs, points[rows]), values[rows])


@pytest.mark.parametrize("suffix", [".c", ".py", ".onnx"])
@pytest.mark.parametrize("name", MAKERS)
def test_format__equals_predict(name, suffix, tmp_path):
    surrogate = made(name)
    points = points_for(surrogate, 200, 0)
    path = surrogate.export(tmp_path / f"model{suffix}").paths[0]
    assert_matches(READERS[suffix](path, surrogate, points), surrogate, points)


@pytest.mark.parametrize("suffix", [".fmu", ".xlsx"])
def test_slow_format__equals_predict(suffix, tmp_path):
    surrogate = made("several")
    points = points_for(surrogate, 4, 0)
    path = surrogate.export(tmp_path / f"model{suffix}").paths[0]
    assert_matches(READERS[suffix](path, surrogate, points), surrogate, points)


@pytest.mark.parametrize("name", MAKERS)
def test_one_point__equals_a_batch(name):
    surrogate = made(name)
    points = points_for(surrogate, 100, 1)
    values, is_quick = one_by_one(surrogate, points, gradient=False)
    assert_matches(values, surrogate, points[is_quick])
    numbers = slice({"curve": 0, "several": 3, "given": 3}.get(name))  # BLAS rounds a curve by the size of the batch
    np.testing.assert_array_equal(values[:, numbers], in_batch(surrogate, points)[is_quick, numbers])


@pytest.mark.parametrize("name", MAKERS)
def test_gradients__equal_those_of_a_batch(name, tmp_path):
    surrogate = made(name)
    points = points_for(surrogate, 60, 2)
    expected = in_batch(surrogate.gradient, points)
    surrogate.export(tmp_path / "model.c")
    in_c, _ = called(compiled(tmp_path / "model.c").model_gradient, as_numbers(surrogate, points), expected.shape[1])
    np.testing.assert_allclose(in_c, expected, rtol=1e-7, atol=1e-9)
    if name != "yes or no":  # which has no quick gradient
        gradients, is_quick = one_by_one(surrogate, points, gradient=True)
        np.testing.assert_allclose(gradients, expected[is_quick], rtol=1e-7, atol=1e-9)


def test_gradient__equals_central_differences():
    surrogate = made("many")
    [point] = sample(contents(surrogate)[0], 1)
    steps = 1e-6 * np.eye(len(point))
    differences = (surrogate(point + steps) - surrogate(point - steps)) / 2e-6
    np.testing.assert_allclose(surrogate.gradient(point), differences, rtol=1e-5, atol=1e-7)


def test_one_point__far_in_a_tail_takes_the_general_way():
    surrogate = made("many")
    [point] = sample(contents(surrogate)[0], 1)
    point[-1] = 1e4
    with pytest.warns(distnet.DistnetWarning, match="far from the data"):
        assert surrogate(point) == in_batch(surrogate, point[None])


@pytest.mark.parametrize("name", ["number", "many", "curve", "yes or no"])
def test_tolerance__drops_weights_and_states_the_true_error(name, tmp_path):
    surrogate = made(name)
    inputs = contents(surrogate)[0]
    whole = surrogate.export(tmp_path / "whole.py")
    small = surrogate.export(tmp_path / "small.py", tolerance=0.3)
    assert 0 < small.weights < whole.weights
    assert f"{small.weights} weights of directions" in repr(small)
    assert f"{small.weights} weights of directions" in small.paths[0].read_text()

    points = inputs.shown_points(sample(inputs, 8000, seed=5))
    with warnings.catch_warnings(action="ignore", category=distnet.DistnetWarning):
        changes = in_python(small.paths[0], surrogate, points) - flat(surrogate(points), len(points))
    true_error = np.sqrt(np.nansum(np.mean(changes**2, axis=0)) / np.nansum(surrogate.variance))
    assert true_error <= 0.3
    assert small.added_error == pytest.approx(true_error, rel=0.15)


def test_tolerance__counts_the_far_tails_of_a_dropped_term(tmp_path):
    inputs = as_inputs([stats.norm()] * 16)
    line = HERMITE._replace(recurrence=HERMITE.recurrence[:1])
    effects = tuple(Effect(j, line, np.full((1, 1), 0.25)) for j in range(16))
    profile = series_in(compress(np.array([[1], [7]])), np.array([1, 0.03]), {0: HERMITE})
    rest = profile.subset(np.arange(0))
    series = RidgeSeries.of_parts(profile, rest, Directions(effects, np.zeros(1), np.full((1, 16), 0.25)))
    surrogate = surrogate_of(inputs, y=OneCell(series))
    small = surrogate.export(tmp_path / "small.py", tolerance=0.05)
    assert (small.terms, small.weights) == (1, 16)
    # The direction is exactly standard normal, so the dropped term's norm is its coefficient.
    assert small.added_error == pytest.approx(0.03 / np.sqrt(surrogate.variance), rel=0.1)


def test_tolerance_of_zero__drops_nothing(tmp_path):
    whole = made("number").export(tmp_path / "whole.py")
    same = made("number").export(tmp_path / "same.py", tolerance=0)
    assert (same.terms, same.weights, same.added_error) == (whole.terms, whole.weights, 0)


def test_size_limit__counts_the_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "_MOST_TERMS", 50)
    with pytest.raises(distnet.DistnetError, match="50 terms and weights"):
        made("many").export(tmp_path / "model.py")
