"""What a series in learned directions has found: its directions by importance, their weights and their shares.

The coefficients of such a series are no shares of its variance, so all shares are measured on a sample of the inputs.

A series *in directions* (`RidgeSeries`) has terms in a few *directions*, each of which is a weighted sum of functions
of single inputs. Those terms are its *profile*, and its terms in the inputs themselves are its *rest*.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._emulators.series.output import Output
from .._problem.inputs import Inputs
from .._series.bundle import Bundle
from .._series.families import variable_at
from .._series.reframed import ReframedSeries
from .._series.ridge import RidgeSeries, direction_inputs
from .._series.series import Series

# The points of the sample, which settle a share to a percent or two. Very many inputs get fewer, to bound the memory.
_MOST_POINTS = 4096
_FEWEST_POINTS = 512
_MOST_COORDINATES = 1 << 21
# The probabilities at which an input's effect is measured.
_QUANTILES = (np.arange(256) + 0.5) / 256
# A direction counts as a weighted sum if at most this share of its variance is lost when each effect is made straight.
_MOST_CURVED_SHARE = 0.02
# An array lists at most so many directions. Past the first, each needs this share of the variance as its total effect.
_MOST_OF_AN_ARRAY = 6
_LEAST_TOTAL_OF_AN_ARRAY = 0.01
# The components of an array learn much the same directions. One is new if those before it miss this much of it.
_LEAST_NEW_SHARE = 0.05
# The degree of the polynomials in the directions by which the output is explained, beside its own profile.
_EXPLAINING_DEGREE = 3


def active_ridge(bundle: Bundle) -> RidgeSeries | None:
    """Return the bundle's series if that has a term in a direction, also where `given` has wrapped it."""
    series = bundle.shared.inner if isinstance(bundle.shared, ReframedSeries) else bundle.shared
    return series if isinstance(series, RidgeSeries) and series.profile.size else None


class Projection:
    """Maps points to the directions of a bundle's series. This hides whether `given` has changed the inputs since."""

    def __init__(self, series: RidgeSeries, inputs: Inputs, reframed: ReframedSeries | None = None) -> None:
        self.series = series
        self.frame = reframed.frame if reframed else inputs  # the inputs as the series knows them
        self._reframed = reframed

    @classmethod
    def of(cls, bundle: Bundle, inputs: Inputs) -> "Projection | None":
        """Return the projection of a bundle, or None if it has no term in a direction."""
        series = active_ridge(bundle)
        if series is None:
            return None
        return cls(series, inputs, bundle.shared if isinstance(bundle.shared, ReframedSeries) else None)

    def framed(self, points: np.ndarray) -> np.ndarray:
        """Convert ``(n, inputs)`` points in the user's units to those of the `frame`."""
        if not self._reframed:
            return points
        return np.column_stack([self._reframed.framed(j, values) for j, values in enumerate(points.T)])

    def sums(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(directions, n)`` values of all directions, at ``(n, inputs)`` points in the user's units."""
        return self.series.directions.at_points(self.frame, self.framed(points))


@dataclass(frozen=True, eq=False)
class LeadingDirections:
    """The ``k`` directions of an output that users see, the most important first. ``k`` is 0 if none were learned."""

    numbers: np.ndarray  # (k,): their positions in the series' `Directions`
    weights: np.ndarray  # (k, inputs): their `Directions.strengths`, under the inputs' present distributions
    is_straight: np.ndarray  # (k,): whether each is close to a weighted sum of the inputs' own values
    shares: np.ndarray  # (k,): entry ``i`` is the share of the variance that the first ``i + 1`` explain together

    @property
    def count(self) -> int:
        return len(self.numbers)


class _EffectSizes(NamedTuple):
    """The ``(directions, inputs)`` variances of each input's effect on each direction."""

    whole: np.ndarray
    curved: np.ndarray  # of what the best straight line in the input's value leaves


def _effect_sizes(projection: Projection, inputs: Inputs) -> _EffectSizes:
    directions = projection.series.directions
    values = inputs.from_unit(np.outer(_QUANTILES, np.ones(inputs.dim)))
    framed = projection.framed(values)
    whole = np.zeros((directions.count, inputs.dim))
    curved = np.zeros_like(whole)
    for j, effects in itertools.groupby(directions.effects, key=lambda effect: effect.input):
        if not np.ptp(framed[:, j]):
            continue
        marginal = projection.frame.marginals[j]
        parts = [effect.at(variable_at(effect.family, marginal, framed[:, j])) for effect in effects]
        contributions = np.sum(parts, axis=0)
        whole[:, j] = contributions.var(axis=1)

        line = (values[:, j] - values[:, j].mean()) / values[:, j].std()
        straight = (contributions @ line / len(line)) ** 2
        has_no_order = j in inputs.categorical and len(inputs.categorical[j].words) > 2
        curved[:, j] = whole[:, j] if has_no_order else whole[:, j] - straight
    return _EffectSizes(whole, curved)


def sample_points(inputs: Inputs, count: int) -> np.ndarray:
    """Return so many ``(n, inputs)`` points from the inputs' distribution. They are the same in every call."""
    return inputs.random_points(count)


class _ProjectedSample:
    """An output at random points, with the directions there. Its values have a column for each component."""

    def __init__(self, output: Output, inputs: Inputs, projection: Projection) -> None:
        bundle = output.series
        self._link = bundle.link
        self._direction_count = projection.series.directions.count
        point_count = int(np.clip(_MOST_COORDINATES // inputs.dim, _FEWEST_POINTS, _MOST_POINTS))
        points = sample_points(inputs, point_count)
        self.sums = projection.sums(points)

        # The triangular factor of the loadings turns components into a few columns with the norms of all cells.
        loadings = np.nan_to_num(bundle.loadings * output.evidence.weights)
        self._pooling = np.transpose(np.linalg.qr(loadings.T / (np.abs(loadings).max() or 1.0), "r"))

        components = [
            projection.series.with_coefficients(column).subset(np.flatnonzero(column)) for column in bundle.matrix.T
        ]
        self._profiles = [component.profile for component in components]
        framed = projection.framed(points)
        rests = np.column_stack([component.rest.values(projection.frame, framed) for component in components])
        self._levels = rests.mean(axis=0)
        self._values = self._pooled(self._linked(self._profiles_at(self._profiles, self.sums) + rests))
        self._sum_of_squares = float(np.sum(self._values**2)) or 1.0

    def _profiles_at(self, profiles: Sequence[Series], sums: np.ndarray) -> np.ndarray:
        """Return the ``(points, profiles)`` values of series in the directions, at ``(directions, points)`` sums."""
        values = np.zeros((sums.shape[1], len(profiles)))
        for column, profile in enumerate(profiles):
            if profile.size:
                values[:, column] = profile.at_scores(direction_inputs(self._direction_count), sums[profile.used])
        return values

    def _linked(self, components: np.ndarray) -> np.ndarray:
        return self._link.probability(components) if self._link else components

    def _pooled(self, components: np.ndarray) -> np.ndarray:
        """Return columns of mean 0 whose squares add up to those of all cells."""
        return np.asarray((components - components.mean(axis=0)) @ self._pooling)

    def total_effect(self, number: int) -> float:
        """Return the variance of all terms in one direction, over that of the output."""
        parts = [profile.subset(profile.terms.owners[profile.terms.inputs == number]) for profile in self._profiles]
        return float(np.sum(self._pooled(self._profiles_at(parts, self.sums)) ** 2)) / self._sum_of_squares

    def new_share(self, number: int, earlier: list[int]) -> float:
        """Return the share of a direction's variance that no weighted sum of the `earlier` ones has."""
        target = self.sums[number] - self.sums[number].mean()
        return _residual_squares(self.sums[earlier].T, target) / (float(target @ target) or 1.0)

    def explained_share(self, numbers: np.ndarray) -> float:
        """Return the share of the variance that a function of these directions alone explains.

        That function is a regression on three kinds of feature. No function of the directions explains more than the
        conditional mean does, so the share errs on the low side.
        """
        # The profiles without the other directions, which is their conditional mean if those are independent.
        others = np.setdiff1d(np.arange(self._direction_count), numbers)
        shortened = self._profiles_at([profile.without(others) for profile in self._profiles], self.sums)
        features = list(self._linked(shortened + self._levels).T)

        # The profiles with the other directions predicted from these, which is exact for one that repeats them.
        predictors = np.column_stack([np.ones(self.sums.shape[1]), self.sums[numbers].T])
        predicted_sums = np.transpose(predictors @ np.linalg.lstsq(predictors, self.sums.T)[0])
        features += list(self._linked(self._profiles_at(self._profiles, predicted_sums) + self._levels).T)

        # Polynomials, which take up what the rest adds along these directions.
        for degree in range(1, _EXPLAINING_DEGREE + 1):
            for factors in itertools.combinations_with_replacement(self.sums[numbers], degree):
                features.append(np.prod(factors, axis=0))
        return max(0.0, 1 - _residual_squares(np.column_stack(features), self._values) / self._sum_of_squares)


def _residual_squares(features: np.ndarray, targets: np.ndarray) -> float:
    """Regress centred `targets` on ``(n, features)``, and return the sum of squares to expect at n new points."""
    centred = features - features.mean(axis=0)
    scaled = centred / (np.linalg.norm(centred, axis=0) + np.finfo(float).tiny)
    slopes, _, rank, _ = np.linalg.lstsq(scaled.T @ scaled, scaled.T @ targets)
    residuals = targets - scaled @ slopes
    return float(np.sum(residuals**2)) * len(targets) / (len(targets) - int(rank))


def _distinct(ranked: list[int], totals: dict[int, float], sample: _ProjectedSample) -> list[int]:
    """Choose the few of an array's `ranked` directions that matter, and that do not repeat earlier ones."""
    chosen = ranked[:1]
    for number in ranked[1:]:
        if len(chosen) == _MOST_OF_AN_ARRAY or totals[number] < _LEAST_TOTAL_OF_AN_ARRAY:
            break
        if sample.new_share(number, chosen) >= _LEAST_NEW_SHARE:
            chosen.append(number)
    return chosen


def _measured(output: Output, inputs: Inputs, projection: Projection) -> LeadingDirections:
    """Rank the directions by their total effects. The shares are those of the series' own variance."""
    sample = _ProjectedSample(output, inputs, projection)
    totals = {number: sample.total_effect(number) for number in projection.series.profile.used.tolist()}
    ranked = sorted(totals, key=lambda number: -totals[number])
    is_array = len(output.series.offset) > 1
    numbers = np.array(_distinct(ranked, totals, sample) if is_array else ranked)
    shares = [sample.explained_share(numbers[: count + 1]) for count in range(len(numbers))]

    sizes = _effect_sizes(projection, inputs)
    variances = sizes.whole[numbers].sum(axis=1)
    magnitudes = np.sqrt(sizes.whole[numbers] / np.where(variances > 0, variances, 1.0)[:, None])
    return LeadingDirections(
        numbers=numbers,
        weights=np.copysign(magnitudes, projection.series.directions.strengths[numbers]),
        is_straight=sizes.curved[numbers].sum(axis=1) <= _MOST_CURVED_SHARE * variances,
        shares=np.maximum.accumulate(shares),
    )


class _CacheEntry(NamedTuple):
    inputs: Inputs
    directions: LeadingDirections


# The summary, `indices` and several plots need the same ranking, which takes a tenth of a second or more.
_CACHE = WeakKeyDictionary[Bundle, _CacheEntry]()


def leading_directions(output: Output, inputs: Inputs) -> LeadingDirections:
    """Return all directions that a scalar uses, or the few that lead in an array.

    The shares are of the model's variance, so the part that the series misses counts as unexplained.
    """
    bundle = output.series
    projection = Projection.of(bundle, inputs)
    if projection is None:
        return LeadingDirections(np.empty(0, int), np.empty((0, inputs.dim)), np.empty(0, bool), np.empty(0))
    if bundle not in _CACHE or _CACHE[bundle].inputs is not inputs:
        _CACHE[bundle] = _CacheEntry(inputs, _measured(output, inputs, projection))
    directions = _CACHE[bundle].directions
    missed_share = min(1.0, float(np.nan_to_num(output.accuracy.error_over_std, posinf=1.0))) ** 2
    return replace(directions, shares=directions.shares * (1 - missed_share))


def multi_indices(output: Output, inputs: Inputs) -> np.ndarray:
    """Return a scalar's ``(terms, inputs + k)`` indices, whose last columns are for its `leading_directions`."""
    series = active_ridge(output.series)
    if series is None:
        return output.series.terms.dense(inputs.dim)
    matrix = series.terms.dense(inputs.dim + series.directions.count)
    direction_columns = inputs.dim + leading_directions(output, inputs).numbers
    return matrix[:, np.append(np.arange(inputs.dim), direction_columns)]
