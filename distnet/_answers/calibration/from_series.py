"""The measured values from a surrogate's series, with the errors that its validation has seen."""

import math
from typing import Any

import numpy as np

from ..._data.scaling import standard_deviation
from ..._errors import DistnetError
from ..._problem.inputs import Inputs
from ..._series.bundle import Bundle
from ..._series.families import Families
from ..._series.polynomial import PolynomialSeries
from ..._series.totals import rough_totals
from ..arrays import ArrayOutput
from ..fit import Fit, Output, deviation_of, deviations_of
from ..intervals import local_errors
from ..response import Response, as_bundle
from .error_covariance import array_errors, number_errors
from .measurements import MeasuredOutput, Measurements
from .predictor import ValuePredictor, over_experiments
from .unknowns import Unknowns

_MOST_ROWS, _JUDGED, _LINEARIZED = 128, 96, 64
_MANY_NUMBERS, _CUT_SHARE = 6, 0.04  # of their squared errors
_EXACT = 1e-12  # error over the deviation
_CAUTION = 1.6  # an error is no noise: part of it looks just like a change of the inputs


def _merged(outputs: list[Output | ArrayOutput], inputs: Inputs, noise: float) -> tuple[list[int], Bundle] | None:
    """Many numbers as a few components, where they share their functions. What is cut off is far below their errors."""
    families = Families(inputs)

    def shares_them(series: Any) -> bool:
        own = series.families.items() if type(series) is PolynomialSeries else None
        return own is not None and all(
            each.variable == families[j].variable
            and np.array_equal(each.recurrence, families[j].recurrence[: len(each.recurrence)])
            for j, each in own
        )

    numbers = {n: each for n, each in enumerate(outputs) if isinstance(each, Output) and shares_them(each.series)}
    if len(numbers) < _MANY_NUMBERS:
        return None
    means, count = np.array([each.series.mean for each in numbers.values()]), len(numbers)
    whole = Bundle.of([each.series for each in numbers.values()], families, np.eye(count), means)
    deviations, errors = np.array([(deviation_of(each), each.accuracy.error_over_std) for each in numbers.values()]).T
    units = np.hypot(deviations * np.fmax(errors, 1e-12), noise) + 1e-300
    matrix = whole.matrix * whole.terms.varying[:, None] / units

    def needed(squares: np.ndarray) -> np.ndarray:
        order = np.argsort(squares, kind="stable")
        return np.sort(order[min(len(order) - 1, np.sum(np.cumsum(squares[order]) <= _CUT_SHARE * count)) :])

    rows = needed(np.sum(matrix**2, axis=1))
    left, sizes, right = np.linalg.svd(matrix[rows], full_matrices=False)
    kept = needed(sizes**2)
    return [*numbers], Bundle(whole.shared.subset(rows), left[:, kept], (sizes[:, None] * right * units)[kept], means)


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
        ends = np.cumsum([len(each.offset) for each in bundles]).tolist()
        self._starts = {
            own.name: end - len(each.offset) for own, each, end in zip(self.outputs, bundles, ends, strict=True)
        }
        self._width, self._scale, self._offset = ends[-1], _CAUTION, np.concatenate([each.offset for each in bundles])
        parts = [(each, np.arange(end - len(each.offset), end)) for each, end in zip(bundles, ends, strict=True)]
        noise = float(np.nan_to_num(measurements.deviations).min()) / math.sqrt(len(measurements.experiments)) / 4
        if merged := _merged(self.outputs, inputs, noise):
            parts = [
                (merged[1], np.array(ends)[merged[0]] - 1),
                *(each for n, each in enumerate(parts) if n not in merged[0]),
            ]
        self._responses = [Response(each, inputs) for each, _ in parts]
        self._loadings = np.vstack([self._placed(each.loadings, cells) for each, cells in parts])
        totals = np.sum([rough_totals(each.terms, each.matrix, inputs.dim) for each in bundles], axis=0)
        used = np.unique(np.concatenate([each.used for each in bundles]))
        self.unknowns = Unknowns(inputs, measurements, used[np.argsort(-totals[used], kind="stable")])
        self._set_up()

    def _placed(self, rows: np.ndarray, cells: np.ndarray | list[int]) -> np.ndarray:
        """Among the cells of all the outputs."""
        whole = np.zeros((len(rows), self._width))
        whole[:, cells] = rows
        return whole

    def _of_series(self, series: MeasuredOutput, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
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
        arrays = (each for each in self.outputs if isinstance(each, ArrayOutput))
        factors = [
            self._placed(array_errors(each), self._starts[each.name] + np.arange(len(each.series.offset)))
            for each in arrays
        ]
        if numbers:
            factors.append(
                self._placed(number_errors(numbers, self._origin), [self._starts[each.name] for each in numbers])
            )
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
            errors = (sizes[:, None] * axes)[:_MOST_ROWS]
            self.spreads = standard_deviation(self._measured(rows))
            self.basis = np.eye(len(self.offset))
        self.errors = over_experiments(errors, measurements.settings, experiments)

    def _components(self, coupled: np.ndarray) -> np.ndarray:
        scores = self.unknowns.by_experiment(coupled)
        return np.hstack([each.at_coupled(scores[:, each.columns]) for each in self._responses])

    def adapt(self, coupled: np.ndarray) -> bool:
        """All points get one scale. With their own, a ridge's posterior would gather where the surrogate is best."""
        coupled, rng, squares = coupled[:: len(coupled) // _JUDGED + 1], np.random.default_rng(0), np.zeros(2)
        points = self.unknowns.at_units(
            self.unknowns.units(coupled, rng), rng.integers(self.unknowns.experiments, size=len(coupled))
        )
        outputs = sorted(self.outputs, key=lambda each: -np.nan_to_num(each.accuracy.error_over_std))
        for output in outputs[:: len(outputs) // 4 + 1]:  # an exact one must have no say
            deviations, error = np.nan_to_num(deviations_of(output)), output.accuracy.error_over_std
            if error > 0 and (deviation := np.hypot.reduce(deviations) / math.sqrt(len(deviations))):
                local = np.sum(local_errors(output, self._inputs, points), axis=0) / deviation
                squares += np.mean(local**2), error**2
        if squares[1] < _EXACT**2:
            return False
        self._scale = _CAUTION * math.sqrt(squares[0] / squares[1])
        return True

    def is_unsure(self, coupled: np.ndarray, tolerance: float) -> bool:
        """A poor series may be flat where the model is not, and then no slope shows what its error costs."""
        return self._scale > tolerance and any(each.accuracy.is_poor for each in self.outputs)

    def __call__(self, coupled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        components, scales = self._components(coupled), np.full(len(coupled), self._scale)
        if self._is_linear:
            return components.reshape(len(coupled), -1), scales
        values, experiments = np.empty((len(coupled), len(self.offset))), self._measurements.experiments
        for n, own in enumerate(components.reshape(len(coupled), self.unknowns.experiments, -1).swapaxes(0, 1)):
            values[:, experiments == n] = self._measured(self._offset + own @ self._loadings, experiments == n)
        return values - self.offset, scales
