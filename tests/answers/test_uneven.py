"""Error figures and ranges on tables whose runs are not spread like the inputs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Choice
from pipelines import layouts
from tests.notes import (
    BEYOND_THE_DATA,
    CORRELATED_COLUMNS,
    FAILURES_CLUSTER,
    FEW_LEVELS,
    REGION_WITHOUT_RUNS,
    ROWS_LEFT_OUT,
    TAIL_SMOOTHED_AWAY,
    UNKNOWN_REGION,
)
from tests.support import POOR_FIT

pytestmark = pytest.mark.filterwarnings(BEYOND_THE_DATA, POOR_FIT, REGION_WITHOUT_RUNS)
FRESH = stats.qmc.Sobol(4, rng=0).random(4096)
TIMES = np.linspace(0, 1, 12)


def waves(x):
    return np.sin(4 * x[:, 0] + x[:, 1]) * np.cos(3 * x[:, 2]) + x[:, 3] * np.exp(x[:, 1] * x[:, 2])


def curves(x):
    return waves(x)[:, None] * np.exp(-TIMES) + x[:, [1]] * TIMES


def cover(surrogate, x, y, **options):
    low, high = surrogate.interval(x, **options)
    return np.mean((low <= y) & (y <= high))


def widths(surrogate, x):
    return -np.subtract(*surrogate.interval(x))


def holds(ends, value):
    return np.all((np.array(ends)[..., 0] <= value) & (value <= np.array(ends)[..., 1]))


def named(surrogate, text):
    return any(text in note for note in surrogate.notes)


@pytest.mark.filterwarnings(CORRELATED_COLUMNS, FEW_LEVELS)
@pytest.mark.statistical
@pytest.mark.parametrize("layout", layouts.UNEVEN)
def test_uneven_table__claims_its_error_and_its_ranges_hold(layout):
    x, y = layout(np.random.default_rng(7), 4, 100), waves(FRESH)
    surrogate = distnet.fit(x, waves(x), 4, seed=1)
    true = np.sqrt(np.mean((surrogate(FRESH) - y) ** 2)) / y.std()
    chance = surrogate.probability(above=np.quantile(y, 0.99))
    assert 0.5 < surrogate.error_over_std / true < 8
    assert cover(surrogate, FRESH, y) > 0.88
    assert holds(surrogate.mean_interval, y.mean())
    assert chance.low <= 0.01 <= chance.high


@pytest.mark.filterwarnings(FEW_LEVELS)
def test_sweep_that_a_few_terms_match__is_not_called_exact():
    x = layouts.sweep(np.random.default_rng(0), 8, 100)
    surrogate = distnet.fit(x, x[:, 0] + np.sin(9 * x[:, 1:].sum(axis=1)), 8, seed=1)
    assert surrogate.error_over_std > 0.5


@pytest.mark.parametrize("model", [waves, curves])
def test_interval__is_narrow_at_the_runs_and_wide_past_them_also_when_saved(model, tmp_path):
    x = np.random.default_rng(1).random((80, 4)) * [0.6, 1, 1, 1]
    surrogate = distnet.fit(x, {"y": model(x)}, 4, seed=1)
    between, beyond = (widths(surrogate, FRESH[own]).mean() for own in (FRESH[:, 0] < 0.55, FRESH[:, 0] > 0.8))
    assert 2 * widths(surrogate, x).mean() < between < beyond / 5
    assert cover(surrogate, FRESH, model(FRESH)) > 0.9
    assert named(surrogate, "x1 is above 0.5")
    assert "runs are lacking where x1 is above 0.5" in repr(surrogate)
    surrogate.save(tmp_path / "saved")
    for again in (distnet.load(tmp_path / "saved"), pickle.loads(pickle.dumps(surrogate))):
        np.testing.assert_allclose(again.interval(FRESH[:50]), surrogate.interval(FRESH[:50]), rtol=1e-6, atol=1e-7)
        np.testing.assert_array_equal(again.mean_interval, surrogate.mean_interval)
        assert repr(again) == repr(surrogate)


def test_kink_where_no_run_lies__is_within_the_ranges_of_an_exact_fit():
    def model(x):
        return x[:, 0] + x[:, 1] + 0.8 * np.maximum(x[:, 0] - 0.7, 0)

    x = np.random.default_rng(1).random((40, 2)) * [0.6, 1]
    surrogate, y = distnet.fit(x, model(x), 2, seed=1), model(FRESH)
    assert cover(surrogate, FRESH[:, :2], y) > 0.99
    assert holds(surrogate.mean_interval, y.mean())
    assert holds(surrogate.sobol().total_order_interval[1], 1 / 12 / y.var())
    assert widths(surrogate, [0.3, 0.5]) < 1e-3


def test_input_that_never_varied__may_have_any_effect():
    x = np.column_stack([np.linspace(0, 1, 30), np.full(30, 2.0)])
    surrogate = distnet.fit(x, x[:, 0] + x[:, 1] / 2, {"a": (0, 1), "b": (1, 3)}, seed=1)
    chance = surrogate.probability(above=1.8)
    assert named(surrogate, "b is not 2")
    assert holds(surrogate.sobol().total_order_interval, 0.5)
    assert holds(surrogate.interval([0.5, 3]), 2.0)
    assert chance.low < 0.245 < chance.high
    assert widths(surrogate, [0.5, 2]) < 1e-3


@pytest.mark.filterwarnings(UNKNOWN_REGION)
@pytest.mark.parametrize(
    ("runs", "note"), [(0, "No run has a value where w is 'pine'"), (1, "one run lies where w is")]
)
def test_word_with_too_few_runs__is_named_and_wide(runs, note):
    x = pd.DataFrame(
        {"a": np.random.default_rng(0).random(40), "w": ["pine"] * runs + ["oak", "ash"] * 19 + ["oak"] * (2 - runs)}
    )
    y = x.a + x.w.map({"oak": 0, "ash": 1, "pine": 2.0})
    surrogate = distnet.fit(x, y, {"a": (0, 1), "w": Choice(["oak", "ash", "pine"], [9, 9, 2])}, seed=1)
    chance = surrogate.probability(above=2)
    assert named(surrogate, note)
    assert holds(surrogate.interval([0.5, "pine"]), 2.5)
    assert holds(surrogate.mean_interval, 1.15)
    assert chance.low <= 0.1 <= chance.high + 1e-3
    assert widths(surrogate, [0.5, "oak"]) < 0.05


@pytest.mark.filterwarnings(FAILURES_CLUSTER, ROWS_LEFT_OUT, UNKNOWN_REGION)
@pytest.mark.parametrize("from_a_table", [False, True])
def test_corner_where_runs_fail__is_described_and_unknown_to_a_chance(from_a_table):
    def model(x):
        return np.where(x[:, 0] - x[:, 2] > 0.6, np.nan, x[:, 0] + x[:, 1] - x[:, 2])

    if from_a_table:
        surrogate = distnet.fit(x := np.random.default_rng(0).random((150, 3)), model(x), 3, seed=1)
    else:
        surrogate = distnet.approximate(model, 3, Adaptive(64, allow_failures=0.2), seed=1)
    chance = surrogate.probability(below=0)
    [note] = (each for each in surrogate.notes if "cluster" in each)
    assert "x1 is high and x3 is low together" in note
    assert chance.low == pytest.approx(1 / 6, abs=0.005)
    assert 1 / 6 + 0.08 < chance.high < 0.4
    assert "as unknown" in chance.notes[0]


@pytest.mark.statistical
@pytest.mark.parametrize(("edge", "dim", "budget", "seed"), [(0.7, 3, 128, 1), (0.7, 3, 128, 3), (0.3183, 2, 64, 2)])
def test_gap_of_a_jump__counts_in_every_range(edge, dim, budget, seed):
    def model(x):
        return 2.0 * (x[:, 0] > edge) + 0.3 * x[:, 1] * (dim > 2)

    surrogate, x = distnet.approximate(model, dim, Adaptive(budget), seed=seed), FRESH[:, :dim]
    chance, true = surrogate.probability(above=1), np.sqrt(np.mean((surrogate(x) - model(x)) ** 2)) / model(x).std()
    assert 1 - edge - 0.07 < chance.low <= 1 - edge <= chance.high < 1 - edge + 0.07
    assert surrogate.error_over_std > true / 2
    wrong = x[np.abs(surrogate(x) - model(x)) > 1]
    assert cover(surrogate, wrong, model(wrong)) == 1


@pytest.mark.filterwarnings(CORRELATED_COLUMNS)
def test_tail_note__counts_the_runs_in_the_tail():
    rng = np.random.default_rng(0)
    spread, near = rng.normal(size=(40, 2)), rng.normal(2.6, 0.1, (20, 2))
    notes = [
        distnet.fit(x := np.vstack([spread, near[:count]]), x.sum(axis=1), [stats.norm()] * 2, seed=1)
        .probability(above=4.5)
        .notes
        for count in (0, 2, 20)
    ]
    assert "next to none of the 40 runs" in notes[0][0]
    assert "only 2 of the 42 runs" in notes[1][0]
    assert notes[2] == ()


@pytest.mark.filterwarnings(TAIL_SMOOTHED_AWAY)
def test_noise_without_repeats__is_in_the_range_of_a_tail_and_in_its_note():
    rng = np.random.default_rng(0)
    x = rng.random((200, 2))
    y = x.sum(axis=1) + rng.normal(0, 0.8, 200)
    chance, true = (
        distnet.fit(x, y, 2, seed=1).probability(above=2.6),
        stats.norm.sf(2.6, FRESH[:, :2].sum(axis=1), 0.8),
    )
    assert chance.low <= true.mean() <= chance.high < 0.7
    [note] = chance.notes
    assert f"At least {np.sum(y > 2.6)} of the 200 runs" in note


@pytest.mark.statistical
@pytest.mark.parametrize(("sign", "seed"), [(1, 1), (1, 2), (-1, 3)])
def test_output_that_rests_on_a_bound__may_never_pass_it(sign, seed):
    def model(x):
        return sign * (np.exp(-8 * x[:, 0]) * (1 + x[:, 1]) * x[:, 2] ** 2 + 1e-9)

    surrogate = distnet.approximate(model, 3, Adaptive(48), seed=seed)
    past, within = ("below", "above")[::sign]
    assert surrogate.probability(**{past: 0}).low == 0
    assert surrogate.probability(**{within: 0}).high == 1


@pytest.mark.parametrize("scale", [1e-170, 1e160])
def test_extreme_outputs__keep_their_deviation_and_their_ranges(scale):
    x = layouts.half_range(np.random.default_rng(0), 4, 40)
    plain, scaled = (distnet.fit(x, own * waves(x), 4, seed=1) for own in (1, 2.0 ** round(np.log2(scale))))
    unit = scaled.mean / plain.mean
    assert f"standard deviation {plain.variance**0.5 * unit:.4g}" in repr(scaled)
    np.testing.assert_allclose(np.divide(scaled.interval(FRESH[:9]), unit), plain.interval(FRESH[:9]), rtol=1e-3)
    np.testing.assert_allclose(np.divide(scaled.mean_interval, unit), plain.mean_interval, rtol=1e-3)


@pytest.mark.filterwarnings(FEW_LEVELS)
def test_grid__counts_the_degrees_that_its_levels_hide():
    def model(x):
        return np.sin(7 * x[:, 0] - 3.5) + x[:, 1] * x[:, 2] + x[:, 3]

    x = layouts.sweep(np.random.default_rng(0), 4, 150)
    surrogate, y = distnet.fit(x, model(x), 4, seed=1), model(FRESH)
    assert 0.5 < surrogate.error_over_std / (np.std(surrogate(FRESH) - y) / y.std()) < 8
    assert cover(surrogate, FRESH, y) > 0.9
    assert "between the levels of x1" in repr(surrogate)


@pytest.mark.statistical
@pytest.mark.parametrize("seed", [1, 2])
def test_far_tail_in_a_steep_corner__is_within_the_range(seed):
    def model(x):
        return 1 / (0.04 + x[:, 0]) * (1 + x[:, 1] * x[:, 2]) + 12 * x[:, 3]

    limit = np.quantile(model(stats.qmc.Sobol(4, rng=1).random_base2(20)), 1 - 1e-4)
    chance = distnet.approximate(model, 4, Adaptive(48), seed=seed).probability(above=limit)
    assert chance.low < 1e-4 < chance.high < 0.02


@pytest.mark.statistical
def test_exact_output_on_the_clustered_runs_of_a_goal__is_called_exact():
    def model(x):
        return {"bowl": np.sum((x - 0.37) ** 2, axis=1) + x[:, 0] * x[:, 1] / 2, "product": x[:, 0] * x[:, 1]}

    method = Adaptive(60, goal=distnet.Minimum("bowl"), batch=4)
    product = distnet.approximate(model, 2, method, seed=2, check_model=False)["product"]
    np.testing.assert_allclose(product(FRESH[:, :2]), FRESH[:, 0] * FRESH[:, 1], atol=1e-10)
    assert product.error_over_std < 1e-9
    assert widths(product, FRESH[:, :2]).max() < 1e-6
