"""A sheet of an .xlsx workbook as a person sees it, as tab-separated text."""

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

MOST_UNPACKED_BYTES, MOST_CELLS = 500_000_000, 20_000_000
_GLANCE_ROWS = 200
_SECONDS = {"hours": 3600, "minutes": 60, "seconds": 1}


def _as_text(rows: list[list[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


class _Workbook:
    def __init__(self, data: bytes, path: Path) -> None:
        self._data, self._path, self._book = data, path, self._open(data, computed=True)
        self.notes: list[str] = []
        self._units: dict[int, str] = {}  # by column

    @staticmethod
    def _open(data: bytes, *, computed: bool) -> Any:
        return import_extra("openpyxl", "xlsx").load_workbook(io.BytesIO(data), read_only=True, data_only=computed)

    def _rows(self, sheet: Any) -> Iterator[tuple[Any, ...]]:
        sheet.reset_dimensions()  # some writers state them wrongly
        cells = 0
        for row in sheet.iter_rows():
            if (cells := cells + len(row) + 1) > MOST_CELLS:
                raise DistnetError(f"{self._path} has more than {MOST_CELLS:,} cells. Save it as CSV.")
            yield row

    def _shown(self, cell: Any) -> str:
        if isinstance(value := cell.value, datetime.timedelta):
            leading = re.search(r"\[([hms])", cell.number_format.lower())
            unit = next(name for name in _SECONDS if name[0] == (leading[1] if leading else "h"))
            return repr(value.total_seconds() / _SECONDS[self._units.setdefault(cell.column, unit)])
        return "" if value is None else " ".join(value.split()) if isinstance(value, str) else str(value)

    def choose(self, name: str | None, merit: Callable[[str], int]) -> Any:
        sheets = {each.title: each for each in self._book.worksheets if name or each.sheet_state == "visible"}
        if name is not None:
            alike = [title for title in sheets if title.strip().casefold() == name.strip().casefold()]
            if not alike:
                raise DistnetError(f"{self._path} has no sheet {name!r}. {suggestion(name, sheets)}")
            return sheets[name if name in alike else alike[0]]
        merits = {}
        for title, sheet in sheets.items() if len(sheets) > 1 else ():
            rows = itertools.islice(self._rows(sheet), _GLANCE_ROWS)
            merits[title] = merit(_as_text([[self._shown(cell) for cell in row] for row in rows]))
        first, self._units = next(iter(sheets)), {}
        best = [title for title, own in merits.items() if own == max(merits.values()) > 0] or [first]
        if len(best) > 1:
            advice = f"Name one, as in '{self._path.name}#{best[-1]}'."
            if best[0] != first:
                raise DistnetError(f"Several sheets of {self._path} have the columns: {listing(best)}. {advice}")
            self.notes.append(f"{self._path}: of the sheets {listing(best)}, only the first is read. {advice}")
        return sheets[best[0]]

    def read(self, sheet: Any) -> list[list[str]]:
        rows, unsure = [], set()
        for number, row in enumerate(self._rows(sheet)):
            rows.append([self._shown(cell) for cell in row])
            # A formula that gives "" has the type of text. One that a program wrote has no result at all.
            unsure |= {(number, n) for n, cell in enumerate(row) if cell.value is None and cell.data_type != "str"}
        written = self._rows(self._open(self._data, computed=False)[sheet.title]) if unsure else ()
        for number, row in enumerate(written):
            if any(cell.data_type == "f" and (number, n) in unsure for n, cell in enumerate(row)):
                raise DistnetError(
                    f"{self._path}, line {number + 1}: a formula has no result. Open and save the workbook."
                )
        if self._units:
            self.notes.append(f"{self._path}: durations are read as {listing(sorted({*self._units.values()}))}.")
        # A read-only sheet does not tell of its merged cells.
        with sheet._get_source() as source:  # noqa: SLF001
            ranges = re.findall(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"', source.read())
        bounds = import_extra("openpyxl.utils", "xlsx").range_boundaries
        return unmerge(rows, [bounds(each.decode()) for each in ranges])


def workbook_text(data: bytes, path: Path, sheet: str | None, merit: Callable[[str], int]) -> str:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise DistnetError(f"{path} is an archive, and no .xlsx workbook. Save it as .xlsx or CSV.")
            if sum(each.file_size for each in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise DistnetError(f"{path} unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB. Save it as CSV.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = _Workbook(data, path)
            rows = book.read(book.choose(sheet, merit))
    except DistnetError:
        raise
    except Exception as error:
        raise DistnetError(f"{path} is not a readable workbook ({error}). Save it again, or as CSV.") from None
    warn(book.notes)
    return _as_text(rows)
