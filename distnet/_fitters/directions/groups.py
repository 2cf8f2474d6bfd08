"""Groups of a direction's weights that share a prior variance, and the score test that offers new ones.

A group's weights multiply some *patterns*, each of which is a vector over the features of one bank. A pattern is a
single feature, a cosine wave along the inputs' order, or a copy of the weights that another bank has.

The test is that of sparse Bayesian learning (Tipping and Faul 2003), for a group. Let ``q`` be the correlations of
its ``m`` patterns with the residual, and ``rho`` the ratio of their mean square to what noise would give. Admitting
the group then raises the log evidence by about ``m / 2 * (rho - 1 - log(rho))``.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft

# The log evidence that any group must bring, and what each step of its bank's complexity adds to that.
_BASE_COST = 2.0
_COMPLEXITY_COST = 1.5
# What each kind of group adds. A single feature's cost grows with its place instead, as there are many to try.
_KIND_COSTS = {"all": -1.0, "waves": 0.0, "stretch": 0.5, "copy": 3.0}
# The single features of a bank that are tested.
_TESTED_SINGLES = 12
# With fewer features, waves along their order mean nothing.
_FEWEST_FOR_WAVES = 9
# A copy of weights with a larger entry is little more than a single feature.
_LARGEST_ENTRY = 0.9
# The log evidence that each part of a split group must bring, and the least share of the variance that it keeps.
_SPLIT_COST = 2.0
_LEAST_VARIANCE_SHARE = 1e-4

Kind = Literal["all", "waves", "stretch", "single", "copy"]
_ORDERS: tuple[Kind, ...] = ("waves", "stretch")


class PatternRange(NamedTuple):
    """Which patterns of a bank a group has."""

    bank: int
    kind: Kind
    start: int  # the first feature or wave; for a copy, a number that tells its source
    stop: int

    @property
    def order(self) -> str:
        """Groups of one order are orthogonal to each other, so that they can be admitted together."""
        return "stretch" if self.kind == "single" else self.kind

    def patterns(self, width: int) -> np.ndarray:
        """Return the ``(features, patterns)`` orthonormal matrix, for a bank of this width. A copy has its own."""
        units = np.eye(width, self.stop - self.start, -self.start)
        return np.asarray(fft.idct(units, axis=0, norm="ortho")) if self.kind == "waves" else units


@dataclass(frozen=True)
class Group:
    """Some weights of one direction, which have a normal prior with a mean of 0."""

    direction: int
    span: PatternRange
    patterns: np.ndarray  # (features of the bank, patterns)
    variance: float
    weights: np.ndarray  # by pattern


class Offer(NamedTuple):
    """A group that the residual speaks for."""

    gain: float  # in log evidence, less its cost
    span: PatternRange
    variance: float
    copied: np.ndarray | None = None  # the one pattern of a copy

    def as_group(self, direction: int, width: int) -> Group:
        """Return the group with weights of 0, given the width of its bank."""
        patterns = self.span.patterns(width) if self.copied is None else self.copied[:, None]
        return Group(direction, self.span, patterns, self.variance, np.zeros(patterns.shape[1]))


class Scores(NamedTuple):
    """What the residual says of some patterns. Each array has an entry for each."""

    correlations: np.ndarray  # with the residual
    noise: np.ndarray  # the variance that those would have by chance
    curvatures: np.ndarray  # the squared norm of the pattern's column in the Jacobian

    def take(self, places: slice) -> "Scores":
        return Scores(*(array[places] for array in self))

    def of_waves(self) -> "Scores":
        """Convert the scores of single features to those of cosine waves."""
        even = np.ones(len(self.noise))
        waves = fft.dct(self.correlations, norm="ortho")
        return Scores(waves, even * self.noise.mean(), even * self.curvatures.mean())

    def of_pattern(self, pattern: np.ndarray) -> "Scores":
        """Convert the scores of single features to that of one pattern."""
        row = pattern[None]
        return Scores(row @ self.correlations, row**2 @ self.noise, row**2 @ self.curvatures)


def octaves(width: int) -> list[tuple[int, int]]:
    """Divide so many places into ranges that double in length: 0, 1, 2 to 3, 4 to 7, and so on."""
    edges = [0, *(1 << power for power in range((width - 1).bit_length())), width]
    return list(pairwise(edges))


def split(group: Group) -> list[Group]:
    """Divide a group of all features into bands of waves, or into stretches, if those differ clearly in size.

    No score could show that, since the group can take any weights already. Any other group is returned as it is.
    """
    width = len(group.weights)
    if group.span.kind != "all" or width < _FEWEST_FOR_WAVES:
        return [group]
    best_gain = _SPLIT_COST * len(octaves(width))
    best = [group]
    for kind in _ORDERS:
        parts = []
        for start, stop in octaves(width):
            span = PatternRange(group.span.bank, kind, start, stop)
            patterns = span.patterns(width)
            weights = group.weights @ patterns
            variance = float(np.mean(weights**2)) + _LEAST_VARIANCE_SHARE * group.variance
            parts.append(Group(group.direction, span, patterns, variance, weights))
        mean_square = float(np.mean(group.weights**2)) + _LEAST_VARIANCE_SHARE * group.variance
        gain = sum(len(part.weights) / 2 * math.log(mean_square / part.variance) for part in parts)
        if gain > best_gain:
            best_gain = gain
            best = parts
    return best


def _offer(span: PatternRange, scores: Scores, cost: float, copied: np.ndarray | None = None) -> Iterator[Offer]:
    """Yield the group, if its gain in log evidence exceeds this cost."""
    signal = float(scores.correlations @ scores.correlations)
    noise = float(scores.noise.sum())
    if signal <= noise:
        return
    ratio = signal / noise
    gain = len(scores.noise) / 2 * (ratio - 1 - math.log(ratio)) - cost
    if gain > 0:
        yield Offer(gain, span, (signal - noise) / float(scores.curvatures @ scores.curvatures), copied)


def offers_in_bank(bank: int, complexity: int, scores: Scores, sources: dict[int, np.ndarray]) -> Iterator[Offer]:
    """Test the groups of one bank, given the `scores` of its single features.

    `sources` has weights of other banks or directions to copy, each under a number of its own. A sum of exponentials,
    say, has second-degree weights in proportion to its first-degree ones.
    """
    width = len(scores.noise)
    cost = _BASE_COST + _COMPLEXITY_COST * complexity
    yield from _offer(PatternRange(bank, "all", 0, width), scores, cost + _KIND_COSTS["all"])

    wave_scores = scores.of_waves()
    for start, stop in octaves(width):
        places = slice(start, stop)
        if width >= _FEWEST_FOR_WAVES:
            yield from _offer(
                PatternRange(bank, "waves", start, stop), wave_scores.take(places), cost + _KIND_COSTS["waves"]
            )
        if stop - start > 1:
            yield from _offer(
                PatternRange(bank, "stretch", start, stop), scores.take(places), cost + _KIND_COSTS["stretch"]
            )

    strongest = np.argsort(-(scores.correlations**2) / scores.noise, kind="stable")[:_TESTED_SINGLES]
    for place in strongest.tolist():
        # Users tend to list the inputs that matter most first.
        single_cost = cost - _BASE_COST + math.log(min(width, 2 * place + 4))
        yield from _offer(
            PatternRange(bank, "single", place, place + 1), scores.take(slice(place, place + 1)), single_cost
        )

    for source, weights in sources.items():
        for form, copied in enumerate((weights, weights**2, np.abs(weights))):
            pattern = copied / (np.linalg.norm(copied) + 1e-300)
            if 0 < np.abs(pattern).max() <= _LARGEST_ENTRY:
                span = PatternRange(bank, "copy", source, form)
                yield from _offer(span, scores.of_pattern(pattern), cost + _KIND_COSTS["copy"], pattern)
