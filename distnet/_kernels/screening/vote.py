"""The exact vote: which candidates have a median score of at least a given level?

A median reaches the level exactly when most of its cells do. A strip's 256 votes in one net are one vector.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..jit import kernel
from ..simd import data_of, everywhere, prefetch
from .ballots import LANE_DIGITS, LANES
from .strips import STRIP

MAX_VOTERS = 1023
_LINE = 32  # words in a cache line
_BATCH = 64  # strips whose offsets are made together
_WORDS, _ADDRESSES = ir.VectorType(ir.IntType(16), STRIP), ir.VectorType(ir.IntType(32), STRIP)


@intrinsic
def _locate(_: Any, tips: Any, tip: Any, offsets: Any, first: Any, words: Any, at: Any, stem: Any) -> Any:
    """A strip's addresses in one net, split into ``offsets`` in the ballot and places, which wait in ``words``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own, high, low = (
            builder.bitcast(data_of(context, builder, signature, arguments, n, n + 1), kind.as_pointer())
            for n, kind in ((0, _ADDRESSES), (2, _ADDRESSES), (4, _WORDS))
        )
        addresses = builder.xor(builder.load(own, align=1), everywhere(builder, arguments[6], STRIP))
        builder.store(builder.lshr(addresses, _ADDRESSES(LANE_DIGITS)), high, align=1)
        builder.store(builder.trunc(addresses, _WORDS), low, align=1)

    return types.void(tips, types.int64, offsets, types.int64, words, types.int64, types.uint32), generate


@intrinsic
def _look_up(_: Any, ballots: Any, start: Any, offsets: Any, first: Any, words: Any, at: Any) -> Any:
    """Replace two strips' places by one net's words, with bit ``b XOR place`` moved to bit ``b``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ballot, own, out = (data_of(context, builder, signature, arguments, n, n + 1) for n in (0, 2, 4))
        both, int32, int64 = ir.VectorType(_WORDS.element, 2 * STRIP), ir.IntType(32), ir.IntType(64)
        pairs, out = builder.bitcast(own, int64.as_pointer()), builder.bitcast(out, both.as_pointer())
        bits, places = ir.Constant(both, ir.Undefined), builder.load(out, align=1)
        # Scalar loads, which are quicker than the gather instructions of most CPUs. Offsets come two at a time.
        for head in range(0, both.count, 2):
            pair = builder.load(builder.gep(pairs, [int32(head // 2)]), align=1)
            low, high = builder.zext(builder.trunc(pair, int32), int64), builder.lshr(pair, int64(32))
            for n, word in enumerate((low, high) if sys.byteorder == "little" else (high, low)):
                bits = builder.insert_element(bits, builder.load(builder.gep(ballot, [word])), int32(head + n))
        for digit in range(LANE_DIGITS):
            distance, low = both(1 << digit), both(sum(1 << b for b in range(LANES) if not b >> digit & 1))
            down, up = builder.and_(builder.lshr(bits, distance), low), builder.shl(builder.and_(bits, low), distance)
            swap = builder.icmp_signed("<", builder.shl(places, both(15 - digit)), both(0))
            bits = builder.select(swap, builder.or_(down, up), bits)
        builder.store(bits, out, align=1)

    return types.void(ballots, types.int64, offsets, types.int64, words, types.int64), generate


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
def _fill_votes(
    ballots: np.ndarray,
    starts: np.ndarray,
    stems: np.ndarray,
    tips: np.ndarray,
    strips: np.ndarray,
    offsets: np.ndarray,
    words: np.ndarray,
    out: np.ndarray,
) -> None:
    row, size = words.shape[1], len(ballots) // len(starts)
    room = row // (2 * STRIP) * 2
    for first in range(0, len(strips), room):
        count = min(room, len(strips) - first)
        for net in range(len(starts)):
            start, following = starts[net], starts[(net + 1) % len(starts)]
            for batch in range(0, count, _BATCH):
                at, length = net * row + batch * STRIP, min(_BATCH, count - batch + count % 2)
                for n in range(length):
                    strip = np.uint64(first + min(batch + n, count - 1))  # an odd last strip goes twice
                    stem, tip = stems[net, np.uint64(strips[strip, 0])], net * tips.shape[1] + strips[strip, 1]
                    _locate(tips, tip, offsets, n * STRIP, words, at + n * STRIP, stem)
                for n in range(0, length, 2):
                    ahead = following + min((batch + n) * _LINE, size)
                    prefetch(ballots, ahead)
                    prefetch(ballots, ahead + _LINE)
                    _look_up(ballots, start, offsets, n * STRIP, words, at + n * STRIP)
        for n in range(count):
            _majority(words, n * STRIP, row, len(starts), out, (first + n) * STRIP)


def count_votes(
    ballots: np.ndarray, starts: np.ndarray, stems: np.ndarray, tips: np.ndarray, strips: np.ndarray, words: np.ndarray
) -> np.ndarray:
    """Bit ``b`` of ``votes[strip, n]`` says that most nets vote for lane ``b`` of the strip's head ``n``.

    Net ``r``'s ballot begins at ``ballots[starts[r]]``. The nets take turns, so that one ballot at a time is in cache.
    """
    votes = np.empty((len(strips), STRIP), np.uint16)
    _fill_votes(ballots, starts, stems, tips, strips, np.empty(_BATCH * STRIP, np.uint32), words, votes)
    return votes


def room_for_words(ballot_words: int, nets: int) -> np.ndarray:
    """For enough strips that a ballot is used many times once it is in cache."""
    strips = min(max(ballot_words // _LINE, 512), (1 << 20) // nets)
    return np.zeros((-(-nets // 8) * 8, (strips // 2 | 1) * 2 * STRIP), np.uint16)
