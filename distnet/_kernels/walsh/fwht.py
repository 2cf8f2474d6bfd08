"""The fast Walsh-Hadamard transform: step 1 of Algorithm 4.4 of Ye, Wang and Pan ("the paper").

For each stride 1, 2, 4, ..., a *butterfly* replaces every pair ``(x[i], x[i + stride])`` by its sum and its
difference. The passes here do several strides at once to spare memory traffic, and round as that plain loop does.
"""

import numpy as np

from ..jit import helper, kernel
from ..simd import hadamard4, load, store

_BLOCK = 1024  # elements that are finished inside the first-level cache


@helper
def _first_pass(x: np.ndarray, start: int, stop: int) -> None:
    """Do the butterflies of strides 1, 2, 4 and 8, in registers."""
    for i in range(start, stop, 16):
        a, b = hadamard4(load(x, i)), hadamard4(load(x, i + 4))
        c, d = hadamard4(load(x, i + 8)), hadamard4(load(x, i + 12))
        a, b, c, d = a + b, a - b, c + d, c - d
        store(x, i, a + c)
        store(x, i + 4, b + d)
        store(x, i + 8, a - c)
        store(x, i + 12, b - d)


@helper
def _three_strides(x: np.ndarray, start: int, stride: int) -> None:
    """Do the butterflies of `stride`, of twice it and of four times it, in one pass over memory.

    The letters are eight vectors, one stride apart, and each line of sums and differences is one stride's butterflies.
    """
    for i in range(start, start + stride, 4):
        a, b, c, d = load(x, i), load(x, i + stride), load(x, i + 2 * stride), load(x, i + 3 * stride)
        e, f = load(x, i + 4 * stride), load(x, i + 5 * stride)
        g, h = load(x, i + 6 * stride), load(x, i + 7 * stride)
        a, b, c, d, e, f, g, h = a + b, a - b, c + d, c - d, e + f, e - f, g + h, g - h
        a, b, c, d, e, f, g, h = a + c, b + d, a - c, b - d, e + g, f + h, e - g, f - h
        store(x, i, a + e)
        store(x, i + stride, b + f)
        store(x, i + 2 * stride, c + g)
        store(x, i + 3 * stride, d + h)
        store(x, i + 4 * stride, a - e)
        store(x, i + 5 * stride, b - f)
        store(x, i + 6 * stride, c - g)
        store(x, i + 7 * stride, d - h)


@kernel
def fwht(x: np.ndarray) -> None:
    """Replace ``x[l]`` by the sum over ``i`` of ``x[i] (-1)^(l . i)``; the length is a power of two."""
    size = len(x)
    stride = 1
    if size >= 16:
        block = min(size, _BLOCK)
        for stop in range(block, size + 1, block):
            _first_pass(x, stop - block, stop)
            # Depth first: a stretch is joined as soon as its eighths are done, while they are cached.
            stride = min(size, 16)  # no literal, for which Numba would compile the step again
            while stop % (8 * stride) == 0:
                for start in range(stop - max(block, 8 * stride), stop, 8 * stride):
                    _three_strides(x, start, stride)
                stride *= 8
    while stride < size:  # the strides that are left, one at a time
        for start in range(0, size, 2 * stride):
            if stride < 4:
                for i in range(start, start + stride):
                    x[i], x[i + stride] = x[i] + x[i + stride], x[i] - x[i + stride]
            else:
                for i in range(start, start + stride, 4):
                    low, high = load(x, i), load(x, i + stride)
                    store(x, i, low + high)
                    store(x, i + stride, low - high)
        stride *= 2


def spectrum(values: np.ndarray) -> np.ndarray:
    """Return a net's *spectrum*, the paper's ``f_digit``: the transform of its values, divided by their number.

    An element of it is a *cell*. Every estimate that the net gives of a Walsh coefficient is one cell, up to its sign.
    """
    # Dividing first is exact, and keeps sums of very large values finite.
    cells = np.ascontiguousarray(values * (1.0 / len(values)))
    fwht(cells)
    return cells
