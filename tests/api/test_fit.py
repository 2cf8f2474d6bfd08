import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import distnet
from distnet._selection.cross_validation import CrossValidation
from tests.support import assert_identical

INPUTS = {"gap": (2, 10), "tilt": (1, 5)}


def lift(x):
    return x["gap"] * (x["tilt"] + 1)


def smooth(x):
    return np.exp(x[:, 0]) * np.sin(2 * x[:, 1])


def runs(count=40, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).uniform([2, 1], [10, 5], (count, 2)), columns=list(INPUTS))


def unit(count, dim=2, seed=0):
    return np.random.default_rng(seed).random((count, dim))


def noted(*arguments, **options):
    """The surrogate, and its notes, which must be the warnings given."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        surrogate = distnet.fit(*arguments, **{"seed": 1, **options})
    assert tuple(str(each.message) for each in caught) == surrogate.notes
    return surrogate, " ".join(surrogate.notes)


def assert_is_lift(surrogate):
    assert (surrogate.mean, surrogate.variance) == pytest.approx((24, 1264 / 9), rel=1e-6)
    np.testing.assert_allclose(surrogate.sobol().first_order[:2], [48 / 79, 27 / 79], atol=1e-6)
    np.testing.assert_allclose(surrogate.sobol().total_order[:2], [52 / 79, 31 / 79], atol=1e-6)


@pytest.mark.parametrize("count", [16, 30, 40])
def test_fit__gives_the_exact_answers(count):
    x = runs(count)
    assert_is_lift(distnet.fit(x[["tilt", "gap"]], lift(x), INPUTS, seed=1))
    assert_is_lift(distnet.fit(x.to_numpy(), lift(x).tolist(), list(INPUTS.values()), seed=1))


def test_fit__saves_loads_and_reports(store, tmp_path):
    x = runs()
    surrogate, notes = noted(x, {"lift": lift(x), "<b>": x["gap"]}, store=store)
    assert "assume independent" in notes and "gap uniform on [2." in notes
    loaded = distnet.load(store)
    assert_identical(loaded, surrogate)
    assert (loaded.notes, loaded.seed, loaded.evaluations) == (surrogate.notes, 1, 40)
    assert "assume independent" in repr(loaded)
    np.testing.assert_allclose(loaded(x)[:, 0], lift(x))
    assert "assume independent" in distnet.report(loaded, tmp_path / "report.html").read_text()


def test_fit__never_overwrites_a_run(store):
    distnet.points(2, distnet.Adaptive(16), store=store)
    with pytest.raises(distnet.StoreError, match="holds a run"):
        distnet.fit(runs(), lift(runs()), INPUTS, store=store)


@pytest.mark.system
def test_fit__one_result_for_any_order_of_rows_and_any_scheduler(client):
    x = unit(50)
    expected = distnet.fit(x, smooth(x), 2, seed=1)
    assert_identical(distnet.fit(x[::-1], smooth(x[::-1]), 2, seed=1, client=client), expected)


def test_gaps__are_counted_and_named():
    x = runs()
    y = lift(x)
    x.loc[3, "gap"], y[[5, 8]], x.loc[9, "tilt"] = np.nan, [np.nan, np.inf], 7
    surrogate, notes = noted(x, y.rename("lift"), INPUTS)
    assert_is_lift(surrogate)
    assert surrogate.failures == 4
    for words in ("1 row with a gap in gap: row 3.", "no value of lift: row 5, row 8.", "range of tilt: row 9."):
        assert words in notes


def test_labels_text_and_the_output__are_no_inputs():
    x = runs()
    x.insert(0, "Run ID", np.arange(40) + 100)
    x = x.assign(solver=["a", "b"] * 20, when=pd.date_range("2020-01-01", periods=40), lift=lift(x))
    surrogate, notes = noted(x, x["lift"])
    assert surrogate.input_names == ("gap", "tilt", "solver")
    assert "labels of the rows, and are left out: Run ID" in notes
    assert "text that seldom repeats, and are left out: when" in notes


def test_constant_and_copied_columns__get_no_effect():
    x = runs()
    x = x.assign(g=9.81, inches=x["gap"] / 25.4 - 1)
    surrogate, notes = noted(x, lift(x))
    assert "g = 9.81" in notes and "inches repeats gap" in notes
    assert surrogate.sobol().total_order[2:].tolist() == [0, 0]
    np.testing.assert_allclose(surrogate(x), lift(x))
    with pytest.raises(distnet.DistnetError, match=r"g = 1\.62"):
        surrogate(x.assign(g=1.62))


def test_grid__stays_tame_between_its_levels():
    x = np.array(list(itertools.product(np.linspace(0, 1, 3), np.linspace(0, 1, 5), [0, 1])))
    surrogate, notes = noted(x, smooth(x) + x[:, 2], 3)
    assert "few values: x1 (3), x2 (5), x3 (2)" in notes and "poorly" not in notes
    assert np.all(surrogate.indices.max(axis=0) <= [2, 4, 1])
    between = unit(1000, 3)
    np.testing.assert_allclose(surrogate(between), smooth(between) + between[:, 2], atol=0.04)


def test_repeats__do_not_flatter_the_error():
    x = unit(24, 4)
    y = np.sin(5 * x.sum(axis=1))
    once, (thrice, notes) = noted(x, y, 4)[0], noted(np.tile(x, (3, 1)), np.tile(y, 3), 4)
    assert_identical(thrice, once)
    assert thrice.error == once.error
    assert "48 rows repeat" in notes


def test_noise__is_smoothed_and_counts_as_error():
    x, new = unit(300), unit(2000, seed=1)
    with pytest.warns(distnet.DistnetWarning, match="The runs scatter about the fit"):
        surrogate = distnet.fit(x, smooth(x) + np.random.default_rng(2).normal(0, 0.05, 300), 2, seed=1)
    assert np.std(surrogate(new) - smooth(new)) < 0.02
    assert surrogate.error_over_std * smooth(new).std() == pytest.approx(0.05, rel=0.25)


def test_more_inputs_than_rows():
    x, new = unit(60, 150), unit(1000, 150, 1)
    surrogate = distnet.fit(x, 3 * x[:, 17] + np.exp(x[:, 101]), 150, seed=1)
    assert np.std(surrogate(new) - 3 * new[:, 17] - np.exp(new[:, 101])) < 0.01


def test_many_rows__are_fitted_by_the_search(monkeypatch):
    monkeypatch.setattr(CrossValidation, "score", None)
    x = unit(30_000)
    surrogate = distnet.fit(x, smooth(x) + np.random.default_rng(2).normal(0, 0.01, len(x)), 2, seed=1)
    assert surrogate.mean == pytest.approx((np.e - 1) * (1 - np.cos(2)) / 2, abs=3e-4)
    assert surrogate.error_over_std * smooth(x).std() == pytest.approx(0.01, rel=0.1)


def test_columns__that_are_clearly_not_uniform_are_not_assumed_so():
    laws = [stats.norm(5, 2), stats.lognorm(1), stats.loguniform(1e-3, 1), stats.uniform()]
    x = np.column_stack([law.rvs(400, random_state=j) for j, law in enumerate(laws)])
    surrogate, notes = noted(x, x[:, 0] + np.log(x[:, 1]))
    assert all(words in notes for words in ("x1 norm(", "x2 lognorm(", "x3 loguniform(", "x4 uniform on"))
    assert surrogate.variance == pytest.approx(5, rel=0.2)


@pytest.mark.parametrize(
    ("points", "words"),
    [
        (unit(60) * [0.5, 1], "none where x1 is above 0.4"),
        (unit(60) @ [[0.9, 0.7], [0.1, 0.3]], "strongly correlated: x1 and x2"),
        (np.random.default_rng(0).dirichlet(np.ones(6), 100), "correlated as a group"),
    ],
)
def test_rows_unlike_the_inputs__bring_a_warning(points, words):
    assert words in noted(points, points[:, 0], points.shape[1])[1]


@pytest.mark.parametrize(
    ("x", "y", "inputs", "cause"),
    [
        (unit(15), np.arange(15), None, "15 usable rows for y.*16 or more"),
        (unit(20), np.full(20, np.nan), None, "0 usable rows.*no value of y"),
        (unit(20), np.arange(19), None, "each of the 20 rows"),
        (unit(20), ["a"] * 20, None, "real numbers"),
        (unit(20), np.arange(20), 3, "2 columns.*3 inputs"),
        (unit(20) + 5, np.arange(20), 2, "outside the stated range of x1, x2"),
        (np.tile(unit(4), (5, 1)), np.arange(20), None, "4 different points"),
        (np.ones((20, 2)), np.arange(20), None, "No input changes"),
        (runs(), lift(runs())[::-1], INPUTS, "different orders"),
        (runs(), lift(runs()), {"gap": (2, 10), "yaw": (0, 1)}, "no column for yaw"),
        (np.empty((0, 2)), [], None, "with rows"),
    ],
)
def test_fit__bad_input(x, y, inputs, cause):
    with pytest.raises(distnet.DistnetError, match=cause):
        distnet.fit(x, y, inputs)


@pytest.mark.parametrize(("count", "cells"), [(80, 1), (1100, 20), (25_000, 1)])
def test_table_sorted_by_a_column__fits_as_a_shuffled_one(count, cells):
    x = unit(count)
    y = np.squeeze(np.outer(x[:, 0] * x[:, 1], np.ones(cells)) + np.outer(x[:, 0] ** 3, np.arange(cells)))
    (first, notes), (second, others) = (noted(x[order], y[order]) for order in (slice(None), np.argsort(x[:, 0])))
    np.testing.assert_array_equal(first(x), second(x))
    assert (notes, first.aggregate_error) == (others, second.aggregate_error)


def test_large_grid_in_order__is_not_taken_for_a_few_of_its_levels():
    x = np.array(list(itertools.product(np.linspace(0, 1, 1500), np.linspace(0, 1, 16))))
    x = np.column_stack([x, np.tile([0, 0.5, 1], len(x) // 3)])
    assert "poorly" not in noted(x, x.sum(axis=1), 3)[1]
