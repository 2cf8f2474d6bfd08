"""Trying the kept terms on the held-out points and on the first nets. If they are many, tasks do it, band by band."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from .._fitters.candidate import Fitted
from .._kernels.terms import Terms
from .._kernels.walsh.nets import SIGN_BIT, codes_by_net
from .._series.totals import rough_totals
from .._series.walsh import WalshSeries
from .._store.design import HELD_OUT
from .._store.scratch import Record, Slot, Slots
from .scored import Scored
from .scoring import Scorer
from .selection import Best, TopTerms
from .transform import codes_of_digits, read_spectra

_RESIDUAL_POINTS, _POINTS_EACH = 1 << 16, 2048


def _placed(scorer: Scorer, terms: Terms, coefficients: np.ndarray) -> Record:
    """On each of the first few nets, every term's cell and what it adds there."""
    points = scorer.store.extent.net_sizes[0]
    nets = min(scorer.replicates, max(1, _RESIDUAL_POINTS // points))
    digits = np.ascontiguousarray(codes_of_digits(scorer.store, scorer.replicates)[:, :, : -(-nets // 8) * 8])
    codes = codes_by_net(terms, digits, nets)
    return [codes & np.uint32(points - 1), np.where(codes >> SIGN_BIT, -coefficients, coefficients)]


def _residual(scorer: Scorer, parts: Iterable[Record]) -> float:
    """The root mean square of model minus series on those nets, by Parseval's identity."""
    own = np.zeros(0)
    for cells, signed in parts:
        own = own if own.size else np.zeros((len(cells), scorer.store.extent.net_sizes[0]))
        for net in range(len(own)):
            np.add.at(own[net], cells[net], signed[net])
    own -= read_spectra(scorer.store, range(len(own)), scorer.output)
    largest = float(max(own.max(), -own.min())) or 1.0  # squares must not overflow
    own /= largest
    return largest * float(np.sqrt(np.sum(np.square(own, out=own)) / len(own)))


def _stored_residual(scorer: Scorer, placed: Slots) -> float:
    return _residual(scorer, (slot.get() for slot in placed.each))


def _store_held_out(selection: TopTerms) -> Slots:
    """The points as a prediction sees them, which is by way of the user's units."""
    store, inputs, count = selection.context.store, selection.context.inputs, selection.context.design.held_out
    blocks = np.array_split(np.arange(count), count // _POINTS_EACH + 1)
    slots = selection.slots(len(blocks))
    for slot, numbers in zip(slots.each, blocks, strict=True):
        points = inputs.decoupled(inputs.to_physical(store.unit_points(HELD_OUT, numbers)))
        slot.put([inputs.to_unit(np.ascontiguousarray(points.T), np.arange(inputs.dim))])
    return slots


def _try_band(scorer: Scorer, fixed: np.ndarray, held_out: Slots, band: Slot, placed: Slot) -> Record:
    """Its values at the held-out points, its total indices, and its deviation."""
    terms, _, coefficients = Scored.read([band])
    placed.put(_placed(scorer, terms, coefficients))
    series = WalshSeries(terms, coefficients).without(fixed)
    return [
        np.concatenate([series.at_unit(slot.get()[0][series.used]) for slot in held_out.each]),
        rough_totals(series.terms, series.coefficients, scorer.store.nets.shape[2]),
        np.array(series.deviation),
    ]


def tried(selection: TopTerms, best: Best) -> Fitted:
    context, scorer, series = selection.context, selection.scorer, WalshSeries(best.terms, best.coefficients)
    # With few nets or many terms, those that share a cell add up on the fit's own nets.
    telling = scorer.replicates >= 9 and selection.keep <= context.design.net_sizes[0]
    if not best.bands:
        return Fitted(series, _residual(scorer, [_placed(scorer, *best[:2])]) if telling else 0.0)
    placed = selection.slots(len(best.bands))
    attempt = partial(_try_band, scorer, context.inputs.fixed, _store_held_out(selection))
    parts = context.tasks.map(
        "validate", [partial(attempt, *pair) for pair in zip(best.bands, placed.each, strict=True)]
    )
    [residual] = context.tasks.map("validate", [partial(_stored_residual, scorer, placed)]) if telling else [0.0]
    values, totals, deviations = map(np.array, zip(*parts[::-1], strict=True))
    weights = (deviations / (np.hypot.reduce(deviations) or 1.0))[:, None] ** 2
    return Fitted(series, residual, held_out=values.sum(axis=0), totals=np.sum(weights * totals, axis=0))
