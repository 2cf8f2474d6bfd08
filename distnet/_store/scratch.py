"""Intermediate results that pass between tasks through the store, and outlive a crash."""

import contextlib
import io
import zlib
from collections.abc import Callable, Sequence

import numpy as np

from .._errors import DamagedError
from .arrays import Array, Layout
from .location import Location

_CHUNK = 1 << 18
_HEADER = 16
Record = Sequence[np.ndarray]


class Scratch:
    """Numbered records, each a list of arrays. They are the rows of one array of bytes."""

    def __init__(self, location: Location, name: str) -> None:
        self.name, self._location, self._path = name, location, f"scratch/{name}"
        self._array: Array | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_array": None}

    def prepare(self) -> "Scratch":
        """For the driver only."""
        axes = {"record_kind": 1 << 20, "record": 1 << 20, "byte": 1 << 34}
        self._location.put_attributes("scratch", {})
        # A disk is quicker than real compression; the weakest still removes a chunk's padding.
        layout = Layout(axes, (1, 1, _CHUNK), "uint8", 0, compressed=True, level=-1000 if self._location.folder else 1)
        self._array = Array.ensure(self._location, self._path, layout)
        return self

    def _open(self) -> Array:
        self._array = self._array or Array(self._location, self._path)
        return self._array

    def put(self, kind: int, number: int, record: Record) -> None:
        stream = io.BytesIO()
        for part in record:
            np.lib.format.write_array(stream, part, allow_pickle=False)
        body = stream.getbuffer()
        row = np.zeros(-(-(_HEADER + len(body)) // _CHUNK) * _CHUNK, np.uint8)
        row[:_HEADER].view("<u8")[:] = len(body), zlib.crc32(body)
        row[_HEADER : _HEADER + len(body)] = np.frombuffer(body, np.uint8)
        self._open().write((kind, number, slice(len(row))), row)

    def get(self, kind: int, number: int) -> list[np.ndarray]:
        array = self._open()
        row = array.read((kind, number, slice(_CHUNK)))
        length, checksum = row[:_HEADER].view("<u8").tolist()
        if _HEADER + length > _CHUNK:
            row = np.concatenate([row, array.read((kind, number, slice(_CHUNK, _HEADER + length)))])
        body = row[_HEADER : _HEADER + length]
        if length == 0 or zlib.crc32(body.data) != checksum:
            raise array.damaged()
        stream, record = io.BytesIO(body.data), []
        while stream.tell() < length:
            record.append(np.lib.format.read_array(stream, allow_pickle=False))
        return record

    def ensure(self, kind: int, number: int, compute: Callable[[], Record]) -> Record:
        """The stored record if it is whole; otherwise a new one, stored."""
        with contextlib.suppress(DamagedError):
            return self.get(kind, number)
        record = compute()
        self.put(kind, number, record)
        return record
