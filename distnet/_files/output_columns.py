"""Which columns of a table hold the outputs."""

from collections.abc import Collection, Sequence

import numpy as np

from .._errors import DistnetError, listing
from .._problem.names import check_names
from .._problem.outputs import Labelled, refuse_too_many
from .curves.wide import groups_among, groups_named, read_group
from .tables import Table


class OutputColumns:
    """An output has the column of its name, or one for each cell. Those that are ``taken`` hold something else."""

    def __init__(self, table: Table, names: Sequence[str], taken: Collection[int | None]) -> None:
        self._table, self._names = table, names
        # An output's name may differ from that of another column in case alone.
        others = [table.names[c] for c in taken if c is not None and table.names[c].strip() not in names]
        found = dict(zip(names, table.find([*names, *others]), strict=False))
        self._single = {name: column for name, column in found.items() if column is not None}
        lacking = [name for name in names if name not in self._single]
        self.groups = groups_named(table, lacking, {*taken, *self._single.values()}) if lacking else {}
        if missing := [name for name in lacking if name not in self.groups]:
            raise DistnetError(
                f"{table.source} has no column for the output {listing(missing)}; it has {listing(table.names)}."
            )
        self.used = {*self._single.values(), *(column for group in self.groups.values() for column in group)}

    def _one(self, name: str) -> tuple[Labelled, np.ndarray]:
        table = self._table
        if name in self.groups:
            return read_group(table, name, self.groups[name])
        if self._single[name] in table.arrays:
            values, shape = table.arrays[self._single[name]]
            part = Labelled(values.reshape(table.size), ()) if values[:1].size == 1 else Labelled(values, shape)
            return part, np.zeros(table.size, bool)
        values, blank = table.numbers(self._single[name])
        return Labelled(values, ()), blank

    def read(self) -> tuple[dict[str, Labelled], np.ndarray]:
        """Each output's values by row, and which of ``(rows, outputs)`` are blank."""
        parts, blank = zip(*map(self._one, self._names), strict=True)
        refuse_too_many(sum(part.values[:1].size for part in parts), self._table.source)
        return dict(zip(self._names, parts, strict=True)), np.column_stack(blank)


def the_only_output(table: Table, taken: Collection[int | None]) -> OutputColumns:
    """Where nobody has named it."""
    spare = [
        c for c, name in enumerate(table.names) if c not in taken and name.strip() and not name.startswith("Unnamed:")
    ]
    groups = groups_among(table, spare, 3)
    grouped = {column for group in groups.values() for column in group}
    single = [column for column in spare if column not in grouped]
    numeric = [table.names[column] for column in single if len(spare) == 1 or table.is_numeric(column)]
    if len(numeric) + len(groups) != 1:
        choices = listing([*groups, *(table.names[column] for column in single)]) or "none"
        raise DistnetError(
            f"{table.source}: it is unclear which columns are outputs, of {choices}. "
            'Name them with outputs = ["..."] in the job file, or outputs=[...] in Python.'
        )
    table.warn_if_misspelled([*groups, *numeric])
    return OutputColumns(table, check_names("output", [*groups, *numeric]), taken)
