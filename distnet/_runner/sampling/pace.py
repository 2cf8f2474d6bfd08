"""How many points a sampling task gets, learned from the model's own timing.

A *block* is some points that are evaluated and stored together. Large blocks spare the scheduler, and spread the
start-up cost of a vectorized model. Small ones keep all workers busy to the end, and lose little if a worker dies.
The first block has one point, and later ones grow as their timings come in. The constants were chosen by trial.
"""

import math
from typing import NamedTuple

# The seconds below which a block is not split merely to occupy more workers.
_LEAST_SECONDS = 0.02
# The seconds beyond which a block does not grow merely because the run is long.
_LONGEST_SECONDS = 30.0
# A long run gives each worker about so many blocks, so that a worker that dies loses little of it.
_BLOCKS_PER_SLOT = 200
# The most tasks that a large cluster should finish in a second, so that its scheduler is not flooded.
_MOST_TASKS_PER_SECOND = 200
# A block of a vectorized model lasts at least so many times the start-up of a call.
_START_UPS_PER_BLOCK = 4
# A block has at most so many times the points of the largest one that was timed, since small ones predict poorly.
_GROWTH = 64
# The seconds that the scheduler spends on a task.
_SCHEDULER_SECONDS = 0.002
# A call is reported as slow after so many times its expected duration.
_PATIENCE_FACTOR = 10
# The fewest seconds after which it is reported.
_LEAST_PATIENCE = 5.0
# The seconds after which it is reported if no call has ended yet.
_FIRST_PATIENCE = 600.0


class Timing(NamedTuple):
    """What is known of the duration of a call, in seconds. Both fields are 0 until a call has ended."""

    longest_single: float = 0.0  # of the calls with one point
    per_point: float = 0.0  # in a batch

    def expected(self, points: int) -> float:
        """Return the seconds that a call with so many points is unlikely to exceed."""
        return max(self.longest_single, self.per_point * points)

    def patience(self, points: int) -> float:
        """Return the seconds after which the user is told that a call with so many points is slow."""
        if not any(self):
            return _FIRST_PATIENCE
        return max(_LEAST_PATIENCE, _PATIENCE_FACTOR * self.expected(points))


class Pace:
    """Learns how long the model takes, and sizes blocks and tasks to suit.

    `shortest_seconds` is the least that a task should last while there is enough work. In the methods, `remaining` is
    the number of points that are still to be run, and `slots` the number of tasks that run at once.
    """

    def __init__(self, shortest_seconds: float, vectorized: bool) -> None:
        self._shortest_seconds = shortest_seconds
        self._vectorized = vectorized
        self._quickest_by_size: dict[int, float] = {}  # the least seconds that a block of each size has taken
        self._seconds_per_point = 0.0
        self.timing = Timing()

    def observe_call(self, seconds: float) -> None:
        """Note the duration of a call with one point."""
        self.timing = self.timing._replace(longest_single=max(self.timing.longest_single, seconds))

    def observe(self, points: int, seconds: float) -> None:
        """Note the duration of a block with so many points."""
        if points == 0:
            return
        seconds_per_point = max(seconds, 1e-9) / points
        # A small block is mostly overhead: it can show that the model is faster, or far slower, but no more.
        is_large = 2 * points > max(self._quickest_by_size, default=0)
        if is_large or seconds_per_point < self._seconds_per_point or seconds > self._shortest_seconds:
            self._seconds_per_point = seconds_per_point
        self._quickest_by_size[points] = min(seconds, self._quickest_by_size.get(points, seconds))
        self.timing = self.timing._replace(per_point=self._seconds_per_point if self._vectorized else 0.0)

    @property
    def quickest_call(self) -> float:
        """The seconds of the quickest block so far, or 0 if there was none."""
        return min(self._quickest_by_size.values(), default=0.0)

    def seconds_for(self, points: int) -> float:
        """Return the seconds that one worker is expected to need for so many points."""
        return self._seconds_per_point * points

    def _start_up_seconds(self) -> float:
        """Estimate the fixed cost of a call, as the intercept of a line through the smallest and largest block."""
        quickest = self._quickest_by_size
        smallest = min(quickest)
        largest = max(quickest)
        slope = max(0.0, quickest[largest] - quickest[smallest]) / (largest - smallest)
        return max(0.0, quickest[smallest] - slope * smallest)

    def _balanced_seconds(self, remaining: int) -> float:
        """Return the duration at which one task lasts as long as handing out all of them.

        With work W and a cost c for each task, tasks of the duration t take c W / t to hand out. So t = sqrt(c W).
        """
        return math.sqrt(self.seconds_for(remaining) * _SCHEDULER_SECONDS)

    def _least_task_seconds(self, remaining: int, slots: int) -> float:
        """Return the duration of a task below which the scheduler cannot keep the workers busy."""
        return min(slots * _SCHEDULER_SECONDS, self._balanced_seconds(remaining))

    def _wanted_seconds(self, remaining: int, slots: int) -> float:
        """Return how long a block should last while there is work enough for all workers."""
        wall_seconds = self._seconds_per_point * remaining / slots
        affordable_loss = min(wall_seconds / _BLOCKS_PER_SLOT, _LONGEST_SECONDS)
        seconds = max(affordable_loss, self._shortest_seconds, slots / _MOST_TASKS_PER_SECOND)
        if self._vectorized and len(self._quickest_by_size) > 1:
            seconds = max(seconds, _START_UPS_PER_BLOCK * self._start_up_seconds())
        return seconds

    def block_size(self, remaining: int, slots: int) -> int:
        """Return the number of points in the next block, which is a power of two."""
        if not self._quickest_by_size:
            return 1
        wanted_size = self._wanted_seconds(remaining, slots) / self._seconds_per_point

        # Toward the end, blocks shrink so that each worker gets two, but not so far that overhead takes over.
        least_seconds = max(_LEAST_SECONDS, self._balanced_seconds(remaining))
        fair_share = max(remaining / (2 * slots), least_seconds / self._seconds_per_point)

        size = min(wanted_size, fair_share, _GROWTH * max(self._quickest_by_size))
        if self._vectorized and len(self._quickest_by_size) == 1:
            size = max(size, 2)  # a second size tells start-up from work per point
        return 1 << max(0, int(size).bit_length() - 1)

    def growing(self, chunk: int, remaining: int, slots: int) -> bool:
        """Tell whether the next blocks are short only because no larger one has been timed.

        `chunk` is the number of points in a chunk of the store, which no block exceeds.
        """
        largest = max(self._quickest_by_size, default=chunk)
        short_seconds = max(_LEAST_SECONDS, self._least_task_seconds(remaining, slots) / 2)
        return largest < chunk and self.seconds_for(_GROWTH * largest) < short_seconds

    def blocks_a_task(self, size: int, remaining: int, slots: int) -> int:
        """Return how many blocks of this `size` share a task.

        A block cannot outgrow a chunk. If that leaves it short, several are bundled to spare the scheduler.
        """
        wanted_seconds = min(self._shortest_seconds, self.seconds_for(remaining) / (2 * slots))
        task_seconds = max(wanted_seconds, self._least_task_seconds(remaining, slots))
        block_seconds = self.seconds_for(size) or math.inf
        return max(1, int(task_seconds / block_seconds))
