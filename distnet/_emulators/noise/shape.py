"""The shape of the noise, and how it varies: the quantiles of standardised residuals among runs that are alike.

Runs count as alike by one index: their mean, the size of their noise, or that size over the mean's height above the
lowest run. The last one tells how an output with two modes, or with a floor, divides its runs. Cross-validation with
the pinball loss chooses the index, and how many runs count. A shape is drawn toward the normal one as far as the runs
cannot tell the two apart (James and Stein 1961).
"""

from typing import NamedTuple

import numpy as np

from ..._problem.copula import scores_of, unit_of
from .size import ranks_of

# The normal scores at which a shape is tabulated. It is linear between them, and no sample lies beyond the ends.
SCORES = np.array([-8.3, *np.linspace(-3, 3, 25), 8.3])
# For each of those, the two between which its slope is taken.
_BELOW = np.maximum(np.arange(len(SCORES)) - 2, 0)
_ABOVE = np.minimum(np.arange(len(SCORES)) + 2, len(SCORES) - 1)
# The scores at which shapes are compared.
_JUDGED_SCORES = np.linspace(-2, 2, 9)
_FOLDS = 5
# The standard deviations of the kernel that weighs the runs, as shares of them. Each must hold so many runs.
_BANDWIDTHS = (0.25, 0.12, 0.06)
_FEWEST_RUNS_IN_A_BAND = 12
# The knots along the index, at which a shape is tabulated.
_KNOT_SHARES = np.linspace(0, 1, 21)
# A quantile is read from the runs only while so many lie beyond it. Further out, a shape is straight.
_RUNS_BEYOND = 1.5
# The mean squared distance of n normal runs' standardised quantiles from the normal ones is below this over n.
_CHANCE_DISTANCE = 1.5
# A varying shape must gain the loss of so many runs.
_PRICE_IN_RUNS = 2.0
# A run on a floor or a ceiling may count as so many sizes beyond it, so that the shape gives such runs exactly.
_BEYOND_A_BOUND = 1.0
_INDICES = ("mean", "size", "relative size")


def _moments(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of each row of quantiles."""
    fine_scores = np.linspace(-6, 6, 481)
    weights = np.exp(-(fine_scores**2) / 2)
    values = np.array([np.interp(fine_scores, SCORES, row) for row in table])
    means = np.average(values, axis=1, weights=weights)
    return means, np.sqrt(np.average((values - means[:, None]) ** 2, axis=1, weights=weights))


class NoiseShape(NamedTuple):
    """The ``(knots, scores)`` quantiles of the noise over its size. They are linear between the knots of the index."""

    table: np.ndarray = SCORES[None]
    scores: np.ndarray = SCORES
    index_name: str = "mean"
    knots: np.ndarray = np.zeros(1)
    lowest_run: float = 0.0
    spreads: np.ndarray = np.ones(1)  # by knot, the standard deviation

    def index_at(self, means: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the index at points with these means and sizes of the noise."""
        if self.index_name == "relative size":
            return sizes / np.maximum(means - self.lowest_run, 1e-9 * sizes + 1e-300)
        return means if self.index_name == "mean" else sizes

    def places(self, means: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the row of the table for each point, with a fraction for one that lies between two."""
        return np.interp(self.index_at(means, sizes), self.knots, np.arange(len(self.knots)))

    def quantiles(self, places: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the noise at these normal scores, whose last axis is that of the `places`."""
        if len(self.table) == 1:
            return np.interp(scores, self.scores, self.table[0])
        from scipy.ndimage import map_coordinates

        columns = np.interp(scores, self.scores, np.arange(len(self.scores)))
        return np.asarray(map_coordinates(self.table, np.broadcast_arrays(places, columns), order=1, mode="nearest"))

    def deviations(self, places: np.ndarray) -> np.ndarray:
        """Return the standard deviation at each place."""
        return np.interp(places, np.arange(len(self.table)), self.spreads)


def _quantile_row(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted quantiles of rising residuals, at the `SCORES`."""
    weights = weights / weights.sum()
    count = 1 / np.sum(weights**2)
    shares = np.cumsum(weights) - weights / 2

    def quantiles(scores: np.ndarray) -> np.ndarray:
        return np.interp(unit_of(scores), shares, residuals)

    reach = float(np.clip(-scores_of(np.minimum(_RUNS_BEYOND / count, 0.5)), 0.5, SCORES[-2]))
    lowest, lower, higher, highest = quantiles(np.array([-reach, 1 - reach, reach - 1, reach]))
    row = quantiles(np.clip(SCORES, -reach, reach))
    # An end is at least as steep as over the last score, and steep enough for the mean of the runs beyond.
    normal_excess = np.exp(-(reach**2) / 2) / np.sqrt(2 * np.pi) - reach * unit_of(np.array(-reach))
    low_slope = max(lower - lowest, weights @ np.maximum(lowest - residuals, 0) / normal_excess)
    high_slope = max(highest - higher, weights @ np.maximum(residuals - highest, 0) / normal_excess)
    row += low_slope * np.minimum(SCORES + reach, 0) + high_slope * np.maximum(SCORES - reach, 0)

    mean = weights @ residuals
    variance = weights @ (residuals - mean) ** 2
    distance = np.mean((quantiles(_JUDGED_SCORES) - mean - np.sqrt(variance) * _JUDGED_SCORES) ** 2)
    normal_share = min(1.0, _CHANCE_DISTANCE * variance / count / (distance + 1e-300))
    return np.asarray(normal_share * (mean + np.sqrt(variance) * SCORES) + (1 - normal_share) * row)


class _Candidate(NamedTuple):
    """One way to tabulate a shape. With an infinite `bandwidth`, the table has one row."""

    shape: NoiseShape
    run_index: np.ndarray
    residuals: np.ndarray
    bandwidth: float = np.inf

    def tabulated(self, rows: np.ndarray | slice = slice(None)) -> NoiseShape:
        order = np.argsort(self.residuals[rows], kind="stable")
        index = self.run_index[rows][order]
        residuals = self.residuals[rows][order]
        knots = np.unique(np.quantile(index, _KNOT_SHARES if np.isfinite(self.bandwidth) else [0.5], method="nearest"))
        weights = np.exp(-(((ranks_of(knots, index)[:, None] - ranks_of(index)) / self.bandwidth) ** 2) / 2)
        return self.shape._replace(table=np.array([_quantile_row(residuals, row) for row in weights]), knots=knots)

    def pinball_loss(self, limits: np.ndarray) -> float:
        """Cross-validate its quantiles. No residual passes its two `limits`."""
        levels = unit_of(_JUDGED_SCORES)[:, None]
        count = len(self.run_index)
        loss = 0.0
        for is_held in np.arange(count) % _FOLDS == np.arange(_FOLDS)[:, None]:
            shape = self.tabulated(~is_held)
            places = np.interp(self.run_index[is_held], shape.knots, np.arange(len(shape.knots)))
            quantiles = np.clip(shape.quantiles(places, _JUDGED_SCORES[:, None]), *limits[:, is_held])
            misses = np.clip(self.residuals[is_held], *limits[:, is_held]) - quantiles
            loss += float(np.maximum(levels * misses, (levels - 1) * misses).sum())
        return loss * (1 + _PRICE_IN_RUNS / count) if np.isfinite(self.bandwidth) else loss

    def centred(self, residuals: np.ndarray) -> NoiseShape:
        """Return the shape that has the mean 0 at each knot. These are the `residuals` as they really are.

        It is moved most where it is steepest, as in a long tail or between two modes. The runs tell least there.
        """
        actual = self._replace(residuals=residuals).tabulated().table
        means, spreads = _moments(actual)
        slopes = (actual[:, _ABOVE] - actual[:, _BELOW]) / (SCORES[_ABOVE] - SCORES[_BELOW])
        moves = slopes**2 + 1e-12
        moves *= (means / _moments(moves)[0])[:, None]
        shape = self.tabulated()
        return shape._replace(table=np.sort(shape.table - moves, axis=1), spreads=spreads)


def learn_one_shape(residuals: np.ndarray) -> NoiseShape:
    """Learn a shape that is the same everywhere, from residuals that have been divided by their sizes."""
    return _Candidate(NoiseShape(), np.zeros(len(residuals)), residuals).centred(residuals)


def learn_shape(
    residuals: np.ndarray, means: np.ndarray, sizes: np.ndarray, values: np.ndarray, bounds: np.ndarray
) -> NoiseShape:
    """Learn the shape of residuals that have been divided by their `sizes`, at runs with these `values`.

    `bounds` are the output's floor and its ceiling.
    """
    count = len(residuals)
    if count < _FEWEST_RUNS_IN_A_BAND:
        return learn_one_shape(residuals)
    candidates = [_Candidate(NoiseShape(), np.zeros(count), residuals)]
    for name in _INDICES:
        shape = NoiseShape(index_name=name, lowest_run=float(values.min()))
        index = shape.index_at(means, sizes)
        bandwidths = [width for width in _BANDWIDTHS if width * count >= _FEWEST_RUNS_IN_A_BAND]
        candidates += [_Candidate(shape, index, residuals, bandwidth) for bandwidth in bandwidths if np.ptp(index)]
    pushes = _BEYOND_A_BOUND * ((values == bounds[1]).astype(float) - (values == bounds[0]))
    if pushes.any():
        candidates += [candidate._replace(residuals=residuals + pushes) for candidate in candidates]
    limits = residuals + (bounds[:, None] - values) / sizes
    return min(candidates, key=lambda candidate: candidate.pinball_loss(limits)).centred(residuals)
