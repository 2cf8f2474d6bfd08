"""Tables of distributions, and the shapes and refusals of the way for one point."""

import numpy as np
import pytest
from scipy import stats

from distnet import DistnetError, DistnetWarning, Surrogate
from distnet._answers.fit import Fit
from distnet._emulators.series.accuracy import ErrorFigures
from distnet._emulators.series.output import Output
from distnet._kernels.one_point import run
from distnet._kernels.terms import compress
from distnet._problem.derived import SmoothedSample, truncate
from distnet._problem.given import as_inputs
from distnet._series.families import Families
from distnet._series.lowered.lowering import lower
from distnet._series.lowered.point import packed
from distnet._series.lowered.tabulation import thresholds
from distnet._series.polynomial import PolynomialSeries
from distnet._series.walsh import WalshSeries
from tests.export.surrogates import SAMPLE, TIED, made

pytestmark = pytest.mark.xdist_group("export")
LAWS = [stats.cauchy(3), stats.pareto(2.5, 1), stats.laplace(1e6, 2), stats.gamma(0.3), stats.weibull_max(1.1)]
LAWS += [stats.logistic(0, 1e-9), stats.beta(0.5, 0.5), stats.truncnorm(-1, 2), stats.genextreme(-0.2), stats.fisk(3)]
LAWS += [stats.gaussian_kde(SAMPLE), SmoothedSample.of(np.sort(SAMPLE), 0, 9), truncate(stats.gumbel_r(), 0, np.inf)]
LAWS += [stats.rv_histogram(np.histogram(SAMPLE, 5), density=False), stats.Uniform(a=1, b=2), stats.skellam(3, 2)]
LAWS += [stats.randint(0, 1000), stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.3, 0.5]))]


def surrogate_of(inputs, series):
    return Surrogate(inputs, Fit([Output.of_number("y", series, ErrorFigures(0, 0, 1, 1, np.empty((0, 2))))], 0, 0, {}))


@pytest.mark.parametrize("law", LAWS)
def test_any_distribution__is_held_to_round_off(law):
    inputs = as_inputs([law])
    points = inputs.from_unit(np.append(np.random.default_rng(0).random(150), [1e-4, 0.25, 0.5, 0.999])[:, None])
    kinds = [PolynomialSeries.of(compress(np.array([[1], [2]])), np.ones(2), Families(inputs))]
    kinds += [WalshSeries(compress(np.array([[1], [6], [last]])), np.array([1, 0.5, 0.2])) for last in (200, 1 << 20)]
    for surrogate in (surrogate_of(inputs, series) for series in kinds):
        found, program = np.empty((len(points), 1)), packed(lower(inputs, [surrogate._fit.outputs[0].series]))
        assert all(run(*program, point, out, False) for point, out in zip(points, found, strict=True))
        np.testing.assert_allclose(found[:, 0], surrogate(points), rtol=0, atol=1e-12)
        np.testing.assert_array_equal([*map(surrogate, points[-20:])], surrogate(points)[-20:])


def test_thresholds__are_the_first_floats_that_reach_each_level():
    levels = np.array([-9.0, -1e-300, 0, 0.3, 8, 9])
    found = thresholds(np.cbrt, levels, np.array([0, 5, -3, 0.03, 0, 0]), -100.0, 600.0)
    assert found[0] == -100 and found[-1] > 600
    assert np.all(np.cbrt(found[1:-1]) >= levels[1:-1])
    assert np.all(np.cbrt(np.nextafter(found[1:-1], -np.inf)) < levels[1:-1])


@pytest.mark.parametrize(("name", "point"), [("tied", [1, 1, 3]), ("field", [0.2, 1]), ("blanks", ["oak", 1, 0.5])])
def test_one_point__has_the_shape_of_its_form(name, point):
    surrogate = made(name)
    for function in (surrogate, surrogate.gradient):
        batch, array = function([point, point]), np.array(point, object if name == "blanks" else None)
        for form in (point, tuple(point), array, array[::-1].copy()[::-1]):
            np.testing.assert_allclose(function(form), batch[0], 1e-11, 1e-12, strict=True)
        for form in ([point], array[None], dict(zip(surrogate.input_names, point, strict=True))):
            np.testing.assert_allclose(function(form), batch[:1], 1e-11, 1e-12, strict=True)


def test_one_point__is_refused_clipped_and_doubted_as_a_batch_is():
    surrogate = made("tied")
    assert surrogate.input_names == tuple(TIED.inputs)
    for point in ([2.1, 1, 3], [1, np.nan, 3], [1, 1j, 3], [1, 1], [1, "one", 3], [1, [1, 2], 3]):
        with pytest.raises(DistnetError):
            surrogate(point)
    np.testing.assert_allclose(surrogate([2.1, 1, 3], outside="clip"), surrogate([2, 1, 3]), 1e-12)
    with pytest.raises(DistnetError, match="outside must be"):
        surrogate([1, 1, 3], outside="wrap")
    with pytest.warns(DistnetWarning, match="next to impossible beside"):
        surrogate([1.99, -8, 3])
    with pytest.raises(NotImplementedError):
        made("tied walsh").gradient([1, 1, 3])
    assert surrogate[0] is surrogate["y1"]
