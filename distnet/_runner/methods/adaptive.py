"""The adaptive method as the runner sees it: the designs that a budget buys, their cost, and when to stop.

With a tolerance, the budget is approached in doubling steps, and the study stops at the first one whose fit is
accurate enough. The fit itself is in `distnet._selection`.
"""

import math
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
from ..._design.settings import MIN_BUDGET, Adaptive, stated_arguments
from ..._emulators.series.output import Output
from ..._errors import DistnetError, listing
from ..._fitters.candidate import Regression
from ..._fitters.sparse.term_cap import is_all_legendre, term_cap
from ..._kernels.walsh.spread import MOST_SPREAD_INPUTS, separates_halves
from ..._problem.inputs import Inputs
from ..._selection.validation import Selected
from ..._series.families import Families
from ..._store.design import Design
from .method import CappedSearch, Cost, Method, RepeatAllowance

# Runs in the first step toward a tolerance.
_FIRST_BUDGET = 32
# Runs from which the error estimate alone is trusted to stop a study. Fewer may have missed a jump.
_TRUSTED_BUDGET = 512
# The most inputs for which points are chosen one by one. Choosing gets slow beyond this.
MOST_CHOICE_INPUTS = 1000
# The same for a surrogate that is to be good everywhere. Among more inputs, chosen points gain nothing over nets.
_MOST_INPUTS_FOR_GAPS = 100
# The most runs that a goal may choose, since choosing gets slow with those too.
MOST_CHOSEN = 10_000
# Runs that are enough to measure the error on their own. Fewer serve the user better inside the fit.
_ENOUGH_HELD_OUT = 256

# Cheap fits look for noise in the first runs of a design. These runs are at most this share of it, so that the rest
# keeps the workers busy meanwhile.
_MOST_SCREENED_SHARE = 0.75
# Within that limit, their number before a thorough fit.
_SCREENED_IF_THOROUGH = 768
# Their number before a quick fit.
_SCREENED_IF_QUICK = 192
# Their share of a large design, where that comes to more.
_LEAST_SCREENED_SHARE = 1 / 32

# The CPU time of a whole search that reaches the cap on terms, for each term and run, on a recent core. Measured.
_SECONDS_WITH_LEGENDRE = 8e-9
# The same with other polynomials.
_SECONDS_WITH_OTHERS = 4e-8
# The memory for each term that a raised cap adds, most of which goes to the terms that are proposed beside it.
_BYTES_PER_TERM = 4000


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
    """Does the work of `Adaptive`."""

    grows = True

    def __init__(self, settings: Adaptive) -> None:
        self.settings: Adaptive = settings
        self.allowed_failures = settings.allow_failures
        self.goal = settings.goal
        self.batch = settings.batch
        self._thorough = settings.effort == "full" and settings.basis != "walsh"
        self._term_factor = 1.0 if settings.basis == "walsh" else settings.term_factor  # Walsh series have no cap

    def describe(self) -> dict[str, Any]:
        goal = {"goal": described(self.goal)} if self.goal else {}
        return {"method": "Adaptive", **stated_arguments(self.settings), **goal}

    def fit_identity(self) -> dict[str, Any]:
        identity: dict[str, Any] = {"basis": self.settings.basis, "thorough": self._thorough}
        if self.goal and joins_columns(self.goal):
            identity["joined"] = True
        if self._term_factor != 1:
            identity["term_factor"] = self._term_factor
        return identity

    def designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        """Return the design for the budget, preceded by those for its successive halves if there is a tolerance.

        A new store starts on one Sobol' net where it may. One net cannot tell apart the Walsh functions that share a
        cell, so a Walsh run starts on all eight random nets.
        """
        budget = self.settings.budget
        stored = stored or design_for(0, SMALL_BUDGET if self._may_spread(dim) else 0)
        first_budget = _TRUSTED_BUDGET if stored.spread is None else _FIRST_BUDGET
        halvings = max(0, (budget // first_budget).bit_length() - 1) if self.settings.tolerance else 0
        early_budgets = [budget >> shift for shift in range(halvings, 0, -1)]
        early_budgets = [early for early in early_budgets if early >= stored.existing + MIN_BUDGET]
        return [self._design(dim, step_budget, stored) for step_budget in [*early_budgets, budget]]

    def designs_after(self, inputs: Inputs, existing: int) -> list[Design]:
        """Return the designs for a new store, starting on a Sobol' net unless that would confound two-level inputs.

        For such switches, a Sobol' net is a regular fractional factorial design. In a small fraction, one switch
        equals another, or a product of others, in every run. A wrong fit would then pass every test. Eight random
        nets have no such relation in common.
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
        """Tell whether a design may start on a Sobol' net, which spreads few points better than random nets do."""
        return dim <= MOST_SPREAD_INPUTS and self.settings.basis != "walsh"

    def _design(self, dim: int, budget: int, stored: Design) -> Design:
        """Return the design that extends the `stored` one to a budget, by chosen points or on nets.

        With many runs or inputs, choosing points gains nothing over nets, unless the goal is about one region.
        """
        if self.goal and not nets_serve(self.goal):
            chosen_in_all = budget - stored.evaluations + stored.chosen
            if dim > MOST_CHOICE_INPUTS or chosen_in_all > MOST_CHOSEN:
                raise DistnetError(
                    f"A goal may have {MOST_CHOICE_INPUTS:,} inputs and choose {MOST_CHOSEN:,} runs; this one has "
                    f"{dim:,} and a budget of {budget:,}. Leave out the goal and ask the surrogate, or first use its "
                    "indices to drop the inputs that do not matter."
                )
            return replace(stored, budget=budget)

        budget_left = budget - stored.listed
        choosing_pays = dim <= _MOST_INPUTS_FOR_GAPS and budget_left <= SMALL_BUDGET
        if (self.goal or stored.listed) and choosing_pays:
            return replace(stored, budget=budget)

        nets = design_for(max(0, budget_left), stored.spread)
        nets = nets.with_repeats(min(stored.repeated, most_repeats(nets.evaluations)))
        return replace(nets, chosen=stored.chosen, existing=stored.existing)

    def repeat_allowance(self, design: Design) -> RepeatAllowance | None:
        """Return what a design on nets may spend on repeats, or None if it makes none.

        The first steps toward a tolerance get none, because they give a poor fit with or without noise.
        """
        runs = design.evaluations - design.listed
        is_early_step = design.evaluations < min(self.settings.budget, _TRUSTED_BUDGET)
        if design.budget or design.spread is None or is_early_step or not most_repeats(runs):
            return None
        usual_screened = _SCREENED_IF_THOROUGH if self._thorough else _SCREENED_IF_QUICK
        affordable = max(usual_screened, _LEAST_SCREENED_SHARE * runs)
        return RepeatAllowance(
            repeats=most_repeats(runs),
            first_runs=int(min(affordable, _MOST_SCREENED_SHARE * runs)),
            thorough=self._thorough,
            walsh=self.settings.basis in ("auto", "walsh"),
        )

    def cost(self, dim: int, design: Design, outputs: int) -> Cost:
        """Estimate the cost of the fit, by rules of thumb for each training point."""
        points = design.evaluations - design.held_out
        memory = 1500 * points + min(16 * dim * points, 700 << 20)
        if self._thorough:  # a square matrix of doubles, for the runs on which fits are compared
            memory += 8 * min(compared_rows(points, dim), TASK_ROWS) ** 2
        added_terms = min(term_cap(points, self._term_factor), points // 2) - term_cap(points, 1.0)
        memory += _BYTES_PER_TERM * max(0, added_terms)
        scratch_bytes = 100 * points if points > 1 << 16 else 0
        return Cost(
            candidates=20 * points,
            exact=True,
            tasks=outputs * points // 4096,
            store_bytes=scratch_bytes + 10 * outputs * points,
            store_files=15 * outputs,
            worker_bytes=memory,
        )

    def capped_search(self, inputs: Inputs, design: Design) -> CappedSearch | None:
        points = design.evaluations - design.held_out
        most_terms = points // 2  # which the runs allow, whatever the cap
        if self.settings.basis == "walsh" or term_cap(points, 1.0, is_legendre=False) >= most_terms:
            return None
        is_legendre = is_all_legendre(inputs, Families(inputs))
        terms = min(term_cap(points, self._term_factor, is_legendre=is_legendre), most_terms)
        return CappedSearch(terms, terms * points * (_SECONDS_WITH_LEGENDRE if is_legendre else _SECONDS_WITH_OTHERS))

    def smaller(self, dim: int) -> Sequence[Sequence[Adaptive]]:
        """Suggest the successive halves of the budget, and those of a raised cap on terms."""
        settings = self.settings
        budget_halvings = range(1, (settings.budget // MIN_BUDGET).bit_length())
        cap_halvings = range(1, math.ceil(math.log2(self._term_factor)) + 1)
        return [
            [replace(settings, budget=settings.budget >> shift) for shift in budget_halvings],
            [replace(settings, term_factor=max(1, self._term_factor / 2**shift)) for shift in cap_halvings],
        ]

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
        if dataset.term_factor != self._term_factor:  # a copy would lose what the dataset has cached
            dataset = replace(dataset, term_factor=self._term_factor)
        return Regression(dataset, basis or stated, thorough, error, may_bound, may_project=stated == "auto")

    def fit_components(
        self, datasets: Sequence[Dataset], workspace: Workspace, basis: str | None, error: float
    ) -> list[Selected]:
        from ..._selection.fitting import fit_regression  # it loads much of SciPy

        regressions = [self._regression(dataset, basis, error) for dataset in datasets]
        jobs = [partial(fit_regression, regression) for regression in regressions]
        rows = sum(datasets[0].sizes)
        if len(jobs) == 1 or rows > TASK_ROWS:  # each fit gets all the workers, in turn
            return [job(workspace) for job in jobs]
        light = rows <= (LIGHT_ROWS if regressions[0].thorough else LIGHT_SEARCH_ROWS)
        return workspace.tasks.map("components", [partial(job, Workspace()) for job in jobs], light=light)

    def quick(self) -> Method:
        return AdaptiveMethod(replace(self.settings, effort="quick"))

    def _meets(self, output: Output, evaluations: int, tolerance: float) -> bool:
        """Tell whether an output is accurate enough to stop.

        Few points may have missed a jump. Stopping on them therefore takes a smooth fit that is not constant, and the
        upper end of the error's interval must be within the tolerance.
        """
        accuracy = output.accuracy
        is_estimate_trusted = 2 * evaluations > min(self.settings.budget, _TRUSTED_BUDGET * 3 // 2)
        if is_estimate_trusted:
            return accuracy.error <= tolerance
        highest_error = accuracy.error * accuracy.high_factor
        return highest_error <= tolerance and output.series.basis != "walsh" and len(output.series.used) > 0

    def shortfall(self, fit: Fit) -> str | None:
        if self.settings.tolerance is None:
            return None
        unmet = [output for output in fit.judged if not self._meets(output, fit.evaluations, self.settings.tolerance)]
        if not unmet:
            return None
        errors = listing(f"{output.accuracy.error:.2e} for {output.name!r}" for output in unmet)
        is_capped = any(output.is_capped for output in fit.outputs)
        about_cap = " The cap on terms binds, so a larger term_factor may do without new runs." if is_capped else ""
        return (
            f"The budget of {self.settings.budget:,} ended before the tolerance of {self.settings.tolerance:g} was "
            f"met: the error is {errors}. A larger budget on the same store reuses every evaluation.{about_cap}"
        )
