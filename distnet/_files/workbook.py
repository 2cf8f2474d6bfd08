"""The first sheet of an .xlsx workbook, as tab-separated text."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from .._errors import DistnetError, import_extra

MOST_UNPACKED_BYTES, MOST_CELLS = 500_000_000, 20_000_000


def _text(cell: Any) -> str:
    return "" if cell is None else " ".join(cell.split()) if isinstance(cell, str) else str(cell)


def _rows(data: bytes, path: Path, *, computed: bool) -> Any:
    book = import_extra("openpyxl", "xlsx").load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
    sheet, cells = next(each for each in book.worksheets if each.sheet_state == "visible"), 0
    sheet.reset_dimensions()  # some writers state them wrongly
    for row in sheet.iter_rows(values_only=True):
        if (cells := cells + len(row) + 1) > MOST_CELLS:
            raise DistnetError(f"{path} has more than {MOST_CELLS:,} cells. Save it as CSV.")
        yield row


def workbook_text(data: bytes, path: Path) -> str:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise DistnetError(f"{path} is an archive, and no .xlsx workbook. Save it as .xlsx or CSV.")
            if sum(each.file_size for each in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise DistnetError(f"{path} unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB. Save it as CSV.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            rows = [list(map(_text, row)) for row in _rows(data, path, computed=True)]
            # A program that writes a formula leaves no result, which would read as a blank.
            written = _rows(data, path, computed=False) if any("" in row for row in rows) else ()
            for number, (row, own) in enumerate(zip(rows, written, strict=False), 1):
                blanks = [str(cell) for text, cell in zip(row, own, strict=False) if not text]
                if any(cell.startswith("=") and '""' not in cell for cell in blanks):
                    raise DistnetError(f"{path}, line {number}: a formula has no result. Open and save the workbook.")
    except DistnetError:
        raise
    except Exception as error:
        raise DistnetError(f"{path} is not a readable workbook ({error}). Save it again, or as CSV.") from None
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()
