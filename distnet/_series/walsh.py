"""Series of Walsh functions of the inputs' probabilities.

The Walsh function of index ``k`` is ``(-1)^(k_0 u_1 + k_1 u_2 + ...)``, where ``k_0, k_1, ...`` are the bits of ``k``
from the lowest, and ``u = 0.u_1 u_2 ...`` is a probability in binary. So a series is piecewise constant.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._kernels.term_order import sort_order
from .._kernels.walsh.walsh_sum import Groups, group_terms, walsh_sum
from .._problem.copula import unit_of
from .._problem.inputs import Inputs
from .series import Series

_BELOW_ONE = 1 - 2.0**-53  # The largest float below 1. Its binary digits are all ones, whereas those of 1 are zeros.


def _sum(groups: Groups, unit: np.ndarray) -> np.ndarray:
    """Evaluate grouped terms at ``(inputs, points)`` probabilities."""
    sums = np.zeros(unit.shape[1])
    digits = (np.clip(unit, 0, _BELOW_ONE) * 2.0**63).astype(np.int64)
    walsh_sum(groups, digits.view(np.uint64) << np.uint64(1), sums)  # the first digit is the highest of 64 bits
    return sums


class WalshSeries(Series):
    """A series whose terms each give the index of a Walsh function for each of their inputs."""

    basis = "walsh"
    decoupled = True

    def factors(self, inputs: Inputs, j: int, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        unit = np.clip(inputs.to_unit(values[None], np.array([j]))[0], 0, _BELOW_ONE)
        places = np.arange(int(indices.max()).bit_length())
        digits = (np.floor(unit[:, None] * 2.0 ** (places + 1)) % 2).astype(np.int64) @ (1 << places)
        return 1.0 - 2 * (np.bitwise_count(indices[:, None] & digits) % 2)

    def _grouped(self, rows: np.ndarray) -> Groups:
        """Lay out the terms for the kernel, whose points will have a row for each of the inputs `rows`."""
        order = sort_order(self.terms)
        terms = self.terms.take(order)
        terms = terms._replace(inputs=np.searchsorted(rows, terms.inputs).astype(np.int32))
        return group_terms(terms, self.coefficients[order])

    def evaluator(self, rows: np.ndarray) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        groups = self._grouped(rows)
        return lambda inputs, physical: _sum(groups, inputs.to_unit(physical, rows))

    @functools.cached_property
    def _layout(self) -> Groups:
        return self._grouped(self.used)

    def at_unit(self, unit: np.ndarray) -> np.ndarray:
        """Evaluate the series at ``(used inputs, points)`` probabilities."""
        return _sum(self._layout, unit)

    def at_scores(self, inputs: Inputs, scores: np.ndarray) -> np.ndarray:
        unit = unit_of(scores)
        for row, marginal in zip(unit, (inputs.marginals[j] for j in self.used.tolist()), strict=True):
            if marginal.discrete:  # predictions are made in the middle of a value's step
                row[:] = marginal.probability(marginal.quantile(row))
        return self.at_unit(unit)
