"""Learning a Gaussian process's hyperparameters from the marginal likelihood (Rasmussen and Williams 2006, 5.4.1).

The overall amplitude of each output has a closed form, and is not searched for.

A *focused* process is meant to be right in one place, such as near an optimum. Its runs have a second noise variance,
in proportion to their *remoteness* from that place. A parameter's *stride* is the unit in which the search moves it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .covariance import Covariance
from .process import GaussianProcess, Hyperparameters
from .transform import Transform

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# These constants were chosen by trial, unless a comment derives them.

# The bounds of a covariance's parameters, most of which are logarithms.
_PARAMETER_BOUNDS = (-30.0, 10.0)
# The bounds of the logarithm of the noise's share of the prior variance.
_NOISE_BOUNDS = (math.log(1e-14), math.log(1e3))
# Where that logarithm starts.
_FIRST_NOISE = math.log(1e-3)
# Its stride.
_NOISE_STRIDE = 11.0
# With fewer runs than this, long strides end in poorer optima.
_MANY_RUNS = 128
# LAPACK inverts a triangle of up to so many rows as quickly as halving it does.
_SMALL_TRIANGLE = 64
# For focused runs: the bounds of the logarithms of the noise and of the factor of remoteness.
_FOCUSED_NOISE_BOUNDS = [(-29.0, 3.0), (-40.0, 3.0)]
# Their starts: a shift of the logarithms of the inverse lengths, and the logarithm of both noises.
_FOCUSED_STARTS = [(shift, noise) for shift in (0, -1) for noise in (-8.0, -14.0, -20.0)]
# Their likelihood is a mean over the outputs. Against the prior, it weighs as much as so many independent outputs.
_INDEPENDENT_OUTPUTS = 3.0


class FocusedRuns(NamedTuple):
    """Runs for a process that is meant to be right in one place."""

    variables: np.ndarray
    values: np.ndarray  # (runs, outputs), of about unit size, and about 0 in that place
    remoteness: np.ndarray  # by run, a noise variance up to a factor that is learned

    def take(self, rows: np.ndarray) -> "FocusedRuns":
        return FocusedRuns(self.variables[rows], self.values[rows], self.remoteness[rows])

    def process(self, hyperparameters: Hyperparameters) -> GaussianProcess:
        return GaussianProcess(hyperparameters, self.variables, self.values, self.remoteness)


def inverted(lower: np.ndarray) -> np.ndarray:
    """Invert a lower triangle in place. Going by halves is two to three times as fast as OpenBLAS is."""
    if len(lower) <= _SMALL_TRIANGLE:
        lower[:] = lapack.dtrtri(lower, lower=True)[0]
        return lower
    half = len(lower) // 16 * 8
    first = inverted(lower[:half, :half])
    last = inverted(lower[half:, half:])
    corner = blas.dtrmm(-1.0, first, lower[half:, :half], side=1, lower=True)
    lower[half:, :half] = blas.dtrmm(1.0, last, corner, lower=True, overwrite_b=True)
    return lower


def loss_of(
    parameters: np.ndarray,
    covariance: Covariance,
    features: np.ndarray,
    values: np.ndarray,
    noise_shapes: np.ndarray | None = None,
    output_weights: np.ndarray | float = 1.0,
    prior_weight: float = 1.0,
) -> tuple[float, np.ndarray]:
    """Return minus the log posterior of the parameters, and its gradient.

    With K the runs' covariance, it is ``n/2 log(y' K^-1 y) + 1/2 log det K``, plus the covariance's penalty. Of
    ``(runs, outputs)`` values, the first term is averaged with the `output_weights`.

    The runs' noise variances are a sum of the ``(shapes, runs)`` `noise_shapes`, by default one that is constant.
    The last parameters are the logarithms of their factors, as shares of the kernel's mean variance.
    """
    count = len(values)
    shapes = np.ones((1, count)) if noise_shapes is None else noise_shapes
    kernel_parameters = parameters[: -len(shapes)]
    noise_shares = np.exp(parameters[-len(shapes) :, None]) * shapes
    matrix, pullback = covariance.with_pullback(kernel_parameters, features)
    prior_variance = matrix.trace() / count
    matrix.flat[:: count + 1] += prior_variance * noise_shares.sum(axis=0)
    factor, has_failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if has_failed or not np.isfinite(prior_variance):
        return math.inf, np.zeros(len(parameters))

    columns = values.reshape(count, -1)
    solutions = lapack.dpotrs(factor, columns, lower=True)[0]
    energies = np.maximum(np.einsum("ij,ij->j", columns, solutions), 1e-200)  # a fold may leave only equal values
    loss = count / 2 * float(np.sum(output_weights * np.log(energies))) + float(np.log(factor.diagonal()).sum())

    # Twice the derivative of the loss by each entry of K.
    lower = lapack.dlauum(inverted(factor), lower=True, overwrite_c=True)[0]
    scaled_solutions = solutions * np.sqrt(output_weights / energies)
    lower = blas.dsyrk(-count, scaled_solutions, beta=1.0, c=lower, lower=True, overwrite_c=True)
    by_entry = np.add(lower, lower.T, order="C")
    by_entry.flat[:: count + 1] /= 2
    by_noise = noise_shares @ by_entry.diagonal()
    by_entry.flat[:: count + 1] += by_noise.sum() / count  # the noise grows with the kernel's variance

    penalty, penalty_slope = covariance.penalty(kernel_parameters)
    gradient = np.append(pullback(by_entry) / 2 + prior_weight * penalty_slope, prior_variance * by_noise / 2)
    return loss + prior_weight * penalty, gradient


def minimized(
    loss_at: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: list[tuple[float, float]],
    steps: int,
    runs: int,
    gain: float = 0.0,
) -> np.ndarray:
    """Return the most probable parameters, as far as `steps` evaluations of L-BFGS-B find them.

    It ends once three iterations have lowered the logarithm of the errors' variance by less than `gain`.
    """
    from scipy import optimize  # slow to load

    scale = runs / 2  # the first step is the whole gradient, so that must be small
    worst = 0.0
    losses: list[float] = []

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal worst
        loss, slope = loss_at(parameters)
        if not (math.isfinite(loss) and np.isfinite(slope).all()):  # the line search backs off from a finite loss only
            return worst / scale + 1, np.zeros(len(start))
        worst = max(worst, loss)
        return loss / scale, slope / scale

    def check(intermediate_result: "OptimizeResult") -> None:
        losses.append(intermediate_result.fun)
        if len(losses) > 3 and losses[-4] - losses[-1] < gain:
            raise StopIteration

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
    noise_shape: np.ndarray | None = None,
) -> np.ndarray:
    """Learn the parameters of a covariance, and then the logarithm of the noise's share, from standardised values.

    With a `gain` and many runs, each parameter moves in strides of its own, which halves the steps.
    A `noise_shape` gives each run's noise variance, up to that share.
    """
    if start is None:
        start = np.append(covariance.start(), _FIRST_NOISE)
    if len(values) < _MANY_RUNS:
        gain = 0.0
    strides = np.append(covariance.strides(), _NOISE_STRIDE) if gain else np.ones(len(start))
    bounds = np.array([_PARAMETER_BOUNDS] * (len(start) - 1) + [_NOISE_BOUNDS]) / strides[:, None]

    noise_shapes = None if noise_shape is None else noise_shape[None]

    def loss_at(in_strides: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = loss_of(in_strides * strides, covariance, features, values, noise_shapes)
        return loss, slope * strides

    return strides * minimized(loss_at, start / strides, bounds.tolist(), steps, len(values), gain)


def focused_loss(
    covariance: Covariance, runs: FocusedRuns, weights: np.ndarray
) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """Return the loss for focused runs. Its last two parameters are those of the noise and of remoteness."""
    return partial(
        loss_of,
        covariance=covariance,
        features=covariance.features(runs.variables),
        values=runs.values,
        noise_shapes=np.array([np.ones(len(runs.values)), runs.remoteness]),
        output_weights=weights,
        prior_weight=1 / _INDEPENDENT_OUTPUTS,
    )


def learn_focused(
    covariance: Covariance, runs: FocusedRuns, weights: np.ndarray, steps: int, start: np.ndarray | None = None
) -> np.ndarray:
    """Minimise `focused_loss`. Several starts are tried, since a poor one ends at lengths that are far too short."""
    loss_at = focused_loss(covariance, runs, weights)
    if start is None:
        starts = (np.append(covariance.start() + shift, [noise, noise]) for shift, noise in _FOCUSED_STARTS)
        start = min(starts, key=lambda parameters: loss_at(parameters)[0])
    bounds = [_PARAMETER_BOUNDS] * (len(start) - 2) + _FOCUSED_NOISE_BOUNDS
    return minimized(loss_at, start, bounds, steps, len(runs.values))


def focused_hyperparameters(covariance: Covariance, parameters: np.ndarray) -> Hyperparameters:
    """Wrap the result of `learn_focused`. The amplitude is 1: the runs that are left out tell the errors' size."""
    return Hyperparameters(
        Transform(), covariance, parameters[:-1], amplitude=1.0, remote_noise=math.exp(parameters[-1])
    )
