"""Learning a Gaussian process's hyperparameters from the marginal likelihood."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .covariance import Covariance

_LEAST_NOISE, _FIRST_NOISE, _MOST_NOISE = math.log(1e-14), math.log(1e-3), math.log(1e3)


def loss_of(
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


def minimized(
    loss_at: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: list[tuple[float, float]],
    steps: int,
    runs: int,
) -> np.ndarray:
    """The most probable parameters, as far as ``steps`` evaluations find them."""
    from scipy import optimize  # slow to load

    worst, scale = 0.0, runs / 2  # the first step is the whole gradient, so that must be small

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal worst
        loss, slope = loss_at(parameters)
        if not (math.isfinite(loss) and np.isfinite(slope).all()):  # the line search backs off from a finite loss only
            return worst / scale + 1, np.zeros(len(start))
        worst = max(worst, loss)
        return loss / scale, slope / scale

    options = {"maxfun": steps, "maxls": 6, "maxcor": 12, "ftol": 1e-6}
    with np.errstate(all="ignore"):
        return optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def learn(
    covariance: Covariance, features: np.ndarray, values: np.ndarray, steps: int, start: np.ndarray | None = None
) -> np.ndarray:
    start = np.append(covariance.start(), _FIRST_NOISE) if start is None else start
    bounds = [(-30.0, 10.0)] * (len(start) - 1) + [(_LEAST_NOISE, _MOST_NOISE)]
    return minimized(lambda own: loss_of(own, covariance, features, values), start, bounds, steps, len(values))
