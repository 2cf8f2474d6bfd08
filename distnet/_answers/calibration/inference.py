"""Sample the posterior of a calibration, and summarise it: its most probable point, its bands and its notes.

A `ValuePredictor` gives the measured values, with the surrogate's error, for any value of the *unknowns*, which are the
inputs to calibrate. The sampler works in *scores*, which are independent and standard normal under the prior. A row of
them has the unknowns' first, and then one for each size of noise or error that is estimated. *Units* are the inputs'
probabilities, from 0 to 1. A *band* is the 95% posterior predictive interval at each measured value.
"""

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

# The sampler's effort for a final answer, chosen by trial.
_EFFORT = Effort(particles=1024, depth=4, sweeps=12, memory=0.3)
# The samples that are asked for.
_SAMPLES = 8192
# With many inputs there are fewer, so that a stored posterior has about so many numbers at most.
_MOST_NUMBERS = 1 << 17
# The limit on the sampler's sweeps, which bounds its time.
_MOST_SWEEPS = 120
# The most values of an output that its predictive band shows.
_BAND_VALUES = 400
# The most samples from which a band is computed.
_BAND_SAMPLES = 1024
# The quantiles that are kept of each prior, for plots.
_PRIOR_QUANTILES = 64
# The most samples among which the search for the most probable point picks its start.
_START_SAMPLES = 2048
# The evaluations that L-BFGS-B may spend on that search.
_POLISHING_STEPS = 25
# With more dimensions than this, finite differences cost too much, and the best sample is taken as it is.
_MOST_POLISHED = 64
# The surrogate's error dominates if it raises the posterior's variance by more than this factor.
_ERROR_RULES = 2.0
_NOTED_FAILURES = 0.02  # the share of a posterior, where runs fail, that gets a note
_NOT_CONVERGED = (
    "The sampler has not converged: its starts or its chains disagree. The intervals and the weights of separate "
    "modes may be off. Narrow the inputs to where the samples lie, or fix some with given, and calibrate again."
)


class Inference(NamedTuple):
    """A sampled posterior, with what its caller needs to add notes of its own."""

    sampled: Sampled
    points: np.ndarray  # some samples, of all inputs
    error_rules: bool  # whether the surrogate's error, rather than the noise, sets the posterior's width

    def note_failures(self, is_failing: np.ndarray) -> None:
        """Say so if many of the `points` lie where runs fail."""
        share = np.mean(is_failing)
        if share > _NOTED_FAILURES:
            self.sampled.notes.append(
                f"About {share:.0%} of the posterior lies where runs fail. It assumes that the model goes on smoothly "
                "there."
            )


def _most_probable(likelihood: Likelihood, scores: np.ndarray) -> np.ndarray:
    """Return the scores of the maximum a posteriori point, for the density in the user's units.

    L-BFGS-B starts from the best sample, in coordinates that are whitened by the samples' covariance.
    """
    unknowns = likelihood.unknowns
    covariance = np.atleast_2d(np.cov(scores.T))
    dim = len(covariance)

    def log_density(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            input_scores = points[:, : unknowns.dim]
            size_scores = points[:, unknowns.dim :]
            prior = unknowns.log_density(input_scores) - np.sum(size_scores**2, axis=1) / 2
            return np.nan_to_num(likelihood(points) + prior, nan=-1e100, posinf=1e100, neginf=-1e100)

    thinned = scores[:: len(scores) // _START_SAMPLES + 1]
    start = thinned[np.argmax(log_density(thinned))]
    if dim > _MOST_POLISHED:
        return np.asarray(start)
    variances, axes = np.linalg.eigh(covariance)
    factor = (axes * np.sqrt(np.maximum(variances, 0))).T
    step = 1e-3  # of the central differences, in standard deviations
    stencil = step * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])

    def loss_and_gradient(offset: np.ndarray) -> tuple[float, np.ndarray]:
        losses = -log_density(start + (offset + stencil) @ factor)
        return losses[0], (losses[1 : 1 + dim] - losses[1 + dim :]) / (2 * step)

    options = {"maxfun": _POLISHING_STEPS, "maxls": 8}
    optimum = optimize.minimize(
        loss_and_gradient, np.zeros(dim), jac=True, method="L-BFGS-B", bounds=[(-5, 5)] * dim, options=options
    )
    polished = start + optimum.x @ factor
    return np.asarray(max([start, polished], key=lambda point: log_density(point[None])[0]))


def _bands(
    inputs: Inputs, layout: Outputs, measurements: Measurements, likelihood: Likelihood, scores: np.ndarray
) -> list[Band]:
    """Return each output's posterior predictive band, along its only axis, the only setting, or the values' order."""
    bands = []
    rng = np.random.default_rng(0)
    for series, span in zip(measurements.series, measurements.spans, strict=True):
        rows = np.unique(np.linspace(0, len(series.values) - 1, _BAND_VALUES).astype(int))
        means, deviations = likelihood.predictions(scores[:: len(scores) // _BAND_SAMPLES + 1], span.start + rows)
        low, high = np.quantile(means + deviations * rng.standard_normal((len(means), 1)), [0.025, 0.975], axis=0)
        experiments = measurements.experiments[span][rows]
        set_inputs = measurements.set_inputs.tolist()
        axis = "value"
        positions = rows
        curves = rows
        if series.places.positions.shape[1] == 1:
            labels = layout.as_curve().arrays[series.name][0]
            axis = layout.curves[series.name].axis if series.name in layout.curves else labels.name or "cell"
            positions = series.places.positions[rows, 0]
            curves = experiments
        elif len(set_inputs) == 1 and set_inputs[0] not in inputs.categorical and not series.places.positions.size:
            axis = inputs.names[set_inputs[0]]
            positions = measurements.settings[experiments, 0]
            curves = np.zeros_like(rows)
        columns = positions, series.values[rows], low, np.median(means, axis=0), high, curves
        bands.append(Band(series.name, axis, *(column.tolist() for column in columns)))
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
    likelihood = Likelihood(measurements, predictor)
    unknowns = predictor.unknowns
    calibrated = measurements.unknown_inputs
    count = min(_SAMPLES, _MOST_NUMBERS // len(calibrated))
    chains = sample(likelihood, _EFFORT, rng, predictor.centres, count, _MOST_SWEEPS)
    # From here on, the first row is the most probable point, and the others are the samples.
    scores = np.vstack([_most_probable(likelihood, chains.scores), chains.scores])
    units = unknowns.units(unknowns.coupled(scores[:, : unknowns.dim]), rng)
    units[:1] = unknowns.units(unknowns.coupled(scores[:1, : unknowns.dim]), rng=None)
    points = unknowns.at_units(units, rng.integers(unknowns.experiments, size=len(units)))
    noise = _noise_summary(measurements, likelihood, chains.scores)
    notes = [] if chains.has_converged else [_NOT_CONVERGED]
    notes += stray_notes(inputs, layout, measurements)
    notes += notes_on(inputs, measurements, likelihood, scores, units[1:, calibrated])
    probabilities = (np.arange(_PRIOR_QUANTILES) + 0.5) / _PRIOR_QUANTILES
    sampled = Sampled(
        names=[inputs.names[j] for j in calibrated],
        samples=np.column_stack([points[1:, calibrated], *noise.samples.values()]),
        best=points[0, calibrated].tolist(),
        words={
            inputs.names[j]: (marginal.nodes.tolist(), list(marginal.words))
            for j, marginal in inputs.categorical.items()
            if j in calibrated
        },
        priors=[inputs.marginals[j].quantile(probabilities).tolist() for j in calibrated],
        noise=noise.deviations,
        estimated=list(noise.samples),
        worth=chains.effective_size,
        notes=notes + measurements.notes,
        bands=_bands(inputs, layout, measurements, likelihood, chains.scores),
        relative_noise=noise.relative,
    )
    thinned = slice(None, None, len(points) // _BAND_SAMPLES + 1)
    is_unsure = predictor.is_unsure(unknowns.coupled(scores[thinned, : unknowns.dim]), likelihood.tolerance)
    return Inference(sampled, points[thinned], is_unsure or likelihood.widening(chains.scores) > _ERROR_RULES)
