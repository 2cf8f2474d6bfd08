"""Long tables: a row for each cell of each run, with columns that say which cell it is."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import listing
from ..._problem.curve import turns_back
from ..._problem.outputs import ONE_GRID, Labelled, Shape, refuse_too_many
from ..._problem.row_numbers import names_written_index
from ..._problem.spelling import in_one_spelling
from ..numerals import disagree
from ..tables import Table
from .labels import axis_of, parse_labels
from .own_axes import by_run, one_curve

_UNIT = r"([\s_-]+\w{1,7}|\s*[\[(].*)?"
_SURE_AXIS = re.compile(
    rf"(t|time|date(time)?|day|hour|month|year|(time[\s_]?)?step|freq(uency)?|wavelength){_UNIT}", re.IGNORECASE
)
_AXIS = re.compile(
    rf"([xyzijkrf]|lat(itude)?|lon(gitude)?|depth|position|distance|angle|node|cell|row|col(umn)?){_UNIT}",
    re.IGNORECASE,
)
_INDEX = re.compile(rf"([ijk]|node|cell|row|col(umn)?){_UNIT}", re.IGNORECASE)  # nothing lies between two of these
_REPEAT = re.compile(r".*(seed|repeat|repetition|replica|attempt|trial|retry|realis|realiz).*|rep|try", re.IGNORECASE)
_SURE_REPEAT = re.compile(
    r"((random|rng)[\s_]?)?(seed|rep(eat|etition|lica(te|tion)?)?|trial|reali[sz]ation)([\s_]?(id|no|nr|number))?",
    re.IGNORECASE,
)
_MOST_AXES = 3
_MOST_CANDIDATES = 8  # columns whose combinations are tried as the axes
_TOLD_APART = 0.75  # the least share of the rows that an axis tells apart; a jump repeats its step


class Axes(NamedTuple):
    columns: list[int]
    spare: list[int]  # further columns that only describe the cells
    notes: list[str]


def is_sure_axis(heading: str) -> bool:
    return bool(_SURE_AXIS.fullmatch(heading.strip()))


def looks_like_axis(heading: str) -> bool:
    return is_sure_axis(heading) or bool(_AXIS.fullmatch(heading.strip()))


def tells_repeats(heading: str) -> bool:
    """Beyond doubt: ``seed_yield`` may be an output."""
    return bool(_SURE_REPEAT.fullmatch(heading.strip()))


def codes_of(table: Table, column: int) -> np.ndarray:
    """Rows with the same text share a number."""
    return np.unique(in_one_spelling(table.text(column)), return_inverse=True)[1]


def combined(*codes: np.ndarray) -> np.ndarray:
    """Rows that agree in all share a number."""
    keys = codes[0]
    for own in codes[1:]:
        keys = np.unique(keys * (own.max(initial=0) + 1) + own, return_inverse=True)[1]
    return keys


def count_of(codes: np.ndarray) -> int:
    return len(np.unique(codes))


def is_long(runs: np.ndarray) -> bool:
    """Most runs have several rows."""
    return len(runs) > 0 and 2 * int(np.sum(np.bincount(runs) > 1)) >= count_of(runs)


def _without_row_numbers(table: Table, runs: np.ndarray, codes: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Drop a saved pandas index from the candidates for an axis, if other columns tell the rows apart too."""
    others = {column: cells for column, cells in codes.items() if not names_written_index(table.names[column])}
    if len(others) == len(codes):
        return codes
    likely = [cells for column, cells in others.items() if looks_like_axis(table.names[column])]
    longest = np.bincount(runs).max()
    shared = [cells for cells in others.values() if count_of(runs) > 1 and count_of(cells) <= longest + 1]
    is_enough = count_of(combined(runs, *likely, *shared)) >= _TOLD_APART * table.size
    return others if is_enough else codes


def find_axes(table: Table, runs: np.ndarray, candidates: Sequence[int]) -> Axes:
    """The fewest columns that tell the rows of each run apart. Seeds and the numbers of repeats are never axes."""
    count, longest = count_of(runs), int(np.bincount(runs).max())
    codes = {c: codes_of(table, c) for c in candidates if not _REPEAT.fullmatch(table.names[c].strip())}
    codes = _without_row_numbers(table, runs, codes)
    varying = [c for c, own in codes.items() if count_of(combined(runs, own)) > count]
    shared = [c for c in varying if count > 1 and count_of(codes[c]) <= longest + 1]  # a failed run's may be blank
    likely = [c for c in varying if looks_like_axis(table.names[c])]
    ranked = sorted({*shared, *likely}, key=lambda c: (c not in shared, c not in likely, c))[:_MOST_CANDIDATES]
    best: list[int] = []
    most = count
    for chosen in (own for size in range(1, _MOST_AXES + 1) for own in itertools.combinations(ranked, size)):
        if (count == 1 or len(chosen) == 1 or set(chosen) <= set(shared)) and most < table.size:
            told_apart = count_of(combined(runs, *(codes[c] for c in chosen)))
            # A column that differs everywhere tells rows apart, but is no axis where there is a shared one.
            if told_apart > most and not (set(best) & set(shared) and chosen[0] not in shared):
                best, most = sorted(chosen), told_apart
    unusual = listing(table.names[c] or f"column {c + 1}" for c in best if c not in likely)
    note = (
        f"{table.source} has several rows for each run, which are read as a curve or field along {unusual}. If they "
        "are repeats, call that column 'repeat'."
    )
    return Axes(best, [c for c in shared if c not in best], [note] * bool(unusual))


def _cells(table: Table, axes: Sequence[int], rows: np.ndarray) -> tuple[Shape, np.ndarray]:
    """Of these rows."""
    found = []
    for column in axes:
        numeric = table.is_numeric(column)
        labels = (table.numbers(column)[0] if numeric else np.array(in_one_spelling(table.text(column))))[rows]
        if (gaps := ~np.isfinite(labels) if numeric else np.isin(labels, ("", "nan", "NaT"))).any():
            raise table.refusal(rows[gaps], f"{table.names[column]} has no value, so it is unclear which cell this is")
        if not numeric:
            words, places = np.unique(labels, return_inverse=True)
            labels = parse_labels(words.tolist())[places]
        found.append(axis_of(table.names[column].strip(), labels))
    shape = tuple(axis for axis, _ in found)
    return shape, np.ravel_multi_index([places for _, places in found], [axis.size for axis in shape])


class Folding:
    """From rows to runs, which ``runs`` numbers from 0. Blank values count as absent."""

    def __init__(self, table: Table, runs: np.ndarray, axes: Sequence[int], average: bool) -> None:
        self._table, self._runs, self._axes, self._average = table, runs, axes, average
        self.first_rows = np.unique(runs, return_index=True)[1]

    def _merged(self, name: str, rows: np.ndarray, keys: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
        good, merged = np.isfinite(values[rows]), np.full(size, np.nan)
        rows, keys = rows[good], keys[good]
        merged[keys[::-1]] = values[rows[::-1]]
        if self._average:
            return merged + np.bincount(keys, values[rows] - merged[keys], size) / np.maximum(
                np.bincount(keys, None, size), 1
            )
        if len(clashes := rows[disagree(values[rows], merged[keys])]):
            reason = f"an earlier row gives this run another {name} in the same place. Remove one, or average them"
            raise self._table.refusal(clashes, reason)
        return merged

    def _uneven(self, name: str, runs: np.ndarray) -> Exception:
        along = listing(self._table.names[c] for c in self._axes)
        reason = (
            f"this run's {name} is not at the same values of {along} as that of the others. {ONE_GRID} For a run that "
            "failed, write nan. If the rows are repeats, average them"
        )
        return self._table.refusal(np.sort(self.first_rows[runs]), reason)

    def _own_curves(self, values: np.ndarray, rows: np.ndarray) -> Labelled | None:
        """Unless these rows lie on one grid. Where a run has most steps twice, they are repeats and not jumps."""
        table, column, count = self._table, self._axes[0], len(self.first_rows)
        if len(self._axes) > 1 or not table.is_numeric(column) or _INDEX.fullmatch(name := table.names[column].strip()):
            return None
        steps, rows = table.numbers(column)[0], rows[np.argsort(self._runs[rows], kind="stable")]
        groups = np.split(rows, np.searchsorted(self._runs[rows], np.arange(1, count)))
        usual, own_steps = None, False
        for own in (each for each in groups if len(each)):
            at, found = steps[own], values[own]
            if not np.isfinite(at).all():
                continue
            order = np.argsort(at, kind="stable")
            jumps = (np.diff(at[order]) == 0) & disagree(found[order[1:]], found[order[:-1]])
            if turns_back(at, found) and count == 1:
                own_steps = True
            elif jumps.sum() > len(own) / 3 or (jumps.any() and self._average):
                return None
            distinct, complete = np.unique(at), np.isfinite(found).all()
            usual = distinct if usual is None and complete else usual
            differs = complete and (len(distinct) != len(usual) or not np.allclose(distinct, usual, 1e-12, 0))  # type: ignore[arg-type]
            own_steps |= bool(jumps.any() or differs)
        return by_run([one_curve(name, steps[own], values[own]) for own in groups]) if own_steps else None

    def output(self, name: str, values: np.ndarray, blank: np.ndarray, is_array: bool | None) -> Labelled:
        """If ``is_array`` is None, it is a number unless it varies within a run."""
        runs, count, finite = self._runs, len(self.first_rows), np.isfinite(values)
        if is_array is None:
            some = np.empty(count)
            some[runs[finite]] = values[finite]
            is_array = bool(disagree(values[finite], some[runs[finite]]).any())
        if not is_array:
            return Labelled(self._merged(name, np.arange(len(runs)), runs, values, count), ())
        alive = np.bincount(runs, finite, count) > 0
        rows = np.flatnonzero(alive[runs] & ~blank)
        if not len(rows):
            return Labelled(np.full(count, np.nan), ())
        if curves := self._own_curves(values, rows):
            return curves
        shape, cells = _cells(self._table, self._axes, rows)
        width, lengths = math.prod(axis.size for axis in shape), np.bincount(runs[rows], None, count)
        if count_of(cells) > 2 * lengths.max():  # each run has its own places
            raise self._uneven(name, np.flatnonzero(alive))
        refuse_too_many(width, self._table.source)
        keys, present = runs[rows] * width + cells, np.zeros((count, width), bool)
        merged = self._merged(name, rows, keys, values, count * width).reshape(count, width)
        present.flat[keys] = True
        filled = np.isfinite(merged).any(axis=0)
        whole = alive & ~(present & np.isnan(merged) & filled).any(axis=1)
        if (whole & (~present & filled).any(axis=1)).any():
            usual = present[whole].mean(axis=0) >= 0.5
            raise self._uneven(name, np.flatnonzero(whole & ((present != usual) & filled).any(axis=1)))
        return Labelled(merged.reshape(count, *(axis.size for axis in shape)), shape)


class FirstRows(Table):
    """The first row of each run, and only some columns."""

    def __init__(self, table: Table, rows: np.ndarray, columns: Collection[int]) -> None:
        self._table, self._rows, self._columns = table, rows, sorted(columns)
        self.source, self.size, self.names = table.source, len(rows), [table.names[c] for c in self._columns]

    def warn_if_misspelled(self, names: Iterable[str]) -> None:
        self._table.warn_if_misspelled(names)

    def where(self, row: int) -> str:
        return self._table.where(int(self._rows[row]))

    def text(self, column: int) -> list[str]:
        cells = self._table.text(self._columns[column])
        return [cells[row] for row in self._rows.tolist()]

    def numbers(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        values, blank = self._table.numbers(self._columns[column])
        return values[self._rows], blank[self._rows]
