"""A trust-region search for a minimum near one run, on Gaussian processes that are at their best there.

A process on all runs cannot resolve the last digits of an optimum. So each figure, which is the cost or a constraint's
margin, gets a rival process on the nearest runs. Figure 0 is the cost, and a margin is met at or below 0.
A design is given as `unit`, its place in the unit cube of the `DesignBox`.

The local process is *focused*: a run at the distance ``d`` from the centre gets a noise variance in proportion to
``d^6``, its *remoteness*. It replaces the emulator on all runs only if it has smaller *misses*, or leave-one-out
errors, at the near runs. A step then minimises the predicted cost within the trust region, under the predicted margins.
"""

import math
from typing import NamedTuple

import numpy as np

from .._answers.optimum.box import DesignBox
from .._answers.optimum.descent import Figures, violations
from .._answers.optimum.solver import polish
from .._fitters.gp.likelihood import FocusedRuns, focused_hyperparameters, learn_focused
from .._fitters.gp.matern import SquaredExponential
from .._fitters.gp.process import GaussianProcess
from .._series.space import FEW_INPUTS
from .whole_emulators import WholeEmulators

# These constants were chosen by trial, unless a comment derives them.

# A local process is trained on at least so many of the nearest runs.
_FEWEST_RUNS = 24
# It takes at most so many, which bounds its cubic cost.
_MOST_RUNS = 96
# The most evaluations of its likelihood.
_LEARNING_STEPS = 25
# A run counts as noisy by this power of its distance, so that remote runs hardly bend the fit.
_REMOTENESS_POWER = 6
# The trust region's half-width is so many times the largest offset of the nearest runs.
_REACH = 1.5
# That offset counts up to this length over the root of the number of inputs, in the unit cube.
_WIDEST_DIAGONAL = 0.25
# Each later run within the region shrinks it by the factor 0.5 ** (this / inputs).
_HALVINGS = 0.7
# The evaluations that the solver may spend on a step.
_SOLVER_CALLS = 30
# A step keeps so many standard deviations inside each active constraint.
_SAFETY = 0.5
# A constraint is active if its margin is above minus this.
_ACTIVE = 1e-3
# It counts as met up to this margin, which allows for round-off.
_MET = 1e-9
# A remote run's value is cut at so many times the changes nearby, so that its square stays finite.
_LARGEST_VALUE = 1e50


class _LocalProcess(NamedTuple):
    process: GaussianProcess
    size: float  # the unit of its values
    amplitude: float  # the unit of its errors


def _trust_radius(nearest_offsets: np.ndarray, later_offsets: np.ndarray, dim: int) -> float:
    """Return the half-width of the trust region in the unit cube, from other runs' offsets to its centre.

    None of the later runs was better than the centre, so each one inside the region shrinks it.
    """
    radius = _REACH * min(float(np.abs(nearest_offsets[: dim + 2]).max()), _WIDEST_DIAGONAL / math.sqrt(dim))
    for distance in np.abs(later_offsets).max(axis=1).tolist():
        if distance < 1.01 * radius:
            radius *= 0.5 ** (_HALVINGS / dim)
    return radius


class Neighbourhood:
    """The emulators and the trust region around the run with the index `centre`.

    `unit` has the points of the good runs in the unit cube, in their order.
    """

    def __init__(self, box: DesignBox, unit: np.ndarray, centre: int, whole: WholeEmulators) -> None:
        self._box = box
        self._whole = whole
        self.centre = unit[centre]
        self.figures = whole.figures[centre]
        self._origin = box.coordinates(self.centre[None])

        offsets = box.coordinates(unit) - self._origin
        distances = np.linalg.norm(offsets, axis=1)
        # About twice the coefficients of a quadratic.
        count = np.clip((box.dim + 2) * (box.dim + 3), _FEWEST_RUNS, _MOST_RUNS)
        trained_runs = np.argsort(distances, kind="stable")[:count]
        nearest_runs = trained_runs[: 3 * box.dim // 2 + 3]
        self.spread = unit[nearest_runs] - self.centre
        # Many inputs act through few, so more of them must not shorten the steps.
        self.radius = _trust_radius(self.spread, unit[centre + 1 :] - self.centre, min(box.dim, FEW_INPUTS))
        self._length = distances[nearest_runs[-1]] + 1e-100

        relative_distances = distances[trained_runs] / self._length
        remoteness = np.minimum(relative_distances, 1e3) ** _REMOTENESS_POWER
        self._nearness = 1 / (1 + relative_distances**4)
        changes = whole.figures[trained_runs] - self.figures
        sizes = np.abs(changes[: len(nearest_runs)]).max(axis=0)
        matters = self.figures + 2 * sizes > 0  # the constraint may be violated nearby
        matters[0] = True
        matters &= box.dim <= _MOST_RUNS  # so few runs would not even tell a slope
        self._processes: dict[int, _LocalProcess] = {}
        for figure in np.flatnonzero(matters & (sizes > 0)).tolist():
            scaled = np.clip(changes[:, [figure]] / sizes[figure], -_LARGEST_VALUE, _LARGEST_VALUE)
            training = FocusedRuns(offsets[trained_runs] / self._length, scaled, remoteness)
            self._compete(figure, training, float(sizes[figure]), whole.misses(figure)[trained_runs])
        self._shifts = self.figures - self._unshifted_means(self.centre[None])[0]

    def _compete(self, figure: int, runs: FocusedRuns, size: float, rival_misses: np.ndarray) -> None:
        """Keep a local process for this figure if it predicts the near runs better than the emulator on all runs."""

        def score(misses: np.ndarray) -> float:
            """Return the weighted mean of the log squared misses. Those below 1e-4 of the changes count alike."""
            return float(np.average(np.log(misses**2 + (1e-4 * size) ** 2 + 1e-200), weights=self._nearness))

        if figure > 0 and np.average(np.abs(rival_misses), weights=self._nearness) < _MET:
            return
        width = runs.variables.shape[1]
        covariance = SquaredExponential(np.zeros(width), np.full(width, 3 / math.sqrt(width)))
        parameters = learn_focused(covariance, runs, np.ones(1), _LEARNING_STEPS)
        process = runs.process(focused_hyperparameters(covariance, parameters))
        predictions, variances, _ = process.leave_one_out
        misses = (runs.values - predictions)[:, 0]
        if score(size * misses) < score(rival_misses):
            variance_factor = np.average(misses**2 / variances, weights=self._nearness)
            self._processes[figure] = _LocalProcess(process, size, size * math.sqrt(variance_factor))

    def _local_variables(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray((self._box.coordinates(unit) - self._origin) / self._length)

    def _unshifted_means(self, unit: np.ndarray) -> np.ndarray:
        means = np.empty((len(unit), len(self.figures)))
        others = [figure for figure in range(len(self.figures)) if figure not in self._processes]
        if others:
            means[:, others] = self._whole.means(self._box.points(unit), others)
        variables = self._local_variables(unit)
        for figure, local in self._processes.items():
            means[:, figure] = self.figures[figure] + local.size * local.process.mean_at_few(variables)[:, 0]
        return means

    def means(self, unit: np.ndarray) -> np.ndarray:
        """Predict the ``(points, figures)``. The predictions pass through the centre's own figures."""
        return np.asarray(self._unshifted_means(unit) + self._shifts)

    def covariance(self, unit: np.ndarray, figure: int) -> np.ndarray:
        """Return the posterior covariance of the differences between a figure at these points and at the centre."""
        unit = np.vstack([self.centre, unit])
        local = self._processes.get(figure)
        if local:
            joint = local.process.covariance(self._local_variables(unit)) * local.amplitude**2
        else:
            joint = self._whole.covariance(self._box.points(unit), figure)
        return np.asarray(joint[1:, 1:] - joint[1:, :1] - joint[:1, 1:] + joint[0, 0])

    def step(self, radius: float, barriers: Figures) -> tuple[np.ndarray, float]:
        """Return the best point within the `radius`, and the gain that it promises. It keeps inside the limits.

        `barriers` gives further margins, which keep the step away from where runs fail.
        From a centre that violates a constraint, the gain is the fall in violation, and 1 more if all are then met.
        """
        reach = np.where(self._box.is_continuous, radius, 1)
        region = np.maximum(self.centre - reach, 0), np.minimum(self.centre + reach, 1)
        safety_margins = np.zeros(len(self.figures))

        def figures_at(unit: np.ndarray) -> np.ndarray:
            return np.hstack([self.means(unit) + safety_margins, barriers(unit)])

        point = polish(figures_at, self._box, self.centre, region, most=2, calls=_SOLVER_CALLS)
        [predicted] = self.means(point[None])
        active = [figure for figure in range(1, len(predicted)) if predicted[figure] > -_ACTIVE]
        for figure in active:
            deviation = abs(self.covariance(point[None], figure).item()) ** 0.5
            safety_margins[figure] = _SAFETY * deviation + _MET / 10
        if active:
            point = polish(figures_at, self._box, point, region, most=0, calls=4)

        violation = float(violations(predicted))
        is_met = violation < _MET
        violation_at_centre = float(violations(self.figures))
        if violation_at_centre:
            return point, max(violation_at_centre - violation, 0) + (1 if is_met else 0)
        return point, float(self.figures[0] - predicted[0]) if is_met else 0.0
