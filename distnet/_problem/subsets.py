"""Some of a model's inputs, on their own."""

import numpy as np

from .copula import Block, Copula
from .inputs import Inputs


def restricted(inputs: Inputs, kept: np.ndarray) -> Inputs:
    """With their joint distribution. ``kept`` rises."""
    places = {j: n for n, j in enumerate(kept.tolist())}
    pairs = {(places[i], places[j]): own for (i, j), own in inputs.correlation.items() if i in places and j in places}
    own = Inputs([inputs.names[j] for j in places], [inputs.marginals[j] for j in places], correlation=pairs)
    blocks = list(own.copula.blocks) if own.copula else []
    for members, _, rows, worth in inputs.copula.blocks if inputs.copula else ():
        if rows is not None and (stays := np.isin(members, kept)).any():
            blocks.append(Block(np.searchsorted(kept, members[stays]), np.eye(stays.sum()), rows[:, stays], worth))
    own.copula = Copula.of(blocks, pairs) if blocks else None
    return own
