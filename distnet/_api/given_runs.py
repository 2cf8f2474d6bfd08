"""Runs that exist already, from arrays, frames or a file."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from .._data.record import KEPT_VALUES, HeldRecord
from .._errors import ArgumentTypeError, DistnetError, ModelError, listing
from .._files.curves.labels import side_by_side
from .._files.curves.own_axes import by_run, has_own_axes, mark_failures, odd_note, results_of
from .._files.curves.runs import folded
from .._files.curves.wide import groups_among
from .._files.margins import is_sum, trim_margins
from .._files.memory_table import MemoryTable
from .._files.numerals import is_marker
from .._files.output_columns import OutputColumns
from .._files.parameter_file import with_files_read
from .._files.runs import Columns, named_inputs, unnamed_inputs, words_of
from .._files.tables import FileTable, Table
from .._models.answer import answer_of, by_point, holds_curves, result_of
from .._models.returns import Naming, Reading
from .._problem.curve import OddResultError
from .._problem.given import as_inputs, has_names
from .._problem.inputs import Inputs
from .._problem.outputs import MANY_COLUMNS, Labelled, Outputs, Resampling, labelled_axis
from .._problem.results import Result


class GivenRuns(NamedTuple):
    table: Table  # to name places in it
    stated: Inputs | None
    columns: Columns
    outputs: Outputs
    values: np.ndarray  # (rows, cells)
    raw: Mapping[int, Result] = MappingProxyType({})  # by row, as in `Answer`
    resampling: Mapping[str, Resampling] = MappingProxyType({})
    summaries: tuple[Outputs, np.ndarray] | None = None  # the layout and the rows before curves got a common grid

    @property
    def ends_in_a_sum(self) -> bool:
        table = self.table
        return isinstance(table, FileTable) and table.size > 2 and is_sum(np.hstack([self.columns.points, self.values]))


def as_record(runs: GivenRuns, inputs: Inputs) -> HeldRecord:
    """The rows at known points. Those outside the inputs' ranges too, since a range may be widened."""
    (layout, values), known = (
        runs.summaries or (runs.outputs, runs.values),
        np.isfinite(runs.columns.points).all(axis=1),
    )
    known[-1:] &= not runs.ends_in_a_sum
    shared = known.all() and values.size > KEPT_VALUES  # with the user, who may change them
    points, values = (each if shared else each[known] for each in (runs.columns.points, values))
    places = np.cumsum(known) - 1
    raw = {int(places[row]): result for row, result in runs.raw.items() if known[row] and layout.curves}
    return HeldRecord.of(inputs, layout, points, values, raw)


def _with_results(table: Table, stated: Inputs | None, columns: Columns, results: list[Result | str]) -> GivenRuns:
    """Where curves have axes of their own."""
    from .._data.common_grid import on_common_grids  # it loads much of SciPy

    try:
        layout, rows, raw, reasons, _ = answer_of(results, None)
        if not all(np.isfinite(rows[:, layout.cells[name]]).all(axis=1).any() for name in layout.curves):
            raise OddResultError(next(iter(reasons.values())))
    except OddResultError as error:
        raise DistnetError(f"No run has a usable curve: {error}.") from None
    found = on_common_grids(layout, rows, [raw.get(row) for row in range(len(rows))])
    notes = [*columns.notes, *odd_note(table, reasons), *found.notes]
    columns = columns._replace(notes=notes)
    return GivenRuns(table, stated, columns, found.outputs, found.values, raw, found.resampling, (layout, rows))


def _stated(inputs: Any) -> tuple[Inputs | None, bool]:
    """The inputs, and whether they bring their own names."""
    given = with_files_read(inputs)
    return None if given is None else as_inputs(given), has_names(given)


def _input_columns(
    table: Table, inputs: Any, outputs: Collection[int], labelled: bool
) -> tuple[Inputs | None, Columns]:
    stated, named = _stated(inputs)
    if stated and named and labelled:
        return stated, named_inputs(table, stated, outputs)
    if stated and len(table.names) - len(outputs) == stated.dim:
        own = [name for c, name in enumerate(table.names) if c not in outputs]
    else:
        own = (columns := unnamed_inputs(table, outputs)).names
    if stated and len(own) == stated.dim:
        columns = named_inputs(table, Inputs(own, stated.marginals), outputs)
    if stated and len(columns.names) != stated.dim:
        raise DistnetError(
            f"{table.source} has {len(columns.names)} columns of inputs ({listing(columns.names)}), but {stated.dim} "
            "inputs are stated. Give one for each column, or a dict from column names."
        )
    return stated if named or not stated else Inputs(
        columns.names, stated.marginals, correlation=stated.correlation
    ), columns


def _as_table(x: Any) -> tuple[Table, bool]:
    """The table, and whether its columns have names."""
    if hasattr(x, "columns") or isinstance(x, Mapping):
        labels = list(x.columns if hasattr(x, "columns") else x)
        numbered = labels == list(range(len(labels)))
        return MemoryTable(
            {f"x{n + 1}" if numbered else label: x[label] for n, label in enumerate(labels)}, "x"
        ), not numbered
    try:
        points = np.asarray(x)
        points = np.asarray(x, object) if points.dtype.kind == "U" else points  # words among numbers
    except ValueError:
        raise DistnetError("The rows of x differ in length.") from None
    if points.ndim not in (1, 2) or points.size == 0:
        raise ArgumentTypeError(f"x must be an (n, inputs) array or a DataFrame with rows; got shape {points.shape}.")
    if points.dtype.kind == "c":
        raise DistnetError("x holds complex numbers. Give the real and imaginary parts as two columns.")
    return MemoryTable({f"x{j + 1}": column for j, column in enumerate(points.reshape(len(points), -1).T)}, "x"), False


def _with_curves(y: Any) -> Any:
    """Many columns that are labelled by numbers or dates, or named like ``flow[0]``, are one curve."""
    labels = list(getattr(y, "columns", ()))
    if len(labels) < MANY_COLUMNS:
        return y
    if labels == list(range(len(labels))):
        return y.to_numpy()
    if not any(isinstance(label, str | tuple) for label in labels):
        return Labelled(y.to_numpy(), (labelled_axis(getattr(y.columns, "name", None) or "", y.columns),))
    table = MemoryTable(y, "y")
    groups = groups_among(table, range(len(labels)), MANY_COLUMNS)
    grouped = {column for group in groups.values() for column in group}
    single = [name for column, name in enumerate(table.names) if column not in grouped]
    return OutputColumns(table, [*single, *groups], ()).read()[0] if groups else y


def runs_in_memory(x: Any, y: Any, inputs: Any, outputs: list[str] | None, marker: float | None = None) -> GivenRuns:
    table, labelled = _as_table(x)
    indices = [getattr(each, "index", None) for each in (x, y)]
    if all(hasattr(each, "equals") for each in indices) and x.index.isin(y.index).all() and not x.index.equals(y.index):
        raise DistnetError("x and y list their rows in different orders. Align them, as with y.loc[x.index].")
    if not outputs and isinstance(getattr(y, "name", None), str) and y.name.strip():
        outputs = [y.name]
    naming = Naming(tuple(outputs or ()))
    if holds_curves(y):
        if not (runs := by_point(y, table.size)):
            raise DistnetError(
                f"y must have a Curve for each of the {table.size:,} rows of x: a list, or a dict of lists."
            )
        own = {c for c, name in enumerate(table.names) if hasattr(y, "columns") and name in y.columns}
        results = [result_of(each, naming, None) for each in runs]
        mark_failures([by_run(results)], marker)
        return _with_results(table, *_input_columns(table, inputs, own, labelled), results)
    try:
        found, values = Reading(table.size, True, naming, None).read(_with_curves(y))
    except ModelError as error:
        raise DistnetError(
            f"y must hold real numbers for each of the {table.size:,} rows of x, as a model returns them: shape "
            f"({table.size},) or ({table.size}, ...), or a dict or DataFrame of such columns. "
            + str(error).partition(". It must")[0]
        ) from None
    # People pass the whole frame as x.
    cells = {name: found.cells[name].start for name in found.names if labelled and name not in found.arrays}
    own = {c for c, name in enumerate(table.names) if name in cells}
    own = {c for c in own if np.array_equal(table.numbers(c)[0], values[:, cells[table.names[c]]], equal_nan=True)}
    if labelled and found.arrays:
        headings = set(map(str, getattr(y, "columns", ())))
        own |= {c for c, name in enumerate(table.names) if name in headings}
    values = values if marker is None else np.where(is_marker(values, marker), np.nan, values)
    return GivenRuns(table, *_input_columns(table, inputs, own, labelled), found, values)


def runs_in_file(
    path: Any, inputs: Any, outputs: list[str], marker: float | None = None, encoding: str | None = None
) -> GivenRuns:
    stated, named = _stated(with_files_read(inputs, encoding))
    table = FileTable(path, outputs + (stated.names if stated and named else []), encoding=encoding)
    if not table.size:
        raise DistnetError(f"{table.source} has a header, but no row of runs.")
    return runs_in_table(table, stated if named else inputs, outputs, trim_margins(table, words_of(stated)), marker)


def runs_in_table(
    table: Table, inputs: Any, outputs: list[str], notes: list[str], marker: float | None = None
) -> GivenRuns:
    stated, named = _stated(inputs)
    names = stated.names if stated and named else []
    taken = [
        c for c in table.find([*names, *(name for name in outputs if name not in names)])[: len(names)] if c is not None
    ]
    chosen = OutputColumns(table, outputs, taken)
    (parts, blank), own = chosen.read(), chosen.used
    mark_failures(parts.values(), marker)
    unnamed = stated is not None and not named and len(table.names) - len(own) == stated.dim
    if not unnamed and (long := folded(table, parts, blank, own, taken if names else None)):
        table, parts, own, notes = long[0], long[1], set(), notes + long[2]
    stated, columns = _input_columns(table, stated if named else inputs, own, True)
    columns = columns._replace(notes=notes + columns.notes)
    if any(map(has_own_axes, parts.values())):
        return _with_results(table, stated, columns, results_of(parts))
    return GivenRuns(table, stated, columns, *side_by_side(parts))
