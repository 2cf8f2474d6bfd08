"""A design's cost and margins over all the inputs, each from a mixture of Gaussian processes.

A "figure" is the cost, which has the number 0, or the margin of a constraint, which must be at most 0.
"""

from typing import NamedTuple

import numpy as np

from .._data.scaling import Scaling
from .._emulators.processes.mixture import ProcessMixture
from .._emulators.processes.near_level import LearnedMixture, compression, nearest_first
from .._fitters.gp.transform import Transform
from .observations import Observations

# The first runs, which are spread evenly, give the figures' units.
_RUNS_FOR_UNITS = 16
# The most runs that an emulator is conditioned on.
_HELD_RUNS = 512
# A compression is tried if some figure is this many units from its level. It is straight up to this many.
_FAR = 3.0
_SOFTNESS = 0.3
# Unless it is thorough, a margin's hyperparameters are learned anew only when the runs have grown by this factor.
_MARGIN_GROWTH = 1.6
# Where runs lie exactly on a limit, as counts do, an emulator's round-off would put half of them beyond it. So that
# margin is lowered by this much, in its units.
_ON_THE_LIMIT = 1e-4
# What counts as the leave-one-out error of a run that an emulator does not hold, in the figure's units.
_UNKNOWN_MISS = 1e3


class _Emulated(NamedTuple):
    mixture: ProcessMixture
    rows: np.ndarray  # of the runs that it holds


class WholeEmulators:
    """Figures are in units of the first runs' spread, and points in the user's units.

    If `thorough`, each margin is learned as often as the cost, with learned directions, and all members predict.
    """

    def __init__(self, observed: Observations, thorough: bool) -> None:
        self._observed = observed
        self._thorough = thorough
        first = observed.quantities[:_RUNS_FOR_UNITS]
        spreads = np.median(np.abs(first - np.median(first, axis=0)), axis=0)
        self.units = 2 * np.where(spreads > 0, spreads, np.abs(observed.quantities).max(axis=0) + 1e-300)
        is_margin = np.arange(len(self.units)) > 0
        self.centres = np.where(is_margin, 0, first.min(axis=0))
        self.figures = (observed.quantities - self.centres) / self.units
        self._slacks = _ON_THE_LIMIT * (thorough & is_margin & (self.figures == 0).any(axis=0))
        self._emulated = [self._emulate(number) for number in range(len(self.units))]
        self._predictors = [mixture if thorough else mixture.simplified() for mixture, _ in self._emulated]

    def _emulate(self, number: int) -> _Emulated:
        observed = self._observed
        values = self.figures[:, number]

        def level_among(count: int) -> float:
            return 0.0 if number else float(values[:count].min())

        def learn(variables: np.ndarray, _: np.ndarray) -> LearnedMixture:
            level = level_among(len(variables))
            rows = nearest_first(values[: len(variables)] - level, observed.most_learned)
            transforms = [Transform(Scaling(level, 1.0))]
            if np.abs(values[rows] - level).max() > _FAR:
                transforms.append(compression(level, 1.0, _SOFTNESS))
            return LearnedMixture.learn(observed.learner, variables[rows], values[rows], transforms, self._thorough)

        growth = _MARGIN_GROWTH if number and not self._thorough else None
        learned = observed.learned(f"figure {number} {self.units[number]!r}", learn, growth=growth)
        level = level_among(len(values))
        rows = nearest_first(values - level, _HELD_RUNS)
        return _Emulated(learned.conditioned(observed.variables[rows], values[rows], level), rows)

    def emulator(self, number: int) -> ProcessMixture:
        return self._emulated[number].mixture

    def misses(self, number: int, unknown: float = _UNKNOWN_MISS) -> np.ndarray:
        """Return each run's error when it is left out, or `unknown` for a run that the emulator does not hold."""
        mixture, rows = self._emulated[number]
        misses = np.full(len(self.figures), unknown)
        misses[rows] = mixture.left_out() - self.figures[rows, number]
        return misses

    def means(self, points: np.ndarray, numbers: list[int]) -> np.ndarray:
        """Return the ``(points, figures)`` predictions."""
        variables = self._observed.space.at_points(points)
        return (
            np.column_stack([self._predictors[number].median(variables) for number in numbers]) - self._slacks[numbers]
        )

    def shifted(self, points: np.ndarray, numbers: list[int], score: float) -> np.ndarray:
        """Return the predictions, moved by so many standard deviations."""
        variables = self._observed.space.at_points(points)
        quantiles = [self.emulator(number).predict(variables).quantile(score) for number in numbers]
        return np.column_stack(quantiles) - self._slacks[numbers]

    def deviations(self, points: np.ndarray, number: int) -> np.ndarray:
        return self.emulator(number).predict(self._observed.space.at_points(points)).deviation

    def covariance(self, points: np.ndarray, number: int) -> np.ndarray:
        """Return a figure's covariance matrix, along the tangent of its transform."""
        emulator = self.emulator(number)
        variables = self._observed.space.at_points(points)
        transform = emulator.transform
        slopes = transform.scaling.scale * transform.slope(transform.forward(emulator.median(variables)))
        return np.asarray(emulator.covariance(variables) * np.outer(slopes, slopes))
