"""Intermediate results that pass between tasks through the store, and outlive a crash.

A *record* is a few arrays. Its address is a *kind*, a number that the caller gives to one group of records, and its
number in that group. A `Slot` is one such address, and `Slots` are a range of them.
"""

import contextlib
import json
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numcodecs import zstd

from .._errors import DamagedError, StoreAccessError
from .arrays import Array, ArrayLayout
from .chunk_files import checked, checksum_of, chunk_name
from .location import Location

# Each array of a record starts at a multiple of so many bytes, so that it can be used without a copy.
_ALIGNMENT = 64
# The bytes that hold the length of a record's header.
_LENGTH_BYTES = 8
# Fewer integers than this fill about one block of a disk anyway, and are stored as they are.
_FEWEST_NARROWED = 512
# The files that one task deletes.
_FILES_PER_TASK = 64
# Up to so many tasks' worth of files, the driver deletes them itself.
_FEW_TASKS = 8
# A record is a few arrays of any types and shapes that are stored together.
Record = Sequence[np.ndarray]


def _narrowed(array: np.ndarray) -> list[np.ndarray]:
    """Split integers into their low bytes, the flat positions of the few that need more, and those integers.

    The width is the one that takes the least room. This is a *patched* encoding, as column stores have it. Other
    arrays, and those that would gain nothing, come back alone.
    """
    if array.dtype.kind != "i" or not array.dtype.isnative or array.size < _FEWEST_NARROWED:
        return [array]
    unsigned = array.view(f"u{array.itemsize}")  # so that negative numbers count as large
    outlier_bytes = np.dtype(np.intp).itemsize + array.itemsize
    best = [array]
    least_bytes = array.nbytes
    for width in (1, 2, 4):
        if width * array.size >= least_bytes:
            break
        is_outlier = unsigned >= 1 << 8 * width
        total_bytes = width * array.size + outlier_bytes * int(np.count_nonzero(is_outlier))
        if total_bytes < least_bytes:
            positions = np.flatnonzero(is_outlier)
            best = [array.astype(f"u{width}"), positions, array.take(positions)]
            least_bytes = total_bytes
    return best


def _widened(low_bytes: np.ndarray, positions: np.ndarray, outliers: np.ndarray) -> np.ndarray:
    """Rebuild the array that `_narrowed` has split."""
    array = low_bytes.astype(outliers.dtype)
    array.put(positions, outliers)
    return array


def _encoded(record: Record) -> list[np.ndarray]:
    """Return a record's bytes: the length of a JSON header, that header, and the arrays.

    The header has the type and the shape of each stored array. The first of the three arrays that stand for a
    narrowed one also has a mark.
    """
    entries: list[tuple[object, ...]] = []
    arrays = []
    for array in record:
        first, *patches = _narrowed(array)
        entries.append((first.dtype.str, first.shape, "narrowed") if patches else (first.dtype.str, first.shape))
        entries += [(patch.dtype.str, patch.shape) for patch in patches]
        arrays += [first, *patches]
    header = json.dumps(entries).encode()
    parts = [np.frombuffer(len(header).to_bytes(_LENGTH_BYTES, "little") + header, np.uint8)]
    parts += [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]
    padded = []
    for part in parts:
        padded += [part, np.zeros(-len(part) % _ALIGNMENT, np.uint8)]
    return padded


def _stored_arrays(data: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield each array of an encoded record as a view of its bytes, and whether it is marked as narrowed."""
    end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES].tobytes(), "little")
    for dtype, shape, *marks in json.loads(data[_LENGTH_BYTES:end].tobytes()):
        start = end + (-end % _ALIGNMENT)
        end = start + np.dtype(dtype).itemsize * math.prod(shape)
        yield data[start:end].view(dtype).reshape(shape), bool(marks)


def _decoded(data: np.ndarray) -> list[np.ndarray]:
    """Return the arrays that were given to `_encoded`."""
    stored = _stored_arrays(data)
    record = []
    for array, is_narrowed in stored:
        if is_narrowed:
            positions, _ = next(stored)
            outliers, _ = next(stored)
            array = _widened(array, positions, outliers)
        record.append(array)
    return record


class Scratch:
    """A named set of records, each in one checksummed object. The caller addresses them by a kind and a number."""

    def __init__(self, location: Location, name: str) -> None:
        self.name = name
        self._location = location
        self._path = f"scratch/{name}"

    def prepare(self) -> "Scratch":
        """Make room for the records, and return this object. For the driver only.

        They lie in the folder of an empty array, where Zarr's readers do not look.
        """
        self._location.put_attributes("scratch", {})
        Array.create(self._location, self._path, ArrayLayout({"record": 0}, (1,), "uint8", 0))
        return self

    def _key(self, kind: int, number: int) -> str:
        return f"{self._path}/{chunk_name(kind, number)}"

    def put(self, kind: int, number: int, record: Record) -> None:
        """Store a record, in place of any that has this address."""
        parts = _encoded(record)
        if not self._location.folder:  # a disk is quicker than compression, and a network is not
            parts = [np.frombuffer(zstd.compress(np.concatenate(parts), 1), np.uint8)]
        self._location.put(self._key(kind, number), [*parts, checksum_of(parts)])

    def get(self, kind: int, number: int) -> list[np.ndarray]:
        """Return a record, or raise `DamagedError` if it is missing or fails its checksum."""
        key = self._key(kind, number)
        data = self._location.get(key)
        if data is not None:
            with contextlib.suppress(ValueError):
                body = checked(data)
                if not self._location.folder:
                    body = np.frombuffer(zstd.decompress(body), np.uint8).copy()
                return _decoded(body)
        raise DamagedError(
            f"{self._location}/{key} is missing or damaged. Run the same job on this store to rebuild it."
        )

    def discard(self, kind: int, numbers: range) -> None:
        """Delete records early to free a disk. A bucket's records go at the end, many in one request."""
        if self._location.folder:
            _delete(self._location, [self._key(kind, number) for number in numbers])

    def ensure(self, kind: int, number: int, compute: Callable[[], Record]) -> Record:
        """Return the stored record if it is whole, and otherwise compute and store it."""
        with contextlib.suppress(DamagedError):
            return self.get(kind, number)
        record = compute()
        self.put(kind, number, record)
        return record


def _delete(location: Location, keys: Sequence[str]) -> None:
    for key in keys:
        with contextlib.suppress(StoreAccessError):
            location.delete(key)


def clear_scratch(location: Location, run: Callable[[list[Any]], Any]) -> None:
    """Delete all scratch space. A disk takes seconds to free that of a large study, so `run` gets tasks for it."""
    keys = location.keys("scratch") if location.folder else []
    task_count = len(keys) // _FILES_PER_TASK
    if task_count > _FEW_TASKS:
        run([partial(_delete, location, keys[task::task_count]) for task in range(task_count)])
    location.delete_tree("scratch")


class Slot(NamedTuple):
    """The address of a record."""

    scratch: Scratch
    kind: int
    number: int

    def get(self) -> Record:
        return self.scratch.get(self.kind, self.number)

    def put(self, record: Record) -> None:
        self.scratch.put(self.kind, self.number, record)

    def ensure(self, compute: Callable[[], Record]) -> Record:
        return self.scratch.ensure(self.kind, self.number, compute)


class Slots(NamedTuple):
    """The addresses of a range of records of one kind. This is smaller to pickle than a list of `Slot`."""

    scratch: Scratch
    kind: int
    numbers: range

    @property
    def addresses(self) -> list[Slot]:
        """The single addresses, in order."""
        return [Slot(self.scratch, self.kind, number) for number in self.numbers]

    def part(self, start: int, stop: int | None = None, step: int = 1) -> "Slots":
        """Return the addresses ``[start:stop:step]``. With ``n`` in a row, ``part(c, step=n)`` is column ``c``."""
        return self._replace(numbers=self.numbers[start:stop:step])

    def rows(self, count: int) -> list["Slots"]:
        """Split these addresses into `count` consecutive parts of equal length."""
        length = len(self.numbers) // count
        return [self.part(row * length, (row + 1) * length) for row in range(count)]

    def discard(self) -> None:
        self.scratch.discard(self.kind, self.numbers)
