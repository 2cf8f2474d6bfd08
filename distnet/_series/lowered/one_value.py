"""A quick way to get an input's probability or normal score at one value, with the same bits as in a batch."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..._problem.marginals import Distribution
from ..families import BARE_SCORE, FAR_SHARE, SCORE_LIMIT, bounded_score, variable_at

# The quantiles at which the quick way must give the same bits as the ordinary one. They cover both tails.
_PROBES = np.array([1e-7, 0.003, 0.07, 0.21, 0.38, 0.5, 0.63, 0.82, 0.95, 0.993, 0.9999])


def _direct(marginal: Distribution, is_score: bool, slow: Callable[[float], float]) -> Callable[[float], float]:
    """Return a function that calls SciPy's formulas without the checks around them, which take 30 microseconds.

    It falls back on `slow` outside the support, and for a score that must be clipped.
    """
    parameters = dict(marginal.description["parameters"])
    origin = parameters.pop("loc")
    scale = parameters.pop("scale")
    shapes = [np.array([shape]) for shape in parameters.values()]
    family = marginal.source.dist
    low, high = family.support(*parameters.values())
    cdf = family._cdf  # noqa: SLF001 - what SciPy documents for a subclass to define
    survival = family._sf  # noqa: SLF001 - likewise

    def at(value: float) -> float:
        standardized = (value - origin) / scale
        if not low < standardized < high:
            return slow(value)
        argument = np.array([standardized])
        probability = cdf(argument, *shapes).item()
        if not is_score:
            return float(probability)
        score = -ndtri(survival(argument, *shapes).item()) if probability > FAR_SHARE else ndtri(probability)
        return float(score if abs(score) < SCORE_LIMIT else slow(value))

    return at


@functools.lru_cache(maxsize=4096)
def at_one_value(marginal: Distribution, is_score: bool) -> Callable[[float], float]:
    """Return the function from one value of an input to its normal score if `is_score`, or to its probability."""
    function = functools.partial(variable_at, BARE_SCORE, marginal) if is_score else marginal.probability

    def slow(value: float) -> float:
        return float(function(np.array([value]))[0])

    with contextlib.suppress(Exception):  # it is no frozen SciPy distribution
        direct = _direct(marginal, is_score, slow)
        values = marginal.quantile(_PROBES)
        if [direct(value) for value in values.tolist()] == function(values).tolist():
            return direct
    return slow


@functools.lru_cache(maxsize=4096)
def bounded_at_one_value(marginal: Distribution) -> Callable[[float], float]:
    """Return the function from one value of the input to its bounded score."""
    score = at_one_value(marginal, True)
    return lambda value: float(bounded_score(np.asarray(score(value))))
