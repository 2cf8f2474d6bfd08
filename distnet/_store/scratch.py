"""Intermediate results that pass between tasks through the store, and outlive a crash."""

import contextlib
import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numcodecs import zstd

from .._errors import DamagedError, StoreAccessError
from .arrays import Array, ArrayLayout
from .chunk_files import checked, checksum_of, chunk_name
from .location import Location

_ALIGNMENT, _DELETED_EACH = 64, 64
Record = Sequence[np.ndarray]


def _encoded(record: Record) -> list[np.ndarray]:
    """The length of a JSON header, that header with each array's type and shape, and the arrays."""
    header = json.dumps([(part.dtype.str, part.shape) for part in record]).encode()
    parts = [np.frombuffer(len(header).to_bytes(8, "little") + header, np.uint8)]
    parts += [np.ascontiguousarray(part).reshape(-1).view(np.uint8) for part in record]
    return [each for part in parts for each in (part, np.zeros(-len(part) % _ALIGNMENT, np.uint8))]


def _decoded(data: np.ndarray) -> list[np.ndarray]:
    end, record = 8 + int.from_bytes(data[:8].tobytes(), "little"), []
    for kind, shape in json.loads(data[8:end].tobytes()):
        start = end + -end % _ALIGNMENT
        end = start + np.dtype(kind).itemsize * math.prod(shape)
        record.append(data[start:end].view(kind).reshape(shape))
    return record


class Scratch:
    """Numbered records, each a list of arrays in one checksummed object."""

    def __init__(self, location: Location, name: str) -> None:
        self.name, self._location, self._path = name, location, f"scratch/{name}"

    def prepare(self) -> "Scratch":
        """For the driver only. The records lie in the folder of an empty array, where Zarr's readers do not look."""
        self._location.put_attributes("scratch", {})
        Array.create(self._location, self._path, ArrayLayout({"record": 0}, (1,), "uint8", 0))
        return self

    def _key(self, kind: int, number: int) -> str:
        return f"{self._path}/{chunk_name(kind, number)}"

    def put(self, kind: int, number: int, record: Record) -> None:
        parts = _encoded(record)
        if not self._location.folder:  # a disk is quicker than compression, and a network is not
            parts = [np.frombuffer(zstd.compress(np.concatenate(parts), 1), np.uint8)]
        self._location.put(self._key(kind, number), [*parts, checksum_of(parts)])

    def get(self, kind: int, number: int) -> list[np.ndarray]:
        location, key = self._location, self._key(kind, number)
        if (found := location.get(key)) is not None:
            with contextlib.suppress(ValueError):
                body = checked(found)
                return _decoded(body if location.folder else np.frombuffer(zstd.decompress(body), np.uint8).copy())
        raise DamagedError(f"{location}/{key} is missing or damaged. Run the same job on this store to rebuild it.")

    def discard(self, kind: int, numbers: range) -> None:
        """Free a disk early. A bucket's records go at the end, many in one request."""
        _delete(self._location, [self._key(kind, number) for number in numbers if self._location.folder])

    def ensure(self, kind: int, number: int, compute: Callable[[], Record]) -> Record:
        """The stored record if it is whole; otherwise a new one, stored."""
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
    """A disk takes seconds to free the records of a large run, so ``run`` gets tasks for that."""
    keys = location.keys("scratch") if location.folder else []
    if (count := len(keys) // _DELETED_EACH) > 8:
        run([partial(_delete, location, keys[n::count]) for n in range(count)])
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
    """A row of addresses, which travels lighter than their list."""

    scratch: Scratch
    kind: int
    numbers: range

    @property
    def each(self) -> list[Slot]:
        return [Slot(self.scratch, self.kind, number) for number in self.numbers]

    def part(self, start: int, stop: int | None = None, step: int = 1) -> "Slots":
        return self._replace(numbers=self.numbers[start:stop:step])

    def rows(self, count: int) -> list["Slots"]:
        """So many equal parts."""
        each = len(self.numbers) // count
        return [self.part(n * each, (n + 1) * each) for n in range(count)]

    def discard(self) -> None:
        self.scratch.discard(self.kind, self.numbers)
