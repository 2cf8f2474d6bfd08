"""Probabilities and quantiles of a series, checked against the runs, with their notes.

Where a model rests on one value, as ``max(0, x)`` does, a smooth series ripples around that *plateau*. Its quantiles
and probabilities near that value are then off in a way that no random error describes. The *tested* runs show it, which
are those that were predicted without being fitted. An interval is widened to hold what they suggest.

A *cell* is one element of an output.
"""

import math

import numpy as np

from ..._data.regions import FAILED, UNTRIED
from ..._emulators.emulator import Interval
from ..._emulators.series.emulator import SeriesEmulator
from .cells import TailAnswers
from .chances import cell_probabilities
from .quantiles import cell_quantiles
from .sampling import Sampler

# These constants were chosen by trial, unless a comment derives them.

# So many runs in a tail bear it out, and so many with one value may be a plateau.
_ENOUGH_RUNS = 3
# A plateau also holds at least this share of the tested runs.
_PLATEAU_SHARE = 0.04
UNMEASURED = "No points were held out, so the error is unknown. Run again on the same store, with validation above 0."


def _plateaus_near(actual: np.ndarray, share: float) -> list[float]:
    """Return the much repeated values among these runs that may well be the model's quantile."""
    values, counts = np.unique(actual, return_counts=True)
    last_ranks = np.cumsum(counts)
    rank = share * len(actual)
    slack = 2 * math.sqrt(rank * (1 - share)) + 1
    is_near = (last_ranks - counts - slack <= rank) & (rank <= last_ranks + slack)
    return list(values[is_near & (counts >= max(_ENOUGH_RUNS, _PLATEAU_SHARE * len(actual)))])


def _miscounts(pairs: np.ndarray, above: float, below: float) -> list[float]:
    """Return the ends of an interval for the probability's error, or an empty list if the runs show none.

    `pairs` has the actual and the predicted value of each tested run. They show an error if they pass more or less
    often than predicted, by over two standard deviations. That is McNemar's test.
    """
    actual, predicted = ((pairs > above) & (pairs < below)).T
    excess = int(actual.sum()) - int(predicted.sum())
    deviation = math.sqrt(np.sum(actual != predicted))
    if abs(excess) <= 2 * deviation:
        return []
    return [(excess + side * 2.5 * deviation) / len(pairs) for side in (-1, 1)]


def _reaching(answers: TailAnswers, values: list[float] | list[np.ndarray]) -> Interval:
    """Return the answers with their intervals widened to hold these `values`."""
    low = np.minimum(answers.low, np.min(values, axis=0, initial=np.inf))
    high = np.maximum(answers.high, np.max(values, axis=0, initial=-np.inf))
    return Interval(answers.value, low, high)


class SeriesAnswers:
    """Answers questions about one output, and gathers what their notes need."""

    def __init__(self, emulator: SeriesEmulator, sampler: Sampler) -> None:
        self._emulator = emulator
        self._output = emulator.output
        self._sampler = sampler
        # The tested runs' actual and predicted values. A curve has none, and under noise they tell nothing.
        pairs = self._output.accuracy.pairs
        self._pairs = pairs[:0] if self._output.noise else pairs
        self._answers: list[TailAnswers] = []
        self._runs_in_tails: list[np.ndarray] = []
        self._is_settled = True

    @property
    def has_answered(self) -> bool:
        """Whether any question has been asked, so that there can be `notes`."""
        return bool(self._answers)

    def _runs_in_tail(self, above: np.ndarray | float, below: np.ndarray | float) -> np.ndarray:
        """Count the most extreme runs on the rarer side of these limits, for each cell."""
        extremes = self._output.extremes
        if extremes is None:
            return np.zeros(len(self._emulator.scales))
        inside = np.sum((extremes > above) & (extremes < below), axis=0)
        return np.asarray(np.minimum(inside, np.sum(~np.isnan(extremes), axis=0) - inside))

    def _remember(self, answers: TailAnswers, runs_in_tail: np.ndarray, is_settled: bool) -> None:
        self._answers.append(answers)
        self._runs_in_tails.append(runs_in_tail)
        self._is_settled &= is_settled

    def quantile(self, share: float, among_many: bool) -> Interval:
        """Return the value that each cell stays below with the probability `share`, with its 95% interval."""
        answers, is_settled = cell_quantiles(self._emulator, self._sampler, share, among_many=among_many)
        tail = (answers.value, np.inf) if share > 0.5 else (-np.inf, answers.value)
        # A quantile's range does not count the places without a value, so it gets no note on those.
        self._remember(answers._replace(unknown=0 * answers.unknown), self._runs_in_tail(*tail), is_settled)
        return _reaching(answers, _plateaus_near(self._pairs[:, 0], share))

    def probability(self, above: np.ndarray, below: np.ndarray) -> Interval:
        """Return each cell's probability of a value between its limits, with its 95% interval."""
        runs_in_tail = self._runs_in_tail(above, below)
        least_tails = runs_in_tail / self._emulator.runs.good
        answers, is_settled = cell_probabilities(self._emulator, self._sampler, above, below, least_tails)
        self._remember(answers, runs_in_tail, is_settled)
        miscounts = _miscounts(self._pairs, above[0], below[0])
        return _reaching(answers, [np.clip(answers.value + miscount, 0, 1) for miscount in miscounts])

    def notes(self, is_array: bool) -> list[str]:
        """Return the warnings on all answers so far."""
        output = self._output
        answers = TailAnswers(*np.stack(self._answers, axis=1))  # each field is (questions, cells)
        runs_in_tails = np.array(self._runs_in_tails, int)
        runs = self._emulator.runs.good
        varies = (output.moments.variance > 0) | (output.by_cell.error > 0)
        notes = []

        is_remote = (answers.tail * runs < 1) | (answers.far_tail > answers.tail / 2)
        is_beyond = varies & is_remote & (runs_in_tails < _ENOUGH_RUNS)
        if is_beyond.any():
            count = runs_in_tails[is_beyond].min()
            where = f" in {is_beyond.any(axis=0).sum():,} cells" if is_array else ""
            few = f"only {count}" if count else "next to none"
            notes.append(
                f"This tail of {output.name!r} lies beyond the data{where}: {few} of the {runs:,} runs "
                f"{'is' if count == 1 else 'are'} in it. The answer holds only if the model does nothing new there. "
                "Check it with a few runs in that region."
            )
        is_smoothed_away = (runs_in_tails >= _ENOUGH_RUNS) & (answers.scattered_tail > 3 * answers.tail)
        if is_smoothed_away.any() and not output.noise:
            notes.append(
                f"At least {runs_in_tails[is_smoothed_away].min()} of the {runs:,} runs of {output.name!r} lie in this "
                "tail, which the surrogate smooths away: the model is noisy or rough. Go by the range, and not by the "
                "value. If it is noisy, fit again with noisy=True."
            )
        unknown = np.nanmax(answers.unknown, initial=0) if output.coverage else 0
        if output.coverage and unknown:
            places = output.coverage.lacking(self._emulator.inputs, FAILED, UNTRIED)
            notes.append(
                f"{output.name!r} has no value from a run {places}. The range counts up to {100 * unknown:.2g}% of the "
                "inputs as unknown for that."
            )
        if not self._is_settled:
            notes.append(
                f"Some cells of {output.name!r} have too few samples in this tail, so their value is rough and their "
                "range may be too narrow. Ask for such a cell alone, as in surrogate[name][i]."
            )
        if not self._emulator.is_measured:
            notes.append(UNMEASURED)
        return notes


def combined_notes(answer: TailAnswers, runs: int) -> list[str]:
    """Return the warnings on the probability of a combined event, from series that were fitted to so many runs."""
    notes = []
    if answer.tail.item() * runs < 1:
        notes.append(
            f"This event lies beyond the data: it is too rare for {runs:,} even runs to meet. The answer holds only "
            "if the model does nothing new there. Choose runs for it, with goal=distnet.Probability(...)."
        )
    if unknown := answer.unknown.item():
        notes.append(
            f"Some outputs have no value from a run on up to {100 * unknown:.2g}% of the inputs, which the range "
            "counts as unknown."
        )
    if np.isnan(answer.low.item()):
        notes.append(UNMEASURED)
    return notes
