"""The result of one run of a program: in what it printed, or in a JSON or CSV file."""

import itertools
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._errors import DistnetError, listing
from .._models.capture import Capture
from .numerals import CellError, decimal_marks, is_number, parse_column
from .tables import DELIMITERS, FileTable, MemoryTable, split_lines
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


def _chosen(entries: dict[str, Any], outputs: Sequence[str] | None, name: str) -> dict[str, float]:
    """The named outputs, or else every number."""
    if outputs:
        found = MemoryTable({key: [0] for key in entries or ["."]}, name).find(outputs)
        if missing := [output for output, column in zip(outputs, found, strict=True) if column is None]:
            raise DistnetError(f"{name} has no value for {listing(missing)}; it has {listing(entries)}")
        cells = list(entries.values())
        entries = {output: cells[column or 0] for output, column in zip(outputs, found, strict=True)}
    elif not (entries := {key: cell for key, cell in entries.items() if _is_value(cell) and key}):
        raise DistnetError(f"{name} holds no number with a name")
    return dict(zip(entries, _values(list(entries.values())), strict=True))


def _flattened(document: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in document.items():
        entries |= _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return entries


def _from_json(text: str, outputs: Sequence[str] | None, name: str) -> Any:
    try:
        document = json.loads(text)
    except ValueError as error:
        raise DistnetError(f"{name} is not valid JSON ({error})") from None
    if not isinstance(document, dict):
        return _values(document if isinstance(document, list) else [document])
    entries = _flattened(document)
    if not outputs:  # flags, text and lists are no outputs unless they are asked for
        entries = {key: value for key, value in entries.items() if not isinstance(value, bool | str)}
    return _chosen(entries, outputs, name)


def _from_table(path: Path, text: str, outputs: Sequence[str] | None) -> Any:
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
    header = lines[-2].lstrip("# ") if len(lines) > 1 else ""
    delimiter = next((each for each in DELIMITERS if len(next(split_lines([header], each), [])) > 1), "\t")
    *above, cells = split_lines([*lines[:-2], header], delimiter)
    # Numbers that far up would be further rows, of which the header is one.
    plain = header and not any(any(map(_is_value, row)) for row in (*above, cells) if len(row) == len(cells) > 1)
    table = FileTable(path, outputs or cells) if outputs or (plain and not any(map(_is_value, cells))) else None
    if table is None or table.size != 1:
        raise DistnetError(f"{path.name} must hold a header and one row, or a name and a value on each line")
    if not outputs and len(set(table.names)) < len(table.names):
        raise DistnetError(f"{path.name} has two columns of one name")
    table.find(outputs or [])  # refuses a name that is there twice
    return _chosen({name: table.text(column)[0] for column, name in enumerate(table.names)}, outputs, path.name)


def from_file(name: str, outputs: Sequence[str] | None, folder: Path, _: Capture) -> Any:
    path = folder / name
    if not path.is_file():
        raise DistnetError(f"the program wrote no {name}")
    if path.stat().st_size > _LARGEST_BYTES:
        raise DistnetError(f"{name} is larger than {_LARGEST_BYTES >> 20} MB. Read it with a function")
    if not (text := read_text(path, outputs or ())[0]).strip():
        raise DistnetError(f"{name} is empty")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    return _from_json(text, outputs, name) if is_json else _from_table(path, text, outputs)
