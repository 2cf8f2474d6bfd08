"""Writing tables of points for users, as CSV files and as DataFrames."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TextIO

import numpy as np

from .._errors import import_pandas
from .._problem.inputs import Inputs
from .numerals import is_number

if TYPE_CHECKING:
    import pandas

_BATCH_CELLS = 1 << 14  # The number of cells that are turned into Python objects at a time.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # A spreadsheet may run a cell that starts with one of these.


def as_cell(text: str) -> str:
    """Quote text for CSV as needed, and put an apostrophe before what a spreadsheet would take for a formula."""
    if text.lstrip(" ").startswith(_FORMULA_STARTS) and not is_number(text):
        text = "'" + text
    if re.search(r'[",;\t\r\n]', text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def free_name(name: str, taken: Iterable[str], prefix: str) -> str:
    """Put the `prefix` before a name until it differs from all that are `taken`, in more than case."""
    taken_keys = {other.strip().casefold() for other in taken}
    while name.strip().casefold() in taken_keys:
        name = prefix + name
    return name


def _discrete_inputs(inputs: Inputs) -> list[int]:
    return [j for j, marginal in enumerate(inputs.marginals) if marginal.discrete]


def as_frame(inputs: Inputs, points: np.ndarray) -> "pandas.DataFrame":
    """Make a frame of ``(points, inputs)``, with whole numbers and categories as such."""
    frame = import_pandas().DataFrame(points, columns=inputs.names, copy=True)
    for j in _discrete_inputs(inputs):
        frame[inputs.names[j]] = inputs.cells(j, points[:, j])
    return frame


def write_header(file: TextIO, names: Iterable[str]) -> None:
    """Write the first line of a CSV file."""
    file.write(",".join(map(as_cell, names)) + "\n")


def write_rows(
    file: TextIO, labels: Sequence[str] | None, values: np.ndarray, inputs: Inputs, ends: Sequence[str] | None = None
) -> None:
    """Write ``(rows, columns)`` `values` as CSV, with every digit. Their first columns are the inputs.

    `labels` holds the leading columns, such as an id, and `ends` the trailing ones. Each has one finished piece of
    CSV for each row. A discrete input is written as its category or whole number, which `Inputs.cells` gives.
    """
    step = _BATCH_CELLS // values.shape[1] + 1
    discrete = _discrete_inputs(inputs)
    for start in range(0, len(values), step):
        block = values[start : start + step]
        rows = block.tolist()
        for j in discrete:
            for row, cell in zip(rows, inputs.cells(j, block[:, j]), strict=True):
                row[j] = as_cell(cell) if isinstance(cell, str) else cell
        lines: Iterable[str] = (",".join(map(str, row)) for row in rows)
        if labels is not None:
            lines = map(",".join, zip(labels[start : start + step], lines, strict=True))
        if ends is not None:
            lines = map(",".join, zip(lines, ends[start : start + step], strict=True))
        file.write("\n".join(lines) + "\n")
