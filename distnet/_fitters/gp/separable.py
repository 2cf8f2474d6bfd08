"""One Gaussian process for many outputs, which share its covariance function (Conti and O'Hagan 2010).

It is meant to be right in one place. So a run counts as noisy by its ``remoteness`` from there, as far as the
marginal likelihood asks for that.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .covariance import Covariance, Pullback
from .likelihood import minimized
from .matern import Matern
from .oblique import ObliqueMatern

_STARTS = [(shift, noise) for shift in (0, -1) for noise in (-8.0, -14.0, -20.0)]  # logs of inverse lengths and noises
_NOISE_BOUNDS = [(-29.0, 3.0), (-40.0, 3.0)]
_SHARED = 3.0  # the outputs count against the prior as so many independent ones


class SquaredExponential(Matern):
    """The limit of the Matérn family, for models without a kink."""

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.exp(self._distances(self._mapped(parameters, left), self._mapped(parameters, right)) ** 2 / -6)

    def _at(self, mapped: np.ndarray) -> tuple[np.ndarray, Pullback]:
        matrix = np.exp(self._distances(mapped, mapped) ** 2 / -6)

        def pullback(weights: np.ndarray) -> np.ndarray:
            weighted = weights * matrix
            return np.asarray(2 / 3 * (weighted @ mapped - weighted.sum(axis=1)[:, None] * mapped))

        return matrix.copy(), pullback


class ObliqueSquaredExponential(ObliqueMatern, SquaredExponential):
    pass


Learned = tuple[Covariance, np.ndarray]  # and its parameters


class JointRuns(NamedTuple):
    variables: np.ndarray
    values: np.ndarray  # (runs, outputs), about 0 where they matter
    remoteness: np.ndarray  # by run, a variance up to a factor

    def take(self, rows: np.ndarray) -> "JointRuns":
        return JointRuns(*(each[rows] for each in self))


def _nuggets(parameters: np.ndarray, training: JointRuns) -> np.ndarray:
    """``(2, runs)``: the model's own noise, and that for remoteness."""
    return np.exp(parameters[-2:, None]) * [np.ones(len(training.values)), training.remoteness]


def joint_loss(
    parameters: np.ndarray, covariance: Covariance, training: JointRuns, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minus the mean log posterior of the outputs, each with its best factor. The ``weights`` add up to 1."""
    count, own, nuggets = len(training.values), parameters[:-2], _nuggets(parameters, training)
    matrix, pullback = covariance.with_pullback(own, covariance.features(training.variables))
    factor, failed = lapack.dpotrf(matrix + np.diag(nuggets.sum(axis=0)), lower=True)
    if failed:
        return math.inf, np.zeros(len(parameters))
    solutions = lapack.dpotrs(factor, training.values, lower=True)[0]
    energies = np.maximum(np.sum(training.values * solutions, axis=0), 1e-200)
    half = lapack.dpotri(factor, lower=True)[0]
    slopes = half + half.T - np.diag(half.diagonal()) - solutions * (count * weights / energies) @ solutions.T
    penalty, slope = covariance.penalty(own)
    loss = count / 2 * float(weights @ np.log(energies)) + float(np.log(factor.diagonal()).sum()) + penalty / _SHARED
    return loss, np.append(pullback(slopes) / 2 + slope / _SHARED, nuggets @ slopes.diagonal() / 2)


def learn_jointly(
    covariance: Covariance, training: JointRuns, weights: np.ndarray, steps: int, start: np.ndarray | None = None
) -> np.ndarray:
    """From a poor start, the search ends at lengths that are far too short."""
    loss = partial(joint_loss, covariance=covariance, training=training, weights=weights)
    if start is None:
        starts = (np.append(covariance.start() + shift, [noise, noise]) for shift, noise in _STARTS)
        start = min(starts, key=lambda each: loss(each)[0])
    bounds = [(-30.0, 10.0)] * (len(start) - 2) + _NOISE_BOUNDS
    return minimized(loss, start, bounds, steps, len(training.values))


class SeparableProcess:
    """An error's covariance between the outputs is that of the `left_out` errors, times the `moments`' variance."""

    def __init__(self, covariance: Covariance, parameters: np.ndarray, training: JointRuns) -> None:
        self._covariance, self._own, nuggets = covariance, parameters[:-2], _nuggets(parameters, training)
        self._features = features = covariance.features(training.variables)
        matrix, self.noise = covariance.between(self._own, features, features), float(nuggets[0, 0])
        while (found := lapack.dpotrf(matrix + np.diag(nuggets[1] + self.noise), lower=True))[1]:
            self.noise *= 30
        self._root = linalg.solve_triangular(found[0], np.eye(len(matrix)), lower=True, check_finite=False).T
        self._innovations, precisions = self._root.T @ training.values, np.sum(self._root**2, axis=1)
        self.solutions = self._root @ self._innovations
        self.left_out, self.left_out_variances = self.solutions / precisions[:, None], 1 / precisions

    def _known(self, features: np.ndarray) -> np.ndarray:
        return np.asarray(self._covariance.between(self._own, features, self._features) @ self._root)

    def mean(self, variables: np.ndarray) -> np.ndarray:
        return np.asarray(
            self._covariance.between(self._own, self._covariance.features(variables), self._features) @ self.solutions
        )

    def moments(self, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = self._known(features := self._covariance.features(variables))
        left = self._covariance.diagonal(self._own, features) - np.einsum("ij,ij->i", known, known)
        return known @ self._innovations, np.maximum(left, 0)

    def covariance(self, variables: np.ndarray) -> np.ndarray:
        known = self._known(features := self._covariance.features(variables))
        return np.asarray(self._covariance.between(self._own, features, features) - known @ known.T)
