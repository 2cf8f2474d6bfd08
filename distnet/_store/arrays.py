"""Checksummed Zarr arrays, whose damage is told apart from a store that cannot be reached."""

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
    axes: dict[str, int]  # names and lengths
    chunks: tuple[int, ...]
    dtype: str = "float64"
    fill: Any = np.nan
    compressed: bool = False

    def metadata(self) -> dict[str, Any]:
        """As the Zarr 3 specification has it. Zarr's own way to it takes milliseconds."""
        kind = np.dtype(self.dtype)
        order = {"configuration": {"endian": "little"}} if kind.itemsize > 1 else {}
        compression = [{"name": "zstd", "configuration": {"level": 1, "checksum": False}}] * self.compressed
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [int(length) for length in self.axes.values()],
            "dimension_names": list(self.axes),
            "data_type": kind.name,
            "fill_value": "NaN" if np.isnan(self.fill) else kind.type(self.fill).item(),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [int(size) for size in self.chunks]}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "codecs": [{"name": "bytes", **order}, *compression, {"name": "crc32c"}],
            "storage_transformers": [],
            "attributes": {},
        }


class Array:
    def __init__(self, location: Location, path: str, metadata: Any = None) -> None:
        self.location, self.path = location, path
        with location.accessing("read"):
            place = zarr.storage.StorePath(location.store, path)
            try:
                if metadata is None and (found := location.get(f"{path}/zarr.json")) is not None:
                    metadata = json.loads(found.tobytes())
                # Otherwise Zarr compares every chunk with the fill value, and drops those that equal it.
                array = zarr.AsyncArray(metadata, place, {"write_empty_chunks": True})
            except (ValueError, KeyError, TypeError):
                raise self.damaged() from None
        self.zarr: Any = zarr.Array(array)
        self._chunks: Any = (location.folder and ChunkFiles.of(location.folder / path, self.zarr)) or self.zarr

    @classmethod
    def create(cls, location: Location, path: str, layout: ArrayLayout) -> "Array":
        """Write the metadata. Chunks that are there already stay."""
        location.put_metadata(path, metadata := layout.metadata())
        return cls(location, path, metadata)

    @classmethod
    def ensure(cls, location: Location, path: str, layout: ArrayLayout) -> "Array":
        with contextlib.suppress(DamagedError):
            array = cls(location, path)
            if all(np.greater_equal(array.zarr.shape, list(layout.axes.values()))):
                return array
        return cls.create(location, path, layout)

    def damaged(self) -> DamagedError:
        return DamagedError(
            f"{self.location}/{self.path} is incomplete or damaged. Run the same job on this store to rebuild it."
        )

    def read(self, selection: Any = ...) -> np.ndarray:
        """A missing chunk reads as the fill value."""
        with self.location.accessing("read"):
            try:
                return np.asarray(self._chunks[selection])
            except (ValueError, RuntimeError):
                raise self.damaged() from None

    def read_complete(self, selection: Any = ...) -> np.ndarray:
        """For floats with NaN as the fill value."""
        values = self.read(selection)
        if values.size and np.isnan(values.min()):
            raise self.damaged()
        return values

    def write(self, selection: Any, values: np.ndarray) -> None:
        """``selection`` covers whole chunks, each with one writer."""
        with self.location.accessing("write to"):
            self._chunks[selection] = values

    def key(self, *chunk: int) -> str:
        return f"{self.path}/{chunk_name(*chunk)}"
