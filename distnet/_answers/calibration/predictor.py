"""What the likelihood needs of a surrogate, and the covariances that go with smooth errors.

The *unknowns* are the inputs to calibrate, and their *coupled scores* are their normal scores, with any correlations. A
covariance is held as a *factor* ``F``, with a column for each measured value, and is ``F.T @ F``.
"""

from abc import ABC, abstractmethod

import numpy as np

from .unknowns import Unknowns

_LENGTHS = 1.0, 0.3, 0.1  # the correlation lengths of a smooth error, as shares of the span of its axis
_FOLDS = 8  # of the cross-validation of the error's principal variances


class ValuePredictor(ABC):
    """The measured values are ``offset + features @ basis``, and an error.

    The error's covariance is ``errors.T @ errors``, times the square of a scale.
    """

    unknowns: Unknowns
    offset: np.ndarray
    basis: np.ndarray
    errors: np.ndarray
    spreads: np.ndarray  # by value, how much it varies over the inputs
    bend_errors: np.ndarray | None = None  # a factor like `errors`, for values between a curve's steps. It has no scale
    centres: np.ndarray | None = None  # the unknowns' scores near which the posterior is likely to lie

    @abstractmethod
    def __call__(self, coupled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(points, features)`` features and each point's error scale, at the unknowns' coupled scores."""

    def adapt(self, coupled: np.ndarray) -> bool:
        """Tune the predictor to where the posterior is, and return whether that has changed the scale."""
        return False

    def is_unsure(self, coupled: np.ndarray, tolerance: float) -> bool:
        """Whether the error may exceed this scale at these samples, and by more than the likelihood has counted."""
        return False


def smooth_functions(positions: np.ndarray, most: int, lengths: tuple[float, ...] = _LENGTHS) -> np.ndarray:
    """Return a ``(functions, points)`` pivoted Cholesky factor of a mixture of Gaussian kernels, of variance 1."""
    positions = (positions - positions.min(axis=0)) / (np.ptp(positions, axis=0) + 1e-300)
    rows = np.zeros((min(most, len(positions)), len(positions)))
    unexplained = np.ones(len(positions))
    for n in range(len(rows)):
        pivot = int(np.argmax(unexplained))
        if unexplained[pivot] < 1e-6:
            return rows[:n]
        squares = np.sum((positions - positions[pivot]) ** 2, axis=1)
        column = np.mean([np.exp(-squares / 2 / length**2) for length in lengths], axis=0)
        rows[n] = (column - rows[:n, pivot] @ rows[:n]) / np.sqrt(unexplained[pivot])
        unexplained -= rows[n] ** 2
    return rows


def cross_validated(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a factor of the covariance of ``(runs, values)`` errors.

    A sample's small variances are far too small, and a likelihood leans on just those. So each principal direction
    gets the variance that other runs have along it (Abadir, Distaso and Zikes 2014).
    """
    from scipy.optimize import isotonic_regression

    rows = errors * np.sqrt(weights / weights.sum())[:, None]
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    rows = rows @ axes.T
    variances = np.zeros(len(sizes))
    folds = np.arange(len(rows)) % _FOLDS
    for fold in np.unique(folds):
        is_held_out = folds == fold
        training_axes = np.eye(len(sizes)) if is_held_out.all() else np.linalg.svd(rows[~is_held_out])[2]
        variances += np.sum((rows[is_held_out] @ training_axes.T) ** 2, axis=0)
    return np.asarray(np.sqrt(isotonic_regression(variances, increasing=False).x)[:, None] * axes)


def over_experiments(errors: np.ndarray, settings: np.ndarray, experiments: np.ndarray) -> np.ndarray:
    """Extend one experiment's error factor, with a column for each value, to all experiments.

    Experiments at similar settings get correlated errors.
    """
    if len(settings) == 1:
        return errors
    shared = smooth_functions(settings, int(np.clip(2048 // len(errors), 8, 128)), (10.0, *_LENGTHS))[:, experiments]
    return np.asarray((shared[:, None] * errors).reshape(-1, errors.shape[1]))
