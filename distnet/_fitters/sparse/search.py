"""The schedule of the sparse search, in any basis: on each level, solve and revise until the error settles.

A *level* is a prefix of the runs, twice as long as the one before. On each, the search repeats two steps: *revise*
the terms of its *draft* series by stepwise selection, and *solve* for their coefficients by ridge regression. A
series is *full* if it has as many terms as the level allows. It has *gone wild* if it fits its points well, but
spikes between them.

Each level starts from the series of the one before, which its new points first test. So most rounds run on few
points, and the tests give a learning curve for free. The constants were chosen by trial.
"""

import math

import numpy as np

from ..._kernels.one_thread import one_thread
from ..._kernels.term_table import summed
from ..._kernels.terms import constant_term
from ..candidate import Fitted
from ..coefficients import unscaled
from .learning_curve import LearningCurve
from .revision import revise
from .solver import solve
from .space import Draft, Measured, Space, Trail
from .training import Training

# A round that lowers the squared error by a smaller share than these ends a level.
_GAIN_AT_LAST = 0.04  # on the last level, whose series is the result
_GAIN_ON_THE_WAY = 0.4  # on earlier levels, which only give the next a start
_GAIN_WHEN_FULL = 0.6  # of a series that may have no more terms
_ROUNDS = 60  # at most, on one level
_CHEAP_POINTS = 2048  # levels up to this size cost little, and are searched well in every basis
_SOLVER_STEPS = 50  # at most, in an ordinary solve
_CLOSE_WORK = 1e9  # terms times points times steps, which bounds the time of a close solve
_SMALL_TERM = 0.3  # of the error on new points; a series that went wild loses its smaller coefficients
# A quick search in bounded polynomials ends a level once its residual is so many times below the last level's error
# at new points. What error is left then lies in the tails, where more rounds do not help.
_BEYOND_THE_TEST = 100


class Search:
    """A least-squares series on growing prefixes of the runs, which are called levels.

    A search that is to reach the error `enough`, in the output's unit, refines no level far below that.
    Call `advance` until it is `finished`, and then `fitted`. `latest` is its present series, in scaled units.
    """

    def __init__(self, training: Training, space: Space, enough: float = 0.0) -> None:
        self.space = space
        self._training = training
        self._enough = enough / training.scaling.scale
        self._curve = LearningCurve()
        self._cheap_levels: list[Measured] = []
        space.use_level(0)
        self._earlier = Draft(constant_term(), coefficients=np.zeros(1), penalties=np.zeros(1))
        self._measure(self._earlier)

    @property
    def _levels_left(self) -> int:
        return len(self._training.levels) - len(self._curve.fitted)

    @property
    def finished(self) -> bool:
        return self._levels_left == 0

    @property
    def _on_cheap_level(self) -> bool:
        """Whether the points are so few that they cost little to search well, and judge a basis poorly."""
        return not self.finished and self.latest.count <= _CHEAP_POINTS

    @property
    def _is_full(self) -> bool:
        return self.latest.draft.terms.size >= self.space.most_terms()

    @property
    def projected_error(self) -> float:
        """The scaled error that the search has reached or can hope for. It is 0 while the levels are cheap."""
        if self._on_cheap_level:
            return 0.0
        return self._curve.projected_error(len(self._training.levels), self.space.best_rate)

    @property
    def tested_error(self) -> float:
        """The error of the latest series that new points have tested, in the output's unit."""
        return self._curve.held_out[-1] * self._training.scaling.scale

    def _measure(self, draft: Draft) -> None:
        """Make this draft the latest, with its residual on the present level."""
        mean_square, correlations = self.space.measure(draft.terms, draft.coefficients)
        floor = self._training.scaling.floor
        self.latest: Measured = Measured(draft, self.space.count, mean_square, correlations, floor)

    def _solve(self) -> None:
        """Refit the latest draft's coefficients, only as closely as this stage needs."""
        draft = self.latest.draft
        precondition = self.space.preconditioner(draft)
        steps = _SOLVER_STEPS
        if self._curve.went_wild:  # a spike hardly shows in the residual, so only a close solve removes it
            tolerance = 1e-6
            steps = int(np.clip(_CLOSE_WORK / (draft.terms.size * self.space.count), 12, 150))
        elif precondition:
            tolerance = 1e-4
        else:
            tolerance = 3e-3 if self._levels_left == 1 else 2e-2
        coefficients = solve(self.latest, self.space.gram_times, precondition, tolerance, steps)
        self._measure(draft._replace(coefficients=coefficients))

    def advance(self) -> None:
        """Fit the present level, and test the result on the next one's points."""
        is_last = self._levels_left == 1
        self._earlier = self.latest.draft
        if self._curve.went_wild:
            # Small terms only keep a spike between the points narrow. With them gone, the new points pull it flat.
            is_large = np.abs(self._earlier.coefficients[1:]) > _SMALL_TERM * self._curve.held_out[-1]
            self._measure(self._earlier.take(np.append(0, 1 + np.flatnonzero(is_large))))
        is_full = self._is_full
        with one_thread():  # once, and not anew in each solve
            if not (is_full and is_last):
                self._solve()
            if is_last or not is_full:  # a full series can only trade terms, which the last level does better
                self._revise_until_settled(is_last)
        self._end_level()

    def retrace(self, trail: Trail) -> None:
        """Take over the first levels from a search of all runs, as far as they hold none that is hidden here."""
        scaling = self._training.scaling
        for level in trail.levels:
            if level.count != self.space.count:
                break
            coefficients = level.draft.coefficients * (trail.scaling.scale / scaling.scale)
            coefficients[0] += scaling.apply(np.array(trail.scaling.offset))
            self._measure(level.draft._replace(coefficients=coefficients))
            self._end_level()

    def _end_level(self) -> None:
        """Note the level's error. If another level follows, move on to it, and test the series on its new points."""
        level = self.latest
        self._curve.fitted.append(level.error)
        if self.finished:
            return
        # Keep this level for the folds of cross-validation to reuse. Those of a thorough fit search afresh instead.
        # So they do if an input takes few values, since a fold may lack one and then allows it fewer degrees.
        if self._on_cheap_level and not (self._training.thorough or self._training.dataset.coarse):
            self._cheap_levels.append(level)
        self.space.use_level(len(self._curve.fitted))
        penalties = level.draft.penalties * level.count / self.space.count  # The same prior weighs less on more points.
        self._measure(level.draft._replace(penalties=penalties))
        self._curve.held_out.append(self.latest.error_since(level))

    def _revise_until_settled(self, is_last: bool) -> None:
        """Admit and drop terms in rounds, until one gains little or the residual is as small as is of use."""
        small_enough = self._enough / 2  # since a residual understates the error
        if self.space.bounded and self._curve.held_out and not self._training.thorough:
            small_enough = max(small_enough, self._curve.held_out[-1] / _BEYOND_THE_TEST)
        least_gain = _GAIN_AT_LAST if is_last else _GAIN_ON_THE_WAY
        is_thorough = is_last or self._on_cheap_level
        least_error = self.latest.error
        widely = True
        for _ in range(_ROUNDS):
            self._training.workspace.tasks.step("fit")
            self._measure(revise(self.space, self.latest, widely))
            self._solve()
            error = self.latest.error
            needed_gain = _GAIN_WHEN_FULL if self._is_full else least_gain
            is_settled = error**2 > least_error**2 * (1 - needed_gain)
            if error < small_enough or (is_settled and (widely or self._is_full or not is_thorough)):
                break
            least_error = min(least_error, error)
            widely = is_settled  # before giving up, look beyond the neighbours once more

    def fitted(self) -> Fitted:
        """Return the latest series in the output's unit, with what the search knows of its error."""
        training = self._training
        scale = training.scaling.scale
        terms, coefficients, _ = self.latest.draft
        change = summed([(terms, coefficients), (self._earlier.terms, -self._earlier.coefficients)])
        tests = zip(training.levels, self._curve.held_out, strict=False)
        return Fitted(
            self.space.series(*unscaled(terms, coefficients, training.scaling)),
            residual=math.sqrt(self.latest.mean_square) * scale,
            last_change=self.space.series(*change) if self.space.errs_in_spikes else None,
            own_error=self._curve.fitted[-1] * scale,
            history=tuple((training.count(sizes), error * scale) for sizes, error in tests),
            cut_off=self.space.cut_off(self.latest.draft) * scale,
            trail=Trail(self.space.bounded, training.scaling, tuple(self._cheap_levels)),
            is_capped=self.space.is_capped(self.latest.draft),
        )
