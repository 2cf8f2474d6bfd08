"""A quick way to get the inputs' probabilities or normal scores at one point, with the same bits as in a batch."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._problem.marginals import Distribution
from ..families import BARE_SCORE, FAR_SHARE, SCORE_LIMIT, variable_at
from .steps import Wanted

# The quantiles at which the quick way must give the same bits as the ordinary one. They cover both tails.
_PROBES = np.array([1e-7, 0.003, 0.07, 0.21, 0.38, 0.5, 0.63, 0.82, 0.95, 0.993, 0.9999])
# From this many inputs with one kind of distribution, one call for all of them is quicker than a call for each.
_FEWEST_TOGETHER = 12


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


def _as_in_batch(marginal: Distribution, is_score: bool, values: np.ndarray) -> np.ndarray:
    return variable_at(BARE_SCORE, marginal, values) if is_score else marginal.probability(values)


@functools.lru_cache(maxsize=4096)
def _probed(marginal: Distribution, is_score: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return an input's values at the probes, and what a batch gives for them."""
    values = marginal.quantile(_PROBES)
    return values, _as_in_batch(marginal, is_score, values)


@functools.lru_cache(maxsize=4096)
def _at_one_value(marginal: Distribution, is_score: bool) -> Callable[[float], float]:
    """Return the function from one value of an input to its normal score if `is_score`, or to its probability."""

    def slow(value: float) -> float:
        return float(_as_in_batch(marginal, is_score, np.array([value]))[0])

    with contextlib.suppress(Exception):  # it is no frozen SciPy distribution
        direct = _direct(marginal, is_score, slow)
        values, expected = _probed(marginal, is_score)
        if [direct(value) for value in values.tolist()] == expected.tolist():
            return direct
    return slow


def _direct_together(marginals: Sequence[Distribution], is_score: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Return the like of `_direct` for one value of each of many inputs, which differ only in their parameters."""
    names = marginals[0].description["parameters"]
    parameters = {
        name: np.array([marginal.description["parameters"][name] for marginal in marginals]) for name in names
    }
    origins = parameters.pop("loc")
    scales = parameters.pop("scale")
    shapes = list(parameters.values())
    family = marginals[0].source.dist
    low, high = family.support(*shapes)
    cdf = family._cdf  # noqa: SLF001 - what SciPy documents for a subclass to define
    survival = family._sf  # noqa: SLF001 - likewise

    def at(values: np.ndarray) -> np.ndarray:
        standardized = (values - origins) / scales
        if not ((low < standardized) & (standardized < high)).all():
            pairs = zip(marginals, values.tolist(), strict=True)
            return np.array([_at_one_value(marginal, is_score)(value) for marginal, value in pairs])
        probabilities = np.asarray(cdf(standardized, *shapes))
        if not is_score:
            return probabilities
        scores = ndtri(probabilities)
        far = (probabilities > FAR_SHARE).nonzero()[0]
        if len(far):
            scores[far] = -ndtri(survival(standardized[far], *(shape[far] for shape in shapes)))
        return np.asarray(scores.clip(-SCORE_LIMIT, SCORE_LIMIT))

    return at


def _together(marginals: Sequence[Distribution], is_score: bool) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return `_direct_together` if it saves time and gives the bits of a batch, and else None."""
    if len(marginals) >= _FEWEST_TOGETHER:
        with contextlib.suppress(Exception):  # they are no frozen SciPy distributions
            direct = _direct_together(marginals, is_score)
            values, expected = np.stack([_probed(marginal, is_score) for marginal in marginals], axis=-1)
            if np.array_equal([direct(point) for point in values], expected):
                return direct
    return None


class _Group(NamedTuple):
    """Inputs whose scores or probabilities come from one call."""

    inputs: np.ndarray
    positions: np.ndarray  # of the results in the extended point
    low: np.ndarray
    high: np.ndarray
    function: Callable[[np.ndarray], np.ndarray]


class GivenValues:
    """Extends a point by the values that a program's `Given` steps read.

    `low` and `high` have each input's usual range. Further out in a tail, a cdf may fail.
    """

    def __init__(self, wanted: Sequence[Wanted], low: np.ndarray, high: np.ndarray) -> None:
        dim = len(low)
        self._size = dim + len(wanted)
        by_kind: dict[tuple[str | None, bool], list[int]] = {}
        for n, (_, marginal, is_score) in enumerate(wanted):
            by_kind.setdefault((marginal.description.get("scipy"), is_score), []).append(n)

        self._groups: list[_Group] = []
        # The fields of a group, for one input. A plain tuple is quicker to unpack.
        self._singles: list[tuple[int, int, float, float, Callable[[float], float]]] = []
        for (_, is_score), members in by_kind.items():
            function = _together([wanted[n].marginal for n in members], is_score)
            if function:
                inputs = np.array([wanted[n].input for n in members])
                self._groups.append(_Group(inputs, dim + np.array(members), low[inputs], high[inputs], function))
                continue
            for n in members:
                j, marginal, _ = wanted[n]
                self._singles.append((j, dim + n, float(low[j]), float(high[j]), _at_one_value(marginal, is_score)))

    def after(self, point: np.ndarray) -> np.ndarray | None:
        """Return the ``(inputs,)`` point followed by those values, or None if it is outside a usual range."""
        extended = np.empty(self._size)
        extended[: len(point)] = point
        for j, position, low, high, function in self._singles:
            value = point.item(j)
            if not low <= value <= high:
                return None
            extended[position] = function(value)
        for group in self._groups:
            values = point[group.inputs]
            if not ((group.low <= values) & (values <= group.high)).all():
                return None
            extended[group.positions] = group.function(values)
        return extended
