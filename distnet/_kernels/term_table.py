"""A hash table of terms, for finding repeats and neighbours.

A term's key is the sum of a mix of each entry, so a neighbour's key follows without building it. Two
terms share a key with probability 2^-64.
"""

import numpy as np

from .jit import helper, kernel
from .terms import Terms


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
def _slot(keys: np.ndarray, key: np.uint64) -> np.uint64:
    mask = np.uint64(len(keys) - 1)
    slot = key & mask
    while keys[slot] != key and keys[slot] != 0:
        slot = (slot + np.uint64(1)) & mask
    return slot


@kernel
def _insert(terms: Terms, keys: np.ndarray, firsts: np.ndarray, out: np.ndarray) -> None:
    for term in range(len(out)):
        key = _key(terms, term)
        slot = _slot(keys, key)
        if keys[slot] == 0:
            keys[slot], firsts[slot] = key, term
        out[term] = firsts[slot]


def _table(terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = 1 << (3 * terms.size).bit_length()
    keys, firsts, out = np.zeros(size, np.uint64), np.full(size, -1, np.int32), np.empty(terms.size, np.int64)
    _insert(terms, keys, firsts, out)
    return keys, firsts, out


def first_occurrences(terms: Terms) -> np.ndarray:
    """For each term, the first row that equals it."""
    return _table(terms)[2]


@kernel
def _summarize(terms: Terms, variants: np.ndarray, keys: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
    kinds = len(variants)
    for term in range(out.shape[1]):
        key, start, stop = _key(terms, term), terms.offsets[term], terms.offsets[term + 1]
        for kind in range(kinds + 1):
            total, least = 0.0, np.inf
            for entry in range(start, stop):
                j = terms.inputs[entry]
                own = _mix(j, terms.values[entry])
                other = key - own + _mix(j, variants[kind, entry]) if kind < kinds else own + np.uint64(1)
                size = sizes[_slot(keys, other)] if other != key else 0.0
                total, least = total + size, min(least, size)
            if stop > start:
                out[2 * kind, term], out[2 * kind + 1, term] = total / (stop - start), least


def neighbour_sizes(terms: Terms, variants: np.ndarray, known: Terms, sizes: np.ndarray) -> np.ndarray:
    """The mean and the least size of each kind of neighbour, as ``(2 (kinds + 1), terms)``.

    A neighbour of kind ``i`` has one entry replaced by its value in ``variants[i]``; the last kind is one
    entry alone. Terms that are not ``known`` have size 0.
    """
    keys, firsts, _ = _table(known)
    out = np.zeros((2 * len(variants) + 2, terms.size))
    _summarize(terms, variants, keys, np.append(sizes, 0.0)[firsts], out)
    return out
