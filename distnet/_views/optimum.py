"""The plot of the output along each design input, through an optimum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._answers.conditioned import means_at
from .._answers.optimum.box import DesignBox
from .._answers.optimum.result import Optimum, output_of
from .._api.surrogate import Surrogate, contents
from .._emulators.series.intervals import point_interval
from .._errors import ArgumentTypeError
from .._problem.inputs import Inputs
from .._problem.names import position_of
from .style import BLUE, ORANGE, label, new_input_panels, one_axes, set_input_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .style import AxesGrid

MOST_SLICES = 8  # panels, unless the caller names the inputs
_SLICE_POINTS = 101  # enough for a smooth line
_MEAN_SLICE_POINTS = 9  # fewer for a mean over uncertain inputs, since each point conditions the whole fit


class _Slice(NamedTuple):
    """The output, or its mean over the uncertain inputs, with its 95% band. All arrays are ``(points,)``."""

    x: np.ndarray
    middle: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _slice(surrogate: Surrogate, optimum: Optimum, name: str) -> _Slice:
    """Vary one design input over its range, with the others at the optimum."""
    inputs, fit = contents(surrogate if len(surrogate.output_names) == 1 else surrogate[output_of(optimum)])
    [output] = fit.outputs
    j = inputs.names.index(name)
    has_uncertain_inputs = len(optimum.x) + len(inputs.fixed) < inputs.dim
    box = DesignBox(inputs, np.array([j]), fit.row_ranges)
    fractions = np.linspace(0, 1, _MEAN_SLICE_POINTS if has_uncertain_inputs else _SLICE_POINTS)
    x = np.unique(box.points(fractions[:, None])[:, j])

    if has_uncertain_inputs:
        means = means_at(inputs, fit, [optimum.x | {name: value} for value in inputs.shown(j, x).tolist()])
        return _Slice(x, *np.transpose([np.ravel(mean) for mean in means]))

    fixed = {inputs.names[k]: inputs.low[k] for k in inputs.fixed if k not in inputs.categorical}
    fixed |= {inputs.names[k]: levels.words[0] for k, levels in inputs.categorical.items() if k in inputs.fixed}
    points = inputs.as_points(fixed | optimum.x | {name: inputs.shown(j, x)})
    low, high = point_interval(output, inputs, points, level=0.95, noisy=False)
    return _Slice(x, output.series.values(inputs, points).ravel(), low.ravel(), high.ravel())


def _draw_slice(ax: Axes, inputs: Inputs, optimum: Optimum, name: str, curve: _Slice) -> None:
    """Draw a slice as a band, or as error bars for a discrete input, with a star at the optimum."""
    j = inputs.names.index(name)
    x = curve.x
    best = optimum.x[name]
    if j in inputs.categorical:
        categories = inputs.shown(j, x).tolist()
        x = np.arange(len(x))
        best = categories.index(best) if best in categories else np.nan
        ax.set_xticks(x, [label(category, 14) for category in categories])
    else:
        set_input_scale(ax, "x", inputs.marginals[j])
    if inputs.is_continuous(j):
        ax.fill_between(x, curve.low, curve.high, color=BLUE, alpha=0.2, linewidth=0)
        ax.plot(x, curve.middle, color=BLUE)
    else:
        bar_lengths = np.abs([curve.middle - curve.low, curve.high - curve.middle])
        ax.errorbar(x, curve.middle, bar_lengths, fmt="o", color=BLUE, markersize=3)
    ax.plot(best, optimum.value, "*", color=ORANGE, markersize=10)
    ax.set_xlabel(label(name))


def slices(
    surrogate: Surrogate,
    axes: AxesGrid | None = None,
    *,
    optimum: Optimum | None = None,
    inputs: Sequence[str | int] | None = None,
) -> AxesGrid:
    """Plot the output along each design input through an optimum, with its 95% band.

    If the optimum leaves some inputs uncertain, the plot shows the output's mean over those.

    Parameters
    ----------
    surrogate : Surrogate
        The surrogate that was optimised.
    axes : matplotlib.axes.Axes or array of Axes, optional
        One panel for each input. Spare panels are hidden. By default a new figure is made.
    optimum : Optimum, optional
        The result of `Surrogate.minimize`. By default it is the answer to the goal.
    inputs : sequence of str or int, optional
        The design inputs to show, by name or by position in ``optimum.x``. By default they are the first eight.

    Returns
    -------
    matplotlib.axes.Axes or array of Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(32, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: ((x - 0.3) ** 2).sum(axis=1), 2, method, seed=0)
    >>> distnet.plots.slices(surrogate, optimum=surrogate.minimize()).shape
    (2,)
    """
    shown = optimum or surrogate.answer
    if not isinstance(shown, Optimum):
        raise ArgumentTypeError("This plot needs optimum=surrogate.minimize(...), or a surrogate whose goal was one.")
    design_names = list(shown.x)
    if inputs is None:
        names = design_names[:MOST_SLICES]
    else:
        names = [design_names[position_of("input", chosen, design_names)] for chosen in inputs]
    if axes is None:
        axes = new_input_panels(len(names))
    panels = np.ravel(axes)
    all_inputs, _ = contents(surrogate)
    for ax, name in zip(map(one_axes, panels), names, strict=False):
        _draw_slice(ax, all_inputs, shown, name, _slice(surrogate, shown, name))
    for ax in panels[len(names) :]:
        ax.set_visible(False)
    panels[0].set_ylabel(label(output_of(shown)))
    return axes
