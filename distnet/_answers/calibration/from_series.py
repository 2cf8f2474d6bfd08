"""The measured values from a surrogate's series, with the errors that its validation has seen."""

import math
from collections.abc import Mapping

import numpy as np

from ..._errors import DistnetError
from ..._problem.inputs import Inputs
from ..._series.totals import rough_totals
from ..arrays import ArrayOutput
from ..fit import Fit, Output, deviation_of, deviations_of
from ..intervals import local_errors
from ..response import Response, as_bundle
from .measurements import Measured, Measurements
from .predictor import ValuePredictor, cross_validated, over_experiments, smooth_functions
from .unknowns import Unknowns

_MOST_EXAMPLES, _JUDGED, _LINEARIZED = 128, 96, 64
_LEAST_OWN, _LEAST_SPARE = 0.1, 0.01  # shares of the variance
_SLACK, _SPARE_FUNCTIONS = 1.2, 24  # by which a cell's error may exceed the factor's
_CAUTION = 1.6  # an error is no noise: part of it looks just like a change of the inputs


def _examples_factor(misses: np.ndarray) -> np.ndarray:
    misses = np.nan_to_num(misses[:_MOST_EXAMPLES])
    if len(misses) < 3:
        return misses[:0]
    sizes = np.abs(misses).max(axis=0) + 1e-300
    return np.asarray(cross_validated(misses / sizes, np.ones(len(misses))) * sizes)


def _completed(rows: np.ndarray, errors: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """A factor that has at least these deviations. What the ``rows`` lack goes by the ``spare`` ones, of variance 1.

    Scaling each cell would turn the factor away from the loadings, and the data would seem to tell them exactly.
    """
    errors, sizes = np.nan_to_num(errors, posinf=0), np.hypot.reduce(rows, axis=0, initial=0)
    ratios = errors[sizes > 0] / sizes[sizes > 0]
    factor = float(np.median(ratios)) if len(ratios) else 0.0
    with np.errstate(all="ignore"):
        lacking = errors * np.sqrt(np.fmax(1 - (_SLACK * factor * sizes / errors) ** 2, _LEAST_SPARE))
    return np.vstack([factor * rows, spare * lacking])


def _array_errors(output: ArrayOutput) -> np.ndarray:
    """Few examples miss most ways to err. So each component errs on its own too."""
    loadings, examples = np.nan_to_num(output.series.loadings), output.evidence.examples
    seen, units = _examples_factor(examples[:, 0] - examples[:, 1]), np.abs(loadings).max(axis=0, initial=0) + 1e-300
    sizes = np.linalg.lstsq((loadings / units).T, (seen / units).T)[0] if len(seen) else np.ones((len(loadings), 1))
    own = loadings * np.linalg.norm(sizes, axis=1, keepdims=True)
    share = max(_LEAST_OWN, 1 / (1 + (len(examples) / (2 * len(loadings) + 2)) ** 2))
    spare = smooth_functions(np.arange(len(units))[:, None] * 1.0, _SPARE_FUNCTIONS)
    return _completed(np.vstack([math.sqrt(1 - share) * seen, math.sqrt(share) * own]), output.evidence.errors, spare)


def _number_errors(outputs: list[Output], tested: Mapping[str, Output | ArrayOutput]) -> np.ndarray:
    """Outputs that were tested on the same runs show how their errors go together."""
    errors = np.array([each.accuracy.error_over_std * deviation_of(each) for each in outputs])
    alone, misses = np.eye(len(outputs)), [np.subtract(*tested[each.name].accuracy.pairs.T) for each in outputs]
    seen = _examples_factor(np.column_stack(misses)) if len({*map(len, misses)}) == 1 else alone[:0]
    share = _LEAST_OWN**2 if len(seen) == len(outputs) else 0.5
    return np.vstack(
        [_completed(seen, math.sqrt(1 - share) * errors, alone), math.sqrt(share) * alone * np.nan_to_num(errors)]
    )


class SeriesPredictor(ValuePredictor):
    def __init__(self, inputs: Inputs, fit: Fit, measurements: Measurements) -> None:
        self._inputs, self._measurements, self._layout = inputs, measurements, fit.layout.as_curve()
        spans = [self._layout.curves.get(each.name, ())[1:] for each in measurements.series]
        wanted = {each.name for each in measurements.series} | {end for span in spans for end in span}
        self.outputs = [each for each in fit.outputs if each.name in wanted or fit.layout.is_plain]
        self._is_linear = not any(isinstance(end, str) for span in spans for end in span)
        if lacking := [each for each in wanted if isinstance(each, str) and each not in self._layout.names]:
            raise DistnetError(f"The curve's axis needs the output {lacking[0]!r}. Calibrate the whole surrogate.")
        self._origin = {each.name: each for each in (fit.origin.fit if fit.origin else fit).outputs}
        bundles = [as_bundle(each.series) for each in self.outputs]
        self._responses = [Response(each, inputs) for each in bundles]
        totals = sum(rough_totals(each.terms, each.matrix, inputs.dim) for each in bundles)
        used = np.unique(np.concatenate([each.used for each in bundles]))
        self.unknowns = Unknowns(inputs, measurements, used[np.argsort(-np.asarray(totals)[used], kind="stable")])
        ends = np.cumsum([len(each.offset) for each in bundles]).tolist()
        self._starts = {
            own.name: end - len(each.offset) for own, each, end in zip(self.outputs, bundles, ends, strict=True)
        }
        self._width, self._scale = ends[-1], _CAUTION
        self._offset = np.concatenate([each.offset for each in bundles])
        self._loadings = np.vstack(
            [self._placed(own, each.loadings) for own, each in zip(self.outputs, bundles, strict=True)]
        )
        self._set_up()

    def _placed(self, output: Output | ArrayOutput, rows: np.ndarray) -> np.ndarray:
        """Among the cells of all the outputs."""
        start = self._starts[output.name]
        return np.pad(rows, ((0, 0), (start, self._width - start - rows.shape[1])))

    def _of_series(self, series: Measured, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Past its ends, a curve keeps its last value."""
        places, span = series.places.take(values), self._layout.curves.get(series.name)
        rows, whole = rows[:, self._starts.get(series.name, 0) :], rows
        if not (span and span.is_scaled):
            return places.of(rows)
        start, end = (whole[:, [self._starts[at]]] if isinstance(at, str) else np.array(at) for at in span[1:])
        labels = np.asarray(self._layout.arrays[series.name][0].labels, float)
        at = np.interp(
            (places.positions[:, 0] - start) / np.maximum(end - start, 1e-300), labels, np.arange(len(labels))
        )
        below = np.minimum(at.astype(int), len(labels) - 2)
        low, high = (np.take_along_axis(rows, below + n, axis=1) for n in (0, 1))
        return np.asarray(low + (at - below) * (high - low))

    def _measured(self, rows: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """From all cells to the data's values, or to the ``chosen`` ones."""
        own = self._measurements
        chosen = np.ones(len(own.experiments), bool) if chosen is None else chosen
        return np.hstack(
            [self._of_series(each, rows, chosen[span]) for each, span in zip(own.series, own.spans, strict=True)]
        )

    def _set_up(self) -> None:
        measurements, numbers = self._measurements, [each for each in self.outputs if isinstance(each, Output)]
        factors = [self._placed(each, _array_errors(each)) for each in self.outputs if isinstance(each, ArrayOutput)]
        if numbers:
            factors.append(np.zeros((len(own := _number_errors(numbers, self._origin)), self._width)))
            factors[-1][:, [self._starts[each.name] for each in numbers]] = own
        self.offset, errors, experiments = (
            self._measured(self._offset[None])[0],
            np.vstack(factors),
            measurements.experiments,
        )
        if np.isnan(self.offset).any():
            raise DistnetError("The data have values at cells that the model never fills. Put NaN there.")
        if self._is_linear:
            loadings, errors = self._measured(self._loadings), self._measured(errors)
            self.basis = np.vstack([loadings * (experiments == n) for n in range(self.unknowns.experiments)])
            self.spreads = self._measured(np.concatenate([*map(deviations_of, self.outputs)])[None])[0]
        else:  # an error in the curve's end shifts all of it, by a slope that differs from run to run
            scores = np.random.default_rng(0).standard_normal((_LINEARIZED, self.unknowns.dim))
            rows = self._offset + self._components(self.unknowns.coupled(scores)) @ self._loadings
            rows = rows[:: len(rows) // _LINEARIZED]
            moved = np.vstack([self._measured(own + errors) - self._measured(own[None]) for own in rows])
            _, sizes, axes = np.linalg.svd(moved / math.sqrt(len(rows)), full_matrices=False)
            errors, self.spreads = (sizes[:, None] * axes)[:_MOST_EXAMPLES], self._measured(rows).std(axis=0)
            self.basis = np.eye(len(self.offset))
        self.errors = over_experiments(errors, measurements.settings, experiments)

    def _components(self, coupled: np.ndarray) -> np.ndarray:
        scores = self.unknowns.by_experiment(coupled)
        return np.hstack([each.at_coupled(scores[:, each.columns]) for each in self._responses])

    def adapt(self, coupled: np.ndarray) -> bool:
        """All points get one scale. With their own, a ridge's posterior would gather where the surrogate is best."""
        coupled, rng, ratios = coupled[:: len(coupled) // _JUDGED + 1], np.random.default_rng(0), []
        points = self.unknowns.at_units(
            self.unknowns.units(coupled, rng), rng.integers(self.unknowns.experiments, size=len(coupled))
        )
        for output in self.outputs[:: len(self.outputs) // 4 + 1]:
            deviations = np.nan_to_num(deviations_of(output))
            if (error := output.accuracy.error_over_std * np.hypot.reduce(deviations) / math.sqrt(len(deviations))) > 0:
                ratios.append(np.sum(local_errors(output, self._inputs, points), axis=0) / error)
        if not ratios:
            return False
        self._scale = _CAUTION * float(np.sqrt(np.mean(np.square(ratios))))
        return True

    def __call__(self, coupled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        components, scales = self._components(coupled), np.full(len(coupled), self._scale)
        if self._is_linear:
            return components.reshape(len(coupled), -1), scales
        values, experiments = np.empty((len(coupled), len(self.offset))), self._measurements.experiments
        for n, own in enumerate(components.reshape(len(coupled), self.unknowns.experiments, -1).swapaxes(0, 1)):
            values[:, experiments == n] = self._measured(self._offset + own @ self._loadings, experiments == n)
        return values - self.offset, scales
