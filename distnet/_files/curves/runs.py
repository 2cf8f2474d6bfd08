"""Telling whether a table of runs that were made elsewhere is a long one, and folding it."""

import functools
from collections.abc import Callable, Collection

import numpy as np

from ..._errors import listing
from ..._problem.outputs import Labelled
from ..._problem.row_numbers import names_written_index
from ..runs import is_row_label
from ..tables import Table
from .long import FirstRows, Folding, codes_of, combined, count_of, find_axes, is_long, is_sure_axis

_FEWEST_RUNS, _FEWEST_CELLS = 10, 8  # fewer are more likely the levels of a grid of inputs


def _runs(
    table: Table, free: list[int], codes: Callable[[int], np.ndarray], inputs: list[int] | None
) -> np.ndarray | None:
    """Rows belong together by a repeated id, by their stated inputs, or by all else but a column such as time."""
    labels = [c for c in free if is_row_label(table, c) and c not in (inputs or ())]
    others = [c for c in free if c not in labels]
    for runs in (codes(c) for c in labels if count_of(codes(c)) >= _FEWEST_RUNS and is_long(codes(c))):
        steady = [c for c in others if count_of(combined(runs, codes(c))) == count_of(runs) > 1 < count_of(codes(c))]
        # Where only the time is steady, the label numbers the rows of each run, and not the runs.
        has_inputs = any(c in (inputs or ()) or not is_sure_axis(table.names[c]) for c in steady)
        if has_inputs and all(count_of(combined(runs, codes(c))) == count_of(runs) for c in inputs or ()):
            return runs
    if inputs is None:
        along = [c for c in others if is_sure_axis(table.names[c]) and count_of(codes(c)) >= _FEWEST_CELLS]
        inputs = [c for c in others if c not in along] if along else []
    runs = combined(np.zeros(table.size, int), *(codes(c) for c in inputs))
    return runs if count_of(runs) >= _FEWEST_RUNS and is_long(runs) else None


def _refuse_broken_input(table: Table, runs: np.ndarray, column: int, codes: np.ndarray) -> None:
    """A number that most runs state once, or alike on all their rows, is an input. It must not pass for a result."""
    filled = np.array([bool(cell) for cell in table.text(column)])
    firsts = np.unique(combined(runs[filled], codes[filled]), return_index=True)[1]
    single = np.bincount(runs[filled][firsts], minlength=count_of(runs)) == 1
    if single.mean() > 0.5 and count_of(codes[filled & single[runs]]) > 1:
        leaders = np.unique(runs, return_index=True)[1][runs]
        raise table.refusal(
            np.flatnonzero(codes != codes[leaders]),
            f"{table.names[column]} looks like an input, but differs from this run's first row. Give an input one "
            "value on all rows of a run, or state the inputs",
        )


def folded(
    table: Table, parts: dict[str, Labelled], blank: np.ndarray, outputs: Collection[int], inputs: list[int] | None
) -> tuple[Table, dict[str, Labelled], list[str]] | None:
    """If it is long: a table with a row for each run and without the outputs, their arrays, and notes."""
    free = [c for c in range(len(table.names)) if c not in outputs]
    if table.size < 2 * _FEWEST_RUNS or any(part.shape for part in parts.values()):
        return None
    if not inputs and not any(is_row_label(table, c) or is_sure_axis(table.names[c]) for c in free):
        return None
    if inputs and not is_long(codes_of(table, inputs[0])):
        return None
    codes = functools.cache(functools.partial(codes_of, table))
    if (runs := _runs(table, free, codes, inputs)) is None:
        return None
    varying = [c for c in free if count_of(combined(runs, codes(c))) > count_of(runs)]
    if not (axes := find_axes(table, runs, varying)).columns:
        return None
    unused = [c for c in varying if c not in axes.columns and c not in axes.spare]
    dropped = [c for c in unused if not names_written_index(table.names[c])] if inputs is None else []
    for column in filter(table.is_numeric, dropped):
        _refuse_broken_input(table, runs, column, codes(column))
    folding = Folding(table, runs, axes.columns, False)
    parts = {
        name: folding.output(name, parts[name].values, own, None) for name, own in zip(parts, blank.T, strict=True)
    }
    along = listing(table.names[c] for c in axes.columns)
    note = f"The {table.size:,} rows are read as {count_of(runs):,} runs along {along}."
    note += " If that is an input, state the inputs."
    notes = axes.notes or [note] * (inputs is None)
    if dropped:
        notes.append(f"These columns vary within a run, and are left out: {listing(table.names[c] for c in dropped)}.")
    return (
        FirstRows(table, np.sort(folding.first_rows), set(free) - set(varying)),
        {name: part._replace(values=part.values[np.argsort(folding.first_rows)]) for name, part in parts.items()},
        notes,
    )
