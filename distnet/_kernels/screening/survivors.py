"""From the words of a vote to the members of K that won it."""

import numpy as np

from ..jit import helper, kernel
from ..simd import lowest_bit
from ..terms import Terms
from .rules import Rules, first_rule
from .vote import STRIP, Rows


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


@kernel
def _fill_survivors(
    rules: Rules,
    shares: Rules,
    rule: int,
    lane_digits: np.ndarray,
    stems: Rows,
    stops: np.ndarray,
    tips: Rows,
    strips: np.ndarray,
    votes: np.ndarray,
    heads: np.ndarray,
    out: Terms,
) -> int:
    offsets, inputs, values = out
    count, width = 0, stems.inputs.shape[1]
    for head in heads:
        stem, tip = strips[head // STRIP, 0], strips[head // STRIP, 1] + head % STRIP
        word = np.int64(votes[head]) if tip < stops[stem] else 0
        for entry in range(width if word else 0):
            word *= stems.inputs[stem, entry] != tips.inputs[tip, 0]
        while word:
            lane, start = lowest_bit(word), offsets[count]
            word &= word - 1
            end = start
            for entry in range(width + 1 + len(lane_digits)):
                if entry < width:
                    j, digits = stems.inputs[stem, entry], stems.values[stem, entry]
                elif entry == width:
                    j, digits = tips.inputs[tip, 0], tips.values[tip, 0]
                else:
                    j, digits = lane_digits[entry - width - 1, 0], (lane & 1) << lane_digits[entry - width - 1, 1]
                    lane >>= 1
                if digits:
                    end = _add(inputs, values, start, end, j, digits)
            # Lanes reach past the edge of K.
            if (
                first_rule(shares, inputs, values, start, end) == rule
                and first_rule(rules, inputs, values, start, end) >= 0
            ):
                count += 1
                offsets[count] = end
    return count


def list_survivors(
    sets: tuple[Rules, Rules, int],
    lane_digits: np.ndarray,
    stems: Rows,
    stops: np.ndarray,
    tips: Rows,
    strips: np.ndarray,
    votes: np.ndarray,
) -> Terms:
    """Each index ``stem XOR tip XOR lane`` whose bit is set, that meets the first of the ``sets``, and that the given
    rule is the first to hold in the second.

    ``lane_digits`` has rows of (input, digit), and ``stops`` the end of each stem's tips.
    """
    heads = np.flatnonzero(votes != 0)
    most = int(np.bitwise_count(votes.take(heads)).sum())
    room = most * (stems.inputs.shape[1] + 1 + len(lane_digits))
    out = Terms(np.zeros(most + 1, np.int64), np.empty(room, np.int32), np.empty(room, np.int64))
    count = _fill_survivors(*sets, lane_digits, stems, stops, tips, strips, votes.ravel(), heads, out)
    end = out.offsets[count]
    return Terms(out.offsets[: count + 1].copy(), out.inputs[:end].copy(), out.values[:end].copy())
