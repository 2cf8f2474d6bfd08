"""Values of about unit size, so that neither an output's offset nor its unit matters to a fit."""

import math
from typing import NamedTuple

import numpy as np


def standard_deviation(values: np.ndarray) -> np.ndarray:
    """Return it along the first axis. Unlike NumPy's, it does not overflow for values beyond 1e154, or underflow."""
    mean = np.sum(values / len(values), axis=0)
    return np.asarray(np.hypot.reduce((values - mean) / math.sqrt(len(values)), axis=0))


class Scaling(NamedTuple):
    """To ``(value - offset) / scale``."""

    offset: float
    scale: float
    rounding: float = 0.0  # of arithmetic on the scaled values

    @classmethod
    def of(cls, values: np.ndarray) -> "Scaling":
        offset = float(np.partition(values, len(values) // 2)[len(values) // 2])
        scale = math.ldexp(1, math.frexp(float(np.abs(values / 2 - offset / 2).max()))[1])
        size = math.sqrt(float(np.mean(cls(offset, scale).apply(values) ** 2))) or 1.0
        return cls(offset, scale, float(np.finfo(float).eps) * size)

    @property
    def floor(self) -> float:
        """No error can be told from a smaller one."""
        return 2 * self.rounding

    @property
    def origin(self) -> float:
        """Where the output's own zero lies."""
        return -self.offset / self.scale

    def apply(self, values: np.ndarray) -> np.ndarray:
        return values / self.scale + self.origin

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        return (scaled - self.origin) * self.scale

    def masked(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled values, with 0 at failed points, and which points are good."""
        good = np.isfinite(values)
        return np.where(good, self.apply(values), 0.0), good
