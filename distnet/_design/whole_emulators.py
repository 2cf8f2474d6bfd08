"""A design's cost and margins over all the inputs, each from a mixture of Gaussian processes."""

import numpy as np

from .._fitters.gp.emulator import Emulator, log_evidence
from .._fitters.gp.process import Hyperparameters
from .limit_states import Warp, nearest_first
from .observations import Observations

_HELD_RUNS, _SOFT_SHARE = 512, 0.3
_LIMIT_GROWTH = 1.6  # of the runs, between two learnings of a margin
# Where runs lie exactly on a limit, as counts do, an emulator's round-off would put half of them beyond it. So that
# margin is lowered by this much, in its units.
_ON_THE_LIMIT = 1e-4


class WholeEmulators:
    """Figures are in units of the first runs' spread. ``thorough`` learns each margin as often as the cost."""

    def __init__(self, observed: Observations, thorough: bool) -> None:
        self._observed, self._thorough, first = observed, thorough, observed.quantities[:16]
        self.units = np.median(np.abs(first - np.median(first, axis=0)), axis=0)
        self.units = np.where(self.units > 0, self.units, np.abs(observed.quantities).max(axis=0) + 1e-300) * 2
        self.centres = np.where(np.arange(first.shape[1]) == 0, first.min(axis=0), 0)
        self.figures = (observed.quantities - self.centres) / self.units
        is_margin = np.arange(len(self.units)) > 0
        self._slacks = _ON_THE_LIMIT * (thorough & is_margin & (self.figures == 0).any(axis=0))
        self._parts = [self._part(n) for n in range(len(self.units))]

    def _part(self, n: int) -> tuple[Emulator, Warp, float, np.ndarray]:
        observed, values = self._observed, self.figures[:, n]

        def learn(variables: np.ndarray, _: np.ndarray) -> tuple[Warp, float, list[Hyperparameters]]:
            zero = 0.0 if n else float(values[: len(variables)].min())
            rows, learner = (
                nearest_first(own := values[: len(variables)] - zero, observed.most_learned),
                observed.learner,
            )
            variables, own = variables[rows], own[rows]
            warps = [Warp(1.0), Warp(1.0, soft=_SOFT_SHARE)][: 1 + bool(np.abs(own).max() > 3)]
            found = {warp: learner.matern(variables, warp(own)) for warp in warps}
            warp = max(found, key=lambda each: log_evidence(found[each], variables, each(own)) + each.log_odds(own))
            more = learner.oblique(found[warp], variables, warp(own)) if self._thorough else []
            return warp, zero, [found[warp], learner.weighted(variables, warp(own)), *more]

        warp, zero, members = observed.learned(
            f"figure {n} {self.units[n]!r}", learn, growth=_LIMIT_GROWTH if n and not self._thorough else None
        )
        rows = nearest_first(values - (0 if n else values.min()), _HELD_RUNS)
        ranks = np.argsort(np.argsort(np.abs(values[rows] - (0 if n else values.min())), kind="stable")) / len(rows)
        return (
            Emulator(members, observed.variables[rows], warp(values[rows] - zero), np.exp(-2 * ranks)),
            warp,
            zero,
            rows,
        )

    def _plain(self, n: int, warped: np.ndarray) -> np.ndarray:
        return self._parts[n][1].inverse(warped) + self._parts[n][2] - self._slacks[n]

    def warped(self, n: int, figures: np.ndarray) -> np.ndarray:
        return self._parts[n][1](figures - self._parts[n][2])

    def misses(self, n: int) -> np.ndarray:
        """By run, when it is left out."""
        misses, (emulator, *_, rows) = np.full(len(self.figures), 1e3), self._parts[n]
        misses[rows] = self._plain(n, emulator.left_out) - self.figures[rows, n]
        return misses

    def means(self, points: np.ndarray, numbers: list[int]) -> np.ndarray:
        """Of the best member alone, unless it is thorough."""
        variables = self._observed.space.at_points(points)
        return np.column_stack(
            [self._plain(n, self._parts[n][0].mean(variables, rough=not self._thorough)) for n in numbers]
        )

    def moments(self, variables: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Warped."""
        return self._parts[n][0].moments(variables)

    def shifted(self, points: np.ndarray, numbers: list[int], by: float) -> np.ndarray:
        """The means, moved by so many deviations."""
        variables = self._observed.space.at_points(points)
        return np.column_stack([self._plain(n, np.dot([1, by], self.moments(variables, n))) for n in numbers])

    def deviations(self, points: np.ndarray, n: int) -> np.ndarray:
        return np.ravel(self.shifted(points, [n], 1) - self.shifted(points, [n], -1)) / 2

    def covariance(self, points: np.ndarray, n: int, *, warped: bool = False) -> np.ndarray:
        (emulator, warp, *_), variables = self._parts[n], self._observed.space.at_points(points)
        slopes = (
            np.cosh(np.clip(emulator.mean(variables) / warp.soft, -30, 30))
            if warp.soft and not warped
            else np.ones(len(points))
        )
        return np.asarray(emulator.covariance(variables) * np.outer(slopes, slopes))

    def noise(self, n: int) -> float:
        """The variance of a run, near the best."""
        return self._parts[n][0].noise
