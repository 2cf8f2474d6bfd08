import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Median
from pipelines.models import f2, kink


def test_gradient__in_the_users_units():
    inputs = [(1, 3), stats.norm(2, 0.5), stats.lognorm(0.2), stats.beta(2, 3), stats.loguniform(1, 5), (0, 1)]
    surrogate = distnet.approximate(
        lambda x: x[:, 0] ** 2 * x[:, 1] + x[:, 2] * x[:, 3] ** 2 + x[:, 4], inputs, Adaptive(2048), seed=1
    )
    expected = [[2 * 1.5 * 2.2, 1.5**2, 0.3**2, 2 * 1.1 * 0.3, 1, 0], [2 * 3 * 1, 9, 0.25, 0.9, 1, 0]]
    np.testing.assert_allclose(
        surrogate.gradient([[1.5, 2.2, 1.1, 0.3, 2, 0.5], [3, 1, 0.9, 0.5, 4, 0]]), expected, atol=1e-5
    )


def test_gradient__a_walsh_surrogate_says_why_it_has_none():
    with pytest.raises(distnet.DistnetError, match="piecewise constant"):
        distnet.approximate(f2, 1, Median(6), seed=1).gradient([[0.5]])


@pytest.mark.parametrize(
    "method", [Adaptive(8192, basis="walsh"), Adaptive(8192, basis="polynomial", effort="quick")], ids=str
)
def test_surrogate__same_bits_for_any_batch_and_thread_count(method, monkeypatch):
    surrogate = distnet.approximate(kink, 5, method, seed=1)
    points = np.vstack([np.zeros(5), np.ones(5), np.random.default_rng(0).random((70_000, 5))])
    monkeypatch.setenv("DISTNET_THREADS", "3")
    values = surrogate(points)
    monkeypatch.setenv("DISTNET_THREADS", "1")
    np.testing.assert_array_equal(surrogate(points), values)
    np.testing.assert_array_equal([surrogate([point])[0] for point in points[:5]], values[:5])
    np.testing.assert_allclose(values[:2], kink(points[:2]), rtol=0.1)
    assert surrogate(points[:0]).shape == (0,)
