"""The goal `Calibration`, which spends a study's runs where the model may match the measurements.

Each step draws candidates from tempered posteriors, in which the likelihood is raised to a power of at most 1. It then
chooses the batch that most reduces the Gaussian process's weighted variance over those candidates.

A *stage* is one such power, and its *pool* is the candidates drawn there. The likelihood counts the process's error
as further noise. A *trusting* one counts only a tenth of it, so that a large error cannot hide a better match.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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

if TYPE_CHECKING:
    from pandas import DataFrame

    from ..._problem.curve import Curve

# The sampler's effort in a step of the study, which needs only candidates.
_EFFORT = Effort(particles=256, depth=2, sweeps=3, memory=0.5)

# These constants were chosen by trial, unless a comment derives them.

# The likeliest point is not run if the process's variance there is below this share of the tolerated one.
_NEGLIGIBLE = 0.01


class _Stage(NamedTuple):
    """A tempered posterior from which candidates are drawn."""

    power: float  # of the likelihood
    weight: float  # of its candidates in the choice of a batch


# The stages of a population that starts from the prior, of one that starts near the best runs, and of one that also
# trusts the process. Low powers reach to the ends of a ridge, or to another mode.
_WIDE_STAGES = _Stage(0.001, 0.05), _Stage(0.02, 0.2)
_NEAR_STAGES = _Stage(0.25, 0.6), _Stage(1.0, 1.0)
_TRUSTING_STAGES = (_Stage(1.0, 1.0),)


@public
@dataclass(frozen=True, eq=False)
class Calibration(Goal):
    """Choose the runs that tell most about which inputs match measurements.

    Give it as the goal of `Adaptive`. `Surrogate.answer` is then the `Posterior`, with the inputs' distributions as
    the prior.

    Parameters
    ----------
    data : array, Curve, dict by output, table or file
        The measurements, shaped like a prediction, with NaN for gaps. A table has the inputs that were set, and what
        was measured. A value such as ``"<5"`` is a detection limit.
    noise : number, str, array, dict by output or covariance matrix, optional
        The measurements' standard deviation, such as ``0.5``, ``"10%"`` or ``"0.5 + 10%"``. By default it comes from a
        column such as ``conc_sd``, or is estimated for each output.
    over : str or list of str, optional
        The inputs to find. By default, all that the data do not set.
    discrepancy : bool, default False
        Whether to allow for a smooth mismatch between the model and the measured system.
    failure_value : float, optional
        A value that marks a gap in the data, such as -999.

    See Also
    --------
    Surrogate.calibrate : The same question, asked of a surrogate that already exists.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(16, goal=distnet.Calibration(1.0, noise=0.1), effort="quick")
    >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, method, seed=1)
    >>> surrogate.answer.mean.round(1)
    array([0.5])
    """

    data: "ArrayLike | Mapping[str, object] | Curve | DataFrame | os.PathLike[str] | DeferredData"
    noise: ArrayLike | Mapping[str, ArrayLike] | None = None
    _: KW_ONLY
    over: str | Sequence[str] | None = None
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
    """Candidates, the likeliest first. Each field has a row for each."""

    points: np.ndarray
    weights: np.ndarray
    tolerated: np.ndarray  # the variance of the process that would not matter there


class _PosteriorSearch(GoalSearch):
    """The search for a `Calibration`. The quantities that it models are a run's values at the measured places."""

    step_share = 7

    def __init__(self, goal: Calibration, inputs: Inputs, outputs: Outputs) -> None:
        self._inputs = inputs
        self._outputs = outputs
        self._notes: list[str] = []
        data = goal.data
        if isinstance(data, DeferredData):
            data, self._notes = data.read(inputs, outputs)
        measurements = measurements_of(
            inputs, outputs, data, goal.noise, goal.over, goal.discrepancy, goal.failure_value
        )
        noise_groups(measurements, np.ones(len(measurements.experiments)))  # refuses unusable noise before any run
        self._measurements = measurements
        self._quantities = Quantities(measurements, outputs)
        self.question = measurements.key()

    def quantities(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        return self._quantities(values, results)

    def _so_far(self, points: np.ndarray) -> AnswerSoFar:
        """Sum up samples of a posterior by its first numeric unknown input, or else by its first categorical one."""
        unknown = self._measurements.unknown_inputs.tolist()
        numeric = [j for j in unknown if j not in self._inputs.categorical]
        if not numeric:
            _, counts = np.unique(points[:, unknown[0]], return_counts=True)
            share = float(counts.max() / len(points))
            return AnswerSoFar(
                f"Chance of the likeliest {self._inputs.names[unknown[0]]}", share, share, share, half_width=0, notes=[]
            )
        median, low, high = np.quantile(points[:, numeric[0]], [0.5, 0.025, 0.975]).tolist()
        return AnswerSoFar(f"Posterior of {self._inputs.names[numeric[0]]}", median, low, high, half_width=0, notes=[])

    def _pools(
        self, measurements: Measurements, predictor: RunsPredictor, count: int, rng: np.random.Generator
    ) -> list[_Pool]:
        """Draw a pool of candidates at each stage. The last but one is from the posterior itself."""
        unknowns = predictor.unknowns
        usual = Likelihood(measurements, predictor)
        trusting = Likelihood(measurements, predictor.trusting())
        effort = _EFFORT._replace(particles=max(_EFFORT.particles, count))
        pools = []
        for likelihood, centres, stages in (
            (usual, None, _WIDE_STAGES),
            (usual, predictor.centres, _NEAR_STAGES),
            (trusting, predictor.centres, _TRUSTING_STAGES),
        ):
            population = Population(likelihood, effort, rng, centres)
            for stage in stages:
                population.temper(stage.power)
                likeliest_first = np.argsort(-likelihood(population.scores), kind="stable")
                scores = population.scores[likeliest_first[::2], : unknowns.dim]
                units = unknowns.units(unknowns.coupled(scores), rng)
                points = unknowns.at_units(units, rng.integers(unknowns.experiments, size=len(units)))
                tolerated = usual.tolerance**2 / stage.power
                pools.append(_Pool(points, np.full(len(points), stage.weight), np.full(len(points), tolerated)))
        return pools

    def propose(self, observed: Observations, count: int, rng: np.random.Generator) -> Proposal:
        """Propose the likeliest point, and those that cut the error most where it exceeds what their pool tolerates."""
        measurements, predictor = screened_predictor(observed, self._measurements, self._quantities)
        pools = self._pools(measurements, predictor, count, rng)
        so_far = self._so_far(pools[-2].points)
        pools.reverse()  # so that the first candidate is the likeliest of the trusting posterior
        points = np.concatenate([pool.points for pool in pools])
        pool_weights = np.concatenate([pool.weights for pool in pools])
        tolerated = np.concatenate([pool.tolerated for pool in pools])
        variables = observed.space.at_points(points)
        rows = np.flatnonzero(observed.unseen(points) & (observed.failing(variables) < FAILING))

        pending = observed.pending_variables
        covariance = predictor.process.covariance(np.vstack([pending, variables[rows]]))
        variances = np.maximum(covariance.diagonal()[len(pending) :], 0)
        weights = pool_weights[rows] / (variances + tolerated[rows])
        is_likeliest_unsure = len(rows) > 0 and variances[0] > _NEGLIGIBLE * tolerated[rows[0]]
        # The likeliest point is taken without a search, and then counts as pending for the rest of the batch.
        first = 1 if is_likeliest_unsure and not len(pending) else 0

        belief = Belief(covariance, predictor.process.noise_variance)
        feasibility = observed.feasibility(variables[rows[first:]])
        others = by_variance_reduction([(belief, weights[first:])], len(pending) + first, count - first, feasibility)
        return Proposal(points[np.append(rows[:first], rows[first:][others])], so_far)

    def answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar:
        """Sample the posterior. The details keep it, and the emulator for later questions."""
        measurements, predictor = screened_predictor(observed, self._measurements, self._quantities)
        sampled = infer_from_runs(observed, self._outputs, measurements, predictor, rng).sampled
        sampled.notes.extend(self._notes)
        points = np.zeros((len(sampled.samples), self._inputs.dim))
        points[:, self._measurements.unknown_inputs] = sampled.samples[:, : len(sampled.names)]
        details = {"posterior": sampled.record(), "emulator": predictor.emulator.record(observed.space)}
        return self._so_far(points)._replace(notes=sampled.notes, details=details)


def _check(goal: Calibration, inputs: Inputs) -> None:
    """Refuse settings and unknowns that do not suit the inputs. A file's columns are known only with the outputs."""
    columns = {} if isinstance(goal.data, DeferredData) else columns_of(goal.data)
    set_inputs = settings_of(inputs, columns)[0]
    inputs_to_find(inputs, goal.over, set_inputs.tolist())


joins_columns.register(Calibration, lambda _: True)
check_inputs.register(Calibration, _check)
search_for.register(Calibration, _PosteriorSearch)
