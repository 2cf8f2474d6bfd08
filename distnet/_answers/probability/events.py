"""Events on emulators, and at which points of a sample they hold.

A `Condition` puts limits on the cells of one emulator, and judges each cell by itself. An `EmulatedEvent` combines
conditions into a single event. Both give a *margin* for each point, which is above 0 where they hold.

A *cell* is one element of an output, and it *passes* if its value lies between its limits. A *band* is the range within
which an emulator expects the model to lie. A few *wider* bands allow for rare, far larger errors.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._emulators.emulator import Batch, Emulator

# The most values, of cells by points, that are held at once.
BLOCK_VALUES = 1 << 21
# A constant cell has the scale 0, so its margin cannot be divided by that. It gets one of about this size.
_FAR = 1e100


def blocks_of(cells: np.ndarray, points: int) -> list[np.ndarray]:
    """Split some cells into blocks whose values at so many points are few enough to hold."""
    return np.array_split(cells, min(len(cells), len(cells) * points // BLOCK_VALUES + 1))


class Hits(NamedTuple):
    """How far each point counts toward an event, from 0 to 1, as ``(cases, points)``.

    A case is a cell, or the whole of a combined event.
    """

    scattered: np.ndarray  # with an imagined error
    surely: np.ndarray  # wherever the model lies within the band
    perhaps: np.ndarray  # if it lies at the right place within the band


@dataclass(frozen=True, eq=False)
class Condition:
    """Some `cells` of an emulator, each of which passes with a value between its limits `above` and `below`."""

    emulator: Emulator
    cells: np.ndarray
    above: np.ndarray
    below: np.ndarray

    @classmethod
    def of(
        cls, emulator: Emulator, above: np.ndarray | float = -np.inf, below: np.ndarray | float = np.inf
    ) -> "Condition":
        """Put limits on all cells."""
        cells = np.arange(len(emulator.scales))
        return cls(emulator, cells, np.broadcast_to(above, cells.shape), np.broadcast_to(below, cells.shape))

    def take(self, cases: np.ndarray) -> "Condition":
        """Return the condition on some of its cells, which `cases` picks by their positions in `cells`."""
        return Condition(self.emulator, self.cells[cases], self.above[cases], self.below[cases])

    def blocks(self, points: int) -> Iterator["Condition"]:
        """Split the condition into parts whose values at so many points fit in memory."""
        return map(self.take, blocks_of(np.arange(len(self.cells)), points))

    def _passes(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Tell where `lower` is above the lower limit and `upper` below the upper one. Both are ``(cells, points)``.

        With the ends of a band in order, this means that all of it passes. With them swapped, some of it does.
        """
        return (lower > self.above[:, None]) & (upper < self.below[:, None])

    def margins(self, batch: Batch, optimism: float = 0.0) -> np.ndarray:
        """Return the ``(cells, points)`` margins, in the cells' scales. They are above 0 where a cell passes.

        With `optimism`, the model lies so many typical errors nearer to passing.
        """
        prediction = batch.once(self.emulator.predict)
        lower = prediction.rough(self.cells, optimism)
        upper = prediction.rough(self.cells, -optimism) if optimism else lower
        margins = np.minimum(lower - self.above[:, None], self.below[:, None] - upper)
        scales = self.emulator.scales[self.cells]
        is_constant = scales == 0
        margins /= np.where(is_constant, 1, scales)[:, None]
        # A constant on its limit would otherwise be the nearest cell everywhere. A masked cell stays NaN.
        margins[is_constant] = _FAR * (np.sign(margins[is_constant]) - 0.5)
        return margins

    def hits(self, batch: Batch, sides: np.ndarray, tails: np.ndarray) -> Hits:
        """Tell where each cell passes. `sides` is 1 where passing is the rarer outcome, and else -1.

        `tails` has the rarer outcome's probability. The wider bands count only in favour of that outcome.
        """
        doubt = batch.once(self.emulator.predict).doubt(self.cells, tails)

        usually_surely = self._passes(doubt.band.low, doubt.band.high)
        usually_perhaps = self._passes(doubt.band.high, doubt.band.low)
        surely = usually_surely.astype(float)
        perhaps = usually_perhaps.astype(float)
        may_fall = usually_surely & (sides[:, None] < 0)
        may_rise = ~usually_perhaps & (sides[:, None] > 0)
        for share, (low, high) in doubt.wider:
            surely[may_fall & ~self._passes(low, high)] -= share
            perhaps[may_rise & self._passes(high, low)] += share
        return Hits(self._passes(doubt.scattered, doubt.scattered), surely, perhaps)


@dataclass(frozen=True, eq=False)
class EmulatedEvent:
    """The event that any of the `groups` passes, or `every` one.

    A group passes if all its conditions do. A condition passes if any of its cells does, or `every` one.
    """

    groups: Sequence[Sequence[Condition]]
    every: bool = False

    @property
    def emulators(self) -> list[Emulator]:
        """The emulators that the conditions are on, each once."""
        return list(dict.fromkeys(condition.emulator for group in self.groups for condition in group))

    def _combined(self, by_cell: Callable[[Condition], np.ndarray], points: int) -> np.ndarray:
        """Reduce arrays whose last axes are cells and points to one case. They are larger where a cell passes."""
        across = np.fmin if self.every else np.fmax

        def of_condition(condition: Condition) -> np.ndarray:
            by_block = [across.reduce(by_cell(block), axis=-2, keepdims=True) for block in condition.blocks(points)]
            return np.asarray(across.reduce(by_block))

        def of_group(group: Sequence[Condition]) -> np.ndarray:
            return np.asarray(np.fmin.reduce([of_condition(condition) for condition in group]))

        return np.asarray(functools.reduce(across, map(of_group, self.groups)))  # which holds two arrays at a time

    def margins(self, batch: Batch, optimism: float = 0.0) -> np.ndarray:
        """Return the ``(1, points)`` margins, which are above 0 within the event."""
        return self._combined(lambda condition: condition.margins(batch, optimism), len(batch.scores))

    def hits(self, batch: Batch, sides: np.ndarray, tails: np.ndarray) -> Hits:
        """Tell where the event holds. The arguments are as for `Condition.hits`, with one case."""

        def by_cell(condition: Condition) -> np.ndarray:
            count = len(condition.cells)
            return np.array(condition.hits(batch, sides.repeat(count), tails.repeat(count)))

        return Hits(*self._combined(by_cell, len(batch.scores)))
