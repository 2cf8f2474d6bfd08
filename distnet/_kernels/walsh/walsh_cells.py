"""A Walsh series on eight nets, seen through the nets' spectra.

The spectra lie end to end in one array of cells: net ``r`` has ``masks[r] + 1`` cells from
``starts[r]`` on. On a net, a term is just its cell and its sign, so no transform is needed.
"""

import numpy as np

from ..jit import allocating_kernel, helper, kernel
from ..simd import as_float, as_word
from .nets import SIGN_BIT

NETS = 8


@helper
def _signed(value: float, code: np.uint32) -> float:
    return as_float(as_word(value) ^ (np.uint64(code >> SIGN_BIT) << np.uint64(63)))


@kernel
def scatter(
    codes: np.ndarray, starts: np.ndarray, masks: np.ndarray, coefficients: np.ndarray, cells: np.ndarray
) -> None:
    """Add the series' spectra to ``cells``, for any number of nets."""
    for term in range(len(codes)):
        for net in range(len(starts)):
            code = codes[term, net]
            cells[starts[net] + (code & masks[net])] += _signed(coefficients[term], code)


@kernel
def gather(codes: np.ndarray, starts: np.ndarray, masks: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """Each term's signed cells, summed over the nets: the transpose of `scatter`."""
    for term in range(len(codes)):
        total = 0.0
        for net in range(NETS):
            code = codes[term, net]
            total += _signed(cells[starts[net] + (code & masks[net])], code)
        out[term] = total


@allocating_kernel
def screen_products(
    left: np.ndarray,
    right: np.ndarray,
    ranges: np.ndarray,
    starts: np.ndarray,
    masks: np.ndarray,
    cells: np.ndarray,
    least: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Gather at ``left[i] XOR right[k]`` for each row ``(i, first, stop)`` of ``ranges`` and ``first <= k < stop``.

    Returns the pairs ``(i, k)`` whose sum is at least ``least`` in size, each with the sum and the
    standard error that the nets' disagreement implies.
    """
    room = 0
    for row in range(len(ranges)):
        room += ranges[row, 2] - ranges[row, 1]
    pairs, sums = np.empty((room, 2), np.int32), np.empty((room, 2))  # only the filled pages are touched
    found = 0
    for row in range(len(ranges)):
        i = ranges[row, 0]
        for k in range(ranges[row, 1], ranges[row, 2]):
            total = 0.0
            for net in range(NETS):
                code = left[i, net] ^ right[k, net]
                total += _signed(cells[starts[net] + (code & masks[net])], code)
            if abs(total) >= least:
                squares = 0.0
                for net in range(NETS):
                    code = left[i, net] ^ right[k, net]
                    expected = total * (masks[net] + 1.0) / len(cells)
                    squares += (_signed(cells[starts[net] + (code & masks[net])], code) - expected) ** 2
                pairs[found, 0], pairs[found, 1] = i, k
                sums[found, 0], sums[found, 1] = total, np.sqrt(squares * NETS / (NETS - 1))
                found += 1
    return pairs[:found], sums[:found]
