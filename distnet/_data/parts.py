"""The two ways in which a dataset holds runs: as addresses on a net in a store, or as listed points.

A *part* is some of a dataset's runs. Each has a point, and a row of values with a *cell* for every number that it
returned. A `NetPart` computes its points from a digital net, and reads its values on demand. A `ListedPart` is a
table in memory.

A *census* is a table that holds (nearly) every point that discrete inputs can take, where those are too few for
cross-validation. Two inputs with two categories each, and their four runs, are an example.
"""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._problem.inputs import Inputs
from .._problem.marginals import Marginal
from .._problem.outputs import Outputs, failed_rows
from .._series.families import Family, variable_at, variable_at_unit
from .._store.design import HELD_OUT
from .._store.run import RunStore
from .repeats import Repeats

_CHUNK_CELLS = 1 << 19  # Listed values are read in chunks of about this many, which take 4 MiB.
# A census is listed at least so many times, and up to about so many rows, so that each fold's fit sees every point.
_CENSUS_COPIES = 4
_CENSUS_ROWS = 48


class Part(ABC):
    """Some of a dataset's runs, numbered from 0. A value that is not finite has failed."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of runs."""

    @property
    @abstractmethod
    def chunk(self) -> int:
        """How many runs are best read together."""

    @abstractmethod
    def values(self, start: int, stop: int) -> np.ndarray:
        """Return the ``(runs, cells)`` values of a range of runs."""

    @abstractmethod
    def points(self, inputs: Inputs, numbers: np.ndarray) -> np.ndarray:
        """Return the ``(runs, inputs)`` points of the runs with these numbers, in the user's units."""

    @abstractmethod
    def coordinates(self, inputs: Inputs, used: list[int], start: int, stop: int) -> np.ndarray:
        """Return the ``(runs, used)`` coordinates of a range of runs, in the form that `to_variable` takes."""

    @staticmethod
    @abstractmethod
    def to_variable(family: Family, marginal: Marginal, coordinates: np.ndarray) -> np.ndarray:
        """Convert one input's `coordinates` to its *variable*, the argument of its family of polynomials."""

    @abstractmethod
    def weights(self, numbers: np.ndarray) -> np.ndarray | None:
        """Return the inputs' density over that of the points, about 1 on average, or None if they are equal."""

    @abstractmethod
    def columns(self, cells: slice) -> Self:
        """Return the same runs with only these cells."""

    @abstractmethod
    def digest(self) -> bytes:
        """Return bytes that identify the points and the values."""

    @abstractmethod
    def failed_runs(self, outputs: Outputs) -> np.ndarray:
        """Return the numbers of the runs that lack the one output in `outputs`."""

    def good(self, stop: int | None = None) -> np.ndarray:
        """Return the numbers below `stop` of the runs that have every output. The part must be `prepared`."""
        return np.arange(self.size if stop is None else stop)

    def prepared(self, outputs: Outputs, seed: int) -> Self:
        """Return the same information as runs at distinct points, whose first half is spread like the whole."""
        return self

    def fails_as_one(self, outputs: Outputs) -> bool:
        """Tell whether few runs have some of the columns and lack others, as is usual for a curve."""
        return True


@dataclass(frozen=True, eq=False)
class NetPart(Part):
    """The first points of one of a store's nets. It is light enough to hand to tasks."""

    store: RunStore
    stream: int  # which of the store's nets
    count: int
    cells: range  # the store's columns that this part shows
    failed: np.ndarray  # the numbers of the runs that lack any output, ascending

    to_variable = staticmethod(variable_at_unit)  # type: ignore[assignment]

    @property
    def size(self) -> int:
        return self.count

    @property
    def chunk(self) -> int:
        return self.store.samples.chunk

    def values(self, start: int, stop: int) -> np.ndarray:
        return self.store.samples.values(self.stream, stop, slice(self.cells.start, self.cells.stop), start)

    def points(self, inputs: Inputs, numbers: np.ndarray) -> np.ndarray:
        return self.store.points(inputs, self.stream, numbers)

    def coordinates(self, inputs: Inputs, used: list[int], start: int, stop: int) -> np.ndarray:
        numbers = np.arange(start, stop)
        if not inputs.copula:
            return self.store.unit_points(self.stream, numbers, np.array(used, int))
        # A correlated input depends on the other inputs of its block, so those are drawn too.
        drawn = inputs.copula.with_blocks(np.array(used, int))
        unit = inputs.copula.couple_unit(self.store.unit_points(self.stream, numbers, drawn), drawn)
        return unit[:, np.searchsorted(drawn, used)]

    def weights(self, numbers: np.ndarray) -> np.ndarray | None:
        return self.store.lean.weights(self.store.unit_points(HELD_OUT, numbers)) if self.stream == HELD_OUT else None

    def columns(self, cells: slice) -> Self:
        return replace(self, cells=self.cells[cells])

    def digest(self) -> bytes:
        place = repr((self.store.root["nets_sha256"], self.stream, self.count, self.cells))
        return place.encode() + self.store.samples.digest(self.stream, self.count)

    def failed_runs(self, outputs: Outputs) -> np.ndarray:
        if outputs.arrays or not len(self.failed):
            return self.failed
        # Another output may be the one that is missing.
        lacking = []
        for numbers in np.split(self.failed, np.flatnonzero(np.diff(self.failed // self.chunk)) + 1):
            values = self.values(numbers[0], numbers[-1] + 1)[numbers - numbers[0], 0]
            lacking.append(numbers[~np.isfinite(values)])
        return np.concatenate(lacking)

    def good(self, stop: int | None = None) -> np.ndarray:
        return np.setdiff1d(super().good(stop), self.failed, assume_unique=True)


def shuffled(points: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Shuffle ``(n, inputs)`` points by a hash of their coordinates, so that the order they came in does not matter.

    Equal points become neighbours. The result is the order, and the positions in it at which a new point begins.
    """
    keys = np.full(len(points), np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
    for column in points.T:
        # Multiplications and shifts mix the bits. Adding 0.0 turns -0.0 into 0.0.
        keys = (keys ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys = (keys ^ keys >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
        keys ^= keys >> np.uint64(32)
    order = np.argsort(keys, kind="stable")
    return order, np.flatnonzero(np.append(True, keys[order][1:] != keys[order][:-1]))


@dataclass(frozen=True, eq=False)
class ListedPart(Part):
    """Runs in memory: the given `rows` of arrays that may hold other runs too.

    `all_points` is ``(n, inputs)`` in the user's units, and `all_values` is ``(n, cells)``.
    """

    all_points: np.ndarray
    all_values: np.ndarray
    rows: np.ndarray
    all_weights: np.ndarray | None = None
    repeats: Repeats | None = None  # once they are merged
    is_census: bool = False  # the points are too few to test each other, and the inputs can take no others
    # Once repeats are merged, how many runs each point had. Only where all of those gave a 0 or a 1.
    all_trials: np.ndarray | None = None

    to_variable = staticmethod(variable_at)  # type: ignore[assignment]

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def chunk(self) -> int:
        return _CHUNK_CELLS // self.all_values.shape[1] + 1

    def values(self, start: int, stop: int) -> np.ndarray:
        return self.all_values[self.rows[start:stop]]

    def points(self, inputs: Inputs, numbers: np.ndarray) -> np.ndarray:
        return self.all_points[self.rows[numbers]]

    def coordinates(self, inputs: Inputs, used: list[int], start: int, stop: int) -> np.ndarray:
        return self.all_points[self.rows[start:stop, None], used]

    def weights(self, numbers: np.ndarray) -> np.ndarray | None:
        return None if self.all_weights is None else self.all_weights[self.rows[numbers]]

    def columns(self, cells: slice) -> Self:
        return replace(self, all_values=self.all_values[:, cells])

    def take(self, numbers: np.ndarray | slice) -> Self:
        """Return the part of the runs with these numbers."""
        return replace(self, rows=self.rows[numbers])

    def with_values(self, values: np.ndarray) -> Self:
        """Return the same points with other ``(runs, cells)`` values."""
        numbers = np.arange(self.size)
        return type(self)(
            all_points=self.all_points[self.rows],
            all_values=values,
            rows=numbers,
            all_weights=self.weights(numbers),
            is_census=self.is_census,
            all_trials=None if self.all_trials is None else self.all_trials[self.rows],
        )

    def digest(self) -> bytes:
        digest = hashlib.sha256(self.all_points[self.rows].tobytes())
        for start in range(0, self.size, self.chunk):
            digest.update(self.values(start, start + self.chunk).tobytes())
        return digest.digest()

    def _failed(self, outputs: Outputs) -> np.ndarray:
        """Mark the runs that have failed."""
        whole = np.array_equal(self.rows, np.arange(len(self.all_values)))  # which needs no copy
        return failed_rows(self.all_values if whole else self.values(0, self.size), outputs)

    def failed_runs(self, outputs: Outputs) -> np.ndarray:
        return np.flatnonzero(self._failed(outputs))

    def prepared(self, outputs: Outputs, seed: int) -> Self:
        """Return the good runs in a random order.

        The runs at a repeated point are merged into their mean. Otherwise one would predict the other perfectly in
        cross-validation, and the error would look too small.

        For a census that is just what is wanted, since any new point is one of its runs. So it is listed several
        times over, as a design without a goal would have run it, and each run is tested on its copies.
        """
        rows = self.rows[~self._failed(outputs)]
        order, starts = shuffled(self.all_points[rows], seed)
        if self.is_census and len(rows):
            return replace(self, rows=np.tile(rows[order], max(_CENSUS_COPIES, _CENSUS_ROWS // len(rows))))
        if len(starts) == len(rows):
            return replace(self, rows=rows[order])
        values = self.all_values[rows[order]]
        counts = np.diff(starts, append=len(rows))
        owners = np.repeat(np.arange(len(starts)), counts)
        values = values[np.lexsort((np.nan_to_num(values).sum(axis=1), owners))]  # so that sums ignore their order
        with np.errstate(invalid="ignore"):  # a masked cell is infinite
            means = values[starts] + np.add.reduceat(values - values[starts][owners], starts) / counts[:, None]
        merged = replace(self, rows=rows[order[starts]]).with_values(means)
        trials = counts if np.isin(values, (0, 1)).all() else None
        return replace(merged, repeats=Repeats.of(merged.all_points, values, means, owners), all_trials=trials)

    def fails_as_one(self, outputs: Outputs) -> bool:
        partly = np.isfinite(self.all_values[self.rows[self._failed(outputs)]]).any(axis=1)
        return bool(partly.sum() <= self.size // 4)
