"""What one run gives: named numbers and arrays, side by side in a row of cells."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, listing

MAX_OUTPUTS, MAX_CELLS = 1024, 1_000_000
MANY_COLUMNS = 17  # from which a plain array may be a curve
ONE_GRID = "Put every run on one grid, as with np.interp, or give each as a distnet.Curve on its own axis."


def refuse_too_many(cells: int, source: str, error: type[Exception] = DistnetError) -> None:
    if cells > MAX_CELLS:
        raise error(f"{source} gives {cells:,} numbers a run, and the limit is {MAX_CELLS:,}. Thin them out.")


class Axis(NamedTuple):
    size: int
    name: str = ""
    labels: np.ndarray | None = None  # numbers, dates or words

    def record(self) -> dict[str, Any]:
        labels = self.labels
        if labels is None:
            return {"size": self.size, "name": self.name}
        listed = labels.astype(np.int64) if labels.dtype.kind in "mM" else labels
        return {"size": self.size, "name": self.name, "labels": listed.tolist(), "dtype": str(labels.dtype)}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Axis":
        labels = np.array(record["labels"], record["dtype"]) if "labels" in record else None
        return cls(record["size"], record["name"], labels)

    def has_labels_of(self, other: "Axis") -> bool:
        """An axis without labels agrees with any. Numbers may differ by a hundredth of a step."""
        own, theirs = self.labels, other.labels
        if own is None or theirs is None or np.array_equal(own, theirs):
            return True
        if own.shape != theirs.shape or not {own.dtype.kind, theirs.dtype.kind} <= set("iuf"):
            return False
        steps = np.abs(np.gradient(own.astype(float))) if len(own) > 1 else 1e-4 * np.abs(own)
        return bool(np.all(np.abs(own - theirs) <= steps / 100))


Shape = tuple[Axis, ...]


class Labelled(NamedTuple):
    """An array with its axes, as a reader of files gives it."""

    values: np.ndarray
    shape: Shape


class OwnAxis(NamedTuple):
    """Of a curve whose steps are the run's own. An end is a number, the name of an output, or not yet known."""

    axis: str
    start: float | str | None = None
    end: float | str | None = None

    @property
    def is_scaled(self) -> bool:
        return isinstance(self.start, str) or isinstance(self.end, str)

    def in_words(self) -> str:
        start, end = (each if isinstance(each, str) else f"{each:.6g}" for each in (self.start, self.end))
        return f"{self.axis}, scaled so that 0 is {start} and 1 is {end}" if self.is_scaled else self.axis


class Resampling(NamedTuple):
    """By cell of a curve that was put on a common grid."""

    widths: np.ndarray  # of the stretch of the axis that it stands for, with a mean of 1
    errors: np.ndarray  # of the interpolation there, as a root mean square


def sizes_of(shape: Shape) -> tuple[int, ...]:
    return tuple(axis.size for axis in shape)


def labelled_axis(name: Any, given: Any) -> Axis:
    labels = np.asarray(given)
    if labels.ndim != 1 or not labels.size or (labels.dtype.kind == "f" and not np.isfinite(labels).all()):
        raise DistnetError(f"The labels of the axis {name!r} must be a flat list of numbers, dates or words, no gaps.")
    if labels.dtype.kind == "O" and hasattr(labels[0], "isoformat"):
        labels = np.array([each.isoformat()[:26].partition("+")[0] for each in labels], "datetime64[ns]")
    return Axis(len(labels), str(name), labels.copy() if labels.dtype.kind in "biufmM" else labels.astype(str))


def as_coords(coords: Any) -> Shape:
    if coords is not None and not hasattr(coords, "items"):
        raise ArgumentTypeError(f'coords must be a dict such as {{"time": [0, 1, 2]}}; got {type(coords).__name__}.')
    return () if coords is None else tuple(labelled_axis(name, labels) for name, labels in coords.items())


def default_names(count: int) -> list[str]:
    return ["y"] if count == 1 else [f"y{number + 1}" for number in range(count)]


@dataclass(frozen=True, eq=False)
class Outputs:
    names: list[str]
    arrays: Mapping[str, Shape] = field(default_factory=dict)  # the others are numbers
    columns: bool = False  # the one curve is a plain array, whose cells users know as y1, y2 and so on
    curves: Mapping[str, OwnAxis] = field(default_factory=dict)  # the arrays that came on axes of their own

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"curves": {}, **state})  # which released pickles lack

    @classmethod
    def of_width(cls, width: int) -> "Outputs":
        return cls(["y"], {"y": (Axis(width),)} if width > 1 else {})

    @functools.cached_property
    def cells(self) -> dict[str, slice]:
        """Where each output lies in the row."""
        ends = [0, *itertools.accumulate(math.prod(self.sizes(name)) for name in self.names)]
        return dict(zip(self.names, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))

    @property
    def width(self) -> int:
        return int(self.cells[self.names[-1]].stop) if self.arrays else len(self.names)

    @property
    def known_names(self) -> list[str]:
        return default_names(self.width) if self.columns else self.names

    @property
    def has_loose_columns(self) -> bool:
        """Nothing says that they are one quantity."""
        return self.columns and not self.arrays["y"][0].name

    def sizes(self, name: str) -> tuple[int, ...]:
        return sizes_of(self.arrays.get(name, ()))

    @functools.cached_property
    def is_plain(self) -> bool:
        """Several columns that have no names of their own."""
        return len(self.names) > 1 and not self.arrays and self.names == default_names(len(self.names))

    def as_curve(self) -> "Outputs":
        return Outputs(["y"], {"y": (Axis(self.width),)}, True) if self.is_plain else self

    @functools.cached_property
    def maskable(self) -> list[slice]:
        """The arrays, in which some cells may have no value in any run."""
        own = self.as_curve() if self.width >= MANY_COLUMNS else self
        return [own.cells[name] for name in own.arrays]

    def arranged(self, values: list[Any], at: int = 0) -> Any:
        """As users get them: each output's answer, in which an array's cells are the axis ``at``."""
        if not self.arrays:
            return values[0] if len(values) == 1 else np.stack(values, axis=at)
        shaped = {
            name: own.reshape(*own.shape[:at], *self.sizes(name), *own.shape[at + 1 :]) if name in self.arrays else own
            for name, own in zip(self.names, values, strict=True)
        }
        return shaped if len(values) > 1 else shaped[self.names[0]]

    def only(self, name: str) -> "Outputs":
        arrays, curves = ({name: each[name]} if name in each else {} for each in (self.arrays, self.curves))
        return Outputs([name], arrays, curves=curves)  # type: ignore[arg-type]

    def axis_names(self, name: str) -> list[str]:
        shape = self.arrays.get(name, ())
        return [axis.name or f"{name}_axis" + f"_{n}" * (len(shape) > 1) for n, axis in enumerate(shape)]

    def in_words(self) -> str:
        sized = {name for name in self.arrays if name not in self.curves or self.arrays[name][0].labels is not None}
        return listing(f"{name} {self.sizes(name)}" if name in sized else name for name in self.names)

    def difference(self, other: "Outputs") -> str | None:
        """In words, with the remedy."""
        if self.names != other.names or any(self.sizes(name) != other.sizes(name) for name in self.names):
            curves = self.names == other.names or self.is_plain or other.is_plain
            return (
                f"the outputs ({other.in_words()}) where ({self.in_words()}) were expected. Every point needs the "
                f"same outputs, in the same shape.{f' {ONE_GRID}' * curves}"
            )
        for name, shape in self.arrays.items():
            for own, theirs in zip(shape, other.arrays[name], strict=True):
                if not own.has_labels_of(theirs):
                    return f"{name} at other values of {own.name or 'its axis'} than were expected. {ONE_GRID}"
        return None

    def with_coords(self, coords: Shape) -> "Outputs":
        """An axis goes by its name, or else by its length; those of one length, in order."""
        if not coords:
            return self
        own = self.as_curve()
        arrays = {
            name: _labelled_shape(name, shape, () if name in own.curves else coords)
            for name, shape in own.arrays.items()
        }
        used = {id(axis) for shape in arrays.values() for axis in shape}
        if spare := [f"{axis.name} ({axis.size:,} labels)" for axis in coords if id(axis) not in used]:
            raise DistnetError(
                f"coords has {listing(spare)}, which fits no axis of the outputs: {own.in_words()}. Give one label for "
                "each cell along an axis. No evaluation is lost from a store."
            )
        return replace(own, arrays=arrays)

    def record(self) -> dict[str, Any]:
        """JSON, for beside the names."""
        arrays = {name: [axis.record() for axis in shape] for name, shape in self.arrays.items()}
        curves = {"curves": {name: list(span) for name, span in self.curves.items()}} if self.curves else {}
        return {"arrays": arrays, "columns": self.columns, **curves}

    @classmethod
    def restore(cls, names: Sequence[str], record: Mapping[str, Any] | None) -> "Outputs":
        record = record or {"arrays": {}, "columns": False}
        arrays = {name: tuple(map(Axis.restore, shape)) for name, shape in record["arrays"].items()}
        curves = {name: OwnAxis(*span) for name, span in record.get("curves", {}).items()}
        return cls(list(names), arrays, record["columns"], curves)


def _is_reordered(axis: Axis, other: Axis) -> bool:
    if axis.labels is None or other.labels is None or axis.has_labels_of(other):
        return False
    return axis._replace(labels=np.sort(axis.labels)).has_labels_of(other._replace(labels=np.sort(other.labels)))


def _labelled_shape(name: str, shape: Shape, coords: Shape) -> Shape:
    free, axes = [each for each in coords if each.name not in {axis.name for axis in shape}], []
    for n, axis in enumerate(shape):
        fitting = [each for each in (coords if axis.name else free) if each.size == axis.size]
        fitting = [each for each in fitting if axis.name in ("", each.name)]
        if len(fitting) > sum(later.size == axis.size for later in shape[n:]):
            rivals = listing(each.name for each in fitting)
            raise DistnetError(f"An axis of {name} could be any of {rivals}. Return xarray objects, which name theirs.")
        if fitting and _is_reordered(axis, fitting[0]):
            raise DistnetError(f"coords lists {fitting[0].name} in another order than {name} has it. Leave it out.")
        axes.append(fitting[0] if fitting else axis)
        free = [each for each in free if each is not axes[-1]]
    return tuple(axes)


def lacking(values: np.ndarray, outputs: Outputs) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have surely failed, and which others have gaps that a mask may explain."""
    finite = np.isfinite(values)
    gaps = ~finite.all(axis=1)
    if not (outputs.maskable and gaps.any()):
        return gaps, np.zeros_like(gaps)
    for cells in outputs.maskable:
        finite[:, cells] = finite[:, cells].any(axis=1, keepdims=True)
    failed = ~finite.all(axis=1)
    return failed, gaps & ~failed


def failed_rows(values: np.ndarray, outputs: Outputs) -> np.ndarray:
    """If these are all the runs: a gap fails its run, unless it is in an array and no run fills it."""
    failed, gappy = lacking(values, outputs)
    if gappy.any():
        finite = np.isfinite(values)
        failed |= (~finite & finite[~failed].any(axis=0)).any(axis=1)
    return failed
