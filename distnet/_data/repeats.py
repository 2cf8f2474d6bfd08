"""What runs at one point say of a model's noise."""

from typing import NamedTuple

import numpy as np

_KEPT = 4096


class Repeats(NamedTuple):
    deviations: np.ndarray  # by cell
    freedom: int  # the degrees of freedom behind them
    left: float  # the share of the noise's variance that stays in the points' means
    means: np.ndarray  # for some repeated runs, that of their point, in the first cell
    departures: np.ndarray  # from it, scaled up to the size of the noise

    @classmethod
    def of(cls, values: np.ndarray, means: np.ndarray, owners: np.ndarray) -> "Repeats | None":
        """``owners`` are the runs' points. None if all repeats agree."""
        counts = np.bincount(owners)
        rows = np.flatnonzero(counts[owners] > 1)
        with np.errstate(invalid="ignore"):  # under a mask
            departures, freedom = values[rows] - means[owners[rows]], len(values) - len(means)
            deviations = np.hypot.reduce(departures, axis=0) / np.sqrt(freedom)
            if not np.any(deviations > 1e-9 * np.ptp(means, axis=0)):
                return None
        kept = slice(None, None, len(rows) // _KEPT + 1)
        points = owners[rows[kept]]
        scaled = departures[kept, 0] * np.sqrt(counts[points] / (counts[points] - 1))
        return cls(deviations, freedom, float(np.mean(1 / counts)), means[points, 0], scaled)


class RepeatedRuns(NamedTuple):
    """Runs on nets that were made again, and their repeats. A fit of the mean sees only the first run at each point."""

    addresses: np.ndarray  # (runs, 2) in the store
    values: np.ndarray  # (runs, cells)
    owners: np.ndarray  # by run, the number of its point
    # By run. False for a first run that was picked for its surprising value, where its repeats can do without it.
    is_fair: np.ndarray

    def columns(self, cells: slice) -> "RepeatedRuns":
        """Return the same runs with only these cells."""
        return self._replace(values=self.values[:, cells])

    def repeats(self) -> Repeats | None:
        """Return what they say of the noise, or None if they all agree."""
        for rows in (self.is_fair, np.ones_like(self.is_fair)):
            values = self.values[rows]
            owners = self.owners[rows]
            with np.errstate(invalid="ignore"):  # under a mask
                means = np.array([values[owners == point].mean(axis=0) for point in range(owners.max() + 1)])
            if repeats := Repeats.of(values, means, owners):
                return repeats._replace(left=1.0)
        return None
