"""Stored points that cannot be computed from a net: those that a goal chose, and those of the user's existing runs.

They are in the user's units, and each is kept twice. Either list is a *stream*, in which points are numbered from 0.
"""

import contextlib

import numpy as np

from .._errors import DamagedError, StoreError
from .arrays import Array, ArrayLayout
from .design import LISTS
from .location import Location

# The numbers in a chunk, which makes 128 KiB. Chunks are small because every new point rewrites the last one.
_CHUNK_COORDINATES = 1 << 14
# Nothing could compute these points again, so a damaged chunk needs a spare.
_COPIES = 2


class PointList:
    """The points of one stream, in an array with `room` for so many points of `dim` inputs."""

    def __init__(self, location: Location, stream: int, room: int, dim: int) -> None:
        name = LISTS[stream]
        self._location = location
        self._chunk = max(1, _CHUNK_COORDINATES // dim)  # points
        axes = {"copy": _COPIES, f"{name}_run": room, "input": dim}
        self._metadata = ArrayLayout(axes, (1, self._chunk, dim), compressed=True).metadata()
        self._array = Array(location, f"{name}_points", self._metadata)

    def describe(self) -> None:
        """Write the array's metadata, which only other Zarr readers need."""
        self._location.put_metadata(self._array.path, self._metadata)

    def _read_range(self, start: int, stop: int) -> np.ndarray:
        """Return consecutive points of one chunk, from the first copy that is whole."""
        for copy in range(_COPIES):
            with contextlib.suppress(DamagedError):
                return self._array.read_complete((copy, slice(start, stop)))
        raise StoreError(f"Both copies in {self._location}/{self._array.path} are damaged. Restore one from a backup.")

    def read(self, numbers: np.ndarray) -> np.ndarray:
        """Return the ``(len(numbers), inputs)`` points of these numbers."""
        points = np.empty((len(numbers), self._array.zarr.shape[2]))
        chunks = numbers // self._chunk
        for chunk in np.unique(chunks).tolist():
            in_chunk = chunks == chunk
            wanted = numbers[in_chunk]
            first = int(wanted.min())
            points[in_chunk] = self._read_range(first, int(wanted.max()) + 1)[wanted - first]
        return points

    def write(self, first: int, points: np.ndarray) -> None:
        """Store ``(n, inputs)`` points from the number `first` on. All earlier points must be there."""
        start = first - first % self._chunk
        stop = first + len(points)
        # The chunk's earlier points are written again too, which mends a damaged copy.
        rows = np.vstack([self.read(np.arange(start, first)), points])
        for copy in range(_COPIES):
            self._array.write((copy, slice(start, stop)), rows)
            for chunk_start in range(start, stop, self._chunk):
                self._location.flush(self._array.key(copy, chunk_start // self._chunk, 0))
