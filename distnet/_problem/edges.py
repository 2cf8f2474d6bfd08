"""Held-out points lean toward the ends of each input's range, and are weighted back.

A fit is worst where it has data on one side only, so much of its squared error can lie in a sliver that
uniform points would miss. Within ``width`` of an end, the density grows as one over the distance, up to
64 times the rest. Stores depend on this map: it is part of their format.
"""

import math

import numpy as np

_BOOST = 64


def edge_width(dim: int) -> float:
    """As wide as costs the interior about half its points. Among very many inputs it is not worth that."""
    extra = min(0.2, 0.8 / dim * min(1, 32 / dim))
    return extra / (2 * math.log(_BOOST))


def _interior_weight(width: float) -> float:
    return 1 + 2 * width * math.log(_BOOST)


def toward_edges(unit: np.ndarray, width: float) -> np.ndarray:
    mass = np.minimum(unit, 1 - unit) * _interior_weight(width) / width
    knee = 1 + math.log(_BOOST)
    scaled = np.where(mass < 1, mass, np.exp(np.minimum(mass, knee) - 1)) / _BOOST + np.maximum(mass - knee, 0)
    distance = np.maximum(scaled * width, 2.0**-53)
    return np.where(unit < 0.5, distance, 1 - distance)


def edge_weights(unit: np.ndarray, width: float) -> np.ndarray:
    """For ``(n, inputs)`` results of `toward_edges`: the uniform density over theirs."""
    factors = np.clip(np.minimum(unit, 1 - unit) / width, 1 / _BOOST, 1) * _interior_weight(width)
    return factors.prod(axis=1)
