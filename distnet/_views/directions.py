"""Plots of the directions that a surrogate has learned: the output along them, and their weights.

A *direction* is a weighted sum of functions of single inputs, on which the output depends.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._answers.leading_directions import Projection, leading_directions, sample_points
from .._api.runs import record_of
from .._api.surrogate import Surrogate, contents, kept_runs
from .._errors import DistnetError, StoreError, whole_number
from .style import BLUE, GREY, ORANGE, label, new_axes, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .style import AxesGrid

_MOST_PLOTTED = 2  # directions that the output is plotted against
_SAMPLE_POINTS = 1024  # at which the surrogate is drawn
_MOST_RUNS = 256  # that are drawn over it, so that they do not hide it
_MOST_COORDINATES = 1 << 22  # of all runs; a larger study is not read for a plot
_COLOUR_TAIL = 0.01  # the share of the values beyond each end of the colour scale, so that a tail cannot flatten it
_MOST_NAMED_STEMS = 30  # up to so many inputs, each weight has its input's name below it
_POSITION_TICKS = 5  # with more inputs, only so many are named


class _Dots(NamedTuple):
    """Values of the output, with the places that they have along the leading directions."""

    sums: np.ndarray  # (directions, points)
    values: np.ndarray  # (points,)


def _weights_of(surrogate: Surrogate) -> np.ndarray:
    """Return the rows of `Surrogate.directions` that vary, or raise an error if there are none."""
    weights = surrogate.directions  # which refuses several outputs
    if not weights.any():
        raise DistnetError("This surrogate has learned no directions. To see which inputs matter, use plots.sobol.")
    return weights[weights.any(axis=1)]


class DirectionPlots:
    """Draws the directions of a surrogate of one output. Of a curve or field, it draws the cell that varies most."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate
        self._inputs, self._fit = contents(surrogate)
        self.count = min(len(_weights_of(surrogate)), _MOST_PLOTTED)
        self._output = self._fit.outputs[0]
        projection = Projection.of(self._output.series, self._inputs)
        assert projection
        self._projection = projection
        self._numbers = leading_directions(self._output, self._inputs).numbers[: self.count]

        self._name = label(self._output.name)
        points = sample_points(self._inputs, _SAMPLE_POINTS)
        if self._fit.layout.arrays:
            cell = int(np.nanargmax(self._output.moments.deviation))
            index = np.unravel_index(cell, self._fit.layout.sizes(self._output.name))
            self._name += f"[{', '.join(map(str, index))}]"
            values = self._output.series.cell(cell).values(self._inputs, points)
        else:
            values = self._output.series.values(self._inputs, points).ravel()
        self._sample = self._dots(points, values)
        self._runs = self._some_runs()

    def _dots(self, points: np.ndarray, values: np.ndarray) -> _Dots:
        return _Dots(self._projection.sums(points)[self._numbers], values)

    def _some_runs(self) -> _Dots | None:
        """Return some good runs of a scalar, if they are at hand and are of the present inputs."""
        runs = kept_runs(self._surrogate)
        is_large = self._fit.evaluations * self._inputs.dim > _MOST_COORDINATES
        if runs is None or is_large or self._fit.origin or self._fit.layout.arrays:
            return None
        try:
            record = record_of(runs())
            values = record.values().ravel()
            good = np.flatnonzero(np.isfinite(values))
            drawn = np.sort(np.random.default_rng(0).permutation(good)[:_MOST_RUNS])
            return self._dots(record.points()[drawn], values[drawn])
        except StoreError:  # the store that it was loaded from is gone
            return None

    def along(self, axes: AxesGrid) -> None:
        """Draw the output against each of the first directions, in a panel for each."""
        panels = np.ravel(axes)
        for row, ax in zip(range(self.count), map(one_axes, panels), strict=False):
            sample = self._sample
            ax.plot(sample.sums[row], sample.values, ".", color=BLUE, markersize=4, alpha=0.4, label="surrogate")
            if runs := self._runs:
                ax.plot(runs.sums[row], runs.values, ".", color=ORANGE, markersize=3, alpha=0.8, label="runs")
            ax.set_xlabel(f"direction {row + 1}")
            ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderpad=0)
        panels[0].set_ylabel(self._name)

    def in_a_plane(self, ax: Axes) -> None:
        """Draw the surrogate in the plane of the first two directions, with its value as the colour."""
        ax = one_axes(ax)
        sums, values = self._sample
        low, high = np.quantile(values, [_COLOUR_TAIL, 1 - _COLOUR_TAIL])
        dots = ax.scatter(sums[0], sums[1], c=values, s=9, linewidths=0, vmin=low, vmax=high)
        ax.figure.colorbar(dots, ax=ax, label=self._name, extend="both")
        ax.set(xlabel="direction 1", ylabel="direction 2")


def _draw_weights(ax: Axes, weights: np.ndarray, names: tuple[str, ...], number: int) -> None:
    """Draw a stem for each input's weight in direction `number`, in the inputs' order, where a pattern may show."""
    ax = one_axes(ax)
    positions = np.arange(len(weights))
    ax.axhline(0, color=GREY, linewidth=0.5)
    # One line draws all stems, with a NaN between each two.
    heights = np.column_stack([0 * weights, weights, np.full(len(weights), np.nan)])
    is_few = len(weights) <= _MOST_NAMED_STEMS
    ax.plot(np.repeat(positions, 3), heights.ravel(), color=BLUE, linewidth=1.5 if is_few else 0.6)
    ax.plot(positions, weights, "o", color=BLUE, markersize=4 if is_few else 2)
    if is_few:
        labels = [label(name, 14) for name in names]
        ax.set_xticks(positions, labels, rotation=90 if len("".join(labels)) > 48 else 0)
    else:
        ticks = np.linspace(0, len(weights) - 1, _POSITION_TICKS).round().astype(int)
        ax.set_xticks(ticks, [label(names[j], 14) for j in ticks])
    ax.set_ylabel(f"weight in direction {number}")


def directions(surrogate: Surrogate, axes: AxesGrid | None = None) -> AxesGrid:
    """Plot the output against its first one or two learned directions.

    The dots are the surrogate at 1,024 random points, and up to 256 of the runs that it was fitted to. They form a
    thin line if one direction explains the output. With two directions, a third panel shows their plane, coloured by
    the output. For a curve or field, the cell that varies most is drawn, without runs.

    Parameters
    ----------
    surrogate : Surrogate
        A surrogate of one output that has `Surrogate.directions`.
    axes : matplotlib.axes.Axes or array of Axes, optional
        Up to three panels, which are filled in that order. Spare panels are hidden. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or array of Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> def model(x):
    ...     return abs(x @ [4, 2, 2, 1, 0, 0] - 4)
    >>> surrogate = distnet.approximate(model, 6, distnet.Adaptive(256), seed=0)
    >>> distnet.plots.directions(surrogate).get_xlabel()
    'direction 1'
    """
    plots = DirectionPlots(surrogate)
    needed = 1 if plots.count == 1 else plots.count + 1
    if axes is None:
        axes = new_axes(1, needed, (0.8 + 3.6 * needed, 3.3))
    panels = np.ravel(axes)
    plots.along(panels)
    if plots.count > 1 and len(panels) >= needed:
        plots.in_a_plane(panels[plots.count])
    for ax in panels[needed:]:
        ax.set_visible(False)
    return axes


def direction_weights(surrogate: Surrogate, axes: AxesGrid | None = None, *, top: int = 2) -> AxesGrid:
    """Plot the weight of every input in the first learned directions, in the order of the inputs.

    Parameters
    ----------
    surrogate : Surrogate
        A surrogate of one output that has `Surrogate.directions`.
    axes : matplotlib.axes.Axes or array of Axes, optional
        One panel for each direction. Spare panels are hidden. By default a new figure is made.
    top : int, default 2
        The largest number of directions to show.

    Returns
    -------
    matplotlib.axes.Axes or array of Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> def model(x):
    ...     return abs(x @ [4, 2, 2, 1, 0, 0] - 4)
    >>> surrogate = distnet.approximate(model, 6, distnet.Adaptive(256), seed=0)
    >>> distnet.plots.direction_weights(surrogate).get_ylabel()
    'weight in direction 1'
    """
    rows = _weights_of(surrogate)[: whole_number("top", top, 1)]
    if axes is None:
        axes = new_axes(len(rows), 1, (8, 0.5 + 2.1 * len(rows)), sharey=True)
    panels = np.ravel(axes)
    for number, (ax, weights) in enumerate(zip(panels, rows, strict=False), 1):
        _draw_weights(ax, weights, surrogate.input_names, number)
    for ax in panels[len(rows) :]:
        ax.set_visible(False)
    return axes
