"""Where a fit does its work: the interface through which it hands out tasks, without knowing of any cluster.

The *driver* is the process that runs the fit and waits for its tasks. A *stage* is the name under which their
progress is shown.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from .._store.scratch import Scratch


class Tasks(Protocol):
    """Something that runs a stage's tasks, and counts its progress."""

    @property
    def slots(self) -> int:
        """How many tasks can run at once. No result may depend on it."""

    def map(self, stage: str, tasks: Sequence[Callable[[], Any]], *, light: bool = False) -> list[Any]:
        """Run the tasks on the workers, and return their small results in order.

        ``light`` ones are mostly Python, and take up to half as long again on threads as one after the other.
        """

    def step(self, stage: str) -> None:
        """Count a step that the driver took itself, and stop here if the run is cancelled."""


class InPlace:
    """A runner of one task at a time in this process. It reports each as a step to `counted`, if given."""

    slots = 1

    def __init__(self, counted: Tasks | None = None) -> None:
        self._counted = counted

    def map(self, stage: str, tasks: Sequence[Callable[[], Any]], *, light: bool = False) -> list[Any]:
        results = []
        for task in tasks:
            results.append(task())
            self.step(stage)
        return results

    def step(self, stage: str) -> None:
        if self._counted:
            self._counted.step(stage)


class Workspace(NamedTuple):
    """The workers and the scratch space that a fit may use. The default suits code that is itself a task."""

    tasks: Tasks = InPlace()
    scratch: Scratch | None = None  # without it, large passes stay in this process
