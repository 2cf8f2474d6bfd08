"""Checking a table of an outside simulator's results against the design."""

from typing import NamedTuple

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

_ALIKE_BY_CHANCE = 2  # runs


class Results(NamedTuple):
    """The rows that have a value, sorted by stream and number."""

    outputs: Outputs
    rows: np.ndarray  # in the table
    streams: np.ndarray
    numbers: np.ndarray
    values: np.ndarray  # (rows, cells), with FAILED for a failure
    blank: int  # rows without a value
    notes: list[str]
    raw: dict[int, Result]  # by place among these rows, as in `Answer`
    reasons: dict[int, str]


class IngestOptions(NamedTuple):
    """What the user asks for, beyond plain values."""

    failure_value: float | None = None
    average: bool = False
    replace: bool = False
    encoding: str | None = None


def _other_points(marginal: Marginal, given: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Rounding to the digits shown is fine, unless on the input's own scale it makes another point."""
    coarsest = np.maximum(0.01 * np.ptp(marginal.quantile(np.array([1e-3, 1 - 1e-3]))), 1e-5 * np.abs(true))
    near = np.abs(given - true) <= np.minimum(last_digit_unit(given), coarsest)
    with np.errstate(all="ignore"):
        if isinstance(marginal, Levels):
            near &= marginal.place(given) == marginal.place(true)
        elif not marginal.discrete:
            shift = np.abs(marginal.probability(given) - marginal.probability(true))
            near &= (shift <= 0.01) | (np.abs(given - true) <= 1e-5 * np.abs(true))
        if marginal.description.get("scipy") in ("loguniform", "reciprocal", "lognorm"):
            near &= np.abs(given - true) <= 0.1 * np.abs(true)
    return ~near


def _check_coordinates(
    table: Table, columns: list[int | None], store: RunStore, inputs: Inputs, streams: np.ndarray, numbers: np.ndarray
) -> None:
    groups = [(stream, np.flatnonzero(streams == stream)) for stream in np.unique(streams).tolist()]
    listed = {stream: store.points(inputs, stream, numbers[rows]) for stream, rows in groups if stream in LISTS}
    for j, column in enumerate(columns):
        if column is None:
            continue
        given, blank = input_column(table, column, inputs, j)
        true, marginal = np.empty(table.size), inputs.marginals[j]
        tied = inputs.copula.with_blocks(np.array([j])) if inputs.copula else np.array([j])
        for stream, rows in groups:
            if stream in listed:
                true[rows] = listed[stream][:, j]
                continue
            own = store.unit_points(stream, numbers[rows], tied)
            own = inputs.copula.couple_unit(own, tied) if inputs.copula else own
            true[rows] = marginal.quantile(own[:, np.searchsorted(tied, j)])
        rows = np.flatnonzero(~blank & ~(np.abs(given - true) <= 1e-7 * np.abs(true)))  # single precision passes
        if len(wrong := rows[_other_points(marginal, given[rows], true[rows])]):
            theirs, ours = inputs.cells(j, np.array([given[wrong[0]], true[wrong[0]]]))
            raise table.refusal(
                wrong,
                f"{inputs.names[j]} is {theirs!r}, but this id's point has {ours!r}. "
                "The rows are mixed up, rounded too coarsely, or from another design",
            )


def _seed_columns(table: Table, store: RunStore, inputs: Inputs, streams: np.ndarray, numbers: np.ndarray) -> list[int]:
    """Return the column with the seeds that `points` has listed, if the table has kept it. It is no output."""
    [column] = table.find([seed_column_name(inputs.names)])
    if column is None or not (table.size and table.is_numeric(column)):
        return []
    first_seed = store.seeds.one(int(streams[0]), int(numbers[0]))
    return [column] if table.numbers(column)[0][0] == first_seed else []


def _averaged(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Each run of rows gets the mean of its good values."""
    good, group = np.isfinite(values), np.cumsum(starts) - 1
    shifts = np.subtract(values, values[starts][group], where=good & good[starts][group], out=np.zeros_like(values))
    counts = np.add.reduceat(good * 1.0, np.flatnonzero(starts))
    return (values[starts] + np.add.reduceat(shifts, np.flatnonzero(starts)) / np.maximum(counts, 1))[group]


def _axes(table: Table, runs: np.ndarray, free: list[int], stated: Shape, expected: bool, average: bool) -> Axes:
    """Rows of one id are repeats, unless the store or the table says that they are cells."""
    named = [c for c in dict.fromkeys(table.find([*{axis.name for axis in stated} - {""}])) if c in free]
    if named and len(named) == len(stated):
        return Axes(sorted(named), [], [])  # type: ignore[type-var]
    if not is_long(runs) or (average and not (expected or named)):
        return Axes(sorted(named), [], [])  # type: ignore[type-var]
    found = find_axes(table, runs, free)
    return found._replace(notes=[]) if expected or named else found


def _read_outputs(
    table: Table,
    taken: list[int | None],
    runs: np.ndarray,
    names: list[str] | None,
    store: RunStore,
    coords: Shape,
    asked: IngestOptions,
) -> tuple[dict[str, Labelled], np.ndarray, np.ndarray, list[str]]:
    """Each output's values, which of them are blank, the row of the table that each comes from, and notes."""
    known = store.outputs
    columns = OutputColumns(table, names, taken) if names else None
    used = {*taken, *(columns.used if columns else ())}
    free = [c for c in range(len(table.names)) if c not in used and c not in table.arrays]
    counters = [c for c in free if asked.average and tells_repeats(table.names[c])]
    if not any(table.is_numeric(c) for c in free if c not in counters):
        counters = []
    shapes = [axis for shape in known.arrays.values() for axis in shape] if known else []
    stated = tuple({axis.name: axis for axis in (*shapes, *coords)}.values())
    axes = Axes([], [], [])
    if (not known or known.arrays) and not (table.arrays or (columns and columns.groups)) and len(free) < 64:
        last = [c for c in free if c not in counters and table.is_numeric(c)][-1:] * (not names)  # for the output
        axes = _axes(table, runs, [c for c in free if c not in last], stated, bool(shapes), asked.average)
    columns = columns or the_only_output(table, [*taken, *counters, *axes.columns, *axes.spare])
    parts, blank = columns.read()
    mark_failures(parts.values(), asked.failure_value)
    rows = np.arange(table.size)
    if axes.columns and table.size:
        folding = Folding(table, runs, axes.columns, asked.average)
        for (name, part), own in zip(parts.items(), blank.T, strict=True):
            parts[name] = folding.output(name, part.values, own, name in known.arrays if known else None)
        rows, blank = folding.first_rows, np.column_stack([np.bincount(runs, ~own) == 0 for own in blank.T])
    for name, part in parts.items():
        shape = known.arrays.get(name, ()) if known else ()
        if shape and not has_own_axes(part) and not np.isfinite(part.values).any():
            part = Labelled(np.full((len(rows), *(axis.size for axis in shape)), np.nan), shape)
        parts[name] = arranged(part, shape or coords) if part.shape else part
    return parts, blank, rows, axes.notes * any(part.shape or has_own_axes(part) for part in parts.values())


def _may_have_own_steps(found: Outputs, known: Outputs, runs: int) -> bool:
    """Several runs that agree on other steps than the stored ones are more likely a mistake."""
    differing = [name for name in known.names if known.only(name).difference(found.only(name))]
    along = all(is_curve(each.arrays.get(name, ())) for name in differing for each in (found, known))
    return bool(known.curves or (differing and along and runs <= _ALIKE_BY_CHANCE))


def _as_rows(table: Table, parts: dict[str, Labelled], known: Outputs | None) -> Answer:
    if not any(map(has_own_axes, parts.values())):
        found, values = side_by_side(parts)
        if not (known and _may_have_own_steps(found, known, len(values))):
            return Answer(found, values, {}, {})
    try:
        return answer_of(results_of(parts), known)
    except OddResultError as error:
        raise DistnetError(f"No run of {table.source} has a result: {error}.") from None


def read_results(
    table: Table, store: RunStore, inputs: Inputs, outputs: list[str] | None, coords: Shape, asked: IngestOptions
) -> Results:
    names = [id_column_name(inputs.names), *inputs.names]
    # An output's name may differ from an input's in case alone.
    taken = table.find(names + [name for name in outputs or () if name not in names])[: len(names)]
    if not outputs and not any(table.is_numeric(c) for c in range(len(table.names)) if c not in taken):
        pairs = list(zip(names, taken, strict=True))
        taken[1:] = [None if c is not None and table.names[c].strip() != name else c for name, c in pairs[1:]]
    id_column, *coordinates = taken
    if id_column is None:
        raise DistnetError(f"{table.source} has no {names[0]!r} column. Keep the ids that `points` lists.")
    streams, numbers = parse_ids(table, id_column, store)
    _check_coordinates(table, coordinates, store, inputs, streams, numbers)
    taken += _seed_columns(table, store, inputs, streams, numbers)
    parts, blank, places, notes = _read_outputs(
        table, taken, combined(streams - streams.min(initial=0), numbers), outputs, store, coords, asked
    )
    answer, streams, numbers = _as_rows(table, parts, store.outputs), streams[places], numbers[places]
    found, values = answer[:2]
    if store.outputs and not blank.all() and (difference := store.outputs.difference(found)):
        raise DistnetError(f"{table.source} has {difference}")
    values[~np.isfinite(values)] = FAILED
    rows = np.flatnonzero(~blank.all(axis=1))
    if len(partial := rows[blank[rows].any(axis=1)]):
        raise table.refusal(places[partial], "some outputs are blank and others are not. Write nan for one that failed")
    # Within a point, good rows come first.
    rows = rows[np.lexsort((np.isinf(values[rows]).sum(axis=1), numbers[rows], streams[rows]))]
    fresh = np.append(True, (np.diff(streams[rows]) != 0) | (np.diff(numbers[rows]) != 0))[: len(rows)]
    if asked.average and answer.raw and not fresh.all():
        raise table.refusal(places[rows[~fresh]], "curves on their own axes are not averaged. Give one for each id")
    if asked.average and len(rows):
        values[rows] = _averaged(values[rows], fresh)
    firsts = rows[fresh][np.cumsum(fresh) - 1]
    if len(clashes := np.flatnonzero(disagree(values[rows], values[firsts]).any(axis=1))):
        clashes = clashes[np.argsort(rows[clashes])]
        reason = f"its value conflicts with {table.where(firsts[clashes[0]])}, which has the same id"
        raise table.refusal(rows[clashes], f"{reason}. To average repeats, use --average or average=True")
    rows = rows[fresh]
    raw, reasons = (
        {n: own[row] for n, row in enumerate(rows.tolist()) if row in own} if own else {} for own in answer[2:4]
    )
    blanks = int(blank.all(axis=1).sum())
    return Results(found, places[rows], streams[rows], numbers[rows], values[rows], blanks, notes, raw, reasons)  # type: ignore[arg-type]
