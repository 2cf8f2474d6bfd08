"""Nets that are well spread at small sizes, from scrambled Sobol' matrices."""

import functools
import itertools

import numpy as np

from .nets import MAX_COLUMNS, draw_net

_COLUMNS = 16  # that come from Sobol's matrices, which spread the first 2^16 points
# Among more inputs, short Sobol' sequences have pairs of inputs that nearly coincide.
MOST_SPREAD_INPUTS = 40


@functools.lru_cache(maxsize=4)
def _sobol_columns(dim: int) -> np.ndarray:
    """Return the first columns of Sobol's generating matrices, as ``(16, dim)`` numbers of 16 bits."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dim, scramble=False)
    columns = []
    for column in range(_COLUMNS):  # in Gray order, point 2^(c + 1) - 1 is column c alone
        sequence.fast_forward(2 ** (column + 1) - 1 - sequence.num_generated)
        columns.append(sequence.random(1)[0])
    return (np.array(columns) * 2.0**_COLUMNS).astype(np.uint64)


def spread_net(seed: int, key: tuple[int, ...], dim: int) -> np.ndarray:
    """Draw a net whose first columns are Sobol's, times a random lower triangular matrix with a unit diagonal.

    This is linear matrix scrambling. The shift and the later columns are random, as in `draw_net`.
    """
    net = draw_net(seed, key, dim, MAX_COLUMNS, 64)
    sobol_columns = _sobol_columns(dim)
    random_words = draw_net(seed, (*key, 1), dim, _COLUMNS - 1, 64)
    net[1 : 1 + _COLUMNS] = 0
    for digit, word in enumerate(random_words):
        triangle_column = (word | np.uint64(1 << 63)) >> np.uint64(digit)
        has_digit = (sobol_columns >> np.uint64(_COLUMNS - 1 - digit)) & np.uint64(1)
        net[1 : 1 + _COLUMNS] ^= has_digit * triangle_column
    return net


def separates_halves(dim: int, inputs: np.ndarray, points: int) -> bool:
    """Tell whether so many first points of a `spread_net` are a design of resolution V in the halves of these inputs.

    No half, and no product of two, then equals another in every point. The scrambling does not change that.

    An input's *half* is its first binary digit, which makes the points a two-level factorial design.
    """
    first_digits = _sobol_columns(dim)[: points.bit_length() - 1, inputs] >> np.uint64(_COLUMNS - 1)
    singles = [sum(digit << place for place, digit in enumerate(digits)) for digits in first_digits.T.tolist()]
    effects = [0, *singles, *(first ^ second for first, second in itertools.combinations(singles, 2))]
    return len(set(effects)) == len(effects)
