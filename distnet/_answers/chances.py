"""Quantiles and chances, with ranges that count the sampling and the surrogate's own error.

The error acts in two ways. It scatters the values, which widens the distribution. And part of it is common to all
points with about the same value, which shifts them. That part averages out over the runs that lie there, so it is
small in the bulk, and all of the error in a far tail.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .._emulators.series.output import Output
from .._emulators.series.plateaus import miscounts, plateaus_near
from .._emulators.series.response import Response
from .._problem.inputs import Inputs
from .fit import RunCounts
from .subset_simulation import BATCHES, STUDENT, SubsetSimulation, WeightedSample

_SHIFT = 2.0  # where no run lies, in units of the 95% width
_STRETCH, _OUTERMOST = 10, 3  # in units of the error over the deviation; runs
_SEEN = 0.03  # the share of a level that settles a tail
_FEW_CELLS, _ENOUGH_POINTS, _MOST_DESCENTS, _ALIKE = 8, 100, 48, 0.85
_BLOCK_VALUES = 1 << 21


class CellAnswers(NamedTuple):
    """Each is by cell."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tail: np.ndarray  # the chance beyond the level, on its rarer side
    foreign: np.ndarray  # 1 if most of that tail lies away from the runs
    points: np.ndarray  # of the sample, that it is worth
    runs: np.ndarray  # that lie in it, up to a few
    scattered: np.ndarray  # by how much the error would move a chance, as scatter
    unknown: np.ndarray  # the chance of a point where the model has no value, or no known one

    @classmethod
    def settled(cls, value: float, low: float, high: float) -> "CellAnswers":
        """Of one number, with nothing that calls for a note."""
        return cls(*np.array([[value, low, high, 1, 0, np.inf, np.inf, 0, 0]]).T)

    def reaching(self, values: list[Any]) -> "CellAnswers":
        return self._replace(low=reduce(np.minimum, values, self.low), high=reduce(np.maximum, values, self.high))


def _ranked(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each cell's share, the value that so much of its weight lies above. Only what may be that is sorted."""
    lightest, last, cells = weights.min(), len(weights) - 1, np.arange(len(values))
    if lightest == weights.max():
        places = np.clip(np.ceil(np.nan_to_num(shares) / lightest) - 1, 0, last).astype(int)
        return -(np.partition(-values, places[0]) if len(values) == 1 else np.sort(-values))[cells, places]
    most = int(np.clip(np.nan_to_num(shares).max() / lightest + 1, 0, last))
    top = np.argpartition(-values, most)[:, : most + 1]
    order = np.take_along_axis(top, np.argsort(-np.take_along_axis(values, top, 1)), 1)
    places = np.sum(np.cumsum(weights[order], axis=1) < shares[:, None], axis=1)
    return np.asarray(values[cells, order[cells, np.minimum(places, most)]])


def _describe_tail(sample: WeightedSample, hits: np.ndarray) -> list[np.ndarray]:
    columns = [
        sample.weights,
        sample.weights * ((sample.extra > sample.usual) | (sample.allowances > 0)),
        sample.weights**2,
    ]
    mass, foreign, squares = np.array(columns) @ hits.T
    return [mass, foreign > mass / 2, mass**2 / np.maximum(squares, 1e-300)]


class OutputDistribution:
    """Of one output, under its inputs."""

    def __init__(self, output: Output, inputs: Inputs, runs: RunCounts, seed: int, noisy: bool) -> None:
        """If ``noisy``, it is the distribution of a run, and else that of the mean of many."""
        bundle = output.series
        error_map = output.error_map
        coverage = output.coverage
        error_inputs = [*(error_map.leading if error_map else ()), *(coverage.named if coverage else ())]
        self._noise = output.noise if noisy else None
        self.response = Response(bundle, inputs, np.array(error_inputs, int), self._noise)
        self._sampler = SubsetSimulation(self.response, inputs, error_map, coverage, seed)

        self._extremes = output.extremes
        self._all_runs = runs.good
        self._runs = min(runs.telling, output.accuracy.extrapolation.telling)
        self._relative = np.fmin(output.by_cell.error_over_std, 1)
        self._roughness = self._relative * output.accuracy.extrapolation.near
        self._deviations = np.nan_to_num(output.deviations, posinf=0)
        self._pairs = output.accuracy.pairs[: 0 if output.noise else None]  # none for a curve or field
        self._width = float(error_map.width(0.95)) if error_map else 1.96
        self._unmeasured = np.isnan(output.error_units[0])
        self._units = np.nan_to_num(output.error_units, posinf=0)
        self._live = np.flatnonzero(~np.isnan(bundle.offset))
        # With one input, the points of one value are one point, and nothing averages out.
        sizes = np.sqrt(bundle.rough_totals(inputs.dim))
        self._power = 1 - 1 / max(1.0, float(sizes.sum() ** 2 / (np.sum(sizes**2) or 1)))

    def sizes(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their typical errors, and their standard deviations."""
        return np.nan_to_num(self._relative[cells]) * self._deviations[cells], self._deviations[cells]

    def _chance(self, sample: WeightedSample, hits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For ``(cells, points)`` hits: the chance, and how far sampling may have moved it."""
        batches = itertools.starmap(slice, itertools.pairwise(np.searchsorted(sample.batches, np.arange(BATCHES + 1))))
        by_batch = np.column_stack([hits[:, own] @ sample.weights[own] for own in batches]) * BATCHES
        chance = np.minimum(by_batch.mean(axis=1), 1)
        margin = np.hypot(
            STUDENT * by_batch.std(axis=1, ddof=1) / math.sqrt(BATCHES), self.response.sample_margin(chance)
        )
        return chance, np.hypot(margin, 3 * sample.weights.min())

    def sample_at(self, scores: np.ndarray) -> WeightedSample:
        return self._sampler.level(0, scores, self.response.components(scores), 1.0)

    def _stretched(self, cells: np.ndarray, values: np.ndarray) -> tuple[Any, Any]:
        """How much further out than these values the model may lie: past its outermost runs, a fit is too tame."""
        if self._extremes is None:
            return 0.0, 0.0
        count, stretch = len(self._extremes) // 2, np.minimum(_STRETCH * self._roughness[cells, None], 1)
        low, high = self._extremes[np.array([0, count]) + min(count, _OUTERMOST) - 1][:, cells, None]
        return stretch * np.fmin(values - low, 0), stretch * np.fmax(values - high, 0)

    def _possible_bounds(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the outermost runs pile up within the error, the model may have a floor or a ceiling there."""
        if self._extremes is None:
            return np.full(len(cells), -np.inf), np.full(len(cells), np.inf)
        sides = self._extremes[:, cells].reshape(2, -1, len(cells))[:, :_OUTERMOST]
        piled = np.ptp(sides, axis=1) < (self._roughness * self._deviations)[cells]
        return np.where(piled[0], sides[0, 0], -np.inf), np.where(piled[1], sides[1, 0], np.inf)

    def errors(
        self, sample: WeightedSample, cells: np.ndarray, values: np.ndarray, tail: np.ndarray
    ) -> list[np.ndarray]:
        """By cell and point: the scatter, and the largest likely shifts down and up."""
        common = _SHIFT / np.sqrt(1 + 3 * (self._runs * tail) ** self._power)
        usual, extra = self._units[0, cells, None] * sample.usual, self._units[1, cells, None] * sample.extra
        shift = self._width * (common[:, None] * usual + extra)
        shift += self._deviations[cells, None] * sample.allowances
        if self._noise:
            noise = self.response.loadings[-1, cells, None] * sample.components[:, -1]
            shift += 2 * self._noise.spread * np.abs(noise)
        steps = self.response.bundle.loadings[:, cells].T @ sample.steps.T if sample.steps.any() else 0.0
        under, over = self._stretched(cells, values)
        return [
            (usual + extra) * sample.draws,
            np.minimum(steps, 0) - shift + under,
            np.maximum(steps, 0) + shift + over,
        ]

    def _runs_beyond(self, cells: np.ndarray, low: np.ndarray, high: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """Of the extreme runs, how many lie between these limits, or where said so ``outside`` them."""
        if self._extremes is None:
            return np.zeros(len(cells))
        own = self._extremes[:, cells]
        return np.sum((((own > low) & (own < high)) ^ outside) & ~np.isnan(own), axis=0)

    def _quantiles(self, share: float, side: int, sample: WeightedSample, cells: np.ndarray) -> list[np.ndarray]:
        """``share`` lies beyond them, on this ``side``."""
        values, shares = side * self.response.cells(sample.components, cells), np.full(len(cells), share)
        value = _ranked(values, sample.weights, shares)
        (scatter, *shifts), hits = self.errors(sample, cells, side * values, shares), values >= value[:, None]
        margin, widened = self._chance(sample, hits)[1], _ranked(values + scatter, sample.weights, shares) - value
        margin, (down, up) = np.minimum(margin, 10 * share), shifts[::side]
        low = _ranked(values + side * down, sample.weights, share + margin) + np.minimum(widened, 0)
        high = _ranked(values + side * up, sample.weights, share - margin) + np.maximum(widened, 0)
        ends = np.sort(side * np.array([low, high]), axis=0)
        beyond = np.sort([side * value, side * np.inf + value], axis=0)
        runs = self._runs_beyond(cells, beyond[0], beyond[1], np.zeros(len(cells), bool))
        return [side * value, *ends, shares, *_describe_tail(sample, hits)[1:], runs, 0 * shares, 0 * shares]

    def _chances(
        self, above: np.ndarray, below: np.ndarray, sample: WeightedSample, cells: np.ndarray
    ) -> list[np.ndarray]:
        values, low, high = self.response.cells(sample.components, cells), above[cells, None], below[cells, None]

        def between(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
            return np.asarray((lower > low) & (upper < high))

        hits = between(values, values)
        value = np.minimum(hits @ sample.weights, 1)
        tail, foreign, points = _describe_tail(sample, hits ^ (value > 0.5)[:, None])
        runs, unknown = self._runs_beyond(cells, low[:, 0], high[:, 0], value > 0.5), sample.unknown @ sample.weights
        scatter, down, up = self.errors(sample, cells, values, np.maximum(tail, runs / self._all_runs))
        least, under = self._chance(sample, between(values + down, values + up) * (1 - sample.unknown))
        most, over = self._chance(sample, np.maximum(between(values + up, values + down), sample.unknown))
        widened = between(values + scatter, values + scatter) @ sample.weights - value
        # A tail thins out by factors, so a chance that the scatter would raise may in truth be lower by as much.
        ends = least - under + np.minimum(widened, 0) * least / (value + 1e-300), most + over + np.maximum(widened, 0)
        (floor, ceiling), low, high = self._possible_bounds(cells), low[:, 0], high[:, 0]
        never, always = (high <= floor) | (low >= ceiling), (low <= floor) & (high >= ceiling)
        ends = np.where(never, 0, ends[0]), np.where(always & (np.isfinite(low) | np.isfinite(high)), 1, ends[1])
        return [value, *np.clip(ends, 0, 1), tail, foreign, points, runs, np.abs(widened), np.full(len(cells), unknown)]

    def _blocks(self, answer: Callable[..., list[np.ndarray]], sample: WeightedSample, cells: np.ndarray) -> np.ndarray:
        parts = np.array_split(cells, min(len(cells), len(cells) * len(sample.weights) // _BLOCK_VALUES + 1))
        return np.hstack([np.array(answer(sample, part), float) for part in parts])

    def _settle(
        self,
        answer: Callable[..., list[np.ndarray]],
        descend: Callable[[int], WeightedSample | None],
        among_many: bool = False,
    ) -> tuple[CellAnswers, bool]:
        """Cells whose tail the plain sample hardly sees get a deep one, which serves those that move with them too.

        Also whether that reached all.
        """
        plain, loadings = self._sampler.plain, self.response.loadings
        table = np.full((len(CellAnswers._fields), len(self._unmeasured)), np.nan)
        if len(self._live):
            table[:, self._live] = self._blocks(answer, plain, self._live)
        found, few = CellAnswers(*table), len(self._live) <= _FEW_CELLS and not among_many
        pending = self._live[found.points[self._live] < (_SEEN * len(plain.weights) if few else _ENOUGH_POINTS)]
        pending = pending[np.abs(loadings[:, pending]).any(axis=0)]
        if len(pending):
            axes = np.linalg.qr(plain.components - plain.components.mean(axis=0), "r") @ loadings[:, pending]
            axes /= np.abs(axes).max(axis=0) + 1e-300
            axes /= np.linalg.norm(axes, axis=0) + 1e-300
        for _ in range(_MOST_DESCENTS):
            if not len(pending):
                break
            middle = len(pending) // 2
            done = np.arange(len(pending)) == middle
            if sample := descend(int(pending[middle])):
                tried = np.flatnonzero(done | (not few and axes[:, middle] @ axes > _ALIKE))
                own = self._blocks(answer, sample, pending[tried])
                done[tried] |= CellAnswers(*own).points >= _ENOUGH_POINTS / 2
                table[:, pending[tried][done[tried]]] = own[:, done[tried]]
            pending, axes = pending[~done], axes[:, ~done]
        found.low[self._unmeasured] = found.high[self._unmeasured] = np.nan
        return found, not len(pending)

    def quantile(self, q: float, among_many: bool = False) -> tuple[CellAnswers, bool]:
        """``among_many`` outputs, a number is sampled as a curve's cell is."""
        share, side = (1 - q, 1) if q > 0.5 else (q, -1)
        found, settled = self._settle(
            partial(self._quantiles, share, side),
            lambda cell: self._sampler.deep(cell, side, lambda _, mass: share >= _SEEN * mass),
            among_many,
        )
        return found.reaching(plateaus_near(self._pairs[:, 0], q)), settled

    def chance(self, above: np.ndarray, below: np.ndarray) -> tuple[CellAnswers, bool]:
        """Of a value between these, which are by cell."""

        def descend(cell: int) -> WeightedSample | None:
            median = np.median(self.response.cells(self._sampler.plain.components, np.array([cell])))
            limits = [limit for limit in (above[cell], below[cell]) if math.isfinite(limit)]
            if not limits or min(limits) < median < max(limits):
                return None
            limit = min(limits, key=lambda each: abs(each - median))
            side = 1 if limit > median else -1
            return self._sampler.deep(cell, side, lambda values, _: np.mean(side * values > side * limit) >= _SEEN)

        found, settled = self._settle(partial(self._chances, above, below), descend)
        others = [np.clip(found.value + gap, 0, 1) for gap in miscounts(self._pairs, above[0], below[0])]
        return found.reaching(others), settled
