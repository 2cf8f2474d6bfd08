"""A hash table of terms, for finding repeats and neighbours.

A term's key is the sum of a mix of each entry, so a neighbour's key follows without building it. Two
terms share a key with probability 2^-64.
"""

from collections.abc import Sequence

import numpy as np

from .jit import helper, kernel
from .simd import as_float, prefetch
from .terms import Terms, concatenate, offsets_of

_AHEAD = 8  # terms whose slots are fetched from memory together


@helper
def _mix(j: int, value: int) -> np.uint64:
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
    mask = np.uint64(len(table) - 1)
    slot = key & mask
    while table[slot, 0] != key and table[slot, 0] != 0:
        slot = (slot + np.uint64(1)) & mask
    return slot


@helper
def _fetch(table: np.ndarray, key: np.uint64) -> None:
    prefetch(table, 2 * np.int64(key & np.uint64(len(table) - 1)))


@kernel
def _fill_keys(terms: Terms, out: np.ndarray) -> None:
    for term in range(len(out)):
        out[term] = _key(terms, term)


def _keys(terms: Terms) -> np.ndarray:
    _fill_keys(terms, keys := np.empty(terms.size, np.uint64))
    return keys


@kernel
def _fill_firsts(keys: np.ndarray, low: np.uint64, slots: np.ndarray, out: np.ndarray) -> None:
    """A slot has just 32 bits: one more than a row in those of ``low``, and part of its key above."""
    mask = np.uint64(len(slots) - 1)
    for row in range(len(keys)):
        prefetch(slots, np.int64(keys[min(row + _AHEAD, len(keys) - 1)] & mask))
        slot, tag = keys[row] & mask, keys[row] >> np.uint64(32) & ~low
        while slots[slot] != 0 and (slots[slot] & ~low != tag or keys[np.int64(slots[slot] & low) - 1] != keys[row]):
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] == 0:
            slots[slot] = tag | np.uint64(row + 1)
        out[row] = np.int64(slots[slot] & low) - 1


def first_occurrences(terms: Terms) -> np.ndarray:
    """For each term, the first row that equals it."""
    slots, out = np.zeros(1 << (4 * terms.size // 3).bit_length(), np.uint32), np.empty(terms.size, np.int64)
    _fill_firsts(_keys(terms), np.uint64((1 << terms.size.bit_length()) - 1), slots, out)
    return out


@kernel
def _insert(keys: np.ndarray, words: np.ndarray, table: np.ndarray) -> None:
    for row in range(len(keys)):
        _fetch(table, keys[min(row + _AHEAD, len(keys) - 1)])
        slot = _slot(table, keys[row])
        if table[slot, 0] == 0:
            table[slot, 0], table[slot, 1] = keys[row], words[row]


@helper
def _neighbour(terms: Terms, variants: np.ndarray, key: np.uint64, kind: int, entry: int) -> np.uint64:
    j = terms.inputs[entry]
    own = _mix(j, terms.values[entry])
    return key - own + _mix(j, variants[kind, entry]) if kind < len(variants) else own + np.uint64(1)


@kernel
def _summarize(terms: Terms, variants: np.ndarray, table: np.ndarray, others: np.ndarray, out: np.ndarray) -> None:
    """A row of the table is a key and its size's bits. ``others`` has room for ``_AHEAD`` terms' neighbours."""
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
                total, least = 0.0, np.inf
                for other in others[filled : filled + length]:
                    size = as_float(table[_slot(table, other), 1])
                    total, least = total + size, min(least, size)
                filled += length
                out[2 * kind, term], out[2 * kind + 1, term] = total / length, least


class Neighbours:
    """The sizes of some known terms. All others have size 0."""

    def __init__(self, known: Terms, sizes: np.ndarray) -> None:
        self._table = np.zeros((1 << (3 * known.size).bit_length(), 2), np.uint64)
        _insert(_keys(known), np.array(sizes, float).view(np.uint64), self._table)

    def sizes(self, terms: Terms, variants: np.ndarray) -> np.ndarray:
        """The mean and the least size of each kind of neighbour, as ``(2 (kinds + 1), terms)``.

        A neighbour of kind ``i`` has one entry replaced by its value in ``variants[i]``; the last kind is one
        entry alone.
        """
        kinds = len(variants) + 1
        out, others = (
            np.zeros((2 * kinds, terms.size)),
            np.empty(_AHEAD * kinds * terms.lengths.max(initial=0), np.uint64),
        )
        _summarize(terms, variants, self._table, others, out)
        return out


def summed(series: Sequence[tuple[Terms, np.ndarray]]) -> tuple[Terms, np.ndarray]:
    """Of several lists of terms with their coefficients: each term once, where it first occurs."""
    terms = concatenate([terms for terms, _ in series])
    firsts = first_occurrences(terms)
    rows = np.flatnonzero(firsts == np.arange(terms.size))
    return terms.take(rows), np.bincount(firsts, np.concatenate([own for _, own in series]))[rows]


def unfold(terms: Terms, coefficients: np.ndarray, j: int) -> tuple[Terms, np.ndarray]:
    """The terms without input ``j``, and the coefficients as ``(those, its functions from the constant on, ...)``."""
    own, indices = terms.inputs == j, np.zeros(terms.size, np.int64)
    indices[terms.owners[own]] = terms.values[own]
    rests = Terms(offsets_of(terms.lengths - (indices > 0)), terms.inputs[~own], terms.values[~own])
    kept, rows = np.unique(first_occurrences(rests), return_inverse=True)
    matrix = np.zeros((len(kept), indices.max() + 1, *coefficients.shape[1:]))
    matrix[rows, indices] = coefficients
    return rests.take(kept), matrix
