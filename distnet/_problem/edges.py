"""Held-out points lean toward the ends of each input's range, and are weighted back.

A fit is worst where it has data on one side only, so much of its squared error can lie in thin layers that
uniform points would miss. Even-numbered points seek the faces of the cube, and odd-numbered ones its
corners. No input's density passes 64 times the uniform one, so that unbounded inputs stay plausible.
Stores depend on this map: it is part of their format.
"""

import math
from typing import NamedTuple

import numpy as np

_BOOST = 64
_SOFTENING = 1e-4


class Lean(NamedTuple):
    """In terms of the distance ``d`` to the nearer end, the density goes as ``1 / d`` within ``width`` for the
    faces, and as ``d^(power - 1)`` throughout for the corners."""

    width: float
    power: float

    @classmethod
    def of(cls, dim: int) -> "Lean":
        """As far as costs the interior about half its points. Among very many inputs it is not worth that."""
        extra = min(0.2, 0.8 / dim * min(1, 32 / dim))
        return cls(extra / (2 * math.log(_BOOST)), 1 - min(1, 10 / dim) / 2)

    @property
    def _interior_weight(self) -> float:
        return 1 + 2 * self.width * math.log(_BOOST)

    @property
    def _corner_mass(self) -> float:
        return float(2 * ((0.5 + _SOFTENING) ** self.power - _SOFTENING**self.power))

    def move(self, unit: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Uniform ``(n, inputs)`` points with the given numbers, leaned."""
        nearness = np.minimum(unit, 1 - unit)
        mass, knee = nearness * self._interior_weight / self.width, 1 + math.log(_BOOST)
        scaled = np.where(mass < 1, mass, np.exp(np.minimum(mass, knee) - 1)) / _BOOST + np.maximum(mass - knee, 0)
        to_corners = (nearness * self._corner_mass + _SOFTENING**self.power) ** (1 / self.power) - _SOFTENING
        distance = np.maximum(np.where(numbers[:, None] % 2, to_corners, scaled * self.width), 2.0**-53)
        return np.where(unit < 0.5, distance, 1 - distance)

    def weights(self, unit: np.ndarray) -> np.ndarray:
        """For results of `move`: the uniform density over theirs."""
        distance = np.minimum(unit, 1 - unit)
        faces = 1 / (np.clip(distance / self.width, 1 / _BOOST, 1) * self._interior_weight)
        corners = self.power * (distance + _SOFTENING) ** (self.power - 1) / self._corner_mass
        return 2 / (faces.prod(axis=1) + corners.prod(axis=1))
