"""A local array's chunks, read and written in the calling thread.

Zarr sends every chunk through one event loop, which costs more than the file does and keeps threads from
overlapping: a chunk of 8,192 values takes it three times as long (``benchmark_kernels chunks``). The bytes here are
Zarr's own: little-endian values, optional Zstandard, and a CRC-32C.
"""

import contextlib
import itertools
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import zstd

from .._kernels.cores import usable_cores
from .._whole_files import draft_of, patiently

Slices = tuple[slice, ...]
_THREADED_BYTES, _MOST_THREADS = 1 << 23, 16  # for compressing a large fit


def chunk_name(*chunk: int) -> str:
    return f"c.{'.'.join(map(str, chunk))}"


def checksum_of(parts: Sequence[Any]) -> bytes:
    checksum = 0
    for part in parts:
        checksum = google_crc32c.extend(checksum, part)
    return int(checksum).to_bytes(4, "little")


def checked(data: np.ndarray) -> np.ndarray:
    """The bytes before the checksum."""
    if len(data) <= 4 or checksum_of([data[:-4]]) != data[-4:].tobytes():
        raise ValueError("wrong checksum")
    return data[:-4]


def write_file(path: Path, parts: Sequence[Any]) -> None:
    """All at once or not at all."""
    if not os.path.isdir(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
    with draft_of(path) as draft, open(draft, "wb") as file:
        file.writelines(parts)


class ChunkFiles:
    def __init__(self, folder: Path, array: Any, level: int | None) -> None:
        self._folder, self._level = folder, level
        self._shape, self._chunks, self._fill = array.shape, array.chunks, array.fill_value
        self._dtype = np.dtype(array.dtype).newbyteorder("<")

    @classmethod
    def of(cls, folder: Path, array: Any) -> "ChunkFiles | None":
        """None for an array that another tool has encoded in another way."""
        metadata = array.metadata.to_dict()
        codecs = [codec["name"] for codec in metadata["codecs"]]
        plain = codecs in (["bytes", "crc32c"], ["bytes", "zstd", "crc32c"])
        little = metadata["codecs"][0].get("configuration", {}).get("endian", "little") == "little"
        dotted = metadata["chunk_key_encoding"] == {"name": "default", "configuration": {"separator": "."}}
        if not (plain and little and dotted):
            return None
        return cls(folder, array, metadata["codecs"][1]["configuration"]["level"] if "zstd" in codecs else None)

    def _ranges(self, selection: Any) -> tuple[list[range], list[int]]:
        """For whole numbers and slices without a step: the range on each axis, and the result's shape."""
        parts = [] if selection is ... else list(selection) if isinstance(selection, tuple) else [selection]
        parts += [slice(None)] * (len(self._shape) - len(parts))
        chosen = [range(length)[part] for part, length in zip(parts, self._shape, strict=True)]
        ranges = [each if isinstance(each, range) else range(each, each + 1) for each in chosen]
        return ranges, [len(each) for each in chosen if isinstance(each, range)]

    def _overlaps(self, ranges: list[range]) -> Iterator[tuple[Path, Slices, Slices]]:
        """Each chunk's file, and the part that it shares with the selection: in the chunk, and in the selection."""
        axes = []
        for wanted, size in zip(ranges, self._chunks, strict=True):
            axis = []
            for first in range(wanted.start // size * size, wanted.stop if wanted else 0, size):
                low, high = max(first, wanted.start), min(first + size, wanted.stop)
                axis.append(
                    (first // size, slice(low - first, high - first), slice(low - wanted.start, high - wanted.start))
                )
            axes.append(axis)
        for overlap in itertools.product(*axes):
            numbers, inside, outside = zip(*overlap, strict=True)
            yield self._folder / chunk_name(*numbers), inside, outside

    def _load(self, path: Path) -> np.ndarray:
        try:
            data = np.frombuffer(patiently(path.read_bytes), np.uint8)
        except FileNotFoundError:
            return np.broadcast_to(np.array(self._fill, self._dtype), self._chunks)
        body = checked(data) if self._level is None else zstd.decompress(checked(data))
        return np.frombuffer(body, self._dtype).reshape(self._chunks)

    def _load_in_place(self, path: Path, target: np.ndarray) -> bool:
        """A whole, plain chunk needs no copy."""
        whole = target.shape == self._chunks and target.flags.c_contiguous
        if self._level is not None or not whole or target.dtype != self._dtype:
            return False
        body = target.reshape(-1).view(np.uint8)
        with contextlib.suppress(FileNotFoundError), patiently(lambda: path.open("rb")) as file:
            return file.readinto(body.data) == len(body) and file.read() == checksum_of([body])
        return False

    def _save(self, path: Path, chunk: np.ndarray) -> None:
        body = np.ascontiguousarray(chunk, self._dtype).reshape(-1).view(np.uint8)
        body = body if self._level is None else zstd.compress(body, self._level)
        write_file(path, [body, checksum_of([body])])

    def __getitem__(self, selection: Any) -> np.ndarray:
        ranges, shape = self._ranges(selection)
        values = np.empty([len(each) for each in ranges], self._dtype.newbyteorder("="))
        for path, inside, outside in self._overlaps(ranges):
            if not self._load_in_place(path, values[outside]):
                values[outside] = self._load(path)[inside]
        return values.reshape(shape)

    def __setitem__(self, selection: Any, values: np.ndarray) -> None:
        ranges, shape = self._ranges(selection)
        values = np.broadcast_to(values, shape).reshape([len(each) for each in ranges])

        def save(path: Path, inside: Slices, outside: Slices) -> None:
            chunk = values[outside]
            if chunk.shape != self._chunks:
                chunk = self._rest_of(path)
                chunk[inside] = values[outside]
            self._save(path, chunk)

        if self._level is None or values.nbytes < _THREADED_BYTES:
            for overlap in self._overlaps(ranges):
                save(*overlap)
        else:
            with ThreadPoolExecutor(min(_MOST_THREADS, usable_cores())) as pool:
                list(pool.map(save, *zip(*self._overlaps(ranges), strict=True)))

    def _rest_of(self, path: Path) -> np.ndarray:
        """What a write to part of a chunk leaves in place. Nothing of a damaged one is worth keeping."""
        try:
            return self._load(path).copy()
        except (ValueError, RuntimeError):
            return np.full(self._chunks, self._fill, self._dtype)
