"""Shapley effects where some inputs are known only as a joint sample.

A sample cannot be conditioned exactly, so nearest neighbours stand in for draws from the conditional distribution
(Broto et al. 2020).
"""

from collections.abc import Sequence

import numpy as np

from .._emulators.series.response import Response
from .._problem.copula import Block, couple

_ORDERS = 12  # Random orders of the groups in one batch.
_PAIRS = 512  # Pairs of points for each order.
_NEIGHBOURS = 8  # Rows of the sample that stand for one conditional distribution.
_JITTER = 1e-9  # In normal scores. It breaks ties between rows that share a discrete level.


def _resampled(rows: np.ndarray, start: np.ndarray, held: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each point of `start`, draw a row that is near it in the `held` columns, and make it equal there."""
    from scipy.spatial import KDTree

    count = len(start)
    if not held.any():
        return rows[rng.integers(len(rows), size=count)]
    rows = np.unique(rows, axis=0)
    jittered = rows[:, held] + _JITTER * rng.standard_normal((len(rows), held.sum()))
    _, neighbours = KDTree(jittered).query(start[:, held], min(_NEIGHBOURS, len(rows)))
    neighbours = neighbours.reshape(count, -1)

    # The nearest neighbour is the point's own row, so it is skipped if there are others.
    available = neighbours.shape[1]
    ranks = rng.integers(1 if available > 1 else 0, available, size=count)
    drawn = rows[neighbours[np.arange(count), ranks]]

    # The drawn row moves to the start along the trend among all neighbours, so that it stays on a thin ridge.
    offsets = rows[neighbours] - rows[neighbours].mean(axis=1, keepdims=True)
    slopes = np.linalg.pinv(offsets[:, :, held], rcond=0.05) @ offsets
    moved = drawn + np.einsum("ni,nij->nj", (start - drawn)[:, held], slopes)
    return np.where(held, start, moved)


def conditional_draw(
    blocks: Sequence[Block], start: np.ndarray, fresh: np.ndarray, held: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw ``(pairs, columns)`` scores given the `held` columns of `start`. `fresh` is an unconditional draw."""
    drawn = np.where(held, start, fresh)
    for block in blocks:
        members = block.members
        known = held[members]
        if block.rows is not None:
            drawn[:, members] = _resampled(block.rows, start[:, members], known, rng)
        else:
            # A Gaussian block is conditioned exactly, by regression on its known members (Matheron's rule).
            covariance = block.factor @ block.factor.T
            slopes = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known])
            drawn[:, members] = fresh[:, members] + (start - fresh)[:, members[known]] @ slopes
    return drawn


def play(response: Response, groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Estimate each group's Shapley share of the components' covariance, as ``(groups, components, components)``.

    `groups` gives the group of each column. The groups are held one after another, in random orders, and each earns
    the covariance that holding it removes. What remains is half the mean square difference between two points that
    agree in the held groups (Jansen's estimator).
    """
    count = groups.max() + 1
    blocks = response.blocks
    components = len(response.bundle.loadings)
    forms = np.zeros((count, components, components))
    for _ in range(_ORDERS):
        order = rng.permutation(count)
        scores = rng.standard_normal((2, _PAIRS, len(groups)))
        start = couple(blocks, scores[0])
        fresh = couple(blocks, scores[1])
        values = response.at_coupled(start)
        remaining = []
        for step in range(count):
            held = np.isin(groups, order[:step])
            partners = conditional_draw(blocks, start, fresh, held, rng)
            differences = values - response.at_coupled(partners)
            remaining.append(differences.T @ differences / 2 / _PAIRS)
        forms[order] -= np.diff(remaining, axis=0, append=0)
    return forms / _ORDERS
