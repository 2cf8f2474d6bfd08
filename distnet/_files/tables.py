"""Tables with a header, as people and programs save them.

`Table` is what the other readers work on: columns by name, and places for error messages. `FileTable` fills one from
a file. It is told which names to expect, and finds the header and the delimiter by looking for them.
"""

import csv
import functools
import io
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._errors import DistnetError, listing
from .._problem.outputs import Labelled
from .curves.labels import label_range, place_after
from .numerals import CellError, decimal_marks, is_failure, is_number, parse_column
from .text import ENCODING_ADVICE, FilePath, read_text, warn_of_assumed_encoding

if TYPE_CHECKING:
    from _csv import Reader

SPACES = " "  # as a delimiter, any run of spaces or tabs
WIDE_SPACES = "  "  # two or more spaces, so that a name may hold a single one
DELIMITERS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)

_HEADER_WITHIN = 200  # lines from the top of a file
_LOOK_AHEAD = 20  # lines below a possible header, in which a better one may follow
_SAMPLED_CELLS = 2000  # cells from the top of a column, which decide whether it holds numbers
_BATCH_CELLS = 2560  # cells that are parsed at a time: few enough to stay in cache and spare the garbage collector
_FEWEST_BATCH_ROWS = 64  # rows, so that a very wide table is not joined a row at a time
_MOST_SHEET_NAMES = 64  # names that are sought in each sheet of a workbook, to bound the time
_MOST_CURVE_NAMES = 32  # names whose cells are sought in a header, likewise


def split_lines(lines: Iterable[str], delimiter: str) -> "Reader":
    """Split lines into cells as `csv.reader` does, but with aligned spaces as a possible delimiter too."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    elif delimiter == WIDE_SPACES:
        lines = (re.sub(r" *\t[ \t]*| {2,}", "\t", line.strip()) for line in lines)
        delimiter = "\t"
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _exact(name: str) -> str:
    """Normalise a name's Unicode and padding, and drop the apostrophe that keeps it from being a formula."""
    return re.sub(r"^'(?=[=+\-@\t\r])", "", unicodedata.normalize("NFC", name)).strip()


def _loose(name: str) -> str:
    """Normalise a name further, so that case, quotes and the signs between its words do not count."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", _exact(name)).casefold()).strip("'\" ")


class Table:
    """Columns by name. Subclasses say where the cells come from. Rows and columns count from 0."""

    source: str  # what messages call the table, such as its path
    names: list[str]  # the heading of each column
    size: int  # the number of rows
    arrays: Mapping[int, Labelled] = MappingProxyType({})  # the columns that hold an array in each row
    categories: Collection[int] = ()  # the columns that a frame declares as categorical
    ranks: Collection[int] = ()  # the categorical columns that are taken as ordered numbers instead

    def find(self, wanted: Sequence[str]) -> list[int | None]:
        """Return the column of each name, or None. Case counts only where it alone tells two names apart."""
        claimed = {_exact(name) for name in wanted}
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        for column, heading in enumerate(self.names):
            exact.setdefault(_exact(heading), []).append(column)
            if _exact(heading) not in claimed:
                loose.setdefault(_loose(heading), []).append(column)
        unmatched = [_loose(name) for name in wanted if _exact(name) not in exact]

        columns: list[int | None] = []
        for name in wanted:
            matches = exact.get(_exact(name)) or loose.get(_loose(name), [])
            is_contested = matches and _exact(name) not in exact and unmatched.count(_loose(name)) > 1
            if len(matches) > 1 or is_contested:
                raise DistnetError(
                    f"{self.source}: it is unclear which column is {name!r}. Give each its exact name, once."
                )
            columns.append(matches[0] if matches else None)
        return columns

    def where(self, row: int) -> str:
        """Say where the user finds a row, as in ``line 12``."""
        raise NotImplementedError

    def text(self, column: int) -> list[str]:
        """Return the cells of a column, without padding."""
        raise NotImplementedError

    def numbers(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of a column, with NaN for a failure or a blank, and a flag for each blank cell."""
        raise NotImplementedError

    def ends(self, column: int, count: int) -> tuple[list[str], list[str]]:
        """Return the first `count` cells of a column, and the last `count`."""
        cells = self.text(column)
        return cells[:count], cells[::-1][:count][::-1]

    def trim(self, head: int, foot: int) -> None:
        """Forget the first `head` rows and the last `foot` rows."""
        raise NotImplementedError

    def warn_if_misspelled(self, names: Iterable[str]) -> None:
        """Warn if these headings depend on an encoding that was only assumed. Only a file can have one."""

    def is_numeric(self, column: int) -> bool:
        """Tell whether any cell near the top of a column is a number."""
        return any(is_number(cell) for cell in self.text(column)[:_SAMPLED_CELLS])

    def refusal(self, rows: np.ndarray, reason: str) -> DistnetError:
        """Make an error that gives the `reason` for the first of these rows, and lists a few of the others."""
        sentence = reason if reason.endswith("?") else f"{reason}."
        if len(rows) > 1:
            sentence += f" The same goes for {listing(map(self.where, rows[1:6]))}, {len(rows):,} in all."
        return DistnetError(f"{self.source}, {self.where(rows[0])}: {sentence}")


class _Header(NamedTuple):
    """A line that may be the header, under one delimiter."""

    rank: tuple[int, ...]  # Of two candidates, the one with the greater rank wins.
    line: int  # from 0
    delimiter: str
    names: list[str]


def _header_of_names(head: list[str], filled: list[int], known: Sequence[str], also: Sequence[str]) -> _Header | None:
    """Find the line and the delimiter that give the most expected names. `filled` lists the lines with content."""
    wanted = {_loose(name) for name in known}
    recognised = wanted | {_loose(name) for name in also}
    best: _Header | None = None
    for position, number in enumerate(filled):
        line = head[number]
        if line.lstrip().startswith("#"):  # NumPy writes a header as a comment.
            line = line.lstrip().removeprefix("#")
        lines_below = [head[later] for later in filled[position + 1 : position + 3]]
        for delimiter in DELIMITERS:
            names: list[str] = next(split_lines([line], delimiter), [])
            matched = len(recognised.intersection(map(_loose, names)))
            if not matched:
                continue
            rows_below = list(split_lines(lines_below, delimiter))
            rows_above = split_lines((head[earlier] for earlier in filled[:position]), delimiter)
            if _is_row_of_data(names, recognised, rows_above, rows_below):
                continue
            widths = [len(row) for row in rows_below]
            fits_next_row = widths[:1] == [len(names)]
            rank = matched, len(names) > 1, fits_next_row, len(names) in widths
            if best is None or rank > best.rank:
                best = _Header(rank, number, delimiter, names)
        if best is not None:
            has_all_names = best.rank[0] == len(wanted)
            if (has_all_names and position > _LOOK_AHEAD) or number > best.line + _LOOK_AHEAD:
                break
    return best


def _header_of_cells(head: list[str], filled: list[int], known: Sequence[str]) -> _Header | None:
    """Find the first line that names several cells of the `known` outputs, as ``flow[0], flow[1]`` does."""
    for number in filled:
        line = head[number].lstrip().removeprefix("#")
        if not any(name.casefold() in line.casefold() for name in known):
            continue
        candidates = []
        for delimiter in DELIMITERS:
            names, *below = split_lines([line, *head[number + 1 : number + 2]], delimiter)
            cell_count = sum(any(place_after(name, heading) for name in known) for heading in names)
            if cell_count > 1:
                fits_next_row = [len(row) for row in below] == [len(names)]
                candidates.append(_Header((fits_next_row, cell_count), number, delimiter, names))
        if candidates:
            return max(candidates, key=lambda header: header.rank)
    return None


def _filled_cells(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _is_row_of_data(cells: list[str], wanted: set[str], above: Iterable[list[str]], below: Sequence[list[str]]) -> bool:
    """Tell whether a line that holds some of the `wanted` names does so by chance, because those are numbers.

    With an output named "2020", a row of data may hold that number too. A true header has text above a column of
    numbers. Or else no row `above` it is as full, and it has just the wanted names, counts its columns, or has text.
    """
    filled = _filled_cells(cells)
    matches = [cell for cell in filled if _loose(cell) in wanted]
    if not all(map(is_number, matches)):
        return False
    rows = [row for row in below if len(row) == len(cells)]
    for column, cell in enumerate(cells):
        is_word = bool(cell.strip()) and not is_number(cell) and not is_failure(cell)
        if is_word and any(is_number(row[column]) for row in rows):
            return False
    if any(len(_filled_cells(row)) == len(filled) for row in above):
        return True

    numbers = [cell for cell in filled if is_number(cell)]
    has_all_names = len(filled) == len(set(matches)) == len(wanted)
    counts_columns = len(numbers) > 1 and all(cell.isdecimal() for cell in numbers)
    counts_columns = counts_columns and bool(np.all(np.diff([int(cell) for cell in numbers]) == 1))
    has_words = bool(rows) and len(numbers) < len(filled)
    heads_words = has_words and (len(set(matches)) > 1 or len(numbers) == len(matches))
    return not (has_all_names or counts_columns or heads_words)


def _count_names_in_sheet(known: Sequence[str], text: str) -> int:
    """Count the `known` names that head a column, or the columns of a curve, in the text of a workbook's sheet."""
    lines = text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]
    cells = {_loose(cell) for line in lines for cell in line.split("\t") if cell}
    names = map(_loose, known[:_MOST_SHEET_NAMES])
    return sum(name in cells or any(place_after(name, cell) for cell in cells) for name in names)


class FileTable(Table):
    """A table in a text file or a workbook.

    The header is the line with the most of the names that are `known`. The names in `also` help to find it too, but
    a refusal does not ask for them. If `headless`, rows of ``len(known)`` numbers pass without a header.

    Each column is kept as one string, with its cells joined by newlines. That takes a tenth of the memory of a string
    for each cell.
    """

    def __init__(
        self,
        path: FilePath,
        known: Sequence[str],
        *,
        headless: bool = False,
        also: Sequence[str] = (),
        encoding: str | None = None,
    ) -> None:
        self.source = str(path)
        range_ends = [end for name in known for end in label_range(name) or ()]  # "2020:2039" heads no column itself
        known = [*known, *range_ends]
        rate_sheet = functools.partial(_count_names_in_sheet, [*known, *also])
        text, encoding_is_assumed = read_text(path, encoding, rate_sheet=rate_sheet)
        lines = io.StringIO(text)
        head = list(itertools.islice(lines, _HEADER_WITHIN))

        # An expected name with letters beyond ASCII confirms an assumed encoding, if the file has that name.
        non_ascii_names = [name.casefold() for name in known if not name.isascii()]
        head_text = "".join(head).casefold() if encoding_is_assumed else ""
        self._encoding_is_assumed = encoding_is_assumed and not any(name in head_text for name in non_ascii_names)

        self._columns: list[str] = []
        self._line_numbers: list[int] = []  # of each row, from 1
        self._decimal_marks: set[str] | None = None
        try:
            first_line, self._delimiter = self._find_header(head, known, also, headless)
            self._read_rows(itertools.chain(head[first_line:], lines), first_line)
        except csv.Error as error:
            raise DistnetError(f"{path} is not readable as a table ({error}). Look for an unclosed quote.") from None
        if non_ascii_names:
            self.warn_if_misspelled(self.names)

    def warn_if_misspelled(self, names: Iterable[str]) -> None:
        if self._encoding_is_assumed:
            warn_of_assumed_encoding(self.source, names)

    def where(self, row: int) -> str:
        return f"line {self._line_numbers[row]}"

    def text(self, column: int) -> list[str]:
        return [cell.strip() for cell in self._columns[column].split("\n")] if self.size else []

    def ends(self, column: int, count: int) -> tuple[list[str], list[str]]:
        text = self._columns[column]
        count = max(0, min(count, self.size))
        first = text.split("\n", count)[:count]
        last = text.rsplit("\n", count)[::-1][:count][::-1]
        return [cell.strip() for cell in first], [cell.strip() for cell in last]

    def trim(self, head: int, foot: int) -> None:
        if head or foot:
            self._columns = [text.split("\n", head)[-1].rsplit("\n", foot)[0] for text in self._columns]
            self._line_numbers = self._line_numbers[head : self.size - foot]
            self.size = len(self._line_numbers)

    def numbers(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        return self.numbers_in(self._columns[column], column)

    def numbers_in(self, cells: str, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Like `numbers`, for a column whose `cells` the caller has stripped of signs, and joined by newlines."""
        if self.size == 0:
            return np.empty(0), np.empty(0, bool)
        try:
            return parse_column(cells, self._marks_in_use())
        except CellError as error:
            raise self.refusal(np.array([error.row]), f"in column {self.names[column]!r}, {error.reason}") from None

    def _marks_in_use(self) -> set[str]:
        """Return the decimal marks that the table's columns of numbers use, which settle a doubtful column."""
        if self._decimal_marks is None:
            numeric_columns = (
                column
                for column in self._columns
                if all(is_number(cell) or not cell.strip() for cell in column.split("\n", 3)[:3])
            )
            self._decimal_marks = decimal_marks(numeric_columns)
            if not self._decimal_marks and self._delimiter == ";" and "." not in "".join(self._columns):
                self._decimal_marks = {","}  # Spreadsheets separate by semicolons where the comma is decimal.
        return self._decimal_marks

    def _find_header(
        self, head: list[str], known: Sequence[str], also: Sequence[str], headless: bool
    ) -> tuple[int, str]:
        """Set `names` from the lines at the `head` of the file. Return the first line of data, and the delimiter."""
        filled = [number for number, line in enumerate(head) if line.strip(" \t\n,;|\xa0")]
        header = _header_of_names(head, filled, known, also)
        if header is None:
            header = _header_of_cells(head, filled, known[:_MOST_CURVE_NAMES])
        if header is not None:
            self.names = [name.strip() for name in header.names]
            # A lone column has no delimiter, so a comma in it is a decimal one.
            return header.line + 1, header.delimiter if len(self.names) > 1 else "\t"

        if headless and filled:
            for delimiter in DELIMITERS:
                row = next(split_lines([head[filled[0]]], delimiter))
                if len(row) == len(known) and all(map(is_number, row)):
                    self.names = list(known)
                    return filled[0], delimiter

        details = f"Its first line is {head[filled[0]].strip()[:80]!r}." if filled else "It is empty."
        if any(map(is_number, known)):
            details += " Columns go by their names in the header, and not by their positions."
        if self._encoding_is_assumed:
            details += f" It is not UTF-8, and was read as Windows-1252. {ENCODING_ADVICE}"
        raise DistnetError(f"{self.source} has no header with the columns {listing(known)}. {details}")

    def _read_rows(self, lines: Iterable[str], offset: int) -> None:
        """Fill the columns from the `lines` of data, above which the file has `offset` lines."""
        rows = self._data_rows(lines, offset)
        batch_size = max(_FEWEST_BATCH_ROWS, _BATCH_CELLS // len(self.names))
        batches = []
        while batch := list(itertools.islice(rows, batch_size)):
            # A line break within a cell becomes a space, since newlines are to separate the cells.
            columns = zip(*batch, strict=True)
            batches.append(["\0".join(cells).replace("\n", " ").replace("\0", "\n") for cells in columns])
        self._columns = ["\n".join(joined[column] for joined in batches) for column in range(len(self.names))]
        self.size = len(self._line_numbers)

    def _data_rows(self, lines: Iterable[str], offset: int) -> Iterator[list[str]]:
        """Yield each row of data with one cell for each heading, and record its line number."""
        reader = split_lines(lines, self._delimiter)
        width = len(self.names)
        named_width = max(column for column, name in enumerate(self.names) if name) + 1
        first_heading = self.names[0]
        last_line = offset
        for row in reader:
            line = last_line + 1
            last_line = offset + reader.line_num  # A quoted cell may span several lines.
            first_cell = row[0].strip() if row else ""
            # The cheap tests come first, since nearly every row is plain data.
            if (not first_cell[:1].isalnum() or first_cell == first_heading) and self._is_filler(row, first_cell):
                continue
            if len(row) != width or (named_width < width and row[-1]):
                row = self._padded(row, named_width, line)
            if last_line > line and self._swallows_rows(row):
                raise DistnetError(
                    f"{self.source}, line {line}: a quote is not closed on this line. Close or remove it."
                )
            self._line_numbers.append(line)
            yield row

    def _is_filler(self, row: list[str], first_cell: str) -> bool:
        """Tell whether a row is empty, a comment, a rule or code fence, or the header again where files were joined."""
        cells = [cell.strip() for cell in row]
        # A spreadsheet's error such as #DIV/0!, and a label such as #12, are data.
        is_comment = first_cell.startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?|#\d+", first_cell)
        return is_comment or not "".join(cells).strip("-=+:` ") or cells == self.names

    def _padded(self, row: list[str], named_width: int, line: int) -> list[str]:
        """Pad or cut a row to the header's width. Only a visible delimiter shows which cells were left out."""
        width = len(self.names)
        has_extra_cells = bool("".join(row[named_width:]).strip())
        if has_extra_cells or (len(row) < width and self._delimiter in (SPACES, WIDE_SPACES)):
            hint = " With decimal commas, separate by semicolons." if self._delimiter == "," else ""
            raise DistnetError(f"{self.source}, line {line}: {len(row)} cells under {named_width} names.{hint}")
        return (row + [""] * width)[:width]

    def _swallows_rows(self, row: list[str]) -> bool:
        """Tell whether a cell of several lines holds as many delimiters as a whole row, as after a stray quote."""
        delimiters_in_row = max(1, len(self.names) - 1)
        return any(cell.count(self._delimiter) >= delimiters_in_row for cell in row if "\n" in cell)
