"""The per-replicate estimates behind a `Median` surrogate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DistnetError
from .._kernels.terms import compress
from .._median.transform import estimate
from .._sets.index_sets import index_matrix
from .._store.fits import current_fit
from .._store.location import Location
from .._store.run import RunStore
from .._store.table import EstimateTable


def _finished_median(store: Any, options: Mapping[str, Any] | None) -> tuple[RunStore, dict[str, Any]]:
    run = RunStore.open(Location(store, options))
    settings = current_fit(run.location, run.root)["settings"]
    if settings["method"] != "Median":
        raise DistnetError(f"Only a Median run has per-replicate estimates; {run.location} holds {settings['method']}.")
    if "shapes" in run.root["fit"]:
        raise DistnetError("A run with curves or fields keeps no estimates. Return the cells in question as numbers.")
    return run, settings


def _outputs_last(values: np.ndarray) -> np.ndarray:
    """From ``(replicates, outputs, indices)``."""
    return values[:, 0] if values.shape[1] == 1 else np.moveaxis(values, 1, 2)


def estimates(store: Any, indices: ArrayLike, *, storage_options: Mapping[str, Any] | None = None) -> np.ndarray:
    """Each replicate's estimate of any Walsh coefficients, candidates or not, from a finished `Median` store.

    For ``(n, inputs)`` indices, returns ``(replicates, n)``, or ``(replicates, n, outputs)``.
    """
    run, settings = _finished_median(store, storage_options)
    terms = compress(index_matrix(indices, len(run.root["inputs"])))
    if int(terms.values.max(initial=0)).bit_length() > run.extent.precision:
        raise DistnetError(
            f"The nets have {run.extent.precision} digits; indices must be below 2**{run.extent.precision}."
        )
    each = [estimate(run, settings["replicates"], output, terms) for output in range(run.samples.width)]
    return _outputs_last(np.stack(each, axis=1))


class CoefficientTable:
    """The ``replicates`` by ``candidates`` table of a run with ``keep_coefficients=True``, read by columns."""

    def __init__(self, run: RunStore, key: str) -> None:
        self._table, self._dim = EstimateTable(run, key), len(run.root["inputs"])
        self.replicates, _, self.candidates = self._table.estimates.zarr.shape

    def indices(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """``(columns, inputs)``: the Walsh index of each column."""
        return self._table.terms(slice(start, stop)).dense(self._dim)

    def estimates(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """``(replicates, columns)``, or ``(replicates, columns, outputs)``."""
        return _outputs_last(self._table.estimates.read_complete((slice(None), slice(None), slice(start, stop))))

    def __repr__(self) -> str:
        return f"CoefficientTable of {self.replicates} replicates by {self.candidates:,} candidates"


def coefficient_table(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> CoefficientTable:
    run, settings = _finished_median(store, storage_options)
    if "table" not in settings:
        raise DistnetError(
            "This run kept no table. Run it again on the same store with keep_coefficients=True, which needs no new "
            "evaluations, or use distnet.estimates."
        )
    return CoefficientTable(run, settings["table"])
