"""A table of points to a table of predictions."""

from typing import Any, TextIO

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
from .._problem.inputs import DomainError

_BATCH_CELLS = 1 << 22


class Predictions:
    """Everything is read and checked before a line is written."""

    def __init__(self, surrogate: Surrogate, path: Any, encoding: str | None = None) -> None:
        self._inputs, self._fit = inputs, _ = contents(surrogate)
        names, wide = inputs.names, table_names(inputs.names, inputs.forms)
        table = FileTable(path, wide, headless=True, encoding=encoding)
        warn(trim_margins(table, words_of(inputs)))
        id_column, *columns = table.find([id_column_name(names), *names])
        given = {
            name: table.numbers(c)[0]
            for name, c in zip(wide, table.find(wide), strict=True)
            if c is not None and name not in names
        }
        for j, column in ((j, column) for j, column in enumerate(columns) if column is not None):
            values, blank = input_column(table, column, inputs, j)
            own = inputs.shown(j, values)
            given[names[j]] = np.where(blank, np.array(None), own) if blank.any() else own
        given = by_input(names, inputs.forms, given)
        if missing := [name for name in names if name not in given]:
            raise DistnetError(f"{path} has no column for {listing(missing)}; it has {listing(table.names)}.")
        for name in names:
            if given[name].dtype == object and (blank := np.equal(given[name], np.array(None))).any():
                raise table.refusal(np.flatnonzero(blank), f"{name} is blank")
        try:
            self._points = inputs.as_points(given)
        except DomainError as error:
            raise table.refusal(
                np.array([error.row]), f"the point is outside the domain: {error.reason[:-1]}"
            ) from None
        self._ids = None if id_column is None else [as_cell(cell) for cell in table.text(id_column)]
        self._header = [id_column_name(names)] * (id_column is not None) + names + [*headings(self._fit.layout)]

    def to_csv(self, file: TextIO) -> None:
        write_header(file, self._header)
        step = max(1, _BATCH_CELLS // len(self._header))
        for rows in (slice(start, start + step) for start in range(0, len(self._points), step)):
            values = (output.series.values(self._inputs, self._points[rows]) for output in self._fit.outputs)
            write_rows(
                file, self._ids and self._ids[rows], np.column_stack([self._points[rows], *values]), self._inputs
            )
