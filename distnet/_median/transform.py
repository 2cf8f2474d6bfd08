"""From each net's values to its spectrum, and from spectra to estimates."""

from functools import partial

import numpy as np

from .._errors import DamagedError
from .._kernels.terms import Terms
from .._kernels.walsh.fwht import spectrum
from .._kernels.walsh.nets import codes_by_net, digit_codes, look_up
from .._store.run import RunStore
from .._store.table import spectra
from .context import Context

_CELLS_EACH = 1 << 18


def net_groups(replicates: int, cells: int) -> list[range]:
    """Small nets share a task, or a read."""
    step = max(1, _CELLS_EACH // cells)
    return [range(first, min(first + step, replicates)) for first in range(0, replicates, step)]


def read_spectra(store: RunStore, nets: range, output: int) -> np.ndarray:
    return spectra(store).read_complete((slice(nets.start, nets.stop), output))


def _transform(store: RunStore, nets: range, check_first: bool) -> None:
    rows = slice(nets.start, nets.stop)
    if check_first:
        try:
            spectra(store).read_complete(rows)
            return
        except DamagedError:
            pass
    values = store.samples.net_values(nets)
    cells = np.empty((len(values), values.shape[2], values.shape[1]))
    for net, output in np.ndindex(cells.shape[:2]):
        cells[net, output] = spectrum(values[net, :, output])
    spectra(store).write(rows, cells)


def transform(context: Context) -> None:
    store, design = context.store, context.design
    resumed = len(store.location.names("spectra")) > 1
    spectra(store, prepare=True)
    groups = net_groups(design.replicates, design.net_sizes[0] * store.samples.width)
    context.tasks.map("transform", [partial(_transform, store, nets, resumed) for nets in groups])


def codes_of_digits(store: RunStore, replicates: int) -> np.ndarray:
    return store.cached(("digit codes", replicates), lambda: digit_codes(store.nets[:replicates]))


def estimate(store: RunStore, replicates: int, output: int, terms: Terms) -> np.ndarray:
    """``(replicates, terms)``. Spectra are read in turn, so that a worker never holds them all."""
    codes = codes_by_net(terms, codes_of_digits(store, replicates), replicates)
    estimates = np.empty((replicates, terms.size))
    for nets in net_groups(replicates, store.extent.net_sizes[0]):
        for net, cells in zip(nets, read_spectra(store, nets, output), strict=True):
            look_up(cells, codes[net], estimates[net])
    return estimates
