"""Calibration with a Gaussian process that is fitted to the runs, and is most accurate where they match the data.

1. `Quantities` reduces each run to its values at the measured places.
2. `RunsAgainstData` gives each run a misfit, and reduces the values to principal components. A run with a large misfit
   gets little weight and a large noise variance, so that it cannot distort the process near the posterior.
3. `RunsPredictor` conditions a process on the components, and takes its error from leave-one-out residuals.
4. `infer_from_runs` samples the posterior with that predictor.

A *place* is a position on an output, such as a time, at which something was measured. A curve's *bend* there estimates
the error of interpolating it linearly. An *experiment* is one *setting* of the inputs that the data fix, and the other
inputs are *unknown*. For each run::

    misfit = root mean square of (value - measurement) / noise
    excess = sqrt(misfit^2 - least misfit^2)
    remoteness = (excess / the excess of the farthest near run)^6
    nearness = 1 / (1 + remoteness)

The process gives a run a noise variance in proportion to its remoteness. Nearness is its weight in all averages.
*Variables* are points in the coordinates that the process takes, and *coupled* scores are the inputs' own normal
scores, which may be correlated.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._data.scaling import standard_deviation
from ..._emulators.processes.known_runs import FAILING, KnownRuns
from ..._emulators.processes.many_inputs import are_witnesses
from ..._fitters.candidate import ProcessRecord
from ..._fitters.gp.likelihood import FocusedRuns
from ..._fitters.gp.process import GaussianProcess, Hyperparameters
from ..._fitters.gp.records import hyperparameters_of, record_of
from ..._packing import packed, unpacked
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..._series.space import ScoreSpace
from .between_steps import Bends, bend_errors
from .inference import Inference, infer
from .measurements import Measurements
from .places import Places
from .predictor import ValuePredictor, cross_validated, over_experiments
from .proposal import MOST_SHAPED
from .screening import screened
from .turned_unknowns import TurnedUnknowns
from .unknowns import Unknowns

# These constants were chosen by trial, unless a comment derives them.

# The most runs that a process is conditioned on, which bounds the cost of a prediction.
_HELD_RUNS = 256
# The most runs that its hyperparameters are learned from.
_LEARNED_RUNS = 160
# The runs from which the rough process is learned, which carries a run to the settings of the experiments.
_ROUGH_RUNS = 64
# The most runs near which the sampler is told to look for the posterior.
_GUIDING_RUNS = 64
# Among many unknowns, the slopes at so many of those tell which directions the data inform.
_SLOPE_RUNS = 4
# This share of the runs, those of least misfit, counts as near the data.
_NEAR_SHARE = 0.4
# At least so many runs count as near.
_FEWEST_NEAR = 8
# A run is also near if its excess misfit is within this factor of the least misfit.
_NEAR_FACTOR = 4
# With many measurements, that factor is at most sqrt(this / their number).
_NEAR_SQUARES = 500
# A run's noise variance grows by this power of its excess misfit, so that a far run cannot bend the process.
_REMOTENESS = 6.0
# The error's scale is clipped to these multiples of its median over the best runs.
_SCALE_LIMITS = np.array([0.5, 1.5])
# The share of the runs that count as the best for that median.
_BEST_SHARE = 0.2
# At least so many runs count as the best.
_FEWEST_BEST = 4
# The share of the error that `RunsPredictor.trusting` keeps.
_TRUST = 0.1
# Noise that is to be estimated is guessed as this share of an output's spread.
_NOISE_GUESS = 0.01
# The most principal components that are kept.
_MOST_COMPONENTS = 48
# A component is dropped if it is smaller than this, in units of the noise, and also tiny beside the first.
_NEGLIGIBLE = 0.003
# The points that are predicted together.
_BLOCK_POINTS = 512
# Kept hyperparameters serve other data until their relative error there is so many times that for the goal's data.
_TOLERATED_LOSS = 2.0
_ERROR_NOTE = (
    "The surrogate's error still exceeds the noise in this posterior, which may be too wide or lack a part. A larger "
    "budget on the same store, with these data as the goal, narrows it."
)


class Quantities:
    """What the data need of a run: its value at each place at which any experiment was measured, and then its bends.

    `places` is the number of distinct places, and `columns` has the place of each measured value.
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
            result = results[run]
            if result:
                steps, curve = result.curve(name)
                table[0, run] = np.interp(at, steps, curve)
                table[1, run] = Bends.between(steps, at).of(curve[None])[0]
        return table

    def __call__(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        """Reduce ``(runs, cells)`` values to ``(runs, 2 * places)``. `results` has the runs' own curves."""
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
    """Some runs as principal components, in units of the noise."""

    training: FocusedRuns
    centre: np.ndarray  # by place
    loadings: np.ndarray  # (components, places)
    weights: np.ndarray  # of the components, in learning
    nearness: np.ndarray  # of the runs, from 1 down to 0
    misfits: np.ndarray  # of the runs, as a root mean square
    judges: np.ndarray | slice  # the runs that tell a process's error: all, or those that picked no direction

    def best_runs(self, count: int) -> np.ndarray:
        """Return the rows of the runs that match the data best, the best first."""
        return np.argsort(self.misfits, kind="stable")[:count]

    def left_out_residuals(self, process: GaussianProcess) -> np.ndarray:
        """Return the ``(runs, components)`` residuals of a process on these runs, when each is left out."""
        return np.asarray(self.training.values - process.leave_one_out.predictions)

    def log_loss(self, process: GaussianProcess) -> float:
        """Score a process by its residuals at the near runs. Those below a hundredth of the noise count alike."""
        residuals = self.left_out_residuals(process)[self.judges]
        return float(self.nearness[self.judges] @ np.log(residuals**2 + 1e-4) @ self.weights)

    def relative_error(self, process: GaussianProcess) -> float:
        """Return the geometric mean of a process's residuals at the near runs, over the spread of those runs."""
        residuals = np.linalg.norm(self.left_out_residuals(process), axis=1) + 1e-100
        spread = np.sqrt(np.average(np.sum(self.training.values**2, axis=1), weights=self.nearness)) + 1e-100
        return float(np.exp(np.average(np.log(residuals[self.judges]), weights=self.nearness[self.judges])) / spread)


class KeptEmulator(NamedTuple):
    """What a fit keeps of a goal's emulator. The runs are kept once, beside the fit."""

    process: Hyperparameters
    rough: Hyperparameters | None  # of the process that carries runs to the experiments' settings, if there are any
    relative_error: float  # for the goal's own data

    def record(self, space: ScoreSpace) -> dict[str, Any]:
        """Return it as JSON."""

        def described(hyperparameters: Hyperparameters) -> dict[str, Any]:
            settings, parameters = record_of(hyperparameters, space.columns)
            return settings | {"parameters": packed(parameters)}

        rough = described(self.rough) if self.rough else None
        return {"process": described(self.process), "rough": rough, "relative_error": self.relative_error}

    @classmethod
    def restore(cls, record: dict[str, Any] | None, space: ScoreSpace) -> "KeptEmulator | None":
        """Invert `record`. The result is None without a record, or if it is for other variables than this space's."""
        if record is None or record["process"]["inputs"] != space.columns.tolist():
            return None

        def restored(settings: dict[str, Any]) -> Hyperparameters:
            return hyperparameters_of(ProcessRecord(settings, unpacked(settings["parameters"])), space.families, space)

        rough = restored(record["rough"]) if record["rough"] else None
        return cls(restored(record["process"]), rough, record["relative_error"])


class Experiments:
    """The measurements, in the variables of the runs' space."""

    def __init__(self, runs: KnownRuns, measurements: Measurements, quantities: Quantities) -> None:
        self.measurements = measurements
        self.columns = quantities.columns
        self.space = runs.space
        self.unknowns = Unknowns(runs.inputs, measurements, runs.space.columns)
        self.set_columns = np.flatnonzero(np.isin(runs.space.columns, measurements.set_inputs))
        count = len(measurements.settings)
        points = self.unknowns.at_units(np.full((count, runs.inputs.dim), 0.5), np.arange(count))
        self._settings = runs.space.at_points(points)[:, self.set_columns]

    def at_each_setting(self, variables: np.ndarray) -> np.ndarray:
        """Repeat each point for each experiment, with that experiment's settings."""
        repeated = np.repeat(variables[:, None], len(self._settings), axis=1)
        repeated[:, :, self.set_columns] = self._settings
        return repeated.reshape(-1, variables.shape[1])

    def noise(self, values: np.ndarray) -> np.ndarray:
        """Return each measurement's noise, or else a guess at it from the runs' ``(runs, places)`` values."""
        noise = self.measurements.deviations.copy()
        for span in self.measurements.spans:
            if np.isnan(noise[span][0]):
                spreads = standard_deviation(values[:, self.columns[span]])
                noise[span] = _NOISE_GUESS * np.hypot.reduce(spreads) / np.sqrt(len(spreads)) or 1.0
        return noise

    def _remoteness(self, misfits: np.ndarray) -> np.ndarray:
        """Return each run's noise variance up to a factor. It is 1 for the farthest run that counts as near."""
        least = misfits.min()
        excess = np.sqrt(misfits**2 - least**2)  # a flawed model leaves much of the misfit to any run
        near_runs = min(len(misfits) - 1, max(_FEWEST_NEAR, int(_NEAR_SHARE * len(misfits))))
        always_near = least * min(_NEAR_FACTOR, np.sqrt(_NEAR_SQUARES / len(self.columns)))
        reach = max(np.sort(excess)[near_runs], always_near)
        return np.asarray(np.minimum(excess / (reach + 1e-300), 1e3) ** _REMOTENESS)

    def reduced(self, variables: np.ndarray, values: np.ndarray, misfits: np.ndarray) -> Reduction:
        """Find the principal components of ``(runs, places)`` values, with most weight on the runs of least misfit."""
        units = np.full(values.shape[1], np.inf)
        np.minimum.at(units, self.columns, self.noise(values))
        remoteness = self._remoteness(misfits)
        nearness = 1 / (1 + remoteness)
        centre = nearness @ values / nearness.sum()
        departures = (values - centre) / units

        # A far run keeps a little weight, which falls with its squared misfit, so that the components span it too.
        run_weights = (nearness + 1e-3 / (1 + remoteness ** (2 / _REMOTENESS))) / nearness.sum()
        _, sizes, axes = np.linalg.svd(departures * np.sqrt(run_weights)[:, None], full_matrices=False)
        count = int(np.clip(np.sum(sizes > min(_NEGLIGIBLE, 1e-3 * sizes[0])), 1, _MOST_COMPONENTS))
        weights = np.log1p(sizes[:count] ** 2) + 1e-9
        training = FocusedRuns(variables, departures @ axes[:count].T, remoteness)
        judges = are_witnesses(variables) if self.space.has_many_inputs else slice(None)
        return Reduction(training, centre, axes[:count] * units, weights / weights.sum(), nearness, misfits, judges)


class RunsAgainstData:
    """How the first `count` good runs compare with the data.

    A run was made at one setting, and the data may come from others. A rough process then predicts what the run's
    unknown inputs would give there. Its hyperparameters are learned, unless they are given as `rough`.
    """

    def __init__(
        self, runs: KnownRuns, experiments: Experiments, count: int, rough: Hyperparameters | None = None
    ) -> None:
        self.experiments = experiments
        self.rough = rough
        self._learner = runs.learner
        self._room_for = runs.room_for
        self._variables = runs.variables[:count]
        self.values, self.bends = np.hsplit(runs.quantities[:count], 2)
        as_measured = self._at_the_settings() if len(experiments.set_columns) else self.values[:, experiments.columns]
        residuals = (as_measured - experiments.measurements.values) / experiments.noise(self.values)
        self.misfits = np.sqrt(np.mean(residuals**2, axis=1))
        rows = self._held_rows()
        self.reduction = experiments.reduced(self._variables[rows], self.values[rows], self.misfits[rows])

    def _at_the_settings(self) -> np.ndarray:
        """Predict the ``(runs, measurements)`` data as they would be for each run's unknown inputs."""
        experiments = self.experiments
        rows = np.arange(len(self._variables))
        reduction = experiments.reduced(self._variables, self.values, np.ones(len(rows)))
        if self.rough is None:
            first_runs = reduction.training.take(rows[: self._room_for(_ROUGH_RUNS)])
            [self.rough] = self._learner.focused(first_runs, reduction.weights, quick=True)
        process = reduction.training.take(rows[-self._room_for(_HELD_RUNS) :]).process(self.rough)
        loadings = reduction.loadings.T[experiments.columns]
        departures = []
        for run in self._variables:
            by_experiment = process.mean_at_few(experiments.at_each_setting(run[None]))
            departures.append(np.sum(by_experiment[experiments.measurements.experiments] * loadings, axis=1))
        return np.asarray(np.array(departures) + reduction.centre[experiments.columns])

    def _held_rows(self) -> np.ndarray:
        """Of too many runs, take the nearest for three quarters, and an even choice of all for the rest."""
        rows = np.arange(len(self.misfits))
        held_runs = self._room_for(_HELD_RUNS)
        if len(rows) <= held_runs:
            return rows
        nearest = np.argsort(self.misfits, kind="stable")[: held_runs * 3 // 4]
        return np.union1d(nearest, rows[:: 4 * len(rows) // held_runs + 1])

    def learn(self) -> list[Hyperparameters]:
        """Learn a few covariances from the runs that match the data best."""
        training = self.reduction.training.take(np.sort(self.reduction.best_runs(self._room_for(_LEARNED_RUNS))))
        return self._learner.focused(training, self.reduction.weights)


class RunsPredictor(ValuePredictor):
    """A process on the runs, with the one of the `candidates` that best predicts the near runs when they are left out.

    `emulator` is what a later predictor needs in order to do without learning.
    """

    def __init__(self, comparison: RunsAgainstData, candidates: Sequence[Hyperparameters]) -> None:
        experiments = comparison.experiments
        measurements = experiments.measurements
        reduction = comparison.reduction
        self._experiments = experiments
        self.unknowns = experiments.unknowns
        self.process = min(map(reduction.training.process, candidates), key=reduction.log_loss)
        relative_error = reduction.relative_error(self.process)
        self.emulator = KeptEmulator(self.process.hyperparameters, comparison.rough, relative_error)

        loadings = reduction.loadings[:, experiments.columns]
        self.offset = reduction.centre[experiments.columns]
        self.spreads = standard_deviation(comparison.values)[experiments.columns]
        self.basis = np.vstack([loadings * (measurements.experiments == n) for n in range(len(measurements.settings))])

        variances = self.process.leave_one_out.variances
        standardized = reduction.left_out_residuals(self.process) / np.sqrt(variances)[:, None]
        errors = cross_validated(standardized[reduction.judges], reduction.nearness[reduction.judges]) @ loadings
        self.errors = over_experiments(errors, measurements.settings, measurements.experiments)
        if comparison.bends.any():
            bends = comparison.bends[:, experiments.columns]
            self.bend_errors = bend_errors(bends, comparison.misfits, measurements.intervals)

        runs = len(reduction.misfits)
        best = reduction.best_runs(max(_FEWEST_BEST, int(_BEST_SHARE * runs)))
        self._scale_limits = np.sqrt(np.median(variances[best])) * _SCALE_LIMITS
        guiding = reduction.training.variables[reduction.best_runs(min(_GUIDING_RUNS, runs // 2))]
        coupled = experiments.space.coupled_at(guiding, self.unknowns.columns)
        self.centres = self.unknowns.decoupled(coupled)
        if self.unknowns.dim > MOST_SHAPED:  # rotate the unknowns, so that the few informed directions come first
            turned = TurnedUnknowns(self.unknowns, self._components, self.centres[:_SLOPE_RUNS])
            self.unknowns = turned
            self.centres = turned.decoupled(coupled)[:, : turned.informed]

    def _variables(self, coupled: np.ndarray) -> np.ndarray:
        """Return the process's variables at scores of the unknowns' columns, with a row for each experiment."""
        variables = self._experiments.space.at_coupled(coupled, self.unknowns.columns)
        return self._experiments.at_each_setting(variables)

    def _components(self, coupled: np.ndarray) -> np.ndarray:
        """Return only the principal components that `moments` gives, which are in units of the noise."""
        return self.process.mean(self._variables(coupled)).reshape(len(coupled), -1)

    def moments(self, coupled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the features, and the process's standard deviation, at ``(n, unknowns)`` coupled scores.

        The *features* are the principal components for each experiment in turn, as ``(n, experiments * components)``.
        """
        variables = self._variables(coupled)
        blocks = np.array_split(variables, len(variables) // _BLOCK_POINTS + 1)
        moments = [self.process.moments(block) for block in blocks]
        means = np.concatenate([mean for mean, _ in moments])
        variances = np.concatenate([variance for _, variance in moments])
        return means.reshape(len(coupled), -1), np.sqrt(variances.reshape(len(coupled), -1).mean(axis=1))

    def __call__(self, coupled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the features and the error's scale, which is clipped to stay near its value at the best runs.

        An unclipped scale would make a false mode of any region without runs, where a large error explains any data.
        """
        features, scales = self.moments(coupled)
        return features, np.clip(scales, *self._scale_limits)

    def trusting(self) -> "RunsPredictor":
        """Return a copy with a far smaller error.

        A large error can absorb a flawed model's misfit, and a search would then never look for a better match.
        """
        trusting = copy.copy(self)
        trusting.errors = _TRUST * self.errors
        return trusting

    def is_unsure(self, coupled: np.ndarray, tolerance: float) -> bool:
        """Tell whether the unclipped scale of the error exceeds `tolerance` at more than 5% of these points."""
        _, scales = self.moments(coupled)
        return bool(np.quantile(scales, 0.95) > tolerance)


def predictor_from(
    runs: KnownRuns, measurements: Measurements, quantities: Quantities, kept: KeptEmulator | None = None
) -> RunsPredictor:
    """Make the process for these data, from runs that have been reduced to these `quantities`.

    It takes the `kept` hyperparameters if they predict the runs near these data about as well as those near the
    goal's. So nearby data get a nearby posterior, and data that depend on other inputs get a process of their own.
    """
    experiments = Experiments(runs, measurements, quantities)
    count = len(runs.variables)
    if kept:
        predictor = RunsPredictor(RunsAgainstData(runs, experiments, count, kept.rough), [kept.process])
        if predictor.emulator.relative_error <= _TOLERATED_LOSS * kept.relative_error:
            return predictor
    name = "screened calibration" if measurements.screening else "calibration"
    candidates = runs.learned(name, lambda first, _: RunsAgainstData(runs, experiments, len(first)).learn())
    return RunsPredictor(RunsAgainstData(runs, experiments, count), candidates)


def screened_predictor(
    runs: KnownRuns, measurements: Measurements, quantities: Quantities, kept: KeptEmulator | None = None
) -> tuple[Measurements, RunsPredictor]:
    """Screen the measurements, and return them with their process.

    Stray values, limits and relative noise change which runs are near the data, and then the process is learned anew.
    """
    predictor = predictor_from(runs, measurements, quantities, kept)
    measurements = screened(measurements, predictor)
    if measurements.relative.any() or not measurements.is_exact.all():
        predictor = predictor_from(runs, measurements, quantities, kept)
    return measurements, predictor


def infer_from_runs(
    runs: KnownRuns, layout: Outputs, measurements: Measurements, predictor: RunsPredictor, rng: np.random.Generator
) -> Inference:
    """Sample the posterior on a process, with notes on its error and on where runs fail."""
    inference = infer(runs.inputs, layout, measurements, predictor, rng)
    if inference.error_rules:
        inference.sampled.notes.append(_ERROR_NOTE)
    inference.note_failures(runs.failing(runs.space.at_points(inference.points)) > FAILING)
    return inference
