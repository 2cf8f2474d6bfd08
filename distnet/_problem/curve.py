"""An output on the run's own axis."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError
from .._moved import public

_ROUGHER = 1.5


class OddResultError(ModelError):
    """One run's result is of no use. The text is the reason for its failure."""


@public
class Curve(NamedTuple):
    """An output whose steps, and whose end, may differ from run to run.

    Parameters
    ----------
    axis : (steps,) numbers
        Such as a solver's times, in any order. A value that comes twice marks a jump.
    values : (steps,) numbers

    Examples
    --------
    >>> Curve([0, 0.5, 2], [4.2, 3.9, 3.0]).values
    [4.2, 3.9, 3.0]
    """

    axis: Any
    values: Any


def turns_back(axis: np.ndarray, values: np.ndarray) -> bool:
    """Sorting smooths shuffled steps, but makes a zigzag of the branches of a loop."""
    steps = np.diff(axis)
    if np.all(steps >= 0) or np.all(steps <= 0):
        return False
    given, rising = (np.nansum(np.abs(np.diff(each))) for each in (values, values[np.argsort(axis, kind="stable")]))
    return bool(rising > _ROUGHER * given)


def rising(curve: Curve, name: str) -> Curve:
    """The two sides of a jump stay next to their own neighbours."""
    axis, values = (np.asarray(each, float) for each in curve)
    if not np.ptp(axis) > 0:
        raise OddResultError(f"{name} has only one step, and a curve needs two or more")
    if turns_back(axis, values):
        raise OddResultError(
            f"the axis of {name} turns back, as in a loop. Give each branch, or both quantities over time, as curves"
        )
    steps = np.diff(axis)
    if np.sum(steps < 0) > np.sum(steps > 0):
        axis, values = axis[::-1], values[::-1]
    order = np.argsort(axis, kind="stable")
    return Curve(axis[order], values[order])
