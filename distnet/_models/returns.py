"""Making sense of what a model returns."""

import contextlib
import math
import re
from typing import Any, NamedTuple

import numpy as np

from .._errors import DistnetError, ModelError, listing
from .._problem.curve import Curve, OddResultError
from .._problem.names import check_names
from .._problem.outputs import (
    MAX_OUTPUTS,
    ONE_GRID,
    Axis,
    Labelled,
    Outputs,
    OwnAxis,
    Shape,
    default_names,
    labelled_axis,
    refuse_too_many,
)


class Naming(NamedTuple):
    """For what comes without names."""

    given: tuple[str, ...] = ()  # by the user
    suggested: tuple[str, ...] = ()  # if there are as many
    own: tuple[str, ...] = ()  # that the function carries


class _Part(NamedTuple):
    values: np.ndarray  # (points, cells)
    shape: Shape
    span: OwnAxis | None = None


def own_names(function: Any) -> tuple[str, ...]:
    """Those of an OpenTURNS function, unless they are its defaults."""
    own = getattr(function, "__wrapped__", function)
    labels = tuple(own.getOutputDescription()) if hasattr(own, "getOutputDescription") else ()
    return labels if len(set(labels)) > 1 and not all(re.fullmatch(r"y\d+", label) for label in labels) else ()


def _checked(names: list[str]) -> list[str]:
    if not 1 <= len(names) <= MAX_OUTPUTS:
        raise (ModelError if names else OddResultError)(
            f"The model returned {len(names):,} outputs; it may have from 1 to {MAX_OUTPUTS:,}. Put many in one array."
        )
    try:
        return check_names("output", names)
    except DistnetError as error:
        raise OddResultError(str(error)) from None


def _real(returned: Any, where: str) -> np.ndarray:
    try:
        values = np.asanyarray(returned)
        # One complex number or one word in a batch changes the type of all the others.
        if values.dtype.kind == "c" and np.any(np.abs(values.imag) > 0):
            raise OddResultError(
                f"it returned complex values{where}. If they are meant, return the real and imaginary parts apart"
            )
        if values.dtype.kind not in "biufcOU":
            raise TypeError(f"their type is {values.dtype}")
        values = values.real if values.dtype.kind == "c" else values
        return np.asarray(np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values, float)
    except OddResultError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        if isinstance(returned, str):
            raise OddResultError(f"it returned {str(returned)[:80]!r}{where}, and not real numbers") from None
        remedy = f" {ONE_GRID}" * ("sequence" in str(error))
        raise OddResultError(f"it must return real numbers{where} in a regular shape: {error}.{remedy}") from None


def _curve(curve: Curve, where: str) -> _Part:
    steps = curve.axis.labels if isinstance(curve.axis, Axis) else curve.axis
    axis, values = _real(steps, f" as the axis{where}"), _real(curve.values, where)
    if axis.ndim != 1 or values.shape not in (axis.shape, (1, *axis.shape), (*axis.shape, 1)):
        raise OddResultError(
            f"its Curve{where} has an axis of shape {axis.shape} and values of shape {values.shape}. Give one value "
            "for each step, and several quantities as a dict of curves"
        )
    kept = ~(np.isnan(axis) & np.isnan(values.ravel()))  # padding
    if not np.isfinite(axis[kept]).all():
        raise OddResultError(f"the axis of its Curve{where} holds NaN or infinity")
    if not kept.any():
        raise OddResultError(f"its Curve{where} is empty")
    name = own if isinstance(own := getattr(curve.axis, "name", None), str) and own.strip() else "axis"
    return _Part(values.reshape(1, -1)[:, kept], (Axis(int(kept.sum()), name, axis[kept]),), OwnAxis(name))


def _is_xarray(returned: Any) -> bool:
    return hasattr(returned, "dims") and hasattr(returned, "coords") and hasattr(returned, "ndim")


class Reading:
    """Of one call, of ``count`` points. ``known`` outputs settle what could be read in two ways.

    A `ModelError` is a fault of the model's form, unless it is an `OddResultError`. Once a call has worked, so that
    this is not the ``first``, only a batch can show such a fault.
    """

    def __init__(
        self, count: int, vectorized: bool, naming: Naming, known: Outputs | None, first: bool = False
    ) -> None:
        self._form_in_doubt = vectorized and (first or count > 1)
        self._count, self._vectorized, self._naming, self._known = count, vectorized, naming, known
        self._names = known.names if known else list(naming.given)

    def read(self, returned: Any) -> tuple[Outputs, np.ndarray]:
        """The outputs, and their ``(points, cells)`` values."""
        returned = self._by_label(returned)
        if len(getattr(returned, "columns", ())) > MAX_OUTPUTS:
            axis = labelled_axis(returned.columns.name or "", returned.columns)
            returned = Labelled(returned.to_numpy(), (axis,))
        if hasattr(returned, "columns") or (hasattr(returned, "keys") and not hasattr(returned, "ndim")):
            outputs, values = self._from_mapping(returned)
        else:
            outputs, values = self._from_array(returned)
        if self._names and outputs.names != self._names:
            raise OddResultError(f"it returned the outputs ({outputs.in_words()}), not ({listing(self._names)})")
        return outputs, values

    def _by_label(self, returned: Any) -> Any:
        """A dict, where the outputs carry labels that count. Others go by position, as do those in a tuple."""
        (labels, parts), expected, count = self._labels(returned), self._names, self._count
        if labels and (not expected or sorted(labels) == sorted(expected)):
            return dict(zip(labels, parts, strict=True))
        # Names that the labels know nothing of are new names for them.
        if labels and any(name in labels and labels.index(name) != at for at, name in enumerate(expected)):
            raise OddResultError(f"it labels its outputs {listing(labels)}, not {listing(expected)}")
        if isinstance(returned, tuple) and not isinstance(returned, Labelled | Curve) and len(returned) > 1:
            with contextlib.suppress(ValueError):
                shapes = [(2,) if isinstance(part, Curve) else np.shape(part) for part in returned]
                stacked = len(returned) != count and all(shape[:1] == (count,) for shape in shapes)
                if stacked if self._vectorized else any(shapes):
                    return dict(zip(self._names_for(len(returned)), returned, strict=True))
        return returned

    def _labels(self, returned: Any) -> tuple[list[str], list[Any]]:
        """And the parts: of a named tuple, a record array, one point's Series, or an OpenTURNS function's result."""
        if isinstance(returned, tuple) and hasattr(returned, "_fields") and not isinstance(returned, Labelled | Curve):
            return list(returned._fields), list(returned)
        if names := getattr(getattr(returned, "dtype", None), "names", None):
            return list(names), [returned[name] for name in names]
        if self._count == 1 and getattr(returned, "ndim", 0) == 1 and hasattr(returned, "keys"):
            labels = list(returned.keys())
            return (labels, list(returned)) if all(isinstance(label, str) for label in labels) else ([], [])
        own = self._naming.own
        return list(own), list(np.reshape(returned, (-1, len(own))).T) if own else []

    def _names_for(self, count: int) -> list[str]:
        given, suggested = list(self._naming.given), list(self._naming.suggested)
        if given and len(given) != count:
            raise OddResultError(f"it returned {count} outputs, but the job names {len(given)}")
        if not given and len(self._names) == count:  # existing runs may have named what the model does not
            return self._names
        return given or (suggested if len(suggested) == count else default_names(count))

    def _from_mapping(self, returned: Any) -> tuple[Outputs, np.ndarray]:
        names = _checked([str(key) for key in returned])
        parts = {name: self._part(returned[key], name, True) for name, key in zip(names, returned, strict=True)}
        names = self._names if sorted(names) == sorted(self._names) else names
        refuse_too_many(sum(part.values.shape[1] for part in parts.values()), "The model", ModelError)
        arrays = {name: parts[name].shape for name in names if parts[name].shape}
        curves = {name: span for name in names if (span := parts[name].span)}
        return Outputs(names, arrays, curves=curves), np.hstack([parts[name].values for name in names])

    def _from_array(self, returned: Any) -> tuple[Outputs, np.ndarray]:
        known, naming = self._known, self._naming
        values, shape, span = self._part(returned, self._names[0] if len(self._names) == 1 else "", False)
        width = values.shape[1]
        refuse_too_many(width, "The model", ModelError)
        if span:
            [name] = self._names_for(1)
            return Outputs([name], {name: shape}, curves={name: span}), values
        if known and self._count == values.size == 1 and not np.isfinite(values[0, 0]):
            return known, np.full((1, known.width), np.nan)  # one NaN fails all the outputs
        if known and not known.arrays and len(shape) < 2 and width == known.width:
            return Outputs(self._names_for(width)), values
        listed = naming.given or naming.suggested
        is_one = len(listed) == 1 or bool(known and len(known.names) == len(known.arrays) == 1)
        is_array = len(shape) > 1 or width > MAX_OUTPUTS or bool(shape and (shape[0].name or is_one))
        if not is_array or (len(naming.given) > 1 and len(shape) == 1):
            return Outputs(self._names_for(width)), values
        own = getattr(returned, "name", None)
        name = own if isinstance(own, str) and own.strip() and len(listed) != 1 else self._names_for(1)[0]
        return Outputs([name], {name: shape}), values

    def _unwrapped(self, returned: Any, name: str, in_dict: bool) -> tuple[Any, Shape | None]:
        """Its numbers, with the points first if the model is vectorized; and all its axes, if they are labelled."""
        if isinstance(returned, Labelled):
            return returned
        if in_dict and not self._vectorized and getattr(returned, "ndim", 0) == 1 and hasattr(returned, "keys"):
            return returned, (labelled_axis(returned.index.name or "", returned.index),)
        if not _is_xarray(returned):
            return returned, None
        dims = list(returned.dims)
        settled = [axis.name for axis in self._known.arrays.get(name, ())] if self._known else []
        if settled and set(settled) <= set(dims):
            dims = [dim for dim in dims if dim not in settled] + settled
        elif self._vectorized:
            dims.sort(key=lambda dim: returned.sizes[dim] != self._count)
        coords = {dim: returned.coords[dim] for dim in dims[self._vectorized :] if dim in returned.coords}
        axes = [
            labelled_axis(dim, coords[dim]) if dim in coords else Axis(returned.sizes[dim], str(dim)) for dim in dims
        ]
        return returned.transpose(*dims), tuple(axes)

    def _part(self, returned: Any, name: str, in_dict: bool) -> _Part:
        count, known, where = self._count, self._known, f" for {name!r}" * in_dict
        if isinstance(returned, Curve):
            return _curve(returned, where)
        try:
            returned, axes = self._unwrapped(returned, name, in_dict)
        except DistnetError as error:
            raise OddResultError(str(error)) from None
        values = np.full(count, np.nan) if returned is None else _real(returned, where)
        given = values.shape
        if known and name in known.arrays and values.size == count and not np.isfinite(values).any():
            return _Part(np.full((count, math.prod(known.sizes(name))), np.nan), known.arrays[name])
        width = 1 if in_dict else known.width if known else len(self._names) or 1
        single = count == 1 and values.ndim < 2 and values.size == width
        if single or not (self._vectorized or (values.ndim == 2 and len(values) == 1)):
            values = values[None]
        if values.size == 0:
            raise OddResultError(f"it returned an empty list{where}")
        if values.ndim == 0 or len(values) != count:
            raise (ModelError if self._form_in_doubt else OddResultError)(
                f"Given {count} point(s), the model returned shape {given}{where}. It must return shape ({count},), or "
                f"({count}, ...). For a model of one point a call, set vectorized=False."
            )
        sizes = () if values.shape[1:] == (1,) else values.shape[1:]
        shape = axes[-len(sizes) :] if axes and sizes else tuple(map(Axis, sizes))
        return _Part(values.reshape(count, -1), shape)
