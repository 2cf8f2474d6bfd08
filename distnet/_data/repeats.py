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
