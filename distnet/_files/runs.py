"""Finding the inputs in a table of runs that were made elsewhere.

`named_inputs` reads the columns of inputs that the user has stated. `unnamed_inputs` guesses which columns are
inputs,
and notes each guess. It also knows the tabular files of Dakota, which list an id, the variables and the responses.

Without stated inputs, every column is an input except:

- the outputs, and the responses in a Dakota file;
- *row labels*, such as ``id`` or ``run_no``;
- text that seldom repeats. Text that does repeat is a categorical input.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from .._errors import DistnetError, listing, suggestion
from .._problem.choice import MAX_CATEGORIES, Choice, Levels
from .._problem.column_forms import Forms
from .._problem.inputs import Inputs
from .._problem.names import check_names
from .._problem.observed import counts_rows, first_dependent
from .._problem.row_numbers import names_row_labels
from .._problem.spelling import composed, in_one_spelling, level_key
from .._store.design import ORIGINS
from .numerals import is_failure
from .tables import Table

_DAKOTA_RESPONSE = re.compile(r"(response_fn|obj_fn|nln_(in)?eq_con|least_sq_term|calibration_term)(_\d+)?")
_GAPS = ("nan", "<na>", "n/a", "#n/a")  # how programs write a missing category
_SAMPLED_CELLS = 2000  # cells from the top of a column, which decide what it holds
_SAMPLED_BOOKKEEPING = 100  # cells that suffice to recognise one of distnet's own columns
_SAMPLED_RUNS = 1000  # rows in which a column is tested for following from the others


class Columns(NamedTuple):
    """The inputs of a table's runs."""

    names: list[str]
    points: np.ndarray  # (rows, inputs), with codes for categories and NaN where a cell is blank
    notes: list[str]
    choices: Mapping[int, Choice] = MappingProxyType({})  # by input, the categories seen where no inputs are stated
    forms: Forms = MappingProxyType({})  # for inputs that the table holds in another form than one plain column


def words_of(inputs: Inputs | None) -> frozenset[str]:
    """Collect the categories of all inputs, in their composed Unicode form."""
    if inputs is None:
        return frozenset()
    return frozenset(composed(word) for levels in inputs.categorical.values() for word in levels.words)


def input_column(table: Table, column: int, inputs: Inputs, j: int) -> tuple[np.ndarray, np.ndarray]:
    """Read a column as input `j`. Return its values, or the codes of its categories, and a flag for each blank."""
    if j not in inputs.categorical:
        return table.numbers(column)
    cells = table.text(column)
    codes = inputs.codes(j, cells)
    blank = np.isnan(codes) & np.array([not cell or is_failure(cell) for cell in cells], bool)
    unknown = np.flatnonzero(np.isnan(codes) & ~blank)
    if len(unknown):
        category = cells[unknown[0]]
        advice = suggestion(category, inputs.categorical[j].words).rstrip(".")
        raise table.refusal(unknown, f"{inputs.names[j]} cannot be {category[:60]!r}. {advice}")
    return codes, blank


def named_inputs(table: Table, inputs: Inputs, outputs: Collection[int]) -> Columns:
    """Read the stated inputs by their names. A fixed input needs no column. `outputs` are the outputs' columns."""
    names = inputs.names
    without_column = {j for j, column in enumerate(table.find(names)) if column is None}
    omitted = without_column.intersection(inputs.fixed.tolist())
    present = [j for j in range(inputs.dim) if j not in omitted]
    columns = _required_columns(table, [names[j] for j in present], [table.names[column] for column in outputs])
    points = np.tile(inputs.low, (table.size, 1))
    for j, column in zip(present, columns, strict=True):
        points[:, j], _ = input_column(table, column, inputs, j)
    in_both_roles = [table.names[column] for column in columns if column in outputs]
    if in_both_roles:
        raise DistnetError(f"{table.source}: {listing(in_both_roles)} cannot be both an input and an output.")

    taken = {*columns, *outputs}
    end = max(columns) if outputs else len(table.names)  # Columns after the inputs tend to be further outputs.
    ignored = [
        table.names[column]
        for column in range(end)
        if column not in taken and not is_row_label(table, column) and table.is_numeric(column)
    ]
    notes = []
    if ignored:
        notes.append(
            f"These columns are not among the inputs, and are left out: {listing(ignored)}. Any effect counts as error."
        )
    return Columns(names, points, notes)


def unnamed_inputs(table: Table, outputs: Collection[int]) -> Columns:
    """Take as an input every column of numbers or categories that is neither an output nor a label of the rows."""
    others = [column for column in range(len(table.names)) if column not in outputs]
    labels = [column for column in others if is_row_label(table, column)]
    text_cells = {column: _text_cells(table, column) for column in others if column not in labels}
    free_text = [
        column
        for column, cells in text_cells.items()
        if cells is not None and not _are_categories(cells, column in table.categories)
    ]

    notes = []
    if labels and not _is_dakota(table) and _origin_column(table) is None:
        notes.append(f"These columns look like labels of the rows, and are left out: {_headings(table, labels)}.")
    varying_text = [column for column in free_text if len(set(table.text(column))) > 1]
    if varying_text:
        notes.append(
            f"These columns hold text that seldom repeats, and are left out: {_headings(table, varying_text)}. Any "
            "effect counts as error; to fit one, state it as a Choice."
        )
    columns, result_notes = _without_results(
        table, [column for column in text_cells if column not in free_text], outputs
    )
    if not columns:
        raise DistnetError(f"{table.source} has no column of numbers to serve as an input: {listing(table.names)}.")
    return _read_guessed_inputs(table, {column: text_cells[column] for column in columns}, notes + result_notes)


def is_row_label(table: Table, column: int) -> bool:
    """Tell whether a column only identifies the rows, or belongs to Dakota's or distnet's bookkeeping."""
    name = table.names[column].strip(" #%.")
    if _is_dakota(table) and (column == 0 or name == "interface"):
        return True
    # A table that distnet wrote ends with an optional "seed", then "origin" and "failed".
    if name.removeprefix("run_") in ("origin", "failed"):
        origin = _origin_column(table)
        if origin is not None:
            return column in (origin, origin + 1)
    if re.fullmatch("(run_)*seed", name) and _origin_column(table) == column + 1 and _holds_seeds(table, column):
        return True
    if not names_row_labels(table.names[column]):
        return False
    # Whole numbers and text are labels, but a column of fractions is an input whatever its name.
    cells = table.text(column)[:_SAMPLED_CELLS]
    return not name or all(re.fullmatch(r"\d*(\.0)?|.*[^\d.,eEdD+-].*", cell) for cell in cells)


def _is_dakota(table: Table) -> bool:
    """Tell whether the header starts as Dakota's does, with ``%eval_id`` and perhaps ``interface``."""
    first, *second = (name.strip() for name in table.names[:2])
    is_marked = first.startswith("%") or second == ["interface"]
    return first == "eval_id" or (is_marked and first.endswith(("_id", "_no")))


def _origin_column(table: Table) -> int | None:
    """Find the column that says where each run came from, if distnet wrote the table."""
    for column, name in enumerate(table.names):
        if name.strip().removeprefix("run_") == "origin":
            top_cells, _ = table.ends(column, _SAMPLED_BOOKKEEPING)
            if set(top_cells) <= set(ORIGINS):
                return column
    return None


def _holds_seeds(table: Table, column: int) -> bool:
    """Tell whether a column has only whole numbers, as the seeds of runs are and an output of that name seldom is."""
    top_cells, _ = table.ends(column, _SAMPLED_BOOKKEEPING)
    return all(re.fullmatch(r"\d+(\.0)?", cell) for cell in top_cells)


def _required_columns(table: Table, names: list[str], other_names: Sequence[str]) -> list[int]:
    """Find a column for each of the `names`. Those of `other_names` stay out, even if they differ in case alone."""
    columns = table.find([*names, *(name for name in other_names if name not in names)])[: len(names)]
    missing = [name for name, column in zip(names, columns, strict=True) if column is None]
    if missing:
        raise DistnetError(f"{table.source} has no column for {listing(missing)}; it has {listing(table.names)}.")
    return [column for column in columns if column is not None]


def _headings(table: Table, columns: list[int]) -> str:
    return listing(table.names[column] or f"column {column + 1}" for column in columns)


def _is_boolean(cells: list[str]) -> bool:
    return {cell.casefold() for cell in cells} - {"", *_GAPS} == {"true", "false"}


def _text_cells(table: Table, column: int) -> list[str] | None:
    """Return a column's cells with a blank for each gap, or None if it holds numbers or truth values."""
    is_numeric = table.is_numeric(column)
    if is_numeric and column not in table.categories:
        return None
    cells = ["" if cell.casefold() in _GAPS else cell for cell in in_one_spelling(table.text(column))]
    if is_numeric:
        cells = [level_key(cell) for cell in cells]  # A gap turns a frame's whole-number codes into floats.
    return None if _is_boolean(cells) else cells


def _are_categories(cells: list[str], declared: bool) -> bool:
    """Tell categories from remarks, which are mostly blank, and from names or dates, which seldom repeat."""
    filled = [cell for cell in cells if cell]
    distinct = len(set(filled))
    if declared:
        return 0 < distinct <= MAX_CATEGORIES
    return 4 * len(filled) > len(cells) and 1 < distinct <= min(MAX_CATEGORIES, len(filled) // 3)


def _without_results(table: Table, columns: list[int], outputs: Collection[int]) -> tuple[list[int], list[str]]:
    """Drop the responses of a Dakota file from the `columns`, and return notes on any that may be results."""
    first_output = min(outputs, default=0)
    after_output = [column for column in columns if columns[0] < first_output < column]
    notes = []
    if not _is_dakota(table):
        if after_output:
            notes.append(
                f"These columns stand after an output, and are taken as inputs: {_headings(table, after_output)}. If "
                "they are results too, list them as outputs, or state the inputs."
            )
        return columns, notes

    columns = [column for column in columns if column not in after_output]
    responses = _dakota_responses(table, columns)
    if not all(_DAKOTA_RESPONSE.fullmatch(table.names[column]) for column in responses):
        notes.append(
            f"These columns follow from those before them, and are left out as responses: "
            f"{_headings(table, responses)}. If they are variables, state the inputs."
        )
    return columns[: len(columns) - len(responses)], notes


def _dakota_responses(table: Table, columns: list[int]) -> list[int]:
    """Return the last `columns`, from the first that has a response's name or follows from those before it."""
    numeric = [column for column in columns if table.is_numeric(column)]
    has_response_name = [bool(_DAKOTA_RESPONSE.fullmatch(table.names[column])) for column in numeric]
    first = [*has_response_name, True].index(True)
    points = np.array([table.numbers(column)[0][:_SAMPLED_RUNS] for column in numeric[:first]]).T
    if not any(has_response_name) and len(numeric) > 1:
        first = first_dependent(points[np.isfinite(points).all(axis=1)])
    if not 0 < first < len(numeric):
        return []
    return [column for column in columns if column >= numeric[first]]


def _read_guessed_inputs(table: Table, text_cells: dict[int, list[str] | None], notes: list[str]) -> Columns:
    """Read the chosen columns. `text_cells` has the cells of each, or None where it holds numbers."""
    names = [table.names[column] for column in text_cells]
    table.warn_if_misspelled(names)
    points = np.empty((table.size, len(text_cells)))
    choices = {}
    for j, (column, cells) in enumerate(text_cells.items()):
        if cells is None:
            values, _ = table.numbers(column)
            points[:, j] = values
            if column in table.ranks or _is_boolean(table.ends(column, _SAMPLED_CELLS)[0]):
                choices[j] = Choice(values[np.isfinite(values)])
            continue
        choices[j] = Choice([cell for cell in cells if cell])
        points[:, j] = Inputs([names[j] or "?"], [Levels(choices[j])]).codes(0, cells)
        spellings = Counter(map(str.casefold, choices[j].values))
        twins = [category for category, count in spellings.items() if count > 1]
        if twins:
            notes.append(f"In {names[j]}, the spellings of {twins[0]!r} that differ in case count as different values.")
    if len(names) > 1:
        counters = [name for name, values in zip(names, points.T, strict=True) if counts_rows(values)]
        if counters:
            notes.append(
                f"{listing(counters)} counts the rows, and is taken as an input. If it is an id, leave it out."
            )
    return Columns(check_names("input", names), points, notes, choices)
