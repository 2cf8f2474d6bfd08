"""The quasi-random points at which an export is compared with its series. They are the same at every call."""

from typing import NamedTuple

import numpy as np

from .._kernels.walsh.nets import points_between
from .._kernels.walsh.spread import spread_net
from .._problem.copula import couple, scores_of, unit_of
from .._problem.inputs import Inputs
from .._series.reframed import ReframedSeries
from .._series.ridge import RidgeSeries
from .._series.series import Series

# Along k directions, the scores' variance grows by this over sqrt(k). The effective sample size then stays above a
# tenth of the points, for any k.
_ADDED_VARIANCE = 2.0


class WeightedSample(NamedTuple):
    """Points whose weighted mean of any function estimates its mean under the inputs' distribution."""

    points: np.ndarray  # (n, inputs)
    weights: np.ndarray  # (n,), with a mean of about 1


def _independent_scores(inputs: Inputs, count: int) -> np.ndarray:
    """Return ``(count, inputs)`` independent normal scores, from a scrambled Sobol' net."""
    net = spread_net(seed=0, key=(4, 0), dim=inputs.dim)  # the key only selects a fixed random stream
    return scores_of(points_between(net, start=0, stop=count))


def _points_at(inputs: Inputs, independent_scores: np.ndarray) -> np.ndarray:
    scores = couple(inputs.copula.blocks if inputs.copula else [], independent_scores)
    return inputs.from_unit(unit_of(scores))


def even_sample(inputs: Inputs, count: int) -> WeightedSample:
    """Return points from the inputs' distribution, which all have the weight 1."""
    return WeightedSample(_points_at(inputs, _independent_scores(inputs, count)), np.ones(count))


def widened_sample(inputs: Inputs, series: Series, count: int) -> WeightedSample | None:
    """Return an importance sample that reaches far along a series' directions, or None if it has no directions.

    The square of a high-degree term has much of its mean so far out that an even sample has few points there or none.
    So the normal scores are stretched along the directions, and each point's weight is the ratio of the two densities.
    """
    inner = series.inner if isinstance(series, ReframedSeries) else series
    if not (isinstance(inner, RidgeSeries) and len(inner.profile.used)):
        return None
    axes, _ = np.linalg.qr(inner.directions.strengths[inner.profile.used].T)  # (inputs, axes), orthonormal
    stretch = np.sqrt(1 + _ADDED_VARIANCE / np.sqrt(axes.shape[1]))
    scores = _independent_scores(inputs, count)
    along = scores @ axes
    scores += (stretch - 1) * along @ axes.T
    log_weights = np.sum(np.log(stretch) - (stretch**2 - 1) * along**2 / 2, axis=1)
    return WeightedSample(_points_at(inputs, scores), np.exp(log_weights))
