"""Answers as xarray objects. xarray is optional, and is imported only when one is built."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import import_extra
from .._problem.outputs import Outputs

Axes = Mapping[str, Any]  # By the name of each axis, in order, its labels or None.


def axes_of(layout: Outputs, name: str) -> dict[str, Any]:
    """Return the axes of an output. A scalar has none."""
    labels = [axis.labels for axis in layout.arrays.get(name, ())]
    return dict(zip(layout.axis_names(name), labels, strict=True))


def joined(axes: Axes, name: str, labels: Any, *, first: bool = False) -> dict[str, Any]:
    """Return the axes with one more, last or `first`. Underscores are added to its name if that is taken."""
    while name in axes:
        name += "_"
    return {name: labels, **axes} if first else {**axes, name: labels}


def labelled(values: Any, axes: Axes) -> Any:
    """Return a copy of the values as a DataArray on these axes."""
    coords = {name: np.array(labels) for name, labels in axes.items() if labels is not None}
    return import_extra("xarray", "xarray").DataArray(np.array(values), coords, list(axes))


def dataset(variables: Mapping[str, Any]) -> Any:
    """Return a Dataset of these DataArrays."""
    return import_extra("xarray", "xarray").Dataset(variables)


def indices_dataset(indices: Any, cells: Axes) -> Any:
    """Return a Dataset of both kinds of Sobol' index, with bounds and intervals, on the `cells` and the inputs."""
    axes = joined(cells, "input", list(indices.names))
    variables = {}
    for kind in ("first_order", "total_order"):
        variables[kind] = labelled(getattr(indices, kind), axes)
        for stem, ranges in ((kind, f"{kind}_bounds"), (f"{kind}_interval", f"{kind}_interval")):
            low, high = np.moveaxis(getattr(indices, ranges), -1, 0)
            variables[f"{stem}_low"] = labelled(low, axes)
            variables[f"{stem}_high"] = labelled(high, axes)
    return dataset(variables)
