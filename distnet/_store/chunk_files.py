"""A local array's chunks, read and written in the calling thread.

Zarr sends every chunk through one event loop, which costs more than the file does and keeps threads from
overlapping. The bytes here are Zarr's own: little-endian values, optional Zstandard, and a CRC-32C.
"""

import contextlib
import itertools
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import zstd

from .._kernels.cores import usable_cores
from .._whole_files import draft_of, patiently

# The length of the CRC-32C at the end of every chunk.
CHECKSUM_BYTES = 4
# A write of at least so many bytes, such as a large fit, is compressed on several threads.
_THREADED_BYTES = 1 << 23
# The most threads that one write takes, however many cores there are.
_MOST_THREADS = 16


class _Overlap(NamedTuple):
    """The part that one chunk shares with a selection."""

    path: Path  # of the chunk's file
    in_chunk: tuple[slice, ...]
    in_selection: tuple[slice, ...]


def chunk_name(*chunk: int) -> str:
    """Return the name of the chunk that has these indices, such as ``c.0.3``."""
    return f"c.{'.'.join(map(str, chunk))}"


def checksum_of(parts: Sequence[Any]) -> bytes:
    """Return the CRC-32C of some byte buffers laid end to end, in the form in which it ends a chunk."""
    checksum = 0
    for part in parts:
        checksum = google_crc32c.extend(checksum, part)
    return int(checksum).to_bytes(CHECKSUM_BYTES, "little")


def checked(data: np.ndarray) -> np.ndarray:
    """Return a chunk's bytes without their checksum, or raise `ValueError` if that does not match."""
    body = data[:-CHECKSUM_BYTES]
    if len(body) == 0 or checksum_of([body]) != data[-CHECKSUM_BYTES:].tobytes():
        raise ValueError("wrong checksum")
    return body


def write_file(path: Path, parts: Sequence[Any]) -> None:
    """Write some byte buffers into a file, all at once or not at all, and make its folder if need be."""
    if not os.path.isdir(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
    with draft_of(path) as draft, open(draft, "wb") as file:
        file.writelines(parts)


class ChunkFiles:
    """The chunks of a Zarr `array` in a folder, indexed like a NumPy array by integers and slices without a step.

    `level` is that of its Zstandard compression, or None.
    """

    def __init__(self, folder: Path, array: Any, level: int | None) -> None:
        self._folder = folder
        self._level = level
        self._shape = array.shape
        self._chunks = array.chunks
        self._fill = array.fill_value
        self._dtype = np.dtype(array.dtype).newbyteorder("<")

    @classmethod
    def of(cls, folder: Path, array: Any) -> "ChunkFiles | None":
        """Return direct access to an array's files, or None if another tool has encoded them in another way."""
        metadata = array.metadata.to_dict()
        codecs = [codec["name"] for codec in metadata["codecs"]]
        plain = codecs in (["bytes", "crc32c"], ["bytes", "zstd", "crc32c"])
        little = metadata["codecs"][0].get("configuration", {}).get("endian", "little") == "little"
        dotted = metadata["chunk_key_encoding"] == {"name": "default", "configuration": {"separator": "."}}
        if not (plain and little and dotted):
            return None
        return cls(folder, array, metadata["codecs"][1]["configuration"]["level"] if "zstd" in codecs else None)

    def _ranges(self, selection: Any) -> tuple[list[range], list[int]]:
        """Return the selected range on each axis, and the result's shape, which lacks the axes that got an integer."""
        if selection is ...:
            selection = ()
        indices = list(selection) if isinstance(selection, tuple) else [selection]
        indices += [slice(None)] * (len(self._shape) - len(indices))
        ranges = []
        shape = []
        for index, length in zip(indices, self._shape, strict=True):
            chosen = range(length)[index]
            if isinstance(chosen, range):
                ranges.append(chosen)
                shape.append(len(chosen))
            else:
                ranges.append(range(chosen, chosen + 1))
        return ranges, shape

    def _overlaps(self, ranges: list[range]) -> Iterator[_Overlap]:
        """Yield every chunk that a selection touches, with the part that they share."""
        by_axis = []
        for wanted, size in zip(ranges, self._chunks, strict=True):
            if not wanted:
                return
            along_axis = []
            for first in range(wanted.start // size * size, wanted.stop, size):
                low = max(first, wanted.start)
                high = min(first + size, wanted.stop)
                along_chunk = slice(low - first, high - first)
                along_selection = slice(low - wanted.start, high - wanted.start)
                along_axis.append((first // size, along_chunk, along_selection))
            by_axis.append(along_axis)
        for combination in itertools.product(*by_axis):
            indices, in_chunk, in_selection = zip(*combination, strict=True)
            yield _Overlap(self._folder / chunk_name(*indices), in_chunk, in_selection)

    def _load(self, path: Path) -> np.ndarray:
        """Return a whole chunk, read-only. A missing one holds the fill value."""
        try:
            data = np.frombuffer(patiently(path.read_bytes), np.uint8)
        except FileNotFoundError:
            return np.broadcast_to(np.array(self._fill, self._dtype), self._chunks)
        body = checked(data) if self._level is None else zstd.decompress(checked(data))
        return np.frombuffer(body, self._dtype).reshape(self._chunks)

    def _load_in_place(self, path: Path, target: np.ndarray) -> bool:
        """Try to read a whole, uncompressed chunk straight into `target`, to save a copy. Say if that worked."""
        whole = target.shape == self._chunks and target.flags.c_contiguous
        if self._level is not None or not whole or target.dtype != self._dtype:
            return False
        body = target.reshape(-1).view(np.uint8)
        with contextlib.suppress(FileNotFoundError), patiently(lambda: path.open("rb")) as file:
            return file.readinto(body.data) == len(body) and file.read() == checksum_of([body])
        return False

    def _save(self, path: Path, chunk: np.ndarray) -> None:
        body = np.ascontiguousarray(chunk, self._dtype).reshape(-1).view(np.uint8)
        if self._level is not None:
            body = zstd.compress(body, self._level)
        write_file(path, [body, checksum_of([body])])

    def __getitem__(self, selection: Any) -> np.ndarray:
        ranges, shape = self._ranges(selection)
        values = np.empty([len(wanted) for wanted in ranges], self._dtype.newbyteorder("="))
        for path, in_chunk, in_selection in self._overlaps(ranges):
            if not self._load_in_place(path, values[in_selection]):
                values[in_selection] = self._load(path)[in_chunk]
        return values.reshape(shape)

    def __setitem__(self, selection: Any, values: np.ndarray) -> None:
        ranges, shape = self._ranges(selection)
        values = np.broadcast_to(values, shape).reshape([len(wanted) for wanted in ranges])

        def save(overlap: _Overlap) -> None:
            chunk = values[overlap.in_selection]
            if chunk.shape != self._chunks:
                chunk = self._load_to_change(overlap.path)
                chunk[overlap.in_chunk] = values[overlap.in_selection]
            self._save(overlap.path, chunk)

        if self._level is None or values.nbytes < _THREADED_BYTES:
            for overlap in self._overlaps(ranges):
                save(overlap)
        else:
            with ThreadPoolExecutor(min(_MOST_THREADS, usable_cores())) as pool:
                list(pool.map(save, self._overlaps(ranges)))

    def _load_to_change(self, path: Path) -> np.ndarray:
        """Return a copy of a chunk, part of which is about to be written. A damaged one starts afresh."""
        try:
            return self._load(path).copy()
        except (ValueError, RuntimeError):
            return np.full(self._chunks, self._fill, self._dtype)
