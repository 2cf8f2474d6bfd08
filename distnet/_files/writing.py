"""Tables of points for users, as CSV files and as frames."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

import numpy as np

from .._errors import import_pandas
from .._problem.inputs import Inputs
from .numerals import is_number

_BATCH_CELLS = 1 << 14


def as_cell(text: str) -> str:
    """Quoted as needed, and never a formula to a spreadsheet."""
    text = "'" + text if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number(text) else text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def free_name(name: str, taken: Iterable[str], prefix: str) -> str:
    """With as many prefixes as set it apart."""
    keys = {each.strip().casefold() for each in taken}
    while name.strip().casefold() in keys:
        name = prefix + name
    return name


def as_frame(inputs: Inputs, points: np.ndarray) -> Any:
    frame = import_pandas().DataFrame(points, columns=inputs.names, copy=True)
    for j in (j for j, marginal in enumerate(inputs.marginals) if marginal.discrete):
        frame[inputs.names[j]] = inputs.cells(j, points[:, j])
    return frame


def write_header(file: TextIO, names: Iterable[str]) -> None:
    file.write(",".join(map(as_cell, names)) + "\n")


def write_rows(
    file: TextIO, labels: Sequence[str] | None, values: np.ndarray, inputs: Inputs, ends: Sequence[str] | None = None
) -> None:
    """``values`` begin with the inputs, and keep every digit. ``labels`` go before them and ``ends`` after."""
    step, discrete = _BATCH_CELLS // values.shape[1] + 1, [j for j, own in enumerate(inputs.marginals) if own.discrete]
    for start in range(0, len(values), step):
        block = values[start : start + step]
        cells = block.tolist()
        for j in discrete:
            for row, cell in zip(cells, inputs.cells(j, block[:, j]), strict=True):
                row[j] = as_cell(cell) if isinstance(cell, str) else cell
        rows: Iterable[str] = (",".join(map(str, row)) for row in cells)
        if labels is not None:
            rows = map(",".join, zip(labels[start : start + step], rows, strict=True))
        if ends is not None:
            rows = map(",".join, zip(rows, ends[start : start + step], strict=True))
        file.write("\n".join(rows) + "\n")
