"""Design under uncertainty: the least mean cost, with constraints on means and on probabilities of failure.

A probability constraint P(margin > 0) <= p holds where the upper p-quantile of the margin is at most 0. Near one
design, that quantile moves like the margin at a few points on its level set. So importance sampling at one design
takes turns with a deterministic search, as in the SORA method of Du and Chen (2004).

A "figure" is the cost, which has the number 0, or the margin of one of the question's bounds, numbered from 1.

A margin is above 0 where its bound is violated. A *design* is a value for each chosen input, and is given as `unit`,
its place in the unit box. A *scenario* is a value for each varying input. A `Tail` is an importance sample of scenarios
near the quantile, at one design. A *dense* model depends on all of many inputs, so that predictions are dear.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._problem.copula import couple, normal_net, unit_of
from ..._problem.subsets import restricted
from ..._series.space import FEW_INPUTS, ScoreSpace
from ..probability.importance import Mixture
from .box import DesignBox
from .descent import Figures, best_of, region_around
from .question import DesignQuestion
from .solver import polish, search

# From (n, inputs) points and a list of figures' numbers to the (n, figures) values.
Margins = Callable[[np.ndarray, list[int]], np.ndarray]

# These constants were chosen by trial, unless a comment derives them.

# The size of a first, rough sample of a tail.
_SCOUTING_POINTS = 1024
# The size of one level of the subset simulation that places an importance sample.
_SUBSET_POINTS = 256
# An importance sample is placed anew if it was aimed at a level whose probability is off by more than this factor.
_AIMING_FACTOR = 8
# It is placed at most so many times.
_MOST_AIMINGS = 3
# A level set is represented by at least so many points.
_FEWEST_LEVEL_POINTS = 8
# A large sample of the tail gives it one point for every so many of its own.
_SAMPLE_PER_LEVEL_POINT = 128
# Those points lie where the probability of a greater margin is within this share of the allowed one.
_NEAR_SHARE = 0.5
# The size of the small sample for means, which the global search can afford.
_SMALL_SAMPLE = 64
# The most points of the large sample for means.
_LARGE_SAMPLE = 4096
# The variance that the large sample's normal scores gain, summed over the inputs, so that it reaches rare values.
_EXTRA_VARIANCE = 3.0
# The small sample serves for a figure whose mean it gets this right, in the figure's units.
_SMALL_SAMPLE_TOLERANCE = 3e-3
# The search ends when a round moves the design by less than this, in the unit box.
_SETTLED = 2e-4
# The most random designs whose tails guide the first global search.
_FIRST_DESIGNS = 4
# For a dense model, a slope takes two predictions for each chosen input and scenario. So the scenarios are at most
# this number over that of the chosen inputs.
_DENSE_WORK = 1024
# That limit is kept within this range.
_DENSE_SCENARIOS = (4, 256)
# Its small sample has at most so many.
_DENSE_SMALL_SAMPLE = 16
# Its points are predicted in blocks of so many coordinates, which take 16 MB.
_BLOCK_COORDINATES = 1 << 21


class Scenarios(NamedTuple):
    """Values of the varying inputs, ``(n, varying)``, with weights that sum to 1."""

    values: np.ndarray
    weights: np.ndarray


class MarginSample(NamedTuple):
    """Margins at the points of an importance sample, whose weights sum to a probability within any event."""

    margins: np.ndarray
    weights: np.ndarray

    def _falling(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows by falling margin, and the probability of a greater margin at each."""
        order = np.argsort(-self.margins, kind="stable")
        return order, np.cumsum(self.weights[order]) - self.weights[order] / 2

    def quantile(self, probability: float) -> float:
        """Return the margin that is exceeded with this probability."""
        order, exceedance = self._falling()
        return float(np.interp(probability, exceedance, self.margins[order]))

    def rows_at(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the rows whose margins are exceeded with these probabilities."""
        order, exceedance = self._falling()
        return order[np.minimum(np.searchsorted(exceedance, probabilities), len(order) - 1)]


@dataclass(frozen=True, eq=False)
class Tail:
    """The upper tail of one output's margin at one design."""

    points: np.ndarray  # of all inputs, in the user's units
    sample: MarginSample
    quantile: float  # which is exceeded with the probability that the search aims at
    on_the_level: np.ndarray  # equally likely rows whose margins are near that quantile

    @property
    def spread(self) -> float:
        """The range of the margins on the level, over which the probability changes threefold."""
        return float(np.ptp(self.sample.margins[self.on_the_level])) + 1e-9

    def quantiles_at(self, margins: np.ndarray) -> np.ndarray:
        """Predict the quantile at other designs, from their ``(designs, level points)`` margins.

        In a tail that falls like exp(-t / s), a point whose margin grows by d gains the factor exp(d / s) in
        probability. The quantile therefore moves by s log mean exp(d / s). Unlike the mean of d, this sees that a
        design cannot gain by trading one failure mode for another.
        """
        scale = self.spread / math.log((1 + _NEAR_SHARE) / (1 - _NEAR_SHARE))
        changes = margins - self.sample.margins[self.on_the_level]
        largest = changes.max(axis=1)
        factors = np.exp((changes - largest[:, None]) / scale)
        return np.asarray(self.quantile + largest + scale * np.log(factors.mean(axis=1)))


Tails = dict[str, Tail]  # by output


class RobustProblem:
    """A design question with varying inputs, on a model of its `margins`.

    `exact_means` gives the figures' means at designs, where a formula has them. Otherwise they are sampled.
    A `barrier` is a function of points whose mean must be at most 0 too. After the inputs, a point has so many
    `noise_scores`, which count among the varying inputs.
    """

    def __init__(
        self,
        question: DesignQuestion,
        box: DesignBox,
        margins: Margins,
        rng: np.random.Generator,
        exact_means: Margins | None = None,
        barrier: Callable[[np.ndarray], np.ndarray] | None = None,
        noise_scores: int = 0,
    ) -> None:
        self._question = question
        self._box = box
        self._margins = margins
        self._rng = rng
        self._exact_means = exact_means if len(question.varying) else margins
        self._barrier = barrier
        self._varying_inputs = restricted(box.inputs, question.varying) if len(question.varying) else None
        self._noise_scores = noise_scores
        self._columns = np.append(question.varying, box.inputs.dim + np.arange(noise_scores))
        self._dim = len(self._columns)
        self._most_scenarios = (
            int(np.clip(_DENSE_WORK // box.dim, *_DENSE_SCENARIOS)) if box.is_dense else _LARGE_SAMPLE
        )
        self._has_many_varying = box.is_dense and self._dim > FEW_INPUTS
        # The small sample of scenarios, over which means are taken unless it proves too rough.
        self.usual = (
            self._mirrored_sample(min(_DENSE_SMALL_SAMPLE, self._most_scenarios))
            if box.is_dense
            else self._small_sample()
        )
        self._scenarios = dict.fromkeys([0, *question.figures_on_the_mean], self.usual)

    @functools.cached_property
    def _space(self) -> ScoreSpace:
        """The space of the varying inputs, which converts those of one distribution together."""
        assert self._varying_inputs
        return ScoreSpace(self._varying_inputs, np.empty((0, self._varying_inputs.dim)))

    def _values(self, scores: np.ndarray) -> np.ndarray:
        """Turn independent normal scores into values of the varying inputs."""
        inputs = self._varying_inputs
        if inputs is None:
            return scores
        if self._has_many_varying:
            return np.hstack([self._space.points(scores[:, : inputs.dim]), scores[:, inputs.dim :]])
        coupled = couple(inputs.copula.blocks if inputs.copula else [], scores[:, : inputs.dim])
        return np.hstack([inputs.from_unit(unit_of(coupled)), scores[:, inputs.dim :]])

    def _small_sample(self) -> Scenarios:
        """Draw the small sample for means. Its scores are mirrored and whitened, and so integrate any cubic exactly."""
        half = normal_net(self._dim, max(_SMALL_SAMPLE, 2 * self._dim) // 2, self._rng)
        scores = np.vstack([half, -half])
        covariance = scores.T @ scores / len(scores)
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), scores.T).T
        return Scenarios(self._values(whitened), np.full(len(scores), 1 / len(scores)))

    def _mirrored_sample(self, count: int) -> Scenarios:
        """Draw too few scenarios to whiten. Mirrored and scaled, they integrate any sum of cubics exactly."""
        half = self._rng.standard_normal((count // 2, self._dim))
        scores = np.vstack([half, -half]) / np.sqrt(np.mean(half**2, axis=0))
        return Scenarios(self._values(scores), np.full(len(scores), 1 / len(scores)))

    def _widened_scores(self, count: int, extra_variance: float) -> tuple[np.ndarray, np.ndarray]:
        """Draw normal scores with more than their variance, and return them with their importance weights."""
        variance = 1 + extra_variance / self._dim
        scores = math.sqrt(variance) * normal_net(self._dim, count, self._rng)
        log_weights = np.sum(scores**2, axis=1) * (1 / variance - 1) / 2
        weights = np.exp(log_weights - log_weights.max())
        return scores, weights / weights.sum()

    def wide_sample(self, count: int) -> Scenarios:
        """Draw a weighted sample of the varying inputs that also holds their tails and their rare levels."""
        scores, weights = self._widened_scores(count, _EXTRA_VARIANCE)
        return Scenarios(self._values(scores), weights)

    def plain_sample(self, count: int) -> np.ndarray:
        """Draw equally likely values of the varying inputs, spread evenly."""
        return self._values(normal_net(self._dim, count, self._rng))

    def joined(self, unit: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the points that join each design with each row of values of the varying inputs."""
        designs = np.pad(self._box.points(unit), ((0, 0), (0, self._noise_scores)))
        points = np.repeat(designs, len(values), axis=0)
        points[:, self._columns] = np.tile(values, (len(unit), 1))
        return points

    def _joined_margins(self, unit: np.ndarray, values: np.ndarray, numbers: list[int]) -> np.ndarray:
        """Return the ``(points, figures)`` values at the points that are `joined`."""
        coordinates = len(unit) * len(values) * self._box.inputs.dim
        block_count = min(len(unit), coordinates // _BLOCK_COORDINATES + 1) if self._box.is_dense else 1
        blocks = np.array_split(unit, block_count)
        return np.concatenate([self._margins(self.joined(block, values), numbers) for block in blocks])

    def sampled_means(self, unit: np.ndarray, numbers: list[int], scenarios: Scenarios) -> np.ndarray:
        """Return the ``(designs, figures)`` means over these scenarios."""
        values = self._joined_margins(unit, scenarios.values, numbers)
        return np.asarray(scenarios.weights @ values.reshape(len(unit), -1, len(numbers)))

    def _means(self, unit: np.ndarray) -> np.ndarray:
        """Return the means of the cost and of the margins that are constrained on their mean."""
        numbers = list(self._scenarios)
        if self._exact_means:
            return self._exact_means(self._box.points(unit), numbers)
        if all(scenarios is self.usual for scenarios in self._scenarios.values()):
            return self.sampled_means(unit, numbers, self.usual)
        return np.hstack([self.sampled_means(unit, [number], self._scenarios[number]) for number in numbers])

    def _refine_means(self, unit: np.ndarray, count: int) -> None:
        """From now on, use a large sample for the figures whose mean the small one misses at this design."""
        if self._exact_means:
            return
        numbers = list(self._scenarios)
        count = min(count, self._most_scenarios)
        large = self._mirrored_sample(count) if self._has_many_varying else self.wide_sample(count)
        [misses] = self.sampled_means(unit[None], numbers, large) - self.sampled_means(unit[None], numbers, self.usual)
        for number, miss in zip(numbers, misses, strict=True):
            if abs(miss) > _SMALL_SAMPLE_TOLERANCE:
                self._scenarios[number] = large

    def _margin(self, unit: np.ndarray, name: str, scores: np.ndarray, level: float = 0.0) -> np.ndarray:
        """Return the margin of an output's worse bound above a level, at one design and many scores."""
        points = self.joined(unit[None], self._values(scores))
        return np.asarray(self._margins(points, self._question.figures_of(name)).max(axis=1) - level)

    def _tail(self, unit: np.ndarray, name: str, count: int) -> Tail:
        """Sample the upper tail of one output's margin at one design, with `count` points.

        A widened sample gives a first guess at the quantile. An importance sample is then aimed at that level, and is
        aimed again at the quantile that it finds, if the level proves far too rare or too common.
        """
        margin = functools.partial(self._margin, unit, name)
        probability = self._question.aimed_chance(name)
        scores, weights = self._widened_scores(_SCOUTING_POINTS, ndtri(probability) ** 2)
        level = MarginSample(margin(scores), weights).quantile(probability)
        for _ in range(_MOST_AIMINGS):
            aimed_level = level
            height = functools.partial(margin, level=aimed_level)
            mixture = Mixture.covering(height, self._dim, _SUBSET_POINTS, self._rng, self._has_many_varying)
            scores, weights = mixture.sample(count, self._rng)
            sample = MarginSample(margin(scores), weights)
            level = sample.quantile(probability)
            ratio = weights @ (sample.margins > aimed_level) / probability
            if 1 / _AIMING_FACTOR < ratio < _AIMING_FACTOR or level == aimed_level:
                break
        level_points = min(max(_FEWEST_LEVEL_POINTS, count // _SAMPLE_PER_LEVEL_POINT), self._most_scenarios)
        on_the_level = sample.rows_at(probability * (1 + _NEAR_SHARE * np.linspace(-1, 1, level_points)))
        return Tail(self.joined(unit[None], self._values(scores)), sample, level, on_the_level)

    def tails(self, unit: np.ndarray, count: int) -> Tails:
        """Sample, with `count` points each, the tails of the outputs that have an allowed probability."""
        return {name: self._tail(unit, name, count) for name in self._question.allowed_chances}

    def _quantiles(self, unit: np.ndarray, name: str, tail: Tail) -> np.ndarray:
        """Predict the quantile of an output's margin at these designs, from its `tail` at another."""
        values = tail.points[tail.on_the_level][:, self._columns]
        margins = self._joined_margins(unit, values, self._question.figures_of(name))
        return tail.quantiles_at(margins.max(axis=1).reshape(len(unit), len(values)))

    def figures(self, tails_by_design: Sequence[Tails]) -> Figures:
        """Return the deterministic problem that these tails suggest. Of several designs' tails, the worst counts.

        Its columns are the mean cost, the constraints in the order of the question's, and then the barrier.
        """

        def function(unit: np.ndarray) -> np.ndarray:
            columns = [self._means(unit)]
            for name in self._question.allowed_chances:
                quantiles = [self._quantiles(unit, name, tails[name]) for tails in tails_by_design]
                columns.append(np.max(quantiles, axis=0))
            if self._barrier:
                barriers = self._barrier(self.joined(unit, self.usual.values))
                columns.append(barriers.reshape(len(unit), -1).mean(axis=1))
            return np.column_stack(columns)

        return function

    def rough_solution(self, tails_by_design: Sequence[Tails], effort: int) -> np.ndarray:
        """Search the whole box once, without sampling the tails anew."""
        return search(self.figures(tails_by_design), self._box, self._rng, effort)

    def solve(self, effort: int, rounds: int, count: int) -> tuple[np.ndarray, Tails]:
        """Return the best design, and the tails from the start of the last round.

        `effort` is the number of local searches in a global one. The first third of the `rounds` use small samples,
        and the rest `count` points.
        """
        box = self._box
        first_designs = box.snapped(self._rng.random((min(effort // 2, _FIRST_DESIGNS), box.dim)))
        unit = self.rough_solution([self.tails(design, _SCOUTING_POINTS) for design in first_designs], effort)
        if not self._question.allowed_chances:
            rounds = 1
        tails: Tails = {}
        radius = 1.0
        last_step = np.zeros(box.dim)
        for turn in range(rounds):
            is_careful = turn >= rounds // 3
            tails = self.tails(unit, count if is_careful else _SCOUTING_POINTS)
            function = self.figures([tails])
            starts = [unit]
            if turn == 0:
                if effort > 2 and tails:
                    starts.append(search(function, box, self._rng, effort // 2))
                self._refine_means(unit, count)
            ends = [
                polish(function, box, start, region_around(start, radius), most=effort, calls=10 * effort)
                for start in starts
            ]
            improved = best_of(function, ends)
            step = improved - unit
            unit = improved
            if is_careful and np.abs(step).max() < _SETTLED:
                break
            if step @ last_step < 0:  # the design goes to and fro between two failure modes
                radius = np.abs(step).max() / 2
            last_step = step
        return unit, tails
