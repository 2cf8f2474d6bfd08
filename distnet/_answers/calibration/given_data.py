"""What can be checked of measurements and their noise before a model's outputs are known."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._errors import ArgumentTypeError, DistnetError
from ..._problem.curve import Curve
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from .index_steps import is_pandas_series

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
        if hasattr(given, "iloc"):
            given = given.to_numpy(object, na_value=np.nan).tolist()
        values: np.ndarray = np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(f"{what} must be numbers, with NaN where there is none: {error}.") from None
    if np.isinf(values).any():
        raise DistnetError(f"{what} must be finite. Put NaN where there is no value.")
    return np.array(values)


def _columns_of_frame(frame: Any) -> GivenData:
    """Split a DataFrame into its columns, of which a named index is one."""
    if all(frame.index.names):
        frame = frame.reset_index()
    if len(set(frame.columns)) < len(frame.columns):
        raise DistnetError("Two columns of the data have the same name. Rename or drop one.")
    if list(frame.columns) == list(range(frame.shape[1])):
        return {None: frame}
    return {str(key): frame[key] for key in frame}


def _columns_of_series(series: Any) -> GivenData:
    """Read a pandas series that comes alone. Its index holds names, the steps of a curve, or perhaps row numbers."""
    index = series.index
    if len(index) and all(isinstance(label, str) for label in index):
        return dict(series.items())
    if index.nlevels > 1 or index.inferred_type in ("integer", "empty"):
        return {None: series}
    return {None: Curve(index.to_numpy(), series)}


def columns_of(data: Any) -> GivenData:
    """Split the data by name. What an index of whole numbers means is settled later, when the outputs are known."""
    if hasattr(data, "columns"):
        return _columns_of_frame(data)
    if is_pandas_series(data):
        return _columns_of_series(data)
    if hasattr(data, "keys"):
        return {key: data[key] for key in data}
    return {None: data}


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
