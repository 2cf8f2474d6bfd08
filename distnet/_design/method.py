"""What the runner asks of a method, and what it offers one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._answers.accuracy import ValidationPredictions
from .._answers.fit import Fit
from .._data.sample import Tasks
from .._problem.inputs import Inputs
from .._series.series import Series
from .._store.design import Design
from .._store.run import RunStore
from .._store.scratch import Scratch


class Fitted(NamedTuple):
    series: Series
    residual: float = 0.0  # root mean square on points of the fit, where that is no more than the error
    last_change: Series | None = None  # peaks where the error does: what the second half of the data changed, say
    own_error: float = 0.0  # as the search itself judges it, from its residual
    validation: ValidationPredictions | None = None  # by cross-validation
    history: tuple[tuple[int, float], ...] = ()  # of fits to fewer points: their number, and the error on later ones
    held_out: np.ndarray | None = None  # the series at every held-out point, if tasks have found that
    totals: np.ndarray | None = None  # likewise, its `rough_totals`


@dataclass(frozen=True)
class Context:
    store: RunStore
    inputs: Inputs
    design: Design
    tasks: Tasks
    scratch: Scratch  # of this fit alone


@dataclass(frozen=True)
class Cost:
    """Beyond the values, which the runner counts itself."""

    candidates: int
    exact: bool  # else ``candidates`` is a lower bound
    tasks: int
    store_bytes: int
    store_files: int
    worker_bytes: int


class Method(ABC):
    """The work behind one of the public settings classes."""

    settings: Any
    allowed_failures = 0.0

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """JSON of every argument."""

    @abstractmethod
    def designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        """The designs to try in turn, each containing the one before."""

    @abstractmethod
    def cost(self, dim: int, design: Design, outputs: int) -> Cost: ...

    @abstractmethod
    def smaller(self, dim: int) -> Sequence[Sequence[Any]]:
        """Settings that make the run cheaper, in lists from the mildest change to the strongest."""

    @abstractmethod
    def fit(self, context: Context, output: int) -> Fitted: ...

    @abstractmethod
    def remedy(self, dim: int) -> str:
        """What to try when the surrogate explains little."""

    def fit_several(self, context: Context, outputs: range, basis: str | None, error: float) -> list[Fitted]:
        """Parts of a whole that has this ``error`` already, in one ``basis`` if that is given."""
        return [self.fit(context, output) for output in outputs]

    def roughly(self) -> "Method":
        """The same, with a `cost` that is quicker to find and may be too high."""
        return self

    def quick(self) -> "Method | None":
        """The cheapest fit of one column alone. None if the columns of a plain array are always fitted alone."""
        return None

    def identity(self) -> dict[str, Any]:
        """The settings that a store must share with this method. None matches anything."""
        return {"method": type(self.settings).__name__}

    def fit_identity(self) -> dict[str, Any]:
        """The settings that, with the design, decide the surrogate."""
        return self.describe()

    def prepare(self, context: Context) -> dict[str, Any]:
        """Store what outlives the fit, or check and mend it. Returns notes for the fit's settings."""
        return {}

    def shortfall(self, fit: Fit) -> str | None:
        """Why the next design is needed, if it is."""
        return None
