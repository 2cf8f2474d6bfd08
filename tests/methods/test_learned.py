import functools

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive
from distnet._api.surrogate import contents
from distnet._fitters.sparse import polynomial_passes
from distnet._problem.given import as_inputs
from pipelines import models
from pipelines.rough import ROUGH
from tests.support import assert_identical


def learned(budget):
    return Adaptive(budget, basis="learned", effort="quick")


@functools.cache
def fitted(name):
    return distnet.approximate(*ROUGH[name][:2], learned(2048), seed=1)


def fresh(inputs, count=1 << 16):
    inputs = as_inputs(inputs)
    return inputs.to_physical(np.random.default_rng(5).random((count, inputs.dim)))


def error_of(surrogate, model, points):
    return np.sqrt(np.mean((surrogate(points) - model(points)) ** 2) / np.mean(model(points) ** 2))


def assert_breaks(surrogate, true, within=0.005):
    found = sorted((surrogate.input_names.index(each.input), each.kind, each.at) for each in surrogate.breaks)
    assert [each[:2] for each in found] == [each[:2] for each in sorted(true)]
    np.testing.assert_allclose([each[2] for each in found], [each[2] for each in sorted(true)], atol=within)


@pytest.mark.statistical
@pytest.mark.xdist_group("learned")
@pytest.mark.parametrize(
    ("name", "most"),
    [("hinges", 1e-9), ("nested", 1e-5), ("unbounded", 3e-3), ("stairs", 0.02), ("interactions", 0.02)],
)
def test_rough_model__is_fitted_and_its_breaks_are_named(name, most):
    (model, inputs, true), surrogate = ROUGH[name], fitted(name)
    assert surrogate.basis == "learned"
    assert error_of(surrogate, model, fresh(inputs)) < most
    assert_breaks(surrogate, true)


@pytest.mark.xdist_group("learned")
@pytest.mark.parametrize("name", ["nested", "unbounded", "stairs"])
def test_learned_functions__are_orthonormal(name):
    inputs, fit = contents(fitted(name))
    series = fit.outputs[0].series.shared
    for j in series.used.tolist():
        if (pieces := series.families[j].pieces) is None:
            continue
        marginal = inputs.marginals[j]
        cuts = [each.at for each in fitted(name).breaks if each.input == inputs.names[j] and each.kind == "jump"]
        bounds = np.union1d(np.linspace(-8, 8, 4001), stats.norm.ppf(marginal.probability(np.array(cuts))))
        nodes, weights = np.polynomial.legendre.leggauss(4)
        scores = bounds[:-1, None] + np.diff(bounds)[:, None] * (nodes + 1) / 2
        weights = (np.diff(bounds)[:, None] * weights / 2 * stats.norm.pdf(scores)).ravel()
        numbers = np.arange(1, min(len(pieces.coefficients), 3) + 1)
        table = series.factors(inputs, j, numbers, marginal.quantile(stats.norm.cdf(scores.ravel())))
        table = np.vstack([np.ones(len(weights)), table])
        np.testing.assert_allclose(table * weights @ table.T, np.eye(len(table)), atol=2e-3)


def test_moments_indices_and_gradient__are_exact():
    def model(x):
        return np.abs(x[:, 0] - 3.2) * (1 + x[:, 1]) + np.sqrt(x[:, 2])

    surrogate = distnet.approximate(model, {"gap": (2, 4), "b": (0, 1), "c": (0, 1)}, learned(2048), seed=2)
    mean, square = (1.2**2 + 0.8**2) / 4, (1.2**3 + 0.8**3) / 6
    first = np.array([(square - mean**2) * 2.25, mean**2 / 12, 1 / 18])
    variance = first.sum() + (square - mean**2) / 12
    assert (surrogate.mean, surrogate.variance) == pytest.approx((1.5 * mean + 2 / 3, variance), rel=1e-9)
    np.testing.assert_allclose(surrogate.sobol().first_order, first / variance, atol=1e-9)
    slopes = surrogate.gradient([[3.19, 0.5, 0.25], [3.21, 0.0, 0.01]])
    np.testing.assert_allclose(slopes, [[-1.5, 0.01, 1], [1, 0.01, 5]], atol=1e-6)
    assert np.isfinite(surrogate.gradient([3.2, 1, 0])).all()
    assert "a kink in gap near 3.2, a steep end of c at 0" in repr(surrogate)
    assert "a kink in gap near 3.2" in surrogate._repr_html_()


@pytest.mark.xdist_group("learned")
def test_learned_surrogate__survives_a_store_and_is_reported(store, tmp_path):
    surrogate, points = fitted("stairs"), fresh(6, 500)
    surrogate.save(store)
    again = distnet.load(store)
    assert np.array_equal(again(points), surrogate(points))
    assert np.array_equal(again.interval(points), surrogate.interval(points))
    assert again.breaks == surrogate.breaks
    distnet.report(again, tmp_path / "report.html")
    assert "a jump in x1 near 0.2" in (tmp_path / "report.html").read_text()


@pytest.mark.statistical
@pytest.mark.parametrize("budget", [128, 2048, 32768])
def test_step__has_its_bracket_in_the_error_and_in_the_interval(budget):
    surrogate = distnet.approximate(lambda x: 1.0 * (x[:, 0] > 0.3183), 2, Adaptive(budget), seed=3)
    [jump] = surrogate.breaks
    assert jump.low < 0.3183 < jump.high
    assert surrogate.error_interval[0] < np.sqrt(abs(jump.at - 0.3183) / 0.6817) < surrogate.error_interval[1]
    low, high = surrogate.interval([[0.3183, 0.5], [0.8, 0.5]])
    assert low[0] <= 0 < 1 <= high[0]
    assert high[1] - low[1] < 0.01


@pytest.mark.statistical
@pytest.mark.parametrize(
    "model",
    [
        lambda x: np.tanh(30 * (x[:, 0] - 0.4)) * (1 + x[:, 1]),
        lambda x: np.log(x[:, 0] + 0.01) * np.exp(x[:, 1] * x[:, 2]),
        lambda x: x[:, 0] + 0.05 * stats.t(3).ppf(0.0005 + 0.999 * (np.sin(1e5 * x.sum(axis=1)) * 1e4 % 1)),
    ],
)
def test_smooth_or_noisy_model__has_no_breaks(model):
    assert distnet.approximate(model, 3, learned(2048), seed=1).breaks == ()


@pytest.mark.statistical
def test_auto__learns_where_it_wins_and_quick_does_not():
    surrogate = distnet.approximate(models.kink, 6, Adaptive(2048), seed=1)
    assert error_of(surrogate, models.kink, fresh(6)) < 1e-6
    assert distnet.approximate(models.kink, 6, Adaptive(2048, effort="quick"), seed=1).basis != "learned"


@pytest.mark.statistical
@pytest.mark.parametrize(("noisy", "note"), [(None, "The runs scatter"), (True, "The model is noisy")])
def test_fit__finds_a_jump_under_noise(noisy, note):
    random = np.random.default_rng(0)
    x = random.uniform(0, 10, (30_000, 3))
    y = 0.3 * (x[:, 1] > 6.1) + np.sin(x[:, 0] / 3) + random.normal(0, 0.1, len(x))
    with pytest.warns(distnet.DistnetWarning, match=note):
        surrogate = distnet.fit(x, y, [(0, 10)] * 3, noisy=noisy)
    assert_breaks(surrogate, [(1, "jump", 6.1)], 0.02)


@pytest.mark.statistical
def test_curve__shares_learned_functions_and_counts_its_bracket(store):
    times = np.linspace(0, 1, 12)

    def model(x):
        return (x[:, :1] > 0.35) * np.sin(3 * times) + np.abs(x[:, 1:2] - 0.6) * times**2

    surrogate, points = distnet.approximate(model, 2, learned(2048), seed=1, coords={"t": times}, store=store), fresh(2)
    assert_breaks(surrogate, [(0, "jump", 0.35), (1, "kink", 0.6)])
    [jump] = (each for each in surrogate.breaks if each.kind == "jump")
    outside = (points[:, 0] < jump.low) | (points[:, 0] > jump.high)
    assert np.abs(distnet.load(store)(points) - model(points))[outside].max() < 1e-4
    expected = np.sqrt((jump.high - jump.low) / 4 * np.sum(np.sin(3 * times) ** 2) / surrogate.variance.sum())
    assert surrogate.aggregate_error == pytest.approx(expected, rel=0.05)
    np.testing.assert_allclose(surrogate.variance, model(points).var(axis=0), rtol=0.02)


def test_correlated_inputs__keep_polynomials_and_leave_the_others_free():
    inputs = distnet.Correlated({"a": stats.norm(), "b": stats.norm(), "c": (0, 1)}, {("a", "b"): 0.6})
    surrogate = distnet.approximate(lambda x: x[:, 0] + x[:, 1] + np.abs(x[:, 2] - 0.5), inputs, learned(2048), seed=1)
    assert_breaks(surrogate, [(2, "kink", 0.5)])
    assert surrogate.variance == pytest.approx(3.2 + 1 / 48, rel=1e-6)


def test_learning__gives_one_result_when_its_passes_are_tasks(monkeypatch, store):
    monkeypatch.setattr(polynomial_passes, "_BLOCK_POINTS", 1024)
    model, inputs, _ = ROUGH["interactions"]
    expected = distnet.approximate(model, inputs, learned(2048), seed=1)
    monkeypatch.setattr(polynomial_passes, "_SPREAD_FROM", 150_000)
    assert_identical(distnet.approximate(model, inputs, learned(2048), seed=1, store=store), expected)


@pytest.mark.statistical
@pytest.mark.parametrize("low", [0.0, 0.002])
def test_singularity_just_past_an_end__is_resolved(low):
    def model(x):
        return np.log(x[:, 0] - low + 0.002) * (1 + x[:, 1])

    inputs = [(low, 1 + low), (0, 1)]
    assert error_of(distnet.approximate(model, inputs, learned(2048), seed=1), model, fresh(inputs)) < 1e-5
