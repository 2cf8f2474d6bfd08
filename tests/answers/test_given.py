import pickle

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Choice, DistnetError, DistnetWarning
from tests.trivial_fitter import exact_surrogate


def quick(model, inputs, budget=64, basis="polynomial"):
    return distnet.approximate(model, inputs, Adaptive(budget, effort="quick", basis=basis), seed=1)


def polynomial(x):
    return x[:, 0] * x[:, 1] + x[:, 2] ** 2


@pytest.fixture(scope="module")
def whole():
    return quick(polynomial, {"a": (0, 1), "b": (0, 2), "c": (0, 1)})


def test_fixed_input__is_dropped_and_all_follows(whole):
    own = whole.given({"a": 0.5})
    assert own.input_names == ("b", "c")
    assert own([1.2, 0.3]) == pytest.approx(whole([0.5, 1.2, 0.3]), rel=1e-12)
    assert own.gradient([1.2, 0.3]) == pytest.approx([0.5, 0.6])
    assert (own.mean, own.variance) == pytest.approx((0.5 + 1 / 3, 1 / 12 + 4 / 45))
    assert own.sobol().first_order[0] == own.shapley().effects[0] == pytest.approx(15 / 31)


def test_new_distributions__give_exact_moments_and_chances(whole):
    own = whole.given({"a": Choice([0.2, 0.6], [3, 1]), "b": stats.norm(1, 0.1), "c": 0.5})
    assert (own.mean, own.variance) == pytest.approx((0.55, 0.12 * 1.01 - 0.09), rel=1e-6)
    assert own.sobol().first_order == pytest.approx(np.array([0.03, 0.0009]) / 0.0312, rel=1e-5)
    chance = own.probability(above=0.85)
    assert chance.low < 0.125 < chance.high < 1.05 * chance.low
    x, effect = own.main_effect("b", 9)
    assert effect == pytest.approx(0.3 * (x - 1), abs=1e-3)


def test_later_conditions__replace_earlier_ones(whole):
    own = whole.given({"a": (0, 0.5), "c": 0}).given({"a": 1})
    assert (own.input_names, own.mean) == (("b",), pytest.approx(1))


def test_outside_the_runs__ranges_widen_and_hold_and_a_note_says_so():
    def model(x):
        return np.exp(x[:, 0]) + np.maximum(x[:, 0] - 1, 0) + x[:, 1]

    surrogate = quick(model, {"a": (0, 1), "b": (0, 1)})
    inside = surrogate.given({"a": 0.9}).mean_interval
    with pytest.warns(DistnetWarning, match="outside what the runs cover: 'a' in 100%"):
        own = surrogate.given({"a": 1.1})
    assert own.mean == pytest.approx(np.exp(1.1) + 0.5, abs=0.01)
    assert own.mean_interval[0] < np.exp(1.1) + 0.6 < own.mean_interval[1]
    assert np.ptp(own.mean_interval) > 100 * np.ptp(inside)
    assert own.interval([0.5])[1] > np.exp(1.1) + 0.6


def test_correlated_input__takes_the_others_along():
    inputs = distnet.Correlated({name: stats.norm() for name in "abc"}, {("a", "b"): 0.8, ("b", "c"): 0.5})
    own = exact_surrogate(lambda x: x[:, 1] + x[:, 2], inputs).given({"a": 1.0})
    assert (own.mean, own.variance) == pytest.approx((0.8, 0.36 + 1 + 2 * 0.5), rel=1e-4)


def test_words__keep_their_meaning():
    def model(metal, size):
        return {"iron": 1, "tin": 2, "zinc": 4}[metal] * size

    inputs = {"metal": ["iron", "tin", "zinc"], "size": (0, 1)}
    surrogate = distnet.approximate(model, inputs, Adaptive(32, effort="quick"), seed=1, vectorized=False)
    assert surrogate.given({"metal": "zinc"}).mean == pytest.approx(2)
    own = surrogate.given({"metal": ["tin", "zinc"]})
    assert (own(["tin", 0.5]), own.mean) == pytest.approx((1, 1.5))
    with pytest.raises(DistnetError, match=r"No run has metal = 'zink'. Did you mean 'zinc'"):
        surrogate.given({"metal": "zink"})


@pytest.mark.parametrize("basis", ["walsh", "learned"])
def test_jumps__stay_sharp(basis):
    surrogate = quick(lambda x: (x[:, 0] > 0.5) + x[:, 1], 2, 1024, basis)
    assert surrogate.given({"x1": (0.4, 0.8), "x2": (0, 0.5)}).mean == pytest.approx(1, abs=0.01)


@pytest.fixture(scope="module")
def calibrated(whole):
    posterior = whole.calibrate({"y": 0.3, "c": 0}, 0.002)
    return posterior, whole.given(posterior)


def test_posterior__keeps_its_dependence(calibrated):
    posterior, own = calibrated
    assert own.input_names == ("a", "b", "c")
    assert (own.mean, own.variance) == pytest.approx((0.3 + 1 / 3, 4 / 45), rel=1e-3)
    assert own.shapley().effects[2] == pytest.approx(1, abs=0.03)
    assert np.abs(own.main_effect("a", 5)[1]).max() < 0.01
    measured = own.given({"c": 0})
    assert measured.variance == pytest.approx(posterior.samples.prod(axis=1).var())
    assert measured.quantile([0.05, 0.95]).value == pytest.approx(stats.norm.interval(0.9, 0.3, 0.002), abs=3e-4)
    with pytest.warns(DistnetWarning, match="beyond the data"):
        assert measured.probability(above=0.31).high > 1 / len(posterior.samples)


def test_given__survives_save_and_pickle_and_has_a_report(calibrated, store, tmp_path):
    own = calibrated[1].given({"c": stats.beta(2, 3)})
    own.save(store)
    for other in (distnet.load(store), pickle.loads(pickle.dumps(own))):
        assert (other.mean, other.variance, len(other.runs)) == (own.mean, own.variance, 64)
    assert "Shapley" in distnet.report(own, tmp_path / "given.html", answer=calibrated[0]).read_text()


def test_curves__follow_cell_by_cell(store):
    times = np.linspace(0, 1, 20)
    surrogate = quick(lambda x: {"level": np.exp(-x[:, :1] * times) * x[:, 1:], "cost": x[:, 0]}, 2)
    own = surrogate.given({"x1": 0.5, "x2": (0.2, 0.4)})
    assert own.mean["level"] == pytest.approx(0.3 * np.exp(-times / 2), abs=1e-5)
    own["level"][3].save(store)
    assert distnet.load(store).variance == pytest.approx(own.variance["level"][3])
    low, high = own["level"].interval([0.3])
    assert np.all(high - low < 1e-3)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"d": 1}, "no input 'd'"),
        (dict.fromkeys("abc", 0.5), "fixes every"),
        ({"a": "red"}, "takes numbers"),
        ([1], "dict"),
        ({"a": np.nan}, "finite"),
    ],
)
def test_bad_conditions__are_refused(whole, known, message):
    with pytest.raises(DistnetError, match=message):
        whole.given(known)
