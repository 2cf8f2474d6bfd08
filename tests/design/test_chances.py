"""Chances of one value and of several, with a goal and without."""

import json
import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import distnet
from distnet import Adaptive, Choice, Correlated, Curve, Probability
from distnet._answers.probability.importance import Mixture
from distnet._cli.main import main
from distnet._design.batch import Belief, by_variance_reduction
from tests.notes import (
    BEYOND_THE_DATA,
    COARSE_STEPS,
    EVENT_ALWAYS_OR_NEVER_MET,
    NOISY_MODEL,
    ONLY_THE_SIDE_IS_KNOWN,
    PRECISION,
)
from tests.support import POOR_FIT

pytestmark = pytest.mark.filterwarnings(POOR_FIT)
NORMALS, TIMES, tail = [stats.norm()] * 2, np.linspace(0, 2 * np.pi, 48, endpoint=False), stats.norm.sf


def chosen(model, inputs, budget, goal, **how):
    method = Adaptive(budget, goal=goal, effort="quick", basis="polynomial")
    return distnet.approximate(model, inputs, method, seed=1, **how)


def assert_near(found, truth, share):
    assert found.low <= truth <= found.high
    assert found.value == pytest.approx(truth, rel=share)


def pair(x):
    return {"a": x[:, 0], "b": 1000 * x[:, 1]}


def wave(x):
    return x[:, [0]] * np.cos(TIMES) + x[:, [1]] * np.sin(TIMES)


def test_batch__agrees_with_conditioning_afresh():
    rng = np.random.default_rng(0)
    root, weights, taken = rng.standard_normal((12, 12)), np.append([0, 0], rng.random(10)), [0, 1]
    covariance = root @ root.T

    def left(places):
        own = covariance[np.ix_(places, places)] + 0.1 * np.eye(len(places))
        return weights @ (covariance - covariance[:, places] @ np.linalg.solve(own, covariance[places])).diagonal()

    for _ in range(4):
        taken.append(min(set(range(12)) - set(taken), key=lambda place: left([*taken, place])))
    chosen = by_variance_reduction([(Belief(covariance, 0.1), weights[2:])], 2, 4, np.ones(10))
    assert chosen == [place - 2 for place in taken[2:]]


@pytest.mark.statistical
@pytest.mark.parametrize("dim", [1, 2, 10, 300])
def test_importance_sample__finds_both_parts_of_a_rare_event(dim):
    rng = np.random.default_rng(1)

    def height(scores):
        return np.abs(scores.sum(axis=1)) / np.sqrt(dim) - 4

    scores, weights = Mixture.covering(height, dim, 1024, rng).sample(1 << 16, rng)
    assert weights @ (height(scores) > 0) == pytest.approx(2 * tail(4), rel=0.1)


@pytest.mark.statistical
def test_two_failure_regions__are_found_and_the_answer_goes_along(store):
    def model(x):
        return np.minimum(3 - x[:, 0] + 0.1 * x[:, 1] ** 2, 3.2 + x[:, 0])

    truth = tail(3.2) + integrate.quad(lambda b: stats.norm.pdf(b) * tail(3 + 0.1 * b**2), -9, 9)[0]
    surrogate = distnet.approximate(model, NORMALS, Adaptive(40, goal=Probability(below=0)), seed=1)
    assert_near(answer := surrogate.answer, truth, 0.03)
    surrogate.save(store)
    for own in (distnet.load(store), pickle.loads(pickle.dumps(surrogate))):
        for found in (own.answer, own.probability(below=0), own["y"].probability(below={"y": 0.0})):
            assert (found.value, found.low, found.high) == (answer.value, answer.low, answer.high)
    assert surrogate.probability(above=[0, 1]).value[0] == 1 - answer.value
    x = np.random.default_rng(0).standard_normal((4096, 2))
    low, high = surrogate.mean_interval
    assert low < model(x).mean() < high
    assert np.sqrt(np.mean((surrogate(x) - model(x)) ** 2)) < 2 * surrogate.error_over_std * model(x).std()


@pytest.mark.filterwarnings(BEYOND_THE_DATA, EVENT_ALWAYS_OR_NEVER_MET)
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "goal", "truth"),
    [
        (pair, Probability({"a": 3, "b": 3500}, combine="any"), 1 - (1 - tail(3)) * (1 - tail(3.5))),
        (pair, Probability({"a": 2}, {"b": -2000}, combine="all"), tail(2) ** 2),
        (pair, Probability(2500, 2600, output="b"), tail(2.5) - tail(2.6)),
        (pair, Probability(below={"a": 3.5}), 1 - tail(3.5)),
        (wave, Probability(3.5, combine="any"), None),
    ],
)
def test_goal_and_plain_question__give_the_true_chance(model, goal, truth):
    wedge = integrate.quad(lambda angle: np.exp(-((3.5 / np.cos(angle)) ** 2) / 2), 0, np.pi / 48)[0] * 48 / np.pi
    truth, surrogate = truth or wedge, chosen(model, NORMALS, 40 if model is wave else 24, goal)
    assert_near(surrogate.answer, truth, 0.03)
    fixed = chosen(model, NORMALS, 16, None)
    asked = [(own[goal.output] if goal.output else own, goal.combine or "any") for own in (surrogate, fixed)]
    same, plain = (own.probability(goal.above, goal.below, combine=combine) for own, combine in asked)
    assert same.value == surrogate.answer.value
    assert_near(plain, truth, 0.03)


@pytest.mark.filterwarnings(BEYOND_THE_DATA)
def test_chance_that_both_fail__is_not_that_of_each(store, capsys):
    def model(x):
        return {"a": 0.3 * x[:, 0] + x[:, 1], "b": 0.3 * x[:, 0] - x[:, 1]}

    surrogate = chosen(model, [(-1, 1)] * 2, 16, None, store=store)
    assert_near(surrogate.probability({"a": 0, "b": 0}, combine="all"), 0.075, 0.01)
    assert_near(surrogate.probability(0, combine="any"), 0.925, 0.001)
    assert main(["show", str(store), "--above", "0", "--combine", "all", "--format", "json"]) == 0
    [row] = (each for each in json.loads(capsys.readouterr().out)["answers"] if each["statistic"] == "probability")
    assert (row["of"], row["value"]) == ("Chance of all values above 0", pytest.approx(0.075, rel=0.01))


@pytest.mark.filterwarnings(BEYOND_THE_DATA)
def test_combined_chance__counts_the_surrogates_error():
    def model(x):
        return {"a": np.abs(x[:, 0] + x[:, 1] - 1) + x[:, 2], "b": np.sin(6 * x[:, 1] * x[:, 2])}

    values = model(np.random.default_rng(0).random((1 << 18, 3)))
    found = chosen(model, 3, 32, None).probability({"a": 1.2, "b": 0.5}, combine="all")
    assert found.low < np.mean((values["a"] > 1.2) & (values["b"] > 0.5)) < found.high
    assert found.high > 1.2 * found.value


@pytest.mark.filterwarnings(COARSE_STEPS)
@pytest.mark.statistical
def test_curve_on_its_own_axis__is_judged_by_all_its_steps():
    def model(x):
        times = np.linspace(0, 1, 2 * int(30 + 3 * x[1]) + 1)
        return Curve(times, x[0] * np.exp(-(((times - 0.5) / 0.02) ** 2)) + 0.5)

    surrogate = chosen(model, NORMALS, 28, Probability(3.5, combine="any"), vectorized=False)
    assert_near(surrogate.answer, tail(3), 0.03)
    assert surrogate.probability(3.5, combine="any").value == surrogate.answer.value


@pytest.mark.statistical
def test_words_whole_numbers_and_correlation__enter_the_chance():
    inputs = {"a": stats.norm(), "b": stats.norm(), "wood": Choice(["oak", "beech"], [9, 1]), "n": stats.randint(0, 3)}

    def model(a, b, wood, n):
        return a + b + 0.5 * len(wood) + 0.2 * n

    truth = np.mean([0.9 * tail((5.5 - 0.2 * n) / 3**0.5) + 0.1 * tail((4.5 - 0.2 * n) / 3**0.5) for n in range(3)])
    surrogate = chosen(model, Correlated(inputs, {("a", "b"): 0.5}), 32, Probability(7), vectorized=False)
    assert_near(surrogate.answer, truth, 0.03)


@pytest.mark.filterwarnings(NOISY_MODEL)
@pytest.mark.statistical
def test_noisy_model__gets_a_chance_for_a_run_and_for_its_mean():
    rng = np.random.default_rng(0)
    surrogate = chosen(lambda x: x[:, 0] + 0.3 * rng.standard_normal(len(x)), NORMALS, 64, Probability(3))
    of_the_mean = surrogate.probability(above=3, of="mean")
    for answer, truth in [(surrogate.answer, tail(3 / np.hypot(1, 0.3))), (of_the_mean, tail(3))]:
        assert answer.value == pytest.approx(truth, rel=0.4)
        assert answer.low < truth < answer.high
    assert "for a new run" in str(surrogate.answer)


@pytest.mark.filterwarnings(ONLY_THE_SIDE_IS_KNOWN)
@pytest.mark.statistical
def test_model_that_rests_on_its_limit__gives_the_chance_of_leaving_it():
    surrogate = chosen(lambda x: np.maximum(x[:, 0] + x[:, 1] - 3, 0), NORMALS, 40, Probability(above=0))
    assert_near(surrogate.answer, tail(3 / np.sqrt(2)), 0.25)
    assert "on which side" in surrogate.answer.notes[0]
    assert surrogate.probability(above=1e-9).value == surrogate.answer.value
    assert_near(surrogate.probability(above=0.5), tail(3.5 / np.sqrt(2)), 0.25)


@pytest.mark.filterwarnings(EVENT_ALWAYS_OR_NEVER_MET, PRECISION)
@pytest.mark.parametrize(("model", "most"), [(lambda x: x[:, 0], 0), (lambda x: 0 * x[:, 0], 3 / 20)])
def test_impossible_event__says_that_no_run_has_met_it(model, most):
    answer = chosen(model, 2, 20, Probability(5, precision=0.1)).answer
    assert (answer.value, answer.high) == (0, pytest.approx(most, abs=1e-3))
    assert "None of the 20 runs" in answer.notes[0]


def test_job_file__states_a_goal(write, tmp_path, capsys):
    write("def f(x):\n    return {'Load': x[:, 0] + x[:, 1], 'z': x[:, 0]}\n", "goal_model.py")
    text = 'model = "goal_model:f"\ninputs = 2\n[method]\nkind = "adaptive"\nbudget = 20\neffort = "quick"\nbatch = 4\n'
    job = write(text + '[method.goal]\nkind = "probability"\nabove = { Load = 1.8 }\n', "job.toml")
    assert main(["run", str(job)]) == 0
    assert "Chance of a value above 1.8 for Load: 0.0" in capsys.readouterr().out
    assert_near(distnet.load(tmp_path / "job.zarr").answer, 0.02, 0.02)
