"""The coefficients of a given set of terms."""

import numpy as np

from .space import Measured, Operator, dot

_FLAT = 1e-9  # the points say nothing of such a direction, and a step along it would only magnify round-off


def solve(
    fit: Measured, gram_times: Operator, precondition: Operator | None, tolerance: float, steps: int
) -> np.ndarray:
    """Conjugate gradients on the normal equations, until ``tolerance`` of the squared residual is left to gain."""
    flat = 0.0 if precondition else _FLAT
    precondition = precondition or (lambda slope: slope)
    coefficients, penalties = fit.draft.coefficients.copy(), fit.draft.penalties
    slope = fit.correlations - penalties * coefficients
    direction = precondition(slope)
    size, remaining = dot(slope, direction), fit.mean_square
    for _ in range(steps):
        if size <= (fit.floor / 100) ** 2:
            break
        image = gram_times(direction) + penalties * direction
        curvature = dot(direction, image)
        if not curvature > flat * dot(direction, direction):
            break
        step = size / curvature
        coefficients += step * direction
        slope, remaining = slope - step * image, remaining - step * size
        descent = precondition(slope)
        previous, size = size, dot(slope, descent)
        direction = descent + size / previous * direction
        # The recurrence for the remainder loses its digits; the next round starts afresh.
        if size < tolerance * max(remaining, 1e-10 * fit.mean_square):
            break
    return coefficients
