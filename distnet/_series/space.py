"""The coordinates in which runs are chosen: independent normal scores, and the variables that processes see."""

import functools

import numpy as np

from .._problem.copula import couple, scores_of, unit_of
from .._problem.inputs import Inputs
from .._problem.widening import widened
from .families import Families, value_at, variable_at, variable_at_score, variables_at

_FARTHEST_SCORE, _EDGE = 7.0, 0.005
_FAR_FROM_ZERO = 100  # widths of an input's range


class ScoreSpace:
    """It holds the ``known`` points too. Scores and variables have a column for each input that varies in either."""

    def __init__(self, inputs: Inputs, known: np.ndarray) -> None:
        self._inputs, self._wide = inputs, widened(inputs, known)
        self.columns, families = np.setdiff1d(np.arange(inputs.dim), self._wide.fixed), Families(self._wide)
        self.dim, self.families = len(self.columns), [families[j] for j in self.columns.tolist()]
        self._blocks = inputs.copula.among(self.columns) if inputs.copula else []
        self.unordered = tuple(place for place, family in enumerate(self.families) if family.unordered)
        self.is_discrete = all(each.discrete for each in inputs.marginals)

    @functools.cached_property
    def origins(self) -> np.ndarray:
        """By input, its median if it lies in a narrow range far from 0, and else 0. Points differ in what is left."""
        low, median, high = self._inputs.from_unit(np.outer([0.01, 0.5, 0.99], np.ones(self._inputs.dim)))
        return np.where(np.abs(median) > _FAR_FROM_ZERO * (high - low), median, 0)

    def _coupled(self, scores: np.ndarray) -> np.ndarray:
        return np.clip(couple(self._blocks, scores), -_FARTHEST_SCORE, _FARTHEST_SCORE)

    def at_points(self, points: np.ndarray) -> np.ndarray:
        return variables_at(self._wide, points, self.columns.tolist())

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        return self._at(self._coupled(scores))

    def at_coupled(self, coupled: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """From the ``chosen`` inputs' own scores. The others are at their medians."""
        scores = np.zeros((len(coupled), self.dim))
        scores[:, np.searchsorted(self.columns, chosen)] = np.clip(coupled, -_FARTHEST_SCORE, _FARTHEST_SCORE)
        return self._at(scores)

    def coupled_at(self, variables: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The inverse of `at_coupled`. A point at or past a bound gets a score just inside."""
        places, found = np.searchsorted(self.columns, chosen).tolist(), []
        for place, j in zip(places, chosen.tolist(), strict=True):
            values = value_at(self.families[place], self._wide.marginals[j], variables[:, place])
            edge = _EDGE * np.isfinite(self._inputs.high[j] - self._inputs.low[j])
            found.append(scores_of(np.clip(self._inputs.marginals[j].probability(values), edge, 1 - edge)))
        return np.column_stack(found)

    def _at(self, variables: np.ndarray) -> np.ndarray:
        """In place of the scores."""
        for family, j, column in zip(self.families, self.columns.tolist(), variables.T, strict=True):
            own, wide = self._inputs.marginals[j], self._wide.marginals[j]
            if own is wide:
                column[:] = variable_at_score(family, own, column)
            else:
                column[:] = variable_at(family, wide, own.quantile(unit_of(column)))
        return variables

    def points(self, scores: np.ndarray) -> np.ndarray:
        """In the user's units."""
        unit = np.full((len(scores), self._inputs.dim), 0.5)
        unit[:, self.columns] = unit_of(self._coupled(scores))
        return self._inputs.from_unit(unit)
