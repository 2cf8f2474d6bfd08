"""The forms in which users give ``existing`` runs."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._data.record import HeldRecord, Record
from .._errors import ArgumentTypeError, DistnetError, listing
from .._files.curves.long import codes_of, is_long, is_sure_axis
from .._files.curves.wide import groups_among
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

_FEWEST_CELLS = 3


def _of_given(label: str, runs: GivenRuns, inputs: Inputs) -> ExistingRuns:
    columns = with_idle_cells_filled(with_rounding_allowed(runs.columns, inputs)[0], inputs)
    rounded = with_rounding_allowed(columns, inputs)[1]
    points = np.where(rounded.outside(columns.points), columns.points, np.clip(columns.points, inputs.low, inputs.high))
    record = as_record(runs._replace(columns=columns._replace(points=points)), inputs)
    notes = [*columns.notes, *marker_notes(runs.values, runs.outputs)]
    if gaps := int((~np.isfinite(points)).any(axis=1).sum()):
        notes.append(f"Left out {gaps:,} rows of {label} with a gap in an input.")
    return ExistingRuns(label, record, notes)


def _likely_outputs(table: Table, inputs: Inputs) -> list[str]:
    """All other columns of numbers, but for labels and a long table's axis."""
    taken = table.find(inputs.names)
    if missing := [name for j, name in enumerate(inputs.names) if taken[j] is None and j not in inputs.fixed]:
        raise DistnetError(
            f"{table.source} has no column for the input {listing(missing)}; it has {listing(table.names)}. Rename its "
            "columns, or add one with the value that the input had in those runs."
        )
    keys = [column for j, column in enumerate(taken) if column is not None and j not in inputs.fixed]
    folds = table.size > 1 and all(is_long(codes_of(table, column)) for column in keys)
    spare = [
        column
        for column, name in enumerate(table.names)
        if column not in taken and name.strip() and not is_row_label(table, column) and table.is_numeric(column)
        if not (folds and is_sure_axis(name))
    ]
    groups = groups_among(table, spare, _FEWEST_CELLS)
    firsts = {min(group): name for name, group in groups.items()}
    grouped = {column for group in groups.values() for column in group}
    names = [
        firsts.get(column, table.names[column].strip()) for column in spare if column in firsts or column not in grouped
    ]
    if not names:
        raise DistnetError(f"{table.source} has no column of numbers beside the inputs, to serve as an output.")
    return check_names("output", names)


def _of_table(
    label: str, given: Any, inputs: Inputs, outputs: list[str] | None, encoding: str | None = None
) -> ExistingRuns:
    is_file = isinstance(given, str | os.PathLike)
    table = (
        FileTable(given, [*(outputs or ()), *inputs.names], encoding=encoding)
        if is_file
        else MemoryTable(given, label, arrays=True)
    )
    notes = trim_margins(table, words_of(inputs)) if is_file else []
    if not table.size:
        raise DistnetError(f"{table.source} has no rows. Give a table of runs, or leave out existing.")

    def read(names: list[str]) -> ExistingRuns:
        return _of_given(label, runs_in_table(table, inputs, names, notes), inputs)

    def reread(names: list[str]) -> ExistingRuns | None:
        with contextlib.suppress(DistnetError):  # the comparison of the outputs will say what is wrong
            return read(names)
        return None

    likely = _likely_outputs(table, inputs)
    suggested = reread(inputs.outputs) if inputs.outputs and not outputs else None
    return (suggested or read(outputs or likely))._replace(reread=reread)


def _of_record(label: str, record: Record, inputs: Inputs) -> ExistingRuns:
    """Inputs go by their names, and words by their spelling."""
    own, theirs = record.inputs, record.points()
    absent = [name for j, name in enumerate(inputs.names) if name not in own.names and j not in inputs.fixed]
    spare = [name for j, name in enumerate(own.names) if name not in inputs.names and j not in own.fixed]
    if absent or spare:
        raise DistnetError(
            f"The runs in {label} have the inputs {listing(own.names)}, and not {listing(inputs.names)}. Give "
            f"distnet.runs(...).to_dataframe(), and rename, add or drop {listing(absent + spare)}."
        )
    points = np.tile(inputs.low, (len(theirs), 1))
    for j, k in ((j, own.names.index(name)) for j, name in enumerate(inputs.names) if name in own.names):
        if (j in inputs.worded) != (k in own.worded):
            raise DistnetError(f"{inputs.names[j]} takes words in only one of {label} and this study. Use one kind.")
        points[:, j] = inputs.codes(j, own.shown(k, theirs[:, k])) if j in inputs.worded else theirs[:, k]
    rows, layout = np.flatnonzero(np.isfinite(points).all(axis=1)), record.outputs
    layout = Outputs(default_names(layout.width)) if layout.columns else layout
    raw = {n: record.raw[row] for n, row in enumerate(rows.tolist()) if row in record.raw}
    note = f"Left out {len(points) - len(rows):,} runs of {label}, with words that the inputs no longer take."
    held = HeldRecord.of(inputs, layout, points[rows], record.values(rows), raw)
    return ExistingRuns(label, held, [note] * (len(rows) < len(points)))


def _of_store(location: Location, inputs: Inputs) -> ExistingRuns:
    """Read another store's runs. This study's distributions stand in for the same ones that it could not name."""
    root = require_root(location)
    marginals = dict(zip(inputs.names, inputs.marginals, strict=True))
    same = {}
    for stored in root["inputs"]:
        marginal = marginals.get(stored["name"])
        if "custom" in stored and isinstance(marginal, Distribution) and is_described(marginal, stored):
            same[stored["name"]] = marginal.source
    try:
        theirs = restore_inputs(root["inputs"], sources=same)
    except DistnetError as error:
        raise DistnetError(f"{error} Here, that is existing=distnet.runs(store, inputs=...).") from None
    return _of_record(str(location), read_record(location, root, theirs), inputs)


def _is_table(given: Any) -> bool:
    return hasattr(given, "keys") or np.ndim(np.asarray(given, object)) > 1


def _is_pair(given: Any) -> bool:
    """Else two things are two sources. Two frames are a pair if they share no column."""
    if not (isinstance(given, tuple | list) and len(given) == 2):
        return False
    x, y = given
    if any(isinstance(each, str | os.PathLike | Runs | Surrogate) for each in given):
        return False
    if hasattr(x, "keys") and hasattr(y, "keys") and not hasattr(y, "name"):
        return not set(map(str, x.keys())) & set(map(str, y.keys())) or len(y.keys()) < 2
    return not any(isinstance(each, tuple) and len(each) == 2 and _is_table(each[0]) for each in given)


def _source(
    given: Any,
    label: str,
    inputs: Inputs,
    outputs: list[str] | None,
    options: Mapping[str, Any] | None,
    encoding: str | None = None,
) -> ExistingRuns:
    if isinstance(given, Runs | Surrogate):
        return _of_record(label, record_of(given if isinstance(given, Runs) else given.runs), inputs)
    if isinstance(given, str | os.PathLike):
        if "://" in os.fspath(given) or Path(given).expanduser().is_dir():
            return _of_store(Location(given, options), inputs)
        return _of_table(Path(given).name, given, inputs, outputs, encoding)._replace(path=os.path.abspath(given))
    if _is_pair(given):
        return _of_given(label, runs_in_memory(given[0], given[1], inputs, outputs), inputs)
    if hasattr(given, "keys"):
        return _of_table(label, given, inputs, outputs)
    raise ArgumentTypeError(
        "existing must be (x, y), a DataFrame, the path of a table or of a store, distnet.runs(...), or a list of "
        f"these; got {type(given).__name__}."
    )


def sources_of(
    existing: Any,
    inputs: Inputs,
    outputs: list[str] | None,
    options: Mapping[str, Any] | None,
    encoding: str | None = None,
) -> tuple[ExistingRuns, ...]:
    several = isinstance(existing, list | tuple) and not _is_pair(existing)
    listed = {f"existing[{n}]": each for n, each in enumerate(existing)} if several else {"existing": existing}
    found = [_source(each, label, inputs, outputs, options, encoding) for label, each in listed.items()]
    for each in (each for each in found if each.notes and not len(each.record)):
        raise DistnetError(f"No run of {each.label} is of use. {each.notes[-1]} Mend that, or leave it out.")
    found = [each for each in found if len(each.record)]  # a store may have no results yet
    return tuple(named(each, outputs) if outputs else each for each in found)
