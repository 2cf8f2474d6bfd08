"""Digitally shifted nets of the complete random design.

A net is a ``(1 + columns, inputs)`` array of uint64: the shift, then the columns of the generating
matrices. Digit ``l`` after the binary point is bit ``64 - l``.

A *code* says where a Walsh index lands in a net's spectrum: the cell in its low bits, and the sign
in bit 31. Codes are linear over GF(2), and a shorter net's cell is the low bits of a longer one's.
"""

import numpy as np

from ..jit import helper, kernel
from ..simd import as_float, lowest_bit
from ..terms import Terms

MAX_COLUMNS = 30
SIGN_BIT = 31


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


@kernel
def _fill_digit_codes(nets: np.ndarray, out: np.ndarray) -> None:
    for r in range(nets.shape[0]):
        for row in range(nets.shape[1]):
            bit = np.uint32(1 << (SIGN_BIT if row == 0 else row - 1))
            for j in range(nets.shape[2]):
                word = np.int64(nets[r, row, j])
                while word:
                    out[j, 63 - lowest_bit(word), r] |= bit
                    word &= word - 1


def digit_codes(nets: np.ndarray) -> np.ndarray:
    """``codes[j, d, r]``: in net ``r``, the code of the index that is ``2^d`` at input ``j``.

    The last axis is padded with zeros to whole vectors.
    """
    codes = np.zeros((nets.shape[2], 64, -(-len(nets) // 8) * 8), np.uint32)
    _fill_digit_codes(np.ascontiguousarray(nets), codes)
    return codes


@kernel
def _fill_codes(terms: Terms, digits: np.ndarray, out: np.ndarray) -> None:
    for term in range(len(out)):
        for entry in range(terms.offsets[term], terms.offsets[term + 1]):
            j, value = terms.inputs[entry], terms.values[entry]
            while value:
                digit = lowest_bit(value)
                value &= value - 1
                for r in range(out.shape[1]):
                    out[term, r] ^= digits[j, digit, r]


def term_codes(terms: Terms, digits: np.ndarray) -> np.ndarray:
    """``(terms, nets)`` codes: ``sum_j k_j^T C_j`` with ``sum_j k_j^T D_j``, modulo 2."""
    out = np.zeros((terms.size, digits.shape[2]), np.uint32)
    _fill_codes(terms, digits, out)
    return out


@kernel
def look_up(spectrum: np.ndarray, codes: np.ndarray, net: int, out: np.ndarray) -> None:
    """One net's estimate of each term's coefficient: its cell, with its sign."""
    mask = len(spectrum) - 1
    for term in range(len(codes)):
        code = codes[term, net]
        out[term] = spectrum[code & mask] * (1.0 - 2.0 * (code >> SIGN_BIT))
