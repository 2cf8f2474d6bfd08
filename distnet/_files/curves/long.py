"""Long tables, which have a row for each cell (point of a curve or field) of each run, and columns that locate it.

    id  time  flow
    a   0     1.5      is folded into       id  flow[time=0]  flow[time=1]
    a   1     1.7                           a   1.5           1.7

`find_axes` chooses the columns such as ``time``, and `Folding` gathers the rows of each run into an array. Columns are
compared by their *codes*: one whole number for each row, equal where the rows agree. ``runs`` is such an array too.
"""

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

_UNIT = r"([\s_-]+\w{1,7}|\s*[\[(].*)?"  # what may follow a name, as in "time_s" or "time [s]"
_SURE_AXIS = re.compile(
    rf"(t|time|date(time)?|day|hour|month|year|(time[\s_]?)?step|freq(uency)?|wavelength){_UNIT}", re.IGNORECASE
)
_POSSIBLE_AXIS = re.compile(
    rf"([xyzijkrf]|lat(itude)?|lon(gitude)?|depth|position|distance|angle|node|cell|row|col(umn)?){_UNIT}",
    re.IGNORECASE,
)
_INDEX = re.compile(rf"([ijk]|node|cell|row|col(umn)?){_UNIT}", re.IGNORECASE)  # Nothing lies between two of these.
_POSSIBLE_REPEAT = re.compile(
    r".*(seed|repeat|repetition|replica|attempt|trial|retry|realis|realiz).*|rep|try", re.IGNORECASE
)
_SURE_REPEAT = re.compile(
    r"((random|rng)[\s_]?)?(seed|rep(eat|etition|lica(te|tion)?)?|trial|reali[sz]ation)([\s_]?(id|no|nr|number))?",
    re.IGNORECASE,
)
_MOST_AXES = 3  # columns that are combined to locate a cell, enough for a field in space
_MOST_CANDIDATES = 8  # columns whose combinations are tried as the axes
_TOLD_APART = 0.75  # the least share of the rows that an axis tells apart; a jump repeats its step


class Axes(NamedTuple):
    """The columns that say which cell a row holds."""

    columns: list[int]
    spare: list[int]  # further columns that are the same in all runs, such as a node's position beside its id
    notes: list[str]


def is_sure_axis(heading: str) -> bool:
    """Tell whether a heading such as ``time`` is nearly always an axis, and seldom an input or an output."""
    return bool(_SURE_AXIS.fullmatch(heading.strip()))


def looks_like_axis(heading: str) -> bool:
    """Tell whether a heading is a usual name of an axis. One such as ``x`` or ``depth`` may also be something else."""
    return is_sure_axis(heading) or bool(_POSSIBLE_AXIS.fullmatch(heading.strip()))


def tells_repeats(heading: str) -> bool:
    """Tell whether a column numbers the repeats of a run, beyond doubt: ``seed_yield`` may be an output."""
    return bool(_SURE_REPEAT.fullmatch(heading.strip()))


def codes_of(table: Table, column: int) -> np.ndarray:
    """Number the distinct texts of a column from 0, and return each row's number."""
    return np.unique(in_one_spelling(table.text(column)), return_inverse=True)[1]


def combined(*codes: np.ndarray) -> np.ndarray:
    """Return codes that are equal for the rows that agree in all the given `codes`."""
    keys = codes[0]
    for more in codes[1:]:
        keys = np.unique(keys * (more.max(initial=0) + 1) + more, return_inverse=True)[1]
    return keys


def count_of(codes: np.ndarray) -> int:
    """Count the distinct codes."""
    return len(np.unique(codes))


def varies_within(runs: np.ndarray, codes: np.ndarray) -> bool:
    """Tell whether a column's `codes` differ between the rows of any one run."""
    return count_of(combined(runs, codes)) > count_of(runs)


def is_long(runs: np.ndarray) -> bool:
    """Tell whether at least half of the runs have several rows."""
    return len(runs) > 0 and 2 * int(np.sum(np.bincount(runs) > 1)) >= count_of(runs)


def find_axes(table: Table, runs: np.ndarray, candidates: Sequence[int]) -> Axes:
    """Choose the fewest columns that tell the rows of each run apart. Seeds and counters of repeats are never axes."""
    run_count = count_of(runs)
    longest_run = int(np.bincount(runs).max())
    candidates = [column for column in candidates if not _POSSIBLE_REPEAT.fullmatch(table.names[column].strip())]
    codes = _without_row_numbers(table, runs, {column: codes_of(table, column) for column in candidates})
    varying = [column for column in codes if count_of(combined(runs, codes[column])) > run_count]
    # A shared column has the same values in all runs, and perhaps a blank for one that failed.
    shared = [column for column in varying if run_count > 1 and count_of(codes[column]) <= longest_run + 1]
    likely = [column for column in varying if looks_like_axis(table.names[column])]
    ranked = sorted({*shared, *likely}, key=lambda column: (column not in shared, column not in likely, column))

    best: list[int] = []
    most_told_apart = run_count
    for size in range(1, _MOST_AXES + 1):
        for chosen in itertools.combinations(ranked[:_MOST_CANDIDATES], size):
            can_form_grid = run_count == 1 or size == 1 or set(chosen) <= set(shared)
            # A column that differs everywhere tells rows apart, but is no axis where there is a shared one.
            displaces_shared = bool(set(best) & set(shared)) and chosen[0] not in shared
            if not can_form_grid or displaces_shared or most_told_apart >= table.size:
                continue
            told_apart = count_of(combined(runs, *(codes[column] for column in chosen)))
            if told_apart > most_told_apart:
                best = sorted(chosen)
                most_told_apart = told_apart

    notes = []
    unusual = listing(table.names[column] or f"column {column + 1}" for column in best if column not in likely)
    if unusual:
        notes.append(
            f"{table.source} has several rows for each run, which are read as a curve or field along {unusual}. If "
            "they are repeats, call that column 'repeat'."
        )
    return Axes(best, [column for column in shared if column not in best], notes)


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


def _axis_labels(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    """Read an axis in these `rows` as numbers, dates or text, and refuse a gap in it."""
    is_numeric = table.is_numeric(column)
    if is_numeric:
        labels = table.numbers(column)[0][rows]
        gaps = ~np.isfinite(labels)
    else:
        labels = np.array(in_one_spelling(table.text(column)))[rows]
        gaps = np.isin(labels, ("", "nan", "NaT"))
    if gaps.any():
        raise table.refusal(rows[gaps], f"{table.names[column]} has no value, so it is unclear which cell this is")
    if is_numeric:
        return labels
    words, positions = np.unique(labels, return_inverse=True)
    return parse_labels(words.tolist())[positions]


def _grid(table: Table, columns: Sequence[int], rows: np.ndarray) -> tuple[Shape, np.ndarray]:
    """Return the grid that the axes' `columns` span in these `rows`, and each row's flat index in it."""
    axes = []
    positions = []
    for column in columns:
        axis, position = axis_of(table.names[column].strip(), _axis_labels(table, column, rows))
        axes.append(axis)
        positions.append(position)
    return tuple(axes), np.ravel_multi_index(positions, [axis.size for axis in axes])


class Folding:
    """Gathers the rows of a long table by run. `runs` numbers each row's run from 0, and `axes` are columns.

    Rows that hold the same cell of one run must agree, unless they are to be averaged.
    """

    def __init__(self, table: Table, runs: np.ndarray, axes: Sequence[int], average: bool) -> None:
        self._table = table
        self._runs = runs
        self._axes = axes
        self._average = average
        self.first_rows = np.unique(runs, return_index=True)[1]  # of each run

    def output(self, name: str, values: np.ndarray, blank: np.ndarray, is_array: bool | None) -> Labelled:
        """Fold one output's `values` by row into an array with the runs first. `blank` rows count as absent.

        If `is_array` is None, the output is a scalar unless it varies within a run.
        """
        runs = self._runs
        run_count = len(self.first_rows)
        is_finite = np.isfinite(values)
        if is_array is None:
            any_value = np.empty(run_count)
            any_value[runs[is_finite]] = values[is_finite]
            is_array = bool(disagree(values[is_finite], any_value[runs[is_finite]]).any())
        if not is_array:
            return Labelled(self._merged(name, np.arange(len(runs)), runs, values, run_count), ())

        has_value = np.bincount(runs, is_finite, run_count) > 0
        rows = np.flatnonzero(has_value[runs] & ~blank)
        if not len(rows):
            return Labelled(np.full(run_count, np.nan), ())
        curves = self._own_curves(values, rows)
        return self._on_one_grid(name, values, rows, has_value) if curves is None else curves

    def _on_one_grid(self, name: str, values: np.ndarray, rows: np.ndarray, has_value: np.ndarray) -> Labelled:
        """Place the `rows` on a grid that all runs share. `has_value` flags the runs that did not fail outright."""
        run_count = len(self.first_rows)
        runs = self._runs[rows]
        shape, cells = _grid(self._table, self._axes, rows)
        width = math.prod(axis.size for axis in shape)
        if count_of(cells) > 2 * np.bincount(runs, minlength=run_count).max():  # Each run has its own places.
            raise self._uneven_refusal(name, np.flatnonzero(has_value))
        refuse_too_many(width, self._table.source)

        slots = runs * width + cells
        grid = self._merged(name, rows, slots, values, run_count * width).reshape(run_count, width)
        is_listed = np.zeros((run_count, width), bool)
        is_listed.flat[slots] = True
        # A run without a failed cell must list every cell for which any run has a value.
        is_used = np.isfinite(grid).any(axis=0)
        succeeded = has_value & ~(is_listed & np.isnan(grid) & is_used).any(axis=1)
        if (succeeded & (~is_listed & is_used).any(axis=1)).any():
            is_usually_listed = is_listed[succeeded].mean(axis=0) >= 0.5
            is_unusual = ((is_listed != is_usually_listed) & is_used).any(axis=1)
            raise self._uneven_refusal(name, np.flatnonzero(succeeded & is_unusual))
        return Labelled(grid.reshape(run_count, *(axis.size for axis in shape)), shape)

    def _merged(self, name: str, rows: np.ndarray, slots: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
        """Put the finite value of each of the `rows` into its slot of a new array, which is NaN elsewhere."""
        is_finite = np.isfinite(values[rows])
        rows = rows[is_finite]
        slots = slots[is_finite]
        merged = np.full(size, np.nan)
        merged[slots[::-1]] = values[rows[::-1]]  # Backwards, so that a slot's first row is written last.
        if self._average:
            summed_differences = np.bincount(slots, values[rows] - merged[slots], size)
            return merged + summed_differences / np.maximum(np.bincount(slots, minlength=size), 1)
        clashes = rows[disagree(values[rows], merged[slots])]
        if len(clashes):
            reason = f"an earlier row gives this run another {name} in the same place. Remove one, or average them"
            raise self._table.refusal(clashes, reason)
        return merged

    def _uneven_refusal(self, name: str, runs: np.ndarray) -> Exception:
        along = listing(self._table.names[column] for column in self._axes)
        reason = (
            f"this run's {name} is not at the same values of {along} as that of the others. {ONE_GRID} For a run that "
            "failed, write nan. If the rows are repeats, average them"
        )
        return self._table.refusal(np.sort(self.first_rows[runs]), reason)

    def _own_curves(self, values: np.ndarray, rows: np.ndarray) -> Labelled | None:
        """Return a curve for each run if the runs have their own steps, and None if they belong on one grid."""
        column = self._axes[0]
        axis_name = self._table.names[column].strip()
        if len(self._axes) > 1 or not self._table.is_numeric(column) or _INDEX.fullmatch(axis_name):
            return None
        steps, _ = self._table.numbers(column)
        rows = rows[np.argsort(self._runs[rows], kind="stable")]
        rows_by_run = np.split(rows, np.searchsorted(self._runs[rows], np.arange(1, len(self.first_rows))))
        if not self._have_own_steps((steps[run_rows], values[run_rows]) for run_rows in rows_by_run):
            return None
        return by_run([one_curve(axis_name, steps[run_rows], values[run_rows]) for run_rows in rows_by_run])

    def _have_own_steps(self, curves: Iterable[tuple[np.ndarray, np.ndarray]]) -> bool:
        """Tell from each run's steps and values whether the steps differ between runs, or a curve has a jump.

        A jump is one step with two values. Where a run has most steps twice, they are repeats and not jumps.
        """
        first_steps = None
        have_own_steps = False
        for steps, values in curves:
            if not len(steps) or not np.isfinite(steps).all():
                continue
            order = np.argsort(steps, kind="stable")
            jumps = (np.diff(steps[order]) == 0) & disagree(values[order[1:]], values[order[:-1]])
            if len(self.first_rows) == 1 and turns_back(steps, values):
                have_own_steps = True
            elif jumps.sum() > len(steps) / 3 or (jumps.any() and self._average):
                return False
            have_own_steps |= bool(jumps.any())
            if np.isfinite(values).all():  # A run that failed part of the way says nothing about the grid.
                distinct = np.unique(steps)
                if first_steps is None:
                    first_steps = distinct
                if len(distinct) != len(first_steps) or not np.allclose(distinct, first_steps, rtol=1e-12, atol=0):
                    have_own_steps = True
        return have_own_steps


class FirstRows(Table):
    """A view of a long table that has only the first row of each run, and only some columns."""

    def __init__(self, table: Table, rows: np.ndarray, columns: Collection[int]) -> None:
        self._table = table
        self._rows = rows
        self._columns = sorted(columns)
        self.source = table.source
        self.size = len(rows)
        self.names = [table.names[column] for column in self._columns]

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
