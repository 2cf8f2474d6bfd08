import gzip
import json
import pickle

import numpy as np
import pytest

import distnet
from distnet._api.surrogate import contents
from tests.releases import FIXTURES, STUDIES, unpack
from tests.support import kept_processes_at

EXPECTED = json.loads((FIXTURES / "format-3.json").read_text())


@pytest.mark.parametrize("name", ["curve", "table"])
def test_store_and_pickle__give_their_series_processes_and_choice(name, store):
    pickled = pickle.loads(gzip.decompress((FIXTURES / "format-3.pickle.gz").read_bytes()))[name]
    points, expected = np.array(EXPECTED["points"]), EXPECTED[name]
    for surrogate in (distnet.load(unpack(f"format-3-{name}", store)), pickled):
        _, fit = contents(surrogate)
        mean, variance = kept_processes_at(surrogate, points)
        np.testing.assert_allclose(surrogate(points), expected["values"], rtol=1e-12)
        np.testing.assert_allclose(mean, expected["mean"], atol=1e-6)
        np.testing.assert_allclose(variance, expected["variance"], rtol=0.01, atol=1e-9)
        assert fit.outputs[0].selections[0].reason == expected["reason"]


def test_older_store__becomes_format_3_with_its_first_new_fit(store):
    def stamp():
        return json.loads((store / "zarr.json").read_text())["attributes"]["distnet"]["format"]

    _, inputs, method = STUDIES["words"]
    distnet.load(unpack("release-2-words", store))
    distnet.points(inputs, method, store=store)
    assert stamp() == 2
    distnet.approximate(None, inputs, method, store=store)
    assert stamp() == 3


def test_store_of_an_uneven_noisy_table__gives_its_ranges(store):
    surrogate, expected = distnet.load(unpack("format-3-uneven", store)), EXPECTED["uneven"]
    for name, own in expected["interval"].items():
        np.testing.assert_allclose(surrogate[name].interval(expected["points"]), own, rtol=1e-5)
        np.testing.assert_allclose(surrogate[name].mean_interval, expected["mean_interval"][name], rtol=1e-9)
        np.testing.assert_allclose(surrogate[name].noise, expected["noise"][name], rtol=1e-12)


def test_store_of_curves_on_their_own_axes__loads_and_fits_anew(store):
    inputs, method = {"a": (0, 1)}, distnet.Adaptive(16, effort="quick", basis="polynomial")
    loaded = distnet.load(unpack("format-3-own-axes", store))
    for surrogate in (loaded, distnet.approximate(None, inputs, method, store=store)):
        time, values = surrogate.curve([0.25])
        assert time[-1] == pytest.approx(1.25)
        np.testing.assert_allclose(values, time**2, atol=1e-9)


def test_store_of_chosen_and_existing_runs__gives_them_and_goes_on(store):
    surrogate, expected = distnet.load(unpack("format-3-chosen", store)), EXPECTED["chosen"]
    assert [surrogate.answer.low, surrogate.answer.value, surrogate.answer.high] == expected["answer"]
    assert list(surrogate.runs.origin) == ["existing"] * 8 + ["chosen"] * 14
    np.testing.assert_allclose(surrogate.runs.y, surrogate.runs.x.sum(axis=1))
    points = distnet.points(2, distnet.Adaptive(24, goal=distnet.Probability(above=1.8)), store=store)
    assert points.ids == [surrogate.runs.ids[-1].replace("-13", f"-{number}") for number in (14, 15)]


def test_store_with_a_posterior__gives_its_samples(store):
    posterior, expected = distnet.load(unpack("format-3-posterior", store)).answer, EXPECTED["posterior"]
    assert (len(posterior.samples), posterior.samples[0].tolist()) == (expected["count"], expected["first"])
    np.testing.assert_allclose(posterior.mean, expected["mean"], rtol=1e-12)
    assert posterior.samples.prod(axis=1).std() == pytest.approx(0.05, rel=0.1)


def test_store_with_an_optimum__gives_it(store):
    optimum = distnet.load(unpack("format-3-optimum", store)).answer
    assert {"x": optimum.x, "answer": [optimum.low, optimum.value, optimum.high]} == EXPECTED["optimum"]


def test_store_with_conditions__keeps_them(store):
    """Of a times b, given a = 2.5 and b ~ beta(2, 3)."""
    surrogate = distnet.load(unpack("format-3-given", store))
    assert (surrogate.mean, surrogate.variance) == pytest.approx((1, 0.25), rel=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_store_that_workers_wrote__gives_its_indices_and_terms(lazy, store):
    surrogate, expected = distnet.load(unpack("format-3-bands", store), lazy=lazy), EXPECTED["bands"]
    assert surrogate.mean == expected["mean"]
    np.testing.assert_allclose(surrogate.sobol().total_order, expected["total_order"], rtol=1e-12)
    np.testing.assert_allclose(surrogate(EXPECTED["points"]), expected["values"], rtol=1e-12)
