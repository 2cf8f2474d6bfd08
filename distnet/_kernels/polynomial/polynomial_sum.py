"""Products of a sparse tensor polynomial basis with vectors, without forming its matrix.

Points go in tiles of one wide vector, in the precision of the variables. Per tile, a table holds every
one-input polynomial in use. Terms that differ only in their first factor form a group, which multiplies by the
other factors once.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..jit import allocating_kernel, helper, kernel
from ..simd import WIDE_BYTES, fold, load, load_wide, splat_wide, store
from ..terms import Terms, offsets_of

_TILE = WIDE_BYTES // 4  # points; a whole number of tiles in either precision
_FIRST_PAIR = np.ones((1, 2))


class Layout(NamedTuple):
    """Table row 0 is the constant; variable ``v`` has degrees 1, 2, ... from row ``first_row[v]`` on."""

    first_row: np.ndarray  # (variables + 1,)
    recurrence: np.ndarray  # (rows, 3): p_n = ((t - a) p_{n-1} - b p_{n-2}) c, as (a, b, c)
    shared_starts: np.ndarray  # (groups + 1,) ranges in shared_rows; unsigned, to spare the checks for wraparound
    shared_rows: np.ndarray
    own_starts: np.ndarray  # (groups + 1,) ranges in the next two
    own_rows: np.ndarray
    own_terms: np.ndarray


@kernel
def _group(offsets: np.ndarray, keys: np.ndarray, room: np.ndarray, tally: np.ndarray, out: Layout) -> int:
    """Fills all of ``out`` but its first two arrays, and counts the groups. A key is a rank and then a table row."""
    count, longest = len(offsets) - 1, 0
    for term in range(count):
        longest, out.own_terms[term] = max(longest, offsets[term + 1] - offsets[term]), term
        for at in range(offsets[term] + 1, offsets[term + 1]):
            while at > offsets[term] and keys[at] < keys[at - 1]:
                keys[at], keys[at - 1], at = keys[at - 1], keys[at], at - 1
    for at in range(len(keys)):
        keys[at] &= 0xFFFFFFFF
    for place in range(longest):  # a radix sort, whose last factor counts most
        for row in range(len(tally)):
            tally[row] = 0
        for n in range(count):
            room[n] = term = out.own_terms[n]
            out.own_rows[n] = keys[offsets[term] + place] if offsets[term] + place < offsets[term + 1] else 0
            tally[out.own_rows[n] + 1] += 1
        for row in range(1, len(tally)):
            tally[row] += tally[row - 1]
        for n in range(count):
            out.own_terms[tally[out.own_rows[n]]] = room[n]
            tally[out.own_rows[n]] += 1
    groups, start, filled = 0, 0, 0
    for n in range(count):
        first, stop = offsets[out.own_terms[n]], offsets[out.own_terms[n] + 1]
        out.own_rows[n], others = keys[first] if stop > first else 0, max(stop - first - 1, 0)
        is_new = n == 0 or others != filled - start
        for at in range(0 if is_new else others):
            is_new |= keys[first + 1 + at] != out.shared_rows[start + at]
        if is_new:
            out.own_starts[groups], out.shared_starts[groups], start, groups = n, filled, filled, groups + 1
            for at in range(others):
                out.shared_rows[start + at] = keys[first + 1 + at]
            filled += others
    out.own_starts[groups], out.shared_starts[groups] = count, filled
    return groups


def lay_out(terms: Terms, used: np.ndarray, recurrences: list[np.ndarray], given: Sequence[int] = ()) -> Layout:
    """``used`` lists the terms' inputs, ascending. For each, ``recurrences`` has the rows ``(a_n, b_{n+1})``
    of ``b_{n+1} p_{n+1} = (t - a_n) p_n - b_n p_{n-1}``. The functions of the inputs at the places ``given`` are each
    a variable of their own."""
    places, degrees = np.zeros(used[-1] + 1 if len(used) else 0, np.int64), np.zeros(len(used), np.int64)
    places[used] = np.arange(len(used))
    np.maximum.at(degrees, variable := places.take(terms.inputs), terms.values)
    first_row = offsets_of(degrees) + 1
    pairs = np.concatenate([_FIRST_PAIR, *(own[:n] for own, n in zip(recurrences, degrees.tolist(), strict=True))])
    recurrence = np.ones((len(pairs), 3))
    recurrence[:, 0], recurrence[1:, 1], recurrence[:, 2] = pairs[:, 0], pairs[:-1, 1], 1 / pairs[:, 1]
    # The busiest input comes first in each term, which makes the groups large.
    rank = (-np.bincount(variable, minlength=len(used))).argsort(kind="stable").argsort()
    keys = ((rank << 32) + first_row[:-1] - 1).take(variable) + terms.values
    if len(given):
        starts = first_row.tolist()
        own = (range(a, b) if n in given else [a] for n, (a, b) in enumerate(itertools.pairwise(starts)))
        first_row = np.array([*itertools.chain(*own), starts[-1]])
    (room, own_rows, order), (shared, owned) = np.empty((3, terms.size), np.int64), np.empty((2, terms.size + 1), "u8")
    out = Layout(first_row, recurrence, shared, np.empty_like(keys), owned, own_rows, order)
    groups = _group(terms.offsets, keys, room, np.empty(len(pairs) + 1, np.int64), out)
    rows = out.shared_rows[: shared[groups]]
    return Layout(first_row, recurrence, shared[: groups + 1], rows, owned[: groups + 1], own_rows, order)


@helper
def _fill_table(layout: Layout, variables: np.ndarray, point: int, table: np.ndarray) -> None:
    real, wide = table.dtype.type, WIDE_BYTES // table.itemsize
    store(table, 0, splat_wide(real(1)))
    for variable in range(len(layout.first_row) - 1):
        at = variable * variables.shape[1] + point
        first = layout.first_row[variable]
        for row in range(first, layout.first_row[variable + 1]):
            value = load_wide(variables, at) - splat_wide(real(layout.recurrence[row, 0]))
            if row > first:
                before = load_wide(table, (row - 2) * wide if row > first + 1 else 0)
                value = value * load_wide(table, (row - 1) * wide) - before * splat_wide(
                    real(layout.recurrence[row, 1])
                )
            store(table, row * wide, value * splat_wide(real(layout.recurrence[row, 2])))


@allocating_kernel
def _new_table(layout: Layout, variables: np.ndarray) -> np.ndarray:
    """Aligned with cache lines, so that no load straddles two."""
    buffer = np.empty((len(layout.recurrence) + 1) * WIDE_BYTES // variables.itemsize, variables.dtype)
    return buffer[(64 - np.int64(buffer.ctypes.data) % 64) // variables.itemsize :]


@allocating_kernel
def polynomial_sum(layout: Layout, coefficients: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """``sum_k c_k p_k`` at each point. ``variables`` is ``(variables, points)``, in whole tiles."""
    out, ordered = np.zeros(variables.shape[1], variables.dtype), np.empty(len(coefficients), variables.dtype)
    table, wide = _new_table(layout, variables), WIDE_BYTES // variables.itemsize
    for own in range(len(ordered)):
        ordered[own] = coefficients[layout.own_terms[own]]
    for point in range(0, len(out), wide):
        _fill_table(layout, variables, point, table)
        for group in range(len(layout.own_starts) - 1):
            own, stop = layout.own_starts[group], layout.own_starts[group + 1]
            value = load_wide(table, layout.own_rows[own] * wide) * splat_wide(ordered[own])
            for other in range(own + np.uint64(1), stop):
                value = value + load_wide(table, layout.own_rows[other] * wide) * splat_wide(ordered[other])
            for shared in range(layout.shared_starts[group], layout.shared_starts[group + 1]):
                value = value * load_wide(table, layout.shared_rows[shared] * wide)
            store(out, point, load_wide(out, point) + value)
    return out


@allocating_kernel
def polynomial_moments(layout: Layout, weights: np.ndarray, variables: np.ndarray, squared: bool) -> np.ndarray:
    """For each term, ``sum_i weights[i] p_k(x_i)``, or the same with ``p_k`` squared."""
    table, wide = _new_table(layout, variables), WIDE_BYTES // variables.itemsize
    lanes = 32 // variables.itemsize
    sums = np.zeros((len(layout.own_terms), lanes), variables.dtype)
    for point in range(0, len(weights), wide):
        _fill_table(layout, variables, point, table)
        if squared:
            for row in range(0, len(layout.recurrence) * wide, wide):
                store(table, row, load_wide(table, row) * load_wide(table, row))
        for group in range(len(layout.own_starts) - 1):
            value = load_wide(weights, point)
            for shared in range(layout.shared_starts[group], layout.shared_starts[group + 1]):
                value = value * load_wide(table, layout.shared_rows[shared] * wide)
            for own in range(layout.own_starts[group], layout.own_starts[group + 1]):
                at = np.int64(own) * lanes
                store(sums, at, load(sums, at) + fold(value * load_wide(table, layout.own_rows[own] * wide)))
    out = np.zeros(len(sums))
    for own in range(len(out)):
        for lane in range(lanes):
            out[layout.own_terms[own]] += sums[own, lane]
    return out


@kernel
def _fill_matrix(layout: Layout, variables: np.ndarray, table: np.ndarray, matrix: np.ndarray) -> None:
    """Write each term's values into its row of `matrix`. The points come in whole tiles."""
    wide = WIDE_BYTES // variables.itemsize
    points = variables.shape[1]
    for point in range(0, points, wide):
        _fill_table(layout, variables, point, table)
        for group in range(len(layout.own_starts) - 1):
            factor = splat_wide(1.0)
            for shared in range(layout.shared_starts[group], layout.shared_starts[group + 1]):
                factor = factor * load_wide(table, layout.shared_rows[shared] * wide)
            for own in range(layout.own_starts[group], layout.own_starts[group + 1]):
                value = load_wide(table, layout.own_rows[own] * wide) * factor
                store(matrix, layout.own_terms[own] * points + point, value)


def basis_matrix(layout: Layout, variables: np.ndarray) -> np.ndarray:
    """Return the ``(terms, points)`` values of the terms, for the few points at which the matrix itself is wanted."""
    tiled = in_tiles(variables)
    matrix = np.empty((len(layout.own_terms), tiled.shape[1]))
    _fill_matrix(layout, tiled, _new_table(layout, tiled), matrix)
    return matrix[:, : variables.shape[1]]


def in_tiles(rows: np.ndarray) -> np.ndarray:
    """``rows`` with its last axis padded with zeros to whole tiles."""
    padded = np.zeros((*rows.shape[:-1], -(-rows.shape[-1] // _TILE) * _TILE))
    padded[..., : rows.shape[-1]] = rows
    return padded
