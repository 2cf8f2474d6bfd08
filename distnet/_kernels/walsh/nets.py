"""Random digital nets, their points, and where a Walsh index falls in a net's transform.

"The paper" is Ye, Wang and Pan, "Universal L2-approximation using median digital-net algorithms". Point ``i`` has
the binary digits ``C_j i + D_j`` modulo 2 at input ``j``, for a generating matrix ``C_j`` and a shift ``D_j``. All
their bits are independent and uniform, which the paper's Section 2.1 calls the complete random design. A net is a
``(1 + columns, inputs)`` array of uint64: the shift, then the columns of the generating matrices. Digit ``l`` after
the binary point is bit ``64 - l``.

A net's *spectrum* is the Walsh-Hadamard transform of a function's values on it, divided by their number, and a
*cell* is one element of that. The net's estimate of the Walsh coefficient ``k`` is (Algorithm 4.4)::

    (-1)^sign spectrum[cell],  with  cell = sum_j k_j^T C_j  and  sign = sum_j k_j^T D_j  modulo 2

A *code* packs the cell into its low bits, and the sign into bit 31. Codes are linear over GF(2), and a shorter net's
cell is the low bits of a longer one's.

Walsh indices come as `Terms`, a matrix in compressed sparse row form. On codes, `load` and `store` move a vector of
eight at a time.
"""

import numpy as np

from ..jit import helper, kernel
from ..simd import as_float, load, lowest_bit, store, transpose8
from ..terms import Terms

MAX_COLUMNS = 30  # of a generating matrix, so that a cell fits in a code below the sign
SIGN_BIT = 31  # of a 32-bit code
_CACHED_TERMS = 4096  # terms whose codes are transposed together, while they are in cache
_WIDE_INPUTS = 256  # the most coordinates that `points_between` makes in one vectorized loop


def draw_net(seed: int, key: tuple[int, ...], dim: int, columns: int, precision: int) -> np.ndarray:
    """Draw a net with `precision` random digits in its shift and in each column.

    It is drawn row by row, so that a net with more columns begins with this one.
    """
    generator = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))
    words = generator.random_raw((1 + columns) * dim).reshape(1 + columns, dim)
    return words & np.uint64(2**64 - 2 ** (64 - precision))


@helper
def _coordinate(word: np.uint64) -> float:
    """Return the number with a word's first 52 digits and then a one. It is exact in float64, and never 0 or 1."""
    from_one_to_two = as_float((word >> np.uint64(12)) | np.uint64(0x3FF << 52))
    return from_one_to_two - (1.0 - 2.0**-53)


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
    """Return the points with the given numbers, as ``(len(numbers), inputs)``, strictly inside the unit cube."""
    if len(numbers) and not 0 <= numbers.min() <= numbers.max() < 2 ** (len(net) - 1):
        raise IndexError("point number outside the net")
    out = np.empty((len(numbers), net.shape[1]))
    _fill_points(net, np.ascontiguousarray(numbers, np.int64), net[0].copy(), out)
    return out


def points_between(net: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return the points `start` to ``stop - 1``, as ``(points, inputs)``, without making the others."""
    dim = net.shape[1]
    bits = max(0, (_WIDE_INPUTS // dim).bit_length() - 1)
    fewest_points = 16 << bits  # below 16 points of the wide net, it does not repay its making; a rough choice
    if stop - start < fewest_points or stop > 2 ** (len(net) - 1):
        return points_at(net, np.arange(start, stop))
    # The loop over few inputs is too short to vectorize. So 2^bits consecutive points, laid end to end, are made as
    # one point of a *wide* net with 2^bits times the inputs. Its shift is this net's first 2^bits points, and its
    # columns are this net's remaining ones, repeated.
    state = net[0]
    for column in net[1 : 1 + bits]:
        state = np.concatenate([state, state ^ np.tile(column, len(state) // dim)])
    wide = np.vstack([state, np.tile(net[1 + bits :], 1 << bits)])
    first = start >> bits
    rows = points_at(wide, np.arange(first, ((stop - 1) >> bits) + 1)).reshape(-1, dim)
    return rows[start - (first << bits) : stop - (first << bits)]


def digit_codes(nets: np.ndarray) -> np.ndarray:
    """Return ``codes[j, d, r]``: in net ``r``, the code of the index that is ``2^d`` at input ``j``.

    Any index's code is the XOR of those of its digits. The last axis is padded with zeros to whole vectors.
    """
    codes = np.zeros((nets.shape[2], 64, -(-len(nets) // 8) * 8), np.uint32)
    places = np.append(SIGN_BIT, np.arange(nets.shape[1] - 1)).astype(np.uint32)[:, None, None]
    for r, net in enumerate(nets):
        bits = np.unpackbits(net.astype(">u8", order="C").view(np.uint8).reshape(*net.shape, 8), axis=2)
        codes[:, :, r] = np.bitwise_or.reduce(bits << places, axis=0)
    return codes


@kernel
def _fill_codes(terms: Terms, digits: np.ndarray, out: np.ndarray) -> None:
    """XOR the codes of each term's digits into its row of `out`, for eight nets at a time."""
    padded = out.shape[1]
    for term in range(len(out)):
        for entry in range(terms.offsets[term], terms.offsets[term + 1]):
            j = terms.inputs[entry]
            value = terms.values[entry]
            while value:
                row = (j * 64 + lowest_bit(value)) * padded
                value &= value - 1
                for r in range(0, padded, 8):
                    store(out, term * padded + r, load(out, term * padded + r) ^ load(digits, row + r))


def term_codes(terms: Terms, digits: np.ndarray) -> np.ndarray:
    """Return the terms' codes as ``(terms, padded nets)``. `digits` comes from `digit_codes`."""
    out = np.zeros((terms.size, digits.shape[2]), np.uint32)
    _fill_codes(terms, digits, out)
    return out


@kernel
def _transpose_codes(codes: np.ndarray, first: int, out: np.ndarray) -> None:
    """Copy ``(terms, nets)`` codes into the columns of `out` from `first` on.

    It copies whole squares of eight by eight, and so may run up to seven terms past the end. `codes_by_net` pads
    both arrays for that.
    """
    for term in range(0, len(codes), 8):
        for net in range(0, len(out), 8):
            transpose8(codes, term * len(out) + net, out, net * out.shape[1] + first + term)


def codes_by_net(terms: Terms, digits: np.ndarray, nets: int) -> np.ndarray:
    """Return the terms' codes in the first `nets` nets, as ``(nets, terms)``. `digits` comes from `digit_codes`."""
    padded_nets = digits.shape[2]
    cache_lines = (terms.size // 16 + 1) | 1  # odd, so that the nets do not share cache sets
    out = np.empty((padded_nets, cache_lines * 16), np.uint32)
    buffer = np.empty((_CACHED_TERMS, padded_nets), np.uint32)
    for first in range(0, terms.size, _CACHED_TERMS):
        block = terms._replace(offsets=terms.offsets[first : first + _CACHED_TERMS + 1])
        buffer.fill(0)
        _fill_codes(block, digits, buffer[: block.size])
        _transpose_codes(buffer[: block.size], first, out)
    return out[:nets, : terms.size]


@kernel
def look_up(spectrum: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with one net's estimate of each term's coefficient: the term's cell, times its sign."""
    mask = np.uint32(len(spectrum) - 1)
    for term in range(len(codes)):
        out[term] = spectrum[codes[term] & mask] * (1.0 - 2.0 * (codes[term] >> SIGN_BIT))
