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


def pooled(values: np.ndarray, spread: float, centre: float, centre_spread: float) -> tuple[float, np.ndarray]:
    """The penalty on values that are normal about their own mean, which is normal about ``centre``."""
    mean = float(values.sum()) / len(values)
    offsets, shift = (values - mean) / spread, (mean - centre) / centre_spread
    return (float(offsets @ offsets) + shift**2) / 2, offsets / spread + shift / centre_spread / len(values)
