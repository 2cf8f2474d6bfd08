"""The model's values. NaN marks a point not yet evaluated, and infinity one that failed.

A block that is a whole chunk goes straight to its stream's main array. A smaller one goes to the
journal array whose chunks just fit it, so that each object has one writer whatever the blocks' sizes.
Settling merges the journal into the main arrays, and keeps one merged chunk of it as a second copy:
values that came in small blocks were costly. The wider a run's row of cells, the fewer points a chunk has.
"""

import contextlib
import hashlib
import re
import time
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from .._errors import DamagedError, StoreAccessError
from .._problem.outputs import Outputs
from .arrays import Array, ArrayLayout
from .design import CHOSEN, EXISTING, HELD_OUT, LISTS, REPEATED, Design
from .location import Location

FAILED = np.inf
_CHUNK_CELLS, _STRIP_CELLS = 1 << 19, 1 << 17


class Piece(NamedTuple):
    """One chunk of a journal array: ``size`` points of a stream, from ``start`` on."""

    stream: int
    start: int
    size: int


def merge_values(into: np.ndarray, other: np.ndarray) -> bool:
    """Good values stay, and replace failures. Says whether anything changed."""
    better = np.isnan(into) & ~np.isnan(other) | np.isinf(into) & np.isfinite(other)
    np.copyto(into, other, where=better)
    return bool(better.any())


def chunks_for(width: int, most_points: int) -> list[int]:
    """Points and cells. A row that fills a chunk is cut into strips, so that a task can read one strip of every run."""
    points = min(most_points, 1 << max(1, _CHUNK_CELLS // width).bit_length() - 1)
    strips = 1 if points > 1 else -(-width // _STRIP_CELLS)
    return [points, -(-width // strips)]


class Samples:
    def __init__(self, location: Location, extent: Design, outputs: Outputs | None, chunks: list[int] | None) -> None:
        """``extent`` is all that the store has room for. Its chunk serves without ``chunks``."""
        self.location, self.extent, self.width = location, extent, outputs.width if outputs else 0
        self.chunk, self.strip = chunks or (extent.chunk, self.width)
        self._padded = chunks is not None and self.chunk > 1
        self._arrays: dict[str, Array] = {}
        self._described: set[int] = set()

    def _array(self, path: str) -> Array:
        if path not in self._arrays:
            self._arrays[path] = Array(self.location, path)
        return self._arrays[path]

    def _layout(self, axes: dict[str, int], chunk: int, *, compressed: bool = False) -> ArrayLayout:
        axes = {**axes, "output": self.width}
        return ArrayLayout(axes, (1, chunk, self.strip), compressed=compressed or self._padded)

    def _ensure(self, path: str, axes: dict[str, int]) -> None:
        self._arrays[path] = Array.ensure(self.location, path, self._layout(axes, self.chunk))

    def _journal_metadata(self, size: int) -> dict[str, Any]:
        longest = max(1, *(count for _, count in self.extent.streams()))
        axes = {"stream": len(self._journal_streams), f"point_by_{size}": -(-longest // size) * size}
        return self._layout(axes, size, compressed=size > 64).metadata()

    @property
    def _journal_streams(self) -> list[int]:
        """The stream of each of the journal's rows. Stores depend on this order."""
        return [HELD_OUT, *range(self.extent.replicates), EXISTING, CHOSEN, REPEATED]

    def prepare(self) -> None:
        """Create, grow or mend the main arrays. For the driver only."""
        extent = self.extent
        self._ensure("values", {"replicate": extent.replicates, "point": max(extent.net_sizes)})
        self._ensure("held_out", {"held_out_net": 1, "held_out_point": extent.held_out})
        for stream, room in extent.streams():
            if stream in LISTS:
                self.prepare_list(stream, room)
        self.location.put_attributes("journal", {})
        for size in filter(str.isdigit, self.location.names("journal")):
            self.prepare_journal(int(size))

    def prepare_list(self, stream: int, room: int) -> None:
        """Create, grow or mend the array of one list's values. For the driver only."""
        name = LISTS[stream]
        self._ensure(name, {"list": 1, f"{name}_run": room})

    def prepare_journal(self, size: int) -> None:
        """For the driver only, before a piece of this size is written. Only other readers need the metadata."""
        if size not in self._described:
            self.location.put_metadata(f"journal/{size}", self._journal_metadata(size))
            self._described.add(size)

    def piece_for(self, stream: int, start: int, stop: int) -> Piece:
        """The smallest aligned piece that holds these points. Disjoint ranges never share one."""
        size = 1 << (start ^ (stop - 1)).bit_length()
        return Piece(stream, start - start % size, size)

    def _place(self, piece: Piece, *, main: bool) -> tuple[Array, int]:
        if main:
            name = LISTS.get(piece.stream, "held_out" if piece.stream == HELD_OUT else "values")
            return self._array(name), max(0, piece.stream)
        if (path := f"journal/{piece.size}") not in self._arrays:
            self._arrays[path] = Array(self.location, path, self._journal_metadata(piece.size))
        return self._arrays[path], self._journal_streams.index(piece.stream)

    def read(self, piece: Piece, *, main: bool) -> np.ndarray:
        """``(size, outputs)``, or less at an array's end. A damaged chunk reads as not evaluated."""
        array, row = self._place(piece, main=main)
        try:
            return array.read((row, slice(piece.start, piece.start + piece.size)))
        except DamagedError:
            return np.full((min(piece.size, array.zarr.shape[1] - piece.start), self.width), np.nan)

    def write(self, piece: Piece, values: np.ndarray, *, main: bool) -> None:
        array, row = self._place(piece, main=main)
        for pause in (0.2, 1.0, None):  # the values in hand are paid for, so outwait a brief fault
            try:
                array.write((row, slice(piece.start, piece.start + len(values))), values)
                for strip in range(-(-self.width // self.strip)):
                    self.location.flush(array.key(row, piece.start // piece.size, strip))
                return
            except StoreAccessError:
                if pause is None:
                    raise
                time.sleep(pause)

    def journal(self, *, to_settle: bool = True) -> dict[int, list[Piece]]:
        """The journal's pieces by stream. Only the driver may mean ``to_settle`` them."""
        pieces = defaultdict(list)
        streams = self._journal_streams
        for key in self.location.keys("journal"):
            if found := re.fullmatch(r"journal/(\d+)/c\.(\d+)\.(\d+)\.0", key):
                size, row, chunk = map(int, found.groups())
                pieces[streams[row]].append(Piece(streams[row], chunk * size, size))
        if pieces and to_settle:
            self.prepare_journal(self.chunk)
        return pieces

    def chunks(self, stream: int, count: int) -> list[Piece]:
        return [Piece(stream, start, self.chunk) for start in range(0, count, self.chunk)]

    def gather(self, chunk: Piece, pieces: list[Piece], *, settle: bool) -> np.ndarray:
        """All that is stored of a chunk. To ``settle`` is to bring both its copies up to date."""
        values = self.read(chunk, main=True)
        own = [piece for piece in pieces if chunk.start <= piece.start < chunk.start + len(values)]
        changed = False
        for piece in sorted(own):
            part = values[piece.start - chunk.start :][: piece.size]
            changed |= merge_values(part, self.read(piece, main=False)[: len(part)])
        if settle and changed:
            self.write(chunk, values, main=True)
        if settle and (small := [piece for piece in own if piece != chunk]):
            self.write(chunk, values, main=False)
            for piece in small:
                array, row = self._place(piece, main=False)
                with contextlib.suppress(StoreAccessError):
                    self.location.delete(array.key(row, piece.start // piece.size, 0))
        return values

    def insert(self, chunk: Piece, numbers: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Add outside results to both copies of a chunk. Returns which points have gained a value."""
        self.prepare_journal(chunk.size)
        values = self.gather(chunk, [chunk], settle=False)
        known = values[numbers - chunk.start]
        gained = (np.isfinite(new) & ~np.isfinite(known)).any(axis=1)
        if merge_values(known, new):
            values[numbers - chunk.start] = known
            self.overwrite(chunk, values)
        return gained

    def overwrite(self, chunk: Piece, values: np.ndarray) -> None:
        """Both copies of a settled chunk."""
        self.prepare_journal(chunk.size)
        for main in (False, True):
            self.write(chunk, values, main=main)

    def values(self, stream: int, stop: int, output: int | slice, start: int = 0) -> np.ndarray:
        """One cell, or some, on a settled stream, every point of which has been tried."""
        array, row = self._place(Piece(stream, start, stop - start), main=True)
        return array.read_complete((row, slice(start, stop), output))

    def digest(self, stream: int, count: int) -> bytes:
        """Of a settled stream's first values. A whole chunk need not be read, since it ends in its own checksum."""
        array, row = self._place(Piece(stream, 0, count), main=True)
        whole, strips = count // self.chunk, -(-self.width // self.strip)
        tails = self.location.tails([array.key(row, n, strip) for n in range(whole) for strip in range(strips)], 4)
        rest = self.values(stream, count, slice(None), whole * self.chunk)
        return hashlib.sha256(b"".join([*tails, rest.astype("<f8").tobytes()])).digest()

    def net_values(self, nets: range) -> np.ndarray:
        """``(nets, points, outputs)`` of settled nets of one size."""
        return self._array("values").read_complete(slice(nets.start, nets.stop))
