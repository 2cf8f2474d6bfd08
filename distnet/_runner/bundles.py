"""Bundles several short tasks into one, since a scheduler and a worker spend milliseconds on each task.

Each task has a *handler*, which gets its result in the driver's process. A *slot* is room for one running task.
"""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from .executors import Handler, Task, Work

# Seconds that a bundle should take at least, so that the overhead is a small part of it.
_LEAST_SECONDS = 0.05
# Seconds that it should take at most, so that progress is reported and a stop is noticed.
_MOST_SECONDS = 0.5
# The latest bundles whose timings predict the time of a task.
_RECENT_BUNDLES = 8


def _in_turn(tasks: Sequence[Task]) -> tuple[list[Any], float]:
    """Run tasks one after another, and return their results and the seconds that they took together."""
    start = time.perf_counter()
    results = [task() for task in tasks]
    return results, time.perf_counter() - start


def bundled(
    items: Sequence[tuple[Task, Handler]], on_timing: Callable[[float], None] | None = None
) -> tuple[Task, Handler]:
    """Join tasks and their handlers into one of each. `on_timing` is told the mean seconds that a task took."""
    if len(items) == 1 and not on_timing:
        return items[0]
    tasks, handlers = zip(*items, strict=True)

    def receive(outcome: tuple[list[Any], float]) -> None:
        results, seconds = outcome
        if on_timing:
            on_timing(seconds / len(tasks))
        for handler, result in zip(handlers, results, strict=True):
            handler(result)

    return partial(_in_turn, tasks), receive


def in_bundles(work: Sequence[tuple[Task, Handler]], slots: Callable[[], int]) -> Work:
    """Yield the work in bundles, sized by how long recent tasks took.

    Tasks go singly until one has ended. Bundles shrink toward the end, so that all workers finish together.
    """
    sent = 0
    timings: list[float] = []
    while sent < len(work):
        task_seconds = max(*timings[-_RECENT_BUNDLES:], 1e-6) if timings else math.inf
        left_per_slot = -(-(len(work) - sent) // slots())
        wanted = max(left_per_slot / 2, _LEAST_SECONDS / task_seconds)
        size = max(1, int(min(wanted, _MOST_SECONDS / task_seconds, left_per_slot)))
        yield bundled(work[sent : sent + size], timings.append)
        sent += size
