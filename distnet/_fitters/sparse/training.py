"""One output's values, as the searches see them."""

import math
from dataclasses import dataclass

import numpy as np

from ..._data.sample import Sample, Workspace
from ..._errors import ModelError

_SMALLEST_LEVEL = 400  # points


@dataclass(frozen=True)
class Scaling:
    """The searches fit ``(value - offset) / scale``, so that neither the offset nor the unit matters."""

    offset: float
    scale: float
    rounding: float  # of arithmetic on the scaled values

    @property
    def floor(self) -> float:
        """No error can be told from a smaller one."""
        return 2 * self.rounding

    def apply(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled values, with 0 at failed points, and which points are good."""
        good = np.isfinite(values)
        return np.where(good, values / self.scale - self.offset / self.scale, 0.0), good


def scaling_of(values: np.ndarray) -> Scaling:
    offset = float(np.partition(values, len(values) // 2)[len(values) // 2])
    scale = math.ldexp(1, math.frexp(float(np.abs(values / 2 - offset / 2).max()))[1])
    size = math.sqrt(float(np.mean((values / scale - offset / scale) ** 2))) or 1.0
    return Scaling(offset, scale, float(np.finfo(float).eps) * size)


class Training:
    def __init__(self, sample: Sample, workspace: Workspace) -> None:
        self.sample, self.workspace, sizes = sample, workspace, sample.sizes
        raw = [sample.values(stream, 0, size) for stream, size in enumerate(sizes)]
        finite = np.concatenate([values[np.isfinite(values)] for values in raw])
        if len(finite) < 8:
            raise ModelError(f"Only {len(finite)} points have a value, too few for a fit. Mend the model.")
        self.scaling = scaling_of(finite)
        self.values, self.good = zip(*map(self.scaling.apply, raw), strict=True)
        # The search starts small and doubles its data.
        halvings = max(1, (sum(sizes) // _SMALLEST_LEVEL).bit_length() - 1)
        self.levels = [tuple(size >> shift for size in sizes) for shift in range(halvings, -1, -1)]

    def count(self, sizes: tuple[int, ...]) -> int:
        return max(1, sum(int(good[:size].sum()) for good, size in zip(self.good, sizes, strict=True)))
