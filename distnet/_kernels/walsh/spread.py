"""Nets that are well spread at small sizes, from scrambled Sobol' matrices."""

import functools

import numpy as np

from .nets import MAX_COLUMNS, draw_net

_COLUMNS = 16
# Among more inputs, short Sobol' sequences have pairs of inputs that nearly coincide.
MOST_SPREAD_INPUTS = 40


@functools.lru_cache(maxsize=4)
def _sobol_columns(dim: int) -> np.ndarray:
    from scipy.stats import qmc

    sequence, columns = qmc.Sobol(dim, scramble=False), []
    for column in range(_COLUMNS):  # in Gray order, point 2^(c + 1) - 1 is column c alone
        sequence.fast_forward(2 ** (column + 1) - 1 - sequence.num_generated)
        columns.append(sequence.random(1)[0])
    return (np.array(columns) * 2.0**_COLUMNS).astype(np.uint64)


def spread_net(seed: int, key: tuple[int, ...], dim: int) -> np.ndarray:
    """The first columns are Sobol's, times a random triangular matrix. The shift and the rest are random."""
    net, columns = draw_net(seed, key, dim, MAX_COLUMNS, 64), _sobol_columns(dim)
    triangle = draw_net(seed, (*key, 1), dim, _COLUMNS - 1, 64)
    net[1 : 1 + _COLUMNS] = 0
    for digit, random in enumerate(triangle):
        image = (random | np.uint64(1 << 63)) >> np.uint64(digit)
        net[1 : 1 + _COLUMNS] ^= (columns >> np.uint64(_COLUMNS - 1 - digit) & np.uint64(1)) * image
    return net
