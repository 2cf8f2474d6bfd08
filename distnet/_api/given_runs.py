"""Reading runs that exist already, from arrays, data frames or a file, into one form: `GivenRuns`.

The work is to tell which columns are inputs and which are outputs, and to match them with any inputs that are stated.

Each run becomes a row of `values`, whose elements are called *cells*. The *layout* says which cells belong to which
output. A curve has its *own axis* if the runs sampled it at different positions, as an adaptive solver does. Say that
one run has it at the times 0, 0.4 and 1, and another at 0 and 1. It is then held in three forms:

- `raw`: each run's times and values, as they were given;
- `summaries`: rows in which each curve is replaced by 16 numbers, so that all have one width. A study stores these
  with the raw curves, since a later run may change the common grid;
- `values`: rows with the curves interpolated onto one common grid, which a fit uses.
"""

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
from .user_types import InputsLike, PathOrUrl


class GivenRuns(NamedTuple):
    """A table of runs as it was read, with every row, before any is left out."""

    table: Table  # which messages use to name places in it
    stated: Inputs | None  # the inputs, if the user gave them
    columns: Columns  # the input columns, with their (rows, inputs) points
    outputs: Outputs  # the layout of a row of `values`
    values: np.ndarray  # (rows, cells)
    raw: Mapping[int, Result] = MappingProxyType({})  # by row, the results that have curves on their own axes
    resampling: Mapping[str, Resampling] = MappingProxyType({})  # by output, for the curves put on a common grid
    summaries: tuple[Outputs, np.ndarray] | None = None  # the layout and the rows before curves got a common grid

    @property
    def ends_in_a_sum(self) -> bool:
        """Whether the last row of a file sums up the others, as in a spreadsheet, and so is no run."""
        table = self.table
        return isinstance(table, FileTable) and table.size > 2 and is_sum(np.hstack([self.columns.points, self.values]))


def as_record(runs: GivenRuns, inputs: Inputs) -> HeldRecord:
    """Put the rows whose inputs are all finite into the form in which a study holds its runs.

    Rows outside the inputs' ranges stay in it. Whoever takes runs from the record decides which ones the inputs cover.
    """
    layout, values = runs.summaries or (runs.outputs, runs.values)
    points = runs.columns.points
    is_known = np.isfinite(points).all(axis=1)
    if runs.ends_in_a_sum:
        is_known[-1] = False
    # The user may change the arrays later, so they are copied, unless they are large and all rows are kept.
    if not (is_known.all() and values.size > KEPT_VALUES):
        points = points[is_known]
        values = values[is_known]
    new_rows = np.cumsum(is_known) - 1
    raw = {int(new_rows[row]): result for row, result in runs.raw.items() if is_known[row] and layout.curves}
    return HeldRecord.of(inputs, layout, points, values, raw)


def _with_results(table: Table, stated: Inputs | None, columns: Columns, results: list[Result | str]) -> GivenRuns:
    """Make runs of results whose curves have axes of their own. A string in `results` tells why that run failed."""
    from .._data.common_grid import on_common_grids  # it loads much of SciPy

    try:
        # The results become rows in the layout that most of them have. `reasons` tell why the others are of no use.
        layout, rows, raw, reasons, _ = answer_of(results, layout=None)
        for name in layout.curves:
            if not np.isfinite(rows[:, layout.cells[name]]).all(axis=1).any():
                raise OddResultError(next(iter(reasons.values())))
    except OddResultError as error:
        raise DistnetError(f"No run has a usable curve: {error}.") from None
    gridded = on_common_grids(layout, rows, [raw.get(row) for row in range(len(rows))])
    notes_on_unusable_runs = odd_note(table, reasons)
    columns = columns._replace(notes=[*columns.notes, *notes_on_unusable_runs, *gridded.notes])
    return GivenRuns(table, stated, columns, gridded.outputs, gridded.values, raw, gridded.resampling, (layout, rows))


def _stated(inputs: "InputsLike | Inputs | None") -> tuple[Inputs | None, bool]:
    """Check the user's inputs, if there are any. Also tell whether they bring their own names."""
    given = with_files_read(inputs)
    stated = None if given is None else as_inputs(given)
    return stated, has_names(given)


def _input_columns(
    table: Table, inputs: "InputsLike | Inputs | None", output_columns: Collection[int], has_headings: bool
) -> tuple[Inputs | None, Columns]:
    """Read the input columns of a table, and return them after the stated inputs.

    Stated inputs are matched with columns by name if both have names, and otherwise in order. Those without names
    take the names of their columns.
    """
    stated, is_named = _stated(inputs)
    if not stated:
        return None, unnamed_inputs(table, output_columns)
    if is_named and has_headings:
        return stated, named_inputs(table, stated, output_columns)

    if len(table.names) - len(output_columns) == stated.dim:
        names = [name for column, name in enumerate(table.names) if column not in output_columns]
    else:
        names = unnamed_inputs(table, output_columns).names  # which leaves out ids and the like
    if len(names) == stated.dim:
        columns = named_inputs(table, Inputs(names, stated.marginals), output_columns)
        names = columns.names
    if len(names) != stated.dim:
        raise DistnetError(
            f"{table.source} has {len(names)} columns of inputs ({listing(names)}), but {stated.dim} "
            "inputs are stated. Give one for each column, or a dict from column names."
        )
    if not is_named:
        stated = Inputs(names, stated.marginals, correlation=stated.correlation)
    return stated, columns


def _as_table(x: Any) -> tuple[Table, bool]:
    """Turn the user's ``x`` into a table, and tell whether its columns came with names."""
    if hasattr(x, "columns") or isinstance(x, Mapping):
        labels = list(x.columns if hasattr(x, "columns") else x)
        is_numbered = labels == list(range(len(labels)))
        columns = {f"x{j + 1}" if is_numbered else label: x[label] for j, label in enumerate(labels)}
        return MemoryTable(columns, "x"), not is_numbered
    try:
        points = np.asarray(x)
        if points.dtype.kind == "U":  # one category would turn all the numbers into text
            points = np.asarray(x, object)
    except ValueError:
        raise DistnetError("The rows of x differ in length.") from None
    if points.ndim not in (1, 2) or points.size == 0:
        raise ArgumentTypeError(f"x must be an (n, inputs) array or a DataFrame with rows; got shape {points.shape}.")
    if points.dtype.kind == "c":
        raise DistnetError("x holds complex numbers. Give the real and imaginary parts as two columns.")
    return MemoryTable({f"x{j + 1}": column for j, column in enumerate(points.reshape(len(points), -1).T)}, "x"), False


def _with_curves(y: Any) -> Any:
    """Join a frame's many columns into a curve, if they are labelled by numbers or dates, or named like ``flow[0]``."""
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


def _require_same_row_order(x: Any, y: Any) -> None:
    """Refuse two pandas objects that have the same row labels in different orders."""
    are_indexed = all(hasattr(getattr(data, "index", None), "equals") for data in (x, y))
    if are_indexed and x.index.isin(y.index).all() and not x.index.equals(y.index):
        raise DistnetError("x and y list their rows in different orders. Align them, as with y.loc[x.index].")


def _output_columns_in(table: Table, y: Any, layout: Outputs, values: np.ndarray) -> set[int]:
    """Find the columns of ``x`` that are outputs in ``y``, since people often pass their whole frame as ``x``."""
    cell_of_scalar = {name: layout.cells[name].start for name in layout.names if name not in layout.arrays}
    array_headings = set(map(str, getattr(y, "columns", ()))) if layout.arrays else set()
    output_columns = set()
    for column, name in enumerate(table.names):
        repeats_a_scalar = name in cell_of_scalar and np.array_equal(
            table.numbers(column)[0], values[:, cell_of_scalar[name]], equal_nan=True
        )
        if repeats_a_scalar or name in array_headings:
            output_columns.add(column)
    return output_columns


def runs_in_memory(
    x: Any, y: Any, inputs: "InputsLike | Inputs | None", outputs: list[str] | None, marker: float | None = None
) -> GivenRuns:
    """Read runs from the arguments of `fit`, which are not yet checked. A value equal to `marker` is a failure."""
    table, has_headings = _as_table(x)
    _require_same_row_order(x, y)
    if not outputs and isinstance(getattr(y, "name", None), str) and y.name.strip():
        outputs = [y.name]
    naming = Naming(tuple(outputs or ()))

    if holds_curves(y):
        returned_by_run = by_point(y, table.size)
        if not returned_by_run:
            raise DistnetError(
                f"y must have a Curve for each of the {table.size:,} rows of x: a list, or a dict of lists."
            )
        output_columns = {column for column, name in enumerate(table.names) if name in getattr(y, "columns", ())}
        results = [result_of(returned, naming, known=None) for returned in returned_by_run]  # a text for a failed run
        mark_failures([by_run(results)], marker)  # in place
        stated, columns = _input_columns(table, inputs, output_columns, has_headings)
        return _with_results(table, stated, columns, results)

    try:
        layout, values = Reading(table.size, vectorized=True, naming=naming, known=None).read(_with_curves(y))
    except ModelError as error:
        # From "It must" on, the message of `Reading` gives advice on a model's function, which does not apply to `y`.
        raise DistnetError(
            f"y must hold real numbers for each of the {table.size:,} rows of x, as a model returns them: shape "
            f"({table.size},) or ({table.size}, ...), or a dict or DataFrame of such columns. "
            + str(error).partition(". It must")[0]
        ) from None
    output_columns = _output_columns_in(table, y, layout, values) if has_headings else set()
    if marker is not None:
        values = np.where(is_marker(values, marker), np.nan, values)
    stated, columns = _input_columns(table, inputs, output_columns, has_headings)
    return GivenRuns(table, stated, columns, layout, values)


def runs_in_file(
    path: PathOrUrl,
    inputs: "InputsLike | Inputs | None",
    outputs: list[str],
    marker: float | None = None,
    encoding: str | None = None,
) -> GivenRuns:
    """Read runs from a file with a table, in which these `outputs` are named."""
    stated, is_named = _stated(with_files_read(inputs, encoding))
    input_names = stated.names if stated and is_named else []
    table = FileTable(path, outputs + input_names, encoding=encoding)
    if not table.size:
        raise DistnetError(f"{table.source} has a header, but no row of runs.")
    categories = words_of(stated)
    notes = trim_margins(table, categories)  # which removes any rows of units or totals from the table
    return runs_in_table(table, stated if is_named else inputs, outputs, notes, marker)


def runs_in_table(
    table: Table,
    inputs: "InputsLike | Inputs | None",
    outputs: list[str],
    notes: list[str],
    marker: float | None = None,
) -> GivenRuns:
    """Read runs from one table of both inputs and outputs. `notes` are those on reading it so far.

    The table may be wide, with a row for each run, or long, with a row for each point of each run's curve.
    """
    stated, is_named = _stated(inputs)
    input_names = stated.names if stated and is_named else []
    matches = table.find([*input_names, *(name for name in outputs if name not in input_names)])
    input_columns = [column for column in matches[: len(input_names)] if column is not None]

    reader = OutputColumns(table, outputs, input_columns)
    arrays, blank = reader.read()  # each output's values by name, and a (rows, outputs) mask of the blank ones
    output_columns = reader.used
    mark_failures(arrays.values(), marker)  # in place: the marker becomes infinity

    # If unnamed inputs account for all other columns, none is left for the axis of a long table.
    must_be_wide = stated is not None and not is_named and len(table.names) - len(output_columns) == stated.dim
    if not must_be_wide:
        widened = folded(table, arrays, blank, output_columns, input_columns if input_names else None)
        if widened:
            table, arrays, folding_notes = widened
            output_columns = set()
            notes = notes + folding_notes

    stated, columns = _input_columns(table, stated if is_named else inputs, output_columns, has_headings=True)
    columns = columns._replace(notes=notes + columns.notes)
    if any(map(has_own_axes, arrays.values())):
        return _with_results(table, stated, columns, results_of(arrays))
    layout, values = side_by_side(arrays)  # as one (runs, cells) array
    return GivenRuns(table, stated, columns, layout, values)
