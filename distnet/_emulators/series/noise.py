"""The scatter of a model's runs about its mean, as repeated runs show it."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._data.repeats import Repeats

_SCORES = np.linspace(-2.5, 2.5, 11)
_PER_BIN, _MOST_BINS = 40, 8  # degrees of freedom
_TRUSTED = 60  # degrees of freedom, at which the runs count as much as the normal law
_LEAST_LEFT = 0.33  # of the squared error in the folds; a smaller difference of two estimates is not to be trusted


class Noise(NamedTuple):
    """That of a curve or field is normal, and the same at all points."""

    deviations: np.ndarray  # by cell
    freedom: int
    levels: np.ndarray  # of the mean
    factors: np.ndarray  # of the deviation, at those
    shape: np.ndarray  # the quantiles at `_SCORES`, for a deviation of 1

    @classmethod
    def of(cls, repeats: Repeats | None) -> "Noise | None":
        """Return the noise that repeated runs show, or None if no such runs differ."""
        if repeats is None:
            return None
        from scipy.special import ndtr

        plain = cls(repeats.deviations, repeats.freedom, np.zeros(1), np.ones(1), _SCORES)
        if len(repeats.deviations) > 1:
            return plain
        ratios, order = repeats.departures / repeats.deviations[0], np.argsort(repeats.means, kind="stable")
        bins = np.array_split(order, int(np.clip(repeats.freedom // _PER_BIN, 1, _MOST_BINS)))
        logs = np.log([max(np.mean(ratios[each] ** 2), 1e-6) for each in bins]) / 2
        # Bins differ by chance too (James and Stein).
        logs *= max(0.0, 1 - 2 * len(bins) / (2 * repeats.freedom) / max(logs.var(), 1e-12))
        found = plain._replace(levels=np.array([np.median(repeats.means[each]) for each in bins]), factors=np.exp(logs))
        ratios = ratios / found.factors_at(repeats.means)
        trust = repeats.freedom / (repeats.freedom + _TRUSTED)
        shape = trust * np.quantile(ratios, ndtr(_SCORES)) + (1 - trust) * _SCORES * math.sqrt(np.mean(ratios**2))
        return found._replace(shape=shape)

    def factors_at(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.levels, self.factors)

    def at(self, scores: Any, values: np.ndarray) -> np.ndarray:
        """Its quantiles at these normal scores, for these means, in units of the `deviations`."""
        slopes = (self.shape[[4, -1]] - self.shape[[0, -5]]) / (_SCORES[4] - _SCORES[0])
        beyond = np.minimum(scores - _SCORES[0], 0) * slopes[0] + np.maximum(scores - _SCORES[-1], 0) * slopes[1]
        return np.asarray((np.interp(scores, _SCORES, self.shape) + beyond) * self.factors_at(values))

    @property
    def spread(self) -> float:
        """The relative standard error of a deviation."""
        return math.sqrt(len(self.levels) / (2 * self.freedom))

    def cell(self, number: int) -> "Noise":
        return self._replace(deviations=self.deviations[[number]])

    def record(self) -> dict[str, Any]:
        """All but the `deviations`."""
        return {name: np.asarray(getattr(self, name)).tolist() for name in self._fields[1:]}

    @classmethod
    def restore(cls, record: dict[str, Any], deviations: np.ndarray) -> "Noise":
        return cls(deviations, record["freedom"], *(np.array(record[name]) for name in cls._fields[2:]))


def without_noise(repeats: Repeats | None, errors: Any) -> np.ndarray:
    """By cell, the factor from the error against the points' means to that against the model's own mean."""
    if repeats is None:
        return np.ones(np.size(errors))
    surely = repeats.left * max(0.0, 1 - math.sqrt(8 / repeats.freedom))
    with np.errstate(all="ignore"):
        return np.sqrt(np.fmax(1 - surely * (repeats.deviations / errors) ** 2, _LEAST_LEFT))
