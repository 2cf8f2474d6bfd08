"""A map that takes the bend out of a ridge or a sheet, and keeps volumes (Haario, Saksman and Tamminen 1999).

A random walk moves slowly along a curved posterior. So the particles' short principal axes are regressed on their long
ones, and the map is the shear ``short -> short - polynomial(long)``. Its Jacobian determinant is 1, so it leaves the
Metropolis acceptance ratio unchanged.
"""

import functools
import itertools
import math

import numpy as np

# The most principal axes that the polynomial depends on.
_MOST_LONG = 10
# The polynomial's highest degree and number of terms, which bound its cost.
_MOST_DEGREE = 8
_MOST_TERMS = 130
# The fewest points for each term, against overfitting.
_POINTS_PER_TERM = 10
# Larger clouds are thinned to about so many points for the regression.
_FITTED = 2048
# The map is used only if it shrinks the logarithm of the cloud's volume by more than this.
_LEAST_GAIN = 0.3
# The polynomial levels off beyond so many standard deviations, where there are no points to fit.
_REACH = 4.0


@functools.cache
def _products(dim: int, degree: int) -> list[tuple[int, int]]:
    """List each monomial but the constant, as the index of an earlier monomial and the axis that multiplies it."""
    terms = [term for n in range(degree + 1) for term in itertools.combinations_with_replacement(range(dim), n)]
    places = {term: n for n, term in enumerate(terms)}
    return [(places[term[:-1]], term[-1]) for term in terms[1:]]


def _terms(long: np.ndarray, degree: int) -> np.ndarray:
    """Return the ``(points, terms)`` monomials of ``(points, axes)`` whitened coordinates."""
    axes = np.tanh(long.T / _REACH) * 2
    products = _products(long.shape[1], degree)
    table = np.ones((len(products) + 1, len(long)))
    for n, (earlier, axis) in enumerate(products, 1):
        np.multiply(table[earlier], axes[axis], out=table[n])
    return table.T


class Straightening:
    """The shear of these `columns` of the `points` that shrinks their volume most, or else the identity."""

    def __init__(self, points: np.ndarray, columns: np.ndarray) -> None:
        self._columns = columns
        self._degree = 0  # which stands for the identity
        if len(columns) < 2:
            return
        cloud = points[:: len(points) // (_FITTED + 1) + 1, columns]
        self._centre = cloud.mean(axis=0)
        _, sizes, axes = np.linalg.svd((cloud - self._centre) / math.sqrt(len(cloud)), full_matrices=False)
        sizes = np.maximum(sizes, 1e-13)
        most_terms = min(_MOST_TERMS, len(cloud) // _POINTS_PER_TERM)
        whitened = (cloud - self._centre) @ axes.T / sizes

        best_gain = _LEAST_GAIN
        for long_axes in range(1, min(len(sizes), _MOST_LONG + 1)):
            degree = max(n for n in range(_MOST_DEGREE + 1) if math.comb(long_axes + n, n) <= most_terms)
            if degree < 2:
                break
            table = _terms(whitened[:, :long_axes], degree)
            short = whitened[:, long_axes:]
            slopes = np.linalg.solve(table.T @ table + 1e-7 * np.eye(table.shape[1]), table.T @ short)
            residuals = short - table @ slopes
            covariance = residuals.T @ residuals / len(cloud) + 1e-12 * np.eye(residuals.shape[1])
            # The fall in log volume, less a penalty for each coefficient.
            gain = -np.linalg.slogdet(covariance)[1] / 2 - 2 * slopes.size / len(cloud)
            if gain > best_gain:
                best_gain = gain
                self._degree = degree
                self._long = axes[:long_axes].T / sizes[:long_axes]
                self._slopes = slopes * sizes[long_axes:] @ axes[long_axes:]

    def apply(self, points: np.ndarray, sign: int = 1) -> np.ndarray:
        """Straighten the points in place and return them. With the `sign` -1, bend them back."""
        if self._degree:
            long = (points[:, self._columns] - self._centre) @ self._long
            points[:, self._columns] -= sign * _terms(long, self._degree) @ self._slopes
        return points
