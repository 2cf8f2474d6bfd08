"""What `fit` makes of columns and cells that are not what they seem."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import distnet
from distnet import DistnetError, DistnetWarning
from distnet._api.surrogate import contents
from distnet._cli.main import main
from distnet._problem.assumed import assume_input
from distnet._problem.disguised import one_hot_groups
from tests.notes import REGION_WITHOUT_RUNS
from tests.support import POOR_FIT

pytestmark = pytest.mark.filterwarnings("ignore:No inputs were given|These columns take few")
EFFECT = {"ash": 0.0, "elm": 3.0, "fir": -2.0, "oak": 5.0}
WOOD, T = np.tile(list(EFFECT), 12), np.random.default_rng(0).random(48)
Y = T + [EFFECT[word] for word in WOOD]


def fit(x, y, inputs=None, **options):
    return distnet.fit(x, y, inputs, seed=0, **options)


@pytest.mark.parametrize("form", [{}, {"drop_first": True}, {"dtype": float}, {"dtype": int, "prefix_sep": "="}])
@pytest.mark.parametrize("named", [True, False])
def test_one_hot_columns__are_one_input_and_still_serve_to_predict(form, named, tmp_path):
    table = pd.get_dummies(pd.DataFrame({"t": T, "wood": WOOD}), **form)
    x = table if named else table.to_numpy(float)
    with pytest.warns(DistnetWarning, match="One-hot columns"):
        surrogate = fit(x, Y, store=tmp_path / "s")
    assert surrogate.input_names == (("t", "wood") if named else ("x1", f"x2..x{x.shape[1]}"))
    assert (surrogate.mean, surrogate.variance) == pytest.approx((2, 7.25 + 1 / 12), rel=1e-3)
    for each in (surrogate, distnet.load(tmp_path / "s"), pickle.loads(pickle.dumps(surrogate))):
        np.testing.assert_allclose(each(x), Y, atol=1e-9)
    assert surrogate(table.to_numpy(float)[3]) == pytest.approx(Y[3])
    with pytest.raises(DistnetError, match="must mark one"):
        surrogate(np.ones((1, x.shape[1])) * 0.5)


def test_flags__are_one_hot_only_if_they_are_never_on_together():
    rng = np.random.default_rng(0)
    first, second = np.eye(3)[rng.integers(3, size=60)], np.eye(4)[rng.integers(4, size=60)][:, 1:]
    points = np.hstack([rng.random((60, 2)) < 0.5, first, second])
    groups = one_hot_groups(points, [f"x{j}" for j in range(8)], np.ones(8, bool))
    assert [each["places"] for each in groups.values()] == [[2, 3, 4], [5, 6, 7]]
    one_at_a_time = np.vstack([np.zeros(20), np.eye(20)])
    assert one_hot_groups(one_at_a_time, [f"p_{j}" for j in range(20)], np.ones(20, bool)) == {}


@pytest.mark.parametrize("ordered", [False, True])
def test_categorical_with_number_codes__is_a_choice(ordered):
    codes = pd.Categorical(np.tile([1, 2, 5, 12], 12), ordered=ordered)
    surrogate = fit(pd.DataFrame({"soil": codes, "t": T}), Y)
    assert surrogate.variance == pytest.approx(7.25 + 1 / 12, rel=1e-3)
    np.testing.assert_allclose(surrogate(np.array([[12.0, 0.5], [5, 0.5]])), [5.5, -1.5])
    with pytest.raises(DistnetError, match="soil"):
        surrogate([3, 0.5])


@pytest.mark.parametrize("stated", [False, True])
def test_input_that_does_not_apply__has_no_effect_there(stated, tmp_path):
    x = pd.DataFrame({"wood": WOOD, "t": T, "rib": np.where(WOOD == "fir", np.nan, T[::-1])})
    inputs = {"wood": list(EFFECT), "t": (0, 1), "rib": (0, 1)} if stated else None
    with pytest.warns(DistnetWarning, match="rib is blank wherever wood is 'fir'"):
        surrogate = fit(x, y := Y + x.rib.fillna(0).to_numpy(), inputs, store=tmp_path / "s")
    assert surrogate.failures == 0
    np.testing.assert_allclose(surrogate([["fir", 0.5, 0.1], ["fir", 0.5, np.nan]]), -1.5)
    x.to_csv(tmp_path / "at.csv", index=False)
    assert main(["predict", *(str(tmp_path / name) for name in ("s", "at.csv")), "-o", str(tmp_path / "o.csv")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "o.csv").y, y, atol=1e-8)


@pytest.mark.statistical
@pytest.mark.filterwarnings(POOR_FIT, REGION_WITHOUT_RUNS)
@pytest.mark.parametrize(
    ("levels", "model", "stated", "error"),
    [
        ([1, 3, 10, 30, 100], np.log10, False, 1e-9),
        ([1, 3, 10, 30, 100], np.log10, True, 1e-3),
        ([1, 3, 10, 30, 100], lambda k: k / 50, False, 0.02),
        (np.geomspace(1, 100, 10), np.sqrt, True, 0.02),
        ([0, 0.1, 0.2, 0.5, 2, 5], lambda k: 2 - 2 * np.exp(-2 * k), True, 0.15),  # a polynomial is off by 1
    ],
)
def test_few_levels__are_joined_smoothly(levels, model, stated, error):
    x = np.column_stack([np.resize(levels, 48), T])
    surrogate = fit(x, model(x[:, 0]) + T, [(levels[0], levels[-1]), (0, 1)] if stated else None)
    at = np.column_stack([np.linspace(levels[0], levels[-1], 200), np.full(200, 0.5)])
    (low, high), true = surrogate.interval(at), model(at[:, 0]) + 0.5
    assert np.abs(surrogate(at) - true).max() < error
    assert np.mean((low - error / 200 <= true) & (true <= high + error / 200)) > 0.9
    assert error > 1e-9 or surrogate.error_over_std < 1e-9


@pytest.mark.parametrize(
    "law", [stats.triang(0.1, 0, 10), stats.gamma(2), stats.beta(0.5, 0.5), stats.poisson(4), stats.pareto(4)]
)
def test_column_of_no_simple_law__keeps_its_own(law):
    column = law.rvs(300, np.random.default_rng(1)).astype(float)
    shares = (np.arange(10_000) + 0.5) / 10_000
    found = assume_input(column, 3).ppf(shares)
    assert found.mean() == pytest.approx(column.mean(), abs=0.05 * column.std())
    assert found.std() == pytest.approx(column.std(), rel=0.12)


def test_smoothed_column__is_stored_and_keeps_a_linear_model_exact(tmp_path):
    x = np.random.default_rng(0).triangular(0, 1, 10, (150, 2))
    fit(x, x.sum(axis=1), store=tmp_path / "s")
    surrogate = distnet.load(tmp_path / "s")
    assert (len(surrogate.coefficients), surrogate.mean) == (3, pytest.approx(x.sum(axis=1).mean(), rel=0.01))


X = np.random.default_rng(1).random((40, 2))


@pytest.mark.parametrize("marker", [-1, -999, 1e30, 4321.5])
def test_failure_marker__is_named_and_can_be_dropped(marker):
    y = {"flow": 0.6 + 0.3 * X[:, 0], "heat": 300 + 9 * X[:, 1]}
    y = {name: np.where(np.arange(40) % 10 == 0, marker, own) for name, own in y.items()}
    with pytest.warns(DistnetWarning) as caught:
        fit(X, y, 2)
    assert any(f"failure_value={marker:.10g}" in str(each.message) for each in caught)
    with pytest.warns(DistnetWarning, match="Left out 4 rows"):
        assert fit(X, y, 2, failure_value=marker).mean == pytest.approx([0.75, 304.5])


@pytest.mark.parametrize(
    "y", [np.maximum(X[:, 0] - 0.3, 0), (X[:, 0] > 0.3) * (50 + X[:, 1]), np.maximum(-2 * X[:, 0], -1)]
)
def test_plateau__is_no_marker(y):
    assert not [note for note in fit_quietly(X, y).notes if "failure_value" in note]


def fit_quietly(x, y):
    with pytest.warns(DistnetWarning):
        return fit(x, y)


@pytest.mark.parametrize("digits", [4, 9])
def test_rounded_bounds__leave_out_no_row(digits):
    x = 0.1 + np.random.default_rng(0).random((40, 8))
    surrogate = fit(x, x.sum(axis=1), list(zip(x.min(axis=0).round(digits), x.max(axis=0).round(digits), strict=True)))
    assert (surrogate.failures, surrogate.notes) == (0, ())
    np.testing.assert_allclose(surrogate(x), x.sum(axis=1))


def test_rows_in_single_precision__stay_and_one_that_is_outside_goes():
    x = np.column_stack([np.linspace(0.1, 0.7, 40), np.resize([0.1, 0.3], 40)]).astype("f4").astype(float)
    x[5, 0] = 0.7001
    with pytest.warns(DistnetWarning, match="Left out 1 row outside the stated range of x1: row 5"):
        surrogate = fit(x, x.sum(axis=1), [(0.1, 0.7), distnet.Choice([0.1, 0.3])])
    assert contents(surrogate)[0].high[0] == pytest.approx(0.7)
