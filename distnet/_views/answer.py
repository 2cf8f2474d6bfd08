"""How a goal's answer has moved over the runs."""

from typing import Any

import numpy as np

from .._api.surrogate import Surrogate, contents
from .._errors import DistnetError
from .style import BLUE, label, one_axes

_DECADE = 10


def answer_by_runs(surrogate: Surrogate, ax: Any = None) -> Any:
    """The answer and its range, each time that new runs were chosen."""
    if (answer := contents(surrogate)[1].answer) is None:
        raise DistnetError("This surrogate has no answer. Choose its runs for one, with Adaptive(budget, goal=...).")
    ax, last = one_axes(ax), answer.history[-1]
    runs, value, low, high = np.array([(each.runs, each.value, each.low, each.high) for each in answer.history]).T
    if np.any(low < high):
        ax.fill_between(runs, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% range")
    ax.plot(runs, value, ".-", color=BLUE, label="answer")
    if not last.details and 0 < last.value < 0.5 and high.max() > _DECADE * max(low.min(), 0):
        ax.set(yscale="log", ylim=(last.value / _DECADE**2, min(1, last.value * _DECADE**2)))
    ax.set(xlabel="runs", ylabel=label(last.title, 44))
    ax.legend(frameon=False)
    return ax
