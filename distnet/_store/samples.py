"""The model's values, as a row of cells for each run. NaN marks a point not yet evaluated, and infinity a failed one.

A *cell* is one of the numbers that a run returns, and a *stream* is one net or list of points (`design`).

Each task evaluates a *block* of consecutive points, and no two tasks may write the same stored object. A block that
is a whole chunk goes straight to its stream's *main* array. A smaller one goes to the *journal*, which has an array
for each power of two, with chunks of that many points. Points 20 to 23, for example, are chunk 5 of ``journal/4``.

To *settle* is to merge the journal into the main arrays. One merged chunk stays in the journal as a second copy,
since values that came in small blocks were costly.

The wider a row is, the fewer points a chunk has. A very wide row is also cut into *strips* of cells.
"""

import contextlib
import hashlib
import math
import re
import time
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from .._errors import DamagedError, StoreAccessError
from .._problem.outputs import Outputs
from .arrays import Array, ArrayLayout
from .chunk_files import CHECKSUM_BYTES
from .design import CHOSEN, EXISTING, HELD_OUT, LISTS, REPEATED, Design
from .location import Location

# The stored value of a run that failed.
FAILED = np.inf
# The most numbers in a chunk of several points, which makes 4 MiB.
_CHUNK_CELLS = 1 << 19
# The most numbers in a strip of one point's row, which makes 1 MiB.
_STRIP_CELLS = 1 << 17
# Journal chunks of more points than this are compressed, since much of one may be padding.
_UNCOMPRESSED_POINTS = 64
# Seconds before each new try of a write. The values in hand are paid for, so a brief fault is waited out.
_RETRY_PAUSES = (0.2, 1.0)
# The key of a journal chunk's first strip. Its groups are the chunk's size, its row, and its index in the row.
_JOURNAL_KEY = re.compile(r"journal/(\d+)/c\.(\d+)\.(\d+)\.0")


class Piece(NamedTuple):
    """One chunk of a journal array or a main array: `size` points of a stream, from `start` on."""

    stream: int
    start: int
    size: int


def merge_values(into: np.ndarray, other: np.ndarray) -> bool:
    """Copy what `other` knows better into an array of the same shape, and say whether anything changed.

    A failure replaces a point not yet evaluated, and a good value replaces both. Good values stay.
    """
    better = (np.isnan(into) & ~np.isnan(other)) | (np.isinf(into) & np.isfinite(other))
    np.copyto(into, other, where=better)
    return bool(better.any())


def chunks_for(width: int, most_points: int) -> list[int]:
    """Return the points and the cells of a chunk, for rows of `width` cells.

    A row that fills a chunk is cut into strips, so that a task can read one strip of every run.
    """
    fitting_rows = max(1, _CHUNK_CELLS // width)
    power_of_two = 1 << (fitting_rows.bit_length() - 1)
    points = min(most_points, power_of_two)
    strips = 1 if points > 1 else math.ceil(width / _STRIP_CELLS)
    return [points, math.ceil(width / strips)]


class Samples:
    """The values of a store's runs.

    `extent` is all that the store has room for. `chunks` is the result of `chunks_for`. Without it, a chunk has the
    extent's number of points, and whole rows.
    """

    def __init__(self, location: Location, extent: Design, outputs: Outputs | None, chunks: list[int] | None) -> None:
        self.location = location
        self.extent = extent
        self.width = outputs.width if outputs else 0  # cells in a row
        self.chunk, self.strip = chunks or (extent.chunk, self.width)  # points and cells in a chunk
        self._padded = chunks is not None and self.chunk > 1  # wide chunks, whose unused rows should take no room
        self._arrays: dict[str, Array] = {}
        self._described: set[int] = set()  # the sizes of the journal arrays whose metadata is written

    @property
    def _strip_count(self) -> int:
        return math.ceil(self.width / self.strip)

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
        """Describe the journal array whose chunks have `size` points. It has a row for each stream."""
        longest = max(1, *(count for _, count in self.extent.streams()))
        whole_chunks = (longest + size - 1) // size
        axes = {"stream": len(self._journal_streams), f"point_by_{size}": whole_chunks * size}
        return self._layout(axes, size, compressed=size > _UNCOMPRESSED_POINTS).metadata()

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
        """Write the metadata of one journal array, for other Zarr readers. The driver does so before it is used."""
        if size not in self._described:
            self.location.put_metadata(f"journal/{size}", self._journal_metadata(size))
            self._described.add(size)

    def piece_for(self, stream: int, start: int, stop: int) -> Piece:
        """Return the smallest aligned piece that holds the points from `start` up to `stop`.

        Its size is set by the highest bit in which the first and the last number differ. The range then crosses the
        piece's middle, so two disjoint ranges never get the same piece.
        """
        size = 1 << (start ^ (stop - 1)).bit_length()
        return Piece(stream, start - start % size, size)

    def _place(self, piece: Piece, *, main: bool) -> tuple[Array, int]:
        """Return the main array or the journal array that holds a piece, and its stream's row there."""
        if main:
            name = LISTS.get(piece.stream, "held_out" if piece.stream == HELD_OUT else "values")
            return self._array(name), max(0, piece.stream)  # only the nets share an array
        path = f"journal/{piece.size}"
        if path not in self._arrays:
            self._arrays[path] = Array(self.location, path, self._journal_metadata(piece.size))
        return self._arrays[path], self._journal_streams.index(piece.stream)

    def read(self, piece: Piece, *, main: bool) -> np.ndarray:
        """Return a piece's ``(size, cells)`` values, or fewer at an array's end. Damaged ones read as not evaluated."""
        array, row = self._place(piece, main=main)
        try:
            return array.read((row, slice(piece.start, piece.start + piece.size)))
        except DamagedError:
            return np.full((min(piece.size, array.zarr.shape[1] - piece.start), self.width), np.nan)

    def write(self, piece: Piece, values: np.ndarray, *, main: bool) -> None:
        """Store a piece's ``(points, cells)`` values, such that they outlast a power cut."""
        array, row = self._place(piece, main=main)
        for pause in (*_RETRY_PAUSES, None):
            try:
                array.write((row, slice(piece.start, piece.start + len(values))), values)
                for strip in range(self._strip_count):
                    self.location.flush(array.key(row, piece.start // piece.size, strip))
                return
            except StoreAccessError:
                if pause is None:
                    raise
                time.sleep(pause)

    def journal(self, *, to_settle: bool = True) -> dict[int, list[Piece]]:
        """List the journal's pieces by stream. Only the driver may prepare for merging them, with `to_settle`."""
        pieces = defaultdict(list)
        streams = self._journal_streams
        for key in self.location.keys("journal"):
            if match := _JOURNAL_KEY.fullmatch(key):
                size, row, chunk = map(int, match.groups())
                pieces[streams[row]].append(Piece(streams[row], chunk * size, size))
        if pieces and to_settle:
            self.prepare_journal(self.chunk)
        return pieces

    def chunks(self, stream: int, count: int) -> list[Piece]:
        """Return the main array's chunks that hold a stream's first `count` points."""
        return [Piece(stream, start, self.chunk) for start in range(0, count, self.chunk)]

    def gather(self, chunk: Piece, pieces: list[Piece], *, settle: bool) -> np.ndarray:
        """Return a chunk's ``(points, cells)`` values, merged with those of the journal's `pieces` that lie in it.

        With `settle`, both copies of the chunk are brought up to date, and the smaller pieces are deleted.
        """
        values = self.read(chunk, main=True)
        inside = [piece for piece in pieces if chunk.start <= piece.start < chunk.start + len(values)]
        changed = False
        for piece in sorted(inside):
            offset = piece.start - chunk.start
            rows = values[offset : offset + piece.size]
            changed |= merge_values(rows, self.read(piece, main=False)[: len(rows)])
        if not settle:
            return values

        if changed:
            self.write(chunk, values, main=True)
        smaller = [piece for piece in inside if piece != chunk]
        if smaller:
            self.write(chunk, values, main=False)
        for piece in smaller:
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
        """Replace both copies of a settled chunk."""
        self.prepare_journal(chunk.size)
        for main in (False, True):
            self.write(chunk, values, main=main)

    def values(self, stream: int, stop: int, output: int | slice, start: int = 0) -> np.ndarray:
        """Return one cell or a slice of cells, for a range of a settled stream in which every point has been tried."""
        array, row = self._place(Piece(stream, start, stop - start), main=True)
        return array.read_complete((row, slice(start, stop), output))

    def digest(self, stream: int, count: int) -> bytes:
        """Return a SHA-256 of a settled stream's first `count` values.

        A whole chunk need not be read, since it ends in its own checksum.
        """
        array, row = self._place(Piece(stream, 0, count), main=True)
        whole_chunks = count // self.chunk
        keys = [array.key(row, chunk, strip) for chunk in range(whole_chunks) for strip in range(self._strip_count)]
        checksums = self.location.tails(keys, CHECKSUM_BYTES)
        rest = self.values(stream, count, slice(None), whole_chunks * self.chunk)
        return hashlib.sha256(b"".join([*checksums, rest.astype("<f8").tobytes()])).digest()

    def net_values(self, nets: range) -> np.ndarray:
        """Return the ``(nets, points, cells)`` values of settled nets that all have one size."""
        return self._array("values").read_complete(slice(nets.start, nets.stop))
