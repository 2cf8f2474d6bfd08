"""From the words of a vote to the members of K that won it."""

from typing import NamedTuple

import numpy as np

from ..jit import helper, kernel
from ..simd import lowest_bit
from ..terms import Terms
from .ballots import LANE_DIGITS
from .rules import Rules, first_rule
from .strips import STRIP, SparseRows


@helper
def _add(inputs: np.ndarray, values: np.ndarray, start: int, end: int, j: int, digits: int) -> int:
    """Add digits at input ``j`` to the sorted entries from ``start`` to ``end``. Returns their new end."""
    place = start
    while place < end and inputs[place] < j:
        place += 1
    if place < end and inputs[place] == j:
        values[place] |= digits
        return end
    for entry in range(end, place, -1):
        inputs[entry], values[entry] = inputs[entry - 1], values[entry - 1]
    inputs[place], values[place] = j, digits
    return end + 1


class Claim(NamedTuple):
    """What one rule's pass may list: members that it is the first of the ``shares`` to hold."""

    rules: Rules
    shares: Rules
    rule: int
    lane_digits: np.ndarray  # rows of (input, digit)
    extras: np.ndarray  # (lanes, lanes): the least weight that a lane adds, by the digits at inputs that the head uses


@kernel
def _fill_survivors(
    claim: Claim,
    stems: SparseRows,
    tips: SparseRows,
    strips: np.ndarray,
    votes: np.ndarray,
    heads: np.ndarray,
    out: Terms,
) -> int:
    offsets, inputs, values = out
    count, width, lane_digits = 0, stems.inputs.shape[1], claim.lane_digits
    voted = 0
    for head in range(len(votes)):  # no branch to mispredict
        heads[np.uint64(voted)] = head
        voted += votes[head] != 0
    for n in range(voted):
        head = heads[n]
        stem, tip = strips[head // STRIP, 0], strips[head // STRIP, 1] + head % STRIP
        if tip >= len(tips.weights):
            continue
        word, slack, used = np.int64(votes[head]), -stems.weights[stem] - tips.weights[tip], 0
        for entry in range(width + 1):
            j = stems.inputs[stem, entry] if entry < width else tips.inputs[tip, 0]
            word *= entry == width or j != tips.inputs[tip, 0]
            for digit in range(LANE_DIGITS):
                used |= (j == lane_digits[digit, 0]) << digit
        while word:
            lane, start = lowest_bit(word), offsets[count]
            word &= word - 1
            if claim.extras[used, lane] > slack:  # most lanes lie past the edge of K
                continue
            end = start
            for entry in range(width):
                end = _add(inputs, values, start, end, stems.inputs[stem, entry], stems.values[stem, entry])
            if tips.values[tip, 0]:
                end = _add(inputs, values, start, end, tips.inputs[tip, 0], tips.values[tip, 0])
            while lane:
                digit, lane = lowest_bit(lane), lane & lane - 1
                end = _add(inputs, values, start, end, lane_digits[digit, 0], 1 << lane_digits[digit, 1])
            own = first_rule(claim.shares, inputs, values, start, end) == claim.rule
            if own and first_rule(claim.rules, inputs, values, start, end) >= 0:
                count += 1
                offsets[count] = end
    return count


def list_survivors(claim: Claim, stems: SparseRows, tips: SparseRows, strips: np.ndarray, votes: np.ndarray) -> Terms:
    """Each claimed index ``stem XOR tip XOR lane`` whose bit is set. A stem's weight is less the rule's allowance."""
    most = int(np.bitwise_count(votes.view(np.uint64)).sum())
    room = most * (stems.inputs.shape[1] + 1 + LANE_DIGITS)
    out = Terms(np.zeros(most + 1, np.int64), np.empty(room, np.int32), np.empty(room, np.int64))
    count = _fill_survivors(claim, stems, tips, strips, votes.ravel(), np.empty(votes.size, np.int32), out)
    end = out.offsets[count]
    return Terms(out.offsets[: count + 1].copy(), out.inputs[:end].copy(), out.values[:end].copy())
