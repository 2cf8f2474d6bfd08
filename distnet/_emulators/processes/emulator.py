"""The emulator of one number by a mixture of Gaussian processes on a study's runs."""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from ..._problem.copula import normal_net
from ..emulator import Batch, Doubt, ErrorBand, Interval
from .known_runs import FAILING, KnownRuns
from .mixture import LatentNormal, ProcessMixture

# Half the width of a band, in standard deviations, where the runs are many. Errors of both signs offset each other
# within a region, so this is below 1.96.
_BAND = 1.5
# The runs per input at which the square of that width has doubled.
_UNSURE_RUNS = 3
# Few runs may have missed a whole region, in which the processes are sure. Wider bands allow for that. They follow
# Student's distribution, in so many steps, and each is needed so many times more rarely than the one before.
_WIDER_BANDS = 8
_RARER = 6.0
# Half of a 95% interval at a best design, in standard deviations. It exceeds 1.96, since a search seeks out errors.
_AT_AN_OPTIMUM = 2.5
# A mean is that of so many independent samples. The emulator's error is averaged over the first points of each.
_MEAN_SAMPLES = 8
_POINTS_FOR_THE_ERROR = 32


class ProcessPrediction:
    """The `Prediction` of a mixture, at these `variables`."""

    def __init__(self, mixture: ProcessMixture, runs: KnownRuns, variables: np.ndarray, only_guides: bool) -> None:
        self.variables = variables
        self.is_far = np.zeros(len(variables), bool)  # the variance has counted that
        self._only_guides = only_guides
        self._mixture = mixture.simplified() if only_guides else mixture
        self._runs = runs

    @functools.cached_property
    def latent(self) -> LatentNormal:
        return self._mixture.predict(self.variables)

    @functools.cached_property
    def unknown(self) -> np.ndarray:
        return (self._runs.failing(self.variables) > FAILING).astype(float)

    def median(self, cells: np.ndarray) -> np.ndarray:
        """A search needs no variance, which costs most of a prediction."""
        return (self._mixture.median(self.variables) if self._only_guides else self.latent.quantile(0))[None]

    def rough(self, cells: np.ndarray, score: float) -> np.ndarray:
        return self.latent.quantile(score)[None] if score else self.median(cells)

    def _band(self, score: float) -> ErrorBand:
        return ErrorBand(self.latent.quantile(-score)[None], self.latent.quantile(score)[None])

    def doubt(self, cells: np.ndarray, tails: np.ndarray) -> Doubt:
        """The scatter is a run's noise, as the processes have learned it."""
        noise = np.random.default_rng(0).normal(0, math.sqrt(self._mixture.noise_variance), len(self.variables))
        scattered = self._mixture.transform.backward(self.latent.latent_mean + noise)

        runs_per_input = len(self._runs.variables) / self._runs.space.dim
        score = _BAND * math.sqrt(1 + _UNSURE_RUNS / runs_per_input)
        freedom = max(1, runs_per_input / 2)
        exceeded = 2 * stdtr(freedom, -score) / _RARER ** np.arange(_WIDER_BANDS)
        wider_scores = -stdtrit(freedom, exceeded / math.sqrt(_RARER) / 2)
        shares = exceeded * (1 - 1 / _RARER)
        wider = list(zip(shares.tolist(), map(self._band, wider_scores), strict=True))
        return Doubt(scattered[None], self._band(score), wider)


@dataclass(frozen=True, eq=False)
class ProcessEmulator:
    """An `Emulator` with one cell. `fixed` has the variables of the inputs that `given` has fixed, by input."""

    mixture: ProcessMixture
    runs: KnownRuns
    fixed: dict[int, float] = field(default_factory=dict)
    is_measured = True

    @functools.cached_property
    def columns(self) -> np.ndarray:
        return np.setdiff1d(self.runs.space.columns, list(self.fixed))

    @property
    def scales(self) -> np.ndarray:
        transform = self.mixture.transform
        return transform.scaling.scale * transform.slope(np.zeros(1))

    def _variables(self, scores: np.ndarray) -> np.ndarray:
        space = self.runs.space
        all_scores = np.zeros((len(scores), space.dim))
        all_scores[:, np.searchsorted(space.columns, self.columns)] = scores
        variables = space.at_scores(all_scores)
        variables[:, np.searchsorted(space.columns, list(self.fixed))] = list(self.fixed.values())
        return variables

    def predict(self, batch: Batch) -> ProcessPrediction:
        return ProcessPrediction(
            self.mixture, self.runs, self._variables(batch.scores_of(self.columns)), batch.only_guides
        )

    def median(self, points: np.ndarray) -> np.ndarray:
        return self.mixture.median(self.runs.space.at_points(points))[:, None]

    def at_optimum(self, point: np.ndarray) -> Interval:
        latent = self.mixture.predict(self.runs.space.at_points(point[None]))
        value = latent.quantile(0)
        half_width = _AT_AN_OPTIMUM * latent.deviation
        return Interval(value, value - half_width, value + half_width)

    def mean(self, sample_points: int = 4096) -> Interval:
        """The interval counts the mixture's error and the scatter of the samples, each of which has so many points."""
        rng = np.random.default_rng(0)
        samples = [self._variables(normal_net(len(self.columns), sample_points, rng)) for _ in range(_MEAN_SAMPLES)]
        means = np.array([self.mixture.median(sample).mean() for sample in samples])
        some_variables = np.vstack([sample[:_POINTS_FOR_THE_ERROR] for sample in samples])
        variance = abs(self.mixture.covariance_of_values(some_variables).mean()) + means.var(ddof=1) / _MEAN_SAMPLES
        value = means.mean(keepdims=True)
        half_width = _AT_AN_OPTIMUM * math.sqrt(variance)
        return Interval(value, value - half_width, value + half_width)

    def given(self, chosen: np.ndarray, point: np.ndarray) -> "ProcessEmulator":
        space = self.runs.space
        variables = space.at_points(point[None])[0, np.searchsorted(space.columns, chosen)]
        return replace(self, fixed=self.fixed | dict(zip(chosen.tolist(), variables.tolist(), strict=True)))

    def sample_margin(self, probabilities: np.ndarray) -> np.ndarray:
        return np.zeros_like(probabilities)
