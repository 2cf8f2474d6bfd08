"""Outputs whose runs are all 0 or 1."""

import functools
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import distnet
from distnet._api.surrogate import contents
from distnet._emulators.series.sampled_anova import sampled_stand_in
from distnet._kernels.terms import compress
from distnet._problem.given import as_inputs
from distnet._series.families import Families
from distnet._series.link import Link
from distnet._series.linked_cell import LinkedCell
from distnet._series.polynomial import PolynomialSeries
from tests.export.readers import READERS, SUFFIXES, called, compiled
from tests.notes import CONSTANT_RUNS, MIXED_YES_AND_NO, NOISY_MODEL, REPEATED_ROWS
from tests.support import POOR_FIT

pytestmark = pytest.mark.xdist_group("yes or no")
FRESH = stats.qmc.Sobol(3, rng=7).random(1 << 13)


def three_outputs(x):
    return {"oblique": x[:, 0] + x[:, 1] > 1.2, "step": x[:, 2] > 0.37, "load": x[:, 0] + x[:, 2] ** 2}


@functools.cache
def mixed():
    """A classified output, a clipped one and an ordinary one."""
    return distnet.approximate(three_outputs, 3, distnet.Adaptive(128), seed=1, noisy=False)


def smooth_probability(x):
    return expit(3 * np.sin(4 * x[:, 0]) + 3 * x[:, 1] - 3)


def random_table(points, repeats):
    rng = np.random.default_rng(2)
    x = np.repeat(rng.random((points, 3)), repeats, axis=0)
    return distnet.fit(x, rng.random(len(x)) < smooth_probability(x), 3, seed=1)


def error_over_std(predicted, actual):
    return np.sqrt(np.mean((predicted - actual) ** 2)) / np.std(actual)


def is_within_0_and_1(values):
    return np.min(values) >= 0 and np.max(values) <= 1


@pytest.mark.statistical
@pytest.mark.parametrize(("name", "most_error", "share"), [("oblique", 0.25, 0.32), ("step", 0.11, 0.63)])
def test_predictions__are_probabilities_with_honest_errors(name, most_error, share):
    surrogate, actual = mixed()[name], three_outputs(FRESH)[name]
    error = error_over_std(surrogate(FRESH), actual)
    low, high = surrogate.interval(FRESH, of="mean")
    assert is_within_0_and_1([surrogate(FRESH), low, high])
    assert error < most_error
    assert 0.5 < surrogate.error_over_std / error < 2
    assert np.mean((low <= actual) & (actual <= high)) > 0.95
    assert surrogate.mean_interval[0] < share < surrogate.mean_interval[1]
    assert surrogate.variance == pytest.approx(surrogate(FRESH).var(), rel=0.01)
    assert is_within_0_and_1(np.round([surrogate.main_effect(j)[1] + surrogate.mean for j in range(3)], 12))


def test_a_step_keeps_its_jump__and_an_ordinary_output_its_values():
    assert [(found.output, found.input, found.kind) for found in mixed().breaks] == [("step", "x3", "jump")]
    np.testing.assert_allclose(mixed()["load"](FRESH), three_outputs(FRESH)["load"], atol=1e-9)


def test_one_point__has_the_bits_of_a_batch():
    np.testing.assert_array_equal([mixed()(point.tolist()) for point in FRESH[:50]], mixed()(FRESH[:50]))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_export__equals_predict(suffix, tmp_path):
    points = FRESH[: 4 if suffix == ".xlsx" else 300]
    mixed().export(path := tmp_path / f"model{suffix}")
    exported = READERS[suffix](path, mixed(), points)
    np.testing.assert_allclose(exported, mixed()(points), atol=1e-10)
    assert is_within_0_and_1(exported[:, :2])


def test_an_export_with_a_tolerance__keeps_to_it(tmp_path):
    surrogate = mixed()["oblique"]
    written = surrogate.export(path := tmp_path / "model.py", tolerance=0.05)
    exported = READERS[".py"](path, surrogate, FRESH)[:, 0]
    assert written.terms < len(surrogate.coefficients) - 1
    assert error_over_std(exported, surrogate(FRESH)) < 0.05


@pytest.mark.system
def test_gradients__are_those_of_the_probability(tmp_path):
    points = np.array([[0.6, 0.61, 0.5], [0.35, 0.82, 0.2]])
    differences = [(mixed()(points + step) - mixed()(points - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    gradients = mixed().gradient(points)
    np.testing.assert_allclose(gradients, np.stack(differences, axis=-1), atol=1e-5)
    np.testing.assert_allclose(mixed().gradient(points[0].tolist()), gradients[0])
    mixed().export(tmp_path / "model.c")
    in_c, _ = called(compiled(tmp_path / "model.c").model_gradient, points, 9)
    np.testing.assert_allclose(in_c, gradients.reshape(2, 9), atol=1e-8)


def test_save_and_pickle__keep_every_answer(tmp_path):
    mixed().save(tmp_path / "saved")
    for copy in (distnet.load(tmp_path / "saved"), pickle.loads(pickle.dumps(mixed()))):
        np.testing.assert_array_equal(copy(FRESH), mixed()(FRESH))
        np.testing.assert_array_equal(copy.interval(FRESH), mixed().interval(FRESH))
        np.testing.assert_array_equal(copy.mean_interval, mixed().mean_interval)
        np.testing.assert_array_equal(copy.sobol().total_order, mixed().sobol().total_order)


def test_indices__are_those_of_the_probability():
    surrogate = mixed()["oblique"]
    first_order = (0.8**3 / 3 - 0.32**2) / (0.32 * 0.68)
    indices = surrogate.sobol()
    np.testing.assert_allclose(indices.first_order, [first_order, first_order, 0], atol=0.06)
    assert indices.total_order_interval[0, 0] < 1 - first_order < indices.total_order_interval[0, 1]
    np.testing.assert_allclose(surrogate.shapley().effects, [0.5, 0.5, 0], atol=0.06)


@pytest.mark.parametrize("offset", [0.0, -9.0])
def test_sampled_indices__match_a_grid(offset):
    inputs = as_inputs(5)
    terms = compress(np.vstack([np.zeros(5, int), np.eye(5, dtype=int)]), np.tile(np.arange(5), (6, 1)))
    series = PolynomialSeries.of(terms, np.array([offset, 3, 2, 2, 1, 0.3]), Families(inputs))
    cell = LinkedCell(series, Link("logistic", False))
    grid = np.stack(np.meshgrid(*[(np.arange(14) + 0.5) / 14] * 5, indexing="ij"), axis=-1)
    values = cell.values(inputs, grid.reshape(-1, 5)).reshape(grid.shape[:-1])

    stand_in = sampled_stand_in(cell, inputs)
    shares = stand_in.coefficients**2 / stand_in.variance
    uses = stand_in.terms.dense(5) > 0
    assert stand_in.mean == pytest.approx(values.mean(), rel=0.05)
    for j in range(5):
        first_order = np.moveaxis(values, j, 0).reshape(14, -1).mean(axis=1).var() / values.var()
        assert shares[uses[:, j] & (uses.sum(axis=1) == 1)].sum() == pytest.approx(first_order, abs=0.015)
        assert shares[uses[:, j]].sum() == pytest.approx(values.var(axis=j).mean() / values.var(), abs=0.02)


def test_given__has_the_share_of_yeses_there():
    half = mixed().given({"x1": 0.7, "x3": (0.5, 0.9)})
    np.testing.assert_allclose(half.mean[:2], [0.5, 1], atol=0.05)
    assert is_within_0_and_1([half.mean[:2], *half.mean_interval[:2]])
    assert half["oblique"].mean_interval[0] < 0.5 < half["oblique"].mean_interval[1]
    np.testing.assert_allclose(half([0.52, 0.6]), mixed()([0.7, 0.52, 0.6]), atol=1e-9)


def test_probabilities_and_quantiles__are_those_of_zeros_and_ones():
    surrogate = mixed()["oblique"]
    yes = surrogate.probability(above=[0, 0.5, 0.99])
    np.testing.assert_array_equal(yes.value, surrogate.mean)
    assert (yes.low[0], yes.high[0]) == surrogate.mean_interval
    assert surrogate.probability(below=1).value == 1 - surrogate.mean
    assert surrogate.probability(above=1).value == 0
    np.testing.assert_array_equal(surrogate.quantile([0.5, 0.9]).value, [0, 1])
    both = mixed().probability(above={"oblique": 0, "step": 0.5}, combine="all")
    assert both.value == pytest.approx(0.32 * 0.63, abs=0.02)
    assert both.low < 0.32 * 0.63 < both.high


@pytest.mark.filterwarnings(POOR_FIT)
def test_a_rare_yes__gets_an_honest_mean_and_no_advice_on_logarithms():
    def model(x):
        return 1.0 * (x.sum(axis=1) > 3)

    surrogate = distnet.approximate(model, [stats.norm()] * 2, distnet.Adaptive(64), seed=1)
    fresh = stats.norm.ppf(FRESH[:, :2])
    assert surrogate.mean_interval[0] < stats.norm.sf(3 / np.sqrt(2)) < surrogate.mean_interval[1] < 0.1
    assert 0.67 < surrogate.error_over_std / error_over_std(surrogate(fresh), model(fresh)) < 1.5
    assert not any("logarithm" in note for note in surrogate.notes)


@pytest.mark.filterwarnings(CONSTANT_RUNS)
def test_runs_without_a_yes__get_a_note_with_the_rule_of_three():
    surrogate = distnet.approximate(lambda x: x.sum(axis=1) > 1.999, 2, distnet.Adaptive(64), seed=1)
    assert any("probability of up to 0.047" in note for note in surrogate.notes)


@pytest.mark.statistical
@pytest.mark.parametrize(("low", "high", "most_error"), [(0.25, 0.55, 0.16), (0.97, 1, 0.32)])
def test_a_sharp_boundary__stays_sharp_in_the_series(low, high, most_error):
    def model(x):
        return (x[:, 0] > low) & (x[:, 0] < high)

    surrogate = distnet.approximate(model, 3, distnet.Adaptive(128), seed=1)
    assert error_over_std(surrogate(FRESH), model(FRESH)) < most_error


@pytest.mark.filterwarnings(NOISY_MODEL, REPEATED_ROWS)
def test_repeats_that_differ__give_the_error_of_the_probability():
    surrogate, truth = random_table(100, 8), smooth_probability(FRESH)
    error = error_over_std(surrogate(FRESH), truth)
    low, high = surrogate.interval(FRESH, of="mean")
    assert error < 0.25
    assert 0.5 < surrogate.error_over_std / error < 2
    assert np.mean((low < truth) & (truth < high)) > 0.85
    assert np.mean(high - low) < 0.3
    assert surrogate.probability(above=0.5).value == surrogate.mean
    assert surrogate.probability(above=0.8, of="mean").value == pytest.approx(np.mean(truth > 0.8), abs=0.07)


@pytest.mark.filterwarnings(MIXED_YES_AND_NO, POOR_FIT)
def test_mixed_answers_without_repeats__get_a_note_with_both_explanations():
    surrogate = random_table(400, 1)
    assert error_over_std(surrogate(FRESH), smooth_probability(FRESH)) < 0.35
    assert any("it is random, or its boundary is too fine" in note for note in surrogate.notes)
    assert not any("are mixed" in note for note in mixed().notes)


@pytest.mark.filterwarnings(NOISY_MODEL, REPEATED_ROWS)
def test_counts_whose_means_lie_below_1__are_no_yes_or_no():
    rng = np.random.default_rng(0)
    x = np.repeat(rng.random((30, 1)), 40, axis=0)
    assert contents(distnet.fit(x, rng.poisson(0.5 * x[:, 0]), 1, seed=1))[1].outputs[0].series.link is None


def test_the_regressor__stays_within_0_and_1_beyond_its_rows():
    pytest.importorskip("sklearn")
    x = np.random.default_rng(0).uniform(0.1, 0.9, (100, 3))
    assert is_within_0_and_1(distnet.Regressor().fit(x, three_outputs(x)["oblique"]).predict(FRESH))


def test_discrete_inputs__stay_exact():
    def model(x):
        return x[:, 0] * x[:, 1] + x[:, 2] * x[:, 3] > 0

    surrogate = distnet.approximate(model, [stats.randint(0, 2)] * 6, distnet.Adaptive(128), seed=1)
    points = np.random.default_rng(0).integers(0, 2, (200, 6))
    np.testing.assert_allclose(surrogate(points), model(points), atol=1e-12)
    assert is_within_0_and_1(surrogate(points))
    assert surrogate.mean == pytest.approx(7 / 16, abs=1e-12)


def test_correlated_inputs__count_in_the_mean_and_the_shapley_effects():
    inputs = distnet.Correlated({name: stats.norm() for name in "abc"}, {("a", "b"): 0.8})
    surrogate = distnet.approximate(lambda x: x[:, 0] + x[:, 1] > 1.5, inputs, distnet.Adaptive(128), seed=1)
    assert surrogate.mean == pytest.approx(stats.norm.sf(1.5 / np.sqrt(3.6)), abs=0.02)
    np.testing.assert_allclose(surrogate.shapley().effects, [0.5, 0.5, 0], atol=0.1)
