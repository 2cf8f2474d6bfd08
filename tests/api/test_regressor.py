import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import distnet
from tests.support import finish, python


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


def test_scikit_learn__is_optional():
    code = "import sys; sys.modules['sklearn'] = None\nfrom distnet import *\nprint(fit.__name__)\nRegressor()"
    out, err = finish(python("-c", code), 1)
    assert out == "fit\n"
    assert 'pip install ".[sklearn]"' in err
