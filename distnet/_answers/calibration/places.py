"""Where in an output each value was measured: at a cell, or between the steps of a curve.

A cell is one number of an output array. The data's labels, such as times, dates or names, are converted to numbers
along the output's axes, and then to weights for linear interpolation between two cells.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import DistnetError, suggestion
from ..._problem.outputs import Axis, Outputs
from ..._problem.results import SAME_END
from ..._problem.spelling import places_among
from .between_steps import Bends
from .dates import parse_dates

# A value within this fraction of a step from a cell counts as measured at that cell, despite rounding.
_AT_A_CELL = 1e-6


class Places(NamedTuple):
    """The places of some measured values. Each is predicted as ``(1 - share) * first cell + share * second cell``."""

    cells: np.ndarray  # (values, 2); unused for a curve whose axis is each run's own
    shares: np.ndarray  # (values,), from 0 to 1
    positions: np.ndarray  # (values, axes): labels where those are numbers or dates, and else counts
    bends: Bends  # for the error of interpolating linearly

    def take(self, rows: np.ndarray) -> "Places":
        """Return the places of the values in these rows."""
        return Places(self.cells[rows], self.shares[rows], self.positions[rows], self.bends.take(rows))

    def of(self, values: np.ndarray) -> np.ndarray:
        """Interpolate ``(n, cells)`` outputs at the places, which gives ``(n, values)``."""
        return np.asarray(values[:, self.cells[:, 0]] * (1 - self.shares) + values[:, self.cells[:, 1]] * self.shares)


def has_known_steps(axis: Axis) -> bool:
    """Whether an axis has labels, other than the row numbers that come with a model's pandas series."""
    if axis.labels is None:
        return False
    counts_rows = axis.labels.dtype.kind in "iu" and np.array_equal(axis.labels, np.arange(axis.size))
    return bool(axis.name) or not counts_rows


def _numbers(axis: Axis) -> np.ndarray:
    """Return an axis's labels as floats if they are numbers or times, and otherwise 0, 1, 2 and so on."""
    labels = axis.labels
    return labels.astype(float) if labels is not None and labels.dtype.kind in "iufmM" else np.arange(axis.size) * 1.0


def place_in_words(layout: Outputs, name: str, position: np.ndarray) -> list[str]:
    """Describe one of the `Places.positions` of an output along each axis, as in ``time 2``."""
    if name in layout.curves:
        return [f"{layout.curves[name].axis} {position[0]:.10g}"]
    words = []
    for axis, number in zip(layout.arrays.get(name, ()), position, strict=True):
        label = f"{number:.10g}"
        if axis.labels is not None and axis.labels.dtype.kind in "Ub":
            label = str(axis.labels[int(number)])
        elif axis.labels is not None and axis.labels.dtype.kind == "M":
            seconds = axis.labels.astype("datetime64[s]").astype(float)
            order = np.argsort(seconds)
            moment = round(np.interp(number, _numbers(axis)[order], seconds[order]))
            label = str(np.datetime_as_string(np.datetime64(moment, "s"), "auto"))
        words.append(f"{axis.name or 'index'} {label}")
    return words


def cells_at(layout: Outputs, name: str) -> Places:
    """Return the places of all cells of an output, for data that have the shape of a prediction."""
    if name in layout.curves:
        raise DistnetError(
            f"Each run of {name!r} has steps of its own, so give its data as distnet.Curve(axis, values)."
        )
    cells = np.arange(int(np.prod(layout.sizes(name))))
    axes = [_numbers(axis) for axis in layout.arrays.get(name, ())]
    positions = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), len(cells))).T
    return Places(np.column_stack([cells, cells]), np.zeros(len(cells)), positions, Bends.none(len(cells)))


def _places_of_words(what: str, labels: list[str], words: list[str]) -> np.ndarray:
    """Return the position of each word among an axis's labels. `what` names the axis in an error."""
    places = places_among(labels, words)
    if (places < 0).any():
        unknown = words[places.argmin()]
        raise DistnetError(f"{what} has no label {unknown!r}. {suggestion(unknown, labels)}")
    return places.astype(float)


def _as_numbers(what: str, axis: Axis, given: ArrayLike) -> np.ndarray:
    """Convert the data's labels for an axis to the scale of `_numbers`. `what` names the axis in an error."""
    labels = axis.labels
    given = np.asarray(given).ravel()
    if labels is not None and labels.dtype.kind in "Ub":
        return _places_of_words(what, labels.astype(str).tolist(), given.astype(str).tolist())
    dated = labels is not None and labels.dtype.kind in "mM"
    if labels is not None and labels.dtype.kind == "M" and all(isinstance(cell, str) for cell in given):
        given = parse_dates(what, given.tolist(), labels)
    is_wrong_kind = given.dtype.kind in ("iuf" if dated else "mM")
    try:
        if is_wrong_kind:
            raise ValueError
        if labels is not None and dated:
            times = given.astype(f"{labels.dtype.kind}8[us]")
            time_unit = np.array(1, f"m8[{np.datetime_data(labels.dtype)[0]}]")
            numbers = (times - labels[0]) / time_unit + _numbers(axis)[0]
        else:
            numbers = given.astype(float)
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if not np.isfinite(numbers).all():
        raise DistnetError(f"{what} must have a {'date or time' if dated else 'number'} for each value of the data.")
    return np.asarray(numbers)


def _between(what: str, axis: Axis, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(values, 2)`` cells on either side of each position, and its share of the way between them."""
    steps = _numbers(axis)
    order = np.argsort(steps, kind="stable")
    slack = SAME_END * np.ptp(steps)
    outside = (at < steps.min() - slack) | (at > steps.max() + slack)
    if outside.any():
        ends = axis.labels[order[[0, -1]]] if axis.labels is not None else (0, axis.size - 1)
        raise DistnetError(
            f"{outside.sum():,} values of the data lie outside {what}, which runs from {ends[0]} to {ends[1]}. Check "
            "its unit, or leave them out."
        )
    places = np.interp(at, steps[order], np.arange(len(steps)))
    places = np.where(np.abs(places - np.round(places)) < _AT_A_CELL, np.round(places), places)
    neighbours = np.column_stack([np.floor(places), np.ceil(places)]).astype(int)
    return order[neighbours], places % 1


def on_axis(
    layout: Outputs, name: str, axes: Mapping[str, ArrayLike], shape: tuple[int, ...]
) -> tuple[Places, tuple[int, ...]]:
    """Place data that bring their own labels, and return the places with the shape of those labels.

    `axes` has the labels by the name of the axis. `shape` is that of the measured values, which must end in the
    labels' shape.
    """
    output_axes = layout.arrays.get(name, ())
    names = layout.axis_names(name)
    if not output_axes or not axes.keys() >= set(names):
        raise DistnetError(
            f"{name!r} is no curve, so its data must have the shape of a prediction: {layout.sizes(name)}."
        )
    if name not in layout.curves and not all(map(has_known_steps, output_axes)):
        raise DistnetError(
            f"The steps of {name!r} are not known, so data on an axis of their own cannot be placed. Give coords with "
            "the model, or data in the shape of a prediction."
        )
    label_shape = np.shape(axes[names[0]])
    descriptions = [f"the axis {axis_name!r} of {name!r}" for axis_name in names]
    # A curve with steps of its own in each run takes plain numbers, as an axis without labels does.
    reading_axes = [Axis(0)] if name in layout.curves else output_axes
    coordinates = [
        _as_numbers(what[0].upper() + what[1:], axis, axes[axis_name])
        for what, axis, axis_name in zip(descriptions, reading_axes, names, strict=True)
    ]
    lengths = {len(along_axis) for along_axis in coordinates}
    if shape[len(shape) - len(label_shape) :] != label_shape or len(lengths) > 1:
        raise DistnetError(
            f"The data of {name!r} have the shape {shape}, and their axis has {label_shape}. They must agree."
        )

    positions = np.column_stack(coordinates)
    bends = Bends.none(len(positions))
    span = layout.curves.get(name)
    if span and (span.is_scaled or output_axes[0].labels is None):
        return Places(np.zeros((len(positions), 2), int), np.zeros(len(positions)), positions, bends), label_shape
    cells, shares = zip(*map(_between, descriptions, output_axes, coordinates), strict=True)
    if len(output_axes) > 1 and np.any(shares):
        raise DistnetError(f"The data of the field {name!r} must lie at the labels of its cells. Move them there.")
    if np.any(shares):
        bends = Bends.between(_numbers(output_axes[0]), coordinates[0])
    flat_cells = np.asarray(np.ravel_multi_index(cells, layout.sizes(name)))
    return Places(flat_cells, shares[0], positions, bends), label_shape
