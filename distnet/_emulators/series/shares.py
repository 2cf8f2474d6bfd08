"""How far the model's shares of variance may lie from the surrogate's.

A share is the squared cosine of the angle between a function and a subspace, so it moves as far as the error turns
the function. At worst all of the error turns it. As a rule the error is spread over as many directions as there are
runs, and nearly all of it is at right angles to the fit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

_TURN = 2.6  # for 95%, in units of the error over the root of the runs
_CAUTION = 0.25  # the power of the error's upper factor that counts
_LIKELY = 0.5  # the part of a region's allowance that turns the function toward one input
_ROUND_OFF = 1e-13


def _turned(share: Any, turn: Any) -> tuple[np.ndarray, np.ndarray]:
    angle = np.arcsin(np.sqrt(np.clip(share, 0, 1)))
    return np.sin(np.maximum(angle - turn, 0)) ** 2, np.sin(np.minimum(angle + turn, math.pi / 2)) ** 2


def share_bounds(share: Any, turn: Any, unseen: float) -> np.ndarray:
    (low, high), least = _turned(share, turn), np.multiply(share, 1 - unseen)
    return np.stack([np.minimum(low, least), np.maximum(high, np.maximum(least + unseen, share))], axis=-1)


def worst_turn(accuracy: Any) -> Any:
    """The most by which model and surrogate, both centred, can differ in direction."""
    return np.arcsin(np.fmin(np.hypot(accuracy.error_over_std * accuracy.high_factor, accuracy.extrapolation.turn), 1))


def unseen_share(runs: int) -> float:
    """Of the domain: so many points miss a larger one less than once in twenty times."""
    return min(1.0, 3 / runs)


class ShareError(NamedTuple):
    """What decides an interval. ``error`` is over the standard deviation, and may be an array."""

    error: Any = math.nan
    runs: int = 1
    turn: float = 0.0  # on top, by what regions without a run may hold

    @classmethod
    def of(cls, accuracy: Any, runs: int) -> "ShareError":
        _, telling, _, allowance = accuracy.extrapolation
        return cls(accuracy.error_over_std * accuracy.high_factor**_CAUTION, min(runs, telling), _LIKELY * allowance)

    @property
    def shift(self) -> Any:
        """How far the error may move one coefficient, such as the mean."""
        return _TURN * (self.error + _ROUND_OFF) / math.sqrt(self.runs)

    def interval(self, share: Any) -> np.ndarray:
        """The low and high end, on a new last axis. An error that was not measured leaves all from 0 to 1."""
        error = np.fmin(self.error, 1)
        (low, high), missed = _turned(share, self._replace(error=error).shift + self.turn), np.minimum(error**2, 1)
        # The variance that the fit has missed may belong to any input.
        return np.stack([np.minimum(low * (1 - missed), share), np.maximum(high + (1 - high) * missed, share)], axis=-1)


Doubt = ShareError  # in released pickles


def with_range(share: float, ends: Any) -> str:
    return "{:.4f} [{:.4f}, {:.4f}]".format(share, *ends)


def within(interval: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.clip(interval, bounds[..., :1], bounds[..., 1:])
