"""What the runner asks of a method."""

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
    """Beyond the values, which the runner counts itself."""

    candidates: int
    exact: bool  # else ``candidates`` is a lower bound
    tasks: int
    store_bytes: int
    store_files: int
    worker_bytes: int


@dataclass(frozen=True)
class RepeatAllowance:
    """What a design may spend on finding out whether its model is noisy."""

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
        """JSON of every argument."""

    @abstractmethod
    def designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        """The designs to try in turn, each containing the one before."""

    def designs_after(self, inputs: Inputs, existing: int) -> list[Design]:
        """For a new store, which is to get so many existing runs."""
        return self.designs(inputs.dim)

    @abstractmethod
    def cost(self, dim: int, design: Design, outputs: int) -> Cost: ...

    @abstractmethod
    def smaller(self, dim: int) -> Sequence[Sequence[Any]]:
        """Settings that make the run cheaper, in lists from the mildest change to the strongest."""

    @abstractmethod
    def fit(self, dataset: Dataset, workspace: Workspace) -> Selected:
        """Of one number."""

    @abstractmethod
    def remedy(self, dim: int) -> str:
        """What to try when the surrogate explains little."""

    def fit_components(
        self, datasets: Sequence[Dataset], workspace: Workspace, basis: str | None, error: float
    ) -> list[Selected]:
        """Parts of a whole that has this ``error`` already, in one ``basis`` if that is given."""
        return [self.fit(each, workspace) for each in datasets]

    def holds_out(self, dim: int, design: Design) -> bool:
        """The points of the held-out net measure the error, and do not enter the fit."""
        return True

    def repeat_allowance(self, design: Design) -> RepeatAllowance | None:
        """Return what this design may spend on repeats, or None if it makes none."""
        return None

    def check_for_arrays(self) -> None:
        """Refuse settings that suit numbers only."""
        return None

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
        """The settings that, with the runs, decide the surrogate."""
        return self.describe()

    def prepare(self, dataset: Dataset, workspace: Workspace) -> dict[str, Any]:
        """Store what outlives the fit, or check and mend it. Returns notes for the fit's settings."""
        return {}

    def shortfall(self, fit: Fit) -> str | None:
        """Why the next design is needed, if it is."""
        return None
