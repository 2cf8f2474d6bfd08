"""Telling whether a table of runs that were made elsewhere is a long one, and folding it into a row for each run.

Such a table has no ids of distnet, so which rows form a run must be guessed. `long` explains long tables and codes.
"""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from ..._errors import listing
from ..._problem.outputs import Labelled
from ..._problem.row_numbers import names_written_index
from ..runs import is_row_label
from ..tables import Table
from .long import FirstRows, Folding, codes_of, combined, count_of, find_axes, is_long, is_sure_axis, varies_within

_FEWEST_RUNS = 10  # Fewer groups of rows are more likely the levels of a grid of inputs.
_FEWEST_CELLS = 8  # Fewer values of a column such as time are more likely those of an input.


class FoldedRuns(NamedTuple):
    """A long table, read as runs."""

    table: Table  # with a row for each run, and without the outputs
    outputs: dict[str, Labelled]  # with the runs first
    notes: list[str]


def folded(
    table: Table, parts: dict[str, Labelled], blank: np.ndarray, outputs: Collection[int], inputs: list[int] | None
) -> FoldedRuns | None:
    """Fold a table if it is long, and otherwise return None.

    `parts` has each output's values by row, and `blank` flags its blank cells as ``(rows, outputs)``. `outputs` and
    `inputs` are columns, and the latter is None where the user has not stated any.
    """
    free = [column for column in range(len(table.names)) if column not in outputs]
    if table.size < 2 * _FEWEST_RUNS or any(part.shape for part in parts.values()):
        return None
    if not inputs and not any(is_row_label(table, column) or is_sure_axis(table.names[column]) for column in free):
        return None
    if inputs and not is_long(codes_of(table, inputs[0])):
        return None
    codes = functools.cache(functools.partial(codes_of, table))
    runs = _find_runs(table, free, codes, inputs)
    if runs is None:
        return None
    varying = [column for column in free if varies_within(runs, codes(column))]
    axes = find_axes(table, runs, varying)
    if not axes.columns:
        return None

    dropped = []
    if inputs is None:
        unused = [column for column in varying if column not in axes.columns and column not in axes.spare]
        dropped = [column for column in unused if not names_written_index(table.names[column])]
    for column in filter(table.is_numeric, dropped):
        _refuse_broken_input(table, runs, column, codes(column))

    folding = Folding(table, runs, axes.columns, average=False)
    table_order = np.argsort(folding.first_rows)
    arrays = {}
    for (name, part), blank_rows in zip(parts.items(), blank.T, strict=True):
        array = folding.output(name, part.values, blank_rows, is_array=None)
        arrays[name] = array._replace(values=array.values[table_order])

    notes = list(axes.notes)
    if not notes and inputs is None:
        along = listing(table.names[column] for column in axes.columns)
        notes.append(
            f"The {table.size:,} rows are read as {count_of(runs):,} runs along {along}. If that is an input, state "
            "the inputs."
        )
    if dropped:
        dropped_names = listing(table.names[column] for column in dropped)
        notes.append(f"These columns vary within a run, and are left out: {dropped_names}.")
    return FoldedRuns(FirstRows(table, np.sort(folding.first_rows), set(free) - set(varying)), arrays, notes)


def _forms_runs(codes: np.ndarray) -> bool:
    return count_of(codes) >= _FEWEST_RUNS and is_long(codes)


def _find_runs(
    table: Table, free: list[int], codes: Callable[[int], np.ndarray], inputs: list[int] | None
) -> np.ndarray | None:
    """Number each row's run: by a repeated id, by the stated inputs, or by all columns but one such as time."""
    stated = inputs or []
    labels = [column for column in free if is_row_label(table, column) and column not in stated]
    others = [column for column in free if column not in labels]
    for runs in filter(_forms_runs, map(codes, labels)):
        steady = [column for column in others if not varies_within(runs, codes(column)) and count_of(codes(column)) > 1]
        # Where only the time is steady, the label numbers the rows of each run, and not the runs.
        has_inputs = any(column in stated or not is_sure_axis(table.names[column]) for column in steady)
        if has_inputs and not any(varies_within(runs, codes(column)) for column in stated):
            return runs

    if inputs is None:
        named_like_axes = [column for column in others if is_sure_axis(table.names[column])]
        axes = [column for column in named_like_axes if count_of(codes(column)) >= _FEWEST_CELLS]
        inputs = [column for column in others if column not in axes] if axes else []
    runs = combined(np.zeros(table.size, int), *map(codes, inputs))
    return runs if _forms_runs(runs) else None


def _refuse_broken_input(table: Table, runs: np.ndarray, column: int, codes: np.ndarray) -> None:
    """Refuse a column that has one value in most runs but not in all. It is an input, and must not be dropped."""
    filled = np.array([bool(cell) for cell in table.text(column)])
    _, first_of_each_value = np.unique(combined(runs[filled], codes[filled]), return_index=True)
    has_one_value = np.bincount(runs[filled][first_of_each_value], minlength=count_of(runs)) == 1
    if has_one_value.mean() > 0.5 and count_of(codes[filled & has_one_value[runs]]) > 1:
        _, first_rows = np.unique(runs, return_index=True)
        raise table.refusal(
            np.flatnonzero(codes != codes[first_rows[runs]]),
            f"{table.names[column]} looks like an input, but differs from this run's first row. Give an input one "
            "value on all rows of a run, or state the inputs",
        )
