"""A series in directions, seen as an ordinary series in more inputs.

The directions count as further inputs, after the real ones, and each point gains their values as further columns. Code
that looks at one input at a time, for a jump or for the values of the terms, then serves directions unchanged.

The further inputs are only roughly standard normal, and they depend on the real ones. So this view gives no moments.

A series *in directions* (`RidgeSeries`) has terms in a few *directions*, each of which is a weighted sum of functions
of single inputs. Those terms are its *profile*, and its terms in the inputs themselves are its *rest*.
"""

import functools

import numpy as np

from .._problem.copula import normal_net, unit_of
from .._problem.inputs import Inputs
from .bundle import Bundle
from .ridge import RidgeSeries, direction_inputs
from .series import Series

# The points of a `fixed_sample`. They give a standard deviation to a percent or two.
_SAMPLE_POINTS = 2048


def fixed_sample(inputs: Inputs) -> np.ndarray:
    """Return evenly spread ``(n, inputs)`` points, on which to measure what the coefficients do not tell."""
    return inputs.to_physical(unit_of(normal_net(inputs.dim, _SAMPLE_POINTS, np.random.default_rng(0))))


def extended(series: Series) -> Series:
    """Return the series in which any directions count as further inputs."""
    return series.extended if isinstance(series, RidgeSeries) else series


def extended_bundle(bundle: Bundle) -> Bundle:
    """Return the bundle in which any directions count as further inputs. It has the same components and link."""
    if not isinstance(bundle.shared, RidgeSeries):
        return bundle
    other = Bundle(bundle.shared.extended, bundle.matrix, bundle.loadings, bundle.offset)
    other.link = bundle.link
    return other


class Extension:
    """The inputs and the points that an `extended` series takes. Without directions, they stay as they are."""

    def __init__(self, series: Series, inputs: Inputs) -> None:
        self._real_inputs = inputs
        self._directions = series.directions if isinstance(series, RidgeSeries) else None

    @functools.cached_property
    def inputs(self) -> Inputs:
        """The real inputs and then the directions. Those of a series in directions have no copula, nor real names."""
        if self._directions is None:
            return self._real_inputs
        marginals = [*self._real_inputs.marginals, *direction_inputs(self._directions.count).marginals]
        return Inputs([f"x{j}" for j in range(len(marginals))], marginals)

    def points(self, points: np.ndarray) -> np.ndarray:
        """Append the directions' values to ``(n, real inputs)`` points in the user's units."""
        if self._directions is None:
            return points
        return np.hstack([points, self._directions.at_points(self._real_inputs, points).T])
