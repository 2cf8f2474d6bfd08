"""The emulator of one output by its series and its calibrated error.

The error acts on a distribution in two ways. It scatters the values, which widens the distribution. And part of it is
common to all points with about the same value, which shifts them. That part averages out over the runs that lie
there, so it is small in the bulk, and all of the error in a far tail. Where ``n`` runs lie in a tail, the
shift is at most::

    width * (2 / sqrt(1 + 3 n^p) * usual + extra) + allowance

The error map gives the *usual* size of the error, as among the runs, the *extra* one away from them, and the ``width``
of a 95% interval at a size of 1. ``p`` is the `averaging_power`.

A *cell* is one element of the output. The `Coverage` lists the regions without a run, in which intervals gain a
half-width, the *allowance*.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._problem.conditions import Conditions
from ..._problem.inputs import Inputs
from ..emulator import Batch, Doubt, ErrorBand, Interval
from ..noise.noise import Noise
from ..point import PointEmulator
from .conditioning import Conditioning
from .intervals import NORMAL, mean_interval, point_interval
from .output import Output, RunCounts
from .process_error import Sizes
from .response import Response
from .tips import rounded_off

# Unless a comment derives it, each number below was chosen by trial.

# The common error where no run lies, in units of half a 95% interval at one point.
_SHIFT = 2.0
# A fit is too tame past its outermost runs. So many of them show how far the model goes.
_OUTERMOST_RUNS = 3
# The model may lie further out by a share of the distance past them: this times the error over the standard deviation.
_STRETCH = 10
# The number of points of a batch at which the error's size is looked up.
_SIZED_POINTS = 512
# A curve or field gets more such points, as far as so many operations allow.
_SIZING_WORK = 1 << 26


class SeriesOrigin(NamedTuple):
    """An output as it came from the runs, and what has been changed about its inputs since."""

    inputs: Inputs
    output: Output
    conditions: Conditions


@dataclass(frozen=True, eq=False)
class SeriesEmulator:
    """An `Emulator` of the model's mean. With `noise_columns`, it samples new runs, with the output's noise."""

    inputs: Inputs
    output: Output
    runs: RunCounts
    origin: SeriesOrigin
    noise_columns: range = range(0)

    @property
    def noise(self) -> Noise | None:
        """The noise that is added to predictions, or None if they are of the mean."""
        return self.output.noise if self.noise_columns else None

    @functools.cached_property
    def response(self) -> Response:
        """The series as a function of scores, which are also those of the inputs on which its error depends."""
        more_inputs = self.output.error_inputs
        if self.noise:
            more_inputs = np.append(more_inputs, self.noise.inputs)
        return Response(self.output.series, self.inputs, more_inputs)

    @functools.cached_property
    def columns(self) -> np.ndarray:
        return np.append(self.response.columns, self.noise_columns).astype(int)

    @functools.cached_property
    def scales(self) -> np.ndarray:
        scales = np.hypot(self.output.deviations, self.noise.deviations if self.noise else 0)
        return np.nan_to_num(scales, posinf=0)

    @functools.cached_property
    def typical_errors(self) -> np.ndarray:
        """By cell, the root mean square error in the cell's own unit, but no more than its standard deviation."""
        relative_errors = np.minimum(self.output.by_cell.error_over_std, 1)
        return np.nan_to_num(relative_errors * self.output.deviations, posinf=0)

    @property
    def is_measured(self) -> bool:
        return not np.isnan(self.output.accuracy.error)

    @functools.cached_property
    def averaging_power(self) -> float:
        """The power p for which a level set with n runs has ``n^p`` independent errors.

        It is ``1 - 1 / d``, for d effective inputs. With one input, a value has just one place, and so one error.
        """
        sizes = np.sqrt(self.output.series.rough_totals(self.inputs.dim))
        effective_inputs = sizes.sum() ** 2 / (np.sum(sizes**2) or 1)
        return 1 - 1 / max(1.0, float(effective_inputs))

    def predict(self, batch: Batch) -> "SeriesPrediction":
        return SeriesPrediction(self, batch.scores, np.searchsorted(batch.columns, self.columns))

    @functools.cached_property
    def _draws_by_count(self) -> dict[int, np.ndarray]:
        return {}

    def error_draws(self, count: int) -> np.ndarray:
        """Return the error as it might be at so many points, for a size of 1. It is the same for every batch."""
        if count not in self._draws_by_count:
            rng = np.random.default_rng(list(self.output.name.encode(errors="replace")))
            draws = rng.standard_normal(count)
            error_map = self.output.error_map
            self._draws_by_count[count] = np.sign(draws) * error_map.width(rng.random(count)) if error_map else draws
        return self._draws_by_count[count]

    def median(self, points: np.ndarray) -> np.ndarray:
        at_inputs = points[:, : self.inputs.dim]
        means = self.output.series.values(self.inputs, at_inputs)
        if not self.noise or points.shape[1] == self.inputs.dim:
            return means
        scores = points[:, self.noise_columns] @ self.noise.loadings
        return self.noise.at(at_inputs, means[:, 0]).runs(means.T, scores.T).T

    def _at_optimum(self, point: np.ndarray) -> Interval:
        """Return the interval at a point that a search has found.

        A best design often lies at a tip that the series rounds off, so a scalar's interval reaches to that tip.
        """
        output = self.output
        [value] = self.median(point[None])
        if not output.error_map:
            return Interval(value, np.nan * value, np.nan * value)
        [low], [high] = point_interval(output, self.inputs, point[None], level=0.95, noisy=False)
        if len(value) > 1 or output.series.link:
            return Interval(value, low, high)
        error = output.accuracy.error_near_runs
        tip = value + rounded_off(output.series.cell(0), error, self.inputs, point)
        return Interval(value, np.minimum(low, tip), np.maximum(high, tip))

    def mean(self) -> Interval:
        return Interval(self.output.moments.mean, *mean_interval(self.output, self.inputs, self.runs))

    def given(self, chosen: np.ndarray, point: np.ndarray) -> "SeriesEmulator | PointEmulator":
        if len(chosen) + len(self.inputs.fixed) == self.inputs.dim:
            interval = self._at_optimum(point)
            noise = self.noise.at(point[None], interval.value[:1]) if self.noise else None
            return PointEmulator(interval, np.array(self.noise_columns, int), noise)
        # All conditions so far are applied to the original output at once, so that no error is estimated twice.
        old_inputs = self.origin.inputs
        added = Conditions.of(old_inputs, self.inputs.by_name(chosen, point))
        conditions = self.origin.conditions.then(added, old_inputs)
        conditioning = Conditioning(old_inputs, conditions, self.runs.effective_size)
        origin = self.origin._replace(conditions=conditions)
        return replace(self, inputs=conditioning.inputs, output=conditioning.output(origin.output), origin=origin)

    def sample_margin(self, probabilities: np.ndarray) -> np.ndarray:
        return self.response.sample_margin(probabilities)


class _Packed(NamedTuple):
    """An array by point, most of whose rows are the same as others."""

    rows: np.ndarray
    row_numbers: np.ndarray | None  # by point, in the smallest type that holds them; None if `rows` is the whole array

    @classmethod
    def of_sparse(cls, array: np.ndarray) -> "_Packed":
        """Pack an array that is 0 at most points, as a rule."""
        points = np.flatnonzero(array.reshape(len(array), -1).any(axis=1))
        if not len(points):
            return cls(np.broadcast_to(0.0, array.shape), None)
        if 2 * len(points) > len(array):
            return cls(array, None)
        row_numbers = np.zeros(len(array), np.min_scalar_type(len(points)))
        row_numbers[points] = 1 + np.arange(len(points))
        return cls(np.concatenate([np.zeros_like(array[:1]), array[points]]), row_numbers)

    def unpacked(self) -> np.ndarray:
        return self.rows if self.row_numbers is None else self.rows.take(self.row_numbers, axis=0)


class SeriesPrediction:
    """The `Prediction` of a series, at a batch's `scores`, among which its emulator's columns have these `positions`.

    A combined event holds a prediction for each output and batch, so one keeps little besides its components.
    """

    def __init__(self, emulator: SeriesEmulator, scores: np.ndarray, positions: np.ndarray) -> None:
        self._emulator = emulator
        self._output = emulator.output
        self._response = emulator.response
        self._count = len(scores)
        self._batch_scores = scores
        self._positions, noise_positions = np.split(positions, [len(self._response.columns)])
        self._components = self._response.components(self._scores())
        self._noise = None
        noise = emulator.noise
        if noise:
            points = self._response.physical(self._scores(), noise.inputs, np.random.default_rng(0))
            self._noise = noise.at(points, self._first_cell)
            self._noise_scores = scores[:, noise_positions]

    def _scores(self, points: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the scores of the response's columns at some of the points, or at all."""
        scores = self._batch_scores[points]
        return scores if len(self._positions) == scores.shape[1] else scores[:, self._positions]

    def _places(self, chosen: np.ndarray) -> np.ndarray:
        return self._response.places(self._scores(), chosen)

    @property
    def _first_cell(self) -> np.ndarray:
        """By point, the mean of the first cell. The noise and the error of a scalar may depend on it."""
        return np.asarray(self._response.cells(self._components, np.zeros(1, int))[0])

    def _with_noise(self, means: np.ndarray, cells: np.ndarray, side: int = 0) -> np.ndarray:
        """Turn means into runs, if runs are asked for. A `side` of 1 or -1 moves the noise by the doubt about it."""
        return self._noise.runs_from(means, self._noise_scores, cells, side) if self._noise else means

    def median(self, cells: np.ndarray) -> np.ndarray:
        return self._with_noise(self._response.cells(self._components, cells), cells)

    def rough(self, cells: np.ndarray, score: float) -> np.ndarray:
        if not score:
            return self.median(cells)
        means = self._response.cells(self._components, cells) + score * self._emulator.typical_errors[cells, None]
        return self._with_noise(means, cells, int(np.sign(score)))

    @functools.cached_property
    def _unknown(self) -> _Packed:
        coverage = self._output.coverage
        return _Packed.of_sparse(coverage.unknown(self._places, self._count) if coverage else np.zeros(self._count))

    @property
    def unknown(self) -> np.ndarray:
        return self._unknown.unpacked()

    @functools.cached_property
    def _allowances(self) -> _Packed:
        """By point, what gaps in the runs add to half a 95% interval, in the output's standard deviations."""
        coverage = self._output.coverage
        if not coverage:
            return _Packed.of_sparse(np.zeros(self._count))
        return _Packed.of_sparse(coverage.allowances(self._emulator.inputs, self._places, self._count))

    @functools.cached_property
    def _jumps(self) -> _Packed:
        """The ``(points, components)`` changes if a nearby jump lay on the other side of each point."""
        coverage = self._output.coverage
        return _Packed.of_sparse(self._response.jump_changes_at(self._scores(), coverage.jump_gap if coverage else 0.0))

    @functools.cached_property
    def _sizes(self) -> _Packed:
        """The error's ``(points, 2)`` `Sizes`. They are costly, so points of nearly the same value share them."""
        error_map = self._output.error_map
        count = self._count
        if not error_map:
            return _Packed(np.broadcast_to([1.0, 0.0], (count, 2)), None)
        values = self._first_cell
        sampled_count = _SIZED_POINTS
        order = np.argsort(values)
        if len(self._emulator.scales) > 1 and self._components.size:
            sampled_count = max(sampled_count, _SIZING_WORK // (1 + error_map.work))
            order = np.argsort(self._components[:, 0])
        group_size = -(-count // sampled_count)  # rounded up
        sampled = order[group_size // 2 :: group_size]
        points = self._response.physical(self._scores(sampled), error_map.columns, np.random.default_rng(0))
        sizes = error_map.sizes(self._emulator.inputs, points, values[sampled])
        groups = np.empty(count, np.min_scalar_type(len(sampled)))
        groups[order] = np.minimum(np.arange(count) // group_size, len(sampled) - 1)
        return _Packed(np.column_stack(sizes), groups)

    @property
    def is_far(self) -> np.ndarray:
        sizes = Sizes(*self._sizes.unpacked().T)
        return (sizes.extra > sizes.usual) | (self._allowances.unpacked() > 0)

    def _past_the_runs(self, band: ErrorBand, cells: np.ndarray, values: np.ndarray) -> ErrorBand:
        """Widen a band where the values lie past the outermost runs.

        The model may go further than the series there. But where those runs pile up within the error, it may just as
        well have a floor or a ceiling.
        """
        output = self._output
        if output.extremes is None:
            return band
        roughness = np.fmin(output.by_cell.error_over_std[cells, None], 1) * output.accuracy.extrapolation.near
        # Both are (runs, cells, 1), with the outermost run first.
        extremes = output.extremes[:, cells, None].reshape(2, -1, len(cells), 1)
        lowest, highest = extremes[:, :_OUTERMOST_RUNS]
        stretch = np.minimum(_STRETCH * roughness, 1)
        low = band.low + stretch * np.fmin(values - lowest[-1], 0)
        high = band.high + stretch * np.fmax(values - highest[-1], 0)

        error = roughness * self._emulator.scales[cells, None]
        floor = np.where(np.ptp(lowest, axis=0) < error, lowest[0], -np.inf)
        ceiling = np.where(np.ptp(highest, axis=0) < error, highest[0], np.inf)
        return ErrorBand(np.minimum(low, ceiling), np.maximum(high, floor))

    def _common_shift(self, cells: np.ndarray, tails: np.ndarray, usual: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """Return how far a common error may shift the ``(cells, points)`` values, whose errors have these sizes.

        Only the usual error averages out, over the runs within regions that have the probabilities `tails`.
        """
        emulator = self._emulator
        output = self._output
        runs_in_tails = tails * min(emulator.runs.effective_size, output.accuracy.extrapolation.effective_size)
        common_share = _SHIFT / np.sqrt(1 + 3 * runs_in_tails**emulator.averaging_power)
        width = float(output.error_map.width(0.95)) if output.error_map else NORMAL
        in_gaps = np.nan_to_num(output.deviations[cells, None], posinf=0) * self._allowances.unpacked()
        return width * (common_share[:, None] * usual + extra) + in_gaps

    def doubt(self, cells: np.ndarray, tails: np.ndarray) -> Doubt:
        output = self._output
        usual_units, extra_units = np.nan_to_num(output.error_units[:, cells, None], posinf=0)
        sizes = Sizes(*self._sizes.unpacked().T)
        usual = usual_units * sizes.usual
        extra = extra_units * sizes.extra
        shift = self._common_shift(cells, tails, usual, extra)

        means = self._response.cells(self._components, cells)
        band = ErrorBand(means - shift, means + shift)
        if self._jumps.rows.any():
            jumps = output.series.loadings[:, cells].T @ self._jumps.unpacked().T
            band = ErrorBand(band.low + np.minimum(jumps, 0), band.high + np.maximum(jumps, 0))
        if not output.noise:  # which would explain the outermost runs
            band = self._past_the_runs(band, cells, means)
        scattered = self._with_noise(means + (usual + extra) * self._emulator.error_draws(self._count), cells)
        low = self._with_noise(band.low, cells, side=-1)
        high = self._with_noise(band.high, cells, side=1)
        return Doubt(scattered, ErrorBand(low, high))
