"""Goals on random models: one repeat shows the noise, and answers are for the mean or for single runs, as asked."""

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Minimum, Probability
from distnet._cli.main import main
from scripts.benchmarks.check_line import JOB, share_of_missed_weeks
from tests.notes import LIMIT_IN_DOUBT, NOISY_MODEL, ONLY_THE_MEAN_IS_HELD, OPTIMUM_IN_DOUBT
from tests.support import POOR_FIT, quick

pytestmark = [pytest.mark.statistical, pytest.mark.filterwarnings(NOISY_MODEL, POOR_FIT)]
RNG = np.random.default_rng


def repeats_in(surrogate):
    return surrogate.evaluations - len(np.unique(surrogate.runs.x, axis=0))


@pytest.mark.filterwarnings(OPTIMUM_IN_DOUBT)
@pytest.mark.parametrize(("noisy", "repeats"), [(None, 1), (False, 0)])
def test_rough_model__pays_one_repeat_and_keeps_its_best_run(noisy, repeats):
    def model(x):
        return np.sum((x - 0.4) ** 2, axis=1) + 0.01 * np.sin(9e4 * x.sum(axis=1))

    surrogate = distnet.approximate(model, 2, quick(32, goal=Minimum(), batch=4), seed=1, noisy=noisy)
    assert (repeats_in(surrogate), surrogate.noise) == (repeats, 0)
    assert surrogate.answer.low == surrogate.answer.high == surrogate.runs.y.min()


def test_model_that_is_emulated_well__pays_no_repeat():
    method = quick(32, goal=Probability(above=3), batch=4)
    assert repeats_in(distnet.approximate(lambda x: x.sum(axis=1), [stats.norm()] * 2, method, seed=1)) == 0


def test_noisy_minimum_among_whole_numbers__is_not_the_luckiest_run():
    rng = RNG(1)

    def model(x):
        return rng.normal(np.sum((x - 5) ** 2, axis=1) / 10, 0.5)

    surrogate = distnet.approximate(model, [stats.randint(1, 11)] * 2, quick(60, goal=Minimum(), batch=6), seed=1)
    optimum = surrogate.answer
    true_mean = sum((value - 5) ** 2 for value in optimum.x.values()) / 10
    assert surrogate.runs.y.min() < optimum.low < true_mean < min(optimum.high, 0.25)
    assert repeats_in(surrogate) > 3


@pytest.mark.filterwarnings(LIMIT_IN_DOUBT, ONLY_THE_MEAN_IS_HELD)
def test_noisy_constraint__is_met_by_its_mean_and_not_by_luck():
    rng = RNG(3)

    def model(x):
        return {"cost": x.sum(axis=1), "area": rng.normal(x.prod(axis=1), 0.03)}

    goal = Minimum(subject_to={"area": (0.25, None)})
    surrogate = distnet.approximate(model, 2, quick(56, goal=goal, batch=4), seed=3)
    optimum = surrogate.answer
    assert np.prod([*optimum.x.values()]) == pytest.approx(0.25, abs=0.015)
    assert optimum.low < 1 < optimum.high
    assert surrogate.noise == pytest.approx([0, 0.03], abs=0.01)


@pytest.mark.filterwarnings(LIMIT_IN_DOUBT, OPTIMUM_IN_DOUBT)
@pytest.mark.parametrize("with_goal", [True, False])
@pytest.mark.parametrize("over", [None, ["size"]])
def test_chance_constraint__is_about_single_runs(with_goal, over, store):
    rng = RNG(2)

    def model(x):
        return {"cost": x[:, 0] + x[:, 1] ** 2, "spare": rng.normal(x[:, 0], 1)}

    question = {"output": "cost", "over": over, "subject_to": {"spare": (0, 9)}, "chance": 0.05}
    method = quick(160, goal=Minimum(**question), batch=32) if with_goal else quick(256)
    distnet.approximate(model, {"size": (-1, 5), "other": (-1, 1)}, method, seed=1).save(store)
    surrogate = distnet.load(store)
    optimum = surrogate.minimize(**question)
    true_chance = stats.norm.sf(optimum.x["size"])
    assert 0.025 < true_chance < 0.08
    assert optimum.chances["spare"].low < true_chance < optimum.chances["spare"].high
    assert optimum.feasible
    if with_goal:
        assert optimum.x == surrogate.answer.x


def test_probability_goal__answers_for_a_run_unless_the_mean_is_asked_for():
    rng = RNG(0)
    method = quick(128, goal=Probability(above=2.5), batch=16)
    surrogate = distnet.approximate(lambda x: rng.normal(x[:, 0], 0.6), [stats.norm()] * 2, method, seed=1)
    of_a_run = surrogate.probability(above=2.5)
    of_the_mean = surrogate.probability(above=2.5, of="mean")
    assert repr(of_a_run) == repr(surrogate.answer)
    assert of_a_run.low < stats.norm.sf(2.5 / np.hypot(1, 0.6)) < of_a_run.high
    assert of_the_mean.low < stats.norm.sf(2.5) < of_the_mean.high < of_a_run.value
    assert surrogate.quantile(0.99).value == pytest.approx(stats.norm.isf(0.01) * np.hypot(1, 0.6), abs=0.2)


@pytest.mark.filterwarnings(LIMIT_IN_DOUBT)
def test_production_line__meets_its_chance_in_new_weeks(store):
    assert main(["run", str(JOB), "--store", str(store)]) == 0
    optimum = distnet.load(store).answer
    missed = share_of_missed_weeks(optimum.x, 400)
    assert optimum.chances["parts"].low < missed < optimum.chances["parts"].high
    assert 0.02 < missed < 0.1
