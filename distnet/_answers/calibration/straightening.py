"""A map that takes the bend out of a ridge or a sheet, and keeps volumes (Haario, Saksman and Tamminen 1999).

A polynomial in the cloud's long principal axes is taken off its short ones.
"""

import functools
import itertools
import math

import numpy as np

_MOST_LONG, _MOST_DEGREE, _MOST_TERMS, _POINTS_PER_TERM, _FITTED = 10, 8, 130, 10, 2048
_LEAST_GAIN, _REACH = 0.3, 4.0  # in the log of the volume; and deviations, past which the polynomial levels off


@functools.cache
def _products(dim: int, degree: int) -> list[tuple[int, int]]:
    """Each term but the constant, as an earlier term times an axis."""
    terms = [own for n in range(degree + 1) for own in itertools.combinations_with_replacement(range(dim), n)]
    places = {own: n for n, own in enumerate(terms)}
    return [(places[own[:-1]], own[-1]) for own in terms[1:]]


def _terms(long: np.ndarray, degree: int) -> np.ndarray:
    axes, products = np.tanh(long.T / _REACH) * 2, _products(long.shape[1], degree)
    table = np.ones((len(products) + 1, len(long)))
    for n, (earlier, axis) in enumerate(products, 1):
        np.multiply(table[earlier], axes[axis], out=table[n])
    return table.T


class Straightening:
    """Of these ``columns`` of the points."""

    def __init__(self, points: np.ndarray, columns: np.ndarray) -> None:
        self._columns, self._degree, best = columns, 0, _LEAST_GAIN
        if len(columns) < 2:
            return
        own = points[:: len(points) // (_FITTED + 1) + 1, columns]
        self._centre = own.mean(axis=0)
        _, sizes, axes = np.linalg.svd((own - self._centre) / math.sqrt(len(own)), full_matrices=False)
        sizes, room = np.maximum(sizes, 1e-13), min(_MOST_TERMS, len(own) // _POINTS_PER_TERM)
        whitened = (own - self._centre) @ axes.T / sizes
        for count in range(1, min(len(sizes), _MOST_LONG + 1)):
            degree = max(n for n in range(_MOST_DEGREE + 1) if math.comb(count + n, n) <= room)
            if degree < 2:
                break
            table, short = _terms(whitened[:, :count], degree), whitened[:, count:]
            slopes = np.linalg.solve(table.T @ table + 1e-7 * np.eye(table.shape[1]), table.T @ short)
            left = short - table @ slopes
            gain = -np.linalg.slogdet(left.T @ left / len(own) + 1e-12 * np.eye(left.shape[1]))[1] / 2
            if (gain := gain - 2 * slopes.size / len(own)) > best:
                best, self._degree, self._long = gain, degree, axes[:count].T / sizes[:count]
                self._slopes = slopes * sizes[count:] @ axes[count:]

    def apply(self, points: np.ndarray, sign: int = 1) -> np.ndarray:
        """In place. The sign -1 undoes it."""
        if self._degree:
            long = (points[:, self._columns] - self._centre) @ self._long
            points[:, self._columns] -= sign * _terms(long, self._degree) @ self._slopes
        return points
