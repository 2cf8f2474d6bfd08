"""The chance that any or all of several outputs or cells pass their limits, by importance sampling."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .chances import OutputDistribution
from .event import Event, Limit
from .importance import mixture_for, normal_net, sampling_margin
from .subset_simulation import BATCHES, LEAST_MASS

_MOST_POINTS, _FEWEST_POINTS, _MOST_NUMBERS = 1 << 14, 1 << 8, 1 << 22  # of a batch
_LEVEL_POINTS, _BLOCK_VALUES = 1024, 1 << 21
_OPTIMISM = 2.0  # times a cell's error, by which the model may be nearer to the event


class JointChance(NamedTuple):
    value: float
    low: float
    high: float
    unknown: float


def _blocks(limit: Limit, points: int) -> list[Limit]:
    parts = np.array_split(
        np.arange(len(limit.cells)), min(len(limit.cells), len(limit.cells) * points // _BLOCK_VALUES + 1)
    )
    return [Limit(limit.name, limit.cells[own], limit.above[own], limit.below[own]) for own in parts]


class JointDistribution:
    """``outputs`` are those of the event's limits. Each one's noise has a score of its own."""

    def __init__(self, event: Event, outputs: Sequence[OutputDistribution], seed: int) -> None:
        self._event, self._rng, self._side = event, np.random.default_rng(seed), 1
        columns = np.unique(np.concatenate([each.response.columns for each in outputs]))
        parts = []
        for n, each in enumerate(outputs):
            places = np.append(np.searchsorted(columns, each.response.columns), len(columns) + n)[: each.response.dim]
            parts.append(places)
        self._dim = len(used := np.unique(np.concatenate(parts)))
        self._parts = [*zip(event.limits, outputs, (np.searchsorted(used, each) for each in parts), strict=True)]

    def _height(self, scores: np.ndarray, optimism: float = 0.0) -> np.ndarray:
        margins = []
        for limit, output, places in self._parts:
            components = output.response.components(scores[:, places])
            for own in _blocks(limit, len(scores)):
                values, (errors, deviations) = output.response.cells(components, own.cells).T, output.sizes(own.cells)
                shifted = own.margins(values, values) + self._side * optimism * errors
                margins.append(
                    self._event.combined(shifted / np.maximum(deviations, 1e-9 * np.abs(shifted).max() + 1e-300), 1)
                )
        return self._side * self._event.combined(margins)

    def _cases(self, scores: np.ndarray, weights: np.ndarray, tail: float) -> np.ndarray:
        """The chances of the rarer side: as predicted, with scatter, surely, perhaps, and unknown."""
        margins, unknown = [], np.zeros(len(scores))
        for limit, output, places in self._parts:
            sample = output.sample_at(scores[:, places])
            unknown = np.maximum(unknown, sample.unknown)
            for own in _blocks(limit, len(scores)):
                values = output.response.cells(sample.components, own.cells)
                scatter, down, up = output.errors(sample, own.cells, values, np.full(len(values), tail))
                ends = (0, 0), (scatter, scatter), (down, up), (up, down)
                margins.append([self._event.combined(own.margins((values + a).T, (values + b).T), 1) for a, b in ends])
        plain, scattered, *ends = (self._event.combined(margins) > 0) == (self._side > 0)
        surely, perhaps = ends[:: self._side]
        return np.array([plain, scattered, surely * (1 - unknown), np.maximum(perhaps, unknown), unknown]) @ weights

    def chance(self) -> JointChance:
        dim, rng, cells = self._dim, self._rng, sum(len(each.cells) for each in self._event.limits)
        size = 1 << int(np.clip(_MOST_NUMBERS // max(dim, cells), _FEWEST_POINTS, _MOST_POINTS)).bit_length() - 1
        self._side = -1 if np.mean(self._height(normal_net(dim, _FEWEST_POINTS, rng)) > 0) > 0.5 else 1
        mixture = mixture_for(
            [self._height, partial(self._height, optimism=_OPTIMISM)], dim, min(size, _LEVEL_POINTS), rng
        )
        scores, weights = mixture.sample(size, rng)
        tail = float(weights @ (self._height(scores) > 0))
        found = np.array([self._cases(*mixture.sample(size, rng), tail) for _ in range(BATCHES)])
        value, scattered, least, most, unknown = found.mean(axis=0).tolist()
        under, over = sampling_margin(found[:, 2:4]) + LEAST_MASS
        margin = max(float(each.response.sample_margin(np.array(value))) for _, each, _ in self._parts)
        under, over = under + margin, over + margin
        low = least - under + min(scattered - value, 0) * least / (value + 1e-300)
        ends = np.clip([value, min(low, value), max(most + over + max(scattered - value, 0), value)], 0, 1)
        return JointChance(*(ends if self._side > 0 else 1 - ends[[0, 2, 1]]).tolist(), unknown)  # type: ignore[call-arg]
