"""Which points are one and the same, and whether some points are all the combinations of discrete inputs."""

import numpy as np

from .inputs import Inputs

# The probability that round-off may lose from a sum over all combinations.
_ROUND_OFF = 1e-12
# The leading bits in which two coordinates must agree to count as one.
_KEY_BITS = 32


def combination_probabilities(inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Return the probability of each of these ``(n, inputs)`` points of discrete inputs."""
    return np.prod([marginal.mass(column) for marginal, column in zip(inputs.marginals, points.T, strict=True)], axis=0)


def covered_probability(inputs: Inputs, points: np.ndarray) -> float:
    """Return the probability that the inputs take one of these points, which may repeat."""
    if not all(marginal.discrete for marginal in inputs.marginals):
        return 0.0
    return min(1.0, float(combination_probabilities(inputs, np.unique(points, axis=0)).sum()))


def has_every_combination(inputs: Inputs, points: np.ndarray) -> bool:
    """Tell whether the inputs can take no other value than one of these points, which may repeat."""
    return covered_probability(inputs, points) > 1 - _ROUND_OFF


def keys_of(points: np.ndarray) -> list[bytes]:
    """Return a key for each point, which is the same for points that differ only as by a passage through text.

    Each coordinate is rounded to `_KEY_BITS` significant bits, which is between nine and ten decimal digits.
    """
    is_finite = np.isfinite(points)
    mantissas, exponents = np.frexp(np.where(is_finite, points, 0))
    rounded = np.ldexp(np.round(mantissas * 2.0**_KEY_BITS), exponents - _KEY_BITS) + 0.0  # which makes -0 into 0
    return [point.tobytes() for point in np.where(is_finite, rounded, np.inf)]
