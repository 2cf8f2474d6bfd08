"""The *layout* of what one run gives: named scalars and arrays, side by side in a flat row.

Each number in that row is a *cell*. A scalar output has one cell, and an array has one for each element, in C order.
For example, the result ``{"mass": 2.0, "flow": [0.1, 0.4, 0.9]}`` is a row of four cells, of which ``flow`` has 1 to
3. `Outputs` maps between the row and the names and shapes that users see.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, listing

# The most named outputs of a model.
MAX_OUTPUTS = 1024
# The most numbers that one run may give, over all its outputs.
MAX_CELLS = 1_000_000
# From so many columns on, a plain array may be one curve rather than separate outputs.
MANY_COLUMNS = 17
# The advice for runs whose arrays do not line up.
ONE_GRID = "Put every run on one grid, as with np.interp, or give each as a distnet.Curve on its own axis."


def refuse_too_many(cells: int, source: str, error: type[Exception] = DistnetError) -> None:
    """Raise `error` if a run has more cells than the limit. `source` says what gave them."""
    if cells > MAX_CELLS:
        raise error(f"{source} gives {cells:,} numbers a run, and the limit is {MAX_CELLS:,}. Thin them out.")


class Axis(NamedTuple):
    """One dimension of an array output, with its name and its labels if it has any."""

    size: int
    name: str = ""
    labels: np.ndarray | None = None  # numbers, dates or text

    def record(self) -> dict[str, Any]:
        """Return this axis as JSON. Dates and durations become integers in the unit of their dtype."""
        labels = self.labels
        if labels is None:
            return {"size": self.size, "name": self.name}
        listed = labels.astype(np.int64) if labels.dtype.kind in "mM" else labels
        return {"size": self.size, "name": self.name, "labels": listed.tolist(), "dtype": str(labels.dtype)}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Axis":
        """Rebuild an axis from its `record`."""
        labels = np.array(record["labels"], record["dtype"]) if "labels" in record else None
        return cls(record["size"], record["name"], labels)

    def has_labels_of(self, other: "Axis") -> bool:
        """Tell whether two axes agree. Numbers may differ by a hundredth of a step, and no labels agree with any."""
        ours = self.labels
        theirs = other.labels
        if ours is None or theirs is None or np.array_equal(ours, theirs):
            return True
        are_numbers = ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf"
        if ours.shape != theirs.shape or not are_numbers:
            return False
        steps = np.abs(np.gradient(ours.astype(float))) if len(ours) > 1 else 1e-4 * np.abs(ours)
        return bool(np.all(np.abs(ours - theirs) <= steps / 100))


Shape = tuple[Axis, ...]


class Labelled(NamedTuple):
    """An array with its axes, as a reader of files gives it."""

    values: np.ndarray
    shape: Shape


class OwnAxis(NamedTuple):
    """The axis of a curve whose steps differ from run to run.

    Each end is a number that all runs share, the name of the output that holds it, or None while it is unknown.
    """

    axis: str
    start: float | str | None = None
    end: float | str | None = None

    @property
    def is_scaled(self) -> bool:
        """Whether an end differs from run to run, so that the common grid goes from 0 to 1."""
        return isinstance(self.start, str) or isinstance(self.end, str)

    def in_words(self) -> str:
        """Name the axis for a message, and say how it is scaled."""
        start, end = (bound if isinstance(bound, str) else f"{bound:.6g}" for bound in (self.start, self.end))
        return f"{self.axis}, scaled so that 0 is {start} and 1 is {end}" if self.is_scaled else self.axis


class Resampling(NamedTuple):
    """What putting a curve on a common grid did to each of its cells."""

    widths: np.ndarray  # (cells,) the length of axis that each stands for, scaled to a mean of 1
    errors: np.ndarray  # (cells,) the root mean square error of the interpolation


def sizes_of(shape: Shape) -> tuple[int, ...]:
    return tuple(axis.size for axis in shape)


def labelled_axis(name: Any, given: Any) -> Axis:
    """Make an axis from a user's labels. Dates lose their time zone, and other objects become text."""
    labels = np.asarray(given)
    if labels.ndim != 1 or not labels.size or (labels.dtype.kind == "f" and not np.isfinite(labels).all()):
        raise DistnetError(f"The labels of the axis {name!r} must be a flat list of numbers, dates or words, no gaps.")
    if labels.dtype.kind == "O" and hasattr(labels[0], "isoformat"):
        # The first 26 characters reach to the microseconds.
        labels = np.array([date.isoformat()[:26].partition("+")[0] for date in labels], "datetime64[ns]")
    return Axis(len(labels), str(name), labels.copy() if labels.dtype.kind in "biufmM" else labels.astype(str))


def as_coords(coords: Any) -> Shape:
    """Turn the user's ``coords``, a dict of labels by axis name or None, into axes."""
    if coords is not None and not hasattr(coords, "items"):
        raise ArgumentTypeError(f'coords must be a dict such as {{"time": [0, 1, 2]}}; got {type(coords).__name__}.')
    return () if coords is None else tuple(labelled_axis(name, labels) for name, labels in coords.items())


def default_names(count: int) -> list[str]:
    """Return the names of outputs that have none: y for one, and y1, y2 and so on for several."""
    return ["y"] if count == 1 else [f"y{number + 1}" for number in range(count)]


@dataclass(frozen=True, eq=False)
class Outputs:
    """The names and shapes of a model's outputs, in the order in which they lie in a row."""

    names: list[str]
    arrays: Mapping[str, Shape] = field(default_factory=dict)  # the others are scalars
    # Whether the model's unnamed columns are fitted as one array y. Users still know them as y1, y2 and so on.
    columns: bool = False
    curves: Mapping[str, OwnAxis] = field(default_factory=dict)  # those of the `arrays` whose axis differs by run

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"curves": {}, **state})  # older pickles lack the curves

    @classmethod
    def of_width(cls, width: int) -> "Outputs":
        """Return the layout of a single output y with so many cells."""
        return cls(["y"], {"y": (Axis(width),)} if width > 1 else {})

    @functools.cached_property
    def cells(self) -> dict[str, slice]:
        """Where each output lies in the row, by name."""
        cells = {}
        start = 0
        for name in self.names:
            stop = start + math.prod(self.sizes(name))
            cells[name] = slice(start, stop)
            start = stop
        return cells

    @property
    def width(self) -> int:
        """The number of cells in a row."""
        return int(self.cells[self.names[-1]].stop) if self.arrays else len(self.names)

    @property
    def known_names(self) -> list[str]:
        """The names by which users know the outputs. They are `names`, or y1, y2, ... if `columns` is true."""
        return default_names(self.width) if self.columns else self.names

    @property
    def has_loose_columns(self) -> bool:
        """Whether the one array is just columns without a named axis, so that nothing says they are one quantity."""
        return self.columns and not self.arrays["y"][0].name

    def sizes(self, name: str) -> tuple[int, ...]:
        """Return the NumPy shape of one output, which is empty for a scalar."""
        return sizes_of(self.arrays.get(name, ()))

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether the outputs are several scalars with the default names y1, y2, ...."""
        return len(self.names) > 1 and not self.arrays and self.names == default_names(len(self.names))

    def as_curve(self) -> "Outputs":
        """Return the layout in which plain columns are one array y. Any other layout stays as it is."""
        return Outputs(["y"], {"y": (Axis(self.width),)}, columns=True) if self.is_plain else self

    @functools.cached_property
    def maskable(self) -> list[slice]:
        """The cells of each array. Only there may a cell be masked, which is to have no value in any run."""
        layout = self.as_curve() if self.width >= MANY_COLUMNS else self
        return [layout.cells[name] for name in layout.arrays]

    def arranged(self, values: list[Any], at: int = 0) -> Any:
        """Arrange one answer for each output as users get them.

        In the answer for an array, the axis `at` runs over the cells, and is given the array's shape. Several scalars
        are stacked along that axis instead. Several outputs with an array among them become a dict by name.
        """
        if not self.arrays:
            return values[0] if len(values) == 1 else np.stack(values, axis=at)
        shaped = {}
        for name, answer in zip(self.names, values, strict=True):
            if name in self.arrays:
                answer = answer.reshape(*answer.shape[:at], *self.sizes(name), *answer.shape[at + 1 :])
            shaped[name] = answer
        return shaped if len(values) > 1 else shaped[self.names[0]]

    def only(self, name: str) -> "Outputs":
        """Return the layout of one output alone."""
        arrays = {name: self.arrays[name]} if name in self.arrays else {}
        curves = {name: self.curves[name]} if name in self.curves else {}
        return Outputs([name], arrays, curves=curves)

    def axis_names(self, name: str) -> list[str]:
        """Return the names of an output's axes. An unnamed axis is named after the output."""
        shape = self.arrays.get(name, ())
        if len(shape) == 1:
            return [shape[0].name or f"{name}_axis"]
        return [axis.name or f"{name}_axis_{n}" for n, axis in enumerate(shape)]

    def in_words(self) -> str:
        """List the outputs for a message, with the shape of each array except a curve that has no grid yet."""
        sized = {name for name in self.arrays if name not in self.curves or self.arrays[name][0].labels is not None}
        return listing(f"{name} {self.sizes(name)}" if name in sized else name for name in self.names)

    def difference(self, other: "Outputs") -> str | None:
        """Say how `other` differs from this expected layout, and what to do, or return None if they agree."""
        if self.names != other.names or any(self.sizes(name) != other.sizes(name) for name in self.names):
            message = (
                f"the outputs ({other.in_words()}) where ({self.in_words()}) were expected. Every point needs the "
                "same outputs, in the same shape."
            )
            may_be_curves = self.names == other.names or self.is_plain or other.is_plain
            return f"{message} {ONE_GRID}" if may_be_curves else message
        for name, shape in self.arrays.items():
            for expected, actual in zip(shape, other.arrays[name], strict=True):
                if not expected.has_labels_of(actual):
                    return f"{name} at other values of {expected.name or 'its axis'} than were expected. {ONE_GRID}"
        return None

    def with_coords(self, coords: Shape) -> "Outputs":
        """Label the arrays' axes with the user's `coords`, each of which must fit some axis."""
        if not coords:
            return self
        layout = self.as_curve()
        arrays = {
            name: _labelled_shape(name, shape, () if name in layout.curves else coords)
            for name, shape in layout.arrays.items()
        }
        used = {id(axis) for shape in arrays.values() for axis in shape}
        unused = [f"{axis.name} ({axis.size:,} labels)" for axis in coords if id(axis) not in used]
        if unused:
            raise DistnetError(
                f"coords has {listing(unused)}, which fits no axis of the outputs: {layout.in_words()}. Give one label "
                "for each cell along an axis. No evaluation is lost from a store."
            )
        return replace(layout, arrays=arrays)

    def record(self) -> dict[str, Any]:
        """Return this layout as JSON, without the names, which are stored beside it."""
        arrays = {name: [axis.record() for axis in shape] for name, shape in self.arrays.items()}
        curves = {"curves": {name: list(span) for name, span in self.curves.items()}} if self.curves else {}
        return {"arrays": arrays, "columns": self.columns, **curves}

    @classmethod
    def restore(cls, names: Sequence[str], record: Mapping[str, Any] | None) -> "Outputs":
        """Rebuild a layout from its names and its `record`. Without a record, all outputs are scalars."""
        record = record or {"arrays": {}, "columns": False}
        arrays = {name: tuple(map(Axis.restore, shape)) for name, shape in record["arrays"].items()}
        curves = {name: OwnAxis(*span) for name, span in record.get("curves", {}).items()}
        return cls(list(names), arrays, record["columns"], curves)


def _is_reordered(axis: Axis, other: Axis) -> bool:
    """Tell whether two axes have the same labels, but in different orders."""
    if axis.labels is None or other.labels is None or axis.has_labels_of(other):
        return False
    return axis._replace(labels=np.sort(axis.labels)).has_labels_of(other._replace(labels=np.sort(other.labels)))


def _labelled_shape(name: str, shape: Shape, coords: Shape) -> Shape:
    """Replace the axes of the output `name` by those of the `coords` that fit them.

    A named axis is matched by its name and length. Unnamed ones are matched by length, and in order if that is equal.
    """
    axis_names = {axis.name for axis in shape}
    unclaimed = [coord for coord in coords if coord.name not in axis_names]
    axes = []
    for n, axis in enumerate(shape):
        candidates = [coord for coord in coords if coord.name == axis.name] if axis.name else unclaimed
        fitting = [coord for coord in candidates if coord.size == axis.size]
        if not fitting:
            axes.append(axis)
            continue
        if len(fitting) > sum(later.size == axis.size for later in shape[n:]):
            rivals = listing(coord.name for coord in fitting)
            raise DistnetError(f"An axis of {name} could be any of {rivals}. Return xarray objects, which name theirs.")
        chosen = fitting[0]
        if _is_reordered(axis, chosen):
            raise DistnetError(f"coords lists {chosen.name} in another order than {name} has it. Leave it out.")
        axes.append(chosen)
        unclaimed = [coord for coord in unclaimed if coord is not chosen]
    return tuple(axes)


class LackingRows(NamedTuple):
    """Two ``(runs,)`` masks of the rows that have cells which are not finite."""

    failed: np.ndarray  # a scalar or a whole array is missing
    partial: np.ndarray  # only some cells of arrays are missing, which may be masked in all runs


def lacking(values: np.ndarray, outputs: Outputs) -> LackingRows:
    """Find the ``(runs, cells)`` rows that have surely failed, and the others with gaps that a mask may explain."""
    finite = np.isfinite(values)
    has_gaps = ~finite.all(axis=1)
    if not (outputs.maskable and has_gaps.any()):
        return LackingRows(has_gaps, np.zeros_like(has_gaps))
    for cells in outputs.maskable:
        finite[:, cells] = finite[:, cells].any(axis=1, keepdims=True)
    failed = ~finite.all(axis=1)
    return LackingRows(failed, has_gaps & ~failed)


def failed_rows(values: np.ndarray, outputs: Outputs) -> np.ndarray:
    """Return the mask of the failed runs, given the ``(runs, cells)`` values of all runs.

    A gap fails its run, unless it is in an array and no run fills it.
    """
    failed, partial = lacking(values, outputs)
    if partial.any():
        finite = np.isfinite(values)
        is_ever_filled = finite[~failed].any(axis=0)
        failed |= (~finite & is_ever_filled).any(axis=1)
    return failed
