"""Between a few levels of an input, a series lacks the next degrees. The decay of its own says how large they are."""

import numpy as np

from ..._problem.inputs import Inputs
from ..._series.series import Series


def missing_size(series: Series, j: int, levels: int) -> float:
    """Odd and even degrees decay apart, since one kind is often absent by symmetry."""
    is_of_input = series.terms.inputs == j
    coefficients = np.abs(series.coefficients[series.terms.owners[is_of_input]])
    if series.basis != "polynomial" or not coefficients.any():
        return 0.0
    unit = float(coefficients.max())
    sizes = np.sqrt(np.bincount(series.terms.values[is_of_input], (coefficients / unit) ** 2, levels)) + 1e-100
    ratios = {d: sizes[d] / sizes[d - 2] if d > 2 else sizes[d] ** 2 / np.sum(sizes**2) for d in range(2, levels)[-2:]}
    return unit * float(np.hypot.reduce([sizes[d] * min(1, ratio) for d, ratio in ratios.items()], initial=0))


def off_the_levels(inputs: Inputs, j: int, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value's distance from the nearest of the sorted levels, over its root mean square between them."""
    levels, values = (inputs.marginals[j].probability(points) for points in (levels, values))
    gaps = np.diff(levels)
    return np.asarray(np.abs(values[:, None] - levels).min(axis=1) / np.sqrt(np.sum(gaps**3) / 12 / gaps.sum()))
