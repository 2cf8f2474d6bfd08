"""Reading a table of results from an outside simulator, and checking it against the design.

Each row has the id of a point, which gives its stream (a net, or a list of points) and its number in that stream.

A table is *long* if it has several rows for an id, one for each element (*cell*) of a curve or field. Its *axes* are
the columns that locate the cell, such as time, and to *fold* it is to gather each id's rows. Otherwise rows with one id
are repeats, which must agree unless they are to be averaged. Any inputs that the table has kept must match the id.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from .._errors import DistnetError
from .._models.answer import Answer, answer_of
from .._problem.choice import Levels
from .._problem.curve import OddResultError
from .._problem.inputs import Inputs
from .._problem.marginals import Marginal
from .._problem.outputs import Labelled, Outputs, Shape
from .._problem.results import Result, is_curve
from .._store.design import LISTS
from .._store.run import RunStore
from .._store.samples import FAILED
from .curves.labels import arranged, side_by_side
from .curves.long import Axes, Folding, combined, find_axes, is_long, tells_repeats
from .curves.own_axes import has_own_axes, mark_failures, results_of
from .numerals import disagree, last_digit_unit
from .output_columns import OutputColumns, the_only_output
from .point_ids import id_column_name, parse_ids, seed_column_name
from .runs import input_column
from .tables import Table

_ALIKE_BY_CHANCE = 2  # so many runs may share a curve's steps by chance, though each run chooses its own
_MOST_SPARE_COLUMNS = 64  # With this many unexplained columns, a table is wide, and no axes are sought in it.
_SINGLE_PRECISION = 1e-7  # the relative error of an input that went through a 32-bit float
_FINE_ROUNDING = 1e-5  # a relative error that passes whatever the input's distribution, about six digits
_COARSEST_ROUNDING = 0.01  # the share of an input's range, and of its probability, by which rounding may move it
_COARSEST_LOG_ROUNDING = 0.1  # the relative error that is allowed at most for an input on a logarithmic scale


class Results(NamedTuple):
    """The points that have a value, sorted by stream and number."""

    outputs: Outputs
    rows: np.ndarray  # of each point, in the table
    streams: np.ndarray
    numbers: np.ndarray
    values: np.ndarray  # (points, cells), with FAILED for a failure
    blank: int  # the number of rows without a value
    notes: list[str]
    raw: dict[int, Result]  # by index among these points, the results that `values` does not hold whole
    reasons: dict[int, str]  # likewise, why a result that is unlike the others counts as failed


class IngestOptions(NamedTuple):
    """The options of `ingest` that say how a table is read."""

    failure_value: float | None = None
    average: bool = False
    replace: bool = False
    encoding: str | None = None


class _OutputValues(NamedTuple):
    """The outputs in a table. An entry is one row, or all rows of one id if the table is long."""

    by_name: dict[str, Labelled]  # with the entries along the first axis
    blank: np.ndarray  # (entries, outputs)
    rows: np.ndarray  # the first row of each entry
    notes: list[str]


def read_results(
    table: Table, store: RunStore, inputs: Inputs, outputs: list[str] | None, coords: Shape, options: IngestOptions
) -> Results:
    """Read one result for each point in the table, or refuse the whole table. Nothing is written."""
    id_column, input_columns = _id_and_input_columns(table, inputs, outputs)
    streams, numbers = parse_ids(table, id_column, store)
    _check_coordinates(table, input_columns, store, inputs, streams, numbers)
    taken = [id_column, *input_columns, *_seed_columns(table, store, inputs, streams, numbers)]
    runs = combined(streams - streams.min(initial=0), numbers)
    read = _read_outputs(table, taken, runs, outputs, store.outputs, coords, options)
    answer = _as_answer(table, read.by_name, store.outputs)
    streams = streams[read.rows]
    numbers = numbers[read.rows]

    if store.outputs and not read.blank.all():
        difference = store.outputs.difference(answer.outputs)
        if difference:
            raise DistnetError(f"{table.source} has {difference}")
    values = answer.values
    values[~np.isfinite(values)] = FAILED
    is_blank = read.blank.all(axis=1)
    entries = np.flatnonzero(~is_blank)
    partly_blank = entries[read.blank[entries].any(axis=1)]
    if len(partly_blank):
        reason = "some outputs are blank and others are not. Write nan for one that failed"
        raise table.refusal(read.rows[partly_blank], reason)

    # Sort by point. Within a point, the entries with the fewest failed cells come first.
    failed_cells = np.isinf(values[entries]).sum(axis=1)
    entries = entries[np.lexsort((failed_cells, numbers[entries], streams[entries]))]
    is_other_point = (np.diff(streams[entries]) != 0) | (np.diff(numbers[entries]) != 0)
    is_first = np.append(True, is_other_point)[: len(entries)]
    if options.average and answer.raw and not is_first.all():
        reason = "curves on their own axes are not averaged. Give one for each id"
        raise table.refusal(read.rows[entries[~is_first]], reason)
    if options.average and len(entries):
        values[entries] = _averaged(values[entries], is_first)
    _check_repeats_agree(table, values, entries, is_first)

    kept = entries[is_first]
    return Results(
        outputs=answer.outputs,
        rows=read.rows[kept],
        streams=streams[kept],
        numbers=numbers[kept],
        values=values[kept],
        blank=int(is_blank.sum()),
        notes=read.notes,
        raw=_renumbered(answer.raw, kept),
        reasons=_renumbered(answer.reasons, kept),
    )


def _id_and_input_columns(table: Table, inputs: Inputs, outputs: list[str] | None) -> tuple[int, list[int | None]]:
    """Find the column of ids, and that of each input if the table has kept it."""
    id_name = id_column_name(inputs.names)
    names = [id_name, *inputs.names]
    # An output's name may differ from an input's in case alone.
    output_names = [name for name in outputs or () if name not in names]
    columns = table.find(names + output_names)[: len(names)]
    id_column, *input_columns = columns
    others = (column for column in range(len(table.names)) if column not in columns)
    if not outputs and not any(map(table.is_numeric, others)):
        # No column is left for the output, so one that only resembles an input's name must be it.
        for j, column in enumerate(input_columns):
            if column is not None and table.names[column].strip() != inputs.names[j]:
                input_columns[j] = None
    if id_column is None:
        raise DistnetError(f"{table.source} has no {id_name!r} column. Keep the ids that `points` lists.")
    return id_column, input_columns


def _check_coordinates(
    table: Table, columns: list[int | None], store: RunStore, inputs: Inputs, streams: np.ndarray, numbers: np.ndarray
) -> None:
    """Refuse rows whose inputs are not those of the point that their id names."""
    rows_by_stream = {stream: np.flatnonzero(streams == stream) for stream in np.unique(streams).tolist()}
    listed_points = {
        stream: store.points(inputs, stream, numbers[rows])
        for stream, rows in rows_by_stream.items()
        if stream in LISTS
    }
    for j, column in enumerate(columns):
        if column is None:
            continue
        given, blank = input_column(table, column, inputs, j)
        expected = np.empty(table.size)
        for stream, rows in rows_by_stream.items():
            if stream in listed_points:
                expected[rows] = listed_points[stream][:, j]
            else:
                expected[rows] = _net_coordinate(store, inputs, j, stream, numbers[rows])
        is_close = np.abs(given - expected) <= _SINGLE_PRECISION * np.abs(expected)
        suspects = np.flatnonzero(~blank & ~is_close)
        wrong = suspects[~_is_rounding(inputs.marginals[j], given[suspects], expected[suspects])]
        if len(wrong):
            given_cell, expected_cell = inputs.cells(j, np.array([given[wrong[0]], expected[wrong[0]]]))
            raise table.refusal(
                wrong,
                f"{inputs.names[j]} is {given_cell!r}, but this id's point has {expected_cell!r}. "
                "The rows are mixed up, rounded too coarsely, or from another design",
            )


def _net_coordinate(store: RunStore, inputs: Inputs, j: int, stream: int, numbers: np.ndarray) -> np.ndarray:
    """Return input `j` at some points of a net. Only that input and those correlated with it are generated."""
    block = inputs.copula.with_blocks(np.array([j])) if inputs.copula else np.array([j])
    unit_points = store.unit_points(stream, numbers, block)
    if inputs.copula:
        unit_points = inputs.copula.couple_unit(unit_points, block)
    return inputs.marginals[j].quantile(unit_points[:, np.searchsorted(block, j)])


def _is_rounding(marginal: Marginal, given: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Flag the values that are only rounded to the digits shown, and are still the same point on the input's scale."""
    error = np.abs(given - expected)
    fine_error = _FINE_ROUNDING * np.abs(expected)
    central_range = np.ptp(marginal.quantile(np.array([1e-3, 1 - 1e-3])))
    coarsest = np.maximum(_COARSEST_ROUNDING * central_range, fine_error)
    is_near = error <= np.minimum(last_digit_unit(given), coarsest)
    with np.errstate(all="ignore"):
        if isinstance(marginal, Levels):
            is_near &= marginal.place(given) == marginal.place(expected)
        elif not marginal.discrete:
            shift = np.abs(marginal.probability(given) - marginal.probability(expected))
            is_near &= (shift <= _COARSEST_ROUNDING) | (error <= fine_error)
        if marginal.description.get("scipy") in ("loguniform", "reciprocal", "lognorm"):
            is_near &= error <= _COARSEST_LOG_ROUNDING * np.abs(expected)
    return is_near


def _seed_columns(table: Table, store: RunStore, inputs: Inputs, streams: np.ndarray, numbers: np.ndarray) -> list[int]:
    """Return the column with the seeds that `points` has listed, if the table has kept it. It is no output."""
    [column] = table.find([seed_column_name(inputs.names)])
    if column is None or not (table.size and table.is_numeric(column)):
        return []
    first_seed = store.seeds.one(int(streams[0]), int(numbers[0]))
    seeds, _ = table.numbers(column)
    return [column] if seeds[0] == first_seed else []


def _read_outputs(
    table: Table,
    taken: list[int | None],
    runs: np.ndarray,
    names: list[str] | None,
    stored: Outputs | None,
    coords: Shape,
    options: IngestOptions,
) -> _OutputValues:
    """Read the outputs from the columns that are not `taken`. Rows with one id have the same number in `runs`."""
    columns = OutputColumns(table, names, taken) if names else None
    used = {*taken, *(columns.used if columns else ())}
    free = [column for column in range(len(table.names)) if column not in used and column not in table.arrays]
    repeat_counters = [column for column in free if options.average and tells_repeats(table.names[column])]
    others = [column for column in free if column not in repeat_counters]
    if not any(map(table.is_numeric, others)):
        repeat_counters = []
        others = free

    axes = Axes(columns=[], spare=[], notes=[])
    has_cells_in_rows = table.arrays or (columns and columns.groups)
    if (not stored or stored.arrays) and not has_cells_in_rows and len(free) < _MOST_SPARE_COLUMNS:
        # Where no output is named, the last column of numbers is kept for one.
        reserved = [] if names else list(filter(table.is_numeric, others))[-1:]
        candidates = [column for column in free if column not in reserved]
        axes = _axes(table, runs, candidates, stored, coords, options.average)
    if columns is None:
        columns = the_only_output(table, [*taken, *repeat_counters, *axes.columns, *axes.spare])

    by_name, blank = columns.read()
    mark_failures(by_name.values(), options.failure_value)
    rows = np.arange(table.size)
    if axes.columns and table.size:
        folding = Folding(table, runs, axes.columns, options.average)
        for (name, output), blank_rows in zip(by_name.items(), blank.T, strict=True):
            is_array = name in stored.arrays if stored else None
            by_name[name] = folding.output(name, output.values, blank_rows, is_array)
        rows = folding.first_rows
        blank = np.column_stack([np.bincount(runs, ~blank_rows) == 0 for blank_rows in blank.T])

    for name, output in by_name.items():
        shape = stored.arrays.get(name, ()) if stored else ()
        if shape and not has_own_axes(output) and not np.isfinite(output.values).any():
            # A table of nothing but failures does not show the output's shape.
            output = Labelled(np.full((len(rows), *(axis.size for axis in shape)), np.nan), shape)
        by_name[name] = arranged(output, shape or coords) if output.shape else output
    has_curves = any(output.shape or has_own_axes(output) for output in by_name.values())
    return _OutputValues(by_name, blank, rows, axes.notes if has_curves else [])


def _axes(
    table: Table, runs: np.ndarray, candidates: list[int], stored: Outputs | None, coords: Shape, average: bool
) -> Axes:
    """Find the axes of a long table. Rows of one id are repeats, unless the store or the table says they are cells."""
    stored_axes = [axis for shape in stored.arrays.values() for axis in shape] if stored else []
    axis_names = {axis.name for axis in (*stored_axes, *coords)}
    columns = table.find([*axis_names - {""}])
    named = sorted({column for column in columns if column is not None and column in candidates})
    has_all_axes = named and len(named) == len(axis_names)
    expects_cells = bool(stored_axes or named)
    if has_all_axes or not is_long(runs) or (average and not expects_cells):
        return Axes(named, spare=[], notes=[])
    axes = find_axes(table, runs, candidates)
    return axes._replace(notes=[]) if expects_cells else axes


def _as_answer(table: Table, by_name: dict[str, Labelled], stored: Outputs | None) -> Answer:
    """Put the outputs side by side, as if a model had returned them."""
    if not any(map(has_own_axes, by_name.values())):
        layout, values = side_by_side(by_name)
        if not (stored and _may_have_own_steps(layout, stored, len(values))):
            return Answer(layout, values, raw={}, reasons={})
    try:
        return answer_of(results_of(by_name), stored)
    except OddResultError as error:
        raise DistnetError(f"No run of {table.source} has a result: {error}.") from None


def _may_have_own_steps(layout: Outputs, stored: Outputs, run_count: int) -> bool:
    """Tell whether runs on one grid may be curves that each have their own steps.

    Several runs that agree on other steps than the stored ones are more likely a mistake.
    """
    differing = [name for name in stored.names if stored.only(name).difference(layout.only(name))]
    are_curves = all(is_curve(outputs.arrays.get(name, ())) for name in differing for outputs in (layout, stored))
    return bool(stored.curves or (differing and are_curves and run_count <= _ALIKE_BY_CHANCE))


def _averaged(values: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    """Give each row of ``(rows, cells)`` the mean of its group's finite values. `is_first` flags where groups start.

    The mean is taken of the differences from the group's first row, so equal values keep every bit.
    """
    is_finite = np.isfinite(values)
    group = np.cumsum(is_first) - 1
    starts = np.flatnonzero(is_first)
    both_finite = is_finite & is_finite[is_first][group]
    differences = np.subtract(values, values[is_first][group], where=both_finite, out=np.zeros_like(values))
    counts = np.add.reduceat(is_finite * 1.0, starts)
    means = values[is_first] + np.add.reduceat(differences, starts) / np.maximum(counts, 1)
    return means[group]


def _check_repeats_agree(table: Table, values: np.ndarray, entries: np.ndarray, is_first: np.ndarray) -> None:
    """Refuse entries that differ from the first with the same id. `entries` are sorted by id."""
    firsts = entries[is_first][np.cumsum(is_first) - 1]
    clashes = np.flatnonzero(disagree(values[entries], values[firsts]).any(axis=1))
    if len(clashes):
        clashes = clashes[np.argsort(entries[clashes])]
        reason = f"its value conflicts with {table.where(firsts[clashes[0]])}, which has the same id"
        raise table.refusal(entries[clashes], f"{reason}. To average repeats, use --average or average=True")


_Value = TypeVar("_Value")


def _renumbered(by_entry: dict[int, _Value], kept: np.ndarray) -> dict[int, _Value]:
    """Key the values of the `kept` entries by their index among those."""
    if not by_entry:
        return {}
    return {index: by_entry[entry] for index, entry in enumerate(kept.tolist()) if entry in by_entry}
