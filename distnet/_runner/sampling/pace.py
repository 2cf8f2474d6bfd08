"""How many points a sampling task gets, learned from the model's own timing."""

_LONGEST_SECONDS = 30.0
_GROWTH = 64


class Pace:
    def __init__(self, shortest_seconds: float, vectorized: bool) -> None:
        self._shortest, self._vectorized = shortest_seconds, vectorized
        self._quickest: dict[int, float] = {}  # by block size
        self._seconds_per_point = 0.0

    def observe(self, points: int, seconds: float) -> None:
        if points == 0:
            return
        rate = max(seconds, 1e-9) / points
        # A small block is mostly overhead: it can show that the model is faster, or far slower, but no more.
        if 2 * points > max(self._quickest, default=0) or rate < self._seconds_per_point or seconds > self._shortest:
            self._seconds_per_point = rate
        self._quickest[points] = min(seconds, self._quickest.get(points, seconds))

    def _seconds_per_call(self) -> float:
        small, large = min(self._quickest), max(self._quickest)
        slope = max(0.0, self._quickest[large] - self._quickest[small]) / (large - small)
        return max(0.0, self._quickest[small] - slope * small)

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
        size = min(seconds / rate, max(remaining / (2 * slots), 0.02 / rate), _GROWTH * largest)
        if self._vectorized and len(self._quickest) == 1:
            size = max(size, 2)  # a second size tells start-up from work per point
        return 1 << max(0, int(size).bit_length() - 1)
