"""From the words of a vote to the members of K that won it."""

import numpy as np

from ..jit import kernel
from ..simd import lowest_bit
from ..terms import Terms
from .rules import Rules, is_member


@kernel
def _fill_survivors(
    rules: Rules,
    lanes: Terms,
    members: np.ndarray,
    head_values: np.ndarray,
    head_units: np.ndarray,
    votes: np.ndarray,
    out: Terms,
) -> int:
    offsets, inputs, values = out
    count = 0
    for head in range(len(votes)):
        word, unit = np.int64(votes[head]), head_units[head]
        while word:
            lane = lowest_bit(word)
            word &= word - 1
            entry, stop, end = lanes.offsets[lane], lanes.offsets[lane + 1], offsets[count]
            for i in range(head_values.shape[1]):
                j, value = members[unit, i], head_values[head, i]
                if j < 0:
                    break
                while entry < stop and lanes.inputs[entry] <= j:
                    inputs[end], values[end] = lanes.inputs[entry], lanes.values[entry]
                    if lanes.inputs[entry] == j:
                        value |= lanes.values[entry]
                    else:
                        end += 1
                    entry += 1
                inputs[end], values[end] = j, value
                end += 1
            for rest in range(entry, stop):
                inputs[end], values[end] = lanes.inputs[rest], lanes.values[rest]
                end += 1
            # Lanes reach past the edge of K.
            if is_member(rules, inputs, values, offsets[count], end):
                count += 1
                offsets[count] = end
    return count


def list_survivors(
    rules: Rules, lanes: Terms, members: np.ndarray, head_values: np.ndarray, head_units: np.ndarray, votes: np.ndarray
) -> Terms:
    """Each index ``head XOR lane`` that is a member and whose bit is set in its head's word."""
    most = int(np.bitwise_count(votes).sum())
    room = most * (head_values.shape[1] + int(lanes.lengths.max()))
    out = Terms(np.zeros(most + 1, np.int64), np.empty(room, np.int32), np.empty(room, np.int64))
    count = _fill_survivors(rules, lanes, members, head_values, head_units, votes, out)
    end = out.offsets[count]
    return Terms(out.offsets[: count + 1].copy(), out.inputs[:end].copy(), out.values[:end].copy())
