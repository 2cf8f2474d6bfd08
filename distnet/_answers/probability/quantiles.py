"""Quantiles under an emulator, with their 95% intervals.

The value is the quantile of the emulator's median. The ends are those of the two edges of its band, at probabilities
that are moved by the sampling error. So they are the limits at which a probability's interval reaches the wanted one.

A *band* is the range within which the emulator expects the model to lie at each point. A few *wider* bands allow for
rare, far larger errors. The *scatter* is an imagined error that is independent from point to point, and a *cell* is one
element of an output.
"""

import numpy as np

from ..._emulators.emulator import Batch, Doubt, Emulator, ErrorBand
from .cells import TailAnswers, answers_by_cell, describe_tail
from .sampling import Sampler, TailHeight, sampling_margin

# The sampling error counts as at most so many times the tail's probability.
_WIDEST_MARGIN = 10


def exceeded_with(probabilities: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return, for each row of ``(cells, points)`` values, the one above which so much of the weight lies.

    Only the values that may be that one are sorted.
    """
    probabilities = np.nan_to_num(probabilities)
    cells = np.arange(len(values))
    lightest = weights.min()
    last = len(weights) - 1
    if lightest == weights.max():  # with equal weights, the rank follows from the probability alone
        ranks = np.clip(np.ceil(probabilities / lightest) - 1, 0, last).astype(int)
        ranked = np.partition(-values, ranks[0]) if len(values) == 1 else np.sort(-values)
        return -ranked[cells, ranks]
    order = np.argsort(-values)
    ranks = np.sum(np.cumsum(weights[order], axis=1) < probabilities[:, None], axis=1)
    return np.asarray(values[cells, order[cells, np.minimum(ranks, last)]])


def _outward_edge(band: ErrorBand, side: int) -> np.ndarray:
    """Return the edge of a band that lies toward this side: the upper one for 1, and the lower one for -1."""
    return band.high if side > 0 else band.low


def _outward_edges(doubts: list[Doubt], weights: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Pool the outward edges of the usual band and of the wider ones, as ``(cells, points)`` values and weights.

    `doubts` is by batch. Each band counts with the share of the points at which the model needs it.
    """
    wider_shares = [share for share, _ in doubts[0].wider]
    edges = [_outward_edge(doubt.band, side) for doubt in doubts]
    for number in range(len(wider_shares)):
        for doubt in doubts:
            _, band = doubt.wider[number]
            edges.append(_outward_edge(band, side))
    band_shares = [1 - sum(wider_shares), *wider_shares]
    return np.hstack(edges), np.outer(band_shares, weights).ravel()


def _quantiles_in(emulator: Emulator, sample: list[Batch], cells: np.ndarray, share: float, side: int) -> TailAnswers:
    """Return the values of some cells beyond which this `share` of the probability lies.

    `side` is 1 for the upper tail and -1 for the lower. Values are multiplied by it, so that the tail is always above.
    """
    shares = np.full(len(cells), share)
    predictions = [batch.once(emulator.predict) for batch in sample]
    weights = np.concatenate([batch.weights for batch in sample]) / len(sample)
    medians = [side * prediction.median(cells) for prediction in predictions]
    value = exceeded_with(shares, np.hstack(medians), weights)

    # The sampling error of the tail's probability.
    hits = [median >= value[:, None] for median in medians]
    tails = np.array([batch_hits @ batch.weights for batch, batch_hits in zip(sample, hits, strict=True)])
    margin = np.hypot(sampling_margin(sample, tails), emulator.sample_margin(tails.mean(axis=0)))
    margin = np.minimum(margin, _WIDEST_MARGIN * share)

    # The quantiles of the band's edges, at probabilities that are moved by that error.
    doubts = [prediction.doubt(cells, shares) for prediction in predictions]
    inward_edges = np.hstack([_outward_edge(doubt.band, -side) for doubt in doubts])
    inner_end = exceeded_with(shares + margin, side * inward_edges, weights)
    outward_edges, outward_weights = _outward_edges(doubts, weights, side)
    outer_end = exceeded_with(shares - margin, side * outward_edges, outward_weights)

    # The emulator's scatter moves the quantile too, and widens the interval in that direction.
    scattered = np.hstack([doubt.scattered for doubt in doubts])
    widening = exceeded_with(shares, side * scattered, weights) - value
    ends = side * np.array([inner_end + np.minimum(widening, 0), outer_end + np.maximum(widening, 0)])
    low, high = np.sort(ends, axis=0) if emulator.is_measured else np.nan * ends

    summary = describe_tail(sample, [emulator], hits)
    return TailAnswers(
        side * value,
        low,
        high,
        scattered_tail=summary.tail,
        doubt=(high - low) / 2,
        sampling_error=margin,
        **summary._asdict(),
    )


def _heights(emulator: Emulator, cell: int, side: int, level: float = 0.0) -> TailHeight:
    """Describe, for a sampler, how far one cell lies toward this `side`, counted from the `level`."""
    cells = np.array([cell])
    return lambda batch, optimism: side * batch.once(emulator.predict).rough(cells, side * optimism)[0] - level


def rough_quantile(emulator: Emulator, sampler: Sampler, probability: float, cell: int = 0) -> float:
    """Guess the value that one cell stays below with this probability."""
    side = 1 if probability > 0.5 else -1
    return side * sampler.height_at(_heights(emulator, cell, side), min(probability, 1 - probability))


def cell_quantiles(
    emulator: Emulator, sampler: Sampler, probability: float, *, among_many: bool = False
) -> tuple[TailAnswers, bool]:
    """Return the value that each cell stays below with this probability, and whether all have had enough points."""
    side = 1 if probability > 0.5 else -1
    share = min(probability, 1 - probability)

    def height_for(cell: int) -> TailHeight:
        level = side * rough_quantile(emulator, sampler, probability, cell)
        return _heights(emulator, cell, side, np.nextafter(level, -np.inf))  # so that a plateau there counts

    return answers_by_cell(
        emulator,
        sampler,
        lambda sample, cells: _quantiles_in(emulator, sample, cells, share, side),
        lambda cells: np.full(len(cells), share),
        height_for,
        among_many=among_many,
    )
