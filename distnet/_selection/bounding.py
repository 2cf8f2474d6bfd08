"""For each input with a normal score, whether a known function is shorter in Hermite polynomials or in bounded ones."""

from collections.abc import Callable

import numpy as np

from .._fitters.candidate import Regression
from .._kernels.polynomial.piecewise import polynomial_table
from .._series.families import Families, Family, bounded_family, from_usual

_SCORES = np.linspace(-6, 6, 49)  # the nodes of a trapezoidal rule, on each line along an input
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_LINES = 64  # for all inputs together, though each gets at least one
_HIGHEST_DEGREE = 12  # about what distillation can afford in a tail


def _cost(family: Family, lines: np.ndarray, tolerance: float) -> float:
    """Return the least sum of the squared error on ``(lines, nodes)`` values and a charge for each degree."""
    roots = np.sqrt(_WEIGHTS)
    table = polynomial_table(family.recurrence[:_HIGHEST_DEGREE], from_usual(family, _SCORES))
    basis = np.linalg.qr((table * roots).T)[0]
    coefficients = (lines * roots) @ basis
    left_over = np.mean(np.sum((lines * roots - coefficients @ basis.T) ** 2, axis=1))
    return float(left_over + np.minimum(np.mean(coefficients**2, axis=0), tolerance**2).sum())


def inputs_to_bound(
    function: Callable[[np.ndarray], np.ndarray], regression: Regression, tolerance: float
) -> tuple[int, ...]:
    """Choose the inputs along which bounded polynomials follow a function of the variables with fewer terms."""
    families = Families(regression.dataset.inputs)
    chosen = []
    for first in range(0, len(regression.boundable), _LINES):  # a call takes time for every input, moved or not
        group = regression.boundable[first : first + _LINES]
        starts = regression.variables[: max(1, _LINES // len(regression.boundable))]
        variables = np.tile(starts[:, None], (len(group), 1, len(_SCORES), 1))  # (group, lines, nodes, inputs)
        for block, j in zip(variables, group, strict=True):
            block[:, :, j] = _SCORES
        values = function(variables.reshape(-1, starts.shape[1])).reshape(variables.shape[:-1])
        for lines, j in zip(values, group, strict=True):
            if _cost(bounded_family(), lines, tolerance) < _cost(families[j], lines, tolerance):
                chosen.append(j)
    return tuple(chosen)
