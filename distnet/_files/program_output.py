"""Reading the result of one run of a program: from what it printed, or from a JSON or CSV file that it wrote.

`from_matches`, `from_last_line` and `from_file` are the readers of a `Command`. Each gets the folder of the run and
its captured output, and returns what a Python model would. Their errors are clauses that end "The command failed:
...".

A file's form is tried in this order: JSON; one line of numbers; a name and a value on each line; rows of bare
numbers; and a table with a header. Such a table with several rows holds curves.
"""

import itertools
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._errors import DistnetError, listing
from .._models.capture import Capture
from .._problem.curve import Curve
from .._problem.outputs import MANY_COLUMNS, Axis, Labelled
from .curves.one_run import curves_in
from .margins import trim_margins
from .memory_table import MemoryTable
from .numerals import CellError, decimal_marks, is_number, parse_column
from .tables import DELIMITERS, FileTable, split_lines
from .text import read_text

_LARGEST_BYTES = 64 << 20  # A file is parsed whole after every run, so a larger one needs the user's own reader.
_LONGEST_LAST_LINE = 1 << 16  # characters
_HEADER_WITHIN = 200  # lines
_NOT_FINITE = re.compile(r"[+-]?(nan|inf(inity)?)|\*{3,}", re.IGNORECASE)  # Fortran prints stars on an overflow.
_UNIT = re.compile(r"[\[(].*[\])]|\S{0,5}")  # in brackets, or short

_NamedValues: TypeAlias = Mapping[str, float | np.ndarray | Labelled]
_FileResult: TypeAlias = _NamedValues | list[float] | np.ndarray


def from_matches(names: Sequence[str], _: Path, output: Capture) -> dict[str, float]:
    """Read the number that each output's pattern has matched."""
    missing = [name for name in names if name not in output.matches]
    if missing:
        raise DistnetError(f"nothing that the program printed matches the pattern for {listing(missing)}")
    return dict(zip(names, _parse_values([output.matches[name] for name in names]), strict=True))


def from_last_line(_: Path, output: Capture) -> list[float]:
    """Read the numbers on the last line that the program printed."""
    line = output.ending(lines=1, characters=_LONGEST_LAST_LINE).strip()
    values = _line_of_numbers(line) if line else None
    if values is None:
        raise DistnetError(
            f"the last line that it printed, {line[:80]!r}, is not just numbers. Say what to read with read="
        )
    return values


def from_file(
    name: str, outputs: Sequence[str] | None, axis: str | None, folder: Path, _: Capture, encoding: str | None = None
) -> _FileResult | dict[str, Curve | np.ndarray]:
    """Read the file `name` in the run's folder. With an `axis`, each array in it becomes a `Curve` along that."""
    path = folder / name
    if not path.is_file():
        raise DistnetError(f"the program wrote no {name}")
    if path.stat().st_size > _LARGEST_BYTES:
        raise DistnetError(f"{name} is larger than {_LARGEST_BYTES >> 20} MB. Read it with a function")
    text = read_text(path, encoding).text
    if not text.strip():
        raise DistnetError(f"{name} is empty")
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        keys = [*outputs, axis] if outputs and axis else outputs
        result = _from_json(text, keys, name, with_lists=bool(axis))
    else:
        result = _from_table(path, text, outputs, axis, encoding)
    return _as_curves(result, axis) if axis else result


def _is_value(cell: object) -> bool:
    """Tell whether a cell of text or a JSON value is a number, or a mark for one that is not finite."""
    if not isinstance(cell, str):
        return cell is None or isinstance(cell, int | float)
    return is_number(cell.strip()) or bool(_NOT_FINITE.fullmatch(cell.strip()))


def _parse_values(cells: Sequence[Any]) -> list[float]:
    """Convert cells of text or JSON values. Any one of the texts can show which decimal mark they all use."""
    for cell in cells:
        if not _is_value(cell):
            raise DistnetError(f"{str(cell)[:60]!r} is not a number")
    marks = decimal_marks(cell.strip() for cell in cells if isinstance(cell, str))
    values = []
    for cell in cells:
        if not isinstance(cell, str):
            values.append(float("nan" if cell is None else cell))
            continue
        try:
            [number], _ = parse_column(cell.strip(), marks)
        except CellError as error:
            raise DistnetError(error.reason) from None
        values.append(float(number))
    return values


def _parse_array(nested_lists: list[Any]) -> np.ndarray:
    cells = np.array(nested_lists, object)
    return np.reshape(_parse_values(cells.ravel().tolist()), cells.shape)


def _line_of_numbers(line: str) -> list[float] | None:
    """Parse a line, or return None if it holds anything but numbers."""
    if re.fullmatch(r"[+-]?\d+,\d+", line):
        raise DistnetError(f"{line!r} is one number or two. Use a decimal point, or put a space between numbers")
    for separator in (r"[\s;]+", r"\s*,\s*"):
        cells = re.split(separator, line)
        if all(map(_is_value, cells)) and not any(cell.endswith(",") for cell in cells):
            return _parse_values(cells)
    return None


def _rows_of_numbers(lines: list[str]) -> list[list[float]] | None:
    """Parse all lines, or return None if one holds anything but numbers."""
    rows = []
    for line in lines:
        row = _line_of_numbers(line.strip())
        if row is None:
            return None
        rows.append(row)
    if len(set(map(len, rows))) > 1:
        raise DistnetError("its rows of numbers differ in length")
    return rows


def _outputs_among(
    entries: dict[str, Any], outputs: Sequence[str] | None, file_name: str, with_lists: bool = False
) -> _NamedValues:
    """Parse the entries that the `outputs` name, or else those that look like outputs."""
    if outputs:
        entries = _named_entries(entries, outputs, file_name)
    else:
        entries = _numeric_entries(entries, with_lists)
        if not entries:
            raise DistnetError(f"{file_name} holds no number with a name")
    numbers = iter(_parse_values([cell for cell in entries.values() if not isinstance(cell, list)]))
    return {key: _parse_array(cell) if isinstance(cell, list) else next(numbers) for key, cell in entries.items()}


def _named_entries(entries: dict[str, Any], outputs: Sequence[str], file_name: str) -> dict[str, Any]:
    """Look up each output, with the same tolerance of spelling as in the header of a table."""
    header = MemoryTable({key: [0] for key in entries or ["."]}, file_name)
    columns = dict(zip(outputs, header.find(outputs), strict=True))
    missing = [output for output, column in columns.items() if column is None]
    if missing:
        raise DistnetError(f"{file_name} has no value for {listing(missing)}; it has {listing(entries)}")
    cells = list(entries.values())
    return {output: cells[column] for output, column in columns.items() if column is not None}


def _numeric_entries(entries: dict[str, Any], with_lists: bool) -> dict[str, Any]:
    """Keep the numbers that have a name. Lists of numbers count too if `with_lists`, or if there is nothing else."""
    numbers = {key: cell for key, cell in entries.items() if key and _is_value(cell)}
    if numbers and not with_lists:
        return numbers
    lists = {key: cell for key, cell in entries.items() if key and isinstance(cell, list) and cell}
    return numbers | {key: cell for key, cell in lists.items() if isinstance(cell[0], list) or _is_value(cell[0])}


def _from_json(text: str, outputs: Sequence[str] | None, file_name: str, with_lists: bool) -> _FileResult:
    try:
        document = json.loads(text)
    except ValueError as error:
        raise DistnetError(f"{file_name} is not valid JSON ({error})") from None
    if not isinstance(document, dict):
        return _parse_array(document if isinstance(document, list) else [document]).tolist()
    entries = _flattened(document)
    if not outputs:  # Flags and text are no outputs unless they are asked for.
        entries = {key: value for key, value in entries.items() if not isinstance(value, bool | str)}
    return _outputs_among(entries, outputs, file_name, with_lists)


def _flattened(document: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested objects into one, with keys such as ``wing.lift``."""
    entries: dict[str, Any] = {}
    for key, value in document.items():
        if isinstance(value, dict):
            entries |= _flattened(value, f"{prefix}{key}.")
        else:
            entries[prefix + key] = value
    return entries


def _from_table(
    path: Path, text: str, outputs: Sequence[str] | None, axis: str | None, encoding: str | None
) -> _FileResult:
    """Read a file of bare numbers, of a name and a value on each line, or of rows under a header."""
    lines = [line for line in text.split("\n") if line.strip(" \t,;|-=")]
    values = _line_of_numbers(lines[0].strip()) if len(lines) == 1 else None
    if values is not None:
        return values
    entries = _name_value_pairs(lines, path.name)
    if entries is not None:
        return _outputs_among(entries, outputs, path.name)
    rows = _rows_of_numbers(lines)
    if rows:
        return np.squeeze(rows)

    table = FileTable(path, outputs or _guess_header(lines, path.name), encoding=encoding)
    if not table.size:
        raise DistnetError(f"{path.name} has no row of numbers under its header")
    if not outputs and len(set(table.names)) < len(table.names):
        raise DistnetError(f"{path.name} has two columns of one name")
    output_columns = table.find(outputs or [])
    trim_margins(table)
    is_wide = None in output_columns if outputs else len(table.names) >= MANY_COLUMNS
    if table.size > 1 or is_wide:
        return curves_in(table, outputs, axis)
    only_row = {name: table.text(column)[0] for column, name in enumerate(table.names)}
    return _outputs_among(only_row, outputs, path.name)


def _name_value_pairs(lines: list[str], file_name: str) -> dict[str, str] | None:
    """Read a name and a value from each line, perhaps under a header. Return None for any other layout."""
    for delimiter in DELIMITERS:
        all_rows = [[cell for cell in row if cell.strip()] for row in split_lines(lines, delimiter)]
        rows = list(itertools.dropwhile(lambda row: not any(map(_is_value, row)), all_rows))
        is_list = len(rows) > 1 or len(rows) == len(all_rows)  # One row under a header is a table.
        if is_list and all(len(row) == 2 and not _is_value(row[0]) and _is_value(row[1]) for row in rows):
            entries = {name.strip(" :="): value for name, value in rows}
            if len(entries) < len(rows):
                raise DistnetError(f"{file_name} gives one name several values")
            return entries
    return None


def _guess_header(lines: list[str], file_name: str) -> list[str]:
    """Find the line of words over the rows of numbers, or over their units. The last line shows the rows' layout."""
    splitting = (mark for mark in DELIMITERS if len(next(split_lines(lines[-1:], mark), [])) > 1)
    delimiter = next(splitting, "\t")
    width = len(next(split_lines(lines[-1:], delimiter)))
    rows = list(split_lines((line.lstrip("# ") for line in lines[:_HEADER_WITHIN]), delimiter))
    data_rows = (number for number, row in enumerate(rows) if len(row) == width and any(map(_is_value, row)))
    first_data_row = next(data_rows, 0)

    # These are the rows of the same width above the data, nearest first. A title fills only one cell.
    above = list(itertools.takewhile(lambda row: len(row) == width, reversed(rows[:first_data_row])))
    fewest_filled = 2 if width > 1 else 1
    above[1:] = [row for row in above[1:] if sum(bool(cell.strip()) for cell in row) >= fewest_filled]
    if not above and len(lines) > 1 and width == 2 and len(rows[0]) == 1:
        return rows[0]  # It is one column, with decimal commas.
    if not above:
        raise DistnetError(f"{file_name} must hold a header and rows of numbers, or a name and a value on each line")
    has_units = len(above) > 1 and width > 1 and all(_UNIT.fullmatch(cell.strip()) for cell in above[0])
    return above[1] if has_units else above[0]


def _as_curves(result: _FileResult, axis: str) -> dict[str, Curve | np.ndarray]:
    """Turn each array of a result into a `Curve`. Its steps are its own labels, or else the entry named `axis`."""
    named_values = result if isinstance(result, dict) else {}
    arrays = {
        name: value if isinstance(value, Labelled) else Labelled(np.asarray(value), ())
        for name, value in named_values.items()
    }
    axis_names = [name for name in arrays if name.strip().casefold() == axis.casefold()]
    listed_steps = [arrays.pop(name).values for name in axis_names]
    if not any(array.values.ndim for array in arrays.values()):
        raise DistnetError(f"it has no curve along {axis!r}")

    def as_curve(array: Labelled) -> Curve:
        labels = (dimension.labels for dimension in array.shape if dimension.name.casefold() == axis.casefold())
        steps = next(labels, None)
        if steps is None:
            if not listed_steps:
                raise DistnetError(f"it has no {axis!r} to serve as the axis")
            steps = listed_steps[0]
        return Curve(Axis(array.values.size, axis, steps), array.values)

    return {name: as_curve(array) if array.values.ndim else array.values for name, array in arrays.items()}
