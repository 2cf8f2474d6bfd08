"""What can be checked of measurements and their noise before a model's outputs are known."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._errors import ArgumentTypeError, DistnetError, real_number
from ..._problem.curve import Curve
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from .index_steps import is_pandas_series
from .places import Places
from .written_values import as_noise, as_readings

if TYPE_CHECKING:
    import pandas as pd

# The user's data by name, as they were given and not yet checked. The key None stands for all outputs.
GivenData = dict[Any, Any]


class MeasuredOutput(NamedTuple):
    """What was measured of one output. The fields after `has_value` have an entry for each measured value."""

    name: str
    has_value: np.ndarray  # a mask in the shape of the user's array, which is false at a gap
    values: np.ndarray
    sides: np.ndarray  # -1 where the truth is only known to be below the value, 1 where above, and otherwise 0
    rows: np.ndarray  # of the table
    places: Places

    @property
    def is_limit(self) -> np.ndarray:
        """By value, whether it is censored: only a detection limit is known."""
        return np.asarray(self.sides != 0)


class DeferredData(ABC):
    """A file, whose columns make sense only once the outputs are known."""

    @abstractmethod
    def read(self, inputs: Inputs, layout: Outputs) -> tuple[GivenData, list[str]]:
        """Return the file's columns by name, and notes on how they were read."""


def is_curve_data(given: object) -> bool:
    """Tell whether some data come with their own axis, as a `Curve`."""
    return isinstance(given, Curve)


def _columns_of_frame(frame: "pd.DataFrame") -> GivenData:
    """Split a DataFrame into its columns, of which a named index is one."""
    if all(frame.index.names):
        frame = frame.reset_index()
    if len(set(frame.columns)) < len(frame.columns):
        raise DistnetError("Two columns of the data have the same name. Rename or drop one.")
    if list(frame.columns) == list(range(frame.shape[1])):
        return {None: frame}
    return {str(key): frame[key] for key in frame}


def _columns_of_series(series: "pd.Series") -> GivenData:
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
    return as_readings("The data", given.values if is_curve_data(given) else given).values


def require_values(data: object) -> None:
    """Refuse data without any number. A table needs only one column with some, since others may hold text or dates."""
    has_numbers = []
    for key, given in columns_of(data).items():
        try:
            has_numbers.append(not np.isnan(_numbers_in(given)).all())
        except ArgumentTypeError:
            if key is None:
                raise
    if not any(has_numbers):
        raise DistnetError("The data have no finite value. Give at least one measurement.")


def is_by_output(noise: object) -> bool:
    """Tell whether a noise is given as a dict, or as a pandas series, and not as one array."""
    return hasattr(noise, "keys") and not hasattr(noise, "columns")


def check_noise(noise: Any) -> None:
    """Refuse a stated noise that is not above 0.

    NaN may stand where nothing was measured, and a covariance matrix need only have a positive diagonal.
    """
    for given in columns_of(noise).values() if is_by_output(noise) else [noise]:
        if given is None:
            continue
        absolute, relative = as_noise(given.values if is_curve_data(given) else given)
        if absolute.ndim == 2 and absolute.shape[0] == absolute.shape[1]:
            absolute = absolute.diagonal()
            relative = relative.diagonal()
        is_negative = np.minimum(absolute, relative) < 0
        is_zero = absolute + relative == 0
        if np.any(is_negative | is_zero) or np.isnan(absolute).all():
            raise DistnetError(
                "noise is the measurements' standard deviation, and must be above 0. Give None to have it estimated."
            )


def gap_marker(failure_value: float | None) -> float:
    """Return the number that marks a gap in the data, or NaN if there is none."""
    if failure_value is None:
        return math.nan
    return real_number("failure_value", failure_value, -math.inf, math.inf, "()")
