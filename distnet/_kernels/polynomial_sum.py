"""Products of a sparse tensor polynomial basis with vectors, without ever forming its matrix.

Points go in tiles of ``WIDE``. Per tile, a table holds every one-input polynomial in use. Terms that
differ only in their first factor form a group, which multiplies by the other factors once.
"""

from typing import NamedTuple

import numpy as np

from .jit import helper, kernel
from .simd import WIDE, fold, load, load_wide, splat_wide, store
from .terms import Terms, offsets_of


class Layout(NamedTuple):
    """Table row 0 is the constant; variable ``v`` has degrees 1, 2, ... from row ``first_row[v]`` on."""

    first_row: np.ndarray  # (variables + 1,)
    recurrence: np.ndarray  # (rows, 3): p_n = ((t - a) p_{n-1} - b p_{n-2}) c, as (a, b, c)
    shared_starts: np.ndarray  # (groups + 1,) ranges in shared_rows
    shared_rows: np.ndarray
    own_starts: np.ndarray  # (groups + 1,) ranges in the next two
    own_rows: np.ndarray
    own_terms: np.ndarray


def lay_out(terms: Terms, used: np.ndarray, recurrences: list[np.ndarray]) -> Layout:
    """``used`` lists the terms' inputs, ascending. For each, ``recurrences`` has the rows ``(a_n, b_{n+1})``
    of ``b_{n+1} p_{n+1} = (t - a_n) p_n - b_n p_{n-1}``."""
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
    return Layout(
        first_row,
        recurrence,
        offsets_of(np.count_nonzero(shared, axis=1)),
        shared[shared > 0],
        np.append(firsts, len(rows)),
        np.ascontiguousarray(rows[:, 0]),
        order,
    )


@helper
def _fill_table(layout: Layout, variables: np.ndarray, point: int, table: np.ndarray) -> None:
    store(table, 0, splat_wide(1.0))
    for variable in range(len(layout.first_row) - 1):
        at = variable * variables.shape[1] + point
        first = layout.first_row[variable]
        for row in range(first, layout.first_row[variable + 1]):
            value = load_wide(variables, at) - splat_wide(layout.recurrence[row, 0])
            if row > first:
                before = load_wide(table, (row - 2) * WIDE if row > first + 1 else 0)
                value = value * load_wide(table, (row - 1) * WIDE) - before * splat_wide(layout.recurrence[row, 1])
            store(table, row * WIDE, value * splat_wide(layout.recurrence[row, 2]))


@helper
def _aligned(buffer: np.ndarray) -> np.ndarray:
    return buffer[(-buffer.ctypes.data // 8) % 8 :]


@kernel
def polynomial_sum(layout: Layout, coefficients: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """``sum_k c_k p_k`` at each point. ``variables`` is ``(variables, points)``, in whole tiles."""
    out = np.zeros(variables.shape[1])
    table = _aligned(np.empty((len(layout.recurrence) + 1) * WIDE))
    ordered = np.empty(len(coefficients))
    for own in range(len(ordered)):
        ordered[own] = coefficients[layout.own_terms[own]]
    for point in range(0, len(out), WIDE):
        _fill_table(layout, variables, point, table)
        for group in range(len(layout.own_starts) - 1):
            value = splat_wide(0.0)
            for own in range(layout.own_starts[group], layout.own_starts[group + 1]):
                value = value + load_wide(table, layout.own_rows[own] * WIDE) * splat_wide(ordered[own])
            for shared in range(layout.shared_starts[group], layout.shared_starts[group + 1]):
                value = value * load_wide(table, layout.shared_rows[shared] * WIDE)
            store(out, point, load_wide(out, point) + value)
    return out


@kernel
def polynomial_moments(layout: Layout, weights: np.ndarray, variables: np.ndarray, squared: bool) -> np.ndarray:
    """For each term, ``sum_i weights[i] p_k(x_i)``, or the same with ``p_k`` squared."""
    table = _aligned(np.empty((len(layout.recurrence) + 1) * WIDE))
    sums = np.zeros((len(layout.own_terms), 4))
    for point in range(0, len(weights), WIDE):
        _fill_table(layout, variables, point, table)
        if squared:
            for at in range(0, len(layout.recurrence) * WIDE, WIDE):
                store(table, at, load_wide(table, at) * load_wide(table, at))
        for group in range(len(layout.own_starts) - 1):
            value = load_wide(weights, point)
            for shared in range(layout.shared_starts[group], layout.shared_starts[group + 1]):
                value = value * load_wide(table, layout.shared_rows[shared] * WIDE)
            for own in range(layout.own_starts[group], layout.own_starts[group + 1]):
                product = fold(value * load_wide(table, layout.own_rows[own] * WIDE))
                store(sums, 4 * own, load(sums, 4 * own) + product)
    out = np.empty(len(sums))
    for own in range(len(out)):
        out[layout.own_terms[own]] = (sums[own, 0] + sums[own, 2]) + (sums[own, 1] + sums[own, 3])
    return out


def in_tiles(rows: np.ndarray) -> np.ndarray:
    """``rows`` with its last axis padded with zeros to whole tiles."""
    padded = np.zeros((*rows.shape[:-1], -(-rows.shape[-1] // WIDE) * WIDE))
    padded[..., : rows.shape[-1]] = rows
    return padded
