"""One net's votes, a bit for each cell of its spectrum.

Four chosen digits span 16 *lanes*. A *head* is an index with those digits zero, and one word of a *ballot* holds a
net's votes on all 16 indices ``head XOR lane``. The ballot has one word per coset of the lanes' cells, so it is no
larger than a bitmap of the spectrum and stays in cache. A head's *address* gives the word in its high bits and the
head's place within the coset in the low four; lane ``b`` is bit ``b XOR place``. Addresses are linear, like cells.
"""

import numpy as np

from ..jit import kernel
from ..simd import bit_length

LANE_DIGITS = 4
LANES = 1 << LANE_DIGITS


@kernel
def _fill_ballot(spectrum: np.ndarray, level: float, span: np.ndarray, taken: int, out: np.ndarray) -> None:
    """Word ``n`` is for the n-th cell without a bit of ``taken``."""
    coset = 0
    for n in range(len(out)):
        word = 0
        for lane in range(LANES):
            word |= (abs(spectrum[np.uint64(coset ^ span[lane])]) >= level) << lane
        out[n] = word
        coset = (coset | taken) + 1 & ~taken


@kernel
def _fill_addresses(cells: np.ndarray, pivots: np.ndarray, taken: int, out: np.ndarray) -> None:
    for n in range(len(out)):
        rest, place, below = cells[n], 0, taken
        for pivot in range(len(pivots)):
            present = rest >> pivots[pivot, 0] & 1
            rest, place = rest ^ present * pivots[pivot, 1], place ^ present * pivots[pivot, 2]
        while below:
            bit = bit_length(below) - 1
            rest, below = rest - (rest >> bit + 1 << bit), below ^ 1 << bit
        out[n] = place | rest << LANE_DIGITS


def _pivots(lane_cells: list[int]) -> list[tuple[int, int, int]]:
    """Gaussian elimination: (bit, reduced cell, its lane)."""
    pivots: list[tuple[int, int, int]] = []
    for digit, cell in enumerate(lane_cells):
        lane = 1 << digit
        for bit, other, other_lane in pivots:
            if cell >> bit & 1:
                cell, lane = cell ^ other, lane ^ other_lane
        if cell:
            pivots.append((cell.bit_length() - 1, cell, lane))
    return pivots


def cast_ballot(
    spectrum: np.ndarray, digit_cells: np.ndarray, lane_cells: list[int], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ballot, and the address of each cell in ``digit_cells``.

    The lanes' cells may be linearly dependent; the ballot is then longer.
    """
    pivots, span = _pivots(lane_cells), [0]
    for cell in lane_cells:
        span += [other ^ cell for other in span]
    taken = sum(1 << pivot[0] for pivot in pivots)
    ballot, addresses = np.empty(len(spectrum) >> len(pivots), np.uint16), np.empty(digit_cells.shape, np.uint32)
    _fill_ballot(spectrum, level, np.array(span), taken, ballot)
    cells = digit_cells.astype(np.int64).ravel()
    _fill_addresses(cells, np.array(pivots, np.int64).reshape(-1, 3), taken, addresses.ravel())
    return ballot, addresses
