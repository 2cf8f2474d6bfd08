"""The prior covariance of the log-odds of a yes.

A *pullback* takes the derivative of a loss by the covariance matrix, and returns that by the parameters. The priors'
constants were chosen by trial.
"""

import math
from typing import Any, Self

import numpy as np

from ..._series.families import Family
from ..gp.covariance import Covariance, Pullback, pooled
from ..gp.matern import SquaredExponential

# The prior of the logarithms of the two amplitudes, in log-odds. It is wide, since a random output has amplitudes
# near 1, and a sharp boundary needs hundreds.
_USUAL_AMPLITUDE = math.log(5.0)
_AMPLITUDE_SPREAD = 4.0
# The prior standard deviation of the logarithms of the lengths, among the inputs and of their mean. A label tells
# much less than a value, so these are narrower than for a regression.
_LENGTH_SPREAD = 1.5
_MEAN_LENGTH_SPREAD = 1.0
# The variance of a plane's offset over that of its slope. It lets a boundary lie a few standard deviations out.
_PLANE_OFFSET = 2.0
# The variance of the constant log-odds of an output that depends on nothing.
_BASE_RATE_VARIANCE = 4.0


class LogOddsCovariance(Covariance):
    """The sum of a smooth process, a plane and a constant: ``a^2 k(x, y) + b^2 (x . y / d + offset) + c``.

    The parameters are those of the squared exponential `k`, and then the logarithms of ``a`` and ``b``.
    """

    kind = "log_odds"

    def __init__(self, smooth: SquaredExponential) -> None:
        self._smooth = smooth

    def describe(self) -> dict[str, Any]:
        return self._smooth.describe()

    @classmethod
    def restore(cls, description: dict[str, Any], families: list[Family]) -> Self:
        return cls(SquaredExponential.restore(description, families))

    def start(self) -> np.ndarray:
        return np.append(self._smooth.start(), [_USUAL_AMPLITUDE, _USUAL_AMPLITUDE])

    @staticmethod
    def sharpened(parameters: np.ndarray, factor: float) -> np.ndarray:
        """Return the parameters with both amplitudes times a factor, which makes a boundary that much steeper."""
        return np.append(parameters[:-2], parameters[-2:] + math.log(factor))

    def features(self, variables: np.ndarray) -> np.ndarray:
        return self._smooth.features(variables)

    @staticmethod
    def _plane(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.asarray(left @ right.T / left.shape[1] + _PLANE_OFFSET)

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        curved_variance, plane_variance = np.exp(2 * parameters[-2:])
        curved = curved_variance * self._smooth.between(parameters[:-2], left, right)
        return np.asarray(curved + plane_variance * self._plane(left, right) + _BASE_RATE_VARIANCE)

    def diagonal(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        curved_variance, plane_variance = np.exp(2 * parameters[-2:])
        plane = np.mean(features**2, axis=1) + _PLANE_OFFSET
        return np.asarray(curved_variance + plane_variance * plane + _BASE_RATE_VARIANCE)

    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        curved_variance, plane_variance = np.exp(2 * parameters[-2:])
        correlations, by_length = self._smooth.with_pullback(parameters[:-2], features)
        curved = curved_variance * correlations
        plane = plane_variance * self._plane(features, features)

        def pullback(weights: np.ndarray) -> np.ndarray:
            by_amplitude = [2 * np.vdot(weights, curved), 2 * np.vdot(weights, plane)]
            return np.append(curved_variance * by_length(weights), by_amplitude)

        return curved + plane + _BASE_RATE_VARIANCE, pullback

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        usual_length = float(self._smooth.start()[0])
        of_lengths, by_length = pooled(parameters[:-2], _LENGTH_SPREAD, usual_length, _MEAN_LENGTH_SPREAD)
        scores = (parameters[-2:] - _USUAL_AMPLITUDE) / _AMPLITUDE_SPREAD
        return of_lengths + float(scores @ scores) / 2, np.append(by_length, scores / _AMPLITUDE_SPREAD)
