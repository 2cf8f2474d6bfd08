"""The bands of a large result, end to end, as the arrays of one series."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._kernels.terms import offsets_of
from .._series.walsh import WalshSeries
from .._store import fits
from .._store.long_arrays import LongArray
from .._store.scratch import Slots

ARRAYS = {"offsets": np.int64, "inputs": np.int32, "values": np.int64, "coefficients": np.float64}


def put_band(series: WalshSeries, slots: Slots) -> tuple[int, int]:
    """A record for each of the `ARRAYS`. Returns the numbers of terms and of entries."""
    for slot, array in zip(slots.each, (*series.terms, series.coefficients), strict=True):
        slot.put([array])
    return series.size, len(series.terms.values)


def _read(slots: Slots, edges: np.ndarray, shifts: np.ndarray | None, chunk: slice) -> np.ndarray:
    parts = []
    for band in np.flatnonzero((edges[:-1] < chunk.stop) & (edges[1:] > chunk.start)).tolist():
        [own] = slots.each[band].get()
        own = own[max(0, chunk.start - edges[band]) : min(chunk.stop, edges[band + 1]) - edges[band]]
        parts.append(own if shifts is None else own + shifts[band])
    return np.concatenate(parts)


def end_to_end(slots: Slots, sizes: Sequence[tuple[int, int]]) -> dict[str, LongArray]:
    """``slots`` has each band's records in turn."""
    rows, entries = map(offsets_of, np.transpose(sizes))
    ends = rows + (np.arange(len(rows)) == len(sizes))  # only the last band's final offset is kept
    layouts = (ends, entries), (entries, None), (entries, None), (rows, None)
    return {
        name: LongArray(
            int(layout[0][-1]), np.dtype(kind), fits.CHUNK, partial(_read, slots.part(n, None, len(ARRAYS)), *layout)
        )
        for n, ((name, kind), layout) in enumerate(zip(ARRAYS.items(), layouts, strict=True))
    }
