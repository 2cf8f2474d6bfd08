"""The values and addresses of stems and tips, and the strips that join them.

Screening splits a Walsh index into its heaviest entry (the *tip*), its other entries (the *stem*), and four *lane*
digits that are tried all at once. A stem with a tip is a *head*, and a stem with 16 consecutive tips is a *strip*.
An *address* says where a head's votes lie among a net's bits. The package's docstring has an example.

Addresses are linear over GF(2), so they are worked out once for each stem and each tip. A head's address then costs
one XOR.
"""

from typing import NamedTuple

import numpy as np

from ..jit import kernel
from ..simd import load, lowest_bit, store, transpose8

STRIP = 16  # heads in a strip: their 16-bit words fill one 32-byte vector


class SparseRows(NamedTuple):
    """Indices with equally many entries, in any order."""

    inputs: np.ndarray  # (rows, entries) int32
    values: np.ndarray  # (rows, entries) int64
    weights: np.ndarray  # (rows,)


@kernel
def list_values(
    ranks: np.ndarray, floors: np.ndarray, pattern_ranks: np.ndarray, leading: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with the value of one input that has each of the `ranks`.

    Pattern ``p`` has the digits ``leading[p]``, and the ranks from ``pattern_ranks[p]`` on. Its free digits run in
    Gray order, above the ``floors[row]`` lowest digits, which belong to the lanes and stay zero.
    """
    pattern = 0
    for row in range(len(out)):
        rank = ranks[row]
        # Most ranks lie in the same pattern as the last one, or in the next. Bisection finds the others.
        pattern += rank == pattern_ranks[pattern + 1]
        if not pattern_ranks[pattern] <= rank < pattern_ranks[pattern + 1]:
            pattern = 0
            stop = len(leading)
            while stop - pattern > 1:
                middle = (pattern + stop) // 2
                if pattern_ranks[middle] <= rank:
                    pattern = middle
                else:
                    stop = middle
        counter = rank - pattern_ranks[pattern]
        gray_code = counter ^ (counter >> 1)
        out[row] = leading[pattern] | (gray_code << floors[row])


@kernel
def _fill_addresses(
    inputs: np.ndarray, values: np.ndarray, digit_addresses: np.ndarray, latest: np.ndarray, out: np.ndarray
) -> None:
    """Work out each row's addresses from those of the row before, by the digits in which the two differ.

    This is the incremental update of the paper's Section 4.3. `latest` is a ring of the last eight rows, as
    ``(8, nets)``, which is transposed into `out` whenever it is full.
    """
    nets = latest.shape[1]
    for row in range(len(inputs)):
        current = (row & 7) * nets
        for net in range(0, nets, 8):
            store(latest, current + net, load(latest, ((row - 1) & 7) * nets + net))
        for entry in range(inputs.shape[1]):
            j = inputs[row, entry]
            digits = values[row, entry]  # to be flipped at input j
            previous_input = inputs[row - 1, entry]
            previous_digits = 0  # to be flipped at the previous input, if that is another one
            if row > 0 and j == previous_input:
                digits ^= values[row - 1, entry]
            elif row > 0:
                previous_digits = values[row - 1, entry]
            while digits | previous_digits:
                if digits == 0:
                    j = previous_input
                    digits = previous_digits
                    previous_digits = 0
                flipped = (j * 64 + lowest_bit(digits)) * nets
                digits &= digits - 1
                for net in range(0, nets, 8):
                    store(latest, current + net, load(latest, current + net) ^ load(digit_addresses, flipped + net))
        if row & 7 == 7 or row == len(inputs) - 1:
            for net in range(0, nets, 8):
                transpose8(latest, net, out, net * out.shape[1] + (row & ~7))


def addresses_of(rows: SparseRows, digit_addresses: np.ndarray) -> np.ndarray:
    """Return the rows' addresses as ``(nets, rows)``, padded with zeros so that a last strip may overrun.

    `digit_addresses` has those of the single digits, as ``(inputs, 64, nets padded to a multiple of 8)``.
    """
    nets = digit_addresses.shape[2]
    count = len(rows.inputs)
    cache_lines = (count // STRIP + 2) | 1  # odd, so that the nets do not share cache sets
    out = np.empty((nets, cache_lines * STRIP), np.uint32)
    out[:, count:] = 0
    _fill_addresses(rows.inputs, rows.values, digit_addresses, np.zeros((8, nets), np.uint32), out)
    return out


@kernel
def list_strips(
    stem_inputs: np.ndarray, ranges: np.ndarray, tip_inputs: np.ndarray, first_stem: int, strips: np.ndarray
) -> tuple[int, int]:
    """Fill `strips` with rows of (stem, first tip). Return the stem at which to go on, and the number of strips.

    ``ranges[stem]`` has the start and the end of a stem's tips. If `strips` fills up, that start is moved on.
    ``tip_inputs[tip]`` has a tip's input, and the next tip with another input. A stem cannot join a tip of an input
    that it has already, so no strip begins with one.
    """
    count = 0
    for stem in range(first_stem, len(ranges)):
        tip = ranges[stem, 0]
        while tip < ranges[stem, 1]:
            if count == len(strips):
                ranges[stem, 0] = tip
                return stem, count
            shares_input = False
            for entry in range(stem_inputs.shape[1]):
                shares_input |= stem_inputs[stem, entry] == tip_inputs[tip, 0]
            strips[count, 0] = stem
            strips[count, 1] = tip
            count += not shares_input
            tip = tip_inputs[tip, 1] if shares_input else tip + STRIP
    return len(ranges), count
