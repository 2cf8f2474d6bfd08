"""Spectra, and the full table of estimates that ``keep_coefficients`` asks for."""

import numpy as np

from .._kernels.terms import Terms, compress
from .arrays import Array, ArrayLayout
from .run import RunStore


def spectra(store: RunStore, *, prepare: bool = False) -> Array:
    """``(replicates, outputs, cells)``"""
    extent = store.extent
    axes = {"replicate": extent.replicates, "output": store.samples.width, "cell": extent.net_sizes[0]}
    return store.array("spectra", ArrayLayout(axes, (1, 1, min(extent.chunk, axes["cell"]))) if prepare else None)


class EstimateTable:
    """Every replicate's estimate of every candidate's coefficient, with the index of each column."""

    def __init__(self, store: RunStore, key: str) -> None:
        self._store, self._path = store, f"tables/{key}"

    def prepare(self, replicates: int, candidates: int, width: int, chunk: int) -> None:
        store = self._store
        for group in ("tables", self._path):
            store.location.put_attributes(group, {})
        axes = {"used_replicate": replicates, "output": store.samples.width, "candidate": candidates}
        store.array(f"{self._path}/estimates", ArrayLayout(axes, (1, 1, chunk)))
        axes = {"input_value": 2, "candidate": candidates, "slot": width}
        store.array(f"{self._path}/indices", ArrayLayout(axes, (2, chunk, width), "int64", -1, compressed=True))

    @property
    def estimates(self) -> Array:
        """``(replicates, outputs, candidates)``"""
        return self._store.array(f"{self._path}/estimates")

    def write_terms(self, columns: slice, terms: Terms) -> None:
        array = self._store.array(f"{self._path}/indices")
        padded = np.zeros((2, terms.size, array.zarr.shape[2]), np.int64)
        owners = terms.owners
        padded[:, owners, np.arange(len(owners)) - terms.offsets[owners]] = terms.inputs, terms.values
        array.write((slice(None), columns), padded)

    def terms(self, columns: slice) -> Terms:
        array = self._store.array(f"{self._path}/indices")
        inputs, values = array.read((slice(None), columns))
        if inputs.min(initial=0) < 0:
            raise array.damaged()
        return compress(values, inputs)
