"""Writing out the merged cells of a sheet, so that one row is the header and each other row stands alone.

A value that is merged down several rows is repeated in each. The heading "flow", merged over the headings 1 and 2,
gives ``flow[1]`` and ``flow[2]``.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .numerals import is_number

_HEADER_WITHIN = 20  # rows from the top


class _Merge(NamedTuple):
    """A rectangle of merged cells, counted from 0 and with both ends included. Its text is at the top left."""

    left: int
    top: int
    right: int
    bottom: int


def unmerge(rows: list[list[str]], ranges: Sequence[tuple[int, int, int, int]]) -> list[list[str]]:
    """Change the `rows` in place, and return them. `ranges` are left, top, right and bottom, counted from 1."""
    if not ranges:
        return rows
    width = max(map(len, rows), default=0)
    for row in rows:
        row += [""] * (width - len(row))
    merges = []
    for left, top, right, bottom in ranges:
        merge = _Merge(left - 1, top - 1, min(right, width) - 1, min(bottom, len(rows)) - 1)
        if merge.left <= merge.right and merge.top <= merge.bottom and rows[merge.top][merge.left]:
            merges.append(merge)
    if not merges:
        return rows

    header_row = _last_header_row(rows, merges)
    header = rows[header_row]
    counts = Counter(header)
    for left, top, right, bottom in merges:
        text = rows[top][left]
        headings = header[left : right + 1]
        if top > header_row:  # A value that several rows share is repeated in each.
            for row in rows[top + 1 : bottom + 1]:
                row[left] = text
        elif bottom >= header_row:  # A tall heading moves down into the header.
            rows[top][left] = ""
            header[left] = text
        elif bottom == header_row - 1 and all(headings):
            # A heading over others only groups them, unless they need it to be told apart.
            are_ambiguous = any(counts[heading] > 1 or is_number(heading) for heading in headings)
            if are_ambiguous:
                header[left : right + 1] = [
                    f"{text}[{heading}]" if is_number(heading) else f"{text} {heading}" for heading in headings
                ]
                rows[top][left] = ""
    return rows


def _last_header_row(rows: list[list[str]], merges: list[_Merge]) -> int:
    """Find the row where merged headings end, or else the one above the first row that is mostly numbers."""
    filled = [[cell for cell in row if cell] for row in rows[:_HEADER_WITHIN]]
    numeric_rows = (
        n for n, cells in enumerate(filled) if len(cells) > 1 and 2 * sum(map(is_number, cells)) >= len(cells)
    )
    first_numeric = next(numeric_rows, 0)
    heading_ends = [
        merge.bottom
        for merge in merges
        if merge.top < first_numeric <= merge.bottom and not is_number(rows[merge.top][merge.left])
    ]
    return min(heading_ends, default=first_numeric - 1)
