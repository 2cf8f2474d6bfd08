"""Reading the ``existing`` argument: arrays, tables, files, stores or surrogates, as runs in the inputs of a study."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._data.record import HeldRecord, Record
from .._errors import ArgumentTypeError, DistnetError, listing
from .._files.curves.long import codes_of, is_long, is_sure_axis
from .._files.curves.wide import grouped_columns, groups_among
from .._files.margins import trim_margins
from .._files.memory_table import MemoryTable
from .._files.runs import is_row_label, words_of
from .._files.tables import FileTable, Table
from .._problem.given import restore_inputs
from .._problem.inputs import Inputs
from .._problem.marginals import Distribution, is_described
from .._problem.names import check_names
from .._problem.outputs import Outputs, default_names
from .._runner.existing import ExistingRuns, named
from .._store.location import Location
from .._store.root import require_root
from .given_runs import GivenRuns, as_record, runs_in_memory, runs_in_table
from .runs import Runs, read_record, record_of
from .surrogate import Surrogate
from .table_guesses import marker_notes, with_idle_cells_filled, with_rounding_allowed

_FEWEST_CELLS = 3  # Columns such as flow[0], flow[1] and flow[2] are read as one curve from this many on.


def sources_of(
    existing: object,
    inputs: Inputs,
    outputs: list[str] | None,
    options: Mapping[str, Any] | None,
    encoding: str | None = None,
) -> tuple[ExistingRuns, ...]:
    """Read one source of runs or a list of them. `options` are the storage options for any store among them."""
    if isinstance(existing, list | tuple) and not _is_pair(existing):
        given_by_label = {f"existing[{position}]": given for position, given in enumerate(existing)}
    else:
        given_by_label = {"existing": existing}
    sources = [_source(given, label, inputs, outputs, options, encoding) for label, given in given_by_label.items()]
    for source in sources:
        if source.notes and not len(source.record):
            raise DistnetError(f"No run of {source.label} is of use. {source.notes[-1]} Mend that, or leave it out.")
    sources = [source for source in sources if len(source.record)]  # A store may have no results yet.
    return tuple(named(source, outputs) if outputs else source for source in sources)


def _source(
    given: Any,
    label: str,
    inputs: Inputs,
    outputs: list[str] | None,
    options: Mapping[str, Any] | None,
    encoding: str | None,
) -> ExistingRuns:
    """Read one source by its type. `label` names it in messages, unless it has a path."""
    if isinstance(given, Runs | Surrogate):
        runs = given if isinstance(given, Runs) else given.runs
        return _from_record(label, record_of(runs), inputs)
    if isinstance(given, str | os.PathLike):
        if "://" in os.fspath(given) or Path(given).expanduser().is_dir():
            return _from_store(Location(given, options), inputs)
        table = FileTable(given, [*(outputs or ()), *inputs.names], encoding=encoding)
        notes = trim_margins(table, words_of(inputs))
        source = _from_table(Path(given).name, table, inputs, outputs, notes)
        return source._replace(path=os.path.abspath(given))
    if _is_pair(given):
        return _from_given_runs(label, runs_in_memory(given[0], given[1], inputs, outputs), inputs)
    if hasattr(given, "keys"):
        return _from_table(label, MemoryTable(given, label, arrays=True), inputs, outputs, [])
    raise ArgumentTypeError(
        "existing must be (x, y), a DataFrame, the path of a table or of a store, distnet.runs(...), or a list of "
        f"these; got {type(given).__name__}."
    )


def _is_pair(given: object) -> bool:
    """Tell ``(x, y)`` from a list of two sources. Two frames are a pair if they share no column."""
    if not (isinstance(given, tuple | list) and len(given) == 2):
        return False
    if any(isinstance(item, str | os.PathLike | Runs | Surrogate) for item in given):
        return False
    x, y = given
    is_series = hasattr(y, "name")
    if hasattr(x, "keys") and hasattr(y, "keys") and not is_series:
        shared_columns = set(map(str, x.keys())) & set(map(str, y.keys()))
        return not shared_columns or len(y.keys()) < 2
    holds_pair = any(isinstance(item, tuple) and len(item) == 2 and _is_table(item[0]) for item in given)
    return not holds_pair


def _is_table(given: object) -> bool:
    return hasattr(given, "keys") or np.ndim(np.asarray(given, object)) > 1


def _from_given_runs(label: str, runs: GivenRuns, inputs: Inputs) -> ExistingRuns:
    """Make a record of parsed runs. A point that only rounding puts outside the domain moves onto its edge."""
    columns, _ = with_rounding_allowed(runs.columns, inputs)
    columns = with_idle_cells_filled(columns, inputs)
    _, widened_inputs = with_rounding_allowed(columns, inputs)
    clipped = np.clip(columns.points, inputs.low, inputs.high)
    points = np.where(widened_inputs.outside(columns.points), columns.points, clipped)
    record = as_record(runs._replace(columns=columns._replace(points=points)), inputs)

    notes = [*columns.notes, *marker_notes(runs.values, runs.outputs)]
    rows_with_gaps = int((~np.isfinite(points)).any(axis=1).sum())
    if rows_with_gaps:
        notes.append(f"Left out {rows_with_gaps:,} rows of {label} with a gap in an input.")
    return ExistingRuns(label, record, notes)


def _from_table(label: str, table: Table, inputs: Inputs, outputs: list[str] | None, notes: list[str]) -> ExistingRuns:
    """Read the runs in a table. It can be read again, once the model has told the names of its outputs."""
    if not table.size:
        raise DistnetError(f"{table.source} has no rows. Give a table of runs, or leave out existing.")

    def read(names: list[str]) -> ExistingRuns:
        return _from_given_runs(label, runs_in_table(table, inputs, names, notes), inputs)

    def try_reading(names: list[str]) -> ExistingRuns | None:
        with contextlib.suppress(DistnetError):  # The comparison of the outputs will say what is wrong.
            return read(names)
        return None

    likely_outputs = _likely_outputs(table, inputs)
    source = try_reading(inputs.outputs) if inputs.outputs and not outputs else None
    if source is None:
        source = read(outputs or likely_outputs)
    return source._replace(reread=try_reading)


def _likely_outputs(table: Table, inputs: Inputs) -> list[str]:
    """Name the columns of numbers that are not inputs, labels of rows, or the axis of a long table."""
    input_columns = table.find(inputs.names)
    missing = [name for j, name in enumerate(inputs.names) if input_columns[j] is None and j not in inputs.fixed]
    if missing:
        raise DistnetError(
            f"{table.source} has no column for the input {listing(missing)}; it has {listing(table.names)}. Rename its "
            "columns, or add one with the value that the input had in those runs."
        )
    varied = [column for j, column in enumerate(input_columns) if column is not None and j not in inputs.fixed]
    is_long_table = table.size > 1 and all(is_long(codes_of(table, column)) for column in varied)

    candidates = []
    for column, name in enumerate(table.names):
        if column in input_columns or not name.strip() or is_row_label(table, column):
            continue
        if table.is_numeric(column) and not (is_long_table and is_sure_axis(name)):
            candidates.append(column)

    # The columns of a curve give one name, at the place of the first.
    groups = groups_among(table, candidates, _FEWEST_CELLS)
    curve_starting_at = {min(group): name for name, group in groups.items()}
    grouped = grouped_columns(groups)
    names = []
    for column in candidates:
        if column in curve_starting_at:
            names.append(curve_starting_at[column])
        elif column not in grouped:
            names.append(table.names[column].strip())
    if not names:
        raise DistnetError(f"{table.source} has no column of numbers beside the inputs, to serve as an output.")
    return check_names("output", names)


def _from_store(location: Location, inputs: Inputs) -> ExistingRuns:
    """Read another store's runs. This study's distributions stand in for the same ones that it could not name."""
    root = require_root(location)
    marginals = dict(zip(inputs.names, inputs.marginals, strict=True))
    stand_ins = {}
    for stored in root["inputs"]:
        marginal = marginals.get(stored["name"])
        if "custom" in stored and isinstance(marginal, Distribution) and is_described(marginal, stored):
            stand_ins[stored["name"]] = marginal.source
    try:
        stored_inputs = restore_inputs(root["inputs"], sources=stand_ins)
    except DistnetError as error:
        raise DistnetError(f"{error} Here, that is existing=distnet.runs(store, inputs=...).") from None
    return _from_record(str(location), read_record(location, root, stored_inputs), inputs)


def _from_record(label: str, record: Record, inputs: Inputs) -> ExistingRuns:
    """Take over another study's runs, except those with a category that this study lacks."""
    points = _translated_points(label, record, inputs)
    rows = np.flatnonzero(np.isfinite(points).all(axis=1))
    layout = Outputs(default_names(record.outputs.width)) if record.outputs.columns else record.outputs
    raw = {position: record.raw[row] for position, row in enumerate(rows.tolist()) if row in record.raw}
    kept = HeldRecord.of(inputs, layout, points[rows], record.values(rows), raw)

    notes = []
    if len(rows) < len(points):
        notes.append(
            f"Left out {len(points) - len(rows):,} runs of {label}, with words that the inputs no longer take."
        )
    return ExistingRuns(label, kept, notes)


def _translated_points(label: str, record: Record, inputs: Inputs) -> np.ndarray:
    """Express a record's points in `inputs`, as ``(runs, inputs)`` with NaN for an unknown category.

    Inputs are matched by their names, and categories by their spelling.
    """
    old_inputs = record.inputs
    old_points = record.points()
    absent = [name for j, name in enumerate(inputs.names) if name not in old_inputs.names and j not in inputs.fixed]
    extra = [name for j, name in enumerate(old_inputs.names) if name not in inputs.names and j not in old_inputs.fixed]
    if absent or extra:
        raise DistnetError(
            f"The runs in {label} have the inputs {listing(old_inputs.names)}, and not {listing(inputs.names)}. Give "
            f"distnet.runs(...).to_dataframe(), and rename, add or drop {listing(absent + extra)}."
        )
    points = np.tile(inputs.low, (len(old_points), 1))
    for j, name in enumerate(inputs.names):
        if name not in old_inputs.names:
            continue
        old_j = old_inputs.names.index(name)
        if (j in inputs.categorical) != (old_j in old_inputs.categorical):
            raise DistnetError(f"{name} takes words in only one of {label} and this study. Use one kind.")
        values = old_points[:, old_j]
        points[:, j] = inputs.codes(j, old_inputs.shown(old_j, values)) if j in inputs.categorical else values
    return points
