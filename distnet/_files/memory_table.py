"""A `Table` over columns that are in memory already: a DataFrame, an xarray Dataset or a dict.

pandas and xarray are optional, so their objects are recognised by their attributes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ArgumentTypeError, DistnetError
from .._models.answer import by_point, holds_curves
from .._problem.choice import MAX_CATEGORIES
from .._problem.outputs import ONE_GRID, Axis, Labelled, labelled_axis, refuse_too_many
from .curves.own_axes import column_of_curves
from .numerals import CellError, parse_column
from .tables import Table


class MemoryTable(Table):
    """A DataFrame, or a dict of columns. With `arrays`, a column may hold a curve or a field in each row."""

    arrays: dict[int, Labelled]

    def __init__(self, columns: Mapping[Any, Any], source: str = "The results", *, arrays: bool = False) -> None:
        if not hasattr(columns, "keys"):
            raise ArgumentTypeError(f"Give a path, a DataFrame or a dict of columns; got {type(columns).__name__}.")
        # An xarray Dataset keeps its ids among its coordinates.
        id_keys = [key for key in ("id", "point_id") if key in getattr(columns, "coords", ())]
        keys = [*columns, *id_keys]
        given = [columns[key] for key in keys]
        self.source = source
        self.names = [str(key) for key in keys]
        self.arrays = {}
        self._columns: list[np.ndarray] = []  # with zeros in place of a column of arrays
        self._read_columns(given, arrays)
        if len({column.shape for column in self._columns}) != 1 or self._columns[0].ndim != 1:
            raise DistnetError(f"{source}: the columns must be one-dimensional and equally long, each name used once.")
        self.size = len(self._columns[0])
        self._trimmed_rows = 0  # from the top

        categorical = {index for index, column in enumerate(given) if _is_categorical(column)}
        numeric = [index for index in categorical if self._columns[index].dtype.kind in "biuf"]
        self.ranks = {
            index
            for index in numeric
            if given[index].dtype.ordered or len(np.unique(self._columns[index])) > MAX_CATEGORIES
        }
        self.categories = categorical - self.ranks

    def _read_columns(self, given: list[Any], allow_arrays: bool) -> None:
        """Convert each column to NumPy. Those of curves or fields go into `arrays`."""
        for index, column in enumerate(given):
            if allow_arrays and holds_curves(column):
                row_count = len(column[1]) if hasattr(column, "axis") else len(column)  # A Curve may hold all rows.
                self.arrays[index] = column_of_curves(by_point(column, row_count) or ())
        for index, column in enumerate(given):
            if index in self.arrays:
                self._columns.append(np.zeros(len(self.arrays[index].values)))
            else:
                self._columns.append(_stacked(column, self.names[index], self.source))
        for index, values in enumerate(self._columns):
            if allow_arrays and values.ndim > 1:
                self.arrays[index] = _labelled(given[index], values, self.names[index], self.source)
                self._columns[index] = np.zeros(len(values))

    def where(self, row: int) -> str:
        return f"row {self._trimmed_rows + row}"

    def ends(self, column: int, count: int) -> tuple[list[str], list[str]]:
        cells = self._columns[column]
        first = cells[:count]
        last = cells[::-1][:count][::-1]
        return [str(cell).strip() for cell in first], [str(cell).strip() for cell in last]

    def trim(self, head: int, foot: int) -> None:
        kept = slice(head, self.size - foot)
        self._columns = [column[kept] for column in self._columns]
        self.arrays = {index: array._replace(values=array.values[kept]) for index, array in self.arrays.items()}
        self.size -= head + foot
        self._trimmed_rows += head

    def text(self, column: int) -> list[str]:
        cells = self._columns[column]
        values = cells if cells.dtype.kind in "mM" else cells.tolist()  # tolist can turn a time into an integer.
        return ["nan" if value is None else str(value).strip() for value in values]

    def is_numeric(self, column: int) -> bool:
        return self._columns[column].dtype.kind in "biufc" or super().is_numeric(column)

    def numbers(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        cells = self._columns[column]
        if np.can_cast(cells.dtype, float, casting="same_kind"):
            return cells.astype(float), np.zeros(self.size, bool)
        try:
            return parse_column("\n".join(self.text(column)), set())
        except CellError as error:
            raise self.refusal(np.array([error.row]), error.reason) from None


def _is_categorical(column: object) -> bool:
    dtype = getattr(column, "dtype", None)
    return getattr(dtype, "name", "") == "category"


def _stacked(column: Any, name: str, source: str) -> np.ndarray:
    """Convert a column to an array with its rows first. Among arrays, None or a lone NaN is a run that failed."""
    if not isinstance(column, list | tuple) or hasattr(column, "dtype"):
        array = np.asarray(column)
        if array.dtype != object or array.ndim != 1:
            return np.ma.filled(column.astype(float), np.nan) if np.ma.isMaskedArray(column) else array
    cells = list(column)
    shapes = {np.shape(cell) for cell in cells if isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0}
    if not shapes:
        return np.asarray(column)
    if len(shapes) > 1 or not all(cell is None or np.ndim(cell) or cell != cell for cell in cells):
        raise DistnetError(f"{source}: {name} differs in length from row to row. {ONE_GRID}")
    failed_run = np.full(shapes.pop(), np.nan)
    return np.array([np.ma.filled(cell, np.nan) if np.ndim(cell) else failed_run for cell in cells])


def _labelled(column: Any, values: np.ndarray, name: str, source: str) -> Labelled:
    """Give the ``(rows, ...)`` `values` of a column their axes, with names and labels if it is from xarray."""
    refuse_too_many(values[:1].size, source)
    if values.dtype.kind not in "biuf":
        raise DistnetError(f"{source}: the arrays in {name} must hold real numbers; their type is {values.dtype}.")
    axes = [Axis(size) for size in values.shape[1:]]
    for index, dimension in enumerate(getattr(column, "dims", ())[1:]):
        if dimension in column.coords:
            axes[index] = labelled_axis(dimension, column.coords[dimension])
        else:
            axes[index] = Axis(axes[index].size, str(dimension))
    return Labelled(values.astype(float), tuple(axes))
