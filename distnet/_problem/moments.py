"""Distributions from their mean and standard deviation, as reliability engineers give them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import DistnetError
from .derived import truncate
from .scipy_names import freeze


def _gumbel(name: str, sign: int) -> Callable[[float, float, float, float], Any]:
    def make(mean: float, deviation: float, low: float, high: float) -> Any:
        scale = deviation * math.sqrt(6) / math.pi
        return freeze(name, {"loc": mean - sign * np.euler_gamma * scale, "scale": scale})

    return make


def _weibull(mean: float, deviation: float, low: float, high: float) -> Any:
    from scipy.optimize import brentq

    def excess(inverse: float) -> float:
        return math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse) - math.log1p((deviation / (mean - low)) ** 2)

    inverse = brentq(excess, 0, 1000, xtol=1e-15)
    return freeze("weibull_min", {"c": 1 / inverse, "loc": low, "scale": (mean - low) / math.gamma(1 + inverse)})


def _gamma(mean: float, deviation: float, low: float, high: float) -> Any:
    return freeze("gamma", {"a": ((mean - low) / deviation) ** 2, "loc": low, "scale": deviation**2 / (mean - low)})


def _exponential(mean: float, deviation: float, low: float, high: float) -> Any:
    return freeze("expon", {"loc": mean - deviation, "scale": deviation})


def _beta(mean: float, deviation: float, low: float, high: float) -> Any:
    if (size := (mean - low) * (high - mean) / deviation**2 - 1) <= 0:
        raise DistnetError(f"no beta law on [{low:g}, {high:g}] with this mean has so large a std. Check min and max.")
    share = (mean - low) / (high - low)
    return freeze("beta", {"a": share * size, "b": (1 - share) * size, "loc": low, "scale": high - low})


# Each with the ends that it has by default. Other bounds cut it off.
BY_MOMENTS = {
    "gumbel": (_gumbel("gumbel_r", 1), -math.inf, math.inf),
    "gumbelmin": (_gumbel("gumbel_l", -1), -math.inf, math.inf),
    "weibull": (_weibull, 0.0, math.inf),
    "gamma": (_gamma, 0.0, math.inf),
    "exponential": (_exponential, -math.inf, math.inf),
    "beta": (_beta, 0.0, 1.0),
}


def by_moments(law: str, row: Mapping[str, float]) -> Any:
    make, least, most = BY_MOMENTS[law]
    mean, low, high = row.get("mean", math.nan), row.get("low", least), row.get("high", most)
    if not (deviation := row.get("std", mean if law == "exponential" else math.nan)) > 0 or math.isnan(mean):
        raise DistnetError(f"{law} needs the columns mean and std, or mean and cov, and a deviation above 0.")
    if not low < mean < high:
        raise DistnetError(f"the mean of this {law} law must lie between {low:g} and {high:g}. Set min and max.")
    whole, cuts = make(mean, deviation, low, high), (low > least == -math.inf, high < most == math.inf)
    return truncate(whole, low, high) if any(cuts) else whole
