"""The exact vote: which candidates have a median score of at least a given level?

A median reaches the level exactly when most of its cells do, and one bit per cell says that. Six
chosen digits span 64 *lanes*. A *head* is an index with those digits zero, and one word of a *ballot*
holds a net's votes on all 64 indices ``head XOR lane``.

The ballot has one word per coset of the lanes' cells, so it is no larger than a bitmap of the spectrum
and stays in cache. A head's *address* gives the word in its high bits and the head's place within the
coset in the low six; lane ``b`` is bit ``b XOR place``. Addresses are linear, like cells.
"""

from typing import Any

import numpy as np

from ..jit import helper, kernel
from ..simd import load, lowest_bit, splat, store, transpose4

LANE_DIGITS = 6
MAX_VOTERS = 1023
_BATCH = 264  # heads; no power of two, so that rows do not share cache sets


@kernel
def _fill_ballot(spectrum: np.ndarray, level: float, cosets: np.ndarray, lanes: np.ndarray, out: np.ndarray) -> None:
    for word in range(len(out)):
        bits = np.int64(0)
        for lane in range(len(lanes)):
            bits |= np.int64(abs(spectrum[cosets[word] ^ lanes[lane]]) >= level) << lane
        out[word] = bits


def _span(vectors: list[int]) -> np.ndarray:
    """Element ``b`` is the XOR of the vectors that the bits of ``b`` select."""
    span = np.zeros(1, np.int64)
    for vector in vectors:
        span = np.concatenate([span, span ^ vector])
    return span


def cast_ballot(
    spectrum: np.ndarray, digit_cells: np.ndarray, lane_cells: list[int], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """One net's ballot, and the address of each cell in ``digit_cells``.

    The lanes' cells may be linearly dependent; the ballot is then longer.
    """
    pivots: list[tuple[int, int, int]] = []  # Gaussian elimination: (bit, reduced cell, its lane)
    for digit, cell in enumerate(lane_cells):
        lane = 1 << digit
        for bit, other, other_lane in pivots:
            if cell >> bit & 1:
                cell, lane = cell ^ other, lane ^ other_lane
        if cell:
            pivots.append((cell.bit_length() - 1, cell, lane))
    rest = digit_cells.astype(np.int64)
    addresses = np.zeros_like(rest)
    for bit, cell, lane in pivots:
        present = rest >> bit & 1
        rest ^= present * cell
        addresses ^= present * lane
    free_bits = sorted(set(range(len(spectrum).bit_length() - 1)) - {pivot[0] for pivot in pivots})
    for place, bit in enumerate(free_bits):
        addresses |= (rest >> bit & 1) << (LANE_DIGITS + place)
    cosets = _span([1 << bit for bit in free_bits])
    ballot = np.empty(len(cosets), np.uint64)
    _fill_ballot(spectrum, level, cosets, _span(lane_cells), ballot)
    return ballot, addresses.astype(np.uint32)


@helper
def _swap_if(bits: Any, places: Any, distance: int, low_half: int) -> Any:
    shift = places & splat(np.uint64(distance))
    return (bits >> shift) & splat(np.uint64(low_half)) | (bits << shift) & splat(~np.uint64(low_half))


@helper
def _lane_votes(bits: Any, place: Any) -> Any:
    """Four heads' words, with bit ``b XOR place`` moved to bit ``b``."""
    bits = _swap_if(bits, place, 1, 0x5555555555555555)
    bits = _swap_if(bits, place, 2, 0x3333333333333333)
    bits = _swap_if(bits, place, 4, 0x0F0F0F0F0F0F0F0F)
    bits = _swap_if(bits, place, 8, 0x00FF00FF00FF00FF)
    bits = _swap_if(bits, place, 16, 0x0000FFFF0000FFFF)
    shift = place & splat(np.uint64(32))
    return (bits << shift) | (bits >> shift)


@helper
def _add3(a: Any, b: Any, c: Any) -> tuple[Any, Any]:
    """A full adder on every bit: the sum and the carry."""
    partial = a ^ b
    return partial ^ c, (a & b) | (partial & c)


@helper
def _plane(number: int, bit: int) -> Any:
    return splat(np.uint64(-(number >> bit & 1)))


@helper
def _add_two(words: np.ndarray, pairs: np.ndarray, head: int, pair: int, ones: Any) -> tuple[Any, Any]:
    places, at = load(pairs, pair * _BATCH + head), 2 * pair * _BATCH + head
    first = _lane_votes(load(words, at), places)
    return _add3(ones, first, _lane_votes(load(words, at + _BATCH), places >> splat(np.uint64(32))))


@helper
def _add_eight(words: np.ndarray, pairs: np.ndarray, head: int, pair: int, c0: Any, c1: Any, c2: Any) -> Any:
    """Add eight nets' votes on four heads to the low counters, and return these with their carry."""
    c0, first = _add_two(words, pairs, head, pair, c0)
    c0, second = _add_two(words, pairs, head, pair + 1, c0)
    c1, low = _add3(c1, first, second)
    c0, first = _add_two(words, pairs, head, pair + 2, c0)
    c0, second = _add_two(words, pairs, head, pair + 3, c0)
    c1, high = _add3(c1, first, second)
    c2, carry = _add3(c2, low, high)
    return c0, c1, c2, carry


@helper
def _majorities(words: np.ndarray, pairs: np.ndarray, head: int, voters: int) -> Any:
    """Add the votes in bit-sliced counters, which start so that a majority carries into bit 9."""
    start = 512 - (voters // 2 + 1)
    c0, c1, c2, c3, c4 = _plane(start, 0), _plane(start, 1), _plane(start, 2), _plane(start, 3), _plane(start, 4)
    c5, c6, c7, c8, won = _plane(start, 5), _plane(start, 6), _plane(start, 7), _plane(start, 8), _plane(0, 0)
    for net in range(0, voters, 8):
        c0, c1, c2, carry = _add_eight(words, pairs, head, net // 2, c0, c1, c2)
        c3, carry = c3 ^ carry, c3 & carry
        c4, carry = c4 ^ carry, c4 & carry
        c5, carry = c5 ^ carry, c5 & carry
        c6, carry = c6 ^ carry, c6 & carry
        c7, carry = c7 ^ carry, c7 & carry
        c8, carry = c8 ^ carry, c8 & carry
        won = won | carry
    return won


@helper
def _toggle(current: np.ndarray, digit_addresses: np.ndarray, j: int, digits: int) -> None:
    padded = len(current)
    while digits:
        row = (j * 64 + lowest_bit(digits)) * padded
        digits &= digits - 1
        for net in range(0, padded, 8):
            store(current, net, load(current, net) ^ load(digit_addresses, row + net))


@helper
def _file_by_net(four: np.ndarray, pairs: np.ndarray, head: int) -> None:
    """Four heads' rows of address pairs become four columns of ``pairs``."""
    row = four.shape[1]
    for pair in range(0, row, 4):
        columns = transpose4(
            load(four, pair), load(four, row + pair), load(four, 2 * row + pair), load(four, 3 * row + pair)
        )
        for i in range(4):
            store(pairs, (pair + i) * _BATCH + head, columns[i])


@kernel
def count_votes(
    ballots: np.ndarray,
    starts: np.ndarray,
    digit_addresses: np.ndarray,
    members: np.ndarray,
    head_values: np.ndarray,
    head_units: np.ndarray,
) -> np.ndarray:
    """For each head, the word whose bit ``b`` says that most nets vote for ``head XOR lane b``.

    Net ``r``'s ballot begins at ``ballots[starts[r]]``. ``digit_addresses`` is ``(inputs, 64, nets)``,
    padded to whole vectors. The heads come from the Gray walk, so each address follows from the one
    before by a few XORs.
    """
    heads, voters, padded = len(head_units), len(starts), digit_addresses.shape[2]
    out = np.empty(heads + _BATCH, np.uint64)
    # By net, so that one ballot at a time is in cache. A word of ``pairs`` holds two nets' addresses.
    words, pairs = np.zeros((padded, _BATCH), np.uint64), np.zeros((padded // 2, _BATCH), np.uint64)
    current, four = np.zeros(padded, np.uint32), np.zeros((4, padded), np.uint32)
    four_as_pairs = four.view(np.uint64)
    for first in range(0, heads, _BATCH):
        for head in range(first, min(first + _BATCH, heads)):
            unit = head_units[head]
            fresh = head == 0 or unit != head_units[head - 1]
            if fresh:
                for net in range(padded):
                    current[net] = 0
            for i in range(head_values.shape[1]):
                changed = head_values[head, i] if fresh else head_values[head, i] ^ head_values[head - 1, i]
                _toggle(current, digit_addresses, members[unit, i], changed)
            for net in range(0, padded, 8):
                store(four, (head & 3) * padded + net, load(current, net))
            if head & 3 == 3 or head == heads - 1:
                _file_by_net(four_as_pairs, pairs, (head & ~3) - first)
        for net in range(voters):
            start, shift = np.uint64(starts[net]), np.uint64(32 * (net & 1))
            for head in range(_BATCH):
                address = np.uint32(pairs[net >> 1, head] >> shift)
                words[net, head] = ballots[start + (np.uint64(address) >> np.uint64(LANE_DIGITS))]
        for head in range(0, _BATCH, 4):
            store(out, first + head, _majorities(words, pairs, head, voters))
    return out[:heads]
