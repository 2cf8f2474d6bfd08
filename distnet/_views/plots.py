"""The drawing behind `distnet.plots` and the report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._api.surrogate import Surrogate, contents
from .._emulators.series.output import Output
from .._emulators.series.response import Response
from .._errors import DistnetError, import_extra
from .._problem.names import position_of
from .arrays import ArrayPlots
from .influence import has_sobol, influence, used_inputs
from .style import BLUE, GREY, ORANGE, label, one_axes, set_input_scale

_HISTOGRAM_POINTS = 1 << 15


def _only_output(surrogate: Surrogate) -> Output:
    return contents(surrogate)[1].only("plot")


def _is_array(surrogate: Surrogate) -> bool:
    """Tell whether the surrogate is of one curve or field, which has plots of its own."""
    layout = contents(surrogate)[1].layout
    return len(layout.names) == len(layout.arrays) == 1


def mean(surrogate: Surrogate, ax: Any = None) -> Any:
    """A curve's mean, in the band that holds 90% of its values. For a field, maps of the mean and the deviation."""
    if not _is_array(surrogate):
        raise DistnetError("This plot is of one curve or field. Choose one, as in surrogate[name].")
    return ArrayPlots(surrogate).mean(ax)


def predicted_vs_actual(surrogate: Surrogate, ax: Any = None) -> Any:
    """The surrogate against the model, on up to 1,024 points that were held out, for good or in a fold.

    Of a curve or field, a few whole runs.
    """
    if _is_array(surrogate):
        return ArrayPlots(surrogate).examples(ax)
    output = _only_output(surrogate)
    ax, pairs = one_axes(ax), output.accuracy.pairs
    if len(pairs):
        ends = [pairs.min(), pairs.max()]
        ax.plot(ends, ends, color=GREY, linewidth=0.8)
        ax.plot(*pairs.T, ".", color=BLUE, markersize=4, alpha=0.6)
    else:
        ax.text(0.5, 0.5, "no held-out points", ha="center", transform=ax.transAxes)
    ax.set(xlabel=f"actual {label(output.name)}", ylabel="predicted")
    return ax


def sobol(surrogate: Surrogate, ax: Any = None, *, top: int = 15) -> Any:
    """First-order and total indices of the ``top`` inputs, with their 95% intervals.

    Of a curve, the leading total indices along its axis; of a field, their maps. Correlated inputs get Shapley effects.
    """
    if _is_array(surrogate):
        return ArrayPlots(surrogate).indices(ax, top)
    _only_output(surrogate)
    return index_bars(surrogate, ax, top)


def index_bars(surrogate: Surrogate, ax: Any, top: int = 15) -> Any:
    ax, indices = one_axes(ax), influence(surrogate).aggregate
    if has_sobol(surrogate):
        kinds = [
            (-0.2, indices.first_order, indices.first_order_interval, BLUE, "first order"),
            (0.2, indices.total_order, indices.total_order_interval, ORANGE, "total"),
        ]
    else:
        kinds = [(0.0, indices.effects, indices.interval, BLUE, "Shapley effect")]
    shown = np.argsort(-kinds[-1][1], kind="stable")[:top]
    rows = np.arange(len(shown))
    for shift, values, ends, colour, kind in kinds:
        reach, style = np.abs(ends[shown].T - values[shown]), {"error_kw": {"linewidth": 0.8}, "label": kind}
        ax.barh(rows + shift, values[shown], 0.76 / len(kinds), xerr=reach, color=colour, **style)
    ax.set_yticks(rows, [label(indices.names[j]) for j in shown])
    ax.set(xlabel="share of variance", xlim=(0, None), ylim=(len(shown) - 0.4, -0.6))
    ax.legend(frameon=False, loc="lower right")
    return ax


def main_effects(
    surrogate: Surrogate, axes: Any = None, *, inputs: Sequence[str | int] | None = None, top: int = 8
) -> Any:
    """One panel for each of the ``inputs``, by default the ``top`` ones, on a shared vertical scale.

    Of a curve or field, the effects on the average of its cells.
    """
    if not _is_array(surrogate):
        _only_output(surrogate)
    if inputs is None:
        if contents(surrogate)[0].copula:
            inputs = list(dict.fromkeys([*used_inputs(surrogate), *range(len(surrogate.input_names))]))[:top]
        else:
            inputs = np.argsort(-surrogate.sobol({}).aggregate.first_order, kind="stable")[:top].tolist()
    if axes is None:
        columns = min(4, len(inputs))
        rows = -(-len(inputs) // columns)
        pyplot = import_extra("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(rows, columns, figsize=(2.6 * columns, 2.3 * rows), sharey=True, layout="constrained")[1]
    panels, marginals = np.ravel(axes), contents(surrogate)[0].marginals
    for ax, chosen in zip(map(one_axes, panels), inputs, strict=False):
        x, effect = (ArrayPlots(surrogate).averaged if _is_array(surrogate) else surrogate).main_effect(chosen)
        ax.axhline(0, color=GREY, linewidth=0.5)
        if x.dtype == object:
            ax.plot(effect, "o", color=BLUE)
            ax.set_xticks(range(len(x)), [label(word, 14) for word in x], rotation=90 if len("".join(x)) > 24 else 0)
            ax.set_xlim(-0.5, len(x) - 0.5)
        else:
            ax.plot(x, effect, "o" if len(x) < 30 else "-", color=BLUE)
            set_input_scale(ax, "x", marginals[position_of("input", chosen, surrogate.input_names)])
        ax.set_xlabel(label(chosen if isinstance(chosen, str) else surrogate.input_names[chosen]))
    for ax in panels[len(inputs) :]:
        ax.set_visible(False)
    panels[0].set_ylabel("effect on the mean")
    return axes


def distribution(surrogate: Surrogate, ax: Any, marks: dict[str, float]) -> Any:
    """The density of one output, with a line at each of the ``marks``."""
    output = _only_output(surrogate)
    ax = one_axes(ax)
    response = Response(output.series, contents(surrogate)[0])
    [values] = response.cells(response.sample(_HISTOGRAM_POINTS), np.arange(1))
    low, high = np.quantile(values, [0.001, 0.999])
    margin = max(0.02 * (high - low), 1e-12 * abs(high)) or 0.5
    counts, edges = np.histogram(values, np.linspace(low - margin, high + margin, 61))
    ax.stairs(counts / len(values), edges, fill=True, color=BLUE, alpha=0.6)
    for name, value in marks.items():
        ax.axvline(value, color=GREY, linewidth=0.8)
        ax.text(value, 1.01, name, ha="center", va="bottom", transform=ax.get_xaxis_transform())
    ax.set(xlabel=label(output.name), ylabel="share of values")
    return ax


def error_by_budget(surrogate: Surrogate, ax: Any) -> Any:
    """The final error with its interval, after those of fits to fewer of the same runs."""
    ax, fit = one_axes(ax), contents(surrogate)[1]
    [output], runs = fit.outputs, fit.runs.good
    earlier, accuracy = [each for each in output.history if each[0] < runs], output.accuracy
    if earlier:
        ax.plot(*np.transpose(earlier), "o-", color=GREY, markersize=3, linewidth=0.8, label="fits to fewer runs")
    error = max(accuracy.error_over_std, 1e-16)
    reach = [[error * (1 - accuracy.low_factor)], [error * (accuracy.high_factor - 1)]]
    ax.errorbar(runs, error, reach, fmt="o", color=BLUE, label="this surrogate")
    ax.set(xlabel="runs", ylabel="error / standard deviation", xscale="log", yscale="log")
    ax.set_xticks(ticks := sorted({runs, *(count for count, _ in earlier[::-2][1:])}), map("{:,}".format, ticks))
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderpad=0)
    return ax


def coefficient_decay(surrogate: Surrogate, ax: Any = None) -> Any:
    """The coefficients' sizes in falling order. A tail that flattens is noise."""
    sizes = np.sort(np.abs(_only_output(surrogate).series.cell(0).coefficients))[::-1]
    sizes = sizes[sizes > 0]
    ax = one_axes(ax)
    if len(sizes):
        ranks = np.unique(np.geomspace(1, len(sizes), 400).round().astype(int))
        ax.loglog(ranks, sizes[ranks - 1], ".-" if len(sizes) < 50 else "-", color=BLUE)
    ax.set(xlabel="rank", ylabel="size of coefficient")
    return ax
