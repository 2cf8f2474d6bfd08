"""Tables that stand in for a rising function of one input, such as a cdf, in formats that lack that function.

`thresholds` finds the exact floats at which the function passes some levels. `spline` approximates it to round-off,
by adaptive piecewise Chebyshev interpolation.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from ..._errors import DistnetError

Function = Callable[[np.ndarray], np.ndarray]
LARGEST = 1e300  # It stands for infinity, and leaves room for sums that do not overflow.
_DEGREE = 14  # of each piece of a spline
# A table with more pieces is refused as too large to export.
_MOST_PIECES = 50_000
# The most rounds of halving. That is enough to go from a width of 1 to the smallest float.
_MOST_ROUNDS = 1200
# The error that a piece may have, relative to its values or to 1. It is about 20 roundings.
_TOLERANCE = 4e-15
# An error below this that halving does not reduce is taken for the function's own noise.
_MOST_NOISE = 1e-8
# The longest stride of a search through the floats. It keeps their ordinals from overflowing.
_LONGEST_STRIDE = 1 << 56
# Chebyshev-Lobatto nodes on [0, 1]. Every other one is interpolated, and the rest check the result.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2
# Row n holds the coefficients of the Chebyshev polynomial of degree n on [0, 1], in powers of its variable.
_TO_POWERS = np.array(
    [np.pad(Chebyshev.basis(n, [0, 1]).convert(kind=Polynomial).coef, (0, _DEGREE - n)) for n in range(_DEGREE + 1)]
)


class TabulationError(DistnetError):
    """An input's distribution cannot be held in a table."""


def _ordinals(values: np.ndarray) -> np.ndarray:
    """Map floats to integers in the same order, so that neighbouring floats are 1 apart."""
    return np.asarray(np.abs(values).view(np.int64) * np.where(values < 0, -1, 1))


def _floats(ordinals: np.ndarray) -> np.ndarray:
    """Invert `_ordinals`."""
    return np.asarray(np.abs(ordinals).view(float) * np.where(ordinals < 0, -1, 1))


def thresholds(function: Function, levels: np.ndarray, guesses: np.ndarray, low: float, high: float) -> np.ndarray:
    """Find the first float from `low` to `high` at which a rising function reaches each level.

    An exponential search from each guess brackets the threshold, and bisection closes the bracket. So each guess lies
    on the correct side of its threshold, even if rounding makes the function not quite monotone.
    """
    first, last = _ordinals(np.clip([low, high], -LARGEST, LARGEST))
    below = np.clip(_ordinals(guesses), first, last)
    above = below.copy()
    guess_is_past = function(_floats(below)) >= levels

    rows = np.arange(len(levels))  # those that are not yet bracketed
    stride = 1
    while len(rows):
        goes_down = guess_is_past[rows]
        near = np.where(goes_down, below[rows], above[rows])
        far = np.where(goes_down, np.maximum(near, first + stride) - stride, np.minimum(near, last - stride) + stride)
        below[rows] = np.minimum(near, far)
        above[rows] = np.maximum(near, far)
        is_open = (function(_floats(far)) >= levels[rows]) == goes_down
        at_an_end = rows[is_open & (far == near)]
        below[at_an_end] = above[at_an_end] = np.where(guess_is_past[at_an_end], first, last + 1)
        rows = rows[is_open & (far != near)]
        stride = min(8 * stride, _LONGEST_STRIDE)

    rows = np.flatnonzero(above > below + 1)
    while len(rows):
        middle = below[rows] + (above[rows] - below[rows]) // 2
        reached = function(_floats(middle)) >= levels[rows]
        above[rows[reached]] = middle[reached]
        below[rows[~reached]] = middle[~reached]
        rows = np.flatnonzero(above > below + 1)
    return np.maximum.accumulate(_floats(above))


def _fitted(function: Function, noise: Function, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit a polynomial between each of ``(pieces, 2)`` ends, which is exact at the left one.

    The result is the rows of a `Spline`, and each piece's largest error less what rounding explains.
    """
    left = ends[:, :1]
    right = ends[:, 1:]
    places = np.minimum(left + (right - left) * _NODES, np.nextafter(right, -np.inf))
    scales = 1 / np.maximum(right - left, 1 / LARGEST)
    values = function(places.ravel()).reshape(places.shape)
    if not np.isfinite(values).all():
        raise TabulationError("its cdf is not finite everywhere")

    local = (places - left) * scales
    rises = values - values[:, :1]
    # The nodes of a tiny piece may round to the same float, so the system can be singular.
    vandermonde = chebyshev.chebvander(2 * local[:, ::2] - 1, _DEGREE)
    series = (np.linalg.pinv(vandermonde, 1e-6) @ rises[:, ::2, None])[..., 0]
    powers = series @ _TO_POWERS
    powers[:, 0] = values[:, 0]

    fitted = np.zeros(local.shape)
    for coefficients in powers.T[::-1]:  # Horner's rule
        fitted = fitted * local + coefficients[:, None]
    allowed = _TOLERANCE * np.maximum(np.abs(values), 1) + noise(values)
    errors = np.abs(fitted - values).max(axis=1) - allowed.max(axis=1)
    return np.hstack([left, scales, powers]), errors


def _in_order_with_end(rows: np.ndarray, function: Function, knots: np.ndarray) -> np.ndarray:
    """Sort a spline's rows, and add one for the last knot itself, with the slope that leads to it."""
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    scale = rows[-1, 1]
    slope = rows[-1, 2:] @ np.arange(_DEGREE + 1)
    last = np.zeros(rows.shape[1])
    last[:4] = (knots[-1], scale, function(knots[-1:])[0], slope)
    return np.vstack([rows, last])


def spline(function: Function, knots: np.ndarray, noise: Function = np.zeros_like) -> np.ndarray:
    """Return the rows of a `Spline` that matches a function from the first knot to the last.

    `noise` gives the rounding error that each of the function's values is known to have. Pieces are halved until they
    fit, or until both halves miss about as the whole did, which shows the function's own noise.
    """
    ends = np.column_stack([knots[:-1], knots[1:]])
    parent_errors = None
    finished = []
    for _ in range(_MOST_ROUNDS):
        rows, errors = _fitted(function, noise, ends)
        is_done = errors <= 0
        if parent_errors is not None:  # All left halves come first, and then all right ones.
            gained_little = (errors.reshape(2, -1) > parent_errors / 8).all(axis=0)
            is_done |= np.tile(gained_little & (parent_errors < _MOST_NOISE), 2)
        finished.append(rows[is_done])
        if is_done.all():
            return _in_order_with_end(np.vstack(finished), function, knots)

        left, right = ends[~is_done].T
        parent_errors = errors[~is_done]
        if 2 * len(left) + sum(map(len, finished)) > _MOST_PIECES:
            break
        middle = np.clip(left / 2 + right / 2, np.nextafter(left, np.inf), np.nextafter(right, -np.inf))
        ends = np.column_stack([np.append(left, middle), np.append(middle, right)])
    raise TabulationError(f"its cdf is too rough for a table of {_MOST_PIECES:,} pieces")
