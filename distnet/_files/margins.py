"""Rows of a table that are no data: units under the header, and sums at the foot."""

import re

import numpy as np

from .._problem.spelling import composed
from .numerals import is_failure, is_number
from .tables import Table

_SUMMARY = re.compile(r"(grand |sub)?totals?|sums?|mean|average|median|min(imum)?|max(imum)?|std", re.IGNORECASE)
_ID = re.compile(r"'?[a-z]{6}-(h|\d+)-\d+", re.IGNORECASE)
_STARTS_A_VALUE = re.compile(r"[+-]?[.,]?\d(?!/|$)|[<>≤≥]=?\s*[+-]?[.,]?\d")  # a number, or a detection limit
_FOOT_ROWS = 8


def _has_units(table: Table) -> bool:
    if table.size < 2:
        return False
    tops = [table.ends(column, 6)[0] for column in range(len(table.names))]
    numeric = [top[0] for top in tops if any(map(is_number, top[1:]))]
    if any(_ID.fullmatch(top[0]) for top in tops) or any(_STARTS_A_VALUE.match(cell) for cell in numeric):
        return False
    # A lone 1 is the unit of a ratio.
    words = [cell for cell in numeric if cell.strip("-") and not is_number(cell) and not is_failure(cell)]
    return len(words) > sum(map(is_number, numeric)) and all(cell == "1" for cell in numeric if is_number(cell))


def _foot(table: Table) -> int:
    """How many of the last rows are labelled as a summary, in a column where no row above is."""
    count = 0
    for column in range(len(table.names)):
        bottom = table.ends(column, min(_FOOT_ROWS, table.size - 1))[1]
        labels = [bool(_SUMMARY.fullmatch(cell.strip(" :"))) for cell in reversed(bottom)]
        own = [*labels, False].index(False)
        if own > count and not any(map(_SUMMARY.fullmatch, table.text(column)[:-own])):
            count = own
    return count


def trim_margins(table: Table, words: frozenset[str] = frozenset()) -> list[str]:
    """Returns notes on what it took off. No row is a summary for a cell that is one of the inputs' ``words``."""
    units, foot = _has_units(table), _foot(table)
    foot_cells = (cell for column in range(len(table.names)) for cell in table.ends(column, foot)[1])
    if foot and words.intersection(map(composed, foot_cells)):
        foot = 0
    notes = [f"{table.source}, {table.where(0)} holds units, and is skipped. They are not converted."] if units else []
    for row in range(table.size - foot, table.size):
        notes.append(f"{table.source}, {table.where(row)} sums up the others, and is skipped.")
    table.trim(int(units), foot)
    return notes


def is_sum(numbers: np.ndarray) -> bool:
    """Whether the last row is the sum of the others."""
    with np.errstate(all="ignore"):
        sums, last = np.nansum(numbers[:-1], axis=0), numbers[-1]
        equal = np.abs(sums - last) <= 1e-4 * np.abs(last)
    return len(numbers) > 2 and bool(np.any(equal & (last != 0)) and np.all(equal | np.isnan(last)))
