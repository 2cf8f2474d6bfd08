"""The noise of one output: a run is ``mean + deviation * size(x) * shape(x, score)``, for a standard normal score.

The result is kept within the output's floor and ceiling, and rounded if the output is a count. The cells of a curve or
field share one size and one shape. Each has its own deviation, and their scores are correlated.

A *cell* is one element of the output, and a scalar has one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._problem.copula import scores_of, unit_of
from .shape import NoiseShape, learn_one_shape, learn_shape
from .size import MEAN, NoiseSize, SizeEffect, learn_size

# The values that an output takes: any, whole numbers, or just its floor and its ceiling.
ValueKind = Literal["real", "whole", "two"]

# The most independent scores behind the noise of a curve or field.
_MOST_SCORES = 64
# The most numbers in their loadings, which a store holds.
_MOST_LOADINGS = 1 << 19
# The most residuals of such an output from which its shape is learned.
_MOST_POOLED = 1 << 14
# So many runs at the lowest value, or at the highest, show a bound there.
_PILED_RUNS = 3
# Fewer runs than this have only two values by chance.
_FEWEST_FOR_TWO_VALUES = 8
# The effective number of runs behind the noise at one place halves with so many parameters in its size.
_PARAMETERS_THAT_HALVE = 3.0
# The doubt about a quantile of the noise, in its standard errors. That of the mean comes on top.
_STANDARD_ERRORS = 1.7
# Past the scores that the runs reach, the doubt grows by this much for each further score.
_DOUBT_BEYOND = 0.4


class NoiseFrame(NamedTuple):
    """How a noise that was learned under the old inputs is looked up under those that `given` has made."""

    old_points: Callable[[np.ndarray], np.ndarray]  # from points of the new inputs to those of the old
    inputs: np.ndarray  # the new inputs on which the noise depends


@dataclass(frozen=True, eq=False)
class Noise:
    """How the runs of one output scatter about its mean, anywhere among the inputs."""

    deviations: np.ndarray  # by cell, the root mean square over the inputs
    freedom: float  # the effective number of runs behind it at one place
    size: NoiseSize
    shape: NoiseShape
    loadings: np.ndarray  # (scores, cells), from independent normal scores to each cell's
    bounds: np.ndarray  # (2, cells): the floor and the ceiling, which may be infinite
    values: ValueKind = "real"
    frame: NoiseFrame | None = None  # only under conditions

    @classmethod
    def of_answers(cls, mean: float, variance: float, runs: int) -> "Noise":
        """Return the noise of a random 0 or 1, whose probability of being 1 has this mean and this variance."""
        deviation = math.sqrt(max(mean * (1 - mean) - variance, 0))
        return cls(
            deviations=np.array([deviation]),
            freedom=runs,
            size=NoiseSize(1.0),
            shape=NoiseShape(),
            loadings=np.ones((1, 1)),
            bounds=np.array([[0.0], [1.0]]),
            values="two",
        )

    @property
    def inputs(self) -> np.ndarray:
        """The indices of the inputs on which it depends, other than through the mean."""
        if self.frame:
            return self.frame.inputs
        return np.array([effect.input for effect in self.size.effects if effect.input != MEAN], int)

    @property
    def spread(self) -> float:
        """The relative standard error of its size."""
        return math.sqrt(1 / (2 * self.freedom))

    def at(self, points: np.ndarray, means: np.ndarray) -> "LocalNoise":
        """Return the noise at ``(n, inputs)`` points in the user's units, where the first cell has these means."""
        means = np.nan_to_num(means)
        if self.frame:
            points = self.frame.old_points(points)
        sizes = self.size.at(points, means)
        first_cell_sizes = sizes * np.nan_to_num(self.deviations[0])
        return LocalNoise(self, sizes, self.shape.places(means, first_cell_sizes))

    def score_doubt(self, scores: np.ndarray) -> np.ndarray:
        """Return how far the score of a quantile may be off, since the noise was learned from so few runs.

        The sample quantile of n runs at the probability p has the standard error ``sqrt(p (1 - p) / n) / density``.
        """
        if self.values == "two":  # its mean says all
            return np.zeros_like(scores)
        reach = max(1.0, -float(scores_of(np.array(1 / (self.freedom + 2)))))  # the score of the outermost run
        seen = np.minimum(np.abs(scores), reach)
        standard_errors = np.sqrt(2 * np.pi * unit_of(seen) * unit_of(-seen) / self.freedom) * np.exp(seen**2 / 2)
        return np.asarray(_STANDARD_ERRORS * standard_errors + _DOUBT_BEYOND * (np.abs(scores) - seen))

    def averaged_over(self, points: np.ndarray, means: np.ndarray) -> "Noise":
        """Return the same noise with its `deviations` over these points, which have ``(points, cells)`` means."""
        local = self.at(points, means[:, 0])
        if self.values == "two":
            return replace(self, deviations=np.sqrt(np.mean(local.deviations(means.T) ** 2, axis=1)))
        # The factor moves from the size to the deviations, so the noise at any one point stays as it is.
        relative_deviations = local.sizes * self.shape.deviations(local.places)
        factor = float(np.sqrt(np.mean(relative_deviations**2))) or 1.0
        size = self.size._replace(scale=self.size.scale / factor)
        return replace(self, deviations=self.deviations * factor, size=size)

    def possible(self, runs: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the nearest values that the output can take, for ``(cells, points)`` values."""
        if self.values == "whole":
            runs = np.round(runs)
        floor, ceiling = self.bounds[:, cells, None]
        return np.asarray(np.clip(runs, floor, ceiling))

    def cell(self, number: int) -> "Noise":
        """Return the noise of one cell. An array's noise does not depend on its mean."""
        return replace(
            self, deviations=self.deviations[[number]], loadings=np.ones((1, 1)), bounds=self.bounds[:, [number]]
        )

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return its JSON and its arrays."""
        effects = [[effect.input, effect.knots.tolist(), effect.factors.tolist()] for effect in self.size.effects]
        record = {"freedom": self.freedom, "scale": self.size.scale, "effects": effects, "values": self.values}
        record["shapes"] = {name: np.asarray(value).tolist() for name, value in self.shape._asdict().items()}
        return record, {"noise": self.deviations, "noise_loadings": self.loadings, "noise_bounds": self.bounds}

    @classmethod
    def restore(cls, record: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Noise":
        """Invert `stored`, or read the noise of format 3."""
        if "effects" not in record:
            return _of_format_3(record, arrays["noise"])
        effects = tuple(SizeEffect(j, np.array(knots), np.array(factors)) for j, knots, factors in record["effects"])
        shape: dict[str, Any] = {
            name: np.array(value) if isinstance(value, list) else value for name, value in record["shapes"].items()
        }
        return cls(
            deviations=arrays["noise"],
            freedom=record["freedom"],
            size=NoiseSize(record["scale"], effects),
            shape=NoiseShape(**shape),
            loadings=arrays["noise_loadings"],
            bounds=arrays["noise_bounds"],
            values=record["values"],
        )


def _of_format_3(record: dict[str, Any], deviations: np.ndarray) -> Noise:
    """Read the noise of a store of format 3, whose size has one effect, of the mean, and whose shape does not vary.

    The shape was tabulated at the scores from -2.5 to 2.5. Each end goes on with its slope over the last two of those.
    """
    quantiles = np.array(record["shape"])
    scores = np.array([-8.5, *np.linspace(-2.5, 2.5, 11), 8.5])
    ends = quantiles[[0, -1]] + 3 * (quantiles[[0, -1]] - quantiles[[4, -5]])
    shape = NoiseShape(np.array([[ends[0], *quantiles, ends[1]]]), scores)
    size = NoiseSize(1.0, (SizeEffect(MEAN, np.array(record["levels"]), np.array(record["factors"])),))
    unbounded = np.outer([-np.inf, np.inf], np.ones(len(deviations)))
    freedom = record["freedom"] / len(record["levels"])
    return Noise(deviations, freedom, size, shape, loadings=np.ones((1, len(deviations))), bounds=unbounded)


@dataclass(frozen=True, eq=False)
class LocalNoise:
    """The noise at some points. Means, scores and runs are ``(cells, points)``, for the given `cells` or for all."""

    noise: Noise
    sizes: np.ndarray  # by point, the factor on each cell's deviation
    places: np.ndarray  # by point, the row in the shape's table

    def _high_shares(self, means: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
        """Return the probability of the higher value, for an output that has only two."""
        floor, ceiling = self.noise.bounds[:, cells, None]
        return np.asarray(np.clip((means - floor) / (ceiling - floor), 0, 1))

    def deviations(self, means: np.ndarray) -> np.ndarray:
        """Return the standard deviations of a run."""
        noise = self.noise
        if noise.values == "two":
            shares = self._high_shares(means, slice(None))
            return np.asarray(np.ptp(noise.bounds, axis=0)[:, None] * np.sqrt(shares * (1 - shares)))
        return np.outer(noise.deviations, self.sizes * noise.shape.deviations(self.places))

    def runs_from(self, means: np.ndarray, independent: np.ndarray, cells: np.ndarray, side: int = 0) -> np.ndarray:
        """Return the runs that have these ``(points, scores)`` independent scores.

        A `side` of 1 or -1 moves the noise up or down by the doubt about it.
        """
        scores = self.noise.loadings[:, cells].T @ independent.T
        if side:
            scores = scores + side * self.noise.score_doubt(scores)
        return self.runs(means, scores, cells)

    def runs(self, means: np.ndarray, scores: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the runs that have these normal scores. They rise with the means and with the scores."""
        noise = self.noise
        floor, ceiling = noise.bounds[:, cells, None]
        if noise.values == "two":
            return np.asarray(np.where(unit_of(-scores) < self._high_shares(means, cells), ceiling, floor))
        scales = np.nan_to_num(noise.deviations[cells, None]) * self.sizes
        return noise.possible(means + scales * noise.shape.quantiles(self.places, scores), cells)


def _floors(values: np.ndarray, means: np.ndarray, deviations: np.ndarray | None) -> np.ndarray:
    """Return each cell's floor, or minus infinity, from the ``(runs, cells)`` values and the model's means there.

    A floor is a lowest value at which runs pile up. A count has ties everywhere, so the pile must be higher than the
    next. Given the runs' `deviations`, 0 is a floor too if no run has crossed it where normal noise would have.
    """
    lowest = values.min(axis=0)
    floors = np.full(len(lowest), -np.inf)
    if deviations is not None:
        expected_crossings = np.sum(unit_of(np.nan_to_num(-means / (deviations + 1e-300))), axis=0)
        floors[(lowest >= 0) & (expected_crossings >= _PILED_RUNS)] = 0

    second_lowest = np.where(values > lowest, values, np.inf).min(axis=0)
    pile = np.sum(values == lowest, axis=0)
    next_pile = np.sum(values == second_lowest, axis=0)
    return np.where((pile >= _PILED_RUNS) & (pile > next_pile), lowest, floors)


def _bounds(values: np.ndarray, means: np.ndarray, deviations: np.ndarray | None) -> np.ndarray:
    """Return the ``(2, cells)`` floors and ceilings. A ceiling is the floor of the negated output."""
    floors = _floors(values, means, deviations)
    ceilings = -_floors(-values, -means, deviations)
    return np.array([floors, ceilings]) + 0.0  # which turns -0.0 into 0.0


def _loadings(standardized: np.ndarray) -> np.ndarray:
    """Return a factor of the cells' correlation matrix, from ``(runs, cells)`` residuals."""
    cells = standardized.shape[1]
    count = min(cells, _MOST_SCORES, max(1, _MOST_LOADINGS // cells))
    rows = standardized if count == cells else standardized[:count]  # a sample keeps independent cells independent
    _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
    loadings = singular_values[:, None] * directions
    loadings[0] *= np.sign(loadings[0].sum()) or 1
    return np.asarray(loadings / np.maximum(np.linalg.norm(loadings, axis=0), 1e-300))


def learn_noise(
    points: np.ndarray,
    means: np.ndarray,
    residuals: np.ndarray,
    values: np.ndarray,
    unordered: tuple[int, ...] = (),
    *,
    has_a_true_zero: bool = True,
) -> Noise:
    """Learn the noise from ``(runs, cells)`` `residuals`, at points where the model has these `means`.

    `values` are those runs' own, which show the output's bounds. The `unordered` inputs are categories.
    The 0 of a margin to a limit is no true zero, at which an output might stop.
    """
    with np.errstate(invalid="ignore"):  # under a mask
        deviations = np.hypot.reduce(residuals, axis=0) / math.sqrt(len(residuals))
        standardized = np.nan_to_num(residuals / deviations)
    is_number = len(deviations) == 1
    magnitudes = np.sqrt(np.mean(standardized[:, deviations > 0] ** 2, axis=1))
    size, parameter_count = learn_size(points, means[:, 0] if is_number else None, magnitudes, unordered)
    sizes = size.at(points, means[:, 0])
    standardized /= sizes[:, None]

    values = np.nan_to_num(values, posinf=0, neginf=0)
    bounds = _bounds(values, means, np.outer(sizes, deviations) if has_a_true_zero else None)
    if is_number:
        shape = learn_shape(standardized[:, 0], means[:, 0], sizes * deviations[0], values[:, 0], bounds[:, 0])
    else:
        pooled = standardized[:, deviations > 0].ravel()
        shape = learn_one_shape(pooled[:: len(pooled) // _MOST_POOLED + 1])

    kind: ValueKind = "whole" if np.array_equal(values, np.round(values)) else "real"
    if is_number and len(values) >= _FEWEST_FOR_TWO_VALUES:
        levels = np.unique(values)
        if len(levels) == 2:
            kind = "two"
            bounds = levels[:, None]

    # The more the noise varies from place to place, the fewer runs stand behind it at any one.
    freedom = len(residuals) / (1 + max(0.0, parameter_count - 1) / _PARAMETERS_THAT_HALVE)
    if len(shape.table) > 1:
        freedom /= 2
    noise = Noise(deviations, freedom, size, shape, _loadings(standardized), bounds, kind)
    return noise.averaged_over(points, means)
