"""Regions of the inputs in which no run has a value, and their description for the user.

A region is an intersection of half-spaces, whose boundaries are its *faces*. It is given in *standard coordinates*,
called ``places``, which have mean 0 and variance 1. With ``F`` an input's distribution function::

    z = Phi^-1(F(x))            for an unbounded input (its normal score)
    z = sqrt(12) (F(x) - 1/2)   for a bounded one
"""

import math
from typing import NamedTuple

import numpy as np

from .._errors import listing
from .._problem.copula import scores_of, unit_of
from .._problem.inputs import Inputs

EMPTY = "empty"
FAILED = "failed"
CONSTANT = "constant"
BETWEEN_LEVELS = "between levels"  # Of a continuous input that takes only two or three values.
OFF_SURFACE = "off a surface"
UNTRIED = "untried"  # A value of a `Choice` that has no good run.
ONCE = "tried once"  # A category that has only one.
_ON_THE_FACE = 1e-9  # In standard coordinates. A point that is this close to a face lies outside the region.


def standard(inputs: Inputs, columns: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Convert ``(n, columns)`` probabilities to standard coordinates. A discrete value lies mid-way up its step."""
    places = (unit - 0.5) * math.sqrt(12)  # A uniform variable has the variance 1/12.
    for k, j in enumerate(columns.tolist()):
        marginal = inputs.marginals[j]
        probabilities = unit[:, k]
        if marginal.discrete:
            probabilities = marginal.probability(marginal.quantile(np.clip(probabilities, 1e-12, 1 - 1e-12)))
        if math.isinf(marginal.high - marginal.low):
            places[:, k] = scores_of(probabilities)
        else:
            places[:, k] = (probabilities - 0.5) * math.sqrt(12)
    return places


def standard_at(inputs: Inputs, columns: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Convert ``(n, inputs)`` points in the user's units to ``(n, columns)`` standard coordinates."""
    return standard(inputs, columns, inputs.to_unit(points.T[columns], columns).T)


def standard_sample(inputs: Inputs, columns: np.ndarray, count: int) -> np.ndarray:
    """Draw a Latin hypercube of the inputs, as ``(count, columns)`` standard coordinates. Its seed is fixed."""
    drawn = inputs.copula.with_blocks(columns) if inputs.copula else np.unique(columns)
    rng = np.random.default_rng(0)
    unit = (rng.permuted(np.tile(np.arange(count), (len(drawn), 1)), axis=1).T + 0.5) / count
    if inputs.copula:
        unit = inputs.copula.couple_unit(unit, drawn)
    return standard(inputs, columns, unit[:, np.searchsorted(drawn, columns)])


def values_at(inputs: Inputs, columns: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Convert ``(n, columns)`` standard coordinates to the user's units."""
    values = np.empty(places.shape)
    for k, j in enumerate(columns.tolist()):
        marginal = inputs.marginals[j]
        if math.isinf(marginal.high - marginal.low):
            unit = unit_of(places[:, k])
        else:
            unit = np.clip(np.round(places[:, k] / math.sqrt(12) + 0.5, 14), 0, 1)
        values[:, k] = marginal.quantile(unit)
    return values


def _value_at(inputs: Inputs, j: int, place: float) -> float:
    return float(values_at(inputs, np.array([j]), np.array([[place]]))[0, 0])


class Region(NamedTuple):
    """The points with ``normals @ z > offsets``, in the standard coordinates ``z`` of some inputs."""

    kind: str
    columns: np.ndarray
    normals: np.ndarray  # (faces, columns), of length 1
    offsets: np.ndarray
    share: float  # the probability that the inputs fall in it
    lacking: float = 1.0  # the share of the runs in it that fail
    margin: float = 0.0  # how much further out it may reach unnoticed, in standard coordinates
    effect: float = 0.0  # for `ONCE`, the distance of the one run from the usual output, over all cells

    def depths(self, places: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """Return the distance from each of ``(n, columns)`` places to the nearest face. It is negative outside.

        Given a function's typical `slopes` by column, return how much that function changes over the distance.
        """
        depths = places @ self.normals.T - self.offsets - _ON_THE_FACE
        if slopes is not None:
            depths = depths * np.sqrt(self.normals**2 @ slopes**2)
        return np.min(depths, axis=1)

    def _bounds_in_words(self, inputs: Inputs, k: int, faces: np.ndarray) -> str:
        """Describe the range that some `faces`, all at right angles to the region's column `k`, leave to that input."""
        j = int(self.columns[k])
        signs = self.normals[faces, k]
        low = self.offsets[faces][signs > 0].max(initial=-np.inf)
        high = -self.offsets[faces][signs < 0].max(initial=-np.inf)
        name = inputs.names[j]
        nodes = getattr(inputs.marginals[j], "nodes", None)
        if nodes is not None and not inputs.is_continuous(j):
            places = standard(inputs, np.array([j]), inputs.marginals[j].probability(nodes)[:, None])[:, 0]
            inside = nodes[(low + _ON_THE_FACE < places) & (places < high - _ON_THE_FACE)]
            return f"{name} is {listing(map(repr, inputs.cells(j, inside)), 6)}"
        ends = [f"{_value_at(inputs, j, end):.4g}" for end in (low, high) if math.isfinite(end)]
        if len(ends) == 2:
            return f"{name} is between {ends[0]} and {ends[1]}"
        return f"{name} is {'above' if math.isfinite(low) else 'below'} {ends[0]}"

    def _oblique_face_in_words(self, inputs: Inputs, normal: np.ndarray, offset: float) -> str:
        """Describe an oblique face by the side that it takes of each input, and by its point nearest to the centre."""
        sides = []
        nearest_point = []
        for j, weight in sorted(zip(self.columns.tolist(), normal.tolist(), strict=True)):
            if not weight:
                continue
            name = inputs.names[j]
            sides.append(f"{name} is {'high' if weight > 0 else 'low'}")
            value = inputs.shown(j, np.array([_value_at(inputs, j, weight * offset)])).item()
            nearest_point.append(f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:.3g}")
        return f"{' and '.join(sides)} together (from about {', '.join(nearest_point)})"

    def in_words(self, inputs: Inputs) -> str:
        """Describe the region in words that follow "where", such as "a is above 3"."""
        if self.kind == CONSTANT:
            j = int(self.columns[0])
            place = float(self.offsets[0] * self.normals[0, 0])
            return f"{inputs.names[j]} is not {_value_at(inputs, j, place):.6g}"
        is_straight = np.count_nonzero(self.normals, axis=1) == 1
        phrases = []
        for k, weights in enumerate(self.normals.T):
            faces = is_straight & (weights != 0)
            if faces.any():
                phrases.append(self._bounds_in_words(inputs, k, faces))
        for normal, offset in zip(self.normals[~is_straight], self.offsets[~is_straight].tolist(), strict=True):
            phrases.append(self._oblique_face_in_words(inputs, normal, offset))
        return " and ".join(phrases)


def slab(kind: str, j: int, low: float, high: float, share: float) -> Region:
    """Return the region between two standard coordinates of input `j`, of which one may be infinite."""
    offsets = np.array([low, -high])
    finite = np.isfinite(offsets)
    return Region(kind, np.array([j]), np.array([[1.0], [-1.0]])[finite], offsets[finite], share)
