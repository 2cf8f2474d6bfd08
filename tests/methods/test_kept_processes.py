"""The Gaussian processes that a surrogate keeps."""

import functools
import pickle

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive
from distnet._api.surrogate import contents
from tests.support import POOR_FIT, SCATTER, kept_processes_at

pytestmark = pytest.mark.xdist_group("kept processes")
INPUTS = {"a": (1, 3), "b": stats.norm(2, 0.3), "fixed": 4.0, "c": distnet.Choice([1, 2, 4])}
NEW = np.column_stack([np.linspace(1.1, 2.9, 30), 2 + 0.4 * np.sin(np.arange(30)), [4] * 30, [1, 2, 4] * 10])


def model(x):
    return 1000 * np.exp(np.sin(x[:, 0] * x[:, 1] / 2)) * x[:, 3]


@functools.cache
def fitted():
    return distnet.approximate(model, INPUTS, Adaptive(64), seed=1)


@pytest.mark.statistical
def test_kept_processes__predict_the_model_within_their_variance():
    mean, variance = kept_processes_at(fitted(), NEW)
    misses, deviations = mean - model(NEW), np.sqrt(variance)
    assert np.std(misses) < 0.2 * np.std(model(NEW))
    assert 0.2 < np.sqrt(np.mean((misses / deviations) ** 2)) < 3


def test_processes__survive_a_store_and_a_pickle(store):
    fitted().save(store)
    for again in (distnet.load(store), pickle.loads(pickle.dumps(fitted()))):
        np.testing.assert_array_equal(kept_processes_at(again, NEW), kept_processes_at(fitted(), NEW))


def test_processes__are_kept_where_a_series_wins():
    surrogate = distnet.approximate(
        lambda x: np.abs(x[:, 0] - 0.3) + np.sin(x[:, 0] + x[:, 1]), 2, Adaptive(128), seed=1
    )
    points = np.random.default_rng(0).random((50, 2))
    assert surrogate.basis == "learned"
    np.testing.assert_allclose(kept_processes_at(surrogate, points)[0], surrogate(points), atol=0.03)


def test_components_of_a_curve__keep_their_own(store):
    def curve(x):
        return np.exp(-x[:, :1] * np.linspace(0, 3, 20)) / (1 + x[:, 1:])

    distnet.approximate(curve, 2, Adaptive(32), seed=1, store=store, coords={"t": np.arange(20)})
    surrogate, points = distnet.load(store), np.random.default_rng(0).random((20, 2))
    bundle = contents(surrogate)[1].outputs[0].series
    scores = np.column_stack([kept_processes_at(surrogate, points, k)[0] for k in range(len(bundle.loadings))])
    np.testing.assert_allclose(bundle.offset + scores @ bundle.loadings, curve(points), atol=2e-3)


@pytest.mark.filterwarnings(POOR_FIT, SCATTER)
@pytest.mark.parametrize("rest", [1e-100, 1e-158, 1e-300])
def test_processes_of_a_spike__can_be_stored(rest, store):
    x = np.random.default_rng(0).random((24, 2))
    distnet.fit(x, np.append(1, rest * (1 + x[1:, 0])), 2, seed=1, store=store)
    assert np.isfinite(distnet.load(store)(x)).all()
