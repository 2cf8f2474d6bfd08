"""CellAnswers as xarray objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import import_extra
from .._problem.outputs import Outputs

Axes = Mapping[str, Any]  # the labels of each, or None


def axes_of(layout: Outputs, name: str) -> dict[str, Any]:
    return dict(zip(layout.axis_names(name), (axis.labels for axis in layout.arrays.get(name, ())), strict=True))


def joined(axes: Axes, name: str, labels: Any, *, first: bool = False) -> dict[str, Any]:
    """With one more axis, which gives way if its name is taken."""
    while name in axes:
        name += "_"
    return {name: labels, **axes} if first else {**axes, name: labels}


def labelled(values: Any, axes: Axes) -> Any:
    coords = {name: np.array(labels) for name, labels in axes.items() if labels is not None}
    return import_extra("xarray", "xarray").DataArray(np.array(values), coords, list(axes))


def dataset(variables: Mapping[str, Any]) -> Any:
    return import_extra("xarray", "xarray").Dataset(variables)


def indices_dataset(indices: Any, cells: Axes) -> Any:
    axes, variables = joined(cells, "input", list(indices.names)), {}
    for kind in ("first_order", "total_order"):
        variables[kind] = labelled(getattr(indices, kind), axes)
        for stem, ranges in ((kind, f"{kind}_bounds"), (f"{kind}_interval", f"{kind}_interval")):
            low, high = np.moveaxis(getattr(indices, ranges), -1, 0)
            variables |= {f"{stem}_low": labelled(low, axes), f"{stem}_high": labelled(high, axes)}
    return dataset(variables)
