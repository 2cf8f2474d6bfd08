"""A table of runs that were made elsewhere: which columns are inputs, and which rows are runs."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import DistnetError, listing
from .._problem.names import check_names
from .._problem.observed import counts_rows
from .tables import Table
from .text import check_guess

_ID = re.compile(
    r"|unnamed\W*\d+|((eval|run|case|sample|point|row|job|sim|simulation|trial|design)[\s_.-]*)?"
    r"(id|idx|index|no|nr|num|number)|run|case|sample|point|row|job|sim|trial",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|median|min|max|std", re.IGNORECASE)


class Columns(NamedTuple):
    names: list[str]
    points: np.ndarray  # NaN where a cell is blank
    notes: list[str]


def _is_dakota(table: Table) -> bool:
    return table.names[0].strip("% ") == "eval_id"


def _is_label(table: Table, column: int) -> bool:
    """The column tells the rows apart, or belongs to Dakota's bookkeeping, and is no input."""
    name = table.names[column].strip(" #%.")
    if _is_dakota(table) and name in ("eval_id", "interface"):
        return True
    if not _ID.fullmatch(name):
        return False
    cells = table.text(column)
    return not name or all(re.fullmatch(r"\d*(\.0)?|.*[^\d.,eEdD+-].*", cell) for cell in cells[:2000])


def _numbers(table: Table, columns: Sequence[int]) -> np.ndarray:
    points = np.empty((table.size, len(columns)))
    for j, column in enumerate(columns):
        points[:, j] = table.numbers(column)[0]
    return points


def output_columns(table: Table, outputs: list[str]) -> tuple[list[int], np.ndarray]:
    found = table.find(outputs)
    if missing := [name for name, column in zip(outputs, found, strict=True) if column is None]:
        raise DistnetError(f"{table.source} has no column for {listing(missing)}; it has {listing(table.names)}.")
    columns = [column for column in found if column is not None]
    return columns, _numbers(table, columns)


def named_inputs(table: Table, names: list[str], outputs: Sequence[int]) -> Columns:
    columns, points = output_columns(table, names)
    if both := [table.names[column] for column in columns if column in outputs]:
        raise DistnetError(f"{table.source}: {listing(both)} cannot be both an input and an output.")
    taken = {*columns, *outputs}
    # Columns after the inputs tend to be further outputs.
    others = range(max(columns) if outputs else len(table.names))
    spare = [table.names[c] for c in others if c not in taken and not _is_label(table, c) and table.is_numeric(c)]
    note = f"These columns are not among the inputs, and are left out: {listing(spare)}. Any effect counts as error."
    return Columns(names, points, [note] * bool(spare))


def unnamed_inputs(table: Table, outputs: Sequence[int]) -> Columns:
    """Every column of numbers that is neither an output nor a label."""
    spare = [column for column in range(len(table.names)) if column not in outputs]
    labels = [column for column in spare if _is_label(table, column)]
    text = [column for column in spare if column not in labels and not table.is_numeric(column)]
    columns = [column for column in spare if column not in labels and column not in text]
    later = [column for column in columns if outputs and columns[0] < min(outputs) < column]

    def named(chosen: list[int]) -> str:
        return listing(table.names[column] or f"column {column + 1}" for column in chosen)

    notes = []
    if labels and not _is_dakota(table):
        notes.append(f"These columns look like labels of the rows, and are left out: {named(labels)}.")
    if text := [column for column in text if len(set(table.text(column))) > 1]:
        notes.append(
            f"These columns hold text, and are left out: {named(text)}. Any effect counts as error; to fit one, "
            "turn it into numbers."
        )
    if later and _is_dakota(table):  # it lists variables, and then responses
        columns = [column for column in columns if column not in later]
    elif later:
        notes.append(
            f"These columns stand after an output, and are taken as inputs: {named(later)}. If they are results too, "
            "list them as outputs, or state the inputs."
        )
    if not columns:
        raise DistnetError(f"{table.source} has no column of numbers to serve as an input: {listing(table.names)}.")
    names = [table.names[column] for column in columns]
    if getattr(table, "guessed_code_page", False):
        check_guess(table.source, names)
    points = _numbers(table, columns)
    if len(names) > 1 and (counters := [name for name, own in zip(names, points.T, strict=True) if counts_rows(own)]):
        notes.append(f"{listing(counters)} counts the rows, and is taken as an input. If it is an id, leave it out.")
    return Columns(check_names("input", names), points, notes)


def summary_rows(table: Table, numbers: np.ndarray) -> np.ndarray:
    """The rows at the foot of a sheet that sum the others up: so labelled, or equal to their sum."""
    found = np.zeros(table.size, bool)
    if table.size > 2:
        found[-8:] = [bool(_SUMMARY.fullmatch(cell.strip(" :"))) for cell in table.text(0)[-8:]]
        with np.errstate(all="ignore"):
            sums, last = np.nansum(numbers[:-1], axis=0), numbers[-1]
            equal = (np.abs(sums - last) <= 1e-4 * np.abs(last)) & (last != 0)
        found[-1] |= equal.sum() > 1 and bool(np.all(equal | np.isnan(last)))
    return found
