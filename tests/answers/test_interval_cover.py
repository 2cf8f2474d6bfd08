"""On evenly spread runs, intervals of single predictions are neither too narrow nor much too wide."""

import numpy as np
import pytest

import distnet
from distnet import Adaptive

pytestmark = pytest.mark.statistical
FRESH = np.random.default_rng(0).random((2048, 4))


def cliff(x):
    return np.tanh(9 * (x[:, 1] - x[:, 0]))


def hills(x):
    return np.exp(-20 * np.sum((x - 0.25) ** 2, axis=1)) - np.exp(-60 * np.sum((x - [0.5, 0.75]) ** 2, axis=1)) / 3


def peak(x):
    return np.prod(1 / (0.05 + (x - 0.5) ** 2), axis=1)


@pytest.mark.parametrize(("model", "dim", "budget"), [(cliff, 2, 64), (cliff, 2, 256), (hills, 2, 128), (peak, 4, 128)])
def test_ninety_percent_interval__covers_about_that_share(model, dim, budget):
    x = FRESH[:, :dim]
    y = model(x)
    covers = []
    for seed in (1, 2, 3):
        low, high = distnet.approximate(model, dim, Adaptive(budget), seed=seed).interval(x, 0.9)
        covers.append(np.mean((low <= y) & (y <= high)))
    assert 0.85 < np.mean(covers) < 0.98
