"""Checks of a sampled posterior, which become its notes.

They look for data that no input matches, autocorrelated residuals ("streaks"), stray values, inputs that pile up at a
bound or that the data say nothing about, and assumptions that the user may not have intended.

A *series* here is the measured values of one output, and its *span* is their slice among all values. A value is *exact*
if it is neither a detection limit nor a *stray*, which is an outlier that was left out.
"""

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

# Unless a comment derives it, each number below was chosen by trial.

# The data count as unmatched if the chi-squared test of the misfit has a p-value below this.
_UNLIKELY = 1e-4
# They also do if the surrogate's error had to grow by so many of its prior's standard deviations.
_SURE = 3.5
# Estimated noise above this share of the data's standard deviation means that the model explains next to nothing.
_MOSTLY_NOISE = 0.7
# Repeats of one measurement rightly count as all noise, so their threshold is so many times higher.
_REPEATS_ALLOWANCE = 3
# The data inform an input if its samples' prior probabilities have a standard deviation below this. The prior has 0.29.
_INFORMED = 0.2
# Such an input piles up at a bound if its 5% quantile is within so many of those standard deviations of it.
_AT_THE_END = 0.12
# An input is far out in a tail if the prior has less than this probability beyond the posterior's median.
_FAR_TAIL = 1e-3
# A posterior counts as the prior if their Kolmogorov-Smirnov distance is below this.
_UNMOVED = 0.06
# The least correlation between neighbouring residuals that counts as streaks.
_LEAST_STREAKS = 0.3
# Streaks may make the intervals too narrow by this factor without a note.
_HARMLESS_STREAKS = 1.2
# The most stray values that a note lists.
_NAMED_STRAYS = 5
# The most samples at which the fit is checked.
_CHECKED_SAMPLES = 512


def _mismatch(measurements: Measurements, fitness: Fitness, error_score: float, noises: np.ndarray) -> list[str]:
    """Note data that no input matches.

    `error_score` is the normal score of the size of the surrogate's error. `noises` are standard deviations by value.
    """
    count = max(int(measurements.is_exact.sum()), 1)
    misfit = float(np.median(fitness.misfit))
    remedy = "Check the data's units and the inputs' ranges"
    remedy += "." if measurements.discrepancy else ", or allow for a flawed model with discrepancy=True."
    p_value = chdtrc(count, misfit + max(error_score, 0) ** 2)
    if p_value < _UNLIKELY or error_score > _SURE:
        factor = math.sqrt((misfit + error_score**2) / count)
        return [
            f"No input matches the data: the best are {factor:.3g} times as far "
            f"from them as the noise and the surrogate's error explain, so the intervals are too narrow. {remedy}"
        ]
    names = [
        repr(series.name)
        for number, series in enumerate(measurements.series)
        if _is_all_noise(measurements, number, noises)
    ]
    if not names:
        return []
    return [f"No input matches the data of {listing(names)}: nearly all that they do had to count as noise. {remedy}"]


def _is_all_noise(measurements: Measurements, number: int, noises: np.ndarray) -> bool:
    """Tell whether the estimated noise of the series `number` has absorbed nearly all of its variation."""
    span = measurements.spans[number]
    is_estimated = np.isnan(measurements.deviations[span.start])
    if not is_estimated or measurements.is_exact[span].sum() < FEWEST_FOR_NOISE:
        return False
    threshold = _MOSTLY_NOISE * standard_deviation(measurements.values[span])
    positions = measurements.series[number].places.positions
    are_repeats = not np.ptp(measurements.experiments[span]) and not np.ptp(positions, axis=0).any()
    if are_repeats:
        threshold = threshold * _REPEATS_ALLOWANCE
    return bool(root_mean_square(noises[span]) > threshold)


def _streaks(measurements: Measurements, residuals: np.ndarray, noise_shares: np.ndarray) -> list[str]:
    """Note streaks in the `residuals` that count as noise, unless they are too small to matter.

    `noise_shares` is by value: the noise over its sum with the surrogate's error, as standard deviations.
    """
    narrowness_by_output = {}
    for number, (series, span) in enumerate(zip(measurements.series, measurements.spans, strict=True)):
        correlation = min(measurements.streak_correlation(number, residuals), 0.99)
        if correlation > _LEAST_STREAKS:
            size = root_mean_square((residuals * noise_shares)[span][measurements.is_exact[span]])
            # The variance of a mean of AR(1) residuals grows by (1 + correlation) / (1 - correlation).
            narrowness = min(size, 1) * math.sqrt((1 + correlation) / (1 - correlation))
            if narrowness > _HARMLESS_STREAKS:
                narrowness_by_output[series.name] = narrowness
    if not narrowness_by_output:
        return []
    factor = max(narrowness_by_output.values())
    names = listing(map(repr, narrowness_by_output))
    remedy = "Thin the data out, or give" if measurements.discrepancy else "Use discrepancy=True, or give"
    return [
        f"The misfit of {names} comes in streaks, and not as independent noise. No input matches "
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
            shown = inputs.shown(j, np.array([value]))[0] if j in inputs.categorical else f"{value:.10g}"
            words.append(f"with {inputs.names[j]} = {shown}")
    if not words and series.has_value.size > 1:
        words.append(f"at index {np.flatnonzero(series.has_value)[row]}")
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
        measurements.reported[measurements.is_stray & ~measurements.is_limit], return_counts=True
    )
    if counts.max(initial=0) > 1:
        marker = f"{values[counts.argmax()]:.10g}"
        return [
            f"{note} The value {marker} is repeated. If it marks a gap, give failure_value={marker} or "
            f"--failure-value {marker}."
        ]
    return [f"{note} Check for a typing error. If there is none, the model or the noise does not hold there."]


def _about_inputs(inputs: Inputs, calibrated: np.ndarray, units: np.ndarray) -> list[str]:
    """Note inputs that pile up at an end of their prior, and inputs that the data have not moved.

    `units` are the prior's distribution functions at the samples, of shape ``(samples, calibrated inputs)``.
    """
    uniform = (np.arange(len(units)) + 0.5) / len(units)
    piled = []
    unmoved = []
    for j, probabilities in zip(calibrated.tolist(), np.sort(units, axis=0).T, strict=True):
        name = inputs.names[j]
        spread = probabilities.std()
        if np.abs(probabilities - uniform).max() < _UNMOVED:
            unmoved.append(repr(name))
        ends = ("lower", inputs.low[j], probabilities), ("upper", inputs.high[j], 1 - probabilities[::-1])
        for side, end, distances in ends:
            is_piled = spread < _INFORMED and distances[len(distances) // 20] < _AT_THE_END * spread
            if np.isfinite(end) and is_piled and inputs.is_continuous(j):
                piled.append(f"{name!r} at its {side} bound, {end:.6g}")
            elif np.isinf(end) and np.median(distances) < _FAR_TAIL:
                piled.append(f"{name!r} far out in its {side} tail")

    notes = []
    if piled:
        notes.append(
            f"The posterior piles up: {listing(piled)}. The data ask for values beyond, or the model is wrong. If they "
            "are possible, widen the input in a new study, with these runs as existing."
        )
    if unmoved:
        notes.append(f"The data leave {listing(unmoved)} as the prior had it.")
    return notes


def _assumptions(inputs: Inputs, measurements: Measurements, likelihood: Likelihood) -> list[str]:
    """Note inputs that are neither set nor asked for, and outputs that had to share one estimate of the noise."""
    notes = []
    nuisances = [repr(inputs.names[j]) for j in np.setdiff1d(likelihood.unknowns.columns, measurements.unknown_inputs)]
    if nuisances and len(measurements.settings) > 1:
        notes.append(
            f"The data do not set {listing(nuisances)}, which count as unknown, and as the same in all experiments."
        )
    shared_group = likelihood.groups[0]
    sharing = [
        repr(series.name)
        for series, span in zip(measurements.series, measurements.spans, strict=True)
        if span.start in shared_group.rows
    ]
    if shared_group.is_estimated and len(sharing) > 1:
        notes.append(
            f"There are too few values to tell the noises of {listing(sharing)} apart, so each is taken as the same "
            "share of its output's spread. State the noise if you know it."
        )
    return notes


def _unused_correlations(inputs: Inputs, measurements: Measurements) -> list[str]:
    """Note correlations of the prior that were dropped.

    An unknown input has one value in all experiments, so it cannot follow a setting that has several.
    """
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
    """Return the notes on a posterior.

    `scores` are the sampler's, with the most probable point first. `units` are the prior's distribution functions at
    the samples, of shape ``(samples, calibrated inputs)``.
    """
    thinned = scores[:: len(scores) // _CHECKED_SAMPLES + 1]
    fitness = likelihood.fitness(thinned)
    error_score = float(np.median(thinned[:, likelihood.unknowns.dim]))
    noises = likelihood.noises(fitness.sizes)
    notes = _mismatch(measurements, fitness, error_score, np.median(noises, axis=0))
    if not notes:
        noise_shares = np.median(noises / likelihood.noises_with_error(fitness.sizes), axis=0)
        notes = _streaks(measurements, likelihood.noise_residuals(scores[0]), noise_shares)
    notes += _about_inputs(inputs, measurements.unknown_inputs, units)
    return notes + _assumptions(inputs, measurements, likelihood) + _unused_correlations(inputs, measurements)
