"""Digitally shifted nets of the complete random design.

A net is a ``(1 + columns, inputs)`` array of uint64: the shift, then the columns of the generating
matrices. Digit ``l`` after the binary point is bit ``64 - l``.

A *code* says where a Walsh index lands in a net's spectrum: the cell in its low bits, and the sign
in bit 31. Codes are linear over GF(2), and a shorter net's cell is the low bits of a longer one's.
"""

import numpy as np

from ..jit import helper, kernel
from ..simd import as_float, load, lowest_bit, store, transpose8
from ..terms import Terms

MAX_COLUMNS = 30
SIGN_BIT = 31
_CACHED_TERMS = 4096


def draw_net(seed: int, key: tuple[int, ...], dim: int, columns: int, precision: int) -> np.ndarray:
    """Drawn row by row, so that a net with more columns begins with this one."""
    generator = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))
    words = generator.random_raw((1 + columns) * dim).reshape(1 + columns, dim)
    return words & np.uint64(2**64 - 2 ** (64 - precision))


@helper
def _coordinate(word: np.uint64) -> float:
    """The first 52 digits and then a one: exact in float64, and never 0 or 1."""
    return as_float((word >> np.uint64(12)) | np.uint64(0x3FF << 52)) - (1.0 - 2.0**-53)


@kernel
def _fill_points(net: np.ndarray, numbers: np.ndarray, state: np.ndarray, out: np.ndarray) -> None:
    """Row ``i`` of ``out`` is ``state`` XOR the columns that the bits of ``numbers[i]`` select."""
    previous = 0
    for row in range(len(numbers)):
        changed = numbers[row] ^ previous
        previous = numbers[row]
        while changed:
            column = 1 + lowest_bit(changed)
            changed &= changed - 1
            for j in range(len(state)):
                state[j] ^= net[column, j]
        for j in range(len(state)):
            out[row, j] = _coordinate(state[j])


def points_at(net: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The points with the given numbers, ``(len(numbers), inputs)``, strictly inside the unit cube."""
    if len(numbers) and not 0 <= numbers.min() <= numbers.max() < 2 ** (len(net) - 1):
        raise IndexError("point number outside the net")
    out = np.empty((len(numbers), net.shape[1]))
    _fill_points(net, np.ascontiguousarray(numbers, np.int64), net[0].copy(), out)
    return out


def points_between(net: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Points ``start`` to ``stop - 1``, made without the others."""
    dim = net.shape[1]
    bits = max(0, (256 // dim).bit_length() - 1)
    if stop - start < 16 << bits or stop > 2 ** (len(net) - 1):
        return points_at(net, np.arange(start, stop))
    # Treat 2^bits consecutive points as one point of a wider net, so that few inputs vectorize too.
    state = net[0]
    for column in net[1 : 1 + bits]:
        state = np.concatenate([state, state ^ np.tile(column, len(state) // dim)])
    wide = np.vstack([state, np.tile(net[1 + bits :], 1 << bits)])
    first = start >> bits
    rows = points_at(wide, np.arange(first, ((stop - 1) >> bits) + 1)).reshape(-1, dim)
    return rows[start - (first << bits) : stop - (first << bits)]


def digit_codes(nets: np.ndarray) -> np.ndarray:
    """``codes[j, d, r]``: in net ``r``, the code of the index that is ``2^d`` at input ``j``.

    The last axis is padded with zeros to whole vectors.
    """
    codes = np.zeros((nets.shape[2], 64, -(-len(nets) // 8) * 8), np.uint32)
    places = np.append(SIGN_BIT, np.arange(nets.shape[1] - 1)).astype(np.uint32)[:, None, None]
    for r, net in enumerate(nets):
        bits = np.unpackbits(net.astype(">u8", order="C").view(np.uint8).reshape(*net.shape, 8), axis=2)
        codes[:, :, r] = np.bitwise_or.reduce(bits << places, axis=0)
    return codes


@kernel
def _fill_codes(terms: Terms, digits: np.ndarray, out: np.ndarray) -> None:
    padded = out.shape[1]
    for term in range(len(out)):
        for entry in range(terms.offsets[term], terms.offsets[term + 1]):
            j, value = terms.inputs[entry], terms.values[entry]
            while value:
                row = (j * 64 + lowest_bit(value)) * padded
                value &= value - 1
                for r in range(0, padded, 8):
                    store(out, term * padded + r, load(out, term * padded + r) ^ load(digits, row + r))


def term_codes(terms: Terms, digits: np.ndarray) -> np.ndarray:
    """``(terms, nets)`` codes: ``sum_j k_j^T C_j`` with ``sum_j k_j^T D_j``, modulo 2."""
    out = np.zeros((terms.size, digits.shape[2]), np.uint32)
    _fill_codes(terms, digits, out)
    return out


@kernel
def _turn(codes: np.ndarray, first: int, out: np.ndarray) -> None:
    for term in range(0, len(codes), 8):
        for net in range(0, len(out), 8):
            transpose8(codes, term * len(out) + net, out, net * out.shape[1] + first + term)


def codes_by_net(terms: Terms, digits: np.ndarray, nets: int) -> np.ndarray:
    """``(nets, terms)``, turned a few at a time, while they are in cache."""
    out = np.empty((digits.shape[2], (terms.size // 16 + 1 | 1) * 16), np.uint32)
    some = np.empty((_CACHED_TERMS, len(out)), np.uint32)
    for first in range(0, terms.size, _CACHED_TERMS):
        own = terms._replace(offsets=terms.offsets[first : first + _CACHED_TERMS + 1])
        some.fill(0)
        _fill_codes(own, digits, some[: own.size])
        _turn(some[: own.size], first, out)
    return out[:nets, : terms.size]


@kernel
def look_up(spectrum: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    """One net's estimate of each term's coefficient: its cell, with its sign."""
    mask = np.uint32(len(spectrum) - 1)
    for term in range(len(codes)):
        out[term] = spectrum[codes[term] & mask] * (1.0 - 2.0 * (codes[term] >> SIGN_BIT))
