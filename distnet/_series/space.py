"""The coordinates in which new runs are chosen, and the conversions between them.

*Scores* are independent standard normal coordinates, in which a search moves. The copula turns them into *coupled*
scores, which are each input's own normal score. *Variables* are those of the inputs' families, which Gaussian
processes see. *Points* are in the user's units.
"""

import functools

import numpy as np

from .._problem.copula import couple, scores_of, unit_of
from .._problem.inputs import Inputs
from .._problem.widening import widened
from .families import Families, value_at, variable_at, variable_at_score, variables_at

# Scores are clipped to this size, at which the probability beyond is about 1e-12.
_FARTHEST_SCORE = 7.0
# A point at or past a bound is moved inside by this probability, so that its score is moderate.
_EDGE = 0.005
# An input is far from 0 if its median exceeds this many widths of its range.
_FAR_FROM_ZERO = 100


class ScoreSpace:
    """The coordinates of some inputs, whose ranges are widened to hold the `known` points too.

    Scores and variables are ``(n, dim)`` arrays, with a column for each input that varies within the widened ranges.
    """

    def __init__(self, inputs: Inputs, known: np.ndarray) -> None:
        self._inputs = inputs
        self._wide = widened(inputs, known)
        self.columns = np.setdiff1d(np.arange(inputs.dim), self._wide.fixed)
        self.dim = len(self.columns)
        families = Families(self._wide)
        self.families = [families[j] for j in self.columns.tolist()]
        self._blocks = inputs.copula.among(self.columns) if inputs.copula else []
        self.unordered = tuple(place for place, family in enumerate(self.families) if family.unordered)
        self.is_discrete = all(marginal.discrete for marginal in inputs.marginals)

    @functools.cached_property
    def origins(self) -> np.ndarray:
        """For each input, what to subtract before points are compared: its median if far from 0, or else 0."""
        low, median, high = self._inputs.from_unit(np.outer([0.01, 0.5, 0.99], np.ones(self._inputs.dim)))
        return np.where(np.abs(median) > _FAR_FROM_ZERO * (high - low), median, 0)

    def _coupled(self, scores: np.ndarray) -> np.ndarray:
        """Give independent scores the inputs' correlations."""
        return np.clip(couple(self._blocks, scores), -_FARTHEST_SCORE, _FARTHEST_SCORE)

    def at_points(self, points: np.ndarray) -> np.ndarray:
        """Return the variables at ``(n, inputs)`` points in the user's units."""
        return variables_at(self._wide, points, self.columns.tolist())

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """Return the variables at independent scores."""
        return self._to_variables(self._coupled(scores))

    def at_coupled(self, coupled: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return the variables at ``(n, chosen)`` coupled scores, with the other inputs at their medians."""
        scores = np.zeros((len(coupled), self.dim))
        scores[:, np.searchsorted(self.columns, chosen)] = np.clip(coupled, -_FARTHEST_SCORE, _FARTHEST_SCORE)
        return self._to_variables(scores)

    def coupled_at(self, variables: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Invert `at_coupled`. A point at or past a bound gets a score just inside."""
        places = np.searchsorted(self.columns, chosen).tolist()
        scores = []
        for place, j in zip(places, chosen.tolist(), strict=True):
            values = value_at(self.families[place], self._wide.marginals[j], variables[:, place])
            edge = _EDGE if np.isfinite(self._inputs.high[j] - self._inputs.low[j]) else 0.0
            scores.append(scores_of(np.clip(self._inputs.marginals[j].probability(values), edge, 1 - edge)))
        return np.column_stack(scores)

    def _to_variables(self, coupled: np.ndarray) -> np.ndarray:
        """Overwrite coupled scores with their variables, and return the same array."""
        for family, j, column in zip(self.families, self.columns.tolist(), coupled.T, strict=True):
            stated = self._inputs.marginals[j]
            wide = self._wide.marginals[j]
            if stated is wide:
                column[:] = variable_at_score(family, stated, column)
            else:
                column[:] = variable_at(family, wide, stated.quantile(unit_of(column)))
        return coupled

    def points(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(n, inputs)`` points at independent scores, in the user's units."""
        unit = np.full((len(scores), self._inputs.dim), 0.5)
        unit[:, self.columns] = unit_of(self._coupled(scores))
        return self._inputs.from_unit(unit)
