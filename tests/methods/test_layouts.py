"""What distnet reads from the places of the runs alone."""

import numpy as np
import pytest
from scipy.stats import qmc

from distnet._data.dataset import Dataset
from distnet._data.folds import Rows, folds_of
from distnet._data.parts import ListedPart
from distnet._data.region_search import regions_of
from distnet._data.regions import standard_at
from distnet._problem.given import as_inputs
from distnet._problem.outputs import Outputs
from pipelines import layouts


def dataset_of(x, failed=False):
    values = np.where(failed, np.nan, x.sum(axis=1))[:, None]
    return Dataset(as_inputs(x.shape[1]), Outputs(["y"]), (ListedPart(x, values, np.arange(len(x))),)).output("y")


def with_a_seed_column(rng, dim, rows):
    return np.column_stack([np.repeat(rng.random((rows // 5, dim - 1)), 5, axis=0), rng.random(rows)])


def measured_sweep(rng, dim, rows):
    return (layouts.sweep(rng, dim, rows) + rng.normal(0, 1e-3, (rows, dim))).clip(0, 1)


@pytest.mark.parametrize("rows", [100, 2000])
@pytest.mark.parametrize(
    "layout", [layouts.twins, layouts.differences, layouts.sweep, with_a_seed_column, measured_sweep]
)
def test_folds__leave_no_run_near_a_tested_one(layout, rows):
    own = Rows.of(dataset_of(layout(np.random.default_rng(1), 8, rows)))
    folds = folds_of(own.groups)
    assert sum(map(len, folds)) >= min(rows, 500)
    for fold in folds:
        distances = np.abs(own.points[fold, None, 1:7] - np.delete(own.points, fold, axis=0)[:, 1:7]).max(axis=2)
        assert distances.min() > 0.02


def test_cluster__stays_in_every_fit_and_counts_like_one_run():
    own = Rows.of(dataset_of(x := layouts.cluster(np.random.default_rng(1), 8, 100)))
    clustered = np.isin(own.points[:, 0], x[30:, 0])
    assert not clustered[np.concatenate(folds_of(own.groups))].any()
    assert own.weights[clustered].sum() == pytest.approx(own.weights[~clustered].mean())


def test_large_table__holds_out_whole_groups():
    dataset = dataset_of(layouts.sweep(np.random.default_rng(1), 6, 25_000))
    designs = dataset.points(np.arange(25_000))[:, 1]
    assert dataset.held_out.size > 1000
    assert not np.isin(designs[-dataset.held_out.size :], designs[: -dataset.held_out.size]).any()


@pytest.mark.parametrize(("rows", "dim"), [(20, 1), (40, 2), (64, 3), (100, 8), (200, 40)])
def test_random_runs_and_failures__make_no_group_and_no_region(rows, dim):
    for rng in map(np.random.default_rng, range(6)):
        dataset = dataset_of(rng.random((rows, dim)), rng.random(rows) < 0.12)
        assert dataset.groups is None
        assert regions_of(dataset) == ()


@pytest.mark.parametrize(
    ("inside", "named"),
    [
        (lambda x: x[:, 3] > 0.8, [3]),
        (lambda x: np.abs(x[:, 3] - 0.4) < 0.1, [3]),
        (lambda x: x[:, 0] + x[:, 5] > 1.4, [0, 5]),
        (lambda x: (x[:, 1] > 0.55) & (x[:, 2] < 0.45), [1, 2]),
        (lambda x: x[:, 4:7].sum(axis=1) > 1.95, [4, 5, 6]),
    ],
)
@pytest.mark.parametrize("kind", ["empty", "failed"])
def test_region__is_found_and_named(inside, named, kind):
    x, fresh = np.split(np.random.default_rng(2).random((4400, 10)), [400])
    dataset = dataset_of(x, inside(x)) if kind == "failed" else dataset_of(x[~inside(x)])
    [region] = regions_of(dataset)
    found = region.depths(standard_at(dataset.inputs, region.columns, fresh)) > 0
    assert (region.kind, sorted(region.columns)) == (kind, named)
    assert all(f"x{j + 1} is" in region.in_words(dataset.inputs) for j in named)
    assert np.mean(found != inside(fresh)) < 0.03
    assert region.share == pytest.approx(found.mean(), abs=0.02)


@pytest.mark.parametrize(("rows", "dim"), [(256, 100), (1024, 30), (1024, 300)])
def test_sobol_sequence_of_many_inputs__makes_no_group(rows, dim):
    for seed in range(3):
        assert dataset_of(qmc.Sobol(dim, seed=seed).random(rows)).groups is None


def test_measured_sweep_of_a_few_among_many_columns__is_grouped():
    rng = np.random.default_rng(1)
    designs = np.repeat(qmc.Sobol(4, seed=1).random(32), 5, axis=0) + rng.normal(0, 1e-4, (160, 4))
    dataset = dataset_of(np.hstack([designs.clip(0, 1), rng.random((160, 20))]))
    assert dataset.group_count == 32


def test_folds_of_unequal_groups__leave_each_fit_most_rows():
    groups = np.concatenate([np.arange(28), np.tile(np.arange(4), 249)])
    folds = folds_of(groups)
    np.testing.assert_array_equal(np.sort(np.concatenate(folds)), np.arange(1024))
    assert max(map(len, folds)) <= 0.4 * 1024
    assert sum(len(np.unique(groups[fold])) for fold in folds) == 28
