"""Plots of an output that is an array: lines for a curve, and maps for a field. A cell is one of its numbers.

The output's series is a `Bundle`: a few component series, with ``cells = offset + components @ loadings``.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._answers.cell_indices import cell_totals
from .._answers.groups import grouping
from .._api.surrogate import Surrogate, contents
from .._emulators.series.response import Response
from .._series.bundle import Bundle, OneCell
from .influence import has_sobol, influence
from .style import BLUE, GREY, label, new_axes, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

    from .style import AxesGrid

_MOST_DRAWN_CELLS = 2000  # a longer curve is thinned
_MOST_TICKS = 8  # on an axis whose labels are not ordered numbers
_MOST_EXAMPLE_CURVES = 3  # held-out runs that are drawn beside their predictions
_MOST_EXAMPLE_FIELDS = 2  # fewer, since each takes a row of three maps
_MOST_INDEX_LINES = 6  # inputs whose indices are drawn along a curve
MOST_INDEX_MAPS = 3  # inputs whose indices are drawn as maps
_MOST_BAND_POINTS = 4096  # samples of the inputs behind a percentile band
_FEWEST_BAND_POINTS = 256  # however many cells there are
_BAND_VALUES = 1 << 27  # samples times cells, which bounds the time that a large field takes
_CELLS_AT_ONCE = 1024  # cells whose samples are in memory together
_CONSTANT = 1e-12  # of a cell's mean or the largest deviation: its variance is round-off, and has no shares


class _Map(NamedTuple):
    """One panel of a field, with the ends of its colour scale. An end that is None follows the values."""

    title: str
    values: np.ndarray  # (cells,)
    low: float | None = None
    high: float | None = None
    colour_map: str | None = None


class _CellShares(NamedTuple):
    """The leading inputs' shares of the variance in each cell."""

    kind: str  # the name of the measure
    names: list[str]
    shares: np.ndarray  # (inputs, cells)


class ArrayPlots:
    """Draws a surrogate of one array. An array with two axes is drawn as a map, and any other as a row of cells."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate
        self._inputs, self._fit = contents(surrogate)
        [self._output] = self._fit.outputs
        self._bundle = self._output.series
        self._array_axes = [axis for axis in self._fit.layout.arrays[self._output.name] if axis.size > 1]
        self.is_map = len(self._array_axes) == 2
        self._cells = np.arange(len(self._bundle.offset))
        self._drawn = slice(None, None, math.ceil(len(self._cells) / _MOST_DRAWN_CELLS))  # the cells on a line

    @property
    def averaged(self) -> Surrogate:
        """The surrogate of the cells' average. It serves for main effects only, since its errors are not its own."""
        known = ~np.isnan(self._bundle.offset)

        def average(bundle: Bundle) -> Bundle:
            loadings = (bundle.loadings @ known / known.sum())[:, None]
            offset = bundle.offset[known].mean(keepdims=True)
            return OneCell(Bundle(bundle.shared, bundle.matrix, loadings, offset).cell(0))

        output = replace(self._output, series=average(self._bundle), stand_in=average(self._output.moments))
        return Surrogate(self._inputs, replace(self._fit, outputs=[output], shapes=None))

    def _set_up_axis(self, plot_axis: Axis, index: int) -> np.ndarray:
        """Label a plot's axis for one of the array's, and return the cells' positions along it.

        Labels that are strictly monotonic numbers or dates serve as positions. Other cells are spaced evenly.
        """
        axis = self._array_axes[index]
        plot_axis.set_label_text(label(axis.name or "cell"))
        if axis.labels is not None and axis.labels.dtype.kind in "iufM":
            directions = np.sign(np.diff(axis.labels).astype(float))
            if abs(directions.sum()) == len(directions):
                return axis.labels
        if axis.labels is not None:
            ticks = range(0, axis.size, math.ceil(axis.size / _MOST_TICKS))
            plot_axis.set_ticks(ticks, [label(str(axis.labels[tick])) for tick in ticks])
        return np.arange(axis.size)

    def _set_up_line(self, ax: Axes) -> np.ndarray:
        """Label the horizontal axis of a line plot, and return the positions of the drawn cells."""
        if len(self._array_axes) == 1:
            return self._set_up_axis(ax.xaxis, 0)[self._drawn]
        ax.set_xlabel("cell")
        return self._cells[self._drawn]

    def _draw_maps(self, axes: AxesGrid | None, maps: list[_Map], columns: int) -> AxesGrid:
        """Draw as many of the maps as there are axes for, or all of them on a new figure."""
        if axes is None:
            rows = math.ceil(len(maps) / columns)
            axes = new_axes(rows, columns, (3.4 * columns, 2.7 * rows))
        for ax, panel in zip(np.ravel(axes), maps, strict=False):
            y = self._set_up_axis(ax.yaxis, 0)
            x = self._set_up_axis(ax.xaxis, 1)
            values = panel.values.reshape(len(y), len(x))
            mesh = ax.pcolormesh(x, y, values, rasterized=True, vmin=panel.low, vmax=panel.high, cmap=panel.colour_map)
            ax.figure.colorbar(mesh, ax=ax)
            ax.set_title(panel.title, fontsize="medium")
        for ax in np.ravel(axes)[len(maps) :]:
            ax.set_visible(False)
        return axes

    def _band(self, cells: np.ndarray) -> np.ndarray:
        """Return the 5th and 95th percentiles of these cells over the inputs' distribution, as ``(2, cells)``."""
        response = Response(self._bundle, self._inputs)
        sample = response.sample(int(np.clip(_BAND_VALUES // len(cells), _FEWEST_BAND_POINTS, _MOST_BAND_POINTS)))
        blocks = np.array_split(cells, len(cells) // _CELLS_AT_ONCE + 1)
        return np.hstack([np.quantile(response.cells(sample, block), [0.05, 0.95], axis=1) for block in blocks])

    def percentile_maps(self, axes: AxesGrid | None) -> AxesGrid:
        """Draw a field's 5th and 95th percentiles on one colour scale."""
        low, high = self._band(self._cells)
        scale = np.nanmin(low), np.nanmax(high)
        maps = [_Map("5th percentile", low, *scale), _Map("95th percentile", high, *scale)]
        return self._draw_maps(axes, maps, columns=2)

    def mean(self, ax: AxesGrid | None) -> AxesGrid:
        """Draw a curve's mean in its percentile band, or maps of a field's mean and standard deviation."""
        moments = self._output.moments
        name = label(self._output.name)
        if self.is_map:
            maps = [_Map(f"mean of {name}", moments.mean), _Map("standard deviation", moments.deviation, low=0)]
            return self._draw_maps(ax, maps, columns=2)
        ax = one_axes(ax)
        low, high = self._band(self._cells[self._drawn])
        x = self._set_up_line(ax)
        ax.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0, label="5% to 95%")
        ax.plot(x, moments.mean[self._drawn], color=BLUE, linewidth=1, label="mean")
        ax.set_ylabel(name)
        ax.legend(frameon=False)
        return ax

    def examples(self, ax: AxesGrid | None) -> AxesGrid:
        """Draw a few held-out runs beside their predictions."""
        pairs = self._output.evidence.examples[:_MOST_EXAMPLE_CURVES]  # (runs, 2, cells)
        if self.is_map and len(pairs):
            maps = []
            for actual, predicted in pairs[:_MOST_EXAMPLE_FIELDS]:
                scale = np.nanmin(actual), np.nanmax(actual)
                difference = predicted - actual
                largest = np.nanmax(np.abs(difference))
                maps.append(_Map("actual", actual, *scale))
                maps.append(_Map("predicted", predicted, *scale))
                maps.append(_Map("difference", difference, -largest, largest, "RdBu_r"))
            return self._draw_maps(ax, maps, columns=3)
        ax = one_axes(None if ax is None else np.ravel(ax)[0])
        x = self._set_up_line(ax)
        for run, (actual, predicted) in enumerate(pairs[..., self._drawn]):
            ax.plot(x, actual, color=f"C{run}", linewidth=2, alpha=0.45, label="actual" if run == 0 else None)
            ax.plot(x, predicted, "--", color=f"C{run}", linewidth=0.9, label="predicted" if run == 0 else None)
        if len(pairs):
            ax.legend(frameon=False)
        else:
            ax.text(0.5, 0.5, "no held-out points", ha="center", transform=ax.transAxes, color=GREY)
        ax.set_ylabel(label(self._output.name))
        return ax

    def _leading_shares(self, count: int) -> _CellShares:
        """Return the total indices or Shapley effects of the leading inputs. They are NaN in a constant cell."""
        groups = grouping(self._inputs, groups=None)
        moments = self._output.moments
        indices = influence(self._surrogate)
        if has_sobol(self._surrogate):
            kind = "total index"
            shown = np.argsort(-indices.aggregate.total_order, kind="stable")[:count].tolist()
            shares = cell_totals(self._output, groups, shown)
        else:
            kind = "Shapley effect"
            shown = np.argsort(-indices.aggregate.effects, kind="stable")[:count].tolist()
            shares = indices.effects.reshape(len(moments.offset), -1)[:, shown]
        varies = moments.deviation > _CONSTANT * np.maximum(np.abs(moments.mean), np.nanmax(moments.deviation))
        return _CellShares(kind, [label(groups.names[j]) for j in shown], np.where(varies, shares.T, np.nan))

    def indices(self, ax: AxesGrid | None, top: int) -> AxesGrid:
        """Draw the leading inputs' shares of the variance, cell by cell. A curve also shows the share of its error."""
        kind, names, shares = self._leading_shares(min(top, MOST_INDEX_MAPS if self.is_map else _MOST_INDEX_LINES))
        if self.is_map:
            maps = [_Map(f"{kind} of {name}", share, 0, 1) for name, share in zip(names, shares, strict=True)]
            return self._draw_maps(ax, maps, columns=len(maps))
        ax = one_axes(ax)
        x = self._set_up_line(ax)
        unexplained = np.minimum(self._output.by_cell.error_over_std[self._drawn] ** 2, 1)
        lines = [ax.plot(x, share[self._drawn], linewidth=1)[0] for share in shares]
        area = ax.fill_between(x, 0, unexplained, color=GREY, alpha=0.3, linewidth=0)
        ax.set(ylabel=kind, ylim=(0, 1.02))
        # Matplotlib leaves out a label that starts with an underscore, so each starts with a space.
        labels = [f" {name}" for name in (*names, "unexplained")]
        ax.legend([*lines, area], labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        return ax
