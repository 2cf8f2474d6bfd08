"""A number is an array of one cell, and gets the answers that each cell of an array gets."""

import numpy as np
import pytest

import distnet
from distnet._kernels.terms import compress
from distnet._problem.given import as_inputs
from distnet._series.bundle import Bundle, OneCell
from distnet._series.families import Families
from distnet._series.polynomial import PolynomialSeries
from tests.trivial_fitter import exact_surrogate

POINTS = np.random.default_rng(0).random((4, 2))


def number_and_array(x):
    values = 1 + 2 * x[:, 0] + x[:, 1] ** 2
    return {"number": values, "array": np.column_stack([values, values])}


@pytest.fixture(scope="module")
def both():
    return exact_surrogate(number_and_array, 2)


@pytest.mark.parametrize(
    ("question", "expected"),
    [
        (lambda surrogate: surrogate.mean, 7 / 3),
        (lambda surrogate: surrogate.variance, 1 / 3 + 4 / 45),
        (lambda surrogate: surrogate.noise, 0.0),
        (lambda surrogate: surrogate.given({"x2": 0.0}).mean, 2.0),
        (lambda surrogate: surrogate.given({"x2": 0.0}).quantile(0.25).value, 1.5),
        (lambda surrogate: surrogate.given({"x2": 0.0}).probability(above=2.5).value, 0.25),
    ],
)
def test_figure__is_a_float_for_a_number_and_an_array_for_cells(both, question, expected):
    answer = question(both)
    assert type(answer["number"]) is float
    assert answer["array"].shape == (2,)
    assert [answer["number"], *answer["array"]] == pytest.approx([expected] * 3, rel=1e-3)


def test_answers_by_point__differ_only_in_the_axis_of_cells(both):
    for answer in (both(POINTS), both.gradient(POINTS), *both.interval(POINTS), both.main_effect("x2")[1]):
        np.testing.assert_allclose(answer["array"][:, 1], answer["number"], atol=1e-9, strict=True)


@pytest.mark.parametrize("scale", [1.0, 1e200])
def test_one_cell__agrees_with_the_bundle_of_its_parts(scale):
    inputs = as_inputs(2)
    terms = compress(np.array([[0, 0], [1, 0], [2, 1]]))
    cell = OneCell(PolynomialSeries.of(terms, scale * np.array([5.0, -3.0, 4.0]), Families(inputs)))
    general = Bundle(cell.shared, cell.matrix, cell.loadings, cell.offset)
    for bundle in (cell, general):
        np.testing.assert_allclose([bundle.mean, bundle.deviation], [[5 * scale], [5 * scale]])
    np.testing.assert_allclose(cell.values(inputs, POINTS), general.values(inputs, POINTS), strict=True)
    np.testing.assert_allclose(cell.gradient(inputs, POINTS), general.gradient(inputs, POINTS), strict=True)


def test_number_that_conditions_leave_constant__is_not_called_poor():
    method = distnet.Adaptive(32, effort="quick", basis="polynomial")
    surrogate = distnet.approximate(lambda x: 1e6 + x[:, 0] * x[:, 1], 2, method, seed=1)
    constant = surrogate.given({"x1": 0.0})
    assert constant.mean == pytest.approx(1e6, rel=1e-14)
    assert (constant.error_over_std, constant.notes) == (0, ())
