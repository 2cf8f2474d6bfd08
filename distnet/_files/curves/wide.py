"""Wide tables: a row for each run, and a column for each cell."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from ..._errors import DistnetError, listing
from ..._problem.outputs import MANY_COLUMNS, ONE_GRID, Axis, Labelled, refuse_too_many
from ..tables import Table
from .labels import Place, axis_of, is_label, label_range, parse_labels, place_after, stem_of

Group = dict[int, Place]  # the columns of one curve or field


def _between(free: dict[int, str], ends: tuple[str, str]) -> Group:
    """The columns whose labels lie in a range. Both of its ends must be there."""
    bare = {c: heading.strip() for c, heading in free.items() if is_label(heading)}
    labels = parse_labels([*ends, *bare.values()])
    (low, high), own = np.sort(labels[:2]), dict(zip(bare, labels[2:], strict=True))
    if not (low in labels[2:] and high in labels[2:]):
        return {}
    return {c: Place(("",), (), (bare[c],)) for c, label in own.items() if low <= label <= high}


def groups_named(table: Table, names: Sequence[str], taken: Collection[int | None]) -> dict[str, Group]:
    """Those that are there. Columns that are headed by a label alone serve if one name lacks any."""
    free, groups = {c: heading for c, heading in enumerate(table.names) if c not in taken}, {}
    for name in sorted(names, key=len, reverse=True):
        own = {c: place for c, heading in free.items() if (place := place_after(name, heading))}
        if len(own) < 2 and (ends := label_range(name)):
            own = _between(free, ends)
        if len(own) > 1:
            groups[name], free = own, {c: heading for c, heading in free.items() if c not in own}
    bare = {c: Place(("",), (), (heading.strip(),)) for c, heading in free.items() if is_label(heading)}
    if (
        len(lacking := [name for name in names if name not in groups]) == 1
        and not label_range(lacking[0])
        and len(bare) > 1
    ):
        groups[lacking[0]] = bare
    return groups


def groups_among(table: Table, columns: Sequence[int], fewest: int) -> dict[str, Group]:
    """Where nobody has named the outputs. Names such as ``out1`` and ``out2`` make a curve only if they are many."""
    by_stem = defaultdict(list)
    for column in columns:
        by_stem["" if is_label(table.names[column]) else stem_of(table.names[column])].append(column)
    groups: dict[str, Group] = {}
    for stem, own in by_stem.items():
        heading = table.names[own[0]].strip()
        joined_on = bool(stem) and heading[len(stem or "") :][:1].isdigit()
        if stem is not None and len(own) >= (MANY_COLUMNS if joined_on else fewest):
            groups |= groups_named(table, [stem or "y"], set(range(len(table.names))).difference(own))
    return groups


def _unlabelled_if_counting(axis: Axis) -> Axis:
    labels = axis.labels
    assert labels is not None
    counts = labels.dtype.kind == "i" and labels[0] in (0, 1) and bool(np.all(np.diff(labels) == 1))
    return Axis(axis.size) if counts and not axis.name else axis


def read_group(table: Table, name: str, group: Group) -> tuple[Labelled, np.ndarray]:
    """The values, and which rows are blank. A cell without a column, or blank in every row, is NaN."""
    columns, places = list(group), list(group.values())
    if odd := [c for c in columns if group[c][:2] != places[0][:2]]:
        two = listing(table.names[c] for c in (columns[0], odd[0]))
        raise DistnetError(f"{table.source}: the columns of {name} are not named alike: {two}. Rename one kind.")
    found = [axis_of(axis, parse_labels([p.labels[n] for p in places])) for n, axis in enumerate(places[0].axes)]
    found = [_rising(*each) for each in found]
    sizes = [axis.size for axis, _ in found]
    refuse_too_many(math.prod(sizes), table.source)
    cells = np.ravel_multi_index([at for _, at in found], sizes)
    if (counts := np.bincount(cells)).max() > 1:
        twins = listing(table.names[columns[n]] for n in np.flatnonzero(cells == counts.argmax()))
        raise DistnetError(f"{table.source}: the columns {twins} are the same cell of {name}. Keep one.")
    values, blank = np.full((table.size, math.prod(sizes)), np.nan), np.empty((table.size, len(columns)), bool)
    for n, (column, cell) in enumerate(zip(columns, cells.tolist(), strict=True)):
        values[:, cell], blank[:, n] = table.numbers(column)
    finite = np.isfinite(values)[:, cells]
    filled = finite.any(axis=0)
    failed = (~finite & ~blank & filled).any(axis=1) | ~finite.any(axis=1)
    if len(short := np.flatnonzero((blank & filled).any(axis=1) & ~failed)):
        reason = f"{name} has blank cells that other rows fill. Write nan for a run that failed. {ONE_GRID[:-1]}"
        raise table.refusal(short, reason)
    shape = tuple(_unlabelled_if_counting(axis) for axis, _ in found)
    return Labelled(values.reshape(table.size, *sizes), shape), np.asarray(blank.all(axis=1))


def _rising(axis: Axis, places: np.ndarray) -> tuple[Axis, np.ndarray]:
    """Cells that are merely numbered go by their numbers, even if the columns are listed backwards."""
    assert axis.labels is not None
    backwards = axis._replace(labels=axis.labels[::-1])
    return (backwards, axis.size - 1 - places) if _unlabelled_if_counting(backwards).labels is None else (axis, places)
