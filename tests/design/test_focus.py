"""After a goal, the series is right where the goal lives."""

import pickle
import runpy

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Calibration, Minimum, Probability
from distnet._runner import loop
from tests.notes import ERROR_EXCEEDS_SPREAD, NOISY_MODEL, OPTIMUM_IN_DOUBT
from tests.support import POOR_FIT

pytestmark = [pytest.mark.statistical, pytest.mark.filterwarnings(OPTIMUM_IN_DOUBT, POOR_FIT)]
EVEN = stats.qmc.Sobol(2, rng=0).random(1024)
TIMES = np.linspace(0, 4, 12)


def study(model, inputs, budget, goal, effort="quick", **options):
    method = Adaptive(budget, goal=goal, effort=effort, basis="polynomial")
    return distnet.approximate(model, inputs, method, seed=1, **options)


def unfocused(monkeypatch, *arguments, **options):
    """Repeat a study, and leave its series as it was fitted."""
    with monkeypatch.context() as patch:
        patch.setattr(loop.Loop, "focus", lambda *_: None)
        return study(*arguments, **options)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def kinked(x):
    a, b = x.T
    return {"cost": np.abs(a - 0.3) + 2 * np.abs(a + b - 1), "stress": np.exp(np.sin(5 * a * b)) - 2}


def wave(x):
    return np.cos(3 * x[:, :1] * TIMES) * np.exp(-x[:, 1:2] * TIMES)


def test_best_run_at_a_kink__is_met_in_every_form(store, tmp_path, monkeypatch):
    arguments = kinked, 2, 40, Minimum("cost", subject_to={"stress": (None, 0)})
    before = unfocused(monkeypatch, *arguments, store=store)
    surrogate = study(*arguments, store=store)  # the stored fit is not this one's
    x = np.array([list(surrogate.answer.x.values())])
    truth = kinked(x)
    assert abs(before["cost"](x) - truth["cost"]) > 1e-3

    surrogate.save(tmp_path / "saved.zarr")
    for same in (
        surrogate,
        distnet.load(store),
        distnet.load(tmp_path / "saved.zarr"),
        pickle.loads(pickle.dumps(surrogate)),
    ):
        for name, value in truth.items():
            assert same[name](x) == pytest.approx(value, abs=1e-12)
            assert same.answer.outputs[name] == value
            np.testing.assert_array_equal(same[name].interval(EVEN[:20]), surrogate[name].interval(EVEN[:20]))
    surrogate["cost"].export(tmp_path / "cost.py")
    assert runpy.run_path(str(tmp_path / "cost.py"))["predict"](x) == pytest.approx(truth["cost"], abs=1e-10)

    for name, values in kinked(EVEN).items():
        assert rms(surrogate[name](EVEN) - values) < 1.15 * rms(before[name](EVEN) - values)
        assert 1 <= surrogate[name].error_over_std / before[name].error_over_std < 1.05


def test_learned_series__passes_through_the_optimum(store):
    def model(x):
        return (
            np.abs(x[:, 0] - 0.3) + np.abs(x[:, 1] - 0.6) ** 0.7 + np.sin(3 * x[:, 0] * x[:, 1]) / 5 + (x[:, 0] > 0.7)
        )

    distnet.approximate(model, 2, Adaptive(128, basis="learned"), seed=1, store=store)
    distnet.approximate(model, 2, Adaptive(144, goal=Minimum(), basis="learned"), seed=1, store=store)
    surrogate = distnet.load(store)
    x = np.array([list(surrogate.answer.x.values())])
    assert surrogate.basis == "learned"
    assert surrogate(x) == pytest.approx(model(x), abs=1e-12)
    assert rms(surrogate(EVEN) - model(EVEN)) < 2 * surrogate.error_over_std * model(EVEN).std()


def test_walsh_series__passes_through_the_optimum(store):
    def model(x):
        return np.sqrt(np.sum((x - 0.3) ** 2 / [1, 2, 3], axis=1))

    distnet.approximate(model, 3, Adaptive(4096, effort="quick"), seed=1, store=store)
    surrogate = distnet.approximate(model, 3, Adaptive(4112, goal=Minimum(), batch=8, effort="quick"), store=store)
    assert surrogate.basis == "walsh"
    assert surrogate(list(surrogate.answer.x.values())) == pytest.approx(surrogate.runs.y.min(), abs=1e-12)


def test_other_goal_on_the_same_runs__gets_its_own_fit(store):
    def cost(x):
        return kinked(x)["cost"]

    study(cost, 2, 24, Minimum(), store=store)
    surrogate = study(cost, 2, 24, Minimum(maximize=True), store=store)
    assert surrogate(list(surrogate.answer.x.values())) == pytest.approx(surrogate.runs.y.max(), abs=1e-12)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_words_fixed_inputs_and_a_masked_array__pass_through_the_optimum(scale):
    def model(a, fixed, metal):
        cost = abs(a - 0.3) ** 0.5 + {"iron": 0.2, "tin": 0.0}[metal]
        return {"cost": scale * cost, "shape": scale * np.append(np.abs(a - TIMES / 4) * cost, np.nan)}

    inputs = {"a": (0, 1), "fixed": 2.0, "metal": distnet.Choice(["iron", "tin"])}
    surrogate = study(model, inputs, 24, Minimum("cost"), vectorized=False)
    design = surrogate.answer.x | {"fixed": 2.0}
    for name, value in model(**design).items():
        predicted = surrogate[name]({key: [each] for key, each in design.items()})
        np.testing.assert_allclose(predicted[0], value, rtol=0, atol=1e-10 * scale)


@pytest.mark.filterwarnings(ERROR_EXCEEDS_SPREAD)
@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_mean_over_varying_inputs__is_the_answers(correlation):
    def model(x):
        return np.abs(x[:, 0] + x[:, 1] - 0.3) + 20 * x[:, 1] * x[:, 2] + np.sin(7 * x[:, 0]) / 5

    laws = {"a": (0, 1), "b": stats.norm(0, 0.05), "c": stats.norm(0, 0.05)}
    inputs = distnet.Correlated(laws, {("b", "c"): correlation}) if correlation else laws
    surrogate = study(model, inputs, 32, Minimum(over=["a"]))
    answer = surrogate.answer
    tolerance = (answer.high - answer.low) / 10 if correlation else 1e-9  # a correlated mean is sampled
    assert surrogate.given(answer.x).mean == pytest.approx(answer.value, abs=tolerance)


def test_exact_series__is_not_moved_to_an_estimate():
    inputs = {"a": (0, 1), "b": stats.norm(0, 0.1)}
    surrogate = study(lambda x: (x[:, 0] + x[:, 1] - 0.3) ** 2, inputs, 24, Minimum(over=["a"]))
    assert surrogate.given({"a": 0.3}).mean == pytest.approx(0.01, abs=1e-13)
    assert len(surrogate.coefficients) < 30


@pytest.mark.filterwarnings(NOISY_MODEL)
def test_noisy_runs__are_not_followed(monkeypatch, store):
    def mean(x):
        return np.sum((x - 0.4) ** 2, axis=1)

    def model(x):
        return mean(x) + 0.03 * np.sin(1e7 * x[:, 0] + 3e7 * x[:, 1])

    arguments = model, 2, 60, Minimum(), "full"
    before = unfocused(monkeypatch, *arguments, noisy=True, store=store)
    surrogate = study(*arguments, noisy=True, store=store)
    x = surrogate.runs.x
    assert surrogate(list(surrogate.answer.x.values())) == pytest.approx(surrogate.answer.value, abs=1e-12)
    assert rms(surrogate(x) - mean(x)) < 0.5 * rms(model(x) - mean(x))
    assert rms(surrogate(x) - mean(x)) < 1.1 * rms(before(x) - mean(x))


def test_series_under_a_posterior__is_as_good_as_it_says(monkeypatch, store):
    arguments = wave, 2, 40, Calibration(wave(np.array([[0.6, 0.3]]))[0], 0.003)
    before = unfocused(monkeypatch, *arguments, store=store)
    surrogate = study(*arguments, store=store)
    samples = surrogate.answer.samples[::16]
    truth = wave(samples)
    spread = rms(truth - truth.mean(axis=0))
    assert rms(before(samples) - truth) > spread
    assert rms(surrogate(samples) - truth) < 0.02 * spread
    low, high = surrogate.interval(samples)
    assert np.mean((low - 1e-12 <= truth) & (truth <= high + 1e-12)) > 0.9
    assert rms(high - low) < 0.2 * spread

    assert rms(surrogate(EVEN) - wave(EVEN)) < 1.05 * rms(before(EVEN) - wave(EVEN))
    widths = [np.median(np.subtract(*each.interval(EVEN))) for each in (surrogate, before)]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)


def test_series_at_a_limit_state__gains(monkeypatch, store):
    def margin(x):
        return 3 + np.sin(2 * x[:, 0]) - x[:, 1]

    arguments = margin, [stats.norm()] * 2, 48, Probability(below=0)
    before = unfocused(monkeypatch, *arguments, store=store)
    surrogate = study(*arguments, store=store)
    first = np.linspace(-1.5, 0, 50)
    on_the_limit = np.column_stack([first, 3 + np.sin(2 * first)])
    assert rms(surrogate(on_the_limit)) < 0.5 * rms(before(on_the_limit))
