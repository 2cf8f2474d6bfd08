"""The error figures of a series, from points that its fit never saw.

A figure is a root mean square error, relative to the model's norm or to its standard deviation. It is an estimate, so
it comes with two factors that give its 95% interval. `assess` measures the figures at held-out points.
`with_brackets` and `with_extrapolation` then add the errors that such points cannot show: those next to a jump, and
those away from all runs.

A jump's *bracket* is the gap between the nearest runs on its two sides. The *allowance* is the half-width that
intervals gain in regions without a run. *Distillation* fits a series to another fit's predictions, such as a Gaussian
process's, and adds a little error in doing so.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..._data.folds import ValidationPredictions
from ..._series.series import ROUND_OFF, Series

FloatOrArray = float | np.ndarray  # one figure, or one for each cell
_Figure = TypeVar("_Figure", float, np.ndarray)

# Unless a comment derives it, each number below was chosen by trial.

# The most pairs of an actual and a predicted value that are kept for plots.
_KEPT_PAIRS = 1024
# A fit is poor if it leaves more than this share of the variance unexplained.
_POOR = 0.2
# Extrapolation matters once the whole error is so many times that at points like the runs.
_DIFFERS = 2.0
# An error below so many standard deviations is round-off, and is not split into a near and a far part.
_NEGLIGIBLE = 1e-9
# The variance of squared normal residuals over their squared mean. A sample that shows less has missed their tail.
_NORMAL_VARIATION = 2.0
# The 95% interval of a figure reaches so many standard deviations of its logarithm down, and so many up.
_DEVIATIONS_DOWN = 2.5
_DEVIATIONS_UP = 3.5
# The bounds of `missed_factor`, which rests on a rough likeness.
_LEAST_MISSED_FACTOR = 0.8
_MOST_MISSED_FACTOR = 25
# Held-out points have missed something if their error is below this share of the residual at the fit's own runs.
_SUSPICIOUS_SHARE = 0.7
# The low and the high factor where that residual stands in for the error.
_RESIDUAL_FACTORS = (0.5, 2.0)
# The same for the error that distillation adds. It is measured on many points, but tends to lie far out in a tail.
_DISTILLATION_FACTORS = (0.25, 2.0)
# The same for an error that no run has tested.
_UNTESTED_FACTORS = (0.15, 5.0)
# Their squares for the error in a jump's bracket. The jump may lie right where it was placed, or at an end of its gap.
_BRACKET_LOW_SQUARE = 0.02
_BRACKET_HIGH_SQUARE = 2.2


class Extrapolation(NamedTuple):
    """What unevenly spread runs leave open about the error. Stores hold it as JSON, by these names."""

    near: float = 1.0  # the error at points like the runs, as a share of the error figure
    telling: int = 1 << 62  # the `effective_size`; by default, no limit
    shift: float = 0.0  # the mean allowance, in standard deviations, by which the output's mean may be off
    turn: float = 0.0  # the root mean square allowance, which widens the intervals of shares of the variance

    @classmethod
    def of(cls, near: float, error: float, groups: int, shift: float, turn: float) -> "Extrapolation":
        """Compare the error `near` the runs with the whole `error`, for so many independent `groups` of runs.

        Any large excess lies in a few places and does not average out, so it lowers the effective sample size.
        """
        near_share = min(1.0, near / error) if error > _NEGLIGIBLE else 1.0
        excess = max(0.0, 1 - (_DIFFERS * near_share) ** 2)
        directions = 1 / (1 / groups + excess / 2)
        return cls(near_share, max(1, round(directions)), shift, turn)

    @property
    def effective_size(self) -> int:
        """The number of independent parts over which the error averages out. Stores know it as `telling`."""
        return self.telling

    @property
    def matters(self) -> bool:
        """Whether the error figure is much larger than the error at points like the runs."""
        return _DIFFERS * self.near < 1


@dataclass(frozen=True)
class ErrorFigures:
    """The relative error of a surrogate, with its 95% interval. All figures are NaN without held-out points."""

    error: float  # ||surrogate - model|| / ||model||
    error_over_std: float  # the same over the model's standard deviation
    low_factor: float  # times either figure, the low end of its interval
    high_factor: float  # and the high end
    pairs: np.ndarray  # (points, 2): actual and predicted values, for plots
    extrapolation: Extrapolation = Extrapolation()  # noqa: RUF009 - a tuple
    deviation: float = math.nan  # the standard deviation of a noisy model's mean, which the `pairs` do not show

    @property
    def factors(self) -> tuple[float, float]:
        """The low and the high factor."""
        return self.low_factor, self.high_factor

    @property
    def error_near_runs(self) -> float:
        """The error at points like the runs, over the standard deviation."""
        return self.error_over_std * self.extrapolation.near

    @property
    def is_poor(self) -> bool:
        """Whether more than a fifth of the variance is unexplained."""
        return self.error_over_std**2 > _POOR

    @property
    def is_poor_near_runs(self) -> bool:
        """Whether the fit is poor even at points like the runs."""
        return self.error_near_runs**2 > _POOR


def log_spread(variation: _Figure, count: int, missed: float, standard_error: float) -> _Figure:
    """Return the standard deviation of an error figure's logarithm, by the delta method.

    `variation` is the variance of the `count` squared residuals over their squared mean. Their mean was multiplied by
    the factor `missed`, which is the less sure the further it is from 1. The logarithm of any other correction to the
    figure has this `standard_error`.
    """
    # These are variances of the mean square's logarithm, which is twice the figure's.
    from_sampling = np.maximum(variation, _NORMAL_VARIATION) / count
    from_missed = min(math.log(missed) ** 2 / 9, 2.0)
    from_correction = 4 * standard_error**2
    small_sample_factor = 1 + 4 / count
    return small_sample_factor * np.sqrt(from_sampling + from_missed + from_correction) / 2


def factors_of(spread: _Figure) -> tuple[_Figure, _Figure]:
    """Return the low and the high factor of a figure whose logarithm has this standard deviation.

    Squared residuals are skewed: a sample that misses their tail underrates their mean and their spread together.
    So the interval is taken on the log scale, and reaches further up than down.
    """
    return np.exp(-_DEVIATIONS_DOWN * spread), np.exp(_DEVIATIONS_UP * spread)


def interval_factors(squares: np.ndarray, missed: float, standard_error: float) -> tuple[float, float]:
    """Return the low and the high factor from weighted squared residuals. `log_spread` explains the rest."""
    if not squares.any():
        return 1.0, 1.0
    variation = np.var(squares / squares.mean())
    low, high = factors_of(log_spread(variation, len(squares), missed, standard_error))
    return float(low), float(high)


def missed_factor(known: Series, values: np.ndarray, weights: np.ndarray) -> float:
    """Return the factor by which some points underrate the mean square of a `known` series, given its `values` there.

    Points that miss the peaks of a function like the residual miss the residual's too. The likeness is
    only rough, so the factor is bounded.
    """
    sampled_square = float(np.sum(weights * values**2) / np.sum(weights))
    if not sampled_square > 0:
        return 1.0
    exact_square = np.sum(known.coefficients**2)
    return float(np.clip(exact_square / sampled_square, _LEAST_MISSED_FACTOR, _MOST_MISSED_FACTOR))


class _HeldOutMoments(NamedTuple):
    """What held-out points say of the error and of the model."""

    squared_error: float
    mean: float
    variance: float


def _held_out_moments(
    series: Series, actual: np.ndarray, predicted: np.ndarray, weights: np.ndarray, scale: float
) -> _HeldOutMoments:
    """Estimate the moments in units of `scale`, from points whose `weights` have the mean 1."""

    def average(values: np.ndarray) -> float:
        return float(np.mean(weights * values))

    residuals = (actual - predicted) / scale
    squared_error = average(residuals**2)
    mean = average(actual / scale)
    shifted = (actual - actual[0]) / scale  # so that a constant has a variance of exactly 0
    variance = average((shifted - average(shifted)) ** 2)
    if squared_error < variance / 4:
        # The series is close enough to be a control variate: Var(model) = Var(series) + Var(residual) + 2 Cov.
        series_variance = float(np.sum((series.coefficients[series.terms.varying] / scale) ** 2))
        bias = average(residuals)
        covariance = average(residuals * ((predicted - series.mean) / scale))
        corrected = series_variance + squared_error - bias**2 + 2 * covariance
        mean = series.mean / scale + bias
        if corrected > 0:
            variance = corrected
    return _HeldOutMoments(squared_error, mean, variance)


def _relative_error(squared_error: float, squared_norm: float) -> float:
    """Return the root of their ratio. Over a norm of 0, round-off counts as no error, and anything more as infinite."""
    if squared_norm == 0:
        return 0.0 if squared_error <= (4 * np.finfo(float).eps) ** 2 else math.inf
    return math.sqrt(squared_error / squared_norm)


def assess(
    series: Series,
    actual: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray,
    missed: float,
    fitted_residual: float,
    standard_error: float = 0.0,
) -> ErrorFigures:
    """Measure the error figures from the `actual` and the `predicted` values at weighted held-out points.

    The coefficients of the `series` give the surrogate's exact moments. The mean squared error is multiplied by
    `missed`, and `standard_error` is as in `log_spread`. `fitted_residual` is the root mean square residual at the
    fit's own runs, or 0 if that is not to be compared.
    """
    pairs = np.column_stack([actual, predicted])[:_KEPT_PAIRS]
    if len(actual) == 0:
        return ErrorFigures(math.nan, math.nan, math.nan, math.nan, pairs)
    weights = weights / weights.mean()
    scale = max(float(np.abs(actual).max()), float(np.abs(predicted).max())) or 1.0  # squares must not overflow
    moments = _held_out_moments(series, actual, predicted, weights, scale)

    squared_error = missed * moments.squared_error
    factors = interval_factors(weights * ((actual - predicted) / scale) ** 2, missed, standard_error)
    # No series is better on new points than on its own: these have missed the place, such as a jump, where it errs.
    if math.sqrt(squared_error) < _SUSPICIOUS_SHARE * fitted_residual / scale:
        squared_error = min(fitted_residual / scale, 1e150) ** 2
        factors = _RESIDUAL_FACTORS

    is_constant = max(squared_error, moments.variance) <= (ROUND_OFF * moments.mean) ** 2
    error = _relative_error(squared_error, moments.mean**2 + moments.variance)
    error_over_std = 0.0 if is_constant else _relative_error(squared_error, moments.variance)
    return ErrorFigures(error, error_over_std, *factors, pairs)


def assess_cross_validated(series: Series, validation: ValidationPredictions) -> ErrorFigures:
    """Return the error figures from the folds. A share of the squared error may be what distillation has lost."""
    actual = validation.actual
    predicted = validation.predicted
    missed = validation.correction**2
    figures = assess(
        series,
        actual,
        predicted,
        validation.weights,
        missed,
        fitted_residual=0.0,
        standard_error=validation.standard_error,
    )
    distilled_share = validation.distance_share
    if not distilled_share:
        return figures

    scale = np.abs(actual).max() or 1.0
    squares = validation.weights * ((actual - predicted) / scale) ** 2
    fold_factors = interval_factors(squares, missed * (1 - distilled_share) + 1e-100, validation.standard_error)
    low, high = (
        math.sqrt((1 - distilled_share) * of_folds**2 + distilled_share * of_distillation**2)
        for of_folds, of_distillation in zip(fold_factors, _DISTILLATION_FACTORS, strict=True)
    )
    return replace(figures, low_factor=low, high_factor=high)


def bracket_factors(low: _Figure, high: _Figure, share: _Figure) -> tuple[_Figure, _Figure]:
    """Return the factors of an error of whose square this `share` lies in the brackets of jumps.

    A bracket is the gap between the two runs next to a jump. `low` and `high` are the factors of the other part.
    """
    return (
        np.sqrt((1 - share) * low**2 + share * _BRACKET_LOW_SQUARE),
        np.sqrt((1 - share) * high**2 + share * _BRACKET_HIGH_SQUARE),
    )


def extrapolated_factors(low: float, high: float, share: float, allowance: float) -> tuple[float, float]:
    """Return the factors of an error of whose square this `share` is untested.

    `low` and `high` are the factors of the tested part. The high end also gets an `allowance`, in units of the error.
    """
    untested_low, untested_high = _UNTESTED_FACTORS
    mixed_low = np.sqrt((1 - share) * low**2 + share * untested_low**2)
    mixed_high = np.sqrt((1 - share) * high**2 + share * untested_high**2)
    return mixed_low, np.hypot(mixed_high, allowance)


def with_extrapolation(accuracy: ErrorFigures, added: float, level: float, allowance: float) -> ErrorFigures:
    """Add an independent error away from the runs to the figures, and an `allowance` to their upper end.

    The `added` error, the allowance and the model's mean `level` are all in standard deviations of the model.
    """
    if not added or not math.isfinite(accuracy.error_over_std):
        return accuracy
    error = math.hypot(accuracy.error, added / math.hypot(1, level))
    over_std = math.hypot(accuracy.error_over_std, added)
    low, high = extrapolated_factors(*accuracy.factors, (added / over_std) ** 2, allowance / over_std)
    return replace(accuracy, error=error, error_over_std=over_std, low_factor=float(low), high_factor=float(high))


def with_brackets(accuracy: ErrorFigures, bracket: float, moments: Series) -> ErrorFigures:
    """Add the error in the brackets of jumps, in the output's unit, to figures that were measured outside them."""
    if not bracket or math.isnan(accuracy.error):
        return accuracy
    deviation = moments.deviation
    error = math.hypot(accuracy.error, bracket / math.hypot(deviation, moments.mean))
    bracket_share = 1 - (accuracy.error / error) ** 2
    low, high = bracket_factors(accuracy.low_factor, accuracy.high_factor, bracket_share)
    over_std = math.hypot(accuracy.error_over_std, bracket / deviation)
    return ErrorFigures(error, over_std, float(low), float(high), accuracy.pairs)


Accuracy = ErrorFigures  # as released pickles name it
