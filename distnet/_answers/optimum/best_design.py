"""The best design under emulators of its cost and its constraints, with an interval for its value.

A "figure" is the cost, which has the number 0, or the margin of one of the question's bounds, numbered from 1.

A *margin* is above 0 where its bound is violated, and for a curve or field it is that of the worst element, or *cell*.

1. A cheap model of the figures, from the emulators' medians, is searched over the whole box.
2. The result is *checked*: its figures and probabilities are estimated with full care.
3. It is moved until those estimates meet the constraints, and the interval for its cost is worked out.

A *dense* model depends on all of many inputs, so that predictions are dear. A *barrier* is one more margin, which is
above 0 where runs are likely to fail.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._emulators.emulator import Emulator
from ..estimate import Estimate
from ..probability.chances import event_probability
from ..probability.events import Condition, EmulatedEvent
from ..probability.sampling import QUICK_POINTS, Sampler
from .box import DesignBox
from .correction import CheckedDesign, cost_doubt, settled_design
from .feasibility import BestDesign, DesignEstimates
from .question import DesignQuestion, OutputValues
from .robust import Margins, RobustProblem
from .solver import search

# These constants were chosen by trial, unless a comment derives them.

# The number of local searches where no input varies.
_EFFORT = 8
# The number where some do, which makes each search far dearer.
_ROBUST_EFFORT = 4
# The most rounds of sampling and searching.
_ROUNDS = 12
# The points of each tail's sample in the later rounds.
_TAIL_POINTS = 1 << 14
# The same two for a dense model. The final correction makes up for the rougher search.
_DENSE_ROUNDS = 4
_DENSE_TAIL_POINTS = 1 << 12
# The size of a batch in the sample that gives a design's final probabilities.
_BATCH_POINTS = 1 << 12
# A possible violation is not worth a note below this share of the figure's unit, and of the limit.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class Figure:
    """The largest of ``side * (value - origin) / scale`` over all cells of some emulators."""

    emulators: Sequence[Emulator]
    side: int = 1
    origin: float = 0.0
    scale: float = 1.0

    def of(self, values: np.ndarray) -> np.ndarray:
        """Return the figure of values whose last axis has all the cells."""
        return np.asarray(np.fmax.reduce(self.side * (values - self.origin), axis=-1) / self.scale)

    def conditions(self) -> list[Condition]:
        """Return the conditions of which any makes the figure exceed 0."""
        limits = (self.origin, np.inf) if self.side > 0 else (-np.inf, self.origin)
        return [Condition.of(emulator, *limits) for emulator in self.emulators]


def margins_of(figures: Sequence[Figure], question: DesignQuestion, dim: int) -> Margins:
    """Return the figures' medians, as a function of points in so many inputs, and of any further scores of the noise.

    Only a figure with an allowed probability has noise. Figures that share an emulator evaluate it once.
    """
    of_runs = {number for name in question.allowed_chances for number in question.figures_of(name)}

    def margins(points: np.ndarray, numbers: list[int]) -> np.ndarray:
        @functools.cache
        def median(emulator: Emulator, is_of_a_run: bool) -> np.ndarray:
            return emulator.median(points if is_of_a_run else points[:, :dim])

        columns = []
        for number in numbers:
            figure = figures[number]
            medians = [median(emulator, number in of_runs) for emulator in figure.emulators]
            columns.append(figure.of(np.hstack(medians)))
        return np.column_stack(columns)

    return margins


class DesignEmulators(NamedTuple):
    """All that the search for a best design knows of the model."""

    figures: Sequence[Figure]
    units: np.ndarray  # by figure, what 1 is in the user's units
    # From some points that stand for one design, and some of its figures by number, to its outputs or their means.
    outputs_at: Callable[[np.ndarray, dict[int, float]], OutputValues]
    exact_means: Margins | None = None  # the figures' means over the varying inputs, if a formula gives them
    barrier: Callable[[np.ndarray], np.ndarray] | None = None  # from points to their barrier, if any run has failed


class _DesignSearch:
    """One search for the best design. A design is a point in the unit box of the chosen inputs, called `unit`."""

    def __init__(
        self, question: DesignQuestion, box: DesignBox, emulators: DesignEmulators, rng: np.random.Generator
    ) -> None:
        self._question = question
        self._box = box
        self._emulators = emulators
        self._rng = rng
        self._rounds = _DENSE_ROUNDS if box.is_dense else _ROUNDS
        self._tail_points = _DENSE_TAIL_POINTS if box.is_dense else _TAIL_POINTS
        dim = box.inputs.dim
        self._margins = margins_of(emulators.figures, question, dim)
        self._problem = None
        if question.is_robust:
            all_emulators = [emulator for figure in emulators.figures for emulator in figure.emulators]
            columns = np.concatenate([emulator.columns for emulator in all_emulators])
            # Any columns beyond the inputs hold scores of the noise.
            noise_scores = len(np.unique(columns[columns >= dim])) if question.allowed_chances else 0
            self._problem = RobustProblem(
                question, box, self._margins, rng, emulators.exact_means, emulators.barrier, noise_scores
            )

    def _plain_figures(self, unit: np.ndarray) -> np.ndarray:
        """Return the ``(designs, figures)`` values where no input varies, with a last column for any barrier."""
        points = self._box.points(unit)
        figures = self._margins(points, list(range(len(self._emulators.figures))))
        barrier = self._emulators.barrier
        return np.column_stack([figures, barrier(points)]) if barrier else figures

    def _given(self, point: np.ndarray) -> list[Figure]:
        """Return the figures as functions of the varying inputs alone, at this design."""
        figures = self._emulators.figures
        emulators = dict.fromkeys(emulator for figure in figures for emulator in figure.emulators)
        given = {emulator: emulator.given(self._question.chosen, point) for emulator in emulators}
        return [replace(figure, emulators=[given[emulator] for emulator in figure.emulators]) for figure in figures]

    def _interval(self, figure: Figure) -> np.ndarray:
        """Return a figure's value, or its mean if inputs vary, and then the lower and upper end of its interval."""
        intervals = [emulator.mean() for emulator in figure.emulators]
        value, *ends = figure.of(np.hstack(intervals))
        return np.array([value, *ends[:: figure.side]])  # the side -1 swaps the ends

    def _chance_of_leaving(self, figures: list[Figure], name: str) -> Estimate:
        """Estimate the probability that an output, or any cell of it, is outside its range.

        Each design gets the same random numbers, so that the estimate moves smoothly with it.
        """
        bounds = [figures[number] for number in self._question.figures_of(name)]
        event = EmulatedEvent([[condition] for bound in bounds for condition in bound.conditions()])
        sampler = Sampler(event.emulators, seed=0, most_points=_BATCH_POINTS, search_points=QUICK_POINTS)
        answer = event_probability(event, sampler)
        return Estimate(answer.value.item(), answer.low.item(), answer.high.item(), (), "Chance of leaving the range")

    def _points(self, unit: np.ndarray) -> np.ndarray:
        """Return the ``(n, inputs)`` points that stand for a design: itself, joined with a sample of what varies."""
        if self._problem and len(self._question.varying):
            points = self._problem.joined(unit[None], self._problem.plain_sample(QUICK_POINTS))
            return points[:, : self._box.inputs.dim]  # without the scores of the noise
        return self._box.points(unit[None])

    def _check(self, unit: np.ndarray) -> CheckedDesign:
        """Make the final estimates at one design."""
        question = self._question
        points = self._points(unit)
        figures = self._given(points[0])
        intervals = {number: self._interval(figures[number]) for number in [0, *question.figures_on_the_mean]}
        figure_values = {number: float(value) for number, (value, _, _) in intervals.items()}
        values = self._emulators.outputs_at(points, figure_values)
        chances = {name: self._chance_of_leaving(figures, name) for name in question.uncertain_outputs}
        if not self._problem:
            return CheckedDesign(unit, DesignEstimates(values, chances), self._plain_figures, intervals)
        tails = self._problem.tails(unit, self._tail_points)
        return CheckedDesign(unit, DesignEstimates(values, chances), self._problem.figures([tails]), intervals, tails)

    def _risky_outputs(self, design: CheckedDesign) -> list[str]:
        """Name the outputs whose 95% interval reaches noticeably beyond a limit on their value or their mean."""
        risky = []
        for number in self._question.figures_on_the_mean:
            bound = self._question.bounds[number - 1]
            relative_limit = abs(bound.limit) / self._emulators.units[number]
            _, _, highest_margin = design.intervals[number]
            if highest_margin > _NEGLIGIBLE * min(1, relative_limit or 1):
                risky.append(bound.name)
        return list(dict.fromkeys(risky))

    def best(self, start: np.ndarray | None) -> BestDesign:
        """Search, settle the result on the allowed side of each constraint, and work out the error of its cost."""
        question = self._question
        units = self._emulators.units
        if self._problem:
            start, _ = self._problem.solve(_ROBUST_EFFORT, self._rounds, self._tail_points)
        elif start is None:
            start = search(self._plain_figures, self._box, self._rng, _EFFORT)
        design = settled_design(question, self._box, start, self._check, units)
        cost, *ends = design.intervals[0]
        errors = np.abs(np.array(ends) - cost) * units[0] + cost_doubt(question, self._box, design, units)
        risky = [] if design.estimates.violated_outputs(question) else self._risky_outputs(design)
        return BestDesign(self._points(design.unit), design.estimates, errors, risky)


def best_design(
    question: DesignQuestion,
    box: DesignBox,
    emulators: DesignEmulators,
    rng: np.random.Generator,
    start: np.ndarray | None = None,
) -> BestDesign:
    """Search the box, and settle the result on the allowed side of each constraint.

    Where no input varies, a `start` takes the place of the search.
    """
    return _DesignSearch(question, box, emulators, rng).best(start)
