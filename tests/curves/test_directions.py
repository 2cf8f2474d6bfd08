"""Curves whose components are in learned directions, alone or beside others."""

import pickle

import numpy as np
import pytest
import xarray
from scipy import stats

import distnet
from distnet._answers.breaks import breaks_of
from distnet._api.surrogate import contents
from distnet._fitters.pca.truncation import _next_basis
from distnet._fitters.piecewise.pooling import pooled
from distnet._kernels.terms import compress
from distnet._problem.inputs import Inputs
from distnet._problem.marginals import Distribution
from distnet._series.bundle import Bundle
from distnet._series.directions import Directions, Effect
from distnet._series.families import Families, Family
from distnet._series.polynomial import PolynomialSeries
from distnet._series.ridge import RidgeSeries, direction_inputs

pytestmark = pytest.mark.statistical

NORMALS = Inputs(["a", "b", "c"], [Distribution(stats.norm())] * 3)
WEIGHTS = np.array([1.0, 0.8, -0.6, 0.5, 0.3, 0.2])
TIMES = np.linspace(0, 1, 9)
POINTS = np.random.default_rng(0).random((4096, 6))


def polynomial(inputs, indices, coefficients, bounded=()):
    return PolynomialSeries.of(compress(np.array(indices)), np.array(coefficients, float), Families(inputs, bounded))


def ridge(weights, profile, rest):
    """A series with these ``(directions, inputs)`` weights of the `NORMALS`."""
    weights = np.array(weights, float)
    usual = Families(NORMALS)[0]
    line = Family(usual.variable, usual.recurrence[:1])
    effects = tuple(Effect(j, line, column[None]) for j, column in enumerate(weights.T) if column.any())
    return RidgeSeries.of_parts(profile, rest, Directions(effects, np.zeros(len(weights)), weights))


def test_mixed_components__keep_their_values_and_gradients_in_one_bundle():
    parts = [
        polynomial(NORMALS, [[0, 0, 0], [1, 0, 0], [0, 1, 1]], [1, 2, 3]),
        ridge(
            [[0.6, 0.8, 0], [0, 0.6, -0.8]],
            polynomial(direction_inputs(2), [[0, 0], [2, 0], [1, 1]], [0.5, 1, -1], bounded=(0,)),
            polynomial(NORMALS, [[0, 0, 0], [2, 0, 0]], [1, 0.3], bounded=(0,)),
        ),
        ridge(
            [[0.8, 0, 0.6]],
            polynomial(direction_inputs(1), [[0], [3]], [0, 2]),
            polynomial(NORMALS, [[0, 0, 0]], [-1]),
        ),
    ]
    series, families, moved = pooled(parts, [1e-3] * 3, NORMALS)
    loadings = np.random.default_rng(0).normal(size=(3, 4))
    bundle = Bundle.of(series, families, loadings, np.arange(4.0))
    assert bundle.shared.directions.count == 3
    assert moved.max() < 1e-3

    points = np.random.default_rng(1).normal(size=(50, 3))
    values = np.column_stack([part.values(NORMALS, points) for part in parts]) @ loadings + np.arange(4)
    np.testing.assert_allclose(bundle.values(NORMALS, points), values, atol=5e-3)
    np.testing.assert_allclose(bundle.cell(2).values(NORMALS, points), bundle.values(NORMALS, points)[:, 2])
    gradients = np.einsum("kni,kc->nci", [part.gradient(NORMALS, points) for part in parts], loadings)
    np.testing.assert_allclose(bundle.gradient(NORMALS, points), gradients, atol=0.05)


def test_later_components__go_on_learning_while_directions_win():
    assert _next_basis({"directions", "polynomial"}, after_first=False) == "learned"
    assert _next_basis({"polynomial"}, after_first=False) == "polynomial"


def bent(x):
    """A curve with one oblique kink, which two of its components share."""
    along = x @ WEIGHTS
    return {"y": np.outer(np.maximum(along, 1), 1 + TIMES) + np.outer(along, np.cos(6 * TIMES)) / 3}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bent")
    arguments = bent, [(0, 1)] * 6, distnet.Adaptive(256)
    return distnet.approximate(*arguments, seed=1, store=folder / "run.zarr"), arguments, folder


def test_curve__is_fitted_in_directions(study):
    surrogate, *_ = study
    [output] = contents(surrogate)[1].outputs
    assert output.series.basis == "directions"
    np.testing.assert_allclose(surrogate(POINTS), bent(POINTS)["y"], atol=1e-6)
    assert output.accuracy.error_over_std < 1e-3


def test_kink_that_components_share__is_named_once(study):
    inputs, fit = contents(study[0])
    [kink] = breaks_of(fit.outputs[0], inputs, 256)
    assert kink.kind == "kink"
    assert kink.where == "where x1 + 0.8 x2 - 0.6 x3 + 0.5 x4 + 0.3 x5 + 0.2 x6 = 1"


def test_curve__is_the_same_when_loaded_pickled_or_resumed(study, monkeypatch):
    surrogate, arguments, folder = study
    surrogate.save(folder / "saved.zarr")
    monkeypatch.setattr("distnet._selection.fitting.fit_regression", None)  # a finished study is not fitted again
    resumed = distnet.approximate(*arguments, seed=1, store=folder / "run.zarr")
    loaded = [distnet.load(folder / name) for name in ("run.zarr", "saved.zarr")]
    for same in (resumed, *loaded, pickle.loads(pickle.dumps(surrogate))):
        np.testing.assert_array_equal(same(POINTS), surrogate(POINTS))
        np.testing.assert_array_equal(same.interval(POINTS[:64]), surrogate.interval(POINTS[:64]))
        np.testing.assert_array_equal(same.mean, surrogate.mean)

    [fit] = xarray.open_datatree(folder / "saved.zarr", engine="zarr", consolidated=False)["fits"].children.values()
    assert fit["0"]["direction_strengths"].dims == ("direction", "direction_input")


@pytest.mark.filterwarnings("ignore:The data leave")
def test_calibration_on_a_curve__finds_the_weighted_sum(study):
    truth = np.array([[0.6, 0.5, 0.4, 0.5, 0.5, 0.5]])
    posterior = study[0].calibrate(bent(truth)["y"][0], noise=0.05, seed=1)
    sums = posterior.samples @ WEIGHTS
    slopes = 1 + TIMES + np.cos(6 * TIMES) / 3
    assert sums.mean() == pytest.approx(truth[0] @ WEIGHTS, abs=0.003)
    assert sums.std() == pytest.approx(0.05 / np.linalg.norm(slopes), rel=0.15)
