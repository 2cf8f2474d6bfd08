"""Points at which fits can be compared and distilled, for free."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from .._data.dataset import Dataset
from .._kernels.walsh.nets import MAX_COLUMNS, draw_net, points_between
from .._kernels.walsh.spread import MOST_SPREAD_INPUTS, spread_net
from .._problem.choice import FEW_LEVELS
from .._problem.copula import couple
from .._series.families import Families, variable_at_unit

_FARTHEST_SCORE = 7.0


class FreshPoints:
    """A polynomial goes wild where it has no points. So every other point is drawn from a wider distribution, and
    all are weighted back. An input that takes few values in the data keeps to those."""

    def __init__(self, dataset: Dataset, known: np.ndarray | None = None) -> None:
        """``known`` holds the variables of the data's points. Without it, every input takes all its values."""
        self._inputs, self._families, self._seed = dataset.inputs, Families(dataset.inputs), dataset.seed
        dim = dataset.inputs.dim
        limited = [] if dataset.most_degrees is None else np.flatnonzero(dataset.most_degrees < FEW_LEVELS).tolist()
        seen = {} if known is None else {j: np.unique(known[:, j]) for j in {*limited, *dataset.inputs.worded}}
        worded = {j: len(levels.words) for j, levels in dataset.inputs.worded.items()}
        self._levels = {j: own for j, own in seen.items() if len(own) < worded.get(j, FEW_LEVELS + 1)}
        extra = [0 if j in self._levels else 2.5 if self._families[j].tailed else 1.0 for j in range(dim)]
        self._widths = np.sqrt(1 + np.array(extra) / math.sqrt(dim))

    def points(self, stream: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The variables ``(n, inputs)``, and the weights. ``start`` and ``stop`` are even."""
        dim = self._inputs.dim
        scores = np.empty((stop - start, dim))
        for wide in (0, 1):
            key = 2, stream, wide
            few = dim <= MOST_SPREAD_INPUTS
            net = spread_net(self._seed, key, dim) if few else draw_net(self._seed, key, dim, MAX_COLUMNS, 64)
            scores[wide::2] = ndtri(points_between(net, start // 2, stop // 2)) * self._widths**wide
        log_ratios = scores**2 @ (1 - self._widths**-2) / 2 - np.log(self._widths).sum()
        scores = couple(self._inputs.copula.blocks, scores) if self._inputs.copula else scores
        variables = ndtr(np.clip(scores, -_FARTHEST_SCORE, _FARTHEST_SCORE, out=scores), out=scores)
        for j, unit in enumerate(variables.T):
            if j in self._levels:
                unit[:] = self._levels[j][(unit * len(self._levels[j])).astype(int)]
            else:
                unit[:] = variable_at_unit(self._families[j], self._inputs.marginals[j], unit.copy())
        return variables, 2 / (1 + np.exp(np.minimum(log_ratios, 200)))
