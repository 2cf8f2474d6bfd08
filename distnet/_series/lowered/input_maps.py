"""Steps from one input to what a series needs of it: its check, its variable, its probability or its normal score."""

import functools
import math

import numpy as np

from ..._problem.choice import MAX_VALUES, Levels
from ..._problem.copula import scores_of, unit_of
from ..._problem.marginals import Bounds, Distribution, Marginal
from ..families import BARE_SCORE, BOUNDED_SCORE, PROBABILITY, SCORE_LIMIT, VALUE, Family, bounded_score, variable_at
from .one_value import at_one_value, bounded_at_one_value
from .steps import Affine, Bisection, Clip, Combination, Fraction, Logarithm, Require, Spline, Steps
from .tabulation import LARGEST, Function, TabulationError, spline, thresholds

_EXACT_DIGITS, _COARSE_DIGITS = 16, 10  # up to the first, a Walsh series gets the exact edge of each cell
_SCORES = np.arange(-8.0, 9)
_UNIT = Bounds(0.0, 1.0)


def _parameters(marginal: Marginal, name: str) -> dict[str, float]:
    """Those of a frozen SciPy distribution, if it has this name."""
    own = marginal.description
    return dict(own["parameters"]) if (own.get("scipy"), own.get("form")) == (name, "frozen") else {}


@functools.lru_cache(maxsize=256)
def _listed(marginal: Marginal) -> np.ndarray | None:
    """A discrete input's values. None if they are many or endless, and one apart."""
    if not isinstance(marginal, Distribution):
        return marginal.nodes if isinstance(marginal, Levels) else None
    if "xk" in (own := marginal.description.get("parameters", {})):
        return np.add(own["xk"], own["loc"])[np.greater(own["pk"], 0)]
    values = np.unique(marginal.quantile(np.append(unit_of(np.linspace(-7, 7, 141)), np.arange(1, 1024) / 1024)))
    if np.all(np.diff(values) % 1 == 0):
        if not marginal.high - marginal.low < MAX_VALUES:
            return None
        values = np.arange(marginal.low, marginal.high + 0.5)
    if not marginal.mass(values).sum() > 1 - 1e-9:
        raise TabulationError("its values cannot be listed")
    return values[marginal.mass(values) > 0]


def _middle(marginal: Marginal) -> float:
    return float(marginal.quantile(np.array([0.5]))[0])


def _nearest(steps: Steps, source: int, values: np.ndarray) -> int:
    """As `Levels.place`."""
    return steps.add(Bisection(source, np.nextafter(values[:-1] / 2 + values[1:] / 2, np.inf)))


def look_up(steps: Steps, source: int, values: np.ndarray, results: np.ndarray) -> int:
    """The result that goes with the nearest value."""
    rows = np.column_stack([0 * values, 0 * values, results])
    return steps.add(Spline(source, _nearest(steps, source, values), rows))


def require_value(steps: Steps, source: int, marginal: Marginal, j: int) -> None:
    """That a discrete input can take."""
    if (values := _listed(marginal)) is None:
        steps.add(Require(steps.add(Fraction(steps.add(Affine(source, _middle(marginal), 1.0)))), 0.0, 0.0, j))
    else:
        rows = np.column_stack([values, 1 / np.maximum(np.abs(values), 1e-100), 0 * values, 1 + 0 * values])
        steps.add(Require(steps.add(Spline(source, _nearest(steps, source, values), rows)), -1e-12, 1e-12, j))


def _end(function: Function, marginal: Marginal, side: int, limit: float) -> float:
    """Beyond which it stays level. Steps go outward one by one, since a cdf may break far from where it is used."""
    bound, (inner, middle, outer) = (
        (marginal.low, marginal.high)[side > 0],
        marginal.quantile(unit_of(np.arange(-1, 2))),
    )
    place, reach = middle, outer - inner
    while side * function(np.array([place]))[0] < side * limit and place != bound and reach < 1e100:
        inner, place, reach = place, side * min(side * middle + reach, side * bound), 2 * reach
    if side * function(np.array([place]))[0] < side * limit:
        return float(place)
    level = np.array([limit if side > 0 else np.nextafter(limit, np.inf)])
    [found] = thresholds(function, level, np.array([inner]), *sorted((inner, place)))
    return float(found if side > 0 else np.nextafter(found, -np.inf))


def _roughness(tail: Function, ends: np.ndarray) -> float:
    """How far a smooth curve misses it between two close points far out. It is 0 for a tail that keeps its digits."""
    places = np.linspace(ends[0], ends[1], 64)
    powers, values = np.vander((places - ends[0]) / (np.ptp(ends) or 1), 6), tail(places)
    miss = float(np.abs(powers @ np.linalg.lstsq(powers, values)[0] - values).max())
    return miss * (1e-18 < miss < 1e-13)


def _score_noise(marginal: Marginal) -> Function:
    """A tail that is worked out as a difference has few digits."""
    low, high, shares = 0.0, 2.0**-54, np.array([1e-8, 1.001e-8])
    if isinstance(marginal, Distribution):
        low = _roughness(marginal.probability, marginal.quantile(shares))
        high = _roughness(marginal.upper_tail, marginal.quantile(1 - shares[::-1]))
    return lambda t: 20 * np.exp(t**2 / 2) * np.where(t < 0, low, np.maximum(high, 2.0**-54 * (t < 2.4)))


def _normal_score(marginal: Marginal, values: np.ndarray) -> np.ndarray:
    """Far out, rounding may carry a cdf past 0 or 1."""
    scores = variable_at(BARE_SCORE, marginal, values)
    if (lost := np.isnan(scores)).any():
        low, high = marginal.quantile(np.array([1e-9, 1 - 1e-9]))
        scores[lost] = np.select([values[lost] < low, values[lost] > high], [-SCORE_LIMIT, SCORE_LIMIT], np.nan)
    return scores


@functools.lru_cache(maxsize=256)
def _table(marginal: Marginal, is_score: bool) -> np.ndarray:
    """Of the normal score, or of the probability."""
    function: Function = marginal.probability
    limits = (-SCORE_LIMIT, SCORE_LIMIT) if is_score else (2.0**-64, 1.0)
    if is_score and isinstance(marginal, Distribution):
        function = functools.partial(_normal_score, marginal)
    elif is_score:
        function, limits = scores_of, tuple(scores_of(np.arange(2.0)))
    ends = [_end(function, marginal, side, limit) for side, limit in zip((-1, 1), limits, strict=True)]
    scores = _SCORES
    if not is_score:  # a learned function may be steep at a bound; and tiny pieces there would have poor slopes
        is_bound = np.isfinite(bounds := [marginal.low, marginal.high])
        ends, scores = np.where(is_bound, bounds, ends).tolist(), np.clip(scores, *np.where(is_bound, 0, [-8, 8]))
    kinks = getattr(getattr(marginal, "source", None), "kinks", ())
    knots = np.unique(np.clip([*ends, *marginal.quantile(unit_of(scores)), *kinks], ends[0], ends[1]))
    return spline(function, knots, _score_noise(marginal) if is_score else np.zeros_like)


def _by_table(steps: Steps, source: int, rows: np.ndarray) -> int:
    inside = steps.add(Clip(source, float(rows[0, 0]), float(rows[-1, 0])))
    return steps.add(Spline(inside, steps.add(Bisection(inside, rows[1:, 0].copy())), rows))


def _common_values(marginal: Marginal) -> np.ndarray:
    """Of a discrete input, all but those that are next to impossible."""
    if (values := _listed(marginal)) is None:
        first, last = marginal.quantile(np.array([1e-15, 1 - 1e-15]))
        if not last - first < MAX_VALUES:
            raise TabulationError(f"it takes more than {MAX_VALUES:,} values")
        values = np.arange(max(marginal.low, first - 64), min(marginal.high, last + 64) + 0.5)
    return values


def probability(steps: Steps, source: int, marginal: Marginal) -> int:
    if isinstance(marginal, Bounds):
        return steps.add(Affine(source, marginal.low, marginal.high - marginal.low))
    if marginal.discrete:
        return look_up(steps, source, values := _common_values(marginal), marginal.probability(values))
    if own := _parameters(marginal, "uniform"):
        return steps.add(Clip(steps.add(Affine(source, own["loc"], own["scale"])), 0.0, 1.0))
    if steps.given is not None:
        return steps.add_given(source, at_one_value(marginal, False))
    return _by_table(steps, source, _table(marginal, False))


def score(steps: Steps, source: int, marginal: Marginal) -> int:
    if isinstance(marginal, Bounds):
        return _by_table(steps, probability(steps, source, marginal), _table(_UNIT, True))
    if steps.given is not None:
        return steps.add_given(source, at_one_value(marginal, True))
    if own := _parameters(marginal, "norm"):
        return steps.add(Clip(steps.add(Affine(source, own["loc"], own["scale"])), -SCORE_LIMIT, SCORE_LIMIT))
    if (own := _parameters(marginal, "lognorm")) and own["s"] < 50:
        reach = math.exp(SCORE_LIMIT * own["s"])
        ratio = steps.add(Clip(steps.add(Affine(source, own["loc"], own["scale"])), 1 / reach, reach))
        return steps.add(Affine(steps.add(Logarithm(ratio)), 0.0, own["s"]))
    return _by_table(steps, source, _table(marginal, True))


def variable(steps: Steps, source: int, family: Family, marginal: Marginal) -> int:
    """As `variable_at`."""
    if family.variable == VALUE:
        return source
    if family.variable == PROBABILITY or not isinstance(marginal, Distribution):
        return steps.add(Affine(probability(steps, source, marginal), 0.5, 0.5))
    if family.variable != BOUNDED_SCORE:
        return score(steps, source, marginal)
    if steps.given is not None:
        return steps.add_given(source, bounded_at_one_value(marginal))
    return _by_table(steps, score(steps, source, marginal), _bounded_score_table())


@functools.cache
def _bounded_score_table() -> np.ndarray:
    return spline(bounded_score, np.arange(-9.0, 10))


@functools.lru_cache(maxsize=64)
def _cell_edges(marginal: Marginal, digits: int, by_score: bool) -> np.ndarray:
    levels = np.arange(1, 1 << digits) / (1 << digits)
    if by_score:
        return thresholds(
            lambda t: marginal.probability(marginal.quantile(unit_of(t))), levels, scores_of(levels), -9, 9
        )
    start, guesses = _middle(marginal), marginal.quantile(levels)

    def function(values: np.ndarray) -> np.ndarray:
        return marginal.probability(start + np.round(values - start) if marginal.discrete else values)

    return thresholds(function, levels, guesses, max(marginal.low, -LARGEST), min(marginal.high, LARGEST))


def cell(steps: Steps, source: int, marginal: Marginal, digits: int, *, by_score: bool = False) -> int:
    """A number in [0, 1) that has the first digits of the probability. ``by_score`` says what the source is."""
    is_exact = (
        _listed(marginal) is not None if marginal.discrete else isinstance(marginal, Bounds) or steps.given is not None
    )
    if is_exact and not by_score:
        return steps.add(Clip(probability(steps, source, marginal), 0.0, 1 - 2.0**-53))
    exact = digits if digits <= _EXACT_DIGITS else _COARSE_DIGITS
    number = steps.add(Bisection(source, _cell_edges(marginal, exact, by_score)))
    if exact == digits:
        return steps.add(Affine(number, -0.5, 2.0**digits))
    # A table gives the later digits, and is kept within the exact cell of the first ones.
    unit = _by_table(steps, source, _normal_cdf()) if by_score else probability(steps, source, marginal)
    unit, start = (steps.add(each, afresh=True) for each in (Clip(unit, 0.0, 1.0), Affine(number, 0.0, 2.0**exact)))
    steps.add(Clip(steps.add(Combination(unit, np.array([1.0, -1.0]))), 0.0, 2.0**-exact - 2.0**-53))
    return steps.add(Combination(start, np.array([1.0, 0.0, 1.0])))


@functools.cache
def _normal_cdf() -> np.ndarray:
    return spline(unit_of, np.arange(-9.0, 10))
