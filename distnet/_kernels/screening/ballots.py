"""One net's *ballot*: a bit for each cell of its Walsh-Hadamard spectrum, set if the cell's size reaches a level.

Each Walsh index falls in one cell, whose bit is the net's *vote* on it. Four binary digits of an index are set aside.
Their 16 settings are the *lanes*, and the rest of the index is its *head*. The package's docstring has an example.

The cells of the 16 lanes form a subspace over GF(2), and the cells of ``head XOR lane`` form a coset of it. A ballot
has one word for each coset, so it is no larger than a bitmap of the spectrum, and stays in cache.

A head's address has the number of that word in its high bits, and the head's *place* within the coset in its low
four. The vote on lane ``b`` is bit ``b XOR place`` of the word.
"""

from typing import NamedTuple

import numpy as np

from ..jit import kernel
from ..simd import bit_length

LANE_DIGITS = 4  # binary digits that are set aside, so that the lanes fill a 16-bit word
LANES = 1 << LANE_DIGITS


class _Pivot(NamedTuple):
    """One vector of a basis of the lanes' cells, in echelon form."""

    bit: int  # the highest bit of the cell, which no later pivot has
    cell: int
    lane: int  # the lane that falls in this cell


@kernel
def _fill_ballot(spectrum: np.ndarray, level: float, lane_cells: np.ndarray, pivot_bits: int, out: np.ndarray) -> None:
    """Fill word ``n`` with the votes on the coset of the n-th cell that has none of the `pivot_bits`."""
    coset = 0
    for n in range(len(out)):
        word = 0
        for lane in range(LANES):
            word |= (abs(spectrum[np.uint64(coset ^ lane_cells[lane])]) >= level) << lane
        out[n] = word
        coset = ((coset | pivot_bits) + 1) & ~pivot_bits  # count up, and carry past the pivot bits


@kernel
def _fill_addresses(cells: np.ndarray, pivots: np.ndarray, pivot_bits: int, out: np.ndarray) -> None:
    """Turn each cell into an address. A row of `pivots` has the fields of a `_Pivot`."""
    for n in range(len(out)):
        # Reduce the cell to the member of its coset that has no pivot bit.
        coset = cells[n]
        place = 0
        for pivot in range(len(pivots)):
            has_bit = (coset >> pivots[pivot, 0]) & 1
            coset ^= has_bit * pivots[pivot, 1]
            place ^= has_bit * pivots[pivot, 2]
        # Squeeze out the pivot bits, from the highest down. That leaves the number of the word.
        gaps = pivot_bits
        while gaps:
            bit = bit_length(gaps) - 1
            coset -= (coset >> (bit + 1)) << bit
            gaps ^= 1 << bit
        out[n] = place | (coset << LANE_DIGITS)


def _pivots(lane_digit_cells: list[int]) -> list[_Pivot]:
    """Find a basis of the lanes' cells, by Gaussian elimination over GF(2)."""
    pivots: list[_Pivot] = []
    for digit, cell in enumerate(lane_digit_cells):
        lane = 1 << digit
        for pivot in pivots:
            if (cell >> pivot.bit) & 1:
                cell ^= pivot.cell
                lane ^= pivot.lane
        if cell:
            pivots.append(_Pivot(cell.bit_length() - 1, cell, lane))
    return pivots


def cast_ballot(
    spectrum: np.ndarray, digit_cells: np.ndarray, lane_digit_cells: list[int], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return one net's ballot at `level`, and the address of each cell in `digit_cells`, in the same shape.

    `lane_digit_cells` has the cells of the four lane digits. If they are linearly dependent, the ballot is longer.
    """
    pivots = _pivots(lane_digit_cells)
    pivot_bits = sum(1 << pivot.bit for pivot in pivots)
    lane_cells = [0]
    for digit_cell in lane_digit_cells:
        lane_cells += [cell ^ digit_cell for cell in lane_cells]

    ballot = np.empty(len(spectrum) >> len(pivots), np.uint16)
    _fill_ballot(spectrum, level, np.array(lane_cells), pivot_bits, ballot)

    addresses = np.empty(digit_cells.shape, np.uint32)
    cells = digit_cells.astype(np.int64).ravel()
    _fill_addresses(cells, np.array(pivots, np.int64).reshape(-1, 3), pivot_bits, addresses.ravel())
    return ballot, addresses
