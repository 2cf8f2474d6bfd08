"""Membership of the paper's index sets.

Each set is a union of rules. Index ``k`` with support ``u`` meets rule ``a`` when

    sum_j mu_{alpha[a], lam[a]}(k_j) <= allowance[a, |u|] - (alpha[a] + lam[a]) sum_{j in u} cost[j].

Dropping a digit from a member gives a member; the walks rely on that.
"""

from typing import NamedTuple

import numpy as np

from ..jit import helper, kernel
from ..simd import bit_length
from ..terms import Terms


class Rules(NamedTuple):
    alpha: np.ndarray  # (rules,) int64, ascending
    lam: np.ndarray  # (rules,)
    allowance: np.ndarray  # (rules, largest support + 1), tolerance included
    cost: np.ndarray  # (inputs,), not negative
    digits: int  # indices stay below 2^digits


@helper
def digit_weight(value: int, alpha: int, lam: float) -> float:
    """The paper's ``mu_{alpha, lambda}``."""
    weight = 0
    for _ in range(alpha):
        position = bit_length(value)
        weight += position
        value ^= min(position, 1) << (position - 1 & 63)  # no branch to mispredict
    return weight + lam * bit_length(value)


@helper
def threshold(rules: Rules, rule: int, support: int, cost: float) -> float:
    return rules.allowance[rule, support] - (rules.alpha[rule] + rules.lam[rule]) * cost


@helper
def first_rule(rules: Rules, inputs: np.ndarray, values: np.ndarray, start: int, stop: int) -> int:
    """The first that the index meets, or -1."""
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
        found = False
        for j in range(len(rules.cost) - 1, -1, -1):
            if length > 0 and inputs[length - 1] == j:
                # Carries clear the low digits; past the top digit a failure is final.
                value = values[length - 1] + 1
                while True:
                    values[length - 1] = value
                    found = first_rule(rules, inputs, values, 0, length) >= 0
                    if found or value & (value - 1) == 0:
                        break
                    value += value & -value
            else:
                inputs[length], values[length] = j, 1
                length += 1
                found = first_rule(rules, inputs, values, 0, length) >= 0
            if found:
                break
            length -= 1
            values[length] = 0
        if not found:
            return row
        for place in range(length):
            out_inputs[row, place], out_values[row, place] = inputs[place], values[place]
    return len(out_values)
