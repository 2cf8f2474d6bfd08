"""What a curve does between its steps, as the other runs tell, whose steps lie elsewhere.

The curves are splines with Gaussian coefficients, whose mean and covariance come from expectation-maximization: a
mixed-effects model. Axes go from 0 to 1.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from .._problem.curve import Curve

MOST_STEPS = 256  # of a curve; more leave little between them, and cost their cube
_KNOTS, _ROUNDS = 80, 30
_LENGTH = 0.05  # over which the first guess at the covariance fades
_NOISE, _RIDGE = 1e-4, 1e-4  # in units of the variance between runs


def _knots(curves: Sequence[Curve]) -> np.ndarray:
    """They crowd where the steps do, and where the values change."""
    at = np.unique(np.concatenate([np.linspace(0, 1, 257), *(each.axis for each in curves)]).clip(0, 1))
    steps = np.sum([np.interp(at, each.axis, np.linspace(0, 1, len(each.axis))) for each in curves], axis=0)
    change = np.sum([np.interp(at, axis, np.cumsum(np.abs(np.diff(own, prepend=own[0])))) for axis, own in curves], 0)
    measure = at + sum((each - each[0]) / (np.ptp(each) or 1) for each in (steps, change))
    return np.concatenate([[0] * 3, np.interp(np.linspace(0, measure[-1], _KNOTS), measure, at), [1] * 3])


class SharedShape:
    def __init__(self, curves: Sequence[Curve]) -> None:
        self._knots = _knots(curves)
        places = np.convolve(self._knots[1:-1], np.ones(3) / 3, "valid")
        rough = np.array([np.interp(places, *each) for each in curves])
        self._variance = rough.var(axis=0).mean() or 1.0
        apart = np.abs(places[:, None] - places) / _LENGTH
        self._prior = self._variance * (1 + apart) * np.exp(-apart)
        self._mean, self._covariance = rough.mean(axis=0), np.cov(rough.T) + self._prior
        bases = [self._basis(each.axis) for each in curves]
        for _ in range(_ROUNDS):
            self._improve(bases, [each.values for each in curves])

    def _basis(self, axis: np.ndarray) -> np.ndarray:
        return np.asarray(BSpline.design_matrix(axis.clip(0, 1), self._knots, 3).toarray())

    def _weighted(self, basis: np.ndarray) -> np.ndarray:
        """The basis over the covariance of a curve's values."""
        covariance = basis @ self._covariance @ basis.T + _NOISE * self._variance * np.eye(len(basis))
        return np.asarray(
            linalg.cho_solve(linalg.cho_factor(covariance, check_finite=False), basis, check_finite=False)
        )

    def _improve(self, bases: list[np.ndarray], values: list[np.ndarray]) -> None:
        weighted, before = list(map(self._weighted, bases)), self._covariance
        precisions = [basis.T @ own for basis, own in zip(bases, weighted, strict=True)]
        pulls = np.array([own.T @ each for own, each in zip(weighted, values, strict=True)])
        whole = np.sum(precisions, axis=0)
        ridge = _RIDGE / self._variance * np.eye(len(whole))
        self._mean = self._mean + np.linalg.solve(whole + ridge, pulls.sum(axis=0) - whole @ self._mean)
        effects = (pulls - np.array(precisions) @ self._mean) @ before
        after = before + (effects.T @ effects - before @ whole @ before) / len(bases)
        self._covariance = (after + after.T) / 2
        unseen = np.eye(len(whole)) - before @ whole / len(bases)
        of_mean = np.linalg.solve(np.eye(len(whole)) + self._prior @ whole, self._prior)
        self._posterior = unseen @ before + unseen @ of_mean @ unseen.T

    def variances(self, axis: np.ndarray) -> np.ndarray:
        """Of a run's spline, on average, given its steps. They are large where no run has any."""
        basis = self._basis(axis)
        return np.asarray(np.sum(basis @ self._posterior * basis, axis=1).clip(0))

    def through(self, curve: Curve) -> BSpline:
        """The likeliest spline, which passes near the curve's values."""
        basis = self._basis(curve.axis)
        effect = self._covariance @ (self._weighted(basis).T @ (curve.values - basis @ self._mean))
        return BSpline(self._knots, self._mean + effect, 3)
