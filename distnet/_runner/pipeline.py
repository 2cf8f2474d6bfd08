"""The pipeline turns a dataset into a validated fit. Every entry point of the library goes through it.

Scalar outputs are fitted one by one. A curve or field is reduced by principal component analysis, and the score of
each component is fitted as a scalar.

A *cell* is one element of an output. The *focus* is where a goal has gathered its runs, such as near an optimum. If
there is one, each series is finally adjusted to match the runs there.

*Plain* columns are those of an array that the model returns without names or an axis. If there are many, they are first
fitted as one curve. That fit is kept unless it saves little, or the columns are clearly better fitted alone.
"""

import contextlib
import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._answers.fit import Fit, coarse_steps_note, heavy_tail_note, noise_note, scatter_note
from .._answers.stored import StoredOutputs, check_deferred
from .._data.dataset import Dataset, may_be_curve
from .._data.folds import ValidationPredictions
from .._data.parts import ListedPart
from .._data.tasks import Workspace
from .._design.goals.goal import joins_columns
from .._emulators.series.output import Output
from .._emulators.series.yes_or_no import one_answer_note, random_look_note
from .._errors import DamagedError
from .._fitters.candidate import Regression
from .._selection.classifier_errors import validated_yes_or_no
from .._selection.validation import Selected, on_held_out, validated
from .._series.deferred import DeferredSeries
from .._store.location import Location
from .methods.method import Method
from .progress import Progress

if TYPE_CHECKING:
    from .._selection.focusing import Focus

# A fit that always gives an output, or one that may decline with None.
_Fitted = TypeVar("_Fitted", Output, Output | None)

# Unless a comment derives it, each number below was chosen by trial.

# Columns that are fitted alone as a test, to decide whether many plain columns are better fitted as one curve.
_TRIAL_COLUMNS = 4
# The factor by which a column's error must fall for fitting it alone to count as better.
_CLEAR_GAIN = 1.5
# An error, in standard deviations of the column, that is too small to be worth that test.
_NEGLIGIBLE_ERROR = 1e-6
# An error, in standard deviations of the output, that more terms cannot lower.
_ROUND_OFF_ERROR = 1e-12

# The most parts of a dataset, and the most runs in all, that are read to look for a heavy tail.
_TAIL_PARTS = 8
_TAIL_RUNS = 1 << 20

# How many of the lowest values, and of the highest, are kept for a scalar and for each cell of an array.
_EXTREMES_OF_SCALAR = 32
_EXTREMES_BY_CELL = 3
# The most values that are read to find extremes or to measure scatter, which bounds the time that these take.
_MOST_VALUES_READ = 1 << 22

# The error near the runs, in standard deviations of the output, above which noise is considered as its cause.
_NOTED_SCATTER = 0.05
# The most runs at which the training residual is measured for that.
_SCATTER_RUNS = 256
# The ratio of the training residual to the validation error above which the error looks like noise.
_LIKE_NOISE = 0.7

# The most notes on regions without runs. Outputs that fail at different points each have their own.
_MOST_COVERAGE_NOTES = 6


def fit_key(dataset: Dataset, method: Method, focus: "Focus | None" = None) -> str:
    """Return a digest of everything that decides the fit, so that a fit stored under it cannot be stale."""
    layout = dataset.outputs
    sizes = [[name, layout.sizes(name)] for name in layout.names]
    shapes = [sizes, layout.columns, layout.has_loose_columns]
    causes = [dataset.digest(), dataset.seed, shapes, method.fit_identity()]
    if focus:
        causes.append(focus.digest())
    return hashlib.sha256(json.dumps(causes, sort_keys=True).encode()).hexdigest()[:16]


def _some_values(dataset: Dataset) -> np.ndarray:
    """Return a sample of a scalar output's values, with the shape ``(runs,)``, in which to look for a heavy tail."""
    most_per_part = _TAIL_RUNS // len(dataset.parts)
    samples = []
    for part in dataset.parts[:_TAIL_PARTS]:
        values = part.values(0, min(part.size, most_per_part))[:, 0]
        weights = part.weights(np.arange(len(values))) if isinstance(part, ListedPart) else None
        if weights is not None:  # runs of low weight were sought out in the tails, and would bias the sample
            values = values[weights > weights.max() / 2]
        samples.append(values)
    return np.concatenate(samples)


def _extremes(dataset: Dataset) -> np.ndarray:
    """Return each cell's lowest values and then its highest, with the shape ``(2 * count, cells)``.

    Each half starts with the most extreme value, and ends in NaN if there are too few runs.
    """
    width = dataset.outputs.width
    run_count = dataset.starts[-1]
    wanted = _EXTREMES_OF_SCALAR if width == 1 else _EXTREMES_BY_CELL
    count = min(wanted, max(1, int(run_count) // 2))
    share_read = min(1.0, _MOST_VALUES_READ / width / run_count)

    # The smallest values so far, and the smallest negated values, so that one partition serves both ends.
    ends = np.full((2, count, width), np.inf)
    for part in dataset.all_parts:
        stop = math.ceil(share_read * part.size)
        for start in range(0, stop, part.chunk):
            values = part.values(start, min(stop, start + part.chunk))
            low_cutoff, negated_high_cutoff = ends.max(axis=1)
            is_extreme = (values < low_cutoff) | (values > -negated_high_cutoff)
            values = values[is_extreme.any(axis=1)]
            signed = np.where(np.isfinite(values), np.array([values, -values]), np.inf)
            candidates = np.concatenate([ends, signed], axis=1)
            ends = np.partition(candidates, count - 1, axis=1)[:, :count]
    lowest, negated_highest = np.sort(np.where(np.isfinite(ends), ends, np.nan), axis=1)
    return np.vstack([lowest, -negated_highest])


def _scatters(output: Output, dataset: Dataset) -> bool:
    """Tell whether a fit misses its own runs nearly as much as new ones, for no known reason. Noise does that.

    A poor fit has a note of its own.
    """
    accuracy = output.accuracy
    near_runs = accuracy.error_near_runs
    if dataset.noisy is not None or output.noise or accuracy.is_poor or not near_runs > _NOTED_SCATTER:
        return False
    runs = dataset.some_good_runs(min(_SCATTER_RUNS, _MOST_VALUES_READ // dataset.outputs.width + 1))
    with np.errstate(invalid="ignore"):  # masked cells are not finite
        residuals = dataset.read(runs) - output.series.values(dataset.inputs, dataset.points(runs))
    rms_by_cell = np.hypot.reduce(residuals, axis=0) / math.sqrt(len(runs))
    training_error = output.evidence.pooled(rms_by_cell, output.deviations)
    return training_error > _LIKE_NOISE * near_runs


def _noting_cap(output: Output, fits: list[Selected]) -> Output:
    """Mark an output if the cap on terms binds for any of the fits that it is made of, and there is error to lose."""
    is_capped = any(selected.fitted.is_capped for selected in fits)
    return replace(output, is_capped=is_capped and output.accuracy.error_over_std > _ROUND_OFF_ERROR)


class Pipeline:
    """Fits and validates all outputs of a dataset with one method.

    With a `location`, each output is stored under the `key`, and one that is there already is not fitted again.
    """

    def __init__(self, method: Method, progress: Progress, location: Location | None = None, key: str = "fit") -> None:
        self._method = method
        self._progress = progress
        self._key = key
        self._store = StoredOutputs(location, key) if location else None
        self._is_one_curve = bool(method.goal and joins_columns(method.goal))

    def run(self, dataset: Dataset, focus: "Focus | None" = None) -> Fit:
        """Fit every output, and make it right at a goal's `focus`.

        The fit's counts of runs are left to the caller, which knows what the dataset lacks.
        """
        self._focus = focus
        self._scattered: list[Output] = []
        self._dataset = dataset
        self._notes: list[str] = []

        layout = dataset.outputs
        settings: dict[str, Any] = {}
        curve = self._fit_columns_as_curve() if may_be_curve(layout, dataset.parts, self._is_one_curve) else None
        if curve:
            outputs = [curve]
            layout = layout.as_curve()
        elif layout.arrays:
            outputs = self._fit_outputs_with_arrays(dataset)
        else:
            workspace = self._workspace(dataset)
            settings = self._method.prepare(dataset, workspace)
            fit = partial(self._fit_scalar, self._method, workspace)
            outputs = [self._load_or_fit(index, name, dataset, fit) for index, name in enumerate(layout.names)]
        settings = {**settings, "notes": self._all_notes(outputs)}
        return Fit(outputs, evaluations=0, failures=0, settings=settings, shapes=layout if layout.arrays else None)

    def _fit_outputs_with_arrays(self, dataset: Dataset) -> list[Output]:
        """Fit the outputs of a dataset in which at least one is a curve or field."""
        layout = dataset.outputs
        outputs = []
        for index, name in enumerate(layout.names):
            fit: Callable[[str, Dataset], Output | None]
            if name in layout.arrays:
                fit = partial(self._fit_array, label=str(index), loose=layout.has_loose_columns)
            else:
                fit = partial(self._fit_scalar_beside_arrays, label=str(index))
            output = self._load_or_fit(index, name, dataset, fit)
            assert output is not None  # only an optional array declines
            outputs.append(output)
        return outputs

    def _all_notes(self, outputs: list[Output]) -> list[str]:
        """Return the notes on the finished outputs, in the order in which the user sees them."""
        coverage_notes: list[str] = []
        for output in outputs:
            if output.coverage:
                coverage_notes += output.coverage.notes(self._dataset.inputs)
        notes = list(dict.fromkeys(coverage_notes))[:_MOST_COVERAGE_NOTES]
        notes += noise_note(outputs)
        notes += self._notes
        notes += scatter_note([output for output in self._scattered if any(output is kept for kept in outputs)])
        notes += coarse_steps_note(outputs, self._dataset.resampling)
        return notes

    def _workspace(self, dataset: Dataset, label: str = "") -> Workspace:
        return Workspace(self._progress, dataset.scratch(self._key + label))

    def _load(self, index: int) -> Output | None:
        """Return a stored output, or None if it is missing or damaged."""
        with contextlib.suppress(DamagedError):
            if self._store:
                output = self._store.read(index, self._dataset.inputs)
                check_deferred(output, self._progress)
                return output
        return None

    def _keep(self, index: int, output: Output) -> Output:
        """Move an output to the store or into memory, and return it. Its terms must not stay in the scratch space."""
        if not self._store:
            return output.held()
        self._store.write(index, output, self._progress)
        if isinstance(output.series.shared, DeferredSeries):
            return self._store.read(index, self._dataset.inputs)
        return output

    def _load_or_fit(self, index: int, name: str, whole: Dataset, fit: Callable[[str, Dataset], _Fitted]) -> _Fitted:
        """Return the stored output, or else fit and store it. None means that `fit` has declined."""
        dataset = whole.output(name)
        output = self._load(index)
        if output is None:
            fitted = fit(name, dataset)
            if fitted is None:
                return None
            cells = whole.outputs.cells[name]
            if self._focus and not fitted.series.link:  # a classifier is sharpest where its runs are densest
                from .._selection.focusing import focused  # it loads much of SciPy

                fitted = focused(fitted, dataset, self._focus.on_cells(cells))
            extremes = _extremes(whole.columns(cells))
            output = self._keep(index, replace(fitted, extremes=extremes))
        self._collect_notes(output, dataset, is_array=name in whole.outputs.arrays)
        return output

    def _collect_notes(self, output: Output, dataset: Dataset, is_array: bool) -> None:
        """Remember what the user should know about one output."""
        if output.series.link:
            self._notes += random_look_note(output)
        else:
            read_values = output.evidence.scores.copy if is_array else partial(_some_values, dataset)
            self._notes += heavy_tail_note(output, read_values)
        if output.selections and not self._method.goal:  # `Median` selects nothing, and a goal has notes of its own
            self._notes += one_answer_note(output, int(dataset.starts[-1]))
        if self._method.grows and not (self._focus or output.series.link) and _scatters(output, dataset):
            self._scattered.append(output)

    def _fit_scalar(self, method: Method, workspace: Workspace, name: str, dataset: Dataset) -> Output:
        """Fit and validate one scalar output."""
        selected = method.fit(dataset, workspace)
        self._progress.executor.check_stop()
        self._progress.advance("validate", total=1)
        validate = validated_yes_or_no if selected.is_yes_or_no else validated
        output = validate(name, selected, dataset)
        self._progress.advance("validate", done=1)
        return _noting_cap(output, [selected])

    def _derived(self, dataset: Dataset, values: np.ndarray, label: str) -> tuple[Dataset, Workspace]:
        """Return a dataset with other `values` at the same points, prepared for the method, and its workspace."""
        self._method.check_for_arrays()
        derived = dataset.with_values(values, f"{self._key}-{label}")
        workspace = self._workspace(derived, f"-{label}")
        self._method.prepare(derived, workspace)
        return derived, workspace

    def _fit_scalar_beside_arrays(self, name: str, dataset: Dataset, label: str) -> Output:
        """Copy a scalar out from among the arrays and fit the copy, since a fit reads its values often."""
        [values] = self._progress.map("decompose", [partial(dataset.read, dataset.good())])
        derived, workspace = self._derived(dataset, values, label)
        return self._fit_scalar(self._method, workspace, name, derived)

    def _fit_columns_as_curve(self) -> Output | None:
        """Fit many plain columns as one curve, or return None if they are better fitted alone."""
        stored = self._load(0)
        if stored and stored.name in self._dataset.outputs.names:  # an earlier attempt chose to fit them alone
            return None
        dataset = self._dataset.as_curve()
        curve_runs = dataset.output("y")
        # A good run with cells that are not finite shows a mask, which only a curve can have.
        is_required = self._is_one_curve or not np.isfinite(curve_runs.read(curve_runs.good()[:1])).all()
        if not (is_required or self._method.quick()):
            return None
        fit = partial(self._fit_array, label="0", loose=True, optional=not is_required)
        return self._load_or_fit(0, "y", dataset, fit)

    def _fit_array(self, name: str, dataset: Dataset, label: str, loose: bool, optional: bool = False) -> Output | None:
        """Fit a curve or field by its principal components.

        If `loose`, each cell has a scale of its own. If `optional`, the result is None where the components save
        little, or where the columns are better fitted alone.
        """
        # These load much of SciPy.
        from .._fitters.pca.directions import find_directions, scores_of
        from .._fitters.pca.strips import strips_of
        from .._fitters.pca.truncation import Wave, truncate
        from .._selection.assembly import assemble

        tasks = self._progress
        good = dataset.good()
        strips = strips_of(dataset, good)
        directions = find_directions(strips, len(good), loose, tasks)
        if optional and directions.save_little:
            return None
        if directions.total:
            scores, workspace = self._derived(dataset, scores_of(strips, directions, len(good), tasks), label)

        fits: dict[int, tuple[Selected, Dataset]] = {}

        def fit_wave(wave: Wave) -> list[tuple[str, ValidationPredictions]]:
            """Fit the next few components, and return the basis and the validation predictions of each."""
            columns = [scores.column(index) for index in wave.numbers]
            selections = self._method.fit_components(columns, workspace, wave.basis, wave.error)
            outcomes = []
            for index, column, selected in zip(wave.numbers, columns, selections, strict=True):
                validation = selected.validation or on_held_out(selected.fitted, column)
                fits[index] = selected._replace(validation=validation), column
                outcomes.append((selected.fitted.series.basis, validation))
            return outcomes

        kept = {index: fits[index] for index in truncate(directions, fit_wave)}
        array = assemble(name, dataset, strips, directions, kept, tasks)
        array = _noting_cap(array, [selected for selected, _ in kept.values()])
        return None if optional and self._loses_to_columns(array) else array

    def _is_better_alone(self, curve: Output, column: int) -> bool:
        """Tell whether a quick fit of one column errs clearly less than the curve does there."""
        error = curve.by_cell.error_over_std[column]
        quick = self._method.quick()
        if quick is None or not error > _NEGLIGIBLE_ERROR:
            return False
        dataset = self._dataset.output(self._dataset.outputs.names[column])
        if dataset.held_out is None:
            # The search's own estimate is optimistic. If even that is no better, cross-validation can be skipped.
            from .._fitters.series import sparse_series  # it loads much of SciPy

            [searched] = sparse_series(Regression(dataset, thorough=False), Workspace(), [])
            if _CLEAR_GAIN * (searched.estimate or 0) >= curve.evidence.errors[column]:
                return False
        alone = self._fit_scalar(quick, self._workspace(dataset), "", dataset)
        return bool(_CLEAR_GAIN * alone.accuracy.error_over_std < error)

    def _loses_to_columns(self, curve: Output) -> bool:
        """Tell whether at least half of a few evenly spaced columns are better fitted alone.

        That happens to unrelated columns, whose series are sparser than those of their mixtures.
        """
        positions = (np.arange(_TRIAL_COLUMNS) + 0.5) * len(curve.deviations) / _TRIAL_COLUMNS
        better_alone = sum(self._is_better_alone(curve, column) for column in positions.astype(int).tolist())
        return 2 * better_alone >= _TRIAL_COLUMNS
