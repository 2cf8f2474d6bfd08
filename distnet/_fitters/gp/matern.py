"""The Matérn 5/2 covariance and the squared exponential, with a length for each input."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._series.families import Family
from .covariance import Covariance, Pullback, pooled

_SPREAD = 2.5  # of the log lengths


class Matern(Covariance):
    """The parameters are the logs of the inverse lengths, in standard deviations of each variable.

    An input of words has a switch for each of its ``codes``, so that any two words are equally far apart.
    """

    kind = "matern"

    def __init__(self, centres: np.ndarray, deviations: np.ndarray, codes: Sequence[Sequence[float]] = ()) -> None:
        self._codes = [list(each) for each in codes] or [[]] * len(centres)
        self._owners = np.repeat(np.arange(len(centres)), [len(each) or 1 for each in self._codes])
        self._centres, self._deviations = centres, deviations
        self._usual = -math.log(2 * math.sqrt(len(centres)))

    def describe(self) -> dict[str, Any]:
        codes = {"codes": self._codes} if any(self._codes) else {}
        return {"centres": self._centres.tolist(), "deviations": self._deviations.tolist(), **codes}

    @classmethod
    def restore(cls, description: dict[str, Any], families: list[Family]) -> Self:
        return cls(np.array(description["centres"]), np.array(description["deviations"]), description.get("codes", ()))

    def start(self) -> np.ndarray:
        return np.full(len(self._centres), self._usual)

    def features(self, variables: np.ndarray) -> np.ndarray:
        scaled = (variables - self._centres) / self._deviations
        if not any(self._codes):
            return np.asarray(scaled)
        switches = (
            np.abs(variables[:, [j]] - own) < 1e-9 if own else scaled[:, [j]] for j, own in enumerate(self._codes)
        )
        return np.hstack(list(switches), dtype=float)

    @staticmethod
    def _distances(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        squares = (-2 * left) @ right.T
        squares += np.sum(left**2, axis=1)[:, None]
        squares += np.sum(right**2, axis=1)
        return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)

    def _mapped(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        """To coordinates in which the covariance depends on the distance alone."""
        return np.asarray(features * (math.sqrt(5) * np.exp(parameters)[self._owners]))

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        distances = self._distances(self._mapped(parameters, left), self._mapped(parameters, right))
        return (1 + distances * (1 + distances / 3)) * np.exp(-distances)

    def diagonal(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        return np.ones(len(features))

    def _at(self, mapped: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """The matrix, and the pullback to the points' coordinates."""
        distances = self._distances(mapped, mapped)
        slope = np.negative(distances)
        matrix = np.multiply(np.exp(slope, out=slope), distances)  # in place, since new memory costs more than sums
        slope += matrix
        matrix *= distances
        matrix /= 3
        matrix += slope

        def pullback(weights: np.ndarray) -> np.ndarray:
            weighted = np.multiply(weights, slope, out=distances)
            return np.asarray(2 / 3 * (weighted @ mapped - weighted.sum(axis=1)[:, None] * mapped))

        return matrix, pullback

    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        matrix, by_coordinate = self._at(mapped := self._mapped(parameters, features))
        return matrix, lambda weights: np.bincount(self._owners, np.sum(mapped * by_coordinate(weights), axis=0))

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        return pooled(parameters, _SPREAD, self._usual, 2.0)


class SquaredExponential(Matern):
    """The limit of the Matérn family, for models without a kink. It is never stored."""

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.exp(self._distances(self._mapped(parameters, left), self._mapped(parameters, right)) ** 2 / -6)

    def _at(self, mapped: np.ndarray) -> tuple[np.ndarray, Pullback]:
        matrix = np.exp(self._distances(mapped, mapped) ** 2 / -6)

        def pullback(weights: np.ndarray) -> np.ndarray:
            weighted = weights * matrix
            return np.asarray(2 / 3 * (weighted @ mapped - weighted.sum(axis=1)[:, None] * mapped))

        return matrix.copy(), pullback
