"""The sampler's coordinates among many unknowns, turned so that the data inform only the first few.

The sampler adapts its steps to the posterior in its leading scores. Data on a weighted sum of hundreds of inputs
confine none of those, but a thin oblique slab, which it could not follow. A rotation keeps independent standard normal
scores as they are, and can put the slab's directions first. They are known as the likelihood-informed subspace.
"""

from collections.abc import Callable

import numpy as np

from .proposal import MOST_SHAPED
from .unknowns import Unknowns

# The step of the differences that give the slopes, in standard deviations of the prior.
_SLOPE_STEP = 0.2
# The data inform a direction if a standard deviation along it moves the predictions by this share of the noise.
_LEAST_SLOPE = 0.5


class TurnedUnknowns(Unknowns):
    """The same prior as the `plain` one, in rotated scores of which the first `informed` ones matter to the data.

    `predict` takes coupled scores, and returns ``(points, values)`` predictions in units of the noise. Its slopes are
    taken at the ``(points, dim)`` scores `near`, which are the plain ones of some points that match the data.
    """

    def __init__(self, plain: Unknowns, predict: Callable[[np.ndarray], np.ndarray], near: np.ndarray) -> None:
        vars(self).update(vars(plain))
        self.bounded = np.zeros(self.dim, bool)  # no score belongs to one input any more
        steps = _SLOPE_STEP * np.eye(self.dim + 1, self.dim)  # one along each score, and a last one that stays
        slopes = []
        for point in near:
            predictions = predict(plain.coupled(point + steps))
            slopes.append((predictions[:-1] - predictions[-1]) / _SLOPE_STEP)
        self._rotation, sizes, _ = np.linalg.svd(np.hstack(slopes) / np.sqrt(len(near)))
        self.informed = int(np.clip(np.sum(sizes > _LEAST_SLOPE), 1, MOST_SHAPED))

    def coupled(self, scores: np.ndarray) -> np.ndarray:
        return super().coupled(scores @ self._rotation.T)

    def decoupled(self, coupled: np.ndarray) -> np.ndarray:
        return np.asarray(super().decoupled(coupled) @ self._rotation)
