"""Where in an output each value was measured: at a cell, or between the steps of a curve."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._errors import DistnetError, suggestion
from ..._problem.outputs import Axis, Outputs
from ..._problem.results import SAME_END
from ..._problem.spelling import places_among
from .between_steps import Bends
from .dates import parse_dates


class Places(NamedTuple):
    """A value is that of its cell, and a share of the way to the next one."""

    cells: np.ndarray  # (values, 2); unused for a curve whose axis is each run's own
    shares: np.ndarray
    positions: np.ndarray  # (values, axes): labels where those are numbers or dates, and else counts
    bends: Bends

    def take(self, rows: np.ndarray) -> "Places":
        return Places(self.cells[rows], self.shares[rows], self.positions[rows], self.bends.take(rows))

    def of(self, values: np.ndarray) -> np.ndarray:
        """From ``(n, cells)`` to ``(n, values)``."""
        return np.asarray(values[:, self.cells[:, 0]] * (1 - self.shares) + values[:, self.cells[:, 1]] * self.shares)


def has_known_steps(axis: Axis) -> bool:
    """Whether an axis has labels, other than the row numbers that come with a model's pandas series."""
    if axis.labels is None:
        return False
    counts_rows = axis.labels.dtype.kind in "iu" and np.array_equal(axis.labels, np.arange(axis.size))
    return bool(axis.name) or not counts_rows


def _numbers(axis: Axis) -> np.ndarray:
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
    """All of them."""
    if name in layout.curves:
        raise DistnetError(
            f"Each run of {name!r} has steps of its own, so give its data as distnet.Curve(axis, values)."
        )
    cells, axes = np.arange(int(np.prod(layout.sizes(name)))), [*map(_numbers, layout.arrays.get(name, ()))]
    positions = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), len(cells))).T
    return Places(np.column_stack([cells, cells]), np.zeros(len(cells)), positions, Bends.none(len(cells)))


def _places_of_words(what: str, labels: list[str], words: list[str]) -> np.ndarray:
    places = places_among(labels, words)
    if (places < 0).any():
        unknown = words[places.argmin()]
        raise DistnetError(f"{what} has no label {unknown!r}. {suggestion(unknown, labels)}")
    return places.astype(float)


def _as_numbers(what: str, axis: Axis, given: Any) -> np.ndarray:
    """In the terms of `_numbers`."""
    labels, given = axis.labels, np.asarray(given).ravel()
    if labels is not None and labels.dtype.kind in "Ub":
        return _places_of_words(what, labels.astype(str).tolist(), given.astype(str).tolist())
    dated = labels is not None and labels.dtype.kind in "mM"
    if labels is not None and labels.dtype.kind == "M" and all(isinstance(cell, str) for cell in given):
        given = parse_dates(what, given.tolist(), labels)
    try:
        if dated == (given.dtype.kind in "iuf") and given.dtype.kind in "iufmM":
            raise ValueError
        if labels is not None and dated:
            own = given.astype(f"{labels.dtype.kind}8[us]")
            found = (own - labels[0]) / np.array(1, f"m8[{np.datetime_data(labels.dtype)[0]}]") + _numbers(axis)[0]
        else:
            found = given.astype(float)
    except (TypeError, ValueError):
        found = np.full(1, np.nan)
    if not np.isfinite(found).all():
        raise DistnetError(f"{what} must have a {'date or time' if dated else 'number'} for each value of the data.")
    return np.asarray(found)


def _between(what: str, axis: Axis, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    steps = _numbers(axis)
    order, slack = np.argsort(steps, kind="stable"), SAME_END * np.ptp(steps)
    if (outside := (at < steps.min() - slack) | (at > steps.max() + slack)).any():
        ends = axis.labels[order[[0, -1]]] if axis.labels is not None else (0, axis.size - 1)
        raise DistnetError(
            f"{outside.sum():,} values of the data lie outside {what}, which runs from {ends[0]} to {ends[1]}. Check "
            "its unit, or leave them out."
        )
    places = np.interp(at, steps[order], np.arange(len(steps)))
    places = np.where(np.abs(places - np.round(places)) < 1e-6, np.round(places), places)
    return order[np.column_stack([np.floor(places), np.ceil(places)]).astype(int)], places % 1


def on_axis(
    layout: Outputs, name: str, axes: Mapping[str, Any], shape: tuple[int, ...]
) -> tuple[Places, tuple[int, ...]]:
    """At the labels that the data give for each axis; and the shape of those. That of the values is ``shape``."""
    own, names = layout.arrays.get(name, ()), layout.axis_names(name)
    if not own or not axes.keys() >= set(names):
        raise DistnetError(
            f"{name!r} is no curve, so its data must have the shape of a prediction: {layout.sizes(name)}."
        )
    if name not in layout.curves and not all(map(has_known_steps, own)):
        raise DistnetError(
            f"The steps of {name!r} are not known, so data on an axis of their own cannot be placed. Give coords with "
            "the model, or data in the shape of a prediction."
        )
    given, words = np.shape(axes[names[0]]), [f"the axis {each!r} of {name!r}" for each in names]
    numbers = [Axis(0)] if name in layout.curves else own
    at = [
        _as_numbers(what[0].upper() + what[1:], axis, axes[key])
        for what, axis, key in zip(words, numbers, names, strict=True)
    ]
    if shape[len(shape) - len(given) :] != given or len({*map(len, at)}) > 1:
        raise DistnetError(f"The data of {name!r} have the shape {shape}, and their axis has {given}. They must agree.")
    positions, span = np.column_stack(at), layout.curves.get(name)
    bends = Bends.none(len(positions))
    if span and (span.is_scaled or own[0].labels is None):
        return Places(np.zeros((len(positions), 2), int), np.zeros(len(positions)), positions, bends), given
    cells, shares = zip(*map(_between, words, own, at), strict=True)
    if len(own) > 1 and np.any(shares):
        raise DistnetError(f"The data of the field {name!r} must lie at the labels of its cells. Move them there.")
    if np.any(shares):
        bends = Bends.between(_numbers(own[0]), at[0])
    return Places(np.asarray(np.ravel_multi_index(cells, layout.sizes(name))), shares[0], positions, bends), given
