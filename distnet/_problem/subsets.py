"""The joint distribution of some of a model's inputs: on their own, or given the values of others.

Dependence is a `Copula` of independent *blocks*. Each ties some inputs (its *members*) through their normal scores,
by a correlation matrix or by the rows of a joint sample.
"""

from collections.abc import Mapping

import numpy as np

from .copula import Block, Copula, scores_of
from .inputs import Inputs
from .joint_samples import given_values

# The normal score that stands for the end of a range, whose own is infinite.
_SCORE_OF_A_BOUND = 3.0


def restricted(inputs: Inputs, kept: np.ndarray) -> Inputs:
    """Return the inputs with these rising indices, with their joint distribution."""
    places = {j: place for place, j in enumerate(kept.tolist())}
    pairs = {(places[i], places[j]): value for (i, j), value in inputs.correlation.items() if {i, j} <= places.keys()}
    subset = Inputs([inputs.names[j] for j in places], [inputs.marginals[j] for j in places], correlation=pairs)
    blocks = list(subset.copula.blocks) if subset.copula else []
    for block in inputs.copula.blocks if inputs.copula else ():
        stays = np.isin(block.members, kept)
        if block.rows is not None and stays.any():
            members = np.searchsorted(kept, block.members[stays])
            blocks.append(Block(members, np.eye(len(members)), block.rows[:, stays], block.effective_size))
    subset.copula = Copula.of(blocks, pairs) if blocks else None
    return subset


def known_scores(inputs: Inputs, known: Mapping[int, np.ndarray]) -> np.ndarray:
    """Return the ``(rows, known inputs)`` normal scores on which a Gaussian copula is conditioned.

    Each input has one value, or one for each row.
    """
    scores = np.broadcast_arrays(*(scores_of(inputs.marginals[j].probability(values)) for j, values in known.items()))
    reach = np.where(np.isinf(inputs.high - inputs.low)[list(known)], np.inf, _SCORE_OF_A_BOUND)
    return np.asarray(np.clip(np.transpose(scores), -reach, reach))


def _block_given(inputs: Inputs, block: Block, members: np.ndarray, values: Mapping[int, float]) -> Block:
    """Return the distribution of these members' scores, given the values of those members that have one."""
    known = {j: np.array([values[j]]) for j in block.members.tolist() if j in values}
    if block.rows is None:
        slopes, covariance = block.conditional_normal(list(known), members.tolist())
        return Block(members, np.linalg.cholesky(covariance), centre=known_scores(inputs, known)[0] @ slopes)
    columns = block.members[np.isin(block.members, [*known, *members])]
    is_discrete = np.array([inputs.marginals[j].discrete for j in columns])
    scores = np.concatenate([scores_of(inputs.marginals[j].probability(value)) for j, value in known.items()])
    sample = block.rows[:, np.isin(block.members, columns)]
    rows = given_values(sample, is_discrete, np.isin(columns, list(known)), scores).rows
    return Block.of_sample(members, rows, block.effective_size * len(rows) / len(sample))


def copula_given(inputs: Inputs, kept: np.ndarray, values: Mapping[int, float]) -> Copula | None:
    """Return the joint distribution of the `kept` inputs' normal scores, given the `values` of some others.

    The scores remain those of the inputs' own marginals, so they need not have the mean 0 or the variance 1.
    """
    unconditioned = restricted(inputs, kept).copula
    blocks = list(unconditioned.blocks) if unconditioned else []
    for block in inputs.copula.blocks if inputs.copula else ():
        members = np.intersect1d(block.members, kept)
        if len(members) and values.keys() & set(block.members.tolist()):
            places = np.searchsorted(kept, members)
            blocks = [other for other in blocks if other.members[0] not in places]
            blocks.append(_block_given(inputs, block, members, values)._replace(members=places))
    return Copula.of(blocks, {}) if blocks else None
