"""What runs at one point say of a model's noise."""

from typing import NamedTuple

import numpy as np

# The most repeated runs that are kept one by one, and the most values in them.
_KEPT_RUNS = 4096
_KEPT_VALUES = 1 << 22
# Repeats that differ by less than this share of the output's range differ by round-off.
_ROUND_OFF = 1e-9


class Repeats(NamedTuple):
    deviations: np.ndarray  # by cell; 0 where the repeats agree
    freedom: int  # the degrees of freedom behind them
    # Some of the runs that share their point with another:
    points: np.ndarray
    values: np.ndarray
    departures: np.ndarray  # from their point's mean, scaled up to the size of the noise

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray, means: np.ndarray, owners: np.ndarray) -> "Repeats":
        """`points` and `means` are by point. `owners` has the number of each run's point, in rising order."""
        counts = np.bincount(owners)[owners]
        rows = np.flatnonzero(counts > 1)
        freedom = len(values) - len(means)
        with np.errstate(invalid="ignore"):  # under a mask
            departures = values[rows] - means[owners[rows]]
            deviations = np.hypot.reduce(departures, axis=0) / np.sqrt(freedom)
            deviations[deviations <= _ROUND_OFF * np.ptp(means, axis=0)] = 0
        most = max(2, min(_KEPT_RUNS, _KEPT_VALUES // values.shape[1]))
        # Of a point with very many runs, the first would be its lowest.
        kept = np.sort(np.random.default_rng(0).permutation(len(rows))[:most])
        rows = rows[kept]
        scaled = departures[kept] * np.sqrt(counts[rows] / (counts[rows] - 1))[:, None]
        return cls(deviations, freedom, points[owners[rows]], values[rows], scaled)

    @property
    def differ(self) -> bool:
        return bool(np.any(self.deviations > 0))
