"""A Walsh series on eight nets, seen through the nets' spectra.

The spectra lie end to end in one array of cells: net ``r`` has ``masks[r] + 1`` cells from
``starts[r]`` on. On a net, a term is just its cell and its sign, so no transform is needed.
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

NETS = 8
_STEPS, _TOO_LARGE = 64, -128  # of a rounded cell: how many make the bar, and the mark of one that does not fit
_AHEAD = 8  # pairs whose cells are fetched from memory together
Place = tuple[np.ndarray, np.ndarray]  # starts and masks


@helper
def _signed(value: float, code: np.uint32) -> float:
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
    """Each term's signed cells, summed over the nets: the transpose of `scatter`."""
    for term in range(len(codes)):
        total = 0.0
        for net in range(NETS):
            code = codes[term, net]
            total += _signed(cells[starts[net] + (code & masks[net])], code)
        out[term] = total


@kernel
def _round_cells(cells: np.ndarray, least: float, out: np.ndarray) -> None:
    for cell in range(len(cells)):
        steps = np.rint(cells[cell] / least * _STEPS)
        out[cell] = np.int8(steps if abs(steps) < -_TOO_LARGE else _TOO_LARGE)


@intrinsic
def _may_reach(_: Any, rounded: Any, starts: Any, masks: Any, codes: Any) -> Any:
    """Whether a sum may reach the bar, by its rounded cells. The last three are vectors over the nets."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, (starts, masks, codes) = context.make_array(rounded)(context, builder, arguments[0]).data, arguments[1:]
        int32, int64, wide, narrow = ir.IntType(32), ir.IntType(64), codes.type, ir.VectorType(ir.IntType(8), NETS)
        places, steps = builder.add(starts, builder.and_(codes, masks)), ir.Constant(narrow, ir.Undefined)
        for net in map(int32, range(NETS)):
            cell = builder.gep(table, [builder.zext(builder.extract_element(places, net), int64)])
            steps = builder.insert_element(steps, builder.load(cell), net)
        unfit = builder.bitcast(builder.icmp_signed("==", steps, narrow(_TOO_LARGE)), ir.IntType(NETS))
        signs = builder.ashr(codes, wide(SIGN_BIT))
        kind = ir.FunctionType(int32, [wide])
        add_up = cgutils.get_or_insert_function(builder.module, kind, "llvm.vector.reduce.add.v8i32")
        total = builder.call(add_up, [builder.sub(builder.xor(builder.sext(steps, wide), signs), signs)])
        safe = _STEPS - NETS // 2 - 2  # each cell is off by half a step at most
        large = builder.icmp_unsigned(">", builder.add(total, int32(safe)), int32(2 * safe))
        return builder.or_(large, builder.icmp_unsigned("!=", unfit, unfit.type(0)))

    return types.boolean(rounded, starts, masks, codes), generate


@kernel
def _shortlist(
    left: np.ndarray, right: np.ndarray, ranges: np.ndarray, place: Place, rounded: np.ndarray, pairs: np.ndarray
) -> int:
    starts, masks, count = load(place[0], 0), load(place[1], 0), 0
    for row in range(len(ranges)):
        own = load(left, ranges[row, 0] * NETS)
        for k in range(ranges[row, 1], ranges[row, 2]):
            pairs[np.uint64(count), 0], pairs[np.uint64(count), 1] = ranges[row, 0], k
            count += _may_reach(rounded, starts, masks, own ^ load(right, k * NETS))
    return count


@kernel
def _confirm(
    left: np.ndarray,
    right: np.ndarray,
    place: Place,
    cells: np.ndarray,
    least: float,
    pairs: np.ndarray,
    sums: np.ndarray,
) -> int:
    (starts, masks), found = place, 0
    for row in range(len(pairs)):
        ahead = min(row + _AHEAD, len(pairs) - 1)
        i, k = np.uint64(pairs[ahead, 0]), np.uint64(pairs[ahead, 1])
        for net in range(NETS):
            prefetch(cells, np.int64(starts[net] + ((left[i, net] ^ right[k, net]) & masks[net])))
        i, k, total, squares = np.uint64(pairs[row, 0]), np.uint64(pairs[row, 1]), 0.0, 0.0
        for net in range(NETS):
            code = left[i, net] ^ right[k, net]
            total += _signed(cells[starts[net] + (code & masks[net])], code)
        for net in range(NETS):
            code = left[i, net] ^ right[k, net]
            expected = total * (masks[net] + 1.0) / len(cells)
            squares += (_signed(cells[starts[net] + (code & masks[net])], code) - expected) ** 2
        pairs[found, 0], pairs[found, 1] = i, k
        sums[found, 0], sums[found, 1] = total, np.sqrt(squares * NETS / (NETS - 1))
        found += abs(total) >= least
    return found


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
    found = _confirm(left, right, (starts, masks), cells, least, pairs, sums)
    return pairs[:found], sums[:found]
