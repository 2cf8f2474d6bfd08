"""The labels that locate a cell of a curve or field: in headings such as ``flow[3]``, and along axes.

A *cell* is one element of a curve or field. In the heading ``heat[x=0;y=1]``, the *stem* ``heat`` is the output's
name, and the cell's *place* has the axes x and y with the *labels* 0 and 1.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._problem.outputs import Axis, Labelled, Outputs, Shape
from ..numerals import CellError, decimal_marks, is_number, parse_column

_DATE = r"\d{4}-\d\d(?:-\d\d(?:[T ]\d\d(?::\d\d){0,2}(?:\.\d+)?)?)?"  # ISO 8601
_LABEL = rf"{_DATE}|[+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?"
# One axis of a suffix without brackets: its name, the label and a unit, as in "t=5s_". Only the label is required.
_SUFFIX_PART = re.compile(rf"(?:(?P<axis>[^\W\d_]+)\s*[_=]?\s*)?(?P<label>{_LABEL})\s?(?P<unit>[^\W\d_]*)(?:_|$)")
# A name that is followed by brackets, or by a label with the same optional parts.
_STEM = re.compile(rf"(.*?)(?:\s*\[.+\]|\s*\(.+\)|(?:[_ .@:](?:[^\W\d_]+=?)?)?(?:{_LABEL})[^\W\d_]*)")
_LONGEST_HEADING = 200  # characters that are matched against that pattern, to bound its time
_SAME_LABEL = 1e-12  # the relative difference below which two labels are one, as 0.1 + 0.2 and 0.3 are
_LARGEST_EXACT_INTEGER = 2**53  # in a 64-bit float


class Place(NamedTuple):
    """Where a cell lies, as its heading says. Each field has one text for each axis."""

    axes: tuple[str, ...]  # blank where they have no name
    units: tuple[str, ...]  # empty for a suffix in brackets
    labels: tuple[str, ...]


def place_in(suffix: str) -> Place | None:
    """Parse what follows an output's name in a heading, such as ``[2, 3]``, ``_7``, ``(t=0.5)`` or ``_400nm``."""
    bracketed = re.fullmatch(r"\s*[\[(](.+)[\])]", suffix)
    if bracketed:
        parts = [part.rpartition("=") for part in re.split(r"\]\s*\[|[,;]", bracketed[1])]
        axes = tuple(axis.strip() for axis, _, _ in parts)
        labels = tuple(label.strip() for _, _, label in parts)
        return Place(axes, (), labels)
    if not re.match(r"[_ .@:=\d-]", suffix):
        return None

    text = re.sub(r"^\s*[_.@:=-]?\s*", "", suffix)
    matches = []
    position = 0
    while match := _SUFFIX_PART.match(text, position):
        matches.append(match)
        position = match.end()
    if not matches or position < len(text):
        return None
    return Place(
        axes=tuple(match["axis"] or "" for match in matches),
        units=tuple(match["unit"] for match in matches),
        labels=tuple(match["label"] for match in matches),
    )


def place_after(name: str, heading: str) -> Place | None:
    """Return the cell of the output `name` that a `heading` stands for, or None if it is not of that output."""
    heading = heading.strip()
    if heading[: len(name)].casefold() != name.casefold() or is_number(heading):  # 3.25 is no cell of an output "3"
        return None
    return place_in(heading[len(name) :])


def stem_of(heading: str) -> str | None:
    """Return the name of the output that a heading may be a cell of. It is blank if the heading is only a label."""
    match = _STEM.fullmatch(heading.strip()[:_LONGEST_HEADING])
    return match[1] if match else None


def is_label(heading: str) -> bool:
    """Tell whether a heading is only a number or a date."""
    return bool(re.fullmatch(_LABEL, heading.strip()))


def label_range(name: str) -> tuple[str, str] | None:
    """Return the two ends in an output's name such as ``2020:2039`` or ``flow[2020:2039]``."""
    match = re.fullmatch(rf"(?:[^\[]+\[)?\s*({_LABEL})\s*:\s*({_LABEL})\s*\]?", name.strip())
    return (match[1], match[2]) if match else None


def parse_labels(cells: Sequence[str]) -> np.ndarray:
    """Convert labels to ISO dates or to numbers if all of them are such, and otherwise keep them as text."""
    if all(re.fullmatch(_DATE, cell) for cell in cells):
        with contextlib.suppress(ValueError):
            return np.array(cells, "datetime64")
    if all(map(is_number, cells)):
        with contextlib.suppress(CellError):
            numbers, _ = parse_column("\n".join(cells), decimal_marks(cells))
            return numbers
    return np.array(cells, str)


def axis_of(name: str, labels: np.ndarray) -> tuple[Axis, np.ndarray]:
    """Make an axis of the distinct `labels`, and return it with each label's position on it.

    Numbers and dates rise along it, unless they are listed falling. Text keeps the order of its first appearance.
    """
    distinct, first_seen, positions = np.unique(labels, return_index=True, return_inverse=True)
    if distinct.dtype.kind == "f":
        is_new = np.append(True, np.diff(distinct) > _SAME_LABEL * np.abs(distinct[1:]))
        distinct = distinct[is_new]
        first_seen = first_seen[is_new]
        positions = (np.cumsum(is_new) - 1)[positions]
        if np.all((distinct == np.round(distinct)) & (np.abs(distinct) < _LARGEST_EXACT_INTEGER)):
            distinct = distinct.astype(np.int64)
    is_listed_falling = len(distinct) > 2 and np.all(np.diff(first_seen) < 0)
    if distinct.dtype.kind == "U" or is_listed_falling:
        order = np.argsort(first_seen)
        distinct = distinct[order]
        positions = np.argsort(order)[positions]
    return Axis(len(distinct), name, distinct), positions


def arranged(array: Labelled, wanted: Shape) -> Labelled:
    """Put the axes and labels of a ``(runs, ...)`` array in the order of the `wanted` ones, where they are the same."""
    values, shape = array
    wanted_names = [axis.name.casefold() for axis in wanted]
    if all(axis.name and axis.name.casefold() in wanted_names for axis in shape):
        order = sorted(range(len(shape)), key=lambda index: wanted_names.index(shape[index].name.casefold()))
        values = values.transpose(0, *(index + 1 for index in order))
        shape = tuple(shape[index] for index in order)

    axes = list(shape)
    for index, axis in enumerate(shape):
        for target in wanted:
            # An axis without a name is matched by its labels alone, so two of them must not take one target.
            if not axis.name and any(target is chosen for chosen in axes):
                continue
            permutation = _permutation_to(target, axis)
            if permutation is not None:
                values = np.take(values, permutation, axis=index + 1)
                axes[index] = target
                break
    return Labelled(values, tuple(axes))


def _permutation_to(target: Axis, axis: Axis) -> np.ndarray | None:
    """Return the indices that put the labels of `axis` in the order of `target`, or None if it is another axis."""
    if axis.labels is None or target.labels is None or axis.name.casefold() not in ("", target.name.casefold()):
        return None
    order = np.argsort(axis.labels)
    target_order = np.argsort(target.labels)
    sorted_axis = axis._replace(labels=axis.labels[order])
    sorted_target = target._replace(labels=target.labels[target_order])
    return order[np.argsort(target_order)] if sorted_axis.has_labels_of(sorted_target) else None


def side_by_side(parts: Mapping[str, Labelled]) -> tuple[Outputs, np.ndarray]:
    """Join the ``(runs, ...)`` values of each output. Return their layout, and the values as ``(runs, cells)``."""
    outputs = Outputs(list(parts), {name: part.shape for name, part in parts.items() if part.shape})
    blocks = [
        part.values.reshape(len(part.values), cells.stop - cells.start)
        for part, cells in zip(parts.values(), outputs.cells.values(), strict=True)
    ]
    return outputs, np.hstack(blocks)


def headings(outputs: Outputs) -> Iterator[str]:
    """Yield the heading of each cell in a wide table, such as ``mass`` or ``heat[x=0;y=1]``."""
    for name in outputs.known_names:
        shape = () if outputs.columns else outputs.arrays.get(name, ())
        for labels in itertools.product(*map(_label_texts, shape)):
            yield f"{name}[{';'.join(labels)}]" if labels else name


def _label_texts(axis: Axis) -> list[str]:
    """Write each label of an axis as a heading has it. Without labels, the cells are numbered from 0."""
    labels = axis.labels
    if labels is None:
        return list(map(str, range(axis.size)))
    texts = np.datetime_as_string(labels, "auto") if labels.dtype.kind == "M" else labels.astype(str)
    return [f"{axis.name}={text}" if axis.name else text for text in texts.tolist()]
