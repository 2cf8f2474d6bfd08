"""Heads come in *strips*: one *stem* joined with each of 16 consecutive *tips*.

A head's address is then one XOR of two that were made beforehand.
"""

from typing import NamedTuple

import numpy as np

from ..jit import kernel
from ..simd import load, lowest_bit, store, transpose8

STRIP = 16


class SparseRows(NamedTuple):
    """Indices with equally many entries, in any order."""

    inputs: np.ndarray  # (rows, entries) int32
    values: np.ndarray  # (rows, entries) int64
    weights: np.ndarray  # (rows,)


@kernel
def list_values(
    ranks: np.ndarray, floors: np.ndarray, pattern_ranks: np.ndarray, leading: np.ndarray, out: np.ndarray
) -> None:
    """Each rank's pattern of leading digits, with its free digits in Gray order above ``floors`` zeros."""
    pattern = 0
    for row in range(len(out)):
        rank = ranks[row]
        pattern += rank == pattern_ranks[pattern + 1]
        if not pattern_ranks[pattern] <= rank < pattern_ranks[pattern + 1]:
            pattern, stop = 0, len(leading)
            while stop - pattern > 1:
                middle = (pattern + stop) // 2
                pattern, stop = (middle, stop) if pattern_ranks[middle] <= rank else (pattern, middle)
        free = rank - pattern_ranks[pattern]
        out[row] = leading[pattern] | (free ^ free >> 1) << floors[row]


@kernel
def _fill_addresses(
    inputs: np.ndarray, values: np.ndarray, digit_addresses: np.ndarray, latest: np.ndarray, out: np.ndarray
) -> None:
    """Neighbouring rows share most digits, so only those that differ are added. ``latest`` holds eight rows."""
    padded = latest.shape[1]
    for row in range(len(inputs)):
        own = (row & 7) * padded
        for net in range(0, padded, 8):
            store(latest, own + net, load(latest, (row - 1 & 7) * padded + net))
        for entry in range(inputs.shape[1]):
            j, digits, before, old = inputs[row, entry], values[row, entry], inputs[row - 1, entry], 0
            if row > 0 and j == before:
                digits ^= values[row - 1, entry]
            elif row > 0:
                old = values[row - 1, entry]
            while digits | old:
                if digits == 0:
                    j, digits, old = before, old, 0
                at = (j * 64 + lowest_bit(digits)) * padded
                digits &= digits - 1
                for net in range(0, padded, 8):
                    store(latest, own + net, load(latest, own + net) ^ load(digit_addresses, at + net))
        if row & 7 == 7 or row == len(inputs) - 1:
            for net in range(0, padded, 8):
                transpose8(latest, net, out, net * out.shape[1] + (row & ~7))


def addresses_of(rows: SparseRows, digit_addresses: np.ndarray) -> np.ndarray:
    """``(nets, rows)``, with room for a last strip. ``digit_addresses`` is ``(inputs, 64, nets padded to 8)``."""
    nets, count = digit_addresses.shape[2], len(rows.inputs)
    # An odd number of cache lines, so that the nets do not share cache sets.
    out = np.empty((nets, (count // STRIP + 2 | 1) * STRIP), np.uint32)
    out[:, count:] = 0
    _fill_addresses(rows.inputs, rows.values, digit_addresses, np.zeros((8, nets), np.uint32), out)
    return out


@kernel
def list_strips(
    stem_inputs: np.ndarray, ranges: np.ndarray, tip_inputs: np.ndarray, first_stem: int, strips: np.ndarray
) -> tuple[int, int]:
    """Fill ``strips`` with (stem, first tip), using up each stem's range of tips. Returns the next stem and the count.

    A stem does not join the tips of its own inputs, so no strip begins with one.
    """
    count = 0
    for stem in range(first_stem, len(ranges)):
        tip = ranges[stem, 0]
        while tip < ranges[stem, 1]:
            if count == len(strips):
                ranges[stem, 0] = tip
                return stem, count
            own = False
            for entry in range(stem_inputs.shape[1]):
                own |= stem_inputs[stem, entry] == tip_inputs[tip, 0]
            strips[count, 0], strips[count, 1] = stem, tip
            count += not own
            tip = tip_inputs[tip, 1] if own else tip + STRIP
    return len(ranges), count
