"""The record of a study: every run that was tried, whether it lies in a store or in memory."""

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

SAVED_NUMBERS, KEPT_VALUES = 1 << 18, 1 << 23  # that go along with a surrogate; and that outlive a temporary store
_BLOCK_NUMBERS = 1 << 20
_ALL = slice(None)
Rows = slice | np.ndarray


def filled_cells(values: np.ndarray, outputs: Outputs) -> np.ndarray:
    """By run; 0 for one that has surely failed. One that has fewer than another has failed too."""
    return np.where(lacking(values, outputs)[0], 0, np.isfinite(values).sum(axis=1))


class Record(ABC):
    """Rows are in the order existing, net, held out, repeated, chosen.

    A value that is not finite has failed, or is masked.
    """

    inputs: Inputs
    outputs: Outputs  # of the rows, in which a curve on its own axis has a summary
    addresses: np.ndarray  # (runs, 2): the stream, and the number in it
    raw: Mapping[int, Result]  # by row, those curves
    tag: str  # of the runs' ids
    seeds: np.ndarray | None  # by run, if the model takes one

    @abstractmethod
    def points(self, rows: Rows = _ALL) -> np.ndarray: ...

    @abstractmethod
    def values(self, rows: Rows = _ALL) -> np.ndarray: ...

    def __len__(self) -> int:
        return len(self.addresses)

    def results(self) -> list[Result | None]:
        """Return each run's curves on their own axes, or None if it has none."""
        return [self.raw.get(row) for row in range(len(self))]

    def blocks(self) -> Iterator[slice]:
        step = _BLOCK_NUMBERS // (self.inputs.dim + self.outputs.width) + 1
        return (slice(start, start + step) for start in range(0, len(self), step))

    @functools.cached_property
    def failed(self) -> np.ndarray:
        blocks = (filled_cells(self.values(rows), self.outputs) for rows in self.blocks())
        filled = np.concatenate([np.empty(0, int), *blocks])
        return filled < filled.max(initial=1)

    def stored(self) -> Stored:
        record = {"outputs": self.outputs.names, "shapes": self.outputs.record(), "tag": self.tag}
        arrays = {"run_points": self.points(), "run_values": self.values(), "run_addresses": self.addresses}
        if self.seeds is not None:
            arrays["run_seeds"] = self.seeds
        if not self.raw:
            return Stored(record, arrays)
        raw = packed({(0, row): result for row, result in self.raw.items()})
        return Stored(record | raw.record, {**arrays, **raw.arrays})


def existing_addresses(count: int) -> np.ndarray:
    return np.column_stack([np.full(count, EXISTING), np.arange(count)])


@dataclass(eq=False)
class HeldRecord(Record):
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
        """Runs that were made elsewhere."""
        return cls(inputs, outputs, existing_addresses(len(points)), points.__getitem__, values, raw)

    @classmethod
    def restore(cls, inputs: Inputs, stored: Stored) -> "HeldRecord":
        record, arrays = stored
        raw = {row: each for (_, row), each in unpacked(stored) if each} if "raw_runs" in arrays else {}
        outputs, points = Outputs.restore(record["outputs"], record["shapes"]), arrays["run_points"]
        addresses = arrays.get("run_addresses", existing_addresses(len(points)))
        tag = record.get("tag", "")
        seeds = arrays.get("run_seeds")
        return cls(inputs, outputs, addresses, points.__getitem__, arrays["run_values"], raw, tag, seeds)

    def points(self, rows: Rows = _ALL) -> np.ndarray:
        return self._points(rows)

    def values(self, rows: Rows = _ALL) -> np.ndarray:
        return self._values[rows]


def _stretches(addresses: np.ndarray, chunk: int) -> Iterator[tuple[int, np.ndarray]]:
    """The stream and the numbers of the runs in each chunk."""
    edges = np.flatnonzero(np.diff(addresses // [1, chunk], axis=0).any(axis=1)) + 1
    return ((int(own[0, 0]), own[:, 1]) for own in np.split(addresses, edges) if len(own))


class StoreRecord(Record):
    """It reads when asked, and writes nothing, so that it may look at a running study."""

    def __init__(self, store: RunStore, inputs: Inputs, design: Design, outputs: Outputs | None = None) -> None:
        self._store, self.inputs, self._design = store, inputs, store.with_lists(design)
        self.outputs = outputs or (store.outputs.with_coords(store.coords) if store.outputs else Outputs(["y"]))
        self.tag, self._held = store.tag, dict[tuple[int, int], np.ndarray]()

    @functools.cached_property
    def _journal(self) -> dict[int, list[Piece]]:
        return self._store.samples.journal(to_settle=False)

    def _chunk(self, stream: int, number: int) -> np.ndarray:
        samples = self._store.samples
        piece = Piece(stream, number - number % samples.chunk, samples.chunk)
        if piece[:2] in self._held:
            return self._held[piece[:2]]
        return samples.gather(piece, self._journal.get(stream, []), settle=False)

    def _all_chunks(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """The stream, the first number and the values of each."""
        sizes = dict(self._design.streams()) if self._store.outputs else {}
        for stream in (EXISTING, *range(self._design.replicates), HELD_OUT, REPEATED, CHOSEN):
            for start in range(0, size := sizes.get(stream, 0), self._store.samples.chunk):
                values = self._chunk(stream, start)
                yield stream, start, values if len(values) <= size - start else values[: size - start].copy()

    @functools.cached_property
    def addresses(self) -> np.ndarray:  # type: ignore[override]
        found = [np.empty((0, 2), np.int64)]
        for stream, start, values in self._all_chunks():
            numbers = start + np.flatnonzero(~np.isnan(values).any(axis=1))
            found.append(np.column_stack([np.full(len(numbers), stream), numbers]))
        return np.vstack(found)

    @functools.cached_property
    def seeds(self) -> np.ndarray | None:  # type: ignore[override]
        return self._store.seeds.used(self.addresses)

    @functools.cached_property
    def raw(self) -> Mapping[int, Result]:  # type: ignore[override]
        if not self.outputs.curves:
            return {}
        results = read_raw(self._store.location)
        return {
            row: own for row, (stream, n) in enumerate(self.addresses.tolist()) if (own := results.get((stream, n)))
        }

    def points(self, rows: Rows = _ALL) -> np.ndarray:
        return self.points_at(self.addresses[rows])

    def points_at(self, addresses: np.ndarray) -> np.ndarray:
        """Return the points at ``(runs, 2)`` addresses."""
        parts = (self._store.points(self.inputs, *stretch) for stretch in _stretches(addresses, 1 << 16))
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
        """Without need of the store's files. Of runs on nets, all but the values is still made when it is asked for."""
        on_nets = self._store.nets.size and not self._design.listed  # which reads the nets, while they are there
        if on_nets and not self.raw:
            self._held = {(stream, start): values for stream, start, values in self._all_chunks()}
            return self
        points = self.points().__getitem__
        return HeldRecord(
            self.inputs, self.outputs, self.addresses, points, self.values(), self.raw, self.tag, self.seeds
        )


def start_seeding(store: RunStore, inputs: Inputs) -> None:
    """Record that runs get their seeds from now on, and which ones were made before. For the driver only."""
    if store.seeds.starts is not None:
        return
    starts = {stream: number + 1 for stream, number in StoreRecord(store, inputs, store.extent).addresses.tolist()}
    store.update(seeded_from=sorted(starts.items()), format=FORMAT)
