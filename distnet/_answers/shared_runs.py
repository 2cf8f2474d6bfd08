"""The runs within a fit's stored outputs, each of which is stored only once.

An output has up to three tables of runs: those of its processes, those behind its intervals, and those to which it
was matched for a goal. Mostly these are the same runs in another order, and the same for every output. So a table
that lies within an earlier one is stored as the numbers of its rows and columns there.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import DamagedError
from .._store.fits import Stored

# The prefixes of the tables' arrays, in the order in which they are written and read.
_TABLES = "process", "local", "focus"


class RunTable(NamedTuple):
    """Some runs, as ``(runs, inputs)`` points and ``(runs, columns)`` values. There may be no columns."""

    points: np.ndarray
    values: np.ndarray

    def take(self, rows: np.ndarray, columns: list[int]) -> "RunTable":
        return RunTable(self.points[rows], self.values[rows].take(columns, axis=1))

    def checksum(self) -> int:
        return zlib.crc32(b"".join(array.astype("<f8").tobytes() for array in self))

    def rows_of(self, points: np.ndarray) -> np.ndarray | None:
        """Return the row of each of these points, or None unless the table has them all."""
        rows_by_point = {point.tobytes(): row for row, point in enumerate(self.points)}
        rows = np.array([rows_by_point.get(point.tobytes(), -1) for point in points], np.int32)
        return rows if np.all(rows >= 0) else None

    def columns_of(self, rows: np.ndarray, values: np.ndarray) -> list[int]:
        """Return the column that has each column of these values at these rows, or none unless all are there."""
        columns_by_values = {column.tobytes(): number for number, column in enumerate(self.values[rows].T)}
        columns = [columns_by_values.get(column.tobytes(), -1) for column in values.T]
        return [] if -1 in columns else columns


class RunSharing:
    """Takes the repeated runs out of one fit's stored outputs, or puts them back. It must get the outputs in order.

    A table may refer to three sources: the `runs` that are saved beside the fit, the fit's `first` table, and its
    own output's `process` table.
    """

    def __init__(self, saved_runs: Callable[[], Stored] | None = None) -> None:
        """`saved_runs` gives the stored form of the record, and is called only if that is needed."""
        self._saved_runs = saved_runs
        self._sources: dict[str, RunTable] = {}

    def _source(self, name: str) -> RunTable | None:
        if name == "runs" and name not in self._sources and self._saved_runs:
            arrays = self._saved_runs().arrays
            self._sources[name] = RunTable(arrays["run_points"], arrays["run_values"])
        return self._sources.get(name)

    def _note(self, prefix: str, arrays: dict[str, Any]) -> None:
        """Make one of an output's tables a source for later ones."""
        self._sources.setdefault("first", _table(prefix, arrays))
        if prefix == "process":
            self._sources["process"] = _table(prefix, arrays)

    def _reference(self, table: RunTable) -> tuple[dict[str, Any], np.ndarray] | None:
        """Describe where a table lies, and give its rows there. A source that also has its values comes first."""
        references: list[tuple[dict[str, Any], np.ndarray]] = []
        for name in ("runs", "first", "process"):
            source = self._source(name)
            rows = source.rows_of(table.points) if source else None
            if source and rows is not None:
                columns = source.columns_of(rows, table.values)
                checksum = source.take(rows, columns).checksum()
                references.append(({"source": name, "columns": columns, "checksum": checksum}, rows))
        return max(references, key=lambda reference: len(reference[0]["columns"]), default=None)

    def thinned(self, stored: Stored) -> Stored:
        """Return an output's stored form without the runs that are stored elsewhere."""
        self._sources.pop("process", None)
        arrays = dict(stored.arrays)
        references = {}
        for prefix in _TABLES:
            if f"{prefix}_points" not in arrays:
                continue
            located = self._reference(_table(prefix, arrays))
            self._note(prefix, arrays)
            if located:
                reference, rows = located
                references[prefix] = reference
                arrays[f"{prefix}_rows"] = rows
                del arrays[f"{prefix}_points"]
                if reference["columns"]:
                    del arrays[f"{prefix}_values"]
        return Stored(stored.record | {"shared_runs": references}, arrays)

    def _referred_to(self, reference: dict[str, Any], rows: np.ndarray) -> RunTable:
        source = self._source(reference["source"])
        columns = reference["columns"]
        if source and rows.max() < len(source.points) and max(columns, default=-1) < source.values.shape[1]:
            table = source.take(rows, columns)
            if table.checksum() == reference["checksum"]:
                return table
        raise DamagedError("A fit's runs are missing or have changed. Run the same job on this store to rebuild it.")

    def completed(self, stored: Stored) -> Stored:
        """Invert `thinned`. A stored form of formats 1 to 3 has no references, and stays as it is."""
        self._sources.pop("process", None)
        arrays = dict(stored.arrays)
        for prefix in _TABLES:
            if reference := stored.record.get("shared_runs", {}).get(prefix):
                table = self._referred_to(reference, arrays.pop(f"{prefix}_rows"))
                arrays[f"{prefix}_points"] = table.points
                if reference["columns"]:
                    arrays[f"{prefix}_values"] = table.values
            if f"{prefix}_points" in arrays:
                self._note(prefix, arrays)
        return Stored(stored.record, arrays)


def _table(prefix: str, arrays: dict[str, Any]) -> RunTable:
    points = arrays[f"{prefix}_points"]
    return RunTable(points, arrays.get(f"{prefix}_values", points[:, :0]))
