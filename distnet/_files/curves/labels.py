"""The labels of cells: in the names of a wide table's columns, as in ``flow[3]``, and along axes."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._problem.outputs import Axis, Labelled, Outputs, Shape
from ..numerals import CellError, decimal_marks, is_number, parse_column

_DATE = r"\d{4}-\d\d(?:-\d\d(?:[T ]\d\d(?::\d\d){0,2}(?:\.\d+)?)?)?"
_LABEL = rf"{_DATE}|[+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?"
_PART = re.compile(rf"(?:([^\W\d_]+)\s*[_=]?\s*)?({_LABEL})\s?([^\W\d_]*)(?:_|$)")
_STEM = re.compile(rf"(.*?)(?:\s*\[.+\]|\s*\(.+\)|(?:[_ .@:](?:[^\W\d_]+=?)?)?(?:{_LABEL})[^\W\d_]*)")


class Place(NamedTuple):
    """Of a cell, along each axis."""

    axes: tuple[str, ...]  # blank where they have no name
    units: tuple[str, ...]
    labels: tuple[str, ...]


def place_in(suffix: str) -> Place | None:
    """What follows an output's name, as in ``[2, 3]``, ``_7``, ``(t=0.5)`` or ``_400nm``."""
    if found := re.fullmatch(r"\s*[\[(](.+)[\])]", suffix):
        parts = [part.rpartition("=") for part in re.split(r"\]\s*\[|[,;]", found[1])]
        return Place(tuple(part[0].strip() for part in parts), (), tuple(part[2].strip() for part in parts))
    if not re.match(r"[_ .@:=\d-]", suffix):
        return None
    rest, at, rows = re.sub(r"^\s*[_.@:=-]?\s*", "", suffix), 0, []
    while found := _PART.match(rest, at):
        rows.append((found[1] or "", found[3], found[2]))
        at = found.end()
    return Place(*zip(*rows, strict=True)) if rows and at == len(rest) else None


def place_after(name: str, heading: str) -> Place | None:
    """Where the column of this heading lies in the output of this name."""
    heading = heading.strip()
    if heading[: len(name)].casefold() != name.casefold() or is_number(heading):  # 3.25 is no cell of an output "3"
        return None
    return place_in(heading[len(name) :])


def stem_of(heading: str) -> str | None:
    """The output to which a column may belong. It is blank if the heading is a label alone."""
    found = _STEM.fullmatch(heading.strip()[:200])
    return found[1] if found else None


def is_label(heading: str) -> bool:
    return bool(re.fullmatch(_LABEL, heading.strip()))


def label_range(name: str) -> tuple[str, str] | None:
    """The ends in an output's name such as ``2020:2039`` or ``flow[2020:2039]``."""
    found = re.fullmatch(rf"(?:[^\[]+\[)?\s*({_LABEL})\s*:\s*({_LABEL})\s*\]?", name.strip())
    return (found[1], found[2]) if found else None


def parse_labels(cells: Sequence[str]) -> np.ndarray:
    """Numbers, ISO dates, or else words."""
    if all(re.fullmatch(_DATE, cell) for cell in cells):
        with contextlib.suppress(ValueError):
            return np.array(cells, "datetime64")
    if all(map(is_number, cells)):
        with contextlib.suppress(CellError):
            return parse_column("\n".join(cells), decimal_marks(cells))[0]
    return np.array(cells, str)


def axis_of(name: str, labels: np.ndarray) -> tuple[Axis, np.ndarray]:
    """And each label's place on it. Numbers and dates rise, unless they are listed falling. Words keep their order."""
    own, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
    if own.dtype.kind == "f":
        apart = np.append(True, np.diff(own) > 1e-12 * np.abs(own[1:]))  # 0.1 + 0.2 is 0.3
        own, firsts, places = own[apart], firsts[apart], (np.cumsum(apart) - 1)[places]
        own = own.astype(np.int64) if np.all((own == np.round(own)) & (np.abs(own) < 2**53)) else own
    if own.dtype.kind == "U" or (len(own) > 2 and np.all(np.diff(firsts) < 0)):
        order = np.argsort(firsts)
        own, places = own[order], np.argsort(order)[places]
    return Axis(len(own), name, own), places


def arranged(array: Labelled, wanted: Shape) -> Labelled:
    """An array of runs, with its axes and their labels in the order of the ``wanted`` ones, where they are the same."""
    (values, shape), names = array, [axis.name.casefold() for axis in wanted]
    if all(axis.name and axis.name.casefold() in names for axis in shape):
        order = sorted(range(len(shape)), key=lambda n: names.index(shape[n].name.casefold()))
        values, shape = values.transpose(0, *(n + 1 for n in order)), tuple(shape[n] for n in order)
    axes = list(shape)
    for (n, axis), other in itertools.product(enumerate(shape), wanted):
        if axis.labels is None or other.labels is None or axis.name.casefold() not in ("", other.name.casefold()):
            continue
        rising, theirs = np.argsort(axis.labels), np.argsort(other.labels)
        same = axis._replace(labels=axis.labels[rising]).has_labels_of(other._replace(labels=other.labels[theirs]))
        if same and axes[n] is axis and (axis.name or not any(other is each for each in axes)):
            values, axes[n] = np.take(values, rising[np.argsort(theirs)], axis=n + 1), other
    return Labelled(values, tuple(axes))


def side_by_side(parts: Mapping[str, Labelled]) -> tuple[Outputs, np.ndarray]:
    """From each output's values, with the runs first, to ``(runs, cells)``."""
    outputs = Outputs(list(parts), {name: part.shape for name, part in parts.items() if part.shape})
    rows = [
        part.values.reshape(len(part.values), cells.stop - cells.start)
        for part, cells in zip(parts.values(), outputs.cells.values(), strict=True)
    ]
    return outputs, np.hstack(rows)


def _written(axis: Axis) -> list[str]:
    labels = axis.labels
    if labels is None:
        return list(map(str, range(axis.size)))
    texts = np.datetime_as_string(labels, "auto") if labels.dtype.kind == "M" else labels.astype(str)
    return [f"{axis.name}={text}" if axis.name else text for text in texts.tolist()]


def headings(outputs: Outputs) -> Iterator[str]:
    """Of a wide table's columns."""
    for name in outputs.known_names:
        shape = () if outputs.columns else outputs.arrays.get(name, ())
        yield from (f"{name}[{';'.join(at)}]" if at else name for at in itertools.product(*map(_written, shape)))
