"""The exact vote: for which candidate Walsh indices do most nets give an estimate of at least a given size?

A net's *ballot* has a yes or no for each cell of its transform, in 16-bit words. One word holds its votes on the 16
*lanes* of a *head*: the indices that differ only in four chosen digits. A head's *address* is the offset of that word
and a *place*, which permutes its bits. A *strip* is 16 heads. The package's docstring has an example.

One net's 256 votes on a strip are one vector. Three steps, written in LLVM's vector instructions, count them:
`_locate` finds the heads in the net's ballot, `_look_up` fetches their words, and `_majority` adds up the nets.
Their arguments come in pairs, of an array and a flat position in it.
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

_COUNTER_BITS = 10  # of the counter that adds up one candidate's votes
MAX_VOTERS = (1 << _COUNTER_BITS) - 1  # nets
_LINE_WORDS = 32  # words in a cache line
_BATCH = 64  # strips whose offsets are made together
_FEWEST_STRIPS = 512  # in one turn of a net, so that small ballots do not mean short turns
_MOST_VECTORS = 1 << 20  # of votes that wait to be added up, which is 32 MiB
_WORDS = ir.VectorType(ir.IntType(16), STRIP)
_ADDRESSES = ir.VectorType(ir.IntType(32), STRIP)


@intrinsic
def _locate(_: Any, tips: Any, tip: Any, offsets: Any, first: Any, words: Any, at: Any, stem: Any) -> Any:
    """Split a strip's addresses in one net into `offsets` in the ballot, and places, which wait in `words`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def pointer(array: int, vector: ir.VectorType) -> ir.Value:
            data = data_of(context, builder, signature, arguments, array, array + 1)
            return builder.bitcast(data, vector.as_pointer())

        tip_addresses = pointer(0, _ADDRESSES)
        offsets_out = pointer(2, _ADDRESSES)
        places_out = pointer(4, _WORDS)
        addresses = builder.xor(builder.load(tip_addresses, align=1), everywhere(builder, arguments[6], STRIP))
        builder.store(builder.lshr(addresses, _ADDRESSES(LANE_DIGITS)), offsets_out, align=1)
        builder.store(builder.trunc(addresses, _WORDS), places_out, align=1)

    return types.void(tips, types.int64, offsets, types.int64, words, types.int64, types.uint32), generate


def _emit_gather(builder: ir.IRBuilder, ballot: ir.Value, offsets: ir.Value, vector: ir.VectorType) -> ir.Value:
    """Emit the loads of a vector of words from a ballot, at 32-bit offsets that are read two at a time.

    Scalar loads are quicker than the gather instructions of most CPUs.
    """
    int32 = ir.IntType(32)
    int64 = ir.IntType(64)
    pairs = builder.bitcast(offsets, int64.as_pointer())
    words = ir.Constant(vector, ir.Undefined)
    for head in range(0, vector.count, 2):
        pair = builder.load(builder.gep(pairs, [int32(head // 2)]), align=1)
        low = builder.zext(builder.trunc(pair, int32), int64)
        high = builder.lshr(pair, int64(32))
        for n, offset in enumerate((low, high) if sys.byteorder == "little" else (high, low)):
            words = builder.insert_element(words, builder.load(builder.gep(ballot, [offset])), int32(head + n))
    return words


@intrinsic
def _look_up(_: Any, ballots: Any, start: Any, offsets: Any, first: Any, words: Any, at: Any) -> Any:
    """Replace two strips' places by one net's words, with bit ``b XOR place`` moved to bit ``b``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ballot, word_offsets, out = (data_of(context, builder, signature, arguments, n, n + 1) for n in (0, 2, 4))
        two_strips = ir.VectorType(_WORDS.element, 2 * STRIP)
        out = builder.bitcast(out, two_strips.as_pointer())
        places = builder.load(out, align=1)
        bits = _emit_gather(builder, ballot, word_offsets, two_strips)
        # Where the place has a digit, swap the bits whose positions differ in just that digit.
        for digit in range(LANE_DIGITS):
            distance = two_strips(1 << digit)
            lower_bits = two_strips(sum(1 << lane for lane in range(LANES) if not (lane >> digit) & 1))
            moved_down = builder.and_(builder.lshr(bits, distance), lower_bits)
            moved_up = builder.shl(builder.and_(bits, lower_bits), distance)
            has_digit = builder.icmp_signed("<", builder.shl(places, two_strips(15 - digit)), two_strips(0))
            bits = builder.select(has_digit, builder.or_(moved_down, moved_up), bits)
        builder.store(bits, out, align=1)

    return types.void(ballots, types.int64, offsets, types.int64, words, types.int64), generate


@intrinsic
def _majority(_: Any, words: Any, at: Any, row_length: Any, voters: Any, out: Any, place: Any) -> Any:
    """Add up the nets' votes on a strip, and store a bit for each candidate that has a majority.

    The 256 counters are bit-sliced: vector ``i`` holds bit ``i`` of them all, and carry-save adders take in eight
    nets at a time. They start at ``511 - voters // 2``, so that just a majority carries into the top bit.
    `words` has a row for each net, and rows of zeros up to a multiple of eight.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = data_of(context, builder, signature, arguments, 0, 1)
        target = data_of(context, builder, signature, arguments, 4, 5)
        row_length, voters = arguments[2:4]
        int64 = ir.IntType(64)
        start = builder.sub(int64(MAX_VOTERS // 2), builder.lshr(voters, int64(1)))
        bits = [builder.trunc(builder.lshr(start, int64(bit)), ir.IntType(1)) for bit in range(_COUNTER_BITS)]
        counters = [cgutils.alloca_once_value(builder, builder.select(bit, _WORDS(-1), _WORDS(0))) for bit in bits]

        def full_adder(bit: int, first: ir.Value, second: ir.Value) -> ir.Value:
            """Add two vectors to one bit of the counters, and return the carry."""
            counter = builder.load(counters[bit])
            differ = builder.xor(first, second)
            builder.store(builder.xor(counter, differ), counters[bit])
            return builder.or_(builder.and_(first, second), builder.and_(differ, counter))

        with cgutils.for_range_slice(builder, int64(0), voters, int64(8)) as (net, _):
            rows = [builder.gep(source, [builder.mul(builder.add(net, int64(n)), row_length)]) for n in range(8)]
            carries = [builder.load(builder.bitcast(row, _WORDS.as_pointer()), align=1) for row in rows]
            for bit in range(_COUNTER_BITS):
                pairs = zip(carries[0::2], carries[1::2] or [_WORDS(0)], strict=True)
                carries = [full_adder(bit, *pair) for pair in pairs]
        builder.store(builder.load(counters[-1]), builder.bitcast(target, _WORDS.as_pointer()), align=1)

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
    """Do the work of `count_votes`, for as many strips at a time as `words` can hold."""
    row_length = words.shape[1]
    ballot_words = len(ballots) // len(starts)
    capacity = row_length // (2 * STRIP) * 2
    for first in range(0, len(strips), capacity):
        count = min(capacity, len(strips) - first)
        for net in range(len(starts)):
            start = starts[net]
            next_start = starts[(net + 1) % len(starts)]
            for batch in range(0, count, _BATCH):
                at = net * row_length + batch * STRIP
                length = min(_BATCH, count - batch + count % 2)
                for n in range(length):
                    strip = np.uint64(first + min(batch + n, count - 1))  # an odd last strip goes twice
                    stem_address = stems[net, np.uint64(strips[strip, 0])]
                    tip = net * tips.shape[1] + strips[strip, 1]
                    _locate(tips, tip, offsets, n * STRIP, words, at + n * STRIP, stem_address)
                for n in range(0, length, 2):
                    # Meanwhile, bring the next net's ballot into cache, one line for each strip.
                    ahead = next_start + min((batch + n) * _LINE_WORDS, ballot_words)
                    prefetch(ballots, ahead)
                    prefetch(ballots, ahead + _LINE_WORDS)
                    _look_up(ballots, start, offsets, n * STRIP, words, at + n * STRIP)
        for n in range(count):
            _majority(words, n * STRIP, row_length, len(starts), out, (first + n) * STRIP)


def count_votes(
    ballots: np.ndarray, starts: np.ndarray, stems: np.ndarray, tips: np.ndarray, strips: np.ndarray, words: np.ndarray
) -> np.ndarray:
    """Return ``(strips, 16)`` words. Bit ``b`` of word ``n`` says that most nets vote for lane ``b`` of head ``n``.

    Net ``r``'s ballot begins at ``ballots[starts[r]]``. `stems` and `tips` are addresses from `addresses_of`, and
    `words` comes from `room_for_words`. The nets take turns, so that one ballot at a time is in cache.
    """
    votes = np.empty((len(strips), STRIP), np.uint16)
    _fill_votes(ballots, starts, stems, tips, strips, np.empty(_BATCH * STRIP, np.uint32), words, votes)
    return votes


def room_for_words(ballot_words: int, nets: int) -> np.ndarray:
    """Allocate the workspace of `count_votes`, for enough strips that a ballot is used many times while in cache."""
    strips = min(max(ballot_words // _LINE_WORDS, _FEWEST_STRIPS), _MOST_VECTORS // nets)
    cache_lines = (strips // 2) | 1  # odd, so that the nets do not share cache sets
    padded_nets = -(-nets // 8) * 8
    return np.zeros((padded_nets, cache_lines * _LINE_WORDS), np.uint16)
