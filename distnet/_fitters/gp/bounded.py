"""The weighted prior on polynomials in the bounded score, for models that level off in their inputs' tails.

The *bounded score* of an input is ``z / sqrt(z^2 + c^2)``, where ``z`` is its normal score and ``c`` is a constant.
Polynomials in it stay finite in the tails, where Hermite polynomials in ``z`` grow without limit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._series.families import SCORE, Family, bounded_family, bounded_score
from .weighted import WeightedPrior


class BoundedPrior(WeightedPrior):
    """Like every covariance, it takes the inputs' usual variables. It bounds those that are normal scores itself."""

    kind = "bounded"

    def __init__(self, plain: WeightedPrior, families: Sequence[Family]) -> None:
        """Take over the degrees and the groups of the `plain` prior."""
        self._scored = [j for j, family in enumerate(families) if family.variable == SCORE]
        recurrences = list(plain.recurrences)
        for j in self._scored:
            recurrences[j] = bounded_family().recurrence[: len(recurrences[j])]
        super().__init__(recurrences, plain.groups, [j for j, family in enumerate(families) if family.unordered])

    @classmethod
    def restore(cls, description: dict[str, Any], families: list[Family]) -> "BoundedPrior":
        return cls(WeightedPrior.restore(description, families), families)

    def features(self, variables: np.ndarray) -> np.ndarray:
        bounded = variables.copy()
        bounded[:, self._scored] = bounded_score(variables[:, self._scored])
        return super().features(bounded)
