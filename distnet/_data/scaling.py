"""Values of about unit size, so that neither an output's offset nor its unit matters to a fit."""

import math
from typing import NamedTuple

import numpy as np


def standard_deviation(values: np.ndarray) -> np.ndarray:
    """Return the standard deviation along the first axis.

    Unlike NumPy's, it does not overflow for values beyond 1e154, and does not underflow.
    """
    mean = np.sum(values / len(values), axis=0)
    return np.asarray(np.hypot.reduce((values - mean) / math.sqrt(len(values)), axis=0))


class Scaling(NamedTuple):
    """The map from an output's values to ``(value - offset) / scale``."""

    offset: float
    scale: float
    rounding: float = 0.0  # the absolute round-off error of one operation on a typical scaled value

    @classmethod
    def of(cls, values: np.ndarray) -> "Scaling":
        """Centre on the median, and scale by a power of 2, so that the division is exact."""
        middle = len(values) // 2
        offset = float(np.partition(values, middle)[middle])
        half_reach = float(np.abs(values / 2 - offset / 2).max())  # halved, so that the difference cannot overflow
        _, exponent = math.frexp(half_reach)
        scale = math.ldexp(1, exponent)
        size = math.sqrt(float(np.mean(cls(offset, scale).apply(values) ** 2))) or 1.0
        return cls(offset, scale, float(np.finfo(float).eps) * size)

    @property
    def floor(self) -> float:
        """The smallest scaled error that can be told from round-off. A value and its prediction both round."""
        return 2 * self.rounding

    @property
    def origin(self) -> float:
        """The scaled value of the output's own zero."""
        return -self.offset / self.scale

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Convert values from the output's unit to the scaled one."""
        return values / self.scale + self.origin

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        """Convert scaled values back to the output's unit."""
        return (scaled - self.origin) * self.scale

    def masked(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scaled values, with 0 for failed runs, and a mask of the good runs."""
        good = np.isfinite(values)
        return np.where(good, self.apply(values), 0.0), good
