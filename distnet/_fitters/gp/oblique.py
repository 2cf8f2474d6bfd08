"""The Matérn 5/2 covariance with a few learned directions, for models that bend along a ratio or a sum of inputs."""

import math

import numpy as np

from .covariance import Pullback
from .matern import Matern, SquaredExponential

_SPREAD = 0.3  # of an entry of a direction


class ObliqueMatern(Matern):
    """After the lengths, the parameters are ``(features, directions)`` entries."""

    kind = "oblique"

    def _split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dim = len(self._centres)
        return np.exp(parameters[:dim])[self._owners], parameters[dim:].reshape(len(self._owners), -1)

    def _mapped(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        scales, directions = self._split(parameters)
        return math.sqrt(5) * np.hstack([features * scales, features @ directions])

    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        matrix, by_coordinate = self._at(mapped := self._mapped(parameters, features))

        def pullback(weights: np.ndarray) -> np.ndarray:
            slopes, width = by_coordinate(weights), features.shape[1]
            by_length = np.bincount(self._owners, np.sum(mapped * slopes, axis=0)[:width])
            return np.append(by_length, math.sqrt(5) * features.T @ slopes[:, width:])

        return matrix, pullback

    def slopes(self, lengths: np.ndarray, features: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """By point and feature, of the mean of the process that has no directions."""
        scales = math.sqrt(5) * np.exp(lengths)[self._owners]
        return self._at(features * scales)[1](np.tile(solution, (len(solution), 1))) * scales

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        dim = len(self._centres)
        (penalty, slope), entries = super().penalty(parameters[:dim]), parameters[dim:] / _SPREAD
        return penalty + float(entries @ entries) / 2, np.append(slope, entries / _SPREAD)


class ObliqueSquaredExponential(ObliqueMatern, SquaredExponential):
    """The squared exponential with learned directions."""

    kind = "oblique_smooth"
