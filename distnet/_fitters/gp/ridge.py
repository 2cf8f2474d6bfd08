"""Covariances for hundreds of inputs, of which a few lead, or which act through a few directions.

A *ridge fit* is ``g(u_1, ..., u_k)``, where each *direction* ``u_i`` is a weighted sum of functions of single inputs,
and ``g`` is the *profile*. Its *tangent features* are its derivatives by those weights. A *bend* is the part of the
profile that is extrapolated, as a parabola, beyond the range of the runs.

A length for each input would take far more runs to learn than a goal has. `RidgeCovariance` is a sum of five parts:

| part | is | and carries |
|---|---|---|
| trend | linear in a ridge fit and in its directions | what that fit has found, and the doubt past the runs |
| near | Matérn, in the directions and the leading inputs | kinks, interactions and other errors of the profile |
| tangent | linear in the fit's tangent features | the doubt about the directions' weights |
| linear | linear in all inputs | small effects that the fit has not found yet |
| far | Matérn, with one length for all inputs | everything else |
"""

import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..._packing import packed, unpacked
from ..._series.families import Family
from ..._series.space import ScoreSpace
from .covariance import Covariance, Pullback
from .matern import Matern
from .oblique import ObliqueMatern
from .tangent import RidgeTangent
from .weighted import WeightedPrior

# These constants were chosen by trial, unless a comment derives them.

# Where the logarithms of the variances of the last four parts start, beside 1 for the trend.
_FIRST_LOG_VARIANCES = (-2.0, -1.0, -3.0, -3.0)
# The prior standard deviation of each. It is large, since a model may lack a part altogether.
_VARIANCE_SPREAD = 6.0
# The prior standard deviation of the logarithm of the far part's inverse length. About 0, typical points are a length
# apart. A far longer one would turn that part into a second linear one, and leave nothing for surprises.
_FAR_LENGTH_SPREAD = 0.5
# How much less sure a fit's bend past the runs is than the fit itself. No run can have shown that.
_BEND_DOUBT = 4.0


class _Parameters(NamedTuple):
    """The parts of the vector of parameters, in their order."""

    near_lengths: np.ndarray  # as the near part's own covariance takes them
    log_variances: np.ndarray  # of the near, tangent, linear and far parts
    far_length: np.ndarray  # (1,): the logarithm of an inverse length


class _Features(NamedTuple):
    """The blocks of columns of the features, in their order."""

    trend: np.ndarray
    near: np.ndarray
    tangents: np.ndarray
    scaled: np.ndarray  # all variables, standardised and divided by the root of their number


class _Products(NamedTuple):
    """The matrices between two sets of points that depend on no parameter."""

    trend: np.ndarray
    tangent: np.ndarray
    linear: np.ndarray
    distances: np.ndarray  # between the scaled variables


def _products(left: _Features, right: _Features) -> _Products:
    linear = left.scaled @ right.scaled.T
    squares = _squared_norms(left.scaled)[:, None] + _squared_norms(right.scaled) - 2 * linear
    distances = np.sqrt(np.maximum(squares, 0, out=squares), out=squares)
    return _Products(left.trend @ right.trend.T, left.tangents @ right.tangents.T, linear, distances)


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def _matern(distances: np.ndarray) -> np.ndarray:
    return np.asarray((1 + distances * (1 + distances / 3)) * np.exp(-distances))


class RidgeCovariance(Covariance):
    """The sum of the five parts. Several outputs may each bring one of the `ridges`, and there may be none.

    `leading` has the places of the leading inputs, of which there is at least one. `near` is a covariance in those and
    then the directions. `scaling` has the mean and the standard deviation of each variable, as two rows.
    """

    kind = "ridge"

    def __init__(self, ridges: Sequence[RidgeTangent], leading: np.ndarray, near: Matern, scaling: np.ndarray) -> None:
        self._ridges = ridges
        self._leading = leading
        self._near = near
        self._scaling = scaling
        self._products_in_learning: dict[int, _Products] = {}  # by the identity of the features, while those live

    def describe(self) -> dict[str, Any]:
        return {
            "fits": [ridge.describe() for ridge in self._ridges],
            "leading": self._leading.tolist(),
            "near": self._near.describe(),
            "scaling": packed(self._scaling),
        }

    @classmethod
    def restore(cls, description: dict[str, Any], families: list[Family], space: ScoreSpace | None = None) -> Self:
        """It also needs the `space` of the variables, since a direction may add up the inputs' own values."""
        assert space
        ridges = [RidgeTangent.restore(fit, space) for fit in description["fits"]]
        scaling = unpacked(description["scaling"]).reshape(2, -1)
        return cls(ridges, np.array(description["leading"]), Matern.restore(description["near"], families), scaling)

    def start(self) -> np.ndarray:
        return np.concatenate([self._near.start(), _FIRST_LOG_VARIANCES, [0.0]])

    def strides(self) -> np.ndarray:
        return np.concatenate([self._near.strides(), np.full(len(_FIRST_LOG_VARIANCES), _VARIANCE_SPREAD), [1.0]])

    @staticmethod
    def _split(parameters: np.ndarray) -> _Parameters:
        return _Parameters(*np.split(parameters, [-len(_FIRST_LOG_VARIANCES) - 1, -1]))

    def features(self, variables: np.ndarray) -> np.ndarray:
        centres, deviations = self._scaling
        scaled = (variables - centres) / (deviations * math.sqrt(len(centres)))
        fits = [ridge.at(variables) for ridge in self._ridges]
        sums = [fit.sums for fit in fits]
        trend = [np.ones(len(variables)), *(fit.values for fit in fits), *sums]
        trend += [_BEND_DOUBT * fit.bends for fit in fits]
        near = self._near.features(np.hstack([variables[:, self._leading], *sums]))
        return np.column_stack([*trend, near, *(fit.tangents for fit in fits), scaled])

    def _blocks(self, features: np.ndarray) -> _Features:
        # After the constant, each fit has its value, and for each direction a sum and two bends.
        trend_width = 1 + sum(1 + 3 * ridge.direction_count for ridge in self._ridges)
        tangent_width = sum(ridge.weight_count for ridge in self._ridges)
        dim = self._scaling.shape[1]
        return _Features(*np.hsplit(features, [trend_width, -dim - tangent_width, -dim]))

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        near_lengths, log_variances, far_length = self._split(parameters)
        near_variance, tangent_variance, linear_variance, far_variance = np.exp(log_variances)
        left_blocks = self._blocks(left)
        right_blocks = self._blocks(right)
        products = _products(left_blocks, right_blocks)
        matrix = products.trend
        matrix += near_variance * self._near.between(near_lengths, left_blocks.near, right_blocks.near)
        matrix += tangent_variance * products.tangent
        matrix += linear_variance * products.linear
        matrix += far_variance * _matern(products.distances * (math.sqrt(5) * np.exp(far_length)))
        return matrix

    def diagonal(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        near_variance, tangent_variance, linear_variance, far_variance = np.exp(self._split(parameters).log_variances)
        blocks = self._blocks(features)
        varying = tangent_variance * _squared_norms(blocks.tangents) + linear_variance * _squared_norms(blocks.scaled)
        return np.asarray(_squared_norms(blocks.trend) + near_variance + far_variance + varying)

    def _products_among(self, features: np.ndarray) -> _Products:
        """Return the products of these features with themselves. They cost most, and each step of learning asks."""
        key = id(features)
        if key not in self._products_in_learning:
            blocks = self._blocks(features)
            self._products_in_learning[key] = _products(blocks, blocks)
            weakref.finalize(features, self._products_in_learning.pop, key)
        return self._products_in_learning[key]

    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        near_lengths, log_variances, far_length = self._split(parameters)
        variances = np.exp(log_variances)
        near_variance, _, _, far_variance = variances
        products = self._products_among(features)
        near, near_pullback = self._near.with_pullback(near_lengths, self._blocks(features).near)
        distances = products.distances * (math.sqrt(5) * np.exp(far_length))
        parts = near, products.tangent, products.linear, _matern(distances)
        matrix = products.trend.copy()
        for variance, part in zip(variances, parts, strict=True):
            matrix += variance * part

        def pullback(weights: np.ndarray) -> np.ndarray:
            far_slopes = distances**2 * (1 + distances) * np.exp(-distances)  # times -3, by the far length
            gradient = _Parameters(
                near_lengths=near_variance * near_pullback(weights),
                log_variances=variances * [np.vdot(weights, part) for part in parts],
                far_length=np.array([far_variance * np.vdot(weights, far_slopes) / -3]),
            )
            return np.concatenate(gradient)

        return matrix, pullback

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        near_lengths, log_variances, far_length = self._split(parameters)
        near_penalty, near_slope = self._near.penalty(near_lengths)
        spreads = np.append(np.full(len(log_variances), _VARIANCE_SPREAD), _FAR_LENGTH_SPREAD)
        scores = np.append(log_variances - _FIRST_LOG_VARIANCES, far_length) / spreads
        return near_penalty + float(scores @ scores) / 2, np.append(near_slope, scores / spreads)


class OnLeadingInputs(Covariance):
    """Another covariance, which sees only the inputs at some `places`. The others' effects count as noise."""

    kind = "leading"

    def __init__(self, inner: Covariance, places: Sequence[int]) -> None:
        self._inner = inner
        self._places = list(places)

    def describe(self) -> dict[str, Any]:
        return {"places": self._places, "kind": self._inner.kind, "inner": self._inner.describe()}

    @classmethod
    def restore(cls, description: dict[str, Any], families: list[Family]) -> Self:
        [kind] = (kind for kind in (Matern, ObliqueMatern, WeightedPrior) if kind.kind == description["kind"])
        places = description["places"]
        return cls(kind.restore(description["inner"], [families[place] for place in places]), places)

    def start(self) -> np.ndarray:
        return self._inner.start()

    def strides(self) -> np.ndarray:
        return self._inner.strides()

    def features(self, variables: np.ndarray) -> np.ndarray:
        return self._inner.features(variables[:, self._places])

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self._inner.between(parameters, left, right)

    def diagonal(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        return self._inner.diagonal(parameters, features)

    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        return self._inner.with_pullback(parameters, features)

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        return self._inner.penalty(parameters)
