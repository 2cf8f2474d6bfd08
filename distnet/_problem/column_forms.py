"""Inputs that their table held in another form. A surrogate takes points in that form too.

A form is JSON. ``one_hot`` has a word's ``columns``, their ``places`` in the table, their ``words``, the values that
mean ``off`` and ``on``, and the ``base`` word that has no column, or None. ``blank`` has the input, the ``kind``, at
whose ``levels`` this one does not apply, and a ``filler``.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import DistnetError, listing
from .spelling import level_key, places_among

Forms = Mapping[int, Mapping[str, Any]]  # by input


def table_names(names: Sequence[str], forms: Forms) -> list[str]:
    groups = [form["one_hot"] for form in forms.values() if "one_hot" in form]
    placed = {place: name for own in groups for place, name in zip(own["places"], own["columns"], strict=True)}
    others = [name for j, name in enumerate(names) if "one_hot" not in forms.get(j, ())]
    return [placed.get(place) or others.pop(0) for place in range(len(placed) + len(others))]


def hot_words(group: Mapping[str, Any], cells: Any) -> np.ndarray:
    """Of ``(n, columns)`` cells. None where they name no word, or several."""
    shares = (np.asarray(cells, float) - group["off"]) / np.subtract(group["on"], group["off"])
    hot, words = np.abs(shares - 1) < 1e-4, np.array([*group["words"], group["base"]], object)
    clear = np.all(hot | (np.abs(shares) < 1e-4), axis=1) & (hot.sum(axis=1) <= 1)
    return np.where(clear, words[np.where(hot.any(axis=1), hot.argmax(axis=1), -1)], np.array(None))


def is_blank(cells: Any) -> np.ndarray:
    return np.array([str(cell).strip().casefold() in ("", "nan", "none", "<na>") for cell in cells], bool)


def _named_columns(table: Any, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Pick those of these columns that a table has. A one-hot column's name holds a category, in any Unicode form."""
    present = [name for name in names if name in table]  # the keys of an xarray Dataset lack its coordinates
    headings = [heading for heading in dict.fromkeys([*table.keys(), *present]) if isinstance(heading, str)]
    places = places_among(headings, names).tolist()
    return {
        name: np.atleast_1d(table[headings[place]]) for name, place in zip(names, places, strict=True) if place >= 0
    }


def by_input(names: Sequence[str], forms: Forms, given: Any, *, strict: bool = True) -> Any:
    """Points as they are, or as a dict of columns by input. Unless ``strict``, an unclear word becomes None."""
    wide = table_names(names, forms)
    if hasattr(given, "keys") and list(given.keys()) != list(range(len(given.keys()))):
        columns = _named_columns(given, [*names, *wide])
    else:
        cells = np.atleast_2d(given if getattr(given, "dtype", object) != np.object_ else np.array(given, object))
        if cells.ndim != 2 or cells.shape[1] not in (len(names), len(wide)):
            return given
        columns = dict(zip(wide if cells.shape[1] == len(wide) else names, cells.T, strict=True))
    for j, group in ((j, form["one_hot"]) for j, form in forms.items() if "one_hot" in form):
        if names[j] not in columns and set(group["columns"]) <= columns.keys():
            columns[names[j]] = words = hot_words(group, np.column_stack([columns[name] for name in group["columns"]]))
            if strict and (unclear := is_blank(words)).any():
                ends = f"{group['columns'][0]} to {group['columns'][-1]}"
                raise DistnetError(f"In point {unclear.argmax()}, the one-hot columns {ends} must mark one {names[j]}.")
    for j, blank in ((j, form["blank"]) for j, form in forms.items() if "blank" in form):
        if {names[j], blank["kind"]} <= columns.keys():
            own, kinds = np.broadcast_arrays(columns[names[j]], columns[blank["kind"]])
            idle = np.isin([level_key(kind) for kind in kinds], [*map(level_key, blank["levels"])])
            columns[names[j]] = np.where(idle, np.array(blank["filler"], object), own)
    return columns


def by_name(names: list[str], table: Any) -> Any:
    """Its columns in the order of the inputs."""
    labels = list(table.keys())
    if hasattr(table, "columns") and labels == list(range(len(names))):
        return table
    counts = Counter(labels)
    if wrong := [name for name in names if counts[name] != 1]:
        raise DistnetError(f"The points need exactly one column for each input; check: {listing(wrong)}.")
    if hasattr(table, "columns"):
        return table[names]
    try:
        return np.column_stack(np.broadcast_arrays(*(np.atleast_1d(table[name]) for name in names)))
    except ValueError as error:
        raise DistnetError("The columns of the points differ in length.") from error
