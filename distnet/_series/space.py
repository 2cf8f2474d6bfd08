"""The coordinates in which new runs are chosen, and the conversions between them.

*Scores* are independent standard normal coordinates, in which a search moves. The copula turns them into *coupled*
scores, which are each input's own normal score. *Variables* are those of the inputs' families, which Gaussian
processes see. *Points* are in the user's units.

An input's *family* is its orthonormal polynomials. Their variable is its probability mapped to [-1, 1], its normal
score, or its value. The *stated* inputs are the user's. The *wide* ones have ranges that also hold any runs outside
those. Scores follow the stated inputs, and variables the wide ones. A *place* is the index of a variable, which differs
from that of its input, `j`, if some inputs are fixed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._problem.copula import couple, scores_of, unit_of
from .._problem.inputs import Inputs
from .._problem.marginals import Marginal
from .._problem.widening import widened
from .families import SCORE, VALUE, Families, Family, value_at, variable_at, variable_at_score

# Scores are clipped to this size, at which the probability beyond is about 1e-12.
_FARTHEST_SCORE = 7.0
# A point at or past a bound is moved inside by this probability, so that its score is moderate.
_EDGE = 0.005
# An input is far from 0 if its median exceeds this many widths of its range.
_FAR_FROM_ZERO = 100
# More inputs than this are "many". A goal's processes then rest on the few most important ones, and on learned
# weighted sums of all.
FEW_INPUTS = 24
# A family whose variable is the input's own value.
_BARE_VALUE = Family(VALUE, np.empty((0, 2)))


class _Alike(NamedTuple):
    """Variables whose inputs have the same distribution."""

    places: np.ndarray  # their indices among the variables
    family: Family
    stated: Marginal  # the distribution that the user gave
    wide: Marginal  # the same, widened to hold the known points

    def converted(self, convert: Callable[[Family, Marginal, np.ndarray], np.ndarray], table: np.ndarray) -> np.ndarray:
        """Apply a conversion for one input to a table with a column for each of these."""
        return convert(self.family, self.wide, table.ravel("F")).reshape(table.shape, order="F")

    def stated_values(self, unit: np.ndarray) -> np.ndarray:
        """Return the quantiles of the stated distribution at a table of probabilities."""
        return self.stated.quantile(unit.ravel("F")).reshape(unit.shape, order="F")


class ScoreSpace:
    """The coordinates of some inputs, whose ranges are widened to hold the `known` points too.

    Scores and variables are ``(n, dim)`` arrays, with a column for each input that varies within the widened ranges.
    `wide` has the inputs with those ranges.
    """

    def __init__(self, inputs: Inputs, known: np.ndarray) -> None:
        self._inputs = inputs
        self.wide = widened(inputs, known)
        self.columns = np.setdiff1d(np.arange(inputs.dim), self.wide.fixed)
        self.dim = len(self.columns)
        families = Families(self.wide)
        self.families = [families[j] for j in self.columns.tolist()]
        self._blocks = inputs.copula.among(self.columns) if inputs.copula else []
        self.unordered = tuple(place for place, family in enumerate(self.families) if family.unordered)
        self.is_discrete = all(marginal.discrete for marginal in inputs.marginals)
        self.is_scored = np.array([family.variable == SCORE for family in self.families])
        self.has_many_inputs = self.dim > FEW_INPUTS

    @functools.cached_property
    def _alike(self) -> list[_Alike]:
        """The variables in sets of one distribution. Converting a set at once is far quicker among many inputs."""
        places: dict[object, list[int]] = {}
        for place, j in enumerate(self.columns.tolist()):
            descriptions = repr((self._inputs.marginals[j].description, self.wide.marginals[j].description))
            places.setdefault(descriptions if self.has_many_inputs else place, []).append(place)
        sets = []
        for members in places.values():
            j = self.columns[members[0]]
            sets.append(
                _Alike(np.array(members), self.families[members[0]], self._inputs.marginals[j], self.wide.marginals[j])
            )
        return sets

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
        variables = np.empty((len(points), self.dim))
        for alike in self._alike:
            variables[:, alike.places] = alike.converted(variable_at, points[:, self.columns[alike.places]])
        return variables

    def points_at(self, variables: np.ndarray) -> np.ndarray:
        """Invert `at_points`."""
        points = np.tile(self.wide.low, (len(variables), 1))  # for the fixed inputs
        for alike in self._alike:
            points[:, self.columns[alike.places]] = alike.converted(value_at, variables[:, alike.places])
        return points

    def unscored(self, variables: np.ndarray) -> np.ndarray:
        """Return the variables with each normal score replaced by its input's value, to about six digits."""
        values = variables.copy()
        for alike in self._alike:
            if alike.family.variable == SCORE:
                values[:, alike.places] = variable_at_score(_BARE_VALUE, alike.wide, variables[:, alike.places])
        return values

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
            values = value_at(self.families[place], self.wide.marginals[j], variables[:, place])
            edge = _EDGE if np.isfinite(self._inputs.high[j] - self._inputs.low[j]) else 0.0
            scores.append(scores_of(np.clip(self._inputs.marginals[j].probability(values), edge, 1 - edge)))
        return np.column_stack(scores)

    def _to_variables(self, coupled: np.ndarray) -> np.ndarray:
        """Overwrite coupled scores with their variables, and return the same array."""
        for alike in self._alike:
            scores = coupled[:, alike.places]
            if alike.stated is alike.wide:
                coupled[:, alike.places] = alike.converted(variable_at_score, scores)
            else:
                coupled[:, alike.places] = alike.converted(variable_at, alike.stated_values(unit_of(scores)))
        return coupled

    def points(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(n, inputs)`` points at independent scores, in the user's units."""
        unit = np.full((len(scores), self._inputs.dim), 0.5)
        unit[:, self.columns] = unit_of(self._coupled(scores))
        if not self.has_many_inputs:
            return self._inputs.from_unit(unit)
        points = np.tile(self._inputs.low, (len(scores), 1))  # for the fixed inputs
        for alike in self._alike:
            columns = self.columns[alike.places]
            points[:, columns] = alike.stated_values(unit[:, columns])
        return np.clip(points, self._inputs.low, self._inputs.high)
