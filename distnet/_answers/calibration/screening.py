"""A first, robust look at the data, which settles how the likelihood weighs each value.

The likelihood counts the correlated errors of a surrogate exactly, and so must be normal, with weights that do not
depend on the inputs. Stray values and relative noise fit neither demand. A small pilot posterior therefore comes
first. It takes all errors as independent, and in return can afford

- a small probability for each value to be a stray one, with a Cauchy distribution (Box and Tiao's outlier model);
- noise beyond the stated one, of any size and with any relative part, so that a poor match makes no stray values.

For data that need none of this, the likelihood is just what it would be without the pilot.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from .likelihood import LEAST_NOISE, NOISE_SPAN, log_uniform, noise_groups, root_mean_square
from .measurements import Measurements, Screening
from .predictor import ValuePredictor
from .sampler import Effort, Population

_EFFORT = Effort(particles=256, depth=2, sweeps=12, memory=0.4)
# The pilot is sampled on at most so many values.
_MOST_PILOT_VALUES = 300
# So many of its samples then judge all values.
_JUDGING_SAMPLES = 64
# Fewer samples judge where they would make more than so many predictions, which bounds the memory.
_MOST_PREDICTIONS = 4_000_000

# Fewer values cannot show that one of them is a stray one.
_FEWEST_FOR_STRAYS = 4
# Fewer values of one output cannot show that its noise is relative.
_FEWEST_FOR_RELATIVE = 6

# The share of stray values has a log-uniform prior, so a first one takes more evidence than a second.
_STRAY_SHARE_SPAN = (1e-4, 0.2)
# If an output repeats at most so many different values, those may be markers for gaps, and not an effect of rounding.
_MOST_MARKERS = 3
# Values count as rounded only if so many repeat an earlier one.
_FEWEST_TIES = 2
# It takes so many different values to tell the step of their rounding.
_FEWEST_STEPS = 5
# The probability that a stray value is reported as beyond a detection limit.
_STRAY_LIMIT = 0.01
# Stray values are spread at least so many standard deviations of the noise.
_LEAST_STRAY_WIDTH = 30.0
# No value is left out unless the data have a stray one with this probability.
_ANY_STRAY = 0.6
# Then each value is a suspect if it is a stray one with this probability.
_SUSPECT = 0.2
# A stray value is so many surrogate errors off, since those have heavy tails.
_BEYOND_ERROR = 6.0
# It is also so many rounding errors off, which is three steps, since small counts are far from normal.
_BEYOND_ROUNDING = 10.0
# An output has at most so many different stray values. More of them are a sign of a poor match.
_MOST_STRAYS = 3
# That number grows by this share of the output's values.
_MOST_STRAY_SHARE = 0.02
# In a poor match, a stray value is so many times further off than any value that stays.
_STRAY_GAP = 3.0
# Of the values of all outputs, only a marker can make up more than this share.
_MOST_LEFT_OUT = 1 / 3

# The relative part of the noise over the absolute one, at an output's large values, has a log-uniform prior.
_RATIO_SPAN = (2.5e-5, 1e4)
# The quantile of an output's magnitudes that stands for its large values.
_LARGE_VALUES = 0.9
# Half of that prior lies above this ratio.
_NOTABLE_RATIO = 0.5
# The relative part counts if this share of the pilot's samples lies above it.
_RELATIVE_PROBABILITY = 0.6
# It must also make one value's noise so many times that of another.
_NOTABLE_CONTRAST = 1.5
# From this correlation between neighbours on, a misfit is the model's flaw, and says nothing of the noise.
_FLAW_CORRELATION = 0.5


class _PilotFit(NamedTuple):
    """How some samples of the pilot meet the data. The arrays are ``(samples, values)``, in units of the spreads."""

    predictions: np.ndarray
    noise_variances: np.ndarray
    error_variances: np.ndarray
    log_regular: np.ndarray  # the joint density of the value and of its being no stray one
    log_stray: np.ndarray


def _may_be_marker(values: np.ndarray) -> np.ndarray:
    """Return which of an output's values are repeated exactly, if few are."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_repeated = (counts > 1) & (2 * counts < len(values))
    return np.asarray(is_repeated[places] & (is_repeated.sum() <= _MOST_MARKERS))


def _rounding_error(values: np.ndarray) -> float:
    """Return the standard deviation from rounding, for values such as counts, whose steps show in their ties."""
    distinct = np.unique(values)
    if len(values) - len(distinct) < _FEWEST_TIES or len(distinct) < _FEWEST_STEPS:
        return 0.0
    gaps = np.diff(distinct)
    steps = gaps / gaps.min()
    return float(gaps.min() / math.sqrt(12)) if np.allclose(steps, np.round(steps), rtol=0, atol=0.01) else 0.0


class _Pilot:
    """The robust likelihood.

    Its scores are the unknowns', the size of each group's noise, each output's ratio, and the share of stray values.
    """

    def __init__(self, measurements: Measurements, predictor: ValuePredictor) -> None:
        self._predictor = predictor
        self._sides = measurements.sides
        count = len(self._sides)
        self.units = np.empty(count)
        self._large_values = np.empty(count)
        self._ratio_columns = np.full(count, -1)  # the last column is 0, for outputs without a relative part
        self._may_be_marker = np.empty(count, bool)
        self.rounding_errors = np.empty(count)
        for span in measurements.spans:
            values = measurements.reported[span]
            usual_gap = np.quantile(np.abs(values - predictor.offset[span]), 0.5, method="lower")
            self.units[span] = math.hypot(root_mean_square(predictor.spreads[span]), usual_gap) or 1.0
            self._large_values[span] = np.quantile(np.abs(values), _LARGE_VALUES, method="lower") or self.units[span][0]
            is_measured = self._sides[span] == 0  # and no mere detection limit
            self._may_be_marker[span] = _may_be_marker(values) & is_measured
            self.rounding_errors[span] = _rounding_error(values[is_measured])
            if np.sum(is_measured) >= _FEWEST_FOR_RELATIVE:
                self._ratio_columns[span] = self._ratio_columns.max() + 1

        groups = noise_groups(measurements, self.units)
        self._size_columns = np.empty(count, int)
        for number, group in enumerate(groups):
            self._size_columns[group.rows] = number
        self._first_ratio = predictor.unknowns.dim + len(groups)
        self.dim = self._first_ratio + int(self._ratio_columns.max() + 1) + 1
        self.bounded = np.pad(predictor.unknowns.bounded, (0, self.dim - predictor.unknowns.dim))

        self.values = measurements.reported / self.units
        self._relative = measurements.relative
        self._stated_variances = (np.fmax(measurements.absolute_deviations, self.rounding_errors) / self.units) ** 2
        self._error_variances = np.sum((predictor.errors / self.units) ** 2, axis=0)
        self._bend_variances = np.zeros(count)
        if predictor.bend_errors is not None:
            self._bend_variances = np.sum((predictor.bend_errors / self.units) ** 2, axis=0)
        self._sampled_rows = np.unique(np.linspace(0, count - 1, _MOST_PILOT_VALUES).astype(int))

    def _coupled(self, scores: np.ndarray) -> np.ndarray:
        """Return the correlated scores of the unknown inputs, which come first among the pilot's scores."""
        unknowns = self._predictor.unknowns
        return unknowns.coupled(scores[:, : unknowns.dim])

    def _ratios(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(samples, relative outputs)`` ratios of the relative part to the absolute one."""
        return log_uniform(ndtr(scores[:, self._first_ratio : -1]), _RATIO_SPAN)

    def _sizes(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(samples, groups)`` sizes of the estimated noise at an output's large values."""
        return log_uniform(ndtr(scores[:, self._predictor.unknowns.dim : self._first_ratio]), NOISE_SPAN)

    def noise_floor(self, scores: np.ndarray, row: int) -> float:
        """Return the level at which the relative noise of the output that has this `row` equals its absolute noise.

        It is infinite if there is probably no relative part. Each part counts with its mean variance.
        """
        if self._ratio_columns[row] < 0:
            return math.inf
        ratios = self._ratios(scores)[:, self._ratio_columns[row]]
        is_notable = ratios > _NOTABLE_RATIO
        if is_notable.mean() < _RELATIVE_PROBABILITY:
            return math.inf
        absolute = self._sizes(scores)[:, self._size_columns[row]] * self.units[row] / np.hypot(1, ratios)
        relative = absolute * ratios / self._large_values[row]
        absolute = np.hypot(absolute, self.rounding_errors[row])
        return root_mean_square(absolute[is_notable]) / root_mean_square(relative[is_notable])

    def fit(self, scores: np.ndarray, rows: np.ndarray) -> _PilotFit:
        """Compare the values in these `rows` with the predictions of some samples."""
        predictor = self._predictor
        features, scales = predictor(self._coupled(scores))
        unscaled = predictor.offset[rows] + features @ predictor.basis[:, rows]
        predictions = unscaled / self.units[rows]

        # The variance is the stated noise, the estimated noise with its relative part, and the surrogate's error.
        sizes = self._sizes(scores)
        squared_ratios = np.pad(self._ratios(scores) ** 2, ((0, 0), (0, 1)))[:, self._ratio_columns[rows]]
        shapes = (1 + squared_ratios * (unscaled / self._large_values[rows]) ** 2) / (1 + squared_ratios)
        noise_variances = self._stated_variances[rows] + (self._relative[rows] * predictions) ** 2
        noise_variances += sizes[:, self._size_columns[rows]] ** 2 * shapes
        error_variances = np.outer(scales**2, self._error_variances[rows]) + self._bend_variances[rows]
        deviations = np.sqrt(noise_variances + error_variances)

        # A regular value is normal, and a stray one is Cauchy. A detection limit has a probability, not a density.
        residuals = self.values[rows] - predictions
        widths = np.maximum(_LEAST_STRAY_WIDTH * deviations, 1)
        with np.errstate(over="ignore"):
            log_regular = -((residuals / deviations) ** 2) / 2 - np.log(math.sqrt(2 * math.pi) * deviations)
        log_stray = np.log(widths / math.pi) - 2 * np.log(np.hypot(widths, residuals))
        is_limit = self._sides[rows] != 0
        margins = -self._sides[rows][is_limit] * residuals[:, is_limit]
        log_regular[:, is_limit] = log_ndtr(margins / deviations[:, is_limit])
        log_stray[:, is_limit] = math.log(_STRAY_LIMIT)

        stray_shares = log_uniform(ndtr(scores[:, -1:]), _STRAY_SHARE_SPAN)
        log_regular += np.log1p(-stray_shares)
        log_stray += np.log(stray_shares)
        log_stray[:, self._may_be_marker[rows]] /= 2  # a marker that comes twice is one surprise
        return _PilotFit(predictions, noise_variances, error_variances, log_regular, log_stray)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        """Return the log likelihood."""
        fit = self.fit(scores, self._sampled_rows)
        return np.asarray(np.logaddexp(fit.log_regular, fit.log_stray).sum(axis=1))

    def adapt(self, scores: np.ndarray) -> bool:
        """Let the surrogate's error follow the particles, and tell whether it has changed."""
        return self._predictor.adapt(self._coupled(scores))


def _suspects(fit: _PilotFit, residuals: np.ndarray, rounding_errors: np.ndarray) -> np.ndarray:
    """Return which values may be stray ones. If either of two could be the one, both are."""
    probabilities = np.exp(fit.log_stray - np.logaddexp(fit.log_regular, fit.log_stray))
    probabilities *= np.abs(residuals) > _BEYOND_ERROR * np.sqrt(np.median(fit.error_variances, axis=0))
    probabilities *= np.abs(residuals) > _BEYOND_ROUNDING * rounding_errors
    if len(residuals) < _FEWEST_FOR_STRAYS or probabilities.max(axis=1).mean() < _ANY_STRAY:
        return np.zeros(len(residuals), bool)
    return np.asarray(probabilities.mean(axis=0) > _SUSPECT)


def _strays_of_output(values: np.ndarray, residuals: np.ndarray, suspects: np.ndarray, is_flawed: bool) -> np.ndarray:
    """Return those of one output's `suspects` that are stray values, and no sign of a poor match."""

    def are_few(chosen: np.ndarray) -> bool:
        is_minority = 2 * chosen.sum() < len(values) or len(values) == 1
        return is_minority and len(np.unique(values[chosen])) <= _MOST_STRAYS + _MOST_STRAY_SHARE * len(values)

    if are_few(suspects) and not is_flawed:
        return suspects
    distances = np.abs(residuals)
    ordered = np.sort(distances)
    for gap in np.flatnonzero(ordered[1:] > _STRAY_GAP * ordered[:-1]):
        beyond = distances > ordered[gap]
        if suspects[beyond].all() and are_few(beyond):
            return beyond
    return np.zeros(len(values), bool)


def screened(measurements: Measurements, predictor: ValuePredictor) -> Measurements:
    """Return the measurements with their stray values marked, and with the levels that relative noise refers to."""
    count = len(measurements.sides)
    if measurements.screening or (count < _FEWEST_FOR_STRAYS and not measurements.relative.any()):
        return measurements

    pilot = _Pilot(measurements, predictor)
    rng = np.random.default_rng(0)  # its own, so that the verdict does not depend on the sampler's seed
    population = Population(pilot, _EFFORT, rng, predictor.centres)
    population.temper()
    judges = int(np.clip(_MOST_PREDICTIONS // count, 1, _JUDGING_SAMPLES))
    fit = pilot.fit(population.scores[:: _EFFORT.particles // judges], np.arange(count))

    expected = np.median(fit.predictions, axis=0)
    residuals = pilot.values - expected
    residuals[measurements.sides * residuals < 0] = 0  # the prediction is beyond the limit, as reported
    levels = np.hypot(np.sqrt(np.mean(fit.predictions**2, axis=0)), LEAST_NOISE) * pilot.units
    suspects = _suspects(fit, residuals, pilot.rounding_errors / pilot.units)
    noise_variances = np.median(fit.noise_variances, axis=0)
    variances = noise_variances + np.median(fit.error_variances, axis=0)
    noise_residuals = np.where(suspects, 0, residuals) * np.sqrt(noise_variances) / variances

    is_stray = np.zeros(count, bool)
    floors = np.full(count, np.inf)
    for number, span in enumerate(measurements.spans):
        is_flawed = measurements.streak_correlation(number, noise_residuals) > _FLAW_CORRELATION
        is_stray[span] = _strays_of_output(measurements.reported[span], residuals[span], suspects[span], is_flawed)
        if np.isnan(measurements.absolute_deviations[span.start]) and not is_flawed:
            floor = pilot.noise_floor(population.scores, span.start)
            largest_noise = math.hypot(floor, levels[span].max())
            smallest_noise = math.hypot(floor, levels[span].min())
            if largest_noise > _NOTABLE_CONTRAST * smallest_noise:
                floors[span] = floor
    if np.mean(is_stray) > _MOST_LEFT_OUT and len(np.unique(measurements.reported[is_stray])) > 1:
        is_stray[:] = False  # so many outputs cannot all be mistyped
    return replace(measurements, screening=Screening(expected * pilot.units, levels, floors, is_stray))
