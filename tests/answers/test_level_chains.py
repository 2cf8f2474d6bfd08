import numpy as np
import pytest
from scipy import stats

from distnet._answers.level_chains import CHAIN_LENGTH, LevelChains, next_threshold


def test_next_threshold__leaves_one_point_for_each_chain():
    heights = np.random.default_rng(0).permutation(64).astype(float)
    assert np.sum(heights > next_threshold(heights)) == 64 // CHAIN_LENGTH


@pytest.mark.parametrize("inputs", [2, 100])
def test_next_level__follows_the_normal_law_above_the_threshold(inputs):
    rng = np.random.default_rng(1)
    scores = rng.standard_normal((1 << 15, inputs))
    chains = LevelChains(lambda points: 2 * points[:, :2], lambda values: values[:, 0] / 2, rng)

    scores, values = chains.next_level(scores, 2 * scores[:, :2], 1.2)

    expected = stats.truncnorm(1.2, np.inf)
    assert np.array_equal(values, 2 * scores[:, :2])
    assert scores.shape == (1 << 15, inputs)
    assert scores[:, 0].min() > 1.2
    assert (scores[:, 0].mean(), scores[:, 0].std()) == pytest.approx((expected.mean(), expected.std()), abs=0.02)
    assert (scores[:, 1].mean(), scores[:, 1].std()) == pytest.approx((0, 1), abs=0.05)
    assert len(np.unique(scores[:, 0])) > len(scores) / 3  # the chains have moved
