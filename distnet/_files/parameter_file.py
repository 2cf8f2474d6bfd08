"""SALib's parameter file: ``name, a, b[, group[, dist]]`` on each line."""

import csv
import re
from typing import Any

from .._errors import DistnetError
from .._problem.salib import KINDS, salib_input
from .numerals import CellError, decimal_marks, is_number, parse_column
from .tables import DELIMITERS, split_lines
from .text import check_guess, read_text

_ROLES = {
    "name": "name|names|parameter|param|variable|input|factor",
    "a": "a|low|lower|lowerbound|lb|min|minimum|mean|from",
    "b": "b|high|upper|upperbound|ub|max|maximum|std|sd|stdev|deviation|to",
    "group": "group|groups",
    "dist": "dist|dists|distribution",
}
_QUOTED_CELL = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*"(?![^\s,;|])')
_NUMBER_CELL = re.compile(r"(?<=[\s,;|])[-+]?\.?\d")


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = [cell.strip() for cell in next(split_lines([line], delimiter), [])]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(cells: list[str]) -> dict[str, int] | None:
    """SALib's files have no header, but one that names the columns says how they are ordered."""
    words = [re.sub(r"[\s_#-]", "", cell.casefold()) for cell in cells]
    roles = {role: n for n, word in enumerate(words) for role, names in _ROLES.items() if word in names.split("|")}
    return roles if {"name", "a", "b"} <= roles.keys() else None


def _rows(lines: list[tuple[int, str]], delimiter: str) -> tuple[list[tuple[int, list[str]]], list[int]]:
    """The rows that define an input, as name, a, b, group, dist and the rest; and the lines that do not."""
    rows: list[tuple[int, list[str]]] = []
    bad: list[int] = []
    roles, margin = None, None
    for number, line in lines:
        cells = _cells(re.sub(r"\s#.*", "", line), delimiter)
        if not rows and (found := _header(cells)):
            roles, bad = found, []
            continue
        if roles:
            cells = [cells[roles[role]] if roles.get(role, len(cells)) < len(cells) else "" for role in _ROLES]
        elif delimiter.strip() or delimiter == "\t":  # a sheet may start with empty columns
            margin = next((n for n, cell in enumerate(cells) if cell), 0) if not rows else margin
            cells = cells[margin:]
        if len(cells) >= 3 and cells[0] and is_number(cells[1]) and is_number(cells[2]):
            rows.append((number, cells + [""] * (5 - len(cells))))
        elif (
            rows
            or (len(cells) > 2 and any(map(is_number, cells[1:3])))
            or (len(cells) == 2 and delimiter.strip() and is_number(cells[1]))
        ):
            bad.append(number)  # anything else above the first input is a title
    return rows, bad


def _numbered_lines(text: str) -> list[tuple[int, str]]:
    """A quoted cell that goes on in the next lines joins them, unless they hold numbers of their own."""

    def joined(cell: re.Match[str]) -> str:
        swallows = any(len(_NUMBER_CELL.findall(line)) >= 2 for line in cell[0].split("\n"))
        return cell[0] if swallows else cell[0].replace("\n", "\0")

    lines, number = [], 1
    for line in _QUOTED_CELL.sub(joined, text).split("\n"):
        lines.append((number, re.sub(r"\s*\0\s*", " ", line)))
        number += 1 + line.count("\0")
    return lines


def read_parameter_file(path: Any) -> dict[str, Any]:
    """Inputs by name."""
    text, guessed = read_text(path)
    lines = [(n, line) for n, line in _numbered_lines(text) if line.strip(" \t,;\xa0")]
    lines = [(n, line) for n, line in lines if not re.match(r'[\s"]*#|sep=.$', line)]
    readings = [(delimiter, *_rows(lines, delimiter)) for delimiter in DELIMITERS]
    delimiter, rows, bad = max(readings, key=lambda reading: (len(reading[1]), -len(reading[2])))
    if rows and not bad:
        # A damaged first input looks like a title, except that it has as many cells as the others, and numbers.
        width = len(_cells(dict(lines)[rows[0][0]], delimiter))
        above = [(n, _cells(line, delimiter)) for n, line in lines if n < rows[0][0]]
        bad = [
            n
            for n, cells in above
            if 2 <= len(cells) <= width and all(re.match(r"[-+.]?\d", cell) for cell in cells[1:3])
        ]
    if bad or not rows:
        place = f", line {bad[0]}" if bad else ""
        raise DistnetError(f"{path}{place}: expected a name and two numbers, as in 'x1, 0.0, 1.0[, group[, dist]]'.")
    if guessed:
        check_guess(path, [cells[0] for _, cells in rows])
    column = "\n".join(cell for _, cells in rows for cell in cells[1:3])
    try:
        nearby = {","} if delimiter == ";" and not decimal_marks([column]) and "." not in column else set()
        numbers = parse_column(column, nearby)[0].reshape(-1, 2).tolist()
    except CellError as error:
        raise DistnetError(f"{path}, line {rows[error.row // 2][0]}: {error.reason}.") from None
    inputs: dict[str, Any] = {}
    for (number, (name, _, _, group, kind, *_)), pair in zip(rows, numbers, strict=True):
        try:
            if name in inputs:
                raise DistnetError(f"the name {name!r} is used twice; give each input its own.")
            inputs[name] = salib_input(_distribution(group, kind, delimiter, column), pair)
        except DistnetError as error:
            raise DistnetError(f"{path}, line {number}: {error}") from None
    return inputs


def _distribution(group: str, kind: str, delimiter: str, numbers: str) -> str:
    if is_number(kind) or (delimiter == "," and group.isdigit() and not re.search("[.eEdD]", numbers) and not kind):
        raise DistnetError(
            "there are more than two numbers. With decimal commas, separate by semicolons; for a group, use a name."
        )
    if not kind and group.lower() in KINDS and group.lower() != "unif":
        raise DistnetError(f"{group!r} is in the fourth column, which is the group. Write 'NA' for a group before it.")
    return kind.lower() or "unif"
