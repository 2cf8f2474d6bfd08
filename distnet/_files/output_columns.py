"""Finding and reading the columns of a table that hold the outputs.

A scalar output has one column. A curve or field has one for each of its elements (*cells*), as in
``flow[0], flow[1]``, and those columns are a *group*.
"""

from collections.abc import Collection, Sequence

import numpy as np

from .._errors import DistnetError, listing
from .._problem.names import check_names
from .._problem.outputs import Labelled, refuse_too_many
from .curves.wide import grouped_columns, groups_among, groups_named, read_group
from .tables import Table

_FEWEST_CELLS = 3  # Columns such as flow[0], flow[1] and flow[2] are read as one curve from this many on.


class OutputColumns:
    """The columns of the named outputs. Each has the column of its name, or one column for each of its cells.

    The columns that are `taken` hold something else. `groups` has the columns of each output that has several, and
    `used` has those of all outputs.
    """

    def __init__(self, table: Table, names: Sequence[str], taken: Collection[int | None]) -> None:
        self._table = table
        self._names = names
        # An output's name may differ from that of another column in case alone, so both are looked up together.
        taken_names = [table.names[column] for column in taken if column is not None]
        other_names = [name for name in taken_names if name.strip() not in names]
        columns = dict(zip(names, table.find([*names, *other_names]), strict=False))
        self._single = {name: column for name, column in columns.items() if column is not None}

        without_column = [name for name in names if name not in self._single]
        self.groups = groups_named(table, without_column, {*taken, *self._single.values()}) if without_column else {}
        missing = [name for name in without_column if name not in self.groups]
        if missing:
            raise DistnetError(
                f"{table.source} has no column for the output {listing(missing)}; it has {listing(table.names)}."
            )
        self.used = {*self._single.values(), *grouped_columns(self.groups)}

    def read(self) -> tuple[dict[str, Labelled], np.ndarray]:
        """Return each output's values with the rows first, and flags for the blank ones as ``(rows, outputs)``."""
        arrays, blank = zip(*map(self._read_output, self._names), strict=True)
        refuse_too_many(sum(array.values[:1].size for array in arrays), self._table.source)
        return dict(zip(self._names, arrays, strict=True)), np.column_stack(blank)

    def _read_output(self, name: str) -> tuple[Labelled, np.ndarray]:
        table = self._table
        if name in self.groups:
            return read_group(table, name, self.groups[name])
        column = self._single[name]
        if column not in table.arrays:
            values, blank = table.numbers(column)
            return Labelled(values, ()), blank
        array = table.arrays[column]
        if array.values[:1].size == 1:  # An array of one cell is a scalar.
            array = Labelled(array.values.reshape(table.size), ())
        return array, np.zeros(table.size, bool)


def the_only_output(table: Table, taken: Collection[int | None]) -> OutputColumns:
    """Find the output where nobody has named it: the one scalar or curve in the columns that are not `taken`."""
    candidates = [
        column
        for column, name in enumerate(table.names)
        if column not in taken and name.strip() and not name.startswith("Unnamed:")  # That is a saved pandas index.
    ]
    groups = groups_among(table, candidates, _FEWEST_CELLS)
    grouped = grouped_columns(groups)
    single = [column for column in candidates if column not in grouped]
    numeric = [table.names[column] for column in single if len(candidates) == 1 or table.is_numeric(column)]
    names = [*groups, *numeric]
    if len(names) != 1:
        choices = listing([*groups, *(table.names[column] for column in single)]) or "none"
        raise DistnetError(
            f"{table.source}: it is unclear which columns are outputs, of {choices}. "
            'Name them with outputs = ["..."] in the job file, or outputs=[...] in Python.'
        )
    table.warn_if_misspelled(names)
    return OutputColumns(table, check_names("output", names), taken)
