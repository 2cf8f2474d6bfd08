"""Products of a sparse tensor polynomial basis with vectors, without forming its matrix.

Points go in *tiles* of one wide vector, in the precision of the variables. For each tile, a *table* has a row for
every one-input polynomial in use, and a term is a product of such rows. Terms that differ only in their first
factor form a *group*: ``c_1 p_1(x) q(y) + c_2 p_2(x) q(y)`` is worked out as ``(c_1 p_1(x) + c_2 p_2(x)) q(y)``.
Here ``p_1`` and ``p_2`` are the terms' *member* factors, and ``q`` is the group's *shared* one.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..jit import allocating_kernel, helper, kernel
from ..simd import VECTOR_BYTES, WIDE_BYTES, fold, load, load_wide, splat_wide, store
from ..terms import Terms, offsets_of

_TILE = WIDE_BYTES // 4  # points; a whole number of tiles in either precision
_CONSTANT_ROW = np.ones((1, 2))  # stands in the recurrence for table row 0
_ROW_BITS = 32  # of a factor's sort key, which hold its table row; the rank of its input lies above them


class Layout(NamedTuple):
    """A list of terms, in groups. Table row 0 is the constant."""

    first_row: np.ndarray  # (variables + 1,): variable v has the degrees 1, 2, ... from this table row on
    recurrence: np.ndarray  # (rows, 3): p_n = ((t - a) p_{n-1} - b p_{n-2}) c, as (a, b, c)
    shared_starts: np.ndarray  # (groups + 1,) ranges in shared_rows; unsigned, to spare the checks for wraparound
    shared_rows: np.ndarray  # the table rows of the groups' shared factors
    own_starts: np.ndarray  # (groups + 1,) ranges in the next two
    own_rows: np.ndarray  # (terms,) the table row of each term's own factor
    original_indices: np.ndarray  # (terms,) each term's number in the original list


@kernel
def _group(offsets: np.ndarray, keys: np.ndarray, spare: np.ndarray, tally: np.ndarray, out: Layout) -> int:
    """Fill all of `out` but its first two arrays, and count the groups.

    `keys` has a sort key for each entry of the terms, and is overwritten. `spare` and `tally` are workspace.
    """
    count = len(offsets) - 1
    # Sort each term's factors by insertion, and then keep just their table rows.
    longest = 0
    for term in range(count):
        longest = max(longest, offsets[term + 1] - offsets[term])
        out.original_indices[term] = term
        for at in range(offsets[term] + 1, offsets[term + 1]):
            while at > offsets[term] and keys[at] < keys[at - 1]:
                keys[at], keys[at - 1] = keys[at - 1], keys[at]
                at -= 1
    for at in range(len(keys)):
        keys[at] &= (1 << _ROW_BITS) - 1

    # A radix sort, in which the last factor counts most, makes neighbours of the terms of a group.
    for place in range(longest):
        for row in range(len(tally)):
            tally[row] = 0
        for n in range(count):
            term = out.original_indices[n]
            spare[n] = term
            out.own_rows[n] = keys[offsets[term] + place] if offsets[term] + place < offsets[term + 1] else 0
            tally[out.own_rows[n] + 1] += 1
        for row in range(1, len(tally)):
            tally[row] += tally[row - 1]
        for n in range(count):
            out.original_indices[tally[out.own_rows[n]]] = spare[n]
            tally[out.own_rows[n]] += 1

    # Begin a new group wherever the factors after the first change.
    groups = 0
    start = 0  # of the latest group's shared rows
    filled = 0
    for n in range(count):
        first = offsets[out.original_indices[n]]
        stop = offsets[out.original_indices[n] + 1]
        out.own_rows[n] = keys[first] if stop > first else 0
        shared = max(stop - first - 1, 0)
        is_new = n == 0 or shared != filled - start
        for at in range(0 if is_new else shared):
            is_new |= keys[first + 1 + at] != out.shared_rows[start + at]
        if is_new:
            start = filled
            out.own_starts[groups] = n
            out.shared_starts[groups] = start
            groups += 1
            for at in range(shared):
                out.shared_rows[start + at] = keys[first + 1 + at]
            filled += shared
    out.own_starts[groups] = count
    out.shared_starts[groups] = filled
    return groups


def _table_recurrence(recurrences: list[np.ndarray], degrees: np.ndarray) -> np.ndarray:
    """Join the inputs' recurrences, each up to its degree, in the form of `Layout.recurrence`."""
    needed = [rows[:degree] for rows, degree in zip(recurrences, degrees.tolist(), strict=True)]
    pairs = np.concatenate([_CONSTANT_ROW, *needed])
    recurrence = np.ones((len(pairs), 3))
    recurrence[:, 0] = pairs[:, 0]
    recurrence[1:, 1] = pairs[:-1, 1]
    recurrence[:, 2] = 1 / pairs[:, 1]
    return recurrence


def _split_given(first_row: np.ndarray, given: Sequence[int]) -> np.ndarray:
    """Make a separate variable of every table row of the inputs at the places `given`."""
    edges = first_row.tolist()
    starts: list[int] = []
    for place, (start, stop) in enumerate(itertools.pairwise(edges)):
        starts.extend(range(start, stop) if place in given else [start])
    return np.array([*starts, edges[-1]])


def lay_out(terms: Terms, used: np.ndarray, recurrences: list[np.ndarray], given: Sequence[int] = ()) -> Layout:
    """Arrange terms for the kernels of this module.

    `used` lists the terms' inputs, ascending. For each, `recurrences` has the rows ``(a_n, b_{n+1})`` of
    ``b_{n+1} p_{n+1} = (t - a_n) p_n - b_n p_{n-1}``. For the inputs at the places `given` in `used`, the caller
    evaluates the functions, and passes each as a variable.
    """
    place_of_input = np.zeros(used[-1] + 1 if len(used) else 0, np.int64)
    place_of_input[used] = np.arange(len(used))
    places = place_of_input.take(terms.inputs)
    degrees = np.zeros(len(used), np.int64)
    np.maximum.at(degrees, places, terms.values)
    first_row = offsets_of(degrees) + 1
    recurrence = _table_recurrence(recurrences, degrees)

    # The busiest input comes first in each term, which makes the groups large.
    rank = (-np.bincount(places, minlength=len(used))).argsort(kind="stable").argsort()
    keys = ((rank << _ROW_BITS) + first_row[:-1] - 1).take(places) + terms.values
    if len(given):
        first_row = _split_given(first_row, given)

    spare, own_rows, original_indices = np.empty((3, terms.size), np.int64)
    shared_starts, own_starts = np.empty((2, terms.size + 1), np.uint64)
    out = Layout(first_row, recurrence, shared_starts, np.empty_like(keys), own_starts, own_rows, original_indices)
    groups = _group(terms.offsets, keys, spare, np.empty(len(recurrence) + 1, np.int64), out)
    shared_rows = out.shared_rows[: shared_starts[groups]]
    ends = slice(groups + 1)
    return Layout(first_row, recurrence, shared_starts[ends], shared_rows, own_starts[ends], own_rows, original_indices)


@helper
def _fill_table(layout: Layout, variables: np.ndarray, point: int, table: np.ndarray) -> None:
    """Evaluate every one-input polynomial on the tile that begins at `point`, by its recurrence."""
    real = table.dtype.type
    wide = WIDE_BYTES // table.itemsize
    store(table, 0, splat_wide(real(1)))
    for variable in range(len(layout.first_row) - 1):
        at = variable * variables.shape[1] + point
        first = layout.first_row[variable]
        for row in range(first, layout.first_row[variable + 1]):
            value = load_wide(variables, at) - splat_wide(real(layout.recurrence[row, 0]))
            if row > first:
                previous = load_wide(table, (row - 1) * wide)
                before_previous = load_wide(table, (row - 2) * wide if row > first + 1 else 0)
                value = value * previous - before_previous * splat_wide(real(layout.recurrence[row, 1]))
            store(table, row * wide, value * splat_wide(real(layout.recurrence[row, 2])))


@allocating_kernel
def _new_table(layout: Layout, variables: np.ndarray) -> np.ndarray:
    """Allocate a table that is aligned with cache lines, so that no load straddles two."""
    buffer = np.empty((len(layout.recurrence) + 1) * WIDE_BYTES // variables.itemsize, variables.dtype)
    return buffer[(64 - np.int64(buffer.ctypes.data) % 64) // variables.itemsize :]


@allocating_kernel
def polynomial_sum(layout: Layout, coefficients: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Return ``sum_k c_k p_k`` at each point. `variables` is ``(variables, points)``, in whole tiles."""
    out = np.zeros(variables.shape[1], variables.dtype)
    ordered = np.empty(len(coefficients), variables.dtype)
    table = _new_table(layout, variables)
    wide = WIDE_BYTES // variables.itemsize
    for member in range(len(ordered)):
        ordered[member] = coefficients[layout.original_indices[member]]
    for point in range(0, len(out), wide):
        _fill_table(layout, variables, point, table)
        for group in range(len(layout.own_starts) - 1):
            member = layout.own_starts[group]
            stop = layout.own_starts[group + 1]
            value = load_wide(table, layout.own_rows[member] * wide) * splat_wide(ordered[member])
            for other in range(member + np.uint64(1), stop):
                value = value + load_wide(table, layout.own_rows[other] * wide) * splat_wide(ordered[other])
            for shared in range(layout.shared_starts[group], layout.shared_starts[group + 1]):
                value = value * load_wide(table, layout.shared_rows[shared] * wide)
            store(out, point, load_wide(out, point) + value)
    return out


@allocating_kernel
def polynomial_moments(layout: Layout, weights: np.ndarray, variables: np.ndarray, squared: bool) -> np.ndarray:
    """Return ``sum_i weights[i] p_k(x_i)`` for each term ``k``, or the same with ``p_k`` squared.

    Unless it is squared, this is the transpose of `polynomial_sum`.
    """
    table = _new_table(layout, variables)
    wide = WIDE_BYTES // variables.itemsize
    lanes = VECTOR_BYTES // variables.itemsize
    sums = np.zeros((len(layout.original_indices), lanes), variables.dtype)
    for point in range(0, len(weights), wide):
        _fill_table(layout, variables, point, table)
        if squared:
            for row in range(0, len(layout.recurrence) * wide, wide):
                store(table, row, load_wide(table, row) * load_wide(table, row))
        for group in range(len(layout.own_starts) - 1):
            value = load_wide(weights, point)
            for shared in range(layout.shared_starts[group], layout.shared_starts[group + 1]):
                value = value * load_wide(table, layout.shared_rows[shared] * wide)
            for member in range(layout.own_starts[group], layout.own_starts[group + 1]):
                at = np.int64(member) * lanes
                store(sums, at, load(sums, at) + fold(value * load_wide(table, layout.own_rows[member] * wide)))
    out = np.zeros(len(sums))
    for member in range(len(out)):
        for lane in range(lanes):
            out[layout.original_indices[member]] += sums[member, lane]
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
            for member in range(layout.own_starts[group], layout.own_starts[group + 1]):
                value = load_wide(table, layout.own_rows[member] * wide) * factor
                store(matrix, layout.original_indices[member] * points + point, value)


def basis_matrix(layout: Layout, variables: np.ndarray) -> np.ndarray:
    """Return the ``(terms, points)`` values of the terms, for the few points at which the matrix itself is wanted."""
    tiled = in_tiles(variables)
    matrix = np.empty((len(layout.original_indices), tiled.shape[1]))
    _fill_matrix(layout, tiled, _new_table(layout, tiled), matrix)
    return matrix[:, : variables.shape[1]]


def in_tiles(rows: np.ndarray) -> np.ndarray:
    """Copy `rows`, with the last axis padded with zeros to whole tiles."""
    padded = np.zeros((*rows.shape[:-1], -(-rows.shape[-1] // _TILE) * _TILE))
    padded[..., : rows.shape[-1]] = rows
    return padded
