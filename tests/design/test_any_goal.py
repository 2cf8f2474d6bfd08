"""Every goal finishes on awkward small problems, and a failure to choose does not stop a study."""

from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Accuracy, Calibration, Choice, Minimum, Probability
from distnet._design.goals import minimum
from distnet._problem.given import as_inputs
from tests.notes import (
    ALL_COMBINATIONS,
    ANSWER_FAILED,
    CHOOSING_FAILED,
    ERROR_EXCEEDS_NOISE,
    EVENT_ALWAYS_OR_NEVER_MET,
    FAILURES_CLUSTER,
    INFEASIBLE,
    LIMIT_IN_DOUBT,
    NOISY_MODEL,
    ONLY_THE_MEAN_IS_HELD,
    OPTIMUM_AT_A_BOUND,
    OPTIMUM_IN_DOUBT,
    PRIOR_UNCHANGED,
    SEARCHED_RANGE,
    TOO_FEW_TO_TEST,
    UNKNOWN_REGION,
)
from tests.support import POOR_FIT, SCATTER, quick

pytestmark = pytest.mark.filterwarnings(POOR_FIT)
KINDS = ["discrete", "constant", "noisy", "failing", "scaled", "tight"]
GOALS = ["minimum", "robust", "probability", "calibration", "accuracy"]
BUDGET = 26
MOST_REPEATS = 3  # that tell noise from roughness, where values recur


class Problem(NamedTuple):
    model: Any
    inputs: list
    usual: dict  # the outputs at one possible point, without noise
    width: float  # of a range around those, and of a measurement's noise


def random_problem(kind, seed):
    rng = np.random.default_rng(seed)
    dim = int(rng.integers(2, 4))
    discrete = [[False, True], stats.randint(0, 3), Choice([1, 2, 9], [50, 49, 1]), stats.binom(4, 0.3)]
    continuous = [(-1, 2), stats.norm(), stats.lognorm(0.4), stats.loguniform(0.1, 3), stats.randint(0, 4)]
    laws = discrete if kind == "discrete" else continuous
    inputs = [laws[number] for number in rng.integers(len(laws), size=dim)]
    if kind != "discrete":
        inputs[0] = (-1, 2)
    scale = 10.0 ** rng.choice([-250, -160, 160, 250]) if kind == "scaled" else 1.0
    slopes = rng.normal(size=(2, dim)) * (kind != "constant")
    noise = np.random.default_rng(seed)

    def exact(x):
        return {"cost": scale * ((x - 0.5) ** 2 @ slopes[0] ** 2 + 1), "load": scale * (x @ slopes[1] + 2)}

    def model(x):
        outputs = exact(x)
        if kind == "noisy":
            return {name: values + noise.standard_t(2, len(x)) / 5 for name, values in outputs.items()}
        if kind == "failing":
            return {name: np.where(x[:, 0] > 1.3, np.nan, values) for name, values in outputs.items()}
        return outputs

    point = as_inputs(inputs).from_unit(rng.uniform(0.2, 0.7, (1, dim)))
    usual = {name: float(values[0]) for name, values in exact(point).items()}
    return Problem(model, inputs, usual, scale * (10 ** rng.uniform(-8, -2) if kind == "tight" else 0.3))


def goal_for(name, problem, seed):
    load = problem.usual["load"]
    limits = {"load": (load - problem.width, load + problem.width)}
    return {
        "minimum": Minimum("cost", subject_to=limits),
        "robust": Minimum("cost", over=["x1"], subject_to=limits, chance=0.1 if seed % 2 else None),
        "probability": Probability(*limits["load"], output="load"),
        "calibration": Calibration(problem.usual, noise=problem.width),
        "accuracy": Accuracy(),
    }[name]


def check_study(goal_name, kind, seed):
    problem = random_problem(kind, seed)
    goal = goal_for(goal_name, problem, seed)
    method = quick(BUDGET, goal=goal, batch=5, allow_failures=0.9)
    surrogate = distnet.approximate(problem.model, problem.inputs, method, seed=seed, check_model=False)

    repeats = surrogate.evaluations - len(np.unique(surrogate.runs.x, axis=0))
    assert repeats <= (MOST_REPEATS if kind in ("discrete", "scaled", "noisy") else 1)
    assert surrogate.evaluations == BUDGET or "Every combination" in " ".join(surrogate.notes)
    answer = surrogate.answer
    if goal_name == "calibration":
        assert np.isfinite(answer.samples).all()
    elif goal_name != "accuracy":
        assert answer.low <= answer.value <= answer.high
    if isinstance(goal, Minimum):
        low, high = goal.subject_to["load"]
        is_met = answer.chances["load"].value <= goal.chance if goal.chance else low <= answer.outputs["load"] <= high
        assert answer.feasible == is_met


@pytest.mark.filterwarnings(
    ALL_COMBINATIONS,
    ERROR_EXCEEDS_NOISE,
    EVENT_ALWAYS_OR_NEVER_MET,
    FAILURES_CLUSTER,
    INFEASIBLE,
    LIMIT_IN_DOUBT,
    NOISY_MODEL,
    ONLY_THE_MEAN_IS_HELD,
    OPTIMUM_AT_A_BOUND,
    PRIOR_UNCHANGED,
    SCATTER,
    SEARCHED_RANGE,
    TOO_FEW_TO_TEST,
    UNKNOWN_REGION,
)
@pytest.mark.statistical
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("goal_name", GOALS)
def test_any_goal__finishes_on_an_awkward_problem(goal_name, kind):
    check_study(goal_name, kind, seed=GOALS.index(goal_name) + len(GOALS) * KINDS.index(kind))


@pytest.mark.statistical
@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("noise", [0.02, None])
def test_calibration__does_not_depend_on_the_outputs_unit(scale, noise):
    times = np.linspace(0, 1, 12)
    data = scale * (0.6 * times + np.resize([0.02, -0.02], 12))
    goal = Calibration(data, noise=noise and scale * noise)
    study = distnet.approximate(lambda x: scale * x * times, 1, quick(20, goal=goal, batch=4), seed=1)
    for posterior in (study.answer, study.calibrate(data * (1 + 1e-9), noise=goal.noise)):
        assert posterior.mean == pytest.approx([0.6], abs=0.005)
        assert posterior.samples.std() == pytest.approx(0.02 / np.linalg.norm(times), rel=0.25)
        assert posterior.notes == ()


def bowl(x):
    return ((x - 0.3) ** 2).sum(axis=1)


@pytest.fixture
def as_users_have_it(monkeypatch):
    """Undo the fixture that makes a failure to choose raise."""
    monkeypatch.undo()


def fail(*_):
    raise np.linalg.LinAlgError("with text that no store should hold")


@pytest.mark.filterwarnings(CHOOSING_FAILED, OPTIMUM_IN_DOUBT)
def test_failure_to_choose__gives_space_filling_points_and_a_lasting_note(as_users_have_it, store, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(minimum.PlainSearch, "propose", fail)
        first = distnet.approximate(bowl, 2, quick(20, goal=Minimum(), batch=2), seed=1, store=store)
    assert len(np.unique(first.runs.x, axis=0)) == 20
    assert first.answer.value == first.runs.y.min()

    later = distnet.approximate(bowl, 2, quick(28, goal=Minimum(), batch=2), store=store)
    assert later.answer.value < 1e-6
    assert "Choosing runs for the goal failed in 2 of its steps (LinAlgError), which" in " ".join(later.notes)


@pytest.mark.filterwarnings(ANSWER_FAILED)
def test_failure_to_answer__keeps_the_runs_and_the_fit(as_users_have_it, monkeypatch):
    monkeypatch.setattr(minimum.PlainSearch, "may_gain", fail)
    surrogate = distnet.approximate(bowl, 2, quick(20, goal=Minimum()), seed=1)
    assert surrogate.answer is None
    assert "could not be worked out from these runs (LinAlgError)" in " ".join(surrogate.notes)
    assert surrogate.minimize().x == pytest.approx({"x1": 0.3, "x2": 0.3}, abs=1e-4)


@pytest.mark.filterwarnings(ALL_COMBINATIONS, OPTIMUM_AT_A_BOUND, SEARCHED_RANGE, TOO_FEW_TO_TEST)
def test_counts_without_an_upper_end__are_fitted_once_the_likely_ones_are_run():
    inputs = [stats.poisson(0.2), stats.bernoulli(0.3)]
    surrogate = distnet.approximate(lambda x: x.sum(axis=1), inputs, quick(24, goal=Minimum()), seed=1)
    assert (surrogate.answer.value, surrogate.mean) == pytest.approx((0, 0.5))
    assert "Every combination of the inputs has been run, but for very rare ones." in surrogate.notes


def test_narrow_ranges_far_from_zero__are_searched():
    surrogate = distnet.approximate(lambda x: bowl(x - 1e9), [(1e9, 1e9 + 1)] * 2, quick(24, goal=Minimum()), seed=1)
    assert surrogate.answer.value < 1e-6
