"""Reading what a model returns: from arrays, dicts, tables and the like to named outputs and rows of numbers.

A *cell* is one number of a run: a scalar output has one, and a curve or a field has many. Every form is reduced to
an `Outputs`, which holds the names and shapes, and a ``(points, cells)`` array. A `Shape` is a tuple of `Axis`, each
with a size and perhaps a name and labels.

A vectorized model that is given ``n`` points is read as below. A model of one point returns the same without ``n``.

=================================  ==========================================================================
returned                           read as
=================================  ==========================================================================
``(n,)`` or ``(n, 1)``             one scalar output
``(n, k)``                         k scalar outputs; or one curve, if its axis is named, if there is just one
                                   name for the outputs, or if k exceeds `MAX_OUTPUTS`
``(n, k, l, ...)``                 one field
dict, table or named tuple         an output for each key, with that entry's shape
tuple of arrays ``(n, ...)``       an output for each array, unless the tuple has ``n`` of them
`Curve`, for one point             a curve whose axis may differ from run to run
=================================  ==========================================================================

Outputs without labels take the first of these names that exist: those that the user gave, those of earlier runs, the
suggested ones, and y or y1, y2, ... Labels in the result must agree with the first two, though a named tuple or the
like may be renamed by position.

pandas, xarray and OpenTURNS objects are recognised by their attributes, so that none of those libraries is imported.
"""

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
    """The names that are at hand for outputs that come without any."""

    given: tuple[str, ...] = ()  # by the user
    suggested: tuple[str, ...] = ()  # from the inputs' description; used only if there are just as many outputs
    from_function: tuple[str, ...] = ()  # those that an OpenTURNS function has for its outputs, which count as labels


class _Part(NamedTuple):
    """The numbers of one entry of a dict, or of a whole array."""

    values: np.ndarray  # (points, cells)
    shape: Shape  # of one point's cells; empty for a scalar
    own_axis: OwnAxis | None = None  # for a curve that has its own axis in each run


def own_names(function: Any) -> tuple[str, ...]:
    """Return the names of an OpenTURNS function's outputs, if it has several and they are not the default ones."""
    function = getattr(function, "__wrapped__", function)
    if not hasattr(function, "getOutputDescription"):
        return ()
    labels = tuple(function.getOutputDescription())
    are_defaults = all(re.fullmatch(r"y\d+", label) for label in labels)
    return labels if len(set(labels)) > 1 and not are_defaults else ()


def _checked_names(names: list[str]) -> list[str]:
    """Return the keys of a result as the outputs' names, or raise if they cannot be that."""
    if not 1 <= len(names) <= MAX_OUTPUTS:
        # An empty dict may be one point's mishap, while too many outputs are the model's design.
        error_type = ModelError if names else OddResultError
        raise error_type(
            f"The model returned {len(names):,} outputs; it may have from 1 to {MAX_OUTPUTS:,}. Put many in one array."
        )
    try:
        return check_names("output", names)
    except DistnetError as error:
        raise OddResultError(str(error)) from None


def _as_floats(returned: Any, where: str) -> np.ndarray:
    """Convert to a float array, with NaN for masked entries. `where` names the output in messages."""
    try:
        values = np.asanyarray(returned)
        # One complex number or one string in a batch changes the type of all the others, so such types may be fine.
        if values.dtype.kind not in "biufcOU":
            raise TypeError(f"their type is {values.dtype}")
        if values.dtype.kind == "c":
            if np.any(np.abs(values.imag) > 0):
                raise OddResultError(
                    f"it returned complex values{where}. If they are meant, return the real and imaginary parts apart"
                )
            values = values.real
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, float)
    except OddResultError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        if isinstance(returned, str):
            raise OddResultError(f"it returned {str(returned)[:80]!r}{where}, and not real numbers") from None
        is_ragged = "sequence" in str(error)  # as in NumPy's "setting an array element with a sequence"
        remedy = f" {ONE_GRID}" if is_ragged else ""  # a sentence of advice
        raise OddResultError(f"it must return real numbers{where} in a regular shape: {error}.{remedy}") from None


def _name_of(labelled: Any) -> str | None:
    """Return the `name` attribute of a Series, an index or an axis, if it is text and not blank."""
    name = getattr(labelled, "name", None)
    return name if isinstance(name, str) and name.strip() else None


def _curve_part(curve: Curve, where: str) -> _Part:
    """Read one point's curve. Steps at which both the axis and the value are NaN are padding, and are dropped."""
    steps = curve.axis.labels if isinstance(curve.axis, Axis) else curve.axis
    axis = _as_floats(steps, f" as the axis{where}")
    values = _as_floats(curve.values, where)
    if axis.ndim != 1 or values.shape not in (axis.shape, (1, *axis.shape), (*axis.shape, 1)):
        raise OddResultError(
            f"its Curve{where} has an axis of shape {axis.shape} and values of shape {values.shape}. Give one value "
            "for each step, and several quantities as a dict of curves"
        )
    kept = ~(np.isnan(axis) & np.isnan(values.ravel()))
    if not np.isfinite(axis[kept]).all():
        raise OddResultError(f"the axis of its Curve{where} holds NaN or infinity")
    if not kept.any():
        raise OddResultError(f"its Curve{where} is empty")
    name = _name_of(curve.axis) or "axis"
    shape = (Axis(int(kept.sum()), name, axis[kept]),)
    return _Part(values.reshape(1, -1)[:, kept], shape, OwnAxis(name))


def _is_xarray(returned: Any) -> bool:
    return hasattr(returned, "dims") and hasattr(returned, "coords") and hasattr(returned, "ndim")


def _is_series(returned: Any) -> bool:
    return getattr(returned, "ndim", 0) == 1 and hasattr(returned, "keys")


def _is_table_or_mapping(returned: Any) -> bool:
    return hasattr(returned, "columns") or (hasattr(returned, "keys") and not hasattr(returned, "ndim"))


def _is_tuple_of_outputs(returned: Any) -> bool:
    """Tell a user's tuple from distnet's own named tuples, which are one output each."""
    return isinstance(returned, tuple) and not isinstance(returned, Labelled | Curve)


class Reading:
    """The reading of one call of `count` points. `known` outputs settle what could be read in two ways.

    There are two kinds of error. An `OddResultError` fails only the point at hand, and any other `ModelError` stops
    the study. A vectorized model's result without a row for each point stops it in the `first` call, or in any
    batch, since the model is then most likely not vectorized at all. In a later call of one point, it only fails
    that point.
    """

    def __init__(
        self, count: int, vectorized: bool, naming: Naming, known: Outputs | None, first: bool = False
    ) -> None:
        self._count = count
        self._vectorized = vectorized
        self._naming = naming
        self._known = known
        self._wrong_shape_is_fatal = vectorized and (first or count > 1)
        self._expected_names = known.names if known else list(naming.given)

    def read(self, returned: Any) -> tuple[Outputs, np.ndarray]:
        """Return the outputs, and their ``(points, cells)`` values."""
        returned = self._as_dict_if_possible(returned)
        if len(getattr(returned, "columns", ())) > MAX_OUTPUTS:  # so wide a table is one curve
            axis = labelled_axis(returned.columns.name or "", returned.columns)
            returned = Labelled(returned.to_numpy(), (axis,))
        if _is_table_or_mapping(returned):
            outputs, values = self._from_mapping(returned)
        else:
            outputs, values = self._from_array(returned)
        if self._expected_names and outputs.names != self._expected_names:
            raise OddResultError(
                f"it returned the outputs ({outputs.in_words()}), not ({listing(self._expected_names)})"
            )
        return outputs, values

    def _as_dict_if_possible(self, returned: Any) -> Any:
        """Make a dict of outputs that carry labels or come in a tuple. Return anything else as it is."""
        labels, parts = self._labelled_parts(returned)
        expected = self._expected_names
        if labels:
            if not expected or sorted(labels) == sorted(expected):
                return dict(zip(labels, parts, strict=True))
            # Other names rename the outputs by position, unless that would give one of them another's label.
            if any(name in labels and labels.index(name) != position for position, name in enumerate(expected)):
                raise OddResultError(f"it labels its outputs {listing(labels)}, not {listing(expected)}")
        if _is_tuple_of_outputs(returned) and len(returned) > 1:
            with contextlib.suppress(ValueError):
                if self._has_one_output_per_entry(returned):
                    return dict(zip(self._names_for(len(returned)), returned, strict=True))
        return returned

    def _has_one_output_per_entry(self, returned: tuple[Any, ...]) -> bool:
        """Tell a tuple of separate outputs from one that can be read as a plain array.

        For one point, ``(1.0, [2.0, 3.0])`` is separate outputs, and ``(1.0, 2.0)`` is an array. For a batch, each
        entry must have a row for each point, and the tuple's own length must not be that of the batch.
        """
        # A `Curve` is a pair of an axis and values, which NumPy may be unable to stack. It just is no scalar.
        shapes = [(2,) if isinstance(entry, Curve) else np.shape(entry) for entry in returned]
        if self._vectorized:
            return len(returned) != self._count and all(shape[:1] == (self._count,) for shape in shapes)
        return any(shapes)

    def _labelled_parts(self, returned: Any) -> tuple[list[str], list[Any]]:
        """Return the outputs' labels and their values, or two empty lists if they have no labels.

        Named tuples, record arrays, one point's Series and the results of OpenTURNS functions have them.
        """
        if _is_tuple_of_outputs(returned) and hasattr(returned, "_fields"):
            return list(returned._fields), list(returned)
        if fields := getattr(getattr(returned, "dtype", None), "names", None):
            return list(fields), [returned[field] for field in fields]
        if self._count == 1 and _is_series(returned):
            labels = list(returned.keys())
            if all(isinstance(label, str) for label in labels):
                return labels, list(returned)
        elif carried := self._naming.from_function:
            return list(carried), list(np.reshape(returned, (-1, len(carried))).T)
        return [], []

    def _names_for(self, count: int) -> list[str]:
        """Return names for so many outputs that have no labels."""
        if given := list(self._naming.given):
            if len(given) != count:
                raise OddResultError(f"it returned {count} outputs, but the job names {len(given)}")
            return given
        if len(self._expected_names) == count:  # existing runs may have named what the model does not
            return self._expected_names
        if len(self._naming.suggested) == count:
            return list(self._naming.suggested)
        return default_names(count)

    def _from_mapping(self, returned: Any) -> tuple[Outputs, np.ndarray]:
        """Read a dict or a table, with an output for each key. They come in the expected order, if there is one."""
        names = _checked_names([str(key) for key in returned])
        parts = {name: self._part(returned[key], name, in_dict=True) for name, key in zip(names, returned, strict=True)}
        if sorted(names) == sorted(self._expected_names):
            names = self._expected_names
        refuse_too_many(sum(part.values.shape[1] for part in parts.values()), "The model", ModelError)
        arrays = {name: parts[name].shape for name in names if parts[name].shape}
        curves = {name: own_axis for name in names if (own_axis := parts[name].own_axis)}
        return Outputs(names, arrays, curves=curves), np.hstack([parts[name].values for name in names])

    def _from_array(self, returned: Any) -> tuple[Outputs, np.ndarray]:
        """Read an array, either as one output for each column or as a single curve or field."""
        known = self._known
        only_name = self._expected_names[0] if len(self._expected_names) == 1 else ""
        values, shape, own_axis = self._part(returned, only_name, in_dict=False)
        width = values.shape[1]
        refuse_too_many(width, "The model", ModelError)
        if own_axis:
            [name] = self._names_for(1)
            return Outputs([name], {name: shape}, curves={name: own_axis}), values
        if known and self._count == values.size == 1 and not np.isfinite(values[0, 0]):
            return known, np.full((1, known.width), np.nan)  # one NaN fails all the outputs
        if not self._is_one_output(shape, width):
            return Outputs(self._names_for(width)), values

        label = _name_of(returned)
        name = label if label and not self._has_just_one_name else self._names_for(1)[0]
        return Outputs([name], {name: shape}), values

    @property
    def _has_just_one_name(self) -> bool:
        """Whether the user gave exactly one name for the outputs, or gave none and exactly one is suggested."""
        return len(self._naming.given or self._naming.suggested) == 1

    def _is_one_output(self, shape: Shape, width: int) -> bool:
        """Tell whether a point's cells, of this shape, are one curve or field and not separate scalars.

        Two axes or more are always a field. Three numbers are three scalars, unless there is one name for them,
        their axis is named, or earlier runs gave one array. Several given names, or earlier scalars, overrule that.
        """
        known = self._known
        if len(shape) > 1:
            return True
        if not shape or len(self._naming.given) > 1:
            return False
        if known and not known.arrays and width == known.width:
            return False
        is_known_as_one = bool(known and len(known.names) == len(known.arrays) == 1)
        return width > MAX_OUTPUTS or bool(shape[0].name) or self._has_just_one_name or is_known_as_one

    def _values_and_axes(self, returned: Any, name: str, in_dict: bool) -> tuple[Any, Shape | None]:
        """Return an output's numbers, and all its axes if they are labelled."""
        if isinstance(returned, Labelled):
            return returned.values, returned.shape
        if in_dict and not self._vectorized and _is_series(returned):
            return returned, (labelled_axis(returned.index.name or "", returned.index),)
        if _is_xarray(returned):
            return self._from_xarray(returned, name)
        return returned, None

    def _from_xarray(self, array: Any, name: str) -> tuple[Any, Shape]:
        """Put the points' dimension first and the others in their known order. Return that array, and its axes."""
        dims = list(array.dims)
        known_dims = [axis.name for axis in self._known.arrays.get(name, ())] if self._known else []
        if known_dims and set(known_dims) <= set(dims):
            dims = [dim for dim in dims if dim not in known_dims] + known_dims
        elif self._vectorized:
            dims.sort(key=lambda dim: array.sizes[dim] != self._count)

        cell_dims = dims[1:] if self._vectorized else dims
        axes = []
        for dim in dims:
            if dim in cell_dims and dim in array.coords:
                axes.append(labelled_axis(dim, array.coords[dim]))
            else:
                axes.append(Axis(array.sizes[dim], str(dim)))
        return array.transpose(*dims), tuple(axes)

    def _part(self, returned: Any, name: str, in_dict: bool) -> _Part:
        """Read one entry of a dict, or else the whole result, into a row for each point."""
        count = self._count
        known = self._known
        where = f" for {name!r}" if in_dict else ""
        if isinstance(returned, Curve):
            return _curve_part(returned, where)
        try:
            returned, axes = self._values_and_axes(returned, name, in_dict)
        except DistnetError as error:
            raise OddResultError(str(error)) from None
        values = np.full(count, np.nan) if returned is None else _as_floats(returned, where)
        returned_shape = values.shape

        # A single NaN for each point stands for a whole array that has failed.
        if known and name in known.arrays and values.size == count and not np.isfinite(values).any():
            return _Part(np.full((count, math.prod(known.sizes(name))), np.nan), known.arrays[name])
        if self._lacks_point_axis(values, in_dict):
            values = values[None]
        if values.size == 0:
            raise OddResultError(f"it returned an empty list{where}")
        if values.ndim == 0 or len(values) != count:
            error_type = ModelError if self._wrong_shape_is_fatal else OddResultError
            raise error_type(
                f"Given {count} point(s), the model returned shape {returned_shape}{where}. It must return shape "
                f"({count},), or ({count}, ...). For a model of one point a call, set vectorized=False."
            )

        sizes = () if values.shape[1:] == (1,) else values.shape[1:]
        shape = axes[-len(sizes) :] if axes and sizes else tuple(map(Axis, sizes))
        return _Part(values.reshape(count, -1), shape)

    def _lacks_point_axis(self, values: np.ndarray, in_dict: bool) -> bool:
        """Tell whether these are one point's cells, without a leading axis for the points.

        A model of one point may return ``(3,)`` or ``(1, 3)``, and only the first lacks that axis.
        """
        if not self._vectorized:
            is_one_row = values.ndim == 2 and len(values) == 1
            return not is_one_row
        # A vectorized model may squeeze the result of a single point.
        if in_dict:
            width = 1
        elif self._known:
            width = self._known.width
        else:
            width = len(self._expected_names) or 1
        return self._count == 1 and values.ndim < 2 and values.size == width
