"""Checksummed Zarr arrays, whose damage is told apart from a store that cannot be reached."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from .._errors import DamagedError
from .chunk_files import ChunkFiles, chunk_name
from .location import Location


@dataclass(frozen=True)
class Layout:
    axes: dict[str, int]  # names and lengths
    chunks: tuple[int, ...]
    dtype: str = "float64"
    fill: Any = np.nan
    compressed: bool = False


class Array:
    def __init__(self, location: Location, path: str, array: Any = None) -> None:
        self.location, self.path = location, path
        if array is None:
            with location.accessing("read"):
                try:
                    array = zarr.open_array(location.store, path=path, mode="r+", zarr_format=3)
                except (ValueError, FileNotFoundError, KeyError, TypeError):
                    raise self.damaged() from None
        # Otherwise Zarr compares every chunk with the fill value, and drops those that equal it.
        self.zarr: Any = array.with_config({"write_empty_chunks": True})
        self._chunks: Any = (location.folder and ChunkFiles.of(location.folder / path, array)) or self.zarr

    @classmethod
    def create(cls, location: Location, path: str, layout: Layout) -> "Array":
        """Write the metadata. Chunks that are there already stay."""
        with location.accessing("write to"):
            # Built in memory, the metadata is one atomic write and needs no look at the parents.
            draft = zarr.create_array(
                {},
                shape=tuple(layout.axes.values()),
                chunks=layout.chunks,
                dtype=layout.dtype,
                fill_value=layout.fill,
                compressors=[ZstdCodec(level=1), Crc32cCodec()] if layout.compressed else [Crc32cCodec()],
                dimension_names=list(layout.axes),
                chunk_key_encoding={"name": "default", "separator": "."},
                zarr_format=3,
            )
        location.put_metadata(path, draft.metadata.to_dict())
        opened = zarr.AsyncArray(draft.metadata, zarr.storage.StorePath(location.store, path))  # type: ignore
        return cls(location, path, zarr.Array(opened))

    @classmethod
    def ensure(cls, location: Location, path: str, layout: Layout) -> "Array":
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
