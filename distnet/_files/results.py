"""Checking a table of an outside simulator's results against the design."""

from typing import NamedTuple

import numpy as np

from .._errors import DistnetError, listing
from .._problem.choice import Levels
from .._problem.inputs import Inputs
from .._problem.marginals import Marginal
from .._problem.names import check_names
from .._store.run import RunStore
from .._store.samples import FAILED
from .numerals import last_digit_unit
from .point_ids import id_column_name, parse_ids
from .runs import input_column
from .tables import Table
from .text import check_guess


class Results(NamedTuple):
    """The rows that have a value, sorted by stream and number."""

    outputs: list[str]
    rows: np.ndarray  # in the table
    streams: np.ndarray
    numbers: np.ndarray
    values: np.ndarray  # (rows, outputs), with FAILED for a failure
    blank: int  # rows without a value


class Reading(NamedTuple):
    """What the user asks for, beyond plain values."""

    failure_value: float | None = None
    average: bool = False
    replace: bool = False


def disagree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two good values that differ by more than one's rounding to nine or more digits."""
    differ = np.isfinite(first) & np.isfinite(second) & (first != second)
    a, b = first[differ], second[differ]
    rounding = np.minimum(np.maximum(last_digit_unit(a), last_digit_unit(b)), 1e-8 * np.abs(a)) / 2
    differ[differ] = np.abs(a - b) > np.maximum(rounding * 1.001, 1e-15 * np.abs(a))
    return differ


def _output_columns(
    table: Table, taken: list[int | None], known: list[str] | None, names: list[str]
) -> tuple[list[str], list[int]]:
    spare = [
        c for c, name in enumerate(table.names) if c not in taken and name.strip() and not name.startswith("Unnamed:")
    ]
    if known:
        columns = table.find(names + known)[len(names) :]
        if missing := [name for name, column in zip(known, columns, strict=True) if column is None]:
            raise DistnetError(
                f"{table.source} has no column for the output {listing(missing)}; it has {listing(table.names)}."
            )
        return known, [column for column in columns if column is not None]
    numeric = [column for column in spare if table.is_numeric(column)] if len(spare) > 1 else spare
    if len(numeric) != 1:
        choices = listing(table.names[column] for column in spare) or "none"
        raise DistnetError(
            f"{table.source}: it is unclear which columns are outputs, of {choices}. "
            'Name them with outputs = ["..."] in the job file, or outputs=[...] in Python.'
        )
    if getattr(table, "guessed_code_page", False):
        check_guess(table.source, [table.names[numeric[0]]])
    return check_names("output", [table.names[numeric[0]]]), numeric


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
    for j, column in enumerate(columns):
        if column is None:
            continue
        given, blank = input_column(table, column, inputs, j)
        unit, marginal = np.empty(table.size), inputs.marginals[j]
        for stream, rows in groups:
            unit[rows] = store.unit_points(stream, numbers[rows], slice(j, j + 1))[:, 0]
        true = marginal.quantile(unit)
        rows = np.flatnonzero(~blank & ~(np.abs(given - true) <= 1e-7 * np.abs(true)))  # single precision passes
        if len(wrong := rows[_other_points(marginal, given[rows], true[rows])]):
            theirs, ours = inputs.cells(j, np.array([given[wrong[0]], true[wrong[0]]]))
            raise table.refusal(
                wrong,
                f"{inputs.names[j]} is {theirs!r}, but this id's point has {ours!r}. "
                "The rows are mixed up, rounded too coarsely, or from another design",
            )


def _averaged(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Each run of rows gets the mean of its good values."""
    good, group = np.isfinite(values), np.cumsum(starts) - 1
    shifts = np.subtract(values, values[starts][group], where=good & good[starts][group], out=np.zeros_like(values))
    counts = np.add.reduceat(good * 1.0, np.flatnonzero(starts))
    return (values[starts] + np.add.reduceat(shifts, np.flatnonzero(starts)) / np.maximum(counts, 1))[group]


def read_results(table: Table, store: RunStore, inputs: Inputs, outputs: list[str] | None, asked: Reading) -> Results:
    names = [id_column_name(inputs.names), *inputs.names]
    # An output's name may differ from an input's in case alone.
    taken = table.find(names + [name for name in outputs or () if name not in names])[: len(names)]
    if not outputs and not any(table.is_numeric(c) for c in range(len(table.names)) if c not in taken):
        pairs = list(zip(names, taken, strict=True))
        taken[1:] = [None if c is not None and table.names[c].strip() != name else c for name, c in pairs[1:]]
    id_column, *coordinates = taken
    if id_column is None:
        raise DistnetError(f"{table.source} has no {names[0]!r} column. Keep the ids that `points` lists.")
    outputs, columns = _output_columns(table, taken, outputs, names)
    streams, numbers = parse_ids(table, id_column, store)
    _check_coordinates(table, coordinates, store, inputs, streams, numbers)
    values, blank = (np.column_stack(part) for part in zip(*map(table.numbers, columns), strict=True))
    values[~np.isfinite(values)] = FAILED
    if asked.failure_value is not None:  # perhaps in single precision
        values[np.abs(values - asked.failure_value) <= 1e-7 * abs(asked.failure_value)] = FAILED
    rows = np.flatnonzero(~blank.all(axis=1))
    if len(partial := rows[blank[rows].any(axis=1)]):
        raise table.refusal(partial, "some outputs are blank and others are not. Write nan for one that failed")
    # Within a point, good rows come first.
    rows = rows[np.lexsort((np.isinf(values[rows]).sum(axis=1), numbers[rows], streams[rows]))]
    fresh = np.append(True, (np.diff(streams[rows]) != 0) | (np.diff(numbers[rows]) != 0))[: len(rows)]
    if asked.average and len(rows):
        values[rows] = _averaged(values[rows], fresh)
    firsts = rows[fresh][np.cumsum(fresh) - 1]
    if len(clashes := np.flatnonzero(disagree(values[rows], values[firsts]).any(axis=1))):
        clashes = clashes[np.argsort(rows[clashes])]
        reason = f"its value conflicts with {table.where(firsts[clashes[0]])}, which has the same id"
        raise table.refusal(rows[clashes], f"{reason}. To average repeats, use --average or average=True")
    rows = rows[fresh]
    return Results(outputs, rows, streams[rows], numbers[rows], values[rows], int(blank.all(axis=1).sum()))
