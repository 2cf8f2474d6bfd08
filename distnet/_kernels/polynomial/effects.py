"""Weighted sums of one input's polynomials, which is what that input adds to some directions."""

import numpy as np

from ..jit import allocating_kernel

_CHUNK = 512  # points that go through all degrees together, while they are in cache


@allocating_kernel
def add_effect(recurrence: np.ndarray, weights: np.ndarray, variable: np.ndarray, sums: np.ndarray) -> None:
    """Add ``weights[n - 1, k] * p_n(variable)`` to row ``k`` of the ``(directions, points)`` sums, for each ``n``.

    The `recurrence` is that of `polynomial_table`. The products are added one at a time, from degree 1 upward. So a
    point gets the same bits in any batch and in the kernel for one point, which a matrix product would not ensure.
    """
    before = np.empty(_CHUNK)
    now = np.empty(_CHUNK)
    for start in range(0, len(variable), _CHUNK):
        chunk = variable[start : start + _CHUNK]
        for i in range(len(chunk)):
            before[i] = 0.0
            now[i] = 1.0
        norm = 0.0
        for n in range(len(weights)):
            centre = recurrence[n, 0]
            scale = 1 / recurrence[n, 1]
            for i in range(len(chunk)):
                before[i], now[i] = now[i], ((chunk[i] - centre) * now[i] - norm * before[i]) * scale
            norm = recurrence[n, 1]
            for direction in range(len(sums)):
                row = sums[direction, start:]
                weight = weights[n, direction]
                for i in range(len(chunk)):
                    row[i] += weight * now[i]
