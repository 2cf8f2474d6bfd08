import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import distnet
from tests.support import POOR_FIT, finish, python


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::distnet.DistnetWarning")
@parametrize_with_checks([distnet.Regressor()])
def test_regressor__passes_scikit_learns_checks(estimator, check):
    check(estimator)


def test_regressor__predicts_a_little_outside_its_data():
    x = np.random.default_rng(0).random((40, 2))
    regressor = distnet.Regressor().fit(x, np.exp(x[:, 0]) + x[:, 1])
    np.testing.assert_allclose(regressor.predict([[1.05, 0.5], [0.5, -0.1]]), [np.exp(1.05) + 0.5, 1.549], atol=0.02)
    with pytest.warns(distnet.DistnetWarning, match="far outside"):
        assert 3 < regressor.predict([[50, 0.5]])[0] < 5


def test_regressor__matches_stated_inputs_by_name():
    x = pd.DataFrame(np.random.default_rng(0).random((30, 2)) * [1, 10], columns=["b", "a"])
    regressor = distnet.Regressor({"a": (0, 10), "b": (0, 1)}).fit(x, x["a"] * x["b"] ** 2)
    assert regressor.surrogate_.mean == pytest.approx(5 / 3, rel=1e-4)
    assert regressor.predict(pd.DataFrame({"b": [0.5], "a": [8]})) == pytest.approx(2, rel=1e-4)


@pytest.mark.system
def test_scikit_learn__is_optional():
    code = "import sys; sys.modules['sklearn'] = None\nfrom distnet import *\nprint(fit.__name__)\nRegressor()"
    out, err = finish(python("-c", code), 1)
    assert out == "fit\n"
    assert 'pip install ".[sklearn]"' in err


@pytest.mark.parametrize("inputs", [None, {"t": (0, 1), "wood": ["oak", "pine"]}])
@pytest.mark.parametrize("frame", [True, False])
def test_regressor__takes_words(inputs, frame):
    x = pd.DataFrame({"t": np.random.default_rng(0).random(30), "wood": ["oak", "pine"] * 15})
    at = pd.DataFrame({"t": [0.5, 0.5], "wood": ["oak", "pine"]})
    regressor = distnet.Regressor(inputs).fit(x if frame else x.to_numpy(), x.t + 2 * (x.wood == "oak"))
    np.testing.assert_allclose(regressor.predict(at if frame else at.to_numpy()), [2.5, 0.5])


@pytest.mark.parametrize("one_hot", [False, True])
def test_regressor__averages_over_a_category_that_it_has_not_seen(one_hot):
    x = pd.DataFrame({"t": np.random.default_rng(0).random(31), "wood": ["oak", "pine", "ash"] * 10 + ["elm"]})
    x, y = pd.get_dummies(x) if one_hot else x, x.t + 3 * (x.wood == "oak")
    with pytest.warns(distnet.DistnetWarning, match="wood that no row had"):
        value, deviation = distnet.Regressor().fit(x[:30], y[:30]).predict(x[30:], return_std=True)
    assert (value[0], deviation[0]) == pytest.approx((y[30] + 1, 2**0.5), abs=0.1)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:.*far outside")
def test_regressor__on_a_noisy_linear_table_is_as_good_as_ridge_and_knows_its_noise():
    rng = np.random.default_rng(0)
    x = np.exp(0.4 * (rng.normal(size=(2040, 1)) + 0.5 * rng.normal(size=(2040, 8))))
    y = x @ np.linspace(0.2, 1, 8) + 0.7 * rng.normal(size=2040)
    values, deviations = distnet.Regressor().fit(x[:40], y[:40]).predict(x[40:], return_std=True)
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 3))).fit(x[:40], y[:40]).predict(x[40:])
    assert np.std(values - y[40:]) < 1.1 * np.std(ridge - y[40:])
    assert np.mean(np.abs(values - y[40:]) < 2 * deviations) > 0.9
    assert np.median(deviations) < 2 * 0.7


@pytest.mark.statistical
@pytest.mark.filterwarnings(POOR_FIT)
def test_regressor__on_correlated_clusters_fits_for_points_like_its_rows():
    rng = np.random.default_rng(0)
    x = np.repeat(np.linspace(0, 1, 5), 40)[:, None] + 0.02 * rng.normal(size=(200, 2))
    y = np.sin(25 * x[:, 0]) + 0.02 * rng.normal(size=200)
    assert np.std(distnet.Regressor().fit(x[::2], y[::2]).predict(x[1::2]) - y[1::2]) < 0.06


@pytest.mark.statistical
@pytest.mark.filterwarnings(POOR_FIT)
def test_regressor__follows_a_path_through_many_columns():
    rng = np.random.default_rng(0)
    time = rng.random(160)
    x = time[:, None] + 0.02 * np.sin(time[:, None] * rng.uniform(5, 40, 10) + rng.random(10))
    y = np.sin(30 * time) + 0.05 * rng.normal(size=160)
    assert np.std(distnet.Regressor().fit(x[:120], y[:120]).predict(x[120:]) - y[120:]) < 0.09
