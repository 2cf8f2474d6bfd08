"""A sheet's merged cells, written out so that one row is the header and each other row stands alone."""

from collections import Counter
from collections.abc import Sequence

from .numerals import is_number

_HEADER_WITHIN = 20  # rows


def _header_row(rows: list[list[str]], merges: list[tuple[int, int, int, int]]) -> int:
    """The last of the header: where merged headings end, or else the row above the first that is mostly numbers."""
    filled = [[cell for cell in row if cell] for row in rows[:_HEADER_WITHIN]]
    first = next((n for n, row in enumerate(filled) if len(row) > 1 and 2 * sum(map(is_number, row)) >= len(row)), 0)
    ends = [bottom for left, top, _, bottom in merges if top < first <= bottom and not is_number(rows[top][left])]
    return min(ends, default=first - 1)


def unmerge(rows: list[list[str]], ranges: Sequence[tuple[int, int, int, int]]) -> list[list[str]]:
    """In place. Ranges are left, top, right and bottom, from 1."""
    width = max(map(len, rows), default=0)
    inside = [(a - 1, b - 1, min(c, width) - 1, min(d, len(rows)) - 1) for a, b, c, d in ranges]
    for row in rows if ranges else ():
        row += [""] * (width - len(row))
    merges = [own for own in inside if own[0] <= own[2] and own[1] <= own[3] and rows[own[1]][own[0]]]
    last = _header_row(rows, merges) if merges else -1
    counts = Counter(rows[last]) if merges else {}
    for left, top, right, bottom in merges:
        text, below = rows[top][left], rows[last][left : right + 1]
        if top > last:
            for row in rows[top + 1 : bottom + 1]:
                row[left] = text
        elif bottom >= last:
            rows[top][left], rows[last][left] = "", text
        # A heading over others only groups them, unless they need it to be told apart.
        elif bottom == last - 1 and all(below) and any(counts[cell] > 1 or is_number(cell) for cell in below):
            rows[last][left : right + 1] = [f"{text}[{own}]" if is_number(own) else f"{text} {own}" for own in below]
            rows[top][left] = ""
    return rows
