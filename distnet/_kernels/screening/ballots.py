"""One net's votes, a bit for each cell of its spectrum.

Four chosen digits span 16 *lanes*. A *head* is an index with those digits zero, and one word of a *ballot* holds a
net's votes on all 16 indices ``head XOR lane``. The ballot has one word per coset of the lanes' cells, so it is no
larger than a bitmap of the spectrum and stays in cache. A head's *address* gives the word in its high bits and the
head's place within the coset in the low four; lane ``b`` is bit ``b XOR place``. Addresses are linear, like cells.
"""

import numpy as np

LANE_DIGITS = 4
LANES = 1 << LANE_DIGITS


def _span(vectors: list[int]) -> np.ndarray:
    """Element ``b`` is the XOR of the vectors that the bits of ``b`` select."""
    span = np.zeros(1, np.int64)
    for vector in vectors:
        span = np.concatenate([span, span ^ vector])
    return span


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
    pivots, rest = _pivots(lane_cells), digit_cells.astype(np.int64)
    addresses = np.zeros_like(rest)
    for bit, cell, lane in pivots:
        present = rest >> bit & 1
        rest ^= present * cell
        addresses ^= present * lane
    cosets = np.arange(len(spectrum) >> len(pivots))
    bits = sorted(pivot[0] for pivot in pivots)
    for bit in bits:
        cosets += cosets >> bit << bit
    for bit in reversed(bits):
        rest -= rest >> bit + 1 << bit
    large, ballot = ((spectrum >= level) | (spectrum <= -level)).view(np.uint8), np.zeros(len(cosets), np.uint16)
    for lane, cell in enumerate(_span(lane_cells).tolist()):
        ballot |= large.take(cosets ^ cell) * np.uint16(1 << lane)
    return ballot, (addresses | rest << LANE_DIGITS).astype(np.uint32)
