"""Algorithm 4.4 of Ye, Wang and Pan: from each net's values to its spectrum, and from spectra to estimates.

A net's *spectrum* is the Walsh-Hadamard transform of its values, divided by their number, and a *cell* is one
element of it. The net's estimate of any Walsh coefficient is one cell, up to its sign.

A very large net is transformed in *pieces*, in two rounds. See its values as a matrix with a row for each piece. The
first round transforms each row, which does the butterflies of short stride. The second transforms the columns, which
does those of long stride. Its tasks each take one *stretch* of columns.
"""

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

_CELLS_EACH = 1 << 18  # up to so many cells of small nets share a task, or a read
PIECE_CELLS = 1 << 22  # the fewest cells in a piece, which is 32 MiB
_PIECES = 0  # a kind of scratch record, before those of any output


def net_groups(replicates: int, cells: int) -> list[range]:
    """Group the nets, each of so many `cells`, so that small ones share a task or a read."""
    step = max(1, _CELLS_EACH // cells)
    return [range(first, min(first + step, replicates)) for first in range(0, replicates, step)]


def read_spectra(store: RunStore, nets: range, output: int) -> np.ndarray:
    """Read one output's spectra, as ``(nets, cells)``."""
    return spectra(store).read_complete((slice(nets.start, nets.stop), output))


def count_pieces(points: int, chunk: int) -> int:
    """Choose the number of pieces for the transform of a net, whose spectrum is stored in chunks of `chunk` cells."""
    if points <= chunk:
        return 1
    # A task writes stretches of 1 / pieces^2 of the spectrum, and each must be whole chunks.
    chunk_bits = (points // chunk).bit_length() - 1
    return max(1, min(points // PIECE_CELLS, 1 << (chunk_bits // 2)))


def _is_whole(store: RunStore, nets: range) -> bool:
    """Tell whether these nets' spectra are stored and undamaged."""
    with contextlib.suppress(DamagedError):
        spectra(store).read_complete(slice(nets.start, nets.stop))
        return True
    return False


def _spectra_of(values: np.ndarray, points: int) -> np.ndarray:
    """Transform ``(nets, some points, outputs)`` values into ``(nets, outputs, cells)``, for nets of `points`."""
    cells = np.multiply(values.swapaxes(1, 2), 1.0 / points, order="C")  # exact, and large sums stay finite
    for row in cells.reshape(-1, cells.shape[2]):
        fwht(row)
    return cells


def _transform(store: RunStore, nets: range) -> None:
    values = store.samples.net_values(nets)
    spectra(store).write(slice(nets.start, nets.stop), _spectra_of(values, values.shape[1]))


def _short_strides(store: RunStore, net: int, piece: int, slots: Slots) -> None:
    """Transform one piece of a net, and store one stretch of the result in each of the `slots`."""
    points = store.extent.net_sizes[0]
    pieces = len(slots.numbers)
    start = piece * points // pieces
    stop = (piece + 1) * points // pieces
    values = store.samples.values(net, stop, slice(None), start)
    [cells] = _spectra_of(values[None], points)
    for slot, stretch in zip(slots.addresses, np.split(cells, pieces, axis=1), strict=True):
        slot.put([stretch])


def _long_strides(store: RunStore, net: int, stretch: int, slots: Slots) -> None:
    """Finish the transform on one stretch of all pieces. The sums are those of one transform, in the same order."""
    parts = [slot.get()[0] for slot in slots.addresses]
    stride = 1
    while 2 * stride <= len(parts):
        for n in range(len(parts)):
            if not n & stride:
                parts[n], parts[n + stride] = parts[n] + parts[n + stride], parts[n] - parts[n + stride]
        stride *= 2
    for piece, cells in enumerate(parts):
        length = cells.shape[1]
        first = (piece * len(parts) + stretch) * length
        spectra(store).write((net, slice(None), slice(first, first + length)), cells)
    slots.discard()


def transform(context: Context) -> None:
    """Store the spectrum of every net and output. A resumed run does only those that are missing or damaged."""
    store = context.store
    design = context.design
    run = partial(context.tasks.map, "transform")
    is_resumed = len(store.location.names("spectra")) > 1
    spectra(store, prepare=True)
    groups = net_groups(design.replicates, design.net_sizes[0] * store.samples.width)
    if is_resumed:
        are_whole = run([partial(_is_whole, store, nets) for nets in groups])
        groups = [nets for nets, is_whole in zip(groups, are_whole, strict=True) if not is_whole]

    pieces = count_pieces(design.net_sizes[0], design.chunk)
    if pieces == 1:
        run([partial(_transform, store, nets) for nets in groups])
        return
    # Each net has a square of records, with a row for each piece and a column for each stretch.
    squares = Slots(context.scratch, _PIECES, range(design.replicates * pieces**2)).rows(design.replicates)
    pairs = [(net, n) for nets in groups for net in nets for n in range(pieces)]
    run([partial(_short_strides, store, net, piece, squares[net].rows(pieces)[piece]) for net, piece in pairs])
    run([partial(_long_strides, store, net, n, squares[net].part(n, step=pieces)) for net, n in pairs])


def codes_of_digits(store: RunStore, replicates: int) -> np.ndarray:
    """Return the `digit_codes` of the store's first nets, which are worked out once and then cached."""
    return store.cached(("digit codes", replicates), lambda: digit_codes(store.nets[:replicates]))


def estimate(store: RunStore, replicates: int, output: int, terms: Terms) -> np.ndarray:
    """Return each net's estimate of each term's coefficient, as ``(replicates, terms)``.

    The spectra are read in turn, so that a worker never holds them all.
    """
    codes = codes_by_net(terms, codes_of_digits(store, replicates), replicates)
    estimates = np.empty((replicates, terms.size))
    for nets in net_groups(replicates, store.extent.net_sizes[0]):
        for net, spectrum in zip(nets, read_spectra(store, nets, output), strict=True):
            look_up(spectrum, codes[net], estimates[net])
    return estimates
