"""Reading one sheet of an .xlsx workbook as a person sees it, into tab-separated text.

The readers of text files then do the rest. openpyxl is optional, so its sheets and cells have no type here.
"""

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .._errors import DistnetError, import_extra, listing, suggestion, warn
from .merged_cells import unmerge

MOST_UNPACKED_BYTES = 500_000_000  # A small archive can unpack to more than the memory holds.
MOST_CELLS = 20_000_000  # in one sheet, each of which becomes a Python string
_RATED_ROWS = 200  # rows from the top of each sheet, by which one of them is chosen
_SECONDS = {"hours": 3600, "minutes": 60, "seconds": 1}
_DURATION_UNITS = {"h": "hours", "m": "minutes", "s": "seconds"}  # by the letter in a format such as [h]:mm
_MERGED_RANGE = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')


def workbook_text(data: bytes, path: Path, sheet: str | None, rate_sheet: Callable[[str], int]) -> str:
    """Return the text of the named `sheet`, or else of the visible one whose text `rate_sheet` rates highest."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise DistnetError(f"{path} is an archive, and no .xlsx workbook. Save it as .xlsx or CSV.")
            if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise DistnetError(f"{path} unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB. Save it as CSV.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = _Workbook(data, path)
            rows = book.read(book.best_sheet(rate_sheet) if sheet is None else book.named_sheet(sheet))
    except DistnetError:
        raise
    except Exception as error:  # A damaged file makes openpyxl raise errors of many kinds.
        raise DistnetError(f"{path} is not a readable workbook ({error}). Save it again, or as CSV.") from None
    warn(book.notes)
    return _as_text(rows)


def _as_text(rows: list[list[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


class _Workbook:
    """An open workbook, and the notes for the user that reading it gives."""

    def __init__(self, data: bytes, path: Path) -> None:
        self._data = data
        self._path = path
        self._book = self._open(computed=True)
        self._duration_units: dict[int, str] = {}  # by column, from its first duration
        self.notes: list[str] = []

    def named_sheet(self, name: str) -> Any:
        """Find a sheet by its title, even a hidden one. Case counts only where it tells two apart."""
        sheets = {sheet.title: sheet for sheet in self._book.worksheets}
        alike = [title for title in sheets if title.strip().casefold() == name.strip().casefold()]
        if not alike:
            raise DistnetError(f"{self._path} has no sheet {name!r}. {suggestion(name, sheets)}")
        return sheets[name if name in alike else alike[0]]

    def best_sheet(self, rate_sheet: Callable[[str], int]) -> Any:
        """Choose the visible sheet with the highest rating. A tie is refused, unless the first sheet is in it."""
        sheets = {sheet.title: sheet for sheet in self._book.worksheets if sheet.sheet_state == "visible"}
        first = next(iter(sheets))
        if len(sheets) == 1:
            return sheets[first]
        ratings = {}
        for title, sheet in sheets.items():
            rows = itertools.islice(self._rows(sheet), _RATED_ROWS)
            ratings[title] = rate_sheet(_as_text([[self._cell_text(cell) for cell in row] for row in rows]))
        self._duration_units = {}  # Those of the other sheets must not count.

        highest = max(ratings.values())
        best = [title for title, rating in ratings.items() if rating == highest] if highest > 0 else [first]
        if len(best) > 1:
            advice = f"Name one, as in '{self._path.name}#{best[-1]}'."
            if best[0] != first:
                raise DistnetError(f"Several sheets of {self._path} have the columns: {listing(best)}. {advice}")
            self.notes.append(f"{self._path}: of the sheets {listing(best)}, only the first is read. {advice}")
        return sheets[best[0]]

    def read(self, sheet: Any) -> list[list[str]]:
        """Return the text of each cell by row, with merged cells written out."""
        rows = []
        empty_cells = set()
        for number, row in enumerate(self._rows(sheet)):
            rows.append([self._cell_text(cell) for cell in row])
            # A formula that gives "" has the type of text. One that a program wrote has no result at all.
            empty_cells |= {
                (number, column) for column, cell in enumerate(row) if cell.value is None and cell.data_type != "str"
            }
        if empty_cells:
            self._refuse_formulas(sheet.title, empty_cells)
        if self._duration_units:
            units = sorted(set(self._duration_units.values()))
            self.notes.append(f"{self._path}: durations are read as {listing(units)}.")

        # A read-only sheet does not tell of its merged cells, so they come from its XML.
        with sheet._get_source() as source:  # noqa: SLF001
            references = _MERGED_RANGE.findall(source.read())
        range_boundaries = import_extra("openpyxl.utils", "xlsx").range_boundaries
        return unmerge(rows, [range_boundaries(reference.decode()) for reference in references])

    def _open(self, *, computed: bool) -> Any:
        """Open the workbook with the results of its formulas if `computed`, and else with the formulas themselves."""
        openpyxl = import_extra("openpyxl", "xlsx")
        return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=computed)

    def _refuse_formulas(self, title: str, empty_cells: set[tuple[int, int]]) -> None:
        """Refuse the sheet if one of these cells, by row and column, is a formula that was never worked out."""
        for number, row in enumerate(self._rows(self._open(computed=False)[title])):
            if any(cell.data_type == "f" and (number, column) in empty_cells for column, cell in enumerate(row)):
                raise DistnetError(
                    f"{self._path}, line {number + 1}: a formula has no result. Open and save the workbook."
                )

    def _rows(self, sheet: Any) -> Iterator[tuple[Any, ...]]:
        sheet.reset_dimensions()  # Some writers state them wrongly.
        cell_count = 0
        for row in sheet.iter_rows():
            cell_count += len(row) + 1  # An empty row counts too.
            if cell_count > MOST_CELLS:
                raise DistnetError(f"{self._path} has more than {MOST_CELLS:,} cells. Save it as CSV.")
            yield row

    def _cell_text(self, cell: Any) -> str:
        """Write a cell on one line. A duration becomes a number, in the leading unit of its column's format."""
        value = cell.value
        if value is None:
            return ""
        if isinstance(value, str):
            return " ".join(value.split())
        if isinstance(value, datetime.timedelta):
            leading = re.search(r"\[([hms])", cell.number_format.lower())
            unit = self._duration_units.setdefault(cell.column, _DURATION_UNITS[leading[1] if leading else "h"])
            return repr(value.total_seconds() / _SECONDS[unit])
        return str(value)
