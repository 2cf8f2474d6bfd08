"""What the points cannot show is said, and nothing else is."""

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive


def test_far_point__is_never_clamped_in_silence():
    surrogate = distnet.approximate(lambda x: x[:, 0], {"heat": stats.norm(20, 2)}, Adaptive(32), seed=1)
    assert surrogate([[31]]) == pytest.approx(31)
    with pytest.warns(distnet.DistnetWarning, match="Point 1 is far from the data: heat = -40"):
        surrogate([[20], [-40]])


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:The surrogate explains little")
@pytest.mark.parametrize("seed", range(4))
def test_heavy_tail__is_right_or_said(seed, recwarn):
    inputs, variance = [stats.lognorm(1.1), (0, 1)], stats.lognorm(2.2).var() + 1 / 12
    found = distnet.approximate(lambda x: x[:, 0] ** 2 + x[:, 1], inputs, Adaptive(128), seed=seed).variance
    assert found == pytest.approx(variance, rel=0.1) or any("heavy tail" in str(each.message) for each in recwarn)


def test_index_bounds__leave_room_for_what_few_points_miss():
    indices = distnet.approximate(lambda x: x[:, 0], 2, Adaptive(60), seed=1).sobol()
    assert indices.first_order_bounds == pytest.approx(np.array([[0.95, 1], [0, 0.05]]))
    assert "could be missed" in str(indices)


@pytest.mark.parametrize("model", [lambda x: np.exp(np.log(7 * x[:, 0])) / x[:, 0], lambda x: x[:, 0] + 3 - x[:, 0]])
@pytest.mark.parametrize("budget", [40, 300])
def test_constant_up_to_round_off__gets_no_warning(model, budget):
    assert distnet.approximate(model, [(1, 2)] * 2, Adaptive(budget), seed=1).sobol().constant
