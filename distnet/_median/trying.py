"""Trying the kept terms on the held-out points and on the first nets. If they are many, tasks do it, band by band."""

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
from .bands import ARRAYS, end_to_end, put_band
from .scored import Scored
from .scoring import Scorer
from .selection import Best, TopTerms
from .transform import codes_of_digits

_RESIDUAL_POINTS, _POINTS_EACH = 1 << 16, 2048
RESIDUAL_CELLS = 1 << 21  # in one task


def _placed(scorer: Scorer, terms: Terms, coefficients: np.ndarray) -> Record:
    """On each of the first few nets, every term's cell and what it adds there."""
    points = scorer.store.extent.net_sizes[0]
    nets = min(scorer.replicates, max(1, _RESIDUAL_POINTS // points))
    digits = np.ascontiguousarray(codes_of_digits(scorer.store, scorer.replicates)[:, :, : -(-nets // 8) * 8])
    codes = codes_by_net(terms, digits, nets)
    return [codes & np.uint32(points - 1), np.where(codes >> SIGN_BIT, -coefficients, coefficients)]


def _residual(scorer: Scorer, parts: Iterable[Record], cells: range) -> float:
    """These cells' part of the root mean square of model minus series on those nets, by Parseval's identity."""
    own = np.zeros(0)
    for places, signed in parts:
        own = own if own.size else np.zeros((len(places), len(cells)))
        for net in range(len(own)):
            np.add.at(own[net], places[net], signed[net])
    own -= spectra(scorer.store).read_complete((slice(len(own)), scorer.output, slice(cells.start, cells.stop)))
    largest = float(max(own.max(), -own.min())) or 1.0  # squares must not overflow
    own /= largest
    return largest * float(np.sqrt(np.sum(np.square(own, out=own)) / len(own)))


def _stored_residual(scorer: Scorer, placed: Slots, cells: range) -> float:
    return _residual(scorer, (slot.get() for slot in placed.each), cells)


def _cell_ranges(points: int) -> list[range]:
    """Where there are several, the residual is that of one net."""
    return [range(first, min(first + RESIDUAL_CELLS, points)) for first in range(0, points, RESIDUAL_CELLS)]


def _put_placed(scorer: Scorer, scored: Scored, slots: Slots) -> None:
    """A record for each range of cells."""
    cells, signed = _placed(scorer, scored.terms, scored.coefficients)
    for slot, own in zip(slots.each, _cell_ranges(scorer.store.extent.net_sizes[0]), strict=True):
        rows = np.flatnonzero(cells[0] // RESIDUAL_CELLS == own.start // RESIDUAL_CELLS)
        slot.put([cells.take(rows, axis=1) - np.uint32(own.start), signed.take(rows, axis=1)])


def _store_held_out(selection: TopTerms) -> Slots:
    """The points as a prediction sees them, which is by way of the user's units."""
    store, inputs, count = selection.context.store, selection.context.inputs, selection.context.design.held_out
    blocks = np.array_split(np.arange(count), count // _POINTS_EACH + 1)
    slots = selection.slots(len(blocks))
    for slot, numbers in zip(slots.each, blocks, strict=True):
        points = inputs.decoupled(inputs.to_physical(store.unit_points(HELD_OUT, numbers)))
        slot.put([inputs.to_unit(np.ascontiguousarray(points.T), np.arange(inputs.dim))])
    return slots


def _try_band(
    scorer: Scorer, fixed: np.ndarray, held_out: Slots, band: Slot, placed: Slots, arrays: Slots, supports: Slot
) -> tuple[np.ndarray, tuple[int, int]]:
    """Its values at the held-out points, and its numbers of terms and entries."""
    _put_placed(scorer, scored := Scored.read([band]), placed)
    series = WalshSeries(scored.terms, scored.coefficients).without(fixed)
    condensed = by_support(series.terms, series.coefficients)
    supports.put([*condensed.terms, condensed.coefficients])
    values = np.concatenate([series.at_unit(slot.get()[0][series.used]) for slot in held_out.each])
    return values, put_band(series, arrays)


def _all_supports(supports: Slots) -> WalshSeries:
    records = [slot.get() for slot in supports.each]
    return by_support(concatenate([Terms(*own[:3]) for own in records]), np.concatenate([own[3] for own in records]))


def tried(selection: TopTerms, best: Best) -> Fitted:
    context, scorer, points = selection.context, selection.scorer, selection.context.design.net_sizes[0]
    # With few nets or many terms, those that share a cell add up on the fit's own nets.
    telling = scorer.replicates >= 9 and selection.keep <= points
    if isinstance(best, Scored):
        terms, _, coefficients = best
        residual = _residual(scorer, [_placed(scorer, terms, coefficients)], range(points)) if telling else 0.0
        return Fitted(WalshSeries(terms, coefficients), residual)
    ranges, count = _cell_ranges(points), len(best)
    placed, arrays, supports = (selection.slots(count * each) for each in (len(ranges), len(ARRAYS), 1))
    attempt = partial(_try_band, scorer, context.inputs.fixed, _store_held_out(selection))
    bands = zip(best, placed.rows(count), arrays.rows(count), supports.each, strict=True)
    values, sizes = zip(*context.tasks.map("validate", [partial(attempt, *own) for own in bands]), strict=True)
    residuals = [
        partial(_stored_residual, scorer, placed.part(n, None, len(ranges)), own) for n, own in enumerate(ranges)
    ]
    condensed, *parts = context.tasks.map("validate", [partial(_all_supports, supports), *residuals * telling])
    series = DeferredSeries(end_to_end(arrays, sizes), condensed)
    return Fitted(series, math.hypot(*parts), held_out=np.sum(values[::-1], axis=0))
