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
# The folds of the cross-validation that compares them.
_FOLDS = 5
# The standard deviations of the kernel that weighs the runs along the index, as shares of the runs.
_BANDWIDTHS = (0.25, 0.12, 0.06)
# A bandwidth is tried only if it spans so many runs.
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
# The names of the indices along which a shape may vary. Stores hold them.
_INDICES = ("mean", "size", "relative size")


class _RowMoments(NamedTuple):
    means: np.ndarray
    deviations: np.ndarray


def _moments(table: np.ndarray) -> _RowMoments:
    """Return the mean and the standard deviation of each row of quantiles, by quadrature over the normal score."""
    fine_scores = np.linspace(-6, 6, 481)
    weights = np.exp(-(fine_scores**2) / 2)
    values = np.array([np.interp(fine_scores, SCORES, row) for row in table])
    means = np.average(values, axis=1, weights=weights)
    variances = np.average((values - means[:, None]) ** 2, axis=1, weights=weights)
    return _RowMoments(means, np.sqrt(variances))


class NoiseShape(NamedTuple):
    """The ``(knots, scores)`` quantiles of the noise over its size. They are linear between the knots of the index."""

    table: np.ndarray = SCORES[None]
    scores: np.ndarray = SCORES  # the normal score of each column
    index_name: str = "mean"  # one of `_INDICES`
    knots: np.ndarray = np.zeros(1)  # the index of each row
    lowest_run: float = 0.0  # the value from which the "relative size" measures the mean's height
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


class _WeightedResiduals:
    """The empirical distribution of residuals that are sorted in rising order."""

    def __init__(self, residuals: np.ndarray, weights: np.ndarray) -> None:
        self._residuals = residuals
        self._weights = weights / weights.sum()
        self._effective_size = 1 / np.sum(self._weights**2)
        self._probabilities = np.cumsum(self._weights) - self._weights / 2

    def _quantiles(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(unit_of(scores), self._probabilities, self._residuals)

    def _with_straight_tails(self) -> np.ndarray:
        """Return the quantiles at the `SCORES`. Past the score that the runs reach, they are linear in the score."""
        tail_probability = np.minimum(_RUNS_BEYOND / self._effective_size, 0.5)
        reach = float(np.clip(-scores_of(tail_probability), 0.5, SCORES[-2]))
        lowest, lower, higher, highest = self._quantiles(np.array([-reach, 1 - reach, reach - 1, reach]))

        # An end is at least as steep as over the last score, and steep enough for the mean of the runs beyond.
        # A slope of 1 gives them the mean excess E[max(Z - reach, 0)] of a standard normal Z.
        normal_excess = np.exp(-(reach**2) / 2) / np.sqrt(2 * np.pi) - reach * unit_of(np.array(-reach))
        low_excess = self._weights @ np.maximum(lowest - self._residuals, 0)
        high_excess = self._weights @ np.maximum(self._residuals - highest, 0)
        low_slope = max(lower - lowest, low_excess / normal_excess)
        high_slope = max(highest - higher, high_excess / normal_excess)
        tails = low_slope * np.minimum(SCORES + reach, 0) + high_slope * np.maximum(SCORES - reach, 0)
        return np.asarray(self._quantiles(np.clip(SCORES, -reach, reach)) + tails)

    def table_row(self) -> np.ndarray:
        """Return the quantiles at the `SCORES`, shrunk toward normal ones as far as chance explains the difference."""
        mean = self._weights @ self._residuals
        variance = self._weights @ (self._residuals - mean) ** 2
        distance = np.mean((self._quantiles(_JUDGED_SCORES) - mean - np.sqrt(variance) * _JUDGED_SCORES) ** 2)
        normal_share = min(1.0, _CHANCE_DISTANCE * variance / self._effective_size / (distance + 1e-300))
        normal_row = mean + np.sqrt(variance) * SCORES
        return np.asarray(normal_share * normal_row + (1 - normal_share) * self._with_straight_tails())


class _Candidate(NamedTuple):
    """One way to tabulate a shape. With an infinite `bandwidth`, the table has one row."""

    shape: NoiseShape  # which names the index, and has no table yet
    run_index: np.ndarray  # the index at each run
    residuals: np.ndarray  # over their sizes
    bandwidth: float = np.inf

    def tabulated(self, rows: np.ndarray | slice = slice(None)) -> NoiseShape:
        """Return the shape that these runs show. At each knot, a normal kernel in the index's rank weighs them."""
        order = np.argsort(self.residuals[rows], kind="stable")
        index = self.run_index[rows][order]
        residuals = self.residuals[rows][order]
        knot_shares = _KNOT_SHARES if np.isfinite(self.bandwidth) else [0.5]
        knots = np.unique(np.quantile(index, knot_shares, method="nearest"))
        distances = (ranks_of(knots, index)[:, None] - ranks_of(index)) / self.bandwidth
        weights_by_knot = np.exp(-(distances**2) / 2)
        table = np.array([_WeightedResiduals(residuals, weights).table_row() for weights in weights_by_knot])
        return self.shape._replace(table=table, knots=knots)

    def pinball_loss(self, limits: np.ndarray) -> float:
        """Cross-validate its quantiles. The ``(2, runs)`` `limits` are the residuals at the floor and the ceiling."""
        levels = unit_of(_JUDGED_SCORES)[:, None]
        count = len(self.run_index)
        loss = 0.0
        for fold in range(_FOLDS):
            is_held = np.arange(count) % _FOLDS == fold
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
        moves *= (means / _moments(moves).means)[:, None]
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
    bandwidths = [bandwidth for bandwidth in _BANDWIDTHS if bandwidth * count >= _FEWEST_RUNS_IN_A_BAND]
    for name in _INDICES:
        shape = NoiseShape(index_name=name, lowest_run=float(values.min()))
        index = shape.index_at(means, sizes)
        if np.ptp(index):
            candidates += [_Candidate(shape, index, residuals, bandwidth) for bandwidth in bandwidths]

    # Runs on a bound may have been clipped to it. So each candidate is also tried with those runs pushed beyond.
    floor, ceiling = bounds
    pushes = _BEYOND_A_BOUND * ((values == ceiling).astype(float) - (values == floor))
    if pushes.any():
        candidates += [candidate._replace(residuals=residuals + pushes) for candidate in candidates]
    limits = residuals + (bounds[:, None] - values) / sizes
    best = min(candidates, key=lambda candidate: candidate.pinball_loss(limits))
    return best.centred(residuals)
