"""Importance sampling for held-out points, which lean toward the ends of each input's range and are weighted back.

A fit is worst where it has data on one side only, so much of its squared error can lie in thin layers that
uniform points would miss. Even-numbered points seek the faces of the cube, and odd-numbered ones its
corners. No input's density passes 64 times the uniform one, so that unbounded inputs stay plausible.
Stores depend on this map: it is part of their format.
"""

import math
from typing import NamedTuple

import numpy as np

# The density at a face, as a multiple of that in the interior.
_BOOST = 64
# Added to the distance from an end, on the unit interval, to keep the density at a corner finite.
_SOFTENING = 1e-4


class Lean(NamedTuple):
    """An equal mixture of two densities on the unit cube, each a product over the inputs.

    With d for a coordinate's distance to the nearer end, their factors are proportional to:

    - ``1 / clip(d / width, 1 / _BOOST, 1)`` for the faces;
    - ``(d + _SOFTENING) ** (power - 1)`` for the corners.
    """

    width: float
    power: float

    @classmethod
    def of(cls, dim: int) -> "Lean":
        """Choose a lean that costs the interior about half its points, or less among very many inputs.

        The constants were chosen by trial.
        """
        extra = min(0.2, 0.8 / dim * min(1, 32 / dim))
        return cls(extra / (2 * math.log(_BOOST)), 1 - min(1, 10 / dim) / 2)

    @property
    def _interior_weight(self) -> float:
        """The integral of the faces' factor over the unit interval, which is also the weight of the interior."""
        return 1 + 2 * self.width * math.log(_BOOST)

    @property
    def _corner_mass(self) -> float:
        """The integral of the corners' factor over the unit interval, times `power`."""
        return float(2 * ((0.5 + _SOFTENING) ** self.power - _SOFTENING**self.power))

    def move(self, unit: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Move uniform ``(n, inputs)`` points by the inverse cdf of the density that their ``(n,)`` numbers select."""
        tail = np.minimum(unit, 1 - unit)  # the probability between a coordinate and its nearer end

        # In units of the width, the faces' density is flat up to a mass of 1, falls as 1 / d up to the knee, and is
        # flat again after that.
        mass = tail * self._interior_weight / self.width
        knee = 1 + math.log(_BOOST)
        within_layer = np.where(mass < 1, mass, np.exp(np.minimum(mass, knee) - 1)) / _BOOST
        to_faces = (within_layer + np.maximum(mass - knee, 0)) * self.width

        to_corners = (tail * self._corner_mass + _SOFTENING**self.power) ** (1 / self.power) - _SOFTENING
        distance = np.where(numbers[:, None] % 2, to_corners, to_faces)
        distance = np.maximum(distance, 2.0**-53)  # so that 1 - distance is below 1
        return np.where(unit < 0.5, distance, 1 - distance)

    def weights(self, unit: np.ndarray) -> np.ndarray:
        """Return the ``(n,)`` importance weights of moved points: the uniform density over that of the mixture."""
        distance = np.minimum(unit, 1 - unit)
        faces = 1 / (np.clip(distance / self.width, 1 / _BOOST, 1) * self._interior_weight)
        corners = self.power * (distance + _SOFTENING) ** (self.power - 1) / self._corner_mass
        return 2 / (faces.prod(axis=1) + corners.prod(axis=1))
