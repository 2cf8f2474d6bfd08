"""`feasible` agrees with the numbers beside it, and a search keeps to the ranges that it states."""

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Choice, Correlated, Minimum, Probability
from tests.notes import (
    ALL_COMBINATIONS,
    GUESSED_INPUTS,
    INFEASIBLE,
    LIMIT_IN_DOUBT,
    ONLY_THE_MEAN_IS_HELD,
    OPTIMUM_AT_A_BOUND,
    OPTIMUM_IN_DOUBT,
    SEARCHED_RANGE,
    TOO_FEW_TO_TEST,
)
from tests.support import POOR_FIT, quick

pytestmark = pytest.mark.filterwarnings(OPTIMUM_AT_A_BOUND, POOR_FIT)


def best_design(model, inputs, with_goal, budget=48, **question):
    if with_goal:
        return distnet.approximate(model, inputs, quick(budget, goal=Minimum(**question), batch=8), seed=2).answer
    return distnet.approximate(model, inputs, quick(budget), seed=2).minimize(**question)


def loaded(x):
    return {"cost": -x[:, 0], "load": x[:, 0] * x[:, 1]}


@pytest.mark.filterwarnings(LIMIT_IN_DOUBT, ONLY_THE_MEAN_IS_HELD, OPTIMUM_IN_DOUBT)
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("factor", "mean", "with_goal"),
    [
        (stats.pareto(2.5), 2.5 / 1.5, False),
        (stats.lognorm(1.2), np.exp(0.72), True),
        (Choice([1, 300], [0.996, 0.004]), 2.196, True),
    ],
)
def test_limit_on_a_skewed_mean__is_met_closely(factor, mean, with_goal):
    inputs = {"size": (0, 6), "factor": factor}
    optimum = best_design(loaded, inputs, with_goal, over=["size"], subject_to={"load": (None, 4)})
    assert optimum.feasible
    assert 3.99 < optimum.outputs["load"] <= 4
    assert optimum.x["size"] == pytest.approx(4 / mean, rel=0.03)


@pytest.mark.filterwarnings(LIMIT_IN_DOUBT, ONLY_THE_MEAN_IS_HELD)
@pytest.mark.statistical
def test_limit_on_a_mean_curve__is_not_one_on_each_runs_peak():
    def model(x):
        return {"cost": -x[:, 0], "wave": x[:, :1] + np.outer(x[:, 1], [-1, 0, 1])}

    for with_goal in (False, True):
        inputs = {"level": (0, 3), "tilt": stats.norm()}
        optimum = best_design(model, inputs, with_goal, 32, over=["level"], subject_to={"wave": (None, 2)})
        assert optimum.feasible
        assert 1.98 < optimum.outputs["wave"].max() <= 2


@pytest.mark.filterwarnings(INFEASIBLE)
def test_limit_far_below_the_outputs_spread__is_not_met_by_slack():
    surrogate = distnet.approximate(
        lambda x: {"cost": x[:, 0], "leak": (1 - x[:, 0]) ** 2 + 3e-9}, 1, quick(32), seed=1
    )
    assert not surrogate.minimize(subject_to={"leak": (None, 1e-9)}).feasible
    optimum = surrogate.minimize(subject_to={"leak": (None, 1e-8)})
    assert optimum.feasible
    assert optimum.outputs["leak"] <= 1e-8


@pytest.mark.parametrize("seed", range(4))
def test_whole_numbers_on_their_limit__are_not_lost_to_round_off(seed):
    def model(x):
        return {"gain": 3 * x[:, 0] + x[:, 1], "weight": 7 * x[:, 0] + 3 * x[:, 1]}

    surrogate = distnet.approximate(model, [stats.randint(0, 6)] * 2, quick(64), seed=seed)
    optimum = surrogate.minimize("gain", maximize=True, subject_to={"weight": (None, 17)})
    assert (optimum.x, optimum.feasible) == ({"x1": 2, "x2": 1}, True)
    assert optimum.outputs["weight"] <= 17


@pytest.mark.statistical
@pytest.mark.parametrize(("chance", "with_goal"), [(0.02, False), (1e-6, False), (0.02, True)])
def test_chance_on_two_sides__is_met_closely(chance, with_goal):
    def model(x):
        return {"cost": -x[:, 1], "gap": x[:, 0] + x[:, 1] * x[:, 2]}

    inputs = {"centre": (0, 5), "scatter": (0.05, 2), "z": stats.norm()}
    question = {"over": ["centre", "scatter"], "subject_to": {"gap": (1, 3)}, "chance": chance}
    optimum = best_design(model, inputs, with_goal, **question)
    gap = stats.norm(*optimum.x.values())
    assert optimum.feasible
    assert 0.95 * chance < optimum.chances["gap"].value <= chance
    assert gap.cdf(1) + gap.sf(3) == pytest.approx(chance, rel=0.05)
    assert optimum.x["scatter"] == pytest.approx(1 / stats.norm.isf(chance / 2), rel=0.01)


@pytest.mark.filterwarnings(INFEASIBLE)
@pytest.mark.statistical
def test_chance_that_can_be_met__is_met_on_every_seed():
    def model(x):
        return {"cost": (x[:, 0] - 3) ** 2 + x.prod(axis=1), "peak": x[:, 0] + 0.3 * (x[:, 1] + x[:, 2])}

    inputs = Correlated({"m": (-3, 3), "a": stats.norm(), "b": stats.norm()}, {("a", "b"): 0.5})
    surrogate = distnet.approximate(model, inputs, quick(64), seed=1)
    for seed in range(4):
        optimum = surrogate.minimize(over=["m"], subject_to={"peak": (None, 2)}, chance=1e-3, seed=seed)
        assert optimum.feasible
        assert optimum.chances["peak"].value <= 1e-3
        assert optimum.x["m"] == pytest.approx(2 - 0.3 * 3**0.5 * stats.norm.isf(1e-3), abs=0.01)
    impossible = surrogate.minimize(over=["m"], subject_to={"peak": (None, -2.5)}, chance=1e-3)
    assert (impossible.feasible, impossible.x) == (False, {"m": -3})
    assert impossible.chances["peak"].value == pytest.approx(stats.norm.sf(0.5 / 0.3 / 3**0.5), rel=0.02)


@pytest.mark.filterwarnings(ALL_COMBINATIONS)
def test_runs_that_lie_on_their_limit__do_not_count_as_leaving_it():
    goal = Minimum("cost", over=["x1"], subject_to={"stock": (3, None)}, chance=0.1)
    inputs = [stats.randint(0, 6), [False, True]]
    study = distnet.approximate(
        lambda x: {"cost": x[:, 0], "stock": x.sum(axis=1)}, inputs, quick(16, goal=goal), seed=1
    )
    assert (study.answer.x, study.answer.feasible, study.answer.chances["stock"].value) == ({"x1": 3}, True, 0)


@pytest.mark.statistical
@pytest.mark.parametrize("half_width", [1e-2, 1e-6])
def test_narrow_range__is_met_by_a_run(half_width):
    def model(x):
        return {"cost": ((x - [0.8, 0.6]) ** 2).sum(axis=1), "sum": x.sum(axis=1)}

    goal = Minimum("cost", subject_to={"sum": (1 - half_width, 1 + half_width)})
    optimum = distnet.approximate(model, 2, quick(40, goal=goal), seed=1).answer
    assert optimum.feasible
    assert optimum.value == pytest.approx((0.4 - half_width) ** 2 / 2, rel=1e-4)


@pytest.mark.filterwarnings(OPTIMUM_IN_DOUBT, SEARCHED_RANGE)
@pytest.mark.statistical
@pytest.mark.parametrize("law", [stats.lognorm(0.6, scale=5), stats.expon(), stats.poisson(30)])
def test_input_with_one_open_end__is_searched_and_run_between_its_quantiles(law):
    def model(x):
        return np.log(x[:, 0]) + (x[:, 1] - 0.5) ** 2

    inputs = {"k": law, "b": (0, 1)}
    study = distnet.approximate(model, inputs, quick(24, goal=Minimum()), seed=1)
    assert study.runs.x[:, 0].min() == study.answer.x["k"] == pytest.approx(law.ppf(0.001))
    fixed_design = distnet.approximate(model, inputs, quick(64), seed=1)
    assert fixed_design.minimize().x["k"] == pytest.approx(law.ppf(0.001))


@pytest.mark.filterwarnings(SEARCHED_RANGE)
@pytest.mark.statistical
def test_run_outside_the_searched_range__is_not_the_answer():
    far = np.array([[-5.0, 0.5]])
    method = quick(24, goal=Minimum())
    study = distnet.approximate(lambda x: x.sum(axis=1), [stats.norm(), (0, 1)], method, seed=1, existing=(far, [-4.5]))
    assert study.answer.x == pytest.approx({"x1": stats.norm.ppf(0.001), "x2": 0})


def test_long_list_of_values__is_searched_among_those():
    sizes = np.geomspace(1, 10, 24).round(1)
    inputs = {"size": Choice(sizes), "b": (0, 1)}
    for with_goal in (False, True):
        optimum = best_design(lambda x: (x[:, 0] - 4.2) ** 2 + x[:, 1], inputs, with_goal, 32)
        assert optimum.x["size"] == sizes[np.abs(sizes - 4.2).argmin()]


@pytest.mark.filterwarnings(GUESSED_INPUTS, SEARCHED_RANGE)
def test_guessed_distribution__is_searched_within_the_rows(store):
    rng = np.random.default_rng(0)
    table = {"speed": rng.normal(50, 10, 150), "b": rng.random(150)}
    distnet.fit(table, {"wear": table["speed"] + table["b"], "other": table["b"]}, seed=1, store=store)
    surrogate = distnet.load(store)
    assert "speed norm(" in " ".join(surrogate.notes)
    assert surrogate.minimize("wear").x["speed"] == table["speed"].min()
    assert surrogate["wear"].given({"b": 0.5}).minimize(maximize=True).x["speed"] == table["speed"].max()
    assert surrogate.given({"speed": (45, 55)}).minimize("wear").x["speed"] == 45


@pytest.mark.filterwarnings(ALL_COMBINATIONS)
def test_small_grid__is_run_once_and_gives_its_least():
    study = distnet.approximate(
        lambda x: ((x - 1) ** 2).sum(axis=1), [stats.randint(0, 5)] * 2, quick(40, goal=Minimum())
    )
    assert (study.evaluations, study.answer.x, study.answer.value) == (25, {"x1": 1, "x2": 1}, 0)


@pytest.mark.filterwarnings(ALL_COMBINATIONS, TOO_FEW_TO_TEST)
@pytest.mark.parametrize("effort", ["quick", "full"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_few_combinations__give_the_exact_chance_and_surrogate(dim, effort):
    def model(x):
        return np.exp(x @ [1, 0.5, 0.25][:dim])

    inputs = [Choice([0, 1], [0.9999, 0.0001]), *[[False, True]] * (dim - 1)]
    study = distnet.approximate(model, inputs, Adaptive(32, goal=Probability(above=2.5), effort=effort), seed=1)
    assert study.evaluations == 2**dim
    assert (study.answer.low, study.answer.high) == pytest.approx((1e-4, 1e-4))
    assert study(study.runs.x) == pytest.approx(study.runs.y)
