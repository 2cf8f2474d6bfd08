"""Distributions from their mean and standard deviation (the method of moments), as reliability engineers give them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import DistnetError
from .derived import truncate
from .scipy_names import freeze

# Makes a frozen SciPy distribution from its mean, its standard deviation, and its lower and upper end.
_Maker = Callable[[float, float, float, float], Any]


class _Family(NamedTuple):
    """A family of distributions, and the ends that it has by default.

    A bound that the user gives moves a finite end. At an infinite end, it truncates the distribution.
    """

    make: _Maker
    low: float = -math.inf
    high: float = math.inf


def _gumbel(name: str, sign: int) -> _Maker:
    """Return the maker of Gumbel's distribution of maxima (`sign` +1) or of minima (-1)."""

    def make(mean: float, deviation: float, low: float, high: float) -> Any:
        scale = deviation * math.sqrt(6) / math.pi
        return freeze(name, {"loc": mean - sign * np.euler_gamma * scale, "scale": scale})

    return make


def _weibull(mean: float, deviation: float, low: float, high: float) -> Any:
    """Solve ``gamma(1 + 2 / k) / gamma(1 + 1 / k)^2 = 1 + cv^2`` for the shape k, with cv measured from `low`."""
    from scipy.optimize import brentq

    log_ratio = math.log1p((deviation / (mean - low)) ** 2)

    def excess(inverse_shape: float) -> float:
        return math.lgamma(1 + 2 * inverse_shape) - 2 * math.lgamma(1 + inverse_shape) - log_ratio

    inverse_shape = brentq(excess, 0, 1000, xtol=1e-15)
    scale = (mean - low) / math.gamma(1 + inverse_shape)
    return freeze("weibull_min", {"c": 1 / inverse_shape, "loc": low, "scale": scale})


def _gamma(mean: float, deviation: float, low: float, high: float) -> Any:
    return freeze("gamma", {"a": ((mean - low) / deviation) ** 2, "loc": low, "scale": deviation**2 / (mean - low)})


def _exponential(mean: float, deviation: float, low: float, high: float) -> Any:
    return freeze("expon", {"loc": mean - deviation, "scale": deviation})


def _beta(mean: float, deviation: float, low: float, high: float) -> Any:
    size = (mean - low) * (high - mean) / deviation**2 - 1  # the sum of the two shape parameters
    if size <= 0:
        raise DistnetError(f"no beta law on [{low:g}, {high:g}] with this mean has so large a std. Check min and max.")
    share = (mean - low) / (high - low)
    return freeze("beta", {"a": share * size, "b": (1 - share) * size, "loc": low, "scale": high - low})


BY_MOMENTS = {
    "gumbel": _Family(_gumbel("gumbel_r", 1)),
    "gumbelmin": _Family(_gumbel("gumbel_l", -1)),
    "weibull": _Family(_weibull, low=0.0),
    "gamma": _Family(_gamma, low=0.0),
    "exponential": _Family(_exponential),
    "beta": _Family(_beta, low=0.0, high=1.0),
}


def by_moments(law: str, row: Mapping[str, float]) -> Any:
    """Return the distribution of the family `law` with a row's "mean" and "std", within its "low" and "high".

    The moments are those before any truncation.
    """
    family = BY_MOMENTS[law]
    mean = row.get("mean", math.nan)
    deviation = row.get("std", mean if law == "exponential" else math.nan)
    low = row.get("low", family.low)
    high = row.get("high", family.high)
    if not deviation > 0 or math.isnan(mean):
        raise DistnetError(f"{law} needs the columns mean and std, or mean and cov, and a deviation above 0.")
    if not low < mean < high:
        raise DistnetError(f"the mean of this {law} law must lie between {low:g} and {high:g}. Set min and max.")
    distribution = family.make(mean, deviation, low, high)
    is_cut_below = math.isinf(family.low) and math.isfinite(low)
    is_cut_above = math.isinf(family.high) and math.isfinite(high)
    return truncate(distribution, low, high) if is_cut_below or is_cut_above else distribution
