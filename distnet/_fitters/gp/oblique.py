"""The Matérn 5/2 covariance with a few learned directions, for models that bend along a ratio or a sum of inputs.

With the inverse lengths ``s`` and a matrix ``D`` of directions, two points whose features differ by ``d`` have the
squared distance ``|s * d|^2 + |d @ D|^2``.
"""

import math

import numpy as np

from .covariance import Pullback
from .matern import Matern, SquaredExponential

_SPREAD = 0.3  # the prior standard deviation of a direction's entries, which keeps unneeded ones near 0


class ObliqueMatern(Matern):
    """Distances count the features' projections onto some directions, as well as the scaled features themselves.

    After the lengths, the parameters are the entries of a ``(features, directions)`` matrix.
    """

    kind = "oblique"

    def _split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each feature's inverse length, and the ``(features, directions)`` matrix."""
        dim = len(self._centres)
        return np.exp(parameters[:dim])[self._owners], parameters[dim:].reshape(len(self._owners), -1)

    def _mapped(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        scales, directions = self._split(parameters)
        return math.sqrt(5) * np.hstack([features * scales, features @ directions])

    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        mapped = self._mapped(parameters, features)
        matrix, by_coordinate = self._at(mapped)

        def pullback(weights: np.ndarray) -> np.ndarray:
            slopes = by_coordinate(weights)
            width = features.shape[1]
            by_length = np.bincount(self._owners, np.sum(mapped * slopes, axis=0)[:width])
            return np.append(by_length, math.sqrt(5) * features.T @ slopes[:, width:])

        return matrix, pullback

    def slopes(self, lengths: np.ndarray, features: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """Return the ``(points, features)`` gradient of the mean of the process without directions, up to a factor."""
        scales = math.sqrt(5) * np.exp(lengths)[self._owners]
        _, by_coordinate = self._at(features * scales)
        return by_coordinate(np.tile(solution, (len(solution), 1))) * scales

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        dim = len(self._centres)
        penalty, slope = super().penalty(parameters[:dim])
        entries = parameters[dim:] / _SPREAD
        return penalty + float(entries @ entries) / 2, np.append(slope, entries / _SPREAD)


class ObliqueSquaredExponential(ObliqueMatern, SquaredExponential):
    """The squared exponential with learned directions."""

    kind = "oblique_smooth"
