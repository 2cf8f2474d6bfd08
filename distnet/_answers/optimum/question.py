"""What is to be least, by which inputs, and within which limits."""

import copy
import hashlib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ArgumentTypeError, DistnetError, listing, real_number
from ..._problem.inputs import Inputs
from ..._problem.names import position_of
from ..._problem.outputs import Outputs

LEAST_CHANCE = 1e-8
# A search aims at this share of an allowed probability, which leaves room for the sampling error of about 0.3%.
_AIMED_SHARE = 0.995
# Under noise it ends where the runs were lucky, so the true probability tends to be a quarter above the estimate.
_AIMED_SHARE_UNDER_NOISE = 0.8

OutputValues = dict[str, float | np.ndarray]


def _range(name: str, given: Any) -> tuple[float, float]:
    ends = list(given) if isinstance(given, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(each is None or isinstance(each, numbers.Real) for each in ends):
        raise ArgumentTypeError(f"The range of {name!r} must be (low, high), with None for an open end; got {given!r}.")
    low, high = (end if own is None else float(own) for own, end in zip(ends, (-np.inf, np.inf), strict=True))
    if not low < high:
        raise DistnetError(
            f"The range of {name!r}, from {low:g} to {high:g}, is empty. Give low before high, and for one value a "
            "narrow range around it."
        )
    if np.isinf([low, high]).all():
        raise DistnetError(f"The range of {name!r} has no end. Give one, or leave it out of subject_to.")
    return low, high


def ranges_of(subject_to: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(subject_to, Mapping | None):
        raise ArgumentTypeError(f'subject_to must be a dict such as {{"stress": (None, 250)}}; got {subject_to!r}.')
    return {name: _range(name, each) for name, each in (subject_to or {}).items()}


def chances_of(chance: Any, ranges: Mapping[str, Any]) -> dict[str, float]:
    """By output; an output without one is held on its mean."""
    if chance is not None and not ranges:
        raise DistnetError("chance is that of leaving a range, so it needs subject_to.")
    given = chance if isinstance(chance, Mapping) else dict.fromkeys(ranges if chance is not None else (), chance)
    names = [*ranges]
    return {
        names[position_of("range for", name, names)]: real_number("chance", each, LEAST_CHANCE, 0.5)
        for name, each in given.items()
    }


def chosen_inputs(inputs: Inputs, over: Any) -> np.ndarray:
    names = inputs.names if over is None else [over] if isinstance(over, str) else list(over)
    chosen = np.setdiff1d([position_of("input", each, inputs.names) for each in names], inputs.fixed).astype(int)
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
    """One end of an output's range. Its margin is above 0 where it is passed."""

    name: str
    cells: slice
    side: int  # 1 for an upper end
    limit: float

    def margins(self, values: np.ndarray) -> np.ndarray:
        """From the output's ``(points, cells)``, of the worst cell."""
        return np.fmax.reduce(self.side * (values - self.limit), axis=1)

    def value_at(self, margin: float) -> float:
        """Return the value that has this margin."""
        return self.limit + self.side * margin


def cells_by_name(layout: Outputs) -> dict[str, slice]:
    """The columns of a plain array go by their own names, and together by the array's."""
    own = layout.as_curve()
    return own.cells | ({name: slice(n, n + 1) for n, name in enumerate(own.known_names)} if own.columns else {})


def values_by_name(layout: Outputs, cells: Mapping[str, np.ndarray]) -> OutputValues:
    """Give each output's flat cells the form that users see: a float, or an array of the output's shape."""
    sizes = layout.as_curve().sizes
    return {name: flat.reshape(sizes(name)) if flat.size > 1 else float(flat[0]) for name, flat in cells.items()}


class DesignQuestion:
    def __init__(
        self, inputs: Inputs, layout: Outputs, output: Any, over: Any, subject_to: Any, chance: Any, maximize: bool
    ) -> None:
        cells, self.ranges, self.sign = cells_by_name(layout), ranges_of(subject_to), -1 if maximize else 1
        for name in self.ranges:
            position_of("output", name, [*cells])
        ends = {end for span in layout.curves.values() for end in span[1:]}
        listed = [each for each in layout.known_names if each not in ends]
        free = listed if len(listed) == 1 else [each for each in listed if each not in self.ranges]
        if output is None and len(free) != 1:
            raise DistnetError(f"Name the output to {'maximize' if maximize else 'minimize'}: {listing(listed)}.")
        self.output = (
            free[0] if output is None else layout.known_names[position_of("output", output, layout.known_names)]
        )
        if (own := cells[self.output]).stop - own.start > 1:
            raise DistnetError(
                f"{self.output!r} is a curve or field, and has no one least value. Let the model also return the "
                "number that matters, such as its peak."
            )
        self.cell, self.chances, self.chosen = own.start, chances_of(chance, self.ranges), chosen_inputs(inputs, over)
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
        below, above = cost_errors[:: self.sign].tolist()
        return value - below, value + above

    @property
    def title(self) -> str:
        direction = "Least" if self.sign > 0 else "Greatest"
        return f"{direction} mean of {self.output}" if len(self.varying) else f"{direction} {self.output}"

    @property
    def notes(self) -> list[str]:
        if self.chances and not self.allowed_chances:
            return [
                "No input varies and no noise is known, so chance has no say. Name in over only the inputs that you "
                "can choose, or give noisy=True."
            ]
        return []

    def key(self) -> str:
        parts = self.output, self.sign, self.chosen.tolist(), sorted(self.ranges.items()), sorted(self.chances.items())
        return "optimum " + hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
