"""Repeated runs give the noise, and answers are for a new run or for the mean."""

import numpy as np
import pytest

import distnet

RNG = np.random.default_rng
FRESH = RNG(9).random((20_000, 2))
NOISES = {
    "even": lambda mean, rng: mean + rng.normal(0, 0.5, mean.shape),
    "skewed and growing": lambda mean, rng: mean * np.exp(rng.normal(-0.045, 0.3, mean.shape)),
}


def smooth(x):
    return 0.3 + 3 * x[:, 0] + np.sin(3 * x[:, 1])


def repeated(model, noise, points=60, copies=20):
    x = np.repeat(RNG(0).random((points, 2)), copies, axis=0)
    with pytest.warns(distnet.DistnetWarning) as caught:
        surrogate = distnet.fit(x, {"y": noise(model(x), RNG(1))}, 2, seed=1)
    assert any("for a new run" in str(each.message) for each in caught)
    return surrogate


def inside(ends, values):
    return (ends[0] <= values) & (values <= ends[1])


@pytest.mark.parametrize("name", NOISES)
def test_answers__are_for_a_new_run_unless_the_mean_is_asked_for(name, tmp_path):
    repeated(smooth, NOISES[name]).save(tmp_path / "saved")
    surrogate, mean = distnet.load(tmp_path / "saved"), smooth(FRESH)
    runs, wide, narrow = NOISES[name](mean, RNG(2)), surrogate.interval(FRESH), surrogate.interval(FRESH, of="mean")
    assert surrogate.noise == pytest.approx(np.std(runs - mean), rel=0.15)
    for half in (mean < np.median(mean), mean > np.median(mean)):
        assert 0.92 < inside(wide, runs)[half].mean() < 0.99
    assert inside(narrow, mean).mean() > 0.88
    assert np.mean(narrow[1] - narrow[0]) < 0.5 * np.mean(wide[1] - wide[0])
    for of, values, title in (("run", runs, "for a new run"), ("mean", mean, "for the mean")):
        limit = np.quantile(values, 0.97)
        found, chance = surrogate.quantile(0.97, of=of), surrogate.probability(above=limit, of=of)
        assert found.value == pytest.approx(limit, rel=0.06)
        assert found.low < limit < found.high
        assert chance.low < 0.03 < chance.high
        assert title in repr(found)


def test_curve__has_a_noise_for_each_cell():
    def model(x):
        return smooth(x)[:, None] * [1, 2, 3]

    def noise(mean, rng):
        return mean + rng.normal(0, [0.1, 0.5, 1.0], mean.shape)

    surrogate = repeated(model, noise, 30, 6)
    runs = noise(model(FRESH), RNG(2))
    np.testing.assert_allclose(surrogate.noise, [0.1, 0.5, 1.0], rtol=0.15)
    assert np.all(inside(surrogate.interval(FRESH), runs).mean(axis=0) > 0.91)
    np.testing.assert_allclose(surrogate.quantile(0.95).value, np.quantile(runs, 0.95, axis=0), rtol=0.04)
    assert surrogate[2].noise == surrogate.noise[2]


def test_repeats_that_agree__are_no_noise_and_of_is_checked():
    x = np.repeat(RNG(0).random((20, 2)), 2, axis=0)
    with pytest.warns(distnet.DistnetWarning, match="20 rows repeat"):
        surrogate = distnet.fit(x, x.sum(axis=1), 2, seed=1)
    assert surrogate.noise == 0
    assert surrogate.interval([0.5, 0.5]) == surrogate.interval([0.5, 0.5], of="mean")
    with pytest.raises(distnet.DistnetError, match='of must be "run"'):
        surrogate.quantile(0.5, of="median")
