"""Recognising distnet's output by its content, for files of which this machine has no record.

Such a file was written by an earlier release, or elsewhere, or was copied. Each test also looks for what a user would
add. Predictions have no test, since a user's table of runs can look just the same.
"""

import csv
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from .._store.design import ORIGINS
from .writing import as_cell

_TITLE = rb"A surrogate of [\d,]+ terms from [\d,]+ runs, written by distnet [^\s<]+"
_END_BYTES = 4096  # of a file's start and of its end, which is enough to hold every mark below

# For each kind of text, how it starts and how it ends. Answers as text have no fixed end.
_TEXT_MARKS = {
    "Python": (rb"# " + _TITLE, rb'\n"""\.split\(\), float\)\n'),
    "C": (rb"/\*\n \* " + _TITLE, rb"[\dL],\n\};\n"),
    "C header": (rb"/\*\n \* " + _TITLE, rb"\n\}\n#endif\n\n#endif\n"),
    "answers as JSON": (rb'\{\n "inputs": \[\n', rb'\n   "low": \S+,\n   "high": \S+\n  \}\n \]\n\}\n'),
    "answers as text": (rb"Surrogate of .*, from [\d,]+ evaluations(, [\d,]+ failed)?\n  ", rb"\n"),
}
_REPORT_START = re.compile(rb"<!doctype html>\n<html.*<title>Surrogate report</title>", re.DOTALL)
_REPORT_END = re.compile(rb"<p>Made by distnet [^<]+</p>\s*(<script>.*</script>\s*)?</body>\s*</html>\s*\Z", re.DOTALL)
# The first two fields of the protocol buffer: the version of the format, and the name of the producer.
_ONNX_START = b"\x08\x07\x12\x07distnet"
_WORKBOOK_SHEETS = [b"Surrogate", b"Steps", b"Terms", b"Tables"]
_ANSWERS_HEADER = ["output", "statistic", "of", "value", "low", "high"]
_POINT_ID = re.compile(r"([a-z]{6}-)?([hcer]|\d+)-\d+")
_NOISE_COLUMN = re.compile(r"(estimated_)*noise_")


def looks_like_own_output(path: Path) -> bool:
    """Whether the file is an export, a report, the answers of `show` or a table of runs."""
    with path.open("rb") as file:
        start = file.read(_END_BYTES)
        file.seek(max(0, path.stat().st_size - _END_BYTES))
        end = file.read()
    if start.startswith(b"PK\x03\x04"):
        return _is_own_archive(path)
    if start.startswith(_ONNX_START):
        return True
    # Git may have changed the ends of lines.
    start = start.replace(b"\r\n", b"\n")
    end = end.replace(b"\r\n", b"\n")
    if _REPORT_START.match(start):
        return _REPORT_END.search(path.read_bytes()) is not None
    if any(re.match(first, start) and re.search(last + rb"\Z", end) for first, last in _TEXT_MARKS.values()):
        return True
    return _is_own_table(path)


def _is_own_archive(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return _is_own_fmu(archive) if "modelDescription.xml" in archive.namelist() else _is_own_workbook(archive)
    except (zipfile.BadZipFile, zlib.error, KeyError, RuntimeError, ValueError):  # damaged, locked, or of another kind
        return False


def _is_own_fmu(archive: zipfile.ZipFile) -> bool:
    parts = {name.partition("/")[0] for name in archive.namelist()}
    has_additions = not parts <= {"modelDescription.xml", "sources", "binaries"}
    return not has_additions and b' generationTool="distnet ' in archive.read("modelDescription.xml")


def _is_own_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether it is an exported workbook that no other program has saved since.

    distnet spells each number as Python does, such as 1.0. Spreadsheets and their libraries save that as 1.
    """
    if re.findall(rb'<sheet [^>]*?name="([^"]*)"', archive.read("xl/workbook.xml")) != _WORKBOOK_SHEETS:
        return False
    sheets = [archive.read(f"xl/worksheets/sheet{number}.xml") for number in range(1, len(_WORKBOOK_SHEETS) + 1)]
    numbers = (text.decode() for sheet in sheets for text in re.findall(rb"<v>([^<]+)</v>", sheet))
    return re.search(_TITLE, sheets[0]) is not None and all(text == repr(float(text)) for text in numbers)


def is_points_list(path: Path, header: Sequence[str]) -> bool:
    """Whether the file lists points under this header. Only the study can tell an input from a column of results."""
    rows = _rows(path)
    return next(rows, []) == _as_read_back(header) and all(_is_point(row, header) for row in rows)


def is_samples_table(path: Path, names: Sequence[str], count: int) -> bool:
    """Whether the file has exactly ``count`` samples of these inputs, with no other column but estimated noises."""
    rows = _rows(path)
    header = next(rows, [])
    if [name for name in header if name in names or not _NOISE_COLUMN.match(name)] != _as_read_back(names):
        return False
    widths = [len(row) for row in rows]
    return widths == [len(header)] * count


def _is_own_table(path: Path) -> bool:
    rows = _rows(path)
    header = next(rows, [])
    if header == _ANSWERS_HEADER:
        return all(len(row) == len(header) for row in rows)
    is_of_runs = [re.sub(r"^(run_)+", "", name) for name in header[-2:]] == ["origin", "failed"]
    return is_of_runs and all(_is_run(row, header) for row in rows)


def _rows(path: Path) -> Iterator[list[str]]:
    """Yield the rows of a CSV file. What cannot be read gives an empty row, which no table of distnet's has."""
    with path.open(encoding="utf-8", newline="") as file:
        try:
            yield from csv.reader(file)
        except (UnicodeDecodeError, csv.Error):
            yield []


def _as_read_back(names: Sequence[str]) -> list[str]:
    return next(csv.reader([",".join(map(as_cell, names))]))


def _is_point(row: list[str], header: Sequence[str]) -> bool:
    return len(row) == len(header) and _POINT_ID.fullmatch(row[0]) is not None


def _is_run(row: list[str], header: list[str]) -> bool:
    """A failed run without a gap is one whose result the user has typed in."""
    if not _is_point(row, header) or row[-2] not in ORIGINS:
        return False
    return row[-1] == "False" or (row[-1] == "True" and "nan" in row)
