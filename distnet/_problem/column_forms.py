"""Inputs that their table held in another form. A surrogate takes points in that form too.

In this table, the categorical input ``metal`` is one-hot encoded, and ``coat`` does not apply to steel::

    metal_steel  metal_brass  coat            metal  coat
    1            0                      ->    steel  (the filler)
    0            1            0.2             brass  0.2

An input's *form* is a JSON object, with either or both of these keys.

``one_hot`` marks a categorical input that came as one column for each category. It has:

- ``columns``, ``places`` and ``words``: each column's heading, its position in the table, and its category;
- ``off`` and ``on``: the two values of each column;
- ``base``: the category of the rows in which no column is on, or None.

``blank`` marks an input that does not apply to all runs. It has:

- ``kind``: the name of the controlling input, which decides whether it applies (``metal``);
- ``levels``: the values of that input at which it does not (``steel``);
- ``filler``: the value that stands in for it there.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import DistnetError, listing
from .spelling import level_key, places_among

Forms = Mapping[int, Mapping[str, Any]]  # by the input's index

# How far a one-hot cell may be from off or on, as a share of the difference between them.
_HOT_TOLERANCE = 1e-4


def table_names(names: Sequence[str], forms: Forms) -> list[str]:
    """Return the headings of the inputs in their table's order, with one-hot columns in place of their input."""
    one_hot_headings: dict[int, str] = {}
    for form in forms.values():
        if "one_hot" in form:
            group = form["one_hot"]
            one_hot_headings.update(zip(group["places"], group["columns"], strict=True))
    others = [name for j, name in enumerate(names) if "one_hot" not in forms.get(j, ())]
    width = len(one_hot_headings) + len(others)
    return [one_hot_headings.get(place) or others.pop(0) for place in range(width)]


def hot_words(group: Mapping[str, Any], cells: Any) -> np.ndarray:
    """Return the category that each row of ``(n, columns)`` one-hot cells marks, or None for none or several."""
    shares = (np.asarray(cells, float) - group["off"]) / np.subtract(group["on"], group["off"])
    is_on = np.abs(shares - 1) < _HOT_TOLERANCE
    is_off = np.abs(shares) < _HOT_TOLERANCE
    is_clear = np.all(is_on | is_off, axis=1) & (is_on.sum(axis=1) <= 1)
    categories = np.array([*group["words"], group["base"]], object)
    places = np.where(is_on.any(axis=1), is_on.argmax(axis=1), -1)
    return np.where(is_clear, categories[places], np.array(None))


def is_blank(cells: Any) -> np.ndarray:
    """Return the mask of the cells that are empty or hold a missing value."""
    return np.array([str(cell).strip().casefold() in ("", "nan", "none", "<na>") for cell in cells], bool)


def _named_columns(table: Any, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Pick those of these columns that a table has. A one-hot column's name holds a category, in any Unicode form."""
    present = [name for name in names if name in table]  # the keys of an xarray Dataset lack its coordinates
    headings = [heading for heading in dict.fromkeys([*table.keys(), *present]) if isinstance(heading, str)]
    places = places_among(headings, names).tolist()
    return {
        name: np.atleast_1d(table[headings[place]]) for name, place in zip(names, places, strict=True) if place >= 0
    }


def _decode_one_hot(columns: dict[str, np.ndarray], name: str, group: Mapping[str, Any], strict: bool) -> None:
    """Add the column of categories of the input `name`, if only its one-hot columns are there."""
    headings = group["columns"]
    if name in columns or not set(headings) <= columns.keys():
        return
    columns[name] = hot_words(group, np.column_stack([columns[heading] for heading in headings]))
    if not strict:
        return
    is_unclear = is_blank(columns[name])
    if is_unclear.any():
        raise DistnetError(
            f"In point {is_unclear.argmax()}, the one-hot columns {headings[0]} to {headings[-1]} must mark one {name}."
        )


def _fill_blanks(columns: dict[str, np.ndarray], name: str, blank: Mapping[str, Any]) -> None:
    """Put the filler into the column of the input `name` wherever that input does not apply."""
    if name not in columns or blank["kind"] not in columns:
        return
    values, controlling = np.broadcast_arrays(columns[name], columns[blank["kind"]])
    does_not_apply = np.isin(
        [level_key(category) for category in controlling], [level_key(level) for level in blank["levels"]]
    )
    columns[name] = np.where(does_not_apply, np.array(blank["filler"], object), values)


def by_input(names: Sequence[str], forms: Forms, given: Any, *, strict: bool = True) -> Any:
    """Turn points in their table's form into a dict with a column for each input.

    An array of the wrong shape is returned as it is. One-hot cells that mark no single category are refused if
    `strict`, and otherwise become None.
    """
    headings = table_names(names, forms)
    has_headings = hasattr(given, "keys") and list(given.keys()) != list(range(len(given.keys())))
    if has_headings:
        columns = _named_columns(given, [*names, *headings])
    else:
        # A list may mix numbers and categories, all of which NumPy would turn into text unless they stay objects.
        is_typed_array = getattr(given, "dtype", object) != np.object_
        cells = np.atleast_2d(given if is_typed_array else np.array(given, object))
        if cells.ndim != 2 or cells.shape[1] not in (len(names), len(headings)):
            return given
        columns = dict(zip(headings if cells.shape[1] == len(headings) else names, cells.T, strict=True))

    # The categories come first, since they may decide which inputs apply.
    for j, form in forms.items():
        if "one_hot" in form:
            _decode_one_hot(columns, names[j], form["one_hot"], strict)
    for j, form in forms.items():
        if "blank" in form:
            _fill_blanks(columns, names[j], form["blank"])
    return columns


def by_name(names: list[str], table: Any) -> Any:
    """Put the columns of a DataFrame or a dict in the order of the inputs. A frame without headings is kept as is.

    This decodes no form. It is the step after `by_input`, for any table that has a column for each input.
    """
    labels = list(table.keys())
    if hasattr(table, "columns") and labels == list(range(len(names))):
        return table
    counts = Counter(labels)
    wrong = [name for name in names if counts[name] != 1]
    if wrong:
        raise DistnetError(f"The points need exactly one column for each input; check: {listing(wrong)}.")
    if hasattr(table, "columns"):
        return table[names]
    try:
        return np.column_stack(np.broadcast_arrays(*(np.atleast_1d(table[name]) for name in names)))
    except ValueError as error:
        raise DistnetError("The columns of the points differ in length.") from error
