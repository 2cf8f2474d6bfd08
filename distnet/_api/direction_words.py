"""The directions that a surrogate has learned, in words that claim no more than was measured."""

from typing import NamedTuple

import numpy as np

from .._answers.leading_directions import LeadingDirections
from .._problem.inputs import Inputs

# From this share of the variance on, an output depends "mostly" on some directions. It is safely above a half.
_MOSTLY = 0.6
# The fewest directions are described that explain this much of what all of them do.
_ENOUGH_OF_ALL = 0.95
# The most directions that get a clause of their own, and the most inputs that one names.
_MOST_DESCRIBED = 4
_MOST_NAMED = 4
# A direction is spread over the fewest inputs that have this share of its squared weights.
_BULK = 0.9
# It is led by the named inputs if those have this share.
_LEADING = 0.5
# Inputs weigh alike if the largest weight is at most this many times the median of the bulk.
_ALIKE = 1.3
_COUNTS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


class DirectionWords(NamedTuple):
    """Clauses about an output's directions, without capitals or full stops."""

    headline: str  # its subject is the output, as in "depends mostly on ..."
    details: list[str]  # one for each of the first directions

    def as_sentences(self, name: str) -> str:
        """Return the clauses as a paragraph about the output of this name."""
        details = [f"{detail[0].upper()}{detail[1:]}." for detail in self.details]
        return " ".join([f"{name!r} {self.headline}.", *details])


def share_in_words(share: float) -> str:
    """Write a sampled share as a whole percentage, which is never rounded up to all."""
    return "over 99%" if share > 0.99 else f"about {share:.0%}"


def _kind_of_sums(is_straight: np.ndarray) -> str:
    """Count the sums and say what they add up, as in "two weighted sums of the inputs"."""
    count = len(is_straight)
    number = _COUNTS[count - 1] if count <= len(_COUNTS) else str(count)
    sums = "sum" if count == 1 else "sums"
    if is_straight.all():
        return f"{number} weighted {sums} of the inputs"
    return f"{number} {sums} of the inputs' {'straight or curved' if is_straight.any() else 'curved'} effects"


def _make_up(weights: np.ndarray, is_straight: bool, inputs: Inputs) -> str:
    """Say which inputs make up one direction. The weight of a curved effect is only a size, so it gets no sign."""
    order = np.argsort(-np.abs(weights), kind="stable")
    sizes = np.abs(weights[order])
    running_shares = np.cumsum(sizes**2)
    bulk = 1 + int(np.searchsorted(running_shares, _BULK))
    if bulk > _MOST_NAMED and sizes[0] <= _ALIKE * np.median(sizes[:bulk]):
        alike = np.count_nonzero(sizes * _ALIKE**2 >= sizes[0])
        return f"has {alike:,} inputs that weigh about alike"

    named = order[: min(bulk, _MOST_NAMED)]
    numerals = [f"{weights[j]:+.2f}" if is_straight else f"{abs(weights[j]):.2f}" for j in named]
    leaders = ", ".join(f"{inputs.names[j]} ({numeral})" for j, numeral in zip(named, numerals, strict=True))
    if running_shares[len(named) - 1] >= _LEADING:
        return f"is led by {leaders}"
    return f"is spread over about {bulk:,} inputs, with most weight on {leaders}"


def directions_in_words(directions: LeadingDirections, inputs: Inputs) -> DirectionWords | None:
    """Describe the directions that explain nearly as much as all do. The result is None if no direction varies."""
    varying = np.count_nonzero(directions.weights.any(axis=1))
    if not varying:
        return None
    shares = directions.shares[:varying]
    count = 1 + int(np.searchsorted(shares, _ENOUGH_OF_ALL * shares[-1]))
    share = float(shares[count - 1])
    extent = "mostly" if share >= _MOSTLY else "in part"
    sums = _kind_of_sums(directions.is_straight[:count])
    explain = "explains" if count == 1 else "explain"
    headline = f"depends {extent} on {sums}, which {explain} {share_in_words(share)} of its variance"

    details = []
    for row in range(min(count, _MOST_DESCRIBED)):
        make_up = _make_up(directions.weights[row], bool(directions.is_straight[row]), inputs)
        details.append(f"direction {row + 1} {make_up}")
    return DirectionWords(headline, details)
