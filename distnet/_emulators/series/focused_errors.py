"""The error of a series that has been matched to a goal's runs, which is far smaller among those than elsewhere.

A goal, such as a search for a minimum, gathers runs in a small place. To *match* the series is to fit its residuals at
those runs by ridge regression (`_selection/focusing.py`). The error at a point is then::

    error before the match * min(1, hypot(slope * s, floor))

Here ``s`` is the regression's posterior standard deviation: near 0 at the matched runs, and 1 far from them.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._problem.inputs import Inputs
from ..._series.series import Series
from ..._series.term_values import term_values
from .error_map import ErrorSizes
from .process_error import Sizes

# The values of terms that are held at once.
_BLOCK_ENTRIES = 1 << 20


class Match(NamedTuple):
    """How closely a series was matched to some runs. All but the points is JSON."""

    points: np.ndarray
    penalty: float  # of the ridge regression, for runs whose terms' values have the norm 1
    slope: float  # from the regression's standard deviation to the share of the error that is left
    floor: float  # the share that is left even at the runs


@dataclass(frozen=True, eq=False)
class FocusedErrors(ErrorSizes):
    """The `unmatched` series' errors, times the share of them that the match leaves at each point.

    Ridge regression is a Gaussian process. Its standard deviation, which is 1 far from all runs, gives that share.
    """

    unmatched: ErrorSizes
    inputs: Inputs
    series: Series  # in whose terms the regression was made
    match: Match

    @property
    def leading(self) -> np.ndarray:
        return self.unmatched.leading

    @property
    def columns(self) -> np.ndarray:
        return np.union1d(self.unmatched.columns, self.series.used)

    @property
    def work(self) -> int:
        return self.unmatched.work

    def _features(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, terms)`` regressors, with each point's scaled to the norm 1."""
        values = term_values(self.series, self.inputs, points)
        return np.asarray(values / np.linalg.norm(values, axis=1, keepdims=True))

    @functools.cached_property
    def _explaining(self) -> np.ndarray:
        """The matrix E for which the runs explain the variance ``|x E|^2`` at a point with the features x.

        If the runs' features have the singular value decomposition ``U S V'``, then ``E = V S / sqrt(S^2 + penalty)``.
        """
        _, singular_values, directions = np.linalg.svd(self._features(self.match.points), full_matrices=False)
        return np.asarray(directions.T * singular_values / np.sqrt(singular_values**2 + self.match.penalty))

    def _shares(self, points: np.ndarray) -> np.ndarray:
        """Return by point the share of the unmatched error that is left."""
        explained = np.sum((self._features(points) @ self._explaining) ** 2, axis=1)
        deviations = np.sqrt(np.maximum(1 - explained, 0) + self.match.penalty)
        return np.fmin(np.hypot(self.match.slope * deviations, self.match.floor), 1)

    def sizes(self, inputs: Inputs, points: np.ndarray, predicted: np.ndarray) -> Sizes:
        from ..._kernels.one_thread import one_thread  # it loads SciPy's linalg, which opening a store does not need

        shares = np.empty(len(points))
        step = _BLOCK_ENTRIES // self.series.size + 1
        with one_thread():
            for start in range(0, len(points), step):
                rows = slice(start, start + step)
                shares[rows] = self._shares(points[rows])
        usual, extra = self.unmatched.sizes(inputs, points, predicted)
        return Sizes(shares * usual, shares * extra)

    def in_units(self, usual: float, extra: float) -> "FocusedErrors":
        return replace(self, unmatched=self.unmatched.in_units(usual, extra))

    def width(self, level: np.ndarray | float) -> np.ndarray:
        return self.unmatched.width(level)
