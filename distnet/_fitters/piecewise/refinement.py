"""From a polynomial search to a series in learned functions: learn, solve and revise in turns."""

import math

import numpy as np

from ..._kernels.one_thread import one_thread
from ..._series.brackets import bracket_deviation, hides_brackets
from ..._series.pieces import SEAM, Pieces
from ..candidate import Fitted
from ..coefficients import pruned, unscaled
from ..sparse.polynomial import PolynomialSpace
from ..sparse.revision import revise
from ..sparse.search import Search
from ..sparse.solver import solve
from ..sparse.space import Draft, Measured
from ..sparse.training import Training
from .backfitting import Backfitting

_FEWEST_POINTS = 48
_FIRST_POINTS = 4096  # on which the first sweeps are cheap
_MOST_POINTS = 1 << 20  # to learn from, since the driver holds a few numbers for each
_SURE_SCORE = 6.0
_SWEEPS, _GAIN, _GAIN_AT_BREAKS = 8, 0.75, 0.85
_WILD = 30  # times less error than with half the points, which no search gains; worth 5 times on a logarithm
_ROUND_OFF = 1e3  # times the floor
_TERM_SHARE = 0.6  # of what polynomials may have, since the functions cost time as well
_SOLVER_WORK = 2e9  # terms times points times steps
_PRUNING_SHARE = 0.1  # of the error


class _Refinement:
    def __init__(self, training: Training, search: Search, enough: float) -> None:
        assert isinstance(search.space, PolynomialSpace)
        self._training, self._space, self.fit, self._freedom = training, search.space, search.latest, 0.0
        self._backfitting, self._enough = Backfitting(training.dataset, self._space), enough
        self._space.term_share = _TERM_SHARE
        # Polynomials that go wild between the points must not be handed down.
        self._honest: float | None = max(search.projected_error, search.latest.error)

    def _measure(self, draft: Draft) -> None:
        figures, floor = self._space.measure(draft.terms, draft.coefficients), self._training.scaling.floor
        self.fit = Measured(draft, self._space.count, *figures, floor, self._freedom)

    def solve(self, draft: Draft) -> None:
        self._measure(draft)
        precondition = self._space.preconditioner(draft)
        steps = int(np.clip(_SOLVER_WORK / (draft.terms.size * self.fit.count), 12, 50))
        found = solve(self.fit, self._space.gram_times, precondition, 1e-4 if precondition else 5e-3, steps)
        self._measure(draft._replace(coefficients=found))

    def _largest(self, count: int) -> Draft:
        rows = 1 + np.argsort(-np.abs(self.fit.draft.coefficients[1:]), kind="stable")[:count]
        return self.fit.draft.take(np.append(0, rows))

    def _keep_sure_terms(self) -> None:
        """The others fit the faults of the present functions, and would hold those in place."""
        bar = _SURE_SCORE * (self._honest or self.fit.error) / math.sqrt(self.fit.count)
        count = max(8, int(np.count_nonzero(np.abs(self.fit.draft.coefficients[1:]) > bar)))
        if self._honest and self.fit.count > self._space.count:  # fewer points would only blur the coefficients
            self._measure(self._largest(count))
        else:
            self.solve(self._largest(min(count, self._space.count // 4)))

    def test(self, level: int) -> float:
        """The error on the points that the level after this one adds."""
        before = self.fit
        self._space.use_level(level + 1)
        self._measure(before.draft)
        self.fit, after = before, self.fit
        self._space.use_level(level)
        return after.error_since(before)

    def revise(self, *widths: bool) -> None:
        for widely in widths:
            self._training.workspace.tasks.step("fit")
            self.solve(revise(self._space, self.fit, widely))

    def sweep(self) -> float:
        """Returns the share of the residual that the new functions alone leave."""
        self._keep_sure_terms()
        with one_thread():
            step = self._backfitting.step(self.fit)
        share = math.sqrt(step.mean_square / (self.fit.mean_square + 1e-300))
        self._space.use_families(step.families)
        self._freedom, self._honest = step.freedom, None
        self.solve(step.draft)
        self.revise(*((False, True, False) if self.fit.count <= 2 * _FIRST_POINTS else (True, False)))
        return share

    @property
    def error(self) -> float:
        draft = self.fit.draft
        return math.hypot(self.fit.error, bracket_deviation(self._space.series(draft.terms, draft.coefficients)))

    @property
    def is_good_enough(self) -> bool:
        return self.fit.error < self._enough

    @property
    def _learned(self) -> list[Pieces]:
        return [family.pieces for family in self._space.families.values() if family.pieces is not None]

    @property
    def has_breaks(self) -> bool:
        return any(each.breaks[:, 4].any() for each in self._learned)

    @property
    def is_rough(self) -> bool:
        return any(np.any(each.breaks[:, 0] != SEAM) or each.anchors.any() for each in self._learned)

    def settle(self, most: int) -> None:
        """Beside a jump bracket, a residual still counts a little, as it may hide smaller jumps."""
        for _ in range(most):
            before = self.fit.error + self.error / 20
            if self.is_good_enough:
                break
            self.sweep()
            if self.fit.error + self.error / 20 > (_GAIN_AT_BREAKS if self.has_breaks else _GAIN) * before:
                break

    def fitted(self) -> Fitted:
        fit, scaling = self.fit, self._training.scaling
        # What is dropped must be small beside the residual too, or it would spoil all predictions for a few.
        terms, kept = pruned(*fit.draft[:2], _PRUNING_SHARE * fit.error * math.sqrt(fit.draft.terms.size / fit.count))
        # The last terms to get in are like the first to stay out, and so peak where the error does.
        last = np.arange(max(1, terms.size * 3 // 4), terms.size)
        likeness = self._space.series(terms.take(last), kept[last]) if len(last) else None
        series, residual = self._space.series(*unscaled(terms, kept, scaling)), math.sqrt(fit.mean_square)
        return Fitted(series, residual * scaling.scale, likeness, fit.error * scaling.scale)


def _score(error: float, freedom: float, count: int) -> float:
    """A residual flatters the more, the more was chosen to suit it."""
    return error / max(0.1, 1 - 1.5 * freedom / count)


def refine(training: Training, search: Search, first_fit: Fitted, enough: float) -> tuple[Fitted, float] | None:
    """From a polynomial ``search``: a fit in learned functions, and the share of the first fit's error that its
    residual promises. None if that is no gain. Learning ends at the error ``enough``."""
    counts = [training.count(sizes) for sizes in training.levels]
    enough = max(enough / training.scaling.scale, _ROUND_OFF * training.scaling.floor)
    suspect = hides_brackets(first_fit.series, counts[-1])
    if counts[-1] < _FEWEST_POINTS or (first_fit.own_error / training.scaling.scale < enough and not suspect):
        return None
    refinement, top = _Refinement(training, search, enough), len(counts) - 1
    first, last = (max(0, int(np.searchsorted(counts, most, "right")) - 1) for most in (_FIRST_POINTS, _MOST_POINTS))
    first = top if counts[-1] <= 2 * _FIRST_POINTS else first

    def score() -> float:
        return _score(refinement.fit.error, refinement.fit.draft.terms.size + refinement.fit.basis_freedom, counts[-1])

    bar = _score(first_fit.own_error / training.scaling.scale, first_fit.series.terms.size, counts[-1])
    tested = dict(first_fit.history).get(counts[first], math.inf) / training.scaling.scale

    def is_hopeful(gain: float) -> bool:
        """A small break may begin to tell only with more points."""
        if first == top:
            return refinement.is_rough or score() < _GAIN * bar
        return refinement.has_breaks or gain * refinement.test(first) < tested

    search.space.use_level(first)
    refinement.sweep()
    if not is_hopeful(2):
        return None
    refinement.settle(_SWEEPS if first == top else 2)
    if last > first:
        if not is_hopeful(4):
            return None
        search.space.use_level(last)
        for _ in range(3):
            if refinement.sweep() > 0.4 or refinement.is_good_enough:
                break
    if top > last:
        search.space.use_level(top)
        refinement.solve(refinement.fit.draft)
        refinement.revise(True)
    refinement.revise(False)
    found = refinement.fitted()
    margin = 1 - 10 / counts[-1] if refinement.is_rough else _GAIN
    if refinement.is_rough:  # polynomials can pass through the points at a singular end, and be far off beside them
        bar = max(bar, search.tested_error / training.scaling.scale / _WILD * search.finished)
    if suspect:
        bar = max(bar, bracket_deviation(found.series) / training.scaling.scale)
    share = score() / (margin * bar)
    return (found._replace(history=first_fit.history), share) if found.series.basis == "learned" and share < 1 else None
