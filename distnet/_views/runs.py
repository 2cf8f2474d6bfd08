"""Where the runs lie, against the inputs' distribution."""

from typing import Any

import numpy as np

from .._api.surrogate import Surrogate, contents
from .._data.regions import standard
from .._emulators.series.coverage import Coverage
from .._errors import DistnetError, import_extra
from .._problem.inputs import Inputs
from .style import BLUE, GREY, ORANGE, label, one_axes, set_input_scale

_GRID, _TAIL = 96, 1e-3


def _dots(ax: Any, x: np.ndarray, y: np.ndarray, failed: np.ndarray) -> None:
    ax.plot(x[~failed], y[~failed], ".", color=BLUE, markersize=3.5, alpha=0.6, label="run")
    if failed.any():
        ax.plot(x[failed], y[failed], "x", color=ORANGE, markersize=4.5, label="failed")


def _legend(ax: Any) -> None:
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, borderpad=0)


class RunPlots:
    def __init__(self, inputs: Inputs, coverage: Coverage) -> None:
        self._inputs, self._coverage, self._unit = inputs, coverage, coverage.drawn.astype(float)
        self._failed = np.arange(len(self._unit)) >= len(self._unit) - coverage.failed

    def by_input(self, ax: Any) -> Any:
        """On the scale of each input's probability, so that runs like the inputs fill every row evenly."""
        ax, (count, dim) = one_axes(ax), self._unit.shape
        marginals, rng = [self._inputs.marginals[j] for j in self._coverage.columns], np.random.default_rng(0)
        steps = [
            each.mass(each.quantile(own.clip(1e-7, 1 - 1e-7)))
            for each, own in zip(marginals, self._unit.T, strict=True)
        ]
        places = self._unit + np.transpose(steps) * rng.uniform(-0.45, 0.45, (count, dim))  # a value fills its step
        heights = np.arange(dim) + rng.uniform(-0.3, 0.3, (count, 1))
        _dots(ax, 100 * places.ravel(), heights.ravel(), np.repeat(self._failed, dim))
        ax.set_yticks(range(dim), [label(self._inputs.names[j], 18) for j in self._coverage.columns])
        ax.set(xlabel="percentile of the input", xlim=(-2, 102), ylim=(dim - 0.5, -0.5))
        _legend(ax)
        return ax

    def _axis(self, ax: Any, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The runs' positions along it; and a grid, as probabilities and as positions."""
        j, own = int(self._coverage.columns[k]), (ax.xaxis, ax.yaxis)[k]
        marginal, unit = self._inputs.marginals[j], np.clip(self._unit[:, k], 1e-7, 1 - 1e-7)
        own.set_label_text(label(self._inputs.names[j]))
        if levels := self._inputs.worded.get(j):
            own.set_ticks(range(len(levels.words)), [label(word, 12) for word in levels.words])
            return (
                levels.place(marginal.quantile(unit)),
                marginal.probability(levels.nodes),
                np.arange(len(levels.words)),
            )
        set_input_scale(ax, "xy"[k], marginal)
        grid = np.unique(marginal.quantile(np.linspace(min(_TAIL, unit.min()), max(1 - _TAIL, unit.max()), _GRID)))
        return marginal.quantile(unit), marginal.probability(grid), grid

    def in_a_plane(self, ax: Any) -> Any:
        """That of the first two inputs, with the regions that lie in it."""
        ax, columns = one_axes(ax), self._coverage.columns[:2]
        (x, across, xs), (y, up, ys) = (self._axis(ax, k) for k in (0, 1))
        unit, lacking = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2), np.zeros(len(xs) * len(ys))
        regions_in_plane = [region for region in self._coverage.of_kind() if np.isin(region.columns, columns).all()]
        for region in regions_in_plane:
            places = standard(self._inputs, region.columns, unit[:, (region.columns == columns[1]).astype(int)])
            lacking[region.depths(places) > 0] = 1
        shade = {"cmap": "Greys", "vmin": 0, "vmax": 4, "shading": "nearest", "rasterized": True}
        ax.pcolormesh(xs, ys, lacking.reshape(len(ys), len(xs)), **shade)
        _dots(ax, x, y, self._failed)
        if lacking.any():
            ax.plot([], [], "s", color=GREY, alpha=0.35, label="no good run")
        ax.use_sticky_edges = False
        _legend(ax)
        return ax


def runs(surrogate: Surrogate, axes: Any = None) -> Any:
    """Up to 512 runs of one output, and failed ones: by input, and in the plane of the two that tell most."""
    inputs, fit = contents(surrogate)
    if len(fit.outputs) > 1:
        fit.only("plot")
    if (coverage := fit.outputs[0].coverage) is None:
        raise DistnetError("An earlier distnet fitted this surrogate, and kept no runs with it. Fit it again.")
    plots = RunPlots(inputs, coverage)
    draws = [plots.by_input, plots.in_a_plane][: len(coverage.columns)]
    if axes is None:
        size = 4.6 * len(draws), 3.3
        axes = import_extra("matplotlib.pyplot", "plot").subplots(1, len(draws), figsize=size, layout="constrained")[1]
    for draw, ax in zip(draws, np.ravel(axes), strict=False):
        draw(ax)
    return axes
