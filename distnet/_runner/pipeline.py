"""The one way from a dataset to a fit: numbers one by one, and arrays by their principal components."""

import contextlib
import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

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

_PROBES, _CLEARLY, _NEGLIGIBLE = 4, 1.5, 1e-6
_LOOKED_AT_PARTS, _LOOKED_AT_RUNS = 8, 1 << 20  # for a heavy tail
_EXTREMES, _EXTREMES_BY_CELL, _EXTREMES_AMONG = 32, 3, 1 << 22  # values
# Runs that scatter by this share of the standard deviation get a note, if so many of them miss the fit by this share
# of what new ones do.
_NOTED_SCATTER = 0.05
_SCATTER_RUNS = 256
_LIKE_NOISE = 0.7
_MOST_NOTES = 6  # on regions, which differ between outputs that fail apart


def fit_key(dataset: Dataset, method: Method, focus: "Focus | None" = None) -> str:
    """A digest of all that decides the fit, so that a stored one cannot be stale."""
    layout = dataset.outputs
    shapes = [[name, layout.sizes(name)] for name in layout.names], layout.columns, layout.has_loose_columns
    causes = [dataset.digest(), dataset.seed, shapes, method.fit_identity()]
    if focus:
        causes.append(focus.digest())
    return hashlib.sha256(json.dumps(causes, sort_keys=True).encode()).hexdigest()[:16]


def _some_values(dataset: Dataset) -> np.ndarray:
    parts, most = dataset.parts[:_LOOKED_AT_PARTS], _LOOKED_AT_RUNS // len(dataset.parts)
    found = []
    for part in parts:
        values = part.values(0, min(part.size, most))[:, 0]
        weights = part.weights(np.arange(len(values))) if isinstance(part, ListedPart) else None
        found.append(values if weights is None else values[weights > weights.max() / 2])  # far runs were sought out
    return np.concatenate(found)


def _extremes(dataset: Dataset) -> np.ndarray:
    """As `Output.extremes`, with NaN for runs that are lacking."""
    width = dataset.outputs.width
    count = min(_EXTREMES if width == 1 else _EXTREMES_BY_CELL, max(1, int(dataset.starts[-1]) // 2))
    ends, share = np.full((2, count, width), np.inf), min(1.0, _EXTREMES_AMONG / width / dataset.starts[-1])
    for part in dataset.all_parts:
        for start in range(0, stop := math.ceil(share * part.size), part.chunk):
            values = part.values(start, min(stop, start + part.chunk))
            lowest, highest = ends.max(axis=1)
            values = values[((values < lowest) | (values > -highest)).any(axis=1)]
            signed = np.where(np.isfinite(values), np.array([values, -values]), np.inf)
            ends = np.partition(np.concatenate([ends, signed], axis=1), count - 1, axis=1)[:, :count]
    ends = np.sort(np.where(np.isfinite(ends), ends, np.nan), axis=1)
    return np.vstack([ends[0], -ends[1]])


def _scatters(output: Output, dataset: Dataset) -> bool:
    """Tell whether a fit misses its own runs nearly as much as new ones, for no known reason. Noise does that.

    A poor fit has a note of its own.
    """
    accuracy = output.accuracy
    near_runs = accuracy.error_over_std * accuracy.extrapolation.near
    if dataset.noisy is not None or output.noise or accuracy.is_poor or not near_runs > _NOTED_SCATTER:
        return False
    runs = dataset.some_good_runs(min(_SCATTER_RUNS, _EXTREMES_AMONG // dataset.outputs.width + 1))
    with np.errstate(invalid="ignore"):  # under a mask
        misses = dataset.read(runs) - output.series.values(dataset.inputs, dataset.points(runs))
    at_own_runs = output.evidence.pooled(np.hypot.reduce(misses, axis=0) / math.sqrt(len(runs)), output.deviations)
    return at_own_runs > _LIKE_NOISE * near_runs


class Pipeline:
    """With a ``location``, each output is stored under the ``key``, and one that is there already is not fitted."""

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
        self._dataset, self._notes, layout = dataset, list[str](), dataset.outputs
        outputs, settings = list[Output](), {}
        if may_be_curve(layout, dataset.parts, self._is_one_curve) and (curve := self._as_curve()):
            outputs, layout = [curve], layout.as_curve()
        elif layout.arrays:
            for number, name in enumerate(layout.names):
                fit = partial(self._array, loose=layout.has_loose_columns) if name in layout.arrays else self._apart
                outputs.append(self._output(number, name, dataset, partial(fit, label=str(number))))
        else:
            settings = self._method.prepare(dataset, workspace := self._workspace(dataset))
            fit = partial(self._number, self._method, workspace)
            outputs += [self._output(n, name, dataset, fit) for n, name in enumerate(layout.names)]
        notes = [note for each in outputs if each.coverage for note in each.coverage.notes(dataset.inputs)]
        notes = [*dict.fromkeys(notes)][:_MOST_NOTES] + noise_note(outputs) + self._notes
        notes += scatter_note([output for output in self._scattered if any(output is kept for kept in outputs)])
        notes += coarse_steps_note(outputs, dataset.resampling)
        return Fit(outputs, 0, 0, {**settings, "notes": notes}, layout if layout.arrays else None)

    def _workspace(self, dataset: Dataset, label: str = "") -> Workspace:
        return Workspace(self._progress, dataset.scratch(self._key + label))

    def _stored(self, number: int) -> Output | None:
        with contextlib.suppress(DamagedError):
            if self._store:
                output = self._store.read(number, self._dataset.inputs)
                check_deferred(output, self._progress)
                return output
        return None

    def _kept(self, number: int, output: Output) -> Output:
        """Deferred terms must not stay in the scratch space."""
        if not self._store:
            return output.held()
        self._store.write(number, output, self._progress)
        if isinstance(output.series.shared, DeferredSeries):
            return self._store.read(number, self._dataset.inputs)
        return output

    def _output(self, number: int, name: str, whole: Dataset, fit: Callable[[str, Dataset], Output | None]) -> Any:
        """Return the stored output, or else fit and store it. None means that ``fit`` has declined."""
        dataset = whole.output(name)
        output = self._stored(number)
        if output is None:
            fitted = fit(name, dataset)
            if fitted is None:
                return None
            cells = whole.outputs.cells[name]
            if self._focus and not fitted.series.link:  # a classifier is sharpest where its runs are densest
                from .._selection.focusing import focused  # it loads much of SciPy

                fitted = focused(fitted, dataset, self._focus.on_cells(cells))
            extremes = _extremes(whole.columns(cells))
            output = self._kept(number, replace(fitted, extremes=extremes))
        values = output.evidence.scores.copy if name in whole.outputs.arrays else partial(_some_values, dataset)
        self._notes += random_look_note(output) if output.series.link else heavy_tail_note(output, values)
        if output.selections and not self._method.goal:  # `Median` selects nothing, and a goal has notes of its own
            self._notes += one_answer_note(output, int(dataset.starts[-1]))
        if self._method.grows and not (self._focus or output.series.link) and _scatters(output, dataset):
            self._scattered.append(output)
        return output

    def _number(self, method: Method, workspace: Workspace, name: str, dataset: Dataset) -> Output:
        selected = method.fit(dataset, workspace)
        self._progress.executor.check_stop()
        self._progress.advance("validate", total=1)
        output = (validated_yes_or_no if selected.is_yes_or_no else validated)(name, selected, dataset)
        self._progress.advance("validate", done=1)
        return output

    def _derived(self, dataset: Dataset, values: np.ndarray, label: str) -> tuple[Dataset, Workspace]:
        self._method.check_for_arrays()
        derived = dataset.with_values(values, f"{self._key}-{label}")
        self._method.prepare(derived, workspace := self._workspace(derived, f"-{label}"))
        return derived, workspace

    def _apart(self, name: str, dataset: Dataset, label: str) -> Output:
        """A number beside arrays is copied first, since a fit reads its values often."""
        [values] = self._progress.map("decompose", [partial(dataset.read, dataset.good())])
        derived, workspace = self._derived(dataset, values, label)
        return self._number(self._method, workspace, name, derived)

    def _as_curve(self) -> Output | None:
        """Many plain columns, unless they are better fitted alone."""
        stored = self._stored(0)
        if stored and stored.name in self._dataset.outputs.names:  # an earlier attempt chose to fit them alone
            return None
        dataset = self._dataset.as_curve()
        prepared = dataset.output("y")
        needed = self._is_one_curve or not np.isfinite(prepared.read(prepared.good()[:1])).all()  # as for a mask
        if not (needed or self._method.quick()):
            return None
        return self._output(0, "y", dataset, partial(self._array, label="0", loose=True, optional=not needed))  # type: ignore[no-any-return]

    def _array(self, name: str, dataset: Dataset, label: str, loose: bool, optional: bool = False) -> Output | None:
        """``loose`` cells each have a scale of their own."""
        # These load much of SciPy.
        from .._fitters.pca.directions import find_directions, scores_of
        from .._fitters.pca.strips import strips_of
        from .._fitters.pca.truncation import Wave, truncate
        from .._selection.assembly import assemble

        tasks, good, fits = self._progress, dataset.good(), dict[int, tuple[Selected, Dataset]]()
        directions = find_directions(strips := strips_of(dataset, good), len(good), loose, tasks)
        if optional and directions.save_little:
            return None
        if directions.total:
            scores, workspace = self._derived(dataset, scores_of(strips, directions, len(good), tasks), label)

        def fit(wave: Wave) -> list[tuple[str, ValidationPredictions]]:
            columns, found = [scores.column(number) for number in wave.numbers], []
            selections = self._method.fit_components(columns, workspace, wave.basis, wave.error)
            for number, column, selected in zip(wave.numbers, columns, selections, strict=True):
                validation = selected.validation or on_held_out(selected.fitted, column)
                fits[number] = selected._replace(validation=validation), column
                found.append((selected.fitted.series.basis, validation))
            return found

        kept = {number: fits[number] for number in truncate(directions, fit)}
        array = assemble(name, dataset, strips, directions, kept, tasks)
        return None if optional and self._loses_to_columns(array) else array

    def _is_better_alone(self, curve: Output, column: int) -> bool:
        """Tell whether a quick fit of one column errs clearly less than the curve does there."""
        error = curve.by_cell.error_over_std[column]
        quick = self._method.quick()
        if quick is None or not error > _NEGLIGIBLE:
            return False
        dataset = self._dataset.output(self._dataset.outputs.names[column])
        if dataset.held_out is None:  # a residual flatters, and spares the folds where even that is no better
            from .._fitters.series import sparse_series  # it loads much of SciPy

            [searched] = sparse_series(Regression(dataset, thorough=False), Workspace(), [])
            if _CLEARLY * (searched.estimate or 0) >= curve.evidence.errors[column]:
                return False
        alone = self._number(quick, self._workspace(dataset), "", dataset)
        return bool(_CLEARLY * alone.accuracy.error_over_std < error)

    def _loses_to_columns(self, curve: Output) -> bool:
        """Probe whether the columns are better fitted alone. Unrelated columns are sparser than their mixtures."""
        columns = ((np.arange(_PROBES) + 0.5) * len(curve.deviations) / _PROBES).astype(int).tolist()
        return 2 * sum(self._is_better_alone(curve, column) for column in columns) >= _PROBES
