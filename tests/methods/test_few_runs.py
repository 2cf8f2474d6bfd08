import dask
import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive
from distnet._fitters.fresh import FreshPoints
from distnet._fitters.gp.fitter import ProcessCandidate
from distnet._problem.given import as_inputs
from distnet._selection import fitting
from distnet._selection.stacking import stacking_weights
from pipelines import models
from tests.notes import NOISY_MODEL
from tests.support import POOR_FIT, assert_identical, listed_dataset, true_error

WING = list(models.WING_INPUTS.values())


def bumps(x):
    return np.exp(-20 * np.sum((x - 0.3) ** 2, axis=1)) - np.exp(-30 * np.sum((x - 0.7) ** 2, axis=1))


def error_over_std(surrogate, model, inputs, coordinates=1 << 22):
    inputs = as_inputs(inputs)
    points = inputs.to_physical(np.random.default_rng(9).random((coordinates // inputs.dim, inputs.dim)))
    return np.sqrt(np.mean((surrogate(points) - (values := model(points))) ** 2)) / values.std()


@pytest.mark.parametrize("budget", [16, 40])
def test_few_runs__give_the_exact_answers_of_a_plane(budget):
    surrogate = distnet.approximate(lambda x: x.sum(axis=1), {"a": (2, 10), "b": (1, 5)}, Adaptive(budget), seed=1)
    assert (surrogate.evaluations, surrogate.mean) == (budget, pytest.approx(9, abs=1e-6))
    np.testing.assert_allclose(surrogate.sobol().first_order, [0.8, 0.2], atol=1e-6)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (models.wing, WING),
        (lambda x: -models.wing(x), WING),
        (bumps, 2),
        (lambda x: np.exp(np.sin(x[:, 0]) / 2) * x[:, 1] / x[:, 2], [stats.norm(), stats.lognorm(0.3), (1, 2)]),
    ],
)
@pytest.mark.filterwarnings(POOR_FIT)
def test_stacking__beats_the_search_alone_and_knows_its_error(model, inputs):
    quick = distnet.approximate(model, inputs, Adaptive(64, effort="quick"), seed=1)
    runs = [distnet.approximate(model, inputs, Adaptive(64), seed=seed) for seed in range(1, 5)]
    truths = np.array([error_over_std(each, model, inputs) for each in runs])
    assert truths[0] < error_over_std(quick, model, inputs) / 2
    low, high = np.transpose([np.array(each.error_interval) / each.error * each.error_over_std for each in runs])
    assert np.sum((low < truths) & (truths < high)) >= 3
    assert np.median(high / low) < 30


@pytest.mark.statistical
def test_cross_validation__does_not_flatter_among_many_inputs():
    slopes = 1 / np.arange(1, 61)
    ratios = []
    for seed in range(4):
        surrogate = distnet.approximate(lambda x: x @ slopes, 60, Adaptive(40), seed=seed)
        ratios.append(surrogate.error_over_std / error_over_std(surrogate, lambda x: x @ slopes, 60))
    assert 0.7 < np.median(ratios) < 2


@pytest.mark.filterwarnings(NOISY_MODEL)
def test_stacking__says_that_noise_is_noise():
    random = np.random.default_rng(0)
    with dask.config.set(scheduler="synchronous"), pytest.warns(distnet.DistnetWarning, match="explains little"):
        surrogate = distnet.approximate(lambda x: random.normal(size=len(x)), 6, Adaptive(128), seed=1)
    assert surrogate.variance < 0.2


@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1), (0, 1e-200), (0, 1e200)])
def test_stacking__ignores_offset_and_unit(offset, unit):
    surrogate = distnet.approximate(lambda x: offset + unit * bumps(x), 2, Adaptive(48), seed=1)
    plain = distnet.approximate(bumps, 2, Adaptive(48), seed=1)
    assert true_error(lambda x: (surrogate(x) - offset) / unit, plain, 2, 1000) < plain.error / 3


@pytest.mark.system
def test_stacking__one_result_on_any_scheduler(client):
    with dask.config.set(scheduler="synchronous"):
        expected = distnet.approximate(models.wing, WING, Adaptive(100), seed=4)
    assert_identical(distnet.approximate(models.wing, WING, Adaptive(100), seed=4), expected)
    job = distnet.submit(models.wing, WING, Adaptive(100), seed=4, client=client)
    assert_identical(job.result(), expected)
    assert job.result().error == expected.error
    assert job.status().stages["folds"].done > 4


def test_large_matrices__give_the_same_result_in_the_driver(monkeypatch):
    expected = distnet.approximate(bumps, 2, Adaptive(40), seed=1)
    monkeypatch.setattr(fitting, "TASK_ROWS", 10)
    assert_identical(distnet.approximate(bumps, 2, Adaptive(40), seed=1), expected)


def test_search_at_round_off__spares_the_processes(monkeypatch):
    monkeypatch.setattr(ProcessCandidate, "predict_fold", lambda *_: pytest.fail("a process was tried"))
    assert distnet.approximate(lambda x: x[:, 0] * x[:, 1] ** 2, 3, Adaptive(100), seed=1).error < 1e-13


@pytest.mark.parametrize(("budget", "dim"), [(32, 5), (128, 40), (1024, 3)])
def test_small_designs__have_one_point_in_every_slice(budget, dim, store):
    points = distnet.points(dim, Adaptive(budget), store=store, seed=3).x
    assert np.all(np.arange(budget) == np.sort((points * budget).astype(int), axis=0).T)
    squares = (points[:, 0] * 4).astype(int) * 8 + (points[:, 1] * 8).astype(int)
    assert np.all(np.bincount(squares) == budget // 32)


def test_fresh_points__are_weighted_back_to_the_inputs():
    inputs = as_inputs([stats.norm(3, 2), (0, 1)])
    dataset = listed_dataset(inputs, np.empty((0, 2)), np.empty(0))
    variables, weights = FreshPoints(dataset, np.empty((0, 2))).points(0, 0, 8192)
    assert np.abs(variables[:, 0]).max() > 5
    np.testing.assert_allclose(np.mean(weights[:, None] * variables**4, axis=0), [3, 1 / 5], rtol=0.01)


def test_stacking_weights__follow_the_inverse_variances_of_independent_candidates():
    residuals = np.random.default_rng(0).normal(size=(20_000, 3)) * [1, 2, 100]
    np.testing.assert_allclose(stacking_weights(residuals), [0.8, 0.2, 0], atol=0.02)


def test_too_few_good_points__get_a_clear_error():
    with pytest.raises(distnet.ModelError, match=r"Only 8 points.*raise the budget"):
        distnet.approximate(lambda x: np.where(x[:, 0] < 0.5, np.nan, 1), 1, Adaptive(16, allow_failures=0.6), seed=1)


def test_search_that_goes_astray_on_all_points__does_not_win_by_its_folds():
    calls = []

    def plane(x):
        calls.append(x)
        return np.nan if len(calls) == 1 else x[0] + 2 * x[1]

    surrogate = distnet.approximate(plane, 2, Adaptive(16, allow_failures=0.1), seed=16, vectorized=False)
    assert surrogate.variance == pytest.approx(5 / 12, rel=0.01)


@pytest.mark.statistical
def test_process_that_fails_in_a_tail__does_not_replace_the_search():
    def sag(x):
        return 18.5 - 74_769 * x[:, 0] / x[:, 1] ** 3

    inputs = [stats.norm(1000, 200), stats.norm(250, 37.5)]
    points = np.random.default_rng(0).normal([1000, 250], [200, 37.5], (1 << 17, 2))
    fits = [distnet.approximate(sag, inputs, Adaptive(4096, effort=effort), seed=1) for effort in ("full", "quick")]
    full, quick = (np.linalg.norm(each(points) - sag(points)) for each in fits)
    assert full < 1.5 * quick


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "dim", "budget", "seed"),
    [
        (lambda x: 2.0 * (x[:, 0] > 0.75) + 0.1 * x[:, 1], 3, 700, 1),
        (lambda x: np.floor(4 * x[:, 0]) % 2 * (1 + np.floor(2 * x[:, 1])), 5, 256, 2),
    ],
)
def test_walsh_terms_that_part_of_a_net_cannot_tell_apart__stay_small(model, dim, budget, seed):
    surrogate = distnet.approximate(model, dim, Adaptive(budget), seed=seed)
    assert surrogate.basis == "walsh"
    assert max(surrogate.error_over_std, error_over_std(surrogate, model, dim)) < 0.01


@pytest.mark.statistical
def test_more_runs__do_not_make_a_tail_wilder():
    def model(x):
        return (x[:, 0] / x[:, 1]) ** 0.6 + x[:, 2]

    inputs = [(500, 3000), stats.truncnorm(-1.875, np.inf, 30, 8), (0, 9)]
    errors = [
        error_over_std(distnet.approximate(model, inputs, Adaptive(n), seed=2), model, inputs) for n in (128, 512)
    ]
    assert errors[1] < min(errors[0] / 3, 3e-4)


@pytest.mark.statistical
@pytest.mark.parametrize("budget", [256, 1024])
def test_polynomials_cut_off_in_a_tail__own_up_to_their_last_terms(budget):
    def model(x):
        return np.exp(x[:, 0] + 0.3 * x[:, 1]) + x[:, 2]

    inputs = [stats.norm()] * 3
    surrogate = distnet.approximate(model, inputs, Adaptive(budget, basis="polynomial", effort="quick"), seed=1)
    assert 0.4 < surrogate.error_over_std / error_over_std(surrogate, model, inputs) < 2.5


@pytest.mark.statistical
@pytest.mark.filterwarnings(POOR_FIT)  # the folds may have too few runs to bear the fit out
@pytest.mark.parametrize(("switches", "budget"), [(4, 16), (5, 16), (6, 16), (8, 32), (20, 64)])
def test_plane_in_switches__is_not_mistaken_for_one_in_their_aliases(switches, budget):
    slopes = np.arange(1.0, switches + 1)
    method = distnet.Adaptive(budget, effort="quick")
    surrogate = distnet.approximate(lambda x: x @ slopes, [[False, True]] * switches, method, seed=2)
    np.testing.assert_allclose(surrogate(np.eye(switches)), slopes, atol=1e-9)
