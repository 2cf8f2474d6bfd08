"""The steps that take one input to its check, its probability, its normal score or its family's variable.

A program is a list of steps, each of which writes numbered floats, its *slots*. A family's *variable* is the argument
of the input's polynomials.

A function that takes `steps` adds to that program, reads the input from the slot `source`, and returns the slot of its
result. Uniform, normal and lognormal inputs get formulas. Any other cdf becomes a table. If `steps.is_exact`, the
program's caller computes it with SciPy instead, and so it does the normal score of a normal or lognormal input.
"""

import functools
import math

import numpy as np

from ..._problem.choice import MAX_VALUES, Levels
from ..._problem.copula import scores_of, unit_of
from ..._problem.marginals import Bounds, Distribution, Marginal
from ..directions import frozen_parameters
from ..families import (
    BARE_SCORE,
    BEND,
    BOUNDED_SCORE,
    PROBABILITY,
    SCORE,
    SCORE_LIMIT,
    VALUE,
    Family,
    bounded_score,
    variable_at,
)
from .steps import Affine, Bisection, Bounded, Clip, Combination, Fraction, Logarithm, Require, Spline, Steps
from .tabulation import LARGEST, Function, TabulationError, spline, thresholds

# Up to this many digits, a Walsh series gets a table with the exact edge of each cell. It doubles with each digit.
_EXACT_DIGITS = 16
# With more digits, only the edges of this many are exact.
_COARSE_DIGITS = 10
# The normal scores of a table's first knots.
_SCORES = np.arange(-8.0, 9)
_UNIT = Bounds(0.0, 1.0)
# The largest float below 1, whose binary digits are all ones.
_BELOW_ONE = 1 - 2.0**-53


@functools.lru_cache(maxsize=256)
def _listed(marginal: Marginal) -> np.ndarray | None:
    """List a discrete input's values. Return None if they are one apart, and too many to list."""
    if not isinstance(marginal, Distribution):
        return marginal.nodes if isinstance(marginal, Levels) else None
    parameters = marginal.description.get("parameters", {})
    if "xk" in parameters:  # SciPy's names for listed values and their probabilities
        return np.add(parameters["xk"], parameters["loc"])[np.greater(parameters["pk"], 0)]
    probabilities = np.append(unit_of(np.linspace(-7, 7, 141)), np.arange(1, 1024) / 1024)
    values = np.unique(marginal.quantile(probabilities))
    if np.all(np.diff(values) % 1 == 0):
        if not marginal.high - marginal.low < MAX_VALUES:
            return None
        values = np.arange(marginal.low, marginal.high + 0.5)
    if not marginal.mass(values).sum() > 1 - 1e-9:
        raise TabulationError("its values cannot be listed")
    return values[marginal.mass(values) > 0]


def _median(marginal: Marginal) -> float:
    return float(marginal.quantile(np.array([0.5]))[0])


def _nearest(steps: Steps, source: int, values: np.ndarray) -> int:
    """Add the position of the nearest of the ascending `values`. Ties go to the lower, as in `Levels.place`."""
    return steps.add(Bisection(source, np.nextafter(values[:-1] / 2 + values[1:] / 2, np.inf)))


def look_up(steps: Steps, source: int, values: np.ndarray, results: np.ndarray) -> int:
    """Add the one of the `results` that goes with the nearest of the ascending `values`."""
    rows = np.column_stack([0 * values, 0 * values, results])
    return steps.add(Spline(source, _nearest(steps, source, values), rows))


def require_value(steps: Steps, source: int, marginal: Marginal, j: int) -> None:
    """Add a check that the discrete input `j` has one of its values."""
    values = _listed(marginal)
    if values is None:
        from_median = steps.add(Affine(source, _median(marginal), 1.0))
        fraction = steps.add(Fraction(from_median))
        steps.add(Require(fraction, low=0.0, high=0.0, input=j))
        return
    # Each row of this spline gives (x - value) / |value|.
    rows = np.column_stack([values, 1 / np.maximum(np.abs(values), 1e-100), 0 * values, 1 + 0 * values])
    relative_distance = steps.add(Spline(source, _nearest(steps, source, values), rows))
    steps.add(Require(relative_distance, -1e-12, 1e-12, j))


def _end(function: Function, marginal: Marginal, side: int, limit: float) -> float:
    """Find the value beyond which a rising function stays at its `limit`. `side` is -1 for the low end, or 1.

    The search goes outward from the median in doubling steps, since a cdf may break far from where it is used.
    """

    def is_short_of_limit(value: float) -> bool:
        return bool(side * function(np.array([value]))[0] < side * limit)

    bound = marginal.high if side > 0 else marginal.low
    lower, median, upper = marginal.quantile(unit_of(np.arange(-1, 2)))
    previous = lower
    place = median
    reach = upper - lower
    while is_short_of_limit(place) and place != bound and reach < 1e100:
        previous = place
        place = side * min(side * median + reach, side * bound)
        reach = 2 * reach
    if is_short_of_limit(place):
        return float(place)

    level = np.array([limit if side > 0 else np.nextafter(limit, np.inf)])
    low, high = sorted((previous, place))
    [threshold] = thresholds(function, level, np.array([previous]), low, high)
    return float(threshold if side > 0 else np.nextafter(threshold, -np.inf))


def _roughness(tail: Function, ends: np.ndarray) -> float:
    """Measure the round-off in a tail probability, as its distance from a quintic between two close points far out.

    The result is 0 for a tail that keeps its digits, and also for a distance that is too large to be round-off.
    """
    places = np.linspace(ends[0], ends[1], 64)
    powers = np.vander((places - ends[0]) / (np.ptp(ends) or 1), 6)
    values = tail(places)
    distance = float(np.abs(powers @ np.linalg.lstsq(powers, values)[0] - values).max())
    return distance * (1e-18 < distance < 1e-13)


def _score_noise(marginal: Marginal) -> Function:
    """Return the function from an input's normal score to the rounding error in that score.

    A tail that is computed as a difference has few digits. The error of a probability grows by ``1 / density`` on its
    way to the score, which is in proportion to ``exp(score^2 / 2)``.
    """
    rounding = 2.0**-54  # of a probability just below 1
    lower_noise = 0.0
    upper_noise = rounding
    if isinstance(marginal, Distribution):
        tails = np.array([1e-8, 1.001e-8])
        lower_noise = _roughness(marginal.probability, marginal.quantile(tails))
        upper_noise = _roughness(marginal.upper_tail, marginal.quantile(1 - tails[::-1]))

    def noise(scores: np.ndarray) -> np.ndarray:
        # Up to a score of about 2.4, which is `FAR_SHARE`, a positive score comes from the cdf and not from the tail.
        above_median = np.maximum(upper_noise, rounding * (scores < 2.4))
        return 20 * np.exp(scores**2 / 2) * np.where(scores < 0, lower_noise, above_median)

    return noise


def _normal_score(marginal: Marginal, values: np.ndarray) -> np.ndarray:
    """Return the normal scores of some values, also far out, where rounding may carry a cdf past 0 or 1."""
    scores = variable_at(BARE_SCORE, marginal, values)
    lost = np.isnan(scores)
    if lost.any():
        low, high = marginal.quantile(np.array([1e-9, 1 - 1e-9]))
        scores[lost] = np.select([values[lost] < low, values[lost] > high], [-SCORE_LIMIT, SCORE_LIMIT], np.nan)
    return scores


@functools.lru_cache(maxsize=256)
def _table(marginal: Marginal, *, is_score: bool) -> np.ndarray:
    """Return the rows of a `Spline` for an input's normal score if `is_score`, or else for its probability."""
    function: Function = marginal.probability
    limits = (-SCORE_LIMIT, SCORE_LIMIT) if is_score else (2.0**-64, 1.0)
    if is_score and isinstance(marginal, Distribution):
        function = functools.partial(_normal_score, marginal)
    elif is_score:
        function = scores_of  # The input is itself a probability.
        limits = tuple(scores_of(np.arange(2.0)))
    ends = [_end(function, marginal, side, limit) for side, limit in zip((-1, 1), limits, strict=True)]
    scores = _SCORES
    if not is_score:
        # The table goes right up to a bound, since a learned function may be steep there. It gets no knots in a
        # bounded tail, where tiny pieces would have poor slopes.
        bounds = [marginal.low, marginal.high]
        is_bounded = np.isfinite(bounds)
        ends = np.where(is_bounded, bounds, ends).tolist()
        lowest, highest = np.where(is_bounded, 0, [-8, 8])
        scores = np.clip(scores, lowest, highest)
    kinks = getattr(getattr(marginal, "source", None), "kinks", ())
    knots = np.unique(np.clip([*ends, *marginal.quantile(unit_of(scores)), *kinks], ends[0], ends[1]))
    return spline(function, knots, _score_noise(marginal) if is_score else np.zeros_like)


def _by_table(steps: Steps, source: int, rows: np.ndarray) -> int:
    """Add the spline with these rows. It is level beyond its ends."""
    inside = steps.add(Clip(source, float(rows[0, 0]), float(rows[-1, 0])))
    piece = steps.add(Bisection(inside, rows[1:, 0].copy()))
    return steps.add(Spline(inside, piece, rows))


def _standardized(steps: Steps, source: int, parameters: dict[str, float], low: float, high: float) -> int:
    """Add ``(source - loc) / scale`` for a SciPy distribution's parameters, clipped from `low` to `high`."""
    standardized = steps.add(Affine(source, parameters["loc"], parameters["scale"]))
    return steps.add(Clip(standardized, low, high))


def _common_values(marginal: Marginal) -> np.ndarray:
    """List a discrete input's values, but for those that are next to impossible."""
    values = _listed(marginal)
    if values is None:
        first, last = marginal.quantile(np.array([1e-15, 1 - 1e-15]))
        if not last - first < MAX_VALUES:
            raise TabulationError(f"it takes more than {MAX_VALUES:,} values")
        values = np.arange(max(marginal.low, first - 64), min(marginal.high, last + 64) + 0.5)
    return values


def probability(steps: Steps, source: int, marginal: Marginal) -> int:
    """Add the input's probability, as `Marginal.probability` computes it."""
    if isinstance(marginal, Bounds):
        return steps.add(Affine(source, marginal.low, marginal.high - marginal.low))
    if marginal.discrete:
        values = _common_values(marginal)
        return look_up(steps, source, values, marginal.probability(values))
    uniform = frozen_parameters(marginal, "uniform")
    if uniform:
        return _standardized(steps, source, uniform, 0.0, 1.0)
    if steps.is_exact:
        assert isinstance(marginal, Distribution)
        return steps.add_given(source, marginal, is_score=False)
    return _by_table(steps, source, _table(marginal, is_score=False))


def score(steps: Steps, source: int, marginal: Marginal) -> int:
    """Add the input's normal score."""
    if isinstance(marginal, Bounds):
        return _by_table(steps, probability(steps, source, marginal), _table(_UNIT, is_score=True))
    if steps.is_exact:
        assert isinstance(marginal, Distribution)
        return steps.add_given(source, marginal, is_score=True)
    normal = frozen_parameters(marginal, "norm")
    if normal:
        return _standardized(steps, source, normal, -SCORE_LIMIT, SCORE_LIMIT)
    lognormal = frozen_parameters(marginal, "lognorm")
    if lognormal and lognormal["s"] < 50:  # A much wider one would overflow.
        reach = math.exp(SCORE_LIMIT * lognormal["s"])
        ratio = _standardized(steps, source, lognormal, 1 / reach, reach)
        logarithm = steps.add(Logarithm(ratio))
        return steps.add(Affine(logarithm, 0.0, lognormal["s"]))
    return _by_table(steps, source, _table(marginal, is_score=True))


def variable(steps: Steps, source: int, family: Family, marginal: Marginal) -> int:
    """Add the variable of the input's family, as `variable_at` computes it."""
    if family.variable == VALUE:
        return source
    if family.variable == PROBABILITY or not isinstance(marginal, Distribution):
        return steps.add(Affine(probability(steps, source, marginal), 0.5, 0.5))
    return _from_score(steps, score(steps, source, marginal), family)


def effect_variable(steps: Steps, source: int, family: Family, marginal: Marginal) -> int:
    """Add the variable of an input's effect on directions. `Directions` needs no cdf for a normal input."""
    normal = frozen_parameters(marginal, "norm")
    if normal and family.variable in (SCORE, BOUNDED_SCORE):
        return _from_score(steps, _standardized(steps, source, normal, -SCORE_LIMIT, SCORE_LIMIT), family)
    return variable(steps, source, family, marginal)


def direction_variable(steps: Steps, source: int, family: Family) -> int:
    """Add the variable of a direction's family. A direction is its own normal score."""
    assert family.variable in (SCORE, BOUNDED_SCORE)
    return _from_score(steps, steps.add(Clip(source, -SCORE_LIMIT, SCORE_LIMIT)), family)


def _from_score(steps: Steps, source: int, family: Family) -> int:
    """Add the variable of a family in the normal score or in the bounded one, given the slot of the normal score."""
    if family.variable != BOUNDED_SCORE:
        return source
    if steps.is_exact:
        return steps.add(Bounded(source, BEND**2))
    return _by_table(steps, source, _bounded_score_table())


@functools.cache
def _bounded_score_table() -> np.ndarray:
    """Return the rows of a `Spline` for `bounded_score`."""
    return spline(bounded_score, np.arange(-9.0, 10))


@functools.lru_cache(maxsize=64)
def _cell_edges(marginal: Marginal, digits: int, by_score: bool) -> np.ndarray:
    """Find the values, or the normal scores if `by_score`, at which the first `digits` of the probability change."""
    levels = np.arange(1, 1 << digits) / (1 << digits)

    def probability_at_score(scores: np.ndarray) -> np.ndarray:
        return marginal.probability(marginal.quantile(unit_of(scores)))

    if by_score:
        return thresholds(probability_at_score, levels, scores_of(levels), -9, 9)
    median = _median(marginal)

    def probability_at_value(values: np.ndarray) -> np.ndarray:
        return marginal.probability(median + np.round(values - median) if marginal.discrete else values)

    guesses = marginal.quantile(levels)
    return thresholds(probability_at_value, levels, guesses, max(marginal.low, -LARGEST), min(marginal.high, LARGEST))


def leading_digits(steps: Steps, source: int, marginal: Marginal, digits: int, *, by_score: bool = False) -> int:
    """Add a number in [0, 1) that has the same first binary `digits` as the input's probability.

    If `by_score`, the source holds the input's normal score and not its value.
    """
    if marginal.discrete:
        has_exact_probability = _listed(marginal) is not None
    else:
        has_exact_probability = isinstance(marginal, Bounds) or steps.is_exact
    if has_exact_probability and not by_score:
        return steps.add(Clip(probability(steps, source, marginal), 0.0, _BELOW_ONE))

    exact_digits = digits if digits <= _EXACT_DIGITS else _COARSE_DIGITS
    cell_number = steps.add(Bisection(source, _cell_edges(marginal, exact_digits, by_score)))
    if exact_digits == digits:
        return steps.add(Affine(cell_number, -0.5, 2.0**digits))  # the middle of the cell

    # A table gives the later digits, and is kept within the exact cell of the first ones. The next four steps fill
    # consecutive slots, which is what a `Combination` reads.
    tabulated = _by_table(steps, source, _normal_cdf()) if by_score else probability(steps, source, marginal)
    unit = steps.add(Clip(tabulated, 0.0, 1.0), afresh=True)
    cell_start = steps.add(Affine(cell_number, 0.0, 2.0**exact_digits), afresh=True)
    past_start = steps.add(Combination(unit, np.array([1.0, -1.0])))
    steps.add(Clip(past_start, 0.0, 2.0**-exact_digits - 2.0**-53))
    return steps.add(Combination(cell_start, np.array([1.0, 0.0, 1.0])))  # the start, plus the clipped difference


@functools.cache
def _normal_cdf() -> np.ndarray:
    """Return the rows of a `Spline` for the standard normal cdf."""
    return spline(unit_of, np.arange(-9.0, 10))
