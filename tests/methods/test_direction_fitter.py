"""The fitter that learns directions: its parts against plain formulas, and whole fits against their models."""

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet._data.tasks import Workspace
from distnet._fitters.candidate import Regression
from distnet._fitters.directions import fitter
from distnet._fitters.directions.anchors import anchors_for
from distnet._fitters.directions.groups import Group, PatternRange, Scores, octaves, offers_in_bank, split
from distnet._fitters.directions.growth import empty_model, learn, with_further_direction
from distnet._fitters.directions.searches import Sample
from distnet._problem.given import as_inputs
from tests import notes
from tests.support import SCATTER, listed_dataset

NORMAL = stats.norm()


def unit_weights(count, seed=0):
    weights = np.random.default_rng(seed).normal(size=count)
    return weights / np.linalg.norm(weights)


def drawn(inputs, count, seed):
    inputs = as_inputs(inputs)
    return inputs.to_physical(np.random.default_rng(seed).random((count, inputs.dim)))


def sample_of(model, inputs, count):
    points = drawn(inputs, count, seed=1)
    values = model(points)
    return Sample(as_inputs(inputs), points, (values - values.mean()) / values.std())


def unexplained(predicted, values):
    """The error over the standard deviation that is left after the best change of offset and unit."""
    return np.sqrt(1 - np.corrcoef(predicted, values)[0, 1] ** 2)


def true_error(surrogate, model, inputs):
    points = drawn(inputs, 4096, seed=2)
    values = model(points)
    return np.sqrt(np.mean((surrogate(points) - values) ** 2)) / values.std()


@pytest.mark.parametrize("width", [1, 2, 3, 8, 9, 100])
def test_octaves__cover_each_place_once(width):
    assert [place for start, stop in octaves(width) for place in range(start, stop)] == list(range(width))


def test_wave_patterns__are_the_orthonormal_cosines():
    places = (np.arange(12) + 0.5) / 12
    expected = np.cos(np.pi * np.outer(places, [2, 3])) * np.sqrt(2 / 12)
    assert np.allclose(PatternRange(0, "waves", 2, 4).patterns(12), expected)


def test_score_test__offers_the_band_that_holds_the_signal__and_nothing_for_noise():
    noise = np.random.default_rng(3).normal(size=64)
    ones = np.ones(64)
    assert not list(offers_in_bank(0, 2, Scores(noise, ones, ones), {}))
    signal = PatternRange(0, "waves", 4, 8).patterns(64) @ np.full(4, 6.0)
    best = max(offers_in_bank(0, 0, Scores(noise + signal, ones, ones), {}), key=lambda offer: offer.gain)
    assert best.span == PatternRange(0, "waves", 4, 8)
    assert best.variance == pytest.approx(36, rel=0.4)


@pytest.mark.parametrize(
    ("weights", "kind"),
    [(np.linspace(0, 1, 64), "waves"), (unit_weights(64) / np.arange(1, 65), "stretch"), (unit_weights(64), "all")],
)
def test_split__follows_the_order_in_the_weights__and_keeps_them(weights, kind):
    parts = split(Group(0, PatternRange(0, "all", 0, 64), np.eye(64), np.mean(weights**2), weights))
    assert {part.span.kind for part in parts} == {kind}
    assert np.allclose(sum(part.patterns @ part.weights for part in parts), weights)


def test_anchors__continue_a_parabola_exactly__and_expose_a_swing():
    sums = np.random.default_rng(0).normal(size=(2, 400))

    def parabola(sums):
        return sums[0] * sums[1] - 3 * sums[0]

    anchors = anchors_for(parabola, sums, residual=0.01)
    assert np.allclose(anchors.values, parabola(anchors.sums))
    assert anchors.squared_excess(parabola(anchors.sums)) == 0
    assert anchors.squared_excess(parabola(anchors.sums) + (anchors.sums[0] / 3) ** 12) > 0.1


def test_directions__of_every_kind_of_input__equal_the_sums_that_were_fitted():
    kinds = [(0, 1), NORMAL, stats.lognorm(0.5), stats.gamma(3), stats.poisson(4), distnet.Choice(["a", "b", "c"])]
    inputs = kinds * 3

    def model(x):
        effects = x[:, 0::6] ** 2 + np.tanh(x[:, 1::6]) + x[:, 2::6] + 0.3 * x[:, 3::6] + 0.2 * x[:, 4::6]
        return np.sin(0.3 * np.sum(effects + (x[:, 5::6] == x[0, 5]), axis=1))

    sample = sample_of(model, inputs, 500)
    fitted = with_further_direction(empty_model(sample), Workspace())
    assert np.allclose(fitted.directions().at_points(sample.inputs, sample.points), fitted.sums)
    assert np.allclose([fitted.sums.mean(), fitted.sums.std()], [0, 1])
    assert fitted.error < 0.05


def test_smooth_weights__are_found_from_fewer_runs_than_inputs():
    weights = np.exp(-np.linspace(0, 2, 400)) / 10

    def model(x):
        return np.tanh(x @ weights)

    sample = sample_of(model, [NORMAL] * 400, 200)
    series = learn(sample, 1.0, 0.02, Workspace()).series
    points = drawn([NORMAL] * 400, 1000, seed=2)
    assert unexplained(series.values(sample.inputs, points), model(points)) < 0.1


def test_a_direction_without_any_slope__is_found_from_second_moments():
    weights = unit_weights(30)
    sample = sample_of(lambda x: (x @ weights) ** 2, [NORMAL] * 30, 400)
    [strengths] = learn(sample, 1.0, 0.0, Workspace()).series.directions.strengths
    assert abs(strengths @ weights) > 0.9999


def test_pure_noise__gives_no_direction():
    sample = sample_of(lambda x: np.random.default_rng(0).normal(size=len(x)), [NORMAL] * 30, 400)
    assert learn(sample, 1.0, 0.0, Workspace()) is None


def softened(x):
    return np.logaddexp(0, 2 * x @ unit_weights(x.shape[1]))


@pytest.mark.statistical
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_approximate__finds_the_weights__in_any_unit(unit):
    inputs = [(-1, 1)] * 40
    surrogate = distnet.approximate(lambda x: unit * softened(x), inputs, distnet.Adaptive(256), seed=1)
    assert abs(surrogate.directions[0] @ unit_weights(40)) > 0.9999
    assert true_error(lambda x: surrogate(x) / unit, softened, inputs) < 0.01


@pytest.mark.parametrize("settings", [{"basis": "polynomial"}, {"basis": "learned"}, {"effort": "quick"}])
@pytest.mark.filterwarnings("ignore:The surrogate .*poor", SCATTER)
def test_a_stated_basis_or_quick_effort__learns_no_directions(settings):
    surrogate = distnet.approximate(softened, [(-1, 1)] * 6, distnet.Adaptive(128, **settings), seed=1)
    assert surrogate.directions.shape == (0, 6)


@pytest.mark.statistical
def test_a_sparse_model__keeps_its_series_in_the_inputs():
    def model(x):
        return np.sin(3 * x[:, 4]) * x[:, 20] + x[:, 11] * np.cos(2 * x[:, 7] * x[:, 29])

    surrogate = distnet.approximate(model, [(-1, 1)] * 30, distnet.Adaptive(512), seed=1)
    assert true_error(surrogate, model, [(-1, 1)] * 30) < 1e-3


@pytest.mark.statistical
@pytest.mark.parametrize("budget", [400, 1600])
@pytest.mark.filterwarnings(notes.NOISY_MODEL)
def test_under_noise__the_error_figure_is_that_of_the_mean(budget):
    rng = np.random.default_rng(0)
    inputs = [NORMAL] * 26
    surrogate = distnet.approximate(
        lambda x: softened(x) + 0.1 * rng.normal(size=len(x)), inputs, distnet.Adaptive(budget), seed=1, noisy=True
    )
    error = true_error(surrogate, softened, inputs)
    assert error < 0.1 * np.sqrt(120 / budget)
    assert 0.5 < surrogate.error_over_std / error < 2


@pytest.mark.statistical
def test_a_table_of_correlated_inputs__with_failed_rows():
    correlation = 0.6 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    rng = np.random.default_rng(0)
    points, fresh = np.split(rng.multivariate_normal(np.zeros(30), correlation, 2400), [400])
    values = np.where(np.arange(400) % 50, softened(points), np.nan)
    with pytest.warns(distnet.DistnetWarning):
        surrogate = distnet.fit(points, values, distnet.Correlated([NORMAL] * 30, correlation))
    assert unexplained(surrogate(fresh), softened(fresh)) < 0.02
    assert surrogate.mean == pytest.approx(softened(fresh).mean(), abs=0.1)


@pytest.mark.statistical
def test_the_error_past_the_runs__is_counted():
    """The folds see next to no error here. All of it lies in the long tail of the sum."""
    inputs = [stats.lognorm(0.4)] * 30
    shares = np.abs(unit_weights(30, seed=3))

    def model(loads):
        return np.logaddexp(0, 4 * (loads - 1.08) @ shares)

    surrogate = distnet.approximate(model, inputs, distnet.Adaptive(400), seed=2)
    points = drawn(inputs, 1 << 16, seed=5)
    error = np.sqrt(np.mean((surrogate(points) - model(points)) ** 2)) / model(points).std()
    assert error < 0.02
    assert surrogate.error_over_std > error / 4


@pytest.mark.parametrize("group_shift", [0, 10_000])
def test_a_fold__is_hidden_from_its_fit__also_where_single_rows_stand_for_groups(group_shift, monkeypatch):
    points = drawn([NORMAL] * 5, 100, seed=0)
    regression = Regression(listed_dataset(as_inputs([NORMAL] * 5), points, softened(points)))
    rows = regression.all_rows
    fold = rows.take(slice(80, None))
    seen = []
    monkeypatch.setattr(fitter, "learn", lambda sample, *_: seen.append(sample.points))
    fitter.DirectionsCandidate(regression, rows, 1.0).predict_fold(fold._replace(groups=fold.groups + group_shift))
    assert np.array_equal(seen[0], rows.points[:80])


@pytest.mark.parametrize("budget", [128, 512])
def test_an_oblique_kink__in_only_two_inputs__is_found(budget):
    def model(x):
        return np.maximum(x[:, 0] + x[:, 1], 1)

    surrogate = distnet.approximate(model, 2, distnet.Adaptive(budget), seed=0)
    assert [found.kind for found in surrogate.breaks] == ["kink"]
    assert true_error(surrogate, model, 2) < 1e-8
