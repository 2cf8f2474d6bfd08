"""Reading a parameter file, which has a line for each input.

Its columns go by its header if it has one, and otherwise by the positions of SALib: ``name, a, b[, group[, dist]]``.
The file is split with every delimiter in turn, and the reading that explains the most lines is used. Each column then
gets a role, such as "name" or "low", from which `_problem.columns` makes the inputs.
"""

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
from .tables import DELIMITERS, SPACES, WIDE_SPACES, split_lines
from .text import FilePath, read_text, warn_of_assumed_encoding

MOST_BYTES = 20_000_000  # A larger file is more likely a table of runs that was given by mistake.
_HEADER_WITHIN = 200  # lines with content, from the top
_SALIB_ROLES = ["name", "a", "b", "group", "words"]  # "words" name a distribution, a type or a scale
_QUOTED_CELL = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*"(?![^\s,;|])')
_NUMBER_CELL = re.compile(r"(?<=[\s,;|])[-+]?\.?\d")
_COMMENT_LINE = re.compile(r'[\s"]*#|sep=.$')  # Excel writes "sep=;" above a table.
_TRAILING_COMMENT = re.compile(r"\s#\s.*|\s#[^\t,;]*$")
_BLANK = ("", "-", "na", "n/a", "nan", "none")


class _Line(NamedTuple):
    number: int  # in the file, from 1
    text: str


class _Row(NamedTuple):
    line_number: int
    cells: list[str]


class _Sheet(NamedTuple):
    """One way to read the file as a table."""

    delimiter: str
    headings: list[str] | None  # None for SALib's columns
    rows: list[_Row]  # padded with blank cells
    bad_lines: list[int]  # those that should define an input, and do not


def with_files_read(inputs: Any, encoding: str | None = None) -> Any:
    """Return the user's ``inputs`` argument, with a parameter file's contents in place of its path."""
    if isinstance(inputs, Correlated):
        marginals = with_files_read(inputs.inputs, encoding)
        return inputs if marginals is inputs.inputs else Correlated(marginals, inputs.correlation)
    return read_parameter_file(inputs, encoding) if isinstance(inputs, str | os.PathLike) else inputs


def read_parameter_file(path: FilePath, encoding: str | None = None) -> Grouped:
    """Read the inputs by name, with their groups. The file may also be a workbook or a PEST control file."""
    text, encoding_is_assumed = read_text(path, encoding, most_bytes=MOST_BYTES, rate_sheet=_rate_sheet)
    sheet = _best_sheet(_numbered_lines(parameter_table(text, path)))
    if sheet.bad_lines or not sheet.rows:
        place = f"{path}, line {sheet.bad_lines[0]}" if sheet.bad_lines else path
        wanted = "a cell under each heading" if sheet.headings else "a name and two numbers, as in 'x1, 0.0, 1.0'"
        raise DistnetError(f"{place}: expected {wanted}.")
    roles = _roles(sheet, path)
    if encoding_is_assumed:
        text_columns = [column for column, role in enumerate(roles) if role in ("name", "values")]
        warn_of_assumed_encoding(path, [row.cells[column] for row in sheet.rows for column in text_columns])

    numbers = _numbers(sheet, roles, path)
    numeric_roles = [role for role in roles if role in NUMERIC]
    notes: list[str] = []
    last_name = sheet.rows[-1].cells[roles.index("name")]
    if re.fullmatch(r"(?i)(grand )?(total|sum):?", last_name) and is_sum(numbers):
        total = sheet.rows.pop()
        notes.append(f"Line {total.line_number} sums up the others, and is skipped.")

    inputs = Grouped()
    for row, values in zip(sheet.rows, numbers.tolist(), strict=False):
        by_role = {role: value for role, value in zip(numeric_roles, values, strict=True) if not np.isnan(value)}
        try:
            cells = row.cells[: len(roles)] if sheet.headings else _salib_cells(row.cells, notes)
            inputs.add_row(roles, cells, by_role)
        except DistnetError as error:
            raise DistnetError(f"{path}, line {row.line_number}: {error}") from None
    warn(f"{path}: {note}" for note in dict.fromkeys(notes))
    return inputs


def _rate_sheet(text: str) -> int:
    """Rate a workbook's sheet 1 if it reads as a parameter file, and else 0."""
    sheet = _best_sheet(_numbered_lines(text)[:_HEADER_WITHIN])
    is_understood = not sheet.headings or any(map(role_of, sheet.headings))
    return int(bool(sheet.rows) and not sheet.bad_lines and is_understood)


def _numbered_lines(text: str) -> list[_Line]:
    """List the lines with content. A quoted cell that spans lines joins them, unless they hold numbers of their own."""

    def with_breaks_hidden(cell: re.Match[str]) -> str:
        swallows_inputs = any(len(_NUMBER_CELL.findall(line)) >= 2 for line in cell[0].split("\n"))
        return cell[0] if swallows_inputs else cell[0].replace("\n", "\0")

    lines = []
    number = 1
    for line in _QUOTED_CELL.sub(with_breaks_hidden, text).split("\n"):
        lines.append(_Line(number, re.sub(r"\s*\0\s*", " ", line)))
        number += 1 + line.count("\0")
    return [line for line in lines if line.text.strip(" \t,;\xa0")]


def _best_sheet(lines: list[_Line]) -> _Sheet:
    """Choose the delimiter. Any reading with a header goes before those by position."""
    readings = (_by_header(lines, delimiter) for delimiter in DELIMITERS)
    with_header = [sheet for sheet in readings if sheet is not None]
    if with_header:
        return max(with_header, key=lambda sheet: (-len(sheet.bad_lines), _count_known_headings(sheet)))
    by_position = [_by_position(lines, delimiter) for delimiter in DELIMITERS]
    return max(by_position, key=lambda sheet: (len(sheet.rows), -len(sheet.bad_lines)))


def _count_known_headings(sheet: _Sheet) -> int:
    return sum(1 for heading in sheet.headings or () if role_of(heading))


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a line, without its comment and the blank cells at its end."""
    try:
        cells = [cell.strip() for cell in next(split_lines([_TRAILING_COMMENT.sub("", line)], delimiter), [])]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _padded(rows: list[_Row], count: int) -> list[_Row]:
    """Add `count` blank cells to each row, so that optional columns can be indexed."""
    return [_Row(row.line_number, row.cells + [""] * count) for row in rows]


def _is_header(cells: list[str], *, comment: bool) -> bool:
    """Tell whether the cells name enough known columns to define inputs."""
    roles = [role_of(cell) for cell in cells]
    evidence = sum(role in NUMERIC for role in roles)
    if "values" in roles:  # That column defines an input by itself, as two columns of numbers do.
        evidence += 2
    if comment:  # It may be prose, or SALib's own columns under rough names.
        salib_roles = [{"low": "a", "high": "b"}.get(role or "", role) for role in roles]
        return evidence > 1 and None not in roles and salib_roles != _SALIB_ROLES[: len(roles)]
    return not any(map(is_number, cells)) and (evidence > 1 or (evidence == 1 and "name" in roles))


def _by_header(lines: list[_Line], delimiter: str) -> _Sheet | None:
    """Read the lines under a header, if one comes before the first line of data."""
    for position, line in enumerate(lines[:_HEADER_WITHIN]):
        is_comment = bool(_COMMENT_LINE.match(line.text))
        cells = _cells(line.text.lstrip('# "') if is_comment else line.text, delimiter)
        if _is_header(cells, comment=is_comment):
            return _under_header(cells, lines[position + 1 :], delimiter)
        if not is_comment and sum(map(is_number, cells)) > 1:
            # A line with numbers is data, unless a header follows soon: then it is a title.
            following = lines[position + 1 : position + 4]
            if not any(_is_header(_cells(later.text, delimiter), comment=False) for later in following):
                break
    return None


def _under_header(headings: list[str], lines: list[_Line], delimiter: str) -> _Sheet:
    """Split the `lines` below a header, skipping comments, rules and repeats of the header."""
    rows = [_Row(line.number, _cells(line.text, delimiter)) for line in lines if not _COMMENT_LINE.match(line.text)]
    rows = [row for row in rows if row.cells != headings and "".join(row.cells).strip("-=+: ")]
    # With only spaces between cells, it is unclear which of a short row's numbers was left out.
    must_be_full = delimiter in (SPACES, WIDE_SPACES) and role_of(headings[-1]) in NUMERIC
    fewest = len(headings) if must_be_full else 2
    bad_lines = [row.line_number for row in rows if not fewest <= len(row.cells) <= len(headings)]
    return _Sheet(delimiter, headings, _padded(rows, len(headings)), bad_lines)


def _by_position(lines: list[_Line], delimiter: str) -> _Sheet:
    """Read each line as a name and two numbers. The lines above the first such one are titles."""
    is_delimiter_visible = delimiter not in (SPACES, WIDE_SPACES)
    rows: list[_Row] = []
    titles: list[_Row] = []
    bad_lines = []
    margin = 0  # the empty columns with which a spreadsheet may start
    for line in lines:
        if _COMMENT_LINE.match(line.text):
            continue
        cells = _cells(line.text, delimiter)
        if is_delimiter_visible and not rows:
            margin = next((column for column, cell in enumerate(cells) if cell), 0)
        cells = cells[margin:]
        if len(cells) >= 3 and cells[0] and is_number(cells[1]) and is_number(cells[2]):
            rows.append(_Row(line.number, cells))
        elif rows or _is_damaged_input(cells, delimiter):
            bad_lines.append(line.number)
        else:
            titles.append(_Row(line.number, cells))

    width = len(rows[0].cells) if rows else 0
    # A damaged first input looks like a title, except that it has no more cells than the others, and numbers.
    for title in titles:
        if 2 <= len(title.cells) <= width and all(re.match(r"[-+.]?\d", cell) for cell in title.cells[1:3]):
            bad_lines.append(title.line_number)
    # A title has one cell, or is prose. A line as wide as the rows is a header, and one that was not understood.
    last = titles[-1].cells if titles else []
    if len(last) >= width > 0 and all(last[1:3]) and (is_delimiter_visible or role_of(last[0])):
        return _Sheet(delimiter, last, _padded(rows, len(last)), sorted(bad_lines))
    return _Sheet(delimiter, None, _padded(rows, 2), sorted(bad_lines))


def _is_damaged_input(cells: list[str], delimiter: str) -> bool:
    """Tell whether a line has one of an input's two numbers. With white space, "Study 7" is only a title."""
    if len(cells) == 2:
        return not delimiter.isspace() and is_number(cells[1])
    return any(map(is_number, cells[1:3]))


def _roles(sheet: _Sheet, path: FilePath) -> list[str]:
    """Say what each column holds."""
    if not sheet.headings:
        return _SALIB_ROLES
    columns = [[row.cells[column] for row in sheet.rows] for column in range(len(sheet.headings))]
    try:
        return roles_of(sheet.headings, columns)
    except DistnetError as error:
        raise DistnetError(f"{path}: {error}") from None


def _numbers(sheet: _Sheet, roles: list[str], path: FilePath) -> np.ndarray:
    """Parse the numeric columns into ``(rows, numeric roles)``, with NaN for a blank.

    All cells are parsed together, so that any one of them can show which decimal mark the file uses.
    """
    columns = [column for column, role in enumerate(roles) if role in NUMERIC]
    cells = [row.cells[column] for row in sheet.rows for column in columns]
    if not cells:
        return np.empty((len(sheet.rows), len(columns)))
    joined = "\n".join("" if cell.casefold() in _BLANK else cell for cell in cells)
    implies_commas = sheet.delimiter == ";" and not decimal_marks([joined]) and "." not in joined
    try:
        numbers, blank = parse_column(joined, {","} if implies_commas else set())
        # Of the words that mark a failure in a table of results, only an infinity makes sense here.
        for index in np.flatnonzero(np.isnan(numbers) & ~blank).tolist():
            if not re.fullmatch(r"(?i)[+-]?(inf(inity)?|∞)", cells[index]):
                raise CellError(index, f"{cells[index]!r} is not a number")
            numbers[index] = -np.inf if cells[index].startswith("-") else np.inf
    except CellError as error:
        row, position = divmod(error.row, len(columns))
        where = f"in column {sheet.headings[columns[position]]!r}, " if sheet.headings else ""
        raise DistnetError(f"{path}, line {sheet.rows[row].line_number}: {where}{error.reason}.") from None
    return np.where(blank, np.nan, numbers).reshape(len(sheet.rows), len(columns))


def _salib_cells(cells: list[str], notes: list[str]) -> list[str]:
    """Return the five cells of a line without a header, and add to the `notes` if the fourth is doubtful.

    SALib has the group in the fourth column, but people also put a distribution or a third number there.
    """
    from scipy import stats

    name, a, b, group, distribution, *rest = cells
    advice = "Add a header, such as name, min, max, default, distribution, group"
    has_later_numbers = any(map(is_number, [distribution, *rest]))
    if is_number(group) or has_later_numbers:
        is_third_parameter = not group.isdigit() or (not distribution and _may_be_rising(a, b, group))
        if is_third_parameter or has_later_numbers:
            raise DistnetError(f"there are more than two numbers. {advice}. Decimal commas need semicolons.")
        notes.append(f"The numbers in the fourth column are taken as groups. If they are not: {advice.lower()}.")
    elif not distribution and group.casefold() not in _BLANK and len(group) > 1:
        meaning = meaning_of(group)
        if meaning in ("unif", "logunif", "log", "whole", ""):  # With these, the two numbers are still the ends.
            return [name, a, b, "", group]
        allowed_as_groups = BY_MOMENTS.keys() - {"weibull"}  # Files for earlier releases may have such groups.
        if meaning and meaning not in allowed_as_groups:
            raise DistnetError(f"{group!r} is in the fourth column, which is the group. {advice}, or 'NA' before it.")
        if isinstance(getattr(stats, group.lower(), None), stats.rv_continuous | stats.rv_discrete) or "expon" in group:
            notes.append(f"{group!r} in the fourth column is taken as a group, and not as a distribution.")
    return cells[:5]


def _may_be_rising(*cells: str) -> bool:
    """Tell whether numbers could be a minimum, a default and a maximum. Ambiguous ones could."""
    try:
        numbers, _ = parse_column("\n".join(cells), set())
    except CellError:
        return True
    return bool(np.all(np.diff(numbers) >= 0))
