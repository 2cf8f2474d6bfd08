"""The points that no net gives: chosen and existing ones, in the user's units. Each is kept twice."""

import contextlib

import numpy as np

from .._errors import DamagedError, StoreError
from .arrays import Array, ArrayLayout
from .design import LISTS
from .location import Location

_CHUNK_COORDINATES = 1 << 14


class PointList:
    def __init__(self, location: Location, stream: int, room: int, dim: int) -> None:
        name, self._chunk = LISTS[stream], max(1, _CHUNK_COORDINATES // dim)
        axes = {"copy": 2, f"{name}_run": room, "input": dim}
        metadata = ArrayLayout(axes, (1, self._chunk, dim), compressed=True).metadata()
        self._location, self._array, self._metadata = location, Array(location, f"{name}_points", metadata), metadata

    def describe(self) -> None:
        """For other readers."""
        self._location.put_metadata(self._array.path, self._metadata)

    def _chunk_of(self, start: int, stop: int) -> np.ndarray:
        for copy in (0, 1):
            with contextlib.suppress(DamagedError):
                return self._array.read_complete((copy, slice(start, stop)))
        raise StoreError(f"Both copies in {self._location}/{self._array.path} are damaged. Restore one from a backup.")

    def read(self, numbers: np.ndarray) -> np.ndarray:
        points, chunks = np.empty((len(numbers), self._array.zarr.shape[2])), numbers // self._chunk
        for chunk in np.unique(chunks).tolist():
            own = numbers[places := chunks == chunk]
            points[places] = self._chunk_of(int(own.min()), int(own.max()) + 1)[own - own.min()]
        return points

    def write(self, first: int, points: np.ndarray) -> None:
        """After those that are there."""
        start, stop = first - first % self._chunk, first + len(points)
        whole = np.vstack([self.read(np.arange(start, first)), points])
        for copy in (0, 1):
            self._array.write((copy, slice(start, stop)), whole)
            for chunk in range(start // self._chunk, -(-stop // self._chunk)):
                self._location.flush(self._array.key(copy, chunk, 0))
