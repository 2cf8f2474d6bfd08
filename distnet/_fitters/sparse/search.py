"""The schedule that both bases share: on each level, solve and revise until the error settles."""

import math

import numpy as np

from ..._kernels.term_table import summed
from ..._kernels.terms import constant_term
from ..candidate import Fitted
from ..coefficients import unscaled
from .learning_curve import LearningCurve
from .revision import revise
from .solver import solve
from .space import Draft, Measured, Space
from .training import Training

# A round that lowers the squared error by a smaller share ends the level.
_GAIN_AT_LAST, _GAIN_ON_THE_WAY, _GAIN_WHEN_FULL = 0.04, 0.4, 0.6
_ROUNDS = 60
_CHEAP_POINTS = 2048  # worth up to 3 times
_SOLVER_STEPS = 50
_CLOSE_WORK = 1e9  # terms times points times steps, in a close solve


class Search:
    """A least-squares series on growing prefixes of the runs."""

    def __init__(self, training: Training, space: Space) -> None:
        self._training, self.space, self._curve = training, space, LearningCurve()
        space.use_level(0)
        self._earlier = Draft(constant_term(), np.zeros(1), np.zeros(1))
        self._measure(self._earlier)

    @property
    def _levels_left(self) -> int:
        return len(self._training.levels) - len(self._curve.fitted)

    @property
    def finished(self) -> bool:
        return self._levels_left == 0

    @property
    def _on_cheap_level(self) -> bool:
        """Few points cost little to search well, and judge a basis poorly."""
        return not self.finished and self.latest.count <= _CHEAP_POINTS

    @property
    def _full(self) -> bool:
        return self.latest.draft.terms.size >= self.space.most_terms()

    @property
    def projected_error(self) -> float:
        levels = len(self._training.levels)
        return 0.0 if self._on_cheap_level else self._curve.projected_error(levels, self.space.best_rate)

    def _measure(self, draft: Draft) -> None:
        figures = self.space.measure(draft.terms, draft.coefficients)
        self.latest: Measured = Measured(draft, self.space.count, *figures, self._training.scaling.floor)

    def _solve(self) -> None:
        draft = self.latest.draft
        precondition = self.space.preconditioner(draft)
        tolerance, steps = 1e-4 if precondition else 3e-3 if self._levels_left == 1 else 2e-2, _SOLVER_STEPS
        if self._curve.went_wild:  # a spike hardly shows in the residual, so only a close solve removes it
            tolerance, steps = 1e-6, int(np.clip(_CLOSE_WORK / (draft.terms.size * self.space.count), 12, 150))
        coefficients = solve(self.latest, self.space.gram_times, precondition, tolerance, steps)
        self._measure(draft._replace(coefficients=coefficients))

    def advance(self) -> None:
        """Fit the present level, and test the result on the next one's points."""
        last, self._earlier = self._levels_left == 1, self.latest.draft
        if self._curve.went_wild:
            # Small terms only keep a spike between the points narrow. With them gone, the new points pull it flat.
            large = np.abs(self._earlier.coefficients[1:]) > 0.3 * self._curve.held_out[-1]
            self._measure(self._earlier.take(np.append(0, 1 + np.flatnonzero(large))))
        full = self._full
        if not (full and last):
            self._solve()
        if last or not full:  # a full series can only trade terms, which the last level does better
            self._revise_until_settled(last)
        self._curve.fitted.append(self.latest.error)
        if not last:
            before = self.latest
            self.space.use_level(len(self._curve.fitted))
            self._measure(before.draft._replace(penalties=before.draft.penalties * before.count / self.space.count))
            self._curve.held_out.append(self.latest.error_since(before))

    def _revise_until_settled(self, last: bool) -> None:
        widely, least = True, self.latest.error
        for _ in range(_ROUNDS):
            self._training.workspace.tasks.step("fit")
            self._measure(revise(self.space, self.latest, widely))
            self._solve()
            enough = _GAIN_WHEN_FULL if self._full else _GAIN_AT_LAST if last else _GAIN_ON_THE_WAY
            settled, least = self.latest.error**2 > least**2 * (1 - enough), min(least, self.latest.error)
            if settled and (widely or self._full or not (last or self._on_cheap_level)):
                break
            widely = settled

    @property
    def tested_error(self) -> float:
        """Of the latest series that new points have tested."""
        return self._curve.held_out[-1] * self._training.scaling.scale

    def fitted(self) -> Fitted:
        training, (terms, coefficients, _), scale = self._training, self.latest.draft, self._training.scaling.scale
        change = summed([(terms, coefficients), (self._earlier.terms, -self._earlier.coefficients)])
        pairs = zip(training.levels, self._curve.held_out, strict=False)
        return Fitted(
            self.space.series(*unscaled(terms, coefficients, training.scaling)),
            math.sqrt(self.latest.mean_square) * scale,
            self.space.series(*change) if self.space.errs_in_spikes else None,
            self._curve.fitted[-1] * scale,
            tuple((training.count(sizes), error * scale) for sizes, error in pairs),
            cut_off=self.space.cut_off(self.latest.draft) * scale,
        )
