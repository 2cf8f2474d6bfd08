"""Replacing stored values, at the user's request.

A run is named by its *stream* (a net or a list of points) and its index there. Each replacement is a numbered
*revision*, under which the old values stay in the store.
"""

import numpy as np

from .arrays import Array, ArrayLayout
from .location import Location
from .run import RunStore
from .samples import Piece


def replace_values(store: RunStore, streams: np.ndarray, numbers: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    """Replace the `old` values of some runs by `new` ones. Both are ``(runs, cells)``.

    First the old values are put aside and all that was computed from them is dropped, so that a crash in between
    cannot leave a fit that seems to belong to the new values.
    """
    revision = store.root.get("revision", 0) + 1
    addresses = np.column_stack([streams, numbers])
    _put_aside(store.location, revision, addresses, old)
    store.update(revision=revision, fit=None)
    for derived in ("spectra", "tables", "scratch"):
        store.location.delete_tree(derived)

    samples = store.samples
    size = samples.chunk
    journal = samples.journal()
    samples.prepare_journal(size)
    chunks = {Piece(stream, number - number % size, size) for stream, number in addresses.tolist()}
    for chunk in sorted(chunks):
        in_chunk = (streams == chunk.stream) & (numbers // size == chunk.start // size)
        values = samples.gather(chunk, journal.get(chunk.stream, []), settle=True)
        values[numbers[in_chunk] - chunk.start] = new[in_chunk]
        samples.overwrite(chunk, values)


def _put_aside(location: Location, revision: int, addresses: np.ndarray, values: np.ndarray) -> None:
    """Keep the ``(runs, 2)`` addresses and the values of replaced runs under ``replaced/<revision>``."""
    for group in ("replaced", f"replaced/{revision}"):
        location.put_attributes(group, {})
    for name, second_axis, data in (("points", "net_number", addresses), ("values", "output", values)):
        axes = {"replaced_point": len(data), second_axis: data.shape[1]}
        layout = ArrayLayout(axes, data.shape, data.dtype.name, fill=0, compressed=True)
        Array.create(location, f"replaced/{revision}/{name}", layout).write(..., data)
