"""Choose between Hermite and bounded polynomials for each input that is expanded in its normal score ``z``.

Hermite polynomials in ``z`` grow without limit, so they need many terms for a function that levels off in the tails.
*Bounded* polynomials are those in ``z / sqrt(z^2 + 1.5^2)``, which lies within (-1, 1). They need many terms for a
function that keeps growing.

The choice is made for distillation, in which a series is fitted to a known and cheap function, such as the mean of a
Gaussian process. So that function is evaluated on lines along each input, which pass through some of the runs. Both
families are fitted to those lines, and the one with the lower `_cost` wins.
"""

from collections.abc import Callable

import numpy as np

from .._fitters.candidate import Regression
from .._kernels.polynomial.piecewise import polynomial_table
from .._series.families import Families, Family, bounded_family, from_usual

# The normal scores of the nodes on each line, and their weights in the trapezoidal rule for a normal density.
_SCORES = np.linspace(-6, 6, 49)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
# The lines for all inputs together, though each input gets at least one.
_LINES = 64
# The most inputs whose lines go into one call of the function, which bounds the memory.
_INPUTS_PER_CALL = 64
# The highest degree that is tried, which is about what distillation can afford in a tail.
_HIGHEST_DEGREE = 12


def _cost(family: Family, lines: np.ndarray, tolerance: float) -> float:
    """Return the penalised squared error of a family's best fit to ``(lines, nodes)`` values.

    Each degree is either kept, at a charge of ``tolerance**2``, or dropped, at that of its squared coefficient.
    """
    root_weights = np.sqrt(_WEIGHTS)
    variable = from_usual(family, _SCORES)  # the scores themselves, or the bounded ones
    polynomials = polynomial_table(family.recurrence[:_HIGHEST_DEGREE], variable)
    basis, _ = np.linalg.qr((polynomials * root_weights).T)
    weighted_lines = lines * root_weights
    coefficients = weighted_lines @ basis
    squared_residual = np.mean(np.sum((weighted_lines - coefficients @ basis.T) ** 2, axis=1))
    charges = np.minimum(np.mean(coefficients**2, axis=0), tolerance**2)
    return float(squared_residual + charges.sum())


def inputs_to_bound(
    function: Callable[[np.ndarray], np.ndarray], regression: Regression, tolerance: float
) -> tuple[int, ...]:
    """Return the inputs along which bounded polynomials follow a function with fewer terms.

    The `function` takes ``(points, inputs)`` variables, which are the arguments of the inputs' usual polynomials. For
    the `regression.boundable` inputs, those are normal scores. `tolerance` is the error that the series may have.
    """
    families = Families(regression.dataset.inputs)
    chosen = []
    # Each call has an overhead in proportion to the number of all inputs, so one call takes the lines of many.
    for first in range(0, len(regression.boundable), _INPUTS_PER_CALL):
        group = regression.boundable[first : first + _INPUTS_PER_CALL]
        starts = regression.variables[: max(1, _LINES // len(regression.boundable))]
        variables = np.tile(starts[:, None], (len(group), 1, len(_SCORES), 1))  # (group, lines, nodes, inputs)
        for block, j in zip(variables, group, strict=True):
            block[:, :, j] = _SCORES
        values = function(variables.reshape(-1, starts.shape[1])).reshape(variables.shape[:-1])
        for lines, j in zip(values, group, strict=True):
            if _cost(bounded_family(), lines, tolerance) < _cost(families[j], lines, tolerance):
                chosen.append(j)
    return tuple(chosen)
