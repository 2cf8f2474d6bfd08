"""A fit under other inputs than those of its runs, with notes on where those reach."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._emulators.series.conditioning import Conditioning, reach_of
from .._errors import listing
from .._problem.conditions import Changed, Conditions
from .._problem.inputs import Inputs
from .fit import Fit, Origin

# A note is due if this share of the new inputs lies outside the old ones, or this share in regions without runs.
_NOTED_SHARE = 0.005
_GUESSED = 0.25


def _notes(fit: Fit, changed: Changed, points: np.ndarray) -> list[str]:
    old, (nearest, beyond), notes = changed.old, reach_of(changed, points), []
    for j in np.intersect1d(
        [*changed.fixed, *changed.kept[changed.moved]], np.flatnonzero(np.isinf(old.high - old.low))
    ):
        far = np.abs(old.marginals[int(j)].probability(nearest[:, int(j)]) - 0.5) > 0.5 - 0.5 / fit.runs.good
        beyond[:, int(j)] += far * (far.mean() > _NOTED_SHARE + 3 / fit.runs.good)
    shares = (beyond > 0).mean(axis=0)
    if len(outside := np.flatnonzero(shares > _NOTED_SHARE)):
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
    return list(dict.fromkeys(notes))[:4]


def conditioned(inputs: Inputs, fit: Fit, conditions: Conditions) -> tuple[Inputs, Fit]:
    """Return the new inputs, and the fit under them. It must have no conditions yet."""
    conditioning = Conditioning(inputs, conditions, fit.runs.telling)
    changed = conditioning.changed
    outputs = [conditioning.output(output) for output in fit.outputs]
    notes = changed.notes + _notes(fit, changed, conditioning.points)
    if poor := [repr(each.name) for each in outputs if each.accuracy.is_poor]:
        notes.append(
            f"Under these inputs the surrogate's error is a large part of the spread of {listing(poor)}. Go by the "
            "ranges, and not by the values or the variance."
        )
    settings = {key: own for key, own in fit.settings.items() if key != "answer"} | {"notes": notes}
    return changed.inputs, replace(fit, outputs=outputs, settings=settings, origin=Origin(inputs, fit, conditions))


def at_values(inputs: Inputs, fit: Fit, values: Mapping[str, Any]) -> tuple[Inputs, Fit]:
    """With these inputs fixed, on top of any conditions."""
    old, plain, earlier = fit.origin or (inputs, fit, Conditions())
    return conditioned(old, plain, earlier.then(Conditions.of(old, values), old))
