"""Reading a file of measurements into the columns that a calibration takes.

Each row is one experiment, or one point of a measured curve. A heading says what its column holds: an output's
values, their standard deviation, an input that the experiment set, or a curve's axis. A value such as ``<5`` is a
*detection limit*. A curve may also be *wide*, with a column for each of its *cells*, as in ``flow[0], flow[1]``.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from .._answers.calibration.given_data import DeferredData
from .._answers.calibration.headings import Heading, Kind, axis_columns, heading_of
from .._answers.calibration.petab_measurements import PETAB_COLUMNS, is_petab_table
from .._answers.calibration.written_values import BELOW, LIMIT_ADVICE, is_gap, split_limit
from .._errors import DistnetError, listing
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .curves.labels import headings, parse_labels
from .margins import trim_margins
from .numerals import is_failure, is_number
from .runs import input_column, words_of
from .tables import FileTable
from .text import FilePath, read_text

_MOST_WIDE = 20_000  # cells that may each have a column; with more, only a long table is read
# A header is also found by these columns, which may stand in for a column with an output's name.
_COMMON_SUFFIXES = ("_1", "_rep1", "_mean")


class MeasuredColumns(NamedTuple):
    """The content of a file of measurements."""

    columns: dict[str, Any]  # arrays by name, as a frame would have them
    notes: list[str]


def _values(table: FileTable, column: int) -> np.ndarray:
    """Read measured values. If some are detection limits, the result holds objects, with those as in ``"<5.0"``."""
    cells = ["" if is_gap(cell) else cell for cell in table.text(column)]
    sides, texts = zip(*map(split_limit, cells), strict=True)
    try:
        values, _ = table.numbers_in("\n".join(texts), column)
    except DistnetError as error:
        if str(error).endswith("is not a number."):
            raise DistnetError(f"{error} {LIMIT_ADVICE}.") from None
        raise
    values = np.where(np.isfinite(values), values, np.nan)
    if not any(sides):
        return values

    limits = np.flatnonzero(sides)
    lacking = limits[np.isnan(values[limits])]
    if len(lacking):
        raise table.refusal(lacking, f"in column {table.names[column]!r}, a limit has no value. {LIMIT_ADVICE}")
    readings = values.astype(object)
    for row in limits:
        readings[row] = f"{'<' if sides[row] == BELOW else '>'}{readings[row]!r}"
    return readings


def _deviations(table: FileTable, column: int) -> np.ndarray:
    """Read standard deviations, which stay text where they are percentages. A column of other text stays as it is."""
    cells = ["" if is_gap(cell) else cell.removeprefix("±") for cell in table.text(column)]
    texts = [cell.removesuffix("%") for cell in cells]
    if not any(map(is_number, texts)):
        return np.array(cells, object)
    deviations = table.numbers_in("\n".join(texts), column)[0].astype(object)
    for row, cell in enumerate(cells):
        if cell.endswith("%"):
            deviations[row] = f"{deviations[row]!r}%"
    return np.asarray(deviations)


def _require_filled(table: FileTable, column: int, blank: np.ndarray) -> None:
    if blank.any():
        raise table.refusal(np.flatnonzero(blank), f"{table.names[column]} has no value. Fill it in, or drop the row")


def _labels(table: FileTable, column: int) -> np.ndarray:
    """Read the steps of a curve. Dates that do not start with their year stay text, until the axis is known."""
    cells = table.text(column)
    _require_filled(table, column, np.array([not cell or is_failure(cell) for cell in cells]))
    labels = parse_labels(cells)
    return table.numbers(column)[0] if labels.dtype.kind != "M" and table.is_numeric(column) else labels


def _input_values(table: FileTable, column: int, inputs: Inputs, j: int) -> np.ndarray:
    """Read the values to which the experiments set the input `j`."""
    values, blank = input_column(table, column, inputs, j)
    _require_filled(table, column, blank | ~np.isfinite(values))
    return inputs.shown(j, values)


def _petab_column(table: FileTable, column: int, name: str) -> np.ndarray:
    """Read one of PEtab's own columns. Only its measurements are sure to be numbers."""
    if name == "measurement":
        return _values(table, column)
    cells = table.text(column)
    if name == "time" and table.is_numeric(column):
        return table.numbers(column)[0]
    numbers, _ = table.numbers_in("\n".join(cell if is_number(cell) else "" for cell in cells), column)
    return np.where(np.isnan(numbers), np.array(cells, object), numbers)


def _read_column(table: FileTable, column: int, heading: Heading, inputs: Inputs, layout: Outputs) -> np.ndarray:
    """Read a column as what its heading says. One without a known use stays text."""
    if heading.is_noise:
        return _deviations(table, column)
    if heading.kind not in (Kind.VALUES, Kind.REPLICATE):
        return np.array(table.text(column), object)
    if heading.name in (*layout.names, *layout.known_names):
        return _values(table, column)
    if heading.name in inputs.names:
        return _input_values(table, column, inputs, inputs.names.index(heading.name))
    return _labels(table, column)


def _wide_outputs(
    table: FileTable, layout: Outputs, cells: list[str], columns_by_name: dict[str, int]
) -> dict[str, np.ndarray]:
    """Read the curves and fields that have a column for each of their `cells`."""
    outputs = {}
    for name in layout.arrays:
        output_cells = cells[layout.cells[name]]
        if name not in columns_by_name and columns_by_name.keys() & set(output_cells):
            gap = np.full(table.size, np.nan)
            columns = [
                _values(table, columns_by_name[cell]) if cell in columns_by_name else gap for cell in output_cells
            ]
            outputs[name] = np.column_stack(columns).reshape(table.size, *layout.sizes(name))
    return outputs


def read_measurements(path: FilePath, inputs: Inputs, layout: Outputs, encoding: str | None = None) -> MeasuredColumns:
    """Read a file into columns as a frame would have them, and return notes too.

    This parses the cells, with line numbers in its errors. `data_table` then decides what each column is used for.
    """
    layout = layout.as_curve()
    others = [*inputs.names, *axis_columns(layout)]
    cells = [*headings(layout)] if layout.arrays and layout.width <= _MOST_WIDE else []
    known = [*dict.fromkeys([*layout.names, *others, *cells])]
    header_hints = [*PETAB_COLUMNS[:2], *(name + suffix for name in layout.names for suffix in _COMMON_SUFFIXES)]
    table = FileTable(path, known, also=header_hints, encoding=encoding)
    notes = trim_margins(table, words_of(inputs))
    if not table.size:
        raise DistnetError(f"{table.source} has a header, but no row of measurements.")

    def columns_named(names: list[str]) -> dict[str, int]:
        return {name: column for name, column in zip(names, table.find(names), strict=True) if column is not None}

    columns_by_name = columns_named(known)
    petab = columns_named([*PETAB_COLUMNS]) if is_petab_table(columns_named([*PETAB_COLUMNS[:2]])) else {}
    data = {name: _petab_column(table, column, name) for name, column in petab.items()}
    wide = _wide_outputs(table, layout, cells, columns_by_name)
    taken = {*petab.values(), *(columns_by_name.get(cell) for name in wide for cell in cells[layout.cells[name]])}
    data |= wide

    model_names = {column: name for name, column in columns_by_name.items()}
    outputs = [*dict.fromkeys([*layout.names, *layout.known_names])]
    has_output = bool(data)
    for column, written in enumerate(table.names):
        if column in taken:
            continue
        name = model_names.get(column, written)
        heading = heading_of(name, outputs, others)
        if heading.kind is Kind.BOOKKEEPING:
            continue
        if name in data and heading.kind is not Kind.UNKNOWN:
            raise DistnetError(f"{table.source} has two columns named {name!r}. Give each its own name.")
        data[name] = _read_column(table, column, heading, inputs, layout)
        if heading.is_noise and wide and heading.name in ("", *wide):  # one standard deviation for a row's cells
            sizes = layout.sizes(heading.name or next(iter(wide)))
            data[name] = data[name].reshape(-1, *(1 for _ in sizes))
        has_output |= heading.name in outputs and not heading.is_noise
    if not has_output:
        raise DistnetError(
            f"{table.source} has no column for any output: {listing(layout.names)}. It has {listing(table.names)}."
        )
    return MeasuredColumns(data, notes)


class MeasurementFile(DeferredData):
    """A calibration goal's file. It is read once, so that an edit during a study cannot change the question."""

    def __init__(self, path: FilePath, encoding: str | None = None) -> None:
        self._path = path
        self._encoding = encoding
        self._read: dict[str, MeasuredColumns] = {}  # by the description of the outputs
        if not re.search(r"\n.*\d", read_text(path, encoding).text):
            raise DistnetError(f"{path} has no measurements. Give a header, and then a row of numbers for each.")

    def read(self, inputs: Inputs, layout: Outputs) -> MeasuredColumns:
        key = layout.in_words()
        if key not in self._read:
            self._read[key] = read_measurements(self._path, inputs, layout, self._encoding)
        return self._read[key]
