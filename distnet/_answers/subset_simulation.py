"""Weighted samples of a surrogate's output, which subset simulation carries far into a tail."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._emulators.series.coverage import Coverage
from .._emulators.series.error_map import ErrorSizes
from .._emulators.series.response import Response
from .._problem.copula import scores_of
from .._problem.inputs import Inputs
from .level_chains import LevelChains, next_threshold

BATCHES = 8  # independent ones, whose spread gives the sampling error
STUDENT = 2.365  # 97.5%, for the batches
LEAST_MASS = 1e-11  # of the deepest level, whose points resolve a thousand times less
_MOST_POINTS, _FEWEST_POINTS, _MOST_NUMBERS = 1 << 14, 1 << 7, 1 << 21  # of a batch
_JUDGED_POINTS = 512  # of a batch and level, at which the error's size is looked up
_JUDGING_WORK = 1 << 26  # which may buy more of them for a curve or field


class WeightedSample(NamedTuple):
    components: np.ndarray  # (points, components)
    weights: np.ndarray  # add up to 1
    batches: np.ndarray
    usual: np.ndarray  # these two are the error's `Sizes`
    extra: np.ndarray
    draws: np.ndarray  # the error as it might be, for a size of 1
    allowances: np.ndarray  # these two are as in `Coverage`
    unknown: np.ndarray
    steps: np.ndarray  # as in `Response`


def _joined(parts: list[WeightedSample]) -> WeightedSample:
    return WeightedSample(*map(np.concatenate, zip(*parts, strict=True)))


class SubsetSimulation:
    def __init__(
        self, response: Response, inputs: Inputs, error_map: ErrorSizes | None, coverage: Coverage | None, seed: int
    ) -> None:
        from scipy.stats import qmc

        self._response, self._inputs, self._map, self._coverage = response, inputs, error_map, coverage
        self._rng, self._cells, dim = np.random.default_rng(seed), len(response.bundle.offset), response.dim
        room = np.clip(_MOST_NUMBERS // max(dim, self._cells), _FEWEST_POINTS, _MOST_POINTS)
        self.size = 1 << int(room).bit_length() - 1
        self._starts = [scores_of(qmc.Sobol(dim, rng=self._rng).random(self.size)) for _ in range(BATCHES)]
        self._components = [response.components(scores) for scores in self._starts]
        self._firsts = [self.level(n, self._starts[n], self._components[n], 1.0) for n in range(BATCHES)]
        self.plain = _joined(self._firsts)

    def _sizes(self, error_map: ErrorSizes, scores: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Points with nearly the same value may trade their errors."""
        count, values = len(scores), self._response.cells(components, np.zeros(1, int))[0]
        affordable = _JUDGING_WORK // (1 + error_map.work) * (self._cells > 1)
        order = np.argsort(components[:, 0] if self._cells > 1 and components.size else values)
        step, sizes = -(-count // max(_JUDGED_POINTS, affordable)), np.empty((2, count))
        runs = np.minimum(np.arange(count) // step, len(judged := order[step // 2 :: step]) - 1)
        points = self._response.physical(scores[judged], error_map.columns, self._rng)
        if noise := len(self._response.loadings) - len(self._response.bundle.loadings):
            values = values - components[:, -noise] * self._response.loadings[-noise, 0]
        sizes[:, order] = np.array(error_map.sizes(self._inputs, points, values[judged]))[:, runs]
        return sizes

    def level(self, batch: int, scores: np.ndarray, components: np.ndarray, mass: float) -> WeightedSample:
        count, error_map, coverage = len(scores), self._map, self._coverage
        places = partial(self._response.places, scores)
        usual, extra, draws = np.ones(count), np.zeros(count), self._rng.standard_normal(count)
        if error_map:
            usual, extra = self._sizes(error_map, scores, components)
            draws = np.sign(draws) * error_map.width(self._rng.random(count))
        return WeightedSample(
            components,
            np.full(count, mass / count / BATCHES),
            np.full(count, batch),
            usual,
            extra,
            draws,
            coverage.allowances(self._inputs, places, count) if coverage else np.zeros(count),
            coverage.unknown(places, count) if coverage else np.zeros(count),
            self._response.steps_of(scores, coverage.jump_gap if coverage else 0.0),
        )

    def deep(self, cell: int, side: int, far_enough: Callable[[np.ndarray, float], bool]) -> WeightedSample:
        """With many points in a cell's upper tail, or for a ``side`` of -1 its lower one.

        ``far_enough`` takes a level's values and its probability.
        """
        return _joined([part for batch in range(BATCHES) for part in self._descend(batch, cell, side, far_enough)])

    def _descend(
        self, batch: int, cell: int, side: int, far_enough: Callable[[np.ndarray, float], bool]
    ) -> list[WeightedSample]:
        def height(components: np.ndarray) -> np.ndarray:
            return side * self._response.cells(components, np.array([cell]))[0]

        chains = LevelChains(self._response.components, height, self._rng)
        scores = self._starts[batch]
        level = self._firsts[batch]
        mass = 1.0
        passed = []  # of each level, the points below the next one
        while mass > LEAST_MASS:
            heights = height(level.components)
            if far_enough(side * heights, mass):
                break
            threshold = next_threshold(heights)
            if threshold == heights.max():  # a plateau
                threshold = heights[heights < threshold].max(initial=-math.inf)
            is_above = heights > threshold
            if is_above.all():
                break
            passed.append(WeightedSample(*(column[~is_above] for column in level)))
            mass *= float(is_above.mean())
            scores, components = chains.next_level(scores, level.components, threshold)
            level = self.level(batch, scores, components, mass)
        return [*passed, level]
