"""Numbers as spreadsheets, Fortran and other locales write them. A column is its cells joined by newlines."""

import re
from collections.abc import Iterable

import numpy as np

_FAILED = re.compile(
    r"[+-]?(nan(\(\w*\)|q)?|inf(inity)?|∞|1[.,]#(inf|ind|[qs]nan)\d*)|n/?a|<na>|null|none|fail(ed)?|error"
    r"|#[\w/]+[!?]?|\*+",
    re.IGNORECASE,
)
_TRUTHS = {"true": "1", "false": "0"}
# "1,234" is a thousand or little over one; a mark in any other place can only be the decimal one.
_EITHER = {mark: re.compile(rf"^[ +-]*[1-9]\d{{0,2}}\{mark}\d{{3}} *$", re.MULTILINE) for mark in ".,"}
_DECIMAL = {
    mark: re.compile(
        rf"\{mark}(?!\d{{3}} *($|[.,]))\d|(?<![\d.,])0?\{mark}\d|\d{{4}}\{mark}\d|\d\{other}\d{{3}}\{mark}\d",
        re.MULTILINE,
    )
    for mark, other in (".,", ",.")
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+(\{mark}\d*)?([eE][+-]?\d+)?")  # noqa: RUF001
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\t": " "})


class CellError(Exception):
    def __init__(self, row: int, reason: str) -> None:
        self.row, self.reason = row, reason


def decimal_marks(columns: Iterable[str]) -> set[str]:
    """The marks that some cell shows to be decimal."""
    return {mark for column in columns for mark in ".," if mark in column and _DECIMAL[mark].search(column)}


def _choose_mark(column: str, marks_nearby: set[str]) -> str:
    marks = decimal_marks([column]) or marks_nearby
    for mark, other in (".,", ",."):
        if (
            mark in column
            and (marks != {mark} if mark == "," else other in marks)
            and (found := _EITHER[mark].search(column))
        ):
            grouped = re.search(rf"\d\{mark}\d{{3}}[.,]\d", column)  # the column does group its thousands so
            if not (grouped and marks <= {other}):
                cell = found.group().strip()
                raise CellError(
                    column.count("\n", 0, found.start()),
                    f"{cell!r} could mean {cell.replace(mark, '')} or {cell.replace(',', '.')}. Save the numbers with "
                    "decimal points and no thousands separator",
                )
    return "," if marks == {","} else "."


def _parse_cell(cell: str, mark: str) -> float:
    if _FAILED.fullmatch(cell):
        return np.nan
    text = _TRUTHS.get(cell.lower(), cell.lstrip("'=").strip('"'))
    # Fortran writes D or Q for the exponent, and leaves the letter out before three digits.
    text = re.sub(r"(?<=[\d.,])[dDqQ](?=[+-]?\d+$)|(?<=\d)(?=[+-]\d{3}$)(?<=[.,\d]{3})", "e", text)
    for decimal in (mark, ",."[mark == ","]):
        plain = text
        if _GROUPED[decimal].fullmatch(text):
            plain = re.sub(rf"[^\d{decimal}eE+-]", "", text)
        if _PLAIN.fullmatch(plain := plain.replace(decimal, ".")):
            return float(plain)
    raise ValueError(cell)


def parse_column(column: str, marks_nearby: set[str]) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN for a failure such as ``#NUM!``, and which cells are blank."""
    column = column if column.isascii() else column.translate(_TIDY)
    mark = _choose_mark(column, marks_nearby)
    if "_" not in column and ("," not in column if mark == "." else "." not in column):
        quick = column.replace(",", ".").replace("D", "e").replace("d", "e").split("\n")
        try:
            return np.array(quick, float), np.zeros(len(quick), bool)
        except ValueError:
            pass
    else:
        quick = []
    cells = column.split("\n")
    values, blank = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    for row, cell in enumerate(cells):
        try:
            values[row] = float(quick[row])
        except (ValueError, IndexError):
            blank[row] = not cell.strip()
            try:
                values[row] = np.nan if blank[row] else _parse_cell(cell.strip(), mark)
            except ValueError:
                raise CellError(row, f"{cell.strip()[:40]!r} is not a number") from None
    return values, blank


def is_number(cell: str) -> bool:
    try:
        _parse_cell(cell.translate(_TIDY).strip(), ".")
    except ValueError:
        return False
    return any(character.isdigit() for character in cell)


def is_failure(cell: str) -> bool:
    return bool(_FAILED.fullmatch(cell.strip()))


def last_digit_unit(values: np.ndarray) -> np.ndarray:
    """The place value of each number's last nonzero decimal digit: how coarsely it may have been rounded."""
    units = np.where(values == 0, np.inf, 0.0)
    with np.errstate(all="ignore"):
        leading = 10.0 ** np.floor(np.log10(np.abs(values)))
        for digits in range(15):
            unit = leading / 10.0**digits
            whole = np.abs(values / unit - np.round(values / unit)) <= 1e-15 * 10.0 ** (digits + 1) / 2
            units = np.where((units == 0) & whole, unit, units)
    return units


def disagree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two good values that differ by more than one's rounding to nine or more digits."""
    differ = np.isfinite(first) & np.isfinite(second) & (first != second)
    a, b = first[differ], second[differ]
    rounding = np.minimum(np.maximum(last_digit_unit(a), last_digit_unit(b)), 1e-8 * np.abs(a)) / 2
    differ[differ] = np.abs(a - b) > np.maximum(rounding * 1.001, 1e-15 * np.abs(a))
    return differ


def is_marker(values: np.ndarray, marker: float) -> np.ndarray:
    """Perhaps in single precision."""
    return np.asarray(np.abs(values - marker) <= 1e-7 * abs(marker))
