"""Each question, put to emulators that are formulas with a known error. No fit is involved."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytest
from scipy import stats

from distnet._answers.optimum.best_design import DesignEmulators, Figure, best_design
from distnet._answers.optimum.box import DesignBox
from distnet._answers.optimum.question import DesignQuestion
from distnet._answers.probability.chances import cell_probabilities, event_probability
from distnet._answers.probability.events import Condition, EmulatedEvent
from distnet._answers.probability.quantiles import cell_quantiles
from distnet._answers.probability.sampling import Sampler
from distnet._emulators.emulator import Doubt, ErrorBand, Interval, WiderBand
from distnet._emulators.point import PointEmulator
from distnet._problem.copula import normal_net
from distnet._problem.given import as_inputs
from distnet._problem.outputs import Outputs

TAIL = stats.norm.sf


@dataclass(frozen=True, eq=False)
class Formula:
    """An emulator of a function of standard normal inputs. The model lies within `error` of it.

    At the share `rare` of the points, it lies only within ten times that. It has no value where `fails` says so.
    """

    function: Any
    inputs: int
    error: float = 0.0
    rare: float = 0.0
    fails: Any = None
    fixed: dict = field(default_factory=dict)
    is_measured = True

    @property
    def columns(self):
        return np.setdiff1d(np.arange(self.inputs), list(self.fixed))

    @property
    def scales(self):
        return np.ones(self.median(np.ones((1, self.inputs))).shape[1])

    def _points(self, scores):
        points = np.empty((len(scores), self.inputs))
        points[:, self.columns] = scores
        points[:, list(self.fixed)] = list(self.fixed.values())
        return points

    def median(self, points):
        return self.function(points).reshape(len(points), -1)

    def predict(self, batch):
        return FormulaPrediction(self, self._points(batch.scores_of(self.columns)))

    def _interval(self, value):
        return Interval(value, value - self.error, value + self.error)

    def mean(self):
        scores = normal_net(len(self.columns), 1 << 14, np.random.default_rng(0))
        return self._interval(self.median(self._points(scores)).mean(axis=0))

    def given(self, chosen, point):
        if len(chosen) == self.inputs:
            return PointEmulator(self._interval(self.median(point[None])[0]), chosen[:0])
        return replace(self, fixed=dict(zip(chosen.tolist(), point[chosen], strict=True)))

    def sample_margin(self, probabilities):
        return 0 * probabilities


class FormulaPrediction:
    def __init__(self, formula, points):
        self._formula = formula
        self._values = formula.median(points).T
        self.is_far = np.zeros(len(points), bool)
        self.unknown = formula.fails(points).astype(float) if formula.fails else np.zeros(len(points))

    def median(self, cells):
        return self._values[cells]

    def rough(self, cells, score):
        return self._values[cells] + score * self._formula.error / 2

    def doubt(self, cells, tails):
        values = self._values[cells]
        error = self._formula.error
        wider = []
        if self._formula.rare:
            wider.append(WiderBand(self._formula.rare, ErrorBand(values - 10 * error, values + 10 * error)))
        return Doubt(values, ErrorBand(values - error, values + error), wider)


def first(points):
    return points[:, 0]


def sampler(*emulators):
    return Sampler(emulators, seed=0)


def probability(*conditions, every=False):
    event = EmulatedEvent([[condition] for condition in conditions], every)
    return np.ravel(event_probability(event, sampler(*event.emulators))[:3])


@pytest.mark.parametrize("limit", [0.5, 3, 5.5])
def test_probability__is_that_of_the_median_and_of_the_edges_of_its_band(limit):
    emulator = Formula(first, 3, error=0.1)
    expected = TAIL([limit, limit + 0.1, limit - 0.1])
    assert probability(Condition.of(emulator, above=limit)) == pytest.approx(expected, rel=0.015)
    assert 1 - probability(Condition.of(emulator, below=limit))[[0, 2, 1]] == pytest.approx(expected, rel=0.015)


def test_wider_band__counts_by_its_share_and_only_toward_the_rare_side():
    emulator = Formula(first, 2, error=0.1, rare=0.02)
    expected = [TAIL(3), TAIL(3.1), 0.98 * TAIL(2.9) + 0.02 * TAIL(2)]
    assert probability(Condition.of(emulator, above=3)) == pytest.approx(expected, rel=0.02)
    assert 1 - probability(Condition.of(emulator, below=3))[[0, 2, 1]] == pytest.approx(expected, rel=0.02)


def test_places_without_a_value__count_as_unknown():
    emulator = Formula(first, 2, fails=lambda points: points[:, 1] > 1)
    expected = [TAIL(1), TAIL(1) * (1 - TAIL(1)), TAIL(1) * (1 - TAIL(1)) + TAIL(1)]
    assert probability(Condition.of(emulator, above=1)) == pytest.approx(expected, rel=0.01)


def test_combined_event__of_two_emulators():
    conditions = [Condition.of(Formula(first, 1), above=3), Condition.of(Formula(lambda x: x[:, 1], 2), below=-3.5)]
    assert probability(*conditions)[0] == pytest.approx(TAIL(3) + TAIL(3.5), rel=0.01)
    assert probability(*conditions, every=True)[0] == pytest.approx(TAIL(3) * TAIL(3.5), rel=0.02)


@pytest.mark.statistical
@pytest.mark.parametrize("inputs", [10, 60])
def test_shell_that_no_normal_mixture_covers__has_an_interval_that_holds(inputs):
    emulator = Formula(lambda x: np.sum(x**2, axis=1), inputs)
    value, low, high = probability(Condition.of(emulator, above=stats.chi2(inputs).isf(1e-6)))
    assert low < 1e-6 < high < 1.4 * low
    assert value == pytest.approx(1e-6, rel=0.1)


def test_event_that_cannot_happen__has_no_probability():
    value, _, high = probability(Condition.of(Formula(lambda x: np.tanh(x[:, 0]), 2), above=1.5))
    assert (value, high < 1e-9) == (0, True)


@pytest.mark.parametrize("share", [1e-7, 0.01, 0.4, 0.999])
def test_quantile__is_that_of_the_median_and_of_the_edges_of_its_band(share):
    emulator = Formula(first, 3, error=0.1)
    answers, _ = cell_quantiles(emulator, sampler(emulator), share)
    assert np.ravel(answers[:3]) == pytest.approx(stats.norm.ppf(share) + np.array([0, -0.1, 0.1]), abs=0.005)


def test_upper_end_of_a_quantile__is_where_the_probability_may_be_the_wanted_one():
    emulator = Formula(first, 2, error=0.1, rare=0.05)
    answers, _ = cell_quantiles(emulator, sampler(emulator), 0.999)
    assert answers.high > stats.norm.isf(1e-3) + 0.2
    assert probability(Condition.of(emulator, above=answers.high))[2] == pytest.approx(1e-3, rel=0.03)


def test_many_cells__share_the_samples_of_their_tails():
    angles = np.linspace(0, np.pi, 200)
    emulator = Formula(lambda x: x @ [np.cos(angles), np.sin(angles)], 2)
    limits = np.linspace(1, 5, 200)
    answers, is_settled = cell_probabilities(emulator, sampler(emulator), limits, np.full(200, np.inf), 0 * limits)
    assert is_settled
    assert answers.value == pytest.approx(TAIL(limits), rel=0.1)


def best(inputs, cost, load, **question):
    """The least cost for which the load is at most 1."""
    inputs = as_inputs(inputs)
    question = {"over": None, "subject_to": {"load": (None, 1)}, "chance": None, "maximize": False} | question
    question = DesignQuestion(inputs, Outputs(["cost", "load"]), "cost", **question)

    def outputs_at(points, figures):
        return {"cost": figures[0], "load": load.median(points).mean()}

    emulators = DesignEmulators([Figure([cost]), Figure([load], origin=1)], np.ones(2), outputs_at)
    return best_design(question, DesignBox(inputs, question.chosen), emulators, np.random.default_rng(0))


def test_best_design__counts_the_errors_of_the_cost_and_of_the_constraint():
    design = best([(0, 4)], Formula(lambda x: 2 * x, 1, error=0.01), Formula(lambda x: 3 - x, 1, error=0.1))
    assert design.estimates.values["cost"] == pytest.approx(4)
    assert design.cost_errors == pytest.approx([0.21, 0.21])
    assert design.risky_outputs == ["load"]


def test_robust_design__keeps_to_the_allowed_probability():
    load = Formula(lambda x: x[:, 1] - x[:, 0], 2, error=0.05)
    design = best({"size": (0, 5), "wind": stats.norm()}, Formula(first, 2), load, over=["size"], chance=1e-4)
    assert design.estimates.values["cost"] == pytest.approx(stats.norm.isf(1e-4) - 1, abs=0.005)
    assert 0.98e-4 < design.estimates.chances["load"].value <= 1e-4
    assert design.cost_errors == pytest.approx([0.05, 0.05], abs=0.01)
