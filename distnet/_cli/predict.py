"""The ``predict`` command: reading a table of points, and writing it again with predictions."""

from typing import TextIO

import numpy as np

from .._api.surrogate import Surrogate, contents
from .._errors import DistnetError, listing, warn
from .._files.curves.labels import headings
from .._files.margins import trim_margins
from .._files.point_ids import id_column_name
from .._files.runs import input_column, words_of
from .._files.tables import FileTable
from .._files.writing import as_cell, write_header, write_rows
from .._problem.column_forms import by_input, table_names
from .._problem.inputs import DomainError, Inputs

_BATCH_CELLS = 1 << 22  # The number of values that are predicted at a time, which take 32 MB.


class Predictions:
    """A surrogate and the points in a file. All of those are read and checked before a line is written."""

    def __init__(self, surrogate: Surrogate, path: str, encoding: str | None = None) -> None:
        inputs, self._fit = contents(surrogate)
        self._inputs = inputs
        # With `headless`, a file of bare numbers needs no header.
        table = FileTable(path, table_names(inputs.names, inputs.forms), headless=True, encoding=encoding)
        categories = words_of(inputs)
        warn(trim_margins(table, categories))  # which removes any rows of units or totals, with a note on each

        id_name = id_column_name(inputs.names)
        id_column, *input_columns = table.find([id_name, *inputs.names])
        self._points = _read_points(table, inputs, input_columns)
        self._header = [*inputs.names, *headings(self._fit.layout)]
        self._ids = None
        if id_column is not None:
            self._ids = [as_cell(cell) for cell in table.text(id_column)]
            self._header.insert(0, id_name)

    def to_csv(self, file: TextIO) -> None:
        """Write each point's id if it has one, its inputs, and the predictions there."""
        write_header(file, self._header)
        step = max(1, _BATCH_CELLS // len(self._header))
        for start in range(0, len(self._points), step):
            points = self._points[start : start + step]
            ids = None if self._ids is None else self._ids[start : start + step]
            predictions = (output.series.values(self._inputs, points) for output in self._fit.outputs)
            write_rows(file, ids, np.column_stack([points, *predictions]), self._inputs)


def _read_points(table: FileTable, inputs: Inputs, input_columns: list[int | None]) -> np.ndarray:
    """Read ``(rows, inputs)`` points, and refuse any that is incomplete or outside the domain."""
    names = inputs.names
    # An input may also come in the form that it had in the fitted table, such as a 0/1 column for each category.
    form_names = table_names(names, inputs.forms)
    given = {}
    for name, column in zip(form_names, table.find(form_names), strict=True):
        if column is not None and name not in names:
            given[name], _ = table.numbers(column)
    for j, column in enumerate(input_columns):
        if column is not None:
            codes, blank = input_column(table, column, inputs, j)
            # `by_input` and `as_points` below take what a user would pass, so codes become categories again.
            values = inputs.shown(j, codes)
            given[names[j]] = np.where(blank, np.array(None), values) if blank.any() else values
    given = by_input(names, inputs.forms, given)

    missing = [name for name in names if name not in given]
    if missing:
        raise DistnetError(f"{table.source} has no column for {listing(missing)}; it has {listing(table.names)}.")
    for name in names:
        if given[name].dtype == object:
            blank_rows = np.flatnonzero(np.equal(given[name], np.array(None)))
            if len(blank_rows):
                raise table.refusal(blank_rows, f"{name} is blank")
    try:
        return inputs.as_points(given)
    except DomainError as error:
        reason = error.reason[:-1]  # without its full stop or question mark, since the refusal ends the sentence
        raise table.refusal(np.array([error.row]), f"the point is outside the domain: {reason}") from None
