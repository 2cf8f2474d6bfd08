"""The exact vote: which candidates have a median score of at least a given level?

A median reaches the level exactly when most of its cells do. Heads come in *strips*: one *stem* joined with each of 16
consecutive *tips*. An address is then one XOR of two that were made beforehand, and a strip's 16 words, which hold
256 votes, are one vector.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..jit import kernel
from ..simd import data_of, everywhere, load, lowest_bit, prefetch, store
from .ballots import LANE_DIGITS, LANES

MAX_VOTERS = 1023
STRIP = 16
_LINE = 32  # words in a cache line
_WORDS, _ADDRESSES = ir.VectorType(ir.IntType(16), STRIP), ir.VectorType(ir.IntType(32), STRIP)


class Rows(NamedTuple):
    """Indices with equally many entries, in any order."""

    inputs: np.ndarray  # (rows, entries) int32
    values: np.ndarray  # (rows, entries) int64


@kernel
def _fill_addresses(
    inputs: np.ndarray, values: np.ndarray, digit_addresses: np.ndarray, current: np.ndarray, out: np.ndarray
) -> None:
    """Neighbouring rows share most digits, so only those that differ are added."""
    padded = len(current)
    for row in range(len(inputs)):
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
                    store(current, net, load(current, net) ^ load(digit_addresses, at + net))
        for net in range(len(out)):
            out[net, row] = current[net]


def addresses_of(rows: Rows, digit_addresses: np.ndarray, nets: int) -> np.ndarray:
    """``(nets, rows)``, with room for a last strip. ``digit_addresses`` is ``(inputs, 64, nets padded to 8)``."""
    # An odd number of cache lines, so that the nets do not share cache sets.
    out = np.empty((nets, ((len(rows.inputs) + 2 * STRIP) // STRIP | 1) * STRIP), np.uint32)
    out[:, len(rows.inputs) :] = 0
    _fill_addresses(*rows, digit_addresses, np.zeros(digit_addresses.shape[2], np.uint32), out)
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


@intrinsic
def _look_up(_: Any, ballots: Any, start: Any, stem: Any, tips: Any, tip: Any, words: Any, at: Any) -> Any:
    """One net's words for a strip, with bit ``b XOR place`` moved to bit ``b``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ballot, own, out = (data_of(context, builder, signature, arguments, *pair) for pair in ((0, 1), (3, 4), (5, 6)))
        bits, int32 = ir.Constant(_WORDS, ir.Undefined), _ADDRESSES.element
        # Scalar loads, which are quicker than the gather instructions of most CPUs.
        for head in range(STRIP):
            address = builder.xor(builder.load(builder.gep(own, [int32(head)])), arguments[2])
            word = builder.gep(ballot, [builder.zext(builder.lshr(address, int32(LANE_DIGITS)), ir.IntType(64))])
            bits = builder.insert_element(bits, builder.load(word), int32(head))
        addresses = builder.load(builder.bitcast(own, _ADDRESSES.as_pointer()), align=1)
        places = builder.trunc(builder.xor(addresses, everywhere(builder, arguments[2], STRIP)), _WORDS)
        for digit in range(LANE_DIGITS):
            distance, low = _WORDS(1 << digit), _WORDS(sum(1 << b for b in range(LANES) if not b >> digit & 1))
            down, up = builder.and_(builder.lshr(bits, distance), low), builder.shl(builder.and_(bits, low), distance)
            swap = builder.icmp_signed("<", builder.shl(places, _WORDS(15 - digit)), _WORDS(0))
            bits = builder.select(swap, builder.or_(down, up), bits)
        builder.store(bits, builder.bitcast(out, _WORDS.as_pointer()), align=1)

    return types.void(ballots, types.int64, types.uint32, tips, types.int64, words, types.int64), generate


@intrinsic
def _majority(_: Any, words: Any, at: Any, row: Any, voters: Any, out: Any, place: Any) -> Any:
    """Add a strip's votes in bit-sliced counters, which start so that a majority carries into bit 9.

    ``words`` has rows of length ``row``, padded with zeros to a multiple of eight.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target = (data_of(context, builder, signature, arguments, *pair) for pair in ((0, 1), (4, 5)))
        row, voters, int64 = arguments[2], arguments[3], ir.IntType(64)
        start = builder.sub(int64(511), builder.lshr(voters, int64(1)))
        bits = [builder.trunc(builder.lshr(start, int64(bit)), ir.IntType(1)) for bit in range(10)]
        counters = [cgutils.alloca_once_value(builder, builder.select(bit, _WORDS(-1), _WORDS(0))) for bit in bits]

        def carry_of(bit: int, first: Any, second: Any) -> Any:
            counter, differ = builder.load(counters[bit]), builder.xor(first, second)
            builder.store(builder.xor(counter, differ), counters[bit])
            return builder.or_(builder.and_(first, second), builder.and_(differ, counter))

        with cgutils.for_range_slice(builder, int64(0), voters, int64(8)) as (net, _):
            rows = [builder.gep(source, [builder.mul(builder.add(net, int64(n)), row)]) for n in range(8)]
            carries = [builder.load(builder.bitcast(each, _WORDS.as_pointer()), align=1) for each in rows]
            for bit in range(10):
                pairs = zip(carries[0::2], carries[1::2] or [_WORDS(0)], strict=True)
                carries = [carry_of(bit, *pair) for pair in pairs]
        builder.store(builder.load(counters[9]), builder.bitcast(target, _WORDS.as_pointer()), align=1)

    return types.void(words, types.int64, types.int64, types.int64, out, types.int64), generate


@kernel
def count_votes(
    ballots: np.ndarray,
    starts: np.ndarray,
    stems: np.ndarray,
    tips: np.ndarray,
    strips: np.ndarray,
    words: np.ndarray,
    out: np.ndarray,
) -> None:
    """Bit ``b`` of ``out[strip, n]`` says that most nets vote for lane ``b`` of the strip's head ``n``.

    Net ``r``'s ballot begins at ``ballots[starts[r]]``. The nets take turns, so that one ballot at a time is in cache.
    """
    row, size = words.shape[1], len(ballots) // len(starts)
    for net in range(len(starts)):
        start, own_tips = starts[net], net * tips.shape[1]
        following = starts[(net + 1) % len(starts)]
        for strip in range(len(strips)):
            prefetch(ballots, following + min(strip * _LINE, size))
            stem = stems[net, np.uint64(strips[strip, 0])]
            _look_up(ballots, start, stem, tips, own_tips + strips[strip, 1], words, net * row + strip * STRIP)
    for strip in range(len(strips)):
        _majority(words, strip * STRIP, row, len(starts), out, strip * STRIP)


def room_for_words(strips: int, nets: int) -> np.ndarray:
    return np.zeros((-(-nets // 8) * 8, (-(-strips // 2) | 1) * 2 * STRIP), np.uint16)
