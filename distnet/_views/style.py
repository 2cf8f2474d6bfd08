"""The colours, layouts, axis scales and labels that all plots share."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._errors import import_extra
from .._problem.choice import Levels
from .._problem.marginals import Bounds, Marginal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    # What `pyplot.subplots` gives: one Axes, or an array of them. Matplotlib has no closer type for it either.
    AxesGrid: TypeAlias = Any

BLUE = "#2a6fb0"  # the surrogate and its answers
ORANGE = "#e08a2c"  # what is set against them: data, failures, an optimum
GREY = "#666666"  # reference lines and context

_MOST_COLUMNS = 4  # panels in a row
# How far an input's values must spread to get a logarithmic axis, as the natural logarithm of a ratio.
_LOG_SPAN_OF_LEVELS = 2.3  # listed values must span a factor of 10
_LOG_SPAN_OF_DISTRIBUTION = 1.1  # the 5th and 95th percentiles must differ by a factor of 3
_MOST_LOG_SKEW = 0.15  # quantile skewness of the logarithms, below which they count as symmetric


class PanelGrid(NamedTuple):
    """The numbers of rows and columns of a figure's panels."""

    rows: int
    columns: int


def grid_for(panels: int) -> PanelGrid:
    """Arrange panels in rows of up to four."""
    return PanelGrid(math.ceil(panels / _MOST_COLUMNS), min(_MOST_COLUMNS, panels))


def new_axes(rows: int, columns: int, inches: tuple[float, float], *, sharey: bool = False) -> AxesGrid:
    """Open a new figure of this width and height, and return its axes."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    _, axes = pyplot.subplots(rows, columns, figsize=inches, sharey=sharey, layout="constrained")
    return axes


def new_input_panels(count: int) -> AxesGrid:
    """Open a new figure with a small panel for each of ``count`` inputs, on a shared vertical scale."""
    rows, columns = grid_for(count)
    return new_axes(rows, columns, (2.6 * columns, 2.3 * rows), sharey=True)


def one_axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure, without the top and right lines of their frame."""
    if not ax:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _is_log_scale(marginal: Marginal) -> bool:
    """Tell whether an input's values are positive, differ severalfold, and have about symmetric logarithms."""
    if isinstance(marginal, Levels) and not marginal.is_sample:  # a few listed values, and not many measurements
        values = marginal.nodes
        least_span = _LOG_SPAN_OF_LEVELS
    else:
        values = marginal.quantile(np.array([0.05, 0.5, 0.95]))
        least_span = _LOG_SPAN_OF_DISTRIBUTION
    is_plain_range = isinstance(marginal, Bounds)  # which is uniform
    if is_plain_range or marginal.low < 0 or values[0] <= 0 or len(values) < 3:
        return False
    if marginal.description.get("scipy", "").lower() in ("loguniform", "reciprocal"):
        return True
    median = np.exp(np.median(np.log(values)))
    low, middle, high = np.log([values[0], median, values[-1]])
    return bool(high - low > least_span and abs(2 * middle - low - high) < _MOST_LOG_SKEW * (high - low))


def set_input_scale(ax: Axes, axis: Literal["x", "y"], marginal: Marginal) -> None:
    """Give an axis a linear or logarithmic scale, whichever suits a numeric input, with only a few ticks."""
    if not _is_log_scale(marginal):
        ax.locator_params(axis=axis, nbins=4)
        return
    ticker = import_extra("matplotlib.ticker", "plot")
    ax.set(**{f"{axis}scale": "log"})
    decades = np.ptp(np.log10(marginal.quantile(np.array([0.005, 0.995]))))
    log_axis = ax.xaxis if axis == "x" else ax.yaxis
    log_axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=5))
    log_axis.set_major_formatter("{x:g}")
    log_axis.set_minor_formatter(ticker.NullFormatter())


def label(name: str, longest: int = 28) -> str:
    """Make a name fit a plot: on one line, shortened in the middle, and never read as Matplotlib's mathtext."""
    printable = "".join(char if char.isprintable() else " " for char in name)
    text = " ".join(printable.split())
    if len(text) > longest:
        head = text[: longest * 4 // 7]
        tail = text[1 - longest * 3 // 7 :]
        text = f"{head}…{tail}"
    return text.replace("$", r"\$")
