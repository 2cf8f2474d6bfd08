"""The blocks still to be run: new ones, and those that a retiring worker handed back.

A *block* is the points that one task evaluates. On a batch system a worker has a *lifetime*, its job's wall time. It
*retires* when too little of that is left for a call, or when the end *cuts off* a running one.
"""

from collections import Counter
from collections.abc import Iterator

from ..._problem.inputs import Inputs
from ..executors import ClusterError, Handler, Task
from .hosts import OutOfTimeError

_MOST_OF_A_LIFE = 0.7  # share of a worker's lifetime; if a call outlasts it, a new worker would hardly do better


class Backlog(Iterator[tuple[Task, Handler]]):
    """An iterator over tasks, in which those that were handed back go before the `new` ones.

    While `paused` is set, only tasks that were handed back go out. `inputs` serves to name a point in an error.
    """

    def __init__(self, new: Iterator[tuple[Task, Handler]], inputs: Inputs) -> None:
        self.paused = False
        self._new = new
        self._inputs = inputs
        self._returned: list[tuple[Task, Handler]] = []
        self._cuts_by_point: Counter[bytes] = Counter()  # how often a call at each point was cut off
        self._returns_in_a_row = 0  # since any point was last tried
        self._cuts_in_a_row = 0  # of those, the ones in which a running call was cut off
        self._most_slots = 0

    def __next__(self) -> tuple[Task, Handler]:
        if self._returned:
            return self._returned.pop(0)
        if self.paused:
            raise StopIteration
        return next(self._new)

    def made_progress(self) -> None:
        """Note that a task has tried a point, which shows that calls can fit a worker's lifetime."""
        self._returns_in_a_row = 0
        self._cuts_in_a_row = 0

    def take_back(self, item: tuple[Task, Handler], why: OutOfTimeError, slots: int) -> None:
        """Queue a task again, or raise `ClusterError` if no worker is likely to do better.

        Parameters
        ----------
        item : (task, handler)
            The task whose worker ran out of time.
        why : OutOfTimeError
            Tells whether a call was cut off, and after how long.
        slots : int
            The number of tasks that the cluster now runs at once.
        """
        self._returns_in_a_row += 1
        self._most_slots = max(self._most_slots, slots)
        hopeless = self._returns_in_a_row > 3 * self._most_slots + 2  # every slot has had about three tries
        call = "A call of the model"
        if why.cut_off is not None:
            point = why.cut_off.tobytes()
            self._cuts_by_point[point] += 1
            self._cuts_in_a_row += 1
            hopeless |= self._cuts_in_a_row > self._most_slots + 1  # so new workers were among them
            hopeless |= self._cuts_by_point[point] > 1 or why.seconds > _MOST_OF_A_LIFE * why.lifetime
            call = f"The call at {self._inputs.point_in_words(why.cut_off)}"
        if hopeless:
            raise ClusterError(
                f"{call} does not fit the workers' wall time: it needs more than {why.seconds:.0f} s, and their "
                f"lifetime is {why.lifetime:.0f} s, start-up included. Raise the walltime, or set a shorter timeout if "
                "the call hangs. What is stored is kept."
            )
        self._returned.append(item)
