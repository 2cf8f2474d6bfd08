"""Goals that work through leading inputs and directions, and the samplers and searches that they need."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

import distnet
from distnet import Adaptive, Calibration, Minimum, Probability
from distnet._answers.optimum.box import DesignBox
from distnet._answers.optimum.descent import descend
from distnet._answers.probability.importance import Mixture
from distnet._data.tasks import Workspace
from distnet._emulators.processes.many_inputs import Structure, are_witnesses, inputs_behind, ridge_covariance
from distnet._fitters.directions.growth import empty_model, with_further_direction
from distnet._fitters.directions.searches import Sample
from distnet._fitters.gp.likelihood import loss_of
from distnet._fitters.gp.ridge import RidgeCovariance
from distnet._fitters.gp.tangent import RidgeTangent
from distnet._problem.given import as_inputs
from distnet._series.space import ScoreSpace
from tests import notes
from tests.support import POOR_FIT

pytestmark = [
    pytest.mark.statistical,
    pytest.mark.filterwarnings(
        POOR_FIT,
        notes.EVENT_ALWAYS_OR_NEVER_MET,
        notes.INPUTS_UNRESOLVED,
        notes.OPTIMUM_AT_A_BOUND,
        notes.PRIOR_UNCHANGED,
        notes.SUM_BEYOND_THE_RUNS,
    ),
]

NORMAL = stats.norm()
# The probability that `shell` exceeds 0 with 100 inputs, by a one-dimensional integral.
SHELL_PROBABILITY = 3.77e-4


def shell(x):
    return x[:, 0] + 4.5 - 0.1 * np.sum(x[:, 1:] ** 2, axis=1)


def even_sum(x):
    return x.sum(axis=1) / np.sqrt(x.shape[1])


def study(model, inputs, goal, budget):
    method = Adaptive(budget, goal=goal, effort="quick", basis="polynomial", batch=budget // 4)
    return distnet.approximate(model, inputs, method, seed=1)


def space_of(inputs):
    inputs = as_inputs(inputs)
    return ScoreSpace(inputs, np.empty((0, inputs.dim)))


@pytest.fixture(scope="module")
def loads():
    """The space of 30 lognormal loads, some runs, and the structure of a function of their weighted sum."""
    space = space_of([stats.lognorm(0.4)] * 30)
    rng = np.random.default_rng(0)
    variables = rng.standard_normal((100, 30))
    values = space.points_at(variables) @ rng.uniform(0.5, 1.5, 30)
    return space, variables, values, Structure.learn(space, variables, values)


def test_ridge_tangent__gives_the_values_and_sums_of_its_fit(loads):
    space, variables, values, _ = loads
    sample = Sample(space.wide, space.points_at(variables), (values - values.mean()) / values.std())
    model = with_further_direction(empty_model(sample), Workspace())
    linearised = RidgeTangent.of(model, space).at(variables)
    np.testing.assert_allclose(linearised.values, model.predicted, atol=1e-5)
    np.testing.assert_allclose(linearised.sums, model.sums.T, atol=1e-5)


def test_ridge_covariance__has_the_gradient_of_its_loss(loads):
    space, variables, values, structure = loads
    covariance = ridge_covariance(space, variables, [structure])
    arguments = covariance, covariance.features(variables), np.sin(values)
    parameters = np.append(covariance.start(), -3.0)
    numerical = optimize.approx_fprime(parameters, lambda moved: loss_of(moved, *arguments)[0], 1e-6)
    np.testing.assert_allclose(loss_of(parameters, *arguments)[1], numerical, atol=1e-3, rtol=1e-3)


def test_ridge_covariance__is_the_same_after_json(loads):
    space, variables, _, structure = loads
    covariance = ridge_covariance(space, variables, [structure])
    restored = RidgeCovariance.restore(json.loads(json.dumps(covariance.describe())), space.families, space)
    features = restored.features(variables)
    np.testing.assert_allclose(features, covariance.features(variables), atol=1e-12)
    matrix = restored.between(restored.start(), features, features)
    np.testing.assert_allclose(restored.diagonal(restored.start(), features), matrix.diagonal(), rtol=1e-6)


def test_witnesses__have_no_say_in_the_structure(loads):
    space, variables, values, structure = loads
    other = Structure.learn(space, variables, np.where(are_witnesses(variables), 0.0, values))
    assert other.leading == structure.leading
    assert other.ridge.describe() == structure.ridge.describe()


def test_leading_inputs__include_one_that_acts_only_in_a_product():
    variables = np.random.default_rng(0).standard_normal((120, 300))
    values = variables[:, 211] * (2 + variables[:, 40])
    assert {40, 211} <= set(Structure.learn(space_of([NORMAL] * 300), variables, values).leading)


def test_inputs_behind__finds_the_one_that_makes_runs_fail():
    variables = np.random.default_rng(0).standard_normal((100, 300))
    assert inputs_behind(variables, variables[:, 7] > 1.2) == [7]


def test_importance_sample__covers_a_shell():
    rng = np.random.default_rng(0)
    scores, weights = Mixture.covering(shell, 100, 512, rng, is_dense=True).sample(4096, rng)
    assert weights @ (shell(scores) > 0) == pytest.approx(SHELL_PROBABILITY, rel=0.1)


def test_descent__meets_a_constraint_on_many_inputs():
    box = DesignBox(as_inputs(200), np.arange(200), is_dense=True)
    weights = np.linspace(0.5, 1.5, 200)

    def figures(unit):
        return np.column_stack([np.sum(unit**2, axis=1), 50 - unit @ weights])

    [(cost, margin)] = figures(descend(figures, box, np.full(200, 0.9), None, 40)[None])
    assert margin <= 0
    assert cost == pytest.approx(50**2 / (weights @ weights), rel=1e-2)


def test_probability__on_a_shell_in_100_inputs_also_after_loading(tmp_path):
    surrogate = study(shell, [NORMAL] * 100, Probability(above=0), 100)
    answer = surrogate.answer
    assert answer.value == pytest.approx(SHELL_PROBABILITY, rel=0.25)
    assert answer.low < SHELL_PROBABILITY < answer.high
    surrogate.save(tmp_path / "shell.zarr")
    assert distnet.load(tmp_path / "shell.zarr").probability(above=0).value == pytest.approx(answer.value, rel=1e-3)


def test_probability__has_a_wide_interval_where_the_runs_cannot_tell():
    weights = np.random.default_rng(0).standard_normal(110)
    answer = study(lambda x: x @ weights / np.linalg.norm(weights), [NORMAL] * 110, Probability(above=3), 32).answer
    assert answer.low < NORMAL.sf(3) / 10
    assert answer.high > NORMAL.sf(3) * 10
    assert any("have not resolved" in note for note in answer.notes)


def test_minimum__finds_two_inputs_among_many():
    answer = study(lambda x: np.exp(x[:, 5]) - 2 * x[:, 5] + (x[:, 90] - 0.2) ** 2, 110, Minimum(), 96).answer
    assert answer.value == pytest.approx(2 - 2 * np.log(2), abs=1e-3)


def test_calibration__confines_a_sum_and_leaves_the_rest():
    samples = study(even_sum, [NORMAL] * 60, Calibration(1.0, noise=0.05), 48).answer.samples
    assert even_sum(samples).mean() == pytest.approx(1.0, abs=0.02)
    assert even_sum(samples).std() == pytest.approx(0.05, rel=0.25)
    assert samples.std(axis=0).mean() == pytest.approx(1.0, abs=0.05)


def test_minimize__has_no_range_where_a_direction_lies_beyond_the_runs():
    surrogate = distnet.approximate(lambda x: np.exp(even_sum(x)), [(-1, 1)] * 40, Adaptive(128), seed=1)
    assert surrogate.basis == "directions"
    optimum = surrogate.minimize(maximize=True)
    assert optimum.low < np.exp(np.sqrt(40)) < optimum.high
    assert any("far beyond all runs" in note for note in optimum.notes)


@pytest.mark.parametrize("goal", [Probability(above=1), Minimum(), Calibration(1.0, noise=0.1)])
def test_goal__takes_1000_inputs_and_refuses_more(goal):
    distnet.plan(1000, Adaptive(64, goal=goal))
    with pytest.raises(distnet.DistnetError, match="may have 1,000 inputs"):
        distnet.plan(1001, Adaptive(64, goal=goal))
