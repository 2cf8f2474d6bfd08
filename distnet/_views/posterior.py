"""A posterior against its prior, and the data against its band."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._answers.calibration.posterior import Posterior, Sampled, sampled_of
from .._errors import ArgumentTypeError, import_extra
from .._problem.names import position_of
from .style import BLUE, GREY, ORANGE, label, one_axes

MOST_CORNERS = 6
_DOTS, _BINS, _ZOOM, _MOST_LINES = 1500, 40, 0.15, 12


def _sampled(given: Any) -> Sampled:
    posterior = getattr(given, "answer", given)
    if not isinstance(posterior, Posterior):
        raise ArgumentTypeError("This plot takes a Posterior, or a surrogate whose goal was a Calibration.")
    return sampled_of(posterior)


class _Marginal:
    """One input's samples and prior, in the plot's coordinates. A narrow posterior is shown close up."""

    def __init__(self, sampled: Sampled, j: int) -> None:
        self.name, self.values, self.prior = sampled.names[j], sampled.samples[:, j], np.array(sampled.priors[j])
        self.words = sampled.words[self.name][1] if self.name in sampled.words else []
        if self.words:
            self.values, self.prior = (sampled.places(self.name, each) * 1.0 for each in (self.values, self.prior))
        low, high = np.quantile(self.values, [0.001, 0.999])
        self.narrowing = float(self.values.std() / (self.prior.std() or 1))
        self._levels = np.unique([*self.values, *self.prior])
        self._is_discrete = len(self._levels) <= _BINS
        if self._is_discrete or high - low > _ZOOM * np.ptp(self.prior):
            low, high = min(low, self.prior[0]), max(high, self.prior[-1])
        margin = (high - low) * (0.2 if self._is_discrete else 0.03 if self.narrowing > _ZOOM else 0.3) or 0.5
        self.limits = low - margin, high + margin

    def draw(self, ax: Any) -> None:
        if self._is_discrete:
            gap = np.diff(self._levels).min(initial=np.ptp(self.limits))
            for values, shift, colour in ((self.prior, -0.15, GREY), (self.values, 0.15, BLUE)):
                shares = np.mean(values[:, None] == self._levels, axis=0)
                ax.bar(self._levels + shift * gap, shares, 0.3 * gap, color=colour, label=_KINDS[colour])
            return
        edges, even = np.linspace(*self.limits, _BINS + 1), (np.arange(len(self.prior)) + 0.5) / len(self.prior)
        counts = np.histogram(self.values, edges)[0] / len(self.values)
        ax.stairs(counts, edges, fill=True, color=BLUE, alpha=0.7, label=_KINDS[BLUE])
        ax.stairs(np.diff(np.interp(edges, self.prior, even)), edges, color=GREY, label=_KINDS[GREY])

    def jittered(self, rng: np.random.Generator) -> np.ndarray:
        own = self.values[:: len(self.values) // _DOTS + 1]
        return np.asarray(own + self._is_discrete * np.ptp(self.limits) * rng.uniform(-0.03, 0.03, len(own)))

    def set_axis(self, ax: Any, axis: str, is_outer: bool) -> None:
        ax.set(**{f"{axis}lim": self.limits, f"{axis}label": label(self.name, 18) * is_outer})
        if self.words:
            getattr(ax, f"set_{axis}ticks")(range(len(self.words)), [label(each, 10) for each in self.words])
        else:
            ax.locator_params(axis=axis, nbins=3)
        ax.tick_params(axis, **{"labelbottom" if axis == "x" else "labelleft": is_outer})


_KINDS = {BLUE: "posterior", GREY: "prior"}


def corner(posterior: Any, axes: Any = None, *, inputs: Sequence[str | int] | None = None) -> Any:
    """Each input's prior and posterior, and samples of each pair. By default, of the six that the data narrow most."""
    sampled = _sampled(posterior)
    if inputs is None:
        every = [_Marginal(sampled, j).narrowing for j in range(len(sampled.names))]
        inputs = np.sort(np.argsort(every, kind="stable")[:MOST_CORNERS]).tolist()
    marginals = [_Marginal(sampled, position_of("input", each, sampled.names)) for each in inputs]
    count, rng = len(marginals), np.random.default_rng(0)
    if axes is None:
        size = (1.5 * count + 1.5,) * 2
        axes = import_extra("matplotlib.pyplot", "plot").subplots(count, count, figsize=size, layout="constrained")[1]
    for (row, column), ax in np.ndenumerate(np.reshape(axes, (count, count))):
        ax.set_visible(column <= row)
        if column == row:
            marginals[row].draw(one_axes(ax))
            ax.set_yticks([])
        elif column < row:
            x, y = marginals[column].jittered(rng), marginals[row].jittered(rng)
            one_axes(ax).plot(x, y, ".", color=BLUE, markersize=1.5, alpha=0.3, rasterized=True)
            marginals[row].set_axis(ax, "y", column == 0)
        marginals[column].set_axis(ax, "x", row == count - 1)
    first = np.ravel(axes)[0]
    first.figure.legend(*first.get_legend_handles_labels(), frameon=False, loc="upper right")
    return axes


def predictive_band(posterior: Any, ax: Any = None, *, output: str | int = 0) -> Any:
    """The data of one output, and the band in which the posterior expects 95% of such measurements."""
    bands = _sampled(posterior).bands
    band, ax = bands[position_of("output", output, [each.output for each in bands])], one_axes(ax)
    positions, values, low, middle, high, curves = map(np.array, band[2:])
    if len(lines := np.unique(curves)) > min(_MOST_LINES, len(curves) / 3):
        ax.vlines(positions, low, high, color=BLUE, alpha=0.4, linewidth=4, label="95% band")
    else:
        for line in lines:
            own = (rows := np.flatnonzero(curves == line))[np.argsort(positions[rows], kind="stable")]
            name = "95% band" if line == lines[0] else None
            ax.fill_between(positions[own], low[own], high[own], color=BLUE, alpha=0.25, linewidth=0, label=name)
            ax.plot(positions[own], middle[own], color=BLUE, linewidth=0.8)
    ax.plot(positions, values, ".", color=ORANGE, markersize=4, label="data")
    ax.set(xlabel=label(band.axis), ylabel=label(band.output))
    ax.legend(frameon=False)
    return ax
