"""Quantiles, chances and intervals, against distributions that are known."""

import numpy as np
import openturns
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Choice, DistnetError, DistnetWarning, Median
from pipelines.models import BOREHOLE_INPUTS, borehole
from tests.trivial_fitter import exact_surrogate

pytestmark = pytest.mark.filterwarnings("ignore:This tail")
QUICK = Adaptive(128, effort="quick")
TIMES = np.linspace(0, 2, 20)


def holds(found, truth):
    return np.all((found.low <= truth) & (truth <= found.high))


@pytest.fixture(scope="module")
def normal():
    """Its output is normal, with mean 1 and deviation 5."""
    return exact_surrogate(lambda x: 1 + x @ [3, 4], [stats.norm()] * 2, 128)


@pytest.mark.parametrize("chance", [0.3, 1e-3, 1e-6, 1e-7])
def test_exact_fit__has_the_known_tails(normal, chance):
    law = stats.norm(1, 5)
    for found in (normal.probability(above=law.isf(chance)), normal.probability(below=law.ppf(chance))):
        assert found.value == pytest.approx(chance, rel=0.15)
        assert chance / 1.3 < found.low < found.value < found.high < chance * 1.3
    assert normal.quantile([chance, 1 - chance]).value == pytest.approx(law.ppf([chance, 1 - chance]), abs=0.15)


def test_tail_beyond_the_data__is_said(normal):
    with pytest.warns(DistnetWarning, match="beyond the data"):
        assert "beyond the data" in repr(normal.probability(above=25))
    between = normal.probability(above=-4, below=6)
    assert (between.notes, float(between)) == ((), pytest.approx(0.6827, abs=2e-3))


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda s: s.quantile(95), "0.95 is for the 95th"),
        (lambda s: s.quantile("a"), "must be a number"),
        (lambda s: s.probability(), "Give a limit"),
        (lambda s: s.probability(above=2, below=1), "add the chances"),
        (lambda s: s.probability(above=np.nan), "must be a number"),
        (lambda s: s.interval([0, 0], 90), "level"),
    ],
)
def test_bad_questions(normal, ask, cause):
    with pytest.raises(DistnetError, match=cause):
        ask(normal)


@pytest.mark.statistical
def test_few_runs__ranges_hold_the_models_own_values(tmp_path):
    low, high = np.array(list(BOREHOLE_INPUTS.values())).T
    points = low + (high - low) * stats.qmc.Sobol(8, rng=1).random_base2(18)
    values, levels = borehole(points), [0.05, 0.5, 0.95]
    truth = np.ravel(openturns.Sample(values[:, None]).computeQuantile(levels))
    totals = distnet.approximate(borehole, BOREHOLE_INPUTS, Adaptive(4096, effort="quick"), seed=0).sobol().total_order
    held, covered = [], []
    for seed in range(3):
        distnet.approximate(borehole, BOREHOLE_INPUTS, Adaptive(48), seed=seed).save(tmp_path / "saved")
        surrogate = distnet.load(tmp_path / "saved")
        quantiles, (least, most) = surrogate.quantile(levels), surrogate.sobol().total_order_interval.T
        assert holds(quantiles, truth)
        assert holds(surrogate.probability(below=truth), levels)
        held.append((least <= totals) & (totals <= most) & (most - least < 0.03))
        assert np.all(quantiles.high - quantiles.low < 0.15 * values.std())
        lower, upper = surrogate.interval(points[:4096], 0.9)
        covered.append(np.mean((lower <= values[:4096]) & (values[:4096] <= upper)))
    assert np.mean(held) >= 0.9
    assert 0.85 <= np.mean(covered) <= 0.97


def test_interval__is_wider_in_a_gap_of_the_data():
    x = np.random.default_rng(0).random((200, 2))
    x = x[np.abs(x[:, 0] - 0.5) > 0.2][:48]
    with pytest.warns(DistnetWarning, match="cover"):
        surrogate = distnet.fit(x, np.sin(7 * x[:, 0]) + x[:, 1], 2, seed=1)
    among, within = np.ptp(surrogate.interval([[0.15, 0.5], [0.5, 0.5]]), axis=0)
    assert within > 3 * among > 0


def test_plateau__is_inside_the_ranges():
    surrogate = distnet.approximate(lambda x: np.maximum(x.sum(axis=1) - 1.5, 0), 3, QUICK, seed=1)
    assert holds(surrogate.quantile([0.02, 0.3]), 0)
    assert holds(surrogate.probability(above=0), 0.5)


def test_curves_and_several_outputs():
    def model(x):
        return {"line": np.where(TIMES > 0, x[:, :1] + TIMES * x[:, 1:], np.nan), "first": x[:, 0], "flat": 0 * x[:, 0]}

    with pytest.warns(distnet.DistnetWarning, match="runs of 'flat' gave 0"):
        surrogate = distnet.approximate(model, [stats.norm()] * 2, QUICK, seed=1)
    law = stats.norm(0, np.hypot(1, TIMES[1:]))
    found = surrogate.quantile([0.1, 0.999]).value
    np.testing.assert_allclose(found["line"][:, 1:], law.ppf([[0.1], [0.999]]), rtol=0.02)
    assert (np.isnan(found["line"][:, 0]).all(), found["flat"].tolist()) == (True, [0, 0])
    chances = surrogate.probability(above={"line": 4, "first": 0, "flat": -1}).value
    np.testing.assert_allclose(chances["line"][1:], law.sf(4), rtol=0.2)
    assert (chances["first"], chances["flat"]) == (pytest.approx(0.5, abs=1e-3), 1)
    low, high = surrogate["line"].interval([1, 2])
    np.testing.assert_allclose([low[1:], high[1:]], [1 + 2 * TIMES[1:]] * 2, atol=1e-4)


def test_discrete_inputs_and_no_held_out_points():
    with pytest.warns(DistnetWarning, match="No points were held out"):
        surrogate = distnet.approximate(lambda x: x[:, 0], [Choice([1, 2, 4, 8])], Median(5, validation=0), seed=1)
        found = surrogate.probability(above=3)
    assert (found.value, np.isnan(found.low)) == (pytest.approx(0.5, abs=1e-3), True)
    with pytest.raises(DistnetError, match="validation above 0"):
        surrogate.interval([2])
