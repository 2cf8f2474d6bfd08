"""The levels of a subset simulation, against the normal distribution."""

import itertools

import numpy as np
import pytest
from scipy import stats

from distnet._answers.probability.subset_simulation import CHAIN_LENGTH, Level, level_at, levels, subset_sample


def first(scores):
    return scores[:, 0]


def test_next_floor__leaves_one_point_for_each_chain():
    heights = np.random.default_rng(0).permutation(64).astype(float)
    assert np.sum(heights > Level(heights[:, None], heights).next_floor) == 64 // CHAIN_LENGTH


@pytest.mark.parametrize("inputs", [2, 100])
def test_next_level__follows_the_normal_law_above_its_floor(inputs):
    rng = np.random.default_rng(1)
    _, level = itertools.islice(levels(first, rng.standard_normal((1 << 15, inputs)), rng), 2)

    expected = stats.truncnorm(level.floor, np.inf)
    assert level.mass == pytest.approx(stats.norm.sf(level.floor), rel=0.05)
    assert np.array_equal(level.heights, level.scores[:, 0])
    assert level.scores.shape == (1 << 15, inputs)
    assert level.heights.min() > level.floor
    assert (level.heights.mean(), level.heights.std()) == pytest.approx((expected.mean(), expected.std()), abs=0.02)
    assert (level.scores[:, 1].mean(), level.scores[:, 1].std()) == pytest.approx((0, 1), abs=0.05)
    assert len(np.unique(level.heights)) > len(level.heights) / 3  # the chains have moved


def test_subset_sample__weighs_the_tail_and_the_bulk():
    rng = np.random.default_rng(2)
    scores, weights = subset_sample(lambda scores: scores[:, 0] - 4, rng.standard_normal((1 << 15, 3)), rng)
    assert weights.sum() == pytest.approx(1)
    for limit in (0, 2, 4):
        assert weights @ (scores[:, 0] > limit) == pytest.approx(stats.norm.sf(limit), rel=0.15)


def test_level_at__is_a_far_quantile():
    rng = np.random.default_rng(3)
    assert level_at(first, rng.standard_normal((1 << 14, 3)), 1e-7, rng) == pytest.approx(
        stats.norm.isf(1e-7), abs=0.06
    )
