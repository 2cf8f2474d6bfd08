"""A design's cost and margins over all the inputs, each from a mixture of Gaussian processes.

A "figure" is the cost, which has the number 0, or the margin of a constraint, which must be at most 0.
"""

from collections.abc import Callable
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


def _transforms(level_of: Callable[[np.ndarray], float], figures: np.ndarray) -> list[Transform]:
    """List the transforms that compete for a figure with these values."""
    level = level_of(figures)
    transforms = [Transform(Scaling(level, 1.0))]
    if np.abs(figures - level).max() > _FAR:
        transforms.append(compression(level, 1.0, _SOFTNESS))
    return transforms


class WholeEmulators:
    """Figures are in units of the first runs' spread, and points in the user's units.

    If `thorough`, each margin is learned as often as the cost, with learned directions, and all members predict.
    """

    def __init__(self, observed: Observations, thorough: bool) -> None:
        self._observed = observed
        self._thorough = thorough
        first = observed.quantities[:FIRST_RUNS]
        spreads = np.median(np.abs(first - np.median(first, axis=0)), axis=0)
        self.units = 2 * np.where(spreads > 0, spreads, np.abs(observed.quantities).max(axis=0) + 1e-300)
        is_margin = np.arange(len(self.units)) > 0
        self.centres = np.where(is_margin, 0, first.min(axis=0))
        self.figures = (observed.quantities - self.centres) / self.units
        self._slacks = _ON_THE_LIMIT * (thorough & is_margin & (self.figures == 0).any(axis=0))
        self._emulated = [self._emulate(number) for number in range(len(self.units))]
        self._predictors = [mixture if thorough else mixture.simplified() for mixture, *_ in self._emulated]

    def _emulate(self, number: int) -> Emulated:
        """The cost must be right near its least value, and a margin near 0."""

        def level_of(figures: np.ndarray) -> float:
            return 0.0 if number else float(figures.min())

        quantity = Quantity(
            number=number,
            name=f"figure {number} {self.units[number]!r}",
            values=self.figures[:, number],
            level_of=level_of,
            transforms_for=partial(_transforms, level_of),
            held_runs=_HELD_RUNS,
            with_directions=self._thorough,
            growth=_MARGIN_GROWTH if number and not self._thorough else None,
        )
        return quantity.emulated(self._observed)

    def of_runs(self, number: int, sign: int = 1) -> ProcessEmulator:
        """Return a figure's emulator, which samples runs if it has noise. The `sign` is the side of its bound."""
        mixture, _, noise = self._emulated[number]
        return ProcessEmulator(mixture, self._observed, noise, self._observed.inputs.dim, sign)

    def as_figures(self, question: DesignQuestion) -> list[Figure]:
        """Return the figures as a question takes them."""
        signs = [1, *(bound.side for bound in question.bounds)]
        return [Figure([self.of_runs(n, sign)], origin=float(self._slacks[n])) for n, sign in enumerate(signs)]

    def emulator(self, number: int) -> ProcessMixture:
        return self._emulated[number].mixture

    def misses(self, number: int, unknown: float = _UNKNOWN_MISS) -> np.ndarray:
        """Return each run's error when it is left out, or `unknown` for a run that the emulator does not hold."""
        mixture, rows, _ = self._emulated[number]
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
        """Return a figure's covariance matrix at these points."""
        return self.emulator(number).covariance_of_values(self._observed.space.at_points(points))
