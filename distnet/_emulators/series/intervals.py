"""Intervals for single predictions of a series, and for its mean.

For the mean of the model at a point, half the width of the interval is::

    sqrt(mapped^2 + allowance^2) + jump

- ``mapped`` comes from the *error map*, which was learned from the errors at unseen runs. It has a *usual* part, as
  among the runs, and an *extra* part away from them.
- The *allowance* is for regions without a run, which the output's `Coverage` lists.
- ``jump`` is the height of a jump, if the point lies between the nearest runs on its two sides.

The interval for one run of a noisy model adds the noise's quantiles in quadrature. A yes-or-no output has a `link`, and
its intervals stay within 0 and 1. A *cell* is one element of the output.
"""

import numpy as np

from ..._problem.copula import scores_of
from ..._problem.inputs import Inputs
from ..._series.extension import Extension, extended_bundle
from ..._series.ridge import RidgeSeries
from ..._series.series import ROUND_OFF
from ..noise.noise import Noise
from .error_map import ErrorMap
from .focused_errors import FocusedErrors
from .output import Output, RunCounts, cell_rms
from .process_error import Sizes
from .response import Response
from .ridge_anova import mean_margin
from .shares import ShareError
from .tips import oblique_cusp_allowances

# The normal score at the upper end of a 95% interval.
NORMAL = 1.96
# A factor on the height of a jump, since its two sides move a little within its gap.
_JUMP_MARGIN = 1.01
# The error of the quadrature that gives the mean under correlated inputs, in standard deviations of the output.
_QUADRATURE_ERROR = 1e-4


def _jumps(output: Output, inputs: Inputs, points: np.ndarray) -> np.ndarray | None:
    """Return how the components would change if a jump lay on the other side of each point, or None without jumps.

    Between the two runs next to a jump, the model may be on either side of it.
    """
    bundle = extended_bundle(output.series)
    gap = output.coverage.jump_gap if output.coverage else 0.0
    if not (gap or bundle.basis == "learned"):
        return None
    extension = Extension(output.series.shared, inputs)
    inputs = extension.inputs
    points = extension.points(points)
    response = Response(bundle, inputs)
    coordinates = inputs.decoupled(points) if bundle.shared.decoupled else points
    scores = scores_of(inputs.to_unit(coordinates.T[response.columns], response.columns))
    return _JUMP_MARGIN * response.jump_changes(scores, gap)


def _mapped_sizes(output: Output, inputs: Inputs, points: np.ndarray, predicted: np.ndarray) -> Sizes:
    """Return the error map's sizes, with those at cusps across directions, which only the series can locate."""
    error_map = output.error_map
    assert error_map
    usual, extra = error_map.sizes(inputs, points, predicted)
    series = output.series.shared
    learned_map = error_map.unmatched if isinstance(error_map, FocusedErrors) else error_map
    if isinstance(series, RidgeSeries) and isinstance(learned_map, ErrorMap) and learned_map.cusps is not None:
        allowances = oblique_cusp_allowances(learned_map.cusps, series, inputs, points)
        extra = extra + allowances / (error_map.width(0.95) or 1.0)
    return Sizes(usual, extra)


def _probability_interval(
    probabilities: np.ndarray, widths: np.ndarray, level: float, *, of_an_answer: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of an interval for a probability, within 0 and 1.

    The interval `of_an_answer`, which is a 0 or a 1, also reaches to each of those that is likely enough.
    """
    low = np.maximum(probabilities - widths, 0)
    high = np.minimum(probabilities + widths, 1)
    if not of_an_answer:
        return low, high
    tail = (1 - level) / 2
    return np.where(1 - probabilities > tail, 0.0, low), np.where(probabilities > tail, 1.0, high)


def _run_interval(
    noise: Noise, points: np.ndarray, means: np.ndarray, widths: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of an interval for a noisy run, whose ``(points, cells)`` `means` are known within `widths`."""
    # The noise's size is an estimate, so the normal score becomes Student's, to first order in 1 / degrees of freedom.
    student_score = score * (1 + (1 + score**2) * noise.spread**2 / 2)
    local = noise.at(points, means[:, 0])
    low = local.runs(means.T, np.full(len(points), -student_score)).T
    high = local.runs(means.T, np.full(len(points), student_score)).T
    if noise.values == "two":
        return low, high
    # The error of the mean is independent of the noise, so their squares add.
    low -= np.hypot(widths, low - means) - np.abs(low - means)
    high += np.hypot(widths, high - means) - np.abs(high - means)
    return noise.possible(low.T).T, noise.possible(high.T).T


def point_interval(
    output: Output, inputs: Inputs, points: np.ndarray, level: float, noisy: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the low and high ends, each ``(points, cells)``: for a run if ``noisy``, and else for the mean of many."""
    values = output.series.values(inputs, points)
    if output.error_map is None:
        return values, values
    score = scores_of(np.array(0.5 + level / 2))
    sizes = _mapped_sizes(output, inputs, points, values[:, 0])
    widths = np.transpose(sizes) * output.error_map.width(level) @ output.error_units
    if output.coverage and output.coverage.regions:
        allowances = np.outer(output.coverage.allowances_at(inputs, points), output.deviations)
        # The prediction for a value without a run is itself arbitrary.
        arbitrary = output.coverage.is_untried(inputs, points)[:, None] * np.abs(values - output.moments.mean)
        widths = np.hypot(widths, allowances * score / NORMAL + arbitrary)
    jumps = _jumps(output, inputs, points)
    if jumps is not None:
        widths += np.abs(jumps @ output.series.loadings)

    link = output.series.link
    if link:
        return _probability_interval(values, widths, level, of_an_answer=noisy or not link.is_random)
    if noisy and output.noise:
        return _run_interval(output.noise, points, values, widths, score)
    return values - widths, values + widths


def mean_interval(output: Output, inputs: Inputs, runs: RunCounts) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of a 95% interval for each cell's mean. They are NaN if the error was not measured."""
    mean = output.moments.mean
    shift = ShareError.of(output.by_cell, runs.effective_size).shift + output.accuracy.extrapolation.shift
    shift += mean_margin(output.moments)
    if inputs.copula:
        shift += _QUADRATURE_ERROR
    with np.errstate(invalid="ignore"):  # a constant that the series misses has no bounded error
        width = shift * output.deviations + ROUND_OFF * np.abs(mean)
    if output.series.link:
        return np.maximum(mean - width, 0), np.minimum(mean + width, 1)
    return mean - width, mean + width


def local_errors(output: Output, inputs: Inputs, points: np.ndarray) -> Sizes:
    """Return the standard error at each point, as a root mean square over the cells.

    That is half the width of the 95% interval for the model's mean, over 1.96.
    """
    deviation = cell_rms(output.deviations)
    if output.error_map is None:
        return Sizes(np.full(len(points), output.accuracy.error_over_std * deviation), np.zeros(len(points)))
    sizes = _mapped_sizes(output, inputs, points, output.series.cell(0).values(inputs, points))
    scale = output.error_map.width(0.95) / NORMAL
    usual_units, extra_units = output.error_units
    usual = sizes.usual * scale * cell_rms(usual_units)
    extra = sizes.extra * scale * cell_rms(extra_units)
    if output.coverage and output.coverage.regions:
        extra = np.hypot(extra, output.coverage.allowances_at(inputs, points) * deviation / NORMAL)
    jumps = _jumps(output, inputs, points)
    if jumps is not None:
        # The triangular factor gives the norm over the cells, without a table of points by cells.
        triangle = np.linalg.qr(np.nan_to_num(output.series.loadings).T, "r")
        norms = np.hypot.reduce(jumps @ np.transpose(triangle), axis=1, initial=0)
        extra += norms / np.sqrt(len(output.deviations)) / NORMAL
    return Sizes(usual, extra)
