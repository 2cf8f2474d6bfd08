"""One prediction of a curve, on its own axis."""

import numpy as np

from .._errors import DistnetError, listing
from .._problem.curve import Curve
from .._problem.inputs import Inputs
from .._problem.names import position_of
from .fit import Fit


def _curve_name(fit: Fit, output: str | None) -> str:
    """Return the name of the curve that the user asks for, which by default is the only one."""
    layout = fit.layout
    curves = [name for name, shape in layout.arrays.items() if len(shape) == 1]
    if output is None and len(curves) > 1:
        raise DistnetError(f"Several outputs are curves: {listing(curves)}. Name one, as in curve(x, {curves[0]!r}).")
    name = next(iter(curves), "") if output is None else layout.names[position_of("output", output, layout.names)]
    if name not in curves:
        raise DistnetError(f"There is no such curve among the outputs ({layout.in_words()}). Use predict.")
    return name


def curve_at(inputs: Inputs, fit: Fit, points: np.ndarray, output: str | None) -> Curve:
    """Predict a curve at one point. A scaled axis is stretched between its predicted ends."""
    name = _curve_name(fit, output)
    if len(points) != 1:
        raise DistnetError(f"curve takes one point, since each has its own axis; got {len(points):,}. Loop over them.")
    series = {fitted.name: fitted.series for fitted in fit.outputs}
    [values] = series[name].values(inputs, points)
    [axis] = fit.layout.arrays[name]
    labels = np.arange(axis.size) if axis.labels is None else axis.labels.copy()
    span = fit.layout.curves.get(name)
    if not (span and span.is_scaled):
        return Curve(labels, values)
    # Each end of a scaled axis is a number, or the name of the output that predicts it.
    ends = span[1:]
    lacking = [end for end in ends if isinstance(end, str) and end not in series]
    if lacking:
        raise DistnetError(f"The axis of {name} needs {listing(lacking)}. Ask the whole surrogate: curve(x, {name!r}).")
    start, end = np.array([series[at].values(inputs, points).item() if isinstance(at, str) else at for at in ends])
    if not end > start:
        raise DistnetError(
            f"At {inputs.point_in_words(points[0])}, {name} is predicted to end at {end:.6g}, before its start at "
            f"{start:.6g}. Its ends are too poorly known there: add runs."
        )
    return Curve(start * (1 - labels) + end * labels, values)
