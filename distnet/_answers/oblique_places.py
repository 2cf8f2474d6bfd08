"""Words for a place along a direction, whose own values mean little to a user.

A short weighted sum of the inputs is written out as an equation, in their own units. Any other place is named by its
quantile.

A *direction* is a weighted sum of functions of single inputs, which a fit has learned.
"""

import math

import numpy as np

from .._problem.inputs import Inputs
from .._series.directions import Directions

# The longest equation that is written out.
_MOST_TERMS = 8
# An input with a smaller standard deviation in a direction, whose own is 1, is left out of its equation.
_LEAST_STRENGTH = 2e-3
# An equation is given only if it misses the direction by less than this root mean square.
_MOST_MISFIT = 0.02
# The significant digits of a weight, and those of the constant relative to the sum's standard deviation.
_DIGITS = 3


def _weighted(weight: float, name: str) -> str:
    """Write one further term of a sum, with its sign."""
    size = "" if abs(weight) == 1 else f"{abs(weight):g} "
    return f" {'-' if weight < 0 else '+'} {size}{name}"


def _equation(direction: Directions, inputs: Inputs, points: np.ndarray, at: float) -> str | None:
    """Write the plane on which one direction has the value `at`, or return None if it is no short, flat one."""
    [strengths] = np.abs(direction.strengths)
    leading = np.argsort(-strengths, kind="stable")[: np.count_nonzero(strengths > _LEAST_STRENGTH)].tolist()
    if not 0 < len(leading) <= _MOST_TERMS or inputs.categorical.keys() & leading:
        return None
    [sums] = direction.at_points(inputs, points)
    means = points[:, leading].mean(axis=0)
    centred = points[:, leading] - means
    scales = np.abs(centred).max(axis=0)
    if not scales.all():
        return None
    slopes = np.linalg.lstsq(centred / scales, sums - sums.mean())[0] / scales
    if np.std(sums - centred @ slopes) > _MOST_MISFIT:
        return None

    # The constant is made to suit the rounded weights, since an input may lie far from 0.
    weights = [float(f"{weight:.{_DIGITS}g}") for weight in slopes / slopes[0]]
    constant = means @ weights + (at - sums.mean()) / slopes[0]
    decimals = _DIGITS - 1 + math.floor(math.log10(abs(slopes[0])))
    first, *others = (inputs.names[j] for j in leading)
    further_terms = "".join(map(_weighted, weights[1:], others))
    return f"{first}{further_terms} = {round(float(constant), decimals) + 0.0:.12g}"


def place_in_words(direction: Directions, inputs: Inputs, points: np.ndarray, at: float) -> str:
    """Say where a single direction has the value `at`. The ``(n, inputs)`` points sample the inputs' distribution."""
    if equation := _equation(direction, inputs, points, at):
        return f"where {equation}"
    share_below = float(np.mean(direction.at_points(inputs, points) < at))
    decimals = 0 if 0.02 < share_below < 0.98 else 1
    return f"near its {share_below:.{decimals}%} quantile"
