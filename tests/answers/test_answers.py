import numpy as np
import pytest

import distnet
from distnet import Adaptive, Median, UniversalSet
from pipelines.models import ISHIGAMI_INPUTS, f1, f2, ishigami, kink
from tests.support import true_error

METHODS = [Median(10), Adaptive(8192, basis="walsh"), Adaptive(8192, basis="polynomial", effort="quick")]
G_WEIGHTS = np.array([0, 1, 4.5, 9])
F2_VARIANCE = (np.e**2 - 1) / 4 - 1


def product_indices(variances):
    total = np.prod(1 + variances) - 1
    return variances / total, variances / (1 + variances) * (total + 1) / total


def ishigami_indices():
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    return np.array([[first, second, 0], [first + joint, second, joint]]) / (first + second + joint)


def sobol_g(x):
    return np.prod((np.abs(4 * x - 2) + G_WEIGHTS) / (1 + G_WEIGHTS), axis=1)


@pytest.mark.statistical
@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(
    ("model", "inputs", "expected"),
    [
        (ishigami, ISHIGAMI_INPUTS, ishigami_indices()),
        (sobol_g, 4, product_indices(1 / 3 / (1 + G_WEIGHTS) ** 2)),
        (f2, 4, product_indices(F2_VARIANCE / np.arange(1, 5) ** 6)),
    ],
)
def test_sobol__matches_analytic_values_within_its_bounds(model, inputs, expected, method):
    indices = distnet.approximate(model, inputs, method, seed=1).sobol()
    np.testing.assert_allclose([indices.first_order, indices.total_order], expected, atol=1e-3)
    for truth, bounds in zip(expected, (indices.first_order_bounds, indices.total_order_bounds), strict=True):
        assert np.all((bounds[:, 0] - 1e-12 <= truth) & (truth <= bounds[:, 1] + 1e-12))
        assert np.ptp(bounds, axis=1).max() < 0.1
    assert indices.first_order.sum() + sum(indices.interactions.values()) == pytest.approx(1)


def test_sobol__converts_to_a_dataframe_and_to_salib():
    indices = distnet.approximate(
        ishigami, dict(zip("abc", ISHIGAMI_INPUTS, strict=True)), Adaptive(1024), seed=1
    ).sobol()
    (first, total), salib = ishigami_indices(), indices.to_salib()
    np.testing.assert_allclose([salib["S1"], salib["ST"]], [first, total], atol=1e-8)
    np.testing.assert_allclose(salib["S2"], [[np.nan, 0, total[2]], [np.nan, np.nan, 0], [np.nan] * 3], atol=1e-8)
    assert next(iter(indices.interactions)) == ("a", "c")
    assert indices.to_dataframe().loc["b", "total_order_high"] == pytest.approx(total[1], abs=3 / 1024)


def test_sobol__a_thousand_inputs():
    indices = distnet.approximate(f2, 1000, Median(9, UniversalSet(1)), seed=1).sobol()
    np.testing.assert_allclose(
        indices.total_order, product_indices(F2_VARIANCE / np.arange(1.0, 1001) ** 6)[1], atol=1e-3
    )


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_sobol__ignores_offset_and_unit(method):
    plain, *others = (
        distnet.approximate(lambda x, a=a, b=b: a + b * f2(x), 3, method, seed=1)
        for a, b in ((0, 1), (1e9, 1), (0, 1e-200), (0, 1e200))
    )
    for other in others:
        np.testing.assert_allclose(other.sobol().total_order, plain.sobol().total_order, atol=1e-6)
        assert other.sobol().unexplained == pytest.approx(plain.sobol().unexplained, rel=0.5, abs=1e-13)


def test_sobol__constant_output_is_called_constant():
    indices = distnet.approximate(lambda x: np.full(len(x), 0.1), 2, Median(6), seed=1).sobol()
    assert indices.constant
    assert "constant" in repr(indices)
    assert (indices.total_order.tolist(), indices.unexplained) == ([0, 0], 0)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_main_effect__in_the_users_units(method):
    surrogate = distnet.approximate(
        lambda x: x[:, 0] ** 2 * x[:, 1], {"a": (1, 3), "b": (0, 4), "idle": (0, 1)}, method, seed=1
    )
    x, effect = surrogate.main_effect("a")
    np.testing.assert_allclose(effect, 2 * (x**2 - 13 / 3), atol=0.02)
    np.testing.assert_allclose(surrogate.main_effect(2)[1], 0, atol=0.02)


@pytest.mark.statistical
@pytest.mark.parametrize(("model", "method"), [(f1, Median(7, UniversalSet(1))), (kink, Adaptive(1024, basis="walsh"))])
def test_error__is_near_the_true_error(model, method):
    surrogates = [distnet.approximate(model, 4, method, seed=seed) for seed in range(10)]
    truths = [true_error(each, model, 4) for each in surrogates]
    assert sum(1 / 1.5 < each.error / truth < 1.5 for each, truth in zip(surrogates, truths, strict=True)) >= 9
    assert (
        sum(
            each.error_interval[0] < truth < each.error_interval[1]
            for each, truth in zip(surrogates, truths, strict=True)
        )
        >= 8
    )
    one = surrogates[0]
    assert one.error_over_std == pytest.approx(one.error * np.sqrt(1 + one.mean**2 / one.variance), rel=0.05)


def test_poor_fit__warns_of_unsorted_inputs():
    with pytest.warns(distnet.DistnetWarning, match="explains little.*sorted by falling importance"):
        distnet.approximate(lambda x: x[:, -1], 40, Median(6, UniversalSet(2)), seed=1)
