"""Anchors: imagined runs beyond the outermost real ones, which keep a profile from swinging out there.

No run tests a profile in the tails of its directions, where a polynomial of high degree can do anything. So it is
continued outward along the ray through each outer run, by a parabola through three points on the inner side. The
result acts as a weak prior, whose standard deviation is the doubt about that continuation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# So many outer runs for each direction get anchors, but no more than this share of all runs.
_RUNS_PER_DIRECTION = 12
_LARGEST_SHARE = 0.1
# Along a ray, the run is at 1. The parabola's points are this far apart, and the anchors lie so far beyond the run.
_INNER_STEP = 0.2
_REACHES = np.array([0.15, 0.35, 0.7])
# The doubt is the sum of these shares of the parabola's bend, of its straight rise, and of the residual's size.
_BEND_DOUBT = 1.0
_RISE_DOUBT = 0.1
_RESIDUAL_DOUBT = 3.0
# The density falls along a ray at this share of a normal one's first rate, since sums may have heavier tails.
_DECAY_SHARE = 0.5


class Anchors(NamedTuple):
    sums: np.ndarray  # (directions, anchors)
    values: np.ndarray
    doubts: np.ndarray  # standard deviations of those values
    probabilities: np.ndarray  # that each stands for

    def squared_excess(self, predicted: np.ndarray) -> float:
        """Return the mean square by which a profile with these values departs from the anchors beyond their doubt."""
        return float(self.probabilities @ np.maximum((predicted - self.values) ** 2 - self.doubts**2, 0))


def anchors_for(profile: Callable[[np.ndarray], np.ndarray], sums: np.ndarray, residual: float) -> Anchors:
    """Continue a profile past the outermost of ``(directions, n)`` runs, at which it errs by this `residual`."""
    count, run_count = sums.shape
    squared_radii = np.sum(sums * (np.linalg.pinv(sums @ sums.T / run_count) @ sums), axis=0)
    wanted = min(_RUNS_PER_DIRECTION * count, int(_LARGEST_SHARE * run_count))
    outer = np.argsort(-squared_radii, kind="stable")[:wanted]
    # A short tail has no run among those, so each direction's two ends are added.
    outer = np.union1d(outer, np.append(sums.argmin(axis=1), sums.argmax(axis=1)))
    ends = sums[:, outer]

    last, middle, first = (profile(ends * (1 - steps * _INNER_STEP)) for steps in range(3))
    steps = _REACHES[:, None] / _INNER_STEP
    rise = steps * (last - middle)
    bend = steps * (steps + 1) / 2 * (last - 2 * middle + first)
    doubts = _BEND_DOUBT * np.abs(bend) + _RISE_DOUBT * np.abs(rise) + _RESIDUAL_DOUBT * residual
    probabilities = np.exp(-_DECAY_SHARE * _REACHES[:, None] * squared_radii[outer]) / run_count / len(_REACHES)
    places = np.hstack([ends * (1 + reach) for reach in _REACHES])
    return Anchors(places, (last + rise + bend).ravel(), doubts.ravel(), probabilities.ravel())
