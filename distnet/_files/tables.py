"""Tables with a header, as people and programs save them."""

import csv
import functools
import io
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from .._errors import DistnetError, listing
from .._problem.outputs import Labelled
from .curves.labels import label_range, place_after
from .numerals import CellError, decimal_marks, is_failure, is_number, parse_column
from .text import ENCODING_ADVICE, read_text, warn_of_assumed_encoding

SPACES, WIDE_SPACES = " ", "  "
DELIMITERS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)
_HEADER_WITHIN = 200  # lines
_BATCH_ROWS = 256  # few enough to stay in cache, and to spare the garbage collector


def split_lines(lines: Iterable[str], delimiter: str) -> Any:
    """A `csv.reader`, for which aligned spaces are a delimiter too."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    elif delimiter == WIDE_SPACES:
        lines, delimiter = (re.sub(r" *\t[ \t]*| {2,}", "\t", line.strip()) for line in lines), "\t"
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _exact(name: str) -> str:
    return re.sub(r"^'(?=[=+\-@\t\r])", "", unicodedata.normalize("NFC", name)).strip()


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", _exact(name)).casefold()).strip("'\" ")


class Table:
    """Columns by name. Subclasses say where the cells come from."""

    source: str
    names: list[str]
    size: int
    arrays: Mapping[int, Labelled] = MappingProxyType({})  # the columns that hold an array in each row
    categories: Collection[int] = ()  # those that are declared to hold such
    ranks: Collection[int] = ()  # and those whose categories are numbers in an order

    def find(self, wanted: Sequence[str]) -> list[int | None]:
        """Each name's column. Case and padding count only where they alone tell two names apart."""
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        claimed = {_exact(name) for name in wanted}
        for column, name in enumerate(self.names):
            exact.setdefault(_exact(name), []).append(column)
            if _exact(name) not in claimed:
                loose.setdefault(_loose(name), []).append(column)
        rivals = [_loose(name) for name in wanted if _exact(name) not in exact]
        found: list[int | None] = []
        for name in wanted:
            columns = exact.get(_exact(name)) or loose.get(_loose(name), [])
            if len(columns) > 1 or (columns and _exact(name) not in exact and rivals.count(_loose(name)) > 1):
                raise DistnetError(
                    f"{self.source}: it is unclear which column is {name!r}. Give each its exact name, once."
                )
            found.append(columns[0] if columns else None)
        return found

    def where(self, row: int) -> str:
        raise NotImplementedError

    def text(self, column: int) -> list[str]:
        raise NotImplementedError

    def numbers(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which cells are blank."""
        raise NotImplementedError

    def ends(self, column: int, count: int) -> tuple[list[str], list[str]]:
        """The first and the last so many cells."""
        cells = self.text(column)
        return cells[:count], cells[::-1][:count][::-1]

    def trim(self, head: int, foot: int) -> None:
        """Forget so many rows at either end."""
        raise NotImplementedError

    def warn_if_misspelled(self, names: Iterable[str]) -> None:
        """Warn if these headings depend on an encoding that was only assumed. Only a file can have one."""

    def is_numeric(self, column: int) -> bool:
        return any(is_number(cell) for cell in self.text(column)[:2000])

    def refusal(self, rows: np.ndarray, reason: str) -> DistnetError:
        others = f" The same goes for {listing(map(self.where, rows[1:6]))}" if len(rows) > 1 else ""
        others += f", {len(rows):,} in all." if others else ""
        sentence = reason if reason.endswith("?") else f"{reason}."
        return DistnetError(f"{self.source}, {self.where(rows[0])}: {sentence}{others}")


def _header_of_cells(head: list[str], filled: list[int], known: Sequence[str]) -> Any:
    """A line that names only cells of the known outputs, as ``flow[0]`` does."""
    for number in filled:
        line = head[number].lstrip().removeprefix("#")
        found = []
        for delimiter in DELIMITERS if any(name.casefold() in line.casefold() for name in known) else ():
            names, *below = split_lines([line, *head[number + 1 : number + 2]], delimiter)
            cells = sum(any(place_after(name, heading) for name in known) for heading in names)
            found += [(([len(names)] == list(map(len, below)), cells), number, delimiter, names)] * (cells > 1)
        if found:
            return max(found, key=lambda each: each[0])
    return None


def _filled_cells(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _is_row_of_data(cells: list[str], wanted: set[str], above: Iterable[list[str]], below: Sequence[list[str]]) -> bool:
    """Whether a line that holds some of the `wanted` names does so by chance, because those are numbers.

    Columns may be headed by years or by their own numbers, but such a header differs from the rows `below` it.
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


def _names_in(known: Sequence[str], text: str) -> int:
    """How many head a column of a workbook's sheet, or several."""
    lines = text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]
    cells = {_loose(cell) for line in lines for cell in line.split("\t") if cell}
    return sum(name in cells or any(place_after(name, cell) for cell in cells) for name in map(_loose, known[:64]))


class FileTable(Table):
    """``known`` are the names to look for. Without a header, rows of ``len(known)`` numbers pass if ``headless``.

    A header may ``also`` show by other names, which are not asked for if none is found.
    """

    def __init__(
        self,
        path: Any,
        known: Sequence[str],
        *,
        headless: bool = False,
        also: Sequence[str] = (),
        encoding: str | None = None,
    ) -> None:
        self.source = str(path)
        known = [*known, *(end for name in known for end in label_range(name) or ())]
        text, encoding_is_assumed = read_text(path, encoding, rate_sheet=functools.partial(_names_in, [*known, *also]))
        lines = io.StringIO(text)
        head = list(itertools.islice(lines, _HEADER_WITHIN))
        telling_names = [name.casefold() for name in known if not name.isascii()]
        head_text = "".join(head).casefold() if encoding_is_assumed else ""
        self.encoding_is_assumed = encoding_is_assumed and not any(name in head_text for name in telling_names)
        try:
            first, self._delimiter = self._find_header(head, known, also, headless)
            self._read_rows(itertools.chain(head[first:], lines), first)
        except csv.Error as error:
            raise DistnetError(f"{path} is not readable as a table ({error}). Look for an unclosed quote.") from None
        if telling_names:
            self.warn_if_misspelled(self.names)

    def warn_if_misspelled(self, names: Iterable[str]) -> None:
        if self.encoding_is_assumed:
            warn_of_assumed_encoding(self.source, names)

    def _find_header(
        self, head: list[str], known: Sequence[str], also: Sequence[str], headless: bool
    ) -> tuple[int, str]:
        """Sets the names, and returns the first line of data and the delimiter."""
        wanted, best = {_loose(name) for name in known}, None
        recognised = wanted | {_loose(name) for name in also}
        filled = [number for number, line in enumerate(head) if line.strip(" \t\n,;|\xa0")]
        for place, number in enumerate(filled):
            line = head[number].lstrip().removeprefix("#") if head[number].lstrip().startswith("#") else head[number]
            below = [head[later] for later in filled[place + 1 : place + 3]]
            for delimiter in DELIMITERS:
                names: list[str] = next(split_lines([line], delimiter), [])
                matched = len(recognised.intersection(map(_loose, names)))
                if not matched:
                    continue
                rows_below = list(split_lines(below, delimiter))
                rows_above = split_lines((head[earlier] for earlier in filled[:place]), delimiter)
                if _is_row_of_data(names, recognised, rows_above, rows_below):
                    continue
                widths = [len(row) for row in rows_below]
                merit = matched, len(names) > 1, widths[:1] == [len(names)], len(names) in widths
                if best is None or merit > best[0]:
                    best = merit, number, delimiter, names
            if best and best[0][0] == len(wanted) and place > 20:
                break
            if best and number > best[1] + 20:
                break
        best = best or _header_of_cells(head, filled, known[:32])
        if best is not None:
            self.names = [name.strip() for name in best[3]]
            # A lone column has no delimiter, so a comma in it is a decimal one.
            return best[1] + 1, best[2] if len(self.names) > 1 else "\t"
        for delimiter in DELIMITERS if headless and filled else ():
            row = next(split_lines([head[filled[0]]], delimiter))
            if len(row) == len(known) and all(map(is_number, row)):
                self.names = list(known)
                return filled[0], delimiter
        seen = f"Its first line is {head[filled[0]].strip()[:80]!r}." if filled else "It is empty."
        if any(map(is_number, known)):
            seen += " Columns go by their names in the header, and not by their positions."
        if self.encoding_is_assumed:
            seen += f" It is not UTF-8, and was read as Windows-1252. {ENCODING_ADVICE}"
        raise DistnetError(f"{self.source} has no header with the columns {listing(known)}. {seen}")

    def _data_rows(self, lines: Iterable[str], offset: int) -> Iterator[list[str]]:
        reader, width = split_lines(lines, self._delimiter), len(self.names)
        named = max(column for column, name in enumerate(self.names) if name) + 1
        leader, end = self.names[0], 0
        for row in reader:
            line, end = offset + end + 1, reader.line_num
            first = row[0].strip() if row else ""
            if not first[:1].isalnum() or first == leader:
                cells = [cell.strip() for cell in row]
                comment = first.startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?|#\d+", first)
                # Empty rows, comments, rules, and the header again where files were joined.
                if comment or not "".join(cells).strip("-=+: ") or cells == self.names:
                    continue
            if len(row) != width or (named < width and row[-1]):
                # Only with a visible delimiter is it clear which cells were left out.
                if "".join(row[named:]).strip() or (len(row) < width and self._delimiter in (SPACES, WIDE_SPACES)):
                    hint = " With decimal commas, separate by semicolons." if self._delimiter == "," else ""
                    raise DistnetError(f"{self.source}, line {line}: {len(row)} cells under {named} names.{hint}")
                row = (row + [""] * width)[:width]
            if end > line - offset and any(
                cell.count(self._delimiter) >= max(1, width - 1) for cell in row if "\n" in cell
            ):
                raise DistnetError(
                    f"{self.source}, line {line}: a quote is not closed on this line. Close or remove it."
                )
            self._lines.append(line)
            yield row

    def _read_rows(self, lines: Iterable[str], offset: int) -> None:
        self._lines: list[int] = []
        rows, parts = self._data_rows(lines, offset), []
        while batch := list(itertools.islice(rows, max(64, _BATCH_ROWS * 10 // len(self.names)))):
            # One string a column takes a tenth of the memory of one a cell.
            parts.append(
                ["\0".join(cells).replace("\n", " ").replace("\0", "\n") for cells in zip(*batch, strict=True)]
            )
        self._columns = ["\n".join(part[column] for part in parts) for column in range(len(self.names))]
        self.size = len(self._lines)
        self._marks: set[str] | None = None

    def where(self, row: int) -> str:
        return f"line {self._lines[row]}"

    def text(self, column: int) -> list[str]:
        return [cell.strip() for cell in self._columns[column].split("\n")] if self.size else []

    def ends(self, column: int, count: int) -> tuple[list[str], list[str]]:
        text, count = self._columns[column], max(0, min(count, self.size))
        first, last = text.split("\n", count)[:count], text.rsplit("\n", count)[::-1][:count][::-1]
        return [cell.strip() for cell in first], [cell.strip() for cell in last]

    def trim(self, head: int, foot: int) -> None:
        if head or foot:
            self._columns = [text.split("\n", head)[-1].rsplit("\n", foot)[0] for text in self._columns]
            self._lines = self._lines[head : self.size - foot]
            self.size = len(self._lines)

    def _marks_in_use(self) -> set[str]:
        if self._marks is None:
            numeric = (
                column
                for column in self._columns
                if all(is_number(cell) or not cell.strip() for cell in column.split("\n", 3)[:3])
            )
            self._marks = decimal_marks(numeric) or (
                {","} if self._delimiter == ";" and "." not in "".join(self._columns) else set()
            )
        return self._marks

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
