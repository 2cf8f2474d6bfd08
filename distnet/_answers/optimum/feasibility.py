"""The one rule for whether a design is feasible: its final estimates, as the user sees them, meet every constraint.

A constraint is either a *bound* on an output's value or mean, or an allowed probability of leaving a range. A bound's
`number` counts from 1, since the searches' vector of *figures* has the cost at 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..estimate import Estimate
from .question import DesignQuestion, OutputValues


@dataclass(frozen=True, eq=False)
class DesignEstimates:
    """The final estimates at one design, in the user's units."""

    # By output, the value or its mean. For an array, its worst cells are enough.
    values: OutputValues
    # By constrained output, the probability of leaving its range. It is empty where no input varies.
    chances: dict[str, Estimate] = field(default_factory=dict)

    def margin(self, question: DesignQuestion, number: int) -> float:
        """Return by how much the value is beyond the bound of this figure. It is negative on the allowed side."""
        bound = question.bounds[number - 1]
        return float(bound.margins(np.reshape(self.values[bound.name], (1, -1)))[0])

    def is_violated(self, question: DesignQuestion) -> np.ndarray:
        """Tell for each of the question's constraints whether these estimates violate it. There is no tolerance."""
        beyond = [not self.margin(question, number) <= 0 for number in question.figures_on_the_mean]
        too_likely = [not self.chances[name].value <= allowed for name, allowed in question.allowed_chances.items()]
        return np.array(beyond + too_likely, bool)

    def violated_outputs(self, question: DesignQuestion) -> list[str]:
        """Name the outputs whose constraints are violated. A design is feasible if there are none."""
        names = [question.bounds[number - 1].name for number in question.figures_on_the_mean]
        names += question.allowed_chances
        violated = (name for name, is_violated in zip(names, self.is_violated(question), strict=True) if is_violated)
        return list(dict.fromkeys(violated))


class BestDesign(NamedTuple):
    """The result of a search."""

    points: np.ndarray  # the design, joined with a sample of any varying inputs
    estimates: DesignEstimates
    cost_errors: np.ndarray  # by how much the least cost may be lower, and higher
    risky_outputs: Sequence[str] = ()  # whose intervals reach beyond a limit on their value or their mean
