"""Checksummed Zarr arrays, whose damage is told apart from a store that cannot be reached.

Bytes that arrive but are wrong raise `DamagedError` here. If they do not arrive at all, the enclosing
``location.accessing`` turns the system's error into a `StoreAccessError`.
"""

import contextlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from .._errors import DamagedError
from .chunk_files import ChunkFiles, chunk_name
from .location import Location


@dataclass(frozen=True)
class ArrayLayout:
    """The shape, chunks and encoding of an array that is to be created."""

    axes: dict[str, int]  # names and lengths
    chunks: tuple[int, ...]
    dtype: str = "float64"
    fill: float = np.nan  # what a missing chunk reads as
    compressed: bool = False

    def metadata(self) -> dict[str, Any]:
        """Return the array's ``zarr.json``, as the Zarr 3 specification has it.

        It is written by hand because Zarr needs milliseconds for each array, which would dominate a small fit.
        """
        kind = np.dtype(self.dtype)
        byte_order = {"configuration": {"endian": "little"}} if kind.itemsize > 1 else {}
        codecs: list[dict[str, Any]] = [{"name": "bytes", **byte_order}]
        if self.compressed:
            codecs.append({"name": "zstd", "configuration": {"level": 1, "checksum": False}})
        codecs.append({"name": "crc32c"})
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [int(length) for length in self.axes.values()],
            "dimension_names": list(self.axes),
            "data_type": kind.name,
            "fill_value": "NaN" if np.isnan(self.fill) else kind.type(self.fill).item(),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [int(size) for size in self.chunks]}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "codecs": codecs,
            "storage_transformers": [],
            "attributes": {},
        }


class Array:
    """One array of a store. Its `metadata` is read from the store unless it is given."""

    def __init__(self, location: Location, path: str, metadata: Any = None) -> None:
        self.location = location
        self.path = path
        with location.accessing("read"):
            place = zarr.storage.StorePath(location.store, path)
            try:
                if metadata is None:
                    document = location.get(f"{path}/zarr.json")
                    # Zarr refuses the None of a missing file, which is then reported as damage too.
                    metadata = None if document is None else json.loads(document.tobytes())
                # Otherwise Zarr compares every chunk with the fill value, and drops those that equal it.
                array = zarr.AsyncArray(metadata, place, {"write_empty_chunks": True})
            except (ValueError, KeyError, TypeError):
                raise self.damaged() from None
        self.zarr: Any = zarr.Array(array)
        # Local files are quicker to reach directly than through Zarr.
        files = ChunkFiles.of(location.folder / path, self.zarr) if location.folder else None
        self._chunks: Any = self.zarr if files is None else files

    @classmethod
    def create(cls, location: Location, path: str, layout: ArrayLayout) -> "Array":
        """Write an array's metadata, and open it. Chunks that are there already stay."""
        metadata = layout.metadata()
        location.put_metadata(path, metadata)
        return cls(location, path, metadata)

    @classmethod
    def ensure(cls, location: Location, path: str, layout: ArrayLayout) -> "Array":
        """Open an array, and first create it anew if it is missing, damaged or smaller than the layout."""
        with contextlib.suppress(DamagedError):
            array = cls(location, path)
            if all(np.greater_equal(array.zarr.shape, list(layout.axes.values()))):
                return array
        return cls.create(location, path, layout)

    def damaged(self) -> DamagedError:
        """Return the error to raise if this array cannot be read whole."""
        return DamagedError(
            f"{self.location}/{self.path} is incomplete or damaged. Run the same job on this store to rebuild it."
        )

    def read(self, selection: Any = ...) -> np.ndarray:
        """Return a part of the array. A missing chunk reads as the fill value, and a corrupt one raises."""
        with self.location.accessing("read"):
            try:
                return np.asarray(self._chunks[selection])
            except (ValueError, RuntimeError):
                raise self.damaged() from None

    def read_complete(self, selection: Any = ...) -> np.ndarray:
        """Return a part of an array whose fill value is NaN, and raise `DamagedError` if any of it is missing."""
        values = self.read(selection)
        if values.size and np.isnan(values.min()):
            raise self.damaged()
        return values

    def write(self, selection: Any, values: np.ndarray) -> None:
        """Write a part of the array. No other writer may touch the same chunks at the same time."""
        with self.location.accessing("write to"):
            self._chunks[selection] = values

    def key(self, *chunk: int) -> str:
        """Return the store's key for the chunk that has these indices."""
        return f"{self.path}/{chunk_name(*chunk)}"
