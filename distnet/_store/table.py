"""The arrays of the `Median` method: each net's spectrum, and the estimates that ``keep_coefficients`` asks for.

A *spectrum* is the Walsh-Hadamard transform of a net's values. A *replicate* is one net, and a *candidate* is one
Walsh index.
"""

import numpy as np

from .._kernels.terms import Terms, compress
from .arrays import Array, ArrayLayout
from .run import RunStore


def spectra(store: RunStore, *, prepare: bool = False) -> Array:
    """Return the array of each net's transformed values, ``(replicates, outputs, points of a net)``.

    The driver creates it, with `prepare`.
    """
    if not prepare:
        return store.array("spectra")
    extent = store.extent
    length = extent.net_sizes[0]
    axes = {"replicate": extent.replicates, "output": store.samples.width, "cell": length}
    return store.array("spectra", ArrayLayout(axes, (1, 1, min(extent.chunk, length))))


class EstimateTable:
    """Every replicate's estimate of every candidate's coefficient, with the index of each column."""

    def __init__(self, store: RunStore, key: str) -> None:
        self._store = store
        self._path = f"tables/{key}"

    def prepare(self, replicates: int, candidates: int, width: int, chunk: int) -> None:
        """Create the arrays, in chunks of `chunk` candidates. `width` is the most inputs that one candidate uses."""
        store = self._store
        for group in ("tables", self._path):
            store.location.put_attributes(group, {})
        axes = {"used_replicate": replicates, "output": store.samples.width, "candidate": candidates}
        store.array(f"{self._path}/estimates", ArrayLayout(axes, (1, 1, chunk)))
        axes = {"input_value": 2, "candidate": candidates, "slot": width}
        store.array(f"{self._path}/indices", ArrayLayout(axes, (2, chunk, width), "int64", -1, compressed=True))

    @property
    def estimates(self) -> Array:
        """The array of estimates, ``(replicates, outputs, candidates)``."""
        return self._store.array(f"{self._path}/estimates")

    def write_terms(self, columns: slice, terms: Terms) -> None:
        """Store the multi-indices of some candidates: their inputs and their nonzero entries, padded with zeros."""
        array = self._store.array(f"{self._path}/indices")
        padded = np.zeros((2, terms.size, array.zarr.shape[2]), np.int64)
        owners = terms.owners  # the term that each entry belongs to
        slots = np.arange(len(owners)) - terms.offsets[owners]
        padded[0, owners, slots] = terms.inputs
        padded[1, owners, slots] = terms.values
        array.write((slice(None), columns), padded)

    def terms(self, columns: slice) -> Terms:
        """Read the multi-indices of some candidates."""
        array = self._store.array(f"{self._path}/indices")
        inputs, values = array.read((slice(None), columns))
        if inputs.min(initial=0) < 0:  # the fill value, so a chunk is missing
            raise array.damaged()
        return compress(values, inputs)
