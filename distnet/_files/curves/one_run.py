"""Reading the curves or fields in the table that one run of a program has written."""

from collections.abc import Sequence

import numpy as np

from ..._errors import DistnetError
from ..._problem.outputs import MANY_COLUMNS, Axis, Labelled
from ..._problem.row_numbers import names_written_index
from ..output_columns import OutputColumns
from ..tables import Table
from .long import Folding, find_axes, looks_like_axis
from .own_axes import has_own_axes
from .wide import grouped_columns, groups_among


def curves_in(table: Table, outputs: Sequence[str] | None, axis: str | None) -> dict[str, Labelled | float]:
    """Read the named `outputs`, or else every column of numbers that is no axis. `axis` may name the axis' column."""
    if table.size == 1:
        return _row_of_cells(table, outputs)
    first = _first_of_data(table)
    numeric = [column for column in range(first, len(table.names)) if table.names[column] and table.is_numeric(column)]
    if outputs:
        used = OutputColumns(table, outputs, ()).used
        end_of_axes = len(table.names)
    else:
        used = set(numeric[-1:])
        # Unless the outputs are named, axes come first: a later x or y is a result.
        unlike_axes = (column for column in range(1, len(table.names)) if not looks_like_axis(table.names[column]))
        end_of_axes = next(unlike_axes, len(table.names))
    stated = [column for column in table.find([axis] if axis else []) if column is not None]
    axes = stated or _guess_axes(table, [column for column in range(end_of_axes) if column not in used])

    names = outputs or [table.names[column] for column in numeric if column not in axes]
    if not names:
        raise DistnetError(f"{table.source} holds no column of numbers")
    by_row, _ = OutputColumns(table, names, axes).read()
    folding = Folding(table, np.zeros(table.size, int), axes, average=False)
    curves: dict[str, Labelled | float] = {}
    for name, output in by_row.items():
        if axes and not output.shape:
            curves[name] = _only_run(folding.output(name, output.values, np.zeros(table.size, bool), is_array=True))
        else:  # The rows themselves are the first axis.
            curves[name] = Labelled(output.values, (Axis(table.size), *output.shape))
    return curves


def _only_run(folded: Labelled) -> Labelled | float:
    """Take the one run out of a folded output. It is NaN if that run has no finite value."""
    run = folded.values[0]
    if has_own_axes(folded):
        return Labelled(run.values, run.outputs.arrays["y"])
    return Labelled(run, folded.shape) if folded.shape else np.nan


def _row_of_cells(table: Table, outputs: Sequence[str] | None) -> dict[str, Labelled | float]:
    """Read a wide table of one row."""
    if not outputs:
        groups = groups_among(table, range(len(table.names)), MANY_COLUMNS)
        grouped = grouped_columns(groups)
        numbers = [
            name
            for column, name in enumerate(table.names)
            if name and column not in grouped and table.is_numeric(column)
        ]
        outputs = [*numbers, *groups]
    by_row, _ = OutputColumns(table, outputs, ()).read()
    return {
        name: Labelled(output.values[0], output.shape) if output.shape else output.values[0]
        for name, output in by_row.items()
    }


def _first_of_data(table: Table) -> int:
    """Return the first column after a saved pandas index. One that a program heads ``index`` may be its axis."""
    heading = table.names[0].casefold()
    return 1 if names_written_index(heading) and heading != "index" else 0


def _guess_axes(table: Table, candidates: list[int]) -> list[int]:
    """Find the columns that are named like an axis, or else a first column that only rises or falls.

    That one may repeat up to a quarter of its steps, at jumps.
    """
    named = find_axes(table, np.zeros(table.size, int), candidates).columns
    first = _first_of_data(table)
    if named or first not in candidates or not table.is_numeric(first):
        return named
    steps = np.diff(table.numbers(first)[0])
    is_monotonic = np.all(steps >= 0) or np.all(steps <= 0)
    return [first] if is_monotonic and 4 * np.sum(steps == 0) < len(steps) else []
