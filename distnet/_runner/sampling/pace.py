"""How many points a sampling task gets, learned from the model's own timing."""

import math
from typing import NamedTuple

_LEAST_SECONDS, _LONGEST_SECONDS = 0.02, 30.0
_GROWTH = 64
_SCHEDULER_SECONDS = 0.002  # for a task
_LEAST_PATIENCE, _FIRST_PATIENCE = 5.0, 600.0  # seconds


class Timing(NamedTuple):
    """Both are 0 until a call has ended."""

    longest_single: float = 0.0  # seconds for a call of one point
    per_point: float = 0.0  # in a batch

    def expected(self, points: int) -> float:
        """The seconds that a call is unlikely to exceed."""
        return max(self.longest_single, self.per_point * points)

    def patience(self, points: int) -> float:
        """The seconds after which a call deserves a word."""
        return max(_LEAST_PATIENCE, 10 * self.expected(points)) if any(self) else _FIRST_PATIENCE


class Pace:
    def __init__(self, shortest_seconds: float, vectorized: bool) -> None:
        self._shortest, self._vectorized = shortest_seconds, vectorized
        self._quickest: dict[int, float] = {}  # by block size
        self._seconds_per_point = 0.0
        self.timing = Timing()

    def observe_call(self, seconds: float) -> None:
        """Of one point."""
        self.timing = self.timing._replace(longest_single=max(self.timing.longest_single, seconds))

    @property
    def quickest_call(self) -> float:
        return min(self._quickest.values(), default=0.0)

    def seconds_for(self, points: int) -> float:
        return self._seconds_per_point * points

    def observe(self, points: int, seconds: float) -> None:
        if points == 0:
            return
        rate = max(seconds, 1e-9) / points
        # A small block is mostly overhead: it can show that the model is faster, or far slower, but no more.
        if 2 * points > max(self._quickest, default=0) or rate < self._seconds_per_point or seconds > self._shortest:
            self._seconds_per_point = rate
        self._quickest[points] = min(seconds, self._quickest.get(points, seconds))
        self.timing = self.timing._replace(per_point=self._seconds_per_point * self._vectorized)

    def _seconds_per_call(self) -> float:
        small, large = min(self._quickest), max(self._quickest)
        slope = max(0.0, self._quickest[large] - self._quickest[small]) / (large - small)
        return max(0.0, self._quickest[small] - slope * small)

    def _quickest_split(self, remaining: int) -> float:
        """The seconds of a task at which it lasts as long as handing out all of them."""
        return math.sqrt(self.seconds_for(remaining) * _SCHEDULER_SECONDS)

    def block_size(self, remaining: int, slots: int) -> int:
        """A power of two."""
        if not self._quickest:
            return 1
        rate, largest = self._seconds_per_point, max(self._quickest)
        wall_seconds = rate * remaining / slots
        # Lose at most a two-hundredth of the run with a worker, and spare the scheduler a flood.
        seconds = max(min(wall_seconds / 200, _LONGEST_SECONDS), self._shortest, slots / 200)
        if self._vectorized and len(self._quickest) > 1:
            seconds = max(seconds, 4 * self._seconds_per_call())  # a costly start-up is paid seldom
        least = max(_LEAST_SECONDS, self._quickest_split(remaining))
        size = min(seconds / rate, max(remaining / (2 * slots), least / rate), _GROWTH * largest)
        if self._vectorized and len(self._quickest) == 1:
            size = max(size, 2)  # a second size tells start-up from work per point
        return 1 << max(0, int(size).bit_length() - 1)

    def _worth_sending(self, remaining: int, slots: int) -> float:
        """The seconds of a task, below which the scheduler cannot keep the workers busy."""
        return min(slots * _SCHEDULER_SECONDS, self._quickest_split(remaining))

    def growing(self, chunk: int, remaining: int, slots: int) -> bool:
        """Whether the next blocks are still short only because no larger one has been timed."""
        largest, short = max(self._quickest, default=chunk), self._worth_sending(remaining, slots) / 2
        return largest < chunk and self.seconds_for(_GROWTH * largest) < max(_LEAST_SECONDS, short)

    def blocks_a_task(self, size: int, remaining: int, slots: int) -> int:
        """A block cannot outgrow a chunk. Short ones share a task, to spare the scheduler."""
        few = min(self._shortest, self.seconds_for(remaining) / (2 * slots))
        return max(1, int(max(few, self._worth_sending(remaining, slots)) / (self.seconds_for(size) or math.inf)))
