"""The adaptive method: its arguments, and the design that a budget buys."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass, replace
from typing import Any

from ..._answers.fit import Fit
from ..._errors import DistnetError, listing, real_number, suggestion, whole_number
from ..._kernels.walsh.nets import MAX_COLUMNS
from ..._kernels.walsh.walsh_cells import NETS
from ..._store.design import Design
from ..method import Context, Cost, Fitted, Method
from .polynomial import PolynomialSearch
from .race import race
from .search import Search
from .training import Training
from .walsh import WalshSearch

_SEARCHES: dict[str, type[Search]] = {"polynomial": PolynomialSearch, "walsh": WalshSearch}
MIN_BUDGET, MAX_BUDGET = 64, 1 << 26
_FIRST_BUDGET = 512  # with a tolerance: fewer held-out points cannot be trusted to stop
_RESERVE = 4  # for the points with which a resumed run recognises the model


def _design(budget: int) -> Design:
    """Every design begins with each smaller one. Nets double one at a time, so little of a budget is left over."""
    held_out = min(3 * budget // 16, max(768, budget // 16), 1 << 14)
    size = 1 << ((budget - held_out) // NETS).bit_length() - 1
    doubled = (budget - held_out) // size - NETS
    return Design((2 * size,) * doubled + (size,) * (NETS - doubled), held_out - _RESERVE, MAX_COLUMNS, 64, 1 << 13)


@dataclass(frozen=True)
class Adaptive(Method):
    """Grow a sparse series from at most ``budget`` evaluations. There is nothing to tune.

    A larger budget on the same store reuses every evaluation.

    Parameters
    ----------
    budget : int
        The most evaluations to spend, held-out ones included; at least 64.
    basis : {"auto", "walsh", "polynomial"}
        Walsh functions suit jumps and roughness, polynomials suit smooth models. "auto" chooses for
        each output.
    tolerance : float, optional
        Start small, and double the evaluations until every output's `error` is at most this.
    allow_failures : float
        The share of points, below 1, that may fail without stopping the run.
    """

    budget: int
    _: KW_ONLY
    basis: str = "auto"
    tolerance: float | None = None
    allow_failures: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "budget", whole_number("budget", self.budget, MIN_BUDGET, MAX_BUDGET))
        object.__setattr__(self, "allow_failures", real_number("allow_failures", self.allow_failures, 0, 1, "[)"))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", real_number("tolerance", self.tolerance, 0, math.inf, "()"))
        if self.basis not in ("auto", *_SEARCHES):
            raise DistnetError(f"There is no basis {self.basis!r}. {suggestion(self.basis, ['auto', *_SEARCHES])}")

    @property
    def _allowed_failures(self) -> float:  # type: ignore[override]
        return self.allow_failures

    def _settings(self) -> dict[str, Any]:
        return {"method": "Adaptive", **asdict(self)}

    def _fit_identity(self) -> dict[str, Any]:
        return {"basis": self.basis}

    def _designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        halvings = max(0, (self.budget // _FIRST_BUDGET).bit_length() - 1) if self.tolerance else 0
        return [_design(self.budget >> shift) for shift in range(halvings, -1, -1)]

    def _cost(self, dim: int, design: Design, outputs: int) -> Cost:
        points = sum(design.net_sizes)
        memory = 1500 * points + min(16 * dim * points, 700 << 20)
        scratch = 100 * points if points > 1 << 16 else 0
        return Cost(20 * points, True, outputs * points // 4096, scratch + 10 * outputs * points, 15 * outputs, memory)

    def _smaller(self, dim: int) -> Sequence[Sequence[Method]]:
        halvings = range(1, (self.budget // MIN_BUDGET).bit_length())
        return [[replace(self, budget=self.budget >> shift) for shift in halvings]]

    def _remedy(self, dim: int) -> str:
        return "Use more evaluations: a larger budget on the same store reuses these. If that fails, suspect noise."

    def _fit(self, context: Context, output: int) -> Fitted:
        training = Training(context, output)
        winner = race([kind(training) for name, kind in _SEARCHES.items() if self.basis in (name, "auto")])
        return Fitted(winner.series(), winner.residual, winner.last_change() if winner.errs_in_spikes else None)

    def _shortfall(self, fit: Fit) -> str | None:
        if self.tolerance is None:
            return None
        unmet = [output for output in fit.outputs if not output.accuracy.error <= self.tolerance]
        errors = listing(f"{output.accuracy.error:.2e} for {output.name!r}" for output in unmet)
        message = (
            f"The budget of {self.budget:,} ended before the tolerance of {self.tolerance:g} was met: the error is "
            f"{errors}. A larger budget on the same store reuses every evaluation."
        )
        return message if unmet else None
