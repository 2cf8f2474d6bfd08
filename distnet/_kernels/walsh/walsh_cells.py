"""A Walsh series on eight digital nets, seen through the nets' spectra.

A net's *spectrum* is the Walsh-Hadamard transform of the values on it, and a *cell* is one element of that. On a
net, a Walsh function has one nonzero cell, which is 1 or -1. A term's *code* holds the number of that cell and, in
bit 31, its sign. So products with the design matrix and its transpose need no transform. The code of a product of
two Walsh functions is the XOR of their codes.

The spectra lie end to end in one array of cells: net ``r`` has ``masks[r] + 1`` cells from ``starts[r]`` on.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..jit import helper, kernel
from ..simd import as_float, as_word, load, prefetch
from .nets import SIGN_BIT

NETS = 8  # so that a term's codes fill one vector
_STEPS = 64  # cells are rounded to bytes, in units of 1 / _STEPS of the least sum that `screen_products` looks for
_TOO_LARGE = -128  # the mark of a cell that does not fit in a byte
_AHEAD = 8  # pairs whose cells are fetched from memory together
_StartsAndMasks = tuple[np.ndarray, np.ndarray]


@helper
def _signed(value: float, code: np.uint32) -> float:
    """Return `value`, negated if the code's sign bit is set."""
    return as_float(as_word(value) ^ (np.uint64(code >> SIGN_BIT) << np.uint64(63)))


@kernel
def scatter(
    codes: np.ndarray, starts: np.ndarray, masks: np.ndarray, coefficients: np.ndarray, cells: np.ndarray
) -> None:
    """Add the series' spectra to ``cells``, for any number of nets."""
    for term in range(len(codes)):
        for net in range(len(starts)):
            code = codes[term, net]
            cells[starts[net] + (code & masks[net])] += _signed(coefficients[term], code)


@kernel
def gather(codes: np.ndarray, starts: np.ndarray, masks: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with each term's signed cells, summed over the nets. This is the transpose of `scatter`."""
    for term in range(len(codes)):
        total = 0.0
        for net in range(NETS):
            code = codes[term, net]
            total += _signed(cells[starts[net] + (code & masks[net])], code)
        out[term] = total


@kernel
def _round_cells(cells: np.ndarray, least: float, out: np.ndarray) -> None:
    """Round each cell to a byte, in steps of ``least / _STEPS``."""
    for cell in range(len(cells)):
        steps = np.rint(cells[cell] / least * _STEPS)
        out[cell] = np.int8(steps if abs(steps) < -_TOO_LARGE else _TOO_LARGE)


@intrinsic
def _may_reach(_: Any, rounded: Any, starts: Any, masks: Any, codes: Any) -> Any:
    """Tell from rounded cells whether a term's sum may be large enough. The last three are vectors over the nets."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = context.make_array(rounded)(context, builder, arguments[0]).data
        starts, masks, codes = arguments[1:]
        int32 = ir.IntType(32)
        int64 = ir.IntType(64)
        wide = codes.type
        narrow = ir.VectorType(ir.IntType(8), NETS)

        positions = builder.add(starts, builder.and_(codes, masks))
        steps = ir.Constant(narrow, ir.Undefined)
        for net in map(int32, range(NETS)):
            cell = builder.gep(table, [builder.zext(builder.extract_element(positions, net), int64)])
            steps = builder.insert_element(steps, builder.load(cell), net)
        overflows = builder.bitcast(builder.icmp_signed("==", steps, narrow(_TOO_LARGE)), ir.IntType(NETS))

        signs = builder.ashr(codes, wide(SIGN_BIT))  # 0 or -1, so that (x ^ sign) - sign is x or -x
        signed_steps = builder.sub(builder.xor(builder.sext(steps, wide), signs), signs)
        reduction = ir.FunctionType(int32, [wide])
        add_up = cgutils.get_or_insert_function(builder.module, reduction, "llvm.vector.reduce.add.v8i32")
        total = builder.call(add_up, [signed_steps])

        safe = _STEPS - NETS // 2 - 2  # each cell is off by half a step at most
        is_large = builder.icmp_unsigned(">", builder.add(total, int32(safe)), int32(2 * safe))  # |total| > safe
        return builder.or_(is_large, builder.icmp_unsigned("!=", overflows, overflows.type(0)))

    return types.boolean(rounded, starts, masks, codes), generate


@kernel
def _shortlist(
    left: np.ndarray,
    right: np.ndarray,
    ranges: np.ndarray,
    spectra: _StartsAndMasks,
    rounded: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """Fill `pairs` with those that the rounded cells cannot rule out, and count them."""
    starts = load(spectra[0], 0)
    masks = load(spectra[1], 0)
    count = 0
    for row in range(len(ranges)):
        left_codes = load(left, ranges[row, 0] * NETS)
        for k in range(ranges[row, 1], ranges[row, 2]):
            pairs[np.uint64(count), 0] = ranges[row, 0]
            pairs[np.uint64(count), 1] = k
            count += _may_reach(rounded, starts, masks, left_codes ^ load(right, k * NETS))
    return count


@kernel
def _confirm(
    left: np.ndarray,
    right: np.ndarray,
    spectra: _StartsAndMasks,
    cells: np.ndarray,
    least: float,
    pairs: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Move the pairs whose exact sum reaches `least` to the front, with (sum, standard error) in `sums`. Count them."""
    starts, masks = spectra
    count = 0
    for row in range(len(pairs)):
        ahead = min(row + _AHEAD, len(pairs) - 1)
        i = np.uint64(pairs[ahead, 0])
        k = np.uint64(pairs[ahead, 1])
        for net in range(NETS):
            prefetch(cells, np.int64(starts[net] + ((left[i, net] ^ right[k, net]) & masks[net])))
        i = np.uint64(pairs[row, 0])
        k = np.uint64(pairs[row, 1])
        total = 0.0
        squares = 0.0
        for net in range(NETS):
            code = left[i, net] ^ right[k, net]
            total += _signed(cells[starts[net] + (code & masks[net])], code)
        for net in range(NETS):
            code = left[i, net] ^ right[k, net]
            expected = total * (masks[net] + 1.0) / len(cells)  # a net's share goes by its size
            squares += (_signed(cells[starts[net] + (code & masks[net])], code) - expected) ** 2
        pairs[count, 0] = i
        pairs[count, 1] = k
        sums[count, 0] = total
        sums[count, 1] = np.sqrt(squares * NETS / (NETS - 1))
        count += abs(total) >= least
    return count


def screen_products(
    left: np.ndarray,
    right: np.ndarray,
    ranges: np.ndarray,
    starts: np.ndarray,
    masks: np.ndarray,
    cells: np.ndarray,
    least: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Gather at ``left[i] XOR right[k]`` for each row ``(i, first, stop)`` of ``ranges`` and ``first <= k < stop``.

    Returns the pairs ``(i, k)`` whose sum is at least ``least`` in size, each with the sum and the
    standard error that the nets' disagreement implies. Cells rounded to a byte stay in cache, and rule most pairs out.
    """
    rounded = np.empty(len(cells), np.int8)
    pairs = np.empty((int(np.sum(ranges[:, 2] - ranges[:, 1])), 2), np.int32)  # only the filled pages are touched
    _round_cells(cells, least, rounded)
    pairs = pairs[: _shortlist(left, right, ranges, (starts, masks), rounded, pairs)]
    sums = np.empty(pairs.shape)
    count = _confirm(left, right, (starts, masks), cells, least, pairs, sums)
    return pairs[:count], sums[:count]
