"""The goal of a posterior: runs go where the model may match the measurements."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._answers.calibration.from_runs import Quantities, RunsPredictor, infer_from_runs, screened_predictor
from ..._answers.calibration.given_data import DeferredData, check_noise, columns_of, gap_marker, require_values
from ..._answers.calibration.likelihood import Likelihood, noise_groups
from ..._answers.calibration.measurements import Measurements, inputs_to_find, measurements_of, settings_of
from ..._answers.calibration.sampler import Effort, Population
from ..._answers.goal_answer import AnswerSoFar
from ..._emulators.processes.known_runs import FAILING
from ..._errors import flag
from ..._moved import public
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..batch import Belief, by_variance_reduction
from ..observations import Observations
from .goal import Goal, GoalSearch, Proposal, check_inputs, joins_columns, search_for

_EFFORT = Effort(256, 2, 3, 0.5)
# Each has the power of the likelihood, and its worth.
_WIDE_POOLS, _NEAR_POOLS = ((0.001, 0.05), (0.02, 0.2)), ((0.25, 0.6), (1.0, 1.0))
_BOLD_POOLS = ((1.0, 1.0),)
_NEGLIGIBLE = 0.01  # of the tolerated variance; the likeliest point is not run for less


@public
@dataclass(frozen=True, eq=False)
class Calibration(Goal):
    """Choose the runs that tell most of which inputs match measurements. `Surrogate.answer` is their `Posterior`.

    The arguments are those of `Surrogate.calibrate`.
    """

    data: Any
    noise: Any = None
    _: KW_ONLY
    over: Any = None
    discrepancy: bool = False
    failure_value: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.data, str | os.PathLike):
            object.__setattr__(self, "data", Path(self.data).expanduser().absolute())
        elif not isinstance(self.data, DeferredData):
            require_values(self.data)
        check_noise(self.noise)
        gap_marker(self.failure_value)
        flag("discrepancy", self.discrepancy)


class _Pool(NamedTuple):
    """By point, the likeliest first."""

    points: np.ndarray
    worth: np.ndarray
    tolerated: np.ndarray  # a variance of the process


class _PosteriorSearch(GoalSearch):
    step_share = 7

    def __init__(self, goal: Calibration, inputs: Inputs, outputs: Outputs) -> None:
        self._inputs, self._outputs = inputs, outputs
        data, self._notes = goal.data.read(inputs, outputs) if isinstance(goal.data, DeferredData) else (goal.data, [])
        self._measurements = own = measurements_of(
            inputs, outputs, data, goal.noise, goal.over, goal.discrepancy, goal.failure_value
        )
        noise_groups(own, np.ones(len(own.experiments)))
        self._quantities, self.question = Quantities(own, outputs), own.key()

    def quantities(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        return self._quantities(values, results)

    def _so_far(self, points: np.ndarray) -> AnswerSoFar:
        """Of the first input that is a number."""
        found = self._measurements.found.tolist()
        j = next((j for j in found if j not in self._inputs.worded), found[0])
        if j in self._inputs.worded:
            share = float(np.unique(points[:, j], return_counts=True)[1].max() / len(points))
            return AnswerSoFar(f"Chance of the likeliest {self._inputs.names[j]}", share, share, share, 0, [])
        value, low, high = np.quantile(points[:, j], [0.5, 0.025, 0.975]).tolist()
        return AnswerSoFar(f"Posterior of {self._inputs.names[j]}", value, low, high, 0, [])

    def _pools(
        self, measurements: Measurements, predictor: RunsPredictor, count: int, rng: np.random.Generator
    ) -> list[_Pool]:
        """Tempered posteriors reach to the ends of a ridge or to another mode. The last trusts the process."""
        unknowns, usual, pools = predictor.unknowns, Likelihood(measurements, predictor), []
        trusting, near = Likelihood(measurements, predictor.trusting()), predictor.centres
        for likelihood, centres, stages in (
            (usual, None, _WIDE_POOLS),
            (usual, near, _NEAR_POOLS),
            (trusting, near, _BOLD_POOLS),
        ):
            population = Population(likelihood, _EFFORT._replace(particles=max(_EFFORT.particles, count)), rng, centres)
            for power, worth in stages:
                population.temper(power)
                scores = population.scores[np.argsort(-likelihood(population.scores), kind="stable")][::2]
                units = unknowns.units(unknowns.coupled(scores[:, : unknowns.dim]), rng)
                points = unknowns.at_units(units, rng.integers(unknowns.experiments, size=len(units)))
                pools.append(_Pool(points, *np.outer([worth, usual.tolerance**2 / power], np.ones(len(points)))))
        return pools

    def propose(self, observed: Observations, count: int, rng: np.random.Generator) -> Proposal:
        """The likeliest point, and those that cut the error most where it exceeds what its pool tolerates."""
        measurements, predictor = screened_predictor(observed, self._measurements, self._quantities)
        pools = self._pools(measurements, predictor, count, rng)
        points, worth, tolerated = map(np.concatenate, zip(*pools[::-1], strict=True))
        variables, out, so_far = observed.space.at_points(points), observed.out, self._so_far(pools[-2].points)
        rows = np.flatnonzero(observed.unseen(points) & (observed.failing(variables) < FAILING))
        covariance = predictor.process.covariance(np.vstack([out, variables[rows]]))
        variances = np.maximum(covariance.diagonal()[len(out) :], 0)
        weights = worth[rows] / (variances + tolerated[rows])
        first = int(len(rows) > 0 and variances[0] > _NEGLIGIBLE * tolerated[rows[0]] and not len(out))
        belief = Belief(covariance, predictor.process.noise_variance)
        feasibility = observed.feasibility(variables[rows[first:]])
        others = by_variance_reduction([(belief, weights[first:])], len(out) + first, count - first, feasibility)
        return Proposal(points[np.append(rows[:first], rows[first:][others])], so_far)

    def answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar:
        sampled = infer_from_runs(observed, self._outputs, self._measurements, self._quantities, rng).sampled
        sampled.notes.extend(self._notes)
        points = np.zeros((len(sampled.samples), self._inputs.dim))
        points[:, self._measurements.found] = sampled.samples[:, : len(sampled.names)]
        return self._so_far(points)._replace(notes=sampled.notes, details={"posterior": sampled.record()})


def _check(goal: Calibration, inputs: Inputs) -> None:
    columns = {} if isinstance(goal.data, DeferredData) else columns_of(goal.data)
    inputs_to_find(inputs, goal.over, settings_of(inputs, columns)[0].tolist())


joins_columns.register(Calibration, lambda _: True)
check_inputs.register(Calibration, _check)
search_for.register(Calibration, _PosteriorSearch)
