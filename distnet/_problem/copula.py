"""A Gaussian copula: inputs whose normal scores are correlated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import DistnetError, listing

MAX_BLOCK = 500
_LEAST_EIGENVALUE = 1e-10
_EDGE = 2.0**-53

Pairs = dict[tuple[int, int], float]  # the earlier input first


def scores_of(unit: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return np.asarray(ndtri(np.clip(unit, _EDGE, 1 - _EDGE)))


def unit_of(scores: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return np.clip(ndtr(scores), _EDGE, 1 - _EDGE)


def normal_net(dim: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``(count, dim)`` independent standard normal scores, spread evenly by a scrambled Sobol' net."""
    from scipy.stats import qmc

    return scores_of(qmc.Sobol(dim, rng=rng).random_base2(max(1, count - 1).bit_length())[:count])


class Block(NamedTuple):
    """Inputs that are tied to each other, directly or through others, and to no other."""

    members: np.ndarray  # ascending
    factor: np.ndarray  # the lower Cholesky factor of their correlation
    # Or the normal scores of a joint sample, of which the first member's score picks a row; and what it is worth.
    rows: np.ndarray | None = None
    worth: float = np.inf
    # The scores' mean. Only a prior that is conditioned on other inputs has one, and its factor is of a covariance.
    centre: np.ndarray | float = 0.0

    @classmethod
    def of_sample(cls, members: np.ndarray, scores: np.ndarray, worth: float) -> "Block":
        """The rows are put in order along their longest axis, so that neighbours in the order are often alike."""
        centred = scores - scores.mean(axis=0)
        longest_axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        return cls(members, np.eye(len(members)), scores[np.argsort(scores @ longest_axis, kind="stable")], worth)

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
    """Rows that are impossible together, and possible without any one of them."""
    sizes = np.abs(np.linalg.eigh(matrix)[1][:, 0])
    rows = np.argsort(-sizes, kind="stable").tolist()

    def impossible(own: list[int]) -> bool:
        return bool(np.linalg.eigvalsh(matrix[np.ix_(own, own)])[0] < _LEAST_EIGENVALUE)

    rows = next(rows[: 2**n] for n in range(1, 12) if impossible(rows[: 2**n]))
    for row in rows[::-1]:
        rows = fewer if impossible(fewer := [each for each in rows if each != row]) else rows
    return sorted(rows)


def _block(members: np.ndarray, pairs: Pairs, names: list[str]) -> Block:
    if len(members) > MAX_BLOCK:
        raise DistnetError(
            f"{len(members):,} inputs are correlated with each other ({listing((names[j] for j in members), 3)}), and "
            f"the limit is {MAX_BLOCK}. Make their leading principal components the inputs."
        )
    own = members.tolist()
    matrix = np.array([[pairs.get((min(i, j), max(i, j)), float(i == j)) for j in own] for i in own])
    if np.linalg.eigvalsh(matrix)[0] < _LEAST_EIGENVALUE:
        faulty = listing((repr(names[own[row]]) for row in _at_fault(matrix)), 20)
        raise DistnetError(
            f"The correlations among {faulty} cannot all hold: their matrix is not positive definite. Weaken them, or "
            "give those between the other pairs, which count as 0. If one input follows from the others, derive it in "
            "the model."
        )
    return Block(members, np.linalg.cholesky(matrix))


class Copula:
    """Its maps take ``(n, inputs)`` arrays, and work in place."""

    def __init__(self, pairs: Pairs, names: list[str]) -> None:
        from scipy.sparse import coo_array, csgraph

        self.pairs, edges = pairs, np.array(list(pairs)).T
        graph = coo_array((np.ones(len(pairs)), tuple(edges)), (len(names), len(names)))
        labels, self.members = csgraph.connected_components(graph, directed=False)[1], np.unique(edges)
        owners = labels[self.members]
        self.blocks = [_block(self.members[owners == own], pairs, names) for own in np.unique(owners)]

    @classmethod
    def of(cls, blocks: list[Block], pairs: Pairs) -> "Copula":
        own = cls.__new__(cls)
        own.pairs, own.blocks, own.members = pairs, blocks, np.sort(np.concatenate([each.members for each in blocks]))
        return own

    @property
    def worth(self) -> float:
        """Of its poorest joint sample, in independent points."""
        return min(each.worth for each in self.blocks)

    @property
    def changed(self) -> list[int]:
        """The members that decoupling moves: all but the first of each block."""
        return [j for block in self.blocks for j in block.members[1:].tolist()]

    def with_blocks(self, inputs: np.ndarray) -> np.ndarray:
        """These inputs, and all that are tied to one."""
        tied = (block.members for block in self.blocks if np.isin(block.members, inputs).any())
        return np.unique(np.concatenate([inputs, *tied]))

    def among(self, columns: np.ndarray) -> list[Block]:
        """The blocks within a result of `with_blocks`, by their places in it."""
        own = (block for block in self.blocks if block.members[0] in columns)
        return [block._replace(members=np.searchsorted(columns, block.members)) for block in own]

    def couple_unit(self, unit: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """From independent uniform points. ``columns``, from `with_blocks`, are the inputs if those are not all."""
        for members, factor, *_ in self.blocks if columns is None else self.among(columns):
            unit[:, members] = unit_of(_times(factor, scores_of(unit[:, members])))
        return unit

    def decouple(self, scores: np.ndarray) -> np.ndarray:
        """Of the `members` alone."""
        for places, factor, *_ in self.among(self.members):
            scores[:, places] = _times(np.linalg.inv(factor), scores[:, places])
        return scores


def _times(lower: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Not by BLAS, whose rounding depends on the batch: a point must be the same bits whenever it is made."""
    product = np.zeros(scores.shape[::-1])
    for k, column in enumerate(np.ascontiguousarray(scores.T)):
        product[k:] += lower[k:, k, None] * column
    return product.T


def couple(blocks: list[Block], scores: np.ndarray) -> np.ndarray:
    """From independent normal scores to new, correlated ones."""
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
