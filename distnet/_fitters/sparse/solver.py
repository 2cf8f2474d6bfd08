"""Ridge regression on a given set of terms, without forming their matrix."""

import numpy as np

from .space import Measured, Operator, dot

# Curvature below which the points say nothing of a direction, and a step along it would only magnify round-off.
_FLAT = 1e-9
_RELIABLE_SHARE = 1e-10  # of the first squared residual; below it, the recurrence for that has lost its digits


def solve(
    fit: Measured, gram_times: Operator, precondition: Operator | None, tolerance: float, steps: int
) -> np.ndarray:
    """Return better coefficients for a draft, by at most `steps` of preconditioned conjugate gradients.

    The system is the normal equations ``(A.T A / n + diag(penalties)) c = A.T y / n``, and the draft is the starting
    point. Iteration ends once the share `tolerance` of the squared residual is all that is left to gain.
    """
    least_curvature = 0.0 if precondition else _FLAT
    precondition = precondition or (lambda slope: slope)
    coefficients = fit.draft.coefficients.copy()
    penalties = fit.draft.penalties
    slope = fit.correlations - penalties * coefficients  # the residual of the normal equations
    direction = precondition(slope)
    squared_slope = dot(slope, direction)  # in the preconditioner's norm, so about what is left to gain
    mean_square = fit.mean_square
    for _ in range(steps):
        if squared_slope <= (fit.floor / 100) ** 2:
            break
        image = gram_times(direction) + penalties * direction
        curvature = dot(direction, image)
        if not curvature > least_curvature * dot(direction, direction):
            break
        step = squared_slope / curvature
        coefficients += step * direction
        slope = slope - step * image
        mean_square = mean_square - step * squared_slope

        descent = precondition(slope)
        previous_squared_slope = squared_slope
        squared_slope = dot(slope, descent)
        direction = descent + squared_slope / previous_squared_slope * direction
        if squared_slope < tolerance * max(mean_square, _RELIABLE_SHARE * fit.mean_square):
            break
    return coefficients
