"""A noisy model gets a model of its noise, and answers are for a new run or for the mean."""

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet._emulators.noise.shape import learn_one_shape
from distnet._emulators.noise.size import MEAN, learn_size
from tests.notes import NOISY_MODEL
from tests.support import POOR_FIT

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


def without_repeats(model, dim=2, runs=256, noisy=True):
    x = stats.qmc.Sobol(dim, rng=0).random(runs)
    with pytest.warns(distnet.DistnetWarning):
        return distnet.fit(x, model(x, RNG(1)), dim, seed=1, noisy=noisy)


def test_size__follows_the_input_that_matters_and_no_other():
    x = RNG(0).random((4000, 30))
    size, _ = learn_size(x, x[:, 3], np.abs(RNG(1).normal(0, np.exp(2 * x[:, 17]))))
    assert size.at(x, x[:, 3]) / np.exp(2 * x[:, 17]) == pytest.approx(np.sqrt(2 / np.pi), rel=0.25)
    assert max(size.effects, key=lambda effect: np.ptp(effect.factors)).input == 17
    assert all(np.ptp(np.log(effect.factors)) < 0.2 for effect in size.effects if effect.input in (3, MEAN))


@pytest.mark.parametrize("law", [stats.norm(), stats.expon(-1), stats.t(4)])
def test_shape__has_the_quantiles_of_its_residuals(law):
    shape = learn_one_shape(law.ppf((np.arange(4000) + 0.5) / 4000))
    scores = np.linspace(-2.5, 2.5, 11)
    assert shape.quantiles(np.zeros(11), scores) == pytest.approx(law.ppf(stats.norm.cdf(scores)), abs=0.06)
    assert shape.spreads == pytest.approx(law.std(), rel=0.05)


@pytest.fixture(scope="module")
def growing():
    return without_repeats(lambda x, rng: rng.normal(3 * x[:, 0], 0.05 + 0.5 * x[:, 1]), runs=512)


def test_noise_that_grows_along_an_input__is_learned_without_repeats(growing, tmp_path):
    growing.save(tmp_path / "saved")
    surrogate = distnet.load(tmp_path / "saved")
    for level in (0.1, 0.9):
        x = np.column_stack([FRESH[:, 0], np.full(len(FRESH), level)])
        size = 0.05 + 0.5 * level
        assert np.median(surrogate.noise_at(x)) == pytest.approx(size, rel=0.2)
        assert 0.9 < inside(surrogate.interval(x), RNG(2).normal(3 * x[:, 0], size)).mean() < 0.985
        given = surrogate.given({"x2": level})
        assert given.noise == pytest.approx(size, rel=0.2)
        assert given.noise_at([0.5]) == pytest.approx(surrogate.noise_at([0.5, level]))


def test_error_figure__is_that_of_the_mean(growing):
    error = np.std(growing(FRESH) - 3 * FRESH[:, 0]) / np.std(3 * FRESH[:, 0])
    assert error < 0.03
    assert growing.error_over_std < 0.05
    assert growing.error_over_std == pytest.approx(error, rel=1.5)
    assert inside(growing.interval(FRESH, of="mean"), 3 * FRESH[:, 0]).mean() > 0.85
    share = growing.noise**2 / (growing.noise**2 + growing.variance)
    assert f"which is {100 * share:.3g}% of the variance of a run" in repr(growing)
    assert not any("explains little" in note for note in growing.notes)


def test_samples__have_the_mean_and_the_noise_at_their_points(growing):
    x = [[0.2, 0.1], [0.7, 0.9]]
    runs = growing.sample(x, 20_000, seed=3)
    assert runs.shape == (2, 20_000)
    assert runs.mean(axis=1) == pytest.approx(growing(x), abs=0.015)
    assert runs.std(axis=1) == pytest.approx(growing.noise_at(x), rel=0.03)
    assert np.array_equal(runs, growing.sample(x, 20_000, seed=3))
    assert growing.sample(x[0], 5).shape == (5,)


def test_model_without_noise__has_samples_that_equal_its_prediction():
    surrogate = distnet.approximate(lambda x: {"a": x[:, 0], "b": x[:, 1]}, 2, distnet.Adaptive(16), seed=1)
    assert surrogate["b"].sample([[0.1, 0.4]], 3) == pytest.approx(np.full((1, 3), 0.4))
    assert surrogate.noise_at([0.1, 0.4]).tolist() == [0, 0]
    with pytest.raises(distnet.DistnetError, match="choose one"):
        surrogate.sample([0.1, 0.4])


@pytest.mark.statistical
def test_output_with_a_floor__rests_on_it_as_often_as_the_model():
    surrogate = without_repeats(lambda x, rng: np.maximum(rng.normal(2 * x[:, 0] - 1, 0.5), 0), runs=512)
    runs = surrogate.sample([[0.3, 0.5], [0.5, 0.5], [0.9, 0.5]], 4000, seed=0)
    assert runs.min() == 0
    assert np.mean(runs == 0, axis=1) == pytest.approx(stats.norm.cdf([0.8, 0, -1.6]), abs=0.12)


@pytest.mark.statistical
def test_two_modes__keep_the_gap_between_them():
    surrogate = without_repeats(lambda x, rng: rng.normal(x[:, 0] + 4 * (rng.random(len(x)) < 0.3), 0.2))
    runs = surrogate.sample([0.5, 0.5], 4000, seed=0)
    assert np.mean(np.abs(runs - 2.5) < 0.8) < 0.06
    assert np.mean(runs > 2.5) == pytest.approx(0.3, abs=0.06)


def test_counts__are_sampled_as_whole_numbers():
    runs = without_repeats(lambda x, rng: rng.poisson(1 + 6 * x[:, 0]).astype(float)).sample([0.5, 0.5], 4000, seed=0)
    assert np.array_equal(runs, np.abs(np.round(runs)))
    assert (runs.mean(), runs.std()) == pytest.approx((4, 2), rel=0.15)


@pytest.mark.statistical
@pytest.mark.parametrize("shared", [True, False])
def test_noise_of_a_curve__keeps_the_correlation_of_its_cells(shared):
    def model(x, rng):
        return x[:, :1] * np.linspace(0, 0.01, 12) + rng.normal(size=(len(x), 1 if shared else 12))

    x = stats.qmc.Sobol(2, rng=0).random(128)
    with pytest.warns(distnet.DistnetWarning):
        surrogate = distnet.fit(x, {"curve": model(x, RNG(1))}, 2, seed=1, noisy=True)
    expected = 1 - stats.norm.cdf(1.5) ** (1 if shared else 12)
    chance = surrogate.probability(above=1.5, combine="any")
    assert chance.low < expected < chance.high
    assert chance.value == pytest.approx(expected, abs=0.08)


@pytest.mark.statistical
def test_small_noise_on_a_rough_model__is_not_taken_for_its_roughness():
    x = stats.qmc.Sobol(2, rng=0).random(128)
    x = np.vstack([x, x[:8]])

    def rough(x):
        return x[:, 0] + 0.2 * np.sin(997 * x[:, 0] + 631 * x[:, 1] ** 2)

    with pytest.warns(distnet.DistnetWarning):
        surrogate = distnet.fit(x, RNG(1).normal(rough(x), 0.005), 2, seed=1)
    assert surrogate.noise == pytest.approx(0.005, rel=0.6)
    error = np.std(surrogate(FRESH) - rough(FRESH)) / np.std(rough(FRESH))
    assert surrogate.error_over_std == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("size", [0.2, 2.0])
def test_table_without_repeats__gets_one_note_with_both_explanations(size):
    surrogate = without_repeats(lambda x, rng: rng.normal(3 * x[:, 0], size), noisy=None)
    [note] = surrogate.notes
    assert "Either the model is noisy, or it is too rough" in note
    assert surrogate.noise == 0


@pytest.mark.statistical
@pytest.mark.filterwarnings(NOISY_MODEL, POOR_FIT)
@pytest.mark.parametrize("seed", [1, 2])
def test_skewed_noise_about_a_flat_mean__does_not_move_that_mean(seed):
    rng = RNG(seed)
    x = rng.random((400, 3))
    y = rng.exponential(size=len(x))
    surrogate = distnet.fit(x, y, 3, noisy=True, seed=1)
    assert surrogate.mean == pytest.approx(y.mean(), abs=0.03)
    assert surrogate.noise == pytest.approx(y.std(), rel=0.05)
