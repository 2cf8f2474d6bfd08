"""Series of Walsh functions of the inputs' probabilities."""

from collections.abc import Callable

import numpy as np

from .._kernels.term_order import sort_order
from .._kernels.walsh.walsh_sum import group_terms, walsh_sum
from .._problem.inputs import Inputs
from .series import Series


class WalshSeries(Series):
    basis = "walsh"
    decoupled = True

    def factors(self, inputs: Inputs, j: int, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        unit = np.clip(inputs.to_unit(values[None], np.array([j]))[0], 0, 1 - 2.0**-53)
        places = np.arange(int(indices.max()).bit_length())
        digits = (np.floor(unit[:, None] * 2.0 ** (places + 1)) % 2).astype(np.int64) @ (1 << places)
        return 1.0 - 2 * (np.bitwise_count(indices[:, None] & digits) % 2)

    def evaluator(self, rows: np.ndarray) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        order = sort_order(self.terms)
        terms = self.terms.take(order)
        terms = terms._replace(inputs=np.searchsorted(rows, terms.inputs).astype(np.int32))
        groups = group_terms(terms, self.coefficients[order])

        def evaluate(inputs: Inputs, physical: np.ndarray) -> np.ndarray:
            unit = np.clip(inputs.to_unit(physical, rows), 0, 1 - 2.0**-53)
            out = np.zeros(physical.shape[1])
            walsh_sum(groups, (unit * 2.0**63).astype(np.int64).view(np.uint64) << np.uint64(1), out)
            return out

        return evaluate
