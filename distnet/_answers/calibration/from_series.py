"""Calibration with a fitted surrogate: its series predict the measured values, and its validation gives their error.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``. Each measured value is interpolated between cells, and there are two cases:

- As a rule that interpolation is fixed, so the values are linear in the components. Those are then the *features* of
  the `ValuePredictor`, once for each *experiment*, which is one setting of the inputs that the data give.
- If the end of a curve's axis is an output too, the interpolation moves with the inputs. The features are then the
  values themselves, and the error is linearized at points of the prior.

The error's covariance is held as a *factor* ``F``, and is ``F.T @ F``.
"""

import math
from itertools import accumulate

import numpy as np

from ..._data.scaling import standard_deviation
from ..._emulators.series.intervals import local_errors
from ..._emulators.series.output import Output, cell_rms
from ..._emulators.series.response import Response
from ..._errors import DistnetError
from ..._problem.copula import normal_net
from ..._problem.inputs import Inputs
from ..._series.bundle import Bundle
from ..._series.families import Families
from ..._series.polynomial import PolynomialSeries
from ..._series.scored_points import ScoredPoints
from ..._series.series import Series
from ..fit import Fit
from .between_steps import bend_errors
from .error_covariance import array_errors, scalar_errors
from .measurements import MeasuredOutput, Measurements
from .predictor import ValuePredictor, over_experiments
from .unknowns import Unknowns

# Unless a comment derives it, each number below was chosen by trial.

# The most rows of the error's factor, for a curve whose ends are outputs too.
_MOST_ROWS = 128
# The points of the prior at which the error of such a curve is linearized.
_LINEARIZED = 64
# The most particles at which the surrogate's local error is looked up.
_MOST_PARTICLES = 96
# So many scalar outputs or more are merged into principal components, which are cheaper to evaluate.
_MANY_SCALARS = 6
# What merging cuts off is at most this share of the outputs' squared errors and noise.
_CUT_SHARE = 0.04
_EXACT = 1e-12  # an error below this share of the standard deviation is rounding
_PRIOR_CURVES = 256  # draws from the prior, among which curves like the data are sought
_CAUTION = 1.6  # the error is inflated by this factor, since part of it mimics a change of the inputs


def _is_in_families(series: Series, families: Families) -> bool:
    """Tell whether a series is made of these polynomials."""
    return type(series) is PolynomialSeries and all(
        family.variable == families[j].variable
        and np.array_equal(family.recurrence, families[j].recurrence[: len(family.recurrence)])
        for j, family in series.families.items()
    )


def _merged(scalars: list[Output], families: Families, noise: float) -> Bundle:
    """Return many scalars as a few components. What is cut off is far below their errors and the ``noise``."""
    means = np.concatenate([output.series.mean for output in scalars])
    whole = Bundle.of([output.series.cell(0) for output in scalars], families, np.eye(len(scalars)), means)
    errors = np.concatenate([np.fmax(output.evidence.errors, _EXACT * output.deviations) for output in scalars])
    units = np.hypot(errors, noise) + 1e-300
    matrix = whole.matrix * whole.terms.varying[:, None] / units

    def needed(squares: np.ndarray) -> np.ndarray:
        order = np.argsort(squares, kind="stable")
        negligible = np.sum(np.cumsum(squares[order]) <= _CUT_SHARE * len(scalars))
        return np.sort(order[min(len(order) - 1, negligible) :])

    rows = needed(np.sum(matrix**2, axis=1))
    left, sizes, right = np.linalg.svd(matrix[rows], full_matrices=False)
    kept = needed(sizes**2)
    return Bundle(whole.shared.subset(rows), left[:, kept], (sizes[:, None] * right * units)[kept], means)


class SeriesPredictor(ValuePredictor):
    """Predicts the measured values from the cells of the outputs that they need, which lie side by side in a row."""

    def __init__(self, inputs: Inputs, fit: Fit, measurements: Measurements) -> None:
        self._inputs = inputs
        self._measurements = measurements
        self._layout = fit.layout.as_curve()
        self._scale = _CAUTION
        measured = {series.name for series in measurements.series}
        # A curve's `OwnAxis` is (axis, start, end), and an end that is a text names the output that predicts it.
        ends = {end for name in measured for end in self._layout.curves.get(name, ())[1:] if isinstance(end, str)}
        self._is_linear = not ends
        lacking = [name for name in measured | ends if name not in self._layout.names]
        if lacking:
            raise DistnetError(f"The curve's axis needs the output {lacking[0]!r}. Calibrate the whole surrogate.")
        self.outputs = [output for output in fit.outputs if output.name in measured | ends or fit.layout.is_plain]
        self._scalars = [output for output in self.outputs if output.name not in fit.layout.arrays]
        self._arrays = [output for output in self.outputs if output.name in fit.layout.arrays]

        bundles = [output.series for output in self.outputs]
        self._offset = np.concatenate([bundle.offset for bundle in bundles])
        starts = accumulate((len(bundle.offset) for bundle in bundles), initial=0)
        self._starts = {output.name: start for output, start in zip(self.outputs, starts, strict=False)}
        parts = self._bundles()
        self._responses = [Response(bundle, inputs) for bundle, _ in parts]
        self._loadings = np.vstack([self._placed(bundle.loadings, outputs) for bundle, outputs in parts])

        totals = np.sum([bundle.rough_totals(inputs.dim) for bundle in bundles], axis=0)
        used = np.unique(np.concatenate([bundle.used for bundle in bundles]))
        self.unknowns = Unknowns(inputs, measurements, used[np.argsort(-totals[used], kind="stable")])
        self._set_up()

    def _bundles(self) -> list[tuple[Bundle, list[Output]]]:
        """Return the bundles to evaluate, each with its outputs. Many scalars in the same polynomials share one."""
        families = Families(self._inputs)
        unlinked = [output for output in self._scalars if not output.series.link]
        alike = [output for output in unlinked if _is_in_families(output.series.shared, families)]
        if len(alike) < _MANY_SCALARS:
            return [(output.series, [output]) for output in self.outputs]
        measurements = self._measurements
        noise = float(np.nan_to_num(measurements.deviations).min()) / math.sqrt(len(measurements.experiments)) / 4
        names = {output.name for output in alike}
        others = [(output.series, [output]) for output in self.outputs if output.name not in names]
        return [(_merged(alike, families, noise), alike), *others]

    def _placed(self, rows: np.ndarray, outputs: list[Output]) -> np.ndarray:
        """Widen rows over the cells of these outputs to rows over the cells of all."""
        cells = [self._starts[output.name] + np.arange(len(output.deviations)) for output in outputs]
        whole = np.zeros((len(rows), len(self._offset)))
        whole[:, np.concatenate(cells)] = rows
        return whole

    def _interpolated(self, measured: MeasuredOutput, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Interpolate ``(n, all cells)`` rows at some `values` of one measured output.

        Past its ends, a curve keeps its last value.
        """
        places = measured.places.take(values)
        span = self._layout.curves.get(measured.name)
        whole = rows
        rows = whole[:, self._starts.get(measured.name, 0) :]
        if not (span and span.is_scaled):
            return places.of(rows)
        start, end = (whole[:, [self._starts[at]]] if isinstance(at, str) else np.array(at) for at in span[1:])
        labels = np.asarray(self._layout.arrays[measured.name][0].labels, float)
        at = np.interp(
            (places.positions[:, 0] - start) / np.maximum(end - start, 1e-300), labels, np.arange(len(labels))
        )
        below = np.minimum(at.astype(int), len(labels) - 2)
        low, high = (np.take_along_axis(rows, below + n, axis=1) for n in (0, 1))
        return np.asarray(low + (at - below) * (high - low))

    def _measured(self, rows: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """Map ``(n, all cells)`` rows to the measured values, or to those that the mask `chosen` picks."""
        measurements = self._measurements
        chosen = np.ones(len(measurements.experiments), bool) if chosen is None else chosen
        return np.hstack(
            [
                self._interpolated(series, rows, chosen[span])
                for series, span in zip(measurements.series, measurements.spans, strict=True)
            ]
        )

    def _set_up(self) -> None:
        """Work out the measured values' offset, basis, spreads and error factor."""
        experiments = self._measurements.experiments
        factors = [self._placed(array_errors(output), [output]) for output in self._arrays]
        if self._scalars:
            factors.append(self._placed(scalar_errors(self._scalars), self._scalars))
        errors = np.vstack(factors)
        self.offset = self._measured(self._offset[None])[0]
        if np.isnan(self.offset).any():
            raise DistnetError("The data have values at cells that the model never fills. Put NaN there.")
        if self._is_linear:
            loadings = self._measured(self._loadings)
            errors = self._measured(errors)
            self.basis = np.vstack([loadings * (experiments == n) for n in range(self.unknowns.experiments)])
            self.spreads = self._measured(np.concatenate([output.deviations for output in self.outputs])[None])[0]
            self.bend_errors = self._bend_errors()
        else:  # an error in the curve's end shifts all of it, by a slope that differs from run to run
            scores = np.random.default_rng(0).standard_normal((_LINEARIZED, self.unknowns.dim))
            rows = self._offset + self._components(self.unknowns.coupled(scores)) @ self._loadings
            rows = rows[:: len(rows) // _LINEARIZED]
            moved = np.vstack([self._measured(row + errors) - self._measured(row[None]) for row in rows])
            _, sizes, axes = np.linalg.svd(moved / math.sqrt(len(rows)), full_matrices=False)
            errors = (sizes[:, None] * axes)[:_MOST_ROWS]
            self.spreads = standard_deviation(self._measured(rows))
            self.basis = np.eye(len(self.offset))
        self.errors = over_experiments(errors, self._measurements.settings, experiments)

    def _bend_errors(self) -> np.ndarray | None:
        """Return the error between steps, from curves of the prior. It is None if all values lie on steps."""
        measurements = self._measurements
        if not any(series.places.bends.weights.any() for series in measurements.series):
            return None

        def bends_of(rows: np.ndarray) -> np.ndarray:
            starts = [self._starts.get(series.name, 0) for series in measurements.series]
            pairs = zip(measurements.series, starts, strict=True)
            return np.hstack([series.places.bends.of(rows[:, start:]) for series, start in pairs])

        scores = normal_net(self.unknowns.dim, _PRIOR_CURVES, np.random.default_rng(0))
        features, _ = self(self.unknowns.coupled(scores))
        gaps = self.offset + features @ self.basis - measurements.values
        misfits = np.hypot.reduce(gaps / np.where(self.spreads > 0, self.spreads, np.inf), axis=1)
        by_component = bends_of(self._loadings)
        basis = np.vstack([by_component * (measurements.experiments == n) for n in range(self.unknowns.experiments)])
        return bend_errors(bends_of(self._offset[None]) + features @ basis, misfits, measurements.intervals)

    def _components(self, coupled: np.ndarray) -> np.ndarray:
        """Return the ``(points * experiments, components)`` values of all bundles, at the unknowns' coupled scores."""
        scores = self.unknowns.by_experiment(coupled)
        points = ScoredPoints(self._inputs, np.arange(scores.shape[1]), np.ascontiguousarray(scores.T))
        return np.hstack([response.at_shared(points) for response in self._responses])

    def adapt(self, coupled: np.ndarray) -> bool:
        """Set the error's scale from the surrogate's local error at these points, and return whether it changed.

        All points get one scale. Otherwise the posterior on a ridge would gather where the surrogate is best.
        """
        coupled = coupled[:: len(coupled) // _MOST_PARTICLES + 1]
        rng = np.random.default_rng(0)
        points = self.unknowns.at_units(
            self.unknowns.units(coupled, rng), rng.integers(self.unknowns.experiments, size=len(coupled))
        )
        outputs = sorted(self.outputs, key=lambda output: -np.nan_to_num(output.accuracy.error_over_std))
        local_squares = overall_squares = 0.0
        for output in outputs[:: len(outputs) // 4 + 1]:  # an exact one must have no say
            error = output.accuracy.error_over_std
            deviation = cell_rms(output.deviations)
            if error > 0 and deviation:
                local = np.sum(local_errors(output, self._inputs, points), axis=0) / deviation
                local_squares += np.mean(local**2)
                overall_squares += error**2
        if overall_squares < _EXACT**2:
            return False
        self._scale = _CAUTION * math.sqrt(local_squares / overall_squares)
        return True

    def is_unsure(self, coupled: np.ndarray, tolerance: float) -> bool:
        """Tell whether the fit is poor and its error counts.

        A poor series may be flat where the model is not, and then no slope shows what its error costs.
        """
        return self._scale > tolerance and any(output.accuracy.is_poor for output in self.outputs)

    def __call__(self, coupled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        components = self._components(coupled)
        scales = np.full(len(coupled), self._scale)
        if self._is_linear:
            return components.reshape(len(coupled), -1), scales
        values = np.empty((len(coupled), len(self.offset)))
        by_experiment = components.reshape(len(coupled), self.unknowns.experiments, -1).swapaxes(0, 1)
        for n, experiment_components in enumerate(by_experiment):
            chosen = self._measurements.experiments == n
            values[:, chosen] = self._measured(self._offset + experiment_components @ self._loadings, chosen)
        return values - self.offset, scales
