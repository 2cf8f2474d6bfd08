"""How large the error is likely to be at each point.

A regression on the errors at unseen runs says where they are large, and their sizes relative to it set the width for
each level, as in conformal prediction. Away from all runs the width grows toward the output's own deviation.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._moved import with_renamed_fields
from .._problem.copula import scores_of
from .._problem.inputs import Inputs

MOST_RUNS = 1024
_LEADING, _BENT = 24, 6  # inputs that count at all, and those along which the error may bend
_LEAST_SHARE = 1e-4  # of the variance, that an input may have unnoticed
_PRIOR_SLOPE = 0.3
_MARGIN = 1.1  # the runs behind the errors also chose the fit
_LEVELS = 49


class Sizes(NamedTuple):
    """Of the error at some points, in units that `ErrorMap.width` turns into the output's."""

    usual: np.ndarray  # if there were runs around
    extra: np.ndarray  # since there are none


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


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """The widths of a curve or field are in units of each cell's own error."""

    features: ErrorFeatures
    slopes: np.ndarray  # from the features to the logarithm of the usual size
    least: float  # of that logarithm
    ceiling: float  # the size at which the error equals the output's deviation
    widths: np.ndarray  # at evenly spaced values of -log(1 - level), from 0 to `reach`
    reach: float

    __setstate__ = with_renamed_fields(terrain="features")

    def sizes(self, inputs: Inputs, leading: np.ndarray, predicted: np.ndarray) -> Sizes:
        """``leading`` has a row of values, in the user's units, for each of the features' inputs."""
        usual, extra = np.empty((2, len(predicted)))
        for rows in (slice(start, start + 4096) for start in range(0, len(predicted), 4096)):
            scores = scores_of(inputs.to_unit(leading[:, rows], self.features.leading).T)
            usual[rows] = np.exp(np.maximum(self.features.at(scores, predicted[rows]) @ self.slopes, self.least))
            # As in analytic continuation, the error's digits are lost one by one with the distance.
            growth = np.maximum(self.ceiling / usual[rows], 3) ** self.features.extrapolation_score(scores)
            extra[rows] = usual[rows] * (growth - 1)
        return Sizes(usual, extra)

    def width(self, level: np.ndarray | float) -> np.ndarray:
        """Half that of an interval, at a size of 1. Past the levels that the runs can show, the tail is exponential."""
        depth, known = -np.log1p(-np.asarray(level)), np.linspace(0, self.reach, len(self.widths))
        return np.interp(depth, known, self.widths) * np.maximum(1, depth / self.reach)


Terrain = ErrorFeatures  # in released pickles


def _regression(features: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes, and each target's prediction from the others. The first feature is the constant."""
    from .._kernels.one_thread import one_thread  # it loads SciPy's linalg, which opening a store does not need

    ridge = np.full(features.shape[1], max(targets.var(), 0.1) / _PRIOR_SLOPE**2) * (np.arange(features.shape[1]) > 0)
    with one_thread():  # BLAS's other threads would spin for longer than a small run takes
        solver = np.linalg.solve(features.T @ features + np.diag(ridge), features.T)
    slopes, leverages = np.einsum("in,n->i", solver, targets), np.einsum("ni,in->n", features, solver)
    return slopes, (np.einsum("ni,i->n", features, slopes) - leverages * targets) / np.maximum(1 - leverages, 1e-3)


def _widths(ratios: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Of ``(runs, cells)`` ratios. A new run exceeds the k-th of n with the chance 1 - k / (n + 1)."""
    runs, order = weights.sum() ** 2 / np.sum(weights**2), np.argsort(ratios, axis=None)
    levels = np.cumsum(np.repeat(weights, ratios.shape[1])[order])
    depths = -np.log1p(-levels / levels[-1] * runs / (runs + 1))
    known = np.linspace(0, depths[-1], _LEVELS)
    return np.interp(known, np.append(0, depths), np.append(0, ratios.ravel()[order])), float(depths[-1])


class Tests(NamedTuple):
    """Runs at which the error is known."""

    points: np.ndarray
    predicted: np.ndarray  # by the final series; all 0 for a curve or field
    errors: np.ndarray  # (runs, cells)
    weights: np.ndarray


def map_errors(inputs: Inputs, tests: Tests, shares: np.ndarray, deviation: float) -> ErrorMap | None:
    """``shares`` are the inputs' total indices. ``deviation`` is the output's, in the unit of the errors."""
    points, predicted, errors, weights = tests
    if errors.size == 0 or len(errors) < 2 or not np.isfinite(errors).all() or not np.isfinite(predicted).all():
        return None
    # A table's constant column gets a hairline range, in which no point is strange.
    hairline = inputs.high - inputs.low <= 3e-9 * np.where(points[0] == 0, 1, np.abs(points[0]))
    varying = np.flatnonzero(~(hairline & (np.ptp(points, axis=0) == 0)))
    if not len(varying):
        return None
    leading = varying[np.argsort(-shares[varying], kind="stable")[:_LEADING]]
    importance, scores = (
        np.sqrt(shares[leading] + _LEAST_SHARE),
        scores_of(inputs.to_unit(points.T[leading], leading).T),
    )
    level, unbounded = float(np.median(predicted)), np.isinf(inputs.high - inputs.low)[leading]
    spread = float(np.hypot.reduce((predicted - level) / math.sqrt(len(predicted))))
    features = ErrorFeatures(
        leading, importance / importance.sum(), unbounded, scores.astype(np.float32), level, spread
    )
    unit = float(np.abs(errors).max())
    errors = np.abs(errors) / (unit or 1.0)
    by_run = np.sqrt(np.mean(errors**2, axis=1))
    regressors = features.at(scores, predicted)
    slopes, unseen = _regression(regressors, np.log(by_run + 0.3 * np.median(by_run) + 1e-3 * by_run.mean() + 1e-30))
    widths, reach = _widths(errors / np.exp(unseen)[:, None], weights)
    ceiling = min(deviation / (unit * widths[-1] or 1.0), 1e100) if unit else 0.0
    return ErrorMap(features, slopes, float(unseen.min()), ceiling, _MARGIN * unit * widths, reach)
