"""The adaptive method: the design that a budget buys, and its fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._answers.fit import Fit
from ..._data.dataset import Dataset
from ..._data.folds import LIGHT_ROWS, LIGHT_SEARCH_ROWS, TASK_ROWS, compared_rows
from ..._data.tasks import Workspace
from ..._design.goals.goal import described, joins_columns, nets_serve
from ..._design.nets import SMALL_BUDGET, design_for, most_repeats
from ..._design.settings import MIN_BUDGET, Adaptive
from ..._emulators.series.output import Output
from ..._errors import DistnetError, listing
from ..._fitters.candidate import Regression
from ..._kernels.walsh.spread import MOST_SPREAD_INPUTS, separates_halves
from ..._problem.inputs import Inputs
from ..._selection.validation import Selected
from ..._store.design import Design
from .method import Cost, Method, RepeatAllowance

# With a tolerance, the first budget; and that from which the error figure alone is trusted to stop.
_FIRST_BUDGET, _TRUSTED_BUDGET = 32, 512
MOST_CHOICE_INPUTS, MOST_CHOSEN = 100, 10_000
_ENOUGH_HELD_OUT = 256  # fewer serve the user better inside the fit
# The runs on which cheap fits look for noise. They are at most this share of a design, so that the rest keeps the
# workers busy meanwhile.
_MOST_SCREENED_SHARE = 0.75
# Within that, they are so many for a thorough and for a quick fit, or this share of a large design.
_SCREENED_IF_THOROUGH = 768
_SCREENED_IF_QUICK = 192
_LEAST_SCREENED_SHARE = 1 / 32


def _switches(inputs: Inputs) -> np.ndarray:
    """Return the numbers of the inputs that take two values, about equally often."""
    numbers = []
    for j, marginal in enumerate(inputs.marginals):
        if marginal.discrete:
            lowest, lower, upper, highest = marginal.quantile(np.array([0.01, 0.45, 0.55, 0.99]))
            if lowest == lower < upper == highest:
                numbers.append(j)
    return np.array(numbers, int)


class AdaptiveMethod(Method):
    grows = True

    def __init__(self, settings: Adaptive) -> None:
        self.settings: Adaptive = settings
        self.allowed_failures, self.goal, self.batch = settings.allow_failures, settings.goal, settings.batch
        self._thorough = settings.effort == "full" and settings.basis != "walsh"

    def describe(self) -> dict[str, Any]:
        own = {"method": "Adaptive", **vars(self.settings), "goal": self.goal and described(self.goal)}
        return {name: value for name, value in own.items() if value is not None or name == "tolerance"}

    def fit_identity(self) -> dict[str, Any]:
        joined = {"joined": True} if self.goal and joins_columns(self.goal) else {}
        return {"basis": self.settings.basis, "thorough": self._thorough, **joined}

    def designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        """One net cannot tell apart the Walsh functions that share a cell, so a Walsh run starts on all eight."""
        budget = self.settings.budget
        stored = stored or design_for(0, SMALL_BUDGET if self._may_spread(dim) else 0)
        first = _TRUSTED_BUDGET if stored.spread is None else _FIRST_BUDGET
        halvings = max(0, (budget // first).bit_length() - 1) if self.settings.tolerance else 0
        budgets = [budget >> shift for shift in range(halvings, -1, -1)]
        return [
            self._design(dim, each, stored)
            for each in budgets
            if each == budget or each >= stored.existing + MIN_BUDGET
        ]

    def designs_after(self, inputs: Inputs, existing: int) -> list[Design]:
        """A Sobol' net is a regular fraction of the switches' combinations, and serves only if that is large enough.

        In a small fraction, one switch equals another, or a product of others, in every run. A wrong fit would then
        pass every test. Eight random nets have no such relation in common.
        """
        on_random_nets = self.designs(inputs.dim, replace(design_for(0, 0), existing=existing))
        points = min(on_random_nets[0].evaluations - existing, SMALL_BUDGET)
        if not self._may_spread(inputs.dim):
            return on_random_nets
        switches = _switches(inputs)
        if points > 0 and len(switches) and not separates_halves(inputs.dim, switches, points):
            return on_random_nets
        return self.designs(inputs.dim, replace(design_for(0, SMALL_BUDGET), existing=existing))

    def _may_spread(self, dim: int) -> bool:
        return dim <= MOST_SPREAD_INPUTS and self.settings.basis != "walsh"

    def _design(self, dim: int, budget: int, stored: Design) -> Design:
        """Among many runs or inputs, choosing gains nothing on nets, unless the goal is in one place."""
        if self.goal and not nets_serve(self.goal):
            if dim > MOST_CHOICE_INPUTS or budget - stored.evaluations + stored.chosen > MOST_CHOSEN:
                raise DistnetError(
                    f"A goal may have {MOST_CHOICE_INPUTS} inputs and choose {MOST_CHOSEN:,} runs; this one has "
                    f"{dim:,} and a budget of {budget:,}. Leave out the goal and ask the surrogate, or first use its "
                    "indices to drop the inputs that do not matter."
                )
        elif not (self.goal or stored.listed) or dim > MOST_CHOICE_INPUTS or budget - stored.listed > SMALL_BUDGET:
            nets = design_for(max(0, budget - stored.listed), stored.spread)
            nets = nets.with_repeats(min(stored.repeated, most_repeats(nets.evaluations)))
            return replace(nets, chosen=stored.chosen, existing=stored.existing)
        return replace(stored, budget=budget)

    def repeat_allowance(self, design: Design) -> RepeatAllowance | None:
        """Return it for a fixed design. The first steps toward a tolerance are poor fits of any model, and get none."""
        runs = design.evaluations - design.listed
        is_early_step = design.evaluations < min(self.settings.budget, _TRUSTED_BUDGET)
        if design.budget or design.spread is None or is_early_step or not most_repeats(runs):
            return None
        affordable = max(_SCREENED_IF_THOROUGH if self._thorough else _SCREENED_IF_QUICK, _LEAST_SCREENED_SHARE * runs)
        first_runs = int(min(affordable, _MOST_SCREENED_SHARE * runs))
        return RepeatAllowance(most_repeats(runs), first_runs, self._thorough, self.settings.basis in ("auto", "walsh"))

    def cost(self, dim: int, design: Design, outputs: int) -> Cost:
        points = design.evaluations - design.held_out
        memory = 1500 * points + min(16 * dim * points, 700 << 20)
        memory += 8 * min(compared_rows(points, dim), TASK_ROWS) ** 2 * self._thorough
        scratch = 100 * points if points > 1 << 16 else 0
        return Cost(20 * points, True, outputs * points // 4096, scratch + 10 * outputs * points, 15 * outputs, memory)

    def smaller(self, dim: int) -> Sequence[Sequence[Adaptive]]:
        halvings = range(1, (self.settings.budget // MIN_BUDGET).bit_length())
        return [[replace(self.settings, budget=self.settings.budget >> shift) for shift in halvings]]

    def remedy(self, dim: int) -> str:
        if self.goal and not nets_serve(self.goal):
            return "The runs were chosen for the goal, whose answer does not rest on it. Add some with goal=Accuracy()."
        return "Use more evaluations: a larger budget on the same store reuses these."

    def holds_out(self, dim: int, design: Design) -> bool:
        compares = self._thorough and compared_rows(sum(design.net_sizes), dim) > 0
        return design.held_out + design.repeated >= _ENOUGH_HELD_OUT or (design.spread is None and not compares)

    def fit(self, dataset: Dataset, workspace: Workspace) -> Selected:
        from ..._selection.fitting import fit_regression  # it loads much of SciPy

        regression = replace(self._regression(dataset, None, 0.0), is_yes_or_no=dataset.is_yes_or_no)
        return fit_regression(regression, workspace)

    def _regression(self, dataset: Dataset, basis: str | None, error: float) -> Regression:
        """Describe the fit of one number, which may be a part of a whole that has a `basis` and an `error`."""
        stated = self.settings.basis
        if basis == "learned" and stated != "learned" and not (stated == "auto" and self._thorough):
            basis = "polynomial"
        thorough = self._thorough and basis != "walsh"
        may_bound = stated != "polynomial"  # whoever asks for polynomials may read the coefficients as Hermite's
        return Regression(dataset, basis or stated, thorough, error, may_bound)

    def fit_components(
        self, datasets: Sequence[Dataset], workspace: Workspace, basis: str | None, error: float
    ) -> list[Selected]:
        from ..._selection.fitting import fit_regression  # it loads much of SciPy

        regressions = [self._regression(dataset, basis, error) for dataset in datasets]
        jobs = [partial(fit_regression, regression) for regression in regressions]
        if len(jobs) == 1 or sum(datasets[0].sizes) > TASK_ROWS:
            return [job(workspace) for job in jobs]
        light = sum(datasets[0].sizes) <= (LIGHT_ROWS if regressions[0].thorough else LIGHT_SEARCH_ROWS)
        return workspace.tasks.map("components", [partial(job, Workspace()) for job in jobs], light=light)

    def quick(self) -> Method:
        return AdaptiveMethod(replace(self.settings, effort="quick"))

    def _meets(self, output: Output, evaluations: int, tolerance: float) -> bool:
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
