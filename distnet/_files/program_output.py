"""The result of one run of a program: in what it printed, or in a JSON or CSV file."""

import itertools
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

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

_LARGEST_BYTES = 64 << 20
_NOT_FINITE = re.compile(r"[+-]?(nan|inf(inity)?)|\*{3,}", re.IGNORECASE)


def _is_value(cell: Any) -> bool:
    if not isinstance(cell, str):
        return cell is None or isinstance(cell, int | float)
    return is_number(cell.strip()) or bool(_NOT_FINITE.fullmatch(cell.strip()))


def _values(cells: Sequence[Any]) -> list[float]:
    if wrong := [cell for cell in cells if not _is_value(cell)]:
        raise DistnetError(f"{str(wrong[0])[:60]!r} is not a number")
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    try:
        parsed = (float(parse_column(text, decimal_marks(texts))[0][0]) for text in texts)
        return [next(parsed) if isinstance(cell, str) else float("nan" if cell is None else cell) for cell in cells]
    except CellError as error:
        raise DistnetError(error.reason) from None


def _bare(line: str) -> list[float] | None:
    """A line of nothing but numbers."""
    if re.fullmatch(r"[+-]?\d+,\d+", line):
        raise DistnetError(f"{line!r} is one number or two. Use a decimal point, or put a space between numbers")
    for cells in (re.split(r"[\s;]+", line), re.split(r"\s*,\s*", line)):
        if all(map(_is_value, cells)) and not any(cell.endswith(",") for cell in cells):
            return _values(cells)
    return None


def from_matches(names: Sequence[str], _: Path, output: Capture) -> dict[str, float]:
    if missing := [name for name in names if name not in output.matches]:
        raise DistnetError(f"nothing that the program printed matches the pattern for {listing(missing)}")
    return dict(zip(names, _values([output.matches[name] for name in names]), strict=True))


def from_last_line(_: Path, output: Capture) -> list[float]:
    line = output.ending(1, 1 << 16).strip()
    if not line or (values := _bare(line)) is None:
        raise DistnetError(
            f"the last line that it printed, {line[:80]!r}, is not just numbers. Say what to read with read="
        )
    return values


def _array(cells: list[Any]) -> np.ndarray:
    nested = np.array(cells, object)
    return np.reshape(_values(nested.ravel().tolist()), nested.shape)


def _chosen(entries: dict[str, Any], outputs: Sequence[str] | None, name: str, every: bool = False) -> dict[str, Any]:
    """The named outputs; or else the numbers, and the lists of numbers if there are none or ``every`` is wanted."""
    if outputs:
        found = MemoryTable({key: [0] for key in entries or ["."]}, name).find(outputs)
        if missing := [output for output, column in zip(outputs, found, strict=True) if column is None]:
            raise DistnetError(f"{name} has no value for {listing(missing)}; it has {listing(entries)}")
        cells = list(entries.values())
        entries = {output: cells[column or 0] for output, column in zip(outputs, found, strict=True)}
    else:
        lists = {key: cell for key, cell in entries.items() if isinstance(cell, list) and cell and key}
        lists = {key: cell for key, cell in lists.items() if isinstance(cell[0], list) or _is_value(cell[0])}
        if not (
            entries := {key: cell for key, cell in entries.items() if _is_value(cell) and key}
            | (lists if every else {})
            or lists
        ):
            raise DistnetError(f"{name} holds no number with a name")
    numbers = iter(_values([cell for cell in entries.values() if not isinstance(cell, list)]))
    return {key: _array(cell) if isinstance(cell, list) else next(numbers) for key, cell in entries.items()}


def _flattened(document: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in document.items():
        entries |= _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return entries


def _from_json(text: str, outputs: Sequence[str] | None, name: str, every: bool) -> Any:
    try:
        document = json.loads(text)
    except ValueError as error:
        raise DistnetError(f"{name} is not valid JSON ({error})") from None
    if not isinstance(document, dict):
        return _array(document if isinstance(document, list) else [document]).tolist()
    entries = _flattened(document)
    if not outputs:  # flags and text are no outputs unless they are asked for
        entries = {key: value for key, value in entries.items() if not isinstance(value, bool | str)}
    return _chosen(entries, outputs, name, every)


def _bare_rows(lines: list[str]) -> list[list[float]] | None:
    """A file of nothing but numbers."""
    rows = []
    for line in lines:
        if (row := _bare(line.strip())) is None:
            return None
        rows.append(row)
    if len(set(map(len, rows))) > 1:
        raise DistnetError("its rows of numbers differ in length")
    return rows


def _header(lines: list[str], name: str) -> list[str]:
    """The topmost line of words over the rows at the end. One of units may follow it."""
    delimiter = next((each for each in DELIMITERS if len(next(split_lines(lines[-1:], each), [])) > 1), "\t")
    rows = list(split_lines((line.lstrip("# ") for line in lines[:200]), delimiter))
    width = len(next(split_lines(lines[-1:], delimiter)))
    first = next((n for n, row in enumerate(rows) if len(row) == width and any(map(_is_value, row))), 0)
    above = list(itertools.takewhile(lambda row: len(row) == width, reversed(rows[:first])))
    above[1:] = [row for row in above[1:] if sum(bool(each.strip()) for each in row) > (width > 1)]  # no title
    if not above and len(lines) > 1 and width == 2 and len(rows[0]) == 1:
        return rows[0]  # one column, with decimal commas
    if not above:
        raise DistnetError(f"{name} must hold a header and rows of numbers, or a name and a value on each line")
    units = (
        len(above) > 1 and width > 1 and all(re.fullmatch(r"[\[(].*[\])]|\S{0,5}", each.strip()) for each in above[0])
    )
    return above[1 if units else 0]


def _from_table(path: Path, text: str, outputs: Sequence[str] | None, axis: str | None, encoding: str | None) -> Any:
    lines = [line for line in text.split("\n") if line.strip(" \t,;|-=")]
    if len(lines) == 1 and (values := _bare(lines[0].strip())) is not None:
        return values
    for delimiter in DELIMITERS:  # a name and a value on each line, perhaps under a header
        every = [[cell for cell in row if cell.strip()] for row in split_lines(lines, delimiter)]
        rows = list(itertools.dropwhile(lambda row: not any(map(_is_value, row)), every))
        listed = len(rows) > 1 or len(rows) == len(every)  # one row under a header is a table
        if listed and all(len(row) == 2 and not _is_value(row[0]) and _is_value(row[1]) for row in rows):
            if len(entries := {row[0].strip(" :="): row[1] for row in rows}) < len(rows):
                raise DistnetError(f"{path.name} gives one name several values")
            return _chosen(entries, outputs, path.name)
    if numbers := _bare_rows(lines):
        return np.squeeze(numbers)
    table = FileTable(path, outputs or _header(lines, path.name), encoding=encoding)
    if not table.size:
        raise DistnetError(f"{path.name} has no row of numbers under its header")
    if not outputs and len(set(table.names)) < len(table.names):
        raise DistnetError(f"{path.name} has two columns of one name")
    table.find(outputs or [])  # refuses a name that is there twice
    trim_margins(table)
    if table.size > 1 or None in table.find(outputs or []) or (not outputs and len(table.names) >= MANY_COLUMNS):
        return curves_in(table, outputs, axis)
    return _chosen({name: table.text(column)[0] for column, name in enumerate(table.names)}, outputs, path.name)


def from_file(
    name: str, outputs: Sequence[str] | None, axis: str | None, folder: Path, _: Capture, encoding: str | None = None
) -> Any:
    path = folder / name
    if not path.is_file():
        raise DistnetError(f"the program wrote no {name}")
    if path.stat().st_size > _LARGEST_BYTES:
        raise DistnetError(f"{name} is larger than {_LARGEST_BYTES >> 20} MB. Read it with a function")
    if not (text := read_text(path, encoding).text).strip():
        raise DistnetError(f"{name} is empty")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    with_axis = [*outputs, axis] if outputs and axis else outputs
    found = (
        _from_json(text, with_axis, name, bool(axis)) if is_json else _from_table(path, text, outputs, axis, encoding)
    )
    return _along(axis, found) if axis else found


def _along(axis: str, found: Any) -> dict[str, Any]:
    """Each array of the result as a curve."""
    parts = {
        name: own if isinstance(own, Labelled) else Labelled(np.asarray(own), ())
        for name, own in (found.items() if isinstance(found, dict) else ())
    }
    listed = [parts.pop(name).values for name in list(parts) if name.strip().casefold() == axis.casefold()]

    def curve(part: Labelled) -> Curve:
        steps: Any = next((each.labels for each in part.shape if each.name.casefold() == axis.casefold()), None)
        if steps is None and not listed:
            raise DistnetError(f"it has no {axis!r} to serve as the axis")
        return Curve(Axis(part.values.size, axis, listed[0] if steps is None else steps), part.values)

    if not any(part.values.ndim for part in parts.values()):
        raise DistnetError(f"it has no curve along {axis!r}")
    return {name: curve(part) if part.values.ndim else part.values for name, part in parts.items()}
