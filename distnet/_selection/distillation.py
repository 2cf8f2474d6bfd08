"""Turning any function into a series: sample it freely, and let the sparse search fit that."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample, Segments, Tasks, Workspace
from .._fitters.fresh import Fresh
from .._fitters.sparse.race import fit_sparse
from .._series.families import Families
from .._series.polynomial import PolynomialSeries

_MOST_POINTS, _MOST_COORDINATES, _MOST_WORK = 1 << 16, 1 << 23, 1 << 27
_CHECKS = 2048
_LESSON_STREAM, _CHECK_STREAM = 1, 2


class _Examples(NamedTuple):
    variables: np.ndarray
    weights: np.ndarray
    values: np.ndarray


class _Lesson(Sample):
    free = True

    def __init__(self, like: Sample, examples: _Examples) -> None:
        self.inputs, self.most_degrees, self.sizes = like.inputs, like.most_degrees, (len(examples.values),)
        self._examples = examples

    def values(self, stream: int, start: int, stop: int) -> np.ndarray:
        return self._examples.values[start:stop]

    def variables(self, families: Families, used: list[int], segments: Segments) -> list[np.ndarray]:
        return list(np.vstack([self._examples.variables[start:stop, used] for _, start, stop in segments]).T)

    def weights(self, segments: Segments) -> np.ndarray:
        return np.concatenate([self._examples.weights[start:stop] for _, start, stop in segments])


def _distance(series: PolynomialSeries, examples: _Examples) -> float:
    return math.sqrt(
        np.average((series.at_variables(examples.variables) - examples.values) ** 2, weights=examples.weights)
    )


def teach(
    teacher: Callable[[np.ndarray], np.ndarray],
    sample: Sample,
    fresh: Fresh,
    known: np.ndarray,
    tolerance: float,
    tasks: Tasks,
) -> tuple[PolynomialSeries, float]:
    """A series, within ``tolerance`` of the teacher if that is affordable, and their distance.

    The teacher takes variables. The ``known`` ones are taught too, since they may lie where fresh points are rare.
    """

    def examples(variables: np.ndarray, weights: np.ndarray) -> _Examples:
        return _Examples(variables, weights, teacher(variables))

    count = len(known)
    affordable = max(_MOST_WORK // count, _MOST_POINTS // 2)  # with fewer, a larger budget would get a worse copy
    most = min(_MOST_POINTS, count * max(64, count // 4), _MOST_COORDINATES // sample.inputs.dim, affordable)
    most, size = max(512, most // 2 * 2), max(1024, 8 * count)
    own = examples(known[:_CHECKS], np.ones(min(count, _CHECKS)))
    checks = examples(*fresh.points(_CHECK_STREAM, 0, min(_CHECKS, most)))
    taught = _Examples(*(part[:0] for part in own))
    while True:
        size = min(size, most)
        new = examples(*fresh.points(_LESSON_STREAM, len(taught.values), size))
        taught = _Examples(*map(np.concatenate, zip(taught, new, strict=True)))
        places = np.linspace(0, size, len(own.values), endpoint=False).astype(int)
        lesson = _Lesson(
            sample, _Examples(*(np.insert(a, places, b, axis=0) for a, b in zip(taught, own, strict=True)))
        )
        series = fit_sparse(lesson, Workspace(tasks), "polynomial", tolerance).series
        assert isinstance(series, PolynomialSeries)
        distance = max(_distance(series, checks), _distance(series, own))
        if distance <= 1.3 * tolerance or size == most:
            return series, distance
        size *= 4 if distance < 4 * tolerance else 8
