"""What can be checked of measurements and their noise before a model's outputs are known."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._errors import ArgumentTypeError, DistnetError
from ..._problem.curve import Curve
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs

GivenData = dict[Any, Any]  # by name; the key None stands for all outputs


class DeferredData(ABC):
    """A file, whose columns make sense only once the outputs are known."""

    @abstractmethod
    def read(self, inputs: Inputs, layout: Outputs) -> tuple[GivenData, list[str]]:
        """Also notes."""


def is_curve_data(given: Any) -> bool:
    return isinstance(given, Curve)


def as_values(what: str, given: Any) -> np.ndarray:
    """NaN where there is none."""
    try:
        if isinstance(given, str | bytes) or np.iscomplexobj(given):
            raise ValueError(f"got {given!r}")
        if hasattr(given, "to_numpy") and hasattr(given, "index"):
            given = given.to_numpy(object, na_value=np.nan).tolist()
        values: np.ndarray = np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(f"{what} must be numbers, with NaN where there is none: {error}.") from None
    if np.isinf(values).any():
        raise DistnetError(f"{what} must be finite. Put NaN where there is no value.")
    return np.array(values)


def _of_series(series: Any) -> Any:
    """An index that only counts the rows is no axis."""
    counts = type(series.index).__name__ == "RangeIndex" and not series.index.name
    return series if counts or series.index.nlevels > 1 else Curve(series.index.to_numpy(), series)


def columns_of(data: Any) -> GivenData:
    if hasattr(data, "columns"):
        data = data.reset_index() if all(data.index.names) else data
        if len(set(data.columns)) < len(data.columns):
            raise DistnetError("Two columns of the data have the same name. Rename or drop one.")
        return {None: data} if list(data.columns) == [*range(data.shape[1])] else {str(key): data[key] for key in data}
    if hasattr(data, "index") and hasattr(data, "to_numpy"):
        by_name = len(data) and all(isinstance(each, str) for each in data.index)
        return dict(data.items()) if by_name else {None: _of_series(data)}
    if not hasattr(data, "keys"):
        return {None: data}
    own = {key: data[key] for key in data}
    pandas = [key for key, each in own.items() if hasattr(each, "index") and getattr(each.index, "name", None)]
    return own | {key: _of_series(own[key]) for key in pandas}


def _numbers_in(given: Any) -> np.ndarray:
    return as_values("The data", given.values if is_curve_data(given) else given)


def require_values(data: Any) -> None:
    """A table's other columns may hold words or dates."""
    found = []
    for key, given in columns_of(data).items():
        try:
            found.append(not np.isnan(_numbers_in(given)).all())
        except ArgumentTypeError:
            if key is None:
                raise
    if not any(found):
        raise DistnetError("The data have no finite value. Give at least one measurement.")


def check_noise(noise: Any) -> None:
    """NaN may stand where nothing was measured, and a covariance matrix need only have a positive diagonal."""
    if noise is None:
        return
    for given in columns_of(noise).values() if hasattr(noise, "keys") and not hasattr(noise, "columns") else [noise]:
        if given is None:
            continue
        values = as_values("noise", given.values if is_curve_data(given) else given)
        values = values.diagonal() if values.ndim == 2 and values.shape[0] == values.shape[1] else values
        if np.any(values <= 0) or np.isnan(values).all():
            raise DistnetError(
                "noise is the measurements' standard deviation, and must be above 0. Give None to have it estimated."
            )
