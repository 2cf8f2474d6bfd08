"""The curves or fields in the table that one run of a program has written."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import DistnetError
from ..._problem.outputs import MANY_COLUMNS, Axis, Labelled
from ..._problem.row_numbers import names_written_index
from ..output_columns import OutputColumns
from ..tables import Table
from .long import Folding, find_axes, looks_like_axis
from .own_axes import has_own_axes
from .wide import groups_among


def _row_of_cells(table: Table, outputs: Sequence[str] | None) -> dict[str, Any]:
    if not outputs:
        groups = groups_among(table, range(len(table.names)), MANY_COLUMNS)
        grouped = {column for group in groups.values() for column in group}
        single = (name for c, name in enumerate(table.names) if name and c not in grouped and table.is_numeric(c))
        outputs = [*single, *groups]
    parts = OutputColumns(table, outputs, ()).read()[0]
    return {
        name: Labelled(part.values[0], part.shape) if part.shape else part.values[0] for name, part in parts.items()
    }


def _first_of_data(table: Table) -> int:
    """Return the first column after a saved pandas index. One that a program heads ``index`` may be its axis."""
    heading = table.names[0].casefold()
    return 1 if names_written_index(heading) and heading != "index" else 0


def _axes(table: Table, free: list[int]) -> list[int]:
    """Find the columns that are named like an axis, or else a first column that only rises or falls.

    That one may repeat a few steps, at jumps.
    """
    named = find_axes(table, np.zeros(table.size, int), free).columns
    first = _first_of_data(table)
    if named or first not in free or not table.is_numeric(first):
        return named
    steps = np.diff(table.numbers(first)[0])
    is_monotonic = np.all(steps >= 0) or np.all(steps <= 0)
    return [first] if is_monotonic and 4 * np.sum(steps == 0) < len(steps) else []


def curves_in(table: Table, outputs: Sequence[str] | None, axis: str | None) -> dict[str, Any]:
    """The named outputs, or else every column of numbers that is no axis."""
    if table.size == 1:
        return _row_of_cells(table, outputs)
    first = _first_of_data(table)
    numeric = [c for c, name in enumerate(table.names) if name and c >= first and table.is_numeric(c)]
    used = OutputColumns(table, outputs, ()).used if outputs else set(numeric[-1:])
    # Unless the outputs are named, axes come first: a later x or y is a result.
    leading = next((c for c, name in enumerate(table.names) if c and not looks_like_axis(name)), len(table.names))
    stated = [c for c in table.find([axis] if axis else []) if c is not None]
    axes = stated or _axes(table, [c for c in range(len(table.names) if outputs else leading) if c not in used])
    if not (names := outputs or [table.names[c] for c in numeric if c not in axes]):
        raise DistnetError(f"{table.source} holds no column of numbers")
    parts = OutputColumns(table, names, axes).read()[0]
    folding, found = Folding(table, np.zeros(table.size, int), axes, False), dict[str, Any]()
    for name, part in parts.items():
        if axes and not part.shape:
            whole = folding.output(name, part.values, np.zeros(table.size, bool), True)
            if has_own_axes(whole):
                found[name] = Labelled(whole.values[0].values, whole.values[0].outputs.arrays["y"])
            else:
                found[name] = Labelled(whole.values[0], whole.shape) if whole.shape else np.nan
        else:
            found[name] = Labelled(part.values, (Axis(table.size), *part.shape))
    return found
