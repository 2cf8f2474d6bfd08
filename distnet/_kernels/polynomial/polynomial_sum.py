"""Products of a sparse tensor polynomial basis with vectors, without forming its matrix.

Points go in tiles of one wide vector, in the precision of the variables. Per tile, a table holds every
one-input polynomial in use. Terms that differ only in their first factor form a group, which multiplies by the
other factors once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..jit import allocating_kernel, helper
from ..simd import WIDE_BYTES, fold, load, load_wide, splat_wide, store
from ..terms import Terms, offsets_of

_TILE = WIDE_BYTES // 4  # points; a whole number of tiles in either precision


class Layout(NamedTuple):
    """Table row 0 is the constant; variable ``v`` has degrees 1, 2, ... from row ``first_row[v]`` on."""

    first_row: np.ndarray  # (variables + 1,)
    recurrence: np.ndarray  # (rows, 3): p_n = ((t - a) p_{n-1} - b p_{n-2}) c, as (a, b, c)
    shared_starts: np.ndarray  # (groups + 1,) ranges in shared_rows; unsigned, to spare the checks for wraparound
    shared_rows: np.ndarray
    own_starts: np.ndarray  # (groups + 1,) ranges in the next two
    own_rows: np.ndarray
    own_terms: np.ndarray


def lay_out(terms: Terms, used: np.ndarray, recurrences: list[np.ndarray], given: Sequence[int] = ()) -> Layout:
    """``used`` lists the terms' inputs, ascending. For each, ``recurrences`` has the rows ``(a_n, b_{n+1})``
    of ``b_{n+1} p_{n+1} = (t - a_n) p_n - b_n p_{n-1}``. The functions of the inputs at the places ``given`` are each
    a variable of their own."""
    variable = np.searchsorted(used, terms.inputs)
    degrees = np.zeros(len(used), np.int64)
    np.maximum.at(degrees, variable, terms.values)
    first_row = offsets_of(degrees) + 1
    pairs = np.vstack([np.ones((1, 2)), *(own[:degree] for own, degree in zip(recurrences, degrees, strict=True))])
    recurrence = np.column_stack([pairs[:, 0], np.roll(pairs[:, 1], 1), 1 / pairs[:, 1]])
    # The busiest input comes first in each term, which makes the groups large.
    rank = np.argsort(np.argsort(-np.bincount(variable, minlength=len(used)), kind="stable"))
    owners = terms.owners
    entries = np.argsort(owners * len(used) + rank[variable])
    rows = np.zeros((terms.size, max(2, int(terms.lengths.max(initial=0)))), np.int64)
    rows[owners, np.arange(len(owners)) - terms.offsets[owners]] = (first_row[variable] + terms.values - 1)[entries]
    order = np.lexsort(rows.T)
    rows = rows[order]
    firsts = np.flatnonzero(np.append(True, np.any(rows[1:, 1:] != rows[:-1, 1:], axis=1))[: len(rows)])
    shared = rows[firsts, 1:]
    if len(given):
        apart = np.isin(np.arange(len(used)), given)
        starts = [np.arange(*first_row[place : place + 2]) for place in given]
        first_row = np.sort(np.concatenate([first_row[:-1][~apart], *starts, first_row[-1:]]))
    return Layout(
        first_row,
        recurrence,
        offsets_of(np.count_nonzero(shared, axis=1)).astype(np.uint64),
        shared[shared > 0],
        np.append(firsts, len(rows)).astype(np.uint64),
        np.ascontiguousarray(rows[:, 0]),
        order,
    )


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


def basis_matrix(layout: Layout, variables: np.ndarray) -> np.ndarray:
    """``(terms, points)``, for the few points at which the matrix itself is wanted."""
    table = np.ones((len(layout.recurrence), variables.shape[1]))
    for variable, first, stop in zip(variables, layout.first_row, layout.first_row[1:], strict=False):
        before, value = 0.0, table[0]
        for row in range(first, stop):
            a, b, c = layout.recurrence[row]
            table[row] = ((variable - a) * value - b * before) * c
            before, value = value, table[row]
    matrix = np.empty((len(layout.own_terms), variables.shape[1]))
    for group in range(len(layout.own_starts) - 1):
        own, shared = (slice(*starts[group : group + 2]) for starts in (layout.own_starts, layout.shared_starts))
        matrix[layout.own_terms[own]] = table[layout.own_rows[own]] * table[layout.shared_rows[shared]].prod(axis=0)
    return matrix


def in_tiles(rows: np.ndarray) -> np.ndarray:
    """``rows`` with its last axis padded with zeros to whole tiles."""
    padded = np.zeros((*rows.shape[:-1], -(-rows.shape[-1] // _TILE) * _TILE))
    padded[..., : rows.shape[-1]] = rows
    return padded
