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
from .._problem.inputs import DomainError

_BATCH_CELLS = 1 << 22


class Predictions:
    """Everything is read and checked before a line is written."""

    def __init__(self, surrogate: Surrogate, path: Any) -> None:
        names = list(surrogate.input_names)
        table = FileTable(path, names, headless=True)
        self._inputs, self._fit = inputs, _ = contents(surrogate)
        warn(trim_margins(table, words_of(inputs)))
        id_column, *columns = table.find([id_column_name(names), *names])
        if missing := [name for name, column in zip(names, columns, strict=True) if column is None]:
            raise DistnetError(f"{path} has no column for {listing(missing)}; it has {listing(table.names)}.")
        points = np.empty((table.size, len(names)))
        for j, column in enumerate(columns):
            points[:, j], blank = input_column(table, column or 0, inputs, j)
            if blank.any():
                raise table.refusal(np.flatnonzero(blank), f"{names[j]} is blank")
        try:
            self._given, self._points = points, inputs.as_points(inputs.shown_points(points.copy()))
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
            write_rows(file, self._ids and self._ids[rows], np.column_stack([self._given[rows], *values]), self._inputs)
