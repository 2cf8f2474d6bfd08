"""What the likelihood needs of a surrogate, and the covariances that go with smooth errors."""

from abc import ABC, abstractmethod

import numpy as np

from .unknowns import Unknowns

_LENGTHS = 1.0, 0.3, 0.1  # of a smooth function, over the span of its axis
_FOLDS = 8


class ValuePredictor(ABC):
    """The measured values are ``offset + features @ basis``, and an error.

    The error's covariance is ``errors.T @ errors``, times the square of a scale.
    """

    unknowns: Unknowns
    offset: np.ndarray
    basis: np.ndarray
    errors: np.ndarray
    spreads: np.ndarray  # of the values, over the inputs
    bend_errors: np.ndarray | None = None  # a factor like `errors`, for values between a curve's steps. It has no scale
    centres: np.ndarray | None = None  # the unknowns' scores near which the posterior is likely to lie

    @abstractmethod
    def __call__(self, coupled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features and the scale, at scores of the unknowns' columns."""

    def adapt(self, coupled: np.ndarray) -> bool:
        """To where the posterior is. Whether that has changed the scale."""
        return False

    def is_unsure(self, coupled: np.ndarray, tolerance: float) -> bool:
        """Whether the error may exceed this scale at these samples, and by more than the likelihood has counted."""
        return False


def smooth_functions(positions: np.ndarray, most: int, lengths: tuple[float, ...] = _LENGTHS) -> np.ndarray:
    """``(functions, points)``: a pivoted Cholesky factor of a mixture of Gaussian covariances, of variance 1."""
    positions = (positions - positions.min(axis=0)) / (np.ptp(positions, axis=0) + 1e-300)
    rows, left = np.zeros((min(most, len(positions)), len(positions))), np.ones(len(positions))
    for n in range(len(rows)):
        if left[pivot := int(np.argmax(left))] < 1e-6:
            return rows[:n]
        squares = np.sum((positions - positions[pivot]) ** 2, axis=1)
        column = np.mean([np.exp(-squares / 2 / length**2) for length in lengths], axis=0)
        rows[n] = (column - rows[:n, pivot] @ rows[:n]) / np.sqrt(left[pivot])
        left -= rows[n] ** 2
    return rows


def cross_validated(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A factor of the covariance of ``(runs, values)`` errors.

    A sample's small variances are far too small, and a likelihood leans on just those. So each principal direction
    gets the variance that other runs have along it (Abadir, Distaso and Zikes 2014).
    """
    from scipy.optimize import isotonic_regression

    _, sizes, axes = np.linalg.svd(rows := errors * np.sqrt(weights / weights.sum())[:, None], full_matrices=False)
    rows, variances, folds = rows @ axes.T, np.zeros(len(sizes)), np.arange(len(rows)) % _FOLDS
    for held in (folds == n for n in np.unique(folds)):
        own = np.linalg.svd(rows[~held])[2] if not held.all() else np.eye(len(sizes))
        variances += np.sum((rows[held] @ own.T) ** 2, axis=0)
    return np.asarray(np.sqrt(isotonic_regression(variances, increasing=False).x)[:, None] * axes)


def over_experiments(errors: np.ndarray, settings: np.ndarray, experiments: np.ndarray) -> np.ndarray:
    """Experiments at like settings share their error. ``errors`` is a factor for one, with a column for each value."""
    if len(settings) == 1:
        return errors
    shared = smooth_functions(settings, int(np.clip(2048 // len(errors), 8, 128)), (10.0, *_LENGTHS))[:, experiments]
    return np.asarray((shared[:, None] * errors).reshape(-1, errors.shape[1]))
