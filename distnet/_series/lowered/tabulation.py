"""A rising function of one input as a table: where it passes some levels, or a spline that holds it to round-off."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from ..._errors import DistnetError

Function = Callable[[np.ndarray], np.ndarray]
LARGEST = 1e300
_DEGREE, _MOST_PIECES, _MOST_ROUNDS = 14, 50_000, 1200
_TOLERANCE, _MOST_NOISE = 4e-15, 1e-8
_NODES = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2  # every other one is a check
_TO_POWERS = np.array(
    [np.pad(Chebyshev.basis(n, [0, 1]).convert(kind=Polynomial).coef, (0, _DEGREE - n)) for n in range(_DEGREE + 1)]
)


class TabulationError(DistnetError):
    pass


def _ordinals(values: np.ndarray) -> np.ndarray:
    """Whole numbers in the order of the floats, neighbours 1 apart."""
    return np.asarray(np.abs(values).view(np.int64) * np.where(values < 0, -1, 1))


def _floats(ordinals: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(ordinals).view(float) * np.where(ordinals < 0, -1, 1))


def thresholds(function: Function, levels: np.ndarray, guesses: np.ndarray, low: float, high: float) -> np.ndarray:
    """The first float at which it reaches each level. A guess falls on its right side even if rounding wobbles."""
    first, last = _ordinals(np.clip([low, high], -LARGEST, LARGEST))
    below = np.clip(_ordinals(guesses), first, last)
    above, is_past = below.copy(), function(_floats(below)) >= levels
    rows, step = np.arange(len(levels)), 1
    while len(rows):
        down = is_past[rows]
        near = np.where(down, below[rows], above[rows])
        far = np.where(down, np.maximum(near, first + step) - step, np.minimum(near, last - step) + step)
        below[rows], above[rows] = np.minimum(near, far), np.maximum(near, far)
        is_open = (function(_floats(far)) >= levels[rows]) == down
        ended = rows[is_open & (far == near)]
        below[ended] = above[ended] = np.where(is_past[ended], first, last + 1)
        rows, step = rows[is_open & (far != near)], min(8 * step, 1 << 56)
    while len(rows := np.flatnonzero(above > below + 1)):
        middle = below[rows] + (above[rows] - below[rows]) // 2
        reached = function(_floats(middle)) >= levels[rows]
        above[rows[reached]], below[rows[~reached]] = middle[reached], middle[~reached]
    return np.maximum.accumulate(_floats(above))


def _fitted(function: Function, noise: Function, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row for each piece, and its error beyond what rounding explains. It is exact at its left end."""
    left, right = ends[:, :1], ends[:, 1:]
    places = np.minimum(left + (right - left) * _NODES, np.nextafter(right, -np.inf))
    scales, values = 1 / np.maximum(right - left, 1 / LARGEST), function(places.ravel()).reshape(places.shape)
    if not np.isfinite(values).all():
        raise TabulationError("its cdf is not finite everywhere")
    local, rises = (places - left) * scales, values - values[:, :1]
    series = (np.linalg.pinv(chebyshev.chebvander(2 * local[:, ::2] - 1, _DEGREE), 1e-6) @ rises[:, ::2, None])[..., 0]
    powers, found = series @ _TO_POWERS, np.zeros(local.shape)
    powers[:, 0] = values[:, 0]
    for column in powers.T[::-1]:
        found = found * local + column[:, None]
    allowed = _TOLERANCE * np.maximum(np.abs(values), 1) + noise(values)
    errors = np.abs(found - values).max(axis=1) - allowed.max(axis=1)
    return np.hstack([left, scales, powers]), errors


def spline(function: Function, knots: np.ndarray, noise: Function = np.zeros_like) -> np.ndarray:
    """The rows of a `Spline` from the first knot to the last. ``noise`` is the rounding that a value is known to have.

    Pieces are halved until they fit, or until both halves miss as the whole did, which is the function's own noise.
    """
    ends, parents, done = np.column_stack([knots[:-1], knots[1:]]), None, []
    for _ in range(_MOST_ROUNDS):
        rows, errors = _fitted(function, noise, ends)
        is_done = errors <= 0
        if parents is not None:
            is_done |= np.tile((errors.reshape(2, -1) > parents / 8).all(axis=0) & (parents < _MOST_NOISE), 2)
        done.append(rows[is_done])
        (left, right), parents = ends[~is_done].T, errors[~is_done]
        if not len(left):
            rows = np.vstack(done)
            rows = rows[np.argsort(rows[:, 0], kind="stable")]
            last = np.zeros(rows.shape[1])  # the end itself, with the slope that leads to it
            last[:4] = knots[-1], rows[-1, 1], function(knots[-1:])[0], rows[-1, 2:] @ np.arange(_DEGREE + 1)
            return np.vstack([rows, last])
        if 2 * len(left) + sum(map(len, done)) > _MOST_PIECES:
            break
        middle = np.clip(left / 2 + right / 2, np.nextafter(left, np.inf), np.nextafter(right, -np.inf))
        ends = np.column_stack([np.append(left, middle), np.append(middle, right)])
    raise TabulationError(f"its cdf is too rough for a table of {_MOST_PIECES:,} pieces")
