"""A fit under other inputs than those of its runs, as `Surrogate.given` asks for.

The *conditions* fix some inputs, and give others new distributions. The series is not fitted again. Notes tell where
the new inputs lie outside the old ranges, or in the regions without a run that an output's `coverage` lists.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._emulators.emulator import Interval
from .._emulators.series.conditioning import ConditionedErrors, Conditioning, at_several_values, nearest_old_points
from .._emulators.series.intervals import mean_interval
from .._emulators.series.output import Output
from .._errors import listing
from .._problem.conditions import Changed, Conditions
from .._problem.inputs import Inputs
from .fit import Fit, Origin

_NOTED_SHARE = 0.005  # A note is due if more than this share of the new inputs lies outside the old ones.
_GUESSED = 0.25  # A note is also due if more than this share lies in regions without runs.
_MOST_NOTES = 4  # Many outputs could otherwise each add one.


def _extrapolation_notes(fit: Fit, changed: Changed, points: np.ndarray) -> list[str]:
    """Warn where `points`, a sample of the new inputs, lie outside what the runs cover."""
    old = changed.old
    runs = fit.runs.good
    nearest, beyond = nearest_old_points(changed, points)

    # An unbounded input has no end to pass. Its tails count as outside from where half a run is expected in each.
    altered = [*changed.fixed, *changed.kept[changed.moved]]
    unbounded = np.flatnonzero(np.isinf(old.high - old.low))
    for j in map(int, np.intersect1d(altered, unbounded)):
        in_tail = np.abs(old.marginals[j].probability(nearest[:, j]) - 0.5) > 0.5 - 0.5 / runs
        # The old distribution itself has 1 / runs in those tails, so the share must be well above that.
        if in_tail.mean() > _NOTED_SHARE + 3 / runs:
            beyond[:, j] += in_tail

    notes = []
    shares = (beyond > 0).mean(axis=0)
    outside = np.flatnonzero(shares > _NOTED_SHARE)
    if len(outside):
        notes.append(
            "The new inputs reach outside what the runs cover: "
            f"{listing(f'{old.names[j]!r} in {shares[j]:.0%} of cases' for j in outside)}. The surrogate guesses "
            "there, and its ranges are wider for that. For runs there, start a new study with these as existing."
        )
    for output in fit.outputs:
        coverage = output.coverage
        if coverage and coverage.regions and np.mean(coverage.allowances_at(old, nearest) > 0) > _GUESSED:
            text = f"Much of the new inputs lies outside what the runs cover: there are none {coverage.lacking(old)}."
            notes.append(f"{text} The surrogate guesses there, and its ranges are wider for that.")
    return list(dict.fromkeys(notes))[:_MOST_NOTES]


def _far_direction_notes(outputs: list[Output], changed: Changed, points: np.ndarray) -> list[str]:
    """Warn where `points`, a sample of the new inputs, carry the directions of conditioned outputs past the runs."""
    notes = []
    for output in outputs:
        far = output.error_map.far if isinstance(output.error_map, ConditionedErrors) else None
        if far:
            share = far.beyond(changed.old, nearest_old_points(changed, points).nearest).any(axis=1).mean()
            notes.append(
                f"{output.name!r} depends on weighted sums of the inputs, and the new inputs take those outside what "
                f"the runs cover in {share:.0%} of cases. The surrogate guesses there, and its ranges are wider for "
                "that. For runs there, start a new study with these as existing."
            )
    return notes[:_MOST_NOTES]


def conditioned(inputs: Inputs, fit: Fit, conditions: Conditions) -> tuple[Inputs, Fit]:
    """Return the new inputs, and the fit under them. It must have no conditions yet."""
    conditioning = Conditioning(inputs, conditions, fit.runs.effective_size)
    changed = conditioning.changed
    outputs = [conditioning.output(output) for output in fit.outputs]
    notes = changed.notes + _extrapolation_notes(fit, changed, conditioning.points)
    notes += _far_direction_notes(outputs, changed, conditioning.points)
    poor = [repr(output.name) for output in outputs if output.accuracy.is_poor]
    if poor:
        notes.append(
            f"Under these inputs the surrogate's error is a large part of the spread of {listing(poor)}. Go by the "
            "ranges, and not by the values or the variance."
        )
    # A goal's answer holds only for the old inputs.
    settings = {key: value for key, value in fit.settings.items() if key != "answer"}
    settings["notes"] = notes
    return changed.inputs, replace(fit, outputs=outputs, settings=settings, origin=Origin(inputs, fit, conditions))


def at_values(inputs: Inputs, fit: Fit, values: Mapping[str, Any]) -> tuple[Inputs, Fit]:
    """Return the inputs and the fit with some inputs fixed at `values`, on top of any earlier conditions."""
    original_inputs, original_fit, earlier = fit.origin or (inputs, fit, Conditions())
    conditions = earlier.then(Conditions.of(original_inputs, values), original_inputs)
    return conditioned(original_inputs, original_fit, conditions)


def means_at(inputs: Inputs, fit: Fit, all_values: Sequence[Mapping[str, Any]]) -> list[Interval]:
    """Return the mean of a fit's only output, as `at_values` would give it, for several values of the same inputs."""
    original_inputs, original_fit, earlier = fit.origin or (inputs, fit, Conditions())
    [output] = original_fit.outputs
    all_conditions = [earlier.then(Conditions.of(original_inputs, values), original_inputs) for values in all_values]
    runs = original_fit.runs
    return [
        Interval(given.moments.mean, *mean_interval(given, new_inputs, runs))
        for new_inputs, given in at_several_values(original_inputs, output, all_conditions, runs.effective_size)
    ]
