"""Several short tasks as one, since a scheduler and a worker spend milliseconds on each."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from .executors import Handler, Task, Work

_LEAST_SECONDS, _MOST_SECONDS = 0.05, 0.5  # of a bundle


def _in_turn(tasks: Sequence[Task]) -> tuple[list[Any], float]:
    start = time.perf_counter()
    return [task() for task in tasks], time.perf_counter() - start


def bundled(items: Sequence[tuple[Task, Handler]], hear: Callable[[float], None] | None = None) -> tuple[Task, Handler]:
    """``hear`` gets the seconds that a task took on average."""
    tasks, handlers = zip(*items, strict=True)

    def receive(outcome: tuple[list[Any], float]) -> None:
        if hear:
            hear(outcome[1] / len(tasks))
        for handler, result in zip(handlers, outcome[0], strict=True):
            handler(result)

    return items[0] if len(items) == 1 and not hear else (partial(_in_turn, tasks), receive)


def in_bundles(work: Sequence[tuple[Task, Handler]], slots: Callable[[], int]) -> Work:
    """Tasks go singly until one has ended. Bundles shrink toward the end, so that all workers finish together."""
    done, seconds = 0, list[float]()
    while done < len(work):
        each, share = max(*seconds[-8:], 1e-6) if seconds else math.inf, -(-(len(work) - done) // slots())
        size = max(1, int(min(max(share / 2, _LEAST_SECONDS / each), _MOST_SECONDS / each, share)))
        yield bundled(work[done : done + size], seconds.append)
        done += size
