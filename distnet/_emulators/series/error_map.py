"""How large the error is likely to be at each point.

Gaussian processes say how the error grows away from the runs, and a regression on the errors at unseen runs corrects
them. The errors' sizes relative to both set the width for each level, as in conformal prediction. A fit without a
process has the regression alone, and a width that grows toward the output's own deviation away from all runs.

The map is learned from `Tests`: runs that the fit has not seen, with their errors. Half the width of an interval is::

    (usual(x) + extra(x)) * width(level)

    with processes:   usual = r(x) * their usual size     extra = extra_factor * their extra size
    without:          usual = r(x)                        extra = r(x) * (growth(x) - 1)

Here ``r(x) = exp(features(x) @ slopes)`` is the regression. The *usual* size holds among the runs, and the *extra* one
comes on top away from them. The tested runs are also called *anchors*, and a level's *depth* is ``-log(1 - level)``.
"""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._data.folds import root_mean_square
from ..._moved import with_renamed_fields
from ..._problem.copula import scores_of
from ..._problem.inputs import Inputs
from .process_error import ProcessError, Sizes, joint_sizes
from .tips import cusp_allowances

# Unless a comment derives it, each number below was chosen by trial.

# The most tested runs from which a map is learned. More would hardly improve it, and it stores them all.
MOST_RUNS = 1024
# The most coordinates of those runs, which bounds the memory where the inputs are very many.
_MOST_COORDINATES = 1 << 22
# The regression looks at so many of the most important inputs.
_LEADING = 24
# Along so many of those, the error may have any profile.
_BENT = 6
# The fewest and the most knots of such a profile. In between, they grow with the square root of the runs.
_FEWEST_KNOTS = 6
_MOST_KNOTS = 24
# The share of the variance that an input which seems idle may have unnoticed.
_LEAST_SHARE = 1e-4
# The prior standard deviation of a feature's effect on the error's logarithm.
_PRIOR_SLOPE = 0.3
# The tested errors are too small by about this factor, since the same runs chose the fit.
_MARGIN = 1.1
# Half of a 95% interval in extra errors, for uneven runs. Even runs get 1, since their tests have seen the rest.
_UNEVEN_EXTRA = 2.4
# Fewer groups of runs than this do not show that the errors are much smaller than expected anywhere.
_ENOUGH_GROUPS = 30
# Without processes, the error far from all runs is at least so many times the usual one.
_LEAST_GROWTH = 3
# The number of levels at which the width is tabulated.
_TABULATED_LEVELS = 49
# The points whose sizes are worked out together, which bounds the memory.
_POINTS_AT_ONCE = 4096


class _AnchorSpace(NamedTuple):
    """The coordinates in which the distance from the tested runs is measured."""

    weights: np.ndarray  # by leading input
    anchors: np.ndarray  # (runs, leading): the tested runs, so weighted
    usual_gap: float  # a distance to the nearest other run that only 5% of them exceed


@dataclass(frozen=True, eq=False)
class ErrorFeatures:
    """The tested runs, and the features of a point from which its error is predicted.

    Points are given as ``(n, leading)`` normal scores.
    """

    leading: np.ndarray  # the inputs that count, the most important first
    importance: np.ndarray  # of each; it adds up to 1
    unbounded: np.ndarray  # whether each has an open end
    anchors: np.ndarray  # the tested runs
    level: float  # the median prediction
    spread: float  # of the predictions; 0 where they do not count, as for a curve or field

    def at(self, scores: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Give the ``(n, features)`` regressors.

        They are a constant, the distance from the centre, piecewise linear tents along the first inputs, and the
        prediction's magnitude and its distance from the median.
        """
        from scipy.special import ndtr

        knots = int(np.clip(math.sqrt(len(self.anchors)) * 0.75, _FEWEST_KNOTS, _MOST_KNOTS))
        positions = ndtr(scores[:, :_BENT, None]) * (knots - 1)  # in steps from one knot to the next
        tents = np.maximum(0, 1 - np.abs(positions - np.arange(knots)))
        # All slopes share one prior, so a feature's scale says how large an effect it is expected to have.
        tents *= 1.5 * np.sqrt(self.importance[:_BENT, None])
        from_centre = 2 * np.log1p(scores**2 @ self.importance)
        columns = [np.ones(len(scores)), from_centre, tents.reshape(len(scores), -1)]
        if self.spread:
            columns.append(np.log(np.hypot(predicted / self.spread, 0.1)))
            columns.append(np.arcsinh((predicted - self.level) / self.spread) / 2)
        return np.column_stack(columns)

    def _standardized(self, scores: np.ndarray) -> np.ndarray:
        """Give coordinates of variance 1: the score of an unbounded input, and else its scaled probability."""
        from scipy.special import ndtr

        return np.where(self.unbounded, scores, (ndtr(scores) - 0.5) * math.sqrt(12))

    @functools.cached_property
    def _neighbours(self) -> _AnchorSpace:
        """The tested runs, with each input weighted by its importance over its spread among them."""
        from scipy.spatial.distance import cdist

        anchors = self._standardized(self.anchors.astype(float))
        weights = np.sqrt(self.importance) / np.maximum(anchors.std(axis=0), 0.1)
        anchors = anchors * weights
        to_others = cdist(anchors, anchors) + 1e3 * np.eye(len(anchors))  # so that no run is its own neighbour
        return _AnchorSpace(weights, anchors, float(np.quantile(to_others.min(axis=1), 0.95)))

    def extrapolation_score(self, scores: np.ndarray) -> np.ndarray:
        """Rate each point from 0, among the tested runs, to 1, far from all of them."""
        weights, anchors, usual_gap = self._neighbours
        places = self._standardized(scores) * weights
        # |a - p|^2 = |a|^2 - 2 a.p + |p|^2, of which the last term is the same for all anchors.
        squares = (np.sum(anchors**2, axis=1) - places @ (2 * anchors.T)).min(axis=1) + np.sum(places**2, axis=1)
        to_nearest = np.sqrt(np.maximum(squares, 0))
        return -np.expm1(-np.maximum(to_nearest - usual_gap, 0))


class ErrorSizes(ABC):
    """The error by point. Half the width of an interval is the sum of a point's `sizes` times the level's `width`.

    For a curve or field, that is in units of each cell's own error.
    """

    @property
    @abstractmethod
    def leading(self) -> np.ndarray:
        """The inputs on which the sizes depend most."""

    @property
    @abstractmethod
    def columns(self) -> np.ndarray:
        """All inputs on which the sizes depend."""

    @property
    @abstractmethod
    def work(self) -> int:
        """Roughly the number of operations that Gaussian processes take for one point; 0 if there are none."""

    @abstractmethod
    def sizes(self, inputs: Inputs, points: np.ndarray, predicted: np.ndarray) -> Sizes:
        """Give the sizes at ``(n, inputs)`` points, where the series has the ``predicted`` values."""

    @abstractmethod
    def in_units(self, usual: float, extra: float) -> "ErrorSizes":
        """Return the error of one cell, whose usual and extra sizes have these units."""

    @abstractmethod
    def width(self, level: np.ndarray | float) -> np.ndarray:
        """Give half the width of an interval of this level, at a size of 1."""


@dataclass(frozen=True, eq=False)
class ErrorMap(ErrorSizes):
    """The error by point, as learned from the tested runs. Stores and pickles hold its fields by these names."""

    features: ErrorFeatures
    slopes: np.ndarray  # from the features to the logarithm of the usual size, or of a factor on the processes' one
    least: float  # the floor of that logarithm
    ceiling: float  # the size at which the error equals the output's standard deviation
    widths: np.ndarray  # at evenly spaced depths, -log(1 - level), from 0 to `reach`
    reach: float  # the depth of the highest level that the tested runs can show
    processes: tuple[ProcessError, ...] = ()  # of the scalar, or of an array's leading components
    extra_factor: float = 0.0  # from their extra error to a size
    cusps: np.ndarray | None = None  # as `cusps_of` gives them

    __setstate__ = with_renamed_fields(terrain="features")

    @property
    def leading(self) -> np.ndarray:
        return self.features.leading

    @property
    def work(self) -> int:
        return sum(component.work for component in self.processes)

    @property
    def columns(self) -> np.ndarray:
        columns = [self.leading]
        for component in self.processes:
            columns += [component.processes.records[0].settings["inputs"], component.series.used]
        return np.unique(np.concatenate(columns)).astype(int)

    def _block_sizes(self, inputs: Inputs, points: np.ndarray, predicted: np.ndarray) -> Sizes:
        """Give the sizes without the cusps', for as many points as fit in memory."""
        scores = _leading_scores(inputs, points, self.leading)
        regressed = np.exp(np.maximum(self.features.at(scores, predicted) @ self.slopes, self.least))
        if self.processes:
            usual, extra = joint_sizes(self.processes, points)
            return Sizes(regressed * usual, self.extra_factor * extra)
        # As in analytic continuation, the accurate digits are lost one by one with the distance.
        growth = np.maximum(self.ceiling / regressed, _LEAST_GROWTH) ** self.features.extrapolation_score(scores)
        return Sizes(regressed, regressed * (growth - 1))

    def sizes(self, inputs: Inputs, points: np.ndarray, predicted: np.ndarray) -> Sizes:
        usual = np.empty(len(points))
        extra = np.empty(len(points))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            rows = slice(start, start + _POINTS_AT_ONCE)
            usual[rows], extra[rows] = self._block_sizes(inputs, points[rows], predicted[rows])
        if self.cusps is not None:
            extra += cusp_allowances(self.cusps, inputs, points) / (self.width(0.95) or 1.0)
        return Sizes(usual, extra)

    def in_units(self, usual: float, extra: float) -> "ErrorMap":
        usual = max(usual, 1e-17 * extra)  # the widths carry both parts, so they must not vanish with the usual one
        return replace(self, widths=self.widths * usual, extra_factor=self.extra_factor * extra / (usual or 1.0))

    def width(self, level: np.ndarray | float) -> np.ndarray:
        """Give half the width at a size of 1. Past the levels that the runs can show, the tail is exponential."""
        depth = -np.log1p(-np.asarray(level))
        known_depths = np.linspace(0, self.reach, len(self.widths))
        return np.interp(depth, known_depths, self.widths) * np.maximum(1, depth / self.reach)


Terrain = ErrorFeatures  # as released pickles name it


def mapped_runs(inputs: Inputs) -> slice:
    """Choose the validation runs from which a map is learned: the first ones, and fewer with very many inputs."""
    return slice(min(MOST_RUNS, _MOST_COORDINATES // inputs.dim))


class Tests(NamedTuple):
    """Runs at which the error is known."""

    points: np.ndarray  # (runs, inputs), in the user's units
    predicted: np.ndarray  # by the final series; all 0 for a curve or field
    errors: np.ndarray  # (runs, cells)
    weights: np.ndarray
    groups: np.ndarray  # by run, the index of its cluster
    sizes: np.ndarray | None = None  # of the errors, as processes expect them
    uneven: bool = False  # many points are further from the runs than these

    def take(self, rows: np.ndarray) -> "Tests":
        """Return some of the runs, without what processes have said about them."""
        return Tests(self.points[rows], self.predicted[rows], self.errors[rows], self.weights[rows], self.groups[rows])


def _leading_scores(inputs: Inputs, points: np.ndarray, leading: np.ndarray) -> np.ndarray:
    """Convert ``(n, inputs)`` points in the user's units to ``(n, leading)`` normal scores."""
    return scores_of(inputs.to_unit(points.T[leading], leading).T)


def _features(inputs: Inputs, tests: Tests, totals: np.ndarray) -> ErrorFeatures | None:
    """Choose the features by the inputs' total indices. None means that no input varies."""
    # Along a hairline input that the tests never varied, every other point would seem far away.
    varying = np.flatnonzero(~(inputs.hairline & (np.ptp(tests.points, axis=0) == 0)))
    if len(varying) == 0:
        return None
    leading = varying[np.argsort(-totals[varying], kind="stable")[:_LEADING]]
    importance = np.sqrt(totals[leading] + _LEAST_SHARE)
    level = float(np.median(tests.predicted))
    return ErrorFeatures(
        leading=leading,
        importance=importance / importance.sum(),
        unbounded=np.isinf(inputs.high - inputs.low)[leading],
        anchors=_leading_scores(inputs, tests.points, leading).astype(np.float32),
        level=level,
        spread=float(np.hypot.reduce((tests.predicted - level) / math.sqrt(len(tests.predicted)))),
    )


def _ridge_regression(regressors: np.ndarray, targets: np.ndarray, group_size: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes, and each target's leave-one-out prediction.

    The first regressor is the constant, which has no penalty. ``group_size`` targets tell only as much as one.
    With the leverage h, a prediction without its own target is ``(fitted - h * target) / (1 - h)``.
    """
    from ..._kernels.one_thread import one_thread  # it loads SciPy's linalg, which opening a store does not need

    penalties = np.full(regressors.shape[1], group_size * max(targets.var(), 0.1) / _PRIOR_SLOPE**2)
    penalties[0] = 0
    with one_thread():  # BLAS's other threads would spin for longer than a small run takes
        solver = np.linalg.solve(regressors.T @ regressors + np.diag(penalties), regressors.T)
    slopes = np.einsum("in,n->i", solver, targets)
    leverages = np.einsum("ni,in->n", regressors, solver)
    fitted = np.einsum("ni,i->n", regressors, slopes)
    return slopes, (fitted - leverages * targets) / np.maximum(1 - leverages, 1e-3)


def _conformal_widths(ratios: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, float]:
    """Give `ErrorMap.widths` and `reach`, from ``(runs, cells)`` ratios of errors to their predicted sizes.

    A new ratio exceeds the k-th smallest of n with the probability 1 - k / (n + 1). Here n is the effective sample
    size of the weighted groups.
    """
    _, group_numbers = np.unique(groups, return_inverse=True)
    group_weights = np.bincount(group_numbers, weights)
    sample_size = weights.sum() ** 2 / np.sum(group_weights**2)
    order = np.argsort(ratios, axis=None)
    ranks = np.cumsum(np.repeat(weights, ratios.shape[1])[order])
    levels = ranks / ranks[-1] * sample_size / (sample_size + 1)
    depths = -np.log1p(-levels)
    reach = float(depths[-1])
    even_depths = np.linspace(0, reach, _TABULATED_LEVELS)
    widths = np.interp(even_depths, np.append(0, depths), np.append(0, ratios.ravel()[order]))
    return widths, reach


def map_errors(inputs: Inputs, tests: Tests, totals: np.ndarray, deviation: float) -> ErrorMap | None:
    """Learn the error by point from the tests, or return None if they cannot show it.

    ``totals`` are the inputs' total indices, and ``deviation`` is the output's, in the unit of the errors. If the tests
    have sizes, the map is relative to those, and `with_processes` must complete it.
    """
    if tests.errors.size == 0 or len(tests.errors) < 2:
        return None
    if not (np.isfinite(tests.errors).all() and np.isfinite(tests.predicted).all()):
        return None
    features = _features(inputs, tests, totals)
    if features is None:
        return None

    errors = np.abs(tests.errors if tests.sizes is None else tests.errors / tests.sizes[:, None])
    unit = float(errors.max())
    errors = errors / (unit or 1.0)
    by_run = np.sqrt(np.mean(errors**2, axis=1))
    # An error that is nearly 0 by chance would be an outlier among the logarithms, so all are lifted a little.
    targets = np.log(by_run + 0.3 * np.median(by_run) + 1e-3 * by_run.mean() + 1e-30)
    regressors = features.at(_leading_scores(inputs, tests.points, features.leading), tests.predicted)
    group_size = len(tests.groups) / len(np.unique(tests.groups))
    slopes, left_out = _ridge_regression(regressors, targets, group_size)
    widths, reach = _conformal_widths(errors / np.exp(left_out)[:, None], tests.weights, tests.groups)
    ceiling = min(deviation / (unit * widths[-1] or 1.0), 1e100) if unit else 0.0
    return ErrorMap(
        features, slopes, least=float(left_out.min()), ceiling=ceiling, widths=_MARGIN * unit * widths, reach=reach
    )


def with_processes(error_map: ErrorMap, processes: tuple[ProcessError, ...], tests: Tests, unit: float) -> ErrorMap:
    """Complete a map that was learned relative to these processes' sizes, which the ``tests`` hold.

    An extra error of one ``unit`` counts as an error of 1.
    """
    assert tests.sizes is not None
    groups = len(np.unique(tests.groups))
    half_width = _UNEVEN_EXTRA if tests.uneven else 1.0
    half_width *= 1 + 5 / groups  # few groups leave the processes' own scale in doubt
    extra_factor = half_width / (float(error_map.width(0.95)) or 1.0)

    least = error_map.least
    if groups < max(len(tests.groups), _ENOUGH_GROUPS):
        # The regression may have learned the luck of a few groups, so it must not go far below the processes.
        by_run = np.hypot.reduce(tests.errors, axis=1) / math.sqrt(tests.errors.shape[1])
        error_per_size = root_mean_square(by_run, tests.weights) / root_mean_square(tests.sizes, tests.weights)
        least_factor = extra_factor * error_per_size * min(1.0, _ENOUGH_GROUPS / groups)
        least = max(least, math.log(least_factor + 1e-300))
    return replace(error_map, processes=processes, extra_factor=extra_factor / unit, least=least)
