"""Joining the bands of a large result, end to end, into the arrays of one series.

The `Median` method sorts the terms that it keeps by the median size of their estimates. If they are too many for one
process, they lie in the store in *bands*, which are consecutive parts of that order. The joined arrays are read
chunk by chunk, so that no process holds them whole.

The terms' Walsh indices are a matrix in compressed sparse row form. An *entry* is one nonzero element, with its
column in ``inputs`` and its value in ``values``. Term ``t`` has the entries from ``offsets[t]`` to ``offsets[t + 1]``.

Each array of each band is one scratch record in the store. `Slots` holds the addresses of such records.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels.terms import offsets_of
from .._series.walsh import WalshSeries
from .._store import fits
from .._store.long_arrays import LongArray
from .._store.scratch import Slots

# The arrays of a series, in the order of a band's records.
ARRAYS = {"offsets": np.int64, "inputs": np.int32, "values": np.int64, "coefficients": np.float64}


class BandSize(NamedTuple):
    """The numbers of terms, and of their entries, in one band."""

    terms: int
    entries: int


def put_band(series: WalshSeries, slots: Slots) -> BandSize:
    """Store a band, in one record for each of the `ARRAYS`."""
    for slot, array in zip(slots.addresses, (*series.terms, series.coefficients), strict=True):
        slot.put([array])
    return BandSize(series.size, len(series.terms.values))


def _read(slots: Slots, edges: np.ndarray, shifts: np.ndarray | None, chunk: slice) -> np.ndarray:
    """Read a chunk of one joined array. Band ``b`` fills it from ``edges[b]`` on, with ``shifts[b]`` added."""
    overlaps = (edges[:-1] < chunk.stop) & (edges[1:] > chunk.start)
    parts = []
    for band in np.flatnonzero(overlaps).tolist():
        [array] = slots.addresses[band].get()
        start = max(0, chunk.start - edges[band])
        stop = min(chunk.stop, edges[band + 1]) - edges[band]
        parts.append(array[start:stop] if shifts is None else array[start:stop] + shifts[band])
    return np.concatenate(parts)


def end_to_end(slots: Slots, sizes: Sequence[BandSize]) -> dict[str, LongArray]:
    """Return the joined `ARRAYS` by name. `slots` has each band's records in turn."""
    term_edges = offsets_of(np.array([size.terms for size in sizes]))
    entry_edges = offsets_of(np.array([size.entries for size in sizes]))
    offset_edges = term_edges.copy()
    offset_edges[-1] += 1  # only the last band's final offset is kept
    edges = {"offsets": offset_edges, "inputs": entry_edges, "values": entry_edges, "coefficients": term_edges}

    arrays = {}
    for place, (name, dtype) in enumerate(ARRAYS.items()):
        shifts = entry_edges if name == "offsets" else None  # a band's offsets count from its own first entry
        read = partial(_read, slots.part(place, step=len(ARRAYS)), edges[name], shifts)
        arrays[name] = LongArray(int(edges[name][-1]), np.dtype(dtype), fits.CHUNK, read)
    return arrays
