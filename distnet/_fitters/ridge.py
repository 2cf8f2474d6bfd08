"""Cholesky factors of matrices that round-off may have left indefinite."""

import numpy as np
from scipy.linalg import lapack

_RIDGES = (1e-14, 1e-10, 1e-6, 1.0)  # tried in turn, as shares of each diagonal entry plus 1


def ridged_factor(gram: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of a Gram matrix, with the least ridge that lets LAPACK find it."""
    for ridge in _RIDGES:
        ridged = gram.copy("F")
        ridged.flat[:: len(gram) + 1] += ridge * (gram.diagonal() + 1)
        factor, failed = lapack.dpotrf(ridged, lower=1, clean=1, overwrite_a=1)
        if not failed:
            break
    return np.asarray(factor)
