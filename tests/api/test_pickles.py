import gzip
import pickle

import numpy as np
import pandas as pd
import pytest

import distnet
from tests.releases import FIXTURES, RELEASE_2, assert_answers_of_release_2


def test_pickles_of_the_first_release__still_load():
    old = pickle.loads((FIXTURES / "release-1.pickle").read_bytes())
    surrogate = old["surrogate"]
    assert surrogate.basis == ("polynomial", "walsh")
    np.testing.assert_allclose(surrogate(old["points"]), old["values"], rtol=1e-13)
    np.testing.assert_allclose(surrogate["smooth"].sobol().total_order, old["indices"].total_order)
    assert "smooth" in repr(surrogate)
    assert not surrogate.breaks
    assert np.isfinite(surrogate["smooth"].gradient(old["points"])).all()
    assert "total" in repr(old["indices"])
    assert old["methods"][0] == distnet.Adaptive(256, basis="walsh")
    assert all(distnet.plan(2, method, limits=old["limits"]).evaluations > 0 for method in old["methods"])


@pytest.fixture(scope="module")
def second_release():
    return pickle.loads(gzip.decompress((FIXTURES / "release-2.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", ["curve", "learned", "correlated", "words", "median", "table", "custom"])
def test_surrogates_pickled_by_the_second_release__give_their_answers(name, second_release):
    assert_answers_of_release_2(second_release["surrogates"][name], name)


def test_other_pickles_of_the_second_release__still_work(second_release):
    expected = RELEASE_2["regressor"]
    predicted = second_release["regressor"].predict(pd.DataFrame(expected["points"], columns=["a", "b"]))
    np.testing.assert_allclose(predicted, expected["values"], rtol=1e-12)
    results, table = second_release["results"], second_release["surrogates"]["table"]
    assert repr(results["sobol"]) == repr(table.sobol())
    assert results["quantile"].value == pytest.approx(table.quantile(0.9).value)
    assert results["breaks"] == second_release["surrogates"]["learned"].breaks
    assert all(map(repr, results.values()))
    adaptive, median, choice, correlated, limits, command = second_release["settings"]
    assert (adaptive, choice) == (distnet.Adaptive(64, tolerance=0.1), distnet.Choice(["a", "b"]))
    assert distnet.plan(correlated, median, limits=limits).evaluations > 0
    assert isinstance(command, distnet.Command)
