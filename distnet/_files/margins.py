"""Recognising the rows of a table that are not data: units under the header, and totals at the foot."""

import re

import numpy as np

from .._problem.spelling import composed
from .numerals import is_failure, is_number
from .tables import Table

_SUMMARY = re.compile(r"(grand |sub)?totals?|sums?|mean|average|median|min(imum)?|max(imum)?|std", re.IGNORECASE)
_POINT_ID = re.compile(r"'?[a-z]{6}-(h|\d+)-\d+", re.IGNORECASE)
_STARTS_A_VALUE = re.compile(r"[+-]?[.,]?\d(?!/|$)|[<>≤≥]=?\s*[+-]?[.,]?\d")  # a number, or a detection limit
_TOP_ROWS = 6  # rows that show whether a column holds numbers under its first cell
_MOST_FOOT_ROWS = 8  # rows at the end that may be summaries
_SUM_TOLERANCE = 1e-4  # relative, since a total is often shown rounded


def trim_margins(table: Table, words: frozenset[str] = frozenset()) -> list[str]:
    """Remove a row of units and any summary rows from the table, and return a note on each.

    `words` are the categories of the inputs. A row with one of them, such as "max", is a run and no summary.
    """
    has_units = _has_units(table)
    foot = _count_summary_rows(table)
    foot_cells = (cell for column in range(len(table.names)) for cell in table.ends(column, foot)[1])
    if foot and words.intersection(map(composed, foot_cells)):
        foot = 0
    notes = []
    if has_units:
        notes.append(f"{table.source}, {table.where(0)} holds units, and is skipped. They are not converted.")
    for row in range(table.size - foot, table.size):
        notes.append(f"{table.source}, {table.where(row)} sums up the others, and is skipped.")
    table.trim(int(has_units), foot)
    return notes


def is_sum(numbers: np.ndarray) -> bool:
    """Tell whether the last of ``(rows, columns)`` numbers is the sum of the other rows, wherever it is not blank."""
    last = numbers[-1]
    with np.errstate(all="ignore"):
        sums = np.nansum(numbers[:-1], axis=0)
        equal = np.abs(sums - last) <= _SUM_TOLERANCE * np.abs(last)
    return len(numbers) > 2 and bool(np.any(equal & (last != 0)) and np.all(equal | np.isnan(last)))


def _has_units(table: Table) -> bool:
    """Tell whether the first row has text where the rows below have numbers."""
    if table.size < 2:
        return False
    tops = [table.ends(column, _TOP_ROWS)[0] for column in range(len(table.names))]
    if any(_POINT_ID.fullmatch(top[0]) for top in tops):
        return False
    cells = [top[0] for top in tops if any(map(is_number, top[1:]))]
    if any(_STARTS_A_VALUE.match(cell) for cell in cells):
        return False
    numbers = [cell for cell in cells if is_number(cell)]
    texts = [cell for cell in cells if cell.strip("-") and not is_number(cell) and not is_failure(cell)]
    return len(texts) > len(numbers) and all(cell == "1" for cell in numbers)  # A lone 1 is the unit of a ratio.


def _count_summary_rows(table: Table) -> int:
    """Count the last rows that are labelled as a summary, in a column where no row above is."""
    most = 0
    for column in range(len(table.names)):
        _, bottom = table.ends(column, min(_MOST_FOOT_ROWS, table.size - 1))
        is_summary = [bool(_SUMMARY.fullmatch(cell.strip(" :"))) for cell in reversed(bottom)]
        count = [*is_summary, False].index(False)
        if count > most and not any(map(_SUMMARY.fullmatch, table.text(column)[:-count])):
            most = count
    return most
