"""A file of measurements, as the columns that a calibration takes."""

import re
from typing import Any

import numpy as np

from .._answers.calibration.given_data import DeferredData
from .._errors import DistnetError, listing, suggestion
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .curves.labels import headings, parse_labels
from .margins import trim_margins
from .numerals import is_failure
from .runs import input_column, words_of
from .tables import FileTable
from .text import read_text

_MOST_WIDE = 20_000  # cells that may each have a column
_BOOKKEEPING = re.compile(r"|id|run|experiment|test|sample|no\.?|#|unnamed: \d+|comments?|notes?|remarks?", re.I)


def _values(table: FileTable, column: int) -> np.ndarray:
    values, blank = table.numbers(column)
    return np.where(blank | ~np.isfinite(values), np.nan, values)


def _filled(table: FileTable, column: int, blank: np.ndarray) -> None:
    if blank.any():
        raise table.refusal(np.flatnonzero(blank), f"{table.names[column]} has no value. Fill it in, or drop the row")


def _labels(table: FileTable, column: int) -> np.ndarray:
    cells = table.text(column)
    _filled(table, column, np.array([not cell or is_failure(cell) for cell in cells]))
    labels = parse_labels(cells)
    return table.numbers(column)[0] if labels.dtype.kind != "M" and table.is_numeric(column) else labels


def read_measurements(path: Any, inputs: Inputs, layout: Outputs) -> tuple[dict[str, Any], list[str]]:
    """Columns are inputs that were set, outputs or their cells, and the axes of curves. Also returns notes."""
    layout = layout.as_curve()
    axes = [*dict.fromkeys(each for name in layout.arrays for each in layout.axis_names(name))]
    axes += [own.axis for own in layout.curves.values() if own.axis not in axes]
    cells = [*headings(layout)] if layout.arrays and layout.width <= _MOST_WIDE else []
    known = [*dict.fromkeys([*layout.names, *inputs.names, *axes, *cells])]
    notes = trim_margins(table := FileTable(path, known), words_of(inputs))
    if not table.size:
        raise DistnetError(f"{table.source} has a header, but no row of measurements.")
    found = {name: column for name, column in zip(known, table.find(known), strict=True) if column is not None}
    spare = [name for column, name in enumerate(table.names) if column not in found.values()]
    if unknown := [name for name in spare if not _BOOKKEEPING.fullmatch(name.strip())]:
        raise DistnetError(
            f"{table.source} has the column {unknown[0]!r}, which is no output, input or axis. Rename or drop it. "
            f"{suggestion(unknown[0], known)}"
        )
    data: dict[str, Any] = {name: _labels(table, found[name]) for name in axes if name in found}
    for j, name in ((j, name) for j, name in enumerate(inputs.names) if name in found and name not in layout.names):
        values, blank = input_column(table, found[name], inputs, j)
        _filled(table, found[name], blank | ~np.isfinite(values))
        data[name] = inputs.shown(j, values)
    for name, span in layout.cells.items():
        if name in found:
            data[name] = _values(table, found[name])
        elif found.keys() & set(own := cells[span]):
            columns = [_values(table, found[each]) if each in found else np.full(table.size, np.nan) for each in own]
            data[name] = np.column_stack(columns).reshape(table.size, *layout.sizes(name))
    if not data.keys() & set(layout.names):
        raise DistnetError(f"{table.source} has no column for any output: {listing(layout.names)}.")
    return data, notes


class MeasurementFile(DeferredData):
    """It is read once, so that an edit during a study cannot change the question."""

    def __init__(self, path: Any) -> None:
        self._path, self._read = path, dict[str, tuple[dict[str, Any], list[str]]]()
        if not re.search(r"\n.*\d", read_text(path, [])[0]):
            raise DistnetError(f"{path} has no measurements. Give a header, and then a row of numbers for each.")

    def read(self, inputs: Inputs, layout: Outputs) -> tuple[dict[str, Any], list[str]]:
        if (key := layout.in_words()) not in self._read:
            self._read[key] = read_measurements(self._path, inputs, layout)
        return self._read[key]
