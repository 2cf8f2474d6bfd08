"""A design problem: the output to optimize, the inputs to choose, and the constraints on other outputs.

Searches work on a vector of *figures*. Figure 0 is the cost, and the others are the margins of the bounds, in order.

A *bound* is one end of an output's allowed range, and its *margin* is above 0 where it is violated. For example,
``subject_to={"stress": (10, 250)}`` gives the figures ``[cost, 10 - stress, stress - 250]``. A *cell* is one element of
an output, and a curve or field has the margin of its worst cell.
"""

import copy
import hashlib
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import ArgumentTypeError, DistnetError, listing, real_number
from ..._problem.inputs import Inputs
from ..._problem.names import position_of
from ..._problem.outputs import Outputs

LEAST_CHANCE = 1e-8  # The smallest probability that a constraint may allow.
# A search aims at this share of an allowed probability, which leaves room for the sampling error of about 0.3%.
_AIMED_SHARE = 0.995
# Under noise it ends where the runs were lucky, so the true probability tends to be a quarter above the estimate.
_AIMED_SHARE_UNDER_NOISE = 0.8

OutputValues = dict[str, float | np.ndarray]


def _range(name: str, given: object) -> tuple[float, float]:
    """Check one output's allowed range, and return it with infinities for its open ends."""
    ends = list(given) if isinstance(given, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(end is None or isinstance(end, numbers.Real) for end in ends):
        raise ArgumentTypeError(f"The range of {name!r} must be (low, high), with None for an open end; got {given!r}.")
    low = -np.inf if ends[0] is None else float(ends[0])
    high = np.inf if ends[1] is None else float(ends[1])
    if not low < high:
        raise DistnetError(
            f"The range of {name!r}, from {low:g} to {high:g}, is empty. Give low before high, and for one value a "
            "narrow range around it."
        )
    if np.isinf([low, high]).all():
        raise DistnetError(f"The range of {name!r} has no end. Give one, or leave it out of subject_to.")
    return low, high


def ranges_of(subject_to: object) -> dict[str, tuple[float, float]]:
    """Check the user's `subject_to`, and return the allowed ``(low, high)`` of each constrained output."""
    if not isinstance(subject_to, Mapping | None):
        raise ArgumentTypeError(f'subject_to must be a dict such as {{"stress": (None, 250)}}; got {subject_to!r}.')
    return {name: _range(name, ends) for name, ends in (subject_to or {}).items()}


def chances_of(chance: object, ranges: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """Return, by output, the allowed probability of leaving its range.

    One number applies to all ranges. An output that gets no probability is constrained in its mean.
    """
    if chance is not None and not ranges:
        raise DistnetError("chance is that of leaving a range, so it needs subject_to.")
    if chance is None:
        return {}
    by_output = chance if isinstance(chance, Mapping) else dict.fromkeys(ranges, chance)
    names = list(ranges)
    chances = {}
    for key, probability in by_output.items():
        name = names[position_of("range for", key, names)]
        chances[name] = real_number("chance", probability, LEAST_CHANCE, 0.5)
    return chances


def chosen_inputs(inputs: Inputs, over: Sequence[str] | None) -> np.ndarray:
    """Return the sorted positions of the design variables: the inputs in `over`, or all, without the fixed ones."""
    if over is None:
        over = inputs.names
    elif isinstance(over, str):
        over = [over]
    positions = [position_of("input", name, inputs.names) for name in over]
    chosen = np.setdiff1d(positions, inputs.fixed).astype(int)
    if not len(chosen):
        raise DistnetError("There is no input to choose. Name some in over that are not fixed.")
    for block in inputs.copula.blocks if inputs.copula else ():
        if 0 < np.isin(block.members, chosen).sum() < len(block.members):
            raise DistnetError(
                f"{listing(repr(inputs.names[j]) for j in block.members)} are correlated, so some cannot be chosen "
                "while the others vary. Put all of them in over, or none."
            )
    return chosen


class Bound(NamedTuple):
    """One end of an output's allowed range. Its margin is above 0 where it is violated."""

    name: str
    cells: slice  # The output's columns among the flat values of all outputs.
    side: int  # 1 for an upper end, and -1 for a lower one.
    limit: float

    def margins(self, values: np.ndarray) -> np.ndarray:
        """Return each point's margin in its worst cell, from the output's ``(points, cells)`` values."""
        return np.fmax.reduce(self.side * (values - self.limit), axis=1)

    def value_at(self, margin: float) -> float:
        """Return the value that has this margin."""
        return self.limit + self.side * margin


def cells_by_name(layout: Outputs) -> dict[str, slice]:
    """Return each output's columns among the flat values.

    The columns of a plain array are listed singly under their own names, and together under the array's.
    """
    as_curve = layout.as_curve()
    cells = dict(as_curve.cells)
    if as_curve.columns:
        for column, name in enumerate(as_curve.known_names):
            cells[name] = slice(column, column + 1)
    return cells


def values_by_name(layout: Outputs, cells: Mapping[str, np.ndarray]) -> OutputValues:
    """Give each output's flat cells the form that users see: a float, or an array of the output's shape."""
    sizes = layout.as_curve().sizes
    return {name: flat.reshape(sizes(name)) if flat.size > 1 else float(flat[0]) for name, flat in cells.items()}


def _objective_name(
    layout: Outputs, output: str | None, ranges: Mapping[str, tuple[float, float]], maximize: bool
) -> str:
    """Return the name of the output to optimize. By default it is the only output, or the only unconstrained one."""
    if output is not None:
        return layout.known_names[position_of("output", output, layout.known_names)]
    # A curve whose runs have axes of their own adds two outputs, for where that axis starts and ends.
    axis_ends = {end for span in layout.curves.values() for end in span[1:]}
    names = [name for name in layout.known_names if name not in axis_ends]
    candidates = names if len(names) == 1 else [name for name in names if name not in ranges]
    if len(candidates) != 1:
        raise DistnetError(f"Name the output to {'maximize' if maximize else 'minimize'}: {listing(names)}.")
    return candidates[0]


class DesignQuestion:
    """The checked arguments of a minimization or maximization.

    Attributes
    ----------
    output, cell
        The objective's name, and its column among the flat values.
    sign
        1 to minimize and -1 to maximize. The cost is the objective times this.
    chosen, varying
        The positions of the design variables, and of the inputs that stay random.
    ranges, chances
        By constrained output, its allowed range and, if given, the allowed probability of leaving it.
    bounds
        The finite ends of the ranges, sorted by output.
    """

    def __init__(
        self,
        inputs: Inputs,
        layout: Outputs,
        output: str | None,
        over: Sequence[str] | None,
        subject_to: object,
        chance: object,
        maximize: bool,
    ) -> None:
        cells = cells_by_name(layout)
        self.ranges = ranges_of(subject_to)
        for name in self.ranges:
            position_of("output", name, list(cells))  # Raises if there is no such output.

        self.sign = -1 if maximize else 1
        self.output = _objective_name(layout, output, self.ranges, maximize)
        objective_cells = cells[self.output]
        if objective_cells.stop - objective_cells.start > 1:
            raise DistnetError(
                f"{self.output!r} is a curve or field, and has no one least value. Let the model also return the "
                "number that matters, such as its peak."
            )
        self.cell = objective_cells.start

        self.chances = chances_of(chance, self.ranges)
        self.chosen = chosen_inputs(inputs, over)
        self.varying = np.setdiff1d(np.arange(inputs.dim), [*self.chosen, *inputs.fixed])
        self.bounds = [
            Bound(name, cells[name], side, limit)
            for name in sorted(self.ranges)
            for side, limit in zip((-1, 1), self.ranges[name], strict=True)
            if np.isfinite(limit)
        ]

        self._noisy: frozenset[str] = frozenset()

    def with_noise(self, names: Iterable[str]) -> "DesignQuestion":
        """Return the same question, for a model in which these outputs are noisy."""
        question = copy.copy(self)
        question._noisy = frozenset(names)  # noqa: SLF001 - of its own class
        return question

    def figures_of(self, name: str) -> list[int]:
        """Return the numbers of an output's bounds among the figures, in which the cost has the number 0."""
        return [number for number, bound in enumerate(self.bounds, 1) if bound.name == name]

    @property
    def allowed_chances(self) -> dict[str, float]:
        """By output, the probability constraints that count. They are about single runs."""
        return {name: chance for name, chance in self.chances.items() if name in self.uncertain_outputs}

    def aimed_chance(self, name: str) -> float:
        """Return the probability of leaving this output's range at which a search aims."""
        return self.chances[name] * (_AIMED_SHARE_UNDER_NOISE if name in self._noisy else _AIMED_SHARE)

    @property
    def uncertain_outputs(self) -> list[str]:
        """The constrained outputs that differ from run to run at one design, since inputs vary or by their noise."""
        return [name for name in self.ranges if len(self.varying) or name in self._noisy]

    @property
    def is_robust(self) -> bool:
        """Whether the answer rests on a sample of inputs or of noise."""
        return bool(len(self.varying) or self.allowed_chances)

    @property
    def figures_on_the_mean(self) -> list[int]:
        """The numbers of the bounds that hold for an output's value, or for its mean if inputs vary.

        A search's constraints are these, and then one for each of the `allowed_chances`.
        """
        return [number for number, bound in enumerate(self.bounds, 1) if bound.name not in self.allowed_chances]

    def interval(self, value: float, cost_errors: np.ndarray) -> tuple[float, float]:
        """Return the ends of the output's interval, given by how much the cost may be lower and higher."""
        below, above = cost_errors[:: self.sign].tolist()  # maximizing swaps the two
        return value - below, value + above

    @property
    def title(self) -> str:
        """The heading of the answer, such as "Least mean of cost"."""
        direction = "Least" if self.sign > 0 else "Greatest"
        return f"{direction} mean of {self.output}" if len(self.varying) else f"{direction} {self.output}"

    @property
    def notes(self) -> list[str]:
        """Remarks for the user on arguments that have no effect."""
        if self.chances and not self.allowed_chances:
            return [
                "No input varies and no noise is known, so chance has no say. Name in over only the inputs that you "
                "can choose, or give noisy=True."
            ]
        return []

    def key(self) -> str:
        """Return a stable name for this question, under which a store keeps its answers."""
        parts = self.output, self.sign, self.chosen.tolist(), sorted(self.ranges.items()), sorted(self.chances.items())
        return "optimum " + hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
