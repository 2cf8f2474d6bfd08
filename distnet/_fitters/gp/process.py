"""A Gaussian process conditioned on runs (Rasmussen and Williams 2006, algorithm 2.1).

Points are the variables of the inputs' families. Variances are over the square of the link's scale.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..._data.scaling import Scaling
from .covariance import Covariance

_BLOCK_ENTRIES = 1 << 16  # of a covariance matrix; few enough to stay in cache


class Link(NamedTuple):
    """The map from values to what the process describes, which has mean 0 and deviation 1."""

    scaling: Scaling
    sign: float  # of the values, if their logarithm is taken; else 0
    centre: float = 0.0
    deviation: float = 1.0
    ceiling: float = np.inf  # of a logarithm; worth up to 1.8 times on heavy tails at 24 runs

    def standardized(self, values: np.ndarray) -> "Link":
        mapped = Link(self.scaling, self.sign).forward(values)
        centre, deviation = float(mapped.mean()), float(mapped.std()) or 1.0
        return self._replace(centre=centre, deviation=deviation, ceiling=(float(mapped.max()) - centre) / deviation + 3)

    def forward(self, values: np.ndarray) -> np.ndarray:
        mapped = np.log(self.sign * values / self.scaling.scale) if self.sign else self.scaling.apply(values)
        return (mapped - self.centre) / self.deviation

    def backward(self, mapped: np.ndarray) -> np.ndarray:
        if not self.sign:
            return self.scaling.undo(mapped * self.deviation + self.centre)
        logs = np.minimum(mapped, self.ceiling) * self.deviation + self.centre
        return self.sign * np.exp(np.minimum(logs, 50)) * self.scaling.scale

    def slope(self, mapped: np.ndarray) -> np.ndarray:
        """Of `backward`, over the scale."""
        return self.deviation * (np.abs(self.backward(mapped)) / self.scaling.scale if self.sign else 1 + 0 * mapped)


class Hyperparameters(NamedTuple):
    link: Link
    covariance: Covariance
    parameters: np.ndarray  # the covariance's, and then the logarithm of the noise's share
    # The first conditioning settles these two, and later ones keep them.
    nugget: float = 0.0
    amplitude: float = 0.0  # the factor of the covariance and the nugget


class PosteriorMean(NamedTuple):
    """All that predictions need, without the large matrix."""

    hyperparameters: Hyperparameters
    variables: np.ndarray
    solution: np.ndarray

    def __call__(self, variables: np.ndarray) -> np.ndarray:
        link, covariance, parameters, *_ = self.hyperparameters
        known, step, mapped = covariance.features(self.variables), max(16, _BLOCK_ENTRIES // len(self.solution)), []
        for features in map(covariance.features, np.array_split(variables, len(variables) // 2048 + 1)):
            blocks = (features[at : at + step] for at in range(0, len(features), step))
            mapped += [covariance.between(parameters[:-1], block, known) @ self.solution for block in blocks]
        return link.backward(np.concatenate([np.empty(0), *mapped]))


class GaussianProcess:
    """It holds one matrix of the number of runs squared."""

    def __init__(self, given: Hyperparameters, variables: np.ndarray, values: np.ndarray) -> None:
        self._link, self._covariance, self._own = given.link, given.covariance, given.parameters[:-1]
        self._features = features = given.covariance.features(variables)
        self._mapped, count = given.link.forward(values), len(values)
        matrix, step = np.zeros((count, count)), max(16, _BLOCK_ENTRIES // count)
        size = float(self._covariance.diagonal(self._own, features).mean())
        nugget = given.nugget or math.exp(given.parameters[-1]) * size
        while True:
            for at in range(0, count, step):
                rows = slice(at, at + step)
                matrix[rows, at:] = self._covariance.between(self._own, features[rows], features[at:])
            matrix.flat[:: count + 1] += nugget
            self._factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if not failed:
                break
            nugget *= 30
        self._solution = lapack.dpotrs(self._factor, self._mapped, lower=True)[0]
        self._innovations = self._whitened(self._mapped.copy())
        with np.errstate(all="ignore"):  # a fold may hide the only value that is not next to 0
            energy = np.clip(np.nan_to_num(self._mapped @ self._solution), 1e-200, 1e200)
        self._amplitude = given.amplitude or float(energy) / count
        self.hyperparameters = given._replace(nugget=nugget, amplitude=self._amplitude)
        self.mean = PosteriorMean(self.hyperparameters, variables, self._solution)

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self._factor, columns, lower=True, overwrite_b=True, check_finite=False)

    def left_out(self, rows: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """These runs, each from all but its group (equation 5.12, by blocks): predictions, their variances, and the
        noise's share."""
        units = np.zeros((len(self._solution), len(rows)), order="F")
        units[rows, np.arange(len(rows))] = 1
        columns = self._whitened(units)
        variances = 1 / np.einsum("ij,ij->j", columns, columns)
        misses, (names, sizes) = self._solution[rows] * variances, np.unique(groups, return_counts=True)
        for own in (np.flatnonzero(groups == name) for name in names[sizes > 1]):
            # Twins make the block of the inverse nearly singular, so it is not formed.
            basis, triangle = np.linalg.qr(columns[:, own])
            root = lapack.dtrtri(triangle)[0]
            misses[own], variances[own] = root @ (basis.T @ self._innovations), np.sum(root**2, axis=1)
        mapped, share = self._mapped[rows] - misses, min(1.0, self.hyperparameters.nugget / float(variances.mean()))
        return self._link.backward(mapped), variances * self._amplitude * self._link.slope(mapped) ** 2, share

    def mean_at_few(self, variables: np.ndarray) -> np.ndarray:
        """As `mean`, which works out the runs' features anew in each call."""
        cross = self._covariance.between(self._own, self._covariance.features(variables), self._features)
        return self._link.backward(cross @ self._solution)

    def _at(self, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The features, what the runs tell of them, and the factor from a deviation to the output's."""
        features = self._covariance.features(variables)
        cross = self._covariance.between(self._own, features, self._features)
        factors = math.sqrt(self._amplitude) * self._link.slope(cross @ self._solution)
        return features, self._whitened(cross.T), factors

    def variance(self, variables: np.ndarray, *, noisy: bool = False) -> np.ndarray:
        """Of the model's mean, or if ``noisy`` of a new run. On a logarithm, it is that of the link's tangent."""
        features, known, factors = self._at(variables)
        left = np.maximum(self._covariance.diagonal(self._own, features) - np.einsum("ij,ij->j", known, known), 0)
        return (left + self.hyperparameters.nugget if noisy else left) * factors**2

    def moments(self, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `mean` and the `variance`, for the price of one."""
        features, known, factors = self._at(variables)
        left = np.maximum(self._covariance.diagonal(self._own, features) - np.einsum("ij,ij->j", known, known), 0)
        return self._link.backward(self._innovations @ known), left * factors**2

    def covariance(self, variables: np.ndarray) -> np.ndarray:
        features, known, factors = self._at(variables)
        return (self._covariance.between(self._own, features, features) - known.T @ known) * np.outer(factors, factors)
