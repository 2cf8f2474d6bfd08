"""Intervals for single predictions, and for the mean."""

import numpy as np

from .._problem.copula import scores_of
from .._problem.inputs import Inputs
from .._series.series import ROUND_OFF
from .arrays import ArrayOutput
from .fit import Output, RunCounts, deviations_of
from .process_error import Sizes
from .response import Response, as_bundle
from .shares import ShareError

_ROOM = 1.01  # since the sides of a jump move a little within its gap
NORMAL = 1.96  # the score of a 95% interval
_QUADRATURE = 1e-4  # of the deviation, in the mean of correlated inputs


def _steps(
    output: Output | ArrayOutput, inputs: Inputs, points: np.ndarray, pooled: bool = False
) -> np.ndarray | float:
    """By point, and by cell unless ``pooled``: between the two runs next to a jump, the model may be on either side."""
    bundle, gap = as_bundle(output.series), output.coverage.jump_gap if output.coverage else 0.0
    if not (gap or bundle.basis == "learned"):
        return 0.0
    response = Response(bundle, inputs)
    own = (inputs.decoupled(points) if bundle.shared.decoupled else points).T[response.columns]
    steps = _ROOM * response.steps(scores_of(inputs.to_unit(own, response.columns)), gap)
    if not pooled:
        return np.abs(steps @ bundle.loadings)
    factor = np.linalg.qr(np.nan_to_num(bundle.loadings).T, "r")
    return np.hypot.reduce(steps @ np.transpose(factor), axis=1, initial=0) / np.sqrt(len(bundle.offset))


def point_interval(
    output: Output | ArrayOutput, inputs: Inputs, points: np.ndarray, level: float, noisy: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each end is shaped like the predictions. If ``noisy``, it is for a run, and else for the mean of many."""
    values, error_map = output.series.values(inputs, points), output.error_map
    score = scores_of(np.array(0.5 + level / 2))
    if error_map is None:
        return values, values
    table, is_array = values.reshape(len(points), -1 if len(points) else 1), isinstance(output, ArrayOutput)
    units = output.error_units if isinstance(output, ArrayOutput) else np.ones((2, 1))
    widths = np.transpose(error_map.sizes(inputs, points, table[:, 0])) * error_map.width(level) @ units
    if output.coverage and output.coverage.regions:
        allowances = np.outer(output.coverage.allowances_at(inputs, points), deviations_of(output))
        # The prediction for a value without a run is itself arbitrary.
        arbitrary = output.coverage.is_untried(inputs, points)[:, None] * np.abs(table - output.moments.mean)
        widths = np.hypot(widths, allowances * score / NORMAL + arbitrary)
    widths = widths + _steps(output, inputs, points)
    ends = [widths, widths]
    if noisy and (noise := output.noise):
        reach = score * (1 + (1 + score**2) * noise.spread**2 / 2)  # as Student's t has it
        own = (noise.at(side * reach, np.nan_to_num(table[:, 0])) for side in (-1, 1))
        ends = [np.hypot(widths, np.outer(each, noise.deviations)) for each in own]
    below, above = (each if is_array else each[:, 0] for each in ends)
    return values - below, values + above


def mean_interval(output: Output | ArrayOutput, inputs: Inputs, runs: RunCounts) -> tuple[np.ndarray, np.ndarray]:
    """By cell. It is NaN if the error was not measured."""
    figures, mean = output.by_cell, np.ravel(output.moments.mean)
    shift = ShareError.of(figures, runs.telling).shift + figures.extrapolation.shift + _QUADRATURE * bool(inputs.copula)
    with np.errstate(invalid="ignore"):  # a constant that the series misses has no bounded error
        width = shift * deviations_of(output) + ROUND_OFF * np.abs(mean)
    return mean - width, mean + width


def local_errors(output: Output | ArrayOutput, inputs: Inputs, points: np.ndarray) -> Sizes:
    """Half the width of the mean's 95% interval, over 1.96; for an array, as a root mean square over the cells."""
    deviations, is_array = np.nan_to_num(deviations_of(output), posinf=0), isinstance(output, ArrayOutput)
    deviation = float(np.hypot.reduce(deviations) / np.sqrt(len(deviations)))
    if not (error_map := output.error_map):
        return Sizes(np.full(len(points), output.accuracy.error_over_std * deviation), np.zeros(len(points)))
    units = np.nan_to_num(output.error_units) if isinstance(output, ArrayOutput) else np.ones((2, 1))
    values = np.zeros(len(points)) if is_array else output.series.values(inputs, points)
    sizes = np.array(error_map.sizes(inputs, points, values)) * error_map.width(0.95) / NORMAL
    usual, extra = sizes * np.hypot.reduce(units, axis=1)[:, None] / np.sqrt(len(deviations))
    if output.coverage and output.coverage.regions:
        extra = np.hypot(extra, output.coverage.allowances_at(inputs, points) * deviation / NORMAL)
    steps = _steps(output, inputs, points, pooled=True)
    return Sizes(usual, extra + np.ravel(steps) / NORMAL)
