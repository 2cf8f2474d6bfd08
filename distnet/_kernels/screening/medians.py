"""Medians of many short columns at once: those over the R nets, in Algorithm 3.2 of Ye, Wang and Pan.

A sorting network makes the same comparisons whatever the data, so vectors can sort many columns side by side.
"""

import functools

import numpy as np

from ..jit import kernel
from ..simd import WIDE_BYTES, load, load_wide, ordered, splat, store

_TILE = 64  # columns that are sorted together, in cache


def _merge_exchange(size: int) -> list[tuple[int, int]]:
    """List the comparisons of Batcher's merge exchange sort (Knuth, TAOCP volume 3, Algorithm 5.2.2M)."""
    pairs = []
    top = 1 << max(0, (size - 1).bit_length() - 1)
    step = top
    while step:
        span = top
        residue = 0
        distance = step
        while True:
            pairs += [(i, i + distance) for i in range(size - distance) if i & step == residue]
            if span == step:
                break
            distance = span - step
            span //= 2
            residue = step
        step //= 2
    return pairs


@functools.cache
def _median_network(size: int) -> np.ndarray:
    """Return the ``(comparisons, 2)`` part of a sorting network on which its middle element depends."""
    needed = {size // 2}
    kept = []
    for pair in reversed(_merge_exchange(size)):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.int64).reshape(-1, 2)


@kernel
def fill_medians(table: np.ndarray, network: np.ndarray, absolute: bool, tile: np.ndarray, out: np.ndarray) -> None:
    """Copy the columns into `tile`, some at a time, run the `network` on its rows, and keep the middle row."""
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
            first = network[pair, 0] * _TILE
            second = network[pair, 1] * _TILE
            for i in range(0, _TILE, WIDE_BYTES // 8):
                low, high = ordered(load_wide(tile, first + i), load_wide(tile, second + i))
                store(tile, first + i, low)
                store(tile, second + i, high)
        for i in range(width):
            out[start + i] = tile[rows // 2, i] + 0.0  # no negative zero


def column_medians(table: np.ndarray, *, absolute: bool) -> np.ndarray:
    """Return the median of each column, or of its absolute values. The number of rows must be odd."""
    out = np.empty(table.shape[1])
    # Align the tile to 64 bytes, since a vector that straddles two cache lines is slow to store.
    buffer = np.zeros(len(table) * _TILE + 8)
    skipped = -buffer.ctypes.data % 64 // 8
    tile = buffer[skipped : skipped + len(table) * _TILE].reshape(-1, _TILE)
    fill_medians(np.ascontiguousarray(table), _median_network(len(table)), absolute, tile, out)
    return out
