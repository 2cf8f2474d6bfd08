"""Wide tables, which have a row for each run and a column for each cell, as in ``flow[0], flow[1], flow[2]``.

A *cell* is one element of a curve or field, and a *group* is the columns of one such output. A heading is the
output's name followed by the cell's *labels*, or a *bare* label such as ``2020``.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..._errors import DistnetError, listing
from ..._problem.outputs import MANY_COLUMNS, ONE_GRID, Axis, Labelled, refuse_too_many
from ..tables import Table
from .labels import Place, axis_of, is_label, label_range, parse_labels, place_after, stem_of

Group = dict[int, Place]  # the columns of one curve or field, with the cell that each holds


def grouped_columns(groups: Mapping[str, Group]) -> set[int]:
    """Return the columns that belong to any of the groups."""
    return {column for group in groups.values() for column in group}


def groups_named(table: Table, names: Sequence[str], taken: Collection[int | None]) -> dict[str, Group]:
    """Find the columns of each named output that has several, among those that are not `taken`.

    If just one name is left without any, it gets the columns that are headed by a label alone, such as a year.
    """
    free = {column: heading for column, heading in enumerate(table.names) if column not in taken}
    groups = {}
    for name in sorted(names, key=len, reverse=True):  # "flow_max_1" is a cell of "flow_max" before one of "flow".
        places = {column: place_after(name, heading) for column, heading in free.items()}
        group = {column: place for column, place in places.items() if place is not None}
        ends = label_range(name)
        if len(group) < 2 and ends:
            group = _columns_between(free, ends)
        if len(group) > 1:
            groups[name] = group
            free = {column: heading for column, heading in free.items() if column not in group}

    unmatched = [name for name in names if name not in groups]
    bare = _bare_labels(free)
    if len(unmatched) == 1 and not label_range(unmatched[0]) and len(bare) > 1:
        groups[unmatched[0]] = bare
    return groups


def groups_among(table: Table, columns: Sequence[int], fewest: int) -> dict[str, Group]:
    """Find curves and fields of at least `fewest` cells among the `columns`, where nobody has named the outputs.

    Headings with a number joined on, such as ``out1`` and ``out2``, make a curve only if there are many.
    """
    by_stem = defaultdict(list)
    for column in columns:
        heading = table.names[column]
        stem = "" if is_label(heading) else stem_of(heading)
        if stem is not None:
            by_stem[stem].append(column)
    groups: dict[str, Group] = {}
    for stem, members in by_stem.items():
        suffix = table.names[members[0]].strip()[len(stem) :]
        is_joined_on = bool(stem) and suffix[:1].isdigit()
        if len(members) >= (MANY_COLUMNS if is_joined_on else fewest):
            other_columns = set(range(len(table.names))).difference(members)
            groups |= groups_named(table, [stem or "y"], other_columns)
    return groups


def read_group(table: Table, name: str, group: Group) -> tuple[Labelled, np.ndarray]:
    """Return an output's ``(rows, ...)`` values, and a flag for each row in which all its cells are blank.

    A cell that has no column, or is blank in every row, is NaN.
    """
    axes, cells = _grid(table, name, group)
    sizes = [axis.size for axis in axes]
    values = np.full((table.size, math.prod(sizes)), np.nan)
    blank = np.empty((table.size, len(group)), bool)
    for index, (column, cell) in enumerate(zip(group, cells.tolist(), strict=True)):
        values[:, cell], blank[:, index] = table.numbers(column)

    is_finite = np.isfinite(values)[:, cells]
    is_used = is_finite.any(axis=0)
    failed = (~is_finite & ~blank & is_used).any(axis=1) | ~is_finite.any(axis=1)
    short_rows = np.flatnonzero((blank & is_used).any(axis=1) & ~failed)
    if len(short_rows):
        reason = f"{name} has blank cells that other rows fill. Write nan for a run that failed. {ONE_GRID[:-1]}"
        raise table.refusal(short_rows, reason)
    shape = tuple(Axis(axis.size) if _only_counts(axis) else axis for axis in axes)
    return Labelled(values.reshape(table.size, *sizes), shape), np.asarray(blank.all(axis=1))


def _bare_labels(headings: dict[int, str]) -> Group:
    """Group the columns that are headed by a number or a date alone."""
    return {column: Place(("",), (), (heading.strip(),)) for column, heading in headings.items() if is_label(heading)}


def _columns_between(headings: dict[int, str], ends: tuple[str, str]) -> Group:
    """Group the columns whose bare labels lie in a range. Both of its ends must be among them."""
    bare = _bare_labels(headings)
    parsed = parse_labels([*ends, *(place.labels[0] for place in bare.values())])
    low, high = np.sort(parsed[:2])
    labels = parsed[2:]
    if low not in labels or high not in labels:
        return {}
    return {column: bare[column] for column, label in zip(bare, labels, strict=True) if low <= label <= high}


def _grid(table: Table, name: str, group: Group) -> tuple[list[Axis], np.ndarray]:
    """Return the axes that a group's headings span, and each column's flat index on them."""
    columns = list(group)
    first = group[columns[0]]
    for column, place in group.items():
        if (place.axes, place.units) != (first.axes, first.units):
            examples = listing([table.names[columns[0]], table.names[column]])
            raise DistnetError(
                f"{table.source}: the columns of {name} are not named alike: {examples}. Rename one kind."
            )

    axes = []
    positions = []
    for index, axis_name in enumerate(first.axes):
        axis, position = axis_of(axis_name, parse_labels([place.labels[index] for place in group.values()]))
        assert axis.labels is not None
        reversed_axis = axis._replace(labels=axis.labels[::-1])
        if _only_counts(reversed_axis):  # Numbered cells go by their numbers, even if they are listed backwards.
            axis = reversed_axis
            position = axis.size - 1 - position
        axes.append(axis)
        positions.append(position)

    sizes = [axis.size for axis in axes]
    refuse_too_many(math.prod(sizes), table.source)
    cells = np.ravel_multi_index(positions, sizes)
    counts = np.bincount(cells)
    if counts.max() > 1:
        twins = listing(table.names[columns[index]] for index in np.flatnonzero(cells == counts.argmax()))
        raise DistnetError(f"{table.source}: the columns {twins} are the same cell of {name}. Keep one.")
    return axes, cells


def _only_counts(axis: Axis) -> bool:
    """Tell whether an axis has no name, and its labels merely number the cells from 0 or 1."""
    labels = axis.labels
    assert labels is not None
    return not axis.name and labels.dtype.kind == "i" and labels[0] in (0, 1) and bool(np.all(np.diff(labels) == 1))
