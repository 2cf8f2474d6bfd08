"""From the bits of a vote to the *survivors*: the candidate Walsh indices whose estimate is large in most nets.

The vote gives a 16-bit word for each *head*, which is a stem joined with a tip, and a bit in it for each *lane*. A
set bit stands for the index ``stem XOR tip XOR lane``. The package's docstring has an example.

The vote also covers indices outside the candidate set K, and indices that belong to the pass for another of K's
rules. They are dropped here, which is cheap because few indices win.
"""

from typing import NamedTuple

import numpy as np

from ..jit import helper, kernel
from ..simd import lowest_bit
from ..terms import Terms
from .ballots import LANE_DIGITS
from .rules import Rules, first_rule
from .strips import STRIP, SparseRows


@helper
def _add_digits(inputs: np.ndarray, values: np.ndarray, start: int, end: int, j: int, digits: int) -> int:
    """Add digits at input ``j`` to the sorted entries from ``start`` to ``end``. Returns their new end."""
    place = start
    while place < end and inputs[place] < j:
        place += 1
    if place < end and inputs[place] == j:
        values[place] |= digits
        return end
    for entry in range(end, place, -1):
        inputs[entry] = inputs[entry - 1]
        values[entry] = values[entry - 1]
    inputs[place] = j
    values[place] = digits
    return end + 1


class Claim(NamedTuple):
    """What the pass for one rule may list: the members of K for which it is the first of the `shares` to hold."""

    rules: Rules  # of K itself
    shares: Rules  # slightly wider rules, which divide K among the passes
    rule: int
    lane_digits: np.ndarray  # (4, 2): the input and the position of each lane digit
    # (16, 16): the least weight that a lane adds to a head, by the lane digits whose inputs the head has, and by lane
    least_lane_weights: np.ndarray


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
    """Write the claimed winners to `out`, and count them. `votes` has a word for each head; `heads` is workspace."""
    offsets, inputs, values = out
    stem_length = stems.inputs.shape[1]
    lane_digits = claim.lane_digits

    winning_heads = 0
    for head in range(len(votes)):  # no branch to mispredict
        heads[np.uint64(winning_heads)] = head
        winning_heads += votes[head] != 0

    count = 0
    for n in range(winning_heads):
        head = heads[n]
        stem = strips[head // STRIP, 0]
        tip = strips[head // STRIP, 1] + head % STRIP
        if tip >= len(tips.weights):
            continue
        word = np.int64(votes[head])
        spare_weight = -stems.weights[stem] - tips.weights[tip]
        shared_digits = 0  # a bit for each lane digit whose input the head has
        for entry in range(stem_length + 1):
            j = stems.inputs[stem, entry] if entry < stem_length else tips.inputs[tip, 0]
            word *= entry == stem_length or j != tips.inputs[tip, 0]  # no head has an input twice
            for digit in range(LANE_DIGITS):
                shared_digits |= (j == lane_digits[digit, 0]) << digit
        while word:
            lane = lowest_bit(word)
            start = offsets[count]
            word &= word - 1
            if claim.least_lane_weights[shared_digits, lane] > spare_weight:  # most lanes lie past the edge of K
                continue
            # Build the index at the end of the list. It stays there only if it is claimed.
            end = start
            for entry in range(stem_length):
                end = _add_digits(inputs, values, start, end, stems.inputs[stem, entry], stems.values[stem, entry])
            if tips.values[tip, 0]:
                end = _add_digits(inputs, values, start, end, tips.inputs[tip, 0], tips.values[tip, 0])
            while lane:
                digit = lowest_bit(lane)
                lane &= lane - 1
                end = _add_digits(inputs, values, start, end, lane_digits[digit, 0], 1 << lane_digits[digit, 1])
            is_for_this_pass = first_rule(claim.shares, inputs, values, start, end) == claim.rule
            if is_for_this_pass and first_rule(claim.rules, inputs, values, start, end) >= 0:
                count += 1
                offsets[count] = end
    return count


def list_survivors(claim: Claim, stems: SparseRows, tips: SparseRows, strips: np.ndarray, votes: np.ndarray) -> Terms:
    """List each claimed index ``stem XOR tip XOR lane`` whose bit is set in the ``(strips, 16)`` words of `votes`.

    The rule's allowance must already be subtracted from the stems' weights.
    """
    most_terms = int(np.bitwise_count(votes.view(np.uint64)).sum())
    most_entries = most_terms * (stems.inputs.shape[1] + 1 + LANE_DIGITS)
    out = Terms(np.zeros(most_terms + 1, np.int64), np.empty(most_entries, np.int32), np.empty(most_entries, np.int64))
    count = _fill_survivors(claim, stems, tips, strips, votes.ravel(), np.empty(votes.size, np.int32), out)
    end = out.offsets[count]
    return Terms(out.offsets[: count + 1].copy(), out.inputs[:end].copy(), out.values[:end].copy())
