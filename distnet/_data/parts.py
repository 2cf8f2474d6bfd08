"""The two ways in which a dataset holds runs: as addresses on a net in a store, or as listed points."""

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

_CHUNK_CELLS = 1 << 19
# A census is listed at least so many times, and up to about so many rows, so that each fold's fit sees every point.
_CENSUS_COPIES = 4
_CENSUS_ROWS = 48


class Part(ABC):
    """Some of the runs. A value that is not finite has failed."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def chunk(self) -> int:
        """How many runs are best read together."""

    @abstractmethod
    def values(self, start: int, stop: int) -> np.ndarray:
        """``(runs, cells)``"""

    @abstractmethod
    def points(self, inputs: Inputs, numbers: np.ndarray) -> np.ndarray:
        """In the user's units."""

    @abstractmethod
    def coordinates(self, inputs: Inputs, used: list[int], start: int, stop: int) -> np.ndarray:
        """``(runs, used)``, in the form that `to_variable` takes."""

    @staticmethod
    @abstractmethod
    def to_variable(family: Family, marginal: Marginal, coordinates: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def weights(self, numbers: np.ndarray) -> np.ndarray | None:
        """Where the points do not follow the inputs' distribution: its density over theirs, about 1 on average."""

    @abstractmethod
    def columns(self, cells: slice) -> Self: ...

    @abstractmethod
    def digest(self) -> bytes:
        """Of the points and the values."""

    @abstractmethod
    def failed_runs(self, outputs: Outputs) -> np.ndarray:
        """Those that lack the one output."""

    def good(self, stop: int | None = None) -> np.ndarray:
        """The runs that have every output. Only for a part that is `prepared`."""
        return np.arange(self.size if stop is None else stop)

    def prepared(self, outputs: Outputs, seed: int) -> Self:
        """The same knowledge as runs at distinct points, whose every first half is spread like the whole."""
        return self

    def fails_as_one(self, outputs: Outputs) -> bool:
        """A run that lacks one of these columns is of little use for the others."""
        return True


@dataclass(frozen=True, eq=False)
class NetPart(Part):
    """The first points of one of a store's nets. It is light enough to hand to tasks."""

    store: RunStore
    stream: int
    count: int
    cells: range
    failed: np.ndarray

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
        copula = inputs.copula
        drawn = copula.with_blocks(np.array(used, int)) if copula else np.array(used, int)
        unit = self.store.unit_points(self.stream, np.arange(start, stop), drawn)
        return copula.couple_unit(unit, drawn)[:, np.searchsorted(drawn, used)] if copula else unit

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
        chunks = np.split(self.failed, np.flatnonzero(np.diff(self.failed // self.chunk)) + 1)
        return np.concatenate([own[~np.isfinite(self.values(own[0], own[-1] + 1)[own - own[0], 0])] for own in chunks])

    def good(self, stop: int | None = None) -> np.ndarray:
        return np.setdiff1d(super().good(stop), self.failed, assume_unique=True)


def shuffled(points: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """An order that only the points and the seed decide, and the places in it at which another point begins."""
    keys = np.full(len(points), np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
    for column in points.T:
        keys = (keys ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys = (keys ^ keys >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
        keys ^= keys >> np.uint64(32)
    order = np.argsort(keys, kind="stable")
    return order, np.flatnonzero(np.append(True, keys[order][1:] != keys[order][:-1]))


@dataclass(frozen=True, eq=False)
class ListedPart(Part):
    """Some ``rows`` of ``(rows, inputs)`` points in the user's units and of ``(rows, cells)`` values, in any order."""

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
        return replace(self, rows=self.rows[numbers])

    def with_values(self, values: np.ndarray) -> Self:
        every = np.arange(self.size)
        trials = None if self.all_trials is None else self.all_trials[self.rows]
        return type(self)(self.all_points[self.rows], values, every, self.weights(every), None, self.is_census, trials)

    def digest(self) -> bytes:
        digest = hashlib.sha256(self.all_points[self.rows].tobytes())
        for start in range(0, self.size, self.chunk):
            digest.update(self.values(start, start + self.chunk).tobytes())
        return digest.digest()

    def _failed(self, outputs: Outputs) -> np.ndarray:
        whole = np.array_equal(self.rows, np.arange(len(self.all_values)))  # which needs no copy
        return failed_rows(self.all_values if whole else self.values(0, self.size), outputs)

    def failed_runs(self, outputs: Outputs) -> np.ndarray:
        return np.flatnonzero(self._failed(outputs))

    def prepared(self, outputs: Outputs, seed: int) -> Self:
        """Return the good runs in a random order.

        A point that is repeated gets its mean value: it would predict its twin perfectly, and flatter the error. But
        any new point is one of the runs of a census. So that is listed several times over, as a design without a goal
        would have run it, and each run is tested on its copies.
        """
        rows = self.rows[~self._failed(outputs)]
        order, starts = shuffled(self.all_points[rows], seed)
        if self.is_census and len(rows):
            return replace(self, rows=np.tile(rows[order], max(_CENSUS_COPIES, _CENSUS_ROWS // len(rows))))
        if len(starts) == len(rows):
            return replace(self, rows=rows[order])
        values, counts = self.all_values[rows[order]], np.diff(starts, append=len(rows))
        owners = np.repeat(np.arange(len(starts)), counts)
        values = values[np.lexsort((np.nan_to_num(values).sum(axis=1), owners))]  # so that they round in one way
        with np.errstate(invalid="ignore"):  # under a mask
            means = values[starts] + np.add.reduceat(values - values[starts][owners], starts) / counts[:, None]
        merged = replace(self, rows=rows[order[starts]]).with_values(means)
        trials = counts if np.isin(values, (0, 1)).all() else None
        return replace(merged, repeats=Repeats.of(merged.all_points, values, means, owners), all_trials=trials)

    def fails_as_one(self, outputs: Outputs) -> bool:
        partly = np.isfinite(self.all_values[self.rows[self._failed(outputs)]]).any(axis=1)
        return bool(partly.sum() <= self.size // 4)
