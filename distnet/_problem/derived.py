"""Distributions that distnet makes from others, and can store: a kernel density, a smoothed sample, a truncated one."""

import math
from typing import Any

import numpy as np

from .._errors import DistnetError
from . import scipy_names

_MOST_CENTRES, _GRID, _REACH = 2048, 8193, 9.0  # the last in widths


class KernelDensity:
    """A mixture of normal laws of one width. Its normal score is tabulated, so that it is quick to invert."""

    def __init__(self, centres: Any, weights: Any, width: float) -> None:
        from scipy.special import ndtr, ndtri

        self.description: dict[str, Any] = {"kernel_density": list(centres), "weights": list(weights), "width": width}
        centres, weights = np.array(centres), np.array(weights)
        # Half of the grid follows the centres, in case an outlier stretches the range.
        near = np.quantile(centres, np.linspace(0, 1, 128))[:, None] + width * np.linspace(-_REACH, _REACH, 64)
        grid = np.union1d(np.linspace(near.min(), near.max(), _GRID), near)
        parts = np.array_split(grid[:, None], 64)
        tails = [np.hstack([ndtr(sign * (part - centres) / width) @ weights for part in parts]) for sign in (1, -1)]
        scores = np.where(tails[0] < 0.5, ndtri(np.minimum(tails[0], 1)), -ndtri(np.minimum(tails[1], 1)))
        rising = np.append(True, scores[1:] > np.maximum.accumulate(scores)[:-1]) & np.isfinite(scores)
        self._grid, self._scores = grid[rising], scores[rising]

    @property
    def kinks(self) -> np.ndarray:
        return self._grid

    @classmethod
    def of(cls, estimate: Any) -> "KernelDensity":
        """From SciPy's ``gaussian_kde``."""
        if estimate.d != 1:
            raise DistnetError("a kernel density of several variables makes them dependent. Give one for each input.")
        centres, weights = estimate.dataset[0], estimate.weights
        if len(centres) > _MOST_CENTRES:  # neighbours merge, which keeps the mean
            bins = ((centres - centres.min()) / np.ptp(centres) * (_MOST_CENTRES - 1)).astype(int)
            sums, weights = np.bincount(bins, centres * weights), np.bincount(bins, weights)
            centres, weights = sums[weights > 0] / weights[weights > 0], weights[weights > 0]
        return cls(centres.astype(float).tolist(), weights.tolist(), math.sqrt(estimate.covariance[0, 0]))

    def quadrature(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights: Gauss' rule around each centre."""
        (scores, shares), own = np.polynomial.hermite_e.hermegauss(order), self.description
        return np.add.outer(own["kernel_density"], own["width"] * scores).ravel(), np.outer(
            own["weights"], shares
        ).ravel()

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return np.interp(ndtri(unit), self._scores, self._grid)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(np.interp(values, self._grid, self._scores))


class SmoothedSample:
    """A column's own distribution, on its range. Its quantile function is straight between some knots."""

    _SHARES = (1 - np.cos(np.linspace(0, np.pi, 49))) / 2

    def __init__(self, knots: Any) -> None:
        self.description: dict[str, Any] = {"smoothed_sample": list(knots)}
        self._knots = np.array(knots)

    @property
    def kinks(self) -> np.ndarray:
        return self._knots

    @classmethod
    def of(cls, ordered: np.ndarray, low: float, high: float) -> "SmoothedSample":
        """By Harrell and Davis's estimates, as for at most 200 rows. A trace of the uniform law parts the ties."""
        from scipy.special import betainc

        size, shares = min(len(ordered), 200) + 1, cls._SHARES[1:-1, None]
        weights = np.diff(betainc(size * shares, size * (1 - shares), np.linspace(0, 1, len(ordered) + 1)))
        inner = np.sort(weights @ ((ordered - low) / (high - low))) * (1 - 1e-3) + 1e-3 * shares[:, 0]
        return cls([low, *(low + (high - low) * inner).tolist(), high])

    def support(self) -> tuple[float, float]:
        return self._knots[0], self._knots[-1]

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return np.interp(unit, self._SHARES, self._knots)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self._knots, self._SHARES)


class Truncated:
    """A continuous, frozen SciPy distribution, cut to a range."""

    def __init__(self, whole: Any, low: float, high: float) -> None:
        self._whole, self._ends = whole, (max(low, whole.support()[0]), min(high, whole.support()[1]))
        # In the upper tail, only the survival function has digits left.
        self._upper = bool(whole.cdf(self._ends[0]) > 0.5)
        self._start, end = self._share(np.array(self._ends))
        self._width = end - self._start
        if not (hasattr(whole.dist, "pdf") and low < high and abs(self._width) > 1e-200):
            raise DistnetError(f"low = {low} and high = {high} must cut a part out of a continuous distribution.")
        probes = np.array([0.1, 0.5, 0.9])
        inner = scipy_names.describe(whole, probes, whole.ppf(probes))
        self.description = {"truncated": [str(float(end)) for end in self._ends], "of": inner}  # JSON has no inf

    def _share(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._whole.sf(values) if self._upper else self._whole.cdf(values))

    def support(self) -> tuple[float, float]:
        return self._ends

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        inverse = self._whole.isf if self._upper else self._whole.ppf
        return np.clip(inverse(self._start + self._width * unit), *self._ends)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.clip((self._share(values) - self._start) / self._width, 0, 1)

    def pdf(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._whole.pdf(values)) / abs(self._width)


def truncate(whole: Any, low: float, high: float) -> Any:
    if whole.dist.name != "norm" or not low < high:
        return Truncated(whole, low, high)
    mean, deviation = float(whole.mean()), float(whole.std())
    ends = {"a": (low - mean) / deviation, "b": (high - mean) / deviation}
    return scipy_names.freeze("truncnorm", {**ends, "loc": mean, "scale": deviation})


def rebuild(description: dict[str, Any]) -> Any:
    if "smoothed_sample" in description:
        return SmoothedSample(description["smoothed_sample"])
    if "kernel_density" in description:
        return KernelDensity(description["kernel_density"], description["weights"], description["width"])
    if "truncated" in description:
        return Truncated(scipy_names.rebuild(description["of"]), *map(float, description["truncated"]))
    return scipy_names.rebuild(description)


def in_words(description: dict[str, Any]) -> str:
    if knots := description.get("smoothed_sample"):
        return f"spread like its rows on [{knots[0]:.10g}, {knots[-1]:.10g}]"
    if "kernel_density" in description:
        return f"a kernel density of {len(description['weights']):,} points, of width {description['width']:.4g}"
    if "truncated" in description:
        return f"{scipy_names.in_words(description['of'])} cut to [{', '.join(description['truncated'])}]"
    return scipy_names.in_words(description)
