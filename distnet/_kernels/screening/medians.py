"""Medians of many short columns at once."""

import functools

import numpy as np

from ..jit import kernel
from ..simd import WIDE_BYTES, load, load_wide, ordered, splat, store

_TILE = 64


@functools.cache
def _median_network(size: int) -> np.ndarray:
    """The comparisons of Batcher's merge exchange that the middle element depends on."""
    pairs = []
    top = 1 << max(0, (size - 1).bit_length() - 1)
    step = top
    while step:
        span, residue, distance = top, 0, step
        while True:
            pairs += [(i, i + distance) for i in range(size - distance) if i & step == residue]
            if span == step:
                break
            span, residue, distance = span // 2, step, span - step
        step //= 2
    needed, kept = {size // 2}, []
    for pair in reversed(pairs):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.int64).reshape(-1, 2)


@kernel
def fill_medians(table: np.ndarray, network: np.ndarray, absolute: bool, tile: np.ndarray, out: np.ndarray) -> None:
    rows, columns = table.shape
    for start in range(0, columns, _TILE):
        width = min(_TILE, columns - start)
        for row in range(rows):
            for i in range(0, width - 3, 4):
                four = load(table, row * columns + start + i)
                store(tile, row * _TILE + i, ordered(four, splat(0.0) - four)[1] if absolute else four)
            for i in range(width & ~3, width):
                tile[row, i] = abs(table[row, start + i]) if absolute else table[row, start + i]
        for pair in range(len(network)):
            first, second = network[pair, 0] * _TILE, network[pair, 1] * _TILE
            for i in range(0, _TILE, WIDE_BYTES // 8):
                low, high = ordered(load_wide(tile, first + i), load_wide(tile, second + i))
                store(tile, first + i, low)
                store(tile, second + i, high)
        for i in range(width):
            out[start + i] = tile[rows // 2, i] + 0.0  # no negative zero


def column_medians(table: np.ndarray, *, absolute: bool) -> np.ndarray:
    """The median of each column, or of its absolute values. The number of rows is odd."""
    out, room = np.empty(table.shape[1]), np.zeros(len(table) * _TILE + 8)
    # A vector that straddles two cache lines is slow to store.
    tile = room[-room.ctypes.data % 64 // 8 :][: len(table) * _TILE]
    fill_medians(np.ascontiguousarray(table), _median_network(len(table)), absolute, tile.reshape(-1, _TILE), out)
    return out
