"""An input's probability or normal score at one value, with the bits that a batch gets."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..._problem.marginals import Distribution
from ..families import BARE_SCORE, FAR_SHARE, SCORE_LIMIT, bounded_score, variable_at

_PROBES = np.array([1e-7, 0.003, 0.07, 0.21, 0.38, 0.5, 0.63, 0.82, 0.95, 0.993, 0.9999])


def _direct(marginal: Distribution, is_score: bool, slow: Callable[[float], float]) -> Callable[[float], float]:
    """SciPy's own formulas, without the checks around them that take 30 microseconds."""
    parameters, family = dict(marginal.description["parameters"]), marginal.source.dist
    origin, scale = parameters.pop("loc"), parameters.pop("scale")
    shapes, (low, high) = [np.array([each]) for each in parameters.values()], family.support(*parameters.values())
    cdf, tail = family._cdf, family._sf  # noqa: SLF001 - what SciPy documents for a subclass to define

    def at(value: float) -> float:
        if not low < (standard := (value - origin) / scale) < high:
            return slow(value)
        share = cdf(own := np.array([standard]), *shapes).item()
        if not is_score:
            return float(share)
        score = -ndtri(tail(own, *shapes).item()) if share > FAR_SHARE else ndtri(share)
        return float(score if abs(score) < SCORE_LIMIT else slow(value))

    return at


@functools.lru_cache(maxsize=4096)
def at_one_value(marginal: Distribution, is_score: bool) -> Callable[[float], float]:
    function = functools.partial(variable_at, BARE_SCORE, marginal) if is_score else marginal.probability

    def slow(value: float) -> float:
        return float(function(np.array([value]))[0])

    with contextlib.suppress(Exception):  # it is no frozen SciPy distribution
        direct, values = _direct(marginal, is_score, slow), marginal.quantile(_PROBES)
        if [*map(direct, values.tolist())] == function(values).tolist():
            return direct
    return slow


@functools.lru_cache(maxsize=4096)
def bounded_at_one_value(marginal: Distribution) -> Callable[[float], float]:
    """Return the function from one value of the input to its bounded score."""
    score = at_one_value(marginal, True)
    return lambda value: float(bounded_score(np.asarray(score(value))))
