"""Each chosen input's slice through an optimum."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._answers.conditioned import at_values
from .._answers.optimum.box import DesignBox
from .._answers.optimum.result import Optimum, output_of
from .._api.surrogate import Surrogate, contents
from .._emulators.series.intervals import mean_interval, point_interval
from .._errors import ArgumentTypeError, import_extra
from .._problem.names import position_of
from .style import BLUE, ORANGE, label, one_axes, set_input_scale

MOST_SLICES = 8
_STOPS, _STOPS_OF_A_MEAN = 101, 9


def _slice(surrogate: Surrogate, optimum: Optimum, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The input's values, and ``(3, values)``: the output or its mean, and the ends of its band."""
    inputs, fit = contents(surrogate if len(surrogate.output_names) == 1 else surrogate[output_of(optimum)])
    [output], j, is_mean = fit.outputs, inputs.names.index(name), len(optimum.x) + len(inputs.fixed) < inputs.dim
    box = DesignBox(inputs, np.array([j]), fit.row_ranges)
    stops = np.linspace(0, 1, _STOPS_OF_A_MEAN if is_mean else _STOPS)
    values = np.unique(box.points(stops[:, None])[:, j])
    if not is_mean:
        fixed = {inputs.names[k]: inputs.low[k] for k in inputs.fixed if k not in inputs.worded}
        fixed |= {inputs.names[k]: own.words[0] for k, own in inputs.worded.items() if k in inputs.fixed}
        points = inputs.as_points(fixed | optimum.x | {name: inputs.shown(j, values)})
        ends = point_interval(output, inputs, points, 0.95, False)
        return values, np.reshape([output.series.values(inputs, points), *ends], (3, -1))
    figures = []
    for value in inputs.shown(j, values).tolist():
        varying, given = at_values(inputs, fit, optimum.x | {name: value})
        [conditioned] = given.outputs
        figures.append(np.ravel([conditioned.moments.mean, *mean_interval(conditioned, varying, given.runs)]))
    return values, np.transpose(figures)


def slices(
    surrogate: Surrogate, axes: Any = None, *, optimum: Optimum | None = None, inputs: Sequence[str | int] | None = None
) -> Any:
    """The output along each chosen input, with its 95% band, through the ``optimum``. By default that is the goal's."""
    if not isinstance(optimum := optimum or surrogate.answer, Optimum):
        raise ArgumentTypeError("This plot needs optimum=surrogate.minimize(...), or a surrogate whose goal was one.")
    chosen, own = [*optimum.x], contents(surrogate)[0]
    names = chosen[:MOST_SLICES] if inputs is None else [chosen[position_of("input", each, chosen)] for each in inputs]
    if axes is None:
        rows, columns = -(-len(names) // 4), min(4, len(names))
        pyplot = import_extra("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(rows, columns, figsize=(2.6 * columns, 2.3 * rows), sharey=True, layout="constrained")[1]
    for ax, name in zip(map(one_axes, panels := np.ravel(axes)), names, strict=False):
        (x, (middle, low, high)), j, best = _slice(surrogate, optimum, name), own.names.index(name), optimum.x[name]
        if j in own.worded:
            words = own.shown(j, x).tolist()
            x, best = np.arange(len(x)), words.index(best) if best in words else np.nan
            ax.set_xticks(x, [label(word, 14) for word in words])
        else:
            set_input_scale(ax, "x", own.marginals[j])
        if own.is_continuous(j):
            ax.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0)
            ax.plot(x, middle, color=BLUE)
        else:
            ax.errorbar(x, middle, np.abs([middle - low, high - middle]), fmt="o", color=BLUE, markersize=3)
        ax.plot(best, optimum.value, "*", color=ORANGE, markersize=10)
        ax.set_xlabel(label(name))
    for ax in panels[len(names) :]:
        ax.set_visible(False)
    panels[0].set_ylabel(label(output_of(optimum)))
    return axes
