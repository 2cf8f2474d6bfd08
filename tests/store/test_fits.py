"""Which fit a store keeps, and which runs enter it."""

import numpy as np
import pytest
import xarray

import distnet
from distnet import Adaptive, Median
from distnet._runner import pipeline
from tests.notes import FAILURES_CLUSTER
from tests.support import POOR_FIT, assert_identical

pytestmark = pytest.mark.filterwarnings(POOR_FIT, FAILURES_CLUSTER)


def waves(x):
    return np.sin(6 * x[:, 0]) * np.cos(5 * x[:, 1])


def fits_in(store):
    return [path.name for path in (store / "fits").iterdir() if path.is_dir()]


def test_values_that_come_late__give_a_new_fit(store):
    method = Adaptive(64, allow_failures=0.7)
    points = distnet.points(2, method, store=store, seed=1)
    late, misses = points.x[:, 0] > 0.5, []
    for values in (np.where(late, np.nan, waves(points.x)), waves(points.x)):
        results = {"id": points.ids, "u": values, "v": np.where(late, np.nan, 1 + points.x[:, 1])}
        distnet.ingest(2, method, results, store=store, outputs=["u", "v"])
        misses.append(np.std(distnet.approximate(None, 2, method, store=store)["u"](points.x) - waves(points.x)))
    assert misses[0] > 0.05 > 0.005 > misses[1]
    assert len(fits_in(store)) == 1


@pytest.mark.parametrize(
    "method", [Median(10, replicates=3, validation=8), Adaptive(16)], ids=["whole chunks", "a part"]
)
def test_masked_cell_that_comes_late__gives_a_new_fit(method, store):
    points = distnet.points(1, method, store=store, seed=1)
    curves = points.x * [1, 2, 3]
    for values in (curves * [1, 1, np.nan], curves):
        distnet.ingest(1, method, {"id": points.ids, "flow": list(values)}, store=store)
        mean = distnet.approximate(None, 1, method, store=store).mean
        np.testing.assert_allclose(mean, values.mean(axis=0), atol=0.02)


def test_same_runs_and_settings__are_not_fitted_again(store, monkeypatch):
    first = distnet.approximate(waves, 2, Adaptive(32), seed=1, store=store)
    distnet.points(2, Adaptive(64), store=store)
    monkeypatch.setattr(pipeline, "validated", None)
    assert_identical(distnet.approximate(waves, 2, Adaptive(32, allow_failures=0.1), store=store), first)


def test_smaller_budget__gets_its_fit_and_leaves_the_better_one(store):
    small, large = (distnet.approximate(waves, 2, Adaptive(n, effort="quick"), seed=1, store=store) for n in (32, 128))
    [kept] = fits_in(store)
    assert_identical(distnet.approximate(waves, 2, Adaptive(32, effort="quick"), store=store), small)
    assert fits_in(store) == [kept]
    assert_identical(distnet.load(store), large)
    distnet.approximate(waves, 2, Adaptive(128, basis="walsh"), store=store)
    assert distnet.load(store).basis == "walsh"
    assert len(fits_in(store)) == 1


@pytest.mark.parametrize("basis", ["polynomial", "learned"])
def test_every_run__enters_the_fit_up_to_a_budget_of_1535(basis, tmp_path):
    method, means = Adaptive(1535, effort="quick", basis=basis), []
    for shift in (0, 1):
        points = distnet.points(2, method, store=(store := tmp_path / str(shift)), seed=1)
        late = np.array(["-h-" in each for each in points.ids])
        values = np.abs(points.x[:, 0] - 0.3) * points.x[:, 1] + shift * late
        distnet.ingest(2, method, {"id": points.ids, "y": values}, store=store)
        means.append(distnet.approximate(None, 2, method, store=store).mean)
    assert means[1] - means[0] == pytest.approx(late.mean(), abs=0.02)


def test_fit__keeps_its_runs_until_another_surrogate_replaces_it(store):
    def runs():
        tree = xarray.open_datatree(store, engine="zarr", consolidated=False)
        return [(each["run_points"].values, each["run_values"].values) for each in tree["runs"].children.values()]

    x = np.random.default_rng(0).random((30, 2))
    y, x[3, 0], x[4, 0] = np.append(np.nan, waves(x)[1:]), 1.5, np.nan
    with pytest.warns(distnet.DistnetWarning, match="Left out"):
        distnet.fit(x, y, 2, seed=1, store=store)
    distnet.load(store).save(store)
    [(points, values)] = runs()
    np.testing.assert_array_equal(points, np.delete(x, 4, axis=0))
    np.testing.assert_array_equal(values[:, 0], np.delete(y, 4))
    distnet.approximate(waves, 2, Adaptive(16), seed=1).save(store)
    assert ([len(points) for points, _ in runs()], len(fits_in(store))) == ([16], 1)
