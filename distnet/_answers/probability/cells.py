"""Probabilities or quantiles for each cell of an output, from as few samples as will do.

A *cell* is one number of an output: a curve has one for each step. The plain sample, which follows the inputs' own
distribution, serves the cells whose tail it sees. Each other cell gets a sample of its own tail, which also serves the
cells that move with it.

A *sample* is a list of independent batches of weighted points. A *glance* is one small batch, which tells roughly how
rare a tail is. A cell is *masked* if no run has a value for it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._emulators.emulator import Batch, Emulator
from .events import blocks_of
from .sampling import Sampler, TailHeight

# These constants were chosen by trial, unless a comment derives them.

# Up to so many cells are each sampled with care.
_FEW_CELLS = 8
# The plain sample serves a tail from this probability on.
COMMON = 0.03
# Of many cells, it serves those with so many effective points in their tail. Another cell's sample needs half as many.
_ENOUGH_POINTS = 100
# A tail's sample is tried for the cells that have this correlation with its own.
_ALIKE = 0.85
# The most samples of tails for one question, which bounds its time on a large field.
_MOST_TAIL_SAMPLES = 48


class TailAnswers(NamedTuple):
    """Probabilities or quantiles with their 95% intervals, and what their notes need.

    Each field has an entry for each *case*, which is a cell, or the whole of an event that combines cells.
    """

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tail: np.ndarray  # the probability beyond the limit or the quantile, on its rarer side
    scattered_tail: np.ndarray  # the same if an independent error of the emulator's size is added at each point
    far_tail: np.ndarray  # the part of the tail that lies away from the runs
    unknown: np.ndarray  # the probability of a point where the model has no value, or no known one
    points: np.ndarray  # the effective size of the sample within the tail
    doubt: np.ndarray  # the part of the interval's half-width that more runs can narrow
    sampling_error: np.ndarray  # how far sampling may have moved the tail's probability


class TailSummary(NamedTuple):
    """The fields of `TailAnswers` that follow from which points lie in the tail."""

    tail: np.ndarray
    far_tail: np.ndarray
    unknown: np.ndarray
    points: np.ndarray


def describe_tail(sample: list[Batch], emulators: list[Emulator], hits: list[np.ndarray]) -> TailSummary:
    """Sum up a tail from `hits`, which says for each batch which of its ``(cases, points)`` lie in it.

    The effective sample size is Kish's: the squared sum of the weights, over the sum of their squares.
    """
    sums = np.zeros((3, len(hits[0])))
    unknown = 0.0
    for batch, batch_hits in zip(sample, hits, strict=True):
        weights = batch.weights / len(sample)
        predictions = [batch.once(emulator.predict) for emulator in emulators]
        is_far = np.any([prediction.is_far for prediction in predictions], axis=0)
        sums += np.array([weights, weights * is_far, weights**2]) @ batch_hits.T
        unknown += weights @ np.max([prediction.unknown for prediction in predictions], axis=0)
    tail, far_tail, squared_weights = sums
    effective_points = tail**2 / np.maximum(squared_weights, 1e-300)
    return TailSummary(tail, far_tail, np.full(len(tail), unknown), effective_points)


def _unit_changes(values: np.ndarray) -> np.ndarray:
    """Return ``(cells, points)`` changes about each cell's mean, whose products are correlations."""
    changes = values - values.mean(axis=1, keepdims=True)
    changes /= np.abs(changes).max(axis=1, keepdims=True) + 1e-300
    return changes / (np.linalg.norm(changes, axis=1, keepdims=True) + 1e-300)


def answers_by_cell(
    emulator: Emulator,
    sampler: Sampler,
    answer: Callable[[list[Batch], np.ndarray], TailAnswers],
    glanced_tails: Callable[[np.ndarray], np.ndarray],
    height_for: Callable[[int], TailHeight],
    *,
    among_many: bool = False,
) -> tuple[TailAnswers, bool]:
    """Answer a question for each cell of an emulator.

    Parameters
    ----------
    emulator, sampler
        What is asked, and where its samples come from.
    answer : callable
        From a sample and the positions of some cells to their answers.
    glanced_tails : callable
        From the positions of some cells to rough probabilities of their tails.
    height_for : callable
        From the position of a cell to the function that describes its tail for the sampler.
    among_many : bool
        Whether to sample as sparingly as if there were many cells, because many outputs are being asked.

    Returns
    -------
    answers : TailAnswers
        By cell, with NaN for a masked one.
    is_settled : bool
        Whether each cell has had enough points in its tail.
    """
    table = np.full((len(TailAnswers._fields), len(emulator.scales)), np.nan)  # (fields, cells)

    def in_blocks(sample: list[Batch], cells: np.ndarray) -> np.ndarray:
        """Return the table's columns for these cells, worked out in blocks that fit in memory."""
        points = sum(len(batch.scores) for batch in sample)
        return np.hstack([np.array(answer(sample, block)) for block in blocks_of(cells, points)])

    glanced = sampler.glance.once(emulator.predict).rough(np.arange(len(emulator.scales)), 0)
    cells = np.flatnonzero(~np.isnan(glanced[:, 0]))
    if not len(cells):
        return TailAnswers(*table), True

    # The plain sample comes first. Of few cells, it is spared those that a glance shows to be rare.
    are_few = len(cells) <= _FEW_CELLS and not among_many
    if are_few:
        is_rare = (glanced_tails(cells) < COMMON) & (emulator.scales[cells] > 0)
        if not is_rare.all():
            table[:, cells[~is_rare]] = in_blocks(sampler.plain, cells[~is_rare])
    else:
        table[:, cells] = in_blocks(sampler.plain, cells)
        plain = TailAnswers(*table[:, cells])
        is_rare = (plain.points < _ENOUGH_POINTS) & (plain.tail < COMMON) & (emulator.scales[cells] > 0)

    # Then the middle one of the cells that are left gets a sample of its tail, until none is left.
    pending = cells[is_rare]
    changes = _unit_changes(glanced)
    for _ in range(_MOST_TAIL_SAMPLES):
        if not len(pending):
            break
        cell = int(pending[len(pending) // 2])
        correlations = (changes @ changes[cell])[pending]
        least_correlation = np.inf if are_few else _ALIKE
        is_alike = correlations > least_correlation
        tried = pending[is_alike | (pending == cell)]
        answers = in_blocks(sampler.tail(height_for(cell)), tried)
        is_served = (tried == cell) | (TailAnswers(*answers).points >= _ENOUGH_POINTS / 2)
        table[:, tried[is_served]] = answers[:, is_served]
        pending = np.setdiff1d(pending, tried[is_served])
    return TailAnswers(*table), not len(pending)
