"""The emulator of one scalar by a mixture of Gaussian processes on a study's runs.

This adapts a `ProcessMixture` to the `Emulator` protocol, against which probabilities and optima are worked out. That
protocol speaks of the *cells* of an output, of which there is one here.

*Scores* are standard normal coordinates, and *variables* are those that the processes take. They model a *latent*
value, which is a rising transform of the scalar. A *band* is the range between two quantiles of its posterior::

    latent mean +- 1.5 sqrt(1 + 3 inputs / runs) latent standard deviations
"""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from ..._problem.copula import normal_net
from ..._series.space import FEW_INPUTS
from ..emulator import Batch, Doubt, ErrorBand, Interval, WiderBand
from ..noise.noise import LocalNoise, Noise
from ..point import PointEmulator
from .known_runs import FAILING, KnownRuns
from .mixture import LatentNormal, ProcessMixture

# These constants were chosen by trial, unless a comment derives them.

# Half the width of a band, in standard deviations, where the runs are many. Errors of both signs offset each other
# within a region, so this is below 1.96.
_BAND = 1.5
# The runs per input at which the square of that width has doubled. Of many inputs, only `FEW_INPUTS` count.
_UNSURE_RUNS = 3
# Few runs may have missed a whole region, in which the processes are sure. Wider bands allow for that. They follow
# Student's distribution, in so many steps.
_WIDER_BANDS = 8
# Each wider band is needed so many times more rarely than the one before.
_RARER = 6.0
# Half of a 95% interval at a best design, in standard deviations. It exceeds 1.96, since a search seeks out errors.
_AT_AN_OPTIMUM = 2.5
# The same under noise, whose size is an estimate too.
_AT_A_NOISY_OPTIMUM = 3.0
# A mean is that of so many independent samples, whose scatter shows the sampling error.
_MEAN_SAMPLES = 8
# The emulator's own error is averaged over so many of the first points of each sample.
_POINTS_FOR_THE_ERROR = 32


class ProcessPrediction:
    """The `Prediction` of a mixture, at these `variables`. With `noise_scores`, it is of runs and not of their mean."""

    def __init__(
        self, emulator: "ProcessEmulator", variables: np.ndarray, noise_scores: np.ndarray | None, only_guides: bool
    ) -> None:
        self.variables = variables
        self.is_far = np.zeros(len(variables), bool)  # no point is flagged, as the variance grows far from the runs
        self._only_guides = only_guides
        self._mixture = emulator.mixture.simplified() if only_guides else emulator.mixture
        self._runs = emulator.runs
        self._noise = emulator.noise
        self._noise_scores = noise_scores

    @functools.cached_property
    def _latent(self) -> LatentNormal:
        # Among many inputs, a process puts the effects of those that it ignores into its nugget. For a model
        # without noise, that nugget is part of the emulator's error.
        return self._mixture.predict(self.variables, noisy=self._mixture.has_many_inputs and not self._noise)

    @functools.cached_property
    def _means(self) -> np.ndarray:
        """The median at each point. A search gets it without the variance, which costs most of a prediction."""
        return self._mixture.median(self.variables) if self._only_guides else self._latent.quantile(0)

    @functools.cached_property
    def _local_noise(self) -> LocalNoise | None:
        return self._noise.at(self.variables, self._means) if self._noise else None

    def _with_noise(self, means: np.ndarray, side: int = 0) -> np.ndarray:
        """Turn means into ``(1, points)`` runs, if runs are asked for. `side` is as in `LocalNoise.runs_from`."""
        if self._noise_scores is None or self._local_noise is None:
            return means[None]
        return self._local_noise.runs_from(means[None], self._noise_scores, np.zeros(1, int), side)

    @property
    def latent(self) -> LatentNormal:
        """The distribution of what is predicted, given the scores of any noise."""
        if self._noise_scores is None:
            return self._latent
        [runs] = self._with_noise(self._means)
        return self._latent._replace(latent_mean=self._mixture.transform.forward(runs))

    @functools.cached_property
    def unknown(self) -> np.ndarray:
        return (self._runs.failing(self.variables) > FAILING).astype(float)

    def median(self, cells: np.ndarray) -> np.ndarray:
        return self._with_noise(self._means)

    def rough(self, cells: np.ndarray, score: float) -> np.ndarray:
        if not score:
            return self.median(cells)
        return self._with_noise(self._latent.quantile(score), int(np.sign(score)))

    def _band(self, score: float) -> ErrorBand:
        """Return the band that reaches so many standard deviations to each side."""
        low = self._with_noise(self._latent.quantile(-score), side=-1)
        high = self._with_noise(self._latent.quantile(score), side=1)
        return ErrorBand(low, high)

    def _wider_bands(self, score: float, freedom: float) -> list[WiderBand]:
        """Slice the tails of Student's distribution beyond this score, and return a band for each slice.

        A slice holds the probability from p down to ``p / _RARER``. Its band lies at the geometric mean of the two.
        """
        tail_probabilities = 2 * stdtr(freedom, -score) / _RARER ** np.arange(_WIDER_BANDS)
        scores = -stdtrit(freedom, tail_probabilities / math.sqrt(_RARER) / 2)
        shares = tail_probabilities * (1 - 1 / _RARER)
        return [WiderBand(share, self._band(reach)) for share, reach in zip(shares.tolist(), scores, strict=True)]

    def _scattered(self, cells: np.ndarray) -> np.ndarray:
        """Return the median with an imagined error that is independent from point to point."""
        rng = np.random.default_rng(0)
        transform = self._mixture.transform
        if self._mixture.has_many_inputs:  # any two points are far apart, so all of the error is of that kind
            errors = rng.normal(0, self._latent.latent_deviation)
            return self._with_noise(transform.backward(self._latent.latent_mean + errors))
        if self._noise:
            return self.median(cells)
        # Without noise, what the processes take for it is roughness, which scatters the model's values.
        roughness = rng.normal(0, math.sqrt(self._mixture.noise_variance), len(self.variables))
        return transform.backward(self._latent.latent_mean + roughness)[None]

    def doubt(self, cells: np.ndarray, tails: np.ndarray) -> Doubt:
        scattered = self._scattered(cells)
        counted_inputs = FEW_INPUTS if self._mixture.has_many_inputs else self._runs.space.dim
        runs_per_input = len(self._runs.variables) / counted_inputs
        score = _BAND * math.sqrt(1 + _UNSURE_RUNS / runs_per_input)
        return Doubt(scattered, self._band(score), self._wider_bands(score, freedom=max(1, runs_per_input / 2)))


@dataclass(frozen=True, eq=False)
class ProcessEmulator:
    """An `Emulator` with one cell. Any `noise` is a function of the variables, and not of the inputs themselves.

    With a `noise_column`, it predicts single runs and not their mean. Points then have a further column with that
    index, which holds the normal score of the noise. The margins to an output's upper and lower limit share that
    column, and one has the `noise_sign` -1. `fixed` has the variables that `given` has fixed, by input.
    """

    mixture: ProcessMixture
    runs: KnownRuns
    noise: Noise | None = None
    noise_column: int | None = None
    noise_sign: int = 1
    fixed: dict[int, float] = field(default_factory=dict)
    is_measured = True

    @property
    def _noise_columns(self) -> list[int]:
        return [self.noise_column] if self.noise and self.noise_column is not None else []

    @functools.cached_property
    def _varying(self) -> np.ndarray:
        """The inputs of the mixture that `given` has not fixed."""
        return np.setdiff1d(self.runs.space.columns, list(self.fixed))

    @functools.cached_property
    def columns(self) -> np.ndarray:
        return np.append(self._varying, self._noise_columns).astype(int)

    @property
    def scales(self) -> np.ndarray:
        transform = self.mixture.transform
        return transform.scaling.scale * transform.slope(np.zeros(1))

    @property
    def _score_at_an_optimum(self) -> float:
        return _AT_A_NOISY_OPTIMUM if self.noise else _AT_AN_OPTIMUM

    def _variables(self, scores: np.ndarray) -> np.ndarray:
        """Turn scores of the varying inputs into the mixture's ``(points, variables)``, and fill in the rest."""
        space = self.runs.space
        all_scores = np.zeros((len(scores), space.dim))
        all_scores[:, np.searchsorted(space.columns, self._varying)] = scores
        variables = space.at_scores(all_scores)
        variables[:, np.searchsorted(space.columns, list(self.fixed))] = list(self.fixed.values())
        return variables

    def predict(self, batch: Batch) -> ProcessPrediction:
        noise_scores = None
        if self._noise_columns:
            noise_scores = self.noise_sign * batch.scores_of(np.array(self._noise_columns))
        variables = self._variables(batch.scores_of(self._varying))
        return ProcessPrediction(self, variables, noise_scores, batch.only_guides)

    def with_noise(self, points: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Turn means into runs, if these points have a column for the noise."""
        if not (self.noise and self._noise_columns) or points.shape[1] == self.runs.inputs.dim:
            return means
        noise = self.noise.at(self.runs.space.at_points(points), means)
        noise_scores = self.noise_sign * points[:, self._noise_columns].T
        return np.asarray(noise.runs(means[None], noise_scores)[0])

    def median(self, points: np.ndarray) -> np.ndarray:
        means = self.mixture.median(self.runs.space.at_points(points))
        return self.with_noise(points, means)[:, None]

    def mean(self, sample_points: int = 4096) -> Interval:
        """Estimate the mean by randomised quasi-Monte Carlo, from several samples of so many points.

        The interval counts the mixture's own error, and the scatter of the samples' means.
        """
        rng = np.random.default_rng(0)
        samples = [self._variables(normal_net(len(self._varying), sample_points, rng)) for _ in range(_MEAN_SAMPLES)]
        means = np.array([self.mixture.median(sample).mean() for sample in samples])
        some_variables = np.vstack([sample[:_POINTS_FOR_THE_ERROR] for sample in samples])
        emulator_variance = abs(self.mixture.covariance_of_values(some_variables).mean())
        sampling_variance = means.var(ddof=1) / _MEAN_SAMPLES
        value = means.mean(keepdims=True)
        half_width = self._score_at_an_optimum * math.sqrt(emulator_variance + sampling_variance)
        return Interval(value, value - half_width, value + half_width)

    def at_optimum(self, point: np.ndarray) -> PointEmulator:
        """Return the emulator with every input fixed at this point, which a search has found."""
        variables = self.runs.space.at_points(point[None])
        latent = self.mixture.predict(variables)
        value = latent.quantile(0)
        half_width = self._score_at_an_optimum * latent.deviation
        noise = self.noise.at(variables, value) if self.noise and self._noise_columns else None
        interval = Interval(value, value - half_width, value + half_width)
        return PointEmulator(interval, np.array(self._noise_columns, int), noise, self.noise_sign)

    def of_the_others(self, chosen: np.ndarray, point: np.ndarray) -> "ProcessEmulator":
        """Return the emulator of the remaining inputs, with the `chosen` ones fixed at their values in this point."""
        space = self.runs.space
        variables = space.at_points(point[None])[0, np.searchsorted(space.columns, chosen)]
        return replace(self, fixed=self.fixed | dict(zip(chosen.tolist(), variables.tolist(), strict=True)))

    def given(self, chosen: np.ndarray, point: np.ndarray) -> "ProcessEmulator | PointEmulator":
        remaining = np.setdiff1d(self._varying, [*chosen, *self.runs.inputs.fixed])
        return self.of_the_others(chosen, point) if len(remaining) else self.at_optimum(point)

    def sample_margin(self, probabilities: np.ndarray) -> np.ndarray:
        return np.zeros_like(probabilities)
