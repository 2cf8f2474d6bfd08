"""Chosen points as tasks: in rounds, or a new one whenever one comes back."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ..executors import Handler, Task

if TYPE_CHECKING:
    from ..loop import Loop


class Refill(Iterator[tuple[Task, Handler]]):
    """With ``slots`` it keeps so many points running. Without, it is one round, and no timing has a say in it."""

    def __init__(
        self, loop: "Loop", item: Callable[[int], tuple[Task, Handler] | None], slots: Callable[[], int] | None
    ) -> None:
        self._loop, self._item, self._slots = loop, item, slots
        self._queue = deque(loop.choose(max(loop.step, slots() if slots else 0)).tolist())
        self.is_empty, self._fruitless = not self._queue, -1

    def __next__(self) -> tuple[Task, Handler]:
        loop = self._loop
        if self._slots:
            if (free := self._slots() - len(loop.out) + len(self._queue)) <= 0:
                raise StopIteration
            if not self._queue and loop.done > self._fruitless:
                self._queue += loop.choose(max(free, loop.step // 2)).tolist()
                self._fruitless = -1 if self._queue else loop.done  # until another result comes
        if not (self._queue and (item := self._item(self._queue.popleft()))):
            raise StopIteration
        return item
