"""Evaluation of a sparse Walsh series, ``sum_k c_k wal_k(x)``.

Terms go in groups of eight. At a point, a group's eight signs make one byte, and a table of 256 signed
sums turns that byte into the group's value. The byte is linear in the point's digits, so 32 points
get theirs from one AND and one XOR per digit that the group uses; sorted terms share most digits.

A *plane* is one binary digit of one input, with a byte for each point: all ones if the point has that digit.
"""

from typing import NamedTuple

import numpy as np

from ..jit import helper, kernel
from ..simd import load, lowest_bit, splat, store
from ..terms import Terms

_TABLE_PAYS_FROM = 24  # points; for fewer, it is quicker to work out just the sums that they need
_POINTS_AT_ONCE = 128  # four vectors of sign bytes


class Groups(NamedTuple):
    """A Walsh series, arranged for `walsh_sum`."""

    coefficients: np.ndarray  # (groups, 8), padded with zeros to a multiple of four groups
    starts: np.ndarray  # (groups + 1,) each group's range in the next two
    planes: np.ndarray  # a digit that the group uses
    masks: np.ndarray  # uint8: the group's terms that have that digit
    plane_digits: np.ndarray  # per plane, 64 * input + digit


@kernel
def _fill_groups(terms: Terms, plane_of: np.ndarray, slot: np.ndarray, groups: Groups) -> int:
    """Fill all of `groups` but the coefficients, and count the planes.

    Two work arrays start at -1: `plane_of` each digit, and the latest `slot` of each plane in ``groups.planes``.
    """
    filled = planes = 0
    for group in range(len(groups.coefficients)):
        for term in range(8 * group, min(8 * group + 8, len(terms.offsets) - 1)):
            for entry in range(terms.offsets[term], terms.offsets[term + 1]):
                value = terms.values[entry]
                while value:
                    digit = 64 * terms.inputs[entry] + lowest_bit(value)
                    value &= value - 1
                    if plane_of[digit] < 0:
                        plane_of[digit] = planes
                        groups.plane_digits[planes] = digit
                        planes += 1
                    plane = plane_of[digit]
                    if slot[plane] < groups.starts[group]:
                        slot[plane] = filled
                        groups.planes[filled] = plane
                        filled += 1
                    groups.masks[slot[plane]] |= 1 << (term & 7)
        groups.starts[group + 1] = filled
    return planes


def group_terms(terms: Terms, coefficients: np.ndarray) -> Groups:
    """Arrange a series in groups of eight terms, in the order given."""
    padded = np.zeros(-(-terms.size // 32) * 32)
    padded[: terms.size] = coefficients
    room = int(np.bitwise_count(terms.values).sum())
    digits = 64 * (int(terms.inputs.max(initial=0)) + 1)
    groups = Groups(
        padded.reshape(-1, 8),
        np.zeros(len(padded) // 8 + 1, np.int64),
        np.empty(room, np.int32),
        np.zeros(room, np.uint8),
        np.empty(digits, np.int64),
    )
    planes = _fill_groups(terms, np.full(digits, -1, np.int64), np.full(digits, -1, np.int64), groups)
    used = groups.starts[-1]
    return groups._replace(
        planes=groups.planes[:used].copy(),
        masks=groups.masks[:used].copy(),
        plane_digits=groups.plane_digits[:planes],
    )


@helper
def _sign_bytes(groups: Groups, group: int, planes: np.ndarray, signs: np.ndarray, row: int) -> None:
    """Fill ``signs[row]`` with a byte for each point, whose bit ``t`` is set if the group's term ``t`` is -1 there."""
    width = planes.shape[1]
    for point in range(0, width, _POINTS_AT_ONCE):
        a = b = c = d = splat(np.uint8(0))
        for entry in range(groups.starts[group], groups.starts[group + 1]):
            at = groups.planes[entry] * width + point
            mask = splat(groups.masks[entry])
            a = a ^ (load(planes, at) & mask)
            b = b ^ (load(planes, at + 32) & mask)
            c = c ^ (load(planes, at + 64) & mask)
            d = d ^ (load(planes, at + 96) & mask)
        at = row * width + point
        store(signs, at, a)
        store(signs, at + 32, b)
        store(signs, at + 64, c)
        store(signs, at + 96, d)


@helper
def _signed_sum(coefficients: np.ndarray, group: int, signs: int, terms: int) -> float:
    """Add up a group's first `terms` coefficients, each negated if its bit in `signs` is set."""
    value = 0.0
    for term in range(terms):
        value += coefficients[group, term] * (1.0 - 2.0 * (signs >> term & 1))
    return value


@helper
def _fill_table(coefficients: np.ndarray, group: int, tables: np.ndarray, row: int) -> None:
    """Fill ``tables[row]`` with a group's 256 signed sums, doubling the table for each term.

    Each entry rounds as `_signed_sum` does, so a value does not depend on the batch's size.
    """
    for signs in range(4):
        tables[row, signs] = _signed_sum(coefficients, group, signs, 2)
    for term in range(2, 8):
        coefficient = splat(coefficients[group, term])
        for at in range(256 * row, 256 * row + (1 << term), 4):
            partial = load(tables, at)
            store(tables, at, partial + coefficient)
            store(tables, at + (1 << term), partial - coefficient)


@kernel
def _add_groups(
    groups: Groups, words: np.ndarray, planes: np.ndarray, signs: np.ndarray, tables: np.ndarray, out: np.ndarray
) -> None:
    """Spread the points' digits into planes, and then add four groups at a time to `out`."""
    count = len(out)
    for plane in range(len(planes)):
        j = groups.plane_digits[plane] >> 6
        shift = np.uint64(63 - (groups.plane_digits[plane] & 63))
        for point in range(count):
            planes[plane, point] = -np.int64((words[j, point] >> shift) & np.uint64(1))
    for first in range(0, len(groups.coefficients), 4):
        for row in range(4):
            _sign_bytes(groups, first + row, planes, signs, row)
            if count >= _TABLE_PAYS_FROM:
                _fill_table(groups.coefficients, first + row, tables, row)
            else:
                for point in range(count):
                    byte = signs[row, point]
                    tables[row, byte] = _signed_sum(groups.coefficients, first + row, byte, 8)
        for point in range(count):
            out[point] += (tables[0, signs[0, point]] + tables[1, signs[1, point]]) + (
                tables[2, signs[2, point]] + tables[3, signs[3, point]]
            )


def walsh_sum(groups: Groups, words: np.ndarray, out: np.ndarray) -> None:
    """Add ``sum_k c_k wal_k(x)`` to ``out``. ``words`` is ``(inputs, points)``, digit ``l`` in bit ``64 - l``."""
    padded_points = -(-len(out) // _POINTS_AT_ONCE) * _POINTS_AT_ONCE
    planes = np.zeros((len(groups.plane_digits), padded_points), np.uint8)
    _add_groups(groups, words, planes, np.empty((4, planes.shape[1]), np.uint8), np.empty((4, 256)), out)
