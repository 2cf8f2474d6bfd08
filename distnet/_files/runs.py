"""A table of runs that were made elsewhere: which columns are inputs, and which rows are runs."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from .._errors import DistnetError, listing, suggestion
from .._problem.choice import MAX_WORDS, Choice, Levels
from .._problem.column_forms import Forms
from .._problem.inputs import Inputs
from .._problem.names import check_names
from .._problem.observed import counts_rows, first_dependent
from .._problem.row_numbers import names_row_labels
from .._problem.spelling import composed, in_one_spelling, level_key
from .._store.design import ORIGINS
from .numerals import is_failure
from .tables import Table

_RESPONSE = re.compile(r"(response_fn|obj_fn|nln_(in)?eq_con|least_sq_term|calibration_term)(_\d+)?")
_GAPS = ("nan", "<na>", "n/a", "#n/a")


class Columns(NamedTuple):
    names: list[str]
    points: np.ndarray  # NaN where a cell is blank
    notes: list[str]
    choices: Mapping[int, Choice] = MappingProxyType({})  # of the columns of words, where no inputs are stated
    forms: Forms = MappingProxyType({})


def _is_dakota(table: Table) -> bool:
    first, *rest = (name.strip() for name in table.names[:2])
    marked = first.startswith("%") or rest == ["interface"]
    return first == "eval_id" or (marked and first.endswith(("_id", "_no")))


def _origin_column(table: Table) -> int | None:
    """In a table that distnet wrote."""
    named = (c for c, name in enumerate(table.names) if name.strip().removeprefix("run_") == "origin")
    return next((c for c in named if set(table.ends(c, 100)[0]) <= set(ORIGINS)), None)


def _holds_seeds(table: Table, column: int) -> bool:
    """Tell whether a column has only whole numbers, as the seeds of runs are and an output of that name seldom is."""
    return all(re.fullmatch(r"\d+(\.0)?", cell) for cell in table.ends(column, 100)[0])


def is_row_label(table: Table, column: int) -> bool:
    """The column tells the rows apart, or belongs to Dakota's or distnet's bookkeeping, and is no input."""
    name = table.names[column].strip(" #%.")
    if _is_dakota(table) and (column == 0 or name == "interface"):
        return True
    if name.removeprefix("run_") in ("origin", "failed") and (origin := _origin_column(table)) is not None:
        return column - origin in (0, 1)
    if re.fullmatch("(run_)*seed", name) and _origin_column(table) == column + 1 and _holds_seeds(table, column):
        return True
    if not names_row_labels(table.names[column]):
        return False
    cells = table.text(column)
    return not name or all(re.fullmatch(r"\d*(\.0)?|.*[^\d.,eEdD+-].*", cell) for cell in cells[:2000])


def words_of(inputs: Inputs | None) -> frozenset[str]:
    """Collect the categories of all inputs, in their composed Unicode form."""
    if inputs is None:
        return frozenset()
    return frozenset(composed(word) for levels in inputs.worded.values() for word in levels.words)


def input_column(table: Table, column: int, inputs: Inputs, j: int) -> tuple[np.ndarray, np.ndarray]:
    """An input's values, or the codes of its words; and which cells are blank."""
    if j not in inputs.worded:
        return table.numbers(column)
    cells = table.text(column)
    codes = inputs.codes(j, cells)
    blank = np.isnan(codes) & np.array([not cell or is_failure(cell) for cell in cells], bool)
    if len(wrong := np.flatnonzero(np.isnan(codes) & ~blank)):
        advice = suggestion(cells[wrong[0]], inputs.worded[j].words).rstrip(".")
        raise table.refusal(wrong, f"{inputs.names[j]} cannot be {cells[wrong[0]][:60]!r}. {advice}")
    return codes, blank


def _find(table: Table, names: list[str], others: Sequence[str]) -> list[int]:
    """``others`` may differ from these in case alone."""
    found = table.find([*names, *(name for name in others if name not in names)])[: len(names)]
    if missing := [name for name, column in zip(names, found, strict=True) if column is None]:
        raise DistnetError(f"{table.source} has no column for {listing(missing)}; it has {listing(table.names)}.")
    return [column for column in found if column is not None]


def named_inputs(table: Table, inputs: Inputs, outputs: Collection[int]) -> Columns:
    """A fixed input needs no column."""
    names, points = inputs.names, np.tile(inputs.low, (table.size, 1))
    absent = {j for j, column in enumerate(table.find(names)) if column is None}.intersection(inputs.fixed.tolist())
    present = [j for j in range(inputs.dim) if j not in absent]
    columns = _find(table, [names[j] for j in present], [table.names[column] for column in outputs])
    for j, column in zip(present, columns, strict=True):
        points[:, j] = input_column(table, column, inputs, j)[0]
    if both := [table.names[column] for column in columns if column in outputs]:
        raise DistnetError(f"{table.source}: {listing(both)} cannot be both an input and an output.")
    taken = {*columns, *outputs}
    # Columns after the inputs tend to be further outputs.
    others = range(max(columns) if outputs else len(table.names))
    spare = [table.names[c] for c in others if c not in taken and not is_row_label(table, c) and table.is_numeric(c)]
    note = f"These columns are not among the inputs, and are left out: {listing(spare)}. Any effect counts as error."
    return Columns(names, points, [note] * bool(spare))


def _is_boolean(cells: list[str]) -> bool:
    return {cell.casefold() for cell in cells} - {"", *_GAPS} == {"true", "false"}


def _words(table: Table, column: int) -> list[str] | None:
    """The cells, blank for a gap, unless they are numbers."""
    if table.is_numeric(column) and column not in table.categories:
        return None
    cells = ["" if cell.casefold() in _GAPS else cell for cell in in_one_spelling(table.text(column))]
    cells = [level_key(cell) for cell in cells] if table.is_numeric(column) else cells  # codes with a gap are floats
    return None if _is_boolean(cells) else cells


def _are_categories(cells: list[str], declared: bool) -> bool:
    """Remarks are mostly blank, and names or dates seldom repeat."""
    filled = [cell for cell in cells if cell]
    if declared:
        return 0 < len(set(filled)) <= MAX_WORDS
    return 4 * len(filled) > len(cells) and 1 < len(set(filled)) <= min(MAX_WORDS, len(filled) // 3)


def _responses(table: Table, columns: list[int]) -> list[int]:
    """The last of Dakota's columns, from the first that has a response's name or follows from those before it."""
    numeric = [column for column in columns if table.is_numeric(column)]
    named = next((n for n, column in enumerate(numeric) if _RESPONSE.fullmatch(table.names[column])), len(numeric))
    points = np.array([table.numbers(column)[0][:1000] for column in numeric[:named]]).T
    first = first_dependent(points[np.isfinite(points).all(axis=1)]) if named == len(numeric) > 1 else named
    return [column for column in columns if column >= numeric[first]] if 0 < first < len(numeric) else []


def unnamed_inputs(table: Table, outputs: Collection[int]) -> Columns:
    """Every column of numbers or of a few words that is neither an output nor a label."""
    spare = [column for column in range(len(table.names)) if column not in outputs]
    labels = [column for column in spare if is_row_label(table, column)]
    worded = {column: _words(table, column) for column in spare if column not in labels}
    text = [
        column
        for column, cells in worded.items()
        if cells is not None and not _are_categories(cells, column in table.categories)
    ]
    columns = [column for column in worded if column not in text]
    first = min(outputs, default=0)
    later = [column for column in columns if columns[0] < first < column]

    def named(chosen: list[int]) -> str:
        return listing(table.names[column] or f"column {column + 1}" for column in chosen)

    notes = []
    if labels and not _is_dakota(table) and _origin_column(table) is None:
        notes.append(f"These columns look like labels of the rows, and are left out: {named(labels)}.")
    if text := [column for column in text if len(set(table.text(column))) > 1]:
        notes.append(
            f"These columns hold text that seldom repeats, and are left out: {named(text)}. Any effect counts as "
            "error; to fit one, state it as a Choice."
        )
    if later and _is_dakota(table):  # it lists variables, and then responses
        columns = [column for column in columns if column not in later]
    elif later:
        notes.append(
            f"These columns stand after an output, and are taken as inputs: {named(later)}. If they are results too, "
            "list them as outputs, or state the inputs."
        )
    if _is_dakota(table) and (responses := _responses(table, columns)):
        columns = columns[: -len(responses)]
        notes += [
            f"These columns follow from those before them, and are left out as responses: {named(responses)}. If they "
            "are variables, state the inputs."
        ] * (not all(_RESPONSE.fullmatch(table.names[column]) for column in responses))
    if not columns:
        raise DistnetError(f"{table.source} has no column of numbers to serve as an input: {listing(table.names)}.")
    names = [table.names[column] for column in columns]
    table.warn_if_misspelled(names)
    points, choices = np.empty((table.size, len(columns))), {}
    for j, column in enumerate(columns):
        if (cells := worded[column]) is None:
            points[:, j] = own = table.numbers(column)[0]
            if column in table.ranks or _is_boolean(table.ends(column, 2000)[0]):
                choices[j] = Choice(own[np.isfinite(own)])
            continue
        choices[j] = Choice([cell for cell in cells if cell])
        points[:, j] = Inputs([names[j] or "?"], [Levels(choices[j])]).codes(0, cells)
        if twins := [word for word, count in Counter(map(str.casefold, choices[j].values)).items() if count > 1]:
            notes.append(f"In {names[j]}, the spellings of {twins[0]!r} that differ in case count as different values.")
    if len(names) > 1 and (counters := [name for name, own in zip(names, points.T, strict=True) if counts_rows(own)]):
        notes.append(f"{listing(counters)} counts the rows, and is taken as an input. If it is an id, leave it out.")
    return Columns(check_names("input", names), points, notes, choices)
