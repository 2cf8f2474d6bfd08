"""A Gaussian process conditioned on runs (Rasmussen and Williams 2006, algorithm 2.1).

Points are given as the variables of the inputs' families. Means are in the output's unit, and variances are over the
square of the transform's scale, so that they cannot overflow. The process describes *latent* values, which are the
outputs under its `Transform`. The *nugget* is the noise variance on the diagonal of the runs' covariance matrix.

Several outputs may share one process, and then its covariance function and its variance (Conti and O'Hagan 2010).
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .covariance import Covariance
from .transform import Transform

# The entries of a covariance matrix that are worked out together, few enough to stay in the cache.
_BLOCK_ENTRIES = 1 << 16
_FEWEST_BLOCK_ROWS = 16
# The points whose features are held at once.
_FEATURE_ROWS = 2048
# The nugget grows by this factor until the covariance matrix can be factorised.
_NUGGET_GROWTH = 30


class Hyperparameters(NamedTuple):
    """The prior covariance of the runs is ``amplitude * (kernel + diag(nugget + remote_noise * remoteness))``."""

    transform: Transform
    covariance: Covariance
    parameters: np.ndarray  # the covariance's, and then the logarithm of the noise's share of the prior variance
    # For these two, 0 means not yet known. The first conditioning then works them out, and later ones keep them.
    nugget: float = 0.0
    amplitude: float = 0.0
    remote_noise: float = 0.0  # the factor on each run's remoteness, as in `GaussianProcess`


class LeftOut(NamedTuple):
    """Runs as the other runs predict them."""

    predictions: np.ndarray
    variances: np.ndarray
    noise_share: float  # of the mean variance


class PosteriorMean(NamedTuple):
    """All that predictions need, without the large matrix."""

    hyperparameters: Hyperparameters
    variables: np.ndarray
    solution: np.ndarray  # the covariance matrix's inverse times the latent values

    def __call__(self, variables: np.ndarray) -> np.ndarray:
        transform, covariance, parameters, *_ = self.hyperparameters
        known = covariance.features(self.variables)
        step = max(_FEWEST_BLOCK_ROWS, _BLOCK_ENTRIES // len(known))
        latent = [self.solution[:0]]
        for features in map(covariance.features, np.array_split(variables, len(variables) // _FEATURE_ROWS + 1)):
            for start in range(0, len(features), step):
                latent.append(
                    covariance.between(parameters[:-1], features[start : start + step], known) @ self.solution
                )
        return transform.backward(np.concatenate(latent))


class GaussianProcess:
    """The posterior, given ``(runs,)`` values, or ``(runs, outputs)`` values under a linear transform.

    `remoteness` gives each run a noise variance of its own, up to the factor that the hyperparameters have. A process
    that is meant to be right in one place uses it to discount the runs far from there.

    It holds one matrix of the number of runs squared.
    """

    def __init__(
        self, given: Hyperparameters, variables: np.ndarray, values: np.ndarray, remoteness: np.ndarray | float = 0.0
    ) -> None:
        self._transform = given.transform
        self._covariance = given.covariance
        self._parameters = given.parameters[:-1]
        self._features = given.covariance.features(variables)
        self._latent = given.transform.forward(values)

        prior_variance = float(self._covariance.diagonal(self._parameters, self._features).mean())
        nugget = given.nugget or math.exp(given.parameters[-1]) * prior_variance
        while True:
            factor = self._cholesky_factor(nugget + given.remote_noise * remoteness)
            if factor is not None:
                break
            nugget *= _NUGGET_GROWTH
        self._factor = factor
        self._solution = lapack.dpotrs(factor, self._latent, lower=True)[0]
        self._innovations = self._whitened(self._latent.copy())

        with np.errstate(all="ignore"):  # a fold may hide the only value that is not next to 0
            energy = np.clip(np.nan_to_num(np.vdot(self._latent, self._solution)), 1e-200, 1e200)
        self._amplitude = given.amplitude or float(energy) / values.size
        self.hyperparameters = given._replace(nugget=nugget, amplitude=self._amplitude)
        self.mean = PosteriorMean(self.hyperparameters, variables, self._solution)

    def _cholesky_factor(self, noise: np.ndarray | float) -> np.ndarray | None:
        """Return the lower factor of the runs' covariance matrix, or None if round-off has made it indefinite."""
        count = len(self._features)
        matrix = np.zeros((count, count))
        step = max(_FEWEST_BLOCK_ROWS, _BLOCK_ENTRIES // count)
        for start in range(0, count, step):  # the upper triangle is enough
            rows = slice(start, start + step)
            matrix[rows, start:] = self._covariance.between(
                self._parameters, self._features[rows], self._features[start:]
            )
        matrix.flat[:: count + 1] += noise
        factor, has_failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        return None if has_failed else np.asarray(factor)

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        """Multiply by the inverse of the Cholesky factor, in place if that can be done."""
        return linalg.solve_triangular(self._factor, columns, lower=True, overwrite_b=True, check_finite=False)

    def _variance_factors(self, latent: np.ndarray) -> np.ndarray:
        """Return, by point, what turns the kernel's variance into the output's, along the transform's tangent."""
        return self._amplitude * self._transform.slope(latent if latent.ndim == 1 else latent[:, 0]) ** 2

    @property
    def noise_variance(self) -> float:
        """The variance of a run about the mean, if the transform is linear."""
        return self.hyperparameters.nugget * self._amplitude * self._transform.deviation**2

    def left_out(self, rows: np.ndarray, groups: np.ndarray) -> LeftOut:
        """Predict these runs, each from all runs but those of its group (equation 5.12, by blocks)."""
        units = np.zeros((len(self._solution), len(rows)), order="F")
        units[rows, np.arange(len(rows))] = 1
        columns = self._whitened(units)
        variances = 1 / np.einsum("ij,ij->j", columns, columns)
        residuals = (self._solution[rows].T * variances).T
        names, sizes = np.unique(groups, return_counts=True)
        for name in names[sizes > 1]:
            # Twins make the block of the inverse nearly singular, so it is not formed.
            members = np.flatnonzero(groups == name)
            basis, triangle = np.linalg.qr(columns[:, members])
            root = lapack.dtrtri(triangle)[0]
            residuals[members] = root @ (basis.T @ self._innovations)
            variances[members] = np.sum(root**2, axis=1)
        latent = self._latent[rows] - residuals
        noise_share = min(1.0, self.hyperparameters.nugget / float(variances.mean()))
        return LeftOut(self._transform.backward(latent), variances * self._variance_factors(latent), noise_share)

    @functools.cached_property
    def leave_one_out(self) -> LeftOut:
        """Each run, as all the others predict it."""
        rows = np.arange(len(self._solution))
        return self.left_out(rows, rows)

    def mean_at_few(self, variables: np.ndarray) -> np.ndarray:
        """Return the same as `mean`, more quickly where the points are so few that one matrix holds them."""
        cross = self._covariance.between(self._parameters, self._covariance.features(variables), self._features)
        return self._transform.backward(cross @ self._solution)

    def _explained(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the latent means, and a ``(runs, points)`` factor of the covariance that the runs explain."""
        cross = self._covariance.between(self._parameters, features, self._features)
        latent = cross @ self._solution
        return latent, self._whitened(cross.T)

    def moments(self, variables: np.ndarray, *, noisy: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean, and the variance of the model's mean or, if `noisy`, of a new run."""
        features = self._covariance.features(variables)
        latent, explained = self._explained(features)
        prior = self._covariance.diagonal(self._parameters, features)
        variances = np.maximum(prior - np.einsum("ij,ij->j", explained, explained), 0)
        if noisy:
            variances += self.hyperparameters.nugget
        return self._transform.backward(latent), variances * self._variance_factors(latent)

    def variance(self, variables: np.ndarray, *, noisy: bool = False) -> np.ndarray:
        """Return only the variance that `moments` gives."""
        return self.moments(variables, noisy=noisy)[1]

    def covariance(self, variables: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the model's mean at these points."""
        features = self._covariance.features(variables)
        latent, explained = self._explained(features)
        deviations = np.sqrt(self._variance_factors(latent))
        prior = self._covariance.between(self._parameters, features, features)
        return (prior - explained.T @ explained) * np.outer(deviations, deviations)
