"""Telling whether a user's table of runs is in long format, and pivoting it to a row for each run.

A *long* table has several rows for each run, one for each point of its curves. To *fold* it is to pivot it::

    case  load  time  flow
    a     2     0     1.5          case  load  flow[time=0]  flow[time=1]
    a     2     1     1.7    ->    a     2     1.5           1.7
    b     3     0     2.0          b     3     2.0           2.6
    b     3     1     2.6

distnet did not write this table, so it has none of the run ids that distnet hands out. The rows of a run are found
by a *label* column such as ``case``, by the stated inputs, or by all columns but an *axis* such as ``time``. A
*sure* axis is one whose heading is hardly ever that of an input.

Columns are compared by their *codes*, which number their distinct values as `pandas.factorize` does. ``run_of_row``
is such an array too: [0, 0, 1, 1] above.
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
    table: Table,
    values_by_row: dict[str, Labelled],
    blank: np.ndarray,
    output_columns: Collection[int],
    inputs: list[int] | None,
) -> FoldedRuns | None:
    """Fold a table if it is long, and otherwise return None.

    `values_by_row` has each output's values, and `blank` flags its blank cells as ``(rows, outputs)``.
    `output_columns` and `inputs` are column indices, and the latter is None where the user has not stated any.
    """
    other_columns = [column for column in range(len(table.names)) if column not in output_columns]
    has_array_in_a_row = any(part.shape for part in values_by_row.values())  # so the table is wide
    if table.size < 2 * _FEWEST_RUNS or has_array_in_a_row:
        return None
    if not inputs and not any(
        is_row_label(table, column) or is_sure_axis(table.names[column]) for column in other_columns
    ):
        return None
    if inputs and not is_long(codes_of(table, inputs[0])):
        return None
    codes = functools.cache(functools.partial(codes_of, table))
    run_of_row = _find_runs(table, other_columns, codes, inputs)
    if run_of_row is None:
        return None
    varying = [column for column in other_columns if varies_within(run_of_row, codes(column))]
    axes = find_axes(table, run_of_row, varying)
    if not axes.columns:
        return None

    dropped = []
    if inputs is None:
        unused = [column for column in varying if column not in axes.columns and column not in axes.spare]
        dropped = [column for column in unused if not names_written_index(table.names[column])]
    for column in filter(table.is_numeric, dropped):
        _refuse_broken_input(table, run_of_row, column, codes(column))

    folding = Folding(table, run_of_row, axes.columns, average=False)
    table_order = np.argsort(folding.first_rows)
    arrays = {}
    for (name, part), blank_rows in zip(values_by_row.items(), blank.T, strict=True):
        array = folding.output(name, part.values, blank_rows, is_array=None)  # an array if it varies within a run
        arrays[name] = array._replace(values=array.values[table_order])

    notes = list(axes.notes)
    if not notes and inputs is None:
        along = listing(table.names[column] for column in axes.columns)
        notes.append(
            f"The {table.size:,} rows are read as {count_of(run_of_row):,} runs along {along}. If that is an input, "
            "state the inputs."
        )
    if dropped:
        dropped_names = listing(table.names[column] for column in dropped)
        notes.append(f"These columns vary within a run, and are left out: {dropped_names}.")
    return FoldedRuns(FirstRows(table, np.sort(folding.first_rows), set(other_columns) - set(varying)), arrays, notes)


def _forms_runs(codes: np.ndarray) -> bool:
    return count_of(codes) >= _FEWEST_RUNS and is_long(codes)


def _find_runs(
    table: Table, other_columns: list[int], codes: Callable[[int], np.ndarray], inputs: list[int] | None
) -> np.ndarray | None:
    """Number each row's run: by a repeated id, by the stated inputs, or by all columns but one such as time."""
    stated = inputs or []
    labels = [column for column in other_columns if is_row_label(table, column) and column not in stated]
    others = [column for column in other_columns if column not in labels]
    for run_of_row in filter(_forms_runs, map(codes, labels)):
        steady = [
            column for column in others if not varies_within(run_of_row, codes(column)) and count_of(codes(column)) > 1
        ]
        # A label may count the rows of each run: 0, 1, 2, 0, 1, 2. Rows with the same label then share their time,
        # but no input. So some input must be constant in each group for the groups to be runs.
        has_inputs = any(column in stated or not is_sure_axis(table.names[column]) for column in steady)
        if has_inputs and not any(varies_within(run_of_row, codes(column)) for column in stated):
            return run_of_row

    if inputs is None:
        named_like_axes = [column for column in others if is_sure_axis(table.names[column])]
        axes = [column for column in named_like_axes if count_of(codes(column)) >= _FEWEST_CELLS]
        inputs = [column for column in others if column not in axes] if axes else []
    run_of_row = combined(np.zeros(table.size, int), *map(codes, inputs))
    return run_of_row if _forms_runs(run_of_row) else None


def _refuse_broken_input(table: Table, run_of_row: np.ndarray, column: int, codes: np.ndarray) -> None:
    """Refuse a column that has one value in most runs but not in all. It is an input, and must not be dropped."""
    filled = np.array([bool(cell) for cell in table.text(column)])
    _, first_of_each_value = np.unique(combined(run_of_row[filled], codes[filled]), return_index=True)
    has_one_value = np.bincount(run_of_row[filled][first_of_each_value], minlength=count_of(run_of_row)) == 1
    if has_one_value.mean() > 0.5 and count_of(codes[filled & has_one_value[run_of_row]]) > 1:
        _, first_rows = np.unique(run_of_row, return_index=True)
        raise table.refusal(
            np.flatnonzero(codes != codes[first_rows[run_of_row]]),
            f"{table.names[column]} looks like an input, but differs from this run's first row. Give an input one "
            "value on all rows of a run, or state the inputs",
        )
