"""Points as normal scores, which several series can share.

To evaluate a series at normal scores, each input's score is first converted to the variable of its polynomials. That
takes a normal cdf, and often costs more than the series' terms. Series that are given the same `ScoredPoints`, such as
the outputs of one model, convert each input only once between them.
"""

import numpy as np

from .._problem.inputs import Inputs
from .families import Family, variable_at_score


class ScoredPoints:
    """The ``(rows, points)`` normal `scores` of the inputs in `rows`, which are in rising order."""

    def __init__(self, inputs: Inputs, rows: np.ndarray, scores: np.ndarray) -> None:
        self.inputs = inputs
        self.count: int = scores.shape[1]
        self._rows = rows
        self._scores = scores
        self._variables: dict[tuple[int, int], np.ndarray] = {}  # by input and kind of variable

    def scores_of(self, chosen: np.ndarray) -> np.ndarray:
        """Return the ``(chosen, points)`` scores of some of the inputs."""
        return np.asarray(self._scores[np.searchsorted(self._rows, chosen)])

    def variable(self, family: Family, j: int) -> np.ndarray:
        """Return the ``(points,)`` values of a family's variable for input `j`. They must not be changed."""
        key = j, family.variable
        if key not in self._variables:
            scores = self._scores[self._rows.searchsorted(j)]
            self._variables[key] = variable_at_score(family, self.inputs.marginals[j], scores)
        return self._variables[key]
