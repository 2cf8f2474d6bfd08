"""The goal `Minimum`, which spends a study's runs where the cost may be least and the constraints hold.

This module turns the model's outputs into "figures": the cost, which has the number 0, and then the margin of each end
of each constraint, which must be at most 0. `PlainSearch` chooses the runs if every input is a design variable, and
`RobustSearch` does if some vary at random. The answer is the best run where that is exact, and otherwise the optimum
of the emulators.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ..._answers.goal_answer import AnswerSoFar
from ..._answers.optimum.best_design import DesignEmulators, best_design
from ..._answers.optimum.box import DesignBox
from ..._answers.optimum.feasibility import BestDesign, DesignEstimates
from ..._answers.optimum.question import (
    DesignQuestion,
    OutputValues,
    cells_by_name,
    chances_of,
    chosen_inputs,
    ranges_of,
    values_by_name,
)
from ..._answers.optimum.result import optimum_at, optimum_record
from ..._answers.optimum.solver import search
from ..._emulators.emulator import Interval
from ..._emulators.processes.known_runs import FAILING
from ..._errors import ArgumentTypeError, DistnetError, flag
from ..._moved import public
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..._series.space import FEW_INPUTS
from ..observations import Observations
from ..plain_search import PlainSearch
from ..robust_search import RobustSearch
from ..whole_emulators import WholeEmulators
from .goal import Goal, GoalSearch, Proposal, check_inputs, confined, first_widening, search_for

# These constants were chosen by trial, unless a comment derives them.

# The most limits, where each end of a range counts as one. Each gets emulators of its own, and so takes time.
MOST_BOUNDS = 32
# The most cells whose values the answer shows.
_MOST_SHOWN = 1024
# The variance that the first points' normal scores gain where there are probability constraints.
_WIDENING = 2.0
# The local searches for the least mean of a noisy model, in its answer.
_FINAL_EFFORT = 4
# The size of each of the samples for the mean cost, while the study goes on.
_INTERIM_POINTS = 32
# Noise below this share of a figure's usual size is not worth a repeat. It is small, as an optimum needs many digits.
_NEGLIGIBLE_NOISE = 3e-4
# The advice that ends a note on an imprecise answer.
_MORE_RUNS = "A larger budget on the same store goes on with the goal."


@public
@dataclass(frozen=True, eq=False)
class Minimum(Goal):
    """Choose the runs that find the best design.

    Give it as the goal of `Adaptive`. `Surrogate.answer` is then the `Optimum`.

    Parameters
    ----------
    output : str, optional
        The objective. It need not be named if there is only one output.
    over : list of str, optional
        The inputs to choose, by default all. The others keep varying, and the objective is then the output's mean.
    subject_to : dict, optional
        The range ``(low, high)`` that each constrained output must keep, by name. None leaves an end open.
    chance : float or dict by output, optional
        Where inputs vary, the allowed probability of leaving each range. Without it, the range is for the mean.
    maximize : bool, default False
        Whether to seek the greatest value instead.

    See Also
    --------
    Surrogate.minimize : The same question, asked of a surrogate that already exists.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(24, goal=distnet.Minimum(), effort="quick")
    >>> surrogate = distnet.approximate(lambda x: (x[:, 0] - 0.3) ** 2, {"width": (0, 1)}, method, seed=1)
    >>> round(surrogate.answer.x["width"], 2)
    0.3
    """

    output: str | None = None
    _: KW_ONLY
    over: str | Sequence[str] | None = None
    subject_to: Mapping[str, tuple[float | None, float | None]] | None = None
    chance: float | Mapping[str, float] | None = None
    maximize: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.output, str | int | None):
            raise ArgumentTypeError(f"output must be an output's name; got {self.output!r}.")
        ranges = ranges_of(self.subject_to)
        chances_of(self.chance, ranges)  # refuses what is no probability
        flag("maximize", self.maximize)
        if np.isfinite([*ranges.values()]).sum() > MOST_BOUNDS:
            raise DistnetError(
                f"A goal may have {MOST_BOUNDS} limits. Return outputs with the same range as one array."
            )


class _OptimumSearch(GoalSearch):
    """The search for a `Minimum`. The quantities that it models are the figures."""

    noise_that_matters = _NEGLIGIBLE_NOISE

    def __init__(self, goal: Minimum, inputs: Inputs, outputs: Outputs) -> None:
        question = DesignQuestion(inputs, outputs, goal.output, goal.over, goal.subject_to, goal.chance, goal.maximize)
        self._question = question
        self._layout = outputs
        self._box = DesignBox(inputs, question.chosen, is_dense=inputs.dim - len(inputs.fixed) > FEW_INPUTS)
        self.question = question.key()
        # A step under uncertainty takes far longer, so its batches are larger and grow faster.
        has_varying_inputs = len(question.varying) > 0
        self.least_step = 4 if has_varying_inputs else 1
        self.step_share = 8 if has_varying_inputs else 24
        self.modelled = 1 + len(question.bounds)
        self._cells = cells_by_name(outputs)
        self._shown: dict[str, int] = {}  # the outputs that the answer shows, with their numbers of cells
        for name in outputs.known_names:
            if name not in outputs.curves and sum(self._shown.values()) + self._cell_count(name) <= _MOST_SHOWN:
                self._shown[name] = self._cell_count(name)

    def _cell_count(self, name: str) -> int:
        """Return the number of an output's cells."""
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
            elif numbers and self._cell_count(name) == 1 and not are_exact:
                values[name] = worst_cells[0]
        values[self._question.output] = self._question.sign * figures[0]
        return values

    def _question_with_noise(self, observed: Observations) -> DesignQuestion:
        """Return the question, with what the runs have shown of the constrained outputs' noise."""
        bounds = enumerate(self._question.bounds, 1)
        return self._question.with_noise(bound.name for number, bound in bounds if observed.is_noisy(number))

    def _so_far(self, whole: WholeEmulators, cost: Interval) -> AnswerSoFar:
        """Convert an interval for the cost from the emulators' units to those of the objective."""
        unscaled = np.ravel(cost) * whole.units[0] + whole.centres[0]
        value, *ends = (self._question.sign * unscaled).tolist()
        return AnswerSoFar(self._question.title, value, min(ends), max(ends), half_width=0, notes=[])

    def _answer(self, observed: Observations, design: BestDesign, notes: list[str]) -> AnswerSoFar:
        """Report a design as the final answer. The details keep the optimum, and the emulators for later questions."""
        optimum = optimum_at(self._question_with_noise(observed), self._box, design, _MORE_RUNS, notes)
        shown = dict.fromkeys([*self._shown, self._question.output])
        optimum = replace(optimum, outputs={name: optimum.outputs[name] for name in shown})
        details = {"optimum": optimum_record(optimum), "emulators": observed.to_keep, "noisy": observed.noisy}
        title = self._question.title
        return AnswerSoFar(title, optimum.value, optimum.low, optimum.high, 0, list(optimum.notes), details=details)

    def _best_design(
        self, observed: Observations, whole: WholeEmulators, rng: np.random.Generator, start: np.ndarray | None = None
    ) -> BestDesign:
        """Put the question to the emulators."""

        def outputs_at(points: np.ndarray, figures: dict[int, float]) -> OutputValues:
            unscaled = {
                number: float(figure * whole.units[number] + whole.centres[number])
                for number, figure in figures.items()
            }
            return self._values(unscaled, observed.mean_at(points))

        question = self._question_with_noise(observed)
        emulators = DesignEmulators(whole.as_figures(question), whole.units, outputs_at, barrier=observed.barrier)
        return best_design(question, self._box, emulators, rng, start)

    def _best_run(self, observed: Observations, plain: PlainSearch) -> AnswerSoFar:
        """Answer with a run, where no input varies and the model has no noise."""
        best = plain.order[0]
        figures = dict(enumerate(observed.quantities[best].tolist()))
        estimates = DesignEstimates(self._values(figures, observed.others[best], are_exact=True))
        notes = []
        if not observed.has_every_combination and plain.may_gain():
            notes.append(f"This is the best run, and the runs suggest a better design near it. {_MORE_RUNS}")
        return self._answer(observed, BestDesign(observed.points[[best]], estimates, np.zeros(2)), notes)

    def _cautious_optimum(self, plain: PlainSearch, rng: np.random.Generator, effort: int) -> np.ndarray:
        """Find the design that is best by the upper confidence bounds, each a mean plus one standard deviation.

        That keeps to where the emulators are sure. `effort` is the number of local searches.
        """
        numbers = list(range(len(plain.whole.units)))

        def figures(unit: np.ndarray) -> np.ndarray:
            return np.hstack([plain.whole.shifted(self._box.points(unit), numbers, 1.0), plain.failing(unit)])

        return search(figures, self._box, rng, effort, self._box.snapped(plain.unit))

    def _cost_at(self, whole: WholeEmulators, unit: np.ndarray) -> Interval:
        """Estimate a design's cost quickly, or its mean cost if inputs vary."""
        cost = whole.of_runs(0)
        [point] = self._box.points(unit[None])
        if len(self._question.varying):
            return cost.of_the_others(self._question.chosen, point).mean(_INTERIM_POINTS)
        return cost.at_optimum(point).mean()

    def _noisy_answer(self, observed: Observations, plain: PlainSearch, rng: np.random.Generator) -> AnswerSoFar:
        """Answer with the emulators' optimum, where no input varies but the model is noisy."""
        start = self._cautious_optimum(plain, rng, _FINAL_EFFORT)
        trimmed = plain.without_outliers()
        if trimmed is not plain:
            # Outliers count in the mean, so the design without them must be no worse by the emulator with them.
            sharper = self._cautious_optimum(trimmed, rng, _FINAL_EFFORT)
            if self._cost_at(plain.whole, sharper).value <= self._cost_at(plain.whole, start).high:
                start = sharper
        note = "The model is noisy, so this is the least mean that the runs suggest, and not the luckiest run."
        return self._answer(observed, self._best_design(observed, plain.whole, rng, start), [note])

    def _robust_answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar:
        """Answer with the emulators' optimum, where some inputs vary or a constraint has a probability."""
        design = self._best_design(observed, WholeEmulators(observed, thorough=True), rng)
        failing_share = np.mean(observed.failing(observed.space.at_points(design.points)) > FAILING)
        notes = []
        if failing_share:
            notes.append(
                f"At this design, runs fail on about {100 * failing_share:.2g}% of the varying inputs. Its figures "
                "assume that the model goes on smoothly there."
            )
        return self._answer(observed, design, notes)

    def propose(self, observed: Observations, count: int, rng: np.random.Generator) -> Proposal:
        """Propose points by the search that suits the question, with a quick estimate of the best cost so far."""
        question = self._question_with_noise(observed)
        if question.is_robust:
            robust = RobustSearch(question, self._box, observed, rng)
            points, unit = robust.propose(count)
            return Proposal(points, self._so_far(robust.whole, self._cost_at(robust.whole, unit)))
        plain = PlainSearch(self._box, observed, rng)
        points = self._box.points(plain.without_outliers().propose(count))
        if plain.is_noisy:
            unit = self._cautious_optimum(plain, rng, effort=1)
            return Proposal(points, self._so_far(plain.whole, self._cost_at(plain.whole, unit)))
        if not len(plain.order):
            return Proposal(points)
        cost, *margins = observed.quantities[plain.order[0]].tolist()
        value = self._question.sign * cost
        so_far = AnswerSoFar(self._question.title, value, value, value, half_width=0, notes=[])
        is_feasible = max(margins, default=0) <= 0
        return Proposal(points, so_far if is_feasible else None)

    def answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar | None:
        """Return the best design, or None if it would be a run and no run lies within the inputs' ranges."""
        if self._question_with_noise(observed).is_robust:
            return self._robust_answer(observed, rng)
        plain = PlainSearch(self._box, observed, rng)
        if not len(plain.order):
            return None
        return self._noisy_answer(observed, plain, rng) if plain.is_noisy else self._best_run(observed, plain)


def _check(goal: Minimum, inputs: Inputs) -> None:
    """Refuse design variables that do not suit the inputs."""
    chosen_inputs(inputs, goal.over)


def _within_the_box(goal: Minimum, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Clip the design variables of these points to the ranges that are searched."""
    return DesignBox(inputs, chosen_inputs(inputs, goal.over)).clipped(points)


check_inputs.register(Minimum, _check)
confined.register(Minimum, _within_the_box)
first_widening.register(Minimum, lambda goal: 0.0 if goal.chance is None else _WIDENING)
search_for.register(Minimum, _OptimumSearch)
