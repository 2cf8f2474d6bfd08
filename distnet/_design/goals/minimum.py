"""The goal of a best design: runs go where the cost may be least, and the limits hold."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..._answers.estimate import Estimate
from ..._answers.goal_answer import AnswerSoFar
from ..._answers.optimum.box import DesignBox
from ..._answers.optimum.question import DesignQuestion, cells_by_name, chances_of, chosen_inputs, ranges_of
from ..._answers.optimum.result import Optimum, infeasible_note, named, optimum_record, with_chance_notes
from ..._answers.optimum.solver import search
from ..._answers.subset_simulation import BATCHES, STUDENT
from ..._errors import ArgumentTypeError, DistnetError, flag
from ..._moved import public
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..observations import FAILING, Observations
from ..plain_search import PlainSearch
from ..robust_search import RobustSearch
from .goal import Goal, GoalSearch, Proposal, check_inputs, first_widening, search_for

_MOST_BOUNDS, _MOST_SHOWN = 32, 1024  # ends of ranges; and cells whose values the answer keeps
_WIDTH, _WIDENING = 2.5, 2.0  # of a range, in the process's deviations
_FINAL_ROUNDS, _FINAL_POINTS, _SAMPLING = 9, 1 << 14, 0.03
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
        if np.isfinite([*ranges.values()]).sum() > _MOST_BOUNDS:
            raise DistnetError(
                f"A goal may have {_MOST_BOUNDS} limits. Return outputs with the same range as one array."
            )


class _OptimumSearch(GoalSearch):
    def __init__(self, goal: Minimum, inputs: Inputs, outputs: Outputs) -> None:
        self._question = own = DesignQuestion(
            inputs, outputs, goal.output, goal.over, goal.subject_to, goal.chance, goal.maximize
        )
        self._inputs, self._layout, self._box, self.question = inputs, outputs, DesignBox(inputs, own.chosen), own.key()
        self.least_step, self.step_share = (4, 8) if len(own.varying) else (1, 24)
        self.modelled = 1 + len(own.bounds)
        cells, room = cells_by_name(outputs), _MOST_SHOWN
        self._shown = dict[str, slice]()
        for name in (each for each in outputs.known_names if each not in outputs.curves):
            if (size := cells[name].stop - cells[name].start) <= room:
                self._shown[name], room = cells[name], room - size

    def quantities(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        """The cost, the margins, and then the outputs that the answer shows."""
        question, values = self._question, np.where(np.isfinite(values), values, np.nan)
        columns = [question.sign * values[:, question.cell]]
        for bound in question.bounds:
            margins = bound.margins(values[:, bound.cells])
            if bound.name in self._layout.curves:
                for row in np.flatnonzero(np.isfinite(margins)).tolist():
                    margins[row] = bound.margins(own.part(bound.name)[None])[0] if (own := results[row]) else np.nan
            columns.append(margins)
        return np.column_stack([*columns, *(values[:, own] for own in self._shown.values())])

    def _outputs(self, row: np.ndarray) -> dict[str, Any]:
        sizes = [own.stop - own.start for own in self._shown.values()]
        parts = zip(self._shown, np.split(row, np.cumsum(sizes)[:-1]), strict=False)
        return {
            name: own.reshape(shape) if (shape := self._layout.sizes(name)) and own.size > 1 else float(own[0])
            for name, own in parts
        }

    def _so_far(self, cost: float, reach: float) -> AnswerSoFar:
        value = self._question.sign * float(cost)
        return AnswerSoFar(self._question.title, value, value - float(reach), value + float(reach), 0, [])

    def _result(
        self,
        so_far: AnswerSoFar,
        point: np.ndarray,
        outputs: dict[str, Any],
        passed: list[str],
        chances: dict[str, Estimate],
        notes: list[str],
    ) -> AnswerSoFar:
        question, outputs = self._question, outputs | {self._question.output: so_far.value}
        notes = (
            [infeasible_note(passed)] * bool(passed)
            + notes
            + self._box.notes(self._box.unit(point[None])[0])
            + question.notes
        )
        x = named(self._inputs, question.chosen, point)
        own = Optimum(x, *so_far[1:4], outputs, not passed, chances, tuple(notes), question.title, question.output)
        return so_far._replace(notes=notes, details={"optimum": optimum_record(own)})

    def _passed(self, margins: np.ndarray) -> list[str]:
        return [*dict.fromkeys(each.name for each, own in zip(self._question.bounds, margins, strict=True) if own > 0)]

    def _of_noise(
        self, own: PlainSearch, rng: np.random.Generator, effort: int
    ) -> tuple[np.ndarray, AnswerSoFar, np.ndarray]:
        """The least mean, where the processes are sure of it."""
        whole, box, every = own.whole, self._box, [*range(len(own.whole.units))]

        def wary(unit: np.ndarray) -> np.ndarray:
            return np.hstack([whole.shifted(box.points(unit), every, 1.0), own.failing(unit)])

        point = box.points(search(wary, box, rng, effort, box.snapped(own.unit))[None])
        figures = whole.means(point, every)[0] * whole.units + whole.centres
        return point[0], self._so_far(figures[0], _WIDTH * whole.deviations(point, 0)[0] * whole.units[0]), figures

    def _of_design(self, own: RobustSearch, unit: np.ndarray, size: int) -> AnswerSoFar:
        """Its mean, from samples of this size. The range counts their scatter, and the process's error."""
        whole, samples = (
            own.whole,
            [own.problem.joined(unit[None], each) for each in own.problem.samples(BATCHES, size)],
        )
        means = np.array([whole.means(each, [0]).mean() for each in samples])
        error = np.sqrt(abs(whole.covariance(np.vstack([each[:32] for each in samples]), 0).mean()))
        reach = np.hypot(_WIDTH * error, STUDENT * means.std(ddof=1) / np.sqrt(BATCHES))
        return self._so_far(means.mean() * whole.units[0] + whole.centres[0], reach * whole.units[0])

    def propose(self, observed: Observations, count: int, rng: np.random.Generator) -> Proposal:
        if len(self._question.varying):
            points, unit = (robust := RobustSearch(self._question, self._box, observed, rng)).propose(count)
            return Proposal(points, self._of_design(robust, unit, 32))
        own = PlainSearch(self._box, observed, rng)
        points = self._box.points(own.propose(count))
        if own.is_noisy:
            return Proposal(points, self._of_noise(own, rng, 1)[1])
        best = observed.quantities[own.order[:1]]
        return Proposal(points, self._so_far(best[0, 0], 0) if len(best) and not self._passed(best[0, 1:]) else None)

    def _robust_answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar:
        question, own = self._question, RobustSearch(self._question, self._box, observed, rng)
        (unit, tails), chances = own.problem.solve(4, _FINAL_ROUNDS, _FINAL_POINTS), {}
        for name, numbers in own.problem.owners.items():
            points, weights = own.problem.leaving(unit, name, _FINAL_POINTS)
            value, low, high = (
                float(weights @ (own.whole.shifted(points, numbers, by).max(axis=1) > 0)) for by in (0, -_WIDTH, _WIDTH)
            )
            high += float(weights @ (observed.failing(observed.space.at_points(points)) > FAILING))
            chances[name] = Estimate(
                min(value, 1),
                low * (1 - _SAMPLING),
                min(high * (1 + _SAMPLING) + 1e-11, 1),
                (),
                "Chance of leaving the range",
            )
        outputs = self._outputs(observed.mean_at(own.problem.joined(unit[None], *own.problem.samples(1, 1024))))
        passed = own.problem.passed(unit, tails)
        notes = [] if passed else with_chance_notes(question, chances, _MORE_RUNS)
        return self._result(
            self._of_design(own, unit, _FINAL_POINTS // 4),
            self._box.points(unit[None])[0],
            outputs,
            passed,
            chances,
            notes,
        )

    def answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar | None:
        if len(self._question.varying):
            return self._robust_answer(observed, rng)
        if not len((own := PlainSearch(self._box, observed, rng)).order):
            return None
        if own.is_noisy:
            point, so_far, figures = self._of_noise(own, rng, 4)
            note = "The model is noisy, so this is the least mean that the runs suggest, and not the luckiest run."
            return self._result(
                so_far, point, self._outputs(observed.mean_at(point[None])), self._passed(figures[1:]), {}, [note]
            )
        figures, row = observed.quantities[best := own.order[0]], observed.others[best]
        note = f"This is the best run, and the runs suggest a better design near it. {_MORE_RUNS}"
        return self._result(
            self._so_far(figures[0], 0),
            observed.points[best],
            self._outputs(row),
            self._passed(figures[1:]),
            {},
            [note] * own.may_gain(),
        )


def _check(goal: Minimum, inputs: Inputs) -> None:
    chosen_inputs(inputs, goal.over)


check_inputs.register(Minimum, _check)
first_widening.register(Minimum, lambda goal: _WIDENING * (goal.chance is not None))
search_for.register(Minimum, _OptimumSearch)
