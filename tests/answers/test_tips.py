"""Intervals at the tip of a kink, a cusp or a cone, which a series rounds off."""

import numpy as np
import pytest

import distnet
from distnet import Adaptive
from tests.notes import OPTIMUM_IN_DOUBT

pytestmark = pytest.mark.statistical


def test_cusp__is_within_the_intervals_and_widens_none_elsewhere(tmp_path):
    def model(x):
        return np.abs(x[:, 0] - 0.23) ** 0.4 + np.sin(3 * x[:, 1])

    surrogate = distnet.approximate(model, 2, Adaptive(256), seed=2)
    low, high = surrogate.interval([0.23, 0.0])
    assert low <= 0 <= high < 0.3
    low, high = surrogate.given({"x1": 0.23}).mean_interval
    assert low <= (1 - np.cos(3)) / 3 <= high
    assert np.ptp(surrogate.interval([0.4, 0.5])) < 0.01

    surrogate.save(tmp_path / "saved")
    again = distnet.load(tmp_path / "saved")
    np.testing.assert_allclose(again.interval([0.23, 0.5]), surrogate.interval([0.23, 0.5]), rtol=1e-6)


@pytest.mark.filterwarnings(OPTIMUM_IN_DOUBT)
@pytest.mark.parametrize("sign", [1, -1])
def test_optimum_at_the_tip_of_a_cone__is_within_its_interval(sign):
    def model(x):
        return sign * np.hypot(x[:, 0] - 0.42, x[:, 1] - 0.55)

    optimum = distnet.approximate(model, 2, Adaptive(64), seed=2).minimize(maximize=sign < 0)
    assert optimum.low <= 0 <= optimum.high
    assert optimum.high - optimum.low < 4 * abs(optimum.value)
