"""The Matérn 5/2 covariance and the squared exponential, with a length for each input.

With ``r`` as sqrt(5) times the distance in lengths, they are ``(1 + r + r^2 / 3) exp(-r)`` and ``exp(-r^2 / 6)``,
which have the same curvature at 0.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._series.families import Family
from .covariance import Covariance, Pullback, pooled

# These constants were chosen by trial, unless a comment derives them.

_SPREAD = 2.5  # the prior standard deviation of the log lengths about their mean
_MEAN_SPREAD = 2.0  # that of their mean about the prior mean


class Matern(Covariance):
    """The parameters are the logs of the inverse lengths, in standard deviations of each variable.

    A categorical input has a one-hot feature for each of its `codes`, so that any two categories are equally far apart.
    Any other input has no codes, and one feature: its variable, standardised by `centres` and `deviations`.
    """

    kind = "matern"

    def __init__(self, centres: np.ndarray, deviations: np.ndarray, codes: Sequence[Sequence[float]] = ()) -> None:
        self._codes = [list(input_codes) for input_codes in codes] or [[]] * len(centres)
        feature_counts = [len(input_codes) or 1 for input_codes in self._codes]
        self._owners = np.repeat(np.arange(len(centres)), feature_counts)  # the input of each feature
        self._centres = centres
        self._deviations = deviations
        # The prior mean of the log inverse lengths. With it, typical points are under a length apart.
        self._prior_mean = -math.log(2 * math.sqrt(len(centres)))

    def describe(self) -> dict[str, Any]:
        codes = {"codes": self._codes} if any(self._codes) else {}
        return {"centres": self._centres.tolist(), "deviations": self._deviations.tolist(), **codes}

    @classmethod
    def restore(cls, description: dict[str, Any], families: list[Family]) -> Self:
        return cls(np.array(description["centres"]), np.array(description["deviations"]), description.get("codes", ()))

    def start(self) -> np.ndarray:
        return np.full(len(self._centres), self._prior_mean)

    def features(self, variables: np.ndarray) -> np.ndarray:
        scaled = (variables - self._centres) / self._deviations
        if not any(self._codes):
            return np.asarray(scaled)
        columns = [
            np.abs(variables[:, [j]] - codes) < 1e-9 if codes else scaled[:, [j]] for j, codes in enumerate(self._codes)
        ]
        return np.hstack(columns, dtype=float)

    @staticmethod
    def _distances(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the Euclidean distance from each row of `left` to each row of `right`."""
        squares = (-2 * left) @ right.T
        squares += np.sum(left**2, axis=1)[:, None]
        squares += np.sum(right**2, axis=1)
        return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)

    def _mapped(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Map features to coordinates in which the covariance depends on the distance alone."""
        return np.asarray(features * (math.sqrt(5) * np.exp(parameters)[self._owners]))

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        distances = self._distances(self._mapped(parameters, left), self._mapped(parameters, right))
        return (1 + distances * (1 + distances / 3)) * np.exp(-distances)

    def diagonal(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        return np.ones(len(features))

    def _at(self, mapped: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """Return the covariance matrix of these mapped points, and the pullback to the points' coordinates.

        The pullback takes the symmetric ``W = dL/dK`` of a loss ``L``. With ``s = -3 k'(r) / r``, it returns
        ``dL/dx_i = 2/3 sum_j W_ij s_ij (x_j - x_i)``. The 2 counts both ``K_ij`` and ``K_ji``.
        """
        distances = self._distances(mapped, mapped)
        slope = np.negative(distances)
        np.exp(slope, out=slope)  # All is done in place, since new memory costs more than sums.
        matrix = slope * distances
        slope += matrix  # (1 + r) exp(-r), which is -3 / r times the derivative by r
        matrix *= distances
        matrix /= 3
        matrix += slope

        def pullback(weights: np.ndarray) -> np.ndarray:
            weighted = np.multiply(weights, slope, out=distances)
            return np.asarray(2 / 3 * (weighted @ mapped - weighted.sum(axis=1)[:, None] * mapped))

        return matrix, pullback

    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        mapped = self._mapped(parameters, features)
        matrix, by_coordinate = self._at(mapped)
        return matrix, lambda weights: np.bincount(self._owners, np.sum(mapped * by_coordinate(weights), axis=0))

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        # A hierarchical normal prior, which draws the lengths toward each other.
        return pooled(parameters, _SPREAD, self._prior_mean, _MEAN_SPREAD)


class SquaredExponential(Matern):
    """The limit of the Matérn family, for models without a kink."""

    kind = "smooth"

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.exp(self._distances(self._mapped(parameters, left), self._mapped(parameters, right)) ** 2 / -6)

    def _at(self, mapped: np.ndarray) -> tuple[np.ndarray, Pullback]:
        matrix = np.exp(self._distances(mapped, mapped) ** 2 / -6)

        def pullback(weights: np.ndarray) -> np.ndarray:
            weighted = weights * matrix
            return np.asarray(2 / 3 * (weighted @ mapped - weighted.sum(axis=1)[:, None] * mapped))

        return matrix.copy(), pullback  # the caller may overwrite its matrix, and the pullback needs this one
