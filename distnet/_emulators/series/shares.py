"""Intervals for shares of variance, such as Sobol' indices, given the error of the surrogate.

Think of the centred model and the centred surrogate as vectors. A share is ``sin(angle)^2``, for the angle between
the function and the functions that have none of that share. The error turns the function, and so moves that angle.

There are two kinds of interval. The bounds (`share_bounds`) let all of the error turn the function in the worst
direction. The 95% interval (`ShareError`) takes the error as spread over as many directions as there are runs, so that
only a small part of it lies in any one.

For the relative error ``e`` and the effective sample size ``n``, the *turn* in radians is::

    bounds:        arcsin(e), with e at the top of its own interval
    95% interval:  2.6 e / sqrt(n)

Both gain a further angle for any regions without a run, which is `Extrapolation.turn` or a part of it.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .accuracy import ErrorFigures, FloatOrArray
from .output import CellAccuracy

# Unless a comment derives it, each number below was chosen by trial.

# The turn in one direction that has a probability of 95%, in units of the error over the square root of the runs.
_TURN = 2.6
# The error figure is itself an estimate, so it is multiplied by this power of its upper factor.
_CAUTION = 0.25
# The part of the allowance for regions without a run that is likely to turn the function toward one input.
_LIKELY_PART = 0.5
# The least error, over the standard deviation. Even an exact series has round-off.
_ROUND_OFF = 1e-13


def _turned(share: FloatOrArray, turn: FloatOrArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest share after the function has turned by up to `turn` radians."""
    angle = np.arcsin(np.sqrt(np.clip(share, 0, 1)))
    low = np.sin(np.maximum(angle - turn, 0)) ** 2
    high = np.sin(np.minimum(angle + turn, math.pi / 2)) ** 2
    return low, high


def share_bounds(share: FloatOrArray, turn: FloatOrArray, unseen: float) -> np.ndarray:
    """Return worst-case bounds on the model's share, with the low and the high end on a new last axis.

    They allow for a `turn` in radians, or else for an `unseen` part of the variance that may belong to any input.
    """
    turned_low, turned_high = _turned(share, turn)
    diluted = np.multiply(share, 1 - unseen)
    low = np.minimum(turned_low, diluted)
    high = np.maximum(turned_high, np.maximum(diluted + unseen, share))
    return np.stack([low, high], axis=-1)


def worst_turn(accuracy: ErrorFigures | CellAccuracy) -> np.ndarray:
    """Return the largest angle between the centred model and the centred surrogate, in radians, for each figure."""
    largest_error = np.hypot(accuracy.error_over_std * accuracy.high_factor, accuracy.extrapolation.turn)
    return np.arcsin(np.fmin(largest_error, 1))


def unseen_share(runs: int) -> float:
    """Return the largest share of the domain that so many runs may all have missed, at 95%: the rule of three."""
    return min(1.0, 3 / runs)


class ShareError(NamedTuple):
    """All that decides the 95% interval of a share. Pickles hold its fields in this order."""

    error: Any = math.nan  # over the standard deviation: a float from `ErrorFigures`, or an array from `CellAccuracy`
    runs: int = 1  # the number of directions over which the error is spread
    turn: float = 0.0  # a further angle in radians, for what regions without a run may hold

    @classmethod
    def of(cls, accuracy: ErrorFigures | CellAccuracy, runs: int) -> "ShareError":
        """Derive it from the error figures of a fit to so many effectively independent runs."""
        extrapolation = accuracy.extrapolation
        return cls(
            error=accuracy.error_over_std * accuracy.high_factor**_CAUTION,
            runs=min(runs, extrapolation.effective_size),
            turn=_LIKELY_PART * extrapolation.turn,
        )

    @property
    def shift(self) -> FloatOrArray:
        """How far the error may move one coefficient, such as the mean, in standard deviations of the output."""
        return _TURN * (self.error + _ROUND_OFF) / math.sqrt(self.runs)

    def interval(self, share: FloatOrArray) -> np.ndarray:
        """Return the low and the high end, on a new last axis. An error that was not measured gives 0 and 1."""
        error = np.fmin(self.error, 1)
        turned_low, turned_high = _turned(share, self._replace(error=error).shift + self.turn)
        # The variance that the fit has missed may belong to any input.
        missed = np.minimum(error**2, 1)
        low = np.minimum(turned_low * (1 - missed), share)
        high = np.maximum(turned_high + (1 - turned_high) * missed, share)
        return np.stack([low, high], axis=-1)


Doubt = ShareError  # as released pickles name it


def with_range(share: float, ends: Iterable[float]) -> str:
    """Format a share and the two ends of its interval, as in ``0.3100 [0.3000, 0.3200]``."""
    return "{:.4f} [{:.4f}, {:.4f}]".format(share, *ends)


def widened(ends: np.ndarray, margins: FloatOrArray | None) -> np.ndarray:
    """Move the ends of ranges for shares, which are on the last axis, apart by any `margins` for sampling error."""
    if margins is None:
        return ends
    return np.clip(ends + np.multiply.outer(margins, [-1, 1]), 0, 1)


def within(interval: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Clip intervals to their bounds. Both have the low and the high end on the last axis."""
    return np.clip(interval, bounds[..., :1], bounds[..., 1:])
