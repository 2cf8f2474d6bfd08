"""The Gaussian copula, which makes inputs dependent while each keeps its marginal.

The "normal score" of a value x with the cdf F is ``z = ndtri(F(x))``. The copula takes the inputs' scores to be
jointly normal with a given correlation matrix ``L L^T``. To "couple" independent scores is to multiply them by the
Cholesky factor L, and to "decouple" is the inverse. This is also known as the Nataf transformation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import DistnetError, listing

# The most inputs that may be tied to each other, since their matrix is dense.
MAX_BLOCK = 500
# A correlation matrix with a smaller eigenvalue counts as not positive definite.
_LEAST_EIGENVALUE = 1e-10
# Probabilities stay this far from 0 and 1, the spacing of floats just below 1, so that scores are finite.
_EDGE = 2.0**-53

# Correlations by the indices of two inputs, the lower one first.
Pairs = dict[tuple[int, int], float]


def scores_of(unit: np.ndarray) -> np.ndarray:
    """Return the finite standard normal quantiles of some probabilities."""
    from scipy.special import ndtri

    return np.asarray(ndtri(np.clip(unit, _EDGE, 1 - _EDGE)))


def unit_of(scores: np.ndarray) -> np.ndarray:
    """Return the standard normal cdf at some scores, strictly between 0 and 1."""
    from scipy.special import ndtr

    return np.clip(ndtr(scores), _EDGE, 1 - _EDGE)


def normal_net(dim: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``(count, dim)`` independent standard normal scores, spread evenly by a scrambled Sobol' net."""
    from scipy.stats import qmc

    log2_size = max(1, count - 1).bit_length()
    return scores_of(qmc.Sobol(dim, rng=rng).random_base2(log2_size)[:count])


class Block(NamedTuple):
    """Inputs that are tied to each other, directly or through others, and to no other."""

    members: np.ndarray  # the inputs' indices, ascending
    factor: np.ndarray  # the lower Cholesky factor of their correlation
    # The (rows, members) normal scores of a joint sample, which then replaces the factor. The first member's
    # independent score picks a row.
    rows: np.ndarray | None = None
    # The effective sample size of those rows.
    effective_size: float = np.inf
    # The scores' mean. Only a prior that is conditioned on other inputs has one, and its factor is of a covariance.
    centre: np.ndarray | float = 0.0

    @classmethod
    def of_sample(cls, members: np.ndarray, scores: np.ndarray, effective_size: float) -> "Block":
        """Make a block from the ``(rows, members)`` scores of a sample with the effective size `effective_size`.

        The rows are sorted along their first principal axis, so that neighbours in the order are often alike.
        """
        centred = scores - scores.mean(axis=0)
        longest_axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        order = np.argsort(scores @ longest_axis, kind="stable")
        return cls(members, np.eye(len(members)), scores[order], effective_size)

    def conditional_normal(self, known: Sequence[int], others: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the regression of some members' scores on those of the `known` ones.

        Given the known scores z, the others are normal with the mean ``z @ slopes`` and the returned covariance.
        """
        correlation = self.factor @ self.factor.T
        known_places = np.searchsorted(self.members, known)
        other_places = np.searchsorted(self.members, others)
        between = correlation[np.ix_(known_places, other_places)]
        slopes = np.linalg.solve(correlation[np.ix_(known_places, known_places)], between)
        return slopes, correlation[np.ix_(other_places, other_places)] - between.T @ slopes


def _at_fault(matrix: np.ndarray) -> list[int]:
    """Return rows of an invalid correlation matrix that are impossible together, but not without any one of them."""

    def is_impossible(rows: list[int]) -> bool:
        return bool(np.linalg.eigvalsh(matrix[np.ix_(rows, rows)])[0] < _LEAST_EIGENVALUE)

    # The suspects are the rows with most weight in the least eigenvector. Double them until they are impossible.
    loadings = np.abs(np.linalg.eigh(matrix).eigenvectors[:, 0])
    ranked = np.argsort(-loadings, kind="stable").tolist()
    count = 2
    while count < len(ranked) and not is_impossible(ranked[:count]):
        count *= 2

    suspects = ranked[:count]
    for row in suspects[::-1]:
        without_row = [other for other in suspects if other != row]
        if is_impossible(without_row):
            suspects = without_row
    return sorted(suspects)


def _block(members: np.ndarray, pairs: Pairs, names: list[str]) -> Block:
    """Factor the correlation matrix of some connected inputs, or say which correlations contradict each other."""
    if len(members) > MAX_BLOCK:
        raise DistnetError(
            f"{len(members):,} inputs are correlated with each other ({listing((names[j] for j in members), 3)}), and "
            f"the limit is {MAX_BLOCK}. Make their leading principal components the inputs."
        )
    numbers = members.tolist()
    matrix = np.array([[pairs.get((min(i, j), max(i, j)), float(i == j)) for j in numbers] for i in numbers])
    if np.linalg.eigvalsh(matrix)[0] < _LEAST_EIGENVALUE:
        faulty = listing((repr(names[numbers[row]]) for row in _at_fault(matrix)), 20)
        raise DistnetError(
            f"The correlations among {faulty} cannot all hold: their matrix is not positive definite. Weaken them, or "
            "give those between the other pairs, which count as 0. If one input follows from the others, derive it in "
            "the model."
        )
    return Block(members, np.linalg.cholesky(matrix))


class Copula:
    """The dependence among all inputs, as independent `blocks`. `members` has the ascending indices of their inputs."""

    def __init__(self, pairs: Pairs, names: list[str]) -> None:
        from scipy.sparse import coo_array, csgraph

        self.pairs = pairs
        edges = np.array(list(pairs)).T
        self.members = np.unique(edges)
        # Each connected component of the graph of correlations is a block.
        graph = coo_array((np.ones(len(pairs)), tuple(edges)), (len(names), len(names)))
        _, component_of_input = csgraph.connected_components(graph, directed=False)
        components = component_of_input[self.members]
        self.blocks = [_block(self.members[components == label], pairs, names) for label in np.unique(components)]

    @classmethod
    def of(cls, blocks: list[Block], pairs: Pairs) -> "Copula":
        """Assemble a copula from finished blocks, which may be samples."""
        copula = cls.__new__(cls)
        copula.pairs = pairs
        copula.blocks = blocks
        copula.members = np.sort(np.concatenate([block.members for block in blocks]))
        return copula

    @property
    def effective_size(self) -> float:
        """The least effective size among the joint samples, which is infinite if there are none."""
        return min(block.effective_size for block in self.blocks)

    @property
    def changed(self) -> list[int]:
        """The members that decoupling moves: all but the first of each block."""
        return [j for block in self.blocks for j in block.members[1:].tolist()]

    def with_blocks(self, inputs: np.ndarray) -> np.ndarray:
        """Return the ascending indices of these inputs and of all that are tied to one of them."""
        tied = (block.members for block in self.blocks if np.isin(block.members, inputs).any())
        return np.unique(np.concatenate([inputs, *tied]))

    def among(self, columns: np.ndarray) -> list[Block]:
        """Return the blocks within a result of `with_blocks`, with their members renumbered by position in it."""
        inside = (block for block in self.blocks if block.members[0] in columns)
        return [block._replace(members=np.searchsorted(columns, block.members)) for block in inside]

    def couple_unit(self, unit: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """Correlate independent uniform ``(n, inputs)`` points, in place.

        If they hold only some inputs, `columns` has their numbers, from `with_blocks`.
        """
        blocks = self.blocks if columns is None else self.among(columns)
        for block in blocks:
            scores = scores_of(unit[:, block.members])
            unit[:, block.members] = unit_of(_times(block.factor, scores))
        return unit

    def decouple(self, scores: np.ndarray) -> np.ndarray:
        """Make the ``(n, members)`` normal scores of the members independent, in place."""
        for block in self.among(self.members):
            scores[:, block.members] = _times(np.linalg.inv(block.factor), scores[:, block.members])
        return scores


def _times(lower: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return ``scores @ lower.T`` for a lower triangular matrix.

    BLAS is avoided, since its rounding depends on the batch, and a point must have the same bits whenever it is made.
    """
    product = np.zeros(scores.shape[::-1])
    for k, column in enumerate(np.ascontiguousarray(scores.T)):
        product[k:] += lower[k:, k, None] * column
    return product.T


def couple(blocks: list[Block], scores: np.ndarray) -> np.ndarray:
    """Turn independent ``(n, inputs)`` normal scores into dependent ones, leaving the argument unchanged."""
    coupled = scores.copy() if blocks else scores
    for block in blocks:
        if block.rows is None:
            coupled[:, block.members] = scores[:, block.members] @ block.factor.T + block.centre
        else:
            count = len(block.rows)
            numbers = np.minimum(unit_of(scores[:, block.members[0]]) * count, count - 1).astype(int)
            coupled[:, block.members] = block.rows[numbers]
    return coupled


def decouple(blocks: list[Block], scores: np.ndarray) -> np.ndarray:
    """Invert `couple`, where no block is a sample."""
    independent = scores.copy()
    for block in blocks:
        independent[:, block.members] = (scores[:, block.members] - block.centre) @ np.linalg.inv(block.factor).T
    return independent
