"""The types of what users pass to the public functions, and of what they get back.

The aliases are strings, so that pandas and the methods need not be imported to define them.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from pandas import DataFrame

    from .._design.settings import Adaptive
    from .._median.settings import Median
    from .._problem.given import Correlated

# A local path. Where it names a store, it may also be a URL.
PathOrUrl: TypeAlias = str | os.PathLike[str]

# Keyword arguments for an fsspec file system.
StorageOptions: TypeAlias = Mapping[str, Any]

# The inputs of a model: a count, ranges or distributions in order or by name, a table of them, or a parameter file.
# A distribution may come from any of several libraries, which share no base class.
InputsLike: TypeAlias = "int | Sequence[object] | Mapping[str, object] | Correlated | DataFrame | PathOrUrl"

# The settings of the method that chooses the runs and fits them.
MethodSettings: TypeAlias = "Adaptive | Median"

# Rows of numbers or categories: an array, a data frame, or columns by name.
TableLike: TypeAlias = "ArrayLike | Mapping[str, Any] | DataFrame"

# A limit on the outputs: one for all, an array that broadcasts against one prediction, or either of those by output.
LimitLike: TypeAlias = "ArrayLike | Mapping[str, ArrayLike]"

# A result with a value for each output. It is a float for one number, an array for several numbers or for one curve
# or field, and a dict by output where the shapes of the outputs differ.
ByOutput: TypeAlias = float | np.ndarray | dict[str, float | np.ndarray]

# The low and high ends of an interval for each output: a pair for one number, and otherwise a last axis of length 2.
IntervalByOutput: TypeAlias = tuple[float, float] | np.ndarray | dict[str, tuple[float, float] | np.ndarray]


class DaskClient(Protocol):
    """A ``distributed.Client``, which only the package `_runner` may import."""

    def scheduler_info(self) -> Mapping[str, Any]:
        """Describe the cluster's workers."""
