"""The probability of an event from the runs that a goal has chosen, with its notes.

A `Probability` goal and `Surrogate.probability` after such a goal both get their answer here. The quantities of the
runs are the margins of the event's limit states.

A *limit state* is a smooth function of the inputs, such as ``output - limit``. Its value, the *margin*, is above 0
where the limit is passed. There are three cases:

1. The inputs are discrete, and every combination has been run. The probability is then a sum over the runs.
2. All runs lie on one side, and many share the margin nearest to the limit. Only a bound can then be given.
3. Otherwise each limit state gets a Gaussian process, and the probability is sampled on those.
"""

from typing import NamedTuple

import numpy as np

from ..._emulators.processes.known_runs import KnownRuns
from ..._problem.combinations import covered_probability, has_every_combination, keys_of
from .cells import TailAnswers
from .chances import event_probability
from .limit_states import LimitStates, is_classified
from .sampling import QUICK_POINTS, SAMPLING_SHARE, Sampler
from .subset_simulation import LEAST_MASS

# These constants were chosen by trial, unless a comment derives them.

# The relative half-width of an answer that no run bears out, which no precision accepts.
_NO_PRECISION = 1e3
# Places where runs fail get a note once their probability is this share of the event's.
_NOTED_FAILURES = 0.01
# Among many inputs, those places count as not found if their probability is below this times the share of failed runs.
_PLACED_FAILURES = 0.25
# Scatter about the emulator gets a note once it raises the probability by this share.
_NOTED_NOISE = 0.05
# Among many inputs some scatter is usual, and the note is due once it raises the probability by this factor.
_NOTED_UNRESOLVED = 1.5


class EventProbability(NamedTuple):
    """The probability of one event, with the ends of its 95% interval and its warnings."""

    value: float
    low: float
    high: float
    half_width: float  # relative to the rarer side's probability, and as far as more runs can narrow it
    notes: list[str]


def _one_sided(side: int, runs: int) -> str:
    """Say that all runs lie outside the event, for the `side` 1, or all inside it, for -1."""
    return f"{'None' if side > 0 else 'Each'} of the {runs:,} runs has met this event"


def _by_enumeration(states: LimitStates, runs: KnownRuns) -> EventProbability | None:
    """Add up the combinations that meet the event, once all have been tried and no repeats disagree."""
    if not runs.has_every_combination:
        return None
    is_hit = states.combined(runs.quantities.T) > 0
    places = runs.points - runs.space.origins
    if set(keys_of(places[is_hit])) & set(keys_of(places[~is_hit])):
        return None
    chance = covered_probability(runs.inputs, runs.points[is_hit])
    if has_every_combination(runs.inputs, runs.points):
        note = (
            "This chance is the sum over all combinations of the inputs. It is exact, unless the model is noisy. In "
            "that case, give noisy=True."
        )
        return EventProbability(chance, chance, chance, 0.0, [note])
    unknown = 1 - covered_probability(runs.inputs, runs.points)
    note = f"Runs fail on {100 * unknown:.2g}% of the inputs, which the range counts as unknown."
    return EventProbability(chance / (1 - unknown), chance, chance + unknown, 0.0, [note])


def _on_a_plateau(states: LimitStates, runs: KnownRuns) -> EventProbability | None:
    """Bound the probability by the rule of three, if all runs lie on one side and those nearest to the limit are equal.

    Nothing then hints where the limit is passed. By that rule, an event that none of n random runs has met has a
    probability below 3 / n, with 95% confidence.
    """
    margins = states.combined(runs.quantities.T)
    count = len(margins)
    side = -1 if margins.min() > 0 else 1
    if side > 0 and margins.max() > 0:  # there are runs on both sides
        return None
    runs_on_plateau = np.sum(side * margins == np.max(side * margins))
    if runs_on_plateau < max(3, count / 4):
        return None
    notes = [f"{_one_sided(side, count)}, and the model is flat there. Check the limits, or raise the budget."]
    if side > 0:
        return EventProbability(0.0, 0.0, 3 / count, _NO_PRECISION, notes)
    return EventProbability(1.0, 1 - 3 / count, 1.0, _NO_PRECISION, notes)


def without_emulators(states: LimitStates, runs: KnownRuns) -> EventProbability | None:
    """Return the probability if the runs alone settle it, or leave nothing to emulate."""
    return _by_enumeration(states, runs) or _on_a_plateau(states, runs)


def with_notes(states: LimitStates, runs: KnownRuns, answers: TailAnswers) -> EventProbability:
    """Judge the emulators' answer for the event by what the runs have seen.

    The emulators' *scatter* is what they leave unexplained of the runs. It counts in the value for a classifier, and
    among many inputs. Otherwise it gets only a note.
    """
    answer = TailAnswers(*np.ravel(answers).tolist())
    side = 1 if answer.value == answer.tail else -1  # 1 if the event is rarer than its opposite
    is_in_event = states.combined(runs.quantities.T) > 0
    has_hits = bool(np.any(is_in_event == (side > 0)))  # whether any run lies on the rarer side
    notes = []
    if not has_hits:
        notes.append(
            f"{_one_sided(side, len(runs.points))}, so the chance rests on extrapolation. Check the limits and their "
            "units, or raise the budget."
        )
    if runs.space.has_many_inputs and answer.unknown < _PLACED_FAILURES * runs.failed.mean():
        notes.append(
            f"{runs.failed.sum():,} of the {len(runs.failed):,} runs have failed. Among so many inputs they may not "
            "show where. The chance assumes that the model goes on smoothly wherever runs fail."
        )
    elif answer.unknown > _NOTED_FAILURES * answer.tail:
        notes.append(
            f"Runs fail on about {100 * answer.unknown:.2g}% of the inputs, which the range counts as unknown. The "
            "value assumes that the model goes on smoothly there."
        )
    value = answer.value
    tail = answer.tail
    with_scatter = answer.scattered_tail if side > 0 else 1 - answer.scattered_tail
    is_raised = answer.scattered_tail > (1 + _NOTED_NOISE) * answer.tail + answer.sampling_error
    does_scatter = has_hits and is_raised
    if any(is_classified(runs, state) for state in range(len(states))):
        if does_scatter:  # the answers are random, and a yes also comes up where a no is likelier
            value = with_scatter
        notes.append(
            "Many runs tell only on which side of the limit they lie. If the model gave how far from it they are, the "
            "same budget would give a much narrower range."
        )
    elif runs.space.has_many_inputs:
        if is_raised:  # the effects that the runs have not resolved are missing from the median, which is too tame
            value = with_scatter
            tail = answer.scattered_tail
        if answer.scattered_tail > _NOTED_UNRESOLVED * answer.tail + answer.sampling_error:
            notes.append(
                f"The {len(runs.points):,} runs have not resolved the effects of all {runs.space.dim:,} inputs. The "
                "chance counts the rest as normal scatter, so go by its range, or raise the budget."
            )
    elif does_scatter:
        notes.append(
            "The runs scatter about the emulator, so the model is rough. With that scatter the chance is about "
            f"{with_scatter:.2g}, which the range holds too. If the model is noisy, give noisy=True."
        )

    half_width = answer.doubt + (answer.sampling_error if runs.final else 0)
    relative_half_width = float(half_width / max(tail, LEAST_MASS)) if has_hits else _NO_PRECISION
    return EventProbability(float(value), float(answer.low), float(answer.high), relative_half_width, notes)


def probability_from_runs(
    states: LimitStates,
    runs: KnownRuns,
    rng: np.random.Generator,
    precision: float | None = None,
    *,
    of_a_run: bool = True,
) -> EventProbability:
    """Sample the states' emulators until the sampling error is small, and no obstacle to the wanted `precision`."""
    if settled := without_emulators(states, runs):
        return settled
    emulators = [states.emulator(runs, state, of_a_run=of_a_run) for state in range(len(states))]
    event = states.emulated(emulators)
    tolerance = min(SAMPLING_SHARE, (precision or 1) / 3)
    sampler = Sampler(event.emulators, int(rng.integers(2**63)), search_points=QUICK_POINTS, tolerance=tolerance)
    return with_notes(states, runs, event_probability(event, sampler))
