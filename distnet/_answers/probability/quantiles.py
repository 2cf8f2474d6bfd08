"""Quantiles under an emulator, with their 95% intervals.

The value is the quantile of the emulator's median. The ends are those of the two edges of its band, at probabilities
that are moved by the sampling error. So they are the limits at which a probability's interval reaches the wanted one.
"""

import numpy as np

from ..._emulators.emulator import Batch, Emulator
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
    if lightest == weights.max():
        ranks = np.clip(np.ceil(probabilities / lightest) - 1, 0, last).astype(int)
        ranked = np.partition(-values, ranks[0]) if len(values) == 1 else np.sort(-values)
        return -ranked[cells, ranks]
    order = np.argsort(-values)
    ranks = np.sum(np.cumsum(weights[order], axis=1) < probabilities[:, None], axis=1)
    return np.asarray(values[cells, order[cells, np.minimum(ranks, last)]])


def _quantiles_in(emulator: Emulator, sample: list[Batch], cells: np.ndarray, share: float, side: int) -> TailAnswers:
    """Return the values beyond which this share lies, on this side. Values are turned so that it is the upper one."""
    shares = np.full(len(cells), share)
    predictions = [batch.once(emulator.predict) for batch in sample]
    weights = np.concatenate([batch.weights for batch in sample]) / len(sample)
    medians = [side * prediction.median(cells) for prediction in predictions]
    value = exceeded_with(shares, np.hstack(medians), weights)

    hits = [median >= value[:, None] for median in medians]
    tails = np.array([batch_hits @ batch.weights for batch, batch_hits in zip(sample, hits, strict=True)])
    margin = np.hypot(sampling_margin(sample, tails), emulator.sample_margin(tails.mean(axis=0)))
    margin = np.minimum(margin, _WIDEST_MARGIN * share)

    doubts = [prediction.doubt(cells, shares) for prediction in predictions]
    widening = exceeded_with(shares, side * np.hstack([doubt.scattered for doubt in doubts]), weights) - value
    inner, outer = (0, 1) if side > 0 else (1, 0)
    low = exceeded_with(shares + margin, side * np.hstack([doubt.band[inner] for doubt in doubts]), weights)
    wider_shares = [wider_share for wider_share, _ in doubts[0].wider]
    outer_edges = [doubt.band[outer] for doubt in doubts]
    outer_edges += [doubt.wider[number][1][outer] for number in range(len(wider_shares)) for doubt in doubts]
    outer_weights = np.outer([1 - sum(wider_shares), *wider_shares], weights).ravel()
    high = exceeded_with(shares - margin, side * np.hstack(outer_edges), outer_weights)

    ends = side * np.array([low + np.minimum(widening, 0), high + np.maximum(widening, 0)])
    low, high = np.sort(ends, axis=0) if emulator.is_measured else np.nan * ends
    described = describe_tail(sample, [emulator], hits)
    tail = described["tail"]
    return TailAnswers(
        side * value, low, high, scattered_tail=tail, doubt=(high - low) / 2, sampling_error=margin, **described
    )


def _heights(emulator: Emulator, cell: int, side: int, level: float = 0.0) -> TailHeight:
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
