"""A file with a line for each input: by its header, or else SALib's ``name, a, b[, group[, dist]]``."""

import csv
import os
import re
from typing import Any, NamedTuple

import numpy as np

from .._errors import DistnetError, warn
from .._problem.columns import NUMERIC, Grouped, meaning_of, role_of, roles_of
from .._problem.given import Correlated
from .._problem.moments import BY_MOMENTS
from .margins import is_sum
from .numerals import CellError, decimal_marks, is_number, parse_column
from .pest import parameter_table
from .tables import DELIMITERS, split_lines
from .text import read_text, warn_of_assumed_encoding

MOST_BYTES = 20_000_000
_SALIB = ["name", "a", "b", "group", "words"]
_QUOTED_CELL = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*"(?![^\s,;|])')
_NUMBER_CELL = re.compile(r"(?<=[\s,;|])[-+]?\.?\d")
_COMMENT = re.compile(r'[\s"]*#|sep=.$')
_BLANK = ("", "-", "na", "n/a", "nan", "none")
_Lines = list[tuple[int, str]]


class _Sheet(NamedTuple):
    delimiter: str
    headings: list[str] | None
    rows: list[tuple[int, list[str]]]  # with their line numbers
    bad: list[int]  # lines that should define an input, and do not


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = [cell.strip() for cell in next(split_lines([re.sub(r"\s#\s.*|\s#[^\t,;]*$", "", line)], delimiter), [])]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_header(cells: list[str], *, comment: bool) -> bool:
    roles = [role_of(cell) for cell in cells]
    known = sum(role in NUMERIC for role in roles) + 2 * ("values" in roles)
    if comment:  # it may be prose, or SALib's own columns under rough names
        rough = [{"low": "a", "high": "b"}.get(role or "", role) for role in roles]
        return known > 1 and None not in roles and rough != _SALIB[: len(rough)]
    return not any(map(is_number, cells)) and (known > 1 or (known == 1 and "name" in roles))


def _by_header(lines: _Lines, delimiter: str) -> _Sheet | None:
    for at, (_, line) in enumerate(lines[:200]):
        comment = bool(_COMMENT.match(line))
        headings = _cells(line.lstrip('# "' if comment else ""), delimiter)
        if _is_header(headings, comment=comment):
            below = [(n, _cells(text, delimiter)) for n, text in lines[at + 1 :] if not _COMMENT.match(text)]
            rows = [(n, cells) for n, cells in below if cells != headings and "".join(cells).strip("-=+: ")]
            # With spaces between them, blank cells cannot be told.
            fewest = len(headings) if not delimiter.strip(" ") and role_of(headings[-1]) in NUMERIC else 2
            bad = [n for n, cells in rows if not fewest <= len(cells) <= len(headings)]
            return _Sheet(delimiter, headings, [(n, cells + [""] * len(headings)) for n, cells in rows], bad)
        if not comment and sum(map(is_number, headings)) > 1 and not _is_title(lines[at + 1 : at + 4], delimiter):
            break
    return None


def _is_title(following: _Lines, delimiter: str) -> bool:
    return any(_is_header(_cells(text, delimiter), comment=False) for _, text in following)


def _by_position(lines: _Lines, delimiter: str) -> _Sheet:
    rows: list[tuple[int, list[str]]] = []
    bad, above, margin = [], [], 0
    for number, line in (each for each in lines if not _COMMENT.match(each[1])):
        cells = _cells(line, delimiter)
        if delimiter.strip(" "):  # a sheet may start with empty columns
            margin = margin if rows else next((n for n, cell in enumerate(cells) if cell), 0)
            cells = cells[margin:]
        if len(cells) >= 3 and cells[0] and is_number(cells[1]) and is_number(cells[2]):
            rows.append((number, cells))
        elif (
            rows
            or (len(cells) > 2 and any(map(is_number, cells[1:3])))
            or (len(cells) == 2 and delimiter.strip() and is_number(cells[1]))
        ):
            bad.append(number)
        else:
            above.append((number, cells))
    width = len(rows[0][1]) if rows else 0
    # A damaged first input looks like a title, except that it has no more cells than the others, and numbers.
    bad += [n for n, cells in above if 2 <= len(cells) <= width and all(re.match(r"[-+.]?\d", c) for c in cells[1:3])]
    # A title has one cell, or is prose. This is a header, and one that was not understood.
    last = above[-1][1] if above else []
    if len(last) >= width > 0 and all(last[1:3]) and (delimiter.strip(" ") or role_of(last[0])):
        return _Sheet(delimiter, last, [(n, cells + [""] * len(last)) for n, cells in rows], sorted(bad))
    return _Sheet(delimiter, None, [(n, cells + [""] * 2) for n, cells in rows], sorted(bad))


def _numbered_lines(text: str) -> _Lines:
    """A quoted cell that goes on in the next lines joins them, unless they hold numbers of their own."""

    def joined(cell: re.Match[str]) -> str:
        swallows = any(len(_NUMBER_CELL.findall(line)) >= 2 for line in cell[0].split("\n"))
        return cell[0] if swallows else cell[0].replace("\n", "\0")

    lines, number = [], 1
    for line in _QUOTED_CELL.sub(joined, text).split("\n"):
        lines.append((number, re.sub(r"\s*\0\s*", " ", line)))
        number += 1 + line.count("\0")
    return [(number, line) for number, line in lines if line.strip(" \t,;\xa0")]


def _best_sheet(lines: _Lines) -> _Sheet:
    if headed := [sheet for delimiter in DELIMITERS if (sheet := _by_header(lines, delimiter))]:
        return max(headed, key=lambda each: (-len(each.bad), sum(map(bool, map(role_of, each.headings or ())))))
    sheets = [_by_position(lines, delimiter) for delimiter in DELIMITERS]
    return max(sheets, key=lambda each: (len(each.rows), -len(each.bad)))


def _fourth_column(cells: list[str], notes: list[str]) -> list[str]:
    """SALib has the group there. People put a distribution or a third number."""
    from scipy import stats

    name, a, b, group, kind, *rest = cells
    header = "Add a header, such as name, min, max, default, distribution, group"
    if is_number(group) or any(map(is_number, [kind, *rest])):
        rising = not kind and group.isdigit() and _numbers_rise(a, b, group)
        if rising or not group.isdigit() or any(map(is_number, [kind, *rest])):
            raise DistnetError(f"there are more than two numbers. {header}. Decimal commas need semicolons.")
        notes.append(f"The numbers in the fourth column are taken as groups. If they are not: {header.lower()}.")
    elif not kind and group.casefold() not in _BLANK and len(group) > 1:
        if meaning_of(group) in ("unif", "logunif", "log", "whole", ""):
            return [name, a, b, "", group]
        if meaning_of(group) and meaning_of(group) not in BY_MOMENTS.keys() - {
            "weibull"
        }:  # released files may have such groups
            raise DistnetError(f"{group!r} is in the fourth column, which is the group. {header}, or 'NA' before it.")
        if isinstance(getattr(stats, group.lower(), None), stats.rv_continuous | stats.rv_discrete) or "expon" in group:
            notes.append(f"{group!r} in the fourth column is taken as a group, and not as a distribution.")
    return cells[:5]


def _numbers_rise(*cells: str) -> bool:
    try:
        return bool(np.all(np.diff(parse_column("\n".join(cells), set())[0]) >= 0))
    except CellError:
        return True


def _numbers(sheet: _Sheet, roles: list[str], path: Any) -> np.ndarray:
    """``(rows, numeric roles)``, NaN for a blank."""
    places = [n for n, role in enumerate(roles) if role in NUMERIC]
    cells = [(line, n, own[n]) for line, own in sheet.rows for n in places]
    column = "\n".join("" if text.casefold() in _BLANK else text for _, _, text in cells)
    try:
        nearby = {","} if sheet.delimiter == ";" and not decimal_marks([column]) and "." not in column else set()
        numbers, blank = parse_column(column, nearby) if cells else (np.empty(0), np.empty(0, bool))
        for at in np.flatnonzero(np.isnan(numbers) & ~blank).tolist():
            if not re.fullmatch(r"(?i)[+-]?(inf(inity)?|∞)", cells[at][2]):
                raise CellError(at, f"{cells[at][2]!r} is not a number")
            numbers[at] = -np.inf if cells[at][2].startswith("-") else np.inf
    except CellError as error:
        line, n, _ = cells[error.row]
        where = f"in column {sheet.headings[n]!r}, " if sheet.headings else ""
        raise DistnetError(f"{path}, line {line}: {where}{error.reason}.") from None
    return np.where(blank, np.nan, numbers).reshape(len(sheet.rows), len(places))


def _sheet_merit(text: str) -> int:
    sheet = _best_sheet(_numbered_lines(text)[:200])
    return int(bool(sheet.rows and not sheet.bad and (not sheet.headings or any(map(role_of, sheet.headings)))))


def read_parameter_file(path: Any, encoding: str | None = None) -> Grouped:
    """Inputs by name."""
    text, guessed = read_text(path, encoding, most_bytes=MOST_BYTES, rate_sheet=_sheet_merit)
    sheet = _best_sheet(_numbered_lines(parameter_table(text, path)))
    inputs = Grouped()
    notes: list[str] = []
    if sheet.bad or not sheet.rows:
        wanted = "a cell under each heading" if sheet.headings else "a name and two numbers, as in 'x1, 0.0, 1.0'"
        raise DistnetError(f"{path}{f', line {sheet.bad[0]}' if sheet.bad else ''}: expected {wanted}.")
    roles = _SALIB
    if sheet.headings:
        columns = [[cells[n] for _, cells in sheet.rows] for n in range(len(sheet.headings))]
        try:
            roles = roles_of(sheet.headings, columns)
        except DistnetError as error:
            raise DistnetError(f"{path}: {error}") from None
    if guessed:
        worded = [n for n, role in enumerate(roles) if role in ("name", "values")]
        warn_of_assumed_encoding(path, [cells[n] for _, cells in sheet.rows for n in worded])
    numbers, numeric = _numbers(sheet, roles, path), [role for role in roles if role in NUMERIC]
    if re.fullmatch(r"(?i)(grand )?(total|sum):?", sheet.rows[-1][1][roles.index("name")]) and is_sum(numbers):
        notes.append(f"Line {sheet.rows.pop()[0]} sums up the others, and is skipped.")
    for (line, cells), row in zip(sheet.rows, numbers.tolist(), strict=False):
        try:
            own = cells[: len(roles)] if sheet.headings else _fourth_column(cells, notes)
            inputs.add_row(roles, own, {role: x for role, x in zip(numeric, row, strict=True) if not np.isnan(x)})
        except DistnetError as error:
            raise DistnetError(f"{path}, line {line}: {error}") from None
    warn(f"{path}: {note}" for note in dict.fromkeys(notes))
    return inputs


def with_files_read(inputs: Any, encoding: str | None = None) -> Any:
    """Inputs as the user gives them, with a parameter file's contents in place of its path."""
    if isinstance(inputs, Correlated):
        own = with_files_read(inputs.inputs, encoding)
        return inputs if own is inputs.inputs else Correlated(own, inputs.correlation)
    return read_parameter_file(inputs, encoding) if isinstance(inputs, str | os.PathLike) else inputs
