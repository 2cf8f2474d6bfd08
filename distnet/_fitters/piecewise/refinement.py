"""From a polynomial search to a series in learned functions, by alternating least squares.

A *sweep* learns each input's functions with the coefficients held, then solves for the coefficients and revises the
terms with the functions held. The first sweeps use a level with few points, and more follow only if they show
promise.
A *bracket* is the gap between two points in which a jump lies. It adds an error that no residual shows.

*Learned functions* are piecewise polynomials that replace an input's usual ones, and a *break* is a kink or a jump
in one. A *level* is a prefix of the runs, twice as long as the one before, and a *draft* is the series under
construction. The constants were chosen by trial.
"""

import math
from typing import NamedTuple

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
from .edges import KIND, SIZE

_FEWEST_POINTS = 48  # below which no function is learned
_FIRST_POINTS = 4096  # on which the first sweeps are cheap
_CHEAP_POINTS = 2 * _FIRST_POINTS  # up to which all sweeps use all points, and revise more often
_MOST_POINTS = 1 << 20  # to learn from, since the driver holds a few numbers for each
_SURE_SCORE = 6.0  # standard errors, from which a term is kept while functions are learned
_SWEEPS = 8  # at most, after the first, if they use all points
_TRIAL_SWEEPS = 2  # at most, after the first, if more points are to follow
_LARGE_SWEEPS = 3  # at most, on those points
_GAIN = 0.75  # the ratio of errors that a sweep, or learning as a whole, must get below
_GAIN_AT_BREAKS = 0.85  # the same for a sweep with kinks or jumps, which are located only gradually
_LARGE_GAIN = 0.4  # the ratio of residuals that a sweep on many points must reach to repay another
_WILD = 30  # the most by which doubling the points is believed to divide the error of polynomials
_ROUND_OFF = 1e3  # an error within so many times round-off leaves nothing to learn
_TERM_SHARE = 0.6  # of what polynomials may have, since the functions cost time as well
_SOLVER_WORK = 2e9  # terms times points times steps, which bounds the time of a solve
_PRUNING_SHARE = 0.1  # of the error, which dropping small terms at the end may cost


class Refined(NamedTuple):
    """A fit in learned functions."""

    fitted: Fitted
    error_share: float  # of the first fit's error, which its residual promises; below 1


class _Refinement:
    """A series whose functions are being learned. It takes over the search's space, and works in scaled units."""

    def __init__(self, training: Training, search: Search, enough: float) -> None:
        assert isinstance(search.space, PolynomialSpace)
        self.fit = search.latest
        self._training = training
        self._space = search.space
        self._space.term_share = _TERM_SHARE
        self._backfitting = Backfitting(training.dataset, self._space)
        self._enough = enough
        self._basis_freedom = 0.0
        # The search's error, until the first sweep. Polynomials that go wild between the points have a far smaller
        # residual, and must not be handed down on the strength of that.
        self._search_error: float | None = max(search.projected_error, search.latest.error)

    def _measure(self, draft: Draft) -> Measured:
        mean_square, correlations = self._space.measure(draft.terms, draft.coefficients)
        floor = self._training.scaling.floor
        return Measured(draft, self._space.count, mean_square, correlations, floor, self._basis_freedom)

    def solve(self, draft: Draft) -> None:
        """Fit this draft's coefficients on the present level, and make it the present series."""
        start = self._measure(draft)
        precondition = self._space.preconditioner(draft)
        tolerance = 1e-4 if precondition else 5e-3
        steps = int(np.clip(_SOLVER_WORK / (draft.terms.size * start.count), 12, 50))
        coefficients = solve(start, self._space.gram_times, precondition, tolerance, steps)
        self.fit = self._measure(draft._replace(coefficients=coefficients))

    def _largest(self, count: int) -> Draft:
        """Return the present series with only its constant and its `count` largest terms."""
        rows = 1 + np.argsort(-np.abs(self.fit.draft.coefficients[1:]), kind="stable")[:count]
        return self.fit.draft.take(np.append(0, rows))

    def _keep_sure_terms(self) -> None:
        """Drop the doubtful terms. They fit the faults of the present functions, and would hold those in place."""
        threshold = _SURE_SCORE * (self._search_error or self.fit.error) / math.sqrt(self.fit.count)
        count = max(8, int(np.count_nonzero(np.abs(self.fit.draft.coefficients[1:]) > threshold)))
        if self._search_error and self.fit.count > self._space.count:  # fewer points would only blur the coefficients
            self.fit = self._measure(self._largest(count))
        else:
            self.solve(self._largest(min(count, self._space.count // 4)))

    def held_out_error(self, level: int) -> float:
        """Return the error on the points that the next level adds to this one, which must be the present one."""
        self._space.use_level(level + 1)
        on_next_level = self._measure(self.fit.draft)
        self._space.use_level(level)
        return on_next_level.error_since(self.fit)

    def revise(self, *, widely: bool) -> None:
        """Admit and drop terms once, and solve."""
        self._training.workspace.tasks.step("fit")
        self.solve(revise(self._space, self.fit, widely))

    def sweep(self) -> float:
        """Make one sweep, and return the share of the residual that the new functions alone leave."""
        self._keep_sure_terms()
        with one_thread():
            step = self._backfitting.step(self.fit)
        share = math.sqrt(step.mean_square / (self.fit.mean_square + 1e-300))
        self._space.use_families(step.families)
        self._basis_freedom = step.freedom
        self._search_error = None
        self.solve(step.draft)
        if self.fit.count <= _CHEAP_POINTS:
            self.revise(widely=False)
        self.revise(widely=True)
        self.revise(widely=False)
        return share

    @property
    def is_good_enough(self) -> bool:
        return self.fit.error < self._enough

    @property
    def _learned(self) -> list[Pieces]:
        return [family.pieces for family in self._space.families.values() if family.pieces is not None]

    @property
    def has_breaks(self) -> bool:
        """Whether the points clearly bear out a kink or a jump."""
        return any(pieces.breaks[:, SIZE].any() for pieces in self._learned)

    @property
    def is_rough(self) -> bool:
        """Whether any function has a kink, a jump or a singular end."""
        return any(np.any(pieces.breaks[:, KIND] != SEAM) or pieces.anchors.any() for pieces in self._learned)

    def penalised_error(self, count: int) -> float:
        """Return the error with a surcharge for the terms and functions that were chosen from `count` points."""
        return _penalised(self.fit.error, self.fit.draft.terms.size + self.fit.basis_freedom, count)

    def _progress_measure(self) -> float:
        """Return what sweeps try to lower. Brackets count only a little, since a residual may hide smaller jumps."""
        draft = self.fit.draft
        brackets = bracket_deviation(self._space.series(draft.terms, draft.coefficients))
        return self.fit.error + math.hypot(self.fit.error, brackets) / 20

    def settle(self, most_sweeps: int) -> None:
        """Make sweeps until one gains little, or the error is small enough."""
        for _ in range(most_sweeps):
            if self.is_good_enough:
                break
            before = self._progress_measure()
            self.sweep()
            if self._progress_measure() > (_GAIN_AT_BREAKS if self.has_breaks else _GAIN) * before:
                break

    def fitted(self) -> Fitted:
        """Return the present series in the output's unit, without its negligible terms."""
        fit = self.fit
        scaling = self._training.scaling
        # What is dropped must be small beside the residual too, or it would spoil all predictions for a few.
        most_lost = _PRUNING_SHARE * fit.error * math.sqrt(fit.draft.terms.size / fit.count)
        terms, coefficients = pruned(fit.draft.terms, fit.draft.coefficients, most_lost)
        # The last terms to get in are like the first to stay out, and so peak where the error does.
        smallest = np.arange(max(1, terms.size * 3 // 4), terms.size)
        last_change = self._space.series(terms.take(smallest), coefficients[smallest]) if len(smallest) else None
        return Fitted(
            self._space.series(*unscaled(terms, coefficients, scaling)),
            residual=math.sqrt(fit.mean_square) * scaling.scale,
            last_change=last_change,
            own_error=fit.error * scaling.scale,
            is_capped=self._space.is_capped(fit.draft),
        )


def _penalised(error: float, freedom: float, count: int) -> float:
    """Raise an error for the degrees of freedom. The more were fitted, the more a residual understates the error."""
    return error / max(0.1, 1 - 1.5 * freedom / count)


def _level_within(counts: list[int], most_points: int) -> int:
    """Return the last level that has at most so many points, or else the first."""
    return max(0, int(np.searchsorted(counts, most_points, "right")) - 1)


def refine(training: Training, search: Search, first_fit: Fitted, enough: float) -> Refined | None:
    """Learn functions, starting from a polynomial `search`. Return None unless the result beats `first_fit`.

    Learning ends at the error `enough`, in the output's unit. The search cannot be advanced afterwards.
    """
    scale = training.scaling.scale
    counts = [training.count(sizes) for sizes in training.levels]
    point_count = counts[-1]
    enough = max(enough / scale, _ROUND_OFF * training.scaling.floor)
    may_hide_brackets = hides_brackets(first_fit.series, point_count)
    if point_count < _FEWEST_POINTS or (first_fit.own_error / scale < enough and not may_hide_brackets):
        return None

    top_level = len(counts) - 1
    first_level = top_level if point_count <= _CHEAP_POINTS else _level_within(counts, _FIRST_POINTS)
    learning_level = _level_within(counts, _MOST_POINTS)
    error_to_beat = _penalised(first_fit.own_error / scale, first_fit.series.terms.size, point_count)
    held_out_error_to_beat = dict(first_fit.history).get(counts[first_level], math.inf) / scale
    refinement = _Refinement(training, search, enough)

    def is_hopeful(lead: float) -> bool:
        """Tell whether to go on. A small break may begin to tell only with more points, so any break is enough."""
        if first_level == top_level:
            return refinement.is_rough or refinement.penalised_error(point_count) < _GAIN * error_to_beat
        return refinement.has_breaks or lead * refinement.held_out_error(first_level) < held_out_error_to_beat

    search.space.use_level(first_level)
    refinement.sweep()
    if not is_hopeful(lead=2):
        return None
    refinement.settle(_SWEEPS if first_level == top_level else _TRIAL_SWEEPS)
    if learning_level > first_level:
        if not is_hopeful(lead=4):
            return None
        search.space.use_level(learning_level)
        for _ in range(_LARGE_SWEEPS):
            if refinement.sweep() > _LARGE_GAIN or refinement.is_good_enough:
                break
    if top_level > learning_level:
        search.space.use_level(top_level)
        refinement.solve(refinement.fit.draft)
        refinement.revise(widely=True)
    refinement.revise(widely=False)
    fitted = refinement.fitted()

    # Smooth functions must win clearly, and rough ones only just.
    margin = 1 - 10 / point_count if refinement.is_rough else _GAIN
    if refinement.is_rough and search.finished:
        # Polynomials can pass through the points at a singular end, and be far off beside them.
        error_to_beat = max(error_to_beat, search.tested_error / scale / _WILD)
    if may_hide_brackets:
        error_to_beat = max(error_to_beat, bracket_deviation(fitted.series) / scale)
    error_share = refinement.penalised_error(point_count) / (margin * error_to_beat)
    if fitted.series.basis == "learned" and error_share < 1:
        return Refined(fitted._replace(history=first_fit.history), error_share)
    return None
