"""What all plots share."""

from typing import Any

import numpy as np

from .._errors import import_extra
from .._problem.choice import Levels
from .._problem.marginals import Bounds, Marginal

BLUE, ORANGE, GREY = "#2a6fb0", "#e08a2c", "#666666"


def one_axes(ax: Any) -> Any:
    ax = ax or import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _is_log_scale(marginal: Marginal) -> bool:
    """Its values are positive, differ severalfold, and lie about evenly on the scale of their logarithm."""
    is_listed = isinstance(marginal, Levels) and not marginal.is_sample
    values = (
        marginal.nodes if isinstance(marginal, Levels) and is_listed else marginal.quantile(np.array([0.05, 0.5, 0.95]))
    )
    if isinstance(marginal, Bounds) or marginal.low < 0 or values[0] <= 0 or len(values) < 3:
        return False
    low, middle, high = np.log([values[0], np.exp(np.median(np.log(values))), values[-1]])
    is_named = marginal.description.get("scipy", "").lower() in ("loguniform", "reciprocal")
    return is_named or bool(
        high - low > (2.3 if is_listed else 1.1) and abs(2 * middle - low - high) < 0.15 * (high - low)
    )


def set_input_scale(ax: Any, axis: str, marginal: Marginal) -> None:
    """Of the ``"x"`` or ``"y"`` axis, for a numeric input."""
    if not _is_log_scale(marginal):
        ax.locator_params(axis=axis, nbins=4)
        return
    ticker, own = import_extra("matplotlib.ticker", "plot"), getattr(ax, f"{axis}axis")
    ax.set(**{f"{axis}scale": "log"})
    is_narrow = np.ptp(np.log10(marginal.quantile(np.array([0.005, 0.995])))) < 2
    own.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if is_narrow else (1,), numticks=5))
    own.set_major_formatter("{x:g}")
    own.set_minor_formatter(ticker.NullFormatter())


def label(name: str, most: int = 28) -> str:
    """Short enough to fit, and never read as mathematics."""
    name = " ".join("".join(each if each.isprintable() else " " for each in name).split())
    return (name if len(name) <= most else f"{name[: most * 4 // 7]}…{name[1 - most * 3 // 7 :]}").replace("$", r"\$")
