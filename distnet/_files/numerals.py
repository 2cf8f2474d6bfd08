"""Parsing numbers as spreadsheets, Fortran and other locales write them, and comparing rounded ones.

A *column* here is one string, with its cells joined by newlines. The *mark* is the decimal point or comma. It is
decided for a whole column, since one cell such as ``1,234`` does not show it.
"""

import contextlib
import re
from collections.abc import Iterable

import numpy as np

_FAILED = re.compile(
    r"[+-]?(nan(\(\w*\)|q)?|inf(inity)?|∞|1[.,]#(inf|ind|[qs]nan)\d*)"  # as C libraries print them
    r"|n/?a|<na>|null|none|fail(ed)?|error"
    r"|#[\w/]+[!?]?"  # a spreadsheet's error, such as #DIV/0!
    r"|\*+",  # Fortran's overflow of a field
    re.IGNORECASE,
)
_TRUTH_VALUES = {"true": "1", "false": "0"}
_OTHER_MARK = {".": ",", ",": "."}
# "1,234" is a thousand or a little over one.
_AMBIGUOUS = {mark: re.compile(rf"^[ +-]*[1-9]\d{{0,2}}\{mark}\d{{3}} *$", re.MULTILINE) for mark in ".,"}
# A mark in any other place can only be the decimal one.
_SURELY_DECIMAL = {
    mark: re.compile(
        rf"\{mark}(?!\d{{3}} *($|[.,]))\d"  # 1,23
        rf"|(?<![\d.,])0?\{mark}\d"  # 0,234
        rf"|\d{{4}}\{mark}\d"  # 1234,567
        rf"|\d\{other}\d{{3}}\{mark}\d",  # 1.234,567
        re.MULTILINE,
    )
    for mark, other in _OTHER_MARK.items()
}
# A number with thousands separators, by its decimal mark.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+(\{mark}\d*)?([eE][+-]?\d+)?")
    for mark, other in _OTHER_MARK.items()
}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# Fortran writes D or Q for the exponent, and leaves the letter out before three digits, as in 1.5-100. The last
# look-behind wants three digits or marks before that sign, so that a range such as 5-100 is not taken for a number.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.,])[dDqQ](?=[+-]?\d+$)|(?<=\d)(?=[+-]\d{3}$)(?<=[.,\d]{3})")
# Typographic minus signs and spaces.
_TO_ASCII = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\t": " "})

_DOUBLE_DIGITS = 15  # significant decimal digits that a 64-bit float always keeps
_DOUBLE_PRECISION = 1e-15  # the relative error of a value that was written with that many
_SINGLE_PRECISION = 1e-7  # the relative error of a value that went through a 32-bit float
_NINTH_DIGIT = 1e-8  # the largest place value, relative to a number, of its ninth significant digit


class CellError(Exception):
    """A cell that is no number. The caller knows where that `row` of the column is in the user's file."""

    def __init__(self, row: int, reason: str) -> None:
        self.row = row
        self.reason = reason


def parse_column(column: str, marks_nearby: set[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the values, with NaN for a blank or a failure such as ``#NUM!``, and a flag for each blank cell.

    `marks_nearby` are the decimal marks of the rest of the file, which count if this column shows none.
    """
    if not column.isascii():
        column = column.translate(_TO_ASCII)
    mark = _choose_mark(column, marks_nearby)

    # Most columns need no more than NumPy's parser. It would take "1_000" for a number, which no user means.
    plain_cells = None
    if "_" not in column and _OTHER_MARK[mark] not in column:
        plain_cells = column.replace(",", ".").replace("D", "e").replace("d", "e").split("\n")
        with contextlib.suppress(ValueError):
            return np.array(plain_cells, float), np.zeros(len(plain_cells), bool)

    cells = column.split("\n")
    values = np.full(len(cells), np.nan)
    blank = np.zeros(len(cells), bool)
    for row, cell in enumerate(cells):
        if plain_cells is not None:
            try:
                values[row] = float(plain_cells[row])
            except ValueError:
                pass  # This is one of the cells that need the full parser.
            else:
                continue
        blank[row] = not cell.strip()
        try:
            values[row] = np.nan if blank[row] else _parse_cell(cell.strip(), mark)
        except ValueError:
            raise CellError(row, f"{cell.strip()[:40]!r} is not a number") from None
    return values, blank


def decimal_marks(columns: Iterable[str]) -> set[str]:
    """Return the marks that some cell in these columns shows to be decimal."""
    return {mark for column in columns for mark in ".," if mark in column and _SURELY_DECIMAL[mark].search(column)}


def _choose_mark(column: str, marks_nearby: set[str]) -> str:
    """Decide a column's decimal mark, and refuse a cell that could be read in two ways."""
    marks = decimal_marks([column]) or marks_nearby
    # A point counts as decimal unless there are decimal commas. A comma does so only if all decimal marks are commas.
    is_in_doubt = {".": "," in marks, ",": marks != {","}}
    for mark, other in _OTHER_MARK.items():
        ambiguous = _AMBIGUOUS[mark].search(column) if mark in column and is_in_doubt[mark] else None
        if ambiguous is None:
            continue
        groups_thousands = re.search(rf"\d\{mark}\d{{3}}[.,]\d", column)  # as in 1,234.5 or 1,234,567
        is_never_decimal = marks <= {other}  # no cell shows this mark as a decimal one
        if not (groups_thousands and is_never_decimal):
            cell = ambiguous.group().strip()
            raise CellError(
                column.count("\n", 0, ambiguous.start()),
                f"{cell!r} could mean {cell.replace(mark, '')} or {cell.replace(',', '.')}. Save the numbers with "
                "decimal points and no thousands separator",
            )
    return "," if marks == {","} else "."


def _parse_cell(cell: str, mark: str) -> float:
    """Parse one cell with the decimal `mark`, or else with the other one. Raise ValueError if it is no number."""
    if _FAILED.fullmatch(cell):
        return np.nan
    unquoted = cell.lstrip("'=").strip('"')  # Spreadsheets protect text as '1.5 or ="1.5".
    text = _FORTRAN_EXPONENT.sub("e", _TRUTH_VALUES.get(cell.lower(), unquoted))
    for decimal in (mark, _OTHER_MARK[mark]):
        ungrouped = re.sub(rf"[^\d{decimal}eE+-]", "", text) if _GROUPED[decimal].fullmatch(text) else text
        plain = ungrouped.replace(decimal, ".")
        if _PLAIN.fullmatch(plain):
            return float(plain)
    raise ValueError(cell)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number in any spelling. Words such as ``nan`` and ``true`` are not."""
    try:
        _parse_cell(cell.translate(_TO_ASCII).strip(), ".")
    except ValueError:
        return False
    return any(character.isdigit() for character in cell)


def is_failure(cell: str) -> bool:
    """Tell whether a cell marks a failed result, as ``nan``, ``inf`` and ``#NUM!`` do."""
    return bool(_FAILED.fullmatch(cell.strip()))


def last_digit_unit(values: np.ndarray) -> np.ndarray:
    """Return the place value of each number's last nonzero digit, which is how coarsely it may have been rounded.

    That is 0.01 for 1.25 and 100 for 300. It is infinite for zero, and 0 for a number with all its digits.
    """
    units = np.where(values == 0, np.inf, 0.0)
    with np.errstate(all="ignore"):
        leading_unit = 10.0 ** np.floor(np.log10(np.abs(values)))
        for digits in range(_DOUBLE_DIGITS):
            unit = leading_unit / 10.0**digits
            in_units = values / unit
            is_whole = np.abs(in_units - np.round(in_units)) <= _DOUBLE_PRECISION * 10.0 ** (digits + 1) / 2
            units = np.where((units == 0) & is_whole, unit, units)
    return units


def disagree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Flag the pairs of finite values that differ by more than a rounding to nine or more digits explains.

    Two copies of one value may have been written with different numbers of digits. A value with fewer than nine is
    more likely exact than rounded, so that 1.2 and 1.23 disagree. The nine is a choice.
    """
    differ = np.isfinite(first) & np.isfinite(second) & (first != second)
    a = first[differ]
    b = second[differ]
    coarser_unit = np.maximum(last_digit_unit(a), last_digit_unit(b))
    rounding = np.minimum(coarser_unit, _NINTH_DIGIT * np.abs(a)) / 2
    tolerance = np.maximum(rounding * 1.001, _DOUBLE_PRECISION * np.abs(a))  # An exact half must pass too.
    differ[differ] = np.abs(a - b) > tolerance
    return differ


def is_marker(values: np.ndarray, marker: float) -> np.ndarray:
    """Flag the values that equal the user's `marker` of a failure, even if they were kept in single precision."""
    return np.asarray(np.abs(values - marker) <= _SINGLE_PRECISION * abs(marker))
