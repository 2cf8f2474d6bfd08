"""From a predictor of the measurements to the posterior, with its best point, its band and its notes."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from .diagnosis import notes_on, stray_notes
from .likelihood import Likelihood
from .measurements import Measurements
from .posterior import Band, Sampled
from .predictor import ValuePredictor
from .sampler import Effort, sample
from .screening import screened

_EFFORT, _SAMPLES, _MOST_NUMBERS, _MOST_SWEEPS = Effort(1024, 4, 12, 0.3), 8192, 1 << 17, 120
_BAND_VALUES, _BAND_SAMPLES, _PRIOR_QUANTILES = 400, 1024, 64
_POLISHING_STEPS, _MOST_POLISHED = 25, 64
_ERROR_RULES = 2.0  # times the variance that the noise alone would leave
_NOTED_FAILURES = 0.02  # the share of a posterior, where runs fail, that gets a note
_NOT_CONVERGED = (
    "The sampler has not converged: its starts or its chains disagree. The intervals and the weights of separate "
    "modes may be off. Narrow the inputs to where the samples lie, or fix some with given, and calibrate again."
)


class Inference(NamedTuple):
    sampled: Sampled
    points: np.ndarray  # some samples, of all inputs
    error_rules: bool  # the surrogate's, and not the noise

    def note_failures(self, is_failing: np.ndarray) -> None:
        """Say so if many of the `points` lie where runs fail."""
        if (share := np.mean(is_failing)) > _NOTED_FAILURES:
            self.sampled.notes.append(
                f"About {share:.0%} of the posterior lies where runs fail. It assumes that the model goes on smoothly "
                "there."
            )


def _most_probable(likelihood: Likelihood, scores: np.ndarray) -> np.ndarray:
    """By the density in the user's units."""
    unknowns, spread = likelihood.unknowns, np.atleast_2d(np.cov(scores.T))

    def log_density(own: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            prior = unknowns.log_density(own[:, : unknowns.dim]) - np.sum(own[:, unknowns.dim :] ** 2, axis=1) / 2
            return np.nan_to_num(likelihood(own) + prior, nan=-1e100, posinf=1e100, neginf=-1e100)

    some = scores[:: len(scores) // 2048 + 1]
    start, dim = some[np.argmax(log_density(some))], len(spread)
    if dim > _MOST_POLISHED:
        return np.asarray(start)
    variances, axes = np.linalg.eigh(spread)
    factor, steps = (
        (axes * np.sqrt(np.maximum(variances, 0))).T,
        1e-3 * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)]),
    )

    def loss(offset: np.ndarray) -> tuple[float, np.ndarray]:
        own = -log_density(start + (offset + steps) @ factor)
        return own[0], (own[1 : 1 + dim] - own[1 + dim :]) / 2e-3

    options = {"maxfun": _POLISHING_STEPS, "maxls": 8}
    found = optimize.minimize(loss, np.zeros(dim), jac=True, method="L-BFGS-B", bounds=[(-5, 5)] * dim, options=options)
    return np.asarray(max([start, start + found.x @ factor], key=lambda each: log_density(each[None])[0]))


def _bands(
    inputs: Inputs, layout: Outputs, measurements: Measurements, likelihood: Likelihood, scores: np.ndarray
) -> list[Band]:
    bands, rng = [], np.random.default_rng(0)
    for series, span in zip(measurements.series, measurements.spans, strict=True):
        rows = np.unique(np.linspace(0, len(series.values) - 1, _BAND_VALUES).astype(int))
        means, deviations = likelihood.predictions(scores[:: len(scores) // _BAND_SAMPLES + 1], span.start + rows)
        low, high = np.quantile(means + deviations * rng.standard_normal((len(means), 1)), [0.025, 0.975], axis=0)
        experiments, set_inputs = measurements.experiments[span][rows], measurements.set_inputs.tolist()
        axis, positions, curves = "value", rows, rows
        if series.places.positions.shape[1] == 1:
            labels = layout.as_curve().arrays[series.name][0]
            axis = layout.curves[series.name].axis if series.name in layout.curves else labels.name or "cell"
            positions, curves = series.places.positions[rows, 0], experiments
        elif len(set_inputs) == 1 and set_inputs[0] not in inputs.worded and not series.places.positions.size:
            axis, positions, curves = inputs.names[set_inputs[0]], measurements.settings[experiments, 0], 0 * rows
        columns = positions, series.values[rows], low, np.median(means, axis=0), high, curves
        bands.append(Band(series.name, axis, *(each.tolist() for each in columns)))
    return bands


class _NoiseSummary(NamedTuple):
    """The noise by output. A standard deviation that differs between values is their median."""

    deviations: dict[str, float]
    samples: dict[str, np.ndarray]  # of the standard deviations that were estimated
    relative: dict[str, float]  # of the outputs whose noise has a relative part


def _noise_summary(measurements: Measurements, likelihood: Likelihood, scores: np.ndarray) -> _NoiseSummary:
    summary = _NoiseSummary({}, {}, {})
    sizes = likelihood.noise_sizes(scores)
    screening = measurements.screening
    for series, span in zip(measurements.series, measurements.spans, strict=True):
        number, group = next((n, group) for n, group in enumerate(likelihood.groups) if span.start in group.rows)
        if group.is_estimated:
            roots = group.root[(span.start <= group.rows) & (group.rows < span.stop)]
            summary.samples[series.name] = sizes[:, number] * np.median(roots)
        deviation = float(np.median(summary.samples.get(series.name, measurements.deviations[span])))
        summary.deviations[series.name] = deviation
        if screening and np.isfinite(screening.floors[span.start]):
            level = np.median(np.hypot(screening.floors[span], screening.levels[span]))
            summary.relative[series.name] = deviation / float(level)
        elif measurements.relative[span].any():
            summary.relative[series.name] = float(np.median(measurements.relative[span]))
    return summary


def infer(
    inputs: Inputs, layout: Outputs, measurements: Measurements, predictor: ValuePredictor, rng: np.random.Generator
) -> Inference:
    """Screen the measurements, unless that has been done, and sample their posterior."""
    measurements = screened(measurements, predictor)
    likelihood, unknowns, found = Likelihood(measurements, predictor), predictor.unknowns, measurements.found
    chains = sample(
        likelihood, _EFFORT, rng, predictor.centres, min(_SAMPLES, _MOST_NUMBERS // len(found)), _MOST_SWEEPS
    )
    scores = np.vstack([_most_probable(likelihood, chains.scores), chains.scores])
    units = unknowns.units(unknowns.coupled(scores[:, : unknowns.dim]), rng)
    units[:1] = unknowns.units(unknowns.coupled(scores[:1, : unknowns.dim]), None)
    points = unknowns.at_units(units, rng.integers(unknowns.experiments, size=len(units)))
    noise = _noise_summary(measurements, likelihood, chains.scores)
    notes = [] if chains.has_converged else [_NOT_CONVERGED]
    notes += stray_notes(inputs, layout, measurements)
    notes += notes_on(inputs, measurements, likelihood, scores, units[1:, found])
    even = (np.arange(_PRIOR_QUANTILES) + 0.5) / _PRIOR_QUANTILES
    sampled = Sampled(
        names=[inputs.names[j] for j in found],
        samples=np.column_stack([points[1:, found], *noise.samples.values()]),
        best=points[0, found].tolist(),
        words={
            inputs.names[j]: (own.nodes.tolist(), list(own.words)) for j, own in inputs.worded.items() if j in found
        },
        priors=[inputs.marginals[j].quantile(even).tolist() for j in found],
        noise=noise.deviations,
        estimated=list(noise.samples),
        worth=chains.worth,
        notes=notes + measurements.notes,
        bands=_bands(inputs, layout, measurements, likelihood, chains.scores),
        relative_noise=noise.relative,
    )
    some = slice(None, None, len(points) // _BAND_SAMPLES + 1)
    is_unsure = predictor.is_unsure(unknowns.coupled(scores[some, : unknowns.dim]), likelihood.tolerance)
    return Inference(sampled, points[some], is_unsure or likelihood.widening(chains.scores) > _ERROR_RULES)
