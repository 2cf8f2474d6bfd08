"""The coordinates in which runs are chosen: independent normal scores, and the variables that processes see."""

import numpy as np

from .._problem.copula import couple, unit_of
from .._problem.inputs import Inputs
from .._problem.widening import widened
from .._series.families import Families, variable_at, variable_at_score, variables_at

_FARTHEST_SCORE = 7.0


class ScoreSpace:
    """It holds the ``known`` points too. Scores and variables have a column for each input that varies in either."""

    def __init__(self, inputs: Inputs, known: np.ndarray) -> None:
        self._inputs, self._wide = inputs, widened(inputs, known)
        self._used, families = np.setdiff1d(np.arange(inputs.dim), self._wide.fixed), Families(self._wide)
        self.dim, self.families = len(self._used), [families[j] for j in self._used.tolist()]
        self._blocks = inputs.copula.among(self._used) if inputs.copula else []
        self.is_discrete = all(each.discrete for each in inputs.marginals)

    def _coupled(self, scores: np.ndarray) -> np.ndarray:
        return np.clip(couple(self._blocks, scores), -_FARTHEST_SCORE, _FARTHEST_SCORE)

    def at_points(self, points: np.ndarray) -> np.ndarray:
        return variables_at(self._wide, points, self._used.tolist())

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        variables = self._coupled(scores)
        for family, j, column in zip(self.families, self._used.tolist(), variables.T, strict=True):
            own, wide = self._inputs.marginals[j], self._wide.marginals[j]
            if own is wide:
                column[:] = variable_at_score(family, own, column)
            else:
                column[:] = variable_at(family, wide, own.quantile(unit_of(column)))
        return variables

    def points(self, scores: np.ndarray) -> np.ndarray:
        """In the user's units."""
        unit = np.full((len(scores), self._inputs.dim), 0.5)
        unit[:, self._used] = unit_of(self._coupled(scores))
        return self._inputs.from_unit(unit)
