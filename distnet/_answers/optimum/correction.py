"""The last steps of a search, which put its result on the allowed side of each constraint.

A search works on a cheap model of the constraints. The user sees more careful estimates, and only those decide. Where
the two differ, the cheap model is shifted by the difference and solved again. That is known as defect correction.

*Figures* are the cost and then a *margin* for each constraint, which is above 0 where that is violated. At a design::

    defect = careful margin - cheap margin
    next design = the least cheap cost, subject to  cheap margin + defect + overshoot <= 0

The *overshoot* aims a little inside a violated constraint, and grows after each miss. A probability constraint has a
`Tail`, a weighted sample of its margin over the varying inputs, which turns probabilities into margins.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .box import DesignBox
from .descent import Figures, region_around, violations
from .feasibility import DesignEstimates
from .question import DesignQuestion
from .robust import Tail, Tails
from .solver import polish

# These constants were chosen by trial, unless a comment derives them.

# The most designs that get the careful estimates. Usually the first or the second is the last.
_MOST_ATTEMPTS = 10
# A correction aims beyond the limit by this share of the violation at first, and by twice as much after each miss.
_FIRST_OVERSHOOT = 0.1
# It aims at least so far beyond, in the margin's units.
_LEAST_OVERSHOOT = 1e-9
# That least distance grows by this factor after each miss.
_OVERSHOOT_GROWTH = 8.0
# The trust regions that a correction tries in turn. The cheap model is best near the design that it was made for.
_RADII = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
# A feasible design moves again only to gain this much, in the units of the cost and of the margins.
_WORTH_A_MOVE = 2e-3
# A tail's sample gives good quantiles down to this share of the allowed probability.
_LEAST_SAMPLED_SHARE = 0.01
# It gives them up to this probability.
_MOST_SAMPLED_CHANCE = 0.99
# The discrete neighbours that one local search follows up.
_NEIGHBOURS = 4
# The evaluations that it may take.
_EVALUATIONS = 40


@dataclass(frozen=True, eq=False)
class CheckedDesign:
    """A design with its final estimates, and the search's cheap model around it."""

    unit: np.ndarray
    estimates: DesignEstimates
    figures: Figures
    # For the cost and the `figures_on_the_mean`, by number: the final estimate, and the ends of its 95% interval.
    intervals: dict[int, np.ndarray]
    tails: Tails = field(default_factory=dict)


def _chance_margin(tail: Tail, chance: float, aimed: float) -> float:
    """Express a probability as a margin: how far the tail must move for it to become the one that is aimed at."""
    if _LEAST_SAMPLED_SHARE * aimed < chance < _MOST_SAMPLED_CHANCE:
        return tail.sample.quantile(aimed) - tail.sample.quantile(chance)
    return tail.quantile


def _final_margins(question: DesignQuestion, design: CheckedDesign, units: np.ndarray) -> np.ndarray:
    """Return the margin of each constraint by the final estimates, in the units of the search."""
    estimates = design.estimates
    margins = [estimates.margin(question, number) / units[number] for number in question.figures_on_the_mean]
    for name in question.allowed_chances:
        margins.append(_chance_margin(design.tails[name], estimates.chances[name].value, question.aimed_chance(name)))
    return np.where(estimates.is_violated(question), np.maximum(margins, 0), np.minimum(margins, 0))


def _shifted(figures: Figures, shifts: np.ndarray) -> Figures:
    """Add these shifts to the constraints, and none to the cost or to a barrier that follows them."""

    def function(unit: np.ndarray) -> np.ndarray:
        values = figures(unit)
        values[:, 1 : 1 + len(shifts)] += shifts
        return values

    return function


def _nearest_feasible(function: Figures, box: DesignBox, start: np.ndarray) -> np.ndarray | None:
    """Find the best design in the smallest trust region that holds a feasible one."""
    for radius in _RADII:
        unit = polish(function, box, start, region_around(start, radius), _NEIGHBOURS, _EVALUATIONS)
        if violations(function(unit[None]))[0] <= 0:
            return unit
    return None


def _cheaper(function: Figures, box: DesignBox, start: np.ndarray) -> np.ndarray | None:
    """Find a feasible design that costs clearly less, if there is one."""
    unit = polish(function, box, start, most=_NEIGHBOURS, calls=_EVALUATIONS)
    before, after = function(np.array([start, unit]))
    return unit if after[0] < before[0] - _WORTH_A_MOVE and violations(after) <= 0 else None


def settled_design(
    question: DesignQuestion,
    box: DesignBox,
    start: np.ndarray,
    check: Callable[[np.ndarray], CheckedDesign],
    units: np.ndarray,
) -> CheckedDesign:
    """Move the result of a search until its final estimates meet each constraint, with little to spare.

    `check` makes those estimates. `units` has, for each figure, the size that the search counts as 1.
    Of the designs that were checked, the cheapest feasible one is returned, or else the one that violates least.
    """
    checked: list[CheckedDesign] = []
    unit: np.ndarray | None = start
    shifts: np.ndarray | float = 0.0
    misses = 0
    while unit is not None and len(checked) < _MOST_ATTEMPTS:
        design = check(unit)
        checked.append(design)
        margins = _final_margins(question, design, units)
        defects = margins - design.figures(unit[None])[0, 1 : 1 + len(margins)]
        is_violated = design.estimates.is_violated(question)
        if is_violated.any():
            overshoots = _FIRST_OVERSHOOT * 2**misses * margins + _LEAST_OVERSHOOT * _OVERSHOOT_GROWTH**misses
            misses += 1
            shifts = defects + np.where(is_violated, overshoots, 0)
            corrected = _nearest_feasible(_shifted(design.figures, shifts), box, unit)
            if corrected is None:  # the feasible set may be thinner than the overshoot
                shifts = defects
                corrected = _nearest_feasible(_shifted(design.figures, shifts), box, unit)
            unit = corrected
        elif np.any(shifts - defects > _WORTH_A_MOVE):  # the search was too cautious
            shifts = defects
            unit = _cheaper(_shifted(design.figures, shifts), box, unit)
        else:
            break

    def rank(design: CheckedDesign) -> tuple[bool, float, float]:
        """Sort feasible designs first, then by their violation, and then by their cost."""
        violation = float(np.maximum(_final_margins(question, design, units), 0).sum())
        cost = question.sign * float(np.ravel(design.estimates.values[question.output])[0])
        return bool(design.estimates.is_violated(question).any()), violation, cost

    return min(checked, key=rank)


def cost_doubt(question: DesignQuestion, box: DesignBox, design: CheckedDesign, units: np.ndarray) -> np.ndarray:
    """Return by how much the least cost may be lower, and higher, because the constraints are uncertain.

    The search's model is solved again with all constraints at one end of their 95% intervals, and then at the other.
    """
    if not question.bounds or design.estimates.is_violated(question).any():
        return np.zeros(2)
    margins = _final_margins(question, design, units)
    ends = [design.intervals[number][1:] for number in question.figures_on_the_mean]
    for name, allowed in question.allowed_chances.items():
        sample = design.tails[name].sample
        chance = design.estimates.chances[name]
        chances = np.clip([chance.low, chance.high], _LEAST_SAMPLED_SHARE * allowed, _MOST_SAMPLED_CHANCE)
        ends.append(sample.quantile(allowed) - np.array([sample.quantile(end) for end in chances]))
    loosest, tightest = np.transpose(ends)

    [at_the_design] = design.figures(design.unit[None])
    costs = []
    for assumed in (np.fmin(loosest, margins), np.fmax(tightest, margins)):
        function = _shifted(design.figures, assumed - at_the_design[1 : 1 + len(margins)])
        optimum = polish(function, box, design.unit, most=_NEIGHBOURS, calls=_EVALUATIONS)
        costs.append(function(optimum[None])[0, 0])
    loosest_cost, tightest_cost = costs
    cost = at_the_design[0]
    return np.asarray(np.maximum([cost - loosest_cost, tightest_cost - cost], 0) * units[0])
