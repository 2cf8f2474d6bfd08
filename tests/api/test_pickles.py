import gzip
import io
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


class Recording(pickle.Unpickler):
    def find_class(self, module, name):
        self.seen.add(f"{module}.{name}")
        return super().find_class(module, name)


def round_trip(thing):
    """The copy, and the names of distnet that its pickle holds."""
    reader = Recording(io.BytesIO(pickle.dumps(thing)))
    reader.seen = set()
    return reader.load(), {name for name in reader.seen if name.startswith("distnet")}


@pytest.mark.parametrize("name", ["curve", "learned", "correlated", "words", "median", "table", "custom"])
def test_pickled_surrogate__names_no_private_code(name, second_release):
    again, names = round_trip(second_release["surrogates"][name])
    assert names == {"distnet.Surrogate"}
    assert_answers_of_release_2(again, name)


def test_pickled_regressor__names_no_private_code():
    x = np.random.default_rng(0).random((20, 3))
    x[:, 2] = x[:, 2] > 0.5
    inputs = distnet.Correlated({"a": (0, 1), "b": (0, 1), "c": distnet.Choice([0, 1])}, {("a", "b"): 0.1})
    regressor = distnet.Regressor(inputs).fit(x, np.exp(x.sum(axis=1)))
    again, names = round_trip(regressor)
    assert names == {f"distnet.{name}" for name in ("Regressor", "Surrogate", "Correlated", "Choice")}
    np.testing.assert_array_equal(again.predict(x), regressor.predict(x))


def test_pickled_surrogate__keeps_another_librarys_distribution():
    import openturns

    surrogate = distnet.approximate(lambda x: x[:, 0] ** 2, [openturns.Gumbel(1, 3)], distnet.Adaptive(32), seed=1)
    again, names = round_trip(surrogate)
    assert (names, again([3.5])) == ({"distnet.Surrogate"}, surrogate([3.5]))


def test_pickle_of_a_newer_format__is_refused(second_release):
    state = second_release["surrogates"]["table"].__getstate__() | {"format": 99}
    with pytest.raises(distnet.StoreError, match=r"version 99.*Upgrade"):
        distnet.Surrogate.__new__(distnet.Surrogate).__setstate__(state)
