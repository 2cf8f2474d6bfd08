"""New inputs that carry a direction past the values that it had in the runs.

Every input may stay well within its own range while that happens. A shift of 100 inputs by a third of a standard
deviation each can move their sum by more than three. The profile is then extrapolated, as a series is past a bound.

A series *in directions* (`RidgeSeries`) has terms in a few *directions*, each of which is a weighted sum of functions
of single inputs. Those terms are its *profile*, and its terms in the inputs themselves are its *rest*.
"""

from typing import NamedTuple

import numpy as np

from ..._problem.copula import couple, normal_net
from ..._problem.inputs import Inputs
from ..._series.bundle import Bundle
from ..._series.directions import Directions
from ..._series.ridge import RidgeSeries
from ..._series.totals import rough_totals
from .coverage import slope_changes

# The points of the old inputs from which the directions' ranges are taken.
_POINTS = 4096
# Under the old inputs, about one point in as many as there are runs lies outside a range. A direction counts as far if
# so many times that do, and this share besides, which a sample of the new inputs does not show by chance.
_USUAL_SHARE_FACTOR = 3
_CHANCE_SHARE = 0.01


class FarDirections(NamedTuple):
    """The directions that the new inputs carry outside their ranges in the runs. The arrays have an entry for each."""

    directions: Directions
    low: np.ndarray
    high: np.ndarray
    slopes: np.ndarray  # by how much the profile's slope may change out there, in the output's standard deviations

    @classmethod
    def of(cls, bundle: Bundle, old: Inputs, points: np.ndarray, runs: int) -> "FarDirections | None":
        """Find them for a fit to so many runs, given a sample of the new inputs as `points` of the `old` ones."""
        ridge = bundle.shared
        if not isinstance(ridge, RidgeSeries) or not ridge.profile.size:
            return None
        in_use = ridge.profile.used
        directions = ridge.directions.take(in_use)
        scores = couple(old.copula.blocks if old.copula else [], normal_net(old.dim, _POINTS, np.random.default_rng(0)))
        old_sums = directions.at_scores(old, np.arange(old.dim), np.ascontiguousarray(scores.T))
        tail = 0.5 / min(runs, _POINTS)  # where half a run is expected
        low, high = np.quantile(old_sums, [tail, 1 - tail], axis=1)
        totals = rough_totals(ridge.terms, bundle.matrix, ridge.dim + ridge.directions.count)[ridge.dim + in_use]
        slopes = slope_changes(totals)

        shares_outside = np.mean(cls(directions, low, high, slopes).beyond(old, points) > 0, axis=0)
        far = np.flatnonzero(shares_outside > _USUAL_SHARE_FACTOR * 2 * tail + _CHANCE_SHARE)
        return cls(directions.take(far), low[far], high[far], slopes[far]) if len(far) else None

    def beyond(self, old: Inputs, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, directions)`` distances from the ranges. A direction's standard deviation is near 1."""
        sums = self.directions.at_points(old, points).T
        return np.abs(sums - np.clip(sums, self.low, self.high))
