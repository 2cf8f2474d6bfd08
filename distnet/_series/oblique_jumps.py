"""The brackets of jumps across directions, widened for what the runs leave open about the directions themselves.

A jump along an input lies between the two nearest runs. A jump across a learned direction may also be tilted, and still
have every run on its proper side. Two things limit that tilt, and the tighter one counts:

- **The runs' sides.** A plane with ``m`` weights that parts ``n`` runs rightly has about ``m / (2 n)`` of the
  probability on its wrong side.
- **The profile's slope.** If the output also varies smoothly along the direction, every run measures the weights. The
  direction then errs by about ``residual / slope * sqrt(m / n)``, as in any least-squares fit.

A probability ``q`` on the wrong side adds as much error as ``4 q`` more in the bracket does (`brackets.py`). So the
bracket grows by ``2 q`` at each end, and all code that reads brackets then counts the tilt.
"""

import math
from dataclasses import replace

import numpy as np

from .._problem.copula import unit_of
from .._problem.inputs import Inputs
from .brackets import learned_inputs
from .learned import series_in
from .pieces import Pieces
from .ridge import RidgeSeries, direction_inputs

# The probability on the wrong side of a plane that parts the runs rightly, in runs for each of its weights.
_WRONG_RUNS_PER_WEIGHT = 0.5
# The mean size of a normal error, over its standard deviation.
_MEAN_SIZE = math.sqrt(2 / math.pi)
# The share of the runs, nearest to a jump, from which their density there is measured.
_NEAR_SHARE = 0.1
# A residual counts as at least this share of the values' standard deviation. A slope of round-off then pins nothing.
_LEAST_RESIDUAL = 1e-9


def has_oblique_jump(series: RidgeSeries) -> bool:
    """Tell whether a series jumps across any of its directions."""
    return any(pieces.is_jump.any() for _, _, pieces in learned_inputs(series.profile))


def _own_slope(series: RidgeSeries, direction: int, slopes: np.ndarray) -> float:
    """Return the root mean square of those slopes along a direction that no other part of the series could take over.

    `slopes` are the profile's ``(runs, directions)`` derivatives. Another direction can make up for a tilt where its
    slopes are alike, and the rest can make up for a constant slope.
    """
    rivals = np.delete(slopes, direction, axis=1)
    if np.isin(series.rest.used, series.directions.take(np.array([direction])).used).any():
        rivals = np.column_stack([rivals, np.ones(len(slopes))])
    along = slopes[:, direction]
    unexplained = along - rivals @ np.linalg.lstsq(rivals, along)[0]
    return math.sqrt(np.mean(unexplained**2))


def _mean_shifts(sums: np.ndarray, edges: np.ndarray, weights_per_run: float, slope: float) -> np.ndarray:
    """Return by edge the mean distance, along a direction, between the fitted and the true place of a jump there.

    `sums` are the direction's values at the runs, and `slope` is its `_own_slope` over the residual.
    """
    near_distances = np.quantile(np.abs(sums[:, None] - edges), _NEAR_SHARE, axis=0)
    inverse_densities = 2 * near_distances / _NEAR_SHARE
    by_sides = _WRONG_RUNS_PER_WEIGHT * weights_per_run * inverse_densities
    by_slope = _MEAN_SIZE * math.sqrt(weights_per_run) / slope if slope else math.inf
    return np.asarray(np.minimum(by_sides, by_slope))


def _widened(pieces: Pieces, shifts: np.ndarray) -> Pieces:
    """Widen the bracket of each jump by twice its mean shift, at both ends."""
    brackets = pieces.brackets + np.outer(shifts, [-2, 2])
    kinds, *_, sizes = pieces.breaks.T
    breaks = np.column_stack([kinds, brackets, np.diff(unit_of(brackets)), sizes])
    return replace(pieces, breaks=np.where(pieces.is_jump[:, None], breaks, pieces.breaks))


def with_tilts(series: RidgeSeries, inputs: Inputs, points: np.ndarray, values: np.ndarray, runs: int) -> RidgeSeries:
    """Return the same function, with brackets that allow for a tilt of each jump across a direction.

    The ``(n, inputs)`` points and their ``(n,)`` values are a fair sample of the `runs` from which it was learned.
    """
    sums = series.directions.at_points(inputs, points)
    unit = np.abs(values - values.mean()).max()  # squares must not overflow
    slopes = series.profile.gradient(direction_inputs(len(sums)), sums.T) / unit
    residual = max(np.std((values - series.values(inputs, points)) / unit), _LEAST_RESIDUAL * np.std(values / unit))

    families = dict(series.families)
    for direction, family, pieces in learned_inputs(series.profile):
        weight_count = sum(np.count_nonzero(effect.weights[:, direction]) for effect in series.directions.effects)
        slope = _own_slope(series, direction, slopes) / float(residual)
        shifts = _mean_shifts(sums[direction], pieces.edges, weight_count / runs, slope)
        families[series.dim + direction] = family._replace(pieces=_widened(pieces, shifts))
    return RidgeSeries.of(series_in(series.terms, series.coefficients, families), series.directions)
