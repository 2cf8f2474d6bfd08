"""Sorting sparse terms in the lexicographic order of their dense indices.

Each term gets a 63-bit prefix that sorts as it does. NumPy sorts by those, and a merge sort settles the ties.
"""

import numpy as np

from .jit import helper, kernel
from .simd import bit_length
from .terms import Terms


@helper
def _appended(prefix: int, room: int, field: int, width: int) -> tuple[int, int]:
    """Append a `field` of `width` bits to a prefix that has `room` bits left. Return the new prefix and room.

    What does not fit is cut off, which keeps the order but for ties.
    """
    fitting = min(room, width)
    kept = field >> (width - fitting)
    return prefix | (kept << (room - fitting)), room - fitting


@kernel
def _fill_prefixes(terms: Terms, last_input: int, out: np.ndarray) -> None:
    """Write the first 63 bits of a code that sorts as the indices do.

    For each entry, the code has its input counted from the last, its number of digits, and the digits below the top.
    """
    for term in range(len(out)):
        prefix = 0
        room = 63
        for entry in range(terms.offsets[term], terms.offsets[term + 1]):
            value = terms.values[entry]
            digits = bit_length(value)
            prefix, room = _appended(prefix, room, last_input + 1 - terms.inputs[entry], bit_length(last_input + 1))
            prefix, room = _appended(prefix, room, digits, 6)
            prefix, room = _appended(prefix, room, value ^ (1 << (digits - 1)), digits - 1)
        out[term] = prefix


@helper
def _precedes(terms: Terms, prefixes: np.ndarray, first: int, second: int) -> bool:
    """Tell whether term `first` comes strictly before term `second`."""
    if prefixes[first] != prefixes[second]:
        return bool(prefixes[first] < prefixes[second])
    offsets, inputs, values = terms
    a = offsets[first]
    b = offsets[second]
    while a < offsets[first + 1] and b < offsets[second + 1]:
        if inputs[a] != inputs[b]:
            return inputs[a] > inputs[b]
        if values[a] != values[b]:
            return values[a] < values[b]
        a += 1
        b += 1
    return b < offsets[second + 1]


@kernel
def _sort_ties(terms: Terms, prefixes: np.ndarray, keys: np.ndarray, order: np.ndarray, spare: np.ndarray) -> None:
    """Merge-sort by index each stretch of ``order`` over which the sorted ``keys`` are equal."""
    start = 0
    while start < len(order):
        stop = start + 1
        while stop < len(order) and keys[stop] == keys[start]:
            stop += 1
        width = 1
        while width < stop - start:
            for low in range(start, stop, 2 * width):
                middle = min(low + width, stop)
                high = min(low + 2 * width, stop)
                a = low
                b = middle
                for place in range(low, high):
                    if a == middle or (b < high and _precedes(terms, prefixes, order[b], order[a])):
                        spare[place] = order[b]
                        b += 1
                    else:
                        spare[place] = order[a]
                        a += 1
            for place in range(start, stop):
                order[place] = spare[place]
            width *= 2
        start = stop


def sort_order(terms: Terms, keys: np.ndarray | None = None) -> np.ndarray:
    """Return the rows by ascending key, with ties in the lexicographic order of the dense indices."""
    prefixes = np.empty(terms.size, np.int64)
    _fill_prefixes(terms, int(terms.inputs.max(initial=0)), prefixes)
    keys = prefixes.astype(float) if keys is None else keys
    order = np.argsort(keys)
    _sort_ties(terms, prefixes, keys[order], order, np.empty_like(order))
    return order
