"""Conditioning a joint sample, such as a posterior's, on the values of some of its columns.

No row of a sample has just the known values. So the nearest rows are taken, and each is moved to the known values
along a linear regression among its own neighbours. That is the regression adjustment of approximate Bayesian
computation (Beaumont, Zhang and Balding 2002), made local in all columns so that it follows a curved ridge, and
keeps
separate modes apart. For a normal distribution it is exact.

A *place* is a value of the known columns after whitening, which gives the sample the mean 0 and a unit covariance. A
row moves by::

    other columns += (target place - the row's place) @ slopes

The sizes of the neighbourhoods were chosen by trial.
"""

from typing import NamedTuple

import numpy as np

# The most rows that stand for a conditional distribution.
_MOST_NEAREST = 512
# They are also at most this share of the sample, so that they stay near the known values.
_NEAREST_SHARE = 1 / 8
# Of so few rows, all are taken.
_FEWEST_NEAREST = 32
# The fewest neighbours in a row's regression.
_NEIGHBOURS = 256
# With many known columns, the regression takes so many neighbours for each.
_NEIGHBOURS_PER_COLUMN = 20
# In finding those, the other columns count this much. They only have to tell modes and parts of a sheet apart.
_DEPARTURE_WEIGHT = 0.5
# Known values lie outside the sample if their eighth nearest row is further away than it is for any probed row.
_SUPPORT_RANK = 8
# The most rows that are probed for that.
_PROBES = 1024
# A direction in which the standardised rows have less variance than this counts as having none.
_LEAST_VARIANCE = 1e-12


class ConditionalSample(NamedTuple):
    """Rows of the columns that are not known."""

    rows: np.ndarray
    is_supported: bool  # whether the sample has rows near the known values, so that nothing was extrapolated


def _whitened(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Map `others` by the affine map that gives the `rows` the mean 0 and a unit covariance."""
    centre = rows.mean(axis=0)
    sizes = np.abs(rows - centre).max(axis=0, initial=0)
    sizes = np.where(sizes > 0, sizes, np.inf)
    standardized = (rows - centre) / sizes
    variances, axes = np.linalg.eigh(standardized.T @ standardized / len(rows))
    has_variance = variances > _LEAST_VARIANCE
    return np.asarray((others - centre) / sizes @ axes[:, has_variance] / np.sqrt(variances[has_variance]))


def _nearest(points: np.ndarray, target: np.ndarray, count: int) -> np.ndarray:
    """Return the numbers of the `count` points nearest to the target, in no order."""
    count = min(count, len(points))
    return np.argpartition(np.sum((points - target) ** 2, axis=1), count - 1)[:count]


class _Regression:
    """Moves the rows of a sample to other values of its continuous `known` columns."""

    def __init__(self, known: np.ndarray, others: np.ndarray, can_move: np.ndarray) -> None:
        # `places` are the known columns, and `_shapes` the others' residuals about a global regression, both whitened.
        self._known_rows = known
        self._others = others
        self._can_move = can_move
        self.places = _whitened(known, known)
        centred = others - others.mean(axis=0)
        self._slopes = np.linalg.lstsq(self.places, centred)[0]
        self._residuals = centred - self.places @ self._slopes
        self._shapes = _whitened(self._residuals, self._residuals)

    def place_of(self, targets: np.ndarray) -> np.ndarray:
        """Whiten values of the known columns as the sample's own were."""
        return _whitened(self._known_rows, targets)

    def nearest_rows(self, place: np.ndarray) -> np.ndarray:
        """Return the ascending numbers of the rows that stand for the distribution at a whitened place."""
        if not len(place):
            return np.arange(len(self.places))
        count = int(np.clip(_NEAREST_SHARE * len(self.places), _FEWEST_NEAREST, _MOST_NEAREST))
        return np.sort(_nearest(self.places, place, count))

    def _local_slopes(self, centre: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Regress the residuals, and then their coordinates, on the known columns, among the rows near a centre.

        Nearness is measured along the expected `direction` of those coordinates. A plain ball would cut a steep ridge
        short, and so flatten its slope.
        """
        offsets = self.places - centre[: self.places.shape[1]]
        departures = self._shapes - centre[self.places.shape[1] :] - offsets @ direction
        count = max(_NEIGHBOURS, _NEIGHBOURS_PER_COLUMN * self.places.shape[1])
        neighbours = _nearest(np.hstack([offsets, _DEPARTURE_WEIGHT * departures]), np.zeros(1), count)
        inverse = np.linalg.pinv(offsets[neighbours] - offsets[neighbours].mean(axis=0), rcond=1e-6)
        return inverse @ self._residuals[neighbours], inverse @ self._shapes[neighbours]

    def moved(self, row: int, place: np.ndarray) -> np.ndarray:
        """Move a row to a place by the midpoint rule, whose error on a curved ridge is of the third order."""
        if not len(place):
            return np.asarray(self._others[row])
        step = place - self.places[row]
        start = np.append(self.places[row], self._shapes[row])
        _, direction = self._local_slopes(start, np.zeros((len(place), self._shapes.shape[1])))
        slopes, _ = self._local_slopes(start + np.append(step, step @ direction) / 2, direction)
        return np.asarray(self._others[row] + step @ (self._slopes + slopes) * self._can_move)

    def extrapolated(self, place: np.ndarray) -> np.ndarray:
        """Move the nearest rows to a place outside the sample, all along the one regression among them."""
        rows = self.nearest_rows(place)
        centred = self.places[rows] - self.places[rows].mean(axis=0)
        slopes = self._slopes + np.linalg.pinv(centred, rcond=1e-6) @ self._residuals[rows]
        return np.asarray(self._others[rows] + (place - self.places[rows]) @ slopes * self._can_move)

    def reaches(self, place: np.ndarray) -> bool:
        """Tell whether the sample is as dense at a whitened place as it is at some of its own rows."""

        def distance_from(point: np.ndarray) -> float:
            near = self.places[_nearest(self.places, point, _SUPPORT_RANK)]
            return float(np.linalg.norm(near - point, axis=1).max())

        distance = distance_from(place)
        return any(distance <= distance_from(probe) for probe in self.places[:: len(self.places) // _PROBES + 1])


def _regression_for(
    sample: np.ndarray, is_discrete: np.ndarray, is_known: np.ndarray, values: np.ndarray
) -> tuple[_Regression, bool]:
    """Keep the rows that have the known values of the discrete columns, and tell whether there are any."""
    matches = np.isclose(sample[:, is_known & is_discrete], values[is_discrete[is_known]], rtol=1e-12, atol=0)
    is_match = matches.all(axis=1)
    rows = sample[is_match] if is_match.any() else sample
    regression = _Regression(rows[:, is_known & ~is_discrete], rows[:, ~is_known], ~is_discrete[~is_known])
    return regression, bool(is_match.any())


def given_values(
    sample: np.ndarray, is_discrete: np.ndarray, is_known: np.ndarray, values: np.ndarray
) -> ConditionalSample:
    """Condition a ``(rows, columns)`` sample on these `values` of the columns that are known."""
    regression, has_levels = _regression_for(sample, is_discrete, is_known, values)
    place = regression.place_of(values[~is_discrete[is_known]])
    if not regression.reaches(place):
        return ConditionalSample(regression.extrapolated(place), is_supported=False)
    rows = np.array([regression.moved(row, place) for row in regression.nearest_rows(place)])
    return ConditionalSample(rows, has_levels)


def given_each_row(
    sample: np.ndarray, is_discrete: np.ndarray, is_known: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Draw one row of the other columns for each row of `targets`, which has values of the known columns."""
    rng = np.random.default_rng(0)
    drawn = np.empty((len(targets), np.sum(~is_known)))
    levels = np.unique(targets[:, is_discrete[is_known]], axis=0, return_inverse=True)[1].ravel()
    for level in np.unique(levels):
        numbers = np.flatnonzero(levels == level)
        regression, _ = _regression_for(sample, is_discrete, is_known, targets[numbers[0]])
        places = regression.place_of(targets[numbers][:, ~is_discrete[is_known]])
        for number, place in zip(numbers, places, strict=True):
            drawn[number] = regression.moved(rng.choice(regression.nearest_rows(place)), place)
    return drawn
