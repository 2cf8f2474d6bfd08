"""The plot of how a goal's answer has converged as runs were added."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._api.surrogate import Surrogate, contents
from .._errors import DistnetError
from .style import BLUE, label, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_SCALE_RATIO = 10  # a small probability gets a logarithmic axis if its intervals span more than this factor
_SHOWN_RATIO = 100  # that axis reaches this factor above and below the final answer


def answer_by_runs(surrogate: Surrogate, ax: Axes | None = None) -> Axes:
    """Plot a goal's answer and its 95% interval against the number of runs.

    There is a point for each time that new runs were chosen.

    Parameters
    ----------
    surrogate : Surrogate
        A surrogate whose runs were chosen for a goal, with ``Adaptive(budget, goal=...)``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(16, goal=distnet.Probability(above=0.9), effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] ** 2, 1, method, seed=0)
    >>> distnet.plots.answer_by_runs(surrogate).get_xlabel()
    'runs'
    """
    _, fit = contents(surrogate)
    if fit.answer is None:
        raise DistnetError("This surrogate has no answer. Choose its runs for one, with Adaptive(budget, goal=...).")
    ax = one_axes(ax)
    history = fit.answer.history
    runs, value, low, high = np.array([(answer.runs, answer.value, answer.low, answer.high) for answer in history]).T
    if np.any(low < high):
        ax.fill_between(runs, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% range")
    ax.plot(runs, value, ".-", color=BLUE, label="answer")

    final = history[-1]
    is_small_probability = not final.details and 0 < final.value < 0.5  # an optimum or a posterior has details
    if is_small_probability and high.max() > _LOG_SCALE_RATIO * max(low.min(), 0):
        ax.set(yscale="log", ylim=(final.value / _SHOWN_RATIO, min(1, final.value * _SHOWN_RATIO)))
    ax.set(xlabel="runs", ylabel=label(final.title, 44))
    ax.legend(frameon=False)
    return ax
