"""Distributions that distnet makes from others and can store: a kernel density, a smoothed sample, a truncated one.

Each has SciPy's ``ppf`` and ``cdf``, and a JSON `description` from which `rebuild` makes it again.
"""

import math
from typing import Any

import numpy as np

from .._errors import DistnetError
from . import scipy_names

# The most kernels in a density. More are merged, which bounds the work and the size of the description.
_MOST_CENTRES = 2048
# The evenly spaced points at which a kernel density is tabulated.
_GRID = 8193
# How far that table reaches beyond the centres, in standard deviations of a kernel.
_REACH = 9.0
# A sample is smoothed at least as much as one of so many rows.
_SMOOTHING_ROWS = 200
# The share of the uniform quantiles that is mixed into a smoothed sample's, so that tied knots differ.
_UNIFORM_SHARE = 1e-3


class KernelDensity:
    """A Gaussian kernel density: a mixture of normal distributions that all have the standard deviation `width`.

    Its normal score is tabulated and interpolated linearly, so that it is quick to invert.
    """

    def __init__(self, centres: Any, weights: Any, width: float) -> None:
        from scipy.special import ndtr, ndtri

        self.description: dict[str, Any] = {"kernel_density": list(centres), "weights": list(weights), "width": width}
        centres = np.array(centres)
        weights = np.array(weights)
        # Half of the grid follows the centres, in case an outlier stretches the range.
        near = np.quantile(centres, np.linspace(0, 1, 128))[:, None] + width * np.linspace(-_REACH, _REACH, 64)
        grid = np.union1d(np.linspace(near.min(), near.max(), _GRID), near)

        parts = np.array_split(grid[:, None], 64)  # to bound the memory
        below = np.hstack([ndtr((part - centres) / width) @ weights for part in parts])
        above = np.hstack([ndtr((centres - part) / width) @ weights for part in parts])
        # The smaller tail has the more digits.
        scores = np.where(below < 0.5, ndtri(np.minimum(below, 1)), -ndtri(np.minimum(above, 1)))
        rising = np.append(True, scores[1:] > np.maximum.accumulate(scores)[:-1]) & np.isfinite(scores)
        self._grid = grid[rising]
        self._scores = scores[rising]

    @property
    def kinks(self) -> np.ndarray:
        """The values at which the tabulated cdf is not smooth."""
        return self._grid

    @classmethod
    def of(cls, estimate: Any) -> "KernelDensity":
        """Convert SciPy's ``gaussian_kde`` of one variable."""
        if estimate.d != 1:
            raise DistnetError("a kernel density of several variables makes them dependent. Give one for each input.")
        centres = estimate.dataset[0]
        weights = estimate.weights
        if len(centres) > _MOST_CENTRES:  # neighbours merge, which keeps the mean
            bins = ((centres - centres.min()) / np.ptp(centres) * (_MOST_CENTRES - 1)).astype(int)
            weighted_sums = np.bincount(bins, centres * weights)
            bin_weights = np.bincount(bins, weights)
            is_filled = bin_weights > 0
            weights = bin_weights[is_filled]
            centres = weighted_sums[is_filled] / weights
        return cls(centres.astype(float).tolist(), weights.tolist(), math.sqrt(estimate.covariance[0, 0]))

    def quadrature(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes and unnormalised weights of a Gauss-Hermite rule of `order` points around each centre."""
        scores, rule_weights = np.polynomial.hermite_e.hermegauss(order)
        nodes = np.add.outer(self.description["kernel_density"], self.description["width"] * scores)
        weights = np.outer(self.description["weights"], rule_weights)
        return nodes.ravel(), weights.ravel()

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return np.interp(ndtri(unit), self._scores, self._grid)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(np.interp(values, self._grid, self._scores))


class SmoothedSample:
    """The smoothed empirical distribution of a column, on its range. Its quantile function is linear between knots."""

    # The probabilities of the knots, which crowd toward the tails. Stores depend on them.
    _SHARES = (1 - np.cos(np.linspace(0, np.pi, 49))) / 2

    def __init__(self, knots: Any) -> None:
        self.description: dict[str, Any] = {"smoothed_sample": list(knots)}
        self._knots = np.array(knots)

    @property
    def kinks(self) -> np.ndarray:
        """The values at which the cdf is not smooth."""
        return self._knots

    @classmethod
    def of(cls, ordered: np.ndarray, low: float, high: float) -> "SmoothedSample":
        """Smooth a sorted sample between two bounds, by the quantile estimator of Harrell and Davis (1982).

        The p-quantile of n rows is a mean of the order statistics, weighted by the beta distribution with the
        parameters ``(n + 1) p`` and ``(n + 1) (1 - p)``.
        """
        from scipy.special import betainc

        size = min(len(ordered), _SMOOTHING_ROWS) + 1
        shares = cls._SHARES[1:-1, None]
        weights = np.diff(betainc(size * shares, size * (1 - shares), np.linspace(0, 1, len(ordered) + 1)))
        quantiles = np.sort(weights @ ((ordered - low) / (high - low)))
        inner = quantiles * (1 - _UNIFORM_SHARE) + _UNIFORM_SHARE * shares[:, 0]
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
        self._whole = whole
        least, greatest = whole.support()
        self._ends = (max(low, least), min(high, greatest))
        # In the upper tail, only the survival function has digits left.
        self._upper = bool(whole.cdf(self._ends[0]) > 0.5)
        self._start, end = self._share(np.array(self._ends))
        self._width = end - self._start  # the probability that is kept, negated in the upper tail
        if not (hasattr(whole.dist, "pdf") and low < high and abs(self._width) > 1e-200):
            raise DistnetError(f"low = {low} and high = {high} must cut a part out of a continuous distribution.")
        probes = np.array([0.1, 0.5, 0.9])
        inner = scipy_names.describe(whole, probes, whole.ppf(probes))
        self.description = {"truncated": [str(float(end)) for end in self._ends], "of": inner}  # JSON has no inf

    def _share(self, values: np.ndarray) -> np.ndarray:
        """Return the untruncated cdf, or the survival function if the range lies in the upper tail."""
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
    """Cut a frozen SciPy distribution to a range. A normal one becomes SciPy's own ``truncnorm``."""
    if whole.dist.name != "norm" or not low < high:
        return Truncated(whole, low, high)
    mean = float(whole.mean())
    deviation = float(whole.std())
    ends = {"a": (low - mean) / deviation, "b": (high - mean) / deviation}
    return scipy_names.freeze("truncnorm", {**ends, "loc": mean, "scale": deviation})


def rebuild(description: dict[str, Any]) -> Any:
    """Make a distribution of this module, or one of SciPy's, from its description."""
    if "smoothed_sample" in description:
        return SmoothedSample(description["smoothed_sample"])
    if "kernel_density" in description:
        return KernelDensity(description["kernel_density"], description["weights"], description["width"])
    if "truncated" in description:
        return Truncated(scipy_names.rebuild(description["of"]), *map(float, description["truncated"]))
    return scipy_names.rebuild(description)


def in_words(description: dict[str, Any]) -> str:
    """Name a described distribution for a message."""
    knots = description.get("smoothed_sample")
    if knots:
        return f"spread like its rows on [{knots[0]:.10g}, {knots[-1]:.10g}]"
    if "kernel_density" in description:
        return f"a kernel density of {len(description['weights']):,} points, of width {description['width']:.4g}"
    if "truncated" in description:
        return f"{scipy_names.in_words(description['of'])} cut to [{', '.join(description['truncated'])}]"
    return scipy_names.in_words(description)
