"""Integrals over one input's distribution, in its family's variable."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..._kernels.polynomial.piecewise import polynomial_table, recurrence_for
from ..._problem.marginals import Bounds, Marginal
from ..._series.families import PROBABILITY, SCORE, SCORE_LIMIT, VALUE
from ..._series.pieces import DEGREE, local_variable

Anchor = tuple[float, float]
PLAIN: Anchor = (0.0, 0.0)
_PANELS = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 34)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Span(NamedTuple):
    """A part of the line, with polynomials that are orthonormal for the distribution within it."""

    anchor: Anchor
    recurrence: np.ndarray
    mass: float

    def table(self, variable: np.ndarray, degree: int = DEGREE) -> np.ndarray:
        return polynomial_table(self.recurrence[:degree], local_variable(variable, *self.anchor))


class Measure:
    """Gauss' rule on panels of the normal score, which crowd toward both ends as a singularity needs."""

    def __init__(self, variable: int, marginal: Marginal) -> None:
        self._variable, self._marginal = variable, marginal
        self.ends = {PROBABILITY: (-1.0, 1.0), SCORE: (-np.inf, np.inf)}.get(variable, (marginal.low, marginal.high))
        self._anchors = [(end, side) for end, side in zip(self.ends, (1.0, -1.0), strict=True) if np.isfinite(end)]
        # Powers and logarithms of a physical quantity are singular at its zero, which may lie just past an end.
        width, distance = marginal.high - marginal.low, max(marginal.low, -marginal.high)
        if (variable == VALUE or isinstance(marginal, Bounds)) and 0 < distance < width / 4:
            zero = 0.0 if variable == VALUE else -1 - 2 * marginal.low / width
            self._anchors.append((zero, float(np.sign(marginal.high))))
        self._whole = self._on_panels(_PANELS[:-1], _PANELS[1:])
        self._limits = self._at(np.array([-SCORE_LIMIT, SCORE_LIMIT]))
        self.span = functools.lru_cache(maxsize=64)(self._span)

    def _at(self, scores: np.ndarray) -> np.ndarray:
        if self._variable == SCORE:
            return scores
        unit = np.minimum(ndtr(scores), 1 - 2**-53)
        return 2 * unit - 1 if self._variable == PROBABILITY else self._marginal.quantile(unit)

    def at_chance(self, unit: np.ndarray) -> np.ndarray:
        return self._at(ndtri(unit))

    def chance_below(self, variable: np.ndarray) -> np.ndarray:
        if self._variable == SCORE:
            return np.asarray(ndtr(variable))
        if self._variable == PROBABILITY:
            return np.clip((variable + 1) / 2, 0, 1)
        return self._marginal.probability(variable)

    def _on_panels(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        halves = (highs - lows)[:, None] / 2
        scores = lows[:, None] + halves * (1 + _NODES)
        weights = halves * _WEIGHTS * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        return np.array([self._at(scores.ravel()).reshape(scores.shape), weights])

    def rule(self, cuts: np.ndarray) -> np.ndarray:
        """Nodes and weights between the first cut and the last, for functions that are smooth between any two."""
        scores = cuts if self._variable == SCORE else ndtri(self.chance_below(cuts))
        scores = np.clip(scores, -SCORE_LIMIT, SCORE_LIMIT)
        bounds = np.union1d(scores, _PANELS[(scores[0] < _PANELS) & (scores[-1] > _PANELS)])
        places = np.searchsorted(_PANELS, bounds)
        whole = _PANELS[places] == bounds
        whole = whole[:-1] & whole[1:]
        parts = [self._whole[:, places[:-1][whole]], self._on_panels(bounds[:-1][~whole], bounds[1:][~whole])]
        beyond = np.array([self._limits, [ndtr(-SCORE_LIMIT)] * 2])[:, np.isinf(cuts[[0, -1]])]
        return np.hstack([*(part.reshape(2, -1) for part in parts), beyond])

    def _span(self, low: float, high: float, anchor: Anchor) -> Span:
        nodes, weights = self.rule(np.array([low, high]))
        mass = float(weights.sum())
        return Span(anchor, recurrence_for(local_variable(nodes, *anchor), weights / mass, DEGREE), mass)

    def anchors(self, low: float, high: float) -> list[Anchor]:
        """Those that a piece may have. The outer pieces reach to infinity."""
        return [PLAIN, *(each for each in self._anchors if np.isinf(low if each[1] > 0 else high))]
