"""Lists of simple terms, for looking where no present term has a neighbour."""

import itertools
import math

import numpy as np

from ..._kernels.terms import Terms, compress


def singles(inputs: np.ndarray, values: np.ndarray) -> Terms:
    return Terms(np.arange(len(values) + 1), inputs.astype(np.int32), values.astype(np.int64))


def grid(inputs: np.ndarray, values: list[int], order: int) -> Terms:
    """Every term on exactly ``order`` of the inputs with its entries among ``values``, sorted by support."""
    supports = np.array(list(itertools.combinations(np.sort(inputs).tolist(), order)), np.int64)
    patterns = np.array(list(itertools.product(values, repeat=order)), np.int64)
    supports, patterns = (
        supports.reshape(math.comb(len(inputs), order), order),
        patterns.reshape(len(values) ** order, order),
    )
    return compress(np.tile(patterns, (len(supports), 1)), np.repeat(supports, len(patterns), axis=0))


def affordable(dim: int, order: int, values: list[int], budget: int, fewest: int) -> tuple[int, list[int]]:
    """How many inputs, and which leading values, make a grid within the budget. All inputs come first."""
    count = len(values)
    while count > fewest and math.comb(dim, order) * count**order > budget:
        count -= 1
    while dim >= order and math.comb(dim, order) * count**order > budget:
        dim -= 1 + dim // 64
    return dim, values[:count]


def by_importance(terms: Terms, coefficients: np.ndarray, dim: int, turn: int) -> np.ndarray:
    """The inputs, most important first. Those without a term take turns, so that each gets its chance."""
    energy = np.bincount(terms.inputs, coefficients[terms.owners] ** 2, dim)
    shuffled = np.argsort((np.arange(dim) + 1) * (2 * turn + 1) * 2654435761 % 4294967291, kind="stable")
    return shuffled[np.argsort(-energy[shuffled], kind="stable")]
