"""Assembling the kept terms into a Walsh series, and measuring its residual.

The series is ``A_m(f)`` in Algorithm 3.2 of Ye, Wang and Pan. The *residual* is the root mean square of the model
minus the series, on the first few of the nets that it was fitted to. It complements the error at the held-out
points, which are far fewer and may miss a narrow peak.

The residual needs no evaluation of the series. A net's *spectrum* is the Walsh-Hadamard transform of its values, and
each term adds its coefficient, with a sign, to one element (*cell*) of it. By Parseval's identity::

    residual^2 = mean over nets of  sum over cells of (the series' spectrum - the model's spectrum)^2

There are two cases:

- Few terms are in the driver's memory. The caller evaluates their series at the held-out points itself.
- Many terms lie in the store in *bands*, which are consecutive parts of the sorted terms. Tasks then work band by
  band, and also evaluate the series at the held-out points. It is read only when it is used.
"""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from .._fitters.candidate import Fitted
from .._kernels.terms import Terms, concatenate
from .._kernels.walsh.nets import SIGN_BIT, codes_by_net
from .._series.deferred import DeferredSeries, by_support
from .._series.walsh import WalshSeries
from .._store.design import HELD_OUT
from .._store.scratch import Record, Slot, Slots
from .._store.table import spectra
from .bands import ARRAYS, BandSize, end_to_end, put_band
from .scored import Scored
from .scoring import Scorer
from .selection import Best, TopTerms
from .transform import codes_of_digits

_RESIDUAL_POINTS = 1 << 16  # the residual takes as many nets as have this many points, and at least one
_POINTS_EACH = 2048  # held-out points in one record
RESIDUAL_CELLS = 1 << 21  # of a spectrum, in one task of the residual
_FEWEST_RESIDUAL_NETS = 9  # with fewer, aliasing spoils the residual (see `assemble_series`); chosen by trial


def _placed(scorer: Scorer, terms: Terms, coefficients: np.ndarray) -> Record:
    """Place terms in the spectra of the first nets. Return their cells and signed coefficients, as (nets, terms)."""
    nets = min(scorer.replicates, max(1, _RESIDUAL_POINTS // scorer.net_size))
    padded_nets = -(-nets // 8) * 8
    digits = np.ascontiguousarray(codes_of_digits(scorer.store, scorer.replicates)[:, :, :padded_nets])
    codes = codes_by_net(terms, digits, nets)
    return [codes & np.uint32(scorer.net_size - 1), np.where(codes >> SIGN_BIT, -coefficients, coefficients)]


def _residual(scorer: Scorer, placed: Iterable[Record], cells: range) -> float:
    """Return these cells' part of the residual. The parts add up in squares.

    `placed` has records like those of `_placed`, with the cells counted from the start of the range.
    """
    difference = np.zeros(0)
    for term_cells, signed in placed:
        if not difference.size:
            difference = np.zeros((len(term_cells), len(cells)))
        for net in range(len(difference)):
            np.add.at(difference[net], term_cells[net], signed[net])
    nets = len(difference)
    difference -= spectra(scorer.store).read_complete((slice(nets), scorer.output, slice(cells.start, cells.stop)))
    largest = float(max(difference.max(), -difference.min())) or 1.0  # squares must not overflow
    difference /= largest
    return largest * float(np.sqrt(np.sum(np.square(difference, out=difference)) / nets))


def _stored_residual(scorer: Scorer, placed: Slots, cells: range) -> float:
    return _residual(scorer, (slot.get() for slot in placed.addresses), cells)


def _cell_ranges(points: int) -> list[range]:
    """Cut a spectrum into ranges for the residual's tasks. A net with several ranges is the only one it uses."""
    return [range(first, min(first + RESIDUAL_CELLS, points)) for first in range(0, points, RESIDUAL_CELLS)]


def _put_placed(scorer: Scorer, scored: Scored, slots: Slots) -> None:
    """Place a band's terms in the spectra, and store one record for each range of cells."""
    cells, signed = _placed(scorer, scored.terms, scored.coefficients)
    for slot, cell_range in zip(slots.addresses, _cell_ranges(scorer.net_size), strict=True):
        # The first net decides for all: either one range holds every cell, or there is only one net.
        rows = np.flatnonzero(cells[0] // RESIDUAL_CELLS == cell_range.start // RESIDUAL_CELLS)
        slot.put([cells.take(rows, axis=1) - np.uint32(cell_range.start), signed.take(rows, axis=1)])


def _store_held_out(selection: TopTerms) -> Slots:
    """Store the held-out points in the unit cube, in ``(inputs, points)`` blocks.

    They go to the user's units and back, so that they round as they would in a prediction.
    """
    context = selection.context
    inputs = context.inputs
    count = context.design.held_out
    blocks = np.array_split(np.arange(count), count // _POINTS_EACH + 1)
    slots = selection.slots(len(blocks))
    for slot, numbers in zip(slots.addresses, blocks, strict=True):
        points = inputs.decoupled(inputs.to_physical(context.store.unit_points(HELD_OUT, numbers)))
        slot.put([inputs.to_unit(np.ascontiguousarray(points.T), np.arange(inputs.dim))])
    return slots


def _process_band(
    scorer: Scorer, fixed: np.ndarray, held_out: Slots, band: Slot, placed: Slots, arrays: Slots, supports: Slot
) -> tuple[np.ndarray, BandSize]:
    """Return a band's values at the held-out points, and its size.

    For later tasks, store its terms' cells in `placed`, its series in `arrays`, and that series *condensed* in
    `supports`. The condensed series has one term for each set of inputs, whose coefficient is the root sum of
    squares of that set's coefficients.
    """
    scored = Scored.read([band])
    _put_placed(scorer, scored, placed)
    series = WalshSeries(scored.terms, scored.coefficients).without(fixed)
    condensed = by_support(series.terms, series.coefficients)
    supports.put([*condensed.terms, condensed.coefficients])
    values = np.concatenate([series.at_unit(slot.get()[0][series.used]) for slot in held_out.addresses])
    return values, put_band(series, arrays)


def _all_supports(supports: Slots) -> WalshSeries:
    """Join the bands' condensed series into one, which has the whole series' mean, variance and Sobol' indices."""
    terms = []
    coefficients = []
    for slot in supports.addresses:
        *term_arrays, band_coefficients = slot.get()
        terms.append(Terms(*term_arrays))
        coefficients.append(band_coefficients)
    return by_support(concatenate(terms), np.concatenate(coefficients))


def _assembled_in_bands(selection: TopTerms, bands: list[Slot], with_residual: bool) -> Fitted:
    """Assemble the series in two rounds of tasks: one for each band, and then one for each range of cells."""
    context = selection.context
    scorer = selection.scorer
    ranges = _cell_ranges(context.design.net_sizes[0])
    count = len(bands)
    placed = selection.slots(count * len(ranges))  # a row for each band, and a column for each range
    arrays = selection.slots(count * len(ARRAYS))
    supports = selection.slots(count)
    held_out = _store_held_out(selection)

    by_band = zip(bands, placed.rows(count), arrays.rows(count), supports.addresses, strict=True)
    process_band = partial(_process_band, scorer, context.inputs.fixed, held_out)
    band_tasks = [partial(process_band, *addresses) for addresses in by_band]
    values, sizes = zip(*context.tasks.map("validate", band_tasks), strict=True)

    residuals = []
    if with_residual:
        for n, cells in enumerate(ranges):
            residuals.append(partial(_stored_residual, scorer, placed.part(n, step=len(ranges)), cells))
    condensed, *parts = context.tasks.map("validate", [partial(_all_supports, supports), *residuals])

    series = DeferredSeries(end_to_end(arrays, sizes), condensed)
    return Fitted(series, math.hypot(*parts), held_out=np.sum(values[::-1], axis=0))  # the smallest band first


def assemble_series(selection: TopTerms, best: Best) -> Fitted:
    """Return the series of the kept terms with its residual, or with 0 where the residual would mislead."""
    scorer = selection.scorer
    points = selection.context.design.net_sizes[0]
    # Aliasing: a net gives the same estimate to all terms in one cell. With few nets or many terms, several of those
    # are kept. They add up on that net, but not at new points, so the residual would overstate the error.
    with_residual = scorer.replicates >= _FEWEST_RESIDUAL_NETS and selection.keep <= points
    if not isinstance(best, Scored):
        return _assembled_in_bands(selection, best, with_residual)
    residual = 0.0
    if with_residual:
        residual = _residual(scorer, [_placed(scorer, best.terms, best.coefficients)], range(points))
    return Fitted(WalshSeries(best.terms, best.coefficients), residual)
