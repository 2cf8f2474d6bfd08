"""A weighted mixture of Gaussian processes on the same runs.

Points are ``(n, variables)`` arrays, in the variables of a `ScoreSpace`. The processes model a *latent* value, which is
a rising transform of the quantity itself, such as its logarithm.

Each process is a *member*. With the members' latent means ``m_i``, variances ``v_i`` and weights ``w_i``::

    mean = sum_i w_i m_i
    variance = sum_i w_i (inflation_i v_i + (m_i - mean)^2)

A weight is in proportion to ``e_i^-4``, where ``e_i`` is the geometric mean of the member's leave-one-out errors. An
*inflation* is at least 1. It is the mean square of those errors, each over the standard deviation that was expected.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._data.scaling import Scaling
from ..._fitters.candidate import Processes
from ..._fitters.gp.process import GaussianProcess
from ..._fitters.gp.records import conditioned
from ..._fitters.gp.transform import Transform
from ..._problem.inputs import Inputs

# These constants were chosen by trial, unless a comment derives them.

# A member's weight is its leave-one-out error to the minus this power, relative to the best member's.
_SHARPNESS = 4
# A member with less relative weight is dropped.
_LEAST_WEIGHT = 0.05
# In judging a member, a squared error counts as at least this share of the members' median at that run.
_LEAST_ERROR_SHARE = 0.1
# The entries of a cross-covariance matrix that are held at once, which bounds the memory.
_BLOCK_ENTRIES = 1 << 18
# The fewest points that are predicted together, however many the runs are.
_FEWEST_BLOCK_POINTS = 256
# The least standard deviation of a latent value, so that a score is always finite.
_LEAST_DEVIATION = 1e-12


class LatentNormal(NamedTuple):
    """By point, a normal distribution of the latent value. The `transform` maps values to latent ones, and rises."""

    latent_mean: np.ndarray
    latent_deviation: np.ndarray
    transform: Transform

    def quantile(self, score: float) -> np.ndarray:
        """Return the value at this normal score. The score 0 gives the median."""
        return self.transform.backward(self.latent_mean + score * self.latent_deviation)

    @property
    def deviation(self) -> np.ndarray:
        """Half the distance between the values at the scores -1 and 1, which is the standard deviation if normal."""
        return (self.quantile(1) - self.quantile(-1)) / 2


@dataclass(frozen=True, eq=False)
class ProcessMixture:
    """Several processes for one quantity, with the best first.

    A member gives its variances over the square of its scale. Its means are divided by that scale here, to match.
    """

    transform: Transform
    members: Sequence[GaussianProcess]
    weights: np.ndarray  # which sum to 1
    inflations: np.ndarray  # by member, a factor on its variance
    mean_noise_variance: float | None = None  # where each run has a noise variance of its own
    # Whether it works through leading inputs and directions. What it misses then differs from point to point.
    has_many_inputs: bool = False

    @classmethod
    def by_cross_validation(
        cls, transform: Transform, members: Sequence[GaussianProcess], latent: np.ndarray, relevance: np.ndarray
    ) -> "ProcessMixture":
        """Weigh members by leaving out each of their runs, and widen them as `widened` does.

        `latent` has the runs' latent values, and `relevance` how much each run counts in that.
        """
        squares = np.array([(member.leave_one_out.predictions - latent) ** 2 for member in members]) + 1e-200
        floored = squares + _LEAST_ERROR_SHARE * np.median(squares, axis=0)
        log_errors = np.average(np.log(floored), axis=1, weights=relevance) / 2
        weights = np.exp(-_SHARPNESS * (log_errors - log_errors.min()))
        best_first = np.argsort(-weights, kind="stable").tolist()
        kept = [number for number in best_first if weights[number] > _LEAST_WEIGHT]
        kept_members = [members[number] for number in kept]
        mixture = cls(transform, kept_members, weights[kept] / weights[kept].sum(), inflations=np.ones(len(kept)))
        return mixture.widened(latent, relevance)

    def widened(self, latent: np.ndarray, relevance: np.ndarray) -> "ProcessMixture":
        """Raise the variance of each member that is surer than its errors at the relevant runs allow."""
        left_out = [member.leave_one_out for member in self.members]
        squared_scores = [(result.predictions - latent) ** 2 / (result.variances + 1e-200) for result in left_out]
        needed = np.average(squared_scores, axis=1, weights=relevance)
        return replace(self, inflations=np.maximum(self.inflations, needed))

    @classmethod
    def of_fit(cls, inputs: Inputs, processes: Processes) -> "ProcessMixture":
        """Mix the processes of a fit by their stacking weights. If none has a weight, the best one stands alone."""
        records = [record for record in processes.records if record.settings["weight"]] or [processes.records[0]]
        weights = np.array([record.settings["weight"] or 1.0 for record in records])
        members = conditioned(inputs, processes._replace(records=tuple(records)))
        transform = Transform(Scaling(0.0, _scale_of(members[0])))
        return cls(transform, members, weights / weights.sum(), inflations=np.ones(len(members)))

    @property
    def noise_variance(self) -> float:
        """The variance of a run's latent value about the model's mean."""
        if self.mean_noise_variance is not None:
            return self.mean_noise_variance
        return float(self.weights @ [member.noise_variance for member in self.members])

    @property
    def _block_points(self) -> int:
        return max(_FEWEST_BLOCK_POINTS, _BLOCK_ENTRIES // len(self.members[0].mean.variables))

    def _latent_means(self, variables: np.ndarray) -> np.ndarray:
        """Return the ``(members, points)`` latent means."""
        are_few = len(variables) < self._block_points
        means = [member.mean_at_few(variables) if are_few else member.mean(variables) for member in self.members]
        return np.array(means) / _scale_of(self.members[0])

    def median(self, variables: np.ndarray) -> np.ndarray:
        """Return the median of `predict`, at a fraction of its cost."""
        return self.transform.backward(self.weights @ self._latent_means(variables))

    def predict(self, variables: np.ndarray, *, noisy: bool = False) -> LatentNormal:
        """Return the distribution of the model's mean at each point, or if `noisy`, that of a new run."""
        blocks = np.array_split(variables, len(variables) // self._block_points + 1)
        moments = [np.hstack([member.moments(block, noisy=noisy) for block in blocks]) for member in self.members]
        means, variances = np.swapaxes(moments, 0, 1)  # each (members, points)
        means = means / _scale_of(self.members[0])
        mean = self.weights @ means
        variance = self.weights @ (self.inflations[:, None] * variances + (means - mean) ** 2)
        return LatentNormal(mean, np.sqrt(variance) + _LEAST_DEVIATION, self.transform)

    def covariance(self, variables: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the latent values at these points."""
        means = self._latent_means(variables)
        departures = np.sqrt(self.weights)[:, None] * (means - self.weights @ means)
        covariance = departures.T @ departures
        for member, weight in zip(self.members, self.weights * self.inflations, strict=True):
            covariance += weight * member.covariance(variables)
        return np.asarray(covariance)

    def covariance_of_values(self, variables: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the values themselves, along the tangent of the transform."""
        slopes = self.transform.scaling.scale * self.transform.slope(self.weights @ self._latent_means(variables))
        return np.asarray(self.covariance(variables) * np.outer(slopes, slopes))

    def simplified(self) -> "ProcessMixture":
        """Return the best member alone, which is good enough to guide a search."""
        return replace(self, members=self.members[:1], weights=np.ones(1), inflations=self.inflations[:1])

    def left_out(self) -> np.ndarray:
        """Return each run's value as the best member predicts it from the other runs."""
        return self.transform.backward(self.members[0].leave_one_out.predictions / _scale_of(self.members[0]))


def _scale_of(process: GaussianProcess) -> float:
    """Return the unit in which a process has standardised its values."""
    return process.hyperparameters.transform.scaling.scale
