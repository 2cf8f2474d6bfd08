"""What runs at one point say of a model's noise.

The noise variance is estimated by the pooled variance within points::

    sum over runs of (value - mean of its point)^2 / (runs - distinct points)

A *cell* is one of the numbers that a run returns.
"""

from typing import NamedTuple

import numpy as np

# The most repeated runs that are kept one by one, and the most values in them.
_KEPT_RUNS = 4096
_KEPT_VALUES = 1 << 22
# Repeats that differ by less than this share of the output's range differ by round-off.
_ROUND_OFF = 1e-9


class Repeats(NamedTuple):
    """The scatter of runs that share a point."""

    deviations: np.ndarray  # by cell, the pooled standard deviation
    freedom: int  # the degrees of freedom behind them
    # Some of the runs that share their point with another:
    points: np.ndarray
    values: np.ndarray
    departures: np.ndarray  # from their point's mean of n runs, times sqrt(n / (n - 1)) to have the noise's size

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray, means: np.ndarray, owners: np.ndarray) -> "Repeats | None":
        """Pool the variance within points, or return None if all repeats agree.

        `points` and `means` have a row for each distinct point. `values` has one for each run, and `owners` gives the
        number of each run's point.
        """
        counts = np.bincount(owners)[owners]
        rows = np.flatnonzero(counts > 1)
        freedom = len(values) - len(means)
        with np.errstate(invalid="ignore"):  # a masked cell is infinite
            departures = values[rows] - means[owners[rows]]
            deviations = np.hypot.reduce(departures, axis=0) / np.sqrt(freedom)
            if not np.any(deviations > _ROUND_OFF * np.ptp(means, axis=0)):
                return None
        most = max(2, min(_KEPT_RUNS, _KEPT_VALUES // values.shape[1]))
        # Keep a random sample. The runs of a point are sorted by value, so the first ones would be biased.
        kept = np.sort(np.random.default_rng(0).permutation(len(rows))[:most])
        rows = rows[kept]
        scaled = departures[kept] * np.sqrt(counts[rows] / (counts[rows] - 1))[:, None]
        return cls(deviations, freedom, points[owners[rows]], values[rows], scaled)


class RepeatedRuns(NamedTuple):
    """Runs on nets that were made again, and their repeats. A fit of the mean sees only the first run at each point."""

    addresses: np.ndarray  # (runs, 2) in the store
    values: np.ndarray  # (runs, cells)
    owners: np.ndarray  # by run, the number of its point
    points: np.ndarray
    # By run, whether it counts in the estimate of the noise. A run may be picked for repeating because its value is
    # surprising, which would inflate that estimate. So it is left out if its point has two repeats or more.
    is_unbiased: np.ndarray

    def columns(self, cells: slice) -> "RepeatedRuns":
        """Return the same runs with only these cells."""
        return self._replace(values=self.values[:, cells])

    def repeats(self) -> Repeats | None:
        """Return what they say of the noise, or None if they all agree."""
        for rows in (self.is_unbiased, np.ones_like(self.is_unbiased)):
            values = self.values[rows]
            owners = self.owners[rows]
            with np.errstate(invalid="ignore"):  # a masked cell is infinite
                means = np.array([values[owners == point].mean(axis=0) for point in range(owners.max() + 1)])
            repeats = Repeats.of(self.points, values, means, owners)
            if repeats:
                return repeats
        return None
