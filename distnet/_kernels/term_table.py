"""Hash tables of terms, for finding repeats and neighbours, and the regrouping of series that rests on them.

A term's key is the sum of a hash of each entry, so a neighbour's key follows without building it. Two
terms share a key with probability 2^-64, and keys stand in for terms. The tables use linear probing.
"""

from collections.abc import Sequence

import numpy as np

from .jit import helper, kernel
from .simd import as_float, prefetch
from .terms import Terms, concatenate, offsets_of

_AHEAD = 8  # terms whose slots are fetched from memory together


@helper
def _mix(j: int, value: int) -> np.uint64:
    """Hash one entry, with the finalizer of SplitMix64. A zero value is no entry, and adds nothing to a key."""
    if value == 0:
        return np.uint64(0)
    word = np.uint64(value) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(j) * np.uint64(0xD1B54A32D192ED03)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@helper
def _key(terms: Terms, term: int) -> np.uint64:
    key = np.uint64(1)  # 0 marks an empty slot
    for entry in range(terms.offsets[term], terms.offsets[term + 1]):
        key += _mix(terms.inputs[entry], terms.values[entry])
    return key


@helper
def _slot(table: np.ndarray, key: np.uint64) -> np.uint64:
    """Find the row of `table` that holds `key`, or else the empty row where it belongs."""
    mask = np.uint64(len(table) - 1)
    slot = key & mask
    while table[slot, 0] != key and table[slot, 0] != 0:
        slot = (slot + np.uint64(1)) & mask
    return slot


@helper
def _fetch(table: np.ndarray, key: np.uint64) -> None:
    """Prefetch the row of `table` at which the search for `key` begins."""
    prefetch(table, 2 * np.int64(key & np.uint64(len(table) - 1)))


@kernel
def _fill_keys(terms: Terms, out: np.ndarray) -> None:
    for term in range(len(out)):
        out[term] = _key(terms, term)


def _keys(terms: Terms) -> np.ndarray:
    keys = np.empty(terms.size, np.uint64)
    _fill_keys(terms, keys)
    return keys


@kernel
def _fill_firsts(keys: np.ndarray, row_mask: np.uint64, slots: np.ndarray, out: np.ndarray) -> None:
    """Find the first row with each row's key.

    A slot has just 32 bits, to stay in cache. Those of `row_mask` hold a row plus one, and the others a *tag*: part
    of that row's key, which spares most look-ups of the whole key.
    """
    mask = np.uint64(len(slots) - 1)
    for row in range(len(keys)):
        prefetch(slots, np.int64(keys[min(row + _AHEAD, len(keys) - 1)] & mask))
        slot = keys[row] & mask
        tag = (keys[row] >> np.uint64(32)) & ~row_mask
        while slots[slot] != 0:
            if slots[slot] & ~row_mask == tag and keys[np.int64(slots[slot] & row_mask) - 1] == keys[row]:
                break
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] == 0:
            slots[slot] = tag | np.uint64(row + 1)
        out[row] = np.int64(slots[slot] & row_mask) - 1


def first_occurrences(terms: Terms) -> np.ndarray:
    """Return, for each term, the first row that equals it."""
    slots = np.zeros(1 << (4 * terms.size // 3).bit_length(), np.uint32)  # at most three quarters full
    row_mask = np.uint64((1 << terms.size.bit_length()) - 1)
    out = np.empty(terms.size, np.int64)
    _fill_firsts(_keys(terms), row_mask, slots, out)
    return out


@kernel
def _insert(keys: np.ndarray, words: np.ndarray, table: np.ndarray) -> None:
    """Put rows of (key, word) in `table`. Of equal keys, the first stays."""
    for row in range(len(keys)):
        _fetch(table, keys[min(row + _AHEAD, len(keys) - 1)])
        slot = _slot(table, keys[row])
        if table[slot, 0] == 0:
            table[slot, 0] = keys[row]
            table[slot, 1] = words[row]


@helper
def _neighbour(terms: Terms, variants: np.ndarray, key: np.uint64, kind: int, entry: int) -> np.uint64:
    """Return the key of one neighbour of the term with this `key`. `Neighbours.sizes` describes the kinds."""
    j = terms.inputs[entry]
    entry_hash = _mix(j, terms.values[entry])
    if kind < len(variants):
        return key - entry_hash + _mix(j, variants[kind, entry])
    return entry_hash + np.uint64(1)


@kernel
def _summarize(terms: Terms, variants: np.ndarray, table: np.ndarray, others: np.ndarray, out: np.ndarray) -> None:
    """Do the work of `Neighbours.sizes`. A row of `table` is a key, and the bits of its size.

    For `_AHEAD` terms at a time, one pass lists the neighbours' keys in `others` and prefetches them, and a second
    reads their sizes. A neighbour that is the term itself gets the key 0, and so the size 0.
    """
    kinds = len(variants) + 1
    for first in range(0, out.shape[1], _AHEAD):
        filled = 0
        for term in range(first, min(first + _AHEAD, out.shape[1])):
            key = _key(terms, term)
            for kind in range(kinds):
                for entry in range(terms.offsets[term], terms.offsets[term + 1]):
                    other = _neighbour(terms, variants, key, kind, entry)
                    _fetch(table, other)
                    others[filled] = other if other != key else np.uint64(0)
                    filled += 1
        filled = 0
        for term in range(first, min(first + _AHEAD, out.shape[1])):
            length = terms.offsets[term + 1] - terms.offsets[term]
            for kind in range(kinds if length else 0):
                total = 0.0
                least = np.inf
                for other in others[filled : filled + length]:
                    size = as_float(table[_slot(table, other), 1])
                    total += size
                    least = min(least, size)
                filled += length
                out[2 * kind, term] = total / length
                out[2 * kind + 1, term] = least


class Neighbours:
    """A look-up of the sizes of some known terms, for judging new terms by those nearby. All others have size 0."""

    def __init__(self, known: Terms, sizes: np.ndarray) -> None:
        self._table = np.zeros((1 << (3 * known.size).bit_length(), 2), np.uint64)  # at most a third full
        _insert(_keys(known), np.array(sizes, float).view(np.uint64), self._table)

    def sizes(self, terms: Terms, variants: np.ndarray) -> np.ndarray:
        """Return the mean and the least size of each kind of neighbour, as ``(2 (len(variants) + 1), terms)``.

        A neighbour of kind ``i`` has one entry replaced by its value in ``variants[i]``; the last kind is one
        entry alone.
        """
        kinds = len(variants) + 1
        out = np.zeros((2 * kinds, terms.size))
        neighbour_keys = np.empty(_AHEAD * kinds * terms.lengths.max(initial=0), np.uint64)
        _summarize(terms, variants, self._table, neighbour_keys, out)
        return out


def summed(series: Sequence[tuple[Terms, np.ndarray]]) -> tuple[Terms, np.ndarray]:
    """Add up several series of (terms, coefficients). The sum has each term once, where it first occurs."""
    terms = concatenate([terms for terms, _ in series])
    coefficients = np.concatenate([coefficients for _, coefficients in series])
    firsts = first_occurrences(terms)
    rows = np.flatnonzero(firsts == np.arange(terms.size))
    return terms.take(rows), np.bincount(firsts, coefficients)[rows]


def unfold(terms: Terms, coefficients: np.ndarray, j: int) -> tuple[Terms, np.ndarray]:
    """Write a series as ``sum_{r, n} matrix[r, n] rest_r f_n(x_j)``, where ``f_0`` is the constant.

    Return the distinct terms ``rest_r``, which lack input `j`, and the matrix. It keeps any further axes of
    `coefficients`.
    """
    is_at_j = terms.inputs == j
    indices = np.zeros(terms.size, np.int64)
    indices[terms.owners[is_at_j]] = terms.values[is_at_j]
    rests = Terms(offsets_of(terms.lengths - (indices > 0)), terms.inputs[~is_at_j], terms.values[~is_at_j])
    distinct, rows = np.unique(first_occurrences(rests), return_inverse=True)
    matrix = np.zeros((len(distinct), indices.max() + 1, *coefficients.shape[1:]))
    matrix[rows, indices] = coefficients
    return rests.take(distinct), matrix
