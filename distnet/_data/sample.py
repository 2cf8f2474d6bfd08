"""What a fitter is given: points with one output's values, and a place to work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._kernels.walsh.nets import points_between
from .._problem.inputs import Inputs
from .._series.families import Families, variable_at, variable_at_unit
from .._store.run import RunStore
from .._store.scratch import Scratch

Value = TypeVar("Value")
Segments = tuple[tuple[int, int, int], ...]  # (stream, start, stop)


class Tasks(Protocol):
    def map(self, stage: str, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        """Run the tasks on the workers, and return their small results in order."""

    def step(self, stage: str) -> None:
        """Count a step that the driver took itself, and stop here if the run is cancelled."""


class InPlace:
    """Tasks for code that is itself a task."""

    def map(self, stage: str, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        return [task() for task in tasks]

    def step(self, stage: str) -> None:
        return None


class Workspace(NamedTuple):
    tasks: Tasks = InPlace()
    scratch: Scratch | None = None  # without it, large passes stay in this process


class Sample(ABC):
    """Points in streams, the first half of each spread like the whole. A value that is not finite has failed."""

    inputs: Inputs
    sizes: tuple[int, ...]
    most_degrees: np.ndarray | None = None  # by input, where it takes too few values for any degree
    free = False  # the points cost nothing and reach far into the tails, so that a series may be larger

    @property
    def nets(self) -> np.ndarray | None:
        """Where the streams are digital nets, their matrices."""
        return None

    @abstractmethod
    def values(self, stream: int, start: int, stop: int) -> np.ndarray: ...

    @abstractmethod
    def variables(self, families: Families, used: list[int], segments: Segments) -> list[np.ndarray]:
        """For each of the ``used`` inputs, its family's variable at the points."""

    def weights(self, segments: Segments) -> np.ndarray | None:
        """Where the points do not follow the inputs' distribution: its density over theirs, with a mean of 1."""
        return None

    def keep(self, key: Any, compute: Callable[[], Value]) -> Value:
        """A large value that tasks in this process may share, until another key replaces it."""
        return compute()


class NetSample(Sample):
    """A run's nets, read from its store a block at a time. It is light enough to hand to tasks."""

    def __init__(self, store: RunStore, inputs: Inputs, sizes: tuple[int, ...], output: int) -> None:
        self.inputs, self.sizes, self._store, self._output = inputs, sizes, store, output

    @property
    def nets(self) -> np.ndarray:
        return self._store.nets

    def values(self, stream: int, start: int, stop: int) -> np.ndarray:
        return self._store.samples.values(stream, stop, self._output, start)

    def variables(self, families: Families, used: list[int], segments: Segments) -> list[np.ndarray]:
        copula = self.inputs.copula
        drawn = copula.with_blocks(np.array(used, int)) if copula else np.array(used, int)
        nets = self.nets[:, :, drawn]
        unit = np.vstack([points_between(np.ascontiguousarray(nets[net]), a, b) for net, a, b in segments])
        unit = copula.couple_unit(unit, drawn)[:, np.searchsorted(drawn, used)] if copula else unit
        columns = zip(used, np.ascontiguousarray(unit.T), strict=True)
        return [variable_at_unit(families[j], self.inputs.marginals[j], column) for j, column in columns]

    def keep(self, key: Any, compute: Callable[[], Value]) -> Value:
        return self._store.latest((self.sizes, self._output, key), compute)


class ArraySample(Sample):
    """``(n, inputs)`` points in the user's units, in an order that has nothing to do with their places."""

    def __init__(
        self, inputs: Inputs, points: np.ndarray, values: np.ndarray, most_degrees: np.ndarray | None = None
    ) -> None:
        self.most_degrees = most_degrees
        self.inputs, self.sizes, self._points, self._values = inputs, (len(values),), points, values

    def values(self, stream: int, start: int, stop: int) -> np.ndarray:
        return self._values[start:stop]

    def variables(self, families: Families, used: list[int], segments: Segments) -> list[np.ndarray]:
        points = np.vstack([self._points[start:stop, used] for _, start, stop in segments])
        columns = zip(used, np.ascontiguousarray(points.T), strict=True)
        return [variable_at(families[j], self.inputs.marginals[j], column) for j, column in columns]


class Without(Sample):
    """A sample in which some points count as failed. They are numbered through all streams in turn."""

    def __init__(self, whole: Sample, hidden: np.ndarray) -> None:
        self.inputs, self.sizes, self.most_degrees = whole.inputs, whole.sizes, whole.most_degrees
        self._whole, self._hidden = whole, hidden

    @property
    def nets(self) -> np.ndarray | None:
        return self._whole.nets

    def values(self, stream: int, start: int, stop: int) -> np.ndarray:
        numbers = sum(self.sizes[:stream]) + np.arange(start, stop)
        return np.where(np.isin(numbers, self._hidden), np.nan, self._whole.values(stream, start, stop))

    def variables(self, families: Families, used: list[int], segments: Segments) -> list[np.ndarray]:
        return self._whole.variables(families, used, segments)
