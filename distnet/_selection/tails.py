"""The error of a series beyond the outermost runs, in the tails of inputs such as normal, lognormal and Student ones.

No test reaches there, and yet most of the error may lie there: a polynomial swings out where the model levels off, or
a bounded series levels off where the model keeps growing. Among the runs the series can be trusted. So along each
such input it is continued outward from the last run, in the way that its last stretch suggests. Its distance from
that continuation tells how much it does out there without any support from the runs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._emulators.series.accuracy import ErrorFigures
from .._emulators.series.process_error import EXACT
from .._fitters.directions.anchors import anchors_for
from .._problem.copula import couple, scores_of, unit_of
from .._problem.inputs import Inputs
from .._series.families import SCORE, Families
from .._series.polynomial import PolynomialSeries
from .._series.ridge import RidgeSeries, direction_inputs
from .._series.series import Series
from .._series.totals import rough_totals

# A line has nodes from the outermost run inward, at these offsets in normal scores. They stand for the trusted series.
_NODE_OFFSETS = -0.15 * np.arange(8)
# It has targets from that run outward, so far apart in normal scores. The series is judged at those.
_TARGET_STEP = 0.25
# The targets end at this normal score, beyond which the probability is 1e-9.
_FARTHEST_TARGET = 6.0
# The lines along all inputs together. Of more inputs than this, the leading ones get one each.
_LINES = 64
# The most runs among which the outermost ones are sought.
_LOOKED_AT = 1 << 14
# The factor on the geometric mean in `error_with_tails`. It is empirical: less leaves many error figures far too low.
_DOUBT_WEIGHT = 2.8
# The distance in the input's own unit counts up to so many times that of the better continuation. Beyond that, the
# model is plainly smoother in the normal score.
_MOST_DOUBT = 20.0
# The ends of the 95% interval of an error that lies wholly in the tails, as factors on it.
_INTERVAL = np.array([0.1, 2.75])
# For a series in directions: the share of the profile's distance from its anchors that counts as error, and the limit
# of that in tested errors. Both were chosen by trial.
_ANCHOR_SHARE = 0.55
_MOST_TIMES_TESTED = 1.5
# The most coordinates of the fresh points that show how far the directions reach.
_FRESH_COORDINATES = 1 << 21


class _Tail(NamedTuple):
    """One end of one input's distribution."""

    input: int
    scores: np.ndarray  # the normal scores of a line's nodes, and then of its targets


class _Distances(NamedTuple):
    """Mean squares, over the inputs' distribution, of the distance between a series and its continuations."""

    by_value: float  # from a polynomial in the input's own unit
    by_either: float  # from one in that unit or in the normal score, whichever settles better
    unexplained: float  # the part of the latter that exceeds the continuation's own uncertainty


def _extrapolation_errors(abscissae: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Extrapolate ``(lines, abscissae)`` values from the nodes to the targets by Newton's formula, and compare.

    Far from the nodes its terms soon grow again, so like an asymptotic series it ends before the smallest one.
    Return two mean squares for each target: of the distance from the values there, and of that smallest term.
    """
    nodes, targets = np.split(abscissae, [len(_NODE_OFFSETS)])
    differences, at_targets = np.split(values, [len(nodes)], axis=1)
    products = np.ones(len(targets))
    terms = []  # by degree: the divided difference times the product of (target - node) over the earlier nodes
    for degree, node in enumerate(nodes):
        terms.append(differences[:, :1] * products)
        products = products * (targets - node)
        differences = np.diff(differences) / (nodes[degree + 1 :] - nodes[: -degree - 1])

    term_squares = np.nan_to_num(np.mean(np.square(terms[1:]), axis=1), nan=np.inf)  # (degrees from 1, targets)
    last_degrees = np.argmin(term_squares, axis=0)
    partial_sums = np.cumsum(terms, axis=0)  # (degrees, lines, targets)
    continued = partial_sums[last_degrees, :, np.arange(len(targets))].T
    return np.mean((at_targets - continued) ** 2, axis=0), term_squares.min(axis=0)


def _distances(scores: np.ndarray, physical: np.ndarray, values: np.ndarray) -> _Distances:
    """Measure one tail, given a line's nodes and targets in both units, and the ``(lines, those)`` values."""
    nodes = len(_NODE_OFFSETS)
    probabilities = _TARGET_STEP * np.exp(-(scores[nodes:] ** 2) / 2) / math.sqrt(2 * math.pi)
    with np.errstate(all="ignore"):
        by_value, uncertainty_by_value = _extrapolation_errors(physical / np.ptp(physical[:nodes]), values)
        by_score, uncertainty_by_score = _extrapolation_errors(scores, values)
    by_either = np.where(uncertainty_by_value < uncertainty_by_score, by_value, by_score)
    unexplained = np.maximum(by_either - np.minimum(uncertainty_by_value, uncertainty_by_score), 0)
    return _Distances(by_value @ probabilities, by_either @ probabilities, unexplained @ probabilities)


def _lines_along(inputs: Inputs, j: int, starts: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Move ``(lines, inputs)`` normal scores along input `j`, to ``(lines, scores, inputs)``.

    Correlated inputs move with it, since the series knows nothing of points that defy the correlation.
    """
    direction = np.zeros(inputs.dim)
    direction[j] = 1
    for (first, second), correlation in inputs.correlation.items():
        other = second if first == j else first
        if j in (first, second) and not inputs.marginals[other].discrete:
            direction[other] = correlation
    return np.asarray(starts[:, None] + (scores - starts[:, [j]])[:, :, None] * direction)


def _tails(dataset: Dataset, chosen: list[int]) -> list[_Tail]:
    """List the tails of these inputs that lie beyond the runs."""
    runs = dataset.some_good_runs(_LOOKED_AT)
    points = dataset.points(runs)
    share = len(runs) / sum(dataset.sizes)  # the other runs reach further out
    tails = []
    for j in chosen:
        extremes = np.array([points[:, j].min(), points[:, j].max()])
        below_lowest, below_highest = dataset.inputs.marginals[j].probability(extremes)
        edges = -scores_of(share * np.array([below_lowest, 1 - below_highest]))  # as distances from the median
        for side, edge in zip((-1, 1), edges, strict=True):
            nodes = edge + _NODE_OFFSETS
            targets = np.arange(edge + _TARGET_STEP / 2, _FARTHEST_TARGET, _TARGET_STEP)
            # Runs that end short of a tail are uneven ones, whose error the processes tell.
            if nodes[-1] > 0 and len(targets):
                tails.append(_Tail(j, side * np.append(nodes, targets)))
    return tails


def _summed_distances(series: PolynomialSeries, inputs: Inputs, tails: list[_Tail], line_count: int) -> np.ndarray:
    """Add up the `_Distances` of these tails, over the series' variance. Each gets so many lines."""
    squares = np.zeros(len(_Distances._fields))
    if not tails:
        return squares
    starts = np.random.default_rng(0).standard_normal((len(tails) * line_count, inputs.dim))
    if inputs.copula:
        starts = couple(inputs.copula.blocks, starts)
    blocks = []  # by tail, the (lines * scores, used inputs) points, which are evaluated in one call
    for tail, tail_starts in zip(tails, np.split(starts, len(tails)), strict=True):
        lines = _lines_along(inputs, tail.input, tail_starts, tail.scores)
        blocks.append(lines[:, :, series.used].reshape(-1, len(series.used)))
    values = series.at_scores(inputs, np.vstack(blocks).T) / series.deviation
    ends = np.cumsum([len(block) for block in blocks])
    for tail, tail_values in zip(tails, np.split(values, ends[:-1]), strict=True):
        physical = inputs.marginals[tail.input].quantile(unit_of(tail.scores))
        squares += _distances(tail.scores, physical, tail_values.reshape(line_count, -1))
    return squares


def _are_reachable(places: np.ndarray, series: RidgeSeries, inputs: Inputs) -> np.ndarray:
    """Mark the ``(directions, points)`` sums that the inputs can give. A sum of few bounded inputs ends abruptly."""
    if np.isinf(inputs.high - inputs.low)[series.directions.used].any():
        return np.ones(places.shape[1], bool)
    count = min(2 * _LOOKED_AT, _FRESH_COORDINATES // inputs.dim)
    sums = series.directions.at_points(inputs, inputs.random_points(count))
    return np.asarray(np.all((sums.min(axis=1)[:, None] <= places) & (places <= sums.max(axis=1)[:, None]), axis=0))


def _beyond_the_directions(series: RidgeSeries, dataset: Dataset, tested: float) -> float:
    """Estimate what a series in directions errs past the runs, from its profile's distance to the `Anchors` there.

    Only a profile that levels off must be wrong out there. Any other may be the model's own form, which the anchors'
    parabolas cannot follow, so its distance counts only up to a multiple of the `tested` error.
    """
    profile = series.profile
    if not profile.size:
        return 0.0
    sums = series.directions.at_points(dataset.inputs, dataset.points(dataset.some_good_runs(_LOOKED_AT)))
    unit = float(np.abs(profile.coefficients).max()) or 1.0  # squares must not overflow

    def profile_at(sums: np.ndarray) -> np.ndarray:
        return profile.at_scores(direction_inputs(len(sums)), sums[profile.used]) / unit

    anchors = anchors_for(profile_at, sums, residual=0.0)
    probabilities = anchors.probabilities * _are_reachable(anchors.sums, series, dataset.inputs)
    distance = unit * math.sqrt(probabilities @ (profile_at(anchors.sums) - anchors.values) ** 2)
    # Where only some of the runs were looked at, the others reach further out, and leave less of a tail.
    error = _ANCHOR_SHARE * distance * math.sqrt(min(1.0, sums.shape[1] / sum(dataset.sizes)))
    return error if profile.bounded else min(error, _MOST_TIMES_TESTED * tested)


def error_with_tails(series: Series, dataset: Dataset, tested: float) -> float:
    """Raise the `tested` error by what the series is likely to err beyond the runs. Both are in the output's unit.

    What no continuation explains counts in full. Models are mostly smoother in an input's own unit than in its normal
    score, so the distance from that continuation alone is a ground for doubt. It counts by its geometric mean with the
    tested error.
    """
    inputs = dataset.inputs
    if isinstance(series, RidgeSeries):
        return math.hypot(tested, _beyond_the_directions(series, dataset, tested))
    if not isinstance(series, PolynomialSeries):
        return tested
    if tested <= EXACT * series.deviation and not series.bounded:
        return tested
    families = Families(inputs)
    inputs_with_tails = [j for j in series.used.tolist() if families[j].variable == SCORE]
    if not inputs_with_tails or not series.deviation:
        return tested
    total_indices = rough_totals(series.terms, series.coefficients, inputs.dim)
    chosen = sorted(inputs_with_tails, key=lambda j: -total_indices[j])[:_LINES]

    squares = _summed_distances(series, inputs, _tails(dataset, chosen), _LINES // len(chosen))
    by_value, by_either, unexplained = (series.deviation * np.sqrt(squares)).tolist()
    doubt = _DOUBT_WEIGHT * math.sqrt(tested) * math.sqrt(min(by_value, _MOST_DOUBT * by_either))
    return math.hypot(tested, max(doubt, unexplained))


def raised_for_tails(accuracy: ErrorFigures, error_over_std: float) -> ErrorFigures:
    """Bring the figures up to a result of `error_with_tails`, given over the standard deviation, if they are below.

    The interval joins that of the earlier error and that of the added one, in quadrature.
    """
    if not 0 < accuracy.error_over_std < error_over_std:
        return accuracy
    earlier_share = accuracy.error_over_std / error_over_std
    added_share = math.sqrt(1 - earlier_share**2)
    factors = np.array([accuracy.low_factor, accuracy.high_factor])
    low, high = np.hypot(earlier_share * factors, added_share * _INTERVAL).tolist()
    error = accuracy.error / earlier_share
    return replace(accuracy, error=error, error_over_std=error_over_std, low_factor=low, high_factor=high)
