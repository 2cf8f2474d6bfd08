"""What a process needs of its covariance function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ..._series.families import Family

Pullback = Callable[[np.ndarray], np.ndarray]


class Covariance(ABC):
    """A family of kernels, up to a factor. Its ``parameters`` are unconstrained, and mostly logarithms."""

    kind: ClassVar[str]  # as stores name it

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """JSON."""

    @classmethod
    @abstractmethod
    def restore(cls, description: dict[str, Any], families: list[Family]) -> "Covariance": ...

    @abstractmethod
    def start(self) -> np.ndarray: ...

    def strides(self) -> np.ndarray:
        """By parameter, about as far as it may move for a given change of the likelihood."""
        return np.full(len(self.start()), 1.5)

    @abstractmethod
    def features(self, variables: np.ndarray) -> np.ndarray:
        """From ``(n, inputs)`` values of the families' variables to the rows that the other methods take."""

    @abstractmethod
    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def diagonal(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """The matrix ``K``, and the map from a symmetric ``W`` to the gradient of ``sum(W * K)``, for one use.

        Only the upper triangle need be set, and the caller may overwrite it.
        """

    @abstractmethod
    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log of the parameters' own prior, and its gradient."""


class PooledPrior:
    """Parameters in consecutive groups. Each is normal about its group's mean, which is normal about a centre.

    A group is given by its size, the parameters' standard deviation, the centre, and the mean's standard deviation.
    """

    def __init__(self, *groups: tuple[int, float, float, float]) -> None:
        self._sizes, spreads, self._centres, centre_spreads = map(np.array, zip(*groups, strict=True))
        self._group_of = np.repeat(np.arange(len(groups)), self._sizes)
        self._precisions = spreads[self._group_of] ** -2
        self._centre_precisions = centre_spreads**-2

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log density, up to a constant, and its gradient."""
        means = np.bincount(self._group_of, parameters) / self._sizes
        offsets = parameters - means[self._group_of]
        shifts = means - self._centres
        by_offset = offsets * self._precisions
        by_shift = shifts * self._centre_precisions
        return float(offsets @ by_offset + shifts @ by_shift) / 2, by_offset + (by_shift / self._sizes)[self._group_of]
