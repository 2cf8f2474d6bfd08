"""The interface of a Gaussian process's covariance function, and a hierarchical prior for its parameters.

*Variables* are points in the arguments of the inputs' polynomials, and those polynomials are an input's `Family`.
*Features* are whatever a kernel works out once for each point, such as standardised variables.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ..._series.families import Family

# Reverse-mode differentiation: from the gradient by a function's result to the gradient by its arguments.
Pullback = Callable[[np.ndarray], np.ndarray]


class Covariance(ABC):
    """A family of kernels, up to a factor. Its ``parameters`` are unconstrained, and mostly logarithms."""

    kind: ClassVar[str]  # as stores name it

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return as JSON what `restore` needs, which does not include the parameters."""

    @classmethod
    @abstractmethod
    def restore(cls, description: dict[str, Any], families: list[Family]) -> "Covariance":
        """Rebuild a covariance from the result of `describe`, and the families of its inputs."""

    @abstractmethod
    def start(self) -> np.ndarray:
        """Return the parameters from which learning starts."""

    def strides(self) -> np.ndarray:
        """Return for each parameter about how far it may move for a given change of the likelihood."""
        return np.full(len(self.start()), 1.5)

    @abstractmethod
    def features(self, variables: np.ndarray) -> np.ndarray:
        """Convert ``(n, inputs)`` values of the families' variables to the rows that the other methods take."""

    @abstractmethod
    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the covariances between two sets of features, as ``(len(left), len(right))``."""

    @abstractmethod
    def diagonal(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Return the prior variance at each row of features."""

    @abstractmethod
    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """Return the matrix ``K``, and the map from a symmetric ``W`` to the gradient of ``sum(W * K)``, for one use.

        Only the upper triangle need be set, and the caller may overwrite it.
        """

    @abstractmethod
    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log of the parameters' own prior, and its gradient."""


def pooled(values: np.ndarray, spread: float, centre: float, centre_spread: float) -> tuple[float, np.ndarray]:
    """Return minus the log density of a hierarchical normal prior, up to a constant, and its gradient.

    The values have the standard deviation `spread` about their own mean, which has `centre_spread` about `centre`.
    """
    mean = float(values.sum()) / len(values)
    offsets = (values - mean) / spread
    shift = (mean - centre) / centre_spread
    penalty = (float(offsets @ offsets) + shift**2) / 2
    return penalty, offsets / spread + shift / centre_spread / len(values)
