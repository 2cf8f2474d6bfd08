"""The probability of an event from a study's runs, with its interval and its notes.

A `Probability` goal and `Surrogate.probability` after such a goal both get their answer here.
"""

from typing import NamedTuple

import numpy as np

from .._problem.combinations import covered_probability, has_every_combination, keys_of
from .event_sampling import Chances, EventSampler
from .importance import sampling_margin
from .limit_states import StateEmulators, tells_sides_only
from .subset_simulation import BATCHES, LEAST_MASS

# The size of one of the independent samples, and the most of them.
_SAMPLE_POINTS = 1 << 14
_MOST_SAMPLES = 64
# Sampling goes on until its error is at most this share of the value, or a third of the precision that is wanted.
_SAMPLING_SHARE = 0.03
# The relative half-width of an answer that no run bears out, which no precision accepts.
_NO_PRECISION = 1e3
# Places where runs fail get a note from this share of the value on, and noise from this share on top of it.
_NOTED_FAILURES = 0.01
_NOTED_NOISE = 0.05


class EventProbability(NamedTuple):
    value: float
    low: float
    high: float
    half_width: float  # relative to the rarer side's probability, and as far as more runs can narrow it
    notes: list[str]


def sampler_for(emulators: StateEmulators, rng: np.random.Generator) -> EventSampler:
    runs = emulators.runs
    margins = [emulators.margin(state) for state in range(len(emulators.states))]
    runs_per_input = len(runs.variables) / runs.space.dim
    return EventSampler(margins, emulators.states.combined, runs.space, runs.failing, runs_per_input, rng, runs.final)


def _one_sided(side: int, runs: int) -> str:
    return f"{'None' if side > 0 else 'Each'} of the {runs:,} runs has met this event"


def _by_enumeration(emulators: StateEmulators) -> EventProbability | None:
    """Add up the combinations that meet the event, once all have been tried and no repeats disagree."""
    runs = emulators.runs
    if not runs.has_every_combination:
        return None
    is_hit = emulators.states.combined(runs.quantities.T) > 0
    if set(keys_of(runs.points[is_hit])) & set(keys_of(runs.points[~is_hit])):
        return None
    chance = covered_probability(runs.inputs, runs.points[is_hit])
    if has_every_combination(runs.inputs, runs.points):
        note = "This chance is the sum over all combinations of the inputs. It is exact, unless the model is noisy."
        return EventProbability(chance, chance, chance, 0.0, [note])
    unknown = 1 - covered_probability(runs.inputs, runs.points)
    note = f"Runs fail on {100 * unknown:.2g}% of the inputs, which the range counts as unknown."
    return EventProbability(chance / (1 - unknown), chance, chance + unknown, 0.0, [note])


def _on_a_plateau(emulators: StateEmulators) -> EventProbability | None:
    """Bound the probability by the rule of three, if all runs lie on one side and those nearest to the limit are equal.

    Nothing then hints where the limit is passed.
    """
    margins = emulators.states.combined(emulators.runs.quantities.T)
    count = len(margins)
    side = -1 if margins.min() > 0 else 1
    if (side > 0 and margins.max() > 0) or np.sum(side * margins == np.max(side * margins)) < max(3, count / 4):
        return None
    notes = [f"{_one_sided(side, count)}, and the model is flat there. Check the limits, or raise the budget."]
    if side > 0:
        return EventProbability(0.0, 0.0, 3 / count, _NO_PRECISION, notes)
    return EventProbability(1.0, 1 - 3 / count, 1.0, _NO_PRECISION, notes)


def without_emulators(emulators: StateEmulators) -> EventProbability | None:
    """Return the probability if the runs alone settle it, or leave nothing to emulate."""
    return _by_enumeration(emulators) or _on_a_plateau(emulators)


def _notes(emulators: StateEmulators, side: int, chances: Chances, has_hits: bool) -> list[str]:
    notes = []
    if not has_hits:
        notes.append(
            f"{_one_sided(side, len(emulators.runs.points))}, so the chance rests on extrapolation. Check the limits "
            "and their units, or raise the budget."
        )
    if chances.unknown > _NOTED_FAILURES * chances.value:
        notes.append(
            f"Runs fail on about {100 * chances.unknown:.2g}% of the inputs, which the range counts as unknown. The "
            "value assumes that the model goes on smoothly there."
        )
    if any(map(tells_sides_only, emulators.runs.quantities.T)):
        notes.append(
            "Many runs tell only on which side of the limit they lie. If the model gave how far from it they are, the "
            "same budget would give a much narrower range."
        )
    elif has_hits and chances.of_a_run > (1 + _NOTED_NOISE) * chances.value + chances.sampling_error:
        of_a_run = chances.of_a_run if side > 0 else 1 - chances.of_a_run
        notes.append(
            "The runs scatter, so the model is noisy or rough. The value is for its mean. For single runs the chance "
            f"is about {of_a_run:.3g}, which the range holds too."
        )
    return notes


def from_chances(emulators: StateEmulators, side: int, chances: Chances) -> EventProbability:
    """Turn the sampled probabilities of the rarer `side` into the event's."""
    runs = emulators.runs
    value = chances.value
    low = min(chances.least, value, chances.of_a_run) - chances.sampling_error
    high = max(chances.most, chances.of_a_run) + chances.sampling_error + chances.unknown + LEAST_MASS
    value, low, high = np.clip([value, low, max(high, value)], 0, 1).tolist()

    has_hits = bool(np.any(side * emulators.states.combined(runs.quantities.T) > 0))
    half_width = (chances.most - chances.least) / 2 + (chances.sampling_error if runs.final else 0)
    half_width = half_width / max(chances.value, LEAST_MASS) if has_hits else _NO_PRECISION
    notes = _notes(emulators, side, chances, has_hits)
    if side > 0:
        return EventProbability(value, low, high, half_width, notes)
    return EventProbability(1 - value, 1 - high, 1 - low, half_width, notes)


def event_probability(
    emulators: StateEmulators, rng: np.random.Generator, precision: float | None = None
) -> EventProbability:
    """Sample the emulators until the sampling error is small, and no obstacle to the `precision` that is wanted."""
    if settled := without_emulators(emulators):
        return settled
    sampler = sampler_for(emulators, rng)
    tolerated_share = min(_SAMPLING_SHARE, (precision or 1) / 3)
    samples: list[Chances] = []
    while True:
        samples += [sampler.chances(sampler.sample(_SAMPLE_POINTS)) for _ in range(len(samples) or BATCHES)]
        mean = Chances(*np.mean(samples, axis=0).tolist())
        sampling_error = float(sampling_margin(np.array(samples))[0])
        if sampling_error <= tolerated_share * mean.value or len(samples) >= _MOST_SAMPLES:
            return from_chances(emulators, sampler.side, mean._replace(sampling_error=sampling_error))
