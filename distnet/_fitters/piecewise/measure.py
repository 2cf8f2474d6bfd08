"""Quadrature over one input's distribution, and polynomials that are orthonormal on a part of its range.

All positions are in the *variable* of the input's family: its probability mapped to [-1, 1], its normal score, or
its value.

A *span* is one such part. The integrals use Gauss-Legendre rules on *panels*, which are equal intervals of the
normal score.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..._kernels.polynomial.piecewise import polynomial_table, recurrence_for
from ..._problem.marginals import Bounds, Marginal
from ..._series.families import PROBABILITY, SCORE, SCORE_LIMIT, VALUE
from ..._series.pieces import DEGREE, local_variable


class Anchor(NamedTuple):
    """A singularity beside a piece, whose polynomials are then in the fourth root of the distance to it."""

    end: float  # where it lies
    side: float  # 1 if the piece lies above it, -1 if below, and 0 if there is none


PLAIN = Anchor(0.0, 0.0)
# The bounds of the quadrature's panels, in normal scores.
_PANELS = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 34)
# The Gauss-Legendre rule in each panel, which has enough nodes for a product of two pieces.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Span(NamedTuple):
    """A part of an input's range, with polynomials that are orthonormal for the distribution within it."""

    anchor: Anchor
    recurrence: np.ndarray  # (DEGREE, 2): the coefficients of their three-term recurrence
    mass: float  # the part's probability

    def table(self, variable: np.ndarray, degree: int = DEGREE) -> np.ndarray:
        """Evaluate the polynomials from the constant on, as ``(degree + 1, points)``."""
        return polynomial_table(self.recurrence[:degree], local_variable(variable, *self.anchor))


class Measure:
    """Composite Gauss-Legendre quadrature in the normal score, whose nodes crowd toward the ends as singularities need.

    `variable` is the kind of variable: PROBABILITY, SCORE or VALUE.
    """

    def __init__(self, variable: int, marginal: Marginal) -> None:
        self._variable = variable
        self._marginal = marginal
        self.ends = {PROBABILITY: (-1.0, 1.0), SCORE: (-np.inf, np.inf)}.get(variable, (marginal.low, marginal.high))
        at_ends = [Anchor(self.ends[0], 1.0), Anchor(self.ends[1], -1.0)]
        self._anchors = [anchor for anchor in at_ends if np.isfinite(anchor.end)]
        # Powers and logarithms of a physical quantity are singular at its zero, which may lie just past an end.
        width = marginal.high - marginal.low
        distance_to_zero = max(marginal.low, -marginal.high)
        if (variable == VALUE or isinstance(marginal, Bounds)) and 0 < distance_to_zero < width / 4:
            zero = 0.0 if variable == VALUE else -1 - 2 * marginal.low / width
            self._anchors.append(Anchor(zero, float(np.sign(marginal.high))))
        self._whole_panels = self._on_panels(_PANELS[:-1], _PANELS[1:])
        self._limits = self._at_scores(np.array([-SCORE_LIMIT, SCORE_LIMIT]))
        self.span = functools.lru_cache(maxsize=64)(self._span)

    def _at_scores(self, scores: np.ndarray) -> np.ndarray:
        """Return the variable at these normal scores."""
        if self._variable == SCORE:
            return scores
        probabilities = np.minimum(ndtr(scores), 1 - 2**-53)
        return 2 * probabilities - 1 if self._variable == PROBABILITY else self._marginal.quantile(probabilities)

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the values of the variable that have these probabilities below them."""
        return self._at_scores(ndtri(probabilities))

    def cdf(self, variable: np.ndarray) -> np.ndarray:
        """Return the probability below each value of the variable."""
        if self._variable == SCORE:
            return np.asarray(ndtr(variable))
        if self._variable == PROBABILITY:
            return np.clip((variable + 1) / 2, 0, 1)
        return self._marginal.probability(variable)

    def _on_panels(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """Return the nodes and the weights of panels between these normal scores, as ``(2, panels, nodes)``."""
        half_widths = (highs - lows)[:, None] / 2
        scores = lows[:, None] + half_widths * (1 + _NODES)
        weights = half_widths * _WEIGHTS * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        return np.array([self._at_scores(scores.ravel()).reshape(scores.shape), weights])

    def rule(self, cuts: np.ndarray) -> np.ndarray:
        """Return nodes and weights from the first cut to the last, as ``(2, nodes)``, in no particular order.

        The rule is accurate for functions that are smooth between consecutive cuts.
        """
        scores = cuts if self._variable == SCORE else ndtri(self.cdf(cuts))
        scores = np.clip(scores, -SCORE_LIMIT, SCORE_LIMIT)
        bounds = np.union1d(scores, _PANELS[(scores[0] < _PANELS) & (scores[-1] > _PANELS)])
        places = np.searchsorted(_PANELS, bounds)
        is_panel_bound = _PANELS[places] == bounds
        is_whole = is_panel_bound[:-1] & is_panel_bound[1:]
        whole_panels = self._whole_panels[:, places[:-1][is_whole]]
        cut_panels = self._on_panels(bounds[:-1][~is_whole], bounds[1:][~is_whole])
        # At an infinite cut, one node stands for all the probability beyond the panels.
        tails = np.array([self._limits, [ndtr(-SCORE_LIMIT)] * 2])[:, np.isinf(cuts[[0, -1]])]
        return np.hstack([whole_panels.reshape(2, -1), cut_panels.reshape(2, -1), tails])

    def _span(self, low: float, high: float, anchor: Anchor) -> Span:
        """Construct the orthonormal polynomials between two values of the variable. `span` is this with a cache."""
        nodes, weights = self.rule(np.array([low, high]))
        mass = float(weights.sum())
        return Span(anchor, recurrence_for(local_variable(nodes, *anchor), weights / mass, DEGREE), mass)

    def anchors(self, low: float, high: float) -> list[Anchor]:
        """List the anchors that a piece may have, `PLAIN` first. Only outer pieces, which reach infinity, have more."""
        return [PLAIN, *(anchor for anchor in self._anchors if np.isinf(low if anchor.side > 0 else high))]
