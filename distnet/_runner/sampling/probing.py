"""A fixed design as tasks, with the repeats of a noise probe slipped in between them.

The *noise probe* holds back the design's last few points. From the first runs it decides whether to spend them on
repeats of earlier runs, which would show noise, or to *release* them. A point is *due* if it is still to be run.

The probe decides while the rest of the design runs, so no worker waits for it unless the workers are nearly as many as
the runs.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..._store.design import REPEATED, Design
from ..executors import Handler, Task, Work
from .survey import Gaps

if TYPE_CHECKING:
    from ..noise_probe import NoiseProbe


def points_to_hold(design: Design, gaps: list[Gaps], retry: bool, most: int) -> int:
    """Count the design's last points, up to `most`, that are still to be run and so can give way to repeats."""
    by_stream = {stream_gaps.stream: stream_gaps for stream_gaps in gaps}
    sizes = dict(design.nets())
    for held in range(most):
        for stream, size in design.without_last(held + 1).nets():
            if size < sizes[stream] and not by_stream[stream].is_due(size, retry):
                return held
    return most


class Probing(Iterator[tuple[Task, Handler]]):
    """The tasks of `main`, those of the probe's repeats as soon as it wants them, and last those that it releases.

    `repeat` makes the task of a repeat's number, and `released` the tasks of the points that the probe has left.
    """

    def __init__(
        self,
        probe: "NoiseProbe",
        gaps: list[Gaps],
        retry: bool,
        main: Work,
        repeat: Callable[[int], tuple[Task, Handler]],
        released: Callable[[], Work],
    ) -> None:
        self._probe = probe
        self._main = main
        self._repeat = repeat
        self._make_released = released
        self._released: Work | None = None
        self._queue: deque[int] = deque()
        # Threads end once the work has run dry. So after that nothing goes out until `resume`, when all start anew.
        self._has_run_dry = False

        # By stream, the points that must come back before the probe's next step.
        self._awaited: dict[int, np.ndarray] = {}
        streams, numbers = probe.first_addresses.T
        for stream_gaps in gaps:
            stream = stream_gaps.stream
            wanted = np.arange(stream_gaps.size) if stream == REPEATED else numbers[streams == stream]
            self._awaited[stream] = wanted[stream_gaps.is_due(wanted, retry)]

    def came_back(self, stream: int, numbers: range | np.ndarray) -> None:
        """Hear that the results of a block are stored."""
        awaited = self._awaited[stream]
        self._awaited[stream] = awaited[(awaited < numbers[0]) | (awaited > numbers[-1])]

    @property
    def _may_decide(self) -> bool:
        """Whether the probe is still at work, and has all the results that its next step needs."""
        return self._released is None and not any(map(len, self._awaited.values()))

    def resume(self) -> bool:
        """Tell, while no task runs, whether there is more to do."""
        self._has_run_dry = False
        return self._may_decide

    def __next__(self) -> tuple[Task, Handler]:
        if self._has_run_dry:
            raise StopIteration
        if self._may_decide:
            self._awaited[REPEATED] = self._probe.next_repeats()
            self._queue += self._awaited[REPEATED].tolist()
            if not self._queue:
                self._released = self._make_released()
        if self._queue:
            return self._repeat(self._queue.popleft())
        item = next(self._main, None)
        if item is None and self._released is not None:
            item = next(self._released, None)
        if item is None:
            self._has_run_dry = True
            raise StopIteration
        return item
