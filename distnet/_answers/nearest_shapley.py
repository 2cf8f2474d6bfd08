"""Shapley effects where some inputs are a joint sample: neighbours stand for a condition (Broto et al. 2020)."""

import numpy as np

from .._emulators.series.response import Response
from .._problem.copula import couple

_ORDERS, _PAIRS, _NEIGHBOURS = 12, 512, 8


def _resampled(rows: np.ndarray, start: np.ndarray, agreed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each ``start``, another row that is like it in the ``agreed`` columns, and then is made to equal it there."""
    from scipy.spatial import KDTree

    if not agreed.any():
        return rows[rng.integers(len(rows), size=len(start))]
    rows = np.unique(rows, axis=0)
    places = rows[:, agreed] + 1e-9 * rng.standard_normal((len(rows), agreed.sum()))  # levels would tie
    near = KDTree(places).query(start[:, agreed], min(_NEIGHBOURS, len(rows)))[1].reshape(len(start), -1)
    # The neighbour moves to the start along the trend among all neighbours, so that it stays on a thin ridge.
    offsets = rows[near] - rows[near].mean(axis=1, keepdims=True)
    slopes = np.linalg.pinv(offsets[:, :, agreed], rcond=0.05) @ offsets
    other = rows[near[np.arange(len(start)), rng.integers(near.shape[1] > 1, near.shape[1], size=len(start))]]
    moved = other + np.einsum("ni,nij->nj", (start - other)[:, agreed], slopes)
    return np.where(agreed, start, moved)


def play(response: Response, groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``(groups, components, components)``: by how much each group cuts the variance that is left, in random orders."""
    count, blocks = groups.max() + 1, response.blocks
    forms = np.zeros((count, *[len(response.bundle.loadings)] * 2))
    for order in (rng.permutation(count) for _ in range(_ORDERS)):
        start, fresh = (couple(blocks, each) for each in rng.standard_normal((2, _PAIRS, len(groups))))
        values, left = response.at_coupled(start), []
        for step in range(count):
            agreed = np.isin(groups, order[:step])
            other = np.where(agreed, start, fresh)
            for block in blocks:
                own = block.members
                if block.rows is not None:
                    other[:, own] = _resampled(block.rows, start[:, own], agreed[own], rng)
                else:
                    matrix, known = block.factor @ block.factor.T, agreed[own]
                    slopes = np.linalg.solve(matrix[np.ix_(known, known)], matrix[known])
                    other[:, own] = fresh[:, own] + (start - fresh)[:, own[known]] @ slopes
            gaps = values - response.at_coupled(other)
            left.append(gaps.T @ gaps / 2 / _PAIRS)
        forms[order] -= np.diff(left, axis=0, append=0)
    return forms / _ORDERS
