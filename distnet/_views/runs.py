"""Plots of where the runs lie, compared with the inputs' distribution.

They are drawn from an output's `Coverage`, which keeps a sample of the runs as probabilities of some inputs, and the
regions in which no run has a value.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._api.surrogate import Surrogate, contents
from .._data.regions import standard
from .._emulators.series.coverage import Coverage
from .._errors import DistnetError
from .._problem.inputs import Inputs
from .._problem.marginals import Marginal
from .style import BLUE, GREY, ORANGE, label, new_axes, one_axes, set_input_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .style import AxesGrid

_GRID_POINTS = 96  # along each axis of the grid on which regions without runs are shaded
_GRID_TAIL = 1e-3  # the probability that this grid leaves out at each end, unless runs lie there
_LEAST_PROBABILITY = 1e-7  # probabilities stay this far from 0 and 1, whose quantiles may be infinite


class _PlaneAxis(NamedTuple):
    """The runs and the shading grid along one input of the plane."""

    run_positions: np.ndarray
    grid_probabilities: np.ndarray
    grid_positions: np.ndarray


def _quantiles(marginal: Marginal, probabilities: np.ndarray) -> np.ndarray:
    return marginal.quantile(probabilities.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, failed: np.ndarray) -> None:
    ax.plot(x[~failed], y[~failed], ".", color=BLUE, markersize=3.5, alpha=0.6, label="run")
    if failed.any():
        ax.plot(x[failed], y[failed], "x", color=ORANGE, markersize=4.5, label="failed")


def _legend(ax: Axes) -> None:
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, borderpad=0)


class RunPlots:
    """Draws the runs that a `Coverage` keeps for plotting, in the inputs that it lists as its columns."""

    def __init__(self, inputs: Inputs, coverage: Coverage) -> None:
        self._inputs = inputs
        self._coverage = coverage
        self._probabilities = coverage.drawn.astype(float)  # (runs, columns), with the failed runs last
        count = len(self._probabilities)
        self._failed = np.arange(count) >= count - coverage.failed

    def by_input(self, ax: Axes | None) -> Axes:
        """Draw a row for each input, in percentiles, so that runs spread like the inputs fill every row evenly."""
        ax = one_axes(ax)
        count, dim = self._probabilities.shape
        rng = np.random.default_rng(0)
        # A value of a discrete input stands for a range of percentiles, so its runs are scattered over that range.
        masses = []
        for j, probabilities in zip(self._coverage.columns, self._probabilities.T, strict=True):
            marginal = self._inputs.marginals[j]
            masses.append(marginal.mass(_quantiles(marginal, probabilities)))
        scattered = self._probabilities + np.transpose(masses) * rng.uniform(-0.45, 0.45, (count, dim))
        heights = np.arange(dim) + rng.uniform(-0.3, 0.3, (count, 1))
        _dots(ax, 100 * scattered.ravel(), heights.ravel(), np.repeat(self._failed, dim))
        ax.set_yticks(range(dim), [label(self._inputs.names[j], 18) for j in self._coverage.columns])
        ax.set(xlabel="percentile of the input", xlim=(-2, 102), ylim=(dim - 0.5, -0.5))
        _legend(ax)
        return ax

    def _set_up_axis(self, ax: Axes, column: int) -> _PlaneAxis:
        """Label and scale the horizontal axis for column 0, or the vertical one for column 1."""
        j = int(self._coverage.columns[column])
        marginal = self._inputs.marginals[j]
        probabilities = np.clip(self._probabilities[:, column], _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        values = marginal.quantile(probabilities)
        axis = ax.xaxis if column == 0 else ax.yaxis
        axis.set_label_text(label(self._inputs.names[j]))
        if levels := self._inputs.categorical.get(j):
            axis.set_ticks(range(len(levels.words)), [label(category, 12) for category in levels.words])
            return _PlaneAxis(levels.place(values), marginal.probability(levels.nodes), np.arange(len(levels.words)))
        set_input_scale(ax, "x" if column == 0 else "y", marginal)
        lowest = min(_GRID_TAIL, probabilities.min())
        highest = max(1 - _GRID_TAIL, probabilities.max())
        grid = np.unique(marginal.quantile(np.linspace(lowest, highest, _GRID_POINTS)))
        return _PlaneAxis(values, marginal.probability(grid), grid)

    def _empty_regions(self, x: _PlaneAxis, y: _PlaneAxis) -> np.ndarray:
        """Return a ``(y, x)`` grid that is 1 in the plane's regions without a good run, and 0 elsewhere."""
        columns = self._coverage.columns[:2]
        grid = np.stack(np.meshgrid(x.grid_probabilities, y.grid_probabilities), axis=-1).reshape(-1, 2)
        is_empty = np.zeros(len(grid))
        for region in self._coverage.of_kind():
            if np.isin(region.columns, columns).all():
                region_axes = (region.columns == columns[1]).astype(int)  # 0 for x, and 1 for y
                points = standard(self._inputs, region.columns, grid[:, region_axes])
                is_empty[region.depths(points) > 0] = 1
        return is_empty.reshape(len(y.grid_positions), len(x.grid_positions))

    def in_a_plane(self, ax: Axes | None) -> Axes:
        """Draw the runs in the plane of the first two columns, and shade its regions without a good run."""
        ax = one_axes(ax)
        x = self._set_up_axis(ax, 0)
        y = self._set_up_axis(ax, 1)
        empty = self._empty_regions(x, y)
        ax.pcolormesh(
            x.grid_positions, y.grid_positions, empty, cmap="Greys", vmin=0, vmax=4, shading="nearest", rasterized=True
        )
        _dots(ax, x.run_positions, y.run_positions, self._failed)
        if empty.any():
            ax.plot([], [], "s", color=GREY, alpha=0.35, label="no good run")  # only for the legend
        ax.use_sticky_edges = False
        _legend(ax)
        return ax


def runs(surrogate: Surrogate, axes: AxesGrid | None = None) -> AxesGrid:
    """Plot where up to 512 runs lie, and the failed ones.

    The first panel has a row for each input, in percentiles. The second is the plane of the two most informative
    inputs, where regions without a good run are shaded.

    Parameters
    ----------
    surrogate : Surrogate
        A surrogate of one output.
    axes : matplotlib.axes.Axes or array of Axes, optional
        One or two panels. By default a new figure is made, with one panel if there is only one input.

    Returns
    -------
    matplotlib.axes.Axes or array of Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(32, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] + x[:, 1] ** 2, 2, method, seed=0)
    >>> by_input, plane = distnet.plots.runs(surrogate)
    >>> by_input.get_xlabel()
    'percentile of the input'
    """
    inputs, fit = contents(surrogate)
    if len(fit.outputs) > 1:
        fit.only("plot")  # raises, and says how to choose an output
    coverage = fit.outputs[0].coverage
    if coverage is None:
        raise DistnetError("An earlier distnet fitted this surrogate, and kept no runs with it. Fit it again.")
    plots = RunPlots(inputs, coverage)
    draws = [plots.by_input, plots.in_a_plane][: len(coverage.columns)]
    if axes is None:
        axes = new_axes(1, len(draws), (4.6 * len(draws), 3.3))
    for draw, ax in zip(draws, np.ravel(axes), strict=False):
        draw(ax)
    return axes
