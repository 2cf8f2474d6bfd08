"""Plots of a calibration: the posterior against the prior, and the data against the posterior predictive band."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from .._answers.calibration.posterior import Posterior, Sampled, sampled_of
from .._errors import ArgumentTypeError
from .._problem.names import position_of
from .style import BLUE, GREY, ORANGE, label, new_axes, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._api.surrogate import Surrogate
    from .style import AxesGrid

MOST_CORNERS = 6  # inputs in a corner plot, unless the caller names them
_MOST_DOTS = 1500  # samples in a scatter plot
_BINS = 40  # in a histogram; an input with no more distinct values than this gets a bar for each
_NARROW = 0.15  # the share of the prior's width below which a posterior is shown close up
_MOST_CURVES = 12  # data on more curves than this get a bar for each value, in place of bands


def _sampled(given: Posterior | Surrogate) -> Sampled:
    posterior = getattr(given, "answer", given)
    if not isinstance(posterior, Posterior):
        raise ArgumentTypeError("This plot takes a Posterior, or a surrogate whose goal was a Calibration.")
    return sampled_of(posterior)


class _Marginal:
    """One input's posterior samples and prior quantiles, in the plot's coordinates, where a category is its index."""

    def __init__(self, sampled: Sampled, j: int) -> None:
        self.name = sampled.names[j]
        self.samples = sampled.samples[:, j]
        self.prior = np.array(sampled.priors[j])  # at evenly spaced probabilities
        self.categories: list[str] = []
        if self.name in sampled.words:
            _, self.categories = sampled.words[self.name]
        if self.categories:
            self.samples = sampled.places(self.name, self.samples).astype(float)
            self.prior = sampled.places(self.name, self.prior).astype(float)
        self.std_ratio = float(self.samples.std() / (self.prior.std() or 1))  # small if the data tell much
        self._levels = np.unique([*self.samples, *self.prior])
        self._is_discrete = len(self._levels) <= _BINS
        self.limits = self._axis_limits()

    def _axis_limits(self) -> tuple[float, float]:
        """Return limits that take in the whole prior, unless the posterior is too narrow to be seen at that scale."""
        low, high = np.quantile(self.samples, [0.001, 0.999])
        if self._is_discrete or high - low > _NARROW * np.ptp(self.prior):
            low = min(low, self.prior[0])
            high = max(high, self.prior[-1])
        if self._is_discrete:
            margin_share = 0.2
        elif self.std_ratio > _NARROW:
            margin_share = 0.03
        else:
            margin_share = 0.3
        margin = (high - low) * margin_share or 0.5
        return low - margin, high + margin

    def draw(self, ax: Axes) -> None:
        """Draw the prior and the posterior, as probabilities of each level or bin."""
        if self._is_discrete:
            gap = np.diff(self._levels).min(initial=np.ptp(self.limits))
            bars = [("prior", self.prior, -0.15, GREY), ("posterior", self.samples, 0.15, BLUE)]
            for name, values, shift, colour in bars:
                shares = np.mean(values[:, None] == self._levels, axis=0)
                ax.bar(self._levels + shift * gap, shares, 0.3 * gap, color=colour, label=name)
            return
        edges = np.linspace(*self.limits, _BINS + 1)
        counts, _ = np.histogram(self.samples, edges)
        ax.stairs(counts / len(self.samples), edges, fill=True, color=BLUE, alpha=0.7, label="posterior")
        probabilities = (np.arange(len(self.prior)) + 0.5) / len(self.prior)
        prior_cdf = np.interp(edges, self.prior, probabilities)
        ax.stairs(np.diff(prior_cdf), edges, color=GREY, label="prior")

    def jittered(self, rng: np.random.Generator) -> np.ndarray:
        """Return thinned samples for a scatter plot. Discrete ones are moved a little, so that they do not coincide."""
        thinned = self.samples[:: len(self.samples) // _MOST_DOTS + 1]
        width = np.ptp(self.limits) if self._is_discrete else 0.0
        return np.asarray(thinned + width * rng.uniform(-0.03, 0.03, len(thinned)))

    def set_axis(self, ax: Axes, axis: Literal["x", "y"], is_outer: bool) -> None:
        """Set up an axis for this input. Only those on the outside of the grid have labels."""
        title = label(self.name, 18) if is_outer else ""
        ax.set(**{f"{axis}lim": self.limits, f"{axis}label": title})
        if self.categories:
            set_ticks = ax.set_xticks if axis == "x" else ax.set_yticks
            set_ticks(range(len(self.categories)), [label(category, 10) for category in self.categories])
        else:
            ax.locator_params(axis=axis, nbins=3)
        ax.tick_params(axis, **{"labelbottom" if axis == "x" else "labelleft": is_outer})


def corner(
    posterior: Posterior | Surrogate, axes: AxesGrid | None = None, *, inputs: Sequence[str | int] | None = None
) -> AxesGrid:
    """Draw a corner plot: each input's prior and posterior on the diagonal, and samples of each pair below it.

    Parameters
    ----------
    posterior : Posterior or Surrogate
        The result of `Surrogate.calibrate`, or a surrogate whose goal was a `Calibration`.
    axes : array of matplotlib.axes.Axes, shape (inputs, inputs), optional
        Where to draw. Those above the diagonal are hidden. By default a new figure is made.
    inputs : sequence of str or int, optional
        The inputs to show, by name or by position in the posterior. By default, the six that the data narrow most.

    Returns
    -------
    matplotlib.axes.Axes or array of Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(16, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x * [1, 2, 3], 1, method, seed=0)
    >>> posterior = surrogate.calibrate([0.4, 0.8, 1.2], noise=0.05)
    >>> distnet.plots.corner(posterior).get_legend_handles_labels()[1]
    ['posterior', 'prior']
    """
    sampled = _sampled(posterior)
    if inputs is None:
        std_ratios = [_Marginal(sampled, j).std_ratio for j in range(len(sampled.names))]
        inputs = np.sort(np.argsort(std_ratios, kind="stable")[:MOST_CORNERS]).tolist()
    marginals = [_Marginal(sampled, position_of("input", chosen, sampled.names)) for chosen in inputs]
    count = len(marginals)
    if axes is None:
        inches = 1.5 * count + 1.5
        axes = new_axes(count, count, (inches, inches))

    rng = np.random.default_rng(0)
    for (row, column), ax in np.ndenumerate(np.reshape(axes, (count, count))):
        ax.set_visible(column <= row)
        if column == row:
            marginals[row].draw(one_axes(ax))
            ax.set_yticks([])
        elif column < row:
            x = marginals[column].jittered(rng)
            y = marginals[row].jittered(rng)
            one_axes(ax).plot(x, y, ".", color=BLUE, markersize=1.5, alpha=0.3, rasterized=True)
            marginals[row].set_axis(ax, "y", is_outer=column == 0)
        marginals[column].set_axis(ax, "x", is_outer=row == count - 1)
    first = np.ravel(axes)[0]
    first.figure.legend(*first.get_legend_handles_labels(), frameon=False, loc="upper right")
    return axes


def predictive_band(posterior: Posterior | Surrogate, ax: Axes | None = None, *, output: str | int = 0) -> Axes:
    """Plot the data of one output, and the band in which the posterior expects 95% of such measurements.

    Parameters
    ----------
    posterior : Posterior or Surrogate
        The result of `Surrogate.calibrate`, or a surrogate whose goal was a `Calibration`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    output : str or int, default 0
        The output to show, by name or by position among those with data.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(16, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x * [1, 2, 3], 1, method, seed=0)
    >>> posterior = surrogate.calibrate([0.4, 0.8, 1.2], noise=0.05)
    >>> distnet.plots.predictive_band(posterior).get_legend_handles_labels()[1]
    ['95% band', 'data']
    """
    bands = _sampled(posterior).bands
    band = bands[position_of("output", output, [band.output for band in bands])]
    ax = one_axes(ax)
    positions = np.array(band.positions)
    low = np.array(band.low)
    middle = np.array(band.middle)
    high = np.array(band.high)
    curve_of_value = np.array(band.curves)
    curves = np.unique(curve_of_value)

    if len(curves) > min(_MOST_CURVES, len(curve_of_value) / 3):  # too many curves, or under three values on each
        ax.vlines(positions, low, high, color=BLUE, alpha=0.4, linewidth=4, label="95% band")
    else:
        for curve in curves:
            rows = np.flatnonzero(curve_of_value == curve)
            rows = rows[np.argsort(positions[rows], kind="stable")]
            name = "95% band" if curve == curves[0] else None
            ax.fill_between(positions[rows], low[rows], high[rows], color=BLUE, alpha=0.25, linewidth=0, label=name)
            ax.plot(positions[rows], middle[rows], color=BLUE, linewidth=0.8)
    ax.plot(positions, np.array(band.values), ".", color=ORANGE, markersize=4, label="data")
    ax.set(xlabel=label(band.axis), ylabel=label(band.output))
    ax.legend(frameon=False)
    return ax
