"""The blocks still to be run: new ones, and those that a retiring worker handed back."""

from collections import Counter
from collections.abc import Iterator

from ..._problem.inputs import Inputs
from ..executors import ClusterError, Handler, Task
from .hosts import OutOfTimeError

_MOST_OF_A_LIFE = 0.7  # past which a new worker would hardly have more


class Backlog(Iterator[tuple[Task, Handler]]):
    def __init__(self, new: Iterator[tuple[Task, Handler]], inputs: Inputs) -> None:
        self._new, self._inputs = new, inputs
        self._returned: list[tuple[Task, Handler]] = []
        self.paused = False  # no new block goes out
        self._cuts: Counter[bytes] = Counter()
        self._fruitless = self._cuts_in_a_row = self._most_slots = 0

    def __next__(self) -> tuple[Task, Handler]:
        if self.paused and not self._returned:
            raise StopIteration
        return self._returned.pop(0) if self._returned else next(self._new)

    def made_progress(self) -> None:
        self._fruitless = self._cuts_in_a_row = 0

    def take_back(self, item: tuple[Task, Handler], why: OutOfTimeError, slots: int) -> None:
        """Raises if no worker is likely to do better."""
        self._fruitless, self._most_slots = self._fruitless + 1, max(self._most_slots, slots)
        hopeless, call = self._fruitless > 3 * self._most_slots + 2, "A call of the model"
        if why.cut_off is not None:
            self._cuts[why.cut_off.tobytes()] += 1
            self._cuts_in_a_row += 1
            hopeless |= self._cuts_in_a_row > self._most_slots + 1  # so new workers were among them
            hopeless |= self._cuts[why.cut_off.tobytes()] > 1 or why.seconds > _MOST_OF_A_LIFE * why.lifetime
            call = f"The call at {self._inputs.point_in_words(why.cut_off)}"
        if hopeless:
            raise ClusterError(
                f"{call} does not fit the workers' wall time: it needs more than {why.seconds:.0f} s, and their "
                f"lifetime is {why.lifetime:.0f} s, start-up included. Raise the walltime, or set a shorter timeout if "
                "the call hangs. What is stored is kept."
            )
        self._returned.append(item)
