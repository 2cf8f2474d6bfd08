"""The members' shares in a mix."""

import numpy as np
from scipy.optimize import nnls


def shares_of(residuals: np.ndarray) -> np.ndarray:
    """Shares that add up to 1, are not negative, and give ``(points, members)`` residuals the least squares."""
    sizes = np.sqrt(np.mean(residuals**2, axis=0))
    if sizes.min() == 0:
        return np.eye(len(sizes))[np.argmin(sizes)]
    # A small ridge keeps few points from choosing between members that are about as good.
    # Where a few residuals outweigh the rest, only those few count.
    scaled, count = residuals / sizes, len(residuals)
    ridge = 2 * max(1.0, float(np.mean(scaled[:, np.argmin(sizes)] ** 4)) / 3)
    matrix = np.vstack([scaled, np.sqrt(ridge) * np.eye(len(sizes)), np.sqrt(count) * sizes.min() / sizes])
    shares = nnls(matrix, np.append(np.zeros(len(matrix) - 1), 1.0))[0] / sizes
    shares[shares < 0.02 * shares.sum()] = 0
    return shares / shares.sum()
