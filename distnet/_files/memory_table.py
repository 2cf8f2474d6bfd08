"""A table that is in memory already."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ArgumentTypeError, DistnetError
from .._models.answer import by_point, holds_curves
from .._problem.choice import MAX_WORDS
from .._problem.outputs import ONE_GRID, Axis, Labelled, labelled_axis, refuse_too_many
from .curves.own_axes import column_of_curves
from .numerals import CellError, parse_column
from .tables import Table


def _stacked(column: Any, name: str, source: str) -> np.ndarray:
    """Among arrays, None or a lone NaN is a run that failed."""
    cells = np.asarray(column) if hasattr(column, "dtype") or not isinstance(column, list | tuple) else None
    if cells is not None and (cells.dtype != object or cells.ndim != 1):
        return np.ma.filled(column.astype(float), np.nan) if np.ma.isMaskedArray(column) else cells
    listed = list(column)
    shapes = {np.shape(cell) for cell in listed if isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0}
    if not shapes:
        return np.asarray(column)
    if len(shapes) > 1 or not all(cell is None or np.ndim(cell) or cell != cell for cell in listed):
        raise DistnetError(f"{source}: {name} differs in length from row to row. {ONE_GRID}")
    gap = np.full(shapes.pop(), np.nan)
    return np.array([np.ma.filled(cell, np.nan) if np.ndim(cell) else gap for cell in listed])


def _labelled(column: Any, values: np.ndarray, name: str, source: str) -> Labelled:
    refuse_too_many(values[:1].size, source)
    if values.dtype.kind not in "biuf":
        raise DistnetError(f"{source}: the arrays in {name} must hold real numbers; their type is {values.dtype}.")
    shape = list(map(Axis, values.shape[1:]))
    for n, dim in enumerate(getattr(column, "dims", ())[1:]):
        shape[n] = labelled_axis(dim, column.coords[dim]) if dim in column.coords else Axis(shape[n].size, str(dim))
    return Labelled(values.astype(float), tuple(shape))


class MemoryTable(Table):
    """A DataFrame, or a dict of columns. With ``arrays``, a column may hold one in each row."""

    arrays: dict[int, Labelled]

    def __init__(self, columns: Mapping[Any, Any], source: str = "The results", *, arrays: bool = False) -> None:
        self.source = source
        if not hasattr(columns, "keys"):
            raise ArgumentTypeError(f"Give a path, a DataFrame or a dict of columns; got {type(columns).__name__}.")
        # An xarray Dataset keeps its ids among its coordinates.
        keys = [*columns, *(key for key in ("id", "point_id") if key in getattr(columns, "coords", ()))]
        self.names, self.arrays = [str(key) for key in keys], {}
        for n, key in enumerate(keys):
            if arrays and holds_curves(own := columns[key]):
                self.arrays[n] = column_of_curves(
                    by_point(own, len(own[1]) if hasattr(own, "axis") else len(own)) or ()
                )
        self._columns = [
            np.zeros(len(self.arrays[n].values)) if n in self.arrays else _stacked(columns[key], str(key), source)
            for n, key in enumerate(keys)
        ]
        for n, (key, values) in enumerate(zip(keys, self._columns, strict=True)):
            if values.ndim > 1 and arrays:
                self.arrays[n] = _labelled(columns[key], values, str(key), source)
                self._columns[n] = np.zeros(len(values))
        if len({column.shape for column in self._columns}) != 1 or self._columns[0].ndim != 1:
            raise DistnetError(f"{source}: the columns must be one-dimensional and equally long, each name used once.")
        declared = [
            n for n, key in enumerate(keys) if getattr(getattr(columns[key], "dtype", None), "name", "") == "category"
        ]
        numbers = [n for n in declared if self._columns[n].dtype.kind in "biuf"]
        self.ranks = {
            n for n in numbers if columns[keys[n]].dtype.ordered or len(np.unique(self._columns[n])) > MAX_WORDS
        }
        self.categories = set(declared) - self.ranks
        self.size, self._first = len(self._columns[0]), 0

    def where(self, row: int) -> str:
        return f"row {self._first + row}"

    def ends(self, column: int, count: int) -> tuple[list[str], list[str]]:
        cells = self._columns[column]
        first, last = ([str(cell).strip() for cell in part] for part in (cells[:count], cells[::-1][:count][::-1]))
        return first, last

    def trim(self, head: int, foot: int) -> None:
        self._columns = [column[head : self.size - foot] for column in self._columns]
        self.arrays = {n: own._replace(values=own.values[head : self.size - foot]) for n, own in self.arrays.items()}
        self.size, self._first = self.size - head - foot, self._first + head

    def text(self, column: int) -> list[str]:
        cells = self._columns[column]
        listed = cells if cells.dtype.kind in "mM" else cells.tolist()
        return ["nan" if cell is None else str(cell).strip() for cell in listed]

    def is_numeric(self, column: int) -> bool:
        return self._columns[column].dtype.kind in "biufc" or super().is_numeric(column)

    def numbers(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        try:
            return self._columns[column].astype(float, casting="same_kind"), np.zeros(self.size, bool)
        except TypeError:
            try:
                return parse_column("\n".join(self.text(column)), set())
            except CellError as error:
                raise self.refusal(np.array([error.row]), error.reason) from None
