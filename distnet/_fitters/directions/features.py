"""The features from which directions are made: polynomials of single inputs, in banks of one kind and degree."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._kernels.polynomial.piecewise import polynomial_table
from ..._problem.inputs import Inputs
from ..._problem.marginals import Marginal
from ..._series.directions import Directions, Effect
from ..._series.families import SCORE, VALUE, Families, Family, bounded_family, from_usual, variables_at

# Every input has features up to this degree, and the leading ones up to the next.
_COMMON_DEGREE = 2
_HIGHEST_DEGREE = 8
# Polynomials of higher degree swing out in an input's tail. Where it has a normal score, bounded ones take their place.
_HIGHEST_TAILED_DEGREE = 3
# The number of leading inputs, which bounds the memory of the higher degrees.
_LEADING_INPUTS = 64
# An input whose value has a higher correlation with its normal score is taken to be normal.
_NORMAL_CORRELATION = 0.9999
# The probabilities at which the size of an input's effect is measured.
_QUANTILES = (np.arange(256) + 0.5) / 256


class Bank(NamedTuple):
    """One polynomial of the same degree for each of some inputs."""

    inputs: np.ndarray  # in ascending order
    families: list[Family]  # for each of those inputs
    degree: int
    complexity: int  # 0 for straight lines, and more for banks that need more evidence


class Features:
    """The banks that suit some inputs, given a first sample of ``(n, inputs)`` points and their ``(n,)`` values.

    `most_degrees` limits each input's degree, if some take too few values for more. The first bank has the straight
    line of every input that varies.
    """

    def __init__(self, inputs: Inputs, points: np.ndarray, values: np.ndarray, most_degrees: np.ndarray | None) -> None:
        self._inputs = inputs
        usual = Families(inputs)
        variables = variables_at(inputs, points)
        limits = np.array([len(usual[j].recurrence) for j in range(inputs.dim)]) * (np.ptp(points, axis=0) > 0)
        if most_degrees is not None:
            limits = np.minimum(limits, most_degrees)
        is_scored = np.array([usual[j].variable == SCORE for j in range(inputs.dim)])
        is_tailed = np.array([usual[j].tailed for j in range(inputs.dim)])
        is_unordered = np.array([usual[j].unordered for j in range(inputs.dim)])
        is_leading = _are_leading(variables, values, limits > 0)

        self.banks: list[Bank] = []
        for degree in range(1, max(_HIGHEST_DEGREE, *limits[is_unordered].tolist(), 0) + 1):
            is_wanted = is_leading & (degree <= np.where(is_tailed, _HIGHEST_TAILED_DEGREE, _HIGHEST_DEGREE))
            members = np.flatnonzero((limits >= degree) & (is_wanted | is_unordered | (degree <= _COMMON_DEGREE)))
            self._add(members, [usual[j] for j in members.tolist()], degree, complexity=min(degree - 1, 2))

        # Loads add up in their own unit, which for a lognormal one is not its normal score.
        scored = np.flatnonzero(is_scored & (limits > 0)).tolist()
        if any(np.corrcoef(points[:, j], variables[:, j])[0, 1] < _NORMAL_CORRELATION for j in scored):
            members = np.flatnonzero(limits > 0)
            lines = [_line_in_value(inputs.marginals[j]) if is_scored[j] else usual[j] for j in members.tolist()]
            self._add(members, lines, degree=1, complexity=0)

        for degree in range(1, _HIGHEST_DEGREE + 1):
            members = np.flatnonzero(is_scored & is_leading & (limits >= degree))
            self._add(members, [bounded_family()] * len(members), degree, complexity=2)

    def _add(self, members: np.ndarray, families: list[Family], degree: int, complexity: int) -> None:
        if len(members):
            self.banks.append(Bank(members, families, degree, complexity))

    def tables(self, points: np.ndarray) -> list[np.ndarray]:
        """Return each bank's ``(n, features)`` values at ``(n, inputs)`` points in the user's units."""
        variables = np.asfortranarray(variables_at(self._inputs, points))
        tables = []
        for bank in self.banks:
            table = np.empty((len(points), len(bank.inputs)), order="F")
            for column, (j, family) in enumerate(zip(bank.inputs.tolist(), bank.families, strict=True)):
                variable = points[:, j].copy() if family.variable == VALUE else from_usual(family, variables[:, j])
                table[:, column] = polynomial_table(family.recurrence[: bank.degree], variable)[-1]
            tables.append(table)
        return tables

    def directions(self, weights: Sequence[np.ndarray], offsets: np.ndarray) -> Directions:
        """Return the directions that have, for each bank, these ``(features, directions)`` weights."""
        families: dict[tuple[int, int], Family] = {}
        by_degree: dict[tuple[int, int], dict[int, np.ndarray]] = {}
        for bank, bank_weights in zip(self.banks, weights, strict=True):
            for j, family, row in zip(bank.inputs.tolist(), bank.families, bank_weights, strict=True):
                if row.any():
                    families[j, family.variable] = family
                    rows = by_degree.setdefault((j, family.variable), {})
                    rows[bank.degree] = rows.get(bank.degree, 0) + row

        effects = []
        for key, rows in sorted(by_degree.items()):
            matrix = np.zeros((max(rows), len(offsets)))
            matrix[np.array(list(rows)) - 1] = list(rows.values())
            family = Family(families[key].variable, families[key].recurrence[: max(rows)])
            effects.append(Effect(key[0], family, matrix))
        return Directions(tuple(effects), offsets, self._strengths(weights))

    @functools.cached_property
    def _at_quantiles(self) -> list[np.ndarray]:
        """Each bank's table at evenly spaced quantiles of every input."""
        return self.tables(self._inputs.from_unit(np.outer(_QUANTILES, np.ones(self._inputs.dim))))

    def _strengths(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        """Return the `Directions.strengths` of these weights."""
        contributions = np.zeros((weights[0].shape[1], len(_QUANTILES), self._inputs.dim))
        for bank, table, bank_weights in zip(self.banks, self._at_quantiles, weights, strict=True):
            contributions[:, :, bank.inputs] += bank_weights.T[:, None] * (table - table.mean(axis=0))
        # The sign is that of the slope or, where an effect is symmetric, that of its curvature.
        places = 2 * _QUANTILES - 1
        trends = (places + 0.1 * places**2) @ contributions
        strengths = np.copysign(contributions.std(axis=1), trends)
        return np.asarray(strengths / (np.linalg.norm(strengths, axis=1, keepdims=True) + 1e-300))


def _line_in_value(marginal: Marginal) -> Family:
    """Return the family whose one polynomial is the input's own value.

    It is standardised by the distribution and not by the runs, so that equal loads have equal weights.
    """
    values = marginal.quantile(_QUANTILES)
    return Family(VALUE, np.array([[values.mean(), values.std()]]))


def _are_leading(variables: np.ndarray, values: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Mark the inputs whose variable, or its square, is most correlated with the values."""
    centred = values - values.mean()
    strengths = np.zeros(len(varies))
    powers = variables[:, varies]
    for _ in range(_COMMON_DEGREE):
        powers = (powers - powers.mean(axis=0)) / (powers.std(axis=0) + 1e-300)
        strengths[varies] += (centred @ powers) ** 2
        powers = powers**2
    is_leading = np.zeros(len(varies), bool)
    is_leading[np.argsort(-strengths, kind="stable")[:_LEADING_INPUTS]] = True
    return is_leading & varies
