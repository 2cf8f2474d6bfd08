"""Steps toward a minimum near one run, on Gaussian processes that are at their best there."""

import functools
from typing import NamedTuple

import numpy as np

from .._answers.optimum.box import DesignBox
from .._answers.optimum.solver import polish, violations
from .._fitters.gp.matern import Matern
from .._fitters.gp.separable import SeparableProcess, SquaredExponential, Training, learn_jointly
from .._fitters.gp.emulator import Emulator

import os
K = dict(near=1.5, power=6.0, steps=25, reach=1.5, safe=0.5, share=3, cloud=1)
K.update(eval(os.environ.get("KK", "{}")))
_FEWEST_RUNS, _MOST_RUNS = 24, 96


class RunTable(NamedTuple):
    """The good runs."""

    unit: np.ndarray
    variables: np.ndarray
    figures: np.ndarray  # the cost and the margins, in about unit size


def coordinates(box: DesignBox, unit: np.ndarray) -> np.ndarray:
    """In which any two words are equally far apart."""
    words = [np.abs(unit[:, [n]] * len(box.levels[n]) - 0.5 - np.arange(len(box.levels[n]))) < 0.5 for n in np.flatnonzero(box.is_worded)]
    return np.hstack([unit[:, ~box.is_worded], *(0.5 * each for each in words)])


class Neighbourhood:
    """Of the run ``centre``. For each figure, its own process competes with the global one on the nearest runs."""

    def __init__(self, box: DesignBox, runs: RunTable, centre: int, whole, metric) -> None:
        self._box, self._whole, self.centre, self.figures = box, whole, runs.unit[centre], runs.figures[centre]
        self._origin = coordinates(box, self.centre[None])
        offsets = coordinates(box, runs.unit) - self._origin
        distances = np.linalg.norm(offsets * metric, axis=1)
        order = np.argsort(distances, kind="stable")[: int(np.clip((box.dim + 2) * (box.dim + 3), _FEWEST_RUNS, _MOST_RUNS))]
        nearest = order[: min(len(order), int(K["near"] * box.dim) + 3)]
        self._scale = distances[nearest[-1]] + 1e-100
        self.radius = float(np.abs(runs.unit[order[: box.dim + 2]] - self.centre).max())
        self.spread = runs.unit[nearest] - self.centre
        ratios = distances[order] / self._scale
        self._metric = metric / self._scale
        self._training = functools.partial(Training, offsets[order] * self._metric, remoteness=np.minimum(ratios, 1e3) ** K["power"])
        self._values, self._near = runs.figures[order] - self.figures, 1 / (1 + ratios**4)
        self._processes = {}
        changes = np.abs(self._values[: len(nearest)]).max(axis=0)
        for n in np.flatnonzero((np.arange(len(changes)) == 0) | (self.figures + 2 * changes > 0)).tolist():
            self._compete(n, changes[n], whole.misses(n)[order])
        self._shifts = np.zeros(len(changes))
        self._shifts = self.figures - self.means(self.centre[None])[0]

    def _compete(self, n: int, size: float, rival: np.ndarray) -> None:
        def score(misses: np.ndarray) -> float:
            return float(np.average(np.log(misses**2 + (1e-4 * size) ** 2 + 1e-200), weights=self._near))

        self.rival = score(rival)
        if not size or (n and np.average(np.abs(rival), weights=self._near) < 1e-9):
            return
        training = self._training(self._values[:, [n]] / size)
        width = training.variables.shape[1]
        covariance = SquaredExponential(np.zeros(width), np.full(width, 3 / np.sqrt(width)))
        process = SeparableProcess(covariance, learn_jointly(covariance, training, np.ones(1), K["steps"]), training)
        if score(size * process.left_out[:, 0]) < score(rival):
            squares = process.left_out[:, 0] ** 2 / process.left_out_variances
            self._processes[n] = process, size, size * np.sqrt(np.average(squares, weights=self._near))

    def _local(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray((coordinates(self._box, unit) - self._origin) * self._metric)

    def means(self, unit: np.ndarray) -> np.ndarray:
        """They pass through the centre's own figures."""
        found, local = np.empty((len(unit), len(self.figures))), self._local(unit)
        others = [n for n in range(len(self.figures)) if n not in self._processes]
        found[:, others] = self._whole.means(self._box.points(unit), others) if others else 0
        for n, (process, size, _) in self._processes.items():
            found[:, n] = self.figures[n] + size * process.mean(local)[:, 0]
        return found + self._shifts

    def covariance(self, unit: np.ndarray, n: int) -> np.ndarray:
        """Of the differences from the centre."""
        unit = np.vstack([self.centre, unit])
        if n in self._processes:
            process, _, amplitude = self._processes[n]
            own = process.covariance(self._local(unit)) * amplitude**2
        else:
            own = self._whole.covariance(self._box.points(unit), n)
        return np.asarray(own[1:, 1:] - own[1:, :1] - own[:1, 1:] + own[0, 0])

    def step(self, reach: float, extra) -> tuple[np.ndarray, float]:
        """The best point within ``reach`` times the radius, and what it promises to gain."""
        radius = np.where(self._box.is_continuous, reach * self.radius, 1)
        region = np.maximum(self.centre - radius, 0), np.minimum(self.centre + radius, 1)
        safety = np.zeros(len(self.figures))

        def function(unit: np.ndarray) -> np.ndarray:
            return np.hstack([self.means(unit) + safety, extra(unit)])

        point = polish(function, self._box, self.centre, region, 2)
        found = self.means(point[None])[0]
        active = [n for n in range(1, len(found)) if found[n] > -1e-3]
        if active:
            safety[active] = [K["safe"] * np.sqrt(abs(self.covariance(point[None], n)[0, 0])) + 1e-10 for n in active]
            point = polish(function, self._box, point, region, 0)
        if excess := float(violations(self.figures)):
            return point, max(excess - float(violations(found)), 0) + (1.0 if violations(found) < 1e-9 else 0)
        return point, float(self.figures[0] - found[0]) * (violations(found) < 1e-9)
