"""What a user should know before trusting a posterior."""

import math

import numpy as np
from scipy.special import chdtrc

from ..._data.scaling import standard_deviation
from ..._errors import listing
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from .likelihood import FEWEST_FOR_NOISE, Fitness, Likelihood, root_mean_square
from .measurements import Measurements
from .places import place_in_words

_UNLIKELY, _SURE = 1e-4, 3.5  # a chance, and a normal score
_MOSTLY_NOISE = 0.7  # of the data's deviation
_INFORMED, _AT_THE_END = 0.2, 0.12  # a deviation in probability; and the 5% quantile's distance, in those
_UNMOVED = 0.06  # the largest gap between two distribution functions
_LEAST_STREAKS = 0.3  # a correlation between neighbouring residuals
_HARMLESS_STREAKS = 1.2  # a factor by which intervals may be too narrow without a note
_NAMED_STRAYS = 5  # so many stray values are listed


def _mismatch(measurements: Measurements, fitness: Fitness, surprise: float, noises: np.ndarray) -> list[str]:
    count = max(int(measurements.is_exact.sum()), 1)
    misfit = float(np.median(fitness.misfit))
    remedy = "Check the data's units and the inputs' ranges"
    remedy += "." if measurements.discrepancy else ", or allow for a flawed model with discrepancy=True."
    if chdtrc(count, misfit + max(surprise, 0) ** 2) < _UNLIKELY or surprise > _SURE:
        return [
            f"No input matches the data: the best are {math.sqrt((misfit + surprise**2) / count):.3g} times as far "
            f"from them as the noise and the surrogate's error explain, so the intervals are too narrow. {remedy}"
        ]
    drowned = [
        repr(series.name)
        for series, own in zip(measurements.series, measurements.spans, strict=True)
        if np.isnan(measurements.deviations[own][0])
        and measurements.is_exact[own].sum() >= FEWEST_FOR_NOISE
        and root_mean_square(noises[own])
        > _MOSTLY_NOISE * standard_deviation(measurements.values[own]) * (1 if _varies(measurements, own) else 3)
    ]
    note = f"No input matches the data of {listing(drowned)}: nearly all that they do had to count as noise. {remedy}"
    return [note] * bool(drowned)


def _varies(measurements: Measurements, own: slice) -> bool:
    """Repeats of one measurement are all noise, rightly."""
    series = measurements.series[measurements.spans.index(own)]
    return bool(np.ptp(measurements.experiments[own]) or np.ptp(series.places.positions, axis=0).any())


def _streaks(measurements: Measurements, residuals: np.ndarray, noise_shares: np.ndarray) -> list[str]:
    """Note streaks in the `residuals` that count as noise, unless they are too small to matter.

    `noise_shares` is by value: the noise over its sum with the surrogate's error, as standard deviations.
    """
    found = {}
    for number, (series, span) in enumerate(zip(measurements.series, measurements.spans, strict=True)):
        correlation = min(measurements.streak_correlation(number, residuals), 0.99)
        if correlation > _LEAST_STREAKS:
            size = root_mean_square((residuals * noise_shares)[span][measurements.is_exact[span]])
            narrowness = min(size, 1) * math.sqrt((1 + correlation) / (1 - correlation))
            if narrowness > _HARMLESS_STREAKS:
                found[series.name] = narrowness
    if not found:
        return []
    factor = max(found.values())
    remedy = "Thin the data out, or give" if measurements.discrepancy else "Use discrepancy=True, or give"
    return [
        f"The misfit of {listing(map(repr, found))} comes in streaks, and not as independent noise. No input matches "
        f"the data that well, and the intervals may be {factor:.2g} times too narrow. {remedy} a covariance as noise."
    ]


def _location(inputs: Inputs, layout: Outputs, measurements: Measurements, number: int, row: int) -> str:
    """Say where the value `row` of the series `number` was measured, as in ``at time 2 with dose = 50``."""
    series = measurements.series[number]
    span = measurements.spans[number]
    place = place_in_words(layout, series.name, series.places.positions[row])
    words = [f"at {' and '.join(place)}"] if place else []
    setting = measurements.settings[measurements.experiments[span][row]]
    for j, value in zip(measurements.set_inputs.tolist(), setting, strict=True):
        if j not in measurements.constant_settings:
            shown = inputs.shown(j, np.array([value]))[0] if j in inputs.worded else f"{value:.10g}"
            words.append(f"with {inputs.names[j]} = {shown}")
    if not words and series.given.size > 1:
        words.append(f"at index {np.flatnonzero(series.given)[row]}")
    return " ".join(words)


def stray_notes(inputs: Inputs, layout: Outputs, measurements: Measurements) -> list[str]:
    """Name the values that were left out, and any among them that looks like a marker for gaps."""
    if not measurements.screening or not measurements.is_stray.any():
        return []
    strays = []
    for number, (series, span) in enumerate(zip(measurements.series, measurements.spans, strict=True)):
        for row in np.flatnonzero(measurements.is_stray[span]).tolist():
            sign = {-1: "<", 0: "=", 1: ">"}[series.sides[row]]
            location = _location(inputs, layout.as_curve(), measurements, number, row)
            expected = measurements.screening.expected[span][row]
            value = f"{series.name} {sign} {series.values[row]:.7g} {location}".strip()
            strays.append(f"{value} (expected: about {expected:.3g})")
    subject = "A stray value is" if len(strays) == 1 else f"{len(strays):,} stray values are"
    note = f"{subject} left out, as too far from what the other data imply: {listing(strays, _NAMED_STRAYS)}."

    values, counts = np.unique(
        measurements.reported[measurements.is_stray & (measurements.sides == 0)], return_counts=True
    )
    if counts.max(initial=0) > 1:
        marker = f"{values[counts.argmax()]:.10g}"
        return [
            f"{note} The value {marker} is repeated. If it marks a gap, give failure_value={marker} or "
            f"--failure-value {marker}."
        ]
    return [f"{note} Check for a typing error. If there is none, the model or the noise does not hold there."]


def _about_inputs(inputs: Inputs, found: np.ndarray, units: np.ndarray) -> list[str]:
    """``units`` are the samples' probabilities under the prior, by input."""
    piled, unmoved, even = [], [], (np.arange(len(units)) + 0.5) / len(units)
    for j, own in zip(found.tolist(), np.sort(units, axis=0).T, strict=True):
        name, spread = inputs.names[j], own.std()
        unmoved += [repr(name)] * bool(np.abs(own - even).max() < _UNMOVED)
        for side, end, ordered in (("lower", inputs.low[j], own), ("upper", inputs.high[j], 1 - own[::-1])):
            is_piled = spread < _INFORMED and ordered[len(own) // 20] < _AT_THE_END * spread
            if np.isfinite(end) and is_piled and inputs.is_continuous(j):
                piled.append(f"{name!r} at its {side} bound, {end:.6g}")
            elif np.isinf(end) and np.median(ordered) < 1e-3:
                piled.append(f"{name!r} far out in its {side} tail")
    notes = [
        f"The posterior piles up: {listing(piled)}. The data ask for values beyond, or the model is wrong. If they are "
        "possible, widen the input in a new study, with these runs as existing."
    ] * bool(piled)
    return notes + [f"The data leave {listing(unmoved)} as the prior had it."] * bool(unmoved)


def _assumptions(inputs: Inputs, measurements: Measurements, likelihood: Likelihood) -> list[str]:
    others = [repr(inputs.names[j]) for j in np.setdiff1d(likelihood.unknowns.columns, measurements.found)]
    notes = [
        f"The data do not set {listing(others)}, which count as unknown, and as the same in all experiments."
    ] * bool(others and len(measurements.settings) > 1)
    first = likelihood.groups[0]
    sharing = [
        repr(each.name)
        for each, own in zip(measurements.series, measurements.spans, strict=True)
        if own.start in first.rows
    ]
    return notes + [
        f"There are too few values to tell the noises of {listing(sharing)} apart, so each is taken as the same share "
        "of its output's spread. State the noise if you know it."
    ] * (first.is_estimated and len(sharing) > 1)


def _unused_correlations(inputs: Inputs, measurements: Measurements) -> list[str]:
    """An unknown input has one value in all experiments, so it cannot follow a setting that has several."""
    changing = np.setdiff1d(measurements.set_inputs, list(measurements.constant_settings))
    notes = []
    for block in inputs.copula.blocks if inputs.copula else ():
        settings = [repr(inputs.names[j]) for j in np.intersect1d(block.members, changing)]
        unknowns = [repr(inputs.names[j]) for j in np.setdiff1d(block.members, measurements.set_inputs)]
        if settings and unknowns:
            notes.append(
                f"The prior leaves out the correlation of {listing(unknowns)} with {listing(settings)}, since an "
                "unknown input is the same in all experiments, and that setting is not. If each experiment has its own "
                "values, calibrate each alone."
            )
    return notes


def notes_on(
    inputs: Inputs, measurements: Measurements, likelihood: Likelihood, scores: np.ndarray, units: np.ndarray
) -> list[str]:
    """``scores`` are the sampler's, with the most probable point first."""
    fitness = likelihood.fitness(some := scores[:: len(scores) // 512 + 1])
    surprise, noises = float(np.median(some[:, likelihood.unknowns.dim])), likelihood.noises(fitness.sizes)
    notes = _mismatch(measurements, fitness, surprise, np.median(noises, axis=0))
    if not notes:
        noise_shares = np.median(noises / likelihood.noises_with_error(fitness.sizes), axis=0)
        notes = _streaks(measurements, likelihood.noise_residuals(scores[0]), noise_shares)
    notes += _about_inputs(inputs, measurements.found, units)
    return notes + _assumptions(inputs, measurements, likelihood) + _unused_correlations(inputs, measurements)
