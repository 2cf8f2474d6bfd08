"""Curves: outputs along an axis, such as time, whose steps each run chooses for itself."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError
from .._moved import public

# An axis turns back if sorting by it multiplies the values' total variation by more than this. Chosen by trial.
_ROUGHER = 1.5


class OddResultError(ModelError):
    """One run's result is of no use. The text is the reason for its failure."""


@public
class Curve(NamedTuple):
    """An output whose steps, and whose end, may differ from run to run.

    A model returns one in place of an array. The curves of all runs are put on a common grid before they are fitted.

    Parameters
    ----------
    axis : array_like of shape (steps,)
        Where the values lie, such as a solver's times, in any order. There must be two or more distinct steps, and a
        step that comes twice marks a jump.
    values : array_like of shape (steps,)
        The output at each step.

    Examples
    --------
    >>> import numpy as np
    >>> import distnet
    >>> def decay(rate):
    ...     times = np.linspace(0, 2, 5 + int(10 * rate))
    ...     return distnet.Curve(times, np.exp(-rate * times))
    >>> decay(0.5).values.shape
    (10,)
    >>> decay(1.0).values.shape
    (15,)
    """

    axis: Any
    values: Any


def _total_variation(values: np.ndarray) -> float:
    return float(np.nansum(np.abs(np.diff(values))))


def turns_back(axis: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether an axis goes back and forth, as in a hysteresis loop, and is not merely out of order.

    Sorting by the axis smooths shuffled steps, but makes a zigzag of the branches of a loop.
    """
    steps = np.diff(axis)
    if np.all(steps >= 0) or np.all(steps <= 0):
        return False
    sorted_values = values[np.argsort(axis, kind="stable")]
    return _total_variation(sorted_values) > _ROUGHER * _total_variation(values)


def rising(curve: Curve, name: str) -> Curve:
    """Sort the curve of the output `name` by its axis, or raise `OddResultError` if it is no function of that axis."""
    axis = np.asarray(curve.axis, float)
    values = np.asarray(curve.values, float)
    if not np.ptp(axis) > 0:
        raise OddResultError(f"{name} has only one step, and a curve needs two or more")
    if turns_back(axis, values):
        raise OddResultError(
            f"the axis of {name} turns back, as in a loop. Give each branch, or both quantities over time, as curves"
        )
    steps = np.diff(axis)
    if np.sum(steps < 0) > np.sum(steps > 0):
        # Reversing a falling axis before the stable sort keeps each side of a jump next to its own neighbours.
        axis = axis[::-1]
        values = values[::-1]
    order = np.argsort(axis, kind="stable")
    return Curve(axis[order], values[order])
