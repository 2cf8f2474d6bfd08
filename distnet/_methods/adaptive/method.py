"""The adaptive method: the design that a budget buys, and its fit."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from ..._answers.fit import Fit
from ..._errors import listing
from ..._kernels.walsh.nets import MAX_COLUMNS
from ..._kernels.walsh.walsh_cells import NETS
from ..._store.design import Design
from ..method import Context, Cost, Fitted, Method
from ..sample import NetSample, Workspace
from .race import fit_sparse
from .settings import MIN_BUDGET, Adaptive

_FIRST_BUDGET = 512  # with a tolerance: fewer held-out points cannot be trusted to stop
_RESERVE = 4  # for the points with which a resumed run recognises the model


def _design(budget: int) -> Design:
    """Every design begins with each smaller one. Nets double one at a time, so little of a budget is left over."""
    held_out = min(3 * budget // 16, max(768, budget // 16), 1 << 14)
    size = 1 << ((budget - held_out) // NETS).bit_length() - 1
    doubled = (budget - held_out) // size - NETS
    return Design((2 * size,) * doubled + (size,) * (NETS - doubled), held_out - _RESERVE, MAX_COLUMNS, 64, 1 << 13)


class AdaptiveMethod(Method):
    def __init__(self, settings: Adaptive) -> None:
        self.settings: Adaptive = settings
        self.allowed_failures = settings.allow_failures

    def describe(self) -> dict[str, Any]:
        return {"method": "Adaptive", **asdict(self.settings)}

    def fit_identity(self) -> dict[str, Any]:
        return {"basis": self.settings.basis}

    def designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        halvings = max(0, (self.settings.budget // _FIRST_BUDGET).bit_length() - 1) if self.settings.tolerance else 0
        return [_design(self.settings.budget >> shift) for shift in range(halvings, -1, -1)]

    def cost(self, dim: int, design: Design, outputs: int) -> Cost:
        points = sum(design.net_sizes)
        memory = 1500 * points + min(16 * dim * points, 700 << 20)
        scratch = 100 * points if points > 1 << 16 else 0
        return Cost(20 * points, True, outputs * points // 4096, scratch + 10 * outputs * points, 15 * outputs, memory)

    def smaller(self, dim: int) -> Sequence[Sequence[Adaptive]]:
        halvings = range(1, (self.settings.budget // MIN_BUDGET).bit_length())
        return [[replace(self.settings, budget=self.settings.budget >> shift) for shift in halvings]]

    def remedy(self, dim: int) -> str:
        return "Use more evaluations: a larger budget on the same store reuses these. If that fails, suspect noise."

    def fit(self, context: Context, output: int) -> Fitted:
        sample = NetSample(context.store, context.inputs, context.design.net_sizes, output)
        return fit_sparse(sample, Workspace(context.tasks, context.scratch), self.settings.basis)

    def shortfall(self, fit: Fit) -> str | None:
        if self.settings.tolerance is None:
            return None
        unmet = [output for output in fit.outputs if not output.accuracy.error <= self.settings.tolerance]
        errors = listing(f"{output.accuracy.error:.2e} for {output.name!r}" for output in unmet)
        message = (
            f"The budget of {self.settings.budget:,} ended before the tolerance of {self.settings.tolerance:g} was "
            f"met: the error is {errors}. A larger budget on the same store reuses every evaluation."
        )
        return message if unmet else None
