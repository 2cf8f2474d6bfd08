"""The measured values from a Gaussian process on the runs, which is at its best where they match the data."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._data.scaling import standard_deviation
from ..._emulators.processes.known_runs import FAILING, KnownRuns
from ..._emulators.processes.learner import Learner
from ..._fitters.gp.likelihood import FocusedRuns
from ..._fitters.gp.process import GaussianProcess, Hyperparameters
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..._series.space import ScoreSpace
from .between_steps import Bends, bend_errors
from .inference import Inference, infer
from .measurements import Measurements
from .places import Places
from .predictor import ValuePredictor, cross_validated, over_experiments
from .screening import screened
from .unknowns import Unknowns

_HELD_RUNS, _LEARNED_RUNS, _ROUGH_RUNS, _GUIDING_RUNS = 256, 160, 64, 64
_NEAR_SHARE, _FEWEST_NEAR, _NEAR_FACTOR = 0.4, 8, 4  # runs that count as near; and always, times the least misfit
_NEAR_SQUARES = 500  # or within so many of the best run's squared residuals
_REMOTENESS = 6.0  # the power of the misfit
_BEST_SHARE, _SCALES = 0.2, np.array([0.5, 1.5])  # of the runs; and the error's limits, over its size at those
_TRUST = 0.1
_NOISE_GUESS = 0.01  # of an output's spread
_MOST_COMPONENTS, _NEGLIGIBLE = 48, 0.003  # of the noise
_ERROR_NOTE = (
    "The surrogate's error still exceeds the noise in this posterior, which may be too wide or lack a part. A larger "
    "budget on the same store, with these data as the goal, narrows it."
)


class Quantities:
    """What the data need of a run: its value at each place at which any experiment was measured, and then its bends.

    `columns` has the place of each measured value. There are so many `places`.
    """

    def __init__(self, measurements: Measurements, layout: Outputs) -> None:
        self._layout = layout.as_curve()
        self._parts: list[tuple[str, Places]] = []
        self.places = 0
        columns = []
        for series in measurements.series:
            _, firsts, places = np.unique(series.places.positions, axis=0, return_index=True, return_inverse=True)
            columns.append(places.ravel() + self.places)
            self._parts.append((series.name, series.places.take(firsts)))
            self.places += len(firsts)
        self.columns = np.concatenate(columns)

    def _on_own_axes(
        self, name: str, at: np.ndarray, values: np.ndarray, results: Sequence[Result | None]
    ) -> np.ndarray:
        """Return the ``(2, runs, places)`` values and bends. Past its ends, a run's curve keeps its last value."""
        table = np.full((2, len(values), len(at)), np.nan)
        for run in np.flatnonzero(np.isfinite(values[:, self._layout.cells[name]]).all(axis=1)).tolist():
            if result := results[run]:
                steps, curve = result.curve(name)
                table[:, run] = np.interp(at, steps, curve), Bends.between(steps, at).of(curve[None])[0]
        return table

    def __call__(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        parts = []
        for name, places in self._parts:
            if name in self._layout.curves:
                parts.append(self._on_own_axes(name, places.positions[:, 0], values, results))
            else:
                cells = values[:, self._layout.cells[name]]
                with np.errstate(invalid="ignore"):
                    parts.append(np.array([places.of(cells), places.bends.of(cells)]))
        return np.hstack(tuple(np.concatenate(parts, axis=2)))


class Reduction(NamedTuple):
    """Runs as principal components, in units of the noise."""

    training: FocusedRuns
    centre: np.ndarray
    loadings: np.ndarray  # (components, quantities)
    weights: np.ndarray  # of the components, in learning
    nearness: np.ndarray  # of the runs, from 1 down to 0
    misfits: np.ndarray  # of the runs, as a root mean square


class Matching:
    """How runs compare with the data."""

    def __init__(
        self, inputs: Inputs, measurements: Measurements, columns: np.ndarray, space: ScoreSpace, learner: Learner
    ) -> None:
        self.measurements, self.columns, self.space, self._learner = measurements, columns, space, learner
        self.unknowns, count = Unknowns(inputs, measurements, space.columns), len(measurements.settings)
        points = self.unknowns.at_units(np.full((count, inputs.dim), 0.5), np.arange(count))
        self._set = np.flatnonzero(np.isin(space.columns, measurements.set_inputs))
        self._settings = space.at_points(points)[:, self._set]

    def by_experiment(self, variables: np.ndarray) -> np.ndarray:
        own = np.repeat(variables[:, None], len(self._settings), axis=1)
        own[:, :, self._set] = self._settings
        return own.reshape(-1, variables.shape[1])

    def _units(self, quantities: np.ndarray) -> np.ndarray:
        """By value of the data: the noise, or a guess at it."""
        measurements, units = self.measurements, self.measurements.deviations.copy()
        for span in measurements.spans:
            if np.isnan(units[span][0]):
                deviations = standard_deviation(quantities[:, self.columns[span]])
                units[span] = _NOISE_GUESS * np.hypot.reduce(deviations) / np.sqrt(len(deviations)) or 1.0
        return units

    def _at_settings(self, variables: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        """By run, the data as they would be for its unknown inputs. A run tells of one setting only, if any."""
        if not len(self._set):
            return quantities[:, self.columns]
        rough = self._reduced(variables, quantities, np.ones(len(variables)))
        first = rough.training.take(np.arange(min(len(variables), _ROUGH_RUNS)))
        [hyperparameters] = self._learner.focused(first, rough.weights, quick=True)
        process = rough.training.take(np.arange(len(variables))[-_HELD_RUNS:]).process(hyperparameters)
        loadings = rough.loadings.T[self.columns]
        data_by_run = []
        for run in variables:
            components = process.mean_at_few(self.by_experiment(run[None]))[self.measurements.experiments]
            data_by_run.append(np.sum(components * loadings, axis=1))
        return np.array(data_by_run) + rough.centre[self.columns]

    def _reduced(self, variables: np.ndarray, quantities: np.ndarray, misfits: np.ndarray) -> Reduction:
        units = np.full(quantities.shape[1], np.inf)
        np.minimum.at(units, self.columns, self._units(quantities))
        excess = np.sqrt(misfits**2 - misfits.min() ** 2)  # a flawed model leaves much of the misfit to any run
        usual = np.sort(excess)[min(len(misfits) - 1, max(_FEWEST_NEAR, int(_NEAR_SHARE * len(misfits))))]
        usual = max(usual, misfits.min() * min(_NEAR_FACTOR, np.sqrt(_NEAR_SQUARES / len(self.columns))))
        remoteness = np.minimum(excess / (usual + 1e-300), 1e3) ** _REMOTENESS
        nearness = 1 / (1 + remoteness)
        centre = nearness @ quantities / nearness.sum()
        rows = (quantities - centre) / units
        shares = np.sqrt((nearness + 1e-3 / (1 + remoteness ** (2 / _REMOTENESS))) / nearness.sum())
        _, sizes, axes = np.linalg.svd(rows * shares[:, None], full_matrices=False)
        count = int(np.clip(np.sum(sizes > min(_NEGLIGIBLE, 1e-3 * sizes[0])), 1, _MOST_COMPONENTS))
        weights = np.log1p(sizes[:count] ** 2) + 1e-9
        training = FocusedRuns(variables, rows @ axes[:count].T, remoteness)
        return Reduction(training, centre, axes[:count] * units, weights / weights.sum(), nearness, misfits)

    def misfits(self, variables: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        """Return each run's distance from the data, as a root mean square in units of the noise."""
        gaps = (self._at_settings(variables, quantities) - self.measurements.values) / self._units(quantities)
        return np.asarray(np.sqrt(np.mean(gaps**2, axis=1)))

    def reduced(self, variables: np.ndarray, quantities: np.ndarray) -> Reduction:
        """Of too many runs, take the nearest and an even choice of all."""
        misfits = self.misfits(variables, quantities)
        most = _HELD_RUNS
        rows = np.arange(len(misfits))
        if len(rows) > most:
            rows = np.union1d(np.argsort(misfits, kind="stable")[: most * 3 // 4], rows[:: 4 * len(rows) // most + 1])
        return self._reduced(variables[rows], quantities[rows], misfits[rows])

    def learn(self, variables: np.ndarray, quantities: np.ndarray) -> list[Hyperparameters]:
        reduction = self.reduced(variables, quantities)
        training = reduction.training.take(np.sort(np.argsort(reduction.misfits, kind="stable")[:_LEARNED_RUNS]))
        return self._learner.focused(training, reduction.weights)


class RunsPredictor(ValuePredictor):
    """Of the ``learned`` covariances, it takes the one that best predicts the near runs when they are left out."""

    def __init__(
        self, matching: Matching, variables: np.ndarray, quantities: np.ndarray, learned: Sequence[Hyperparameters]
    ) -> None:
        reduction = matching.reduced(variables, quantities)
        self._matching, self.unknowns, measurements = matching, matching.unknowns, matching.measurements
        nearness = reduction.nearness

        def misses_of(process: GaussianProcess) -> np.ndarray:
            return np.asarray(reduction.training.values - process.leave_one_out.predictions)

        processes = map(reduction.training.process, learned)
        self.process = min(processes, key=lambda one: nearness @ np.log(misses_of(one) ** 2 + 1e-4) @ reduction.weights)
        variances = self.process.leave_one_out.variances
        loadings, experiments = reduction.loadings[:, matching.columns], measurements.experiments
        self.offset = reduction.centre[matching.columns]
        self.spreads = standard_deviation(quantities)[matching.columns]
        self.basis = np.vstack([loadings * (experiments == n) for n in range(len(measurements.settings))])
        errors = cross_validated(misses_of(self.process) / np.sqrt(variances)[:, None], nearness)
        self.errors = over_experiments(errors @ loadings, measurements.settings, experiments)
        best = np.argsort(reduction.misfits, kind="stable")[: max(4, int(_BEST_SHARE * len(nearness)))]
        near = reduction.training.variables[
            np.argsort(reduction.misfits, kind="stable")[: min(_GUIDING_RUNS, len(nearness) // 2)]
        ]
        self.centres = self.unknowns.decoupled(matching.space.coupled_at(near, self.unknowns.columns))
        self._scales = np.sqrt(np.median(variances[best])) * _SCALES

    def moments(self, coupled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features, and the error's scale as the process has it."""
        variables = self._matching.by_experiment(self._matching.space.at_coupled(coupled, self.unknowns.columns))
        parts = [self.process.moments(each) for each in np.array_split(variables, len(variables) // 512 + 1)]
        means, variances = map(np.concatenate, zip(*parts, strict=True))
        return means.reshape(len(coupled), -1), np.sqrt(variances.reshape(len(coupled), -1).mean(axis=1))

    def __call__(self, coupled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scale keeps near that among the best runs. A free one makes a false mode of any place without runs."""
        features, scales = self.moments(coupled)
        return features, np.clip(scales, *self._scales)

    def trusting(self) -> "RunsPredictor":
        """The same with a far smaller error. A large one also explains a flawed model's misfit, and never lets go."""
        other = copy.copy(self)
        other.errors = _TRUST * self.errors
        return other

    def is_unsure(self, coupled: np.ndarray, tolerance: float) -> bool:
        return bool(np.quantile(self.moments(coupled)[1], 0.95) > tolerance)


def predictor_from(runs: KnownRuns, measurements: Measurements, quantities: Quantities) -> RunsPredictor:
    """Learn the process for these data, from runs that have been reduced to these `quantities`."""
    matching = Matching(runs.inputs, measurements, quantities.columns, runs.space, runs.learner)
    values, bends = np.hsplit(runs.quantities, [quantities.places])
    name = "screened calibration" if measurements.screening else "calibration"
    learned = runs.learned(name, lambda variables, _: matching.learn(variables, values[: len(variables)]))
    predictor = RunsPredictor(matching, runs.variables, values, learned)
    if bends.any():
        misfits = matching.misfits(runs.variables, values)
        predictor.bend_errors = bend_errors(bends[:, quantities.columns], misfits, measurements.intervals)
    return predictor


def screened_predictor(
    runs: KnownRuns, measurements: Measurements, quantities: Quantities
) -> tuple[Measurements, RunsPredictor]:
    """Screen the measurements, and return them with their process.

    Stray values, limits and relative noise change which runs are near the data, and then the process is learned anew.
    """
    predictor = predictor_from(runs, measurements, quantities)
    measurements = screened(measurements, predictor)
    if measurements.relative.any() or not measurements.is_exact.all():
        predictor = predictor_from(runs, measurements, quantities)
    return measurements, predictor


def infer_from_runs(
    runs: KnownRuns, layout: Outputs, measurements: Measurements, quantities: Quantities, rng: np.random.Generator
) -> Inference:
    """Sample the posterior on that process, with notes on its error and on where runs fail."""
    measurements, predictor = screened_predictor(runs, measurements, quantities)
    inference = infer(runs.inputs, layout, measurements, predictor, rng)
    if inference.error_rules:
        inference.sampled.notes.append(_ERROR_NOTE)
    inference.note_failures(runs.failing(runs.space.at_points(inference.points)) > FAILING)
    return inference
