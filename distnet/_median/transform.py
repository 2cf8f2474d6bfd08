"""From each net's values to its spectrum, and from spectra to estimates."""

import contextlib
from functools import partial

import numpy as np

from .._errors import DamagedError
from .._kernels.terms import Terms
from .._kernels.walsh.fwht import fwht
from .._kernels.walsh.nets import codes_by_net, digit_codes, look_up
from .._store.run import RunStore
from .._store.scratch import Slots
from .._store.table import spectra
from .context import Context

_CELLS_EACH, PIECE_CELLS = 1 << 18, 1 << 22
_PIECES = 0  # a kind of scratch record, before those of any output


def net_groups(replicates: int, cells: int) -> list[range]:
    """Small nets share a task, or a read."""
    step = max(1, _CELLS_EACH // cells)
    return [range(first, min(first + step, replicates)) for first in range(0, replicates, step)]


def read_spectra(store: RunStore, nets: range, output: int) -> np.ndarray:
    return spectra(store).read_complete((slice(nets.start, nets.stop), output))


def count_pieces(points: int, chunk: int) -> int:
    """Into how many a net's transform is cut. A piece of a piece is whole chunks of the spectrum."""
    return max(1, min(points // PIECE_CELLS, 1 << ((points // chunk).bit_length() - 1) // 2)) if points > chunk else 1


def _is_whole(store: RunStore, nets: range) -> bool:
    with contextlib.suppress(DamagedError):
        spectra(store).read_complete(slice(nets.start, nets.stop))
        return True
    return False


def _spectra_of(values: np.ndarray, points: int) -> np.ndarray:
    """From ``(nets, some points, outputs)`` to ``(nets, outputs, cells)``, for nets of so many ``points``."""
    cells = np.multiply(values.swapaxes(1, 2), 1.0 / points, order="C")  # exact, and large sums stay finite
    for row in cells.reshape(-1, cells.shape[2]):
        fwht(row)
    return cells


def _transform(store: RunStore, nets: range) -> None:
    values = store.samples.net_values(nets)
    spectra(store).write(slice(nets.start, nets.stop), _spectra_of(values, values.shape[1]))


def _short_strides(store: RunStore, net: int, piece: int, slots: Slots) -> None:
    """Within one piece of a net. Each of the ``slots`` gets a stretch of it."""
    points, pieces = store.extent.net_sizes[0], len(slots.numbers)
    values = store.samples.values(net, (piece + 1) * points // pieces, slice(None), piece * points // pieces)
    for slot, own in zip(slots.each, np.split(_spectra_of(values[None], points)[0], pieces, axis=1), strict=True):
        slot.put([own])


def _long_strides(store: RunStore, net: int, stretch: int, slots: Slots) -> None:
    """Between the same stretch of all pieces. The sums are those of one transform, in the same order."""
    parts = [slot.get()[0] for slot in slots.each]
    for stride in (1 << n for n in range(len(parts).bit_length() - 1)):
        for n in (n for n in range(len(parts)) if not n & stride):
            parts[n], parts[n + stride] = parts[n] + parts[n + stride], parts[n] - parts[n + stride]
    for piece, own in enumerate(parts):
        first = (piece * len(parts) + stretch) * own.shape[1]
        spectra(store).write((net, slice(None), slice(first, first + own.shape[1])), own)
    slots.discard()


def transform(context: Context) -> None:
    store, design, run = context.store, context.design, partial(context.tasks.map, "transform")
    resumed = len(store.location.names("spectra")) > 1
    spectra(store, prepare=True)
    groups = net_groups(design.replicates, design.net_sizes[0] * store.samples.width)
    if resumed:
        whole = run([partial(_is_whole, store, nets) for nets in groups])
        groups = [nets for nets, is_whole in zip(groups, whole, strict=True) if not is_whole]
    if (pieces := count_pieces(design.net_sizes[0], design.chunk)) == 1:
        run([partial(_transform, store, nets) for nets in groups])
        return
    by_net = Slots(context.scratch, _PIECES, range(design.replicates * pieces**2)).rows(design.replicates)
    pairs = [(net, n) for nets in groups for net in nets for n in range(pieces)]
    run([partial(_short_strides, store, net, n, by_net[net].rows(pieces)[n]) for net, n in pairs])
    run([partial(_long_strides, store, net, n, by_net[net].part(n, None, pieces)) for net, n in pairs])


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
