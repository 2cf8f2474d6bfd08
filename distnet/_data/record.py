"""The record of a study: a row for every run that was tried, whether it lies in a store or in memory.

A run's *address* is its *stream*, which is the sequence of points that it belongs to, and its number in that stream.
The rows go through the streams in this order:

- existing: runs that the user already had;
- the digital nets 0, 1, 2, ..., which are the planned, space-filling design;
- held out: one more net, whose points test the fit;
- repeated: runs on nets that were made again, to detect noise;
- chosen: points that a goal asked for.

A row has a *cell* for each number that the run returned. A store has NaN for a point that was not tried, and
infinity for a cell that failed or is masked. A curve whose axis differs from run to run has no fixed length. Its row
holds only a *summary* of a few numbers, such as the ends of its axis, and the curve itself is in `raw`.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from .._problem.inputs import Inputs
from .._problem.outputs import Outputs, lacking
from .._problem.results import Result
from .._store.design import CHOSEN, EXISTING, HELD_OUT, REPEATED, Design
from .._store.fits import Stored
from .._store.raw_results import packed, read_raw, unpacked
from .._store.root import FORMAT
from .._store.run import RunStore
from .._store.samples import Piece

# Runs of up to this many numbers are saved along with a surrogate. They take 2 MiB.
SAVED_NUMBERS = 1 << 18
# Up to this many values are kept in memory when a temporary store is deleted. They take 64 MiB.
KEPT_VALUES = 1 << 23
# A pass over all runs reads about this many numbers at a time, to bound its memory.
_BLOCK_NUMBERS = 1 << 20
# The most points that a store is asked for at a time, for the same reason.
_BLOCK_POINTS = 1 << 16
_ALL = slice(None)
Rows = slice | np.ndarray


def filled_cells(values: np.ndarray, outputs: Outputs) -> np.ndarray:
    """Count each run's finite cells, or give 0 for a run that has surely failed.

    All good runs have the same masked cells, so a run with a lower count than another has failed too.
    """
    return np.where(lacking(values, outputs).failed, 0, np.isfinite(values).sum(axis=1))


class Record(ABC):
    """The points and values of a study's runs, one row for each. A value that is not finite is failed or masked."""

    inputs: Inputs
    outputs: Outputs  # which cells of a row belong to which output
    addresses: np.ndarray  # (runs, 2): the stream, and the number in it
    raw: Mapping[int, Result]  # by row, the whole result, if it has curves whose axes differ between runs
    tag: str  # the part of the runs' ids that identifies the study
    seeds: np.ndarray | None  # by run, if the model takes one

    @abstractmethod
    def points(self, rows: Rows = _ALL) -> np.ndarray:
        """Return the ``(rows, inputs)`` points, in the user's units."""

    @abstractmethod
    def values(self, rows: Rows = _ALL) -> np.ndarray:
        """Return the ``(rows, cells)`` values."""

    def __len__(self) -> int:
        return len(self.addresses)

    def results(self) -> list[Result | None]:
        """Return each run's curves on their own axes, or None if it has none."""
        return [self.raw.get(row) for row in range(len(self))]

    def blocks(self) -> Iterator[slice]:
        """Split the rows into ranges that each take little memory."""
        step = _BLOCK_NUMBERS // (self.inputs.dim + self.outputs.width) + 1
        return (slice(start, start + step) for start in range(0, len(self), step))

    @functools.cached_property
    def failed(self) -> np.ndarray:
        """For each run, whether it has failed."""
        blocks = (filled_cells(self.values(rows), self.outputs) for rows in self.blocks())
        filled = np.concatenate([np.empty(0, int), *blocks])
        return filled < filled.max(initial=1)

    def stored(self) -> Stored:
        """Return the runs in the form that is saved with a surrogate. `HeldRecord.restore` reads it."""
        metadata = {"outputs": self.outputs.names, "shapes": self.outputs.record(), "tag": self.tag}
        arrays = {"run_points": self.points(), "run_values": self.values(), "run_addresses": self.addresses}
        if self.seeds is not None:
            arrays["run_seeds"] = self.seeds
        if not self.raw:
            return Stored(metadata, arrays)
        raw = packed({(0, row): result for row, result in self.raw.items()})
        return Stored(metadata | raw.record, {**arrays, **raw.arrays})


def existing_addresses(count: int) -> np.ndarray:
    """Return the ``(count, 2)`` addresses of runs that were made elsewhere."""
    return np.column_stack([np.full(count, EXISTING), np.arange(count)])


@dataclass(eq=False)
class HeldRecord(Record):
    """A record in memory, which needs no store."""

    inputs: Inputs
    outputs: Outputs
    addresses: np.ndarray
    _points: Callable[[Rows], np.ndarray]
    _values: np.ndarray
    raw: Mapping[int, Result] = field(default_factory=dict)
    tag: str = ""
    seeds: np.ndarray | None = None

    @classmethod
    def of(
        cls, inputs: Inputs, outputs: Outputs, points: np.ndarray, values: np.ndarray, raw: Mapping[int, Result]
    ) -> "HeldRecord":
        """Make the record of runs that were made elsewhere."""
        return cls(inputs, outputs, existing_addresses(len(points)), points.__getitem__, values, raw)

    @classmethod
    def restore(cls, inputs: Inputs, stored: Stored) -> "HeldRecord":
        """Read a record from the form that `Record.stored` gives it."""
        metadata, arrays = stored
        raw = {}
        if "raw_runs" in arrays:
            raw = {row: result for (_, row), result in unpacked(stored) if result}
        outputs = Outputs.restore(metadata["outputs"], metadata["shapes"])
        points = arrays["run_points"]
        addresses = arrays.get("run_addresses", existing_addresses(len(points)))
        tag = metadata.get("tag", "")
        seeds = arrays.get("run_seeds")
        return cls(inputs, outputs, addresses, points.__getitem__, arrays["run_values"], raw, tag, seeds)

    def points(self, rows: Rows = _ALL) -> np.ndarray:
        return self._points(rows)

    def values(self, rows: Rows = _ALL) -> np.ndarray:
        return self._values[rows]


def _stretches(addresses: np.ndarray, chunk: int) -> Iterator[tuple[int, np.ndarray]]:
    """Split ``(runs, 2)`` addresses wherever the stream or the chunk changes. Yield each stream with its numbers."""
    edges = np.flatnonzero(np.diff(addresses // [1, chunk], axis=0).any(axis=1)) + 1
    for stretch in np.split(addresses, edges):
        if len(stretch):
            yield int(stretch[0, 0]), stretch[:, 1]


class StoreRecord(Record):
    """The record in a store. It reads on demand and writes nothing, so it may look at a running study."""

    def __init__(self, store: RunStore, inputs: Inputs, design: Design, outputs: Outputs | None = None) -> None:
        self._store = store
        self.inputs = inputs
        self._design = store.with_lists(design)  # with the store's present numbers of listed runs
        self.outputs = outputs or (store.outputs.with_coords(store.coords) if store.outputs else Outputs(["y"]))
        self.tag = store.tag
        self._loaded_chunks: dict[tuple[int, int], np.ndarray] = {}  # by stream and first number

    @functools.cached_property
    def _journal(self) -> dict[int, list[Piece]]:
        """By stream, the small blocks of values that tasks have written and that may not be in the main arrays yet."""
        return self._store.samples.journal(to_settle=False)

    def _chunk(self, stream: int, number: int) -> np.ndarray:
        """Return the values of the chunk that holds a run, with those that are still only in the journal."""
        samples = self._store.samples
        start = number - number % samples.chunk
        if (stream, start) in self._loaded_chunks:
            return self._loaded_chunks[stream, start]
        return samples.gather(Piece(stream, start, samples.chunk), self._journal.get(stream, []), settle=False)

    def _all_chunks(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield the stream, the first run's number and the values of each chunk, in the order of the rows."""
        sizes = dict(self._design.streams()) if self._store.outputs else {}
        for stream in (EXISTING, *range(self._design.replicates), HELD_OUT, REPEATED, CHOSEN):
            size = sizes.get(stream, 0)
            for start in range(0, size, self._store.samples.chunk):
                values = self._chunk(stream, start)
                yield stream, start, values if len(values) <= size - start else values[: size - start].copy()

    @functools.cached_property
    def addresses(self) -> np.ndarray:  # type: ignore[override]
        tried = [np.empty((0, 2), np.int64)]
        for stream, start, values in self._all_chunks():
            numbers = start + np.flatnonzero(~np.isnan(values).any(axis=1))
            tried.append(np.column_stack([np.full(len(numbers), stream), numbers]))
        return np.vstack(tried)

    @functools.cached_property
    def seeds(self) -> np.ndarray | None:  # type: ignore[override]
        return self._store.seeds.used(self.addresses)

    @functools.cached_property
    def raw(self) -> Mapping[int, Result]:  # type: ignore[override]
        if not self.outputs.curves:
            return {}
        results = read_raw(self._store.location)
        by_row = {}
        for row, (stream, number) in enumerate(self.addresses.tolist()):
            result = results.get((stream, number))
            if result:
                by_row[row] = result
        return by_row

    def points(self, rows: Rows = _ALL) -> np.ndarray:
        return self.points_at(self.addresses[rows])

    def points_at(self, addresses: np.ndarray) -> np.ndarray:
        """Return the points at ``(runs, 2)`` addresses."""
        stretches = _stretches(addresses, _BLOCK_POINTS)
        parts = (self._store.points(self.inputs, stream, numbers) for stream, numbers in stretches)
        return np.vstack([np.empty((0, self.inputs.dim)), *parts])

    def values(self, rows: Rows = _ALL) -> np.ndarray:
        return self.values_at(self.addresses[rows])

    def values_at(self, addresses: np.ndarray, cells: Rows = _ALL) -> np.ndarray:
        """Return some cells of the runs at ``(runs, 2)`` addresses, with NaN for a point that has not been tried."""
        size = self._store.samples.chunk
        parts = [np.empty((0, self.outputs.width))[:, cells]]
        for stream, numbers in _stretches(addresses, size):
            parts.append(self._chunk(stream, int(numbers[0]))[numbers % size][:, cells])
        return np.vstack(parts)

    def held(self) -> Record:
        """Return a record that no longer needs the store's files.

        For runs on nets, only the values are read. Their points are still computed on demand.
        """
        nets = self._store.nets  # The store caches its generating matrices here, before its files are deleted.
        on_nets = nets.size > 0 and not self._design.listed
        if on_nets and not self.raw:
            self._loaded_chunks = {(stream, start): values for stream, start, values in self._all_chunks()}
            return self
        points = self.points().__getitem__
        return HeldRecord(
            self.inputs, self.outputs, self.addresses, points, self.values(), self.raw, self.tag, self.seeds
        )


def start_seeding(store: RunStore, inputs: Inputs) -> None:
    """Note in the store that runs get a seed from now on, and from which number on in each stream.

    Only the driver, the process that holds the store's lease, may call this.
    """
    if store.seeds.starts is not None:
        return
    starts = {stream: number + 1 for stream, number in StoreRecord(store, inputs, store.extent).addresses.tolist()}
    store.update(seeded_from=sorted(starts.items()), format=FORMAT)
