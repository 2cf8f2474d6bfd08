"""Whether the index of a pandas or xarray series holds the steps of a curve, or only numbers its rows.

A curve's *steps* are the positions along its axis, such as times. The first case that applies decides:

1. An index whose name is not one like ``id`` holds steps.
2. So does one of fractions, dates or text, if the model's curve has labels of that kind or an axis of its own.
   Otherwise its values go by position.
3. Whole numbers are steps if they can only be the model's, and row numbers if they count all of its steps.
4. Any other whole numbers are refused, since they could be either.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import DistnetError, listing
from ..._problem.outputs import Axis, Outputs
from ..._problem.row_numbers import names_row_labels
from .places import has_known_steps

if TYPE_CHECKING:
    import pandas as pd


def is_pandas_series(given: Any) -> bool:
    """Tell whether this is a pandas series, without importing pandas."""
    return hasattr(given, "iloc") and given.ndim == 1


def _names_steps(index: "pd.Index", axis_name: str) -> bool:
    """Whether the name of a pandas index says that it holds steps, as ``time`` does and ``id`` does not."""
    if not isinstance(index.name, str):
        return False
    is_default = index.name.startswith("dim_")  # of a DataArray
    return index.name == axis_name or not (is_default or names_row_labels(index.name))


def _kind_of_labels(labels: np.ndarray) -> str:
    """Return "numbers", "dates" or "words". Only labels of one kind can be compared."""
    if labels.dtype.kind in "iuf":
        return "numbers"
    if labels.dtype.kind in "mM" or (len(labels) and hasattr(labels[0], "isoformat")):
        return "dates"
    return "words"


def _counts_all_rows(index: "pd.Index", axis: Axis) -> bool:
    """Whether the index merely counts as many rows as the curve has steps, in their order."""
    if len(index) != axis.size:
        return False
    if hasattr(index, "step"):  # a RangeIndex, as a slice of a longer table has
        return bool(index.step > 0)
    return any(np.array_equal(index, np.arange(axis.size) + first) for first in (0, 1))


def _are_surely_steps(numbers: np.ndarray, axis: Axis) -> bool:
    """Whether whole numbers are all steps of the model's curve, and cannot be the rows of a table of that curve."""
    if axis.labels is None or axis.labels.dtype.kind not in "iuf":
        return False
    if np.array_equal(numbers, axis.labels):
        return True
    exceeds_rows = numbers.min() < 0 or numbers.max() > axis.size
    return bool(exceeds_rows and np.isin(numbers, axis.labels).all())


def steps_in_index(index: "pd.Index", layout: Outputs, name: str) -> np.ndarray | None:
    """Return the steps that a pandas index gives for the curve `name`, or None if its values go by position.

    Dropping, filtering or sorting rows leaves their old numbers in the index, where they look like times.
    Whole numbers that could be either are therefore refused, unless the index has a name that settles it.
    """
    [axis] = layout.arrays[name]
    has_own_steps = name in layout.curves
    axis_name = layout.curves[name].axis if has_own_steps else layout.axis_names(name)[0]
    if index.nlevels > 1 or not len(index):
        return None
    labels = index.to_numpy()
    if _names_steps(index, axis_name):
        return labels

    if index.inferred_type != "integer":
        if has_own_steps:
            return labels
        is_comparable = has_known_steps(axis) and _kind_of_labels(labels) == _kind_of_labels(np.asarray(axis.labels))
        return labels if is_comparable else None

    if not has_own_steps:
        if has_known_steps(axis) and _are_surely_steps(labels.astype(np.int64), axis):
            return labels
        if _counts_all_rows(index, axis):
            return None
    raise DistnetError(
        f"The data of {name!r} have the index {listing(labels.tolist(), 5)}, which may be row numbers or values of "
        f"{axis_name!r}. If it holds the steps, name it, as with rename_axis({axis_name!r}). Otherwise give "
        "distnet.Curve(axis, values), or data in the shape of a prediction, with NaN where nothing was measured."
    )
