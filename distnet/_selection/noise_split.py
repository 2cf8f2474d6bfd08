"""Splitting a noisy output's residuals into its noise and the error of its mean.

A fit follows each of its runs a little. For a run that it has not seen the residual is r, and for the same run as part
of the fit it is r'. Then the mean of r r' is the noise's variance, and that of r (r - r') is the squared error of the
mean. For a Gaussian process both hold exactly, and for other fits nearly (Efron 2004). Taken at the same runs, the
second is accurate even where the noise is a hundred times the error.

That misses what the fit is too smooth to follow, which looks like noise. Only repeats can show it.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``. *Repeats* are several runs at one point.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions, root_mean_square
from .._emulators.noise.noise import Noise, learn_noise
from .._emulators.noise.size import learn_size
from .._emulators.series.error_map import Tests
from .._problem.copula import normal_net
from .._series.bundle import Bundle
from .._series.series import Series

# Unless a comment derives it, each number below was chosen by trial.

# The most runs from which the noise is learned.
_MOST_RUNS = 4096
# The most values in those runs, which take 32 MB. Even a very large field gets the fewest runs.
_MOST_VALUES = 1 << 22
_FEWEST_RUNS = 16
# From so many runs at a point on, their departures from their mean keep most of the noise's shape.
_MANY_REPEATS = 4
# Residuals below this share of the standard deviation are round-off.
_ROUND_OFF = 1e-9
# The error from the runs' own influence is raised by this factor, since they also chose the terms and hyperparameters.
_FOR_THE_CHOICE = 1.2
# A search among many terms finds coefficients of up to so many standard errors in pure noise.
_SURELY_NO_NOISE = 5.0
# Repeats show a lack of fit if a chi-squared test at this level finds their variance below that of the residuals.
_SIGNIFICANCE = 0.001
# It must also be below this share of the residuals' variance, since many repeats detect even a trifle.
_CLEARLY_LESS = 0.7
# Where a formula would give more, the mean's error counts as this share of the residuals' variance.
_LARGEST_SHARE = 0.5


def may_be_noisy(dataset: Dataset) -> bool:
    """Tell whether this output has noise, by what is known of the model or else by its repeats."""
    return dataset.repeats is not None if dataset.noisy is None else dataset.noisy


def error_of_the_mean(series: Series, validation: ValidationPredictions, dataset: Dataset) -> float:
    """Return the root mean square error of a series, without the noise that its validation has seen too.

    After cross-validation, its square is the mean of r (r - r'). The fit has seen no held-out run, so with those it is
    that of least squares instead: the noise's variance times the number of terms over the number of runs.
    """
    residual = root_mean_square(validation.actual - validation.predicted, validation.weights)
    if not residual:
        return 0.0
    runs = sum(dataset.sizes)
    if validation.is_held_out:
        squared_z_scores = runs * (series.condensed.coefficients / residual) ** 2
        perhaps_noise = squared_z_scores[squared_z_scores < _SURELY_NO_NOISE**2].sum()
        effective_terms = max(_FOR_THE_CHOICE**2 * series.size, perhaps_noise)
        effective_terms += _FOR_THE_CHOICE**2 * validation.hidden_freedom
        return residual * math.sqrt(min(_LARGEST_SHARE, effective_terms / runs))
    unseen = (validation.actual - validation.predicted) / residual
    seen = (validation.actual - series.values(dataset.inputs, dataset.points(validation.runs))) / residual
    share = _FOR_THE_CHOICE**2 * float(np.average(unseen * (unseen - seen), weights=validation.weights))
    return residual * math.sqrt(min(1.0, max(share, 1 / runs) + validation.distance_share))


def errors_left_by(noise: Noise, tests: Tests, validation: ValidationPredictions) -> np.ndarray:
    """Simulate the ``(tests, 1)`` absolute errors that noise leaves in a fit, with the root mean square 1.

    Such an error is an average of many runs, so it is normal whatever the shape of the noise. Its variance is the
    noise's times the leverage there. The tests are the first runs of the `validation`.
    """
    [sizes] = noise.at(tests.points, tests.predicted).deviations(tests.predicted[None])
    influences = np.abs(validation.predicted[: len(sizes)] - tests.predicted)
    if validation.is_held_out:  # no run's influence is known, and a fit shares its runs over some distance
        influences = np.ones(len(sizes))
    rough_deviations = np.sqrt(sizes) * np.sqrt(influences) + 1e-300
    smoothed, _ = learn_size(tests.points, tests.predicted, rough_deviations)
    normal_draws = normal_net(1, len(sizes), np.random.default_rng(0))[:, 0]
    errors = smoothed.at(tests.points, tests.predicted) * np.abs(normal_draws)
    return np.asarray(errors[:, None] / root_mean_square(errors, tests.weights))


class NoiseSplit(NamedTuple):
    """An output's residuals, told apart into the model's noise and the fit's error."""

    noise: Noise | None  # None if the output has none
    errors: np.ndarray  # by cell, the root mean square error of the mean
    lacks_fit: bool = False  # whether that error is mostly what the fit cannot follow, and not what the noise leaves


def _single_runs(dataset: Dataset, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace the mean at each repeated point by its runs. Return their rows, in rising order, and their values."""
    repeats = dataset.repeats
    if repeats is None:
        return np.arange(len(values)), values
    row_at = {point.tobytes(): row for row, point in enumerate(points)}
    repeat_rows = np.array([row_at.get(point.tobytes(), -1) for point in repeats.points])
    is_among_points = repeat_rows >= 0
    unrepeated_rows = np.setdiff1d(np.arange(len(values)), repeat_rows)
    rows = np.append(unrepeated_rows, repeat_rows[is_among_points])
    single_values = np.vstack([values[unrepeated_rows], repeats.values[is_among_points]])
    order = np.argsort(rows, kind="stable")
    return rows[order], single_values[order]


def _lacks_fit(noise: Noise, bundle: Bundle, dataset: Dataset) -> bool:
    """Tell whether repeats differ clearly less than this noise, learned from the residuals, would make them."""
    repeats = dataset.repeats
    if repeats is None or noise.values == "two":
        return False
    from scipy.special import chdtri  # slow to load

    means = bundle.values(dataset.inputs, repeats.points).T
    expected = noise.at(repeats.points, means[0]).deviations(means)
    is_noisy = noise.deviations > 0
    variance_ratio = float(np.mean((repeats.departures.T[is_noisy] / expected[is_noisy]) ** 2))
    critical_ratio = chdtri(repeats.freedom, 1 - _SIGNIFICANCE) / repeats.freedom
    return bool(variance_ratio < min(_CLEARLY_LESS, critical_ratio))


def _halfway_means(
    runs: np.ndarray,
    values: np.ndarray,
    means: np.ndarray,
    errors: np.ndarray,
    mean_errors: np.ndarray,
    validation: ValidationPredictions | None,
) -> np.ndarray:
    """Return the ``(runs, cells)`` centres from which the runs' residuals are as large as their noise.

    A residual is larger than the noise if the fit has not seen its run, and smaller if it has. Halfway is right. The
    fit's own `means` have seen the runs. So they are moved by the average leverage, or toward a fold's prediction.
    """
    with np.errstate(invalid="ignore"):  # under a mask
        leverages = np.minimum(np.nan_to_num(mean_errors / errors) ** 2, _LARGEST_SHARE)
        halfway = values - (values - means) / np.sqrt(1 - leverages)
    if validation is not None and not validation.is_held_out:
        tested = np.searchsorted(runs, validation.runs[:_MOST_RUNS])
        seen = means[tested, 0]
        # A fold that lacks a whole cluster of runs errs for other reasons than their noise.
        largest_move = np.abs(values[tested, 0] - seen)
        moves = np.clip(validation.predicted[:_MOST_RUNS] - seen, -largest_move, largest_move)
        halfway[tested, 0] = seen + moves / 2
    return np.asarray(halfway)


def _noise_draws(rows: np.ndarray, values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Estimate the noise in each single run. `rows` and `values` come from `_single_runs`, and `centres` are by row.

    The runs at a much repeated point show their noise without any fit, as their departures from their own mean.
    """
    with np.errstate(invalid="ignore"):  # under a mask
        residuals = values - centres[rows]
        counts = np.bincount(rows)[rows, None]
        first_of_each_point = np.flatnonzero(np.diff(rows, prepend=-1))
        point_means = np.add.reduceat(values, first_of_each_point)[rows] / counts
        departures = (values - point_means) * np.sqrt(counts / np.maximum(counts - 1, 1))  # Bessel's correction
        return np.where(counts >= _MANY_REPEATS, departures, residuals)


def split_noise(
    bundle: Bundle,
    dataset: Dataset,
    errors: np.ndarray,
    mean_errors: np.ndarray,
    validation: ValidationPredictions | None = None,
) -> NoiseSplit:
    """Learn an output's noise. `errors` are each cell's at the validation runs, and `mean_errors` the fit's own part.

    A scalar's `validation` has predictions that have not seen their runs, which serve better than the series' own.
    """
    inputs = dataset.inputs
    runs = dataset.some_good_runs(max(_FEWEST_RUNS, min(_MOST_RUNS, _MOST_VALUES // len(errors))))
    if validation is not None:
        runs = np.union1d(runs, validation.runs[:_MOST_RUNS])
    points = dataset.points(runs)
    values = dataset.read(runs)
    means = bundle.values(inputs, points)
    if not np.any(errors > _ROUND_OFF * bundle.deviation) and not dataset.repeats:
        return NoiseSplit(noise=None, errors=errors)

    halfway = _halfway_means(runs, values, means, errors, mean_errors, validation)
    rows, single_values = _single_runs(dataset, points, values)
    residuals = _noise_draws(rows, single_values, halfway)
    unordered = tuple(inputs.categorical)
    # The noise may depend on the series' own means. Those halfway would give each run's residual away.
    noise = learn_noise(points[rows], means[rows], residuals, single_values, unordered)

    lacks_fit = _lacks_fit(noise, bundle, dataset)
    if dataset.repeats and lacks_fit:
        # The noise then comes from the repeats alone, and the rest of the residuals is the fit's error.
        repeats = dataset.repeats
        repeated_means = bundle.values(inputs, repeats.points)
        learned = learn_noise(repeats.points, repeated_means, repeats.departures, repeats.values, unordered)
        freedom = min(learned.freedom, repeats.freedom)
        noise = replace(learned, freedom=freedom, bounds=noise.bounds, values=noise.values)
        noise_share = np.mean(1 / np.bincount(rows)) * (noise.deviations / (errors + 1e-300)) ** 2
        unexplained = np.sqrt(np.fmax(1 - noise_share, 0))
        mean_errors = np.fmax(mean_errors, unexplained * errors)
    return NoiseSplit(noise.averaged_over(points, means), np.fmin(mean_errors, errors), lacks_fit)
