"""Plots of one output: its accuracy, sensitivity and distribution. Those of a curve or field are drawn in `arrays`.

The report draws the plots of a scalar on a `Panel`, so they may use only the calls of Matplotlib that it has.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._answers.leading_directions import active_ridge
from .._api.surrogate import Surrogate, contents
from .._emulators.series.output import Output
from .._emulators.series.response import Response
from .._errors import DistnetError
from .._problem.names import position_of
from .arrays import ArrayPlots
from .influence import has_sobol, influence, used_inputs
from .style import BLUE, GREY, ORANGE, label, new_input_panels, one_axes, set_input_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .style import AxesGrid

_HISTOGRAM_POINTS = 1 << 15  # samples of the inputs behind a histogram
_HISTOGRAM_BINS = 60
_LEAST_ERROR = 1e-16  # of the standard deviation; it stands for 0 on a logarithmic axis
_MOST_RANKS = 400  # coefficients that are drawn, evenly spaced in the logarithm of their rank


class _Bars(NamedTuple):
    """One kind of sensitivity index in a bar chart."""

    name: str
    values: np.ndarray  # (inputs,)
    intervals: np.ndarray  # (inputs, 2)
    colour: str
    shift: float  # from the middle of an input's row, in rows


def _only_output(surrogate: Surrogate) -> Output:
    """Return the surrogate's output, or raise an error that says how to choose one."""
    return contents(surrogate)[1].only("plot")


def _is_array(surrogate: Surrogate) -> bool:
    """Tell whether the surrogate is of one curve or field, which has plots of its own."""
    layout = contents(surrogate)[1].layout
    return len(layout.names) == len(layout.arrays) == 1


def mean(surrogate: Surrogate, ax: AxesGrid | None = None) -> AxesGrid:
    """Plot a curve's mean with the band from its 5th to its 95th percentile, or a field's mean and standard deviation.

    Parameters
    ----------
    surrogate : Surrogate
        A surrogate of one curve or field.
    ax : matplotlib.axes.Axes or array of Axes, optional
        One panel for a curve, or two for the maps of a field. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or array of Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> import distnet
    >>> times = np.linspace(0, 1, 20)
    >>> method = distnet.Adaptive(16, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: {"height": x * times}, 1, method, seed=0)
    >>> distnet.plots.mean(surrogate).get_ylabel()
    'height'
    """
    if not _is_array(surrogate):
        raise DistnetError("This plot is of one curve or field. Choose one, as in surrogate[name].")
    return ArrayPlots(surrogate).mean(ax)


def predicted_vs_actual(surrogate: Surrogate, ax: AxesGrid | None = None) -> AxesGrid:
    """Plot predictions against the model's values, at up to 1,024 held-out or cross-validated points.

    For a curve or field, a few whole runs are drawn beside their predictions.

    Parameters
    ----------
    surrogate : Surrogate
        A surrogate of one output.
    ax : matplotlib.axes.Axes or array of Axes, optional
        One panel, or for a field three panels for each of up to two runs. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or array of Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(32, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] + x[:, 1] ** 2, 2, method, seed=0)
    >>> distnet.plots.predicted_vs_actual(surrogate).get_ylabel()
    'predicted'
    """
    if _is_array(surrogate):
        return ArrayPlots(surrogate).examples(ax)
    output = _only_output(surrogate)
    ax = one_axes(ax)
    pairs = output.accuracy.pairs  # (points, 2): actual and predicted
    if len(pairs):
        ends = [pairs.min(), pairs.max()]
        ax.plot(ends, ends, color=GREY, linewidth=0.8)
        ax.plot(*pairs.T, ".", color=BLUE, markersize=4, alpha=0.6)
    else:
        ax.text(0.5, 0.5, "no held-out points", ha="center", transform=ax.transAxes)
    ax.set(xlabel=f"actual {label(output.name)}", ylabel="predicted")
    return ax


def sobol(surrogate: Surrogate, ax: AxesGrid | None = None, *, top: int = 15) -> AxesGrid:
    """Plot the first-order and total Sobol' indices of the leading inputs, with their 95% intervals.

    For a curve, the total indices are drawn along its axis, and for a field as maps.
    Correlated inputs get Shapley effects in place of Sobol' indices.

    Parameters
    ----------
    surrogate : Surrogate
        A surrogate of one output.
    ax : matplotlib.axes.Axes or array of Axes, optional
        One panel, or for a field one for each map. By default a new figure is made.
    top : int, default 15
        The largest number of inputs to show. A curve shows at most six, and a field at most three.

    Returns
    -------
    matplotlib.axes.Axes or array of Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(32, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] + x[:, 1] ** 2, 2, method, seed=0)
    >>> distnet.plots.sobol(surrogate).get_legend_handles_labels()[1]
    ['first order', 'total']
    """
    if _is_array(surrogate):
        return ArrayPlots(surrogate).indices(ax, top)
    _only_output(surrogate)
    return index_bars(surrogate, ax, top)


def index_bars(surrogate: Surrogate, ax: Axes | None, top: int = 15) -> Axes:
    """Draw the leading inputs' indices as bars. For a curve or field they are the aggregate over its cells."""
    ax = one_axes(ax)
    indices = influence(surrogate).aggregate
    if has_sobol(surrogate):
        kinds = [
            _Bars("first order", indices.first_order, indices.first_order_interval, BLUE, shift=-0.2),
            _Bars("total", indices.total_order, indices.total_order_interval, ORANGE, shift=0.2),
        ]
    else:
        kinds = [_Bars("Shapley effect", indices.effects, indices.interval, BLUE, shift=0.0)]
    shown = np.argsort(-kinds[-1].values, kind="stable")[:top]
    rows = np.arange(len(shown))
    for bars in kinds:
        ax.barh(
            rows + bars.shift,
            bars.values[shown],
            0.76 / len(kinds),
            xerr=np.abs(bars.intervals[shown].T - bars.values[shown]),
            color=bars.colour,
            error_kw={"linewidth": 0.8},
            label=bars.name,
        )
    ax.set_yticks(rows, [label(indices.names[j]) for j in shown])
    ax.set(xlabel="share of variance", xlim=(0, None), ylim=(len(shown) - 0.4, -0.6))
    ax.legend(frameon=False, loc="lower right")
    return ax


def _leading_inputs(surrogate: Surrogate, count: int) -> list[int]:
    """Rank the inputs by their first-order index, or by the size of their terms if some are correlated."""
    inputs, _ = contents(surrogate)
    if inputs.copula:
        used_first = dict.fromkeys([*used_inputs(surrogate), *range(inputs.dim)])
        return list(used_first)[:count]
    first_order = surrogate.sobol({}).aggregate.first_order
    return np.argsort(-first_order, kind="stable")[:count].tolist()


def _draw_main_effect(ax: Axes, surrogate: Surrogate, chosen: str | int) -> None:
    scalar = ArrayPlots(surrogate).averaged if _is_array(surrogate) else surrogate
    x, effect = map(np.asarray, scalar.main_effect(chosen))
    ax.axhline(0, color=GREY, linewidth=0.5)
    if x.dtype == object:  # categories
        ax.plot(effect, "o", color=BLUE)
        is_crowded = len("".join(x)) > 24
        ax.set_xticks(range(len(x)), [label(category, 14) for category in x], rotation=90 if is_crowded else 0)
        ax.set_xlim(-0.5, len(x) - 0.5)
    else:
        ax.plot(x, effect, "o" if len(x) < 30 else "-", color=BLUE)
        inputs, _ = contents(surrogate)
        set_input_scale(ax, "x", inputs.marginals[position_of("input", chosen, surrogate.input_names)])
    ax.set_xlabel(label(chosen if isinstance(chosen, str) else surrogate.input_names[chosen]))


def main_effects(
    surrogate: Surrogate, axes: AxesGrid | None = None, *, inputs: Sequence[str | int] | None = None, top: int = 8
) -> AxesGrid:
    """Plot how the output's mean changes with each input, in panels that share their vertical scale.

    For a curve or field, these are the effects on the average of its cells.

    Parameters
    ----------
    surrogate : Surrogate
        A surrogate of one output.
    axes : matplotlib.axes.Axes or array of Axes, optional
        One panel for each input. Spare panels are hidden. By default a new figure is made.
    inputs : sequence of str or int, optional
        The inputs to show, by name or position. By default they are those that matter most.
    top : int, default 8
        The largest number of inputs to show, if ``inputs`` is not given.

    Returns
    -------
    matplotlib.axes.Axes or array of Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(32, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] + x[:, 1] ** 2, 2, method, seed=0)
    >>> distnet.plots.main_effects(surrogate).shape
    (2,)
    """
    if not _is_array(surrogate):
        _only_output(surrogate)
    if inputs is None:
        inputs = _leading_inputs(surrogate, top)
    if axes is None:
        axes = new_input_panels(len(inputs))
    panels = np.ravel(axes)
    for ax, chosen in zip(map(one_axes, panels), inputs, strict=False):
        _draw_main_effect(ax, surrogate, chosen)
    for ax in panels[len(inputs) :]:
        ax.set_visible(False)
    panels[0].set_ylabel("effect on the mean")
    return axes


def distribution(surrogate: Surrogate, ax: Axes | None, marks: dict[str, float]) -> Axes:
    """Draw a histogram of a scalar output, with a labelled line at each of the ``marks``."""
    inputs, _ = contents(surrogate)
    output = _only_output(surrogate)
    ax = one_axes(ax)
    response = Response(output.series, inputs)
    [values] = response.cells(response.sample(_HISTOGRAM_POINTS), np.arange(1))
    low, high = np.quantile(values, [0.001, 0.999])
    margin = max(0.02 * (high - low), 1e-12 * abs(high)) or 0.5  # the bins need a width even for a constant
    counts, edges = np.histogram(values, np.linspace(low - margin, high + margin, _HISTOGRAM_BINS + 1))
    ax.stairs(counts / len(values), edges, fill=True, color=BLUE, alpha=0.6)
    for name, value in marks.items():
        ax.axvline(value, color=GREY, linewidth=0.8)
        ax.text(value, 1.01, name, ha="center", va="bottom", transform=ax.get_xaxis_transform())
    ax.set(xlabel=label(output.name), ylabel="share of values")
    return ax


def error_by_budget(surrogate: Surrogate, ax: Axes | None) -> Axes:
    """Draw the learning curve: the errors of fits to fewer of the same runs, and the final error with its interval."""
    ax = one_axes(ax)
    _, fit = contents(surrogate)
    [output] = fit.outputs
    runs = fit.runs.good
    earlier = [(count, error) for count, error in output.history if count < runs]
    if earlier:
        ax.plot(*np.transpose(earlier), "o-", color=GREY, markersize=3, linewidth=0.8, label="fits to fewer runs")
    accuracy = output.accuracy
    error = max(accuracy.error_over_std, _LEAST_ERROR)
    bar_lengths = [[error * (1 - accuracy.low_factor)], [error * (accuracy.high_factor - 1)]]
    ax.errorbar(runs, error, bar_lengths, fmt="o", color=BLUE, label="this surrogate")
    ax.set(xlabel="runs", ylabel="error / standard deviation", xscale="log", yscale="log")

    # Every second earlier fit gets a tick, except the latest, whose label would run into the final one.
    ticks = sorted({runs, *(count for count, _ in earlier[-3::-2])})
    ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderpad=0)
    return ax


def _draw_decay(ax: Axes, coefficients: np.ndarray, **style: Any) -> None:
    sizes = np.sort(np.abs(coefficients))[::-1]
    sizes = sizes[sizes > 0]
    if len(sizes):
        ranks = np.unique(np.geomspace(1, len(sizes), _MOST_RANKS).round().astype(int))
        ax.loglog(ranks, sizes[ranks - 1], ".-" if len(sizes) < 50 else "-", **style)


def coefficient_decay(surrogate: Surrogate, ax: Axes | None = None) -> Axes:
    """Plot the absolute values of the coefficients in falling order, on logarithmic axes.

    A tail that flattens is noise. Terms in learned directions get a line of their own. They are not orthonormal, so
    their sizes are no shares of the variance.

    Parameters
    ----------
    surrogate : Surrogate
        A surrogate of one scalar output.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(32, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] + x[:, 1] ** 2, 2, method, seed=0)
    >>> distnet.plots.coefficient_decay(surrogate).get_yscale()
    'log'
    """
    bundle = _only_output(surrogate).series
    coefficients = bundle.cell(0).coefficients
    ax = one_axes(ax)
    if ridge := active_ridge(bundle):
        is_in_inputs = ridge.terms.varying & ~ridge.is_in_directions
        _draw_decay(ax, coefficients[ridge.is_in_directions], color=BLUE, label="in directions")
        _draw_decay(ax, coefficients[is_in_inputs], color=GREY, label="in inputs")
        ax.legend(frameon=False)
    else:
        _draw_decay(ax, coefficients, color=BLUE)
    ax.set(xlabel="rank", ylabel="size of coefficient")
    return ax
