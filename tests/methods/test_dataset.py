from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive
from distnet._data.dataset import Dataset
from distnet._data.folds import Rows
from distnet._data.tasks import Workspace
from distnet._fitters.candidate import Regression
from distnet._problem.given import as_inputs
from distnet._selection.fitting import fit_regression
from distnet._series.families import Families, variables_at
from distnet._store.location import Location
from distnet._store.run import RunStore
from tests.support import POOR_FIT, listed_dataset

INPUTS = as_inputs(distnet.Correlated({"a": (1, 3), "b": stats.norm(2, 0.5)}, {("a", "b"): 0.4}))


def model(x):
    return np.sin(3 * x[:, 0]) * np.exp(x[:, 1] / 2)


def joined(store, budget, listed):
    """Runs on nets, and listed ones that are sorted by a column."""
    distnet.approximate(model, INPUTS, Adaptive(budget, basis="walsh" if budget > 16 else "auto"), seed=1, store=store)
    run = RunStore.open(Location(store))
    nets = Dataset.on_nets(run, INPUTS, run.outputs, run.extent, {}, hold_out=False)
    points = INPUTS.to_physical(np.random.default_rng(0).random((listed, 2)))
    points = points[np.argsort(points[:, 0])]
    return replace(nets, parts=nets.parts + listed_dataset(INPUTS, points, model(points)).parts).output("y")


@pytest.mark.filterwarnings(POOR_FIT)
def test_points_values_and_variables__agree_across_parts(store):
    dataset = joined(store, 1200, 300)
    assert [getattr(part, "stream", None) for part in dataset.parts] == [*range(8), -1, None]
    runs = np.random.default_rng(1).permutation(1500)
    np.testing.assert_allclose(dataset.read(runs)[:, 0], model(dataset.points(runs)))
    variables = dataset.variables(Families(INPUTS), [1], tuple((n, 0, size) for n, size in enumerate(dataset.sizes)))
    np.testing.assert_allclose(variables[0][runs], variables_at(INPUTS, dataset.points(runs))[:, 1], atol=1e-9)
    assert np.count_nonzero(dataset.weights(runs) != 1) == dataset.sizes[8] == 88
    other = dataset.with_values(np.column_stack([np.arange(1500.0), -np.arange(1500.0)]), "copy")
    np.testing.assert_array_equal(other.column(1).read(runs)[:, 0], -runs)


@pytest.mark.filterwarnings(POOR_FIT)
def test_runs_of_two_origins__enter_one_fit(store):
    dataset, new = joined(store, 16, 100), INPUTS.to_physical(np.random.default_rng(2).random((500, 2)))
    assert np.ptp(Rows.of(dataset).points[-20:, 0]) > 1.5
    series = fit_regression(Regression(dataset), Workspace()).fitted.series
    assert np.std(series.values(INPUTS, new) - model(new)) < 1e-3


def test_column_that_repeats_the_row_number__keeps_its_effect_when_a_run_fails():
    x = np.column_stack([np.arange(30.0), np.arange(30) / 10])
    y = np.append(x[:-1, 1] ** 2, np.nan)
    with pytest.warns(distnet.DistnetWarning, match="x1 repeats x2|Left out|cover the inputs poorly"):
        surrogate = distnet.fit(x, y, [(0, 29), (0, 2.9)], seed=1)
    np.testing.assert_allclose(surrogate(x)[:-1], y[:-1], atol=1e-9)
