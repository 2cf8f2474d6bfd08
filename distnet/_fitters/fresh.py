"""*Fresh* points: weighted points at which the model has not been run, for integrating over the inputs.

Fits are compared at them, and *distilled*: a series is fitted to another fit's predictions there. They are given as
*variables*, the arguments of each input's polynomials, such as its normal score. A *stream* is a number that selects
one of many independent sequences of them.
"""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from .._data.dataset import Dataset
from .._kernels.walsh.nets import MAX_COLUMNS, draw_net, points_between
from .._kernels.walsh.spread import MOST_SPREAD_INPUTS, spread_net
from .._problem.choice import FEW_LEVELS
from .._problem.copula import couple
from .._series.families import Families, variable_at_unit

_FARTHEST_SCORE = 7.0  # standard deviations; further out, a probability has too few digits left
# What the wider distribution adds to the variance of a normal score, before division by the root of the dimension.
# Both were chosen by trial.
_EXTRA_VARIANCE = 1.0
_EXTRA_TAILED_VARIANCE = 2.5  # for an input with a tail, where polynomials grow fastest
_LARGEST_LOG_RATIO = 200  # of the two densities, which keeps its exponential finite


def _few_levels(dataset: Dataset, known: np.ndarray) -> dict[int, np.ndarray]:
    """Find the inputs that take few values in the data, or only some of their categories, and those values."""
    category_counts = {j: len(levels.words) for j, levels in dataset.inputs.categorical.items()}
    limited = [] if dataset.most_degrees is None else np.flatnonzero(dataset.most_degrees < FEW_LEVELS).tolist()
    seen = {j: np.unique(known[:, j]) for j in {*limited, *category_counts}}
    return {j: values for j, values in seen.items() if len(values) < category_counts.get(j, FEW_LEVELS + 1)}


class FreshPoints:
    """Quasi-random points from the inputs' distribution, by defensive importance sampling.

    A polynomial goes wild where it has no points. So every other point is drawn from a wider distribution, and all
    are weighted back. An input that takes few values in `known`, the ``(runs, inputs)`` variables of the data's points,
    keeps to those. Without `known`, every input takes all its values.
    """

    def __init__(self, dataset: Dataset, known: np.ndarray | None = None) -> None:
        self._inputs = dataset.inputs
        self._families = Families(dataset.inputs)
        self._seed = dataset.seed
        self._levels = {} if known is None else _few_levels(dataset, known)
        dim = dataset.inputs.dim
        is_tailed = [self._families[j].tailed for j in range(dim)]
        extra_variances = np.where(is_tailed, _EXTRA_TAILED_VARIANCE, _EXTRA_VARIANCE)
        extra_variances[list(self._levels)] = 0
        self._widths = np.sqrt(1 + extra_variances / math.sqrt(dim))  # standard deviations of the wider distribution

    def _normal_scores(self, stream: int, half: int, start: int, stop: int) -> np.ndarray:
        """Return points `start` to `stop` of the net of the plain half (0) or the wide half (1), as standard scores."""
        dim = self._inputs.dim
        key = (2, stream, half)  # The 2 keeps these nets apart from others that are drawn from the same seed.
        if dim <= MOST_SPREAD_INPUTS:
            net = spread_net(self._seed, key, dim)
        else:
            net = draw_net(self._seed, key, dim, MAX_COLUMNS, precision=64)
        return ndtri(points_between(net, start, stop))

    def points(self, stream: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(n, inputs)`` variables and ``(n,)`` weights of a stream, between two even positions."""
        scores = np.empty((stop - start, self._inputs.dim))
        scores[0::2] = self._normal_scores(stream, half=0, start=start // 2, stop=stop // 2)
        scores[1::2] = self._normal_scores(stream, half=1, start=start // 2, stop=stop // 2) * self._widths
        # With the true density p and the wider one q, a point's weight is p / ((p + q) / 2).
        log_ratios = scores**2 @ (1 - self._widths**-2) / 2 - np.log(self._widths).sum()
        weights = 2 / (1 + np.exp(np.minimum(log_ratios, _LARGEST_LOG_RATIO)))

        if self._inputs.copula:
            scores = couple(self._inputs.copula.blocks, scores)
        # One array holds the scores, then their probabilities, and then the variables.
        np.clip(scores, -_FARTHEST_SCORE, _FARTHEST_SCORE, out=scores)
        variables = ndtr(scores, out=scores)
        for j, column in enumerate(variables.T):
            if j in self._levels:
                column[:] = self._levels[j][(column * len(self._levels[j])).astype(int)]
            else:
                column[:] = variable_at_unit(self._families[j], self._inputs.marginals[j], column.copy())
        return variables, weights
