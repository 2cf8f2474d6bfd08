"""The error of a polynomial series between the few levels at which an input was run.

Runs at n levels determine only the degrees below n. Higher degrees are aliased with those, so they cause no error at
the levels themselves, and no validation run can show them. Their size is extrapolated from the known degrees' decay.
"""

import numpy as np

from ..._problem.inputs import Inputs
from ..._series.series import Series


def missing_size(series: Series, j: int, levels: int) -> float:
    """Estimate the norm of the next two degrees in input `j`, which was run at so many `levels`.

    Odd and even degrees are extrapolated separately, since one kind is often absent by symmetry. Each goes on
    geometrically: ``size[d + 2] = size[d] * min(1, size[d] / size[d - 2])``.
    """
    is_of_input = series.terms.inputs == j
    coefficients = np.abs(series.coefficients[series.terms.owners[is_of_input]])
    if series.basis != "polynomial" or not coefficients.any():
        return 0.0
    unit = float(coefficients.max())  # which keeps squares from overflowing
    variances = np.bincount(series.terms.values[is_of_input], (coefficients / unit) ** 2, levels)
    sizes = np.sqrt(variances) + 1e-100  # by degree

    next_sizes = []
    for degree in range(2, levels)[-2:]:
        # The quadratic has no lower even degree to compare with, so its share of the variance serves as the decay.
        decay = sizes[degree] / sizes[degree - 2] if degree > 2 else sizes[degree] ** 2 / np.sum(sizes**2)
        next_sizes.append(sizes[degree] * min(1, decay))
    return unit * float(np.hypot.reduce(next_sizes, initial=0))


def off_the_levels(inputs: Inputs, j: int, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return how far each of the `values` of input `j` lies from the nearest of its sorted `levels`.

    Distances are measured in probability, and scaled to a root mean square of 1 between the outermost levels.
    """
    marginal = inputs.marginals[j]
    level_probabilities = marginal.probability(levels)
    distances = np.abs(marginal.probability(values)[:, None] - level_probabilities).min(axis=1)
    gaps = np.diff(level_probabilities)
    # Over a gap of width g, the squared distance from the nearer end integrates to g^3 / 12.
    typical_distance = np.sqrt(np.sum(gaps**3) / 12 / gaps.sum())
    return np.asarray(distances / typical_distance)
