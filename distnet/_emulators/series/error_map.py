"""How large the error is likely to be at each point.

Gaussian processes say how the error grows away from the runs, and a regression on the errors at unseen runs corrects
them. The errors' sizes relative to both set the width for each level, as in conformal prediction. A fit without a
process has the regression alone, and a width that grows toward the output's own deviation away from all runs.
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

MOST_RUNS = 1024
_LEADING, _BENT = 24, 6  # inputs that count at all, and those along which the error may bend
_LEAST_SHARE = 1e-4  # of the variance, that an input may have unnoticed
_PRIOR_SLOPE = 0.3
_MARGIN = 1.1  # the runs behind the errors also chose the fit
_LEVELS, _TINY = 49, 1e-17
# Half of a 95% interval, in units of the error beyond the usual. Among even runs, the tests hold most of that.
_UNTESTED = {True: 2.4, False: 1.0}
_TELLING_GROUPS = 30  # fewer do not show that the errors are much smaller than expected anywhere


@dataclass(frozen=True, eq=False)
class ErrorFeatures:
    """The tested runs, and the features of a point from which its error is predicted."""

    leading: np.ndarray  # inputs
    importance: np.ndarray  # adds up to 1
    unbounded: np.ndarray
    anchors: np.ndarray  # (runs, leading): normal scores
    level: float  # a usual prediction
    spread: float  # of the predictions; 0 where they do not count, as for a curve or field

    def at(self, scores: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        count = int(np.clip(math.sqrt(len(self.anchors)) * 0.75, 6, 24))
        tents = np.maximum(0, 1 - np.abs(ndtr(scores[:, :_BENT, None]) * (count - 1) - np.arange(count)))
        tents *= 1.5 * np.sqrt(self.importance[:_BENT, None])
        columns = [np.ones(len(scores)), 2 * np.log1p(scores**2 @ self.importance), tents.reshape(len(scores), -1)]
        if self.spread:
            columns += [np.log(np.hypot(predicted / self.spread, 0.1))]
            columns += [np.arcsinh((predicted - self.level) / self.spread) / 2]
        return np.column_stack(columns)

    def _places(self, scores: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return np.where(self.unbounded, scores, (ndtr(scores) - 0.5) * math.sqrt(12))

    @functools.cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Each input's weight in a distance, the anchors so weighted, and a distance that few of them leave."""
        from scipy.spatial.distance import cdist

        places = self._places(self.anchors.astype(float))
        weights = np.sqrt(self.importance) / np.maximum(places.std(axis=0), 0.1)
        distances = cdist(places * weights, places * weights) + 1e3 * np.eye(len(places))
        return weights, places * weights, float(np.quantile(distances.min(axis=1), 0.95))

    def extrapolation_score(self, scores: np.ndarray) -> np.ndarray:
        """From 0 among the runs to 1 far from all."""
        weights, anchors, usual = self._neighbours
        places = self._places(scores) * weights
        squares = (np.sum(anchors**2, axis=1) - places @ (2 * anchors.T)).min(axis=1) + np.sum(places**2, axis=1)
        return -np.expm1(-np.maximum(np.sqrt(np.maximum(squares, 0)) - usual, 0))


class ErrorSizes(ABC):
    """The widths of a curve or field are in units of each cell's own error."""

    @property
    @abstractmethod
    def leading(self) -> np.ndarray:
        """The inputs on which the sizes depend most."""

    @property
    @abstractmethod
    def columns(self) -> np.ndarray:
        """All on which they depend."""

    @property
    @abstractmethod
    def work(self) -> int:
        """Of Gaussian processes, for one point."""

    @abstractmethod
    def sizes(self, inputs: Inputs, points: np.ndarray, predicted: np.ndarray) -> Sizes:
        """In units that `width` turns into the output's."""

    @abstractmethod
    def in_units(self, usual: float, extra: float) -> "ErrorSizes":
        """Those of one cell."""

    @abstractmethod
    def width(self, level: np.ndarray | float) -> np.ndarray:
        """Half that of an interval, at a size of 1."""


@dataclass(frozen=True, eq=False)
class ErrorMap(ErrorSizes):
    features: ErrorFeatures
    slopes: np.ndarray  # from the features to the logarithm of the usual size
    least: float  # of that logarithm
    ceiling: float  # the size at which the error equals the output's deviation
    widths: np.ndarray  # at evenly spaced values of -log(1 - level), from 0 to `reach`
    reach: float
    processes: tuple[ProcessError, ...] = ()  # of the number, or of an array's leading components
    extra_factor: float = 0.0  # from their extra error to a size
    cusps: np.ndarray | None = None  # as `cusps_of` gives them

    __setstate__ = with_renamed_fields(terrain="features")

    @property
    def leading(self) -> np.ndarray:
        return self.features.leading

    @property
    def work(self) -> int:
        return sum(each.work for each in self.processes)

    @property
    def columns(self) -> np.ndarray:
        own = [[*each.processes.records[0].settings["inputs"], *each.series.used] for each in self.processes]
        return np.unique(np.concatenate([self.features.leading, *own])).astype(int)

    def sizes(self, inputs: Inputs, points: np.ndarray, predicted: np.ndarray) -> Sizes:
        (usual, extra), leading = np.empty((2, len(points))), self.features.leading
        for rows in (slice(start, start + 4096) for start in range(0, len(points), 4096)):
            scores = scores_of(inputs.to_unit(points[rows].T[leading], leading).T)
            own = np.exp(np.maximum(self.features.at(scores, predicted[rows]) @ self.slopes, self.least))
            if self.processes:
                near, far = joint_sizes(self.processes, points[rows])
                usual[rows], extra[rows] = own * near, self.extra_factor * far
            else:  # as in analytic continuation, the error's digits are lost one by one with the distance
                growth = np.maximum(self.ceiling / own, 3) ** self.features.extrapolation_score(scores)
                usual[rows], extra[rows] = own, own * (growth - 1)
        if self.cusps is not None:
            extra += cusp_allowances(self.cusps, inputs, points) / (self.width(0.95) or 1.0)
        return Sizes(usual, extra)

    def in_units(self, usual: float, extra: float) -> "ErrorMap":
        usual = max(usual, _TINY * extra)
        return replace(self, widths=self.widths * usual, extra_factor=self.extra_factor * extra / (usual or 1.0))

    def width(self, level: np.ndarray | float) -> np.ndarray:
        """Past the levels that the runs can show, the tail is exponential."""
        depth, known = -np.log1p(-np.asarray(level)), np.linspace(0, self.reach, len(self.widths))
        return np.interp(depth, known, self.widths) * np.maximum(1, depth / self.reach)


Terrain = ErrorFeatures  # in released pickles


def _regression(features: np.ndarray, targets: np.ndarray, alike: float) -> tuple[np.ndarray, np.ndarray]:
    """The slopes, and each target's prediction from the others. The first feature is the constant.

    So many targets are ``alike``, and tell as much as one.
    """
    from ..._kernels.one_thread import one_thread  # it loads SciPy's linalg, which opening a store does not need

    ridge = np.full(features.shape[1], alike * max(targets.var(), 0.1) / _PRIOR_SLOPE**2) * (
        np.arange(features.shape[1]) > 0
    )
    with one_thread():  # BLAS's other threads would spin for longer than a small run takes
        solver = np.linalg.solve(features.T @ features + np.diag(ridge), features.T)
    slopes, leverages = np.einsum("in,n->i", solver, targets), np.einsum("ni,in->n", features, solver)
    return slopes, (np.einsum("ni,i->n", features, slopes) - leverages * targets) / np.maximum(1 - leverages, 1e-3)


def _widths(ratios: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, float]:
    """Of ``(runs, cells)`` ratios. A new run exceeds the k-th of n with the chance 1 - k / (n + 1)."""
    by_group = np.bincount(np.unique(groups, return_inverse=True)[1], weights)
    runs, order = weights.sum() ** 2 / np.sum(by_group**2), np.argsort(ratios, axis=None)
    levels = np.cumsum(np.repeat(weights, ratios.shape[1])[order])
    depths = -np.log1p(-levels / levels[-1] * runs / (runs + 1))
    known = np.linspace(0, depths[-1], _LEVELS)
    return np.interp(known, np.append(0, depths), np.append(0, ratios.ravel()[order])), float(depths[-1])


def mapped_runs(inputs: Inputs) -> slice:
    return slice(min(MOST_RUNS, (1 << 22) // inputs.dim))


class Tests(NamedTuple):
    """Runs at which the error is known."""

    points: np.ndarray
    predicted: np.ndarray  # by the final series; all 0 for a curve or field
    errors: np.ndarray  # (runs, cells)
    weights: np.ndarray
    groups: np.ndarray
    sizes: np.ndarray | None = None  # of the errors, as processes expect them
    uneven: bool = False  # many points are further from the runs than these

    def take(self, rows: np.ndarray) -> "Tests":
        return Tests(*(each[rows] for each in self[:5]))


def _features(inputs: Inputs, tests: Tests, shares: np.ndarray) -> tuple[ErrorFeatures, np.ndarray] | None:
    """Also their values at the tests."""
    points, predicted = tests[:2]
    varying = np.flatnonzero(~(inputs.hairline & (np.ptp(points, axis=0) == 0)))  # else every point would be strange
    if not len(varying):
        return None
    leading = varying[np.argsort(-shares[varying], kind="stable")[:_LEADING]]
    importance = np.sqrt(shares[leading] + _LEAST_SHARE)
    scores = scores_of(inputs.to_unit(points.T[leading], leading).T)
    level, unbounded = float(np.median(predicted)), np.isinf(inputs.high - inputs.low)[leading]
    spread = float(np.hypot.reduce((predicted - level) / math.sqrt(len(predicted))))
    found = ErrorFeatures(leading, importance / importance.sum(), unbounded, scores.astype(np.float32), level, spread)
    return found, found.at(scores, predicted)


def map_errors(inputs: Inputs, tests: Tests, shares: np.ndarray, deviation: float) -> ErrorMap | None:
    """``shares`` are the inputs' total indices. ``deviation`` is the output's, in the unit of the errors."""
    _, predicted, errors, weights, groups, sizes, _ = tests
    if errors.size == 0 or len(errors) < 2 or not np.isfinite(errors).all() or not np.isfinite(predicted).all():
        return None
    if not (found := _features(inputs, tests, shares)):
        return None
    (features, regressors), errors = found, errors if sizes is None else errors / sizes[:, None]
    unit = float(np.abs(errors).max())
    errors = np.abs(errors) / (unit or 1.0)
    by_run = np.sqrt(np.mean(errors**2, axis=1))
    targets = np.log(by_run + 0.3 * np.median(by_run) + 1e-3 * by_run.mean() + 1e-30)
    slopes, unseen = _regression(regressors, targets, len(groups) / len(np.unique(groups)))
    widths, reach = _widths(errors / np.exp(unseen)[:, None], weights, groups)
    ceiling = min(deviation / (unit * widths[-1] or 1.0), 1e100) if unit else 0.0
    return ErrorMap(features, slopes, float(unseen.min()), ceiling, _MARGIN * unit * widths, reach)


def with_processes(error_map: ErrorMap, processes: tuple[ProcessError, ...], tests: Tests, unit: float) -> ErrorMap:
    """The ``tests`` have the processes' sizes. An extra error of one ``unit`` counts as an error of 1."""
    assert tests.sizes is not None
    groups, by_run = (
        len(np.unique(tests.groups)),
        np.hypot.reduce(tests.errors, axis=1) / math.sqrt(tests.errors.shape[1]),
    )
    size = _UNTESTED[tests.uneven] * (1 + 5 / groups) / (float(error_map.width(0.95)) or 1.0)
    least = error_map.least
    if groups < max(len(tests.groups), _TELLING_GROUPS):
        overall = root_mean_square(by_run, tests.weights) / root_mean_square(tests.sizes, tests.weights)
        least = max(least, math.log(size * overall * min(1.0, _TELLING_GROUPS / groups) + 1e-300))
    return replace(error_map, processes=processes, extra_factor=size / unit, least=least)
