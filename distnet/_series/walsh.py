"""Series of Walsh functions of the inputs' probabilities."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.term_order import sort_order
from .._kernels.walsh.walsh_sum import group_terms, walsh_sum
from .._problem.copula import unit_of
from .._problem.inputs import Inputs
from .series import Series


def _sum(groups: Any, unit: np.ndarray) -> np.ndarray:
    out, digits = np.zeros(unit.shape[1]), (np.clip(unit, 0, 1 - 2.0**-53) * 2.0**63).astype(np.int64)
    walsh_sum(groups, digits.view(np.uint64) << np.uint64(1), out)
    return out


class WalshSeries(Series):
    basis = "walsh"
    decoupled = True

    def factors(self, inputs: Inputs, j: int, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        unit = np.clip(inputs.to_unit(values[None], np.array([j]))[0], 0, 1 - 2.0**-53)
        places = np.arange(int(indices.max()).bit_length())
        digits = (np.floor(unit[:, None] * 2.0 ** (places + 1)) % 2).astype(np.int64) @ (1 << places)
        return 1.0 - 2 * (np.bitwise_count(indices[:, None] & digits) % 2)

    def _grouped(self, rows: np.ndarray) -> Any:
        order = sort_order(self.terms)
        terms = self.terms.take(order)
        terms = terms._replace(inputs=np.searchsorted(rows, terms.inputs).astype(np.int32))
        return group_terms(terms, self.coefficients[order])

    def evaluator(self, rows: np.ndarray) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        groups = self._grouped(rows)
        return lambda inputs, physical: _sum(groups, inputs.to_unit(physical, rows))

    @functools.cached_property
    def _layout(self) -> Any:
        return self._grouped(self.used)

    def at_unit(self, unit: np.ndarray) -> np.ndarray:
        """``unit`` has a row of probabilities for each input in use."""
        return _sum(self._layout, unit)

    def at_scores(self, inputs: Inputs, scores: np.ndarray) -> np.ndarray:
        unit = unit_of(scores)
        for row, marginal in zip(unit, (inputs.marginals[j] for j in self.used.tolist()), strict=True):
            if marginal.discrete:  # predictions are made in the middle of a value's step
                row[:] = marginal.probability(marginal.quantile(row))
        return self.at_unit(unit)
