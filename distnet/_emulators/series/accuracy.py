"""The error of a series, from points that its fit never saw."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._data.folds import ValidationPredictions
from ..._series.series import ROUND_OFF, Series

_KEPT_PAIRS, _POOR = 1024, 0.2
_DIFFERS, _NEGLIGIBLE = 2.0, 1e-9
_EXTRAPOLATED = 0.15, 5.0  # the ends of the interval, for an error that no run has tested


class Extrapolation(NamedTuple):
    """What uneven runs leave open. JSON."""

    near: float = 1.0  # the error at points like the runs, as a share of the error figure
    telling: int = 1 << 62  # the error is spread over no more directions
    # The allowance for regions without a run, over the standard deviation: its mean and its root mean square.
    shift: float = 0.0
    turn: float = 0.0

    @classmethod
    def of(cls, near: float, error: float, groups: int, shift: float, turn: float) -> "Extrapolation":
        """What the error has beyond the `near` one lies in a few places, and does not average out."""
        share = min(1.0, near / error) if error > _NEGLIGIBLE else 1.0
        directions = 1 / (1 / groups + max(0.0, 1 - (_DIFFERS * share) ** 2) / 2)
        return cls(share, max(1, round(directions)), shift, turn)

    @property
    def matters(self) -> bool:
        return _DIFFERS * self.near < 1


@dataclass(frozen=True)
class ErrorFigures:
    """All figures are NaN when there are no held-out points."""

    error: float  # ||surrogate - model|| / ||model||
    error_over_std: float  # the same over the model's standard deviation
    low_factor: float  # times either figure, the ends of its 95% interval
    high_factor: float
    pairs: np.ndarray  # (points, 2): actual and predicted values, for plots
    extrapolation: Extrapolation = Extrapolation()  # noqa: RUF009 - a tuple
    deviation: float = math.nan  # the standard deviation of a noisy model's mean, which the `pairs` do not show

    @property
    def factors(self) -> tuple[float, float]:
        return self.low_factor, self.high_factor

    @property
    def is_poor(self) -> bool:
        """More than a fifth of the variance is unexplained."""
        return self.error_over_std**2 > _POOR

    @property
    def is_poor_near_runs(self) -> bool:
        return (self.error_over_std * self.extrapolation.near) ** 2 > _POOR


def log_spread(variation: Any, count: int, missed: float, standard_error: float) -> Any:
    """The deviation of an error figure's logarithm. ``variation`` is the squared residuals' variance over mean^2."""
    spread = np.sqrt(np.maximum(variation, 2.0) / count + min(math.log(missed) ** 2 / 9, 2.0) + 4 * standard_error**2)
    return (1 + 4 / count) * spread / 2


def factors_of(spread: Any) -> tuple[Any, Any]:
    """Squared residuals are skewed: a sample that misses their tail underrates mean and spread together.

    So the interval is taken on the log scale and reaches further up than down.
    """
    return np.exp(-2.5 * spread), np.exp(3.5 * spread)


def interval_factors(squares: np.ndarray, missed: float, standard_error: float) -> tuple[float, float]:
    if not squares.any():
        return 1.0, 1.0
    low, high = factors_of(log_spread(np.var(squares / squares.mean()), len(squares), missed, standard_error))
    return float(low), float(high)


def missed_factor(known: Series, values: np.ndarray, weights: np.ndarray) -> float:
    """By how much the points underrate the mean square of a series, whose ``values`` there are given.

    Points that miss the peaks of a function like the residual miss the residual's too. The likeness is
    only rough, so the factor is bounded.
    """
    seen = float(np.sum(weights * values**2) / np.sum(weights))
    return float(np.clip(np.sum(known.coefficients**2) / seen, 0.8, 25)) if seen > 0 else 1.0


def assess(
    series: Series,
    actual: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray,
    missed: float,
    fitted_residual: float,
    standard_error: float = 0.0,
) -> ErrorFigures:
    pairs = np.column_stack([actual, predicted])[:_KEPT_PAIRS]
    if len(actual) == 0:
        return ErrorFigures(math.nan, math.nan, math.nan, math.nan, pairs)
    weights = weights / weights.mean()

    def average(values: np.ndarray) -> float:
        return float(np.mean(weights * values))

    scale = max(float(np.abs(actual).max()), float(np.abs(predicted).max())) or 1.0  # squares must not overflow
    residual, shifted = (actual - predicted) / scale, (actual - actual[0]) / scale
    square = average(residual**2)
    mean, variance = average(actual / scale), average((shifted - average(shifted)) ** 2)
    if square < variance / 4:
        # The series' exact moments serve as a control variate for the model's.
        varying = series.coefficients[series.terms.varying] / scale
        centred = (predicted - series.mean) / scale
        corrected = float(np.sum(varying**2)) + square - average(residual) ** 2 + 2 * average(residual * centred)
        mean = series.mean / scale + average(residual)
        variance = corrected if corrected > 0 else variance

    square, factors = missed * square, interval_factors(weights * residual**2, missed, standard_error)
    # No series is better on new points than on its own: these have missed the place, such as a jump, where it errs.
    if math.sqrt(square) < 0.7 * fitted_residual / scale:
        square, factors = min(fitted_residual / scale, 1e150) ** 2, (0.5, 2.0)

    def relative_to(norm_squared: float) -> float:
        if norm_squared == 0:
            return 0.0 if square <= (4 * np.finfo(float).eps) ** 2 else math.inf
        return math.sqrt(square / norm_squared)

    constant = max(square, variance) <= (ROUND_OFF * mean) ** 2
    return ErrorFigures(relative_to(mean**2 + variance), 0.0 if constant else relative_to(variance), *factors, pairs)


def assess_cross_validated(series: Series, validation: ValidationPredictions) -> ErrorFigures:
    """Return the error figures from the folds. A share of the squared error may be what distillation has lost."""
    actual, predicted, weights, _, correction, standard_error, distance_share = validation
    figures = assess(series, actual, predicted, weights, correction**2, 0.0, standard_error)
    if not distance_share:
        return figures
    squares = weights * ((actual - predicted) / (np.abs(actual).max() or 1.0)) ** 2
    fold_factors = interval_factors(squares, correction**2 * (1 - distance_share) + 1e-100, standard_error)
    # That distance is measured on many points, but tends to lie far out in a tail.
    distance_factors = (0.25, 2.0)
    low, high = (
        math.sqrt((1 - distance_share) * of_folds**2 + distance_share * of_distance**2)
        for of_folds, of_distance in zip(fold_factors, distance_factors, strict=True)
    )
    return replace(figures, low_factor=low, high_factor=high)


def bracket_factors(low: Any, high: Any, share: Any) -> tuple[Any, Any]:
    """With this share of the squared error in jump brackets: a jump may lie at its edge, or at the end of its gap."""
    return np.sqrt((1 - share) * low**2 + share * 0.02), np.sqrt((1 - share) * high**2 + share * 2.2)


def extrapolated_factors(low: Any, high: Any, share: Any, allowance: Any) -> tuple[Any, Any]:
    """With this share of the squared error untested, and an ``allowance`` on top that is so many times the error."""
    low, high = (
        np.sqrt((1 - share) * tested**2 + share * untested**2)
        for tested, untested in zip((low, high), _EXTRAPOLATED, strict=True)
    )
    return low, np.hypot(high, allowance)


def with_extrapolation(accuracy: ErrorFigures, added: float, level: float, allowance: float) -> ErrorFigures:
    """The ``added`` error and the ``allowance`` are over the standard deviation; the mean is ``level`` of those."""
    if not added or not math.isfinite(accuracy.error_over_std):
        return accuracy
    error = math.hypot(accuracy.error, added / math.hypot(1, level))
    over_std = math.hypot(accuracy.error_over_std, added)
    ends = accuracy.low_factor, accuracy.high_factor
    low, high = extrapolated_factors(*ends, (added / over_std) ** 2, allowance / over_std)
    return replace(accuracy, error=error, error_over_std=over_std, low_factor=float(low), high_factor=float(high))


def with_brackets(accuracy: ErrorFigures, bracket: float, moments: Series) -> ErrorFigures:
    """For figures that were measured outside the brackets, in which the error is ``bracket``."""
    if not bracket or math.isnan(accuracy.error):
        return accuracy
    deviation = moments.deviation
    error = math.hypot(accuracy.error, bracket / math.hypot(deviation, moments.mean))
    low, high = bracket_factors(accuracy.low_factor, accuracy.high_factor, 1 - (accuracy.error / error) ** 2)
    return ErrorFigures(
        error, math.hypot(accuracy.error_over_std, bracket / deviation), float(low), float(high), accuracy.pairs
    )


Accuracy = ErrorFigures  # as released pickles name it
