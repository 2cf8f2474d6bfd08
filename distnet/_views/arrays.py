"""Plots of a curve, and maps of a field."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._answers.cell_indices import cell_shares
from .._answers.groups import grouping, merged
from .._api.surrogate import Surrogate, contents
from .._emulators.series.response import Response
from .._errors import import_extra
from .._series.bundle import Bundle, OneCell
from .influence import has_sobol, influence
from .style import BLUE, GREY, label, one_axes

_DRAWN_CELLS, _BAND_POINTS, _EXAMPLES, _LINES, _MAPS = 2000, 4096, 3, 6, 3
_CONSTANT = 1e-12  # of a cell's mean or the largest deviation: its variance is round-off, and has no shares


class ArrayPlots:
    """Of a surrogate of one array. With more than two axes, its cells are drawn in a row."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate
        self._inputs, self._fit = contents(surrogate)
        [self._output] = self._fit.outputs
        self._bundle = self._output.series
        self._shape = [axis for axis in self._fit.layout.arrays[self._output.name] if axis.size > 1]
        self.is_map = len(self._shape) == 2
        self._drawn = slice(None, None, -(-len(self._bundle.offset) // _DRAWN_CELLS))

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

    def _positions(self, number: int, set_label: Any, set_ticks: Any) -> np.ndarray:
        axis = self._shape[number]
        set_label(label(axis.name or "cell"))
        if axis.labels is not None and axis.labels.dtype.kind in "iufM":
            steps = np.sign(np.diff(axis.labels).astype(float))
            if abs(steps.sum()) == len(steps):
                return axis.labels
        if axis.labels is not None:
            shown = range(0, axis.size, -(-axis.size // 8))
            set_ticks(shown, [label(str(axis.labels[n])) for n in shown])
        return np.arange(axis.size)

    def _along(self, ax: Any) -> np.ndarray:
        if len(self._shape) == 1:
            return self._positions(0, ax.set_xlabel, ax.set_xticks)[self._drawn]
        ax.set_xlabel("cell")
        return np.arange(len(self._bundle.offset))[self._drawn]

    def _maps(self, axes: Any, maps: list[tuple[str, np.ndarray, dict[str, Any]]], columns: int) -> Any:
        """Into as many axes as are given."""
        if axes is None:
            rows, pyplot = -(-len(maps) // columns), import_extra("matplotlib.pyplot", "plot")
            axes = pyplot.subplots(rows, columns, figsize=(3.4 * columns, 2.7 * rows), layout="constrained")[1]
        for ax, (title, values, style) in zip(np.ravel(axes), maps, strict=False):
            y, x = self._positions(0, ax.set_ylabel, ax.set_yticks), self._positions(1, ax.set_xlabel, ax.set_xticks)
            ax.figure.colorbar(ax.pcolormesh(x, y, values.reshape(len(y), len(x)), rasterized=True, **style), ax=ax)
            ax.set_title(title, fontsize="medium")
        for ax in np.ravel(axes)[len(maps) :]:
            ax.set_visible(False)
        return axes

    def _band(self, cells: np.ndarray) -> np.ndarray:
        """Their 5th and 95th percentiles."""
        response = Response(self._bundle, self._inputs)
        sample = response.sample(int(np.clip((1 << 27) // len(cells), 256, _BAND_POINTS)))
        parts = np.array_split(cells, len(cells) // 1024 + 1)
        return np.hstack([np.quantile(response.cells(sample, part), [0.05, 0.95], axis=1) for part in parts])

    def percentile_maps(self, axes: Any) -> Any:
        low, high = self._band(np.arange(len(self._bundle.offset)))
        scale = {"vmin": np.nanmin(low), "vmax": np.nanmax(high)}
        return self._maps(axes, [("5th percentile", low, scale), ("95th percentile", high, scale)], 2)

    def mean(self, ax: Any) -> Any:
        own, name = self._output.moments, label(self._output.name)
        if self.is_map:
            return self._maps(
                ax, [(f"mean of {name}", own.mean, {}), ("standard deviation", own.deviation, {"vmin": 0})], 2
            )
        ax, band = one_axes(ax), self._band(np.arange(len(own.offset))[self._drawn])
        x = self._along(ax)
        ax.fill_between(x, *band, color=BLUE, alpha=0.25, linewidth=0, label="5% to 95%")
        ax.plot(x, own.mean[self._drawn], color=BLUE, linewidth=1, label="mean")
        ax.set_ylabel(name)
        ax.legend(frameon=False)
        return ax

    def examples(self, ax: Any) -> Any:
        pairs = self._output.evidence.examples[:_EXAMPLES]
        if self.is_map and len(pairs):
            maps = []
            for actual, predicted in pairs[:2]:
                scale, worst = (
                    {"vmin": np.nanmin(actual), "vmax": np.nanmax(actual)},
                    np.nanmax(np.abs(predicted - actual)),
                )
                maps += [("actual", actual, scale), ("predicted", predicted, scale)]
                maps += [("difference", predicted - actual, {"vmin": -worst, "vmax": worst, "cmap": "RdBu_r"})]
            return self._maps(ax, maps, 3)
        ax = one_axes(None if ax is None else np.ravel(ax)[0])
        x = self._along(ax)
        for n, (actual, predicted) in enumerate(pairs[..., self._drawn]):
            ax.plot(x, actual, color=f"C{n}", linewidth=2, alpha=0.45, label=None if n else "actual")
            ax.plot(x, predicted, "--", color=f"C{n}", linewidth=0.9, label=None if n else "predicted")
        if len(pairs):
            ax.legend(frameon=False)
        else:
            ax.text(0.5, 0.5, "no held-out points", ha="center", transform=ax.transAxes, color=GREY)
        ax.set_ylabel(label(self._output.name))
        return ax

    def _leading(self, count: int) -> tuple[str, list[str], np.ndarray]:
        """The kind of share, the leading inputs, and their shares by cell."""
        groups, moments, found = grouping(self._inputs, None), self._output.moments, influence(self._surrogate)
        if has_sobol(self._surrogate):
            shown = np.argsort(-found.aggregate.total_order, kind="stable")[:count].tolist()
            kind, shares = "total index", cell_shares(moments, merged(moments.terms, groups.places), shown, alone=False)
        else:
            shown = np.argsort(-found.aggregate.effects, kind="stable")[:count].tolist()
            kind, shares = "Shapley effect", found.effects.reshape(len(moments.offset), -1)[:, shown]
        return kind, [label(groups.names[j]) for j in shown], shares.T

    def indices(self, ax: Any, top: int) -> Any:
        kind, names, shares = self._leading(min(top, _MAPS if self.is_map else _LINES))
        moments = self._output.moments
        varies = moments.deviation > _CONSTANT * np.maximum(np.abs(moments.mean), np.nanmax(moments.deviation))
        shares = np.where(varies, shares, np.nan)
        if self.is_map:
            maps = [(f"{kind} of {name}", own, {"vmin": 0, "vmax": 1}) for name, own in zip(names, shares, strict=True)]
            return self._maps(ax, maps, len(maps))
        ax = one_axes(ax)
        x, missed = self._along(ax), np.minimum(self._output.by_cell.error_over_std[self._drawn] ** 2, 1)
        drawn = [ax.plot(x, own[self._drawn], linewidth=1)[0] for own in shares]
        drawn.append(ax.fill_between(x, 0, missed, color=GREY, alpha=0.3, linewidth=0))
        ax.set(ylabel=kind, ylim=(0, 1.02))
        ax.legend(
            drawn,
            [f" {name}" for name in (*names, "unexplained")],
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
        return ax
