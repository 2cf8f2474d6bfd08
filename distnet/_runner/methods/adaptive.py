"""The adaptive method: the design that a budget buys, and its fit."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from ..._answers.arrays import ArrayOutput
from ..._answers.fit import Fit, Output
from ..._data.dataset import Dataset
from ..._data.folds import TASK_ROWS, compared_rows
from ..._data.tasks import Workspace
from ..._design.nets import SMALL_BUDGET, design_for
from ..._design.settings import MIN_BUDGET, Adaptive
from ..._errors import listing
from ..._fitters.candidate import Regression
from ..._kernels.walsh.spread import MOST_SPREAD_INPUTS
from ..._selection.validation import Selected
from ..._store.design import Design
from .method import Cost, Method

# With a tolerance, the first budget; and that from which the error figure alone is trusted to stop.
_FIRST_BUDGET, _TRUSTED_BUDGET = 32, 512
_ENOUGH_HELD_OUT = 256  # fewer serve the user better inside the fit


class AdaptiveMethod(Method):
    grows = True

    def __init__(self, settings: Adaptive) -> None:
        self.settings: Adaptive = settings
        self.allowed_failures = settings.allow_failures
        self._thorough = settings.effort == "full" and settings.basis != "walsh"

    def describe(self) -> dict[str, Any]:
        return {"method": "Adaptive", **asdict(self.settings)}

    def fit_identity(self) -> dict[str, Any]:
        return {"basis": self.settings.basis, "thorough": self._thorough}

    def designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        """One net cannot tell apart the Walsh functions that share a cell, so a Walsh run starts on all eight."""
        budget, sobol = self.settings.budget, dim <= MOST_SPREAD_INPUTS and self.settings.basis != "walsh"
        spread = stored.spread if stored else SMALL_BUDGET * sobol
        first = _TRUSTED_BUDGET if spread is None else _FIRST_BUDGET
        halvings = max(0, (budget // first).bit_length() - 1) if self.settings.tolerance else 0
        return [design_for(budget >> shift, spread) for shift in range(halvings, -1, -1)]

    def cost(self, dim: int, design: Design, outputs: int) -> Cost:
        points = sum(design.net_sizes)
        memory = 1500 * points + min(16 * dim * points, 700 << 20)
        memory += 8 * min(compared_rows(points, dim), TASK_ROWS) ** 2 * self._thorough
        scratch = 100 * points if points > 1 << 16 else 0
        return Cost(20 * points, True, outputs * points // 4096, scratch + 10 * outputs * points, 15 * outputs, memory)

    def smaller(self, dim: int) -> Sequence[Sequence[Adaptive]]:
        halvings = range(1, (self.settings.budget // MIN_BUDGET).bit_length())
        return [[replace(self.settings, budget=self.settings.budget >> shift) for shift in halvings]]

    def remedy(self, dim: int) -> str:
        return "Use more evaluations: a larger budget on the same store reuses these. If that fails, suspect noise."

    def holds_out(self, dim: int, design: Design) -> bool:
        compares = self._thorough and compared_rows(sum(design.net_sizes), dim) > 0
        return design.held_out >= _ENOUGH_HELD_OUT or (design.spread is None and not compares)

    def fit(self, dataset: Dataset, workspace: Workspace) -> Selected:
        return self.fit_components([dataset], workspace, None, 0.0)[0]

    def fit_components(
        self, datasets: Sequence[Dataset], workspace: Workspace, basis: str | None, error: float
    ) -> list[Selected]:
        from ..._selection.fitting import fit_regression  # it loads much of SciPy

        own = self.settings.basis
        if basis == "learned" and own != "learned" and not (own == "auto" and self._thorough):
            basis = "polynomial"
        thorough = self._thorough and basis != "walsh"
        jobs = [partial(fit_regression, Regression(each, basis or own, thorough, error)) for each in datasets]
        if len(jobs) == 1 or sum(datasets[0].sizes) > TASK_ROWS:
            return [job(workspace) for job in jobs]
        return workspace.tasks.map("components", [partial(job, Workspace()) for job in jobs])

    def quick(self) -> Method:
        return AdaptiveMethod(replace(self.settings, effort="quick"))

    def _meets(self, output: Output | ArrayOutput, evaluations: int, tolerance: float) -> bool:
        """Few points may have missed a jump, so to stop on them takes a smooth fit, and all of its interval."""
        accuracy, series = output.accuracy, output.series
        if 2 * evaluations > min(self.settings.budget, _TRUSTED_BUDGET * 3 // 2):
            return accuracy.error <= tolerance
        return accuracy.error * accuracy.high_factor <= tolerance and series.basis != "walsh" and len(series.used) > 0

    def shortfall(self, fit: Fit) -> str | None:
        if self.settings.tolerance is None:
            return None
        unmet = [output for output in fit.judged if not self._meets(output, fit.evaluations, self.settings.tolerance)]
        errors = listing(f"{output.accuracy.error:.2e} for {output.name!r}" for output in unmet)
        message = (
            f"The budget of {self.settings.budget:,} ended before the tolerance of {self.settings.tolerance:g} was "
            f"met: the error is {errors}. A larger budget on the same store reuses every evaluation."
        )
        return message if unmet else None
