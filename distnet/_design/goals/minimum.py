"""The goal of a best design: runs go where the cost may be least, and the constraints hold."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..._answers.estimate import Estimate
from ..._answers.goal_answer import AnswerSoFar
from ..._answers.optimum.box import DesignBox
from ..._answers.optimum.correction import CheckedDesign, cost_doubt, settled_design
from ..._answers.optimum.descent import Figures
from ..._answers.optimum.feasibility import DesignEstimates
from ..._answers.optimum.question import (
    DesignQuestion,
    OutputValues,
    cells_by_name,
    chances_of,
    chosen_inputs,
    ranges_of,
    values_by_name,
)
from ..._answers.optimum.result import Optimum, constraint_notes, named, optimum_record
from ..._answers.optimum.solver import search
from ..._answers.subset_simulation import BATCHES, STUDENT
from ..._emulators.processes.known_runs import FAILING
from ..._errors import ArgumentTypeError, DistnetError, flag
from ..._moved import public
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..observations import Observations
from ..plain_search import PlainSearch
from ..robust_search import RobustSearch
from ..whole_emulators import WholeEmulators
from .goal import Goal, GoalSearch, Proposal, check_inputs, confined, first_widening, search_for

# The most ends of ranges. Each gets emulators of its own.
MOST_BOUNDS = 32
# The most cells whose values the answer shows.
_MOST_SHOWN = 1024
# Half of a 95% interval, in the emulator's standard deviations. It exceeds 1.96, since a search seeks out its errors.
_HALF_WIDTH = 2.5
# The variance that the first points' normal scores gain where there are probability constraints.
_WIDENING = 2.0
# The effort of the final search under uncertainty: its local searches, its rounds, and the size of its samples.
_FINAL_EFFORT = 4
_FINAL_ROUNDS = 9
_FINAL_POINTS = 1 << 14
# The size of the sample on which the outputs without a constraint are averaged.
_POINTS_FOR_OTHERS = 1024
# The size of each of the samples for the mean cost, while the study goes on.
_INTERIM_POINTS = 32
# The relative sampling error that a probability's interval allows for, and the least upper end that it has.
_SAMPLING_ERROR = 0.03
_LEAST_UPPER_END = 1e-11
_MORE_RUNS = "A larger budget on the same store goes on with the goal."


@public
@dataclass(frozen=True, eq=False)
class Minimum(Goal):
    """Choose the runs that find the best design. `Surrogate.answer` is its `Optimum`.

    The arguments are those of `Surrogate.minimize`.
    """

    output: str | None = None
    _: KW_ONLY
    over: Any = None
    subject_to: Any = None
    chance: Any = None
    maximize: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.output, str | int | None):
            raise ArgumentTypeError(f"output must be an output's name; got {self.output!r}.")
        chances_of(self.chance, ranges := ranges_of(self.subject_to))
        flag("maximize", self.maximize)
        if np.isfinite([*ranges.values()]).sum() > MOST_BOUNDS:
            raise DistnetError(
                f"A goal may have {MOST_BOUNDS} limits. Return outputs with the same range as one array."
            )


class _OptimumSearch(GoalSearch):
    """Its modelled quantities are the figures: the cost, and then the margin of each of the question's bounds."""

    def __init__(self, goal: Minimum, inputs: Inputs, outputs: Outputs) -> None:
        question = DesignQuestion(inputs, outputs, goal.output, goal.over, goal.subject_to, goal.chance, goal.maximize)
        self._question = question
        self._inputs = inputs
        self._layout = outputs
        self._box = DesignBox(inputs, question.chosen)
        self.question = question.key()
        self.least_step, self.step_share = (4, 8) if len(question.varying) else (1, 24)
        self.modelled = 1 + len(question.bounds)
        self._cells = cells_by_name(outputs)
        self._shown: dict[str, int] = {}  # the outputs that the answer shows, with their numbers of cells
        for name in outputs.known_names:
            if name not in outputs.curves and sum(self._shown.values()) + self._size(name) <= _MOST_SHOWN:
                self._shown[name] = self._size(name)

    def _size(self, name: str) -> int:
        return int(self._cells[name].stop - self._cells[name].start)

    def quantities(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        """Return the figures, and then the cells of the outputs that the answer shows."""
        values = np.where(np.isfinite(values), values, np.nan)
        columns = [self._question.sign * values[:, self._question.cell]]
        for bound in self._question.bounds:
            margins = bound.margins(values[:, bound.cells])
            if bound.name in self._layout.curves:  # a row holds only a few of such a curve's steps
                for row in np.flatnonzero(np.isfinite(margins)).tolist():
                    result = results[row]
                    margins[row] = bound.margins(result.part(bound.name)[None])[0] if result else np.nan
            columns.append(margins)
        return np.column_stack([*columns, *(values[:, self._cells[name]] for name in self._shown)])

    def _values(self, figures: dict[int, float], shown_cells: np.ndarray, are_exact: bool = False) -> OutputValues:
        """Return the outputs at one design, from some figures by number and from the cells that the answer shows.

        A number with a constraint comes from the emulator of its nearer bound, for which the runs were chosen,
        unless the cells `are_exact`. Of an output that is not shown, only the worst cells are known.
        """
        parts = np.split(shown_cells, np.cumsum(list(self._shown.values()))[:-1])
        values = values_by_name(self._layout, dict(zip(self._shown, parts, strict=False)))
        for name in self._question.ranges:
            numbers = [number for number in self._question.figures_of(name) if number in figures]
            numbers.sort(key=lambda number: -figures[number])
            worst_cells = [self._question.bounds[number - 1].value_at(figures[number]) for number in numbers]
            if name not in self._shown:
                values[name] = np.array(worst_cells)
            elif numbers and self._size(name) == 1 and not are_exact:
                values[name] = worst_cells[0]
        values[self._question.output] = self._question.sign * figures[0]
        return values

    def _so_far(self, cost: float, half_width: float) -> AnswerSoFar:
        value = self._question.sign * float(cost)
        return AnswerSoFar(self._question.title, value, value - float(half_width), value + float(half_width), 0, [])

    def _answer(
        self, point: np.ndarray, estimates: DesignEstimates, cost_errors: np.ndarray, notes: list[str]
    ) -> AnswerSoFar:
        """`cost_errors` say by how much the least cost may be lower, and higher."""
        question = self._question
        value = float(estimates.values[question.output])
        so_far = AnswerSoFar(question.title, value, *question.interval(value, cost_errors), 0, [])
        about_ranges = self._box.notes(self._box.unit(point[None])[0]) + question.notes
        notes = constraint_notes(question, estimates, _MORE_RUNS) + notes
        optimum = Optimum(
            x=named(self._inputs, question.chosen, point),
            value=so_far.value,
            low=so_far.low,
            high=so_far.high,
            outputs={name: estimates.values[name] for name in dict.fromkeys([*self._shown, question.output])},
            feasible=not estimates.violated_outputs(question),
            chances=estimates.chances,
            notes=(*notes, *about_ranges),
            _title=question.title,
            _output=question.output,
        )
        return so_far._replace(notes=list(optimum.notes), details={"optimum": optimum_record(optimum)})

    def _cost_doubt(self, whole: WholeEmulators, design: CheckedDesign, points: np.ndarray) -> np.ndarray:
        """Return what the constraints' errors add to the cost's. The margins are means over these points."""
        intervals = []
        for number in self._question.figures_on_the_mean:
            half_width = _HALF_WIDTH * np.sqrt(abs(whole.covariance(points, number).mean())) * whole.units[number]
            intervals.append(design.estimates.margin(self._question, number) + np.array([-half_width, half_width]))
        return cost_doubt(self._question, self._box, design, whole.units, intervals)

    # Where no input varies

    def _best_run(self, observed: Observations, plain: PlainSearch) -> AnswerSoFar:
        best = plain.order[0]
        figures = dict(enumerate(observed.quantities[best].tolist()))
        estimates = DesignEstimates(self._values(figures, observed.others[best], are_exact=True))
        notes = []
        if not observed.has_every_combination and plain.may_gain():
            notes.append(f"This is the best run, and the runs suggest a better design near it. {_MORE_RUNS}")
        return self._answer(observed.points[best], estimates, np.zeros(2), notes)

    def _figures_of_noisy_runs(self, plain: PlainSearch, caution: float) -> Figures:
        """Return the emulators' means, raised by so many standard deviations, and the barrier against failures."""
        numbers = list(range(len(plain.whole.units)))
        return lambda unit: np.hstack(
            [plain.whole.shifted(self._box.points(unit), numbers, caution), plain.failing(unit)]
        )

    def _least_sure_mean(self, plain: PlainSearch, rng: np.random.Generator, effort: int) -> np.ndarray:
        """Find the design with the least mean, where the emulators are sure of it."""
        return search(self._figures_of_noisy_runs(plain, 1.0), self._box, rng, effort, self._box.snapped(plain.unit))

    def _emulated(self, whole: WholeEmulators, unit: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the figures' means at one design, in the user's units, and half the width of the cost's interval."""
        point = self._box.points(unit[None])
        figures = whole.means(point, list(range(len(whole.units))))[0] * whole.units + whole.centres
        return figures, _HALF_WIDTH * whole.deviations(point, 0)[0] * whole.units[0]

    def _noisy_answer(self, observed: Observations, plain: PlainSearch, rng: np.random.Generator) -> AnswerSoFar:
        def check(unit: np.ndarray) -> CheckedDesign:
            figures = dict(enumerate(self._emulated(plain.whole, unit)[0].tolist()))
            values = self._values(figures, observed.mean_at(self._box.points(unit[None])))
            return CheckedDesign(unit, DesignEstimates(values), self._figures_of_noisy_runs(plain, 0.0))

        start = self._least_sure_mean(plain, rng, _FINAL_EFFORT)
        if (trimmed := plain.without_outliers()) is not plain:
            # Outliers count in the mean, so the design without them must be no worse by the emulator with them.
            sharper = self._least_sure_mean(trimmed, rng, _FINAL_EFFORT)
            figures, half_width = self._emulated(plain.whole, start)
            if self._emulated(plain.whole, sharper)[0][0] <= figures[0] + half_width:
                start = sharper
        design = settled_design(self._question, self._box, start, check, plain.whole.units)
        [point] = self._box.points(design.unit[None])
        note = "The model is noisy, so this is the least mean that the runs suggest, and not the luckiest run."
        errors = self._emulated(plain.whole, design.unit)[1] + self._cost_doubt(plain.whole, design, point[None])
        return self._answer(point, design.estimates, errors, [note])

    # Where some inputs vary

    def _mean_cost(self, robust: RobustSearch, unit: np.ndarray, size: int) -> tuple[float, float]:
        """Estimate a design's mean cost from samples of this size, and half the width of its interval.

        The interval counts the samples' scatter and the emulator's error.
        """
        whole, problem = robust.whole, robust.problem
        samples = [problem.joined(unit[None], problem.plain_sample(size)) for _ in range(BATCHES)]
        means = np.array([whole.means(sample, [0]).mean() for sample in samples])
        some_points = np.vstack([sample[:_INTERIM_POINTS] for sample in samples])
        emulator_error = np.sqrt(abs(whole.covariance(some_points, 0).mean()))
        sampling_error = means.std(ddof=1) / np.sqrt(BATCHES)
        half_width = np.hypot(_HALF_WIDTH * emulator_error, STUDENT * sampling_error)
        return means.mean() * whole.units[0] + whole.centres[0], half_width * whole.units[0]

    def _chance_of_leaving(self, observed: Observations, robust: RobustSearch, unit: np.ndarray, name: str) -> Estimate:
        """The interval moves the emulators up and down, and counts the places where runs fail as leaving."""
        points, weights = robust.problem.leaving(unit, name, _FINAL_POINTS)

        def chance(shift: float) -> float:
            margins = robust.whole.shifted(points, self._question.figures_of(name), shift).max(axis=1)
            return float(weights @ (margins > 0))

        unknown = float(weights @ (observed.failing(observed.space.at_points(points)) > FAILING))
        low = chance(-_HALF_WIDTH) * (1 - _SAMPLING_ERROR)
        high = (chance(_HALF_WIDTH) + unknown) * (1 + _SAMPLING_ERROR) + _LEAST_UPPER_END
        return Estimate(min(chance(0), 1), min(low, 1), min(high, 1), (), "Chance of leaving the range")

    def _robust_answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar:
        question = self._question
        robust = RobustSearch(question, self._box, observed, rng)
        whole, problem = robust.whole, robust.problem
        start, _ = problem.solve(_FINAL_EFFORT, _FINAL_ROUNDS, _FINAL_POINTS)
        scenarios = problem.wide_sample(_FINAL_POINTS // 2)
        half_widths: dict[bytes, float] = {}

        def check(unit: np.ndarray) -> CheckedDesign:
            cost, half_widths[unit.tobytes()] = self._mean_cost(robust, unit, _FINAL_POINTS // 4)
            figures = {0: float(cost)}
            for number in question.figures_on_the_mean:
                figures[number] = float(
                    problem.sampled_means(unit[None], [number], scenarios).item() * whole.units[number]
                )
            shown_cells = observed.mean_at(problem.joined(unit[None], problem.plain_sample(_POINTS_FOR_OTHERS)))
            chances = {name: self._chance_of_leaving(observed, robust, unit, name) for name in sorted(question.ranges)}
            tails = problem.tails(unit, _FINAL_POINTS)
            estimates = DesignEstimates(self._values(figures, shown_cells), chances)
            return CheckedDesign(unit, estimates, problem.figures([tails]), tails)

        design = settled_design(question, self._box, start, check, whole.units)
        [point] = self._box.points(design.unit[None])
        at_the_design = problem.joined(design.unit[None], problem.usual.values)
        errors = half_widths[design.unit.tobytes()] + self._cost_doubt(whole, design, at_the_design)
        notes = []
        if (failing := np.mean(observed.failing(observed.space.at_points(at_the_design)) > FAILING)) > 0:
            notes.append(
                f"At this design, runs fail on about {failing:.0%} of the varying inputs. Its figures assume that the "
                "model goes on smoothly there."
            )
        return self._answer(point, design.estimates, errors, notes)

    # What the loop calls

    def propose(self, observed: Observations, count: int, rng: np.random.Generator) -> Proposal:
        if len(self._question.varying):
            robust = RobustSearch(self._question, self._box, observed, rng)
            points, unit = robust.propose(count)
            return Proposal(points, self._so_far(*self._mean_cost(robust, unit, _INTERIM_POINTS)))
        plain = PlainSearch(self._box, observed, rng)
        points = self._box.points(plain.without_outliers().propose(count))
        if plain.is_noisy:
            figures, half_width = self._emulated(plain.whole, self._least_sure_mean(plain, rng, 1))
            return Proposal(points, self._so_far(figures[0], half_width))
        if not len(plain.order):
            return Proposal(points)
        cost, *margins = observed.quantities[plain.order[0]]
        return Proposal(points, self._so_far(cost, 0) if max(margins, default=0) <= 0 else None)

    def answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar | None:
        if len(self._question.varying):
            return self._robust_answer(observed, rng)
        plain = PlainSearch(self._box, observed, rng)
        if not len(plain.order):
            return None
        return self._noisy_answer(observed, plain, rng) if plain.is_noisy else self._best_run(observed, plain)


def _check(goal: Minimum, inputs: Inputs) -> None:
    chosen_inputs(inputs, goal.over)


def _within_the_box(goal: Minimum, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    return DesignBox(inputs, chosen_inputs(inputs, goal.over)).clipped(points)


check_inputs.register(Minimum, _check)
confined.register(Minimum, _within_the_box)
first_widening.register(Minimum, lambda goal: 0.0 if goal.chance is None else _WIDENING)
search_for.register(Minimum, _OptimumSearch)
