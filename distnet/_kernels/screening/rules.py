"""Membership of the sets of Walsh indices in Sections 3.2 and 4.1 of Ye, Wang and Pan ("the paper").

Each set is a union of *rules*. An index ``k`` has the *support* ``u``, the inputs at which it is not zero. It meets
rule ``a`` when

    sum_j mu_{alpha[a], lam[a]}(k_j) <= allowance[a, |u|] - (alpha[a] + lam[a]) sum_{j in u} cost[j].

The *weight* ``mu`` is `digit_weight`, and the right side is the *threshold* ``T``. So the *allowance* is the
threshold for inputs that cost nothing. Clearing a bit of a member gives a member, and listing a set relies on that.
"""

from typing import NamedTuple

import numpy as np

from ..jit import helper, kernel
from ..simd import bit_length
from ..terms import Terms


class Rules(NamedTuple):
    """A candidate set, as the arrays of the inequality above."""

    alpha: np.ndarray  # (rules,) int64, ascending
    lam: np.ndarray  # (rules,)
    allowance: np.ndarray  # (rules, largest support + 1), tolerance included
    cost: np.ndarray  # (inputs,), not negative
    digits: int  # indices stay below 2^digits


@helper
def digit_weight(value: int, alpha: int, lam: float) -> float:
    """Return the paper's ``mu_{alpha, lambda}(value) = c_1 + ... + c_alpha + lambda c_{alpha + 1}``.

    ``c_1 > c_2 > ...`` are the positions of the value's set bits, with 1 for the lowest bit and 0 for any that
    it lacks. For example, 13 is 1101 in binary, and weighs 4 + 3 if ``alpha = lambda = 1``.
    """
    weight = 0
    for _ in range(alpha):
        position = bit_length(value)
        weight += position
        value ^= min(position, 1) << ((position - 1) & 63)  # clear the top one, if any, without a branch
    return weight + lam * bit_length(value)


@helper
def threshold(rules: Rules, rule: int, support: int, cost: float) -> float:
    """Return the paper's ``T`` for a support of `support` inputs, whose costs add up to `cost`."""
    return rules.allowance[rule, support] - (rules.alpha[rule] + rules.lam[rule]) * cost


@helper
def first_rule(rules: Rules, inputs: np.ndarray, values: np.ndarray, start: int, stop: int) -> int:
    """Return the first rule that the index with the entries from `start` to `stop` meets, or -1 if it meets none."""
    if stop - start >= rules.allowance.shape[1]:
        return -1
    cost = 0.0
    for entry in range(start, stop):
        if values[entry] >> rules.digits:
            return -1
        cost += rules.cost[inputs[entry]]
    weight = 0.0
    for rule in range(len(rules.alpha)):
        limit = threshold(rules, rule, stop - start, cost)
        if weight > limit:  # reading more digits only adds weight
            continue
        weight = 0.0
        for entry in range(start, stop):
            weight += digit_weight(values[entry], rules.alpha[rule], rules.lam[rule])
        if weight <= limit:
            return rule
    return -1


@kernel
def mark_members(rules: Rules, terms: Terms, out: np.ndarray) -> None:
    """Set ``out[term]`` to whether the term belongs to the set."""
    for term in range(len(out)):
        out[term] = first_rule(rules, terms.inputs, terms.values, terms.offsets[term], terms.offsets[term + 1]) >= 0


@kernel
def next_members(
    rules: Rules, inputs: np.ndarray, values: np.ndarray, out_inputs: np.ndarray, out_values: np.ndarray
) -> int:
    """List the members that follow one index in lexicographic order, and say how many were listed.

    ``inputs`` and ``values`` hold that index, padded with zeros, and end up holding the last listed.
    """
    length = 0
    while values[length]:
        length += 1
    for row in range(len(out_values)):
        is_member = False
        for j in range(len(rules.cost) - 1, -1, -1):
            if length > 0 and inputs[length - 1] == j:
                # Carries clear the low digits; past the top digit a failure is final.
                value = values[length - 1] + 1
                while True:
                    values[length - 1] = value
                    is_member = first_rule(rules, inputs, values, 0, length) >= 0
                    if is_member or value & (value - 1) == 0:
                        break
                    value += value & -value
            else:
                inputs[length] = j
                values[length] = 1
                length += 1
                is_member = first_rule(rules, inputs, values, 0, length) >= 0
            if is_member:
                break
            length -= 1
            values[length] = 0
        if not is_member:
            return row
        for place in range(length):
            out_inputs[row, place] = inputs[place]
            out_values[row, place] = values[place]
    return len(out_values)
