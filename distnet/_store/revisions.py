"""Replacing stored values, at the user's request."""

import numpy as np

from .arrays import Array, ArrayLayout
from .run import RunStore
from .samples import Piece


def replace_values(store: RunStore, streams: np.ndarray, numbers: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    """First the old values are put aside and what came of them is dropped, so that a crash misleads nobody."""
    location, samples, revision = store.location, store.samples, store.root.get("revision", 0) + 1
    for group in ("replaced", f"replaced/{revision}"):
        location.put_attributes(group, {})
    points = np.column_stack([streams, numbers])
    for name, axis, data in (("points", "net_number", points), ("values", "output", old)):
        layout = ArrayLayout({"replaced_point": len(data), axis: data.shape[1]}, data.shape, data.dtype.name, 0, True)
        Array.create(location, f"replaced/{revision}/{name}", layout).write(..., data)
    store.update(revision=revision, fit=None)
    for derived in ("spectra", "tables", "scratch"):
        location.delete_tree(derived)
    size, journal = samples.chunk, samples.journal()
    samples.prepare_journal(size)
    for stream, start in sorted({(s, n - n % size) for s, n in points.tolist()}):
        chunk, rows = Piece(stream, start, size), (streams == stream) & (numbers // size == start // size)
        values = samples.gather(chunk, journal.get(stream, []), settle=True)
        values[numbers[rows] - start] = new[rows]
        samples.overwrite(chunk, values)
