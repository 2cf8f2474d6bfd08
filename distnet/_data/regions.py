"""Regions of the inputs in which no run has a value.

They are drawn in standard coordinates, which have mean 0 and variance 1: the normal score of an unbounded input, and
else its probability.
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
ONCE = "tried once"  # A word that has only one.
_ON_THE_FACE = 1e-9


def standard(inputs: Inputs, columns: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """From ``(n, columns)`` probabilities. A discrete input's move to the middle of their step."""
    found = (unit - 0.5) * math.sqrt(12)
    for k, marginal in enumerate(inputs.marginals[j] for j in columns.tolist()):
        own = unit[:, k]
        if marginal.discrete:
            own = marginal.probability(marginal.quantile(np.clip(own, 1e-12, 1 - 1e-12)))
        found[:, k] = scores_of(own) if math.isinf(marginal.high - marginal.low) else (own - 0.5) * math.sqrt(12)
    return found


def standard_at(inputs: Inputs, columns: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From ``(n, inputs)`` points in the user's units."""
    return standard(inputs, columns, inputs.to_unit(points.T[columns], columns).T)


def standard_sample(inputs: Inputs, columns: np.ndarray, count: int) -> np.ndarray:
    """Of the inputs' distribution. It is the same every time."""
    drawn = inputs.copula.with_blocks(columns) if inputs.copula else np.unique(columns)
    rng = np.random.default_rng(0)
    unit = (rng.permuted(np.tile(np.arange(count), (len(drawn), 1)), axis=1).T + 0.5) / count
    unit = inputs.copula.couple_unit(unit, drawn) if inputs.copula else unit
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
    share: float  # of the inputs' probability
    lacking: float = 1.0  # the share of the runs in it that fail
    margin: float = 0.0  # so much further out, it may reach unnoticed
    effect: float = 0.0  # the distance of its one run from the usual output, over all cells

    def depths(self, places: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """To the nearest face, and negative outside. With ``slopes`` by column, how far a function moves on the way."""
        depths = places @ self.normals.T - self.offsets - _ON_THE_FACE
        return np.min(depths if slopes is None else depths * np.sqrt(self.normals**2 @ slopes**2), axis=1)

    def _bounds_in_words(self, inputs: Inputs, k: int, faces: np.ndarray) -> str:
        j, signs = int(self.columns[k]), self.normals[faces, k]
        low = self.offsets[faces][signs > 0].max(initial=-np.inf)
        high = -self.offsets[faces][signs < 0].max(initial=-np.inf)
        name, nodes = inputs.names[j], getattr(inputs.marginals[j], "nodes", None)
        if nodes is not None and not inputs.is_continuous(j):
            places = standard(inputs, np.array([j]), inputs.marginals[j].probability(nodes)[:, None])[:, 0]
            inside = nodes[(low + _ON_THE_FACE < places) & (places < high - _ON_THE_FACE)]
            return f"{name} is {listing(map(repr, inputs.cells(j, inside)), 6)}"
        ends = [f"{_value_at(inputs, j, each):.4g}" for each in (low, high) if math.isfinite(each)]
        if len(ends) == 2:
            return f"{name} is between {ends[0]} and {ends[1]}"
        return f"{name} is {'above' if math.isfinite(low) else 'below'} {ends[0]}"

    def _slope_in_words(self, inputs: Inputs, normal: np.ndarray, offset: float) -> str:
        own = sorted(pair for pair in zip(self.columns.tolist(), normal.tolist(), strict=True) if pair[1])
        sides = " and ".join(f"{inputs.names[j]} is {'high' if weight > 0 else 'low'}" for j, weight in own)
        values = ((j, inputs.shown(j, np.array([_value_at(inputs, j, weight * offset)])).item()) for j, weight in own)
        edge = ", ".join(f"{inputs.names[j]} = {v if isinstance(v, str) else f'{v:.3g}'}" for j, v in values)
        return f"{sides} together (from about {edge})"

    def in_words(self, inputs: Inputs) -> str:
        """What follows "where"."""
        if self.kind == CONSTANT:
            j, place = int(self.columns[0]), float(self.offsets[0] * self.normals[0, 0])
            return f"{inputs.names[j]} is not {_value_at(inputs, j, place):.6g}"
        straight = np.count_nonzero(self.normals, axis=1) == 1
        faces = [(k, straight & (column != 0)) for k, column in enumerate(self.normals.T)]
        parts = [self._bounds_in_words(inputs, k, own) for k, own in faces if own.any()]
        oblique = zip(self.normals[~straight], self.offsets[~straight].tolist(), strict=True)
        return " and ".join([*parts, *(self._slope_in_words(inputs, *face) for face in oblique)])


def slab(kind: str, j: int, low: float, high: float, share: float) -> Region:
    """Between two standard values of one input, of which one may be infinite."""
    offsets = np.array([low, -high])
    finite = np.isfinite(offsets)
    return Region(kind, np.array([j]), np.array([[1.0], [-1.0]])[finite], offsets[finite], share)
