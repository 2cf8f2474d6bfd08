"""Chosen points as tasks: in rounds, or a new one whenever one comes back.

The `Loop` chooses points for a goal. In *rounds*, all points of one choice end before the next is made. Otherwise
the workers are *refilled*: the loop chooses again as soon as one is free, while other points are still pending.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ..executors import Handler, Task

if TYPE_CHECKING:
    from ..loop import Loop


class Refill(Iterator[tuple[Task, Handler]]):
    """An iterator over the tasks of the points that an adaptive design chooses.

    Parameters
    ----------
    loop : Loop
        Chooses the points.
    make_task : callable
        Returns the task and handler for a chosen point's number, or None to stop.
    slots : callable or None
        Returns how many points to keep running. With None there is one round, whose points no timing can affect.
    """

    def __init__(
        self, loop: "Loop", make_task: Callable[[int], tuple[Task, Handler] | None], slots: Callable[[], int] | None
    ) -> None:
        self._loop = loop
        self._make_task = make_task
        self._slots = slots
        first_round = max(loop.step, slots() if slots else 0)
        self._queue = deque(loop.choose(first_round).tolist())  # chosen, and not yet sent
        self.is_empty = not self._queue
        # If the loop has just chosen nothing, the number of results it had. It is asked again after the next one.
        self._done_at_empty_choice = -1

    def __next__(self) -> tuple[Task, Handler]:
        loop = self._loop
        if self._slots:
            free_slots = self._slots() - len(loop.pending) + len(self._queue)
            if free_slots <= 0:
                raise StopIteration
            if not self._queue and loop.done > self._done_at_empty_choice:
                self._queue += loop.choose(max(free_slots, loop.step // 2)).tolist()
                self._done_at_empty_choice = -1 if self._queue else loop.done
        item = self._make_task(self._queue.popleft()) if self._queue else None
        if item is None:
            raise StopIteration
        return item
