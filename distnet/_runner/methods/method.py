"""The interface through which the runner asks a method for its designs, its cost and its fit.

A *design* is a plan of points: how many lie on each digital net, and how many are held out to measure the error.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..._answers.fit import Fit
from ..._data.dataset import Dataset
from ..._data.tasks import Workspace
from ..._design.goals.goal import Goal
from ..._problem.inputs import Inputs
from ..._selection.validation import Selected
from ..._store.design import Design


@dataclass(frozen=True)
class Cost:
    """What a fit needs beyond the stored values of the runs, which the runner counts itself."""

    candidates: int
    exact: bool  # else ``candidates`` is a lower bound
    tasks: int
    store_bytes: int
    store_files: int
    worker_bytes: int


@dataclass(frozen=True)
class CappedSearch:
    """The search for one series, if it goes on until it reaches the cap on terms."""

    terms: int
    seconds: float  # of CPU time, roughly


@dataclass(frozen=True)
class RepeatAllowance:
    """How many runs a design may repeat to find out whether its model is noisy, and how that is decided."""

    repeats: int  # at most, counting those that it has
    first_runs: int  # on which cheap fits decide whether any is needed
    thorough: bool  # the real fit will try Gaussian processes
    walsh: bool  # it may use Walsh functions


class Method(ABC):
    """The work behind one of the public settings classes."""

    settings: Any
    allowed_failures = 0.0
    goal: Goal | None = None
    batch: int | None = None
    grows = False  # a store takes any budget, and its fit to more runs is the better one

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the method's name and all its arguments, as JSON."""

    @abstractmethod
    def designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        """Return the designs to try in turn, each containing the one before."""

    def designs_after(self, inputs: Inputs, existing: int) -> list[Design]:
        """Return the designs for a new store that will take in `existing` runs."""
        return self.designs(inputs.dim)

    @abstractmethod
    def cost(self, dim: int, design: Design, outputs: int) -> Cost:
        """Estimate what it takes to fit so many scalar `outputs` on a design."""

    @abstractmethod
    def smaller(self, dim: int) -> Sequence[Sequence[Any]]:
        """Return settings that make the run cheaper, in lists from the mildest change to the strongest."""

    @abstractmethod
    def fit(self, dataset: Dataset, workspace: Workspace) -> Selected:
        """Fit a dataset that has one scalar output."""

    @abstractmethod
    def remedy(self, dim: int) -> str:
        """Return advice for a user whose surrogate explains little."""

    def fit_components(
        self, datasets: Sequence[Dataset], workspace: Workspace, basis: str | None, error: float
    ) -> list[Selected]:
        """Fit some principal components of an array that has this `error` already, in one `basis` if that is given."""
        return [self.fit(dataset, workspace) for dataset in datasets]

    def capped_search(self, inputs: Inputs, design: Design) -> CappedSearch | None:
        """Return the cap on terms and what it takes to reach it, or None if no cap can bind on this design."""
        return None

    def holds_out(self, dim: int, design: Design) -> bool:
        """Tell whether the points of the held-out net only measure the error, and stay out of the fit."""
        return True

    def repeat_allowance(self, design: Design) -> RepeatAllowance | None:
        """Return what this design may spend on repeats, or None if it makes none."""
        return None

    def check_for_arrays(self) -> None:
        """Refuse settings that suit scalar outputs only."""
        return None

    def roughly(self) -> "Method":
        """Return the same method, with a `cost` that is quicker to find and may be too high."""
        return self

    def quick(self) -> "Method | None":
        """Return the cheapest method for one column, or None if a plain array's columns are always fitted alone."""
        return None

    def identity(self) -> dict[str, Any]:
        """Return the settings that a store must share with this method. A value of None matches anything."""
        return {"method": type(self.settings).__name__}

    def fit_identity(self) -> dict[str, Any]:
        """Return the settings that, together with the runs, decide the surrogate."""
        return self.describe()

    def prepare(self, dataset: Dataset, workspace: Workspace) -> dict[str, Any]:
        """Store what outlives the fit, or check and mend it. Returns notes for the fit's settings."""
        return {}

    def shortfall(self, fit: Fit) -> str | None:
        """Return the reason why a larger design is needed, or None if this fit will do."""
        return None
