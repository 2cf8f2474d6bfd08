"""A Gaussian process: learning its parameters, and conditioning it on points."""

import math

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from .covariance import Covariance

_LEAST_NOISE, _FIRST_NOISE, _MOST_NOISE = math.log(1e-14), math.log(1e-3), math.log(1e3)
_BLOCK_ENTRIES = 1 << 16  # of a covariance matrix; few enough to stay in cache


def _loss(
    parameters: np.ndarray, covariance: Covariance, features: np.ndarray, values: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minus the log posterior, with the best overall factor. The last parameter is the log of the noise's share."""
    count, own, share = len(values), parameters[:-1], math.exp(parameters[-1])
    matrix, pullback = covariance.with_pullback(own, features)
    noisy, noise = matrix.copy(), share * matrix.trace() / count
    noisy.flat[:: count + 1] += noise
    factor, failed = lapack.dpotrf(noisy.T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(noise):
        return math.inf, np.zeros(len(parameters))
    solution = lapack.dpotrs(factor, values, lower=True)[0]
    energy = max(float(values @ solution), 1e-200)  # a fold may leave only equal values
    loss = count / 2 * math.log(energy) + float(np.log(factor.diagonal()).sum())
    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    weights = half + half.T
    weights.flat[:: count + 1] /= 2
    weights -= np.outer(solution * (count / energy), solution)
    trace = weights.trace()
    weights.flat[:: count + 1] += share * trace / count
    penalty, slope = covariance.penalty(own)
    return loss + penalty, np.append(pullback(weights) / 2 + slope, noise * trace / 2)


def learn(
    covariance: Covariance, features: np.ndarray, values: np.ndarray, steps: int, start: np.ndarray | None = None
) -> np.ndarray:
    """The most probable parameters, as far as ``steps`` evaluations find them."""
    start = np.append(covariance.start(), _FIRST_NOISE) if start is None else start
    worst, scale = 0.0, len(values) / 2  # the first step is the whole gradient, so that must be small

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal worst
        loss, slope = _loss(parameters, covariance, features, values)
        if not (math.isfinite(loss) and np.isfinite(slope).all()):  # the line search backs off from a finite loss only
            return worst / scale + 1, np.zeros(len(start))
        worst = max(worst, loss)
        return loss / scale, slope / scale

    low, high = np.full(len(start), -30.0), np.full(len(start), 10.0)
    low[-1], high[-1] = _LEAST_NOISE, _MOST_NOISE
    options = {"maxfun": steps, "maxls": 6, "maxcor": 12, "ftol": 1e-6}
    with np.errstate(all="ignore"):
        return optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(low, high), options=options
        ).x


class Conditioned:
    """A process, given its values at some points. It holds one matrix of their number squared."""

    def __init__(
        self, covariance: Covariance, parameters: np.ndarray, features: np.ndarray, values: np.ndarray
    ) -> None:
        self._covariance, self._own, self._features = covariance, parameters[:-1], features
        count, size = len(values), float(covariance.diagonal(self._own, features).mean())
        matrix, step = np.zeros((count, count)), max(16, _BLOCK_ENTRIES // count)
        self._noise, failed = math.exp(parameters[-1]) * size / 30, True
        while failed:
            self._noise *= 30
            for at in range(0, count, step):
                matrix[at : at + step, at:] = covariance.between(self._own, features[at : at + step], features[at:])
            matrix.flat[:: count + 1] += self._noise
            self._factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        self.solution = lapack.dpotrs(self._factor, values, lower=True)[0]
        self._size = max(float(values @ self.solution) / count, 1e-200)  # the covariance's overall factor

    @property
    def noise_variance(self) -> float:
        return self._noise * self._size

    def left_out(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each of these points, the residual and the variance of the prediction from all other points."""
        units = np.zeros((len(self.solution), len(rows)), order="F")
        units[rows, np.arange(len(rows))] = 1
        columns = linalg.solve_triangular(self._factor, units, lower=True, overwrite_b=True, check_finite=False)
        variances = 1 / np.einsum("ij,ij->j", columns, columns)
        return self.solution[rows] * variances, variances * self._size

    def at(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The predictions at new points, and their variances."""
        cross = self._covariance.between(self._own, features, self._features)
        means = cross @ self.solution
        columns = linalg.solve_triangular(self._factor, cross.T, lower=True, overwrite_b=True, check_finite=False)
        known = np.einsum("ij,ij->j", columns, columns)
        return means, self._size * (np.maximum(self._covariance.diagonal(self._own, features) - known, 0) + self._noise)


def predict(
    covariance: Covariance, parameters: np.ndarray, known: np.ndarray, solution: np.ndarray, features: np.ndarray
) -> np.ndarray:
    step = max(16, _BLOCK_ENTRIES // len(known))
    blocks = (features[at : at + step] for at in range(0, len(features), step))
    return np.concatenate([covariance.between(parameters[:-1], block, known) @ solution for block in blocks])
