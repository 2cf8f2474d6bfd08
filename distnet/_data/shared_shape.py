"""What a curve does between its samples, as learned from other runs that were sampled elsewhere.

The positions at which a curve is sampled are its *steps*, like those of a solver. Axes go from 0 to 1.

This is a linear mixed-effects model (Laird and Ware 1982). Run i has the values ``y_i = B_i c_i + noise``, where
``B_i`` holds cubic B-splines at its steps, and ``c_i`` is normal. The mean and the covariance of ``c_i`` are common
to all runs, and are estimated by expectation-maximization (EM).
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from .._problem.curve import Curve

# The most steps of a curve. More leave little unknown between them, and the cost grows with their cube.
MOST_STEPS = 256
# The distinct knots of the splines, and the rounds of EM. Both are fixed, to bound the time.
_KNOTS = 80
_ROUNDS = 30
# The length scale of a Matérn 3/2 covariance of the coefficients, as a share of the axis. Chosen by trial.
_LENGTH = 0.05
# The variance of the noise, as a share of that between runs. It keeps each run's covariance positive definite.
_NOISE = 1e-4
# The ridge on each update of the mean, over the variance between runs. It holds the mean still where no run is sampled.
_RIDGE = 1e-4


def _knots(curves: Sequence[Curve]) -> np.ndarray:
    """Place the knots of clamped cubic splines, more densely where the steps crowd and where the values change."""
    at = np.unique(np.concatenate([np.linspace(0, 1, 257), *(curve.axis for curve in curves)]).clip(0, 1))
    steps_so_far = []
    change_so_far = []
    for axis, values in curves:
        steps_so_far.append(np.interp(at, axis, np.linspace(0, 1, len(axis))))
        total_variation = np.cumsum(np.abs(np.diff(values, prepend=values[0])))
        change_so_far.append(np.interp(at, axis, total_variation))
    # Length, steps and change each rise from 0 to 1. The knots are evenly spaced in their sum.
    totals = (np.sum(steps_so_far, axis=0), np.sum(change_so_far, axis=0))
    measure = at + sum((total - total[0]) / (np.ptp(total) or 1) for total in totals)
    knots = np.interp(np.linspace(0, measure[-1], _KNOTS), measure, at)
    return np.concatenate([[0] * 3, knots, [1] * 3])


class SharedShape:
    """The normal distribution of the spline coefficients of some curves."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        self._knots = _knots(curves)
        # A coefficient is close to the curve's value at its Greville abscissa, which is the mean of three knots.
        abscissae = np.convolve(self._knots[1:-1], np.ones(3) / 3, "valid")
        rough_coefficients = np.array([np.interp(abscissae, curve.axis, curve.values) for curve in curves])
        self._variance = rough_coefficients.var(axis=0).mean() or 1.0
        distances = np.abs(abscissae[:, None] - abscissae) / _LENGTH
        # This has two uses. It is added to EM's first covariance, to give that full rank, and it is the prior
        # covariance of the mean when its error is worked out.
        self._matern = self._variance * (1 + distances) * np.exp(-distances)
        self._mean = rough_coefficients.mean(axis=0)
        self._covariance = np.cov(rough_coefficients.T) + self._matern
        bases = [self._basis(curve.axis) for curve in curves]
        for _ in range(_ROUNDS):
            self._improve(bases, [curve.values for curve in curves])

    def _basis(self, axis: np.ndarray) -> np.ndarray:
        """Evaluate the B-splines at some positions, as ``(positions, coefficients)``."""
        return np.asarray(BSpline.design_matrix(axis.clip(0, 1), self._knots, 3).toarray())

    def _weighted(self, basis: np.ndarray) -> np.ndarray:
        """Return ``V^-1 B`` for a curve's basis ``B``, where ``V`` is the covariance of its values."""
        covariance = basis @ self._covariance @ basis.T + _NOISE * self._variance * np.eye(len(basis))
        factor = linalg.cho_factor(covariance, check_finite=False)
        return np.asarray(linalg.cho_solve(factor, basis, check_finite=False))

    def _improve(self, bases: list[np.ndarray], values: list[np.ndarray]) -> None:
        """Take one round of EM, given each run's basis and values."""
        weighted_bases = [self._weighted(basis) for basis in bases]
        precisions = [basis.T @ weighted for basis, weighted in zip(bases, weighted_bases, strict=True)]
        projections = np.array([weighted.T @ y for weighted, y in zip(weighted_bases, values, strict=True)])
        total_precision = np.sum(precisions, axis=0)
        identity = np.eye(len(total_precision))

        # The mean gets a damped update by generalized least squares.
        ridge = _RIDGE / self._variance * identity
        gradient = projections.sum(axis=0) - total_precision @ self._mean
        self._mean = self._mean + np.linalg.solve(total_precision + ridge, gradient)

        # The new covariance is that of the runs' expected random effects, plus their mean posterior covariance.
        previous = self._covariance
        effects = (projections - np.array(precisions) @ self._mean) @ previous
        updated = previous + (effects.T @ effects - previous @ total_precision @ previous) / len(bases)
        self._covariance = (updated + updated.T) / 2

        # Let S be the covariance, P the average of B' V^-1 B over the runs, and U = I - S P. Given the mean m, an
        # average run's coefficients have the posterior covariance U S, and the expectation U m + (a term in y).
        # The mean itself has the covariance C = (Matern^-1 + runs P)^-1, so the total is U S + U C U'.
        unexplained = identity - previous @ total_precision / len(bases)
        covariance_of_mean = np.linalg.solve(identity + self._matern @ total_precision, self._matern)
        self._posterior = unexplained @ previous + unexplained @ covariance_of_mean @ unexplained.T

    def variances(self, axis: np.ndarray) -> np.ndarray:
        """Return the posterior variance of an average run's spline. It is large where no run has a step."""
        basis = self._basis(axis)
        return np.asarray(np.sum(basis @ self._posterior * basis, axis=1).clip(0))

    def through(self, curve: Curve) -> BSpline:
        """Return the posterior mean of a curve's spline, which passes near its values."""
        basis = self._basis(curve.axis)
        effect = self._covariance @ (self._weighted(basis).T @ (curve.values - basis @ self._mean))
        return BSpline(self._knots, self._mean + effect, 3)
