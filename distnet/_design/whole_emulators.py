"""Emulators of a design's cost and margins over the whole range of the inputs, each a mixture of Gaussian processes.

`local_search.py` has their rivals, which hold only near one run. A "figure" is the cost, which has the number 0, or the
margin of a constraint, which must be at most 0. A `number` is the index of a figure.

Each emulator is made to be at its best near one *level*: the least cost so far, or a margin of 0. It is conditioned on
a limited number of runs, which it *holds*. A *miss* is a leave-one-out error.
"""

from functools import partial

import numpy as np

from .._answers.optimum.best_design import Figure
from .._answers.optimum.question import DesignQuestion
from .._data.scaling import Scaling
from .._emulators.processes.emulator import ProcessEmulator
from .._emulators.processes.mixture import ProcessMixture
from .._emulators.processes.near_level import compression
from .._emulators.processes.quantities import FIRST_RUNS, Emulated, Quantity
from .._fitters.gp.transform import Transform
from .observations import Observations

# These constants were chosen by trial, unless a comment derives them.

# The most runs that an emulator is conditioned on.
_HELD_RUNS = 512
# A transform that compresses remote values is tried if some run is this many units from the figure's level.
_FAR = 3.0
# That transform is nearly straight up to this many units from the level.
_SOFTNESS = 0.3
# Without `thorough`, a margin's hyperparameters are learned anew only when the runs have grown by this factor.
_MARGIN_GROWTH = 1.6
# Where runs lie exactly on a limit, as counts do, an emulator's round-off would put half of them beyond it. So that
# margin is lowered by this much, in its units.
_ON_THE_LIMIT = 1e-4
# What counts as the leave-one-out error of a run that an emulator does not hold, in the figure's units.
_UNKNOWN_MISS = 1e3


def _level(number: int, figures: np.ndarray) -> float:
    """Return the value near which an emulator must be right: the least one for the cost, and 0 for a margin."""
    return float(figures.min()) if number == 0 else 0.0


def _transforms(number: int, figures: np.ndarray) -> list[Transform]:
    """List the transforms that compete for the figure with this number and these values."""
    level = _level(number, figures)
    transforms = [Transform(Scaling(level, 1.0))]
    if np.abs(figures - level).max() > _FAR:
        transforms.append(compression(level, 1.0, _SOFTNESS))
    return transforms


class WholeEmulators:
    """An emulator for each figure. Its methods take points in the user's units.

    A figure is ``(quantity - centre) / unit``. The unit is twice the median absolute deviation of the first runs, so
    that it stays the same as a study goes on. `figures` has the ``(good runs, figures)`` values.

    If `thorough`, each margin is learned as often as the cost, with learned directions, and all processes of a
    mixture predict. Otherwise `means` uses only the best one.
    """

    def __init__(self, observed: Observations, thorough: bool) -> None:
        self._observed = observed
        self._thorough = thorough
        first_runs = observed.quantities[:FIRST_RUNS]
        spreads = np.median(np.abs(first_runs - np.median(first_runs, axis=0)), axis=0)
        self.units = 2 * np.where(spreads > 0, spreads, np.abs(observed.quantities).max(axis=0) + 1e-300)
        is_margin = np.arange(len(self.units)) > 0
        self.centres = np.where(is_margin, 0, first_runs.min(axis=0))
        self.figures = (observed.quantities - self.centres) / self.units

        has_run_on_limit = is_margin & (self.figures == 0).any(axis=0)
        self._slacks = np.where(thorough & has_run_on_limit, _ON_THE_LIMIT, 0.0)
        self._emulated = [self._emulate(number) for number in range(len(self.units))]
        mixtures = [emulated.mixture for emulated in self._emulated]
        self._predictors = mixtures if thorough else [mixture.simplified() for mixture in mixtures]

    def _emulate(self, number: int) -> Emulated:
        """Learn a figure's mixture, or take it up from an earlier step."""
        is_margin = number > 0
        quantity = Quantity(
            number=number,
            name=f"figure {number} {self.units[number]!r}",
            values=self.figures[:, number],
            level_of=partial(_level, number),
            transforms_for=partial(_transforms, number),
            held_runs=_HELD_RUNS,
            with_directions=self._thorough,
            growth=_MARGIN_GROWTH if is_margin and not self._thorough else None,
        )
        return quantity.emulated(self._observed)

    def of_runs(self, number: int, sign: int = 1) -> ProcessEmulator:
        """Return a figure's emulator, which samples runs if it has noise. The `sign` is the side of its bound."""
        emulated = self._emulated[number]
        return ProcessEmulator(emulated.mixture, self._observed, emulated.noise, self._observed.inputs.dim, sign)

    def as_figures(self, question: DesignQuestion) -> list[Figure]:
        """Return the figures as a question takes them."""
        signs = [1, *(bound.side for bound in question.bounds)]
        return [
            Figure([self.of_runs(number, sign)], origin=float(self._slacks[number]))
            for number, sign in enumerate(signs)
        ]

    def emulator(self, number: int) -> ProcessMixture:
        """Return the mixture of Gaussian processes for a figure."""
        return self._emulated[number].mixture

    def misses(self, number: int, unknown: float = _UNKNOWN_MISS) -> np.ndarray:
        """Return each run's error when it is left out, or `unknown` for a run that the emulator does not hold."""
        mixture, rows, _ = self._emulated[number]
        misses = np.full(len(self.figures), unknown)
        misses[rows] = mixture.left_out() - self.figures[rows, number]
        return misses

    def means(self, points: np.ndarray, numbers: list[int]) -> np.ndarray:
        """Return the ``(points, figures)`` predictions of the figures with these numbers."""
        variables = self._observed.space.at_points(points)
        medians = [self._predictors[number].median(variables) for number in numbers]
        return np.column_stack(medians) - self._slacks[numbers]

    def shifted(self, points: np.ndarray, numbers: list[int], score: float) -> np.ndarray:
        """Return the ``(points, figures)`` predictions, each moved by `score` posterior standard deviations."""
        variables = self._observed.space.at_points(points)
        quantiles = [self.emulator(number).predict(variables).quantile(score) for number in numbers]
        return np.column_stack(quantiles) - self._slacks[numbers]

    def deviations(self, points: np.ndarray, number: int) -> np.ndarray:
        """Return a figure's posterior standard deviation at each point."""
        return self.emulator(number).predict(self._observed.space.at_points(points)).deviation

    def covariance(self, points: np.ndarray, number: int) -> np.ndarray:
        """Return a figure's covariance matrix at these points."""
        return self.emulator(number).covariance_of_values(self._observed.space.at_points(points))
