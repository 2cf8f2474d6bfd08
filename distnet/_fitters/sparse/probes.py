"""Probes: lists of simple terms, with which a search looks where no present term has a neighbour.

The values of a term are its indices in the inputs that it uses, such as degrees. Its order is their number.

For example, ``grid(inputs=[0, 1, 2], values=[1], order=2)`` has the degrees (1, 1, 0), (1, 0, 1) and (0, 1, 1).
"""

import bisect
import functools
import itertools
import math

import numpy as np

from ..._kernels.terms import Terms

_KEPT_TERMS = 1 << 13  # the most in a cached grid, since each fold and each round ask for it again


def singles(inputs: np.ndarray, values: np.ndarray) -> Terms:
    """Make a term of one input from each pair of an input and an index."""
    return Terms(np.arange(len(values) + 1), inputs.astype(np.int32), values.astype(np.int64))


@functools.lru_cache(maxsize=64)
def _combinations(count: int, order: int) -> np.ndarray:
    """List every choice of `order` among `count` places, as rows in lexicographic order."""
    choices = math.comb(count, order)
    places = itertools.chain.from_iterable(itertools.combinations(range(count), order))
    return np.fromiter(places, np.int64, choices * order).reshape(choices, order)


def grid(inputs: np.ndarray, values: list[int], order: int) -> Terms:
    """List every term on exactly `order` of the inputs with its indices among `values`, sorted by its inputs."""
    is_small = math.comb(len(inputs), order) * len(values) ** order <= _KEPT_TERMS
    make_grid = _kept_grid if is_small else _grid
    return make_grid(tuple(sorted(inputs.tolist())), tuple(values), order)


def _grid(inputs: tuple[int, ...], values: tuple[int, ...], order: int) -> Terms:
    supports = np.array(inputs, np.int32)[_combinations(len(inputs), order)]
    places = np.indices((len(values),) * order).reshape(order, len(values) ** order).T
    patterns = np.array(values, np.int64)[places]
    return Terms(
        order * np.arange(len(supports) * len(patterns) + 1),
        np.repeat(supports, len(patterns), axis=0).ravel(),
        np.tile(patterns.ravel(), len(supports)),
    )


_kept_grid = functools.lru_cache(maxsize=64)(_grid)


def affordable(dim: int, order: int, values: list[int], budget: int, fewest: int) -> tuple[int, list[int]]:
    """Choose how many inputs, and which leading values, make a `grid` of at most ``budget`` terms.

    Values are given up first, down to the ``fewest``, and only then inputs. Without values there is no term, and so
    no input is taken: `grid` lists the sets of inputs even then.
    """
    if not values:
        return 0, []
    supports = math.comb(dim, order)
    fitting = bisect.bisect_right(range(1, len(values) + 1), budget, key=lambda count: supports * count**order)
    count = min(len(values), max(fitting, fewest))
    while dim >= order and math.comb(dim, order) * count**order > budget:
        dim -= 1 + dim // 64
    return dim, values[:count]


def factor_counts(weights: np.ndarray, scores: np.ndarray, least_score: float, most_products: int) -> np.ndarray:
    """Choose by how many of the leading factors each term is to be multiplied.

    The factors have these falling `weights`, and the terms these `scores`. A product is predicted to score their
    product, which must exceed `least_score`. That bar is raised until at most `most_products` pass it.
    """
    while True:
        counts = np.searchsorted(-weights, -least_score / (scores + 1e-9))
        if counts.sum() <= most_products:
            return counts
        least_score *= 1.3


def hashed_order(numbers: np.ndarray) -> np.ndarray:
    """Return a permutation that looks random but depends only on these integers, by multiplicative hashing."""
    return np.argsort(numbers * 2654435761 % 4294967291, kind="stable")


def by_importance(terms: Terms, coefficients: np.ndarray, dim: int, turn: int) -> np.ndarray:
    """List the inputs by the variance of their terms, the largest first.

    Those without a term come in another order in each `turn`, so that all of them get probed in time.
    """
    variances = np.bincount(terms.inputs, coefficients[terms.owners] ** 2, dim)
    shuffled = hashed_order((np.arange(dim) + 1) * (2 * turn + 1))
    return shuffled[np.argsort(-variances[shuffled], kind="stable")]
