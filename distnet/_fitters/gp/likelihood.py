"""Learning a Gaussian process's hyperparameters from the marginal likelihood."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from .covariance import Covariance

_LEAST_NOISE, _FIRST_NOISE, _MOST_NOISE = math.log(1e-14), math.log(1e-3), math.log(1e3)
_SMALL_TRIANGLE, _NOISE_STRIDE = 64, 11.0
_MANY_RUNS = 128  # with fewer, long strides end in poorer optima


def inverted(lower: np.ndarray) -> np.ndarray:
    """A triangle's inverse, in place. By halves, which is two to three times as fast as OpenBLAS's own."""
    if len(lower) <= _SMALL_TRIANGLE:
        lower[:] = lapack.dtrtri(lower, lower=True)[0]
        return lower
    half = len(lower) // 16 * 8
    first, last = inverted(lower[:half, :half]), inverted(lower[half:, half:])
    corner = blas.dtrmm(-1.0, first, lower[half:, :half], side=1, lower=True)
    lower[half:, :half] = blas.dtrmm(1.0, last, corner, lower=True, overwrite_b=True)
    return lower


def loss_of(
    parameters: np.ndarray, covariance: Covariance, features: np.ndarray, values: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minus the log posterior, with the best overall factor. The last parameter is the log of the noise's share."""
    count, own, share = len(values), parameters[:-1], math.exp(parameters[-1])
    matrix, pullback = covariance.with_pullback(own, features)
    noise = share * matrix.trace() / count
    matrix.flat[:: count + 1] += noise
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(noise):
        return math.inf, np.zeros(len(parameters))
    solution = lapack.dpotrs(factor, values, lower=True)[0]
    energy = max(float(values @ solution), 1e-200)  # a fold may leave only equal values
    loss = count / 2 * math.log(energy) + float(np.log(factor.diagonal()).sum())
    half = lapack.dlauum(inverted(factor), lower=True, overwrite_c=True)[0]
    half = blas.dsyr(-count / energy, solution, lower=True, a=half, overwrite_a=True)
    weights = np.add(half, half.T, order="C")
    weights.flat[:: count + 1] /= 2
    trace = weights.trace()
    weights.flat[:: count + 1] += share * trace / count
    penalty, slope = covariance.penalty(own)
    return loss + penalty, np.append(pullback(weights) / 2 + slope, noise * trace / 2)


def minimized(
    loss_at: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: list[tuple[float, float]],
    steps: int,
    runs: int,
    gain: float = 0.0,
) -> np.ndarray:
    """The most probable parameters, as far as ``steps`` evaluations find them.

    It ends once three iterations have lowered the logarithm of the errors' variance by less than ``gain``.
    """
    from scipy import optimize  # slow to load

    worst, scale = 0.0, runs / 2  # the first step is the whole gradient, so that must be small

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal worst
        loss, slope = loss_at(parameters)
        if not (math.isfinite(loss) and np.isfinite(slope).all()):  # the line search backs off from a finite loss only
            return worst / scale + 1, np.zeros(len(start))
        worst = max(worst, loss)
        return loss / scale, slope / scale

    def check(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun)
        if len(losses) > 3 and losses[-4] - losses[-1] < gain:
            raise StopIteration

    losses: list[float] = []
    options = {"maxfun": steps, "maxls": 6, "m": 12, "factr": 1e-6 / np.finfo(float).eps}
    with np.errstate(all="ignore"):  # `minimize` would convert each bound twice more
        return optimize.fmin_l_bfgs_b(objective, start, bounds=bounds, callback=check if gain else None, **options)[0]


def learn(
    covariance: Covariance,
    features: np.ndarray,
    values: np.ndarray,
    steps: int,
    start: np.ndarray | None = None,
    gain: float = 0.0,
) -> np.ndarray:
    """With a ``gain`` and many runs, each parameter moves in strides of its own, which halves the steps."""
    start = np.append(covariance.start(), _FIRST_NOISE) if start is None else start
    bounds = [(-30.0, 10.0)] * (len(start) - 1) + [(_LEAST_NOISE, _MOST_NOISE)]
    gain *= len(values) >= _MANY_RUNS
    strides = np.append(covariance.strides(), _NOISE_STRIDE) if gain else np.ones(len(start))

    def loss_at(own: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = loss_of(own * strides, covariance, features, values)
        return loss, slope * strides

    return strides * minimized(loss_at, start / strides, (bounds / strides[:, None]).tolist(), steps, len(values), gain)
