"""Steps toward a minimum near one run, within a trust region, on Gaussian processes that are at their best there."""

import math
from typing import NamedTuple

import numpy as np

from .._answers.optimum.box import DesignBox
from .._answers.optimum.descent import Figures, violations
from .._answers.optimum.solver import polish
from .._fitters.gp.likelihood import FocusedRuns, focused_hyperparameters, learn_focused
from .._fitters.gp.matern import SquaredExponential
from .._fitters.gp.process import GaussianProcess
from .whole_emulators import WholeEmulators

_FEWEST_RUNS, _MOST_RUNS, _REMOTENESS, _STEPS = 24, 96, 6, 25  # the third is a power of the distance
_REACH, _WIDEST, _SHRINKING = 1.5, 0.25, 0.7  # of the radius; its diagonal; and its halvings per input's failed steps
_CALLS, _SAFETY, _ACTIVE, _MET = 30, 0.5, 1e-3, 1e-9  # the second is in deviations, and the last two are margins
# A remote run's value is cut at so many times the changes nearby, so that its square stays finite.
_LARGEST_VALUE = 1e50


class _LocalProcess(NamedTuple):
    process: GaussianProcess
    size: float  # of its values
    amplitude: float  # of its errors


class Neighbourhood:
    """Of one run. For each figure, a process on the nearest runs competes with the one on all.

    ``unit`` has the good runs, in their order.
    """

    def __init__(self, box: DesignBox, unit: np.ndarray, centre: int, whole: WholeEmulators) -> None:
        self._box, self._whole, self.centre, self.figures = box, whole, unit[centre], whole.figures[centre]
        self._origin = box.coordinates(self.centre[None])
        distances = np.linalg.norm(offsets := box.coordinates(unit) - self._origin, axis=1)
        order = np.argsort(distances, kind="stable")[: np.clip((box.dim + 2) * (box.dim + 3), _FEWEST_RUNS, _MOST_RUNS)]
        nearest = order[: 3 * box.dim // 2 + 3]
        self.spread, self._scale = unit[nearest] - self.centre, distances[nearest[-1]] + 1e-100
        self.radius = _REACH * min(float(np.abs(self.spread[: box.dim + 2]).max()), _WIDEST / math.sqrt(box.dim))
        for later in np.abs(unit[centre + 1 :] - self.centre).max(axis=1).tolist():  # none of them was better
            self.radius *= 0.5 ** (_SHRINKING / box.dim) if later < 1.01 * self.radius else 1
        ratios, values = distances[order] / self._scale, whole.figures[order] - self.figures
        self._near, self._processes = 1 / (1 + ratios**4), dict[int, _LocalProcess]()
        changes, remoteness = np.abs(values[: len(nearest)]).max(axis=0), np.minimum(ratios, 1e3) ** _REMOTENESS
        for n in np.flatnonzero(((np.arange(len(changes)) == 0) | (self.figures + 2 * changes > 0)) & (changes > 0)):
            scaled = np.clip(values[:, [n]] / changes[n], -_LARGEST_VALUE, _LARGEST_VALUE)
            training = FocusedRuns(offsets[order] / self._scale, scaled, remoteness)
            self._compete(int(n), training, float(changes[n]), whole.misses(int(n))[order])
        self._shifts = np.zeros(len(changes))
        self._shifts = self.figures - self.means(self.centre[None])[0]

    def _compete(self, figure: int, runs: FocusedRuns, size: float, rival_misses: np.ndarray) -> None:
        """Keep a local process for this figure if it predicts the near runs better than the emulator on all runs."""

        def score(misses: np.ndarray) -> float:
            return float(np.average(np.log(misses**2 + (1e-4 * size) ** 2 + 1e-200), weights=self._near))

        if figure and np.average(np.abs(rival_misses), weights=self._near) < _MET:
            return
        width = runs.variables.shape[1]
        covariance = SquaredExponential(np.zeros(width), np.full(width, 3 / math.sqrt(width)))
        process = runs.process(focused_hyperparameters(covariance, learn_focused(covariance, runs, np.ones(1), _STEPS)))
        predictions, variances, _ = process.leave_one_out
        misses = (runs.values - predictions)[:, 0]
        if score(size * misses) < score(rival_misses):
            amplitude = np.average(misses**2 / variances, weights=self._near)
            self._processes[figure] = _LocalProcess(process, size, size * math.sqrt(amplitude))

    def _local(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray((self._box.coordinates(unit) - self._origin) / self._scale)

    def means(self, unit: np.ndarray) -> np.ndarray:
        """They pass through the centre's own figures."""
        found, local = np.empty((len(unit), len(self.figures))), self._local(unit)
        if others := [n for n in range(len(self.figures)) if n not in self._processes]:
            found[:, others] = self._whole.means(self._box.points(unit), others)
        for n, own in self._processes.items():
            found[:, n] = self.figures[n] + own.size * own.process.mean_at_few(local)[:, 0]
        return np.asarray(found + self._shifts)

    def covariance(self, unit: np.ndarray, n: int) -> np.ndarray:
        """Of the differences from the centre."""
        unit, local = np.vstack([self.centre, unit]), self._processes.get(n)
        if local:
            own = local.process.covariance(self._local(unit)) * local.amplitude**2
        else:
            own = self._whole.covariance(self._box.points(unit), n)
        return np.asarray(own[1:, 1:] - own[1:, :1] - own[:1, 1:] + own[0, 0])

    def step(self, radius: float, barriers: Figures) -> tuple[np.ndarray, float]:
        """The best point within that, and what it promises to gain. It keeps a little inside the limits."""
        reach, safety = np.where(self._box.is_continuous, radius, 1), np.zeros(len(self.figures))
        region = np.maximum(self.centre - reach, 0), np.minimum(self.centre + reach, 1)

        def function(unit: np.ndarray) -> np.ndarray:
            return np.hstack([self.means(unit) + safety, barriers(unit)])

        found = self.means((point := polish(function, self._box, self.centre, region, 2, _CALLS))[None])[0]
        if active := [n for n in range(1, len(found)) if found[n] > -_ACTIVE]:
            safety[active] = [_SAFETY * abs(self.covariance(point[None], n).item()) ** 0.5 + _MET / 10 for n in active]
            point = polish(function, self._box, point, region, 0, 4)
        is_met = bool(violations(found) < _MET)
        if excess := float(violations(self.figures)):
            return point, max(excess - float(violations(found)), 0) + is_met
        return point, float(self.figures[0] - found[0]) * is_met
