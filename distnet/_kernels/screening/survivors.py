"""From the words of a vote to the members of K that won it."""

import numpy as np

from ..jit import kernel
from ..simd import lowest_bit
from ..terms import Terms, compress, merge_into
from .rules import Rules, is_member


@kernel
def _fill_survivors(rules: Rules, lanes: Terms, heads: Terms, votes: np.ndarray, out: Terms) -> int:
    count = 0
    for head in range(len(votes)):
        word = np.int64(votes[head])
        while word:
            end = merge_into(out, out.offsets[count], heads, head, lanes, lowest_bit(word), True)
            word &= word - 1
            # Lanes reach past the edge of K.
            if is_member(rules, out.inputs, out.values, out.offsets[count], end):
                count += 1
                out.offsets[count] = end
    return count


def list_survivors(
    rules: Rules, lanes: Terms, members: np.ndarray, head_values: np.ndarray, head_units: np.ndarray, votes: np.ndarray
) -> Terms:
    """Each index ``head XOR lane`` that is a member and whose bit is set in its head's word."""
    most = int(np.bitwise_count(votes).sum())
    room = most * (head_values.shape[1] + int(lanes.lengths.max()))
    out = Terms(np.zeros(most + 1, np.int64), np.empty(room, np.int32), np.empty(room, np.int64))
    inputs = members[head_units, : head_values.shape[1]]
    count = _fill_survivors(rules, lanes, compress(head_values * (inputs >= 0), inputs), votes, out)
    end = out.offsets[count]
    return Terms(out.offsets[: count + 1].copy(), out.inputs[:end].copy(), out.values[:end].copy())
