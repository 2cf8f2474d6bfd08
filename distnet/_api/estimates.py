"""The estimates of Walsh coefficients that are behind a `Median` surrogate.

The median method estimates each coefficient once on each of R independent random nets, the *replicates*, and takes
the median of those R estimates. The functions here give the estimates themselves, from a finished store.
"""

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
from .user_types import PathOrUrl, StorageOptions


def _finished_median(store: PathOrUrl, options: StorageOptions | None) -> tuple[RunStore, dict[str, Any]]:
    """Open the store of a finished `Median` run, and return it with the settings of its fit."""
    run = RunStore.open(Location(store, options))
    settings = current_fit(run.location, run.root)["settings"]
    if settings["method"] != "Median":
        raise DistnetError(f"Only a Median run has per-replicate estimates; {run.location} holds {settings['method']}.")
    if "shapes" in run.root["fit"]:
        raise DistnetError("A run with curves or fields keeps no estimates. Return the cells in question as numbers.")
    return run, settings


def _outputs_last(values: np.ndarray) -> np.ndarray:
    """Rearrange ``(replicates, outputs, indices)`` so that the outputs come last, or lack an axis if there is one."""
    return values[:, 0] if values.shape[1] == 1 else np.moveaxis(values, 1, 2)


def estimates(store: PathOrUrl, indices: ArrayLike, *, storage_options: StorageOptions | None = None) -> np.ndarray:
    """Compute each replicate's estimate of any Walsh coefficients, whether or not they were candidates.

    Parameters
    ----------
    store : path or URL
        The store of a finished `Median` run, whose outputs are numbers.
    indices : array_like of int, shape (n, inputs)
        The Walsh indices.
    storage_options : dict, optional
        For fsspec, when the store is a URL. They are never stored.

    Returns
    -------
    ndarray of shape (replicates, n), or (replicates, n, outputs) for several outputs

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Median(4, replicates=3, validation=0)
    >>> _ = distnet.approximate(lambda x: x[:, 0], 2, method, seed=0, store="study.zarr")
    >>> distnet.estimates("study.zarr", [[0, 0], [1, 0]]).shape
    (3, 2)
    """
    run, settings = _finished_median(store, storage_options)
    terms = compress(index_matrix(indices, len(run.root["inputs"])))
    digits = run.extent.precision
    if int(terms.values.max(initial=0)).bit_length() > digits:
        raise DistnetError(f"The nets have {digits} digits; indices must be below 2**{digits}.")
    by_output = [estimate(run, settings["replicates"], output, terms) for output in range(run.samples.width)]
    return _outputs_last(np.stack(by_output, axis=1))


class CoefficientTable:
    """Every replicate's estimate of every candidate coefficient. It comes from `coefficient_table`.

    The table stays in its store, and is read by ranges of columns. Each column is one candidate.

    Attributes
    ----------
    replicates : int
        The number of rows.
    candidates : int
        The number of columns.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Median(4, replicates=3, validation=0, keep_coefficients=True)
    >>> _ = distnet.approximate(lambda x: x[:, 0], 2, method, seed=0, store="study.zarr")
    >>> distnet.coefficient_table("study.zarr").replicates
    3
    """

    def __init__(self, run: RunStore, key: str) -> None:
        self._table = EstimateTable(run, key)
        self._dim = len(run.root["inputs"])
        self.replicates, _outputs, self.candidates = self._table.estimates.zarr.shape

    def indices(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Read the Walsh index of each column in a range.

        Parameters
        ----------
        start, stop : int, optional
            The range of columns, as in a slice. By default, all.

        Returns
        -------
        ndarray of int, shape (columns, inputs)

        Examples
        --------
        >>> import distnet
        >>> method = distnet.Median(4, replicates=3, validation=0, keep_coefficients=True)
        >>> _ = distnet.approximate(lambda x: x[:, 0], 2, method, seed=0, store="study.zarr")
        >>> distnet.coefficient_table("study.zarr").indices(0, 5).shape
        (5, 2)
        """
        return self._table.terms(slice(start, stop)).dense(self._dim)

    def estimates(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Read the estimates in a range of columns.

        Parameters
        ----------
        start, stop : int, optional
            The range of columns, as in a slice. By default, all.

        Returns
        -------
        ndarray of shape (replicates, columns), or (replicates, columns, outputs) for several outputs

        Examples
        --------
        >>> import distnet
        >>> method = distnet.Median(4, replicates=3, validation=0, keep_coefficients=True)
        >>> _ = distnet.approximate(lambda x: x[:, 0], 2, method, seed=0, store="study.zarr")
        >>> distnet.coefficient_table("study.zarr").estimates(0, 5).shape
        (3, 5)
        """
        return _outputs_last(self._table.estimates.read_complete((slice(None), slice(None), slice(start, stop))))

    def __repr__(self) -> str:
        return f"CoefficientTable of {self.replicates} replicates by {self.candidates:,} candidates"


def coefficient_table(store: PathOrUrl, *, storage_options: StorageOptions | None = None) -> CoefficientTable:
    """Open the table of all estimates that a `Median` run has kept.

    Parameters
    ----------
    store : path or URL
        The store of a finished run with ``keep_coefficients=True``.
    storage_options : dict, optional
        For fsspec, when the store is a URL. They are never stored.

    Returns
    -------
    CoefficientTable

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Median(4, replicates=3, validation=0, keep_coefficients=True)
    >>> _ = distnet.approximate(lambda x: x[:, 0], 2, method, seed=0, store="study.zarr")
    >>> distnet.coefficient_table("study.zarr")
    CoefficientTable of 3 replicates by ... candidates
    """
    run, settings = _finished_median(store, storage_options)
    if "table" not in settings:
        raise DistnetError(
            "This run kept no table. Run it again on the same store with keep_coefficients=True, which needs no new "
            "evaluations, or use distnet.estimates."
        )
    return CoefficientTable(run, settings["table"])
