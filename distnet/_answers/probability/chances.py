"""The probability of an event under emulators, with its 95% interval.

The value is the probability under the emulators' medians. The interval counts the points whose side is in doubt,
first as outside the event and then as inside it. To that come the emulators' scatter, the places where the model has
no known value, and the sampling error. All sums are taken on the event's rarer side, where a sample is accurate.

An emulator's *band* is the range within which the model may lie at a point. Its *scatter* is an imagined error that is
independent from point to point. For the rarer side, the interval is::

    low  = P(all of the band is in the event, and the model is known) - sampling error - any fall by the scatter
    high = P(some of the band is in the event, or the model is unknown) + sampling error + any rise by the scatter

A *case* is one element of an output, or a whole event that combines several. Its *side* is 1 if it is rarer than its
opposite, and else -1. A *glance* is a small sample that tells this roughly.
"""

import numpy as np

from ..._emulators.emulator import Batch, Emulator
from .cells import COMMON, TailAnswers, answers_by_cell, describe_tail
from .events import Condition, EmulatedEvent, Hits
from .sampling import Sampler, TailHeight, sampling_margin
from .subset_simulation import LEAST_MASS


def _glanced(event: Condition | EmulatedEvent, sampler: Sampler) -> np.ndarray:
    """Return each case's probability, roughly."""
    return np.asarray((event.margins(sampler.glance) > 0).mean(axis=1))


def rarer_sides(event: Condition | EmulatedEvent, sampler: Sampler) -> np.ndarray:
    """Return 1 for each case that is rarer than its opposite, and else -1."""
    return np.where(_glanced(event, sampler) > 0.5, -1, 1)


def _glanced_tails(event: Condition | EmulatedEvent, sampler: Sampler) -> np.ndarray:
    """Return roughly the probability of each case or of its opposite, whichever is smaller."""
    return 0.5 - np.abs(_glanced(event, sampler) - 0.5)


def tail_height(event: Condition | EmulatedEvent, side: int) -> TailHeight:
    """Describe this side of an event with one case, for a sampler."""
    return lambda batch, optimism: side * event.margins(batch, side * optimism)[0]


def _on_sides(hits: Hits, sides: np.ndarray) -> Hits:
    """Turn the hits of the cases whose side is -1 into those of their opposites."""
    is_opposite = sides[:, None] < 0
    if not is_opposite.any():
        return hits
    return Hits(
        np.where(is_opposite, 1 - hits.scattered, hits.scattered),
        np.where(is_opposite, 1 - hits.perhaps, hits.surely),
        np.where(is_opposite, 1 - hits.surely, hits.perhaps),
    )


def probabilities_in(
    event: Condition | EmulatedEvent,
    sample: list[Batch],
    sides: np.ndarray,
    least_tails: np.ndarray | float = 0.0,
) -> TailAnswers:
    """Return each case's probability in this sample. `sides` are as `rarer_sides` gives them.

    `least_tails` is the share of the runs that are known to lie on the rarer side.
    """
    emulators = [event.emulator] if isinstance(event, Condition) else event.emulators
    in_tails = [(event.margins(batch) > 0) == (sides[:, None] > 0) for batch in sample]
    summary = describe_tail(sample, emulators, in_tails)
    tail = summary.tail

    # In each batch, sum four probabilities of the tail: under the median, with scatter, at least, and at most.
    sums = []
    for batch, in_tail in zip(sample, in_tails, strict=True):
        hits = _on_sides(event.hits(batch, sides, np.maximum(tail, least_tails)), sides)
        unknown = np.max([batch.once(emulator.predict).unknown for emulator in emulators], axis=0)
        known_weights = batch.weights * (1 - unknown)
        under_median = in_tail @ batch.weights
        scattered = hits.scattered @ batch.weights
        least = hits.surely @ known_weights
        most = hits.perhaps @ known_weights + unknown @ batch.weights
        sums.append([under_median, scattered, least, most])
    _, scattered, least, most = np.mean(sums, axis=0)
    sampling_error, _, error_of_least, error_of_most = sampling_margin(sample, np.array(sums))

    inputs_margin = np.max([emulator.sample_margin(tail) for emulator in emulators], axis=0)
    # A tail thins out by factors, so a probability that the scatter would raise may in truth be lower by as much.
    scatter_down = np.minimum(scattered - tail, 0) * least / (tail + 1e-300)
    scatter_up = np.maximum(scattered - tail, 0)
    low = least - np.hypot(error_of_least, inputs_margin) + scatter_down
    high = most + np.hypot(error_of_most, inputs_margin) + scatter_up + LEAST_MASS
    ends = np.clip([tail, np.minimum(low, tail), np.maximum(high, tail)], 0, 1)
    if not all(emulator.is_measured for emulator in emulators):
        ends[1:] = np.nan
    ends_of_opposite = 1 - ends[[0, 2, 1]]  # the lower and the upper end change places
    value, low, high = np.where(sides > 0, ends, ends_of_opposite)

    doubt = (most - summary.unknown - least) / 2
    return TailAnswers(
        value, low, high, scattered_tail=scattered, doubt=doubt, sampling_error=sampling_error, **summary._asdict()
    )


def event_probability(event: EmulatedEvent, sampler: Sampler) -> TailAnswers:
    """Return the probability of one event, as one case."""
    sides = rarer_sides(event, sampler)
    [is_common] = _glanced_tails(event, sampler) >= COMMON
    sample = sampler.plain if is_common else sampler.tail(tail_height(event, sides[0]))
    return probabilities_in(event, sample, sides)


def cell_probabilities(
    emulator: Emulator, sampler: Sampler, above: np.ndarray, below: np.ndarray, least_tails: np.ndarray
) -> tuple[TailAnswers, bool]:
    """Return each cell's probability of a value between its limits, and whether all have had enough points."""
    condition = Condition.of(emulator, above, below)
    sides = rarer_sides(condition, sampler)

    def answer(sample: list[Batch], cells: np.ndarray) -> TailAnswers:
        return probabilities_in(condition.take(cells), sample, sides[cells], least_tails[cells])

    def glanced_tails(cells: np.ndarray) -> np.ndarray:
        return _glanced_tails(condition.take(cells), sampler)

    def height_for(cell: int) -> TailHeight:
        return tail_height(condition.take(np.array([cell])), sides[cell])

    return answers_by_cell(emulator, sampler, answer, glanced_tails, height_for)
